"""The sampling error of skill, by resampling blocks of whole days.

Every method and station is resampled with the same draws, so weather that they share stays shared. The
draws give a standard error, and Student's t makes an interval of it: with a few dozen blocks, the
percentiles of the draws themselves would be too narrow. Other scores get theirs from a jackknife, which
leaves out each block in turn, and so calls a user's function a few dozen times and not a thousand.
"""

import functools

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr, stdtrit

from cyclogrid.core.errors import InputError
from cyclogrid.forecasting.phase import safe_divide
from cyclogrid.verify.metrics import Scores, ratio
from cyclogrid.verify.sums import Sums

BLOCK = "block"
LEVEL = 0.05
DRAWS = 1000
MIN_BLOCKS = 3
MAX_BLOCK_SUMS = 250_000_000
_ROWS_AT_ONCE = 500


def blocks_of_days(starts: pd.DatetimeIndex, days: np.ndarray) -> np.ndarray:
    """Cut the ``n`` days that are scored into ``√(2n)`` blocks: 27 of about two weeks for a year.

    Longer records get longer blocks, which allow for longer spells of weather, and more of them.
    """
    day = np.searchsorted(days, starts.values.astype("M8[D]")).clip(max=days.size - 1)
    return day * block_count(days.size) // days.size


def check_interval_size(times: pd.DatetimeIndex, *, methods: int, horizons: int, stations: int) -> int:
    """Refuse too many blocks, since the scores keep two sums for each and one process holds them all.

    Return the number of those pairs.
    """
    days = times.normalize().nunique()
    if (sums := methods * horizons * stations * block_count(days)) > MAX_BLOCK_SUMS:
        raise InputError(
            f"Intervals for {methods:,} methods, {horizons:,} horizons and {stations:,} stations over "
            f"{days:,} days need {sums:,} sums, and the limit is {MAX_BLOCK_SUMS:,}. Ask for fewer "
            "methods or horizons, or leave out `intervals=True`."
        )
    return sums


def block_count(days: int) -> int:
    return min(days, round(np.sqrt(2 * days)))


@functools.cache
def _draws(blocks: int) -> np.ndarray:
    """How often each block is taken, on (block, draw)."""
    return np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), DRAWS).T.astype(float)


def _resample(sums: np.ndarray) -> np.ndarray:
    """Add up sums by block: first as they are, then in each draw."""
    return np.concatenate([sums.sum(axis=-1, keepdims=True, dtype=float), sums @ _draws(sums.shape[-1])], -1)


def _effective_blocks(*sums: np.ndarray) -> np.ndarray:
    """Count the blocks by their share of the error, so that a few stormy ones count as few."""
    weights = sum(safe_divide(each, each.sum(axis=-1, keepdims=True, dtype=float)) for each in sums)
    worth = safe_divide(np.sum(weights, axis=-1) ** 2, np.square(weights).sum(axis=-1))
    return np.where(np.count_nonzero(weights, axis=-1) >= MIN_BLOCKS, worth.clip(2), np.nan)


