"""Distance-weighted means of the neighbours' anomalies, near and far and in four directions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from cyclogrid.core.blocks import block_slices
from cyclogrid.core.network import has_positions
from cyclogrid.core.sphere import arc_km, nearest_stations, unit_vectors
from cyclogrid.forecasting.statistics import time_spans

NEIGHBOURS = 32
RADII_KM = {"within_40km": 40.0, "within_150km": 150.0, "within_400km": 400.0}
BEARINGS = {"north": 0.0, "east": 90.0, "south": 180.0, "west": 270.0}
KERNELS = (*RADII_KM, *BEARINGS)

# Directional weights rise over the first distance and fall over the second.
_SECTOR_KM = (60.0, 250.0)
# As neighbours drop out, their mean fades to a share of the station's own anomaly, its best estimate.
_OWN_WEIGHT, _FADE_WEIGHT = 0.03, 0.02


class _Neighbourhoods(NamedTuple):
    """The neighbours of a block's stations. Tasks compute the weights, which would bloat a large graph."""

    rows: np.ndarray  # The data's rows of the stations involved. The other fields index into these.
    positions: np.ndarray
    own: np.ndarray
    nearest: np.ndarray

    def weights(self) -> np.ndarray:
        """The weights on (station, kernel, neighbour)."""
        points, (north, east) = unit_vectors(*self.positions), np.radians(self.positions)
        own, found = self.own[:, np.newaxis], self.nearest
        distance = arc_km(np.linalg.norm(points[found] - points[own], axis=-1))
        turn, here = east[found] - east[own], north[own]
        bearing = np.arctan2(np.sin(turn), np.cos(here) * np.tan(north[found]) - np.sin(here) * np.cos(turn))
        ring = -np.expm1(-distance / _SECTOR_KM[0]) * np.exp(-distance / _SECTOR_KM[1])
        kernels = [np.exp(-distance / radius) for radius in RADII_KM.values()]
        kernels += [ring * np.maximum(np.cos(bearing - np.radians(to)), 0) ** 2 for to in BEARINGS.values()]
        # A station with no position has itself as every neighbour, and counts once.
        is_own = (found == own) & ((found == own).cumsum(axis=1) == 1)
        stacked = np.where(is_own[:, np.newaxis], _OWN_WEIGHT, np.stack(kernels, axis=1))
        return np.where(stacked > 1e-4, stacked, 0).astype(np.float32)


def neighbour_means(anomaly: xr.DataArray, places: xr.Dataset) -> xr.Variable:
    """Means on (station, kernel, time), NaN where no neighbour has data; lazy if the anomaly is.

    Where no station has a neighbour, every kernel gives the same mean, and only one is returned.
    """
    if np.isfinite(positions_of(places)).all(axis=0).sum() <= 1:
        share = np.float32(_OWN_WEIGHT / (_OWN_WEIGHT + _FADE_WEIGHT))
        return (anomaly * share).expand_dims("kernel", axis=1).variable
    return _map_neighbourhoods(_weighted_means, anomaly.variable, places, "kernel", len(KERNELS))


def neighbour_views(sensors: xr.Variable, places: xr.Dataset, views: list[dict[str, int]]) -> xr.Variable:
    """Sums of such means for each sensor, on (station, sensor, view, time)."""
    return _map_neighbourhoods(functools.partial(_mixed_means, views), sensors, places, "view", len(views))


def positions_of(places: xr.Dataset) -> np.ndarray:
    """Latitude and longitude on (2, station), NaN where they are unknown."""
    if not has_positions(places):
        return np.full((2, places.sizes["station"]), np.nan)
    return np.array([places.latitude.values, places.longitude.values], float)


def _neighbourhoods(
    positions: np.ndarray, nearest: np.ndarray, own: np.ndarray, sizes: tuple[int, ...]
) -> tuple[_Neighbourhoods, list[int]]:
    """Return the neighbourhoods of the ``own`` stations, and the numbers of the blocks that hold them."""
    involved, block_of = np.union1d(own, nearest[own]), np.repeat(np.arange(len(sizes)), sizes)
    sources = np.unique(block_of[involved])
    rows = np.searchsorted(np.flatnonzero(np.isin(block_of, sources)), involved).astype(np.int32)
    local = (np.searchsorted(involved, each).astype(np.int32) for each in (own, nearest[own]))
    return _Neighbourhoods(rows, positions[:, involved], *local), sources.tolist()


def _weighted_means(
    near: _Neighbourhoods, *blocks: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    weights = near.weights() if weights is None else weights
    rows = [row for block in blocks for row in block]
    means = np.empty((*weights.shape[:2], rows[0].size), np.float32)
    for steps in time_spans(0, rows[0].size):
        anomaly = np.array([rows[row][steps] for row in near.rows], np.float32)
        present = np.isfinite(anomaly)
        anomaly[~present] = 0
        # One product for each station, so that no bit of the result depends on the blocks.
        for mean, weight, around in zip(means, weights, near.nearest, strict=True):
            total = weight @ present[around].astype(np.float32)
            mean[:, steps] = np.where(total > 0, (weight @ anomaly[around]) / (total + _FADE_WEIGHT), np.nan)
    return means


def _mixed_means(views: list[dict[str, int]], near: _Neighbourhoods, *blocks: np.ndarray) -> np.ndarray:
    kernels = [name for name in KERNELS if any(name in view for view in views)]
    mix = np.array([[view.get(name, 0) for name in kernels] for view in views], np.float32)
    weights, mixed = near.weights()[:, [KERNELS.index(name) for name in kernels]], []
    for sensor in range(blocks[0].shape[1]):
        means = _weighted_means(near, *(block[:, sensor] for block in blocks), weights=weights)
        # A direction without data counts as no anomaly, unless the first kernel has none either.
        mixed.append(mix @ np.where(np.isnan(means), 0 * means[:, :1], means))
    return np.stack(mixed, axis=1)


def _map_neighbourhoods(
    function: Callable[..., np.ndarray], variable: xr.Variable, places: xr.Dataset, dim: str, size: int
) -> xr.Variable:
    """Apply ``function``, which adds ``dim`` before time. A task reads only the blocks of its neighbours."""
    dims, anomaly = (*variable.dims[:-1], dim, "time"), variable.data
    stations = np.arange(places.sizes["station"])
    positions = positions_of(places)
    count = int(np.clip(np.isfinite(positions).all(axis=0).sum(), 1, NEIGHBOURS + 1))
    nearest, _ = nearest_stations(positions[0], positions[1], count)
    around = functools.partial(_neighbourhoods, positions, nearest)
    if variable.chunks is None:
        return xr.Variable(dims, function(around(stations, (stations.size,))[0], anomaly))
    anomaly = anomaly.rechunk(dict.fromkeys(range(1, anomaly.ndim), -1))
    sizes, whole = anomaly.chunks[0], (0,) * (anomaly.ndim - 1)
    name = f"neighbour_means-{tokenize(anomaly, positions)}"
    tasks: dict[Any, Any] = {}
    for number, rows in enumerate(block_slices(sizes)):
        near, sources = around(stations[rows], sizes)
        keys = [(anomaly.name, source, *whole) for source in sources]
        tasks[name, number, 0, *whole] = (functools.partial(function, near), *keys)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[anomaly])  # type: ignore[list-item]
    chunks = (*anomaly.chunks[:-1], (size,), anomaly.chunks[-1])
    return xr.Variable(dims, da.Array(graph, name, chunks, meta=np.empty((0,) * len(dims), np.float32)))
