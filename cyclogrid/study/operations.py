"""The commands for operations: ``ingest`` stores a network, ``fit`` a model, and ``forecast`` uses it."""

import dataclasses
import functools
import json
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.cluster import dask_scheduler
from cyclogrid.core.durations import DAY, format_duration, format_span, parse_duration, select_span
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import variable_name
from cyclogrid.core.notes import collect_notes, note
from cyclogrid.core.paths import AnyPath, as_path
from cyclogrid.core.tasks import checkpoint, persist_if_small, working_copy
from cyclogrid.forecasting.live import forecast_live
from cyclogrid.forecasting.live_clock import utc_now
from cyclogrid.forecasting.live_totals import as_one_table, with_stations
from cyclogrid.forecasting.methods import resolve_methods
from cyclogrid.forecasting.model import history_needed, methods_of, setup_of, unfitted_reasons
from cyclogrid.forecasting.totals import station_groups
from cyclogrid.prepare.recipe import LEARNED, Recipe
from cyclogrid.reading import read_positions
from cyclogrid.reading.clear_sky import read_clear_sky
from cyclogrid.reading.schema.positions import match_stations
from cyclogrid.study import stages
from cyclogrid.study.settings import DASK, GRID, READING, Settings
from cyclogrid.study.stages import Progress
from cyclogrid.study.study_files import parse_options

_STORES = (".nc", ".zarr")
_LIVE = ("at", "issue_times", "totals", "clear_sky", "weather", "holidays", "outages")


def store_network(settings: Settings, progress: Progress) -> None:
    with dask_scheduler(**settings.given(DASK)):
        out = _output(settings, _STORES)
        network = stages.read_network(settings, progress, persist_if_small)[0]
        if settings.clear_sky not in (None, LEARNED):
            network = network.assign(clear_sky=read_clear_sky(network, str(settings.clear_sky)))
        with progress.stage("Writing"):
            cg.save(network, out)


def fit_and_save(settings: Settings, progress: Progress) -> None:
    """Fit on all the data unless a training period is set, with quantiles unless they are switched off."""
    if own := list(filter(stages.is_import, settings.methods or ())):
        raise InputError(f"A model file holds no code, so it cannot store {own[0]}. Fit it in Python.")
    resolve_methods(settings.methods or "fast")
    settings = dataclasses.replace(settings, quantiles=settings.quantiles is not False)
    with dask_scheduler(**settings.given(DASK)), working_copy((out := _output(settings, _STORES)).parent):
        network, stations = stages.read_network(settings, progress, functools.partial(checkpoint, sort=True))
        if settings.totals is not None:
            station_groups(network, settings.totals)
        times = network.indexes["time"]
        training = times if settings.train is None else select_span(times, settings.train, "training")
        with progress.stage("Fitting"):
            model = stages.fit_network(stages.prepare_network(network, settings), training, settings)
        faults = dict(zip(model.station.values, unfitted_reasons(model), strict=True))
        unfitted = [f"{station} ({fault})" for station, fault in faults.items() if fault]
        if len(unfitted) == len(faults):
            raise InputError(f"No station could be fitted, for instance {unfitted[0]}. Check `train=`.")
        if unfitted:
            note(f"{len(unfitted)} of the stations could not be fitted: {listed(unfitted)}.")
        attrs = settings.given(("totals",))
        if unused := _only_listed(settings, network, stations).indexes["station"].tolist():
            attrs["unused_stations"] = json.dumps(unused)
        cg.save(model.compute().sel(station=stations).assign_attrs(attrs), out)
    history = history_needed(model)
    progress.summary({"training period": format_span(training).replace("/", " to ")})
    progress.summary({"history a forecast reads": format_duration(history) if history else "all it is given"})


