"""The loops that numba compiles. Import this module inside a function, since numba is slow to load."""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

# Unpickling and linking raise these for a file that is empty, cut short or overwritten.
_DAMAGE = (OSError, EOFError, pickle.UnpicklingError, ValueError, LookupError, TypeError, AttributeError)
_DAMAGE += (ImportError, RuntimeError, MemoryError, OverflowError)  # type: ignore[assignment]


class _TolerantCache(FunctionCache):
    """A cache that compiles again if its file is damaged, and does not fail if it cannot be written."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except _DAMAGE:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(*_DAMAGE):
            super().save_overload(signature, result)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile the function. It then releases the GIL, so that Dask's threads run in parallel."""
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    # A read-only container has no folder for the cache.
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = _TolerantCache(function)  # type: ignore[attr-defined]
    return dispatcher


@compiled
def running_mean(
    series: np.ndarray, weight: np.ndarray, scale: float, window: int, stride: int, floor: float
) -> np.ndarray:
    """The exponentially weighted mean of the last ``window`` samples that lie ``stride`` steps apart.

    ``scale`` counts those samples too. As the weight within reach falls below ``floor``, as in a long
    gap, the mean fades to zero.

    >>> series, weight = np.float32([2, 9, 4, 6]), np.float32([1, 0, 1, 1])
    >>> running_mean(series, weight, 1e9, 3, 1, 0.0).tolist()
    [2.0, 2.0, 3.0, 5.0]
    """
    keep = np.exp(-1 / scale)
    oldest, reach = keep**window, window * stride
    means = np.empty(series.size, np.float32)
    for first in range(stride):
        total = weights = 0.0
        for now in range(first, series.size, stride):
            term, share = np.float64(series[now] * weight[now]), np.float64(weight[now])
            if now >= reach:
                term -= oldest * (series[now - reach] * weight[now - reach])
                share -= oldest * weight[now - reach]
            # The tiny refill keeps a long gap from decaying into slow subnormal numbers.
            total, weights = keep * total + (term + 1e-30), keep * weights + (share + 1e-30)
            means[now] = total / (weights + floor / (1 - keep))
    return means


@compiled
def running_means(
    series: np.ndarray, weight: np.ndarray, scale: float, window: int, stride: int, floor: float
) -> np.ndarray:
    """The `running_mean` of each row."""
    means = np.empty(series.shape, np.float32)
    for row in range(len(series)):
        # Assigning a whole row would take seconds longer to compile.
        for now, mean in enumerate(running_mean(series[row], weight[row], scale, window, stride, floor)):
            means[row, now] = mean
    return means


@compiled
def fill_design(
    matrix: np.ndarray,
    sources: np.ndarray,
    steps_back: np.ndarray,
    factors: np.ndarray,
    targets: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Fill a row for each lagged source, then a row for the product of each pair of ``factors``."""
    for row in range(len(sources)):
        source, term, back = sources[row], matrix[row], steps_back[row]
        for column in range(targets.size):
            # Unsigned, so that numba does not test for an index from the end.
            time = np.uint64(targets[column] - back)
            term[column] = source[time] if time < np.uint64(source.size) else np.float32(0)
    for pair in range(len(factors)):
        first, second, term = matrix[factors[pair, 0]], matrix[factors[pair, 1]], matrix[len(sources) + pair]
        for column in range(targets.size):
            term[column] = first[column] * second[column] * weight[column]
    for row in range(len(sources)):
        term = matrix[row]
        for column in range(targets.size):
            term[column] *= weight[column]


@compiled
def apply_by_segment(coefficients: np.ndarray, edges: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply each segment of a (term, column) matrix, between two ``edges``, by its own coefficients."""
    predicted = np.zeros(matrix.shape[1], np.float32)
    for term in range(len(matrix)):
        values = matrix[term]
        for segment in range(len(coefficients)):
            coefficient = coefficients[segment, term]
            for column in range(np.uint64(edges[segment]), np.uint64(edges[segment + 1])):
                predicted[column] += coefficient * values[column]
    return predicted


@compiled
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


@compiled
def squared_error(forecast: np.ndarray, target: np.ndarray, floor: np.ndarray) -> float:
    """The sum over the targets that are not NaN, with each forecast raised to its floor."""
    total = 0.0
    for now in range(target.size):
        if not np.isnan(target[now]):
            total += (max(forecast[now], floor[now]) - target[now]) ** 2
    return total
