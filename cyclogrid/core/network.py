"""The network Dataset: what it must hold, and which of its samples each stage may use."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import note
from cyclogrid.core.quantities import DEFAULT_QUANTITY, QUANTITIES, Quantity, quantity_for
from cyclogrid.core.sel_patch import enable_selection_by_method

# Every stage imports this module, so its results can be selected from whichever comes first.
enable_selection_by_method()

COMPANIONS = ("clear_sky", "zenith", "flags")
# Attributes that list further variables which travel with the measured one.
SIDE_VARIABLES = ("covariates", "weather_columns")
DAYTIME_ZENITH = 85.0
# A summary of a longer record is made from a sample of it, which bounds the memory.
MOST_SUMMARISED = 4_000_000

COORDINATE_ATTRS: dict[str, dict[str, Any]] = {
    "station": {"long_name": "station identifier", "cf_role": "timeseries_id"},
    "time": {"standard_name": "time", "long_name": "end of the interval, UTC"},
    "latitude": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "altitude": {"standard_name": "surface_altitude", "long_name": "altitude", "units": "m"},
    "name": {"long_name": "station name"},
    "region": {"long_name": "region"},
}


def variable_name(network: xr.Dataset) -> str:
    """The measured variable, which the attribute ``variable`` names.

    Older files and hand-made Datasets lack the attribute, so it is guessed for them.
    """
    named = str(network.attrs.get("variable"))
    return named if named in network.data_vars else _guess_variable(network)[0]


def quantity_of(network: xr.Dataset) -> Quantity:
    return quantity_for(variable_name(network))


def _guess_variable(network: xr.Dataset) -> list[str]:
    """The variables that could be the measured one, the likeliest first."""
    beside = {*COMPANIONS, "filled", *" ".join(network.attrs.get(key, "") for key in SIDE_VARIABLES).split()}
    names = [
        str(name)
        for name, variable in network.data_vars.items()
        if set(variable.dims) == {"station", "time"} and name not in beside
    ]
    likely = [name for name, each in QUANTITIES.items() if each is DEFAULT_QUANTITY or each.has_capacity]
    candidates = names if len(names) == 1 else [name for name in likely if name in names]
    if not candidates:
        raise InputError(
            f"A network needs one measured variable on (station, time), and this one has {names or 'none'}. "
            "Pass the data through cyclogrid.read, and choose one with `variable=`."
        )
    return candidates


def has_positions(data: xr.Dataset | xr.DataArray) -> bool:
    """Whether at least one station has a latitude and a longitude."""
    if "latitude" not in data.coords or "longitude" not in data.coords:
        return False
    return bool((data.latitude.notnull() & data.longitude.notnull()).any())


def time_step(data: xr.Dataset | xr.DataArray) -> pd.Timedelta:
    if data.sizes.get("time", 0) < 2:
        raise InputError(
            f"The data hold {data.sizes.get('time', 0)} time steps, and at least two are needed. "
            "Check that the selected period lies within the data."
        )
    first, second = data.time.values[:2]
    return pd.Timedelta(second - first).as_unit("ns")


def thinned(network: xr.Dataset) -> xr.Dataset:
    """Every second, third or further sample of a very long record."""
    return network.isel(time=slice(None, None, -(-network.sizes["time"] // MOST_SUMMARISED)))


def in_time_spans(
    block: xr.Dataset,
    *more: xr.Dataset,
    function: Callable[..., xr.Dataset],
    steps: int = 500_000,
    margin: int = 0,
) -> xr.Dataset:
    """Call a function of a block on equal spans of at most so many ``steps``, to bound its memory.

    It also sees a ``margin`` of steps on either side of the span.
    """
    size = block.sizes["time"]
    if size <= steps + 2 * margin:
        return function(block, *more)
    edges, parts = np.linspace(0, size, -(-size // steps) + 1).astype(int), []
    for start, stop in itertools.pairwise(edges):
        first = max(0, start - margin)
        part = function(block.isel(time=slice(first, stop + margin)), *more)
        parts.append(part.isel(time=slice(start - first, stop - first)))
    return xr.concat(parts, "time")


def clock(data: xr.Dataset) -> str:
    """The time zone whose clock the cycle follows: UTC for weather, the local zone for load."""
    return str(data.attrs.get("clock", "UTC"))


def default_period(network: xr.Dataset) -> str:
    """The quantity's own cycle if the record holds three of them, and otherwise a day."""
    period = quantity_of(network).period
    return period if network.sizes["time"] * time_step(network) >= 3 * pd.Timedelta(period) else "1D"


def check_network(network: xr.Dataset) -> xr.Dataset:
    """Check the contract. Return the network in (station, time) order, with its variable named."""
    if not isinstance(network, xr.Dataset) or not {"station", "time"} <= set(network.indexes):
        raise InputError(
            "A network is an xarray Dataset with station and time coordinates. "
            "cyclogrid.read makes one from files, a DataFrame or other xarray objects."
        )
    name = variable_name(network)
    if network.attrs.get("variable") != name and (others := _guess_variable(network)[1:]):
        note(
            f"The network holds {name} and {others[0]} and names neither, so {name} is taken as measured. "
            f'Choose with network.assign_attrs(variable="{others[0]}").'
        )
    stations = network.indexes["station"]
    if stations.empty:
        raise InputError("The network has no stations.")
    if stations.has_duplicates:
        raise InputError(f"Station {stations[stations.duplicated()][0]!r} occurs twice in the network.")
    times = network.indexes["time"]
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        raise InputError("The time axis must hold UTC datetimes without a zone. cyclogrid.read converts it.")
    step = time_step(network)
    uneven = np.flatnonzero(np.diff(times.values) != step.to_timedelta64())
    if uneven.size or step <= pd.Timedelta(0):
        where = times[uneven[0] if uneven.size else 0]
        raise InputError(
            f"The time axis is not regular after {where}. A gap must be NaN, not a missing row; "
            "cyclogrid.read makes the axis regular."
        )
    return network.transpose("station", "time", ...).assign_attrs(variable=name)


def accepted(network: xr.Dataset, rejecting: int = -1) -> xr.DataArray:
    """The measurements that have none of the ``rejecting`` flags, by default none at all."""
    values = network[variable_name(network)]
    if "flags" in network:
        values = values.where(flag_bits(network) & rejecting == 0)
    # The estimates of `fill_gaps` draw on later data and are not observations.
    return values.where(network["filled"] != 1) if "filled" in network else values


def accepted_in_real_time(network: xr.Dataset) -> xr.DataArray:
    """The measurements that a forecast may use. A flag set with hindsight would tell it of the future."""
    attrs = network["flags"].attrs if "flags" in network else {}
    values = accepted(network, int(attrs.get("real_time_mask", -1)))
    # A plant that is known to be off says nothing of the weather.
    return values.where(network["available"] != 0) if "capacity_share" in network else values


def flag_bits(network: xr.Dataset) -> xr.DataArray:
    """The flags as integers. ``where`` and ``reindex`` leave them as floats, with NaN in the new gaps."""
    flags = network["flags"]
    return flags if flags.dtype.kind == "i" else flags.fillna(0).astype(np.int64)


def scorable(network: xr.Dataset) -> xr.DataArray:
    """The accepted measurements, by day only where the sun's position is known."""
    values = accepted(network)
    return values.where(network["zenith"] < DAYTIME_ZENITH) if "zenith" in network else values
