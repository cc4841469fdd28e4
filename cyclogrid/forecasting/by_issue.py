"""Forecasts laid out by issue time and horizon, as bids are, and made in pieces of bounded size."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import map_stations
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import accepted
from cyclogrid.core.tasks import reread
from cyclogrid.forecasting.model import (
    history_needed,
    methods_of,
    provenance,
    setup_of,
)
from cyclogrid.forecasting.predicting import build_inputs, make_forecaster
from cyclogrid.forecasting.schedule import IssueTimes, Schedule, schedule_of

ISSUE_ATTRS = {"standard_name": "forecast_reference_time", "long_name": "issue time, UTC"}
# Forecasts are made in pieces of this many values, so that many levels and horizons fit a small worker.
VALUES_AT_ONCE = 20_000_000


def without_ranks(model: xr.Dataset) -> xr.Dataset:
    """Drop the ranks, so that a lazy model does not compute them for a forecast that has no use for them."""
    return model.drop_dims("training_issue", errors="ignore")


def at_targets(values: xr.DataArray, targets: xr.DataArray) -> xr.Variable:
    """Pick values on (station, time) at the `issue_targets`."""
    picked = values.reindex(time=targets.values.ravel()).data
    return xr.Variable(("station", *targets.dims), picked.reshape(-1, *targets.shape))


def issue_targets(model: xr.Dataset, times: pd.DatetimeIndex, issue_times: IssueTimes | None) -> xr.DataArray:
    """Return the targets on (horizon, issue_time), for the issues whose targets all lie among ``times``.

    A horizon that an issue is not for has the target NaT.
    """
    horizons = model.indexes["horizon"]
    schedule = schedule_of(model, issue_times) or Schedule(setup_of(model).cycle.step)
    schedule.check(times)
    targets = targets_of(schedule, schedule.between(times[0] - horizons.max(), times[-1]), horizons, times)
    if not targets.size:
        raise InputError(
            f"No issue time has all its targets between {times[0]} and {times[-1]}. Check `issue_times=` and "
            "the period. To forecast past the end of the data, use forecast_ahead."
        )
    return targets


def targets_of(
    schedule: Schedule, issues: pd.DatetimeIndex, horizons: pd.Index, times: pd.DatetimeIndex
) -> xr.DataArray:
    targets = np.add.outer(horizons.values, issues.values)
    targets[~schedule.wanted(issues, horizons)] = np.datetime64("NaT", "ns")
    inside = ~((targets < times.values[0]) | (targets > times.values[-1])).any(axis=0)
    coords = {"horizon": horizons, "issue_time": ("issue_time", issues[inside], ISSUE_ATTRS)}
    return xr.DataArray(targets[:, inside], coords, tuple(coords), attrs={"long_name": "target time, UTC"})


def with_history(
    model: xr.Dataset, network: xr.Dataset, first: pd.Timestamp, last: pd.Timestamp
) -> xr.Dataset:
    """Select the targets from ``first`` to ``last``, and as much of the past as their forecasts can see."""
    history = history_needed(model)
    start = None if history is None else first - model.indexes["horizon"].max() - history
    return network.sel(time=slice(start, last))


def pieces(stations: int, steps: slice, values_each: int) -> Iterator[tuple[slice, list[slice]]]:
    """Cut a block into runs of stations, and a station that is still too large into spans of time."""
    length = max(1, VALUES_AT_ONCE // values_each)
    size = max(1, length // (steps.stop - steps.start))
    spans = [
        slice(start, min(start + length, steps.stop)) for start in range(steps.start, steps.stop, length)
    ]
    for start in range(0, stations, size):
        yield slice(start, start + size), spans


def issue_inputs(
    model: xr.Dataset, network: xr.Dataset, targets: xr.DataArray
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """Return the inputs, the model, and each target's ``position`` in time (or −1) and ``observed`` value."""
    network = with_history(
        model, network, *pd.DatetimeIndex(targets.values.ravel()).dropna().sort_values()[[0, -1]]
    )
    model, inputs = build_inputs(without_ranks(model), network, targets.indexes["issue_time"])
    position = network.indexes["time"].get_indexer(targets.values.ravel()).reshape(targets.shape)
    wanted = xr.Dataset({"position": (targets.dims, position), "observed": accepted(network).variable})
    return reread(inputs, model), model, reread(wanted, model)


def forecast_issues(
    model: xr.Dataset, network: xr.Dataset, targets: xr.DataArray, *, quantiles: bool = False
) -> xr.DataArray:
    """Forecast the `issue_targets` of a prepared network, on (method, [quantile], station, *targets)."""
    inputs, model, wanted = issue_inputs(model, network, targets)
    names = methods_of(model)
    # Quantiles get a task for each method, since all methods' would not fit a small worker.
    jobs = [
        functools.partial(forecast_block, methods=methods, quantiles=quantiles)
        for methods in ([[name] for name in names] if quantiles else [names])
    ]
    parts = [map_stations(job, inputs, model, wanted[["position"]])["forecast"] for job in jobs]
    labels = {dim: model[dim].variable for dim in ("method", "horizon", *["quantile"] * quantiles)}
    measured = accepted(network).attrs
    attrs = {"long_name": f"forecast of {measured.get('long_name', model.attrs['variable'])}"}
    attrs |= {"units": measured.get("units", "1"), "step": model.attrs["step"], **provenance(network)}
    forecasts = xr.concat(parts, "method", coords="minimal", compat="override")
    return forecasts.assign_coords(time=targets).assign_coords(labels).assign_attrs(attrs)


def forecast_block(
    inputs: xr.Dataset, model: xr.Dataset, wanted: xr.Dataset, methods: list[str], quantiles: bool
) -> xr.Dataset:
    position, levels = wanted["position"].values, [model.sizes["quantile"]] if quantiles else []
    stations, steps = inputs.sizes["station"], slice(position[position >= 0].min(), position.max() + 1)
    forecasts = np.full((len(methods), *levels, stations, *position.shape), np.nan, inputs["values"].dtype)
    for rows, spans in pieces(stations, steps, len(position) * max([1, *levels])):
        for span in spans:
            leads, issues = np.nonzero((position >= span.start) & (position < span.stop))
            predict = make_forecaster(
                inputs.isel(station=rows), model.isel(station=rows), quantiles=quantiles, targets=span
            )
            for name, out in zip(methods, forecasts, strict=True):
                values = np.moveaxis(predict(name), 0, -2)
                out[..., rows, leads, issues] = values[..., leads, position[leads, issues] - span.start]
    dims = ("method", *["quantile"] * quantiles, "station", "horizon", "issue_time")
    return xr.Dataset({"forecast": (dims, forecasts)})
