"""Forecasts where no sensor stands, in a study and live."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import accepted, has_positions, scorable, variable_name
from cyclogrid.core.notes import collect_notes, note
from cyclogrid.core.paths import PathName
from cyclogrid.forecasting.by_issue import with_history
from cyclogrid.forecasting.model import methods_of, training_span
from cyclogrid.spatial.calibration import random_subset
from cyclogrid.spatial.interpolation import MAX_STATIONS, MIN_STATIONS, cross_validate
from cyclogrid.spatial.places import grid_around, has_valid_position, read_places
from cyclogrid.spatial.surfaces import MIN_SITES
from cyclogrid.verify import backtest_forecasts

# With more stations, leave-one-out cross-validation would take a noticeable part of a study's time.
MAX_TRIED_STATIONS = 1000
_SHOWN_HORIZONS, _SHOWN_CELLS_ACROSS = 6, 130
_SURVEYED_STATIONS = 60


def read_sites(path: PathName | None, network: xr.Dataset) -> xr.Dataset | None:
    """Read the table of sites and check it against the network, so that a mistake shows before any work."""
    if path is None:
        return None
    sites = read_places(path, units=network[variable_name(network)].attrs.get("units"))
    if not MIN_STATIONS <= (count := has_valid_position(network).sum()) <= MAX_STATIONS:
        raise InputError(
            f"Forecasts at sites need from {MIN_STATIONS} to {MAX_STATIONS:,} stations with a position, and "
            f"there are {count:,}. Choose others with `select=`, or leave out `sites=`."
        )
    if (taken := sites.indexes["station"].intersection(network.indexes["station"])).size:
        raise InputError(
            f"Sites and stations have the same names: {listed(taken)}. Rename those in `sites=`."
        )
    if "capacity" in network.coords and "capacity" not in sites.coords:
        raise InputError("A forecast of power needs each site's capacity. Add a column capacity to `sites=`.")
    return sites


def study_places(
    model: xr.Dataset,
    network: xr.Dataset,
    scores: xr.Dataset,
    maps: xr.Dataset | None,
    sites: xr.Dataset | None,
    folder: Path,
) -> dict[str, Any]:
    """Write ``sites.nc`` and ``left_out.csv``, and give the report's contents about places with no sensor."""
    network = network.assign_coords(used=scores["used"].variable)
    train, test = training_span(model), slice(scores.attrs["test_start"], scores.attrs["test_end"])
    best = next(name for name in cg.rank(scores)["method"].values.tolist() if name in methods_of(model))
    model = model.sel({"method": [best]})
    if sites is not None:
        at_sites = functools.partial(
            cg.interpolate, network=network, to=sites, train=train, standard_error=True
        )
        forecasts = at_sites(backtest_forecasts(model, network, test).rename("forecast"))
        with collect_notes(mute=True):  # The forecasts have given the same warnings.
            present = at_sites(accepted(network).sel(time=test))
        cg.save(forecasts.assign(present).assign_attrs(title="Forecasts at sites"), folder / "sites.nc")
    if not (has_positions(network) and MIN_SITES <= network["used"].sum() <= MAX_TRIED_STATIONS):
        return {}
    try:
        # The maps have already warned of stations with an impossible position.
        with collect_notes(mute=True):
            testing = network.sel(time=test).indexes["time"]
            errors = cross_validate(network, train=train, testing=testing).compute()
            day = None if maps is None else _forecast_day(model, network, maps, train, test)
    except InputError as error:
        note(f"Places with no sensor were not tried. {error}")
        return {}
    cg.save(errors, folder / "left_out.csv")
    return {"left_out": errors, "forecast_day": day}


def with_sites(ahead: xr.Dataset, network: xr.Dataset, sites: xr.Dataset) -> xr.Dataset:
    """Append the sites to a live forecast's stations. A site gets a standard error, and no quantiles."""
    known = ahead["forecast"].sel(station=network.station.values)
    there = cg.interpolate(known, network, to=sites, standard_error=True)
    there = there.reset_coords(["distance", "far"])
    here = ahead.assign(distance=xr.zeros_like(ahead.latitude), far=xr.zeros_like(ahead.latitude, bool))
    parts = [part.reset_coords(_on_station(part)) for part in (here, there)]
    blank = {name: "" for part in parts for name, array in part.items() if array.dtype.kind in "OUT"}
    both = xr.concat(parts, "station", coords="minimal", compat="override", join="outer", fill_value=blank)
    return both.set_coords([*_on_station(ahead), *_on_station(sites), "altitude"])


