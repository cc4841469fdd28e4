"""A station's recent past as regression inputs, and the ridge fit that the learned benchmarks share."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cyclogrid.forecasting.methods.block import Block

# This is a week of hourly lags. The older lags of a finer series are averaged to stay within it.
MAX_INPUTS = 168
# A training matrix may take 160 MB. A longer training period is thinned evenly.
MAX_TRAINING_CELLS = 20_000_000
_ISSUES_AT_ONCE = 4096
# The training period is cut into this many stretches. Every fourth is held out to validate the penalty.
_STRETCHES = 40
GOLDEN_RATIO = (1 + 5**0.5) / 2


def input_edges(reach: int) -> np.ndarray:
    """Input ``i`` is the mean from ``edges[i]`` up to ``edges[i + 1]`` steps before the issue time.

    >>> input_edges(3).tolist(), input_edges(1440)[[0, 1, 84, 85, -1]].tolist()
    ([0, 1, 2, 3], [0, 1, 84, 100, 1440])
    """
    if reach <= MAX_INPUTS:
        return np.arange(reach + 1)
    single = MAX_INPUTS // 2
    return np.concatenate([np.arange(single), np.linspace(single, reach, single + 1).round().astype(int)])


class History:
    """The last ``reach`` steps of one station's series, as they stood at any issue time.

    ``fallback`` holds a value for each phase. It fills gaps, and the time before the series starts.
    Issue times are positions on the block's time axis, and may lie before its start.
    """

    def __init__(self, block: Block, row: int, series: np.ndarray, fallback: np.ndarray, reach: int) -> None:
        self.block, self.row, self.edges = block, row, input_edges(reach)
        self.filled = np.where(np.isfinite(series), series, fallback[block.phase]).astype(np.float64)
        self._margin = reach + int(block.lags.max())
        earlier = fallback[(block.phase[0] + np.arange(-self._margin, 0)) % block.cycle.length]
        self._sums = np.concatenate([[0], earlier, self.filled]).cumsum()

    def inputs(self, issues: np.ndarray) -> np.ndarray:
        """A row for each issue time: the inputs, latest first, and then a constant."""
        inputs = np.ones((issues.size, self.edges.size))
        for rows in _slices(issues.size):
            sums = self._sums[(issues[rows] + self._margin + 1)[:, np.newaxis] - self.edges]
            inputs[rows, :-1] = (sums[:, :-1] - sums[:, 1:]) / np.diff(self.edges)
        return inputs

    def training_issues(self, columns: int) -> tuple[np.ndarray, np.ndarray]:
        """Choose the issue times for a training matrix of that many columns, and those to hold out.

        They are those with all inputs present, unless that would discard over half of the data.
        """
        observed, reach = np.isfinite(self.block.values[self.row]), self.edges[-1]
        gaps = np.concatenate([[0], np.ones(reach - 1), self.block.daytime[self.row] & ~observed]).cumsum()
        complete = gaps[reach:] == gaps[:-reach]
        latest_present = np.diff(gaps)[reach - 1 :] == 0
        issues = np.flatnonzero(complete if 2 * complete.sum() >= latest_present.sum() else latest_present)
        # Multiples of the golden ratio fall evenly on every phase, as a fixed stride would not.
        issues = issues[issues * GOLDEN_RATIO % 1 * issues.size * columns < MAX_TRAINING_CELLS]
        return issues, np.arange(issues.size) * _STRETCHES // max(1, issues.size) % 4 == 1

    @staticmethod
    def targets(series: np.ndarray, issues: np.ndarray, lag: int) -> np.ndarray:
        """The series at the targets of those issue times, NaN past its end."""
        return np.where(issues + lag < series.size, series.take(issues + lag, mode="clip"), np.nan)

    def forecast(self, read_out: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """Forecasts on (horizon, target), given ``read_out(inputs, issues)`` on (horizon, issue)."""
        lags, size = self.block.lags, self.filled.size
        issues = np.arange(-lags.max(), size - lags.min())
        by_issue = np.empty((lags.size, issues.size), self.block.values.dtype)
        for rows in _slices(issues.size):
            by_issue[:, rows] = read_out(self.inputs(issues[rows]), issues[rows])
        return np.stack(
            [row[start : start + size] for row, start in zip(by_issue, lags.max() - lags, strict=True)]
        )


def thin_evenly(size: int, most: float) -> np.ndarray:
    """Pick about ``most`` of ``size`` rows. Unlike a stride, golden-ratio steps hit every phase."""
    return np.flatnonzero(np.arange(size) * GOLDEN_RATIO % 1 * size < most)


def solve_ridge(gram: np.ndarray, moment: np.ndarray, penalty: float) -> np.ndarray:
    """Solve a stack of ridge regressions. The penalty is a fraction of each term's own sum of squares."""
    squares = np.diagonal(gram, axis1=-2, axis2=-1)
    # The floor keeps a term that hardly varies in training, such as a night's, from a huge coefficient.
    size = squares + 0.05 * squares.mean(axis=-1, keepdims=True)
    system, terms = gram.copy(), np.arange(gram.shape[-1])
    system[..., terms, terms] += np.where(size > 0, penalty * size, 1)
    return np.linalg.solve(system, moment[..., np.newaxis])[..., 0]


def tune_penalty(
    gram: np.ndarray, moment: np.ndarray, penalties: np.ndarray, solve: Callable[..., Any] = solve_ridge
) -> np.ndarray:
    """Choose the penalty by hold-out validation, and return the solution on all samples.

    ``gram`` and ``moment`` hold ``XᵀX`` and ``Xᵀy`` of the kept samples, then of those held out.
    Penalties are tried from the strongest down, until the error rises.
    """
    best, least = np.inf, np.inf
    for penalty in sorted(penalties, reverse=True):
        solution = solve(gram[0], moment[0], penalty)
        error = (solution * ((gram[1] @ solution[..., np.newaxis])[..., 0] - 2 * moment[1])).sum()
        if error >= least:
            break
        best, least = penalty, error
    return solve(gram.sum(axis=0), moment.sum(axis=0), best)


def _slices(size: int) -> Iterator[slice]:
    return (slice(start, start + _ISSUES_AT_ONCE) for start in range(0, size, _ISSUES_AT_ONCE))
