"""Tests of whether two methods differ by more than chance: over stations, days, or one station's time."""

import functools
import itertools

import numpy as np
import scipy  # scipy.stats is slow to import, and loads on first use.
import xarray as xr
from scipy.special import ndtr, stdtr

from cyclogrid.core.blocks import map_stations
from cyclogrid.core.errors import InputError, unknown_name
from cyclogrid.core.network import scorable, time_step
from cyclogrid.core.stage import stage
from cyclogrid.forecasting.model import provenance
from cyclogrid.verify.bootstrap import resample_network
from cyclogrid.verify.common_sample import common_cases, drop_unused
from cyclogrid.verify.metrics import own_scores
from cyclogrid.verify.scoring import pair_with_observations

TESTS = ("wilcoxon", "mann_whitney", "kruskal_wallis", "bootstrap")
MAX_EXACT_PAIRS = 50
MIN_SHARED_SAMPLES = 10
# A gap between samples that is this many times their usual spacing is a break in the record.
_LONGEST_GAP = 200
_P_VALUE = {"long_name": "two-sided p-value, Holm-corrected", "units": "1"}


@stage
def compare(scores: xr.Dataset, *, test: str = "wilcoxon", metric: str = "nrmse") -> xr.Dataset:
    """Test whether methods differ in a score across a network.

    NaN scores and stations whose ``used`` coordinate is false are left out. The rank tests take the stations
    as their sample, and as independent, so the p-values of a dense network, whose stations share their
    weather, are too small. With fewer than two stations their p-value is NaN; for equal scores it is 1.

    Parameters
    ----------
    scores : xarray.Dataset
        From `score` or `backtest`.
    test : {"wilcoxon", "mann_whitney", "kruskal_wallis", "bootstrap"}
        ``wilcoxon`` pairs two methods station by station and ``mann_whitney`` does not. ``kruskal_wallis``
        asks whether any method differs. ``bootstrap`` tests the mean skill with blocks of days as the
        sample, so it holds for dense networks and for one station; it needs scores with ``intervals=True``.
    metric : str
        The score for the rank tests. ``bootstrap`` takes one from ``metrics=``, or else tests skill.

    Returns
    -------
    xarray.Dataset
        ``p_value``, ``difference`` (the mean of method minus rival) and the count of shared stations ``n``,
        on (method, rival, horizon); the Holm family is all distinct pairs at one horizon. For
        ``kruskal_wallis``, ``p_value``, ``statistic`` and ``difference`` (the largest mean minus the
        smallest) on (horizon), and the family is the horizons.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=45, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="persistence,cliper", horizons="3h")
    >>> tests = cg.compare(cg.backtest(model, network, intervals=True), test="bootstrap")
    >>> tests.p_value.sel({"method": "cliper", "rival": "persistence"}).item() < 0.05
    True
    """
    if test not in TESTS:
        raise unknown_name("test", test, TESTS)
    if test == "bootstrap":
        if "block_error" not in scores:
            raise InputError("The bootstrap needs scores that were made with `intervals=True`.")
        metric = metric if metric in own_scores(scores) else "skill"
    if metric not in scores.data_vars:
        raise unknown_name("score", metric, map(str, scores.data_vars))
    selected = [dim for dim in ("horizon", "station") if dim not in scores[metric].dims]
    used = drop_unused(scores.expand_dims(selected))
    is_shared = (test == "bootstrap" or metric == "skill") and f"shared_{metric}" in used
    sample = used[f"shared_{metric}" if is_shared else metric]
    if set(sample.dims) != {"method", "horizon", "station"}:
        raise InputError(
            f"A test needs scores on (method, horizon, station), and {metric} is on {scores[metric].dims}. "
            "Keep all methods, and select one value of any other dimension."
        )
    values = sample.transpose("method", "horizon", "station").values.astype(np.float64)
    if test == "kruskal_wallis":
        result = _kruskal_wallis(values)
    else:
        tested = _bootstrap_test(used, values, metric) if test == "bootstrap" else _pairwise(values, test)
        result = _label_rivals(_pair_results(*tested, dims=("method", "rival", "horizon")), sample)
    result["difference"].attrs["units"] = scores[metric].attrs.get("units", "1")
    if "horizon" in sample.coords:
        result = result.assign_coords(horizon=sample["horizon"].variable)
    result = result.assign_attrs(provenance(scores), test=test, metric=metric)
    return result.squeeze("horizon") if "horizon" in selected else result


