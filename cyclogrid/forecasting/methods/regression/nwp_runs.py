"""The weather regression's inputs, from the numerical weather prediction (NWP) runs known at each issue time.

The transform of each variable is learned from its values, so a variable may have any name and unit.
"""

from typing import NamedTuple

import numpy as np

from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.forecasting.methods.block import Block
from cyclogrid.forecasting.methods.history import thin_evenly
from cyclogrid.forecasting.methods.regression.features import annual_wave, spans_the_seasons
from cyclogrid.forecasting.methods.regression.index_forecast import CALENDAR_PREDICTORS, calendar_predictors
from cyclogrid.forecasting.phase import safe_divide
from cyclogrid.prepare.weather_variables import AT_NEIGHBOUR

AS_GIVEN, OVER_SUN, ROOT = range(3)
TRANSFORMS = "as_given over_sun square_root"
HOURS_BESIDE = (-3, -2, -1, 1, 2, 3)
_BESIDE = tuple(f"leading_{hours:+}h" for hours in HOURS_BESIDE)
_CALENDAR = (*CALENDAR_PREDICTORS, "target_mean", "annual_sine", "annual_cosine")
OTHER_INPUTS = ("hours_since_delivery", *_BESIDE, *_CALENDAR)
_MAX_INPUT = 4
_RANGE_SAMPLES = 5000


class NwpRuns:
    """Finds the latest delivered run for each target and horizon of a block.

    A case is a target together with the runs that cover it and the hours beside it. Most horizons of a
    target use the same runs, so each case is forecast only once. ``case_of`` gives the case on
    (lag, time), and -1 where no run had been delivered.
    """

    def __init__(self, block: Block, lags: np.ndarray) -> None:
        self.block, step, size = block, block.cycle.step, block.times.size
        self.offsets = np.array([0, *HOURS_BESIDE]) * max(1, round(HOUR / step))
        self._margin = self.offsets.max()
        weather_times = block.inputs.indexes["weather_time"]
        self._columns = (
            np.arange(-self._margin, size + self._margin) + (block.times[0] - weather_times[0]) // step
        )
        self._lead = self._aligned(block.inputs["weather_lead"].values)
        beside = self._margin + self.offsets[:, np.newaxis] + np.arange(size)
        longest_lag = self._lead[:, beside] - self.offsets[:, np.newaxis]

        self.case_of = np.full((len(lags), size), -1)
        targets, ranks, count = [], [], 0
        previous, case = np.full(beside.shape, -1), self.case_of[0]
        for position in np.argsort(lags):
            rank = (longest_lag < lags[position]).sum(axis=0)
            delivered = np.isfinite(self._lead[rank[0], beside[0]])
            new = np.flatnonzero(delivered & (rank != previous).any(axis=0))
            case = np.where(delivered, case, -1)
            case[new] = count + np.arange(new.size)
            self.case_of[position], previous, count = case, rank, count + new.size
            targets.append(new)
            ranks.append(rank[:, new])
        self.targets = np.concatenate(targets)
        self._cells = np.concatenate(ranks, axis=1) * self._columns.size + beside[:, self.targets]

    def at_station(self, row: int) -> np.ndarray:
        """A station's variables on (variable, cell). The last variable is the hours since delivery.

        A cell is one run at one time. A value that a run lacks is taken from the run before.
        """
        values = self._aligned(self.block.inputs["weather"].values[row])
        hours = self._lead * np.float32(self.block.cycle.step / HOUR)
        values = np.concatenate([values, np.where(np.isnan(values).all(axis=0), np.nan, hours)[np.newaxis]])
        for rank in reversed(range(values.shape[1] - 1)):
            np.copyto(values[:, rank], values[:, rank + 1], where=np.isnan(values[:, rank]))
        return values.reshape(len(values), -1)

    def cells(self, cases: np.ndarray) -> np.ndarray:
        """The cells of these cases, on (offset from the target, case)."""
        return self._cells[:, cases]

    def _aligned(self, array: np.ndarray) -> np.ndarray:
        """Cut a (..., run, time) array to the block's times and margins, and append a blank run."""
        aligned = np.full((*array.shape[:-2], array.shape[-2] + 1, self._columns.size), np.nan, np.float32)
        start, stop = np.searchsorted(self._columns, [0, array.shape[-1]])
        first = max(0, self._columns[0])
        aligned[..., :-1, start:stop] = array[..., first : first + stop - start]
        return aligned


