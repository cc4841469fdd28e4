"""Lay out the report's tables: the network's mean scores, and the error of interpolation by distance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cyclogrid.core.durations import format_horizon
from cyclogrid.core.quantities import quantity_for
from cyclogrid.plot.labels import MISSING, interval, number, score_axis, worse_direction
from cyclogrid.plot.scores import group_means, group_names, groupings_of
from cyclogrid.plot.selection import method_names, select_variable
from cyclogrid.verify.common_sample import drop_unused, has_relative_errors, network_mean
from cyclogrid.verify.metrics import Kind, own_scores, score_columns, score_names

# The menu of scores lists these first.
_FIRST = ("skill", "rmse_over_capacity", "nrmse", "mape", "nmae")
_SHOWN_ELSEWHERE = ("n", "availability", "shared_skill", "shared_availability", "frequency_below")
_DISTANCE_CLASSES = 4
_MIN_STATIONS_PER_CLASS = 4


class ScoreTable(NamedTuple):
    """A table with a row for each method. Each cell holds its text and whether it is its column's best."""

    label: str
    columns: list[str]
    rows: dict[str, list[tuple[str, bool]]]
    counts: Sequence[float] = ()


def scores_of(*kinds: Kind) -> list[str]:
    names = [name for name in score_names(*kinds) if name not in _SHOWN_ELSEWHERE]
    return sorted(names, key=lambda name: (*_FIRST, name).index(name))


def relative_errors(scores: xr.Dataset) -> list[str]:
    """The errors in per cent that suit the quantity and that every station in use has, the chief first."""
    used, names = drop_unused(scores), ["rmse_over_capacity", "nrmse"]
    if not quantity_for(scores.attrs.get("variable")).zero_is_natural:
        names.insert(0, "mape")
    return [name for name in names if name in used and (used[name].notnull() == used["rmse"].notnull()).all()]


def tabulate_by_horizon(
    scores: xr.Dataset, names: Sequence[str], ranking: xr.Dataset | None = None
) -> dict[str, ScoreTable]:
    """Make a table of each score's network mean, by method and horizon.

    Skill and its interval come from the ranking. With a single horizon, all scores share one table.
    """
    columns, flat = [format_horizon(horizon) for horizon in scores.indexes["horizon"]], score_columns(scores)
    tables = {}
    for name in _defined_scores([name for name in names if name in flat], scores):
        mean = network_mean(select_variable(flat, name)).transpose("method", "horizon")
        if name == "skill" and ranking is not None:
            mean = mean.copy(data=ranking["skill"].values)
        if mean.notnull().any():
            tables[name] = make_table(mean, columns)
        if name == "skill" and ranking is not None and "skill_low" in ranking:
            tables["interval"] = _interval_table(ranking, columns)
    return (
        {"all": side_by_side(list(tables.values()), f"{columns[0]} ahead")}
        if len(columns) == 1 < len(tables)
        else tables
    )


def _defined_scores(names: Sequence[str], scores: xr.Dataset) -> list[str]:
    undefined = [] if has_relative_errors(scores) else ["nrmse", "nmae"]
    undefined += [] if "mape" in relative_errors(scores) else ["mape"]
    return [name for name in names if name in scores and name not in undefined]


def side_by_side(tables: list[ScoreTable], label: str) -> ScoreTable:
    methods = dict.fromkeys(method for table in tables for method in table.rows)
    rows = {name: [table.rows.get(name, [(MISSING, False)])[0] for table in tables] for name in methods}
    return ScoreTable(label, [table.label for table in tables], rows)


def tabulate_by_group(breakdown: xr.Dataset, scores: xr.Dataset) -> dict[tuple[str, str, int], ScoreTable]:
    """Make a table for each grouping, score and horizon index, with the methods in the scores' order."""
    breakdown = breakdown.sel({dim: scores[dim].values for dim in ("method", "horizon")})
    tables: dict[tuple[str, str, int], ScoreTable] = {}
    names = [*scores_of("point", "capacity"), *own_scores(scores)]
    for by in groupings_of(breakdown):
        for name in _defined_scores([name for name in names if f"{name}_by_{by}" in breakdown], scores):
            mean = (
                group_means(breakdown, by, name).assign_attrs(scores.attrs).transpose("horizon", "method", by)
            )
            for row, part in enumerate(mean if mean.size else []):
                table = make_table(part, group_names(mean, by))
                tables[by, name, row] = table._replace(
                    counts=part["n"].values.tolist() if "n" in part.coords else ()
                )
    return tables


def make_table(mean: xr.DataArray, columns: list[str]) -> ScoreTable:
    """Format means on (method, column)."""
    factor, label = score_axis(mean)
    values, worse = factor * mean.values, worse_direction(mean)
    digits = score_decimals(mean)
    shown = worse * values.round(digits)
    best = (shown == np.fmin.reduce(shown, axis=0)) & bool(worse and len(values) > 1)
    rows = {
        method: [(number(value, digits), mark) for value, mark in zip(row, marks, strict=True)]
        for method, row, marks in zip(method_names(mean), values, best, strict=True)
        if np.isfinite(row).any()
    }
    return ScoreTable(label, columns, rows)


def _interval_table(ranking: xr.Dataset, columns: list[str]) -> ScoreTable:
    ends = 100 * np.stack([ranking["skill_low"], ranking["skill_high"]], axis=-1)
    rows = {
        name: [(interval(*cell), False) for cell in row]
        for name, row in zip(method_names(ranking), ends, strict=True)
    }
    return ScoreTable("95 % interval of skill (%)", columns, rows)


def score_decimals(score: xr.DataArray) -> int:
    digits = 1 + (score.name == "mape") if score_axis(score)[0] == 100 else choose_decimals(score.values)
    # A bias lies near zero, where three figures would be mostly noise.
    return 0 if score.name == "ramps" else digits - (score.name == "mbe" and digits > 1)


def choose_decimals(values: np.ndarray) -> int:
    """Choose the decimals that give a typical value three significant figures, or four from 100 up.

    >>> [choose_decimals(np.array(values)) for values in ([0.52, 0.61], [95.0, 140.0], [1500.0])]
    [3, 1, 0]
    """
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    typical = np.median(sizes) if sizes.size else 1
    return 0 if typical >= 1000 else int(np.clip(2 - np.floor(np.log10(typical)), 1, 6))


def summarise_leave_one_out(errors: xr.Dataset | None) -> dict[str, Any] | None:
    """Average the errors of interpolation over all stations, and over classes of distance of equal size."""
    if errors is None or errors["rmse"].isnull().all():
        return None
    table = errors.to_pandas().dropna(subset="rmse").sort_values("distance_km")
    count = int(np.clip(len(table) // _MIN_STATIONS_PER_CLASS, 1, _DISTANCE_CLASSES))
    classes = table.groupby(np.arange(len(table)) * count // len(table))
    distances = classes["distance_km"].agg(nearest="min", farthest="max", stations="size")
    return table.mean().to_dict() | {
        "relative": table["nrmse"].notna().all(),
        "classes": classes.mean().join(distances).to_dict("records"),
    }
