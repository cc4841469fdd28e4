"""Decodes NetCDF files, Zarr stores and xarray objects into a network, by the CF conventions."""

import dataclasses
import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from cyclogrid.core.blocks import chunk_by_station
from cyclogrid.core.durations import format_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import COORDINATE_ATTRS, SIDE_VARIABLES, accepted
from cyclogrid.core.notes import Damage, Finding
from cyclogrid.core.stores import VERSION_ATTRIBUTE
from cyclogrid.reading.assembly.planning import merge_places
from cyclogrid.reading.assembly.segments import ParsedBatch, Schema
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.positions import Place, check_place, station_coordinates
from cyclogrid.reading.schema.units import Unit
from cyclogrid.reading.schema.vocabulary import role_of
from cyclogrid.reading.stores.stations import (
    place_variables,
    read_places,
    sample_grid,
    split_by_station,
    station_ids,
)
from cyclogrid.reading.stores.times import Times, decode_times, find_time
from cyclogrid.reading.stores.variables import (
    RANGE_ATTRS,
    add_wind_speed,
    deaccumulate,
    find_companions,
    find_measurement,
    find_restarts,
    find_side_series,
    is_running_total,
    lazy_series,
    mask_invalid,
    series_like,
    stated_unit,
)
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.times.axis import TimeAxis, interval_ends, usual_step
from cyclogrid.reading.times.stamps import INSTANT
from cyclogrid.reading.times.zones import parse_zone, resolve_label, resolve_zone, to_utc

_DROPPED_ATTRS = ("Conventions", "featureType", VERSION_ATTRIBUTE, *SIDE_VARIABLES)
# CF defines no attribute for a zone, but loggers write these.
_ZONE_ATTRS = ("timezone", "time_zone")
_EMPTY = "{} holds no data. Check that it is the right file."
_MASKS = ("flags", "filled")
_FORECAST_DIMS = {"step", "lead_time", "forecast_period", "number", "member", "realization"}


@dataclasses.dataclass
class Store:
    data: xr.Dataset
    reading: Schema
    places: dict[str, Place]
    ours: bool
    warnings: list[Finding]
    from_grid: bool = False


def decode_stores(
    data: xr.Dataset | xr.DataArray, origin: str, stem: str, options: Options, listed: Mapping[str, Place]
) -> list[Store]:
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")
    time = find_time(dataset, origin, options)
    if not dataset[time].dims:
        dataset = dataset.set_coords([time, *place_variables(dataset).values()]).expand_dims(time)
    if ranging := [dim for dim in dataset[time].dims if dim in _FORECAST_DIMS and dataset[time].ndim > 1]:
        raise UnreadableError(
            f"{origin} holds forecasts by {ranging[0]}, not measurements. Select one series first."
        )
    stores = []
    for part in split_by_station(dataset, time, options):
        if (dim := part[time].dims[0]) != time:
            part = part.swap_dims({dim: time})
        gridded = sample_grid(part, {time}, listed, origin)
        times = decode_times(part, time, origin)
        store = _decode_store(part if gridded is None else gridded, times, origin, stem, options)
        if gridded is not None:
            # Each pass over a grid reads all of it, for a few series.
            store.data, store.from_grid = chunk_by_station(store.data.compute()), True
        stores.append(store)
    stores = [store for store in stores if store.data["value"].size]
    if not stores:
        raise UnreadableError(_EMPTY.format(origin))
    return stores


