"""The groups by which scores are split: the calendar's, the state of the sky, or a user's labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.errors import InputError, unknown_name
from cyclogrid.core.network import accepted

Grouping = str | xr.DataArray
By = Grouping | Sequence[Grouping]

GROUPINGS: dict[str, list] = {
    "season": ["DJF", "MAM", "JJA", "SON"],
    "month": list(range(1, 13)),
    "hour": list(range(24)),
}
SKIES = ["clear", "broken", "overcast"]
# The sky is clear from the first of these clear-sky indices up, and overcast below the second.
CLEAR_INDEX, OVERCAST_INDEX = 0.85, 0.4
MAX_GROUPS = 1000
_TAKEN = ("method", "horizon", "station", "time", "quantile", "block")


def calendar_numbers(grouping: str, starts: pd.DatetimeIndex) -> np.ndarray:
    """Number each interval's group in `GROUPINGS`, by the clock at its start."""
    if grouping == "hour":
        return starts.hour.to_numpy()
    return starts.month.to_numpy() % 12 // 3 if grouping == "season" else starts.month.to_numpy() - 1


def resolve_groups(
    by: By | None, network: xr.Dataset, clear_sky: xr.DataArray | None
) -> dict[str, tuple[list, xr.Variable | None]]:
    """Return each grouping's labels, and each sample's number among them unless the calendar gives it.

    A sample that is in no group has the number −1.
    """
    items: Any = by.split(",") if isinstance(by, str) else by if isinstance(by, list | tuple) else [by]
    groups: dict[str, tuple[list, xr.Variable | None]] = {}
    for item in () if by is None else items:
        name = item.strip() if isinstance(item, str) else None
        if name in GROUPINGS:
            groups[name] = (GROUPINGS[name], None)
        elif name == "sky":
            groups[name] = (SKIES, _sky_numbers(network, clear_sky))
        elif name is None or name in network.variables:
            labels = item if name is None else network[name]
            numbers = _number_labels(labels, network)
            name = str(labels.name or "group")
            while name in (*_TAKEN, *groups, *network.coords):
                name += "_group"
            groups[name] = numbers
        else:
            raise unknown_name("grouping", name, [*GROUPINGS, "sky"])
    return groups


def _sky_numbers(network: xr.Dataset, clear_sky: xr.DataArray | None) -> xr.Variable:
    if clear_sky is None:
        raise InputError(
            "Groups by sky need a clear sky, and the data have none. Give the stations' positions, or give "
            "`by=` a DataArray of labels."
        )
    index = accepted(network).variable / clear_sky.variable.where(clear_sky.variable > 0)
    return ((index < CLEAR_INDEX).astype(np.int16) + (index < OVERCAST_INDEX)).where(index.notnull(), -1)


def _number_labels(labels: xr.DataArray, network: xr.Dataset) -> tuple[list, xr.Variable]:
    dims = set(labels.dims) if isinstance(labels, xr.DataArray) else set()
    if not dims or not dims <= {"station", "time"} & set(labels.indexes):
        raise InputError(
            "`by=` takes names, or DataArrays of labels with the coordinate time, station or both."
        )
    numbers, names = pd.factorize(labels.values.ravel(), sort=True)
    shared = {dim: network[dim].values for dim in dims}
    aligned = labels.copy(data=numbers.reshape(labels.shape)).reindex(shared, fill_value=-1).variable
    if names.size > MAX_GROUPS or aligned.max() < 0:
        raise InputError(
            f"The labels of `by=` name {names.size:,} groups. Give up to {MAX_GROUPS:,} for the times and "
            "stations that are scored, such as the classes of a quantity and not its values."
        )
    return [str(name) if names.dtype == object else name for name in names], aligned.astype(np.int16)
