"""Reads GRIB message by message, so that one field is in memory at a time, whatever the file's grids."""

import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclogrid.core.errors import InputError
from cyclogrid.reading.stores.stations import nearest_cells
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.weather.formats import KEYS, POSITION, Runs, Selection, check_size, statistic_in
from cyclogrid.reading.weather.intervals import Field

# ecCodes keeps its support for messages with several fields in a global state.
_LOCK = threading.Lock()


def from_grib(file: Path, origin: str, selection: Selection) -> Runs:
    try:
        import cfgrib
        import eccodes
    except ImportError, RuntimeError:
        raise InputError(
            f"{origin} is GRIB, which needs ecCodes. Install it with: pip install 'cyclogrid[grib]'"
        ) from None
    if selection.stations[POSITION].dropna().empty:
        raise InputError(f"{origin} is a grid. Give `stations=` a table of station, latitude and longitude.")
    with _LOCK:
        try:
            messages = (message for _, message in cfgrib.FileStream(str(file), errors="raise").items())
            return _at_stations(messages, origin, selection)
        except (eccodes.CodesInternalError, EOFError, KeyError) as error:
            raise UnreadableError(f"{origin} is damaged or cut short ({error}). Fetch it again.") from error


def _at_stations(messages: Iterable[Any], origin: str, selection: Selection) -> Runs:
    stations, fields = selection.stations[POSITION], dict[str, Field]()
    samples: dict[tuple[int, pd.Timestamp, pd.Timestamp], dict[str, np.ndarray]] = {}
    grids: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for message in messages:
        name, level, statistic = message["cfVarName"], message["level"], statistic_in(message["stepType"])
        if name in ("unknown", "~"):
            codes = ("parameterCategory", "parameterNumber", "indicatorOfParameter")
            name = "_".join(
                ["parameter", *(str(message[key]) for key in codes if message.get(key) is not None)]
            )
        name += f"_{level}" if level and str(level) not in name else ""
        if not selection.may_want(name):
            continue
        # One name may stand for several fields, such as the cloud cover of each layer.
        name += f"__{message['typeOfLevel']}_{message['stepType']}"
        stated = Field(message["units"], statistic, None if statistic == "instant" else {}, message["name"])
        windows = fields.setdefault(name, stated).windows
        check_size(len(fields), len(samples) * len(stations))
        issue, time = (
            pd.Timestamp(f"{message[f'{kind}Date']}T{message[f'{kind}Time']:04}")
            for kind in ("data", "validity")
        )
        if windows is not None:
            lead = (time - issue).total_seconds()
            start = lead * message["startStep:int"] / (message["endStep:int"] or 1)
            if start > windows.get(lead, np.inf):
                continue  # GFS gives its rain twice: since the run began, and since the last reset.
            windows[lead] = start
        if (grid := message["md5GridSection"]) not in grids:
            grids[grid] = _cells(message, stations, origin)
        cells, inside = grids[grid]
        values = np.ravel(message["values"])[cells]
        sample = samples.setdefault((message.get("number", 0), issue, time), {})
        sample[name] = np.where(
            inside & (values != message["missingValue"]), values, sample.get(name, np.nan)
        )
    if not any(inside.any() for _, inside in grids.values()):
        lack = "No station of `stations=` lies in its grid" if grids else "It has none of the variables"
        raise UnreadableError(f"{origin} is of no use. {lack}.")
    keys = pd.DataFrame(list(samples), columns=KEYS[1:]).merge(
        pd.DataFrame({"site": stations.index}), "cross"
    )
    blank = np.full(len(stations), np.nan)
    columns = {name: np.concatenate([each.get(name, blank) for each in samples.values()]) for name in fields}
    return Runs(pd.concat([keys, pd.DataFrame(columns)], axis=1), fields)


def _cells(message: Any, stations: pd.DataFrame, origin: str) -> tuple[np.ndarray, np.ndarray]:
    """Each station's position among a message's values, and whether it lies in the grid."""
    if message["gridType"] in ("unstructured_grid", "sh"):
        raise UnreadableError(f"{origin} does not hold its cells' positions. Download it on a regular grid.")
    north, east = (np.ravel(message[key]) for key in ("latitudes", "longitudes"))
    shape = [message.get(key, 0) for key in ("Nj", "Ni")][
        :: -1 if message.get("jPointsAreConsecutive") else 1
    ]
    shape = shape if shape[0] * shape[1] == north.size else [north.size]
    cells, inside = nearest_cells(north.reshape(shape), east.reshape(shape), *stations.to_numpy().T)
    return np.ravel_multi_index(tuple(cells), shape), inside
