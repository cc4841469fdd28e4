"""A network's names, units and attributes, and `describe`, which puts them in words."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import dask
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import format_duration
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import (
    COORDINATE_ATTRS,
    DAYTIME_ZENITH,
    SIDE_VARIABLES,
    check_network,
    clock,
    has_positions,
    time_step,
    variable_name,
)
from cyclogrid.core.quantities import quantity_for
from cyclogrid.core.solar import sun_attrs
from cyclogrid.reading.assembly.segments import Schema, Segment
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.positions import Place, match_stations
from cyclogrid.reading.schema.units import Unit, is_energy, megawatts, standard_unit
from cyclogrid.reading.schema.variables import safe_variable_name
from cyclogrid.reading.schema.vocabulary import COVARIATES

_LABELS = {"end": "end of the interval", "start": "start of the interval", "instant": "instant"}
_FILLED_ATTRS = {"long_name": "whether the value is an estimate, not a measurement"}
# Results have dimensions or variables with these names, which a coordinate therefore cannot have.
_RESULT_NAMES = {
    "method",
    "horizon",
    "quantile",
    "phase",
    "origin",
    "block",
    "lag",
    "member",
    "season",
    "month",
    "sky",
}
_RESULT_NAMES |= {
    "status",
    "reason",
    "used",
    "usable_fraction",
    "availability",
    "forecast",
    "mean",
    "n",
    "crs",
}
_MOST_PASSED_OVER = 12
_SAMPLES_COUNTED = 20_000_000


def describe(network: xr.Dataset) -> dict[str, str]:
    """Describe the stations, period, step, zone, label, unit, covariates and missing share in short texts.

    Parameters
    ----------
    network
        A network, such as `read` gives.

    Returns
    -------
    dict
        A text for each fact. A zone, label or unit that nothing stated is marked as assumed.

    Examples
    --------
    >>> from cyclogrid import simulate
    >>> describe(simulate.network(stations=2, days=3))["step"]
    '30min'
    """
    network = check_network(network)
    name, times, attrs = variable_name(network), network.indexes["time"], network.attrs
    placed = int((network.latitude + network.longitude).count()) if has_positions(network) else 0
    count = network.sizes["station"]
    own = standard_unit(name)
    unit = own.name if own else network[name].attrs.get("units", "not stated")
    read_as = attrs.get("input_units", unit)
    facts = {
        "source": attrs.get("source", ""),
        "variable": name + (" (simulated)" if str(attrs.get("simulated")).lower() == "true" else ""),
        "stations": f"{count:,}" + ("" if placed == count else f", {placed or 'none'} with a position"),
        "period": f"{times[0]:%Y-%m-%d %H:%M} to {times[-1]:%Y-%m-%d %H:%M} UTC",
        "step": format_duration(time_step(network)),
        "zone": attrs.get("input_timezone", "UTC"),
        "clock": "" if clock(network) == "UTC" else f"the cycle follows {clock(network)}",
        "label": attrs.get("input_label", _LABELS["end"]),
        "unit": read_as if read_as.partition(" (")[0] in (unit, "not stated") else f"{unit}, from {read_as}",
        "covariates": ", ".join(attrs.get("covariates", "").split()),
        "passed over": attrs.get("input_passed_over", ""),
        "missing": _describe_missing(network, name),
    }
    return {key: str(text) for key, text in facts.items() if text}


def _provenance_attrs(readings: Sequence[Schema]) -> dict[str, str]:
    """Record how the input was read, and what was only assumed."""

    def joined(texts: Iterable[str]) -> str:
        return ", ".join(dict.fromkeys(texts))

    own = standard_unit(readings[0].variable)
    unstated = f"{own.name} (assumed)" if own else "not stated"
    assumed = {"zone_assumed": "true"} if any(each.zone is None for each in readings) else {}
    unused = dict.fromkeys(name for names in {each.passed_over: None for each in readings} for name in names)
    assumed |= {"input_passed_over": listed(unused, _MOST_PASSED_OVER)} if unused else {}
    return assumed | {
        "input_timezone": joined(each.zone or "UTC (assumed)" for each in readings),
        "input_label": joined(
            _LABELS.get(each.label or "", f"{_LABELS['end']} (assumed)") for each in readings
        ),
        "input_units": joined(
            (each.unit.name if each.unit else unstated) + " (running total)" * each.cumulative
            for each in readings
        ),
    }


def _describe_missing(network: xr.Dataset, name: str) -> str:
    rows = max(1, _SAMPLES_COUNTED // network.sizes["time"])
    part = network.isel(station=slice(rows))
    absent = part[name].variable.isnull()
    due = ~(part["zenith"].variable >= DAYTIME_ZENITH) if "zenith" in part else absent | True
    missing, total = map(int, dask.compute((absent & due).data.sum(), due.data.sum()))
    text = f"{100 * missing / max(1, total):.1f} % of {'daytime ' * ('zenith' in part)}samples ({missing:,})"
    return text if rows >= network.sizes["station"] else f"{text} at the first {rows:,} stations"


def harmonize_units(segments: Sequence[Segment]) -> None:
    """Check that the units fit the options, and convert plants with several units to the first file's."""
    first = segments[0].reading
    overridden = {
        each.reading.overridden_unit: each.reading.origin for each in segments if each.reading.overridden_unit
    }
    if len(overridden) > 1:
        stated = " and ".join(f"{unit} in {origin}" for unit, origin in overridden.items())
        raise InputError(f"The input states {stated}, which one unit cannot replace. Leave out `units=`.")
    for reading in (each.reading for each in segments if quantity_for(first.variable).is_known):
        if reading.cumulative and not is_energy(reading.unit):
            raise InputError(
                f"{reading.origin} is in {reading.unit.name if reading.unit else 'no stated unit'}, and a "
                'running total (`cumulative=`) is an energy. Give its unit, such as `units="kWh"`.'
            )
    for segment in segments if quantity_for(first.variable).has_capacity else ():
        unit = segment.reading.unit
        if _stored_unit(unit) == _stored_unit(first.unit):
            continue
        own, common = megawatts(_stored_unit(unit)), megawatts(_stored_unit(first.unit))
        if not (unit and own and common):
            raise InputError(
                f"{first.origin} and {segment.reading.origin} do not state the same unit of power. "
                "State it in every file, or give `units=`."
            )
        unit = dataclasses.replace(unit, factor=unit.factor * own / common, kept_in=_stored_unit(first.unit))
        segment.reading = dataclasses.replace(segment.reading, unit=unit)


