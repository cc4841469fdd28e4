"""The regressions' design matrices. Each is for one station and horizon, so it fits the CPU's cache."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from cyclogrid.core.durations import HOUR
from cyclogrid.forecasting.methods.block import Block, Setup
from cyclogrid.forecasting.methods.regression.covariates import SENSOR, sensor_series
from cyclogrid.forecasting.methods.regression.features import PRODUCT, StationSeries, steps_back

MAX_GROUPS = 24
Timings = tuple[tuple[int | None, int], ...]


def group_count(setup: Setup) -> int:
    """Phases are pooled into groups of an hour, counted from each station's own midnight."""
    return min(MAX_GROUPS, setup.cycle.day)


class Design:
    """The terms at some target times of one station. Columns are sorted by group of phases.

    Products come last among the terms.
    """

    def __init__(self, block: Block, row: int, terms: Sequence[str], wanted: np.ndarray) -> None:
        self.lags, self.terms = block.lags.tolist(), list(terms)
        count, targets = group_count(block.setup), np.flatnonzero(wanted)
        group = (block.time_of_day[row, targets] * count // block.cycle.day).astype(np.uint8)
        self.targets, self.group = targets[np.argsort(group, kind="stable")], np.sort(group)
        edges = itertools.pairwise([0, *np.cumsum(np.bincount(group, minlength=count)).tolist()])
        self.groups = [(number, slice(*pair)) for number, pair in enumerate(edges) if pair[1] > pair[0]]
        self.block, self._row = block, row
        self._of_sensors = np.flatnonzero([SENSOR in term for term in self.terms])

    def _stack_series(self, first: int) -> tuple[np.ndarray, Timings]:
        """Stack the terms that are no products, from step ``first`` on, and say when each is read."""
        lagged, row = StationSeries.of(self.block, self._row, "within_40km" in self.terms)
        plain = [term for term in self.terms if PRODUCT not in term]
        sensors = sensor_series(self.block, self._row, [term for term in plain if term not in lagged])
        rows = [
            sensors[term][first:] if term in sensors else lagged[term].values[row, first:] for term in plain
        ]
        return np.array(rows, np.float32), tuple(
            (None, 0) if term in sensors else lagged[term][1:] for term in plain
        )

    def matrices(self, weight: np.ndarray, precision: xr.DataArray | None = None) -> Iterator[np.ndarray]:
        """Yield a weighted (term, target) matrix for each horizon. Each overwrites the one before.

        A missing covariate's terms are zero. Given a ``precision`` matrix, they are imputed from the others.
        """
        from cyclogrid.forecasting.methods.compiled_loops import fill_design

        # The running means needed a long history, but the terms read only a cycle and a horizon back.
        cycle = self.block.cycle
        reach = max(self.lags) + 2 * cycle.length + 3 * HOUR // cycle.step
        first = max(0, self.targets.min(initial=self.block.times.size) - reach)
        stacked, timings = self._stack_series(first)
        series = stacked if cycle.clock == "UTC" else stacked.copy()
        factors, targets, weight = (
            _factors(tuple(self.terms)),
            self.targets - first,
            weight.astype(np.float32),
        )
        matrix = np.empty((len(self.terms), self.targets.size), np.float32)
        for lead, lag in enumerate(self.lags):
            back = steps_back(timings, lag).copy()
            if cycle.clock != "UTC":
                self._follow_clock(stacked, timings, lag, series, back)
            fill_design(matrix, series, back, factors, targets, weight)
            if self._of_sensors.size:
                _fill_missing(matrix, self._of_sensors, None if precision is None else precision.values[lead])
            yield matrix

    def _follow_clock(
        self, stacked: np.ndarray, timings: Timings, lag: int, series: np.ndarray, back: np.ndarray
    ) -> None:
        """Across a change of summer time, a day earlier on the clock is not a fixed number of steps."""
        cycle, times = self.block.cycle, self.block.times[-series.shape[1] :]
        earlier = {
            length: np.arange(times.size) - dataclasses.replace(cycle, length=length).cycles_back(times, lag)
            for length in {cycle.day, cycle.length}
        }
        for row, (length, later) in enumerate(timings):
            if length and not later:
                wanted = earlier[length]
                series[row], back[row] = np.where(wanted >= 0, stacked[row, wanted.clip(0)], 0), 0

    def apply(self, by_group: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The anomaly that (group, term) coefficients predict at each target."""
        predicted = np.empty(self.targets.size, np.float32)
        for number, columns in self.groups:
            np.matmul(by_group[number], matrix[:, columns], out=predicted[columns])
        return predicted


@functools.cache
def _factors(terms: tuple[str, ...]) -> np.ndarray:
    pairs = [term.split(PRODUCT) for term in terms if PRODUCT in term]
    return np.array([[terms.index(name) for name in pair] for pair in pairs], np.int64)


def _fill_missing(matrix: np.ndarray, rows: np.ndarray, precision: np.ndarray | None) -> None:
    """Impute the gaps in ``rows``. The regression then predicts as if it had been fitted without them."""
    part = matrix[rows]
    missing = np.isnan(part)
    columns = np.flatnonzero(missing.any(axis=0))
    if not columns.size:
        return
    part[missing] = 0
    matrix[rows] = part
    if precision is None:
        return
    pull = (precision.astype(np.float32) @ matrix[:, columns]).T
    patterns = np.ascontiguousarray(np.packbits(missing[:, columns], axis=0).T)
    pattern_of = np.unique(patterns.view(f"V{patterns.shape[1]}").ravel(), return_inverse=True)[1]
    for alike in np.split(np.argsort(pattern_of), np.cumsum(np.bincount(pattern_of))[:-1]):
        lost = np.flatnonzero(missing[:, columns[alike[0]]])
        inverse = np.linalg.inv(precision[np.ix_(lost, rows[lost])]).astype(np.float32)
        matrix[np.ix_(rows[lost], columns[alike])] = inverse @ -pull[np.ix_(alike, lost)].T
