"""`from_function`: a user's model that takes a history and gives a forecast.

A function may look across stations, so its tasks follow the issue times and not the blocks of stations.
Its output then joins the blocks' inputs, and gets their bounds and quantiles.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed
from scipy.special import ndtri

from cyclogrid.core.blocks import is_lazy
from cyclogrid.core.durations import Duration, format_duration, parse_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import note
from cyclogrid.forecasting.methods.block import Block, Setup
from cyclogrid.forecasting.methods.own import OwnMethod, UserCode, as_task, reporting_failure

# A task makes at least this many calls, and there are at most this many tasks.
_LEAST_CALLS, _MOST_TASKS = 8, 64
_KNOWN_AHEAD = ("clear_sky", "zenith")


def from_function(
    function: Callable[[xr.Dataset, xr.Dataset], xr.DataArray],
    *,
    name: str | None = None,
    context: Duration = "7D",
) -> OwnMethod:
    """Make a method from ``function(past, ahead)``, which is called once for each issue time.

    ``past`` is the network over the last ``context``, up to the issue time, with NaN for gaps and rejected
    samples. ``ahead`` has every step from then to the longest horizon, with what is known of it:
    ``clear_sky``, ``zenith`` and the variables of the latest weather run. Its attribute ``quantiles`` lists
    the levels that are wanted.

    Parameters
    ----------
    function
        Returns a DataArray on (station, time) for ``ahead``. With a further dimension ``quantile``, its
        median is the forecast. Without, quantiles come from its errors at up to 2,000 training times.
        Each process keeps one copy of it, and makes one call at a time.
    name : str, optional
        Its name in results. By default that of the function.
    context : str or timedelta
        The length of ``past``.

    Returns
    -------
    OwnMethod
        For ``methods=`` of `fit` and `run_study`.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> def mean_index(past, ahead):
    ...     return past.ghi.sum("time") / past.clear_sky.sum("time") * ahead.clear_sky
    >>> network = cg.simulate.network(stations=2, days=40, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods=[from_function(mean_index)], horizons="6h")
    >>> cg.backtest(model, network, issue_times="06:00").method.values.tolist()
    ['mean_index']
    """
    if not callable(function):
        raise InputError(f"{function!r} is not a function. For a regressor, use cyclogrid.from_estimator.")
    name = getattr(function, "__name__", type(function).__name__).strip("<>") if name is None else name
    span = parse_duration(context, "context")
    return OwnMethod(
        f"a function of the last {format_duration(span)}",
        _fit_nothing,
        functools.partial(_predict, name=name, context=span),
        span,
        name=name,
        code=UserCode(function),
        is_function=True,
    )


def _fit_nothing(block: Block, shared: xr.Dataset) -> xr.Dataset:
    return xr.Dataset()


def _predict(coefficients: xr.Dataset, block: Block, name: str, context: pd.Timedelta) -> np.ndarray:
    forecast = _at_targets(block, name, slice(1))[:, 0]
    # As for any method, the phase mean stands in while the record has hardly begun.
    has_begun = np.arange(block.times.size) >= block.lags[:, np.newaxis] + context // block.cycle.step
    is_working = np.isfinite(forecast).any(axis=-1, keepdims=True)
    return np.where(np.isnan(forecast) & is_working & ~has_begun[:, np.newaxis], block.mean, forecast)


def given_quantiles(block: Block, name: str) -> np.ndarray:
    """The function's own quantiles on (horizon, quantile, station, time), or NaN if it gives none."""
    return _at_targets(block, name, slice(1, None))


