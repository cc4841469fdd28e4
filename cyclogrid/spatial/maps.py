"""`krige`: from values at stations to a Dataset of maps."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from cyclogrid.core import sphere
from cyclogrid.core.errors import InputError, listed, unknown_name
from cyclogrid.core.notes import note
from cyclogrid.core.quantities import clip_to_physical_limits, quantity_for
from cyclogrid.core.stage import stage
from cyclogrid.spatial.grid import MAX_VALUES, Bounds, check_bounds, empty_grid, enclosing_bounds, grid_axes
from cyclogrid.spatial.kriging import ENGINES
from cyclogrid.spatial.places import REACH, find_outliers, has_valid_position
from cyclogrid.spatial.surfaces import MIN_SITES, Geometry, Surface, krige_surfaces, split_surfaces
from cyclogrid.spatial.variogram_selection import label_regions
from cyclogrid.spatial.variograms import Variogram, candidate_variograms

_CARRIED_ATTRS = ("source", "simulated", "reference")
# PyKrige holds the distances between all pairs of stations.
_MAX_PYKRIGE_SITES_BY_DEFAULT = 1000
_SIGNED_SCORES = ("skill", "mbe", "correlation")


@stage
def krige(
    values: xr.DataArray | xr.Dataset,
    *,
    grid_step: float | None = None,
    bounds: Sequence[float] | None = None,
    regions: str | int | None = None,
    variogram: str | Mapping[str, Any] | None = None,
    max_distance: float | None = None,
    sampling_error: xr.DataArray | xr.Dataset | None = None,
    engine: str | None = None,
) -> xr.Dataset:
    """Map values at stations by ordinary kriging, one surface for each label of the other dimensions.

    Parameters
    ----------
    values
        Numbers on ``station``, with ``latitude`` and ``longitude``. Stations whose ``used`` is false are left
        out, and those with a smaller ``usable_fraction`` weigh less. Lazy values are computed.
    grid_step
        The size of a cell in degrees. By default the longer side has about 100 cells.
    bounds
        West, south, east and north of the cell centres, in degrees. By default they enclose the stations.
    regions
        A station coordinate such as ``"region"``, or a number of clusters, for a variogram in each.
    variogram
        A model (``"exponential"``, ``"spherical"``, ``"gaussian"``) or a whole variogram: a dict of
        ``model``, ``range`` (km), ``partial_sill`` and ``nugget``. Leave-one-out error decides the rest.
    max_distance
        Cells farther than this from every station, in km, are blank. By default it follows their spacing.
    sampling_error
        The standard error of each value; for a Dataset, a Dataset with the same names. It sets the least
        nugget, and weighs the stations in place of ``usable_fraction``.
    engine
        ``"pykrige"`` or ``"batched"``, which give the same maps. By default PyKrige makes a variable's single
        surface, and the batched solver makes many.

    Returns
    -------
    xarray.Dataset
        For a variable ``skill``: ``skill`` and ``skill_standard_error`` on the grid, ``skill_loo_rmse``,
        ``skill_spread``, ``skill_at_station`` and the variogram.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=8, days=2, step="1h")
    >>> cg.krige(network.ghi.mean("time"), grid_step=0.5).ghi.dims
    ('latitude', 'longitude')
    """
    _check_positive(grid_step, "grid step (`grid_step=`)", "degrees, such as 0.1")
    _check_positive(max_distance, "largest distance from a station", "kilometres, such as 100")
    if engine not in (None, *ENGINES):
        raise unknown_name("kriging engine", str(engine), ENGINES)
    area = None if bounds is None else check_bounds(bounds)
    everyone, counted = _drop_outliers(_mappable_values(values), area)
    stations = everyone.isel(station=counted)
    points = sphere.unit_vectors(stations.latitude.values, stations.longitude.values)
    first, place = sphere.merge_places(points)
    if first.size < MIN_SITES:
        raise InputError(
            f"A map needs at least {MIN_SITES} usable stations at different positions, and has "
            f"{first.size}. A station is not usable if it is left out, or its position or value is missing. "
            "Add stations, or go without maps."
        )
    counts = [array.size // len(points) for array in stations.data_vars.values()]
    area = area or enclosing_bounds(stations.latitude.values, stations.longitude.values)
    latitude, longitude = grid_axes(area, grid_step, stations=first.size, surfaces=sum(counts))
    names, site_regions = np.unique(label_regions(regions, stations, points)[first], return_inverse=True)
    spacing = sphere.spacing_km(KDTree(points[first]))
    cell_km = sphere.KM_PER_DEGREE * (latitude[1] - latitude[0])
    geometry = Geometry(
        sites=points[first],
        site_regions=site_regions,
        region_count=names.size,
        cells=sphere.unit_vectors(latitude[:, None], longitude).reshape(-1, 3),
        variograms=candidate_variograms(variogram, spacing, sphere.diameter_km(points[first])),
        blend_km=spacing,
        max_distance_km=max_distance or max(REACH * spacing, 2 * cell_km),
    )

    for_one = "pykrige" if first.size <= _MAX_PYKRIGE_SITES_BY_DEFAULT else "batched"
    surfaces: list[Surface] = []
    for array, count in zip(stations.data_vars.values(), counts, strict=True):
        error = sampling_error.get(array.name) if isinstance(sampling_error, xr.Dataset) else sampling_error
        surfaces += split_surfaces(array, error, place, engine or (for_one if count == 1 else "batched"))
    results = krige_surfaces(surfaces, geometry)
    if np.isnan(results["spread"]).all():
        raise InputError(
            f"A map needs values at {MIN_SITES} or more positions, and the others are missing (NaN). "
            "Check why the stations have no value, or go without maps."
        )
    if np.isnan(results["estimate"]).all():
        raise InputError(
            f"No cell of the grid is within {geometry.max_distance_km:.3g} km of a station. "
            "Check `bounds=`, or give a larger `max_distance=`."
        )
    labels = {name: coord.variable for name, coord in stations.coords.items() if "station" not in coord.dims}
    maps = _empty_maps(everyone, latitude, longitude).assign_coords(labels)
    if regions is not None:
        maps = maps.assign_coords(region=names)
    for array, end, count in zip(everyone.data_vars.values(), np.cumsum(counts), counts, strict=True):
        own = {key: result[end - count : end] for key, result in results.items()}
        _clip(own["estimate"], stations[array.name])
        maps = maps.assign(_map_variables(array, own, geometry.variograms, maps))
    holders = [*stations.data_vars.values(), stations]
    credit = {key: item.attrs[key] for item in holders for key in _CARRIED_ATTRS if key in item.attrs}
    return maps.assign_attrs(credit, max_distance_km=float(geometry.max_distance_km))


def _check_positive(value: object, role: str, advice: str) -> None:
    if value is not None and not (isinstance(value, Real) and float(value) > 0):
        raise InputError(f"Cannot use {value!r} as the {role}. Give a positive number of {advice}.")


def _mappable_values(values: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """Select the numeric variables, with ``station`` last, at the stations that have a position."""
    if isinstance(values, xr.DataArray):
        values = values.to_dataset(name=values.name or "value")
    if not isinstance(values, xr.Dataset) or "station" not in values.dims:
        raise InputError("Kriging takes an array or Dataset with a station dimension, such as scores.skill.")
    names = [
        name
        for name, array in values.data_vars.items()
        if "station" in array.dims and array.dtype.kind in "fiu" and array.size and name != "used"
    ]
    if not names:
        raise InputError("There are no numbers along the station dimension to map. Check the selection.")
    if (size := sum(values[name].size for name in names)) > MAX_VALUES:
        raise InputError(f"There are {size:,} values to map, and the limit is {MAX_VALUES:,}. Select fewer.")
    used = values["used"].values.astype(bool) if "used" in values.variables else True
    stations = values[names].assign_coords(used=("station", np.full(values.sizes["station"], used)))
    return stations.isel(station=has_valid_position(values)).transpose(..., "station").compute()


def _drop_outliers(stations: xr.Dataset, area: Bounds | None) -> tuple[xr.Dataset, np.ndarray]:
    """Mark remote stations as unused. Also return which stations are used and have a value.

    One remote station would stretch the grid and the variograms' ranges for all the others.
    """
    used, latitude, longitude = (stations[name].values for name in ("used", "latitude", "longitude"))
    present = [np.isfinite(array.values).reshape(-1, used.size) for array in stations.data_vars.values()]
    counted, outlier = used & np.concatenate(present).any(axis=0), np.zeros(used.size, bool)
    outlier[counted] = find_outliers(latitude[counted], longitude[counted])
    if area is not None:
        west, south, east, north = area
        longitude = sphere.near_meridian(longitude, (west + east) / 2)
        outlier &= (latitude < south) | (latitude > north) | (longitude < west) | (longitude > east)
    if outlier.any():
        note(
            f"Left off the maps, as far from all other stations: {listed(stations.station.values[outlier])}. "
            "Check the position, or give `bounds=` that take it in."
        )
    return stations.assign_coords(used=("station", used & ~outlier)), counted & ~outlier


def _clip(estimate: np.ndarray, array: xr.DataArray) -> None:
    """Clip in place at zero: for a quantity that cannot be negative, or an unknown one that never is."""
    name = str(array.name).removeprefix("mean_")
    quantity = quantity_for(name)
    if not name.startswith(_SIGNED_SCORES):
        smallest = array.where(np.isfinite, np.inf).values.min(axis=-1).reshape(-1, 1)
        smallest = smallest if quantity.is_known else smallest.clip(max=0)
        clip_to_physical_limits(estimate, quantity, smallest=smallest, out=estimate)


def _empty_maps(stations: xr.Dataset, latitude: np.ndarray, longitude: np.ndarray) -> xr.Dataset:
    """Start the result with the grid and the stations, whose longitudes run as the grid's do."""
    # Described as plain angles, so that no tool takes them for the grid's axes.
    north = {"long_name": "station's degrees north", "units": "degree"}
    east = {"long_name": "station's degrees east", "units": "degree"}
    return empty_grid(latitude, longitude).assign_coords(
        station=stations.station.values,
        used=("station", stations["used"].values, {"long_name": "whether the station is used"}),
        station_latitude=("station", stations.latitude.values, north),
        station_longitude=(
            "station",
            sphere.near_meridian(stations.longitude.values, longitude.mean()),
            east,
        ),
    )


