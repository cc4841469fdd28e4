"""Running means that skip night and gaps, and forget everything older than a fixed window."""

import numpy as np
import pandas as pd

# A finite window makes a live forecast from this much history equal to the backtest's.
WINDOW = pd.Timedelta(days=30)


def running_means(
    series: np.ndarray, weight: np.ndarray, scale: float, window: int, floor: float
) -> np.ndarray:
    """Exponentially weighted means along the first axis after the stack's, with ``scale`` in samples.

    ``series`` stacks several series that share ``weight``. As the weight within reach falls below
    ``floor``, as in a long gap, the means fade to zero.

    >>> means = running_means(np.array([[2.0, 9.0, 4.0]]), np.array([1.0, 0.0, 1.0]), 1e9, 5, 0)
    >>> means.round(6).tolist()
    [[2.0, 2.0, 3.0]]
    """
    from scipy.signal import lfilter

    keep = np.exp(-1 / scale)
    sums = lfilter([1 - keep], [1, -keep], np.concatenate([weight[np.newaxis], series * weight]), axis=1)
    if keep**window > 1e-12:
        sums[:, window:] -= keep**window * sums[:, : max(0, sums.shape[1] - window)]
    sums = sums.astype(np.float32)
    return sums[1:] / (sums[0] + np.float32(floor))


def same_phase_means(
    series: np.ndarray, weight: np.ndarray, day: int, scale: float, window: int
) -> np.ndarray:
    """Running means over the samples one, two, three … days apart, with ``scale`` in days."""
    size, days = weight.size, -(-weight.size // day)
    padded = np.zeros((len(series) + 1, days * day), np.float32)
    padded[0, :size], padded[1:, :size] = weight, series
    by_day = padded.reshape(-1, days, day)
    means = running_means(by_day[1:], by_day[0], scale, max(1, window // day), floor=0.02)
    return means.reshape(len(series), -1)[:, :size]