def _decode_store(dataset: xr.Dataset, times: Times, origin: str, stem: str, options: Options) -> Store:
    ours, findings = _is_ours(dataset, times.name), list[Finding]()
    dataset = add_wind_speed(dataset, options)
    name, variable = find_measurement(dataset, times.name, origin, options, ours)
    dataset, dim = _squeeze(dataset, name, times.name, origin)
    if not dataset[name].size:
        raise UnreadableError(_EMPTY.format(origin))
    ids = station_ids(dataset, dim, options)
    stations = ids or (np.arange(dataset.sizes[dim]).astype(str).tolist() if dim else [stem])

    names = {"value": name} | find_companions(dataset, name, variable, origin, options)
    unit = stated_unit(dataset[name], variable, options.units, origin)
    sky = stated_unit(dataset[names["clear_sky"]], variable, None, origin) if "clear_sky" in names else None
    covariates, weather = find_side_series(dataset, name, variable, origin, options, findings)
    names |= {side: stored for side, (stored, _) in (covariates | weather).items()}
    reading = Schema(
        origin,
        variable,
        _over_interval(unit, times.interval),
        _zone(dataset, times, origin, options),
        _label(dataset, name, times, unit, origin, options),
        attrs={key: value for key, value in dataset.attrs.items() if key not in _DROPPED_ATTRS},
        clear_sky_unit=_over_interval(sky or unit, times.interval),
        named_after_file=not (ids or dim),
        variables=tuple(role for role in names if role not in _MASKS),
        covariates={side: each for side, (_, each) in covariates.items()},
        passed_over=tuple(other for other in series_like(dataset, name) if other not in names.values()),
        weather_columns={side: each for side, (_, each) in weather.items()},
    )

    dims, file = (dim or "station", times.name), origin if "source" in dataset.encoding else None
    found = xr.Dataset(coords={"station": np.array(stations, str), "time": _in_utc(times, reading, findings)})
    for role, stored in names.items():
        source = dataset[stored].variable
        series = lazy_series(source, dims, stations, file)
        unchecked = role in _MASKS or (ours and source.dtype == np.float32)
        valid = series if unchecked else mask_invalid(series, source)
        # A meter's register has more digits than float32 holds.
        if options.cumulative and role == "value":
            valid = da.where(da.isnan(valid), np.nan, series)
        found[role] = ("station", "time"), valid, _attrs(source)
    found = _drop_unlabelled(found, origin, findings)
    if unit and unit.summed and found["value"].size and not options.cumulative:
        found = _deaccumulate(found, reading, _is_from_ecmwf(dataset) and not options.units, findings)
    places = read_places(dataset, dim, len(stations), dataset[name].attrs.get("units"))
    checked = {each: check_place(place, origin, each) for each, place in zip(stations, places, strict=True)}
    return Store(found, reading, checked, ours, findings)


def _is_ours(dataset: xr.Dataset, time: str) -> bool:
    marked = dataset[time].attrs.get("long_name") == COORDINATE_ATTRS["time"]["long_name"]
    return marked or VERSION_ATTRIBUTE in dataset.attrs


def _is_from_ecmwf(dataset: xr.Dataset) -> bool:
    return "grib_to_netcdf" in str(dataset.attrs.get("history")) or dataset.attrs.get("GRIB_centre") == "ecmf"


def _squeeze(dataset: xr.Dataset, name: str, time: str, origin: str) -> tuple[xr.Dataset, Hashable | None]:
    """Drop the dimensions of length one, and name the dimension of the stations."""
    if "expver" in dataset[name].dims:
        # ERA5 keeps its final and its provisional months side by side, each blank where the other is filled.
        series = [other for other in dataset if "expver" in dataset[other].dims]
        dataset = dataset.assign(dataset[series].chunk().max("expver", keep_attrs=True).data_vars)
    others = [dim for dim in dataset[name].dims if dim != time]
    large = [dim for dim in others if dataset.sizes[dim] != 1]
    if len(large) > 1 or _FORECAST_DIMS & set(large) or {"method", "horizon"} & set(others):
        raise UnreadableError(
            f"{origin}: {name!r} has the dimensions {', '.join(map(str, dataset[name].dims))}, and a network "
            "has only station and time. Select the stations' series first."
        )
    dim = (large or [dim for dim in others if role_of(str(dim))[0] == "station"] or [None])[0]
    return dataset.squeeze([other for other in others if other != dim]), dim