def _standard_error(resampled: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Return the standard error of the first value, from the draws after it. NaN draws are skipped."""
    drawn = np.isfinite(resampled[..., 1:])
    count, departure = drawn.sum(axis=-1), np.where(drawn, resampled[..., 1:] - resampled[..., :1], 0)
    variance = ratio(np.square(departure).sum(axis=-1), count) - ratio(departure.sum(axis=-1), count) ** 2
    return np.sqrt(variance.clip(0) * ratio(blocks, blocks - 1))


def _interval(share: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return skill's low end, high end and standard error, from the draws of the RMSE ratio.

    The interval is symmetric in the ratio's logarithm, so skill never passes 1.
    """
    error = _standard_error(share, blocks)
    factor = np.exp(stdtrit(blocks - 1, 1 - LEVEL / 2) * safe_divide(error, share[..., 0]))
    return 1 - share[..., 0] * factor, 1 - share[..., 0] / factor, error


def _resampled_share(errors: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return np.sqrt(ratio(_resample(errors), _resample(reference)))


def interval_scores(blocks: Sums) -> Scores:
    """Compute each station's intervals from sums by block, and keep the sums that a ranking resamples."""
    errors, reference = blocks["paired_squared"], blocks["paired_reference"]
    low, high, error = _interval(_resampled_share(errors, reference), _effective_blocks(errors, reference))
    count, observed, squared = (_resample(blocks[name]) for name in ("n", "observed", "squared"))
    nrmse = ratio(np.sqrt(squared * count), observed)
    return {
        "skill_low": low,
        "skill_high": high,
        "skill_standard_error": error,
        "nrmse_standard_error": _standard_error(nrmse, _effective_blocks(blocks["squared"])),
        "block_error": blocks["shared_squared"].astype(np.float32),
        "block_reference_error": blocks["shared_reference"].astype(np.float32),
    }


def without_each_block(blocks: Sums) -> Sums:
    return {name: sums.sum(axis=-1, keepdims=True) - sums for name, sums in blocks.items()}


def jackknife_interval(
    value: np.ndarray, replicates: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return a score's low end, high end and standard error. ``errors`` holds each block's squared error."""
    used = np.broadcast_to(errors > 0, replicates.shape)
    count = used.sum(axis=-1)
    mean = ratio(np.sum(replicates, axis=-1, where=used, dtype=float), count)
    squares = np.sum((replicates - mean[..., np.newaxis]) ** 2, axis=-1, where=used)
    error = np.sqrt(squares * ratio(count - 1, count))
    margin = stdtrit(_effective_blocks(errors) - 1, 1 - LEVEL / 2) * error
    return value - margin, value + margin, np.where(np.isnan(margin), np.nan, error)


class NetworkJackknife:
    """The mean of a score over some cases, as it is and without each block. It serves as `NetworkDraws`."""

    def __init__(self, scores: xr.Dataset, cases: np.ndarray, name: str) -> None:
        score = scores.get(f"shared_{name}", scores[name])
        values, replicates = score.values[:, cases], scores[f"{name}_jackknife"].values[:, cases]
        replicates = np.where(np.isnan(replicates), values[..., np.newaxis], replicates)
        self._mean, self._replicates = (ratio(each.sum(axis=1), cases.sum()) for each in (values, replicates))
        self._errors = scores["block_error"].values[:, cases].sum(axis=(0, 1))

    def interval(self) -> tuple[np.ndarray, ...]:
        return jackknife_interval(self._mean, self._replicates, self._errors)[:2]

    def differences(self) -> tuple[np.ndarray, np.ndarray]:
        lead, replicates = (each[:, np.newaxis] - each for each in (self._mean, self._replicates))
        # Replicates in single precision cannot show a smaller difference.
        error = np.maximum(
            jackknife_interval(lead, replicates, self._errors)[2], 1e-6 * abs(self._mean) + 1e-30
        )
        return lead, 2 * stdtr(_effective_blocks(self._errors) - 1, -abs(lead) / error)


class NetworkDraws:
    """The mean skill of each method over some cases (stations, or stations and horizons), in every draw."""

    def __init__(self, scores: xr.Dataset, cases: np.ndarray) -> None:
        errors, reference = (
            scores[name].values[:, cases] for name in ("block_error", "block_reference_error")
        )
        self._blocks = _effective_blocks(errors.sum(axis=(0, 1)), reference.sum(axis=(0, 1)))
        total = np.zeros((len(errors), 1 + DRAWS))
        for start in range(0, errors.shape[1], _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            for method, sums in enumerate(zip(errors[:, rows], reference[:, rows], strict=True)):
                share = _resampled_share(*sums)
                total[method] += np.where(np.isnan(share), share[:, :1], share).sum(axis=0)
        self._share = ratio(total, np.array(errors.shape[1]))
        self._share[:, _resample(reference.sum(axis=(0, 1))) == 0] = np.nan

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        return _interval(self._share, self._blocks)[:2]

    def differences(self) -> tuple[np.ndarray, np.ndarray]:
        """Skill of method minus rival, and its two-sided p-value, on (method, rival)."""
        leads = self._share - self._share[:, np.newaxis]
        lead, error = leads[..., 0], _standard_error(leads, self._blocks)
        # Sums in single precision cannot show a smaller difference.
        statistic = abs(lead) / np.maximum(error, 1e-6)
        return lead, 2 * stdtr(self._blocks - 1, -statistic)


def resample_network(scores: xr.Dataset, cases: np.ndarray, metric: str) -> NetworkDraws | NetworkJackknife:
    """Resample the mean of a score over the ``cases``, which are a mask on (horizon, station)."""
    scores = scores.transpose("method", "horizon", "station", ...)
    return NetworkDraws(scores, cases) if metric == "skill" else NetworkJackknife(scores, cases, metric)
