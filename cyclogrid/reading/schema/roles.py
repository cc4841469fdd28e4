"""Finding the columns that hold the time, the station and each quantity."""

import fnmatch
import itertools
import re
from collections.abc import Sequence

from cyclogrid.core.quantities import QUANTITIES
from cyclogrid.reading.options import Options
from cyclogrid.reading.providers.layouts import Provider
from cyclogrid.reading.schema.vocabulary import MEASURES, column_key, group_by_role, role_of, words
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.tables.table import Table
from cyclogrid.reading.times.stamps import looks_like_dates, states_zone
from cyclogrid.reading.times.zones import zone_in_text

_JOINED_IDS = (("idprovincia", "idestacion"), ("nprovincia", "nestacion"))
_CLOCK = r"\d\d?(:\d\d){1,2}"
_TIME_PARTS = ("year", "month", "day", "day_of_year", "minute")


def columns_by_role(table: Table, options: Options, provider: Provider | None = None) -> dict[str, list[int]]:
    """List for each role the columns that their names, the legend or the provider suggest, best first."""
    # A declared sensor may be absent from a file, which costs only the sensor.
    lost = [role for role in options.sensors if find_column(table, options.columns[role]) is None]
    given = {r: named_column(table, name) for r, name in options.columns.items() if r not in ("time", *lost)}
    keys = [column_key(name) for name in table.names]
    documented = {
        role: [keys.index(name) for name in columns if name in keys][:1]
        for role, columns in (provider.measures if provider else {}).items()
    }
    taken = {*given.values(), *weather_indices(table.names, options), *itertools.chain(*documented.values())}
    taken |= {i for i, name in enumerate(table.names) if name in options.listed_stations}
    taken |= {i for i, name in enumerate(keys) if provider and name in provider.ignored}
    found = group_by_role(table.names)
    for index, description in table.descriptions.items():
        role = role_of(description)[0]
        if role in (*MEASURES, "other") and role_of(table.names[index])[0] is None:
            found.setdefault(str(role), []).append(index)
    found = {role: [index for index in columns if index not in taken] for role, columns in found.items()}
    chosen = {role: [index] for role, index in given.items()}
    return {role: best for part in (found, documented, chosen) for role, best in part.items() if best}


def weather_indices(names: Sequence[str], options: Options) -> list[int]:
    patterns = [pattern.casefold() for pattern in options.weather_columns]
    return [
        index
        for index, name in enumerate(names)
        if any(name.casefold() == each or fnmatch.fnmatchcase(name.casefold(), each) for each in patterns)
    ]


def find_column(table: Table, name: str) -> int | None:
    for spelling in (str.strip, words, column_key):
        matches = [index for index, other in enumerate(table.names) if spelling(other) == spelling(name)]
        if matches:
            return matches[0]
    return None


def named_column(table: Table, name: str) -> int:
    index = find_column(table, name)
    if index is None and name == "clear_sky":
        index = next(iter(group_by_role(table.names).get(name, [])), None)
    if index is None:
        raise UnreadableError(
            f"{table.origin} has no column {name!r}. Give `columns=` one of {list_columns(table)}."
        )
    return index


def list_columns(table: Table, indices: list[int] | None = None) -> str:
    names = [name for name in (table.names if indices is None else [table.names[i] for i in indices]) if name]
    return ", ".join(repr(name[:60]) for name in names[:20]) + (", ..." if len(names) > 20 else "")


def time_columns(table: Table, roles: dict[str, list[int]], options: Options) -> dict[str, int]:
    """Find the columns that make up a stamp, keyed as `parse_stamps` takes them."""
    found = _named_time_columns(table, _find_clocks(table, roles), options)
    return _clock_beside(table, found["time"]) | found if set(found) <= {"time", "minute"} else found


