"""Forecasting from every issue time with a fitted model."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import BLOCK_SAMPLES, is_lazy, map_stations
from cyclogrid.core.durations import format_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import accepted_in_real_time
from cyclogrid.core.notes import note
from cyclogrid.core.paths import StorageOptions
from cyclogrid.core.solar import add_sun
from cyclogrid.core.stage import stage
from cyclogrid.core.tasks import reread
from cyclogrid.forecasting.bounds import clip_forecast, warn_if_outgrown
from cyclogrid.forecasting.inputs import block_inputs, function_outputs, reads
from cyclogrid.forecasting.methods.block import FITTED, MAX_MEMORY_STEPS, Block
from cyclogrid.forecasting.methods.functions import given_quantiles
from cyclogrid.forecasting.methods.quantiles import error_quantiles
from cyclogrid.forecasting.model import (
    coefficients_of,
    for_stations,
    history_needed,
    method_of,
    methods_of,
    provenance,
    recipe_of,
    setup_of,
)
from cyclogrid.forecasting.schedule import IssueTimes, schedule_of
from cyclogrid.forecasting.statistics import time_spans
from cyclogrid.prepare.reference_curves import check_clear_sky, match_clear_sky
from cyclogrid.prepare.weather import Runs
from cyclogrid.reading.schedules import Outages


def predict(
    name: str, model: xr.Dataset, block: Block, out: np.ndarray | None = None, *, quantiles: bool = False
) -> np.ndarray:
    """One method's forecasts on (horizon, [quantile], station, time), within the physical limits."""
    method, coefficients = method_of(model, name), coefficients_of(model, name)
    if not quantiles:
        values = method.predict(coefficients, block)
    elif method.quantiles is None or "error_quantile" in coefficients:
        values = error_quantiles(coefficients, predict(name, model, block), block)
        if f"{name}_output" in block.inputs:
            given = given_quantiles(block, name)
            values = np.where(np.isnan(given), values, given)
    else:
        values = method.quantiles(coefficients, block)
    bounded = (quantiles or method.extrapolates) and model.attrs.get("upper_bounds") != "none"
    clipped = clip_forecast(values, block, extrapolates=bounded, out=out)
    clipped[..., model["status"].values != FITTED, :] = np.nan
    return clipped


def apply_recipe(
    model: xr.Dataset, network: xr.Dataset, *, weather: Runs | None = None, outages: Outages | None = None
) -> xr.Dataset:
    """Prepare the network as the model's training data were, with other ``weather`` runs if given."""
    recipe = recipe_of(model, weather=weather, outages=outages)
    if model.attrs.get("quality_control_of") == "live data":
        recipe = dataclasses.replace(recipe, thresholds=None)
    if "sun_at" in model.attrs:
        network = match_clear_sky(for_stations(model, network), add_sun(network))
    return recipe.apply(network)


