"""Covariates, a station's other sensors, as terms of the combined regression.

Each sensor becomes an anomaly from its recent days, in units of its recent spread, so that neither its
calibration nor the station's climate matters.
"""

import functools
import re
from collections.abc import Iterable

import numpy as np
import xarray as xr

from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.forecasting.methods.block import Block
from cyclogrid.forecasting.methods.regression.features import PRODUCT, products, running_mean
from cyclogrid.forecasting.phase import Cycle, delay

# Each view of the neighbours is a signed sum of their kernels: a mean, or a gradient across them.
VIEWS = {
    "around": {"within_150km": 1},
    "north_south": {"north": 1, "south": -1},
    "east_west": {"east": 1, "west": -1},
}
# These spans, plus the longest change or mean below, must stay within the regressions' window.
_LEVEL_DAYS, _SPREAD_DAYS = 18, 8
_MAX_ANOMALY = 4
_TERM = re.compile(rf"^(.+?)(?:\.({'|'.join(VIEWS)}))?(?:\.(change|mean)_(\d+)h)?(\.size)?$")

_OF_EVERY_SENSOR = ("", ".change_1h", ".around")
# Chosen by forward selection within INMET's training years.
_CHOSEN = (
    *("temperature.size", "temperature.mean_3h", "temperature.change_1h.size", "temperature.east_west"),
    *("temperature.around.change_1h", "temperature.around.mean_3h", "humidity.north_south.change_3h"),
    *("dew_point.change_1h.size", "dew_point.around.mean_12h", "dew_point.north_south"),
    *("dew_point.east_west.mean_12h", "dryness.east_west.change_3h", "warming.size"),
    *("pressure.mean_3h", "pressure.north_south", "pressure.around.change_1h"),
    *("wind_speed.around.mean_3h", "wind_speed.around.mean_12h", "wind_speed.north_south.mean_12h"),
    *("wind_east.east_west.mean_12h", "wind_north.north_south", "rain.east_west", "raining.around.change_1h"),
    *products("anomaly", "dew_point", "humidity.change_1h", "pressure.change_1h"),
    *products("anomaly", "wind_north.around", "rain.around"),
    *products("above_0.85", "temperature.change_1h", "dryness"),
    *products("above_0.6", "warming", "moisture"),
    *products("above_0.3", "warming"),
    *products("anomaly", "warming", "warming.size", "dryness", "moisture"),
    *products("variability_2h", "warming", "temperature.change_1h", "pressure.change_1h"),
    *products("mean_2h", "warming"),
    *products("above_1.0", "warming"),
    *products("variability_240h", "warming", "warming.size"),
    *products("present", "warming.change_1h", "raining", "temperature"),
    *products("within_150km", "rain.around", "warming"),
    *products("target_scale", "dew_point.around", "raining.around"),
    *products("target_ceiling", "wind_north.around", "raining.around"),
    *products("issue_scale", "humidity.around"),
    *products("annual_cosine", "dryness.change_1h", "dryness.around"),
    *products("east", "wind_east.around"),
    *products("north", "wind_north.around"),
)
SENSOR = "sensor:"


def sensor_terms(sensors: Iterable[str]) -> list[str]:
    """The terms that these sensors allow. Each has one factor that starts with ``sensor:``.

    >>> sensor_terms(["soil"])
    ['sensor:soil', 'sensor:soil.change_1h', 'sensor:soil.around']
    """
    sensors = list(sensors)
    terms = [f"{SENSOR}{sensor}{suffix}" for sensor in sensors for suffix in _OF_EVERY_SENSOR]
    for term in _CHOSEN:
        first, times, last = term.rpartition(PRODUCT)
        if last.split(".")[0] in sensors:
            terms.append(f"{first}{times}{SENSOR}{last}")
    return terms


