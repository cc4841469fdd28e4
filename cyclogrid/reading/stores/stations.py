"""Finds a store's stations: along a dimension, in a CF ragged array, or as the nearest cells of a grid."""

import re
import secrets
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from dask.array.core import normalize_chunks
from dask.base import tokenize

from cyclogrid.core.sphere import arc_km, nearest_stations, unit_vectors
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.positions import FIELDS, Place
from cyclogrid.reading.schema.units import megawatts
from cyclogrid.reading.schema.vocabulary import role_of
from cyclogrid.reading.tables.delimited import decode
from cyclogrid.reading.tables.sources import UnreadableError

# Every spelling that CF allows.
_BY_UNITS = {
    f"degree{plural}{side}": role
    for role, name in (("latitude", "north"), ("longitude", "east"))
    for plural in ("", "s")
    for side in (f"_{name}", f"_{name[0].upper()}", name[0].upper())
}
_METRES = {"km": 1000, "ft": 0.3048, "feet": 0.3048}
# A single cell does not show its size. This is half the diagonal of ERA5's.
_POINT_REACH_KM = 20.0
_BLOCK_BYTES = 2**24
# The files of an archive share one grid, and searching a large one takes a second.
_known_cells: dict[str, tuple[np.ndarray, np.ndarray]] = {}


def station_ids(dataset: xr.Dataset, dim: Hashable | None, options: Options) -> list[str] | None:
    """The station identifiers along ``dim``, or the scalar one if ``dim`` is None. None if there are none."""
    labels = {
        str(name): array for name, array in dataset.variables.items() if array.dims == ((dim,) if dim else ())
    }
    candidates = [
        *(name for name in labels if name == options.columns.get("station")),
        *(name for name, array in labels.items() if array.attrs.get("cf_role") == "timeseries_id"),
        *(name for name in labels if name == dim and labels[name].dtype.kind not in "fiu"),
        *(name for role in ("station", "name") for name in labels if role_of(name)[0] == role),
        *(name for name in labels if name == dim),
    ]
    candidates = [name for name in candidates if labels[name].dtype.kind != "M"]
    return _texts(labels[candidates[0]]) if candidates else None


def place_variables(dataset: xr.Dataset) -> dict[str, Hashable]:
    found: dict[str, Hashable] = {}
    for name, array in sorted(dataset.variables.items(), key=lambda item: role_of(str(item[0]))[1]):
        standard = str(array.attrs.get("standard_name")).removeprefix("surface_")
        role = role_of(str(name))[0] or _BY_UNITS.get(str(array.attrs.get("units"))) or standard
        # Neither a sensor's height above the ground nor a rotated pole's coordinates place a station.
        if role in FIELDS and standard not in ("height", "grid_latitude", "grid_longitude"):
            found.setdefault(role, name)
    return found


def read_places(dataset: xr.Dataset, dim: Hashable | None, count: int, units: str | None) -> list[Place]:
    """Each station's position, name and capacity. ``units`` are the measurement's units."""
    columns: dict[str, list] = {}
    for role, name in place_variables(dataset).items():
        array = dataset.variables[name]
        if dim is None and array.size and (array.values == array.values.flat[0]).all():
            array = array[(0,) * array.ndim]  # the only station's place, repeated for each time
        if array.dims not in ((dim,), ()):
            continue
        written, array = str(array.attrs.get("units")), array.set_dims({dim or "station": count})
        if role in ("name", "region"):
            columns[role] = _texts(array)
        elif array.dtype.kind in "fiu":
            # By way of text, so that a float32 52.6 stays 52.6.
            numbers = array.values.astype(str).astype(float)
            numbers = np.where((numbers > -999) & (numbers < 1e30), numbers, np.nan)
            if role == "capacity" and written != units and (size := megawatts(written)):
                columns["capacity_mw"], numbers = (size * numbers).tolist(), np.nan * numbers
            columns[role] = (_METRES.get(written, 1) * numbers).tolist()
    taken = {dim, *place_variables(dataset).values()}
    labels = {name: array for name, array in dataset.variables.items() if array.dims == (dim,)}
    groups = {
        str(name): _texts(array)
        for name, array in labels.items()
        if array.dtype.kind in "OSTUiu" and name not in taken and "cf_role" not in array.attrs
    }
    if groups:
        columns["groups"] = pd.DataFrame(groups).to_dict("records")
    if count == 1:
        columns = {role: [value] for role, value in _place_in_attributes(dataset.attrs).items()} | columns
    return [
        {role: each[row] for role, each in columns.items() if role == "capacity" or pd.notna(each[row])}
        for row in range(count)
    ]


