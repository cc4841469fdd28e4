"""Kriging a quantity at each time: the transform before it, and the way back to physical values.

The table of quantities says whether the clear-sky index or the anomaly is kriged. Arrays end in (time,
place).
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cyclogrid.core.quantities import Quantity, clip_to_physical_limits, quantity_for
from cyclogrid.core.solar import LOWEST_REFRACTED, SunPath, clear_sky_at, extraterrestrial
from cyclogrid.core.sphere import unit_vectors
from cyclogrid.spatial.kriging import Kriging, Sites, distance_tiles, predict_with_pykrige
from cyclogrid.spatial.places import Places, read_world_map
from cyclogrid.spatial.variograms import fit_variogram

# The clear sky at a zenith angle of about 85°, in W/m².
DAYLIGHT = 40.0
_TWILIGHT, _USUAL_INDEX = 20.0, 0.7
# Twilight still gives a plant a little power above this elevation, in degrees.
_DARK_ELEVATION = -3.0
_PLACE_INSTANTS_AT_ONCE = 200_000


def to_index(
    values: np.ndarray, clear_sky: np.ndarray, twilight: float = _TWILIGHT, top: float = 2
) -> np.ndarray:
    """Divide by the clear sky. A little light added to both draws the index to a usual value at sunset."""
    return ((values + twilight * _USUAL_INDEX) / (clear_sky + twilight)).clip(0, top)


def from_index(
    index: np.ndarray, clear_sky: np.ndarray, twilight: float = _TWILIGHT, top: float = 2
) -> np.ndarray:
    values = index.clip(0, top) * (clear_sky + twilight) - twilight * _USUAL_INDEX
    return np.where(clear_sky == 0, 0, values.clip(0))


def hourly_means(values: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
    """Average on (hour of the day, station). An hour with no value gets the station's mean, or else zero."""
    table = pd.DataFrame(values)
    means = table.groupby(times.hour).mean().reindex(range(24))
    return means.fillna(table.mean()).fillna(0).to_numpy()


class Estimate(NamedTuple):
    value: np.ndarray
    kriged: np.ndarray  # The clear-sky index, or else the value before clipping.
    variance: np.ndarray  # The variance of ``kriged``, or NaN if it was not asked for.
    scale: np.ndarray  # What one unit of ``kriged`` is worth: zero at night.


