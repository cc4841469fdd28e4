"""The phase of each sample in the cycle, and statistics grouped by it."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.blocks import map_stations
from cyclogrid.durations import DAY, HOUR, Duration, count_steps, format_duration, parse_horizons
from cyclogrid.errors import InputError
from cyclogrid.network import accepted, check_network, clock, time_step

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
    def of(cls, network: xr.Dataset, period: Duration) -> "Cycle":
        step = time_step(network)
        length = count_steps(period, step, "period")
        if length > network.sizes["time"]:
            raise InputError(
                f"The period {format_duration(length * step)} is longer than the data used, which span "
                f"{format_duration(network.sizes['time'] * step)}. Give more data or a shorter --period."
            )
        return cls(step, length, clock(network))

    @property
    def period(self) -> pd.Timedelta:
        return self.length * self.step

    @property
    def day(self) -> int:
        """Steps in a day if the cycle is made of whole days, as a week is; else in the cycle."""
        return self.length if self.period % DAY or DAY % self.step else DAY // self.step

    @property
    def coordinate(self) -> xr.Variable:
        comment = f"steps of {format_duration(self.step)} from 00:00 {self.clock} to the end of the interval"
        attrs = {"long_name": "phase in the cycle", "comment": comment}
        return xr.Variable("phase", np.arange(self.length, dtype=np.int32), attrs)

    def phase(self, times: pd.DatetimeIndex) -> np.ndarray:
        """The phase of the intervals that end at ``times``."""
        ends = interval_starts(times, self.step, self.clock) + self.step
        return (ends.values - _ORIGIN) // self.step.to_timedelta64() % self.length

    def lags(self, horizons: pd.TimedeltaIndex) -> np.ndarray:
        return np.asarray(horizons // self.step)

    def whole_cycles(self, lags: np.ndarray) -> np.ndarray:
        """For each lag, the steps back to the latest known value of the target's phase."""
        return -(-lags // self.length) * self.length


def interval_starts(times: pd.DatetimeIndex, step: pd.Timedelta, zone: str) -> pd.DatetimeIndex:
    """What the zone's clock shows as each interval starts; an interval never straddles a clock change."""
    return (times - step).tz_localize("UTC").tz_convert(zone).tz_localize(None)


def phase_statistics(
    network: xr.Dataset, *, period: Duration = "1D", horizons: Duration | Iterable[Duration] | None = None
) -> xr.Dataset:
    """Statistics of each station for each phase of the cycle, lazily if the network is lazy.

    ``mean``, ``std`` and ``count`` are on (station, phase). Three correlations are on (horizon, station,
    phase), by the target's phase: ``correlation`` of the target with the latest value,
    ``cycle_correlation`` of the target with its value a cycle earlier, and ``input_correlation`` of
    those two inputs with each other. A correlation is 0 where it is undefined, as at night.
    """
    network = check_network(network)
    cycle = Cycle.of(network, period)
    leads = parse_horizons(horizons, cycle.step)
    values = accepted(network)
    statistics = map_stations(
        functools.partial(_block_statistics, cycle=cycle, lags=cycle.lags(leads)),
        xr.Dataset({"values": values}),
    )
    for name in ("mean", "std"):
        statistics[name].attrs["units"] = values.attrs.get("units", "1")
    hours = ("phase", np.arange(cycle.length) * (cycle.step / HOUR), {"long_name": "hours into the cycle"})
    return statistics.assign_coords(
        phase=cycle.coordinate, hour=hours, horizon=("horizon", leads, HORIZON_ATTRS)
    ).assign_attrs(network.attrs, period=format_duration(cycle.period), clock=cycle.clock)


def _block_statistics(block: xr.Dataset, cycle: Cycle, lags: np.ndarray) -> xr.Dataset:
    values, groups = block["values"].values, PhaseGroups(cycle, block.indexes["time"])
    mean = groups.mean(values)
    anomaly = values - mean[:, groups.phase]
    latest, last_cycle = delay(anomaly, lags), delay(anomaly, cycle.whole_cycles(lags))
    by_phase, by_horizon = ("station", "phase"), ("horizon", "station", "phase")
    statistics = {
        "mean": (by_phase, mean, "mean"),
        "std": (by_phase, np.sqrt(groups.mean(anomaly**2)), "standard deviation"),
        "count": (by_phase, groups.sum(np.isfinite(values)).astype(np.int32), "number of samples"),
        "correlation": (by_horizon, groups.correlation(latest, anomaly), "target against latest value"),
        "cycle_correlation": (
            by_horizon,
            groups.correlation(last_cycle, anomaly),
            "target against last cycle",
        ),
        "input_correlation": (
            by_horizon,
            groups.correlation(latest, last_cycle),
            "latest value against last cycle",
        ),
    }
    return xr.Dataset(
        {name: (dims, data, {"long_name": text}) for name, (dims, data, text) in statistics.items()}
    )


class PhaseGroups:
    """Reductions of the last axis, time, to phases. Only `sum` needs values without gaps."""

    def __init__(self, cycle: Cycle, times: pd.DatetimeIndex) -> None:
        self.length = cycle.length
        self.phase = cycle.phase(times)

    def sum(self, values: np.ndarray) -> np.ndarray:
        rows = xr.DataArray(
            values.reshape(-1, self.phase.size), dims=("row", "time"), coords={"phase": ("time", self.phase)}
        )
        grouped = rows.groupby("phase").sum(dtype=np.float64, skipna=False, engine="flox")
        sums = np.zeros((rows.sizes["row"], self.length))
        sums[:, grouped.phase.values] = grouped.values
        return sums.reshape(*values.shape[:-1], self.length)

    def mean(self, values: np.ndarray) -> np.ndarray:
        present = np.isfinite(values)
        return ratio(self.sum(np.where(present, values, 0)), self.sum(present), otherwise=np.nan)

    def correlation(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return correlation(first, second, self.sum)


def correlation(
    first: np.ndarray, second: np.ndarray, total: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Pearson's correlation over the pairs that are present, 0 where undefined; ``total`` sums."""
    present = np.isfinite(first) & np.isfinite(second)
    u, v = np.where(present, first, 0), np.where(present, second, 0)
    count, sum_u, sum_v, sum_uu, sum_vv, sum_uv = map(total, (present, u, v, u * u, v * v, u * v))
    spread_u, spread_v = count * sum_uu - sum_u**2, count * sum_vv - sum_v**2
    # What is left of a constant after the subtraction is rounding error, not variance.
    varies = (spread_u > 1e-6 * count * sum_uu) & (spread_v > 1e-6 * count * sum_vv)
    return ratio(count * sum_uv - sum_u * sum_v, np.sqrt(np.where(varies, spread_u * spread_v, 0))).clip(
        -1, 1
    )


def ratio(numerator: np.ndarray, divisor: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """The quotient where the divisor is positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(divisor > 0, numerator / divisor, otherwise)


def delay(values: np.ndarray, lags: Iterable[int], fill: float = np.nan) -> np.ndarray:
    """For each lag, the series as it was that many steps earlier; the lags make a new first axis."""
    lags, size = list(lags), values.shape[-1]
    delayed = np.empty((len(lags), *values.shape), values.dtype)
    for row, lag in zip(delayed, lags, strict=True):
        row[..., :lag] = fill
        row[..., lag:] = values[..., : max(0, size - lag)]
    return delayed
