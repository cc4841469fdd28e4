"""Derives further inputs from a weather model's variables: wind speeds, and the neighbours' weather."""

import re
import zlib

import numpy as np
import xarray as xr

from cyclogrid.core.network import has_positions, quantity_of
from cyclogrid.core.sphere import nearest_stations
from cyclogrid.reading.schema.variables import is_direction
from cyclogrid.reading.weather.runs import SPREAD

NEIGHBOURS = 9
AT_NEIGHBOUR = " at neighbour "
_EASTWARD = re.compile(r"(?i)(?<![a-z])u(?=grd|wind|wnd|as|[^a-z]|$)|east(?=ward)")
_NORTHWARD = {"u": "v", "east": "north"}
_SPEED = re.compile(r"(?i)speed|wspd|(?<![a-z])ws(?![a-z])")
_IRRADIANCE = re.compile(r"(?i)ssrd|ghi|glob|short_?wave|dswrf|swdown|rsds|irradiance|solar")
_DRIVERS: dict[str | None, re.Pattern[str]] = {"irradiance": _IRRADIANCE, "wind": _SPEED}

Variables = dict[str, np.ndarray]


def encode_directions(variables: Variables) -> Variables:
    """Replace each direction by its sine and cosine, which can be averaged and have no jump at north."""
    plain: Variables = {}
    for name, values in variables.items():
        if is_direction(name):
            plain |= {
                f"{name}_sine": np.sin(np.radians(values)),
                f"{name}_cosine": np.cos(np.radians(values)),
            }
        else:
            plain[name] = values
    return plain


def add_wind_speeds(variables: Variables) -> Variables:
    """Add the speed and direction of each pair of wind components.

    >>> list(add_wind_speeds(dict.fromkeys(["u100", "v100", "humidity"], np.ones(1))))[3:]
    ['u100_v100_speed', 'u100_share', 'v100_share']
    """
    more, spelled = {}, {name.lower(): name for name in variables}
    for east in variables:
        north = spelled.get(_EASTWARD.sub(lambda match: _NORTHWARD[match[0]], east.lower(), count=1), east)
        if north != east and not east.endswith(SPREAD):
            more[f"{east}_{north}_speed"] = speed = np.hypot(variables[east], variables[north])
            more |= {f"{name}_share": variables[name] / (speed + 1e-6) for name in (east, north)}
    return variables | more


def add_neighbours(variables: Variables, network: xr.Dataset) -> tuple[Variables, np.ndarray]:
    """Add the radiation or the highest wind at the nearest stations, to allow for a misplaced front.

    The array is on (station, variable). It holds a code for the neighbour that a variable comes from, or 0
    for the station itself, so that a model finds its neighbours again among other stations.
    """
    pattern, stations = _DRIVERS.get(quantity_of(network).driver), network.indexes["station"]
    names = [name for name in variables if pattern and pattern.search(name) and SPREAD not in name]
    own = np.zeros((stations.size, len(variables)))
    if not names:
        return variables, own
    shared = max(sorted(names), key=lambda name: max(map(int, re.findall(r"\d+", name)), default=0))
    nearest = _nearest(network)
    more = {
        f"{shared}{AT_NEIGHBOUR}{n}": variables[shared][rows] for n, rows in enumerate(nearest.T, start=1)
    }
    codes = np.array([1 + zlib.crc32(str(station).encode()) for station in stations])
    return variables | more, np.hstack([own, codes[nearest]])


def _nearest(network: xr.Dataset) -> np.ndarray:
    """The rows of each station's neighbours. Without a position, they are the stations listed next."""
    size = network.sizes["station"]
    count = min(NEIGHBOURS, size - 1)
    nearest = (np.arange(size)[:, np.newaxis] + np.arange(1, count + 1)) % size
    placed = np.flatnonzero(has_positions(network) and (network.latitude + network.longitude).notnull())
    if count and placed.size > count:
        found = nearest_stations(network.latitude.values, network.longitude.values, count + 1)[0][placed]
        # Stations may share a position, so a station is not always its own first find.
        others_first = np.argsort(found == placed[:, np.newaxis], axis=1, kind="stable")
        nearest[placed] = np.take_along_axis(found, others_first, axis=1)[:, :count]
    return nearest
