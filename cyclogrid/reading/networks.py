"""`read`, which turns any input into a network."""

import dataclasses
import functools
import json
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import block_slices
from cyclogrid.core.durations import Duration, format_duration, parse_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import variable_name
from cyclogrid.core.notes import Damage, Finding, warn, with_damage
from cyclogrid.core.paths import PathName, StorageOptions
from cyclogrid.core.quantities import quantity_for
from cyclogrid.core.solar import add_sun, follows_sun
from cyclogrid.core.stage import stage
from cyclogrid.reading.assembly.meters import check_not_counter
from cyclogrid.reading.assembly.parsing import parse_frame, parse_sources
from cyclogrid.reading.assembly.planning import merge_places
from cyclogrid.reading.assembly.segments import Schema
from cyclogrid.reading.assembly.tasks import Job, batches_of, build_network, parse_all, task
from cyclogrid.reading.metadata import add_groups, add_metadata, convert_capacities
from cyclogrid.reading.options import Options, split_names
from cyclogrid.reading.sanity_checks import check_against_sun, check_power, check_temperature, sample_stations
from cyclogrid.reading.schema.positions import Place, parse_positions, station_coordinates
from cyclogrid.reading.schema.roles import columns_by_role
from cyclogrid.reading.schema.units import POWER, is_energy
from cyclogrid.reading.schema.variables import report_absent_covariates
from cyclogrid.reading.stores.cf_decode import Store, is_regular, parse_block, regular_network
from cyclogrid.reading.stores.opening import Stored, is_packed_store, open_stores
from cyclogrid.reading.tables.formats import read_tables
from cyclogrid.reading.tables.sources import UnreadableError, input_files, is_store, sources_in
from cyclogrid.reading.times.zones import parse_zone

type Input = PathName | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray


