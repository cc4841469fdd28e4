"""One station's samples with its sun and its solar days, as the checks see them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.core.network import DAYTIME_ZENITH, flag_bits, quantity_of, time_step
from cyclogrid.core.quantities import Quantity
from cyclogrid.core.solar import extraterrestrial, sites

# Past this step, the sun at the middle of an interval says little about the rest of it.
LONG_STEP = 2 * HOUR
# The irradiance at which a PV plant is rated, in W/m².
FULL_SUN = 1000.0
# No real-time check looks further back than this, plus one night.
MEMORY = 14 * DAY
# The sun is high where the clear sky is this many times the quantity's `daylight`. With a lower sun,
# errors of the clear-sky model and of the sensor's cosine response outweigh an error of calibration.
_HIGH_SUN = 2.5
_DAYTIME_CLEAR_SKY = 10.0
_SUN_DEGREES_PER_HOUR = 15.0
# This keeps a sample at solar midnight in one day, however the axis was rounded.
_NUDGE_DAYS = 1e-8


class Calendar:
    """The time axis that the stations of a block share. Day 0 is the day before the first sample."""

    def __init__(self, data: xr.Dataset) -> None:
        self.times, self.step = times, step = pd.DatetimeIndex(data.time.values), time_step(data)
        self.first_date = (times[0] - step / 2).floor("D") - DAY
        self.middle = (times[0] - step / 2 - self.first_date) / DAY + np.arange(times.size) * (step / DAY)
        self.day_count = int(self.middle[-1]) + 2

    def date(self, day: int) -> str:
        return f"{self.first_date + int(day) * DAY:%Y-%m-%d}"

    def samples(self, hours: float) -> int:
        """How many samples it takes to cover so many hours."""
        return int(np.ceil(round(hours * (HOUR / self.step), 6)))

    @cached_property
    def extraterrestrial(self) -> np.ndarray:
        return extraterrestrial(self.times)

    @cached_property
    def daily_wave(self) -> np.ndarray:
        return np.exp(2j * np.pi * self.middle).astype(np.complex64)


@dataclass
class Series:
    """One station's record. ``clear_sky`` is an irradiance, even for a PV plant.

    ``usual_units`` says whether the values are in the table's unit. Capacity and position may be NaN.
    """

    calendar: Calendar
    quantity: Quantity
    usual_units: bool
    values: np.ndarray
    flags: np.ndarray | None
    zenith: np.ndarray | None
    clear_sky: np.ndarray | None
    latitude: float
    longitude: float
    capacity: float

    @cached_property
    def light(self) -> np.ndarray:
        """The irradiance, or a PV plant's output scaled so that its peak is `FULL_SUN`."""
        if not self.quantity.has_capacity:
            return self.values
        rating = np.fmax(self.capacity, self.recent_peak(MEMORY - DAY))
        return FULL_SUN * self.values / np.where(rating > 0, rating, np.nan)

    @property
    def high_sun(self) -> float:
        return _HIGH_SUN * self.quantity.daylight

    @cached_property
    def least_zenith(self) -> np.ndarray | None:
        """A lower bound on the zenith angle during each interval."""
        if self.zenith is None:
            return None
        return np.maximum(self.zenith - _SUN_DEGREES_PER_HOUR * (self.calendar.step / HOUR) / 2, 0)

    @cached_property
    def daytime(self) -> np.ndarray:
        """The samples on which a station is judged. Without a zenith or a clear sky, these are all."""
        if self.zenith is not None:
            return self.zenith < DAYTIME_ZENITH
        if self.clear_sky is not None:
            return self.clear_sky > _DAYTIME_CLEAR_SKY
        return np.ones(self.values.size, bool)

    @cached_property
    def solar_time(self) -> np.ndarray:
        """The station's mean solar time in days. Without a longitude, the clear sky shows it."""
        lead = (self.longitude / 360 + 0.5) % 1 - 0.5
        if np.isnan(lead) and self.clear_sky is not None:
            wave = (self.clear_sky * self.calendar.daily_wave)[self.values > 0]
            lead = float(-np.angle(-np.nansum(wave)) / (2 * np.pi))
        return self.calendar.middle + (0 if np.isnan(lead) else lead) + _NUDGE_DAYS

    @cached_property
    def day(self) -> np.ndarray:
        return self.solar_time.astype(np.intp)

    @cached_property
    def _day_starts(self) -> tuple[np.ndarray, np.ndarray]:
        edges = np.searchsorted(self.day, np.arange(self.calendar.day_count + 1))
        return (filled := np.diff(edges) > 0), edges[:-1][filled]

    def daily_sum(self, samples: np.ndarray) -> np.ndarray:
        (filled, starts), sums = self._day_starts, np.zeros(self.calendar.day_count, samples.dtype)
        sums[filled] = np.add.reduceat(samples, starts)
        return sums

    def recent_peak(self, span: pd.Timedelta) -> np.ndarray:
        """The highest daytime value in the span that ends with each sample."""
        window = pd.Series(np.where(self.daytime, self.values, np.nan))
        return window.rolling(max(1, span // self.calendar.step), min_periods=1).max().to_numpy()


def series_variables(network: xr.Dataset) -> xr.Dataset:
    """Select what `station_series` reads. Positions become variables, since blocks lose coordinates."""
    quantity = quantity_of(network)
    # A plant's own curve is fitted on checked data, so no check reads it.
    sun = ["zenith", *["clear_sky"] * quantity.has_clear_sky] if quantity.follows_sun else []
    variables = network[[quantity.name, *(key for key in sun if key in network)]].assign(sites(network))
    if "capacity_share" in network:
        # The checks know one capacity, so they see the output that a plant of that size would give.
        variables[quantity.name] = variables[quantity.name] / network["capacity_share"]
    return variables.assign(flags=flag_bits(network)) if "flags" in network else variables


def station_series(block: xr.Dataset) -> Iterator[Series]:
    calendar, quantity = Calendar(block), quantity_of(block)
    usual = quantity.has_clear_sky or block[quantity.name].attrs.get("units") in (None, quantity.units)
    arrays = {key: array.values for key, array in block.data_vars.items()}

    def sun(key: str, row: int) -> np.ndarray | None:
        known = key in arrays and not np.isnan(arrays[key][row]).all()
        return arrays[key][row].astype(np.float32, copy=False) if known else None

    for row, values in enumerate(arrays[quantity.name]):
        zenith, clear_sky = sun("zenith", row), sun("clear_sky", row)
        if quantity.has_plant_curve and zenith is not None and calendar.step <= LONG_STEP:
            clear_sky = FULL_SUN * np.maximum(np.cos(np.radians(zenith)), 0)
        yield Series(
            calendar,
            quantity,
            usual,
            values if values.dtype.kind == "f" else values.astype(float),
            arrays["flags"][row].astype(np.int32) if "flags" in arrays else None,
            zenith,
            clear_sky,
            *(float(arrays[key][row]) for key in ("north", "east", "rating")),
        )
