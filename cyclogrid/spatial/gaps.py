"""`fill_gaps`: estimating a network's missing values from neighbours and from each station's history."""

import functools

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from cyclogrid.core.blocks import is_lazy
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import accepted, check_network, has_positions, variable_name
from cyclogrid.core.quantities import clip_to_physical_limits, quantity_for
from cyclogrid.core.solar import add_sun
from cyclogrid.core.sphere import degrees, nearest_stations
from cyclogrid.core.stage import stage
from cyclogrid.spatial.calibration import random_subset
from cyclogrid.spatial.field import beam_limit, from_index, hourly_means, is_dark, smallest_of, to_index
from cyclogrid.spatial.interpolation import MIN_STATIONS
from cyclogrid.spatial.kriging import Kriging, Sites, distance_tiles
from cyclogrid.spatial.places import Places, has_valid_position, places_of, with_coordinates_loaded
from cyclogrid.spatial.variograms import can_fit_variogram, fit_variogram

MAX_STATIONS, MAX_VALUES = 2000, 20_000_000
_KRIGED_NEIGHBOURS, _NEIGHBOURS, _TIMED_NEIGHBOURS = 24, 12, 6
# The penalty shrinks the correction to zero for a station with only a few days of history.
_RIDGE = 10.0
_TWILIGHT_SHARE = 0.02


@stage
def fill_gaps(network: xr.Dataset) -> xr.Dataset:
    """Replace a network's missing and flagged values by estimates, lazily if it is lazy.

    A station is kriged from the others, and corrected by how it has differed from them: by hour and season,
    in timing, and towards each neighbour. Near the ends of a gap the estimate bends to meet the station's own
    values. It draws on later data, so it is never trained on, forecast from or scored against.

    Parameters
    ----------
    network
        As from `read` or `quality_control`. A station with no position is filled from its own history alone.

    Returns
    -------
    xarray.Dataset
        The network with the boolean variable ``filled``, which is true at the estimates.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=6, days=10, step="1h").compute()
    >>> network.ghi[0, 100:124] = float("nan")
    >>> whole = cg.fill_gaps(network)
    >>> bool(whole.ghi.notnull().all()), int(whole.filled[0, 100:124].sum())
    (True, 24)
    """
    network = with_coordinates_loaded(check_network(network))
    name, measured = variable_name(network), accepted(network).where(np.isfinite)
    if measured.sizes["station"] > MAX_STATIONS or measured.size > MAX_VALUES:
        raise InputError(
            f"Gaps are filled in memory, for up to {MAX_STATIONS:,} stations and {MAX_VALUES:,} values. "
            f"This network has {measured.sizes['station']:,} and {measured.size:,}. "
            "Fill a region or a period at a time."
        )
    places = np.full((3, network.sizes["station"]), np.nan)
    if has_positions(network):
        known = has_valid_position(network)
        places[:, known] = places_of(network.isel(station=known))
    capacity = network["capacity"].values if "capacity" in network.coords else np.nan
    used = network["used"].values.astype(bool) if "used" in network.coords else True
    clear_sky = add_sun(network).get("clear_sky")
    estimate = functools.partial(
        _estimate_all, times=network.indexes["time"], places=Places(*places), used=used, capacity=capacity
    )
    job = delayed(estimate)(name, measured.data, None if clear_sky is None else clear_sky.data)
    dtype = np.result_type(network[name].dtype, np.float32)
    estimates = da.from_delayed(job, measured.shape, np.float32).astype(dtype)
    estimates = estimates.rechunk(measured.chunks or -1) if is_lazy(network) else estimates.compute()
    filled = measured.isnull().variable & np.isfinite(xr.Variable(measured.dims, estimates))
    filled.attrs = {"long_name": "whether the value is an estimate, not a measurement"}
    whole = network[name].variable.copy(data=np.where(filled.data, estimates, network[name].data))
    return network.assign({name: whole, "filled": filled})


def _estimate_all(
    name: str,
    measured: np.ndarray,
    clear_sky: np.ndarray | None,
    times: pd.DatetimeIndex,
    places: Places,
    used: np.ndarray | bool,
    capacity: np.ndarray | float,
) -> np.ndarray:
    """Estimate every value on (station, time). The result is NaN where nothing is known."""
    values, points, quantity = measured.T.astype(float), places.points, quantity_for(name)
    table = pd.DataFrame(values)
    # Each station is standardised, so that plants or loads of any size can inform one another.
    usual, spread = hourly_means(values, times)[times.hour], table.std().to_numpy()
    spread = np.where(spread > 0, spread, np.where(table.count() > 0, 1, np.nan))
    scaled, weights = (values - usual) / spread, np.ones(values.shape)
    sunny = np.zeros(len(points), bool) if clear_sky is None else np.isfinite(clear_sky).any(axis=1)
    if clear_sky is not None and sunny.any():
        peak = np.nanmax(clear_sky[sunny], axis=1).clip(1e-9)
        sky = (clear_sky[sunny].T / peak, _TWILIGHT_SHARE, quantity.max_index)
        scaled[:, sunny] = to_index(values[:, sunny] / peak, *sky)
        weights[:, sunny] = np.nan_to_num(2 * sky[0])
    linked = np.isfinite(points).all(axis=1) & (sunny | ~sunny.any())

    estimates = _from_neighbours(scaled, weights, times, points, linked, linked & used)
    lacking = (np.isnan(estimates) & np.isnan(scaled)).any(axis=0)
    fallback = _from_own_history(scaled[:, lacking], times)
    estimates[:, lacking] = np.where(np.isnan(estimates[:, lacking]), fallback, estimates[:, lacking])
    for station in range(len(points)):
        residual = np.where(weights[:, station] > 0.1, scaled[:, station] - estimates[:, station], np.nan)
        estimates[:, station] += _interpolate_residual(residual, weights[:, station])

    whole = usual + spread * estimates
    if sunny.any():
        whole[:, sunny] = peak * from_index(estimates[:, sunny], *sky)
    dark = is_dark(places, times, times[1] - times[0]) if quantity.follows_sun else False
    # Without a position, the night is the hours in which the station has never given anything.
    dark = np.where(np.isnan(places.latitude), usual <= 0, dark)
    largest = table.max().to_numpy()
    ceiling = largest if quantity.has_capacity else beam_limit(quantity, times)
    limits: dict = {"smallest": smallest_of(values, quantity), "largest": largest, "capacity": capacity}
    return clip_to_physical_limits(whole, quantity, ceiling=ceiling, dark=dark, **limits).T.astype("f4")