def forecast_and_save(path: str, horizons: str | None, settings: Settings, progress: Progress) -> None:
    with dask_scheduler(**settings.given(DASK)):
        out, model, grid = _output(settings, (".csv", *_STORES), path), cg.load(path), settings.grid
        if grid is not None and _output(dataclasses.replace(settings, out=grid), _STORES, path) == out:
            raise InputError("`grid=` and `out=` name the same file. Give the grid a name of its own.")
        allowed_age = None if settings.max_age is None else parse_duration(settings.max_age, "`max_age=`")
        settings, model = _reading_as_fitted(settings, model), _as_asked(model, settings)
        network = stages.read_network(settings, progress, persist_if_small)[0]
        with progress.stage("Forecasting"):
            network = network if settings.qc else stages.without_quality_control(network)
            if (settings.totals or "totals" in model.attrs) and settings.select is None:
                network = _with_listed(settings, network, model)
            ahead, recent = forecast_live(model, network, horizons=horizons, **settings.given(_LIVE))
    progress.summary({"issue time": f"{pd.Timestamp(ahead['issue_time'].values)} UTC"})
    if settings.at is None:
        _check_age(ahead, allowed_age)
    if settings.quantiles is False:
        ahead = ahead.drop_dims("quantile", errors="ignore")
    totals = ahead[[name for name, array in ahead.items() if "group" in array.dims]]
    ahead = ahead.drop_dims("group", errors="ignore")
    if grid is not None or settings.sites is not None:
        # Kriging is slow to load, and most live forecasts do without it.
        from cyclogrid.study.sites import forecast_grid, read_sites, with_sites

        sites = read_sites(settings.sites, recent)
        if grid is not None:
            cg.save(forecast_grid(ahead, recent, **settings.given(GRID)), grid)
        ahead = ahead if sites is None else with_sites(ahead, recent, sites)
    if out.suffix.lower() in _STORES:
        ahead = ahead.assign(totals)
    elif totals:
        table = out.with_name(f"{out.stem}.totals.csv")
        cg.save(as_one_table(totals), table)
        progress.summary({"totals": str(table)})
    cg.save(ahead, out)


def _output(settings: Settings, suffixes: tuple[str, ...], model: str | None = None) -> AnyPath:
    out = stages.output_path(settings, also_read=[model] if model else [])
    if out.suffix.lower() not in suffixes:
        raise InputError(
            f"Cannot tell a format from the name {out.name}. End `out=` in {' or '.join(suffixes)}."
        )
    return out


def _reading_as_fitted(settings: Settings, model: xr.Dataset) -> Settings:
    """Default the reading options to those with which the training data were read."""
    options = {"variable": setup_of(model).variable}
    if not all(as_path(source).suffix.lower() in _STORES for source in settings.inputs):
        options |= Recipe.from_model(model).reading
    return dataclasses.replace(settings, **parse_options(options, Path.cwd()) | settings.given(READING))


def _as_asked(model: xr.Dataset, settings: Settings) -> xr.Dataset:
    """Cut the model to the methods and stations that the settings ask for."""
    if settings.quantiles and not setup_of(model).quantiles:
        raise InputError("The model has no quantiles. Fit it again with `quantiles=True`.")
    if settings.methods is not None:
        held = methods_of(model)
        names = list(resolve_methods(settings.methods))
        if missing := [name for name in names if name not in held]:
            raise InputError(f"The model lacks {listed(missing)}. Choose `methods=` from: {', '.join(held)}.")
        model = model.sel({"method": names})
    if settings.select is not None and (selected := model.indexes["station"].isin(settings.select)).any():
        model = model.isel(station=selected)
    return model if settings.qc else model.assign_attrs(quality_controlled="false")


def _only_listed(settings: Settings, network: xr.Dataset, known: Iterable[str]) -> xr.Dataset:
    """Return the rows of the stations table that match none of the ``known`` stations."""
    if settings.stations is None:
        return xr.Dataset(coords={"station": []})
    units = network[variable_name(network)].attrs.get("units") if "capacity" in network.coords else None
    with collect_notes(mute=True):  # Reading the network has given the same warnings.
        table = read_positions(settings.stations, units=units)
    names = table.get("name", table.station).to_series()
    matched = match_stations(known, {station: {"aliases": [name]} for station, name in names.items()})
    return table.isel(station=~names.index.isin(list(matched.values())))


def _with_listed(settings: Settings, network: xr.Dataset, model: xr.Dataset) -> xr.Dataset:
    """Add the stations that have joined the table since the fit and have sent nothing yet."""
    unused = json.loads(model.attrs.get("unused_stations", "[]"))
    new = _only_listed(settings, network, [*network.indexes["station"], *model.indexes["station"], *unused])
    return with_stations(network, new) if new.sizes["station"] else network


def _check_age(ahead: xr.Dataset, allowed: pd.Timedelta | None) -> None:
    end, now = pd.Timestamp(ahead.attrs["data_end"]), utc_now()
    age = now - end
    ago = format_duration(age.floor("D" if age > 2 * DAY else "min"))
    stale = f"The data are stale: the latest are from {end} UTC, {ago} ago"
    if allowed is not None and age > allowed:
        raise InputError(f"{stale}, which is past `max_age=`. Give newer files.")
    if now > ahead["time"].values.max():
        note(f"{stale}, so every target time has passed.")
