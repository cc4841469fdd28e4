"""Distances and neighbours on the sphere. Places are unit vectors, so the date line is no special case."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.spatial import KDTree

EARTH_RADIUS_KM = 6371.0
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180
_SAME_PLACE_KM = 0.01


def unit_vectors(latitude: np.ndarray | float, longitude: np.ndarray | float) -> np.ndarray:
    north, east = np.broadcast_arrays(np.radians(latitude, dtype=float), np.radians(longitude, dtype=float))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def degrees(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latitude and longitude of unit vectors."""
    x, y, z = points.T
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def near_meridian(longitude: np.ndarray, middle: float) -> np.ndarray:
    """The same longitudes, written within half a turn of ``middle``."""
    return longitude + 360 * np.round((middle - longitude) / 360)


def arc_km(chord: np.ndarray) -> np.ndarray:
    """The great-circle distance between unit vectors that are ``chord`` apart."""
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))


def distances_km(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distance from each of ``first`` to each of ``second``. Leading axes are batches."""
    squares = sum((first[..., :, None, axis] - second[..., None, :, axis]) ** 2 for axis in range(3))
    return arc_km(np.sqrt(squares))


def nearest_stations(
    latitude: np.ndarray,
    longitude: np.ndarray,
    count: int,
    *,
    to: tuple[np.ndarray, np.ndarray] | None = None,
    within_km: float = np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the ``count`` nearest stations and their distances in km, on (place, rank).

    The places are the latitudes and longitudes of ``to``, or else the stations, each among its own nearest.
    A station without a position is nobody's neighbour. Where there are too few, the distance is infinite
    and the row is the station's own, or 0 with ``to``.

    >>> nearest_stations(np.zeros(3), np.array([0.0, 1.0, np.nan]), 2)[0].tolist()
    [[0, 1], [1, 0], [2, 2]]
    """
    from scipy.spatial import KDTree

    points = unit_vectors(latitude, longitude)
    places = points if to is None else unit_vectors(*to)
    placed, asked = (np.flatnonzero(np.isfinite(each).all(axis=1)) for each in (points, places))
    rows = np.repeat(np.arange(len(places))[:, np.newaxis] * (to is None), count, axis=1)
    distances = np.full(rows.shape, np.inf)
    if placed.size and asked.size:
        chords, found = KDTree(points[placed]).query(places[asked], range(1, count + 1))
        near = (found < placed.size) & (arc_km(chords) <= within_km)
        rows[asked] = np.where(near, placed[found.clip(max=placed.size - 1)], rows[asked])
        distances[asked] = np.where(near, arc_km(chords), np.inf)
    return rows, distances


def spacing_km(sites: KDTree) -> float:
    """The distance within which most sites have three others; close pairs do not shrink it."""
    chords, _ = sites.query(sites.data, k=[min(4, sites.n)])
    return float(np.quantile(arc_km(chords), 0.75))


def nearby_order(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """An order in which any short run of places lies close together. Unknown places come last.

    >>> nearby_order(np.zeros(5), np.array([179.0, 0.0, np.nan, -179.0, 1.0])).tolist()
    [3, 0, 1, 4, 2]
    """
    from scipy.spatial import KDTree

    known = np.isfinite(latitude + longitude)
    leaves = KDTree(unit_vectors(latitude[known], longitude[known]), leafsize=1).indices
    return np.append(np.flatnonzero(known)[leaves], np.flatnonzero(~known))


def diameter_km(points: np.ndarray) -> float:
    """Nearly the largest distance between two points, at linear cost."""
    outermost = points[np.argmin(points @ points.mean(axis=0))]
    return float(distances_km(outermost[None], points).max())


def merge_places(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One point for each distinct place, and the place of each point."""
    rounded = np.rint(points * (EARTH_RADIUS_KM / _SAME_PLACE_KM)).astype(np.int64)
    _, first, place = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return first, place.ravel()
