"""A simulated irradiance network at made-up sites in mainland Spain, the setting of the paper's study.

The cloud is a sum of bands. Each is one random series that sweeps across the country, so that a site
sees it after a delay set by the site's position. A site therefore needs no other site's values.
"""

import functools
import numbers

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import map_stations, station_chunks
from cyclogrid.core.durations import DAY, HOUR, Duration, format_duration, parse_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import COORDINATE_ATTRS, time_step
from cyclogrid.core.quantities import DEFAULT_QUANTITY
from cyclogrid.core.solar import add_sun

MAX_STATIONS = 100_000
MAX_DAYS = 40_000
MAX_SAMPLES_PER_STATION = 20_000_000

_DAYS_BETWEEN_GAPS = 60
_MEAN_GAP = pd.Timedelta(hours=9)

# (longitude, latitude), clockwise from Galicia, drawn a little inside the coast and the borders.
_OUTLINE = [
    (-8.9, 43.05), (-8.1, 43.2), (-7.8, 43.55), (-7.0, 43.4), (-5.8, 43.45), (-4.5, 43.28), (-3.0, 43.25),
    (-2.0, 43.2), (-1.4, 42.92), (-0.3, 42.68), (0.7, 42.6), (1.5, 42.3), (2.95, 42.25), (2.95, 41.9),
    (2.0, 41.42), (0.8, 41.15), (0.3, 40.5), (-0.2, 39.95), (-0.5, 39.4), (-0.35, 38.95), (-0.15, 38.73),
    (-0.68, 38.4), (-0.98, 37.75), (-1.6, 37.6), (-2.0, 37.25), (-2.2, 36.97), (-4.5, 36.85), (-5.25, 36.52),
    (-5.65, 36.22), (-6.05, 36.5), (-6.3, 37.05), (-6.8, 37.37), (-7.3, 37.35), (-7.25, 37.8), (-6.8, 38.2),
    (-7.1, 38.5), (-6.8, 39.0), (-7.15, 39.5), (-6.75, 39.9), (-6.7, 41.0), (-6.05, 41.55), (-6.5, 42.1),
    (-8.0, 42.25), (-8.55, 42.2), (-8.6, 42.7),
]  # fmt: skip

# Longitude and latitude of the region's centre, and the share of cloudy hours there.
_REGIONS = {
    "Atlantic": (-6.3, 43.5, 0.56),
    "Ebro": (-0.4, 42.0, 0.36),
    "Plateau": (-4.4, 40.3, 0.33),
    "Mediterranean": (-0.9, 38.8, 0.27),
    "South": (-5.2, 37.4, 0.22),
}

# Longitude, latitude, half-widths east and north in degrees, and height in metres.
_UPLANDS = [
    (-4.8, 41.7, 2.3, 1.1, 780),
    (-3.2, 39.3, 1.9, 1.2, 680),
    (-1.5, 40.6, 0.9, 0.7, 650),
    (0.5, 42.6, 1.7, 0.45, 1050),
    (-3.0, 37.4, 0.9, 0.45, 800),
]

_PLASTIC_NUMBER = 1.324717957244746
_CURVE_BITS = 12

# Memory in hours and share of the variance: weather systems, fronts, and fields of cloud.
_SCALES = ((40.0, 0.42), (9.0, 0.28), (2.5, 0.18))
_LOCAL_HOURS, _LOCAL_SHARE = 0.6, 0.12
_BANDS_PER_SCALE = 6
# Delays in hours for each kilometre: a westerly wind of 40 km/h, and the bands' scatter around it.
_DRIFT, _SCATTER = 1 / 40, 1 / 50
_LONGEST_DELAY = 48 * HOUR
_FINEST_BAND_STEP = pd.Timedelta(minutes=10)


