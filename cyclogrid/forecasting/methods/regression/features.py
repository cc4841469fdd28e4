"""The regressions' inputs for one station: named series, and the table of terms made of them.

The set was chosen by forward selection on splits within the training years of two networks.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from cyclogrid.core.blocks import BLOCK_SAMPLES
from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.forecasting.methods.block import MAX_MEMORY_STEPS, Block
from cyclogrid.forecasting.methods.regression.neighbours import BEARINGS, KERNELS
from cyclogrid.forecasting.phase import Cycle, delay, safe_divide

PRODUCT = " * "
# Running means ignore older samples, so a live forecast from this much history equals the backtest's.
WINDOW = 30 * DAY
# An annual wave fitted to much less than a year would extrapolate badly to the other seasons.
MIN_DAYS_FOR_SEASONS = 300
_MEAN_HOURS = (2, 6, 24, 120, 720)
_VARIABILITY_HOURS = {"30min": 0.5, "2h": 2, "24h": 24, "240h": 240}
_NEIGHBOUR_MEANS = {2: KERNELS, 24: ("within_40km", *BEARINGS)}
_HINGES = (0.3, 0.6, 0.85, 1.0)
_FADE, _DAILY_FADE = 1e-4, 0.02
# A power mean this high follows the clearest recent days, and so corrects the clear-sky model.
_CEILING_POWER = 6
# Short series, such as a refit's, are made for several stations at once, so that each call does more work.
_BATCH_SAMPLES = 30_000


def window_steps(cycle: Cycle) -> int:
    """`WINDOW` in steps. It is shorter for a step of under nine seconds."""
    return max(1, min(WINDOW // cycle.step, MAX_MEMORY_STEPS - min(cycle.day, MAX_MEMORY_STEPS // 4)))


def products(first: str, *others: str) -> list[str]:
    return [f"{first}{PRODUCT}{other}" for other in others]


_OWN_SERIES = (
    *("constant", "present", "anomaly", "anomaly_1_step_ago", "anomaly_2_steps_ago", "last_change_size"),
    *(f"mean_{hours}h" for hours in _MEAN_HOURS),
    *(f"above_{level}" for level in _HINGES),
    *("previous_dip", "mean_2h_dip", "deepening_dip", "outlying_anomaly"),
    *("root_change_size", "steady_sunshine", "drop_after_enhancement", "anomaly_under_enhancement"),
    "anomaly_times_surprise",
    *(f"variability_{span}" for span in _VARIABILITY_HOURS),
    *("issue_mean", "issue_scale", "issue_yesterday", "issue_20_days", "issue_ceiling"),
    *("target_mean", "target_yesterday", "target_3_days", "target_20_days", "target_ceiling"),
    *("around_target_yesterday", "target_last_cycle", "target_scale", "annual_sine", "annual_cosine"),
)
_OWN_PRODUCTS = (
    *products("anomaly", "last_change_size", "mean_2h", "mean_720h", "variability_2h", "variability_240h"),
    *products("anomaly", "target_mean", "target_ceiling", "target_scale", "annual_sine", "annual_cosine"),
    *products("variability_30min", "anomaly", "above_0.6", "above_1.0", "mean_2h", "mean_24h"),
    *products("mean_2h", "present"),
    *products("variability_24h", "above_1.0"),
    *products("mean_6h", "anomaly", "target_mean", "target_20_days"),
    *products("target_scale", "above_1.0", "issue_ceiling", "target_ceiling"),
    *products("issue_scale", "mean_2h_dip"),
)
OWN_TERMS = (*_OWN_SERIES, *_OWN_PRODUCTS)
NETWORK_TERMS = (
    *_OWN_SERIES,
    *KERNELS,
    *(f"{name}_mean_{hours}h" for hours, kernels in _NEIGHBOUR_MEANS.items() for name in kernels),
    *("within_40km_20_days", "within_150km_20_days", "within_40km_variability"),
    *_OWN_PRODUCTS,
    *products("anomaly", "within_150km", "within_40km_variability"),
    *products("within_150km", "above_0.6", "target_20_days", "annual_cosine"),
    *products("within_40km", "within_40km_variability"),
    *products("within_400km_mean_2h", "issue_ceiling"),
    # Every direction gets the same terms, so that no prevailing wind is built in.
    *products("target_ceiling", *(f"{bearing}_mean_2h" for bearing in BEARINGS)),
    *products("target_scale", *(f"{bearing}_mean_2h" for bearing in BEARINGS)),
    *products("within_150km_mean_2h", "target_mean"),
)
# These terms also predict the size of a forecast's error.
SPREAD_PREDICTORS = (
    *(f"variability_{span}" for span in _VARIABILITY_HOURS),
    *("present", "anomaly", "mean_2h", "steady_sunshine", "target_ceiling", "target_mean"),
    *("within_40km_variability", "within_150km", "sensor:dryness", "sensor:humidity"),
)


class LaggedSeries(NamedTuple):
    """A series, and when it is read: at the issue time, at the target, or whole cycles before it."""

    values: np.ndarray
    cycle: int | None = None
    """None at the issue time, 0 at the target, else the cycle's length in steps."""
    later: int = 0
    """Steps past the target's phase."""


