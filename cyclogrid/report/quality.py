"""Collect each station's verdict and carpet plot, and the list of damage in the input."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from PIL import Image

from cyclogrid.core.network import variable_name
from cyclogrid.core.notes import KINDS, damage_table
from cyclogrid.core.sphere import nearest_stations
from cyclogrid.plot.flags import Carpet, carpet_palette, flag_causes, make_carpet
from cyclogrid.plot.selection import natural_clock, station_table
from cyclogrid.prepare.quality.verdicts import calibration_levels
from cyclogrid.report.page import embed_image

MAX_FAULTY = 30
MAX_PICTURES = 100
# Together these bound the memory, the time and the size of the page.
_MAX_SAMPLES = 20_000_000
_MAX_SOUND_CELLS = 16_000
_NEIGHBOURS_READ = 9
_DATE_SPELLINGS = {"D": "%d %b %Y", "MS": "%b %Y", "QS": "%b %Y", "YS": "%Y"}


def station_records(scores: xr.Dataset, network: xr.Dataset | None) -> list[dict[str, Any]]:
    """List each station's verdict and, if there is room for it, its picture.

    Stations that are left out come first, then those with a remark, each by usable fraction.
    """
    table = station_table(scores)
    # The first sentence names the fault that decided the verdict.
    table["chief_reason"] = table["reason"].str.replace(r"(?s)(?<=\.) .*", "", regex=True)
    table["sound"] = table["used"] & (table["reason"] == "")
    table = table.iloc[
        np.lexsort((table["usable_fraction"].mask(table["sound"], 0), table["sound"], table["used"]))
    ]
    pictured = table if len(table) <= MAX_PICTURES else table[~table["sound"]][:MAX_FAULTY]
    pictures = {} if network is None else _picture_stations(network, pictured)
    return [
        record | pictures.get(record["station"], {"picture": None}) for record in table.to_dict("records")
    ]


def damage_lists(network: xr.Dataset | None) -> dict[str, list[list[str]]]:
    """List the file, line, station and detail of all damage, under the title of its kind."""
    if network is None:
        return {}
    texts = damage_table(network).astype("string").fillna("").set_index("kind")
    return {
        KINDS.get(str(kind), str(kind)): entries.to_numpy().tolist()
        for kind, entries in texts.groupby("kind", sort=False)
    }


def _picture_stations(network: xr.Dataset, table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    table = table[: max(1, _MAX_SAMPLES // network.sizes["time"])]
    names = [variable_name(network), *(["flags"] if "flags" in network else [])]
    # The stations are selected in the network's order, so that each lazy block is read once.
    rows = np.flatnonzero(network.indexes["station"].isin(table["station"]))
    if not rows.size:
        return {}
    shown, pictures = network[names].isel(station=rows).assign_attrs(variable=names[0]).compute(), {}
    levels = _calibration(
        network, table["station"][table["reason"].str.contains(r"eads about \d+ %")][:MAX_FAULTY]
    )
    for rank, (name, sound) in enumerate(zip(table["station"], table["sound"], strict=True)):
        station = shown.sel(station=name)
        carpet = make_carpet(station, natural_clock(station))
        stride = -(-carpet.codes.size // _MAX_SOUND_CELLS) if sound or rank >= MAX_FAULTY else 1
        image = Image.fromarray(np.ascontiguousarray(carpet.codes[::-1, ::stride]))
        image.putpalette((255 * carpet_palette()).round().astype(np.uint8).tobytes())
        pictures[name] = {
            "picture": embed_image(image),
            "carpet": carpet,
            "ticks": _ticks(carpet.start, carpet.end),
            "faults": {} if sound else _last_seen(station),
            "calibration": _calibration_plot(levels[name], carpet) if name in levels else None,
        }
    return pictures


def _last_seen(station: xr.Dataset) -> dict[str, dict[str, Any]]:
    """When each cause of flags was last seen, and for how many days the station has measured since."""
    times, measured = station.indexes["time"], station[station.attrs["variable"]].fillna(0).values != 0
    causes = {cause: found for cause, (found, _) in flag_causes(station).items()}
    # A fault also trips other checks now and then.
    least = 0.02 * sum(found.sum() for found in causes.values())
    last = {cause: times[found][-1] for cause, found in causes.items() if found.sum() >= least}
    return {
        cause: {"date": f"{time:%Y-%m-%d}", "days": times[measured & (times > time)].normalize().nunique()}
        for cause, time in last.items()
    }


def _calibration(network: xr.Dataset, stations: pd.Series) -> dict[str, pd.DataFrame]:
    """Each station's level on clear days. Only these stations and their neighbours are read."""
    if stations.empty or not {"flags", "clear_sky"} <= set(network):
        return {}
    rows = network.indexes["station"].get_indexer(stations)
    places = station_table(network)[["latitude", "longitude"]].to_numpy(float).T
    around = nearest_stations(places[0], places[1], _NEIGHBOURS_READ)[0][rows]
    levels = calibration_levels(network.isel(station=np.union1d(rows, around)))
    return {name: levels.sel(station=name).reset_coords(drop=True).to_pandas() for name in stations}


def _calibration_plot(levels: pd.DataFrame, carpet: Carpet) -> dict[str, Any] | None:
    """Give the points of a plot that shares the carpet's dates, in per cent, and the latest error."""
    if (judged := levels.dropna(subset=["level", "ratio"])).empty:
        return None
    places = (levels.index - carpet.start) / (carpet.end - carpet.start) * 100
    points = 100 * levels[["level", "neighbours"]].set_axis(places)
    return {name: column.dropna().to_dict() for name, column in points.items()} | {
        "error": judged["ratio"].iloc[-1] - 1,
        "date": f"{judged.index[-1]:%Y-%m-%d}",
    }


@functools.lru_cache(maxsize=8)
def _ticks(start: pd.Timestamp, end: pd.Timestamp) -> dict[float, str]:
    """Choose at most six dates, each with its position along the picture in per cent."""
    for frequency in _DATE_SPELLINGS:
        dates = pd.date_range(start, end, freq=frequency, inclusive="left")
        if dates.size <= (62 if frequency == "D" else 12):
            break
    places = (dates - start) / (end - start) * 100
    every = -(-dates.size // (4 if frequency == "D" else 6))
    ticks = dates.strftime(_DATE_SPELLINGS[frequency]).to_series(index=places.round(2))[::every]
    return ticks[ticks.index < 88].to_dict()