def network(
    *,
    stations: int = 68,
    days: int = 1096,
    step: Duration = "30min",
    start: str = "2022-01-01",
    seed: int = 0,
) -> xr.Dataset:
    """A simulated network across mainland Spain, with ``ghi``, ``clear_sky`` and ``zenith``.

    Clouds drift eastward, and are commoner in the north and in winter. Each station has a few gaps.
    The result is lazy, and the same arguments always give the same values.

    Parameters
    ----------
    stations, days : int
        The size of the network: up to 100,000 stations and 40,000 days.
    step : str or timedelta
        The length of each interval.
    start : str
        The first day, in UTC.
    seed : int
        Chooses the sites, the clouds and the gaps.

    Examples
    --------
    >>> simulated = network(stations=3, days=2)
    >>> simulated.ghi.shape, simulated.attrs["simulated"]
    ((3, 96), 'true')
    """
    check_count("stations", stations, 1, MAX_STATIONS)
    check_count("days", days, 1, MAX_DAYS)
    check_count("seed", seed, 0, 2**63 - 1)
    times = _time_axis(start, days, parse_duration(step, "step"))
    sites = spanish_sites(stations, seed=seed).assign_coords(time=times)
    for name, attrs in COORDINATE_ATTRS.items():
        sites[name].attrs.update(attrs)

    dims, attrs = ("station", "time"), {**DEFAULT_QUANTITY.attrs, "comment": "simulated"}
    chunks = (station_chunks(stations, times.size), times.size)
    blank = da.zeros((stations, times.size), dtype=np.float32, chunks=chunks)
    sun = add_sun(xr.Dataset({"ghi": (dims, blank)}, sites.coords))
    inputs = sun[["clear_sky"]].assign(
        cloudiness=sites.cloudiness.variable,
        north=("station", sites.latitude.values),
        east=("station", sites.longitude.values),
        number=("station", np.arange(stations)),
    )
    template = xr.Dataset({"ghi": (dims, np.empty((1, times.size), np.float32), attrs)})
    measured = map_stations(functools.partial(_measurements, seed=seed), inputs, template=template)
    mark = {
        "source": f"Simulated by cyclogrid with seed {seed}; no value is a measurement",
        "simulated": "true",
    }
    return sun.assign(ghi=measured.ghi.assign_attrs(mark).variable).assign_attrs(
        mark, title="Simulated irradiance network across Spain"
    )


def check_count(name: str, value: object, least: int, most: int) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(
            f"Cannot simulate with {name}={value!r}. Give a whole number from {least} to {most:,}."
        )


def _time_axis(start: str, days: int, step: pd.Timedelta) -> pd.DatetimeIndex:
    size = days * DAY // step
    if step < pd.Timedelta(minutes=1) or not 2 <= size <= MAX_SAMPLES_PER_STATION:
        raise InputError(
            f"Cannot simulate {days} days at a step of {format_duration(step)}. Use a step of 1min or more "
            f"that gives each station from 2 to {MAX_SAMPLES_PER_STATION:,} samples."
        )
    try:
        first = pd.to_datetime(start, utc=True).tz_localize(None)
        return pd.date_range(first, periods=size, freq=step, unit="ns")
    except ValueError, OverflowError:
        raise InputError(
            f"Cannot simulate {days} days from {start!r}. Give a start such as 2022-01-01, "
            "and stay within the years 1678 to 2261."
        ) from None


