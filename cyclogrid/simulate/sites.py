"""Made-up sites spread over mainland Spain, with a rough relief and climate."""

import numpy as np
import xarray as xr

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
    """How far along a Hilbert curve each point of the unit square lies."""
    x, y = (unit * 2**_CURVE_BITS).astype(np.int64).T
    position = np.zeros_like(x)
    for bit in reversed(range(_CURVE_BITS)):
        right, upper = (x >> bit) & 1, (y >> bit) & 1
        position = 4 * position + ((3 * right) ^ upper)
        mirrored = (upper == 0) & (right == 1)
        x, y = np.where(mirrored, ~x, x), np.where(mirrored, ~y, y)
        x, y = np.where(upper, x, y), np.where(upper, y, x)
    return position
