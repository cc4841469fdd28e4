"""Scenarios by the Schaake shuffle: quantiles, dealt to the members in the order of past errors.

A fit records where each observation fell among its forecast's quantiles, for some hundred issue times of
the training period. A member repeats the pattern of one such issue over the stations and horizons. So the
members have the forecast's own spread, and their errors go together as those of the past did.
"""

import functools

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from cyclogrid.core.blocks import is_lazy, map_stations
from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import time_step
from cyclogrid.core.paths import StorageOptions
from cyclogrid.core.stage import stage
from cyclogrid.core.tasks import checkpoint
from cyclogrid.forecasting.by_issue import (
    VALUES_AT_ONCE,
    at_targets,
    forecast_block,
    forecast_issues,
    issue_inputs,
    issue_targets,
    targets_of,
)
from cyclogrid.forecasting.model import (
    method_of,
    methods_of,
    setup_of,
    training_span,
)
from cyclogrid.forecasting.predicting import apply_recipe
from cyclogrid.forecasting.schedule import IssueTimes, Schedule, schedule_of
from cyclogrid.prepare.weather import Runs
from cyclogrid.reading.schedules import Outages

MAX_MEMBERS = 10_000
MAX_VALUES_IN_MEMORY = 500_000_000
# Without a schedule, errors are ranked at a few times of day, since a night has none to rank.
_RANKED_ISSUES, _RANKED_EVERY = 600, 4 * HOUR
_RANKED_STEPS = 40_000
_TOP_RANK, _NO_RANK = 127, -1


