"""Places and their altitudes: a network's stations, a table of sites, or the cells of a grid."""

import os
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import has_positions
from cyclogrid.core.notes import note
from cyclogrid.core.paths import PathName, Url
from cyclogrid.core.sphere import degrees, distances_km, merge_places, nearest_stations, unit_vectors
from cyclogrid.reading import read_positions
from cyclogrid.spatial.grid import MAX_CELLS, check_bounds, empty_grid, enclosing_bounds, grid_axes

type Where = PathName | pd.DataFrame | xr.Dataset | xr.DataArray | Mapping[str, Any]

_DESCRIBING = ("latitude", "longitude", "altitude", "name", "region", "capacity")
_LAND_ALTITUDES = (-500, 9000)
# A place is far from the stations beyond this many times their spacing.
REACH = 1.5
_NEVER_OUTLIER_KM = 300
_CELLS_PER_DEGREE = 12


class Places(NamedTuple):
    latitude: np.ndarray
    longitude: np.ndarray
    altitude: np.ndarray

    @property
    def points(self) -> np.ndarray:
        return unit_vectors(self.latitude, self.longitude)


def with_coordinates_loaded[Data: (xr.Dataset, xr.DataArray)](data: Data) -> Data:
    """Load lazy coordinates once. ``chunk`` makes them lazy, and each later look would compute them."""
    lazy = {name: coord.variable for name, coord in data.coords.items() if coord.chunks}
    return data.assign_coords({name: coord.compute(scheduler="synchronous") for name, coord in lazy.items()})


def places_of(data: xr.Dataset | xr.DataArray) -> Places:
    """List the stations, or a grid's cells row by row. An unknown altitude comes from the world map."""
    positions = [data[name].variable for name in ("latitude", "longitude")]
    positions.append(data["altitude"].variable if "altitude" in data.coords else xr.Variable((), np.nan))
    sizes = {dim: size for position in positions[:2] for dim, size in position.sizes.items()}
    latitude, longitude, altitude = (each.set_dims(sizes).values.astype(float).ravel() for each in positions)
    unknown = altitude != altitude.clip(*_LAND_ALTITUDES)
    if unknown.any():
        altitude[unknown] = ground_altitude(latitude[unknown], longitude[unknown])
    return Places(latitude, longitude, altitude)


def read_places(where: Where, *, units: str | None = None) -> xr.Dataset:
    """Read the coordinates of sites, on ``station``, or of a grid, on ``latitude`` and ``longitude``."""
    if isinstance(where, xr.Dataset | xr.DataArray):
        found = where.coords.to_dataset() if isinstance(where, xr.DataArray) else where
        is_grid = {"latitude", "longitude"} <= set(found.dims)
        return (_grid_coordinates if is_grid else _site_coordinates)(with_coordinates_loaded(found))
    if isinstance(where, Mapping):
        try:
            where = pd.DataFrame({name: np.atleast_1d(column) for name, column in where.items()})
        except ValueError:
            raise InputError(
                "The columns of the sites differ in length. For a grid, give an xarray Dataset with the "
                "dimensions latitude and longitude."
            ) from None
    if isinstance(where, pd.DataFrame):
        where = _name_sites(where)
    elif not isinstance(where, str | os.PathLike | Url):
        raise InputError(
            f"Cannot use a {type(where).__name__} as places. Give a file or DataFrame with the columns "
            "station, latitude and longitude, or an xarray object with those coordinates."
        )
    return _site_coordinates(read_positions(where, units=units))


def _name_sites(table: pd.DataFrame) -> pd.DataFrame:
    """Take the sites' names from the index, unless a column holds them."""
    is_named = "station" in table or any(not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes)
    if "station" in table or (is_named and isinstance(table.index, pd.RangeIndex)):
        return table.reset_index(drop=True)
    return table.rename_axis("station").reset_index()


def _site_coordinates(found: xr.Dataset) -> xr.Dataset:
    if "latitude" not in found.variables or "longitude" not in found.variables or found.latitude.ndim > 1:
        raise InputError("There are no sites with a latitude and a longitude. Give a row for each.")
    (dim,) = found.latitude.dims or ("station",)
    names = np.atleast_1d(found[dim].values) if dim in found.variables else np.arange(found.latitude.size)
    described = [name for name in _DESCRIBING if name in found.variables and set(found[name].dims) <= {dim}]
    coords = {
        name: ("station", np.broadcast_to(found[name].values, names.shape), found[name].attrs)
        for name in described
    }
    sites = xr.Dataset(coords={"station": names, **coords})
    return sites.isel(station=has_valid_position(sites, warn_of_unknown=True))


