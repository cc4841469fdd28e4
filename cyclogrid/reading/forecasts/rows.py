"""Reads the station, issue time and target of each row, in tables of forecasts and of weather alike."""

import dataclasses
import re
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cyclogrid.core.durations import parse_duration
from cyclogrid.core.notes import Damage, Finding
from cyclogrid.core.paths import PathName
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.columns import read_times
from cyclogrid.reading.schema.positions import FIELDS
from cyclogrid.reading.schema.preamble import stated_label
from cyclogrid.reading.schema.roles import columns_by_role, list_columns, time_columns
from cyclogrid.reading.schema.vocabulary import role_of, words
from cyclogrid.reading.tables.cells import factorize, parse_identifiers, parse_numbers
from cyclogrid.reading.tables.formats import read_tables
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.tables.table import Table
from cyclogrid.reading.times.stamps import SPAN, looks_like_dates

_HORIZON = re.compile(
    r"(?:horizon|lead ?time|lead|forecast period|prediction timedelta|(?:forecast )?step)"
    r"(?: in)? ?(steps?|[a-z]*)"
)
_IN_HOURS = re.compile(r"forecast hours?|fxx|fhr|t ahead")
_ISSUE = re.compile(
    r"((forecast|model) )?(init(ial(i[sz]ation)?)?|ref(erence)?|run|base|analysis|cycle|issued?|available)"
    r"( ?(date ?time|time|date|at))?( utc)?"
)
_MEMBER = re.compile(r"(ensemble )?(member|number|reali[sz]ation)|ensemble|ens|sample|draw")
_KEY_ROLES = ("station", "method", "time", "timezone", "unit", *FIELDS)


@dataclasses.dataclass
class Rows:
    """The rows of one table that have a target and a lead. The arrays have one value for each."""

    table: Table
    roles: dict[str, list[int]]
    cells: list[pa.Array]
    value_columns: list[int]
    """The columns that say neither where nor when, and so may hold the forecast values."""
    stations: pd.Categorical
    """The station's name is empty if the table has no station column."""
    members: np.ndarray
    """The number of the ensemble member or sample, which is 0 if the table has none."""
    targets: np.ndarray
    """The stamps in UTC. They mark what ``label`` says, which is None if nothing states it."""
    leads: np.ndarray
    """The time from the issue to the target, as durations or as counts of intervals. NaT if not stated."""
    to_start: bool
    """Whether the leads reach the start of the target interval, and not its end."""
    zone: str | None
    label: str | None


def is_issue(name: str, attrs: Mapping[Any, Any]) -> bool:
    standard = attrs.get("standard_name") == "forecast_reference_time"
    return standard or role_of(name)[0] == "issue" or bool(_ISSUE.fullmatch(words(name)))


def is_lead(name: str, attrs: Mapping[Any, Any]) -> bool:
    named = _HORIZON.fullmatch(words(name)) or _IN_HOURS.fullmatch(words(name))
    return bool(named) or attrs.get("standard_name") == "forecast_period"


def is_member(name: str) -> bool:
    return bool(_MEMBER.fullmatch(words(name)))


def read_rows(source: PathName | pd.DataFrame, options: Options, findings: list[Finding]) -> list[Rows]:
    """Read each table of forecasts. An unreadable one is added to ``findings``, or raised if none is left."""
    parts, errors = [], []
    for table in read_tables(source, "The DataFrame of forecasts", findings):
        try:
            parts.append(table_rows(table, options))
        except UnreadableError as error:
            errors.append(error)
            findings.append(Damage("file", str(error), table.origin))
    if not parts:
        raise errors[0]
    return parts