@stage
def read(
    inputs: Input | Iterable[Input],
    *,
    stations: PathName | pd.DataFrame | None = None,
    variable: str | None = None,
    columns: Mapping[str, str] | None = None,
    units: str | None = None,
    timezone: str | None = None,
    label: str | None = None,
    step: Duration | None = None,
    date_order: str | None = None,
    covariates: str | Iterable[str] | None = None,
    weather_columns: str | Iterable[str] | None = None,
    cumulative: bool = False,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Read files, folders, patterns, zips, DataFrames or xarray objects as one lazy network.

    Damaged rows, stations and files are left out, with one warning for each kind; `damage_table` lists them.

    Parameters
    ----------
    inputs
        One input or several. Tables may be long, wide, or one for each station.
    stations
        A table of positions, and for plants of capacities.
    variable
        ``ghi``, ``dni``, ``dhi``, ``wind_speed``, ``temperature``, ``load``, ``pv_power``, ``wind_power`` or
        a column's name.
    columns
        The columns of the roles ``time``, ``station``, ``value``, ``clear_sky`` and ``zenith``, and of
        known sensors such as ``temperature``, which are then kept as covariates.
    units, timezone, label, date_order
        What the input does not say: the values' unit; a zone such as ``Europe/Madrid`` or ``UTC-3``; whether
        a stamp marks the ``start`` or ``end`` of its interval, or an ``instant``; ``dmy`` or ``mdy``.
    step
        Average to this longer step.
    covariates
        Other sensors to keep: ``all``, or names such as ``temperature`` and ``humidity``, or columns.
    weather_columns
        Patterns such as ``nwp_*`` for the columns that hold a weather model's forecasts.
    cumulative
        The values are a meter's running total, of which each interval's mean power is taken.
    storage_options
        Options for fsspec, such as keys, if a path is a URL.

    Returns
    -------
    xarray.Dataset
        On ``(station, time)``, with a regular UTC axis labelled at the end of each interval.

    Examples
    --------
    >>> table = pd.DataFrame({"time": ["2024-01-01 01:00", "2024-01-01 02:00"], "Wind (km/h)": [18, 36]})
    >>> read(table).wind_speed.values.tolist()
    [[5.0, 10.0]]
    """
    wanted = None if step is None else np.timedelta64(parse_duration(step, "step"), "us")
    options, listed, unlisted = resolve_options(
        stations,
        columns,
        timezone,
        covariates,
        weather_columns,
        variable=variable,
        units=units,
        label=label,
        date_order=date_order,
        cumulative=bool(cumulative),
    )
    jobs, stored, skipped = _sort_inputs(inputs)
    stores, findings = open_stores(stored, options, listed)
    findings += [*unlisted, *skipped]

    for store in stores if cumulative else ():
        # A network that cyclogrid stored holds power already.
        is_total = is_energy(store.reading.unit) or not store.ours
        store.reading = dataclasses.replace(store.reading, cumulative=is_total)

    alone = len(stores) == 1 and not (jobs or stores[0].reading.cumulative)
    if alone and is_regular(stores[0], wanted, listed):
        network, problems = regular_network(stores[0], listed)
        readings = [stores[0].reading]
        problems += _find_counters(network, readings[0]) if is_energy(readings[0].unit) else []
    else:
        batches = parse_all([*jobs, *(job for store in stores for job in _block_jobs(store))], options)
        findings += [finding for batch in batches for finding in batch.report.warnings]
        if not any(batch.report.segments for batch in batches):
            raise _nothing_read_error(findings)
        network, readings, problems = build_network(batches, listed, wanted)
    counters = [each for each in problems if isinstance(each, Damage) and each.kind == "counter"]
    if counters and (alone or 2 * len(counters) >= network.sizes["station"]):
        raise InputError(str(counters[0]))
    stored_places = {name: place for store in stores for name, place in store.places.items()}
    network = add_groups(add_groups(add_metadata(network, readings, options), listed), stored_places)
    if options.weather_columns and "weather_columns" not in network.attrs:
        raise InputError(f"No column matches {', '.join(options.weather_columns)}. Check `weather_columns=`.")
    found = network.attrs.get("covariates", "").split()
    findings += [*problems, *report_absent_covariates(found, options, readings[0].variable)]
    warn(findings)

    network = with_damage(network, findings)
    given = json.loads(network.attrs.get("reading_options", "{}")) | options.given()
    given |= {} if wanted is None else {"step": format_duration(wanted)}
    network.attrs |= {"reading_options": json.dumps(given)} if given else {}
    if not jobs and all(store.ours for store in stores):
        return add_sun(network)
    if quantity_for(readings[0].variable).unit_family == POWER:
        warn(check_power(network, readings[0]))
    if readings[0].variable == "temperature":
        warn(check_temperature(network, readings[0]))
    if follows_sun(network):
        warn(check_against_sun(network, readings, options))
    return fill_nights_with_zero(add_sun(network))


def resolve_options(
    stations: PathName | pd.DataFrame | None = None,
    columns: Mapping[str, str] | None = None,
    timezone: str | None = None,
    covariates: str | Iterable[str] | None = None,
    weather_columns: str | Iterable[str] | None = None,
    **others: Any,
) -> tuple[Options, dict[str, Place], list[Finding]]:
    """Check the keywords of `read`. Return them with the listed stations and the damage in their table."""
    listed, damage = ({}, []) if stations is None else _read_stations_table(stations)
    options = Options(
        columns=dict(columns or {}),
        timezone=parse_zone(timezone),
        covariates=split_names(covariates),
        weather_columns=split_names(weather_columns),
        listed_stations=frozenset(listed),
        **others,
    )
    return options, listed, damage


def read_positions(stations: PathName | pd.DataFrame, *, units: str | None = None) -> xr.Dataset:
    """Read a table of positions as coordinates on ``station``, in its order, with NaN for unusable ones.

    Given the ``units`` of a plant's series, the capacities are kept and converted to them.
    """
    listed, damage = _read_stations_table(stations)
    places, faults = merge_places(list(listed), {}, listed, required=False)
    warn([*damage, *faults])
    sites = xr.Dataset(coords=station_coordinates(list(places), places))
    return convert_capacities(sites, units)


def _read_stations_table(stations: PathName | pd.DataFrame) -> tuple[dict[str, Place], list[Finding]]:
    skipped: list[Finding] = []
    tables = read_tables(stations, "The positions table", skipped)
    found = [(table, columns_by_role(table, Options())) for table in tables]
    found = [(table, roles) for table, roles in found if "latitude" in roles] or found
    listed = {name: place for table, roles in found for name, place in parse_positions(table, roles).items()}
    return listed, skipped + [finding for table in tables for finding in table.warnings]


def _sort_inputs(inputs: Any) -> tuple[list[Job], list[Stored], list[Finding]]:
    """Sort the inputs into jobs that parse tables, stores that xarray opens, and skipped files."""
    single = isinstance(inputs, str | os.PathLike | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray)
    items = [inputs] if single or not isinstance(inputs, Iterable) else list(inputs)
    frames = [pd.DataFrame(item) for item in items if isinstance(item, pd.DataFrame | pd.Series)]
    stored: list[Stored] = [item for item in items if isinstance(item, xr.Dataset | xr.DataArray)]
    paths = [
        item for item in items if not isinstance(item, pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray)
    ]
    sources, skipped = [], list[Finding]()
    for path in input_files(paths) if paths or not items else []:
        try:
            if is_store(path):
                stored.append(path)
            else:
                sources += sources_in(path)
        except UnreadableError as error:
            skipped.append(Damage("file", str(error), str(path)))
    stored += [source for source in sources if is_packed_store(source)]
    sources = [source for source in sources if not is_packed_store(source)]
    work = [*((parse_sources, batch) for batch in batches_of(sources)), *((parse_frame, f) for f in frames)]
    return [functools.partial(_job, function, subject) for function, subject in work], stored, skipped


def _job(function: Any, subject: Any, options: Options) -> Any:
    return task(function, subject, options=options)


def _block_jobs(store: Store) -> list[Job]:
    def job(rows: slice, _: Options) -> Any:
        block = store.data.isel(station=rows)
        places = {name: store.places[name] for name in block.station.values.tolist()}
        return task(parse_block, (store.reading, places), block)

    return [functools.partial(job, rows) for rows in block_slices(store.data.chunksizes["station"])]


def _find_counters(network: xr.Dataset, reading: Schema) -> list[Finding]:
    """Look for running totals in a store that stays lazy, at a few of its stations."""
    found = []
    for series in sample_stations(network.assign_attrs(variable="value")):
        series, about = series.dropna("time"), (reading.variable, reading.unit, reading.origin)
        found.append(check_not_counter(series.time.values, series.values, *about, series.station.item()))
    return [finding for finding in found if finding]


def _nothing_read_error(findings: list[Finding]) -> InputError:
    skipped = [
        str(each) for each in findings if isinstance(each, Damage) and each.kind in ("file", "stray time")
    ]
    if len(skipped) > 1:
        return InputError(f"None of the {len(skipped)} files could be read. {' '.join(skipped[:3])}")
    return InputError(
        skipped[0]
        if skipped
        else "The input lists stations but no measurements. Give it as `stations=`, with the data files."
    )


def fill_nights_with_zero(network: xr.Dataset) -> xr.Dataset:
    """Set blanks at night to zero, since many loggers record nothing then."""
    if not follows_sun(network) or not {"zenith", "clear_sky"} & set(network):
        return network
    name = variable_name(network)
    light = network[name].variable
    night = network["zenith"].variable >= 90 if "zenith" in network else network["clear_sky"].variable == 0
    return network.assign({name: light.copy(data=light.where(~(light.isnull() & night), np.float32(0)).data)})
