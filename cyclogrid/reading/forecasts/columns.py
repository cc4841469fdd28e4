"""Finds the columns that hold forecasts, and the model, quantile level and unit of each."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from cyclogrid.core.errors import InputError
from cyclogrid.core.quantities import QUANTITIES
from cyclogrid.reading.forecasts.rows import Rows
from cyclogrid.reading.schema.columns import read_numbers, read_unit_column
from cyclogrid.reading.schema.roles import list_columns
from cyclogrid.reading.schema.units import parse_unit, unit_in_heading
from cyclogrid.reading.schema.vocabulary import BRACKETS, COVARIATES, MEASURES, words
from cyclogrid.reading.tables.cells import clean_identifier, parse_identifiers, parse_numbers
from cyclogrid.reading.tables.table import Table

_NOT_A_MODEL = re.compile(
    r"(?i)index|h|step|fold|capacity|"
    r"y|y_true|truth|target|reali[sz]ed|"
    r"(.*[-_ ])?(actuals?|obs|observed|observations?|measured|measurement)([-_ ].*)?|"
    r"(.*[-_ ])?(st?d|stde?v|se|sigma|variance|id|flag|weight)|quality|period|"
    r"year|month|week|day|hour|minute|weekday|day_?of_?(week|year)|is_.*|"
    r"clear[-_ ]?sky([-_ ]ghi)?|zenith([-_ ]angle)?|"
)
_LEVEL_COLUMN = re.compile(r"(quantile|probability) level|quantiles?|percentile|level|q|tau")
_OF_MODEL, _NUMBER = r"(?i)(?:(?P<model>.+?)[-_ .])??", r"[-_ ]?(?P<number>\d*\.?\d+) ?(?P<percent>%?)"
_BOUND = re.compile(rf"{_OF_MODEL}(?P<side>lo|low|lower|hi|high|upper)(?:[-_ ]?bound)?(?:{_NUMBER})?")
_QUANTILE = re.compile(
    rf"{_OF_MODEL}(?:ql?|quantile|percentile|(?:quantile_)?p(?=[-_ ]?(?:\d\d|\d?\.)|\d$)){_NUMBER}"
)
_COVERAGE = re.compile(rf"{_OF_MODEL}(?P<number>0\.\d+|[5-9]\d)(?P<percent>%?)[-_ ](?P<side>lower|upper)")
_BARE_LEVEL = re.compile(r"(?P<model>)(?P<number>0?\.\d+|[\d.]+(?= ?%)) ?(?P<percent>%?)")
_MEDIAN = re.compile(rf"{_OF_MODEL}median")
# These endings may also be a model's setting, as in ridge_0.1, so the values must bear them out.
_MAYBE_LEVEL = re.compile(r"(?P<model>.+?)(?:[_ ](?P<share>0\.\d+)|_?(?P<percent>[19]0))")
_SAMPLE = re.compile(rf"{_OF_MODEL}(?:s|sample|member|draw|path)[-_ ]?(?P<number>\d+)")
_SAMPLE_LEVELS = [number / 20 for number in range(1, 20)]
_OTHER_SERIES = {phrase for role in COVARIATES if role != "ghi" for phrase in MEASURES[role]}
_PROPHET, _PROPHET_WIDTH = "yhat", 0.8


@dataclass
class Series:
    """One model's point forecasts, or its quantiles at one level, at some of a table's rows."""

    method: str
    level: float | None
    rows: np.ndarray
    values: np.ndarray
    unit: str


def forecast_series(rows: Rows) -> list[Series]:
    table, roles = rows.table, rows.roles
    levels = [i for i in rows.value_columns if _LEVEL_COLUMN.fullmatch(words(table.names[i]))][:1]
    columns: dict[int, np.ndarray] = {}
    for index in rows.value_columns:
        if index not in levels and not _NOT_A_MODEL.fullmatch(_without_unit(table.names[index])):
            values = read_numbers(table, rows.cells[index], index)
            columns |= {} if values is None else {index: values.astype(np.float32)}
    samples = _sample_columns(table, list(columns))
    parsed = _models_and_levels(
        table, {i: each for i, each in columns.items() if i not in samples}, bool(samples)
    )
    parsed |= {index: (model, None) for index, model in samples.items()}
    models = {model for model, _ in parsed.values()}
    unit = read_unit_column(table, roles["unit"][0]) if "unit" in roles else ""
    found = []
    for method, row_level, part in _row_groups(rows, levels):
        for index, (model, level) in parsed.items():
            name = model if method is None else method if len(models) == 1 else f"{method} {model}"
            stated = _unit_in(table.heading(index)) or unit
            found.append(Series(name, row_level or level, part, columns[index][part], stated))
    if not found:
        raise InputError(
            f"{table.origin} has no forecasts among {list_columns(table)}. Add a column for each model."
        )
    _reverse_exceedance_levels(found, table)
    return _summarise_samples(found, rows) if samples or np.ptp(rows.members) else found


def _sample_columns(table: Table, columns: list[int]) -> dict[int, str]:
    """The model of each column that is one of several samples, as in darts' ``ghi_s0``, ``ghi_s1``."""
    found = {i: match for i in columns if (match := _SAMPLE.fullmatch(_without_unit(table.names[i])))}
    models = {index: match["model"] or "forecast" for index, match in found.items()}
    counts = Counter(models.values())
    # Seeds are named lstm_s1 and lstm_s2 too, but they are few and seldom count from zero.
    from_zero = {models[index] for index, match in found.items() if int(match["number"]) == 0}
    return {i: model for i, model in models.items() if counts[model] >= (2 if model in from_zero else 10)}


