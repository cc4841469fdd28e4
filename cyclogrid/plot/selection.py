"""Select the part of a result that a figure shows, and the clock on which it shows it."""

import difflib
import json
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import HOUR, Duration, format_duration, parse_duration
from cyclogrid.core.errors import InputError, listed, unknown_name
from cyclogrid.forecasting.methods import METHODS
from cyclogrid.reading.times.zones import parse_zone, standard_offset
from cyclogrid.verify.common_sample import stations_used

type Scores = xr.Dataset | xr.DataArray
type Horizons = Duration | Iterable[Duration] | None
PAPER_HORIZONS = pd.to_timedelta([30, 120, 240, 360], "min")
_MAX_SUGGESTIONS = 24


def select_variable(scores: Scores, name: str) -> xr.DataArray:
    """Select a variable and give it the Dataset's attributes. A DataArray is returned as it is."""
    if isinstance(scores, xr.DataArray):
        return scores
    if name not in scores.data_vars:
        raise unknown_name("score", name, map(str, scores.data_vars))
    return scores[name].assign_attrs({**scores.attrs, **scores[name].attrs})


def require_dims(array: xr.DataArray, *dims: str) -> xr.DataArray:
    """Put the array on exactly these dimensions. A scalar coordinate becomes a dimension of length 1."""
    absent = [dim for dim in dims if dim not in array.coords]
    if absent or not set(array.dims) <= set(dims):
        raise InputError(
            f"This figure needs values on ({', '.join(dims)}), and {array.name or 'the data'} is on "
            f"({', '.join(map(str, array.dims))}). Select one value of any other dimension with .sel()."
        )
    return array.expand_dims([dim for dim in dims if dim not in array.dims]).transpose(*dims)


def select_one[Data: (xr.Dataset, xr.DataArray)](data: Data, dim: str, label: Duration | None) -> Data:
    """Select one label of a dimension, by default the first."""
    if dim not in data.dims and (label is None or dim not in data.coords):
        return data
    if label is None:
        return data.isel({dim: 0})
    if dim not in data.dims:
        data = data.expand_dims(dim)
    if dim == "horizon":
        label = format_duration(parse_duration(label, "horizon"))
    known = [format_duration(value) if dim == "horizon" else str(value) for value in data.indexes[dim]]
    if str(label) not in known:
        raise unknown_name(dim, str(label), known[:_MAX_SUGGESTIONS])
    return data.isel({dim: known.index(str(label))})


def fold(text: object) -> str:
    """Reduce a name to its words, without accents or capitals.

    >>> fold("São Paulo - MIRANTE")
    'sao paulo mirante'
    """
    letters = unicodedata.normalize("NFKD", str(text)).casefold()
    return " ".join(re.findall(r"\w+", "".join(each for each in letters if not unicodedata.combining(each))))


def select_station[Data: (xr.Dataset, xr.DataArray)](
    data: Data, station: str | None, variable: str = ""
) -> Data:
    """Select a station by its identifier, its name, or words that only its name has.

    The default is the first station with data, in ``variable`` if it is a Dataset. Those in use come first.
    """
    if "station" not in data.coords or (station is None and "station" not in data.dims):
        return select_one(data, "station", station)
    if station is None:
        rows = np.argsort(~stations_used(data), kind="stable")
        values = data[variable] if variable else data
        # A station without data may still have zeros at night.
        return data.isel(station=next((row for row in rows if values.isel(station=row).fillna(0).any()), 0))
    table: pd.DataFrame = station_table(data)
    identifiers: pd.Series = table["station"].astype(str)
    # A name of punctuation alone must not match the stations that have no name.
    wanted, names = fold(station) or str(station), table["name"].map(fold)
    whole, part = (
        (identifiers.map(fold) == wanted) | (names == wanted),
        (" " + names + " ").str.contains(f" {wanted} ", regex=False),
    )
    for found in (identifiers == str(station), whole, part):
        if found.sum() == 1:
            return select_one(data, "station", identifiers[found].item())
        if found.any():
            choices = listed((identifiers + " (" + table["name"] + ")")[found])
            raise InputError(
                f"Several stations are called {station!r}: {choices}. Give `station=` one of them."
            )
    known = [*identifiers, *filter(None, table["name"])]
    nearest = difflib.get_close_matches(wanted, by_words := {fold(each): each for each in known}, n=1)
    hint = f" Did you mean {by_words[nearest[0]]!r}?" if nearest else ""
    raise InputError(
        f"Unknown station {station!r}.{hint} Choose from: {listed(identifiers, _MAX_SUGGESTIONS)}."
    )