def _at_targets(block: Block, name: str, levels: slice) -> np.ndarray:
    output = block.inputs[f"{name}_output"].values[:, :, :, levels]
    values = np.full((block.lags.size, output.shape[-1], *block.values.shape), np.nan, block.values.dtype)
    issues = np.asarray((block.inputs.indexes["issue"] - block.times[0]) // block.cycle.step)
    for lead, lag in enumerate(block.lags):
        inside = (issues + lag >= 0) & (issues + lag < block.times.size)
        values[lead][..., issues[inside] + lag] = output[:, inside, lead].transpose(2, 0, 1)
    return values


def call_function(
    method: OwnMethod, known: xr.Dataset, issues: pd.DatetimeIndex, setup: Setup, *, for_errors: bool = False
) -> xr.Variable:
    """Call the function at these issue times. The output's last axis holds the forecast, then its quantiles.

    ``for_errors`` stops at the first call that gives quantiles, since training errors are then not needed.
    """
    dims, shape = ("station", "issue", "lead", "output"), (len(setup.horizons), 1 + len(setup.quantiles))
    job = functools.partial(_call_at, method, setup, for_errors)
    if not is_lazy(known) or issues.empty:
        return xr.Variable(dims, job(known, issues.values, None))
    task, parts = as_task(job), list[Any]()
    for rows in np.array_split(np.arange(issues.size), np.clip(issues.size // _LEAST_CALLS, 1, _MOST_TASKS)):
        span = slice(issues[rows[0]] - method.memory, issues[rows[-1]] + max(setup.horizons))
        part = known.sel({dim: span for dim in ("time", "weather_time") if dim in known.dims})
        first = parts[0].to_delayed(optimize_graph=False).item() if for_errors and parts else None
        output = task(_as_one_task(part), issues[rows].values, first)
        parts.append(da.from_delayed(output, (known.sizes["station"], rows.size, *shape), np.float32))
    return xr.Variable(dims, da.concatenate(parts, axis=1))


def _as_one_task(data: xr.Dataset) -> Any:
    """Unlike `dask.delayed` on a Dataset, this shares the tasks that read the data with other parts."""
    variables = {}
    for name, array in data.chunk(-1).data_vars.items():
        whole = array.data.to_delayed(optimize_graph=False).item()
        variables[name] = (array.dims, whole, array.attrs)
    coords = delayed(data.coords.to_dataset().compute(), traverse=False)
    return delayed(_assemble)(variables, coords, data.attrs)


def _assemble(variables: dict[str, Any], coords: xr.Dataset, attrs: dict[str, Any]) -> xr.Dataset:
    return xr.Dataset(variables, coords.coords, attrs)


def _call_at(
    method: OwnMethod, setup: Setup, for_errors: bool, known: xr.Dataset, issues: np.ndarray, first: Any
) -> np.ndarray:
    """Make no call if ``first``, another task's output, shows that the function gives its own quantiles."""
    shape = (known.sizes["station"], issues.size, len(setup.horizons), 1 + len(setup.quantiles))
    output, said = np.full(shape, np.nan, np.float32), set[str]()
    rows = np.flatnonzero(known["is_fitted"].values)
    if not (issues.size and rows.size) or (first is not None and np.isfinite(first[..., 1:]).any()):
        return output
    calls = _Arguments(known.drop_vars("is_fitted").isel(station=rows), issues[0], method.memory, setup)
    for number, now in enumerate(calls.times.get_indexer(issues)):
        with reporting_failure(method.name, said):
            with method.code.lock:
                result = method.code.value(calls.past(now), calls.ahead(now))
            labels = {"station": calls.stations, "time": calls.times[now + 1 : now + 1 + setup.lags.max()]}
            values, levels = _checked(result, labels, setup.lags - 1)
            if levels is None:
                output[rows, number, :, 0] = values[..., 0]
                continue
            if (np.diff(values) < 0).any() and "crossing" not in said:
                said.add("crossing")
                note(f"The quantiles of your method {method.name} cross, so they are sorted.")
            output[rows, number] = _at_levels(values, levels, [0.5, *setup.quantiles])
            if for_errors and np.isfinite(values).any():
                break
    return output


class _Arguments:
    """Cuts a function's arguments from the network. They are copies, so it cannot reach later data."""

    def __init__(self, known: xr.Dataset, first: np.datetime64, context: Any, setup: Setup) -> None:
        step, self._reach, end = setup.cycle.step, int(setup.lags.max()), known.indexes["time"][-1]
        self._context, self.stations = max(1, context // step), known.indexes["station"]
        start = pd.Timestamp(first) - (self._context - 1) * step
        self.times = pd.date_range(start, end + self._reach * step, freq=step, unit="ns")
        series = known.drop_dims([dim for dim in known.dims if dim not in ("station", "time")])
        self._past, self._runs = series.reindex(time=self.times).copy(deep=True), None
        self._ahead = self._past.drop_vars([name for name in series if name not in _KNOWN_AHEAD])
        self._ahead = self._ahead.assign_attrs(quantiles=setup.quantiles)
        # Past the record's end the last day's sun is repeated. No forecast for those times is kept.
        for array, column in itertools.product(
            self._ahead.values(), np.flatnonzero(self.times > end).tolist()
        ):
            array.values[:, column] = array.values[:, max(0, column - setup.cycle.day)]
        if "weather" in known:
            runs = known[["weather", "weather_lead"]].reindex(weather_time=self.times.values)
            self._runs = runs["weather"].values, runs["weather_lead"].values
            blank = (("station", "time"), np.broadcast_to(np.nan, (self.stations.size, self.times.size)))
            self._weather = dict.fromkeys(known.indexes["weather_variable"], blank)
            self._past, self._ahead = self._past.assign(self._weather), self._ahead.assign(self._weather)

    def past(self, now: int) -> xr.Dataset:
        return self._cut(self._past, now, slice(now + 1 - self._context, now + 1))

    def ahead(self, now: int) -> xr.Dataset:
        return self._cut(self._ahead, now, slice(now + 1, now + 1 + self._reach))

    def _cut(self, data: xr.Dataset, now: int, steps: slice) -> xr.Dataset:
        values = {name: data.variables[name].values[:, steps].copy() for name in data}
        if self._runs is not None:
            # Each value comes from the latest run that had been delivered by now.
            runs, leads = (each[..., steps] for each in self._runs)
            runs = np.where(leads >= np.arange(steps.start, steps.stop) - now, runs, np.nan)
            latest = np.take_along_axis(runs, np.isfinite(runs).argmax(axis=2, keepdims=True), axis=2)
            values |= dict(zip(self._weather, latest[:, :, 0].swapaxes(0, 1), strict=True))
        return data.isel(time=steps).copy(data=values)


def _checked(
    result: Any, ahead: dict[str, pd.Index], steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the result at these steps of ``ahead`` on (station, step, level), and any levels."""
    if isinstance(result, np.ndarray) and result.ndim == 2:
        result = xr.DataArray(result, dims=("station", "time"))
    if not isinstance(result, xr.DataArray) or set(result.dims) - {"quantile"} != {"station", "time"}:
        found = (
            f"dimensions {result.dims}" if isinstance(result, xr.DataArray) else f"a {type(result).__name__}"
        )
        raise ValueError(f"it gave {found}, which is the wrong shape. Give a DataArray on (station, time).")
    places = {}
    for dim, wanted in (("station", slice(None)), ("time", steps)):
        labels = ahead[dim]
        if dim in result.indexes:
            places[dim] = result.indexes[dim].get_indexer(labels[wanted])
        elif result.sizes[dim] == labels.size:
            places[dim] = np.arange(labels.size)[wanted]
        if dim not in places or (places[dim] < 0).any():
            raise ValueError(f"its result has the wrong shape: it lacks the {dim}s of `ahead`.")
    values = np.atleast_3d(
        result.variable.isel(places).transpose("station", "time", ...).values.astype(float)
    )
    values[np.isinf(values)] = np.nan
    if "quantile" not in result.dims:
        return values, None
    levels = result["quantile"].values.astype(float)
    if not ((levels > 0) & (levels < 1)).all() or np.unique(levels).size < max(2, levels.size):
        raise ValueError("its coordinate quantile needs two or more different levels between 0 and 1.")
    return values[..., np.argsort(levels)], np.sort(levels)


def _at_levels(values: np.ndarray, levels: np.ndarray, wanted: list[float]) -> np.ndarray:
    """Interpolate and extrapolate quantiles on the normal scale, where they lie nearly on a line."""
    # Sorting would move a gap to the last level, and shift the others.
    values = np.where(np.isnan(values).any(axis=-1, keepdims=True), np.nan, np.sort(values))
    given, places = ndtri(levels), ndtri(wanted)
    lower = (np.searchsorted(given, places) - 1).clip(0, given.size - 2)
    share = (places - given[lower]) / np.diff(given)[lower]
    return values[..., lower] + share * np.diff(values)[..., lower]
