"""The parsers that every table shares: its columns as times, numbers and stations."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cyclogrid.reading.options import Options
from cyclogrid.reading.providers.layouts import Provider
from cyclogrid.reading.schema.positions import parse_place, station_codes
from cyclogrid.reading.schema.preamble import (
    described_unit,
    offset_in_seconds,
    parse_preamble,
    stated_label,
    zone_in_sentences,
)
from cyclogrid.reading.schema.units import looks_like_unit, unit_in_heading
from cyclogrid.reading.schema.vocabulary import group_by_role
from cyclogrid.reading.tables.cells import cell_texts, factorize, parse_numbers
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.tables.table import Table, is_summary
from cyclogrid.reading.times.axis import format_minute
from cyclogrid.reading.times.stamps import Stamps, parse_stamps
from cyclogrid.reading.times.zones import (
    LOCAL,
    parse_zone_field,
    repeated_stamps_to_utc,
    resolve_label,
    resolve_zone,
    zone_in_text,
)

# More unreadable times than this cast doubt on the others, and sooner where day and month may be swapped.
_TOLERATED_SHARE, _TOLERATED_SHARE_OF_DATES = 0.25, 0.05
_MANY_ROWS = 20


def read_times(
    table: Table, cells: Mapping[int, pa.Array], columns: Mapping[str, int], options: Options
) -> Stamps:
    """Read the time of each row in UTC, with its zone and label, where rows may repeat a time.

    ``columns`` are those that `time_columns` finds. The zone and label are None if nothing states them.
    """
    stamps, zones = read_clock_times(table, cells, columns, options, Provider())
    for zone in set(zones.tolist()) - {"UTC"}:
        rows = np.flatnonzero(np.broadcast_to(zones == zone, stamps.times.shape) & ~np.isnat(stamps.times))
        local = stamps.times[rows]
        stamps.times[rows] = repeated_stamps_to_utc(local, zone)
        if (unclear := np.isnat(stamps.times[rows])).any():
            table.warnings.append(
                f"{table.origin}: rows in the hours that summer time repeats or skips are left out, the "
                f"first at {format_minute(local[unclear][0])}. Write the stamps in UTC to keep them."
            )
    return stamps


def read_clock_times(
    table: Table,
    cells: Mapping[int, pa.Array],
    columns: Mapping[str, int],
    options: Options,
    provider: Provider,
) -> tuple[Stamps, np.ndarray]:
    """Read a table's stamps, and resolve their zone and label from all that the table and the user say.

    The array holds the zone that the times are still in: one for the whole table, or one for each row.
    """
    indices = list(columns.values())
    fixed, stated = _stated_zones(table, indices, provider)
    zone = fixed or options.timezone or stated
    stamps = read_stamps(table, cells, columns, options.date_order, None if zone == LOCAL else zone)
    stamps.times, daily = np.require(stamps.times, requirements="W"), stamps.label == "start"
    stamps.label = resolve_label(
        fixed="end" if stamps.label == "end" else None,
        option=options.label,
        stated=stated_label(table, indices) or stamps.label or provider.label,
    )
    zone_column = next((i for i in group_by_role(table.names).get("timezone", []) if i in cells), None)
    if zone_column is not None and not stamps.zone and zone in (None, LOCAL, options.timezone):
        texts, codes = factorize(cells[zone_column])
        zones = np.array([parse_zone_field(text) for text in texts.to_pylist()])[codes]
        offsets = np.char.startswith(zones, "UTC")
        if offsets.mean() >= 0.95 or (zone in (None, LOCAL) and (zones != LOCAL).mean() > 0.5):
            unknown = np.flatnonzero(zones == LOCAL)
            table.report_rows("row", unknown, "its zone is not known.")
            stamps.times[unknown], zones[unknown] = np.datetime64("NaT", "us"), "UTC"
            stamps.zone = "UTC" if offsets.mean() >= 0.95 else str(zones[(~offsets).argmax()])
            return stamps, zones
        stated = LOCAL
    in_utc = stamps.zone is not None
    stamps.zone = resolve_zone(
        table.origin, fixed=stamps.zone or fixed, option=options.timezone, stated=stated, daily=daily
    )
    return stamps, np.array(["UTC" if in_utc else stamps.zone or "UTC"])


def _stated_zones(table: Table, columns: Sequence[int], provider: Provider) -> tuple[str | None, str | None]:
    """Find an offset that holds for all stamps, and the zone that the table states in any other way."""
    headings = " ".join(map(table.heading, columns))
    in_heading = zone_in_text(headings)
    # Letters such as CET leave open whether the clock has summer time, so the option may correct them.
    if in_heading not in (None, LOCAL) and re.search(r"(?i)(?<![a-z])(utc?|gmt)(?![a-z/])", headings):
        return in_heading, None
    if (offset := offset_in_seconds(table.preamble)) == LOCAL:
        raise UnreadableError(f"{table.origin} lists places with different UTC offsets. Download it in UTC.")
    if offset:
        return offset, None
    above = parse_preamble(table.preamble)
    in_field = (field := above.get("timezone")) and (zone_in_text(field) or parse_zone_field(field))
    zone = in_heading or provider.timezone or in_field or zone_in_sentences(table, columns)
    if zone == LOCAL and provider.zone_by_longitude:
        longitude = parse_place(above, table.origin, "").get("longitude")
        return None, LOCAL if longitude is None else parse_zone_field(f"{round(longitude / 15):+}")
    return None, zone


def read_stamps(
    table: Table,
    cells: Mapping[int, pa.Array],
    timing: Mapping[str, int],
    date_order: str | None,
    zone: str | None = None,
) -> Stamps:
    """Parse a table's stamps. A row without one is reported, unless it is a title or a total.

    ``zone`` is needed only where hours are counted through a day that summer time makes longer or shorter.
    """
    where = table.where(next(iter(timing.values())))
    order = re.search(r"(?i)\b(dd\W?mm|mm\W?dd)\W?yy", table.heading(next(iter(timing.values()))))
    date_order = date_order or ({"d": "dmy", "m": "mdy"}[order[1][0].lower()] if order else None)
    stamps = parse_stamps({part: cells[index] for part, index in timing.items()}, where, date_order, zone)
    unread = np.flatnonzero(np.isnat(stamps.times))
    if not unread.size:
        return stamps

    written = {index: cell_texts(column.take(unread)) for index, column in cells.items()}
    headings = {table.names[index] for index in timing.values()}
    texts = [" ".join(parts).strip() for parts in zip(*map(written.get, timing.values()), strict=True)]
    rows = zip(*written.values(), strict=True)
    faulty = np.array([_is_faulty(row) and not headings & set(row) for row in rows])
    share = _TOLERATED_SHARE_OF_DATES if stamps.date_order else _TOLERATED_SHARE
    if unread.size == stamps.times.size or faulty.sum() > max(1, share * stamps.times.size):
        raise UnreadableError(
            f"{where}: cannot read {texts[faulty.argmax()][:60]!r} as a time. Give every row a time like "
            '2024-01-31 13:00, or name the right column with `columns={"time": "NAME"}`.'
        )
    if faulty.any():
        remedy = "Correct it" + (", or give `timezone=` if its day has 25 hours." if len(timing) > 1 else ".")
        details = [f"{texts[at][:60]!r} is not a time. {remedy}" for at in np.flatnonzero(faulty)]
        table.report_rows("row", unread[faulty], details)
    return stamps


def _is_faulty(row: Sequence[str]) -> bool:
    return any(re.match(r"[-+.,]?\d", cell) for cell in row) and not any(map(is_summary, row))


def read_numbers(
    table: Table, cells: pa.Array, column: int, rows: np.ndarray | None = None
) -> np.ndarray | None:
    """Parse a column's numbers; None if it holds only text. ``rows`` are the cells' rows in the table."""
    values, strange = parse_numbers(cells, table.where(column), table.separator)
    for code in {table.missing_codes.get(None), table.missing_codes.get(column)} - {None}:
        values[values == code] = np.nan
    if strange and np.isnan(values).all():
        return None
    if strange:
        lines = [None] * len(strange) if rows is None else table.line_numbers(rows[list(strange)])
        details = [f"column {table.names[column]!r} holds {text[:40]!r}." for text in strange.values()]
        table.report("cell", list(zip(lines, details, strict=True)))
    return values


def rows_by_station(table: Table, columns: Sequence[pa.Array], places: np.ndarray) -> dict[str, np.ndarray]:
    """Group the cells by station, if the column names any. ``places`` are their rows in the table."""
    stations, codes = station_codes(columns)
    if len(stations) == codes.size > _MANY_ROWS and all(station.isdigit() for station in stations):
        raise UnreadableError(
            f"{table.origin} names another station in every row ({stations[0]!r}, {stations[1]!r}, ...). "
            'Name the station column with `columns={"station": "NAME"}`, or remove the column of row numbers.'
        )
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    groups = {name: part for name, part in zip(stations, rows, strict=True) if not name.startswith("# ")}
    nameless = groups.pop("", None)
    if groups and nameless is not None:
        table.report_rows("row", places[nameless], "it has no station.")
    return groups


def refuse_mixed_series(
    table: Table, groups: Mapping[str, np.ndarray], times: np.ndarray, values: np.ndarray
) -> None:
    """Refuse a table that repeats most stamps with other values, since it holds several series."""

    def is_mixed(rows: np.ndarray) -> bool:
        if (times[rows[1:]] > times[rows[:-1]]).all():
            return False
        rows = rows[np.isfinite(values[rows])]
        rows = rows[np.argsort(times[rows], kind="stable")]
        repeated = np.diff(times[rows]) == np.timedelta64(0, "us")
        return (repeated & (np.abs(np.diff(values[rows])) > 0)).sum() > max(3, rows.size / 10)

    if 2 * sum(map(is_mixed, groups.values())) > len(groups):
        raise UnreadableError(
            f"{table.origin} gives several values for most of its times. Name the column that tells "
            'stations apart with `columns={"station": "NAME"}`, or the time of day with '
            '`columns={"time": "DATE+HOUR"}`, and give each quantity a column of its own.'
        )


def written_unit(table: Table, column: int) -> str:
    """Find the unit that a column's heading, the units line or the legend states; blank if there is none."""
    written = unit_in_heading(table.heading(column))
    return written if looks_like_unit(written) else described_unit(table, column)


def read_unit_column(table: Table, column: int) -> str:
    units = set(factorize(table.fetch([column])[0])[0].to_pylist()) - {"", table.names[column]}
    if len(units) > 1:
        raise UnreadableError(
            f"{table.where(column)} holds several units: {', '.join(sorted(units)[:5])}. "
            "Give each quantity a column or a file of its own."
        )
    return units.pop() if units else ""


def commonest_text(cells: pa.Array, rows: np.ndarray) -> str:
    texts, codes = factorize(cells.take(rows))
    counts = np.bincount(codes) * (pc.utf8_length(texts).to_numpy() > 0)
    return texts[int(counts.argmax())].as_py()