class Field:
    """The variogram and the stations' usual offsets, fitted to a ``history`` on (time, station).

    With ``capacity_share``, all values are shares of each plant's capacity.
    """

    def __init__(
        self,
        history: np.ndarray,
        times: pd.DatetimeIndex,
        stations: Places,
        step: pd.Timedelta,
        name: str,
        capacity_share: bool,
    ) -> None:
        self.stations, self._step, self._quantity = stations, step, quantity_for(name)
        self._as_index = self._quantity.kriged_as == "clear_sky_index"
        self._limits: dict[str, Any] = {"smallest": smallest_of(history, self._quantity)}
        self._limits["capacity"] = 1 if capacity_share else np.nan
        if self._as_index:
            clear_sky = self._clear_sky(stations, times)
            index = to_index(history, clear_sky, top=self._quantity.max_index)
            history = np.where(clear_sky > clear_sky.max() / 4, index, np.nan)
        else:
            # An offset is from the network's mean at the same time, so missing seasons do not bias it.
            offsets = hourly_means(history - pd.DataFrame(history).mean(axis=1).to_numpy()[:, None], times)
            known = np.isfinite(history).any(axis=0)
            self._lapse = _lapse_rate(stations.altitude[known], offsets.mean(axis=0)[known])
            self._offsets = np.where(known, offsets - self._lapse * stations.altitude, np.nan)
            history = history - self._lapse * stations.altitude
        self._variogram = fit_variogram(history, stations.points)
        self._kriging = Kriging(Sites(stations.points), self._variogram)

    def estimate(
        self, values: np.ndarray, times: pd.Index, targets: Places | None, with_variance: bool, engine: str
    ) -> Estimate:
        """Estimate at the ``targets``. Without targets, estimate each station from the others."""
        places, quantity = self.stations if targets is None else targets, self._quantity
        if self._as_index:
            both = self.stations if targets is None else Places(*np.hstack([self.stations, targets]))
            clear_sky, top = self._clear_sky(both, times), quantity.max_index
            measured = to_index(values, clear_sky[:, : values.shape[-1]], top=top)
            index, variance = self._krige(measured, targets, with_variance, engine)
            clear_sky = clear_sky[:, -index.shape[-1] :]
            value = from_index(index, clear_sky, top=top)
            clip_to_physical_limits(value, quantity, ceiling=beam_limit(quantity, times), out=value)
            return Estimate(value, index, variance, np.where(clear_sky > 0, clear_sky + _TWILIGHT, 0))
        hours, hour = np.unique(times.hour, return_inverse=True)
        offsets = self._kriging.fill_absent(self._offsets[hours])
        anomaly = values - self._lapse * self.stations.altitude - offsets[hour]
        kriged, variance = self._krige(anomaly, targets, with_variance, engine)
        kriged += self._krige(self._offsets[hours], targets, False, engine)[0][hour]
        kriged += self._lapse * places.altitude
        dark = is_dark(places, times, self._step) if quantity.follows_sun else False
        value = clip_to_physical_limits(kriged, quantity, dark=dark, **self._limits)
        return Estimate(value, kriged, variance, np.where(dark, 0, np.ones(value.shape[-2:])))

    def is_scored(self, estimate: Estimate) -> np.ndarray:
        return estimate.scale > (DAYLIGHT + _TWILIGHT if self._as_index else 0)

    def _clear_sky(self, places: Places, times: pd.DatetimeIndex) -> np.ndarray:
        return clear_sky_at_places(places, times, self._step, str(self._quantity.clear_sky))

    def _krige(
        self, values: np.ndarray, targets: Places | None, with_variance: bool, engine: str
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, sites = values.reshape(-1, values.shape[-1]), self._kriging.sites
        if targets is None:
            estimate, variance = self._kriging.leave_one_out(rows)
        elif engine == "pykrige":
            predicted = [predict_with_pykrige(sites, self._variogram, row, targets.points) for row in rows]
            estimate, variance = np.stack(predicted, axis=1)
        else:
            tiles = distance_tiles(sites, targets.points)
            estimate, variance = self._kriging.predict(rows, tiles, with_variance=with_variance)
        variance = self._variogram.sill * variance.clip(0) if with_variance else variance
        return estimate.reshape(*values.shape[:-1], -1), variance.reshape(*values.shape[:-1], -1)


def smallest_of(values: np.ndarray, quantity: Quantity) -> float:
    """Give the least value for the clip. An unknown quantity that is never negative stays so."""
    return float(np.fmin.reduce(values, axis=None, initial=np.inf if quantity.is_known else 0))


def beam_limit(quantity: Quantity, times: pd.DatetimeIndex) -> np.ndarray | float:
    """Give the ceiling of an irradiance that faces the sun, which no bright cloud can raise, on (time, 1)."""
    return np.nan if quantity.on_horizontal else extraterrestrial(times)[:, np.newaxis]


def _lapse_rate(altitude: np.ndarray, mean: np.ndarray) -> float:
    """Fit the change with altitude, and shrink it towards zero as far as chance could explain it."""
    if altitude.size < 5 or np.ptp(altitude) < 100 or not np.ptp(mean):
        return 0.0
    (slope, _), covariance = np.polyfit(altitude, mean, 1, cov=True)
    return float(slope * max(0, 1 - 4 * covariance[0, 0] / slope**2)) if slope else 0.0


def clear_sky_at_places(places: Places, ends: pd.Index, step: pd.Timedelta, component: str) -> np.ndarray:
    """Compute the clear sky of `add_sun` on (time, place), for thousands of places and scattered times."""
    path, (latitude, longitude, altitude) = SunPath(pd.DatetimeIndex(ends), step), places
    monthly = read_world_map("LinkeTurbidities.h5", "LinkeTurbidity", latitude, longitude) / np.float32(20)
    month_weights, vertical = _month_weights(path.days)[path.day], unit_vectors(latitude, longitude)
    strength, lowest = path.extraterrestrial[path.day, None], np.float32(np.sin(np.radians(LOWEST_REFRACTED)))
    means = np.empty((len(ends), len(vertical)), np.float32)
    size = max(1, _PLACE_INSTANTS_AT_ONCE // path.day.size)
    for start in range(0, len(vertical), size):
        some = slice(start, start + size)
        height = (path.direction.T @ vertical[some].T).astype(np.float32)
        lit = np.flatnonzero(height.max(axis=1) > lowest)
        turbidity = month_weights[lit] @ monthly[some].T
        sky = clear_sky_at(height[lit].clip(lowest), altitude[some].astype("f4"), turbidity, strength[lit])
        irradiance = np.zeros_like(height)
        irradiance[lit] = np.where(height[lit] > lowest, sky[component], 0)
        means[:, some] = irradiance.reshape(path.points, len(ends), -1).mean(axis=0)
    return means


def is_dark(places: Places, ends: pd.DatetimeIndex, step: pd.Timedelta) -> np.ndarray:
    """Mark, on (time, place), the intervals in which the sun stays well below the horizon."""
    directions = SunPath(ends, step).direction.reshape(3, -1, len(ends))
    points, dark = places.points.T, np.ones((len(ends), places.latitude.size), bool)
    for direction in directions.transpose(1, 2, 0):
        dark &= direction @ points < np.sin(np.radians(_DARK_ELEVATION))
    return dark


def _month_weights(days: pd.DatetimeIndex) -> np.ndarray:
    """Weigh the months for each day, so that a month's value holds at its middle."""
    past_middle = (days.day - days.days_in_month / 2).to_numpy()
    other = days.to_period("M") + np.where(past_middle < 0, -1, 1)
    share = (2 * abs(past_middle) / (days.days_in_month + other.days_in_month).to_numpy())[:, None]
    months = np.eye(12)
    return ((1 - share) * months[days.month - 1] + share * months[other.month - 1]).astype(np.float32)
