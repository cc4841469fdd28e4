"""Parsing a table of measurements into segments of station series."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from cyclogrid.core.notes import Damage
from cyclogrid.core.quantities import quantity_for
from cyclogrid.reading.assembly.segments import ParsedBatch, Schema
from cyclogrid.reading.options import Options
from cyclogrid.reading.providers.layouts import Provider
from cyclogrid.reading.schema.columns import (
    commonest_text,
    read_clock_times,
    read_numbers,
    read_unit_column,
    refuse_mixed_series,
    rows_by_station,
)
from cyclogrid.reading.schema.positions import FIELDS, parse_place
from cyclogrid.reading.schema.preamble import described_unit, parse_preamble, parse_station_list, read_legend
from cyclogrid.reading.schema.quality import quality_columns, read_filled
from cyclogrid.reading.schema.roles import columns_by_role, station_columns, time_columns, unit_column
from cyclogrid.reading.schema.units import (
    looks_like_unit,
    parse_unit,
    resolve_unit,
    states_unit,
    unit_in_heading,
)
from cyclogrid.reading.schema.variables import (
    BOOKKEEPING,
    ValueColumns,
    find_side_columns,
    find_value_columns,
)
from cyclogrid.reading.schema.vocabulary import COVARIATES, MEASURES, clear_sky_columns, column_key, words
from cyclogrid.reading.schema.wide import find_day_columns, find_flag_columns, stack_days
from cyclogrid.reading.tables.cells import cell_texts, parse_numbers
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.tables.table import Table
from cyclogrid.reading.times.axis import TYPICAL_YEAR, format_minute, is_typical_year
from cyclogrid.reading.times.zones import LOCAL, to_utc


@dataclasses.dataclass
class Layout:
    """What each column of a table is used for. A table with a row for each day has been stacked."""

    table: Table
    provider: Provider
    roles: dict[str, list[int]]
    timing: dict[str, int]
    naming: list[int]
    measured: ValueColumns
    reading: Schema
    beside: dict[str, int]  # the sun, the covariates and the weather
    placing: dict[str, int]
    unit: list[int]
    quality: list[int] = dataclasses.field(default_factory=list)

    @property
    def used(self) -> list[int]:
        series = [*self.measured.columns, *self.beside.values(), *self.quality]
        return list(
            dict.fromkeys([*self.timing.values(), *self.naming, *series, *self.placing.values(), *self.unit])
        )


def find_layout(table: Table, provider: Provider, options: Options) -> Layout:
    read_legend(table)
    _complete_units(table, provider)
    roles = columns_by_role(table, options, provider)
    timing, naming = time_columns(table, roles, options), station_columns(table, roles, options)
    by_day = "value" not in options.columns and not {"clock", "period"} & set(timing)
    if by_day and (found := find_day_columns(table, timing, bool(naming), options)):
        options = dataclasses.replace(options, columns={**options.columns, "value": "value"})
        return find_layout(
            stack_days(table, found[0]), dataclasses.replace(provider, label=found[1]), options
        )
    unit = [] if (index := unit_column(table, roles)) is None else [index]
    roles |= {"unit": unit} if unit else {}
    measured = find_value_columns(table, roles, provider, options, [*timing.values(), *naming], bool(naming))
    reading, beside = _find_side_series(table, roles, measured, options)
    placing = {
        role: roles[role][0] for role in (*FIELDS, "timezone") if role in roles and not measured.stations
    }
    layout = Layout(table, provider, roles, timing, naming, measured, reading, beside, placing, unit)
    layout.quality = [] if measured.stations else quality_columns(table, measured.columns[0], layout.used)
    return layout


def parse_measurements(table: Table, provider: Provider, options: Options, parsed: ParsedBatch) -> None:
    parse_layout(find_layout(table, provider, options), options, parsed)


def parse_layout(layout: Layout, options: Options, parsed: ParsedBatch) -> None:
    table, provider, measured, reading = layout.table, layout.provider, layout.measured, layout.reading
    above, naming, wanted = parse_preamble(table.preamble), layout.naming, layout.used
    placing = {role: index for role, index in layout.placing.items() if role != "timezone"}
    cells = dict(zip(wanted, table.fetch(wanted), strict=True))
    if not len(cells[wanted[0]]):
        raise UnreadableError(f"{table.origin} holds no rows of data. Remove it or fetch it again.")

    stamps, zones = read_clock_times(table, cells, layout.timing, options, provider)
    parsed.date_orders |= {stamps.date_order} if stamps.date_order else set()
    kept = _select_rows(table, stamps.times, provider)
    if not kept.size:
        return
    times = provider.corrected(stamps.times[kept], table)
    if kept.size < stamps.times.size:
        cells = {index: column.take(kept) for index, column in cells.items()}
    series = {column: read_numbers(table, cells[column], column, kept) for column in measured.columns}
    numeric = {column: values for column, values in series.items() if values is not None}
    if not numeric:
        example = cell_texts(cells[measured.columns[0]][:1])[0][:20]
        raise UnreadableError(
            f"{table.where(measured.columns[0])} holds no numbers, but text such as {example!r}. Keep units "
            'in the heading, or name another column with `columns={"value": "NAME"}`.'
        )
    companions = _read_side_series(table, cells, layout.beside, kept)
    first = measured.columns[0]
    if layout.quality:
        marks = {index: cells[index] for index in layout.quality}
        if (filled := read_filled(table, marks, first, np.isfinite(numeric[first]), provider)).any():
            companions["filled"] = filled
    stations = dict(zip(measured.columns, measured.stations, strict=False))
    unlisted = [index for index, name in stations.items() if name not in options.listed_stations]
    flags = find_flag_columns(table, numeric, unlisted) if unlisted else []

    groups = rows_by_station(table, [cells[index] for index in naming], kept) if naming else {}
    reading = dataclasses.replace(
        reading,
        label=stamps.label,
        zone=stamps.zone,
        provider=provider.name if provider.timezone not in (None, LOCAL) else "",
        attrs={"source": provider.source} if provider.source else {},
        named_after_file=not (groups or measured.stations or {"station", "name"} & set(above)),
        variables=("value", *companions),
        passed_over=_passed_over(layout, flags),
        cumulative=options.cumulative,
        assumed=measured.assumed,
        published=table.packed if provider.snapshots else None,
    )
    groups = groups or {above.get("station") or above.get("name") or table.stem: np.arange(times.size)}
    if is_typical_year(times[next(iter(groups.values()))]):
        raise UnreadableError(f"{table.origin} {TYPICAL_YEAR}")
    refuse_mixed_series(table, groups, times, next(iter(numeric.values())))
    general_unit = read_unit_column(table, layout.unit[0]) if layout.unit else above.get("unit", "")
    above = {} if len(groups) > 1 or measured.stations else above
    commented = parse_station_list(table.preamble)

    for column in measured.columns:
        if column not in numeric:
            table.warnings.append(
                Damage("station", "its column holds no numbers.", table.origin, None, stations[column])
            )
        if column not in numeric or column in flags:
            continue
        own = _with_unit(reading, table, column, general_unit, bool(stations), options)
        values = {"value": numeric[column]} | companions
        for station, rows in groups.items():
            station = stations.get(column, station)
            fields = {role: commonest_text(cells[index], rows) for role, index in placing.items()}
            place = parse_place(
                commented.get(station, above) | fields, table.origin, station, table.names, table.separator
            )
            utc = times[rows]
            for zone in set(zones[kept[rows]].tolist() if zones.size > 1 else zones.tolist()) - {"UTC"}:
                part = zones[kept[rows]] == zone if zones.size > 1 else slice(None)
                filled = np.isfinite(values["value"][rows][part])
                utc[part], doubts = to_utc(utc[part], filled, zone, reading.label or "end", table.origin)
                table.warnings += doubts
            utc, rows = utc[~np.isnat(utc)], rows[~np.isnat(utc)]
            if rows.size:
                samples = {name: array[rows].astype(np.float32) for name, array in values.items()}
                # A register has more digits than single precision holds.
                samples |= {"value": values["value"][rows]} if options.cumulative else {}
                parsed.add(station, own, place, utc, samples)


def _complete_units(table: Table, provider: Provider) -> None:
    """Take the unit from the provider's description or the file's legend where a heading has none."""
    documented = {name: unit for columns in provider.measures.values() for name, unit in columns.items()}
    if not (documented or table.descriptions):
        return
    units = [*table.units, *[""] * len(table.names)]
    table.units = [
        units[index]
        if unit_in_heading(table.heading(index))
        else documented.get(column_key(name)) or described_unit(table, index)
        for index, name in enumerate(table.names)
    ]


def _find_side_series(
    table: Table, roles: Mapping[str, list[int]], measured: ValueColumns, options: Options
) -> tuple[Schema, dict[str, int]]:
    """Find the columns and units of the sun, the covariates and the weather."""
    reading = Schema(table.origin, measured.variable)
    # Another quantity has a reference curve only if the user names one.
    sun = {"clear_sky": roles.get("clear_sky", []) if "clear_sky" in options.columns else []}
    if quantity_for(measured.variable).has_clear_sky:
        sun["clear_sky"] = sun["clear_sky"] or clear_sky_columns(table.names, roles, measured.variable)
        sun["zenith"] = roles.get("zenith", [])
    columns = {role: found[0] for role, found in sun.items() if found and not measured.stations}
    if "clear_sky" in columns:
        written = unit_in_heading(table.heading(columns["clear_sky"]))
        unit = resolve_unit(measured.variable, None, written, table.where(columns["clear_sky"]))
        reading = dataclasses.replace(reading, clear_sky_unit=unit)
    if not (options.covariates or options.sensors or options.weather_columns):
        return reading, columns
    headings = [table.heading(index) for index in range(len(table.names))]
    further = find_side_columns(
        table.names, headings, options, measured.variable, table.origin, table.warnings, roles
    )
    others = [{name: at for name, at in found.items() if at[0] not in measured.columns} for found in further]
    covariates, weather = ({name: unit for name, (_, unit) in found.items()} for found in others)
    columns |= {name: index for found in others for name, (index, _) in found.items()}
    return dataclasses.replace(reading, covariates=covariates, weather_columns=weather), columns


def _select_rows(table: Table, times: np.ndarray, provider: Provider) -> np.ndarray:
    """Find the rows that have a time, and that the provider means to be part of the series."""
    stale = provider.stale(times, table.stem)
    if count := int(stale.sum()):
        first = np.flatnonzero(stale)[:1]
        when = format_minute(times[first[0]])
        detail = f"{count:,} rows are from other days than the file's, the first from {when}."
        table.warnings.append(
            Damage("stray time", detail, table.origin, table.line_numbers(first)[0], count=count)
        )
    own = ~np.isnat(times) & ~stale
    for name, value in provider.only_rows.items():
        index = [column_key(each) for each in table.names].index(name)
        wanted = parse_numbers(table.fetch([index])[0], table.where(index))[0] == value
        own &= wanted if wanted.any() else True
    return np.flatnonzero(own)


def _read_side_series(
    table: Table, cells: Mapping[int, pa.Array], columns: Mapping[str, int], rows: np.ndarray
) -> dict[str, np.ndarray]:
    series = {}
    for name, column in columns.items():
        try:
            values = read_numbers(table, cells[column], column, rows)
        except UnreadableError as error:
            table.warnings.append(Damage("sensor", str(error), table.origin))
            continue
        if values is None:
            table.warnings.append(Damage("sensor", f"{table.where(column)} holds no numbers.", table.origin))
        else:
            series[name] = values
    return series


def _with_unit(
    reading: Schema, table: Table, column: int, general: str, wide: bool, options: Options
) -> Schema:
    written = unit_in_heading(table.heading(column))
    # In a wide table, the brackets after a station may as well hold its province.
    if not (looks_like_unit(written, by_symbols=wide) or (states_unit(written) and not wide)):
        written = general
    unit = resolve_unit(reading.variable, options.units, written, table.where(column))
    stated = parse_unit(written) if options.units else None
    return dataclasses.replace(
        reading,
        unit=unit,
        clear_sky_unit=reading.clear_sky_unit or unit,
        overridden_unit=stated.name if stated else "",
    )


def _passed_over(layout: Layout, flags: list[int]) -> tuple[str, ...]:
    """Name the columns that could be series and were not read. Known sensors come first, with their role."""
    role_at = {index: role for role, columns in layout.roles.items() for index in columns}
    used, sensors, others = set(layout.used) - set(flags), [], []
    for index, name in enumerate(layout.table.names):
        role = role_at.get(index)
        if index in used or BOOKKEEPING.fullmatch(words(name)):
            continue
        if role in COVARIATES:
            sensors.append(
                role if column_key(name) == column_key(role) or len(name) > 20 else f"{name} as {role}"
            )
        elif role in (None, "other", "value", *MEASURES):
            others.append(name if len(name) <= 30 else f"{name[:29]}…")
    return (*sensors, *others)