@stage
def diebold_mariano(forecast: xr.DataArray, observation: xr.Dataset) -> xr.Dataset:
    """Test at each station whether two methods differ in squared error, lazily if the input is lazy.

    The variance is Newey and West's, with lags counted in time across nights and gaps, up to the horizon
    plus the square root of the span that the two share. The statistic is referred to Student's t with that
    estimator's equivalent degrees of freedom. Under ten shared samples give NaN; equal forecasts give 1.

    Parameters
    ----------
    forecast : xarray.DataArray
        On (method, horizon, station, time).
    observation : xarray.Dataset
        The network over the period to test.

    Returns
    -------
    xarray.Dataset
        ``p_value``, ``statistic``, ``difference`` (mean squared error of method minus rival) and the count
        ``n`` on (method, rival, horizon, station), over the scored samples that both methods have. The Holm
        family is all distinct pairs of methods at one horizon and station.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=1, days=45, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="persistence,cliper", horizons="3h")
    >>> tests = cg.diebold_mariano(cg.forecast(model, network), network.sel(time="2022-02"))
    >>> tests.p_value.sel({"method": "cliper", "rival": "persistence"}).item() < 0.05
    True
    """
    if not {"method", "horizon"} <= set(forecast.coords) or "method" not in forecast.dims:
        raise InputError("The test needs forecasts with a method dimension and a horizon coordinate.")
    selected = [] if "horizon" in forecast.dims else ["horizon"]
    forecast, observation = pair_with_observations(forecast.expand_dims(selected), observation)
    step = time_step(observation)
    forecast, observed = xr.align(forecast.reset_coords(drop=True), scorable(observation), copy=False)
    times = observed.indexes["time"]
    lags, slots = np.asarray(forecast.indexes["horizon"] // step), np.asarray((times - times.min()) // step)
    job = functools.partial(_diebold_mariano_block, lags=lags, slots=slots)
    result = map_stations(job, observed.to_dataset(name="observed"), forecast.to_dataset(name="forecast"))
    result = _label_rivals(result, forecast).assign_coords(horizon=forecast["horizon"].variable)
    return result.assign_attrs(provenance(observation), test="diebold_mariano").squeeze(selected)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Apply Holm's step-down correction along the first axis. A NaN is no member of the family.

    >>> holm(np.array([0.01, 0.04, np.nan, 0.03])).round(2).tolist()
    [0.03, 0.06, nan, 0.06]
    """
    order = np.argsort(p_values, axis=0)
    rank = np.argsort(order, axis=0)
    scaled = p_values * (np.isfinite(p_values).sum(axis=0) - rank)
    rising = np.maximum.accumulate(np.take_along_axis(scaled, order, axis=0), axis=0)
    return np.take_along_axis(rising, rank, axis=0).clip(max=1)


def _pairwise(values: np.ndarray, test: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    methods, horizons, _ = values.shape
    p_value, difference, count = np.full((3, methods, methods, horizons), np.nan)
    for method, rival in itertools.combinations_with_replacement(range(methods), 2):
        for lead, (first, second) in enumerate(zip(values[method], values[rival], strict=True)):
            shared = np.isfinite(first) & np.isfinite(second)
            first, second = first[shared], second[shared]
            count[method, rival, lead] = first.size
            difference[method, rival, lead] = (first - second).mean() if first.size else np.nan
            p_value[method, rival, lead] = _rank_test(first, second, test)
    return p_value, difference, count


def _bootstrap_test(
    scores: xr.Dataset, values: np.ndarray, metric: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    methods, horizons, _ = values.shape
    p_value, difference, count = np.full((3, methods, methods, horizons), np.nan)
    for lead in range(horizons):
        shared = common_cases(values[:, lead])
        draws = resample_network(scores.isel(horizon=[lead]), shared[np.newaxis], metric)
        difference[..., lead], p_value[..., lead] = draws.differences()
        count[..., lead] = shared.sum() * np.isfinite(difference[..., lead])
    return p_value, difference, count


def _rank_test(first: np.ndarray, second: np.ndarray, test: str) -> float:
    if first.size < 2:
        return np.nan
    differences = (first - second)[first != second]
    if not differences.size:
        return 1.0
    if test == "mann_whitney":
        return scipy.stats.mannwhitneyu(first, second).pvalue
    if differences.size <= MAX_EXACT_PAIRS:
        # Left to choose, scipy permutes small samples with ties, which takes seconds for each pair.
        return scipy.stats.wilcoxon(differences, method="exact").pvalue
    # This is scipy's normal approximation. Its import and its calls would take a tenth of a report's time.
    _, value, ties = np.unique(abs(differences), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[value]
    return 2 * ndtr(-abs(np.sign(differences) @ ranks) / np.sqrt(ranks @ ranks))


def _kruskal_wallis(values: np.ndarray) -> xr.Dataset:
    statistic, p_value, spread = np.full((3, values.shape[1]), np.nan)
    for lead in range(values.shape[1]):
        groups = [row[np.isfinite(row)] for row in values[:, lead] if np.isfinite(row).sum() >= 2]
        if len(groups) >= 2:
            varies = np.ptp(np.concatenate(groups)) > 0
            statistic[lead], p_value[lead] = scipy.stats.kruskal(*groups) if varies else (0, 1)
            spread[lead] = np.ptp([group.mean() for group in groups])
    return xr.Dataset(
        {
            "p_value": ("horizon", holm(p_value), {**_P_VALUE, "long_name": "p-value, Holm-corrected"}),
            "statistic": ("horizon", statistic, {"long_name": "Kruskal-Wallis H", "units": "1"}),
            "difference": ("horizon", spread, {"long_name": "largest mean of a method minus the smallest"}),
        }
    )


def _diebold_mariano_block(
    observation: xr.Dataset, forecasts: xr.Dataset, lags: np.ndarray, slots: np.ndarray
) -> xr.Dataset:
    forecast, observed = forecasts["forecast"].values, observation["observed"].values
    methods = len(forecast)
    statistic, difference, count, freedom, shrinkage = np.full((5, methods, *forecast.shape[:-1]), np.nan)
    loss = np.full((methods, slots.max() + 1), np.nan)
    for lead, station in np.ndindex(forecast.shape[1:3]):
        loss[:, slots] = np.square(forecast[:, lead, station] - observed[station], dtype=np.float64)
        # Most pairs of methods share the same samples.
        bandwidth = functools.cache(functools.partial(_bandwidth, lag=lags[lead]))
        for method, rival in itertools.combinations_with_replacement(range(methods), 2):
            cell, gap = (method, rival, lead, station), loss[method] - loss[rival]
            present = np.isfinite(gap)
            count[cell] = present.sum()
            difference[cell] = gap[present].mean() if count[cell] else np.nan
            if count[cell] >= MIN_SHARED_SAMPLES:
                window, freedom[cell], shrinkage[cell] = bandwidth(present.tobytes())
                deviation = np.where(present, gap - difference[cell], 0)
                error = np.sqrt(np.square(_moving_sums(deviation, window)).sum() / window) / count[cell]
                with np.errstate(divide="ignore"):
                    statistic[cell] = difference[cell] / error if difference[cell] else 0
    p_value = 2 * stdtr(freedom, -abs(statistic) * np.sqrt(shrinkage))
    dims = ("method", "rival", "horizon", "station")
    return _pair_results(p_value, difference, count, dims).assign(
        statistic=(dims, _mirror(statistic, -1), {"long_name": "Diebold-Mariano statistic", "units": "1"})
    )


def _bandwidth(mask: bytes, lag: int) -> tuple[int, float, float]:
    """Return the Newey-West window, the degrees of freedom, and the variance's small-sample factor.

    All three depend on the samples in ``mask`` and not on the time axis, so a week within a year is tested
    as a week.
    """
    present = np.frombuffer(mask, bool)
    gaps = np.diff(np.flatnonzero(present))
    spacing = np.median(gaps)
    span = spacing + np.where(gaps > _LONGEST_GAP * spacing, spacing, gaps).sum()
    window = int(lag + np.sqrt(span * spacing))
    # The number of windows that the samples would fill.
    windows = window * float(present.sum()) ** 2 / np.square(_moving_sums(present, window), dtype=float).sum()
    return window, float(np.clip(1.5 * (windows - 1), 1, gaps.size)), 1 - 1 / windows


def _moving_sums(values: np.ndarray, window: int) -> np.ndarray:
    """Sum over each window. The squares of these sums weigh the autocovariances by Bartlett's kernel."""
    running = np.concatenate([np.zeros(window), values, np.zeros(window)]).cumsum()
    return running[window:] - running[:-window]


def holm_over_pairs(p_value: np.ndarray) -> np.ndarray:
    """Apply Holm's correction above the (method, rival) diagonal, and mirror the result."""
    pairs = np.triu_indices(len(p_value), 1)
    p_value[pairs] = holm(p_value[pairs])
    return _mirror(p_value, 1)


def _pair_results(
    p_value: np.ndarray, difference: np.ndarray, count: np.ndarray, dims: tuple[str, ...]
) -> xr.Dataset:
    """Label arrays that are filled on and above the (method, rival) diagonal."""
    return xr.Dataset(
        {
            "p_value": (dims, holm_over_pairs(p_value), _P_VALUE),
            "difference": (dims, _mirror(difference, -1), {"long_name": "mean of method minus rival"}),
            "n": (dims, _mirror(count, 1).astype(np.int32), {"long_name": "sample size", "units": "1"}),
        }
    )


def _mirror(upper: np.ndarray, sign: int) -> np.ndarray:
    methods, rivals = np.triu_indices(len(upper), 1)
    upper[rivals, methods] = sign * upper[methods, rivals]
    return upper


def _label_rivals(result: xr.Dataset, source: xr.DataArray) -> xr.Dataset:
    rival = ("rival", source["method"].values, {"long_name": "method compared against"})
    return result.assign_coords(method=source["method"].variable, rival=rival)
