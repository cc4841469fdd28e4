"""The phase of each sample in the cycle, and the earlier samples that a forecast refers to."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY, Duration, count_steps, format_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import clock, default_period, time_step

# A Monday, so that weekly phases count from Monday 00:00.
_ORIGIN = np.datetime64("1970-01-05")
HORIZON_ATTRS = {"standard_name": "forecast_period", "long_name": "forecast horizon"}


@dataclass(frozen=True)
class Cycle:
    """A period of ``length`` steps, counted on the clock of a time zone."""

    step: pd.Timedelta
    length: int
    clock: str = "UTC"

    @classmethod
    def of(cls, network: xr.Dataset, period: Duration | None) -> Cycle:
        step = time_step(network)
        length = count_steps(default_period(network) if period is None else period, step, "period")
        if length > network.sizes["time"]:
            raise InputError(
                f"The period {format_duration(length * step)} is longer than the data used, which span "
                f"{format_duration(network.sizes['time'] * step)}. Give more data or a shorter `period=`."
            )
        return cls(step, length, clock(network))

    @property
    def period(self) -> pd.Timedelta:
        return self.length * self.step

    @cached_property
    def day(self) -> int:
        """The steps in a day if the cycle is made of whole days, as a week is. Otherwise its length."""
        return self.length if self.period % DAY or DAY % self.step else DAY // self.step

    @property
    def coordinate(self) -> xr.Variable:
        comment = f"steps of {format_duration(self.step)} from 00:00 {self.clock} to the end of the interval"
        attrs = {"long_name": "phase in the cycle", "comment": comment}
        return xr.Variable("phase", np.arange(self.length, dtype=np.int32), attrs)

    def phase(self, times: pd.DatetimeIndex) -> np.ndarray:
        """The phase of the intervals that end at ``times``."""
        ends = interval_starts(times, self.step, self.clock) + self.step
        if self.step >= DAY and self.clock != "UTC":
            # Summer time moves a local midnight by an hour, which must not change the day.
            ends += self.step / 2
        return (ends.values - _ORIGIN) // self.step.to_timedelta64() % self.length

    def lags(self, horizons: pd.TimedeltaIndex) -> np.ndarray:
        return np.asarray(horizons // self.step)

    def cycles_back(self, times: pd.DatetimeIndex, lag: int) -> int | np.ndarray:
        """Count the steps from each target back to the last value of its phase that is ``lag`` steps old.

        The result is one number, unless summer time starts or ends. An hour that the clock skipped is
        taken from the cycle before.
        """
        whole = int(-(-lag // self.length) * self.length)
        if self.clock == "UTC":
            return whole
        margin = whole + 2 * self.length
        phase = self.phase(pd.date_range(end=times[-1], periods=margin + times.size, freq=self.step))
        half = self.length // 2
        shifts = np.unique((np.diff(phase) - 1 + half) % self.length - half)
        if not shifts.any():
            return whole
        back, now = np.full(times.size, whole), np.arange(margin, phase.size)
        cycles = [count for count in (whole - self.length, whole, whole + self.length) if count]
        for steps in np.unique(np.add.outer(cycles, [0, *shifts, *-shifts]))[::-1]:
            if steps >= lag:
                back[phase[now - steps] == phase[now]] = steps
        return back

    def last_cycle_lags(self, times: pd.DatetimeIndex, lags: np.ndarray) -> list[int | np.ndarray]:
        """`cycles_back` for each lag, or only once if it is the same for all of them."""
        return [
            self.cycles_back(times, lag) for lag in (lags[-1:] if 2 * lags.max() <= self.length else lags)
        ]


def interval_starts(times: pd.DatetimeIndex, step: pd.Timedelta, zone: str) -> pd.DatetimeIndex:
    """The local time at which each interval starts. An interval never straddles a clock change."""
    starts = times - step
    return starts if zone == "UTC" else starts.tz_localize("UTC").tz_convert(zone).tz_localize(None)


def delay(values: np.ndarray, lags: Iterable[int | np.ndarray], fill: float = np.nan) -> np.ndarray:
    """Shift the series later by each lag, and stack these on a new first axis. A lag may be an array."""
    lags, size = list(lags), values.shape[-1]
    delayed = np.empty((len(lags), *values.shape), values.dtype)
    for row, lag in zip(delayed, lags, strict=True):
        if isinstance(lag, np.ndarray):
            earlier = np.arange(size) - lag
            row[:] = np.where(earlier >= 0, values.take(earlier, axis=-1, mode="clip"), fill)
        else:
            row[..., :lag] = fill
            row[..., lag:] = values[..., : max(0, size - lag)]
    return delayed


def safe_divide(numerator: np.ndarray, divisor: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """The quotient where the divisor is positive, and ``otherwise`` elsewhere."""
    positive = divisor > 0
    return np.where(positive, numerator / np.where(positive, divisor, 1), otherwise)