def add_metadata(network: xr.Dataset, readings: Sequence[Schema], options: Options) -> xr.Dataset:
    """Name the measured variable, and set the attributes that say what it is and where it is from."""
    name, unit = readings[0].variable, readings[0].unit
    quantity = quantity_for(name)
    network["value"].attrs |= quantity.attrs
    if quantity.has_capacity or (unit and not quantity.is_known):
        network["value"].attrs["units"] = _stored_unit(unit)
    curve = {"long_name": "reference curve", "units": network["value"].attrs.get("units", "1")}
    companions = sun_attrs(quantity) | ({} if quantity.has_clear_sky else {"clear_sky": curve})
    for companion, attrs in companions.items():
        if companion in network:
            network[companion].attrs = attrs | network[companion].attrs
    if "filled" in network and network["filled"].dtype.kind == "f":
        # Averaging gives the share that was estimated.
        network["filled"] = (network["filled"] > 0.25).assign_attrs(_FILLED_ATTRS)
    attrs = {key: value for reading in readings for key, value in reading.attrs.items()}
    if sources := dict.fromkeys(str(each.attrs["source"]) for each in readings if "source" in each.attrs):
        attrs["source"] = "; ".join(sources)
    local = options.timezone or attrs.get("clock") or readings[0].zone or "UTC"
    attrs["clock"] = local if quantity.follows_local_clock else attrs.get("clock", "UTC")
    for group in SIDE_VARIABLES:
        units = {n: u for reading in readings for n, u in getattr(reading, group).items() if n in network}
        for side, written in units.items():
            known = COVARIATES.get(side) if group == "covariates" else None
            if stated := known or (written and written.name):
                network[side].attrs["units"] = stated
        stored = [side for side in str(attrs.pop(group, "")).split() if side in network and side != name]
        attrs |= {group: " ".join(dict.fromkeys([*stored, *units]))} if stored or units else {}
    network = convert_capacities(network, _stored_unit(unit) if quantity.has_capacity else None)
    attrs = _provenance_attrs(readings) | attrs | {"variable": name}
    return check_network(network.rename(value=name).assign_attrs(attrs))


def add_groups(network: xr.Dataset, places: Mapping[str, Place]) -> xr.Dataset:
    """Keep the stations' further labels, such as an owner or a zone, as coordinates of text."""
    if not any("groups" in place for place in places.values()):
        return network
    stations = network.indexes["station"].tolist()
    entries = match_stations(stations, places)
    labels = pd.DataFrame([places.get(entries.get(name, ""), {}).get("groups", {}) for name in stations])
    for heading, texts in labels.fillna("").items():
        name = safe_variable_name(str(heading))
        # Measures such as a tilt are no groups.
        is_measure = texts.str.fullmatch(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?").any()
        if not (is_measure or name in network.variables or name in _RESULT_NAMES or not heading):
            network = network.assign_coords({name: ("station", texts.to_numpy(str), {"long_name": heading})})
    return network


def convert_capacities(sites: xr.Dataset, unit: str | None) -> xr.Dataset:
    """Give the capacities in the series' unit, or drop them if that is None.

    Until here, a capacity that was stated with a unit is held in ``capacity_mw``.
    """
    if "capacity" not in sites.coords or unit is None:
        return sites.drop_vars(["capacity", "capacity_mw"], errors="ignore")
    capacity = sites["capacity"].variable
    if "capacity_mw" in sites.coords and sites["capacity_mw"].notnull().any():
        if (size := megawatts(unit)) is None:
            raise InputError(
                "The capacities are given with a unit of power, and the measurements without. "
                "Give theirs with `units=`, such as kW or MW."
            )
        capacity = capacity.fillna(sites["capacity_mw"].variable / size)
    attrs = {"long_name": "capacity", **COORDINATE_ATTRS.get("capacity", {}), "units": unit}
    sites = sites.drop_vars("capacity_mw", errors="ignore")
    return sites.assign_coords(capacity=("station", capacity.values, attrs))


def _stored_unit(unit: Unit | None) -> str:
    return (unit.kept_in or unit.name) if unit else "1"