def _map_variables(
    array: xr.DataArray, results: Mapping[str, np.ndarray], variograms: list[Variogram], maps: xr.Dataset
) -> dict[Hashable, xr.Variable]:
    """Name and describe the results for one kriged array, whose last dimension is ``station``."""
    name = str(array.name)
    subject = array.attrs.get("long_name", name.replace("_", " "))
    units = array.attrs.get("units")
    squared = units and ("1" if units == "1" else f"({units})^2")
    grid = ("latitude", "longitude")
    region = ("region",) if "region" in maps.dims else ()

    # A surface without a variogram has the position -1, which picks the blank at the end.
    shapes = [variogram[:3] for variogram in variograms] + [("", np.nan, np.nan)]
    model, range_km, nugget = (np.array(field)[results["variogram"]] for field in zip(*shapes, strict=True))
    present = np.isfinite(array.values) & maps["used"].values
    missing, at_station = maps["used"].values & ~present, np.where(present, array.values, np.nan)
    sill, choosers = results["sill"], results["station_count"]
    described = {
        "": (results["estimate"], grid, subject, units),
        "_standard_error": (results["standard_error"], grid, f"kriging standard error of {subject}", units),
        "_loo_rmse": (results["loo_rmse"], (), f"leave-one-out RMSE of kriged {subject}", units),
        "_spread": (results["spread"], (), f"standard deviation of {subject} over stations", units),
        "_at_station": (at_station, ("station",), f"{subject} at the station", units),
        "_station_count": (present.sum(axis=-1, dtype=np.int32), (), "used stations with a value", "1"),
        "_missing_count": (missing.sum(axis=-1, dtype=np.int32), (), "used stations without a value", "1"),
        "_variogram_model": (model, region, "variogram model", None),
        "_variogram_range": (range_km, region, "variogram range", "km"),
        "_variogram_partial_sill": (sill * (1 - nugget), region, "variogram partial sill", squared),
        "_variogram_nugget": (sill * nugget, region, "variogram nugget", squared),
        "_variogram_station_count": (choosers, region, "stations that chose the variogram", "1"),
    }
    variables: dict[Hashable, xr.Variable] = {}
    for suffix, (values, dims, long_name, unit) in described.items():
        shape = (*array.shape[:-1], *(maps.sizes[dim] for dim in dims))
        attrs = {"long_name": long_name} | ({"units": unit} if unit else {})
        attrs |= {"grid_mapping": "crs"} if dims == grid else {}
        variables[name + suffix] = xr.Variable((*array.dims[:-1], *dims), values.reshape(shape), attrs)
    kept = {key: array.attrs[key] for key in ("standard_name", "reference") if key in array.attrs}
    variables[name].attrs |= kept | {"ancillary_variables": f"{name}_standard_error"}
    return variables
