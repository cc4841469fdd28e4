"""The exponential smoothing recursion, compiled. Import it where it is used, since numba is slow to load."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:
        # No folder for the cache can be written to, as in a read-only container.
        return numba.njit(nogil=True)(function)


@_compiled
def smooth(
    series: np.ndarray, phase: np.ndarray, length: int, lag: int, parameters: np.ndarray
) -> np.ndarray:
    """The forecast for each sample from ``lag`` steps before it, by additive damped Holt-Winters.

    ``parameters`` are α, β, γ, the damping φ and the first trend. Level and season start at zero.
    """
    alpha, beta, gamma, damping, trend = parameters
    level, season, forecast = 0.0, np.zeros(length), np.zeros(series.size)
    trend_steps = (damping ** np.arange(1, lag + 1)).sum()
    for now in range(series.size - lag):
        trend *= damping
        error = series[now] - season[phase[now]] - trend - level
        level += trend + alpha * error
        trend += alpha * beta * error
        season[phase[now]] += gamma * error
        forecast[now + lag] = level + trend_steps * trend + season[phase[now + lag]]
    return forecast


@_compiled
def squared_error(forecast: np.ndarray, target: np.ndarray, floor: np.ndarray) -> float:
    """The sum over the targets that are not NaN, with each forecast raised to its floor."""
    total = 0.0
    for now in range(target.size):
        if not np.isnan(target[now]):
            total += (max(forecast[now], floor[now]) - target[now]) ** 2
    return total