def _grid_coordinates(found: xr.Dataset) -> xr.Dataset:
    latitude, longitude = found.latitude.values, found.longitude.values
    is_possible = (abs(latitude) <= 90).all() and (abs(longitude) <= 540).all()
    if not (is_possible and {"latitude", "longitude"} <= set(found.coords)):
        raise InputError("A grid needs the coordinates latitude and longitude, in degrees.")
    if not 0 < (cells := latitude.size * longitude.size) <= MAX_CELLS:
        raise InputError(f"The grid has {cells:,} cells. Give from 1 to {MAX_CELLS:,}.")
    grid = empty_grid(latitude, longitude).set_coords("crs")
    if "altitude" in found.variables and set(found["altitude"].dims) <= set(grid.dims):
        return grid.assign_coords(altitude=found["altitude"].variable)
    return grid


def has_valid_position(data: xr.Dataset | xr.DataArray, *, warn_of_unknown: bool = False) -> np.ndarray:
    """Mark the stations whose position is known and possible, and warn of the impossible ones."""
    if not has_positions(data) or not data.latitude.dims == data.longitude.dims == ("station",):
        raise InputError("This needs the stations' latitude and longitude. Give them with `stations=`.")
    latitude, longitude = abs(data.latitude.values), abs(data.longitude.values)
    known, possible = ~np.isnan(latitude + longitude), (latitude <= 90) & (longitude <= 360)
    names = listed(data.station.values[known & ~possible])
    advice = "Check whether latitude and longitude are swapped."
    if possible.sum() <= known.sum() / 2:
        raise InputError(f"Most stations have no possible position: {names}. {advice}")
    if names:
        note(f"Left out for an impossible position: {names}. {advice}")
    if warn_of_unknown and not known.all():
        note(f"Left out for lack of a position: {listed(data.station.values[~known])}.")
    return possible


def find_outliers(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Mark the places, alone or in pairs, that are farther from the others than the network is wide."""
    points = unit_vectors(latitude, longitude)
    first, place = merge_places(points)
    if first.size < 6:
        return np.zeros(len(points), bool)
    sites = points[first]
    middle = np.median(sites, axis=0, keepdims=True)
    radius = np.quantile(distances_km(middle / (np.linalg.norm(middle) or 1), sites), 0.75, method="lower")
    to_second_neighbour = nearest_stations(*degrees(sites), 3)[1][:, 2]
    # Among few stations, a wide gap is more often chance.
    return (to_second_neighbour > max((3 + 30 / first.size) * radius, _NEVER_OUTLIER_KM))[place]


def ground_altitude(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Look up the altitude in metres, to the nearest 28, in cells of about 9 km. The sea is at 0."""
    codes = read_world_map("Altitude.h5", "Altitude", latitude, longitude)
    return np.where(codes == 255, 0, 28.0 * codes - 450)


def read_world_map(file: str, name: str, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Read one of pvlib's maps at many places. Its own look-ups open the file anew for each place."""
    import h5py

    path = resources.files("pvlib") / "data" / file
    with resources.as_file(path) as local, h5py.File(local) as content:
        cells = content[name]
        rows, columns = (
            np.rint(degrees * _CELLS_PER_DEGREE - 0.5).clip(0, size - 1).astype(int)
            for degrees, size in zip((90 - latitude, (longitude + 180) % 360), cells.shape, strict=False)
        )
        window = cells[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    return window[rows - rows.min(), columns - columns.min()]


def grid_around(
    network: xr.Dataset,
    *,
    grid_step: float | None = None,
    bounds: Sequence[float] | None = None,
    surfaces: int = 1,
) -> xr.Dataset:
    """Make an empty grid over the stations, as `krige` does, for so many ``surfaces``."""
    stations = network.isel(station=has_valid_position(network))
    latitude, longitude = stations.latitude.values, stations.longitude.values
    framed = ~find_outliers(latitude, longitude)
    area = enclosing_bounds(latitude[framed], longitude[framed]) if bounds is None else check_bounds(bounds)
    return empty_grid(*grid_axes(area, grid_step, stations=latitude.size, surfaces=surfaces))