def _zone(dataset: xr.Dataset, times: Times, origin: str, options: Options) -> str | None:
    fixed = times.zone or ("UTC" if _is_ours(dataset, times.name) else None)
    stated = _zone_in(dataset[times.name].attrs) or ("UTC" if _is_from_ecmwf(dataset) else None)
    stated = None if fixed or options.timezone else parse_zone(stated)
    return resolve_zone(origin, fixed=fixed, option=options.timezone, stated=stated)


def _zone_in(attrs: Mapping[Any, Any]) -> str | None:
    return next((str(attrs[key]) for key in _ZONE_ATTRS if key in attrs), None)


def _label(
    dataset: xr.Dataset, name: str, times: Times, unit: Unit | None, origin: str, options: Options
) -> str | None:
    """What the stamps mark: by the time bounds, else by `label=`, else by the attributes."""
    ours, label = _is_ours(dataset, times.name), options.label
    applied = json.loads(dataset.attrs.get("reading_options", "{}")).get("label")
    if ours and "source" in dataset.encoding and label == applied:
        label = None  # A model passes on the options of its training files. This file has had them applied.
    if ours and times.label and label not in (None, times.label):
        raise InputError(
            f"{origin} has time bounds, by which each stamp marks the {times.label} of its interval, and "
            f'`label="{label}"` contradicts them. Give `label="{times.label}"`, or remove the bounds.'
        )
    fixed = None if times.interval is None else "end" if times.interval else "instant"
    attrs = dataset[name].attrs
    in_methods = re.search(rf"\b(time|{re.escape(times.name)}): point", str(attrs.get("cell_methods")))
    # GRIB 1 calls ECMWF's sums instants too.
    is_point = in_methods or (attrs.get("GRIB_stepType") == "instant" and not (unit and unit.summed))
    is_ecmwf_sum = _is_from_ecmwf(dataset) and unit and unit.summed
    stated = "end" if ours else "instant" if is_point else "end" if is_ecmwf_sum else None
    return resolve_label(fixed=fixed, option=label, stated=stated)


def _in_utc(times: Times, reading: Schema, findings: list[Finding]) -> np.ndarray:
    site_zone = _zone_in(reading.attrs) or "UTC"
    if reading.zone is None and site_zone.upper() not in ("UTC", "GMT"):
        findings.append(
            f"{reading.origin} names the zone {site_zone!r} but not for its times, which are taken as UTC. "
            "If they are local, give `timezone=`."
        )
    stamps, dated = times.stamps.copy(), ~np.isnat(times.stamps)
    if undated := int((~dated).sum()):
        findings.append(
            Damage("row", f"{undated:,} of its times are missing.", reading.origin, count=undated)
        )
    if times.zone is None and reading.zone not in (None, "UTC"):
        label, filled = reading.label or "end", np.ones(dated.sum(), bool)
        stamps[dated], doubts = to_utc(stamps[dated], filled, str(reading.zone), label, reading.origin)
        findings += doubts
    return stamps


def _drop_unlabelled(found: xr.Dataset, origin: str, findings: list[Finding]) -> xr.Dataset:
    kept = {"station": found.station.values != "", "time": ~np.isnat(found.time.values)}
    if nameless := int((~kept["station"]).sum()):
        findings.append(Damage("row", f"{nameless} of its series name no station.", origin, count=nameless))
    return found.isel({dim: each for dim, each in kept.items() if not each.all()})


def _over_interval(unit: Unit | None, interval: np.timedelta64 | None) -> Unit | None:
    """Scale a summed unit by the interval of the time bounds, which may be shorter than the step."""
    if not (unit and unit.summed and interval):
        return unit
    return dataclasses.replace(unit, factor=unit.scale(interval / np.timedelta64(1, "s")), summed=False)