def _named_time_columns(table: Table, roles: dict[str, list[int]], options: Options) -> dict[str, int]:
    found = {role: roles[role][0] for role in ("time", "clock", "period", *_TIME_PARTS) if role in roles}
    if name := options.columns.get("time"):
        names = [name] if find_column(table, name) is not None else re.split(r"[+,]", name)
        chosen = dict(zip(("time", "clock", "minute"), (named_column(table, n) for n in names), strict=False))
        beside = {} if found.get("clock") == chosen["time"] else _pick(found, "clock", "minute", "period")
        return (
            beside
            | (_clock_beside(table, chosen["time"]) if len(roles.get("clock", [])) > 1 else {})
            | chosen
        )
    # Stamps that carry their zone leave nothing to guess, whatever stands beside them.
    for index in [*roles.get("time", []), *roles.get("clock", []), *range(min(1, len(table.names)))]:
        if states_zone(table.first_cells(index)):
            return {"time": index}
    # Of the same instants in UTC and in local time, UTC needs no option.
    for role in ("time", "clock"):
        in_utc = [index for index in roles.get(role, []) if states_utc(table.heading(index))]
        found |= {role: in_utc[0]} if in_utc else {}
    if "time" in found:
        if "clock" in found and _holds_dates(table, found["clock"]):
            whole = states_utc(table.heading(found["time"])) and not states_utc(table.heading(found["clock"]))
            return {"time": found["time" if whole else "clock"]}
        return _pick(found, "time", "clock", "minute", "period")
    if "year" in found and ("day_of_year" in found or {"month", "day"} <= set(found)):
        return found
    if "day" in found and _holds_dates(table, found["day"]):
        return {"time": found["day"], **_pick(found, "clock", "minute", "period")}
    others = [index for index in range(min(4, len(table.names))) if index not in roles.get("station", [])]
    dated = next((index for index in [*roles.get("clock", []), *others] if _holds_dates(table, index)), None)
    if dated is None and "clock" not in found:
        raise UnreadableError(
            f"{table.origin} has no time column among {list_columns(table)}. Name it with "
            f'`columns={{"time": "NAME"}}`.'
        )
    time = found["clock"] if dated is None else dated
    clocks = [index for index in roles.get("clock", []) if index != time]
    return {"time": time, **({"clock": clocks[0], **_pick(found, "minute")} if clocks else {})}


def _find_clocks(table: Table, roles: dict[str, list[int]]) -> dict[str, list[int]]:
    """Take a column such as "Hour Ending" or "MST" for the time of day, if it holds one beside a date."""
    times = roles.get("time", [])
    # In the file's order, since an interval's start belongs to the date and its end may be on the next day.
    clocks = [i for i in sorted(times) if len(times) > 1 and _holds(table, i, r"\d\d?(:\d\d){0,2}")]
    if "clock" not in roles and not clocks:
        zones = [index for index, name in enumerate(table.names) if name.isalpha() and zone_in_text(name)]
        clocks = [index for index in zones if _holds(table, index, _CLOCK if times else r"\d{1,4}")]
    changed = {"time": [i for i in times if i not in clocks], "clock": [*clocks, *roles.get("clock", [])]}
    if changed["clock"] or not all(_holds(table, index, r"\d{1,3}") for index in roles.get("period", [])):
        changed["period"] = []
    return {role: columns for role, columns in (roles | changed).items() if columns}


def _clock_beside(table: Table, date: int) -> dict[str, int]:
    """Find a time of day under any name, next to a date that repeats."""
    dates = table.first_cells(date).to_pylist()
    beside = [i for i in (date + 1, date - 1) if 0 <= i < len(table.names) and len(set(dates)) < len(dates)]
    return next(({"clock": index} for index in beside if _holds(table, index, _CLOCK)), {})


def _holds(table: Table, index: int, pattern: str) -> bool:
    cells = [str(cell) for cell in table.first_cells(index).to_pylist()]
    return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in cells) > len(cells)


def unit_column(table: Table, roles: dict[str, list[int]]) -> int | None:
    """Find the column that gives the values' unit: by its name, or because it repeats a unit such as kWh."""
    unknown = [index for index, name in enumerate(table.names[:20]) if role_of(name)[0] is None]
    # The first row rules out columns of numbers at little cost.
    unknown = [i for i in unknown if not table.sample or "w" in "".join(table.sample[0][i : i + 1]).lower()]
    found = roles.get("unit") or (i for i in unknown if _holds(table, i, r"(?i)[kmg]wh?|wh|k?w/m[2²]"))
    return next(iter(found), None)


def states_utc(heading: str) -> bool:
    return bool(re.search(r"\b(utc?|gmt)\b", words(heading)))


def station_columns(table: Table, roles: dict[str, list[int]], options: Options) -> list[int]:
    joined = [] if "station" in options.columns else joined_identifier(table)
    return joined or roles.get("station", roles.get("name", []))[:1]


def joined_identifier(table: Table) -> list[int]:
    """Find the two columns that identify a station which is numbered within its province."""
    keys = [column_key(name) for name in table.names]
    return next(([keys.index(name) for name in pair] for pair in _JOINED_IDS if set(pair) <= set(keys)), [])


def quantity_named(name: str | None) -> str | None:
    role = role_of(name)[0] if name else None
    return role if role in QUANTITIES else None


def _holds_dates(table: Table, index: int) -> bool:
    return looks_like_dates(table.first_cells(index))


def _pick(found: dict[str, int], *roles: str) -> dict[str, int]:
    return {role: found[role] for role in roles if role in found}
