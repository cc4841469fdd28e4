"""A table to pieces of station series: the steps of reading, in order."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa

from cyclogrid.errors import InputError
from cyclogrid.reading import positions
from cyclogrid.reading.cells import distinct, numbers
from cyclogrid.reading.header import Table
from cyclogrid.reading.layouts import Layout, layout_of
from cyclogrid.reading.options import Options, zone_name
from cyclogrid.reading.pieces import Parsed, Reading
from cyclogrid.reading.roles import (
    columns_by_role,
    measured_columns,
    states_utc,
    station_columns,
    time_columns,
)
from cyclogrid.reading.sources import Opener, Source, UnreadableError
from cyclogrid.reading.stamps import Stamps, parse_stamps
from cyclogrid.reading.tables import frame_table, tables_in
from cyclogrid.reading.units import unit_for, unit_text
from cyclogrid.reading.vocabulary import words
from cyclogrid.reading.zones import to_utc

_TOLERATED_SHARE = 0.05


def parse_sources(sources: Sequence[Source], options: Options) -> Parsed:
    parsed = Parsed()
    with Opener() as opener:
        for source in sources:
            with problems_kept(parsed):
                for table in tables_in(opener.read(source), str(source), source.stem):
                    with problems_kept(parsed):
                        _parse_table(table, options, parsed)
    return parsed


def parse_frame(frame: pd.DataFrame, options: Options) -> Parsed:
    parsed = Parsed()
    with problems_kept(parsed):
        _parse_table(frame_table(frame, "The DataFrame", "series"), options, parsed)
    return parsed


@contextmanager
def problems_kept(parsed: Parsed) -> Iterator[None]:
    try:
        yield
    except UnreadableError as error:
        parsed.skipped.append(str(error))
    except InputError as error:
        # Without its traceback, which would keep the file's bytes alive.
        parsed.error = parsed.error or type(error)(str(error))


def read_stamps(table: Table, cells: dict[str, pa.Array], column: int, date_order: str | None) -> Stamps:
    """The stamps of a table. Rows without one are titles and totals, unless they look like data."""
    where = f"{table.origin}, column {table.names[column]!r}"
    stamps = parse_stamps(cells, where, date_order)
    unread = np.flatnonzero(np.isnat(stamps.times))
    if not unread.size:
        return stamps
    parts = [distinct(part.take(unread)) for part in cells.values()]
    rows = zip(*(texts.take(codes).to_pylist() for texts, codes in parts), strict=True)
    texts = [" ".join(row) for row in rows]
    faulty = [text for text in texts if text[:1].isdigit()]
    if unread.size == stamps.times.size or len(faulty) > max(1, _TOLERATED_SHARE * stamps.times.size):
        raise UnreadableError(
            f"{where}: cannot read {(faulty or texts)[0][:60]!r} as a time. Write times like "
            "2024-01-31 13:00, or name the right column with --column time=NAME."
        )
    if faulty:
        table.warnings.append(
            f"{where}: rows whose time cannot be read are skipped ({len(faulty)}, the first with "
            f"{faulty[0][:60]!r}). Correct them to keep their values."
        )
    return stamps


def read_numbers(table: Table, cells: pa.Array, column: int) -> np.ndarray | None:
    """The numbers of a column, or None if it holds text."""
    where = f"{table.origin}, column {table.names[column]!r}"
    values, strange = numbers(cells, where, table.separator)
    if strange and np.isnan(values).all():
        return None
    if strange:
        table.warnings.append(
            f"{where}: cells that are not numbers count as missing ({len(strange)}, the first is "
            f"{strange[0][:40]!r}). Correct them to keep their values."
        )
    return values


def zone_in_headings(table: Table, columns: Sequence[int]) -> str | None:
    for heading in map(table.heading, columns):
        if offset := re.search(r"(?i)(utc|gmt) ?[-+−]\d\d?(:?\d\d)?", heading):
            return zone_name(offset[0])
        if states_utc(heading):
            return "UTC"
    return None


def rows_by_station(codes: np.ndarray, count: int) -> list[np.ndarray]:
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=count))[:-1])


def _parse_table(table: Table, options: Options, parsed: Parsed) -> None:
    named = columns_by_role(table, Options())
    if {"latitude", "longitude"} <= set(named) and not _has_times(table, named, options):
        parsed.positions |= positions.positions_table(table, named)
        return
    if "issue" in named or "horizon" in named or "horizon minutes" in map(words, table.names):
        raise UnreadableError(f"{table.origin} holds forecasts, not measurements. Score it with --forecasts.")
    layout, roles = layout_of(table.names), columns_by_role(table, options)
    timing = time_columns(table, roles, options)
    naming = station_columns(table, roles, layout, options)
    measured = measured_columns(table, roles, layout, options, [*timing.values(), *naming], bool(naming))
    companions = ("clear_sky", "zenith") if measured.variable == "ghi" and not measured.stations else ()
    extras = {role: roles[role][0] for role in (*companions, *positions.FIELDS) if role in roles}
    wanted = list(dict.fromkeys([*timing.values(), *naming, *measured.columns, *extras.values()]))
    cells = dict(zip(wanted, table.fetch(wanted), strict=True))
    if not len(cells[wanted[0]]):
        raise UnreadableError(f"{table.origin} holds no rows of data. Remove it or fetch it again.")

    stamps = read_stamps(table, {part: cells[i] for part, i in timing.items()}, wanted[0], options.date_order)
    dated = ~np.isnat(stamps.times)
    times = stamps.times[dated]
    if not dated.all():
        cells = {index: column.filter(dated) for index, column in cells.items()}
    above = positions.preamble_fields(table.preamble, table.separator)
    zone, label = _zone_and_label(table, list(timing.values()), stamps, layout, above, options)
    sky = {
        role: read_numbers(table, cells[extras[role]], extras[role]) for role in companions if role in extras
    }
    commented = positions.commented_positions(table.preamble)
    if naming:
        stations, codes = positions.station_codes([cells[index] for index in naming])
        groups = _named_groups(table, stations, codes)
    else:
        groups = {above.get("station") or above.get("name") or table.stem: np.arange(times.size)}

    pieces = len(parsed.outlines)
    for position, column in enumerate(measured.columns):
        values = read_numbers(table, cells[column], column)
        if values is None:
            continue
        where = f"{table.origin}, column {table.names[column]!r}"
        written = unit_text(table.heading(column))
        unit = unit_for(measured.variable, options.units, written, where)
        unit = unit or unit_for(measured.variable, None, measured.unit, where)
        sky_heading = table.heading(extras["clear_sky"]) if "clear_sky" in extras and companions else ""
        series = {"value": values} | {role: numbers for role, numbers in sky.items() if numbers is not None}
        reading = Reading(
            table.origin,
            measured.variable,
            unit,
            zone,
            label,
            layout.name,
            {"source": layout.source} if layout.source else {},
            unit_for("ghi", None, unit_text(sky_heading), where) or unit,
            named_after_file=not (naming or measured.stations or {"station", "name"} & set(above)),
            variables=tuple(series),
        )
        for station, rows in groups.items():
            station = measured.stations[position] if measured.stations else station
            fields = commented.get(station, above if len(groups) == 1 and not measured.stations else {})
            fields = fields | {
                role: _last_text(cells[i], rows) for role, i in extras.items() if role not in sky
            }
            place = positions.parse_place(fields, table.origin, station, table.names)
            utc = times[rows]
            if stamps.zone is None and zone not in (None, "UTC"):
                utc, doubts = to_utc(utc, np.isfinite(values[rows]), str(zone), label or "end", table.origin)
                table.warnings += doubts
                utc, rows = utc[~np.isnat(utc)], rows[~np.isnat(utc)]
            if rows.size:
                parsed.add(
                    station, reading, place, utc, {n: v[rows].astype(np.float32) for n, v in series.items()}
                )
    if len(parsed.outlines) == pieces:
        raise UnreadableError(
            f"{table.origin} has no numbers in the column {table.names[measured.columns[0]]!r}. "
            "Name the right one with --column value=NAME."
        )
    parsed.warnings += table.warnings
    parsed.date_orders |= {stamps.date_order} if stamps.date_order else set()


def _has_times(table: Table, roles: dict[str, list[int]], options: Options) -> bool:
    given = {words(name) for name in options.columns.values()} & set(map(words, table.names))
    measures = {"time", "clock", "year", "ghi", "wind_speed", "temperature", "load", "value"}
    return bool(measures & set(roles) or given - {words(options.columns.get("station", ""))})


def _zone_and_label(
    table: Table, timing: list[int], stamps: Stamps, layout: Layout, above: dict[str, str], options: Options
) -> tuple[str | None, str | None]:
    """What the stamps or their heading state wins over the option, and the option over the layout."""
    zone = stamps.zone or zone_in_headings(table, timing) or options.timezone or layout.timezone
    if zone is None and re.fullmatch(
        r"(?i)(utc|gmt)( ?[-+][\d:]+)?|[a-z]+/[\w/]+", above.get("timezone", "")
    ):
        zone = zone_name(above["timezone"])
    heading = set(words(" ".join(table.names[index] for index in timing)).split())
    stated = "start" if heading & {"start", "beginning"} else "end" if heading & {"end", "ending"} else None
    return zone, options.label or stated or layout.label


def _named_groups(table: Table, stations: list[str], codes: np.ndarray) -> dict[str, np.ndarray]:
    groups = dict(zip(stations, rows_by_station(codes, len(stations)), strict=True))
    if len(groups) == codes.size > 20 and all(station.isdigit() for station in stations):
        raise InputError(
            f"{table.origin} names another station in every row ({stations[0]!r}, {stations[1]!r}, ...). "
            "Name the station column with --column station=NAME, or remove the column of row numbers."
        )
    if "" in groups:
        nameless = groups.pop("")
        if not groups:
            return {table.stem: nameless}
        table.warnings.append(
            f"{table.origin}: rows without a station are skipped ({nameless.size}). Fill in their station."
        )
    return groups


def _last_text(cells: pa.Array, rows: np.ndarray) -> str:
    texts = distinct(cells.take(rows))[0].to_pylist()
    return next((text for text in reversed(texts) if text), "")