def _attrs(variable: xr.Variable) -> dict[str, Any]:
    attrs = {key: value for key, value in variable.attrs.items() if key not in (*RANGE_ATTRS, "cell_methods")}
    # Zarr gives back a list, whatever was stored.
    return attrs | {key: np.asarray(attrs[key], variable.dtype) for key in {"flag_masks"} & set(attrs)}


def _deaccumulate(found: xr.Dataset, reading: Schema, hourly: bool, findings: list[Finding]) -> xr.Dataset:
    """Turn running totals into the sum of each step. ``hourly`` says that other sums cover one hour."""
    ordered = found if found.indexes["time"].is_monotonic_increasing else found.sortby("time")
    step = usual_step(ordered.time.values)[0]
    if step is not None and step < np.timedelta64(12, "h") and is_running_total(ordered["value"].data):
        findings.append(
            f"{reading.origin} holds running totals, and each step's increase is taken as its sum."
        )
        follows = np.diff(ordered.time.values, prepend=np.datetime64("NaT", "us")) == step
        restarts = find_restarts(ordered["value"].data, ordered.time.values)
        for role in {"value", "clear_sky"} & set(ordered):
            ordered[role].data = (
                ordered[role]
                .data.rechunk({1: -1})
                .map_blocks(
                    deaccumulate, follows=follows, restarts=restarts, meta=np.empty((0, 0), np.float32)
                )
            )
        return ordered
    if hourly and step is not None and step > np.timedelta64(1, "h"):
        raise UnreadableError(
            f"{reading.origin} has a step of {format_duration(step)}, and ERA5 sums the hour before "
            'each stamp. Download every hour, or give `units="J/m2"` for sums over the whole step.'
        )
    return found


def is_regular(store: Store, step: np.timedelta64 | None, listed: Mapping[str, Place]) -> bool:
    times = store.data.time.values
    gaps = np.unique(np.diff(times))
    if gaps.size != 1 or gaps[0] <= np.timedelta64(0, "s") or store.data.indexes["station"].has_duplicates:
        return False
    on_the_step = store.ours or not (times[0] - np.datetime64(0, "s")) % (gaps[0] // 2)
    # The positions table may hold the name of a station that is only named after its file.
    return on_the_step and step in (None, gaps[0]) and not (store.reading.named_after_file and listed)


def regular_network(store: Store, listed: Mapping[str, Place]) -> tuple[xr.Dataset, list[Finding]]:
    """Make the network from a store with a regular time axis, without reading its values."""
    data, reading = store.data, store.reading
    times = data.time.values.astype(INSTANT)
    step = times[1] - times[0]
    first, last = interval_ends(times[[0, -1]], step, reading.label or "end")
    stations = data.station.values.tolist()
    places, doubts = merge_places(stations, store.places, listed, required=True)
    variables = {}
    for name, array in data.data_vars.items():
        values, attrs = array.data, dict(array.attrs)
        if (unit := reading.units.get(str(name))) and (unit.summed or unit.factor != 1 or unit.offset):
            values, attrs = unit.convert(values, float(step / np.timedelta64(1, "s"))).astype(np.float32), {}
        variables[name] = (array.dims, values, attrs)
    time = ("time", TimeAxis.covering(first, last, step).times, COORDINATE_ATTRS["time"])
    return xr.Dataset(variables, station_coordinates(stations, places) | {"time": time}), doubts


def parse_block(store: tuple[Schema, dict[str, Place]], block: xr.Dataset) -> ParsedBatch:
    """Turn a block of stations into pieces, for data that must be merged, sorted or averaged."""
    reading, places = store
    parsed = ParsedBatch()
    block = block.assign(
        value=accepted(block[[name for name in ("value", "flags", "filled") if name in block]])
    )
    stamps = block.time.values.astype(INSTANT)
    for row, station in enumerate(block.station.values.tolist()):
        values = {name: block[name].values[row].astype(np.float32) for name in reading.variables}
        values |= {"value": block["value"].values[row]} if reading.cumulative else {}
        parsed.add(station, reading, places[station], stamps, values)
    return parsed
