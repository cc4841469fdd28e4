"""Sun position and clear sky for a whole network, from one ephemeris."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import map_stations
from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.core.network import check_network, has_positions, in_time_spans, quantity_of, variable_name
from cyclogrid.core.quantities import Quantity
from cyclogrid.core.sphere import unit_vectors

# Refraction shows the sun down to this elevation, in degrees.
LOWEST_REFRACTED = -0.83337
# A longer interval can hold hours of sunshine and still have a dark middle.
LONGEST_MIDDLE_STEP = 3 * HOUR
# The clearest air lets this share of the sun through.
MOST_TRANSMITTED = 0.95
_LOWEST_LAND, _THIN_AIR, _HIGHEST_LAND = -500.0, 1600.0, 9000.0
# Declination and the equation of time are smooth: knots this far apart err by under 0.001 degrees.
_KNOT_SECONDS, _KNOTS_A_YEAR = 12 * 3600, 730
_SOLAR_PARALLAX = 8.794 / 3600
# pvlib's defaults, so that results equal those of `pvlib.location.Location`.
_DELTA_T, _TEMPERATURE = 67.0, 12.0


def add_sun(network: xr.Dataset) -> xr.Dataset:
    """Add ``zenith`` to irradiance and PV power, and ``clear_sky`` to irradiance, lazily if they are lazy.

    One that is there already is kept, and a network without positions gains neither.
    Clear sky is Ineichen's model with pvlib's Linke turbidity, averaged over each interval. The zenith
    angle is that of the interval's middle or, at steps over 3 h, its mean weighted by the sunlight.

    Parameters
    ----------
    network : xarray.Dataset
        With the coordinates ``latitude`` and ``longitude``, and ``altitude`` or else pvlib's map of it.

    Examples
    --------
    >>> from cyclogrid import simulate
    >>> sorted(add_sun(simulate.network(stations=1, days=2)[["ghi"]]))
    ['clear_sky', 'ghi', 'zenith']
    """
    network = check_network(network)
    quantity = quantity_of(network)
    attrs = sun_attrs(quantity)
    wanted = [name for name in (attrs if quantity.has_clear_sky else ["zenith"]) if name not in network]
    if not (wanted and quantity.follows_sun and has_positions(network)):
        return network
    blank = np.empty((1, network.sizes["time"]), np.float32)
    template = xr.Dataset({name: (("station", "time"), blank, attrs[name]) for name in wanted})
    compute = functools.partial(_sun_at_sites, wanted=wanted, quantity=quantity)
    sun = map_stations(
        functools.partial(in_time_spans, function=compute), site_blocks(network), template=template
    )
    return network.assign({name: sun[name].variable for name in wanted})


def sun_attrs(quantity: Quantity) -> dict[str, dict[str, str]]:
    """The attributes of ``clear_sky`` and ``zenith`` beside an irradiance."""
    standard = {"standard_name": quantity.clear_sky_standard_name} if quantity.clear_sky_standard_name else {}
    return {
        "clear_sky": {"long_name": "clear-sky irradiance", **standard, "units": "W m-2"},
        "zenith": {
            "long_name": "solar zenith angle of the interval",
            "standard_name": "solar_zenith_angle",
            "units": "degree",
        },
    }


def follows_sun(network: xr.Dataset) -> bool:
    return quantity_of(network).follows_sun


def sites(network: xr.Dataset) -> dict[str, xr.Variable]:
    """Latitude, longitude, altitude and capacity as ``north``, ``east``, ``height`` and ``rating``.

    Each is NaN where it is unknown or impossible. They are variables because a block of stations
    has no station coordinates.
    """
    north, east, height, rating = (
        network[name].values.astype(float) if name in network else np.nan
        for name in ("latitude", "longitude", "altitude", "capacity")
    )
    placed = np.broadcast_to((np.abs(north) <= 90) & np.isfinite(east), network.sizes["station"])
    places = {
        "north": np.where(placed, north, np.nan),
        "east": np.where(placed, east, np.nan),
        "height": np.where(placed & (height >= _LOWEST_LAND) & (height <= _HIGHEST_LAND), height, np.nan),
        "rating": np.broadcast_to(np.where(rating > 0, rating, np.nan), placed.shape),
    }
    return {name: xr.Variable("station", place) for name, place in places.items()}


def site_blocks(network: xr.Dataset) -> xr.Dataset:
    """The `sites` with the network's times and blocks, and none of its measurements."""
    found, measured = xr.Dataset(sites(network), network.coords), network[variable_name(network)]
    return found.chunk(station=measured.chunksizes["station"]) if measured.chunks else found