def _summarise_samples(every: list[Series], rows: Rows) -> list[Series]:
    """Replace a model's several values for one target by their mean and quantiles."""
    keys = [rows.stations.codes, rows.targets, rows.leads]
    first_row = pd.Series(range(rows.targets.size)).groupby(keys).transform("first").to_numpy()
    found = [series for series in every if series.level]
    for method in dict.fromkeys(series.method for series in every if not series.level):
        parts = [series for series in every if series.method == method and not series.level]
        samples = pd.concat([pd.Series(each.values, first_row[each.rows]) for each in parts]).groupby(level=0)
        summary = {None: samples.mean()}
        if (samples.nunique() > 1).any():
            summary |= samples.quantile(_SAMPLE_LEVELS).unstack().items()
        for level, values in summary.items():
            found.append(Series(method, level, values.index.to_numpy(), values.to_numpy("f4"), parts[0].unit))
    return found


def _row_groups(rows: Rows, level: list[int]) -> Iterator[tuple[str | None, float | None, np.ndarray]]:
    method, size = rows.roles.get("method"), rows.targets.size
    names, codes = parse_identifiers(rows.cells[method[0]]) if method else ([None], np.zeros(size, int))
    levels = np.zeros(size)
    if level:
        texts, level_codes = parse_identifiers(rows.cells[level[0]])
        levels = _levels_of_rows(rows.table, level[0], texts)[level_codes]
    groups = pd.DataFrame({"method": codes, "level": levels}).groupby(["method", "level"], sort=False)
    for (code, value), part in groups.indices.items():
        yield names[code], value or None, part


def _levels_of_rows(table: Table, column: int, texts: Sequence[str]) -> np.ndarray:
    """Parse levels written as shares or percentages. The rows of a point forecast get the level 0."""
    values = parse_numbers(pa.array(texts, pa.string()), table.where(column), table.separator)[0]
    values = values / (100 if (values > 1).any() else 1)
    for row, text in enumerate(texts):
        if np.isnan(values[row]) and text.lower() in ("", "mean", "point", "na", "nan"):
            values[row] = 0
            continue
        if np.isnan(values[row]):
            values[row] = (_parse_quantile(text, table) or ("", np.nan))[1]
        if not 0 < values[row] < 1:
            raise InputError(
                f"{table.where(column)}: {text!r} is no quantile level. Write levels like 0.1 or 10, and "
                "leave the cell blank for a point forecast; or rename the column if it holds something else."
            )
    return values.round(6)


def _models_and_levels(
    table: Table, columns: Mapping[int, np.ndarray], has_samples: bool
) -> dict[int, tuple[str, float | None]]:
    """Each column's model and level. A column named ``ghi`` is the observation if there are other models."""
    names = {index: re.sub(r"(?<!\d)0,(?=\d)", "0.", _without_unit(table.names[index])) for index in columns}
    quantiles = {index: found for index in columns if (found := _parse_quantile(names[index], table))}
    quantiles |= _ordered_columns({i: name for i, name in names.items() if i not in quantiles}, columns)
    owners = {model for model, _ in quantiles.values()}
    for index, name in names.items():
        if (median := _MEDIAN.fullmatch(name)) and (median["model"] or "") in owners:
            quantiles[index] = (median["model"] or "", 0.5)
    points = [index for index in columns if index not in quantiles]
    plain = [
        i for i in points if names[i].lower() in (*QUANTITIES, "value") or words(names[i]) in _OTHER_SERIES
    ]
    points = [index for index in points if index not in plain or names[index] in owners]
    # OpenSTEF writes the measured load beside its quantiles.
    points = points or ([] if has_samples or "quantile_P50" in names.values() else plain)
    methods = {names[index]: clean_identifier(table.names[index]) for index in points}
    methods[""] = next(iter(methods.values())) if len(points) == 1 else "quantiles" if points else "forecast"
    if "" in owners and len(points) > 1:
        table.warnings.append(
            f"{table.origin} has several models, and quantiles that name none. They are scored as the method "
            f"'quantiles'. To give them to a model, name them like {names[points[0]]}_q0.1."
        )
    parsed: dict[int, tuple[str, float | None]] = {index: (methods[names[index]], None) for index in points}
    for index, (model, level) in quantiles.items():
        if 0 < level < 1:
            parsed[index] = (methods.get(model, model), round(level, 6))
        else:
            table.warnings.append(
                f"{table.where(index)} is left out, since its name gives no quantile level between 0 and 1. "
                "Name it like q0.1, p10 or lo-80."
            )
    return parsed


