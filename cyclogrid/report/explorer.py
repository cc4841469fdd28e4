"""The numbers from which the browser draws the station table and the skill map, packed small."""

import base64
from typing import Any

import matplotlib
import numpy as np
import xarray as xr

from cyclogrid.plot.labels import horizon_text, score_axis
from cyclogrid.plot.selection import spread_horizons, variable
from cyclogrid.report.contents import station_texts, stations_used
from cyclogrid.report.tables import decimals

STATION_SCORES = ("skill", "nrmse", "nmae", "rmse", "mbe")
MAPPED_SCORES = {"skill": "RdBu", "nrmse": "viridis"}
_MAX_STATION_VALUES = 150_000
_MAX_GRID_BYTES = 2_000_000
_MAX_CELLS_ACROSS = 130


def explorer_data(scores: xr.Dataset, maps: xr.Dataset | None, *, horizon: int) -> dict[str, Any]:
    """``scores`` has the best method first, and ``horizon`` is the position of the one to open with."""
    shown = _affordable(scores).transpose("method", "horizon", "station", ...)
    horizons = shown.indexes["horizon"]
    skill = scores["skill"].sel(horizon=horizons).transpose("method", "horizon", "station").values
    best = np.where(np.isnan(skill).all(axis=0), -1, np.nan_to_num(skill, nan=-np.inf).argmax(axis=0))
    return {
        "allMethods": scores["method"].values.tolist(),
        "methods": shown["method"].values.tolist(),
        "horizons": [horizon_text(lead) for lead in horizons],
        "firstHorizon": int(abs(horizons - scores.indexes["horizon"][horizon]).argmin()),
        "complete": shown["skill"].size == scores["skill"].size,
        "stations": [str(station) for station in scores["station"].values],
        "names": station_texts(scores, "name"),
        "regions": station_texts(scores, "region"),
        "used": stations_used(scores).astype(int).tolist(),
        "reasons": station_texts(scores, "reason"),
        "usable": _packed(100 * _station_numbers(scores, "usable_fraction")),
        "best": _packed(best, "<i2"),
        "scores": {name: _station_score(variable(shown, name)) for name in STATION_SCORES},
        "map": None if maps is None else _map_data(maps, shown),
    }


def _affordable(scores: xr.Dataset) -> xr.Dataset:
    """All methods and horizons if they fit; else fewer horizons, and then only the best methods."""
    room = max(1, _MAX_STATION_VALUES // scores.sizes["station"])
    if scores.sizes["method"] * scores.sizes["horizon"] <= room:
        return scores
    count = max(min(3, room), room // scores.sizes["method"])
    horizons = spread_horizons(scores.indexes["horizon"], count)
    return scores.sel(horizon=horizons.values).isel(method=slice(room // horizons.size))


def _packed(values: np.ndarray, dtype: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def _station_numbers(scores: xr.Dataset, name: str) -> np.ndarray:
    return scores[name].values.astype(float) if name in scores.coords else np.full(scores.sizes["station"], np.nan)


def _station_score(score: xr.DataArray) -> dict[str, Any]:
    factor, label = score_axis(score)
    digits = 1 if factor == 100 else decimals(score.values)
    return {"label": label, "digits": digits, "values": _packed(factor * score.values)}


def _map_data(maps: xr.Dataset, scores: xr.Dataset) -> dict[str, Any]:
    """Places are in cells of the coarse grid, counted from its north-western cell."""
    names = [name for name in MAPPED_SCORES if name in maps]
    labels = {dim: scores[dim].values for dim in ("method", "horizon")}
    surfaces = len(names) * scores.sizes["method"] * scores.sizes["horizon"]
    rows, columns = maps.sizes["latitude"], maps.sizes["longitude"]
    filled = float(maps[names[0]].notnull().any(list(labels)).mean())
    shrink = max(1, np.sqrt(surfaces * rows * columns * filled / _MAX_GRID_BYTES), max(rows, columns) / _MAX_CELLS_ACROSS)
    stride = int(np.ceil(shrink))
    coarse = maps.isel(latitude=slice(None, None, -stride), longitude=slice(None, None, stride))
    grids = {name: coarse[name].reindex(labels).transpose(*labels, "latitude", "longitude").values for name in names}
    inside = np.any([np.isfinite(grid).any(axis=(0, 1)) for grid in grids.values()], axis=0)
    longitude, latitude = coarse["longitude"].values, coarse["latitude"].values
    places = _station_numbers(scores, "longitude")
    places = places + 360 * np.round((longitude.mean() - places) / 360)
    return {
        "longitudes": longitude.tolist(),
        "latitudes": latitude.tolist(),
        "inside": _packed(inside, "u1"),
        "stationLongitudes": _packed(places),
        "stationLatitudes": _packed(_station_numbers(scores, "latitude")),
        "layers": {name: _layer(name, grids[name][..., inside], maps, labels) for name in names},
        **_geography(longitude, latitude),
    }


def _layer(name: str, grid: np.ndarray, maps: xr.Dataset, labels: dict[str, np.ndarray]) -> dict[str, Any]:
    """Each surface as bytes from 1 to 255 between its own limits, with 0 for a blank."""

    def percent(suffix: str) -> np.ndarray:
        return 100 * maps[name + suffix].reindex(labels).transpose(*labels, ...).values

    grid, at_stations = 100 * grid, np.sort(percent("_at_station"), axis=-1)
    # The most extreme of many stations would leave all the others one colour.
    counts = np.isfinite(at_stations).sum(axis=-1, keepdims=True)
    low = np.take_along_axis(at_stations, counts // 50, axis=-1)
    high = np.take_along_axis(at_stations, counts - 1 - counts // 50, axis=-1)
    if name == "skill":
        high = np.maximum(abs(low), abs(high))
        low = -high
    flat = high - low < 1e-6
    low, high = low - flat, high + flat
    codes = np.nan_to_num(1 + 254 * ((grid - low) / (high - low)).clip(0, 1)).round()
    colours = matplotlib.colormaps[MAPPED_SCORES[name]](np.linspace(0, 1, 255), bytes=True)[:, :3]
    return {
        "codes": _packed(codes, "u1"),
        "colours": _packed(colours, "u1"),
        **{key: _packed(values) for key, values in (("low", low), ("high", high))},
        "error": _packed(percent("_loo_rmse")),
        "spread": _packed(percent("_spread")),
    }


def _geography(longitude: np.ndarray, latitude: np.ndarray) -> dict[str, Any]:
    return {}