def sensor_anomalies(covariates: xr.Dataset, cycle: Cycle) -> xr.Dataset:
    """``sensors`` on (station, sensor, time), each from its own past alone, and NaN where it has failed."""
    measured = {str(name): array.values.astype(np.float32) for name, array in covariates.data_vars.items()}
    rain = measured.pop("rain", None)
    measured = {name: _blank_if_stuck(values, cycle) for name, values in measured.items()}
    if "wind_direction" in measured:
        origin, speed = np.radians(measured.pop("wind_direction")), measured.get("wind_speed", 1)
        measured |= {"wind_east": -speed * np.sin(origin), "wind_north": -speed * np.cos(origin)}
    sensors = {name: np.array([_anomaly(row, cycle) for row in values]) for name, values in measured.items()}
    # These terms mean the same at any station and hour, so they are not turned into anomalies.
    if {"temperature", "dew_point"} <= set(measured):
        sensors["dryness"] = np.sqrt((measured["temperature"] - measured["dew_point"]).clip(0, 50)) / 2 - 1
    if "temperature" in measured:
        earlier = delay(measured["temperature"], [max(1, round(HOUR / cycle.step))])[0]
        sensors["warming"] = (measured["temperature"] - earlier).clip(-6, 6) / 2
    if "humidity" in measured:
        sensors["moisture"] = (measured["humidity"].clip(0, 100) - 65) / 20
    if rain is not None:
        sensors |= {"rain": np.log1p(rain.clip(0, 50)), "raining": np.sign(rain.clip(0))}
    values = np.stack(list(sensors.values()), axis=1, dtype=np.float32)
    return xr.Dataset({"sensors": (("station", "sensor", "time"), values)}, {"sensor": list(sensors)})


def sensor_series(block: Block, row: int, names: Iterable[str]) -> dict[str, np.ndarray]:
    """The named series of one station, NaN where their sensor gives nothing."""
    per_hour, known = HOUR / block.cycle.step, list(block.inputs.indexes.get("sensor", []))

    @functools.cache
    def seen(sensor: str, view: str) -> np.ndarray:
        if sensor not in known:
            return np.full(block.times.size, np.nan, np.float32)
        if not view:
            return block.inputs["sensors"].values[row, known.index(sensor)]
        return block.inputs["sensors_around"].values[row, known.index(sensor), list(VIEWS).index(view)]

    series = {}
    for name in names:
        sensor, view, operation, hours, size = _TERM.findall(name.removeprefix(SENSOR))[0]
        values = now = seen(sensor, view)
        if operation == "change":
            values = now - delay(now, [max(1, round(int(hours) * per_hour))])[0]
        elif operation == "mean":
            steps = int(hours) * per_hour
            values = running_mean(np.nan_to_num(now), np.isfinite(now), steps, max(1, 6 * steps), 1, 1e-4)
        values = np.where(np.isnan(values), 0, abs(values) if size else values)
        series[name] = np.where(np.isnan(now), np.nan, values)
    return series


def _blank_if_stuck(values: np.ndarray, cycle: Cycle) -> np.ndarray:
    """Treat a sensor as missing once its value has not changed for a day."""
    steps = np.arange(values.shape[1])
    last_change = np.maximum.accumulate(np.where(np.diff(values, prepend=np.nan) != 0, steps, 0), axis=1)
    return np.where(steps - last_change < max(3, DAY / cycle.step), values, np.nan)


def _anomaly(values: np.ndarray, cycle: Cycle) -> np.ndarray:
    day, present = max(1, DAY // cycle.step), np.isfinite(values)
    values = np.where(present, values, 0)
    anomaly = (values - running_mean(values, present, 15, _LEVEL_DAYS, day, 1e-9)) * present
    spread = np.sqrt(abs(running_mean(anomaly**2, present, 10 * day, _SPREAD_DAYS * day, 1, 1e-9)))
    # The spread of a constant series is rounding error, and must not be divided by.
    spread[~present | (spread <= 1e-5 * abs(values) + 1e-9)] = np.nan
    return (anomaly / spread).clip(-_MAX_ANOMALY, _MAX_ANOMALY)