def _measurements(sites: xr.Dataset, seed: int) -> xr.Dataset:
    step, size = time_step(sites), sites.sizes["time"]
    clouds = _cached_clouds(pd.Timestamp(sites.time.values[0]), step, size, seed)
    ghi = sites.clear_sky.values.copy()
    columns = (sites[name].values.tolist() for name in ("number", "north", "east", "cloudiness"))
    for series, number, latitude, longitude, cloudiness in zip(ghi, *columns, strict=True):
        random = np.random.default_rng([seed, 2, number])
        series *= clouds.clear_sky_index(latitude, longitude, cloudiness, random)
        for first in random.integers(size, size=random.poisson(size * (step / DAY) / _DAYS_BETWEEN_GAPS)):
            # No gap is long enough to cost a station of a short simulation its place in a study.
            length = min(1 + int(random.exponential(_MEAN_GAP / step)), size // 50)
            series[first : first + length] = np.nan
    return xr.Dataset({"ghi": (("station", "time"), ghi)})


def spanish_sites(count: int, *, seed: int) -> xr.Dataset:
    """Station coordinates and ``cloudiness``, ordered so that neighbours in the list are near in space."""
    random = np.random.default_rng([seed, 0])
    longitude, latitude = _spread(count, random).round(4).T
    centres = np.array(list(_REGIONS.values()))
    distance = np.hypot(0.76 * (longitude[:, None] - centres[:, 0]), latitude[:, None] - centres[:, 1])
    influence = np.exp(-((distance / 1.8) ** 2))
    relief = sum(
        height * np.exp(-(((longitude - east) / width) ** 2) - ((latitude - north) / depth) ** 2)
        for east, north, width, depth, height in _UPLANDS
    )
    numbers = [f"{number:0{max(3, len(str(count)))}d}" for number in range(1, count + 1)]
    return xr.Dataset(
        {"cloudiness": ("station", (influence * centres[:, 2]).sum(axis=1) / influence.sum(axis=1))},
        {
            "station": [f"SIM{number}" for number in numbers],
            "name": ("station", [f"Simulated {number}" for number in numbers]),
            "latitude": ("station", latitude),
            "longitude": ("station", longitude),
            "altitude": ("station", np.round(relief + random.uniform(10, 120, count))),
            "region": ("station", np.array(list(_REGIONS))[distance.argmin(axis=1)]),
        },
    )


def _spread(count: int, random: np.random.Generator) -> np.ndarray:
    """Points of an additive low-discrepancy sequence, which leaves neither clumps nor holes."""
    from matplotlib.path import Path

    corner, size = np.min(_OUTLINE, axis=0), np.ptp(_OUTLINE, axis=0)
    strides = _PLASTIC_NUMBER ** np.array([-1.0, -2.0])
    unit = (random.random(2) + np.arange(3 * count + 20)[:, None] * strides) % 1
    unit = unit[Path(_OUTLINE).contains_points(corner + size * unit)][:count]
    return corner + size * unit[np.argsort(_hilbert_position(unit), kind="stable")]


def _hilbert_position(unit: np.ndarray) -> np.ndarray:
    x, y = (unit * 2**_CURVE_BITS).astype(np.int64).T
    position = np.zeros_like(x)
    for bit in reversed(range(_CURVE_BITS)):
        right, upper = (x >> bit) & 1, (y >> bit) & 1
        position = 4 * position + ((3 * right) ^ upper)
        mirrored = (upper == 0) & (right == 1)
        x, y = np.where(mirrored, ~x, x), np.where(mirrored, ~y, y)
        x, y = np.where(upper, x, y), np.where(upper, y, x)
    return position


class Clouds:
    """The bands of cloud that all sites share."""

    def __init__(self, start: pd.Timestamp, step: pd.Timedelta, size: int, seed: int) -> None:
        band_step = max(step, _FINEST_BAND_STEP)
        self.step_hours, self.stride = step / HOUR, step / band_step
        self.margin = _LONGEST_DELAY // band_step + 2
        self.length = int(size * self.stride) + 2
        # Each band has its delay, in its own samples, for a kilometre to the east and one to the north.
        self.bands = []
        for scale, (hours, share) in enumerate(_SCALES):
            for band in range(_BANDS_PER_SCALE):
                random = np.random.default_rng([seed, 1, scale, band])
                angle = 2 * np.pi * (band + random.random()) / _BANDS_PER_SCALE
                delay = np.array([_DRIFT + _SCATTER * np.cos(angle), _SCATTER * np.sin(angle)])
                noise = _red_noise(random, self.length + 2 * self.margin + 1, hours * HOUR / band_step)
                self.bands.append((noise * (share / _BANDS_PER_SCALE) ** 0.5, delay * (HOUR / band_step)))
        day = pd.date_range(start, periods=size, freq=step).day_of_year.to_numpy(np.float32)
        self.winter = np.cos(2 * np.pi * (day - 20) / 365.25)

    def clear_sky_index(
        self, latitude: float, longitude: float, cloudiness: float, random: np.random.Generator
    ) -> np.ndarray:
        """One site's index: near 1 under a clear sky, near 0.4 under cloud, and seldom between."""
        from scipy.special import ndtri

        kilometres = np.array([85 * (longitude + 3), 111 * (latitude - 40)])
        passing = np.zeros(self.length, np.float32)
        for band, delay in self.bands:
            whole, part = divmod(self.margin - float((delay * kilometres).sum()), 1)
            seen = band[int(whole) :][: self.length + 1]
            passing += (1 - part) * seen[:-1] + part * seen[1:]
        passing = np.interp(np.arange(self.winter.size) * self.stride, np.arange(self.length), passing)
        local = _red_noise(random, self.winter.size, _LOCAL_HOURS / self.step_hours)
        cloud = passing.astype(np.float32) + _LOCAL_SHARE**0.5 * local
        cloud += float(ndtri(cloudiness)) + (0.75 - cloudiness) * self.winter
        # A long interval averages sun and shade, which blurs the two modes.
        cover = 0.5 + 0.5 * np.tanh(cloud / (0.2 + 0.1 * self.step_hours**0.5))
        clear = 1 + 0.012 * local - 0.015 * np.tanh(cloud + 1)
        overcast = 0.1 + 0.52 * np.exp(-0.9 * np.maximum(cloud, 0))
        return clear + cover * (overcast - clear)


_cached_clouds = functools.lru_cache(maxsize=1)(Clouds)


def _red_noise(random: np.random.Generator, size: int, memory: float) -> np.ndarray:
    """A stationary first-order autoregression of unit variance, with its memory in samples."""
    from scipy.signal import lfilter

    keep = np.exp(-1 / memory)
    shocks = random.standard_normal(size, np.float32)
    shocks[1:] *= np.sqrt(1 - keep**2)
    return lfilter([1], [1, -keep], shocks).astype(np.float32)