def split_by_station(dataset: xr.Dataset, time: str, options: Options) -> list[xr.Dataset]:
    """Split the dataset by station if stations have their own times, as in CF's ragged arrays."""
    dims = dataset[time].dims
    if len(dims) == 2:
        dim = min(dims, key=lambda dim: dataset.sizes[dim] * (station_ids(dataset, dim, options) is None))
        return [_one_station(dataset, dim, row, options) for row in range(dataset.sizes[dim])]
    for array in dataset.variables.values():
        if dims == (array.attrs.get("sample_dimension"),):
            dim, owners = array.dims[0], np.repeat(np.arange(array.size), array.fillna(0).values.astype(int))
        elif array.dims == dims and array.attrs.get("instance_dimension") in dataset.dims:
            dim, owners = array.attrs["instance_dimension"], array.values
        else:
            continue
        loaded = dataset.compute()
        # Rows that are reserved for later belong to no station.
        groups = {
            row: np.flatnonzero(owners[: dataset[time].size] == row) for row in range(dataset.sizes[dim])
        }
        return [
            _one_station(loaded.isel({dims[0]: rows}), dim, row, options)
            for row, rows in groups.items()
            if rows.size
        ]
    unindexed = dataset.drop_vars([time, *dims], errors="ignore")
    if len(dims) == 1 and (ids := station_ids(unindexed, dims[0], options)):
        loaded, placing = dataset.compute(), [unindexed[name] for name in place_variables(unindexed).values()]
        return [
            loaded.isel({dims[0]: rows}).assign_coords(
                {array.name: array.variable[rows[-1]] for array in placing if array.dims == dims}
                | {"station_id": ((), station, {"cf_role": "timeseries_id"})}
            )
            for station, rows in pd.Series(ids).groupby(np.array(ids)).indices.items()
        ]
    return [dataset]


def _place_in_attributes(attrs: Mapping[Hashable, object]) -> Place:
    written = {role_of(str(key))[0]: str(value) for key, value in attrs.items()}
    for role in ("latitude", "longitude"):
        low, high = (str(attrs.get(f"geospatial_{role[:3]}_{side}", side)) for side in ("min", "max"))
        written |= {role: low} if low == high else {}
    numbers = {role: written.get(role, "") for role in ("latitude", "longitude", "altitude")}
    return {role: float(text) for role, text in numbers.items() if re.fullmatch(r"-?\d+\.?\d*", text)}


def _one_station(dataset: xr.Dataset, dim: Hashable, row: int, options: Options) -> xr.Dataset:
    ids = station_ids(dataset, dim, options)
    label = ((), ids[row] if ids else str(row), {"cf_role": "timeseries_id"})
    return dataset.isel({dim: row}).assign_coords(station_id=label)


def _texts(array: xr.Variable) -> list[str]:
    items = np.atleast_1d(array.values).tolist()
    texts = [decode(item).strip() if isinstance(item, bytes) else str(item) for item in items]
    return [re.sub(r"\.0$|^nan$", "", text) for text in texts] if array.dtype.kind == "f" else texts