def _from_own_history(scaled: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
    """Add the anomaly of the surrounding weeks to the hour's mean. A station with no value stays NaN."""
    usual = hourly_means(scaled, times)[times.hour]
    season = pd.DataFrame(scaled - usual, times).rolling("28D", center=True).mean()
    return usual + season.interpolate(limit_direction="both").to_numpy()


def _from_neighbours(
    scaled: np.ndarray,
    weights: np.ndarray,
    times: pd.DatetimeIndex,
    points: np.ndarray,
    linked: np.ndarray,
    donors: np.ndarray,
) -> np.ndarray:
    """Estimate each ``linked`` station from the ``donors``. The result is NaN where none is present."""
    estimates = np.full(scaled.shape, np.nan)
    rows = random_subset(pd.RangeIndex(len(times)))
    history = np.where(weights[rows] > 0.5, scaled[rows], np.nan)[:, donors]
    if np.isfinite(history).any(axis=0).sum() < MIN_STATIONS or not can_fit_variogram(history):
        return estimates
    variogram, known = fit_variogram(history, points[donors]), np.where(donors, scaled, np.nan)
    estimates[:, linked] = Kriging(Sites(points[linked]), variogram).leave_one_out(known[:, linked])[0]
    present, hours = np.isfinite(known), np.eye(24)[times.hour]
    # This is 1 at the December solstice. Shade and tilt change with the sun's declination.
    season = np.cos(2 * np.pi * (times.day_of_year.to_numpy() + 10) / 365.25)[:, None]
    calendar = np.hstack([np.ones_like(season), hours, season, hours * season])
    for station in np.flatnonzero(linked & np.isnan(scaled).any(axis=0)):
        own, weight, kriged = scaled[:, station], weights[:, station], estimates[:, station]
        # The correction is learned from the neighbours that are there during the gaps, and from no others.
        gap = weight * np.isnan(own)
        helpful = np.flatnonzero(gap @ present > gap.sum() / 2)
        count = min(helpful.size, _KRIGED_NEIGHBOURS)
        rows, _ = nearest_stations(*degrees(points[helpful]), count, to=degrees(points[[station]]))
        nearest = helpful[rows[0]]
        neighbours = np.where(present[:, nearest], known[:, nearest], kriged[:, None])
        if nearest.size:
            sites = Sites(points[nearest])
            tiles = distance_tiles(sites, points[[station]])
            kriged = Kriging(sites, variogram).predict(neighbours, tiles, with_variance=False)[0][:, 0]
        estimates[:, station] = _correct_bias(kriged, own, neighbours[:, :_NEIGHBOURS], calendar, weight)
    return estimates


def _correct_bias(
    kriged: np.ndarray, own: np.ndarray, neighbours: np.ndarray, calendar: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Add a ridge regression of the kriging error, fitted wherever the station has a value."""
    level = kriged[:, None]
    padded = np.pad(neighbours[:, :_TIMED_NEIGHBOURS], ((1, 1), (0, 0)), mode="edge")
    departures = np.hstack([neighbours, padded[:-2], padded[2:]]) - level
    terms = np.nan_to_num(np.hstack([level.clip(-2, 2) ** np.array([0, 2, 3]), calendar * level, departures]))
    known = np.isfinite(own - kriged) & (weights > 0)
    weighted = terms[known] * weights[known, None]
    gram = weighted.T @ weighted + _RIDGE * np.eye(terms.shape[1])
    return kriged + terms @ np.linalg.solve(gram, weighted.T @ ((own - kriged) * weights)[known])


def _interpolate_residual(residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Estimate the residual between the known ones, as if it were a first-order autoregression."""
    known, steps = np.isfinite(residual), np.arange(residual.size)
    weighted = residual * weights
    pairs = known[1:] & known[:-1]
    earlier, later = weighted[:-1][pairs], weighted[1:][pairs]
    memory = np.clip(earlier @ later / (np.sqrt((earlier @ earlier) * (later @ later)) or 1), 0, 0.999)
    before = np.maximum.accumulate(np.where(known, steps, -1))
    after = np.minimum.accumulate(np.where(known, steps, steps.size)[::-1])[::-1]
    back = np.where(known | (before < 0), 0, memory ** (steps - before))
    ahead = np.where(known | (after == steps.size), 0, memory ** (after - steps))
    ends = np.append(np.nan_to_num(residual), 0)
    bridged = back * (1 - ahead**2) * ends[before] + ahead * (1 - back**2) * ends[after]
    return bridged / (1 - (back * ahead) ** 2)