@functools.lru_cache(maxsize=1024)
def steps_back(timings: tuple[tuple[int | None, int], ...], lag: int) -> np.ndarray:
    """How long before the target each series is read, given its ``cycle`` and ``later``."""
    steps = (
        lag if cycle is None else cycle and -(-(lag + later) // cycle) * cycle - later
        for cycle, later in timings
    )
    return np.fromiter(steps, np.int64)


class StationSeries:
    """Makes the series that the terms name, on (station, time). Missing values are zero."""

    def __init__(self, block: Block, rows: slice) -> None:
        self.rows, self.cycle, self.inputs = rows, block.cycle, block.inputs
        self.per_hour, self.day = HOUR / block.cycle.step, block.cycle.day
        self.window = window_steps(block.cycle)
        known = np.isfinite(block.scaling.index[rows])
        self.present = known.astype(np.float32)
        self.index = np.where(known, block.scaling.index[rows], 0).astype(np.float32, copy=False)
        self.mean = block.scaling.index_mean[rows].astype(np.float32, copy=False)
        self.anomaly = (self.index - self.mean) * self.present
        self.scale = relative_scale(block, rows)
        # The index is noisy under a low sun, so those samples count for less in running means.
        self.weight = self.present * self.scale
        self.means = {hours: self._running(self.anomaly, self.weight, hours) for hours in _MEAN_HOURS}
        self.own = self._recent() | self._daily() | self._calendar(block)
        self.kept_neighbours: dict[str, LaggedSeries] = {}

    @staticmethod
    def batch_size(block: Block) -> int:
        return max(1, _BATCH_SAMPLES // block.times.size) if block.values.size <= BLOCK_SAMPLES else 1

    @classmethod
    def of(cls, block: Block, rows: slice, with_neighbours: bool) -> tuple[dict[str, LaggedSeries], slice]:
        """Return the series of the batch that holds these stations, and their rows within it.

        Each regression reads them several times, so a block of the usual size keeps them.
        """
        size = cls.batch_size(block)
        first = rows.start - rows.start % size
        within = slice(rows.start - first, rows.stop - first)
        batch = block.station_series.get(first) or cls(block, slice(first, first + size))
        if block.values.size <= BLOCK_SAMPLES:
            block.station_series[first] = batch
        if not with_neighbours:
            return batch.own, within
        neighbours = batch.kept_neighbours or batch.neighbours()
        batch.kept_neighbours = neighbours if size > 1 else {}
        return batch.own | neighbours, within

    def _recent(self) -> dict[str, LaggedSeries]:
        previous, earlier = delay(self.anomaly, [1, 2], fill=0)
        paired = self.weight * delay(self.present, [1], fill=0)[0]
        change = abs(self.anomaly - previous) * (paired > 0)
        drop = np.minimum(self.anomaly - previous, 0) * self.present
        # An index above 1 comes from bright cloud edges, so it indicates broken cloud nearby.
        enhancement = {
            hours: np.sqrt(abs(self._running(np.maximum(self.index - 1.03, 0), self.weight, hours)))
            for hours in (0.5, 4)
        }
        half_hour, hour = (self._running(self.anomaly, self.weight, hours) for hours in (0.5, 1))
        previous_dip = np.minimum(previous + 0.2, 0)
        series = {
            "present": self.present,
            "anomaly": self.anomaly,
            "anomaly_1_step_ago": previous,
            "anomaly_2_steps_ago": earlier,
            "last_change_size": change,
            "previous_dip": previous_dip,
            "deepening_dip": previous_dip * drop,
            "root_change_size": np.sqrt(change),
            "steady_sunshine": np.maximum(self.index - 0.85, 0)
            * np.exp(-abs(self.anomaly - previous) / 0.02),
            "drop_after_enhancement": drop * enhancement[4],
            "anomaly_under_enhancement": self.anomaly * enhancement[0.5],
            "anomaly_times_surprise": half_hour * (self.anomaly - hour) * self.present,
            "outlying_anomaly": self.anomaly * abs(self.anomaly - self.means[2]),
            "mean_2h_dip": np.minimum(self.means[2] + 0.25, 0),
            **{f"mean_{hours}h": mean for hours, mean in self.means.items()},
            **{f"above_{level}": np.maximum(self.index - level, 0) for level in _HINGES},
            **{
                f"variability_{span}": np.sqrt(abs(self._running(change, paired, hours)))
                for span, hours in _VARIABILITY_HOURS.items()
            },
        }
        return {name: LaggedSeries(values) for name, values in series.items()}

    def _daily(self) -> dict[str, LaggedSeries]:
        power = (np.square(self.index) * self.index.clip(0)) ** (_CEILING_POWER // 3)
        ceiling = abs(self._same_phase(power, self.present, 10)) ** (1 / _CEILING_POWER)
        series = {
            "yesterday": self.anomaly,
            "3_days": self._same_phase(self.anomaly, self.present, 3),
            "20_days": self._same_phase(self.anomaly, self.present, 20),
            # Without recent data the ceiling falls back on the phase mean.
            "ceiling": np.where(ceiling > 0.1, ceiling - self.mean, 0),
        }
        lagged = {f"target_{name}": LaggedSeries(values, self.day) for name, values in series.items()}
        for name in ("yesterday", "20_days", "ceiling"):
            lagged[f"issue_{name}"] = LaggedSeries(self._yesterday(series[name]) * self.present)
        later = round(2 * self.per_hour)
        lagged["around_target_yesterday"] = LaggedSeries(self.means[2], self.day, later)
        lagged["target_last_cycle"] = LaggedSeries(self.anomaly, self.cycle.length)
        return lagged

    def _calendar(self, block: Block) -> dict[str, LaggedSeries]:
        sine, cosine = (np.broadcast_to(wave, self.mean.shape) for wave in annual_wave(block.times))
        at_target = {
            "constant": np.ones_like(self.mean),
            "target_mean": self.mean,
            "target_scale": self.scale,
            "annual_sine": sine,
            "annual_cosine": cosine,
        }
        lagged = {name: LaggedSeries(values, cycle=0) for name, values in at_target.items()}
        lagged["issue_mean"] = LaggedSeries(self.mean * self.present)
        return lagged | {"issue_scale": LaggedSeries(self.scale)}

    def neighbours(self) -> dict[str, LaggedSeries]:
        means = self.inputs.variables["neighbours"].values[self.rows].swapaxes(0, 1)
        known = np.isfinite(means)
        means, present = np.where(known, means, 0), known.any(axis=0).astype(np.float32)
        weight = present * (self.scale + 0.01)
        series = dict(zip(KERNELS, np.broadcast_to(means, (len(KERNELS), *present.shape)), strict=True))
        for hours, kernels in _NEIGHBOUR_MEANS.items():
            for name in kernels:
                series[f"{name}_mean_{hours}h"] = self._running(series[name], weight, hours)
        for name in ("within_40km", "within_150km"):
            series[f"{name}_20_days"] = self._yesterday(self._same_phase(series[name], present, 20)) * present
        near = series["within_40km"]
        change = abs(near - delay(near, [1], fill=0)[0])
        series["within_40km_variability"] = np.sqrt(abs(self._running(change, weight, 2)))
        return {name: LaggedSeries(values) for name, values in series.items()}

    def _running(self, series: np.ndarray, weight: np.ndarray, hours: float) -> np.ndarray:
        return running_mean(series, weight, hours * self.per_hour, self.window, 1, _FADE)

    def _same_phase(self, series: np.ndarray, weight: np.ndarray, days: float) -> np.ndarray:
        return running_mean(series, weight, days, max(1, self.window // self.day), self.day, _DAILY_FADE)

    def _yesterday(self, series: np.ndarray) -> np.ndarray:
        return delay(series, [self.day], fill=0)[0]


def running_mean(
    series: np.ndarray, weight: np.ndarray, scale: float, window: float, stride: int, floor: float
) -> np.ndarray:
    """Call the compiled loop of that name along the last axis, with arguments of any numeric type."""
    from cyclogrid.forecasting.methods import compiled_loops

    # One set of types, so that numba compiles once.
    series, weight = np.ascontiguousarray(series, np.float32), np.ascontiguousarray(weight, np.float32)
    loop = compiled_loops.running_mean if series.ndim == 1 else compiled_loops.running_means
    return loop(series, weight, float(scale), int(window), int(stride), floor)


def annual_wave(times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    days = (times.values - np.datetime64(0, "s")) / DAY.to_timedelta64()
    angle = (2 * np.pi * (days / 365.25 % 1)).astype(np.float32)
    return np.sin(angle), np.cos(angle)


def spans_the_seasons(days_of_year: np.ndarray) -> bool:
    """Whether these days, in rising order, leave no long stretch of the year without data.

    >>> spans_the_seasons(np.arange(0, 365, 30)), spans_the_seasons(np.r_[:60, 300:365])
    (True, False)
    """
    gaps = np.diff(days_of_year, append=days_of_year[:1] + 365)
    return bool(365 - gaps.max(initial=0) >= MIN_DAYS_FOR_SEASONS and gaps.size)


def relative_scale(block: Block, row: int | slice) -> np.ndarray:
    """The reference curve as a multiple of its typical daytime value, so that stations weigh alike."""
    typical = block.climate.variables["typical_scale"].values[row, np.newaxis]
    factor = safe_divide(np.ones_like(typical), typical).astype(np.float32)
    return np.fmax(block.scaling.scale[row], 0).astype(np.float32) * factor