class InputScaler(NamedTuple):
    """The transforms and scales of one station's inputs, learned in training. Each is on (input,)."""

    origin: np.ndarray
    """The code of the neighbour that the input comes from, or 0 for the station itself."""
    lowest: np.ndarray
    highest: np.ndarray
    """A value below ``lowest`` or above ``highest`` counts as missing."""
    treatment: np.ndarray
    leading: np.ndarray
    """True for the variable that follows the measurement best, which is also read beside the target."""
    mean: np.ndarray
    deviation: np.ndarray
    """Zero for an input that is not used."""

    @classmethod
    def blank(cls, inputs: int) -> InputScaler:
        kinds = (np.float64, np.float32, np.float32, np.int8, np.int8, np.float32, np.float32)
        return cls(*(np.zeros(inputs, kind) for kind in kinds))


class WeatherInputs:
    """One station's weather, with the variables in the order of ``names``."""

    def __init__(self, runs: NwpRuns, row: int, names: list[str], origin: np.ndarray) -> None:
        self.runs, self.block, self.row, self.origin = runs, runs.block, row, origin
        self.names, inputs, series = names, self.block.inputs, runs.at_station(row)
        given = [name.partition(AT_NEIGHBOUR)[0] for name in inputs.indexes["weather_variable"]]
        found = dict(zip(zip(given, inputs["weather_origin"].values[row], strict=True), series, strict=False))
        blank, values = np.full_like(series[0], np.nan), []
        for name, code in zip(names, origin, strict=False):
            variable = name.partition(AT_NEIGHBOUR)[0]
            own, wanted = found.get((variable, 0), blank), found.get((variable, code), blank)
            values.append(np.where(np.isnan(wanted), own, wanted))
        self.values = np.array([*values, series[-1]])

    def fit_scaler(self, cases: np.ndarray) -> InputScaler:
        scaler = InputScaler.blank(len(self.names) + len(OTHER_INPUTS))._replace(origin=self.origin)
        targets = self.runs.targets
        cells = self.runs.cells(np.arange(targets.size))[0]
        for number, values in enumerate(self.values[:, cells[thin_evenly(cells.size, _RANGE_SAMPLES)]]):
            scaler.lowest[number], scaler.highest[number] = _valid_range(values)
        self.mask_outliers(scaler)
        everywhere = self.values[:-1, cells]
        scaler.treatment[: len(self.names)] = _choose_transforms(everywhere, self._sun(0)[targets])
        if not cases.size:
            return scaler
        variables = self._transform(everywhere[:, cases], scaler.treatment, 0, targets[cases])
        mean, deviation = _moments(variables)
        observed = self.block.scaling.index[self.row, targets[cases]]
        covariance = abs(np.nan_to_num(variables - mean[:, np.newaxis]) @ (observed - observed.mean()))
        scaler.leading[
            np.argmax(safe_divide(covariance, deviation) * (self.origin[: len(self.names)] == 0))
        ] = 1
        mean, deviation = _moments(self._unscaled(scaler, cases))
        if not spans_the_seasons(np.unique(self.block.times.day_of_year[targets[cases]] % 365)):
            deviation[-2:] = 0
        return scaler._replace(mean=mean, deviation=deviation)

    def mask_outliers(self, scaler: InputScaler) -> None:
        lowest, highest = (limit[: len(self.values), np.newaxis] for limit in (scaler.lowest, scaler.highest))
        self.values[(self.values < lowest) | (self.values > highest)] = np.nan

    def has_weather(self, scaler: InputScaler) -> np.ndarray:
        cells = self.runs.cells(np.arange(self.runs.targets.size))[0]
        return np.isfinite(self.values[scaler.leading.argmax(), cells]) & scaler.leading.any()

    def standardise(self, scaler: InputScaler, cases: np.ndarray) -> np.ndarray:
        """The standardised inputs on (case, input), with zero for a missing value."""
        factor = safe_divide(np.ones(1), scaler.deviation).astype(np.float32)
        inputs = (self._unscaled(scaler, cases).T - scaler.mean) * factor
        return np.ascontiguousarray(np.where(np.isnan(inputs), 0, inputs.clip(-_MAX_INPUT, _MAX_INPUT)))

    def _unscaled(self, scaler: InputScaler, cases: np.ndarray) -> np.ndarray:
        cells, targets = self.runs.cells(cases), self.runs.targets[cases]
        variables = self._transform(self.values[:, cells[0]], scaler.treatment, 0, targets)
        leading = scaler.leading.argmax(axis=0, keepdims=True)
        beside = {0: variables[leading[0]]}
        for hours in sorted(HOURS_BESIDE, key=abs):
            place = 1 + HOURS_BESIDE.index(hours)
            given, offset = self.values[leading, cells[place]][np.newaxis], self.runs.offsets[place]
            values = self._transform(given, scaler.treatment[leading], offset, targets)[0]
            beside[hours] = np.where(np.isnan(values), beside[hours - np.sign(hours)], values)
        calendar = [
            *calendar_predictors(self.block, self.row, targets),
            self.block.scaling.index_mean[self.row, targets],
            *annual_wave(self.block.times[targets]),
        ]
        return np.vstack([variables, *(beside[hours] for hours in HOURS_BESIDE), *calendar], dtype=np.float32)

    def _transform(
        self, values: np.ndarray, treatment: np.ndarray, offset: int, targets: np.ndarray
    ) -> np.ndarray:
        treatment = treatment[: len(values)]
        if (treatment == OVER_SUN).any():
            sun = self._sun(offset)[targets]
            # Radiation in a dark hour beside the target holds no information on clouds, so it is missing.
            values[treatment == OVER_SUN] /= np.where((sun > 0.05) | (offset == 0), sun + 0.03, np.nan)
        values[treatment == ROOT] = np.sqrt(values[treatment == ROOT].clip(0))
        return values

    def _sun(self, offset: int) -> np.ndarray:
        """The shape of Haurwitz's clear sky, ``offset`` steps from each time.

        A later time takes the sun of the day before, since a live forecast's block ends at its last target.
        """
        block = self.block
        if "zenith" not in block.inputs:
            return np.full(block.times.size, np.nan, np.float32)
        height = np.cos(np.radians(block.inputs["zenith"].values[self.row], dtype=np.float32)).clip(1e-3)
        day = max(1, DAY // block.cycle.step)
        times = np.arange(height.size) + (offset if offset <= 0 else offset % -day)
        return (height * np.exp(-0.057 / height))[
            np.where(times < 0, times % day, times).clip(max=height.size - 1)
        ]


def _valid_range(values: np.ndarray) -> tuple[float, float]:
    """A range so wide that it holds any real weather, and excludes only codes for missing values."""
    present = values[np.isfinite(values)]
    low, high = np.quantile(present, [0.01, 0.99]) if present.size else (0, 0)
    return (low - 10 * (high - low), high + 10 * (high - low)) if high > low else (-np.inf, np.inf)


def _choose_transforms(values: np.ndarray, sun: np.ndarray) -> np.ndarray:
    """Choose to divide radiation (zero by night) by the clear sky, and to take the square root of rain."""
    size, by_day = _moments(abs(values))[0], _moments(abs(values[:, sun > 0.3]))[0]
    mean, deviation = _moments(values)
    by_night = _moments(abs(values[:, sun < 0.001]))[0] if (sun < 0.001).any() else np.inf
    is_skewed = (deviation > 1.3 * mean) & (mean > 0.99 * size)
    return np.select([by_night < 0.05 * by_day, is_skewed], [OVER_SUN, ROOT], AS_GIVEN)


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean and deviation over what is present. A constant's deviation is exactly zero."""
    present = np.isfinite(values)
    count = present.sum(axis=1)
    mean = safe_divide(values.sum(axis=1, where=present, dtype=np.float64), count).astype(np.float32)
    square = np.square(values - mean[:, np.newaxis]).sum(axis=1, where=present)
    deviation = np.sqrt(safe_divide(square, count)).astype(np.float32)
    return mean, np.where(deviation > 1e-5 * abs(mean), deviation, 0)