def forecast_grid(
    ahead: xr.Dataset, network: xr.Dataset, max_distance: float | None = None, **extent: Any
) -> xr.Dataset:
    """Interpolate a live forecast to a grid, with its standard error. Cells far from a station are blank."""
    stations = network.isel(station=has_valid_position(network))
    surfaces = ahead.sizes["method"] * ahead.sizes["horizon"]
    grid = grid_around(stations, surfaces=surfaces, **extent)
    known = ahead["forecast"].sel(station=network.station.values)
    maps = cg.interpolate(known, stations, to=grid, standard_error=True).compute()
    near = ~maps["far"] if max_distance is None else maps["distance"] <= max_distance
    if not near.any():
        raise InputError("No cell of the grid is near a station. Check `bounds=`, or raise `max_distance=`.")
    # These become variables, so that no tool takes them for axes.
    maps = maps.where(near.variable).reset_coords(["crs", "altitude", "distance", "far"])
    for name in ("altitude", "distance", "far"):
        maps[name].attrs["grid_mapping"] = "crs"
    return maps.assign_attrs(ahead.attrs, title="Live forecast on a grid")


def _on_station(data: xr.Dataset) -> list[str]:
    return [str(name) for name, coord in data.coords.items() if coord.dims == ("station",) != (name,)]


def _forecast_day(
    model: xr.Dataset, network: xr.Dataset, maps: xr.Dataset, train: slice, test: slice
) -> xr.Dataset | None:
    """Grid the measurements at one issue time and the forecasts from it, for the report's forecast map."""
    leads = model.indexes["horizon"]
    leads = leads[np.unique(np.linspace(0, leads.size - 1, _SHOWN_HORIZONS).round().astype(int))]
    issue = _changeable_time(network.sel(time=test), leads)
    if issue is None:
        return None
    steps = leads.insert(0, pd.Timedelta(0))
    frames = {"time": xr.Variable("horizon", issue + steps), "horizon": xr.Variable("horizon", steps)}
    observed = accepted(network).sel(time=frames["time"]).assign_coords(horizon=steps).compute()
    recent = with_history(model, network, issue, issue + leads[-1])
    ahead = cg.forecast(model, recent, issue_times=[issue]).isel(method=0)
    ahead = ahead.reindex(horizon=steps).sel(frames).compute()
    ahead[{"horizon": 0}] = observed.values[:, 0]
    stride = math.ceil(max(maps.sizes["latitude"], maps.sizes["longitude"]) / _SHOWN_CELLS_ACROSS)
    grid = maps[["latitude", "longitude"]].thin(stride)
    forecast = cg.interpolate(ahead.rename("forecast"), network, to=grid, train=train).compute()
    return forecast.to_dataset().assign(observed=observed.variable.T)


def _changeable_time(network: xr.Dataset, leads: pd.TimedeltaIndex) -> pd.Timestamp | None:
    """Find the issue time after which the stations change most and differ most from one another."""
    used = np.flatnonzero(network["used"].values)
    network = network.isel(station=used[random_subset(pd.RangeIndex(used.size), _SURVEYED_STATIONS)])
    values = scorable(network)
    if "clear_sky" in network:
        values = (values / network["clear_sky"].where(network["clear_sky"] > 0)).clip(0, 1.2)
    table = values.T.to_pandas()
    # Medians, so that one faulty sensor does not choose the day.
    contrast = table.sub(table.median(axis=1), axis=0).abs().median(axis=1) * table.count(axis=1)
    later = [
        (contrast * (table - table.shift(freq=lead)).abs().mean(axis=1)).shift(freq=-lead) for lead in leads
    ]
    interest = pd.concat(later, axis=1, sort=True).fillna(0).sum(axis=1) * contrast**0.5
    interest = interest[interest.index.isin(table.index - leads[-1]) & (interest > 0)]
    return None if interest.empty else interest.idxmax()
