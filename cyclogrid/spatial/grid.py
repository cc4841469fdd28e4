"""The longitude and latitude axes of a map."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from cyclogrid.core.errors import InputError
from cyclogrid.core.network import COORDINATE_ATTRS

MAX_CELLS = 4_000_000
MAX_VALUES = 100_000_000
_ROUND_STEPS = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)
_MARGIN = 0.11

Bounds = tuple[float, float, float, float]
_WGS84 = {
    "long_name": "coordinate reference system",
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": (
        'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
        'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
    ),
}


def enclosing_bounds(latitude: np.ndarray, longitude: np.ndarray) -> Bounds:
    """Return the west, south, east and north edges of a box around the places, with a margin.

    Only places on both sides of the date line give a longitude beyond ±180, on the map's smaller side.

    >>> [round(edge) for edge in enclosing_bounds(np.array([-18, -15]), np.array([177, -178]))]
    [176, -19, 183, -14]
    """
    ordered = np.sort((longitude + 180) % 360 - 180)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    west, width = float(ordered[gaps.argmax()]), float(360 - gaps.max())
    south, north = float(latitude.min()), float(latitude.max())
    # A single place, or a line of places, still gets a map with some breadth.
    narrowing = max(math.cos(math.radians((south + north) / 2)), 0.01)
    longest = max(width * narrowing, north - south) or 10.0
    across = max(_MARGIN * longest, (longest / 3 - width * narrowing) / 2) / narrowing
    along = max(_MARGIN * longest, (longest / 3 - (north - south)) / 2)
    if width + 2 * across > 330:
        west, east = -180.0, 180.0
    elif west + width <= 180 + 1e-9:
        west, east = max(west - across, -180), min(west + width + across, 180)
    else:
        west -= 360 * (west + width / 2 > 180)
        west, east = west - across, west + width + across
    return west, max(south - along, -90), east, min(north + along, 90)


def check_bounds(bounds: Sequence[float]) -> Bounds:
    problem = InputError(
        f"Cannot use {bounds!r} as a map's bounds. Give west, south, east and north in degrees, "
        "such as (-10, 35, 5, 44)."
    )
    try:
        west, south, east, north = map(float, bounds)
    except TypeError, ValueError:
        raise problem from None
    width = east - west if east >= west else east - west + 360
    if not (-90 <= south < north <= 90 and 0 < width <= 360 and abs(west) <= 360):
        raise problem
    west = west if -180 <= west < 180 else (west + 180) % 360 - 180
    return west, south, west + width, north


def grid_axes(
    bounds: Bounds, step: float | None, *, stations: int, surfaces: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the latitudes and longitudes of the cell centres, from the south-west corner of the bounds."""
    west, south, east, north = bounds
    longest = max(east - west, north - south)
    usual = _round_up(longest / (100 if stations <= 1000 else 200))
    step = usual if step is None else step
    rows, columns = (np.floor(span / step + 1e-9) + 1 for span in (north - south, east - west))
    if min(rows, columns) < 2:
        raise InputError(
            f"A grid step of {step:g}° leaves fewer than two cells across the map. "
            f"Use one such as `grid_step={usual:g}`."
        )
    cells = float(rows) * float(columns)
    if cells > MAX_CELLS or cells * surfaces > MAX_VALUES:
        allowed = min(MAX_CELLS, MAX_VALUES / surfaces)
        fitting = max(usual, _round_up(1.1 * step * math.sqrt(min(cells, 1e300) / allowed)))
        raise InputError(
            f"A grid step of {step:g}° makes {surfaces:,} map(s) of {rows:,.0f} × {columns:,.0f} cells, "
            f"and the limits are {MAX_CELLS:,} cells in one map and {MAX_VALUES:,} in all. "
            f"Use one such as `grid_step={fitting:g}`, or fewer maps."
        )
    return (south + step * np.arange(rows)).round(10), (west + step * np.arange(columns)).round(10)


def _round_up(size: float) -> float:
    decade = 10.0 ** math.floor(math.log10(size))
    return float(f"{next(step for step in _ROUND_STEPS if step * decade >= size * (1 - 1e-12)) * decade:.3g}")


def empty_grid(latitude: np.ndarray, longitude: np.ndarray) -> xr.Dataset:
    return xr.Dataset(
        {"crs": ((), np.int32(0), _WGS84)},
        {
            "latitude": ("latitude", latitude, {**COORDINATE_ATTRS["latitude"], "axis": "Y"}),
            "longitude": ("longitude", longitude, {**COORDINATE_ATTRS["longitude"], "axis": "X"}),
        },
    )