def thin_horizons(horizons: pd.Index, count: int = 4) -> pd.Index:
    """Choose up to ``count`` horizons, evenly spread from the shortest to the longest."""
    return horizons[np.unique(np.linspace(0, horizons.size - 1, count).astype(int))]


def select_horizons(
    array: xr.DataArray, horizons: Horizons, preferred: pd.Index = PAPER_HORIZONS
) -> list[xr.DataArray]:
    """Split the array by horizon. The default is the ``preferred`` horizons if it has them, or any four."""
    if horizons is None:
        held = array.indexes["horizon"]
        horizons = preferred if preferred.isin(held).all() else thin_horizons(held)
    elif isinstance(horizons, str):
        horizons = horizons.split(",")
    elif not isinstance(horizons, Iterable):
        horizons = [horizons]
    labels: Any = getattr(horizons, "values", horizons)
    return [select_one(array, "horizon", horizon) for horizon in labels]


def method_names(data: xr.Dataset | xr.DataArray) -> list[str]:
    return [str(name) for name in data["method"].values]


def own_methods(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The user's methods, and the forecasts from the user's file."""
    given = json.loads(data.attrs.get("user_methods", "[]"))
    return [name for name in method_names(data) if name in given or name not in METHODS]


def station_table(data: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """A row for each station. A text that is unknown is empty, and such a number is NaN."""
    texts, numbers = ["name", "region", "reason"], ["latitude", "longitude", "usable_fraction"]
    held = {name: np.atleast_1d(data[name]) for name in ("station", *texts, *numbers) if name in data.coords}
    table = pd.DataFrame(held).reindex(columns=["station", *texts, *numbers])
    table[texts] = table[texts].map(lambda label: label if isinstance(label, str) else "")
    return table.assign(used=stations_used(data) if "station" in data.dims else True)


def select_clock(data: xr.Dataset | xr.DataArray, clock: str | None) -> tuple[str, str]:
    """The time zone that ``clock`` stands for, and its name on an axis.

    Solar time is the mean solar time at the stations' mean longitude.
    """
    if clock != "solar":
        zone = parse_zone(clock or data.attrs.get("clock", "UTC"), otherwise="unknown")
        if zone in (None, "unknown"):
            raise InputError(
                f'Unknown clock {clock!r}. Give `clock=` "solar", or a time zone such as "Europe/Madrid".'
            )
        return str(zone), str(zone)
    if "longitude" not in data.coords or data["longitude"].isnull().all():
        raise InputError("Solar time needs a station's longitude. Give `clock=` a time zone instead.")
    longitude = np.angle(np.nansum(np.exp(1j * np.radians(data["longitude"].values))), deg=True)
    return str(parse_zone(f"{longitude / 15:+.3f}")), "solar time"


def natural_clock(data: xr.Dataset) -> str | None:
    """Solar time for data on UTC, whose midnight may cut the day in two, if the longitude is known."""
    placed = "longitude" in data.coords and data["longitude"].notnull().any()
    return "solar" if placed and data.attrs.get("clock", "UTC") == "UTC" else None


def clock_shift(data: xr.Dataset | xr.DataArray, clock: str | None) -> tuple[float, str]:
    """The hours from the data's own clock to ``clock``, and its name, for values that are already by phase.

    Summer and winter are mixed in those, so the shift is that of standard time.
    """
    (zone, name), (own, _) = select_clock(data, clock), select_clock(data, None)
    shift = standard_offset(zone, np.datetime64("now")) - standard_offset(own, np.datetime64("now"))
    return pd.Timedelta(shift) / HOUR, f"{name}, standard time" if zone != own and "/" in zone else name
