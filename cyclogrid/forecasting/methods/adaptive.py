"""``adaptive_anomaly``: phase statistics of the last weeks, so it needs neither training nor a clear sky."""

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.forecasting.methods.block import Block, Method
from cyclogrid.forecasting.methods.operators import fit_nothing
from cyclogrid.forecasting.phase import delay, safe_divide

# A phase's envelope is its highest value over this span. For irradiance it stands in for the clear sky.
_ENVELOPE = 15 * DAY
# The time constants of a phase's mean, of its other statistics, and of the recent anomalies.
_MEAN, _SLOW, _RECENT = 25 * DAY, 60 * DAY, (HOUR, DAY)
# No mean reaches further back, so that a live forecast can equal the backtest's.
_WINDOW = 75 * DAY
_ENVELOPE_SHARE = 0.3
_MAX_ANOMALY = 8.0
# A phase that hardly varies, such as a night's, is given this share of the last day's spread.
_LEAST_SPREAD = 0.1
_PENALTY = 0.005


def adaptive_anomaly(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``μ_y`` plus a weighted sum of the latest anomalies, each rescaled from its phase to the target's."""
    cycle, size = block.cycle, block.times.size
    # Each sample's place on the local clock, which skips or repeats an hour when summer time changes.
    shift = (block.phase - block.phase[0] - np.arange(size) + cycle.length // 2) % cycle.length
    place = block.phase[0] + np.arange(size) + shift - cycle.length // 2 + cycle.length
    backs = [cycle.cycles_back(block.times, lag) for lag in (1, *block.lags)]
    forecast = np.empty((block.lags.size, *block.values.shape), block.values.dtype)
    for row, values in enumerate(block.values):
        # The training mean cancels out, unless a phase has no recent value.
        statistics, trained = _phase_statistics(block.anomaly[row], place, block), block.mean[row]
        mean, spread, gap = delay(statistics, backs[:1], fill=0)[0]
        recent = _recent_anomalies(values, trained + mean, spread, gap, cycle.step)
        for lead, lag in enumerate(block.lags):
            mean, spread, gap = delay(statistics, [backs[lead + 1]], fill=0)[0]
            mean, known = trained + mean, delay(recent, [lag], fill=0)[0]
            terms = np.vstack([mean * known[0], spread * known[1:], gap])
            weights = _recent_weights(terms, values - mean, place, block)
            # The weights are those of the last cycle that was over at the issue time.
            over = delay(np.maximum.accumulate(place) // cycle.length - 1, [lag], fill=0)[0]
            forecast[lead, row] = mean + np.einsum("it,ti->t", terms, weights[over])
    return forecast


def _phase_statistics(values: np.ndarray, place: np.ndarray, block: Block) -> np.ndarray:
    """``μ``, ``σ`` and the gap between two estimates of ``μ``, from each sample and its phase's past.

    The first estimate is a short mean. The second is the envelope, less the usual depth below it: it follows
    the season as fast, and a dull week moves it less. ``σ`` comes from the changes between cycles.
    """
    from scipy.ndimage import maximum_filter1d

    length, period = block.cycle.length, block.cycle.period
    series = _by_cycle(values, place, length, np.nan)
    cycles = max(2, _ENVELOPE // period)
    highest = np.where(np.isnan(series), -np.inf, series)
    envelope = maximum_filter1d(highest, cycles, axis=0, origin=(cycles - 1) // 2, mode="nearest")
    change = np.diff(series, axis=0, prepend=np.nan)
    mean, depth, variance = (
        recent_mean(each.ravel(), span / period, max(2, _WINDOW // period), length)[place]
        for each, span in ((series, _MEAN), (envelope - series, _SLOW), (change**2 / 2, _SLOW))
    )
    gap = np.nan_to_num(envelope.ravel()[place] - depth - mean, neginf=0)
    return np.array([mean + _ENVELOPE_SHARE * gap, np.sqrt(abs(variance)), gap])


def _recent_anomalies(
    values: np.ndarray, mean: np.ndarray, spread: np.ndarray, gap: np.ndarray, step: pd.Timedelta
) -> np.ndarray:
    """The latest anomaly as a share of ``μ``. Then, in units of ``σ``: it, its running means, and the gap."""
    anomaly, variance = values - mean, np.where(np.isnan(values), np.nan, spread**2)

    def running(series: np.ndarray, span: pd.Timedelta) -> np.ndarray:
        return recent_mean(series, span / step, max(1, 3 * span // step))

    floor = _LEAST_SPREAD**2 * running(variance, DAY)
    latest, latest_gap = safe_divide(np.nan_to_num([anomaly, gap]), np.sqrt(spread**2 + floor))
    means = [
        safe_divide(running(anomaly * spread, span), running(variance, span) + floor) for span in _RECENT
    ]
    share = safe_divide(np.nan_to_num(anomaly) * mean, mean**2 + _LEAST_SPREAD**2 * running(mean**2, DAY))
    return np.clip([share.clip(-2, 2), latest, *means, latest_gap], -_MAX_ANOMALY, _MAX_ANOMALY)


def _recent_weights(terms: np.ndarray, target: np.ndarray, place: np.ndarray, block: Block) -> np.ndarray:
    """For each cycle, the ridge regression of the target on the terms over the window that ends with it."""
    samples = np.where(np.isnan(target), 0, np.vstack([terms, target])).T.astype(float)
    samples = _by_cycle(samples, place, block.cycle.length, 0)
    sums, cycles = (samples.mT @ samples).cumsum(axis=0), max(1, _WINDOW // block.cycle.period)
    sums[cycles:] = sums[cycles:] - sums[:-cycles]
    penalty = _PENALTY * sums[:, -1:, -1:] + 1e-6 * np.trace(sums.T)[:, np.newaxis, np.newaxis]
    gram = sums[:, :-1, :-1] + np.where(penalty > 0, penalty, 1) * np.eye(len(terms))
    return np.linalg.solve(gram, sums[:, :-1, -1:])[..., 0]


def _by_cycle(samples: np.ndarray, place: np.ndarray, length: int, fill: float) -> np.ndarray:
    """Lay samples out on (cycle, phase, ...). Of an hour that the clock repeats, the first is kept."""
    table = np.full(((place.max() // length + 1) * length, *samples.shape[1:]), fill, samples.dtype)
    table[place[::-1]] = samples[::-1]
    return table.reshape(-1, length, *samples.shape[1:])


def recent_mean(series: np.ndarray, scale: float, window: int, stride: int = 1) -> np.ndarray:
    """The weighted mean of the last ``window`` samples that lie ``stride`` apart, or 0 if all are NaN."""
    from cyclogrid.forecasting.methods.compiled_loops import running_mean

    values, present = np.nan_to_num(series).astype(np.float32), np.isfinite(series).astype(np.float32)
    return running_mean(values, present, float(scale), int(window), int(stride), 1e-7)


METHOD: Method = Method(
    "the latest anomalies, on phase statistics of the last weeks",
    fit_nothing,
    adaptive_anomaly,
    memory=_ENVELOPE + 2 * _WINDOW + 15 * DAY,
)