def placed_sites(block: xr.Dataset) -> Iterator[tuple[int, tuple[float, float, float]]]:
    """The row and the latitude, longitude and altitude of each of a block's `sites` that has a position."""
    places = zip(*(block[name].values.tolist() for name in ("north", "east", "height")), strict=True)
    return ((row, site) for row, site in enumerate(places) if not np.isnan(site[0]))


def cos_zenith(latitude: float, longitude: float, times: pd.DatetimeIndex) -> np.ndarray:
    """Cosine of the true zenith angle at one place, at the given UTC instants."""
    return unit_vectors(latitude, longitude) @ _sun_direction(_unix_seconds(times))


def extraterrestrial(times: pd.DatetimeIndex) -> np.ndarray:
    """Irradiance normal to the sun's rays above the atmosphere, W/m²."""
    from pvlib.irradiance import get_extra_radiation

    return get_extra_radiation(np.arange(367))[times.day_of_year].astype(np.float32)


class SunPath:
    """The sun's direction and strength at several points of each interval, which all stations share."""

    def __init__(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> None:
        ends = _unix_seconds(times)
        # Each interval is averaged over four points, or more if it is long, or one if it is very short.
        self.step, self.points = step, 1 if step <= HOUR / 30 else max(4, 4 * step // HOUR)
        before_end = step.total_seconds() * (np.arange(self.points) + 0.5) / self.points
        instants = (ends - before_end[:, np.newaxis]).ravel()
        directions = _sun_direction(np.append(instants, ends - step.total_seconds() / 2))
        self.direction, self.middle = map(np.ascontiguousarray, np.hsplit(directions, [instants.size]))
        day = (instants // DAY.total_seconds()).astype(np.int64)
        self.days = pd.to_datetime(np.arange(day.min(), day.max() + 1), unit="D")
        self.day = day - day.min()
        self.extraterrestrial = extraterrestrial(self.days)

    def height(self, latitude: float, longitude: float) -> np.ndarray:
        """The cosine of the zenith angle, on (point, time)."""
        return (unit_vectors(latitude, longitude) @ self.direction).reshape(self.points, -1)

    def zenith(self, latitude: float, longitude: float) -> np.ndarray:
        if self.step <= LONGEST_MIDDLE_STEP:
            return 90 - _elevation(unit_vectors(latitude, longitude) @ self.middle)
        height = self.height(latitude, longitude)
        light, highest = np.maximum(height, 0), height.max(axis=0)
        weighted = np.divide((light**2).sum(axis=0), light.sum(axis=0), out=highest, where=highest > 0)
        return 90 - _elevation(weighted)

    def clear_sky(
        self, latitude: float, longitude: float, altitude: float
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The columns of ``direction`` at which the sun is up, and ``ghi``, ``dni`` and ``dhi`` then."""
        from pvlib import clearsky, location

        longitude = (longitude + 180) % 360 - 180
        altitude = location.lookup_altitude(latitude, longitude) if np.isnan(altitude) else altitude
        height = self.height(latitude, longitude).ravel()
        lit = np.flatnonzero(height > np.sin(np.radians(LOWEST_REFRACTED)))
        turbidity = clearsky.lookup_linke_turbidity(self.days, latitude, longitude).to_numpy(np.float32)
        day = self.day[lit]
        return lit, clear_sky_at(height[lit], altitude, turbidity[day], self.extraterrestrial[day])

    def interval_means(self, lit: np.ndarray, irradiance: np.ndarray) -> np.ndarray:
        everywhere = np.zeros(self.day.size, np.float32)
        everywhere[lit] = irradiance
        return everywhere.reshape(self.points, -1).mean(axis=0)


@functools.lru_cache(maxsize=2)
def _ephemeris(start: pd.Timestamp, step: pd.Timedelta, size: int) -> SunPath:
    return SunPath(pd.date_range(start, periods=size, freq=step), step)


def sun_path(times: pd.DatetimeIndex) -> SunPath:
    return _ephemeris(times[0], (times[1] - times[0]).as_unit("ns"), times.size)


def _sun_at_sites(block: xr.Dataset, wanted: list[str], quantity: Quantity) -> xr.Dataset:
    path, shape = sun_path(block.indexes["time"]), (block.sizes["station"], block.sizes["time"])
    sun = {name: np.full(shape, np.nan, np.float32) for name in wanted}
    for row, (latitude, longitude, altitude) in placed_sites(block):
        if "zenith" in sun:
            sun["zenith"][row] = path.zenith(latitude, longitude)
        if "clear_sky" in sun:
            lit, sky = path.clear_sky(latitude, longitude, altitude)
            sun["clear_sky"][row] = path.interval_means(lit, sky[str(quantity.clear_sky)])
    return xr.Dataset({name: (("station", "time"), sun[name], sun_attrs(quantity)[name]) for name in wanted})


def clear_sky_at(
    height: np.ndarray, altitude: np.ndarray | float, turbidity: np.ndarray, extraterrestrial: np.ndarray
) -> dict[str, np.ndarray]:
    """``ghi``, ``dni`` and ``dhi``, elementwise, for cosines of the zenith angle of a sun that is up."""
    from pvlib import atmosphere, clearsky

    elevation, pressure = _elevation(height.astype(np.float32)), atmosphere.alt2pres(altitude)
    zenith = 90 - np.maximum(elevation + _refraction(elevation, pressure), 0)
    airmass = atmosphere.get_absolute_airmass(atmosphere.get_relative_airmass(zenith), pressure)
    with np.errstate(divide="ignore", invalid="ignore"):
        sky = clearsky.ineichen(zenith, airmass, turbidity, altitude, extraterrestrial)
        if np.all(altitude < _THIN_AIR):
            return dict(sky)
        # Ineichen's fit grows with altitude without limit, and passes the top of the atmosphere near 4 km.
        excess = np.fmax(sky["ghi"] / (MOST_TRANSMITTED * extraterrestrial * np.cos(np.radians(zenith))), 1)
    return {component: irradiance / excess for component, irradiance in sky.items()}


def _refraction(elevation: np.ndarray, pressure: np.ndarray | float) -> np.ndarray:
    """Refraction in degrees, by NREL's algorithm. pvlib's version takes no arrays when it uses numba."""
    density = pressure / 101_000 * 283 / (273 + _TEMPERATURE)
    return density * 1.02 / (60 * np.tan(np.radians(elevation + 10.3 / (elevation + 5.11))))


def _unix_seconds(times: pd.DatetimeIndex) -> np.ndarray:
    return (times.values - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _elevation(height: np.ndarray) -> np.ndarray:
    """Elevation in degrees as seen from the ground, from its sine at the Earth's centre."""
    height = height.clip(-1, 1)
    return np.degrees(np.arcsin(height)) - _SOLAR_PARALLAX * np.sqrt(1 - height**2)


def _sun_direction(seconds: np.ndarray) -> np.ndarray:
    """Unit vectors to the sun in the Earth's frame, from NREL's algorithm at fixed knots."""
    years = np.unique(seconds // (_KNOTS_A_YEAR * _KNOT_SECONDS)).tolist() or [0]
    knots, lead, declination = np.hstack([_year_of_knots(int(year)) for year in years])
    hour_angle = _rotation(seconds) + np.interp(seconds, knots, lead)
    return unit_vectors(np.interp(seconds, knots, declination), -hour_angle).T


@functools.lru_cache(maxsize=128)
def _year_of_knots(year: int) -> np.ndarray:
    """The times, the hour angle's lead and the declination for about a year, counted from 1970."""
    from pvlib import spa

    knots = (year * _KNOTS_A_YEAR + np.arange(_KNOTS_A_YEAR + 1)) * float(_KNOT_SECONDS)
    sidereal, ascension, declination = spa.solar_position(knots, 0, 0, 0, 0, 0, _DELTA_T, 0, 1, sst=True)
    # The hour angle turns once a day; only its slow lead over that rotation is interpolated.
    return np.array([knots, (sidereal - ascension - _rotation(knots) + 180) % 360 - 180, declination])


def _rotation(seconds: np.ndarray) -> np.ndarray:
    return seconds % 86400 / 240 - 180