def build_inputs(
    model: xr.Dataset, network: xr.Dataset, issues: pd.DatetimeIndex | None = None
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the model for the network's stations, and the inputs that a forecast may see.

    Call `apply_recipe` first. Users' functions are called only at the ``issues``, if those are given.
    Each refit has its own inputs, which overlap along ``time``.
    """
    warn_of_absent_neighbours(model, network)
    model, times = for_stations(model, network), network.indexes["time"]
    issues = times if issues is None else issues
    if "refit" not in model.dims:
        check_clear_sky(model, network)
        values = accepted_in_real_time(network)
        given = function_outputs(model, network, values, issues)
        return model, block_inputs(model, network, values).assign(given.variables)
    history, reach, parts, outputs = history_needed(model), model.indexes["horizon"].max(), [], []
    starts = [None, *model.indexes["refit"][1:]]
    for number, (start, stop) in enumerate(zip(starts, [*starts[1:], None], strict=True)):
        span = slice(start and history and start - history, stop and stop + reach)
        if (part := network.sel(time=span)).sizes["time"] > 1:
            fit, values = model.isel(refit=number, drop=True), accepted_in_real_time(part)
            check_clear_sky(fit, part)
            label = ("time", np.full(part.sizes["time"], number, np.int16))
            parts.append(block_inputs(fit, part, values).assign_coords(fit=label))
            own = issues[issues.searchsorted(start or times[0]) : issues.searchsorted(stop or times[-1])]
            outputs.append(function_outputs(fit, part, values, own))
    inputs = xr.concat(parts, "time", data_vars="minimal", coords="minimal", compat="override")
    return model, inputs.assign(xr.concat(outputs, "issue").variables) if outputs[0] else inputs


def warn_of_absent_neighbours(model: xr.Dataset, network: xr.Dataset) -> None:
    fitted, given = model.attrs.get("training_stations", model.sizes["station"]), network.sizes["station"]
    if given < fitted and reads(model, "neighbours"):
        note(
            f"The model was fitted on {fitted} stations and the data hold {given}, so methods that read a "
            "station's neighbours lack some of them, and are less accurate. Give the whole network, and "
            "select stations from the result."
        )


def make_forecaster(
    inputs: xr.Dataset, model: xr.Dataset, *, quantiles: bool = False, targets: slice = slice(None)
) -> Callable[..., np.ndarray]:
    """Make a function from a method's name to its forecasts, on (horizon, [quantile], station, time).

    ``targets`` are the positions of the times to forecast. The function's ``out`` may receive the forecasts.
    """
    times = inputs.indexes["time"].unique() if "refit" in model.dims else inputs.indexes["time"]
    wanted = range(times.size)[targets]
    make_parts = functools.partial(_parts, inputs, model, times, wanted)
    # The methods share what a block caches, unless a long record has too many blocks to keep.
    kept = list(make_parts()) if len(wanted) <= BLOCK_SAMPLES else None

    def forecast_of(name: str, out: np.ndarray | None = None) -> np.ndarray:
        for block, offset, starts in kept or make_parts():
            if kept and len(kept) == 1 and block.times.size == len(wanted) and not offset:
                return predict(name, block.climate, block, out, quantiles=quantiles)
            values = predict(name, block.climate, block, quantiles=quantiles)
            out = np.full((*values.shape[:-1], len(wanted)), np.nan, values.dtype) if out is None else out
            for lead, start in enumerate(starts):
                out[lead, ..., offset + start : offset + block.times.size] = values[lead, ..., start:]
        return np.asarray(out)

    return forecast_of


def _parts(
    inputs: xr.Dataset, model: xr.Dataset, times: pd.DatetimeIndex, wanted: range
) -> Iterator[tuple[Block, int, np.ndarray]]:
    """Yield a block for each refit and span of time, its offset among the targets, and where it counts from.

    The last is a position in the block for each horizon. A later block overwrites an earlier one.
    """
    setup, needed = setup_of(model), history_needed(model)
    memory = setup.cycle.length + MAX_MEMORY_STEPS
    history = setup.lags.max() + (memory if needed is None else min(memory, needed // setup.cycle.step))
    for number in np.unique(inputs["fit"]) if "refit" in model.dims else [None]:
        part, fit, first = inputs, model, 0 * setup.lags
        if number is not None:
            part = inputs.isel(time=slice(*inputs["fit"].values.searchsorted([number, number + 1])))
            fit = model.isel(refit=number, drop=True)
        if number:
            # A forecast that is issued before a refit must not profit from it.
            first = (model.indexes["refit"][number] - times[0]) // setup.cycle.step + setup.lags
        begin = (part.indexes["time"][0] - times[0]) // setup.cycle.step
        for steps in time_spans(max(wanted.start, first.min()), min(wanted.stop, begin + part.sizes["time"])):
            start = max(begin, steps.start - history)
            block = Block(part.isel(time=slice(start - begin, steps.stop - begin)), fit, setup)
            starts = np.maximum(first, steps.start) - start
            block.overlap = int(starts.min())
            yield block, start - wanted.start, starts


@stage
def forecast(
    model: xr.Dataset,
    network: xr.Dataset,
    *,
    weather: Runs | None = None,
    outages: Outages | None = None,
    issue_times: IssueTimes | None = None,
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """Forecasts on (method, horizon, station, time), lazily if the network or the model is lazy.

    Parameters
    ----------
    model : xarray.Dataset
        From `fit` or `load`.
    network : xarray.Dataset
        Some or all of the model's stations. The model's recipe is applied to them.
    weather : path or pandas.DataFrame, optional
        A weather model's runs. By default the file that the model was fitted with.
    outages : path or pandas.DataFrame, optional
        As in `fit`. By default those that the model was fitted with.
    issue_times : str or list, optional
        Times of day, such as ``"06:00"`` or ``"11:00@Europe/Madrid"``, or timestamps. Forecasts from other
        times are NaN, and cost no call of your own function. By default the model's, or else every step.
    storage_options : dict, optional
        Options for fsspec, such as keys, if a path is a URL.

    Returns
    -------
    xarray.DataArray
        ``time`` is the target, and runs over the network's times. Each forecast uses only measurements up
        to its issue time, ``time - horizon``. `forecast_ahead` forecasts past the end of the data.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=20, step="1h")
    >>> model = cg.fit(network.sel(time=slice("2022-01-15")), methods="cliper", horizons="1h,3h")
    >>> cg.forecast(model, network).shape
    (1, 2, 2, 480)
    """
    network = apply_recipe(model, network, weather=weather, outages=outages)
    if not is_lazy(model, network):
        warn_if_outgrown(model, network)
    return _forecast_with(model, network, issue_times)


@stage
def forecast_quantiles(
    model: xr.Dataset,
    network: xr.Dataset,
    *,
    weather: Runs | None = None,
    outages: Outages | None = None,
    issue_times: IssueTimes | None = None,
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """Quantiles on (method, horizon, quantile, station, time), as `forecast` gives point forecasts.

    Parameters
    ----------
    model : xarray.Dataset
        From `fit` with ``quantiles`` or ``levels``.
    network, weather, outages, issue_times, storage_options
        As for `forecast`.

    Returns
    -------
    xarray.DataArray
        Quantiles that never cross, lazy if the network or the model is.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=20, step="1h")
    >>> model = cg.fit(network.sel(time=slice("2022-01-15")), methods="cliper", horizons="1h", levels=3)
    >>> cg.forecast_quantiles(model, network)["quantile"].values.tolist()
    [0.25, 0.5, 0.75]
    """
    if not setup_of(model).quantiles:
        raise InputError("The model has no quantiles. Fit it with `quantiles=True`.")
    return _forecast_with(
        model, apply_recipe(model, network, weather=weather, outages=outages), issue_times, "quantile"
    )


def _forecast_with(
    model: xr.Dataset, network: xr.Dataset, issue_times: IssueTimes | None, *extra: str
) -> xr.DataArray:
    schedule, times, issues = schedule_of(model, issue_times), network.indexes["time"], None
    if schedule is not None:
        schedule.check(times)
        issues = schedule.between(times[0], times[-1])
    model, inputs = build_inputs(model.drop_vars("error_rank", errors="ignore"), network, issues)
    setup, dims = setup_of(model), ("method", "horizon", *extra, "station", "time")
    # Each method's quantiles get their own task, since all of a block's would not fit a small worker.
    groups = [[name] for name in methods_of(model)] if extra else [methods_of(model)]
    jobs = [functools.partial(_forecast_block, methods=methods, dims=dims) for methods in groups]
    inputs = reread(inputs, model)
    parts = [map_stations(job, inputs, model)["forecast"] for job in jobs]
    forecasts = xr.concat(parts, "method", coords="minimal", compat="override") if extra else parts[0]
    labels = {dim: model[dim].variable for dim in ("horizon", *extra)}
    labels |= {"method": xr.Variable("method", methods_of(model), model["method"].attrs)}
    forecasts = forecasts.assign_coords(labels | {"time": network.time.variable})
    if schedule is not None:
        issued = schedule.issued(times, model.indexes["horizon"])
        forecasts = forecasts.where(xr.Variable(("horizon", "time"), issued))
    measured = network[setup.variable].attrs
    attrs = {
        "long_name": f"forecast of {measured.get('long_name', setup.variable)}",
        "units": measured.get("units", "1"),
        "step": format_duration(setup.cycle.step),
        **{name: model.attrs[name] for name in ("training_start", "training_end")},
        **provenance(network),
    }
    return forecasts.assign_attrs(attrs)


def _forecast_block(
    inputs: xr.Dataset, model: xr.Dataset, methods: list[str], dims: tuple[str, ...]
) -> xr.Dataset:
    forecast_of = make_forecaster(inputs, model, quantiles="quantile" in dims)
    sizes = {**model.sizes, "method": len(methods), "time": inputs.indexes["time"].nunique()}
    forecasts = np.empty([sizes[dim] for dim in dims], inputs["values"].dtype)
    for name, out in zip(methods, forecasts, strict=True):
        forecast_of(name, out)
    return xr.Dataset({"forecast": (dims, forecasts)})
