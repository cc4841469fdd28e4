"""The regressions' design matrices. Each is for one horizon and few stations, so it fits the CPU's cache."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import HOUR
from cyclogrid.forecasting.methods.block import Block, Setup, fitted_rows
from cyclogrid.forecasting.methods.regression.covariates import SENSOR, sensor_series
from cyclogrid.forecasting.methods.regression.features import PRODUCT, StationSeries, steps_back
from cyclogrid.forecasting.phase import delay

MAX_GROUPS = 24
# The forecasts of a shared design wait in memory for every horizon, so it may have only so many.
_SHORT_STEPS, _SHORT_HORIZONS = 3000, 100
Timings = tuple[tuple[int | None, int], ...]


def group_count(setup: Setup) -> int:
    """Phases are pooled into groups of an hour, counted from each station's own midnight."""
    return min(MAX_GROUPS, setup.cycle.day)


def designs(
    block: Block, terms: Sequence[str], wanted: np.ndarray, *, by_group: bool = False
) -> Iterator[Design]:
    """Yield designs that hold the ``wanted`` (station, time) targets of every fitted station, in order."""
    rows, size = fitted_rows(block), StationSeries.batch_size(block) if is_short(block) else 1
    wanted = wanted & np.isin(np.arange(len(wanted)), rows)[:, np.newaxis]
    wanted[:, : block.overlap] = False
    for number in dict.fromkeys(row // size for row in rows):
        batch = slice(number * size, (number + 1) * size)
        yield Design(block, batch, terms, wanted[batch], by_group)


def is_short(block: Block) -> bool:
    """Whether the span is so short, as in a refit, that several stations share a design to save calls."""
    return block.times.size - block.overlap <= _SHORT_STEPS and block.lags.size <= _SHORT_HORIZONS


class Design:
    """The terms at some target times of adjacent stations. Products come last among the terms.

    There is a column for each target, whose station's row is in ``rows`` and whose time is in ``targets``.
    Columns are sorted by station and then by group of phases, or the other way round if ``by_group``.
    """

    def __init__(
        self, block: Block, batch: slice, terms: Sequence[str], wanted: np.ndarray, by_group: bool = False
    ) -> None:
        self.block, self.batch, self.terms = block, batch, list(terms)
        stations, groups = len(wanted), group_count(block.setup)
        station, targets = np.nonzero(wanted)
        group = block.time_of_day[batch][wanted] * groups // block.cycle.day
        # A segment is the columns of one station and group. Small integers sort fastest.
        segment = group * stations + station if by_group else station * groups + group
        order = np.argsort(segment.astype(np.min_scalar_type(stations * groups)), kind="stable")
        self.rows, self.targets = batch.start + station[order], targets[order]
        self._edges = np.cumsum([0, *np.bincount(segment, minlength=stations * groups).tolist()])
        edges = itertools.pairwise(self._edges[:: stations if by_group else groups].tolist())
        self.parts = dict(enumerate(itertools.starmap(slice, edges), 0 if by_group else batch.start))
        """The columns of each station's row, or of each group if ``by_group``."""
        self._of_sensors = np.flatnonzero([SENSOR in term for term in self.terms])

    def at_targets(self, series: np.ndarray) -> np.ndarray:
        """The value of a (station, time) series in each column."""
        return series[self.rows, self.targets]

    def _stack_series(self, first: int) -> tuple[np.ndarray, Timings]:
        """Stack the terms that are no products on (term, station, time), and say when each is read.

        Time starts at step ``first``. If that is negative, the steps before the block's start are zero.
        """
        lagged, batch = StationSeries.of(self.block, self.batch, "within_40km" in self.terms)
        plain = [term for term in self.terms if PRODUCT not in term]
        rows = range(len(self.block.values))[self.batch]
        stacked = np.empty((len(plain), len(rows), self.block.times.size - first), np.float32)
        stacked[..., : max(0, -first)] = 0
        known, steps = stacked[..., max(0, -first) :], slice(max(0, first), None)
        for position, term in enumerate(plain):
            if term in lagged:
                known[position] = lagged[term].values[batch, steps]
        of_sensors = [term for term in plain if term not in lagged]
        for station, row in enumerate(rows if of_sensors else ()):
            for term, values in sensor_series(self.block, row, of_sensors).items():
                known[plain.index(term), station] = values[steps]
        return stacked, tuple(lagged[term][1:] if term in lagged else (None, 0) for term in plain)

    def matrices(self, weight: np.ndarray, precision: xr.DataArray | None = None) -> Iterator[np.ndarray]:
        """Yield a weighted (term, target) matrix for each horizon. Each overwrites the one before.

        A missing covariate's terms are zero. Given a ``precision`` matrix, they are imputed from the others.
        """
        from cyclogrid.forecasting.methods.compiled_loops import fill_design

        # The running means needed a long history, but the terms read only a cycle and a horizon back.
        cycle, lags = self.block.cycle, self.block.lags.tolist()
        reach = max(lags) + 2 * cycle.length + 3 * HOUR // cycle.step
        first = int(self.targets.min(initial=self.block.times.size)) - reach
        # The stations' series are joined end to end, so zeros must keep one from reading the one before.
        first = first if self.batch.stop - self.batch.start > 1 else max(0, first)
        stacked, timings = self._stack_series(first)
        series = stacked if cycle.clock == "UTC" else stacked.copy()
        positions = (self.rows - self.batch.start) * stacked.shape[-1] + self.targets - first
        factors, weight = _factors(tuple(self.terms)), weight.astype(np.float32)
        matrix = np.empty((len(self.terms), self.targets.size), np.float32)
        for lead, lag in enumerate(lags):
            back = steps_back(timings, lag).copy()
            if cycle.clock != "UTC":
                self._follow_clock(stacked, timings, lag, series, back)
            fill_design(matrix, series.reshape(len(series), -1), back, factors, positions, weight)
            if self._of_sensors.size:
                _fill_missing(matrix, self._of_sensors, None if precision is None else precision.values[lead])
            yield matrix

    def _follow_clock(
        self, stacked: np.ndarray, timings: Timings, lag: int, series: np.ndarray, back: np.ndarray
    ) -> None:
        """Across a change of summer time, a day earlier on the clock is not a fixed number of steps."""
        cycle = self.block.cycle
        times = pd.date_range(end=self.block.times[-1], periods=series.shape[-1], freq=cycle.step)
        earlier = {
            length: dataclasses.replace(cycle, length=length).cycles_back(times, lag)
            for length in {cycle.day, cycle.length}
        }
        for term, (length, later) in enumerate(timings):
            if length and not later:
                series[term], back[term] = delay(stacked[term], [earlier[length]], fill=0)[0], 0

    def apply(self, coefficients: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The anomaly that coefficients on ([station], group, term) predict in each column."""
        from cyclogrid.forecasting.methods.compiled_loops import apply_by_segment

        shape = (len(self.parts), *coefficients.shape[-2:])
        by_segment = np.broadcast_to(coefficients, shape).astype(np.float32, order="C")
        return apply_by_segment(by_segment.reshape(-1, len(matrix)), self._edges, matrix)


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