def table_rows(table: Table, options: Options, *, is_weather: bool = False) -> Rows:
    """Read one table. Only weather may leave out the issue time."""
    roles, cells = columns_by_role(table, options), dict(enumerate(table.fetch(range(len(table.names)))))
    if not len(cells[0]):
        raise UnreadableError(f"{table.origin} holds no rows. Check that it is the right table.")
    first = cells[roles["method"][0]][:50] if "method" in roles else None
    if first is not None and 2 * len(parse_numbers(first, table.origin)[1]) <= len(first):
        del roles["method"]  # Numbers under the heading "model" are forecasts.
    horizons, issues = _leads_and_issues(table, roles, is_weather)
    roles = {role: rest for role, each in roles.items() if (rest := [i for i in each if i not in issues])}
    if not (horizons or issues or is_weather):
        raise UnreadableError(
            f"{table.origin} has no issue time or horizon among {list_columns(table)}. "
            "Add a column named issue_time, cutoff or horizon_minutes."
        )
    has_target = bool({"time", "clock", "year"} & set(roles)) or not (horizons and issues)
    columns = time_columns(table, roles, options) if has_target else {"time": issues[0]}
    if has_target and set(columns.values()) & set(issues):
        raise UnreadableError(
            f"{table.origin} has no target time among {list_columns(table)}. Add a column named time."
        )
    # The table's own label comes first, since the option may have been meant for the measurements.
    ours = _is_ours(table, cells[columns.get("time", 0)])
    stated = "end" if ours else stated_label(table, list(columns.values()))
    options = dataclasses.replace(options, label=stated or options.label)
    stamps = read_times(table, cells, columns, options)
    if has_target and issues:
        leads = stamps.times - read_times(table, cells, {"time": issues[0]}, options).times
    elif horizons:
        leads = _parse_horizons(cells[horizons[0]], table, horizons[0])
    else:
        leads = np.full(stamps.times.size, "NaT", SPAN)
    if not has_target and leads.dtype.kind != "m":
        raise UnreadableError(
            f"{table.origin} counts its horizons in steps, so it needs a column of targets."
        )
    targets = stamps.times if has_target else stamps.times + leads

    label = stamps.label if has_target else options.label
    # An issue time is an instant. A cutoff is the stamp of the last known interval, labelled like the target.
    from_instant = bool(issues) and "cutoff" not in words(table.names[issues[0]]).replace(" ", "")
    to_start = label == "start" and (from_instant or (not issues and bool((leads == 0 * leads).any())))

    valid = np.flatnonzero(~np.isnat(targets) & (pd.notna(leads) | (not horizons and not issues)))
    kept = [column if valid.size == targets.size else column.take(valid) for column in cells.values()]
    station = [i for i, name in enumerate(table.names) if words(name) in ("item id", "pid")]
    station = roles.get("station") or station or roles.get("name", [])
    member = [index for index, name in enumerate(table.names) if is_member(name)][:1]
    (names, codes), (members, member_codes) = (
        parse_identifiers(kept[each[0]]) if each else ([""], np.zeros(valid.size, int))
        for each in (station, member)
    )
    numbers = [int(text) if text.isdigit() else zlib.crc32(text.encode()) for text in members]
    keys = {*horizons, *issues, *station, *member, *columns.values()}
    keys |= {index for role in _KEY_ROLES for index in roles.get(role, [])}
    values = [i for i, name in enumerate(table.names) if i not in keys and not re.match("Unnamed: |$", name)]
    labels = pd.Categorical.from_codes(codes, names), np.array(numbers)[member_codes]
    return Rows(
        table, roles, kept, values, *labels, targets[valid], leads[valid], to_start, stamps.zone, label
    )


def _leads_and_issues(
    table: Table, roles: dict[str, list[int]], is_weather: bool
) -> tuple[list[int], list[int]]:
    names = [words(name) for name in table.names]
    leads = [index for index, name in enumerate(names) if is_lead(name, {})]
    leads = sorted(leads, key=lambda index: names[index] == "step") or roles.get("horizon", [])
    issues = [index for index, name in enumerate(names) if is_issue(name, {})]
    # cfgrib calls the start of the run `time`, beside `step` and `valid_time`.
    if "time" in names and ("valid time" in names or (is_weather and [names[i] for i in leads] == ["step"])):
        issues += [names.index("time")] * (not issues)
    return leads, roles.get("issue") or [i for i in issues if looks_like_dates(table.first_cells(i))]


def _is_ours(table: Table, times: pa.Array) -> bool:
    """Whether cyclogrid wrote the table. Its stamps are ends, whatever those of the measurements were."""
    names = set(table.names)
    has_columns = {"horizon_minutes", "method"} <= names and bool({"forecast", "quantiles"} & names)
    return has_columns and str(times[0]).endswith("Z")


def _parse_horizons(cells: pa.Array, table: Table, column: int) -> np.ndarray:
    if pa.types.is_duration(cells.type):
        return cells.to_numpy(zero_copy_only=False).astype(SPAN)
    name = table.heading(column)
    where = f"{table.origin}, column {name!r}"
    texts, codes = factorize(cells)
    counts = parse_numbers(texts, where)[0]
    if np.isnan(counts).all():
        spans = pd.to_timedelta(texts.to_pylist(), errors="coerce")
        if spans.isna().all():
            raise UnreadableError(
                f"{where}: cannot read {texts[0].as_py()!r} as a horizon. Write it like 30min or 3h."
            )
        return spans.values.astype(SPAN)[codes]
    match = _HORIZON.fullmatch(words(name))
    unit = match[1] if match else "h" if _IN_HOURS.fullmatch(words(name)) else ""
    if not unit:
        raise UnreadableError(
            f"{where} does not say the unit of its horizons. "
            "Name it horizon_minutes, horizon_hours or horizon_steps, or write horizons like 30min."
        )
    if unit.startswith("step"):
        return counts[codes]
    size = parse_duration(f"1{unit}", "horizon")
    return np.round(counts * size.total_seconds() * 1e6).astype(SPAN)[codes]