def sample_grid(
    dataset: xr.Dataset, time_dims: set[Hashable], listed: Mapping[str, Place], origin: str
) -> xr.Dataset | None:
    """Take the nearest cell for each listed station inside a grid, lazily. None if there is no grid."""
    names = place_variables(dataset)
    if not {"latitude", "longitude"} <= set(names):
        return None
    axes = (dataset.variables[names[role]] for role in ("latitude", "longitude"))
    north, east = xr.broadcast(
        *(xr.DataArray(axis.isel(dict.fromkeys(time_dims, 0), "ignore")) for axis in axes)
    )
    if north.ndim != 2:
        return None
    places = pd.DataFrame(listed.values(), list(listed), ["latitude", "longitude"], float)
    cells, inside = nearest_cells(north.values, east.values, *places.to_numpy().T)
    nearest = places.index[inside].tolist()
    if not nearest and north.size == 1:
        return None
    if not nearest:
        extent = f"latitude {north.min():g} to {north.max():g} and longitude {east.min():g} to {east.max():g}"
        remedy = "Give `stations=` a table of the places to take from it: station, latitude and longitude"
        remedy = "No station of `stations=` lies in it. Check their positions" if listed else remedy
        raise UnreadableError(f"{origin} is a grid over {extent}. {remedy}.")

    indices = dict(zip(north.dims, cells[:, inside], strict=True))
    series = dataset[
        [name for name, array in dataset.items() if time_dims & set(array.dims) or not time_dims]
    ]
    series = series.drop_vars([name for name in series.coords if set(series[name].dims) & set(indices)])
    series = series.drop_vars(names.values(), errors="ignore")
    taken = {name: _take_cells(array.variable, indices) for name, array in series.items()}
    return series.drop_vars(taken).assign(taken).assign_coords(station=nearest)


def _take_cells(variable: xr.Variable, indices: Mapping[Hashable, np.ndarray]) -> xr.Variable:
    """Take cells lazily, in small blocks, from only those of the file's chunks that hold any."""
    indices = {dim: each for dim, each in indices.items() if dim in variable.dims}
    tiles = variable.encoding.get("preferred_chunks", {})
    starts = {dim: each.min() - each.min() % tiles.get(dim, 1) for dim, each in indices.items()}
    box = variable[{dim: slice(starts[dim], each.max() + 1) for dim, each in indices.items()}]
    if not box.chunks:
        wanted = tuple(tiles.get(dim, -1) if dim in indices else "auto" for dim in box.dims)
        stored = tuple(min(tiles.get(dim, 1), size) for dim, size in box.sizes.items())
        chunks = normalize_chunks(wanted, box.shape, _BLOCK_BYTES, box.dtype, stored)
        box = box.chunk(chunks, name=f"cells-{secrets.token_hex(8)}")
    return box[{dim: xr.Variable("station", each - starts[dim]) for dim, each in indices.items()}]


def nearest_cells(
    north: np.ndarray, east: np.ndarray, latitude: np.ndarray, longitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each place's nearest cell of a grid on (axis, place), and whether it is within half a diagonal."""
    if (key := tokenize(north, east, latitude, longitude)) not in _known_cells:
        chosen, distances = nearest_stations(north.ravel(), east.ravel(), 2, to=(latitude, longitude))
        cells = np.array(np.unravel_index(chosen[:, 0], north.shape))
        diagonal = np.where(cells, cells - 1, np.greater(north.shape, 1)[:, np.newaxis])
        # A reduced Gaussian grid has no rows of one length, so the next cell stands in for the diagonal.
        other, share = (diagonal, 0.51) if north.ndim == 2 else (chosen.T[1:], 1.5)
        centre, corner = (unit_vectors(north[*each], east[*each]) for each in (cells, other))
        reach = share * arc_km(np.linalg.norm(centre - corner, axis=-1))
        _known_cells[key] = cells, distances[:, 0] <= np.where(reach > 0, reach, _POINT_REACH_KM)
    return _known_cells[key]