def _ordered_columns(
    names: Mapping[int, str], values: Mapping[int, np.ndarray]
) -> dict[int, tuple[str, float]]:
    """Find quantiles named like sktime's ``ghi 0.1`` or Solcast's ``ghi10``, which rise with their level."""
    families: dict[str, dict[float, int]] = {}
    for index, name in names.items():
        if (match := _MAYBE_LEVEL.fullmatch(name)) and (match["share"] or match["model"] in names.values()):
            level = float(match["share"] or int(match["percent"]) / 100)
            families.setdefault(match["model"], {})[level] = index
    found: dict[int, tuple[str, float]] = {}
    for model, family in families.items():
        changes = np.diff([values[family[level]] for level in sorted(family)], axis=0)
        if (changes > 0).sum() > 9 * (changes < 0).sum():
            found |= {index: (model, level) for level, index in family.items()}
    return found


def _parse_quantile(name: str, table: Table) -> tuple[str, float] | None:
    """The model and the level in a name such as ``ETS-lo-80``, ``q0.1`` or ``P10``; NaN for no level."""
    patterns = (_COVERAGE, _BOUND, _QUANTILE, _BARE_LEVEL)
    match = next(filter(None, (pattern.fullmatch(name) for pattern in patterns)), None)
    if not match:
        return None
    model, text, side = match["model"] or "", match["number"], match.groupdict().get("side", "")
    if not text and side.lower() not in ("lower", "upper"):
        return None  # a scenario such as demand_high
    if text:
        share = float(text) / (100 if match["percent"] or float(text) >= 1 else 1)
        share /= 10 if len(text) == 3 and text.isdigit() and text != "100" else 1  # q025 and q975
    elif model == _PROPHET:
        share = _PROPHET_WIDTH
        table.warnings.append(
            f"{table.origin}: Prophet's yhat_lower and yhat_upper are taken as its default 80 % interval. "
            "For another width, name them like yhat-lo-95 and yhat-hi-95."
        )
    else:
        share = np.nan
    return model, share if not side else (1 + (-share if side.lower().startswith("l") else share)) / 2


def _reverse_exceedance_levels(found: list[Series], table: Table) -> None:
    """Reverse levels that are exceedance probabilities: in yield assessment, P90 is the quantile at 0.1."""
    for method in dict.fromkeys(series.method for series in found):
        quantiles = sorted((s for s in found if s.method == method and s.level), key=lambda s: s.level or 0)
        if len(quantiles) < 2 or quantiles[0].values.size != quantiles[-1].values.size:
            continue
        lowest, highest = quantiles[0].values, quantiles[-1].values
        if (lowest > highest).sum() > 9 * (lowest < highest).sum():
            for series in quantiles:
                series.level = round(1 - (series.level or 0), 6)
            table.warnings.append(
                f"{table.origin}: the quantiles of {method!r} fall as their level rises, so the levels are "
                "taken as chances of being exceeded: P90 is the quantile at 0.1."
            )


def _unit_in(heading: str) -> str:
    """The unit in a heading. An ending such as ``kt`` may be part of a model's name, and needs brackets."""
    text = unit_in_heading(heading)
    if parse_unit(text):
        return text if BRACKETS.search(heading) or re.search(r"(?i)[wj/]|km|mph|deg", text) else ""
    return text if re.search(r"(?i)^[mk]?[wj]h?(/|$)|/c?m", text) else ""


def _without_unit(name: str) -> str:
    unit = re.escape(_unit_in(name)).replace(r"\ ", "[ _]")
    return re.sub(rf"[\s_]*[(\[{{]?{unit}[)\]}}]?$", "", name) if unit else name
