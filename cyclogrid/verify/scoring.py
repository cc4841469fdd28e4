"""`score` and `score_quantiles`: scoring forecasts that you hold against a network."""

import functools

import numpy as np
import xarray as xr

from cyclogrid.core.blocks import map_stations
from cyclogrid.core.durations import format_duration, parse_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import time_step
from cyclogrid.core.resampling import resample
from cyclogrid.core.solar import add_sun
from cyclogrid.core.stage import stage
from cyclogrid.verify import block_scores
from cyclogrid.verify.alignment import align_forecasts, as_dataset, longer_interval
from cyclogrid.verify.block_scores import DEFAULT_RAMP_SIZE, Plan, describe_scores, plan_scores
from cyclogrid.verify.groups import By
from cyclogrid.verify.own_metrics import Metrics
from cyclogrid.verify.sanity_checks import UNIT_ASSUMED, check_forecasts, check_quantiles, warn_of_training


@stage
def score(
    forecast: xr.DataArray,
    observation: xr.Dataset,
    *,
    reference: str | None = None,
    by: By | None = None,
    metrics: Metrics | None = None,
    intervals: bool = False,
    diagnostics: bool = False,
    ramp_size: float = DEFAULT_RAMP_SIZE,
    all_hours: bool = False,
) -> xr.Dataset:
    """Score forecasts at each station, lazily if they are lazy.

    A sample is scored if it passed quality control, and by day only where the sun's position is known.

    Parameters
    ----------
    forecast : xarray.DataArray
        On (method, horizon, station, time), from `forecast` or `read_forecasts`. ``time`` is the target.
    observation : xarray.Dataset
        The network over the period to score. Forecasts of longer intervals are scored against its means.
    reference : str, optional
        The method that ``skill`` is measured against, by default ``cliper``. Without it, skill is NaN.
    by : str, xarray.DataArray or list, optional
        Score each group of samples: ``"season"``, ``"month"``, ``"hour"``, ``"sky"``, or labels on time,
        station or both, which are computed at once. Each grouping adds a dimension.
    metrics : dict, optional
        Your own scores by name. ``function(forecast, observation)`` gets the scored samples of one station
        and horizon as DataArrays on ``time``, and returns a number. Lower is better, unless the function
        has the attribute ``better = "higher"``.
    intervals : bool
        Add the 95 % intervals of skill and of your own scores, from blocks of whole days.
    diagnostics : bool
        Add the Murphy-Winkler decomposition and the scores of ramps.
    ramp_size : float
        The change from the issue time that is a ramp, as a share of the clear sky, else of the capacity,
        else of the observed range.
    all_hours : bool
        Score the night too.

    Returns
    -------
    xarray.Dataset
        The scores of docs/scores.md, on (method, horizon, station).

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=45, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="persistence,cliper", horizons="3h")
    >>> scores = cg.score(cg.forecast(model, network), network.sel(time="2022-02"), intervals=True)
    >>> bool((scores.skill_high.sel({"method": "persistence"}) < 0).all())
    True
    """
    forecast, selected = _restore_dims(forecast)
    if "quantile" in forecast.dims:
        raise InputError("These are quantiles. Score them with score_quantiles.")
    forecast, observation = pair_with_observations(forecast, observation)
    checked = check_forecasts(as_dataset(forecast), observation, shift=False)
    methods = [str(name) for name in forecast["method"].values]
    plan, observations = plan_scores(
        observation,
        methods,
        forecast.get_index("horizon"),
        forecast.indexes["time"],
        reference=reference,
        by=by,
        metrics=metrics,
        all_hours=all_hours,
        intervals=intervals,
        ramp_size=ramp_size if diagnostics else None,
    )
    job = functools.partial(_score_block, plan=plan)
    scores = map_stations(job, observations.assign(checked=checked), _bare(forecast))
    return describe_scores(_label_like(scores, forecast), observation, plan).squeeze(selected)


