"""Kriging many surfaces from one set of sites, and weighing the sites by their sampling error."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from cyclogrid.core.errors import InputError
from cyclogrid.core.sphere import distances_km, nearest_stations
from cyclogrid.spatial.kriging import (
    MAX_SITES_AT_ONCE,
    Kriging,
    Sites,
    distance_to_nearest,
    local_weights,
    predict_with_pykrige,
)
from cyclogrid.spatial.variogram_selection import (
    MAX_LEFT_OUT,
    region_cv_weights,
    region_shares,
    select_variograms,
    validation_sites,
)
from cyclogrid.spatial.variograms import Variogram

MIN_SITES = 5
_TILE_CELLS = 1024
_BATCH_VALUES = 4_000_000
# No station counts more than this many times the median one, nor less than its inverse.
_MAX_NOISE_RATIO = 50


@dataclass(frozen=True)
class Geometry:
    """What all surfaces share. Places are unit vectors."""

    sites: np.ndarray
    site_regions: np.ndarray
    region_count: int
    cells: np.ndarray
    variograms: list[Variogram]
    blend_km: float
    max_distance_km: float


class Surface(NamedTuple):
    values: np.ndarray  # (site,)
    noise: np.ndarray  # (site,): in proportion to the site's nugget
    least_nugget: float
    engine: str


def split_surfaces(
    array: xr.DataArray, error: xr.DataArray | None, place: np.ndarray, engine: str
) -> list[Surface]:
    """Split an array into surfaces. Stations that share a place get their weighted mean."""
    noise, least_nuggets = _error_variances(array, error)
    rows, surfaces = array.values.astype(float).reshape(-1, place.size), []
    with np.errstate(invalid="ignore", divide="ignore"):
        for row, least_nugget in zip(rows, least_nuggets, strict=True):
            present = np.isfinite(row)
            # Subtracting one value first keeps rounding from giving a constant surface a spread.
            level = float(row[present.argmax()])
            weight = np.bincount(place, present / noise)
            mean = np.bincount(place, np.where(present, row - level, 0) / noise) / weight + level
            surfaces.append(Surface(mean, np.bincount(place, present) / weight, least_nugget, engine))
    return surfaces


def krige_surfaces(surfaces: Sequence[Surface], geometry: Geometry) -> dict[str, np.ndarray]:
    """Return the results with a row for each surface. A surface with too few values stays NaN."""
    count = len(surfaces)
    by_region = (count, geometry.region_count)
    results = {
        "estimate": np.full((count, len(geometry.cells)), np.nan, np.float32),
        "standard_error": np.full((count, len(geometry.cells)), np.nan, np.float32),
        "loo_rmse": np.full(count, np.nan),
        "spread": np.full(count, np.nan),
        "variogram": np.full(by_region, -1),
        "sill": np.full(by_region, np.nan),
        "station_count": np.zeros(by_region, np.int32),
    }
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(CPU_COUNT) as pool:
        for rows in _batches(surfaces, geometry.region_count):
            _krige_batch([surfaces[row] for row in rows], rows, geometry, results, pool)
    return results


def _batches(surfaces: Sequence[Surface], region_count: int) -> Iterator[list[int]]:
    """Group the surfaces that can share weights, because they have the same noise at the same sites."""
    groups: dict[tuple[bytes, str], list[int]] = {}
    for row, surface in enumerate(surfaces):
        if np.isfinite(surface.values).sum() >= MIN_SITES:
            noise = np.where(np.isfinite(surface.values), surface.noise, 0)
            groups.setdefault((noise.tobytes(), surface.engine), []).append(row)
    for rows in groups.values():
        size = max(1, _BATCH_VALUES // max(region_count * MAX_LEFT_OUT, surfaces[0].values.size // 4))
        for start in range(0, len(rows), size):
            yield rows[start : start + size]


def _krige_batch(
    batch: list[Surface],
    rows: list[int],
    geometry: Geometry,
    results: dict[str, np.ndarray],
    pool: ThreadPoolExecutor,
) -> None:
    """Select the variograms of one batch, krige it, and write into the ``rows`` of ``results``."""
    present, engine = np.isfinite(batch[0].values), batch[0].engine
    values, noise = np.column_stack([surface.values[present] for surface in batch]), batch[0].noise[present]
    sites = Sites(geometry.sites[present], noise / np.median(noise))
    site_regions = geometry.site_regions[present]
    occupied = np.unique(site_regions)
    regions = [sites.points[site_regions == region] for region in occupied]
    # Taking the median off makes a constant surface exactly constant.
    level = np.median(values, axis=0)
    values = np.ascontiguousarray(values - level)

    left_out = validation_sites(len(sites))
    cv_weights = region_cv_weights(site_regions[left_out], geometry.region_count)
    least_nugget = np.array([surface.least_nugget for surface in batch])
    weights = cv_weights / sites.noise[left_out]
    selection = select_variograms(sites, values, geometry.variograms, weights, least_nugget)
    shares = region_shares(regions, sites.points[left_out], geometry.blend_km)
    errors = np.einsum("rj,rjs->js", shares, selection.held_out_error[occupied])
    results["loo_rmse"][rows] = np.sqrt(np.mean(errors**2, axis=0))
    results["spread"][rows] = values[left_out].std(axis=0, ddof=1)
    results["variogram"][rows] = selection.variogram.T
    results["sill"][rows] = selection.sill.T
    results["station_count"][rows] = cv_weights.sum(axis=1)

    # Each variogram's system is inverted once for all tiles.
    system = functools.cache(functools.partial(Kriging, sites))

    def fill(start: int) -> None:
        tile = geometry.cells[start : start + _TILE_CELLS]
        near = np.flatnonzero(distance_to_nearest(sites.points, tile) <= geometry.max_distance_km)
        blended = np.zeros((2, len(rows), near.size))
        shares = region_shares(regions, tile[near], geometry.blend_km)
        for region, share in zip(occupied, shares, strict=True):
            if share.any():
                within = slice(None) if share.all() else np.flatnonzero(share)
                chosen = [geometry.variograms[position] for position in selection.variogram[region]]
                own = _predict(sites, values, tile[near][within], chosen, engine, system)
                own[1] = np.sqrt(selection.sill[region][:, None] * own[1].clip(0))
                blended[..., within] += share[within] * own
        where = np.ix_(np.array(rows), start + near)
        results["estimate"][where] = blended[0] + level[:, None]
        results["standard_error"][where] = blended[1]

    list(pool.map(fill, range(0, len(geometry.cells), _TILE_CELLS)))


def _predict(
    sites: Sites,
    values: np.ndarray,
    targets: np.ndarray,
    variograms: list[Variogram],
    engine: str,
    system: Callable[[Variogram], Kriging],
) -> np.ndarray:
    """Krige each column with its variogram, to estimate and variance on (2, surface, target)."""
    local, shapes = len(sites) > MAX_SITES_AT_ONCE, sorted(set(variograms))
    sharing = [np.array([variogram == shape for variogram in variograms]) for shape in shapes]
    predicted = np.empty((2, len(variograms), len(targets)))
    if engine == "pykrige":
        for row, variogram in enumerate(variograms):
            predicted[:, row] = predict_with_pykrige(sites, variogram, values[:, row], targets, local=local)
    elif local:
        for rows, (weights, variance) in zip(sharing, local_weights(sites, targets, shapes), strict=True):
            predicted[0, rows], predicted[1, rows] = (weights @ values[:, rows]).T, variance
    else:
        tiles = [distances_km(targets, sites.points)]
        for rows, shape in zip(sharing, shapes, strict=True):
            predicted[:, rows] = system(shape).predict(values[:, rows].T, tiles)
    return predicted


def _error_variances(array: xr.DataArray, error: xr.DataArray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each station's error variance relative to the median, and each surface's least nugget.

    A sampling error is itself uncertain, so a station's noise is pooled over the surfaces, which also lets
    them share their weights. Without one, the variance is inverse to the station's share of data.
    """
    count = array.sizes["station"]
    if error is not None and not set(error.dims) <= set(array.dims):
        raise InputError(
            f"The sampling error is on {error.dims}, and {array.name} on {array.dims}. "
            "Make the same selection in both."
        )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Some surfaces are all NaN.
        if error is None:
            share = array.coords["usable_fraction"].values if "usable_fraction" in array.coords else 1.0
            noise, least = np.ones(count) / share, np.zeros(array.size // count)
        else:
            error = error.reset_coords(drop=True).reindex_like(array).where(np.isfinite(array))
            variance = error.transpose(*array.dims).values.reshape(-1, count) ** 2
            least = np.nan_to_num(np.nanmedian(variance, axis=1), posinf=0)
            noise = np.nanmean(variance[least > 0] / least[least > 0, None], axis=0)
        noise = np.nan_to_num(noise / np.nanmedian(noise), nan=1)
    return noise.clip(1 / _MAX_NOISE_RATIO, _MAX_NOISE_RATIO), least


def skill_sampling_error(scores: xr.Dataset) -> xr.DataArray:
    """Return the part of skill's standard error that a station does not share with its nearest neighbour.

    Sampling error that all stations share is spatially correlated, so it is left out of the nugget.
    """
    error = scores["skill_standard_error"]
    known = (abs(scores.latitude) <= 90) & np.isfinite(scores.longitude) & scores.coords.get("used", True)
    if known.sum() < 2:
        return error
    scores = scores.isel(station=known.values)
    nearest = nearest_stations(scores.latitude.values, scores.longitude.values, 2)[0][:, 1]
    ours, reference = scores["block_error"].variable, scores["block_reference_error"].variable
    residual = ours / ours.sum("block") - reference / reference.sum("block")
    neighbours = residual.isel(station=nearest)
    share = ((residual - neighbours) ** 2).sum("block") / (residual**2 + neighbours**2).sum("block")
    return error * np.sqrt(share.fillna(1).median("station").clip(max=1))