@stage
def forecast_scenarios(
    model: xr.Dataset,
    network: xr.Dataset,
    *,
    members: int = 100,
    issue_times: IssueTimes | None = None,
    weather: Runs | None = None,
    outages: Outages | None = None,
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """Forecast equally likely paths over the horizons and stations, lazily if an input is lazy.

    At one station and horizon, the members follow the quantile forecast. Unlike quantiles, they can be
    added up over stations and horizons.

    Parameters
    ----------
    model : xarray.Dataset
        From `fit` with ``quantiles``.
    network, weather, outages, storage_options
        As for `forecast`.
    members : int
        The number of paths.
    issue_times : str or list, optional
        Times of day such as ``"11:00@Europe/Madrid"``, or timestamps. By default the model's, or else every
        step. An issue is left out if one of its targets lies beyond the network's times.

    Returns
    -------
    xarray.DataArray
        On (method, member, issue_time, horizon, station), with the target as the coordinate ``time``. For
        ``horizons="next-day"``, a horizon that lies outside an issue's delivery day is NaN.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=30, step="1h").compute()
    >>> model = cg.fit(network.sel(time=slice("2022-01-20")), methods="cliper", quantiles=True)
    >>> cg.forecast_scenarios(model, network, members=50, issue_times="2022-01-25T12:00").shape
    (1, 50, 1, 6, 2)
    """
    check_ranks(model)
    if not (np.issubdtype(type(members), np.integer) and 0 < members <= MAX_MEMBERS):
        raise InputError(f"Cannot use {members!r} as `members=`. Give a count from 1 to {MAX_MEMBERS:,}.")
    network = apply_recipe(model, network, weather=weather, outages=outages)
    targets = issue_targets(model, network.indexes["time"], issue_times)
    size = len(methods_of(model)) * members * targets.size * network.sizes["station"]
    if size > MAX_VALUES_IN_MEMORY and not is_lazy(model, network):
        raise InputError(
            f"These scenarios would hold {size:,} values, and the limit in memory is "
            f"{MAX_VALUES_IN_MEMORY:,}. Ask for fewer `issue_times=` or `members=`, or give a lazy network."
        )
    quantiles = forecast_issues(model, network, targets, quantiles=True)
    available = at_targets(network["available"], targets) if "available" in network else np.nan
    return shuffle(model, quantiles, members, available).assign_attrs(quantiles.attrs).rename("scenarios")


def check_ranks(model: xr.Dataset) -> None:
    if len(setup_of(model).quantiles) < 2 or "error_rank" not in model:
        raise InputError(
            "Scenarios need a model with two or more quantile levels and the ranks of its training errors. "
            "Fit it again with `quantiles=True`, on a period that is longer than its horizons."
        )


def add_error_ranks(model: xr.Dataset, train: xr.Dataset) -> xr.Dataset:
    """Record where the observations of the last training year fell among the model's quantiles."""
    if len(setup_of(model).quantiles) < 2:
        return model
    train, step = train.sel(time=training_span(model)), time_step(train)
    times, horizons = (
        train.indexes["time"][-min(_RANKED_STEPS, 366 * DAY // step + 2) :],
        model.indexes["horizon"],
    )
    schedule = schedule_of(model) or Schedule(step)
    if isinstance(schedule.times, pd.TimedeltaIndex):
        issues = schedule.between(times[0], times[-1])
    else:
        issues = times[:: max(1, min(_RANKED_EVERY // step, 10 * times.size // _RANKED_ISSUES))]
    targets = targets_of(schedule, issues, horizons, times)
    if not targets.size:
        return model
    # A user's function is called for each issue, and may take seconds.
    is_slow = any(getattr(method_of(model, name), "is_function", False) for name in methods_of(model))
    chosen = np.random.default_rng(0).permutation(targets.sizes["issue_time"])[
        : 100 if is_slow else _RANKED_ISSUES
    ]
    targets = targets.isel(issue_time=np.sort(chosen))
    ranks = checkpoint(map_stations(_rank_block, *issue_inputs(model, train, targets)))["error_rank"].variable
    ranks.attrs = {
        "long_name": f"rank of the observation in its forecast, from 0 to {_TOP_RANK}; {_NO_RANK} if unknown"
    }
    issued = ("training_issue", targets["issue_time"].values, {"long_name": "issue time in training, UTC"})
    return model.assign_coords(training_issue=issued).assign(error_rank=ranks)


def _rank_block(inputs: xr.Dataset, model: xr.Dataset, wanted: xr.Dataset) -> xr.Dataset:
    observed, ranks = wanted["observed"].values[:, wanted["position"].values], []
    for name in methods_of(model):
        quantiles = forecast_block(inputs, model, wanted, [name], True)["forecast"].values[0]
        level = _level_of(observed, quantiles, model["quantile"].values)
        ranks.append(np.nan_to_num(np.rint(_TOP_RANK * level), nan=_NO_RANK).astype(np.int8))
    return xr.Dataset({"error_rank": (("method", "station", "horizon", "training_issue"), np.stack(ranks))})


def _level_of(observed: np.ndarray, quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Find the level at which each observation lies. It is NaN for a forecast without spread, as at night."""
    normal, below, ties = (
        ndtri(levels),
        (quantiles < observed).sum(axis=0),
        (quantiles == observed).sum(axis=0),
    )
    upper = below.clip(1, levels.size - 1)
    low, high = (np.take_along_axis(quantiles, row[np.newaxis], 0)[0] for row in (upper - 1, upper))
    with np.errstate(divide="ignore", invalid="ignore"):
        level = ndtr(normal[upper - 1] + (observed - low) / (high - low) * np.diff(normal)[upper - 1])
    # A value that several quantiles share, such as zero, takes the middle of their levels.
    level = np.where(
        ties > 1, (levels[below.clip(max=levels.size - 1)] + levels[below + ties - 1]) / 2, level
    )
    return np.where(quantiles[-1] > quantiles[0], level, np.nan)


def shuffle(
    model: xr.Dataset,
    quantiles: xr.DataArray,
    members: int | None = None,
    available: xr.Variable | float = np.nan,
) -> xr.DataArray:
    """Turn quantiles with an ``issue_time`` into members, by default one for each ranked issue.

    ``available`` is what a plant can give during a known outage.
    """
    check_ranks(model)
    alike, kind = _alike_issues(model.indexes["training_issue"], quantiles.indexes["issue_time"])
    members = members or max(100, int(alike.sum(axis=1).max()))
    ranks = model["error_rank"].sel({dim: quantiles[dim].values for dim in ("method", "horizon")})
    ranks = ranks.chunk(method=1, station=-1) if is_lazy(ranks) else ranks
    rows = model.indexes["station"].get_indexer(quantiles.indexes["station"])
    order = xr.apply_ufunc(
        functools.partial(_order_members, rows=rows, alike=alike, members=members),
        ranks.variable,
        input_core_dims=[["station", "horizon", "training_issue"]],
        output_core_dims=[["row", "horizon", "kind", "member"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[np.int16],
        dask_gufunc_kwargs={"output_sizes": {"row": rows.size, "kind": len(alike), "member": members}},
    )
    order = xr.Variable(["station" if dim == "row" else dim for dim in order.dims], order.data)
    if is_lazy(model, quantiles):
        size = max(1, VALUES_AT_ONCE // 4 // (members * rows.size * quantiles.sizes["horizon"]))
        quantiles = quantiles.chunk({**dict.fromkeys(quantiles.dims, -1), "method": 1, "issue_time": size})
    floor, top = (
        limit.reindex(station=quantiles["station"].values).variable for limit in _tail_limits(model)
    )
    paths = xr.apply_ufunc(
        functools.partial(_deal, levels=quantiles["quantile"].values),
        quantiles.transpose("method", "issue_time", "horizon", "station", "quantile"),
        order,
        xr.Variable("issue_time", kind),
        floor,
        top.where(~(top > available), available),
        input_core_dims=[["quantile"], ["kind", "member"], [], [], []],
        output_core_dims=[["member"]],
        dask="parallelized",
        output_dtypes=[quantiles.dtype],
        keep_attrs="override",
    )
    number = ("member", np.arange(members, dtype=np.int32), {"standard_name": "realization"})
    return paths.assign_coords(member=number).transpose("method", "member", ...)


def spread_shortfall(model: xr.Dataset) -> xr.DataArray:
    """Return the factor by which each method's quantiles were too narrow in training, or else one.

    The ranks of a calibrated forecast are uniform, so their normal scores have a mean square of one.
    """

    def factor(ranks: np.ndarray) -> float:
        squares = ndtri((ranks / _TOP_RANK).clip(0.002, 0.998)) ** 2
        # A horizon that is mostly dark adds little to a total, so its samples count less.
        weights = (ranks >= 0) * (ranks >= 0).sum(axis=(0, 2), keepdims=True) ** 2.0
        return np.sqrt(max(1, np.sum(weights * squares) / max(1, weights.sum())))

    ranks = model["error_rank"].reset_coords(drop=True)
    ranks = ranks.chunk(method=1, station=-1) if is_lazy(ranks) else ranks
    dims = [["station", "horizon", "training_issue"]]
    return xr.apply_ufunc(
        factor, ranks, input_core_dims=dims, vectorize=True, dask="parallelized", output_dtypes=[float]
    )


def _alike_issues(past: pd.DatetimeIndex, issues: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the past issues at about one time of day, and the number of each new issue's mask."""
    hours, kind = np.unique(issues.hour, return_inverse=True)
    apart = abs((past.hour.to_numpy() - hours[:, np.newaxis] + 12) % 24 - 12)
    # Summer time moves a gate closure by an hour.
    masks, number = np.unique(apart <= apart.min(axis=1, keepdims=True) + 1, axis=0, return_inverse=True)
    return masks, number.ravel()[kind]


def _order_members(ranks: np.ndarray, rows: np.ndarray, alike: np.ndarray, members: int) -> np.ndarray:
    """Give each member its place from the lowest up, on (row, horizon, kind, member).

    A missing rank comes from the station's adjacent horizons, or else from the whole network, as do all
    ranks of a station that the model does not know.
    """
    orders = []
    for mask in alike:
        useful = mask & (ranks >= 0).any(axis=(0, 1))
        known = ranks[..., useful if useful.any() else mask].transpose(1, 0, 2)
        table = pd.DataFrame(known.reshape(len(known), -1)).where(lambda rank: rank >= 0).ffill().bfill()
        own = np.ma.masked_invalid(table.to_numpy(np.float32).reshape(known.shape))
        network = _places(own.mean(axis=1, keepdims=True).filled(0)) * (_TOP_RANK / known.shape[-1])
        # The row −1 of an unknown station picks the network's ranks.
        filled = np.concatenate([np.where(own.mask, network, own.data), network], axis=1)[:, rows]
        orders.append(_places(filled[..., np.arange(members) * known.shape[-1] // members]))
    return np.stack(orders, axis=-2).swapaxes(0, 1).astype(np.int16)


def _places(values: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(values, kind="stable"))


def _tail_limits(model: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Return how far members may pass the outer quantiles at each station. NaN means not at all."""
    model, quantity = model.isel(refit=0, missing_dims="ignore", drop=True), setup_of(model).quantity
    smallest = model["smallest"].reset_coords(drop=True)
    # The ceiling of irradiance moves with the sun, and the highest quantile lies close to it.
    top = model.get("top", xr.full_like(smallest, np.nan if quantity.has_clear_sky else np.inf))
    floor = xr.apply_ufunc(
        lambda least: quantity.lower_bound(least) + 0 * least, smallest, dask="parallelized"
    )
    return floor, top.where(~(top > model.get("capacity", np.nan)), model.get("capacity", np.nan))


def _deal(
    quantiles: np.ndarray,
    order: np.ndarray,
    kind: np.ndarray,
    floor: np.ndarray,
    top: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """Read evenly spaced levels off the quantiles, and give each member the one at its place.

    Between and beyond the levels, values follow a straight line on normal probability paper.
    """
    members, normal = order.shape[-1], ndtri(levels)
    wanted = ndtri((np.arange(members) + 0.5) / members)
    upper = np.searchsorted(normal, wanted).clip(1, levels.size - 1)
    share = ((wanted - normal[upper - 1]) / np.diff(normal)[upper - 1]).astype(quantiles.dtype)
    values = quantiles[..., upper - 1] + share * np.diff(quantiles)[..., upper - 1]
    low, high = np.fmin(quantiles[..., 0], floor), np.fmax(quantiles[..., -1], top)
    np.clip(values, low[..., np.newaxis], high[..., np.newaxis], out=values)
    return np.take_along_axis(values, np.moveaxis(order[:, 0][..., kind.ravel(), :], -2, 1), axis=-1)