@stage
def score_quantiles(
    quantiles: xr.DataArray, observation: xr.Dataset, *, by: By | None = None, all_hours: bool = False
) -> xr.Dataset:
    """Score quantile forecasts at each station, lazily if they are lazy.

    Parameters
    ----------
    quantiles : xarray.DataArray
        On (method, horizon, quantile, station, time). ``crps`` takes the levels that the methods share.
    observation : xarray.Dataset
        The network over the period to score.
    by, all_hours
        As in `score`.

    Returns
    -------
    xarray.Dataset
        ``crps``, ``coverage_80`` and ``width_80``, and for each level ``pinball`` and ``frequency_below``.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=45, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper", horizons="1h", quantiles=True)
    >>> cg.score_quantiles(cg.forecast_quantiles(model, network), network.sel(time="2022-02")).crps.dims
    ('method', 'horizon', 'station')
    """
    quantiles, selected = _restore_dims(quantiles)
    levels = quantiles.indexes.get("quantile")
    if levels is None or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError("Quantile forecasts need a quantile coordinate with levels such as 0.1 and 0.9.")
    if not levels.is_monotonic_increasing:
        quantiles = quantiles.sortby("quantile")
    quantiles, observation = pair_with_observations(quantiles, observation)
    axes = (quantiles.get_index("horizon"), quantiles.indexes["time"])
    plan, observations = plan_scores(observation, (), *axes, by=by, all_hours=all_hours)
    observations["checked"] = check_quantiles(quantiles)
    job = functools.partial(_score_quantile_block, levels=quantiles["quantile"].values, plan=plan)
    # A task for each method, since all methods' quantiles of a block would not fit a small worker.
    parts = [map_stations(job, observations, _bare(method)) for method in quantiles]
    scores = block_scores.add_crps(
        xr.concat(parts, "method", coords="minimal", compat="override", join="exact")
    )
    return describe_scores(_label_like(scores, quantiles), observation, plan).squeeze(selected)


def _restore_dims(forecast: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    """Restore the dimensions that a selection dropped, and return their names too."""
    if not isinstance(forecast, xr.DataArray):
        raise InputError("A forecast is a DataArray. From a Dataset, pick one, such as saved['forecast'].")
    selected = [dim for dim in ("method", "horizon") if dim not in forecast.dims]
    return forecast.expand_dims(selected), selected


def pair_with_observations(
    forecast: xr.DataArray, observation: xr.Dataset
) -> tuple[xr.DataArray, xr.Dataset]:
    """Select the stations that both have, and bring both to intervals of one length."""
    if "station" not in forecast.dims and "station" in forecast.coords:
        forecast = forecast.expand_dims("station")
    if not {"station", "time"} <= set(forecast.indexes):
        raise InputError("A forecast needs station and time coordinates, with time as the target.")
    observation = add_sun(observation)
    warn_of_training(forecast, observation.indexes["time"])
    if step := longer_interval(forecast, observation):
        observation = resample(observation, parse_duration(step), origin=forecast["time"].values[0])
        forecast = forecast.assign_attrs(step=step)
    aligned = align_forecasts(forecast, observation)
    kept = ("alignment", UNIT_ASSUMED) if "input_label" in forecast.attrs else ()
    said = {name: aligned.attrs[name] for name in kept if name in aligned.attrs}
    forecast = next(iter(aligned.values())).assign_attrs(said)
    stations = forecast.indexes["station"].intersection(observation.indexes["station"], sort=False)
    if stations.empty:
        raise InputError(
            f"The forecasts are for stations such as {forecast.station.values[0]!s} and the observations for "
            f"stations such as {observation.station.values[0]!s}; none is in both. Use the same identifiers."
        )
    theirs, ours = forecast.indexes["time"], observation.indexes["time"]
    if not theirs.isin(ours).any():
        raise InputError(
            f"The forecasts ({theirs[0]} to {theirs[-1]}) and the observations ({ours[0]} to {ours[-1]}, "
            f"every {format_duration(time_step(observation))}) share no target times. "
            "Check the period and the time zone."
        )
    forecast, observation = xr.align(forecast, observation, join="inner", exclude=["time"], copy=False)
    return forecast.transpose("method", "horizon", ..., "station", "time"), observation


def _bare(forecast: xr.DataArray) -> xr.Dataset:
    return xr.Dataset({"forecast": forecast.variable}, {"time": forecast["time"].variable})


def _label_like(scores: xr.Dataset, forecast: xr.DataArray) -> xr.Dataset:
    labels = [dim for dim in ("method", "horizon", "quantile") if dim in forecast.indexes]
    return scores.assign_coords({dim: forecast[dim].variable for dim in labels}).assign_attrs(forecast.attrs)


def _score_block(observations: xr.Dataset, forecasts: xr.Dataset, plan: Plan) -> xr.Dataset:
    by_name = dict(zip(plan.methods, forecasts["forecast"].values, strict=True))
    positions = forecasts.indexes["time"].get_indexer(observations.indexes["time"])
    sums = block_scores.sum_points(observations, plan, by_name, positions=positions)
    return block_scores.score_points(sums, observations, plan)


def _score_quantile_block(
    observations: xr.Dataset, forecasts: xr.Dataset, levels: np.ndarray, plan: Plan
) -> xr.Dataset:
    positions = forecasts.indexes["time"].get_indexer(observations.indexes["time"])
    sums = block_scores.sum_quantiles(observations, plan, forecasts["forecast"].values, levels, positions)
    return block_scores.score_levels(sums, levels, plan)
