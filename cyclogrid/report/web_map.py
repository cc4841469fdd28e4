"""Pack the data from which the browser draws the station table and the interactive maps."""

from typing import Any, NamedTuple

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from cyclogrid.core.durations import format_horizon
from cyclogrid.core.sphere import near_meridian
from cyclogrid.plot.basemap import compound_path, format_degrees, mostly_on_land, read_outlines
from cyclogrid.plot.labels import SCORE_NAMES, format_unit, quantity_label, score_axis
from cyclogrid.plot.maps import NO_STRUCTURE, best_at_stations, colour_limits, lacks_structure
from cyclogrid.plot.selection import select_variable, station_table, thin_horizons
from cyclogrid.report.page import pack_array
from cyclogrid.report.tables import relative_errors, score_decimals
from cyclogrid.spatial.grid import Bounds
from cyclogrid.verify.common_sample import shared_skill
from cyclogrid.verify.metrics import own_scores

_STATION_ERRORS = ("rmse_over_capacity", "nrmse", "nmae", "rmse", "mbe")
_MAX_STATION_VALUES = 150_000
_MAX_GRID_BYTES = 2_000_000
_MAX_CELLS_ACROSS = 130
_LONGER_SIDE = 900


def station_data(
    scores: xr.Dataset, maps: xr.Dataset | None, day: xr.Dataset | None = None, *, horizon: int
) -> dict[str, Any]:
    """Pack each station's scores, which list the best method first. The page opens at index ``horizon``."""
    shown = _limit_size(scores).transpose("method", "horizon", "station", ...)
    horizons = shown.indexes["horizon"]
    skill = shared_skill(scores).sel(horizon=horizons).transpose("method", "horizon", "station")
    best, table = best_at_stations(skill.rename("skill")), station_table(scores)
    first = int(abs(horizons - scores.indexes["horizon"][horizon]).argmin())
    errors = dict.fromkeys([*relative_errors(scores), *_STATION_ERRORS, *own_scores(scores)])
    names = [name for name in ("skill", "skill_low", "skill_high", *errors) if name in scores]
    methods, winners = scores["method"].values.tolist(), np.unique(best[first][table["used"]])
    return {
        "allMethods": methods,
        "methods": shown["method"].values.tolist(),
        "horizons": [format_horizon(lead) for lead in horizons],
        "firstHorizon": first,
        "soleWinner": methods[winners[0]] if winners.size == 1 and winners[0] >= 0 else None,
        "complete": shown["skill"].size == scores["skill"].size,
        "stations": table["station"].astype(str).tolist(),
        **{f"{name}s": table[name].tolist() for name in ("name", "region", "reason")},
        "used": table["used"].astype(int).tolist(),
        "usable": pack_array(100 * table["usable_fraction"].to_numpy()),
        "best": pack_array(best, "<i2"),
        "scores": {name: _station_score(select_variable(shown, name)) for name in names},
        "map": None if maps is None else _map_data(maps, shown, names, day),
    }


def _limit_size(scores: xr.Dataset) -> xr.Dataset:
    """Drop horizons, and then the worst methods, until the scores fit in the page."""
    room = max(1, _MAX_STATION_VALUES // scores.sizes["station"])
    if scores.sizes["method"] * scores.sizes["horizon"] <= room:
        return scores
    count = max(min(3, room), room // scores.sizes["method"])
    horizons = thin_horizons(scores.indexes["horizon"], count)
    return scores.sel(horizon=horizons.values).isel(method=slice(room // horizons.size))


def _station_score(score: xr.DataArray) -> dict[str, Any]:
    factor, label = score_axis(score)
    digits = score_decimals(score)
    unit = "%" if factor == 100 else format_unit(score.attrs)
    name = SCORE_NAMES.get(str(score.name), score.attrs.get("long_name", score.name))
    return {
        "label": label,
        "name": name,
        "unit": unit,
        "digits": digits,
        "values": pack_array(factor * score.values),
    }


class _Canvas(NamedTuple):
    """An equirectangular projection to SVG units, with true proportions at the middle of the map."""

    bounds: Bounds

    @property
    def size(self) -> np.ndarray:
        west, south, east, north = self.bounds
        sides = np.array([(east - west) * np.cos(np.radians((south + north) / 2)), north - south])
        return (_LONGER_SIDE * sides / sides.max()).round()

    def project(self, places: np.ndarray) -> np.ndarray:
        west, south, east, north = self.bounds
        return (places - [west, north]) / [east - west, south - north] * self.size

    def path(self, shapes: list[np.ndarray], end: str = "") -> str:
        """Write SVG path data in whole units, which drops detail that no screen would show."""
        parts = []
        for shape in shapes:
            points = self.project(shape).round().astype(int)
            steps = np.diff(points, axis=0)
            if steps.any():
                moves = " ".join(map(str, steps[steps.any(axis=1)].ravel()))
                parts.append(f"M{points[0, 0]} {points[0, 1]}l{moves}{end}")
        return "".join(parts)

    def ticks(self, axis: int) -> list[tuple[float, str]]:
        low, high = self.bounds[axis::2]
        count = max(2, int(self.size[axis] // 150))
        angles = [a for a in MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high) if low < a < high]
        places = self.project(np.column_stack([angles, angles]))[:, axis].round()
        return [
            (place, format_degrees(a, ("EW", "NS")[axis])) for place, a in zip(places, angles, strict=True)
        ]


def _map_data(
    maps: xr.Dataset, scores: xr.Dataset, names: list[str], day: xr.Dataset | None
) -> dict[str, Any] | None:
    """Pack a surface for each method and horizon, on a grid that is coarse enough for the page."""
    names = [name for name in names if name in maps and maps[name].notnull().any()]
    if not names:
        return None
    labels = {dim: scores[dim].values for dim in ("method", "horizon")}
    coarse = _coarsen(maps[names], len(names) * scores.sizes["method"] * scores.sizes["horizon"])
    grids = {name: coarse[name].reindex(labels).transpose(*labels, "latitude", ...).values for name in names}
    inside = np.any([np.isfinite(grid).any(axis=(0, 1)) for grid in grids.values()], axis=0)
    longitude, latitude = coarse["longitude"].values, coarse["latitude"].values
    across, down = np.diff(longitude[:2]).item() / 2, np.diff(latitude[:2]).item() / 2
    canvas = _Canvas((longitude[0] - across, latitude[-1] + down, longitude[-1] + across, latitude[0] - down))
    places = station_table(scores)[["longitude", "latitude"]].to_numpy(float, copy=True)
    places[:, 0] = near_meridian(places[:, 0], longitude.mean())
    x, y = canvas.project(places).T
    return {
        "width": canvas.size[0],
        "height": canvas.size[1],
        "columns": longitude.size,
        "rows": latitude.size,
        "inside": pack_array(inside, "u1"),
        "x": pack_array(x),
        "y": pack_array(y),
        "meridians": canvas.ticks(0),
        "parallels": canvas.ticks(1),
        "outlines": _outline_paths(canvas, places),
        "noStructure": NO_STRUCTURE,
        "layers": {name: _layer(name, grids[name][..., inside], maps, labels) for name in names},
        "day": None if day is None else _forecast_day(day, scores, coarse, inside),
    }


def _coarsen(maps: xr.Dataset, surfaces: int) -> xr.Dataset:
    """Thin the grid until all surfaces fit in the page, and put the north first."""
    sides = maps.sizes["latitude"], maps.sizes["longitude"]
    filled = int(next(iter(maps.values())).notnull().any(["method", "horizon"]).sum())
    stride = int(np.ceil(max(np.sqrt(surfaces * filled / _MAX_GRID_BYTES), max(sides) / _MAX_CELLS_ACROSS)))
    rows, columns = (min(stride, side - 1) for side in sides)
    return maps.isel(latitude=slice(None, None, -rows), longitude=slice(None, None, columns))


def _outline_paths(canvas: _Canvas, places: np.ndarray) -> dict[str, str]:
    """The base map's SVG paths by CSS class. The sea is drawn over the surface to mask it."""
    ground = read_outlines(canvas.bounds)
    paths = {name: canvas.path(getattr(ground, name)) for name in ("states", "borders", "coasts")}
    if not mostly_on_land(compound_path(ground.land), places):
        return paths
    width, height = canvas.size
    return {"sea": f"M0 0H{width:g}V{height:g}H0z{canvas.path(ground.land + ground.lakes, 'z')}", **paths}


def _layer(name: str, grid: np.ndarray, maps: xr.Dataset, labels: dict[str, np.ndarray]) -> dict[str, Any]:
    """Encode each surface between its own limits. A surface with no spatial structure is left blank."""

    factor = score_axis(maps[name])[0]

    def shown(suffix: str) -> np.ndarray:
        return factor * maps[name + suffix].reindex(labels).transpose(*labels, ...).values

    grid, at_stations = factor * grid, shown("_at_station")
    low, high = np.split(np.apply_along_axis(colour_limits, -1, at_stations, centred=name == "skill"), 2, -1)
    flat = high - low < 1e-6
    low, high = low - flat, high + flat
    error, spread = shown("_loo_rmse"), shown("_spread")
    grid[lacks_structure(error, spread)] = np.nan
    numbers = {"low": low, "high": high, "error": error, "spread": spread}
    return _encode_colours(grid, low, high, "RdBu" if name == "skill" else "viridis") | {
        key: pack_array(each) for key, each in numbers.items()
    }


def _encode_colours(grid: np.ndarray, low: Any, high: Any, colour_map: str) -> dict[str, str]:
    """Encode values as bytes from 1 to 255 between the limits, with 0 for missing, and add the palette."""
    codes = np.nan_to_num(1 + 254 * ((grid - low) / (high - low)).clip(0, 1)).round()
    colours = matplotlib.colormaps[colour_map](np.linspace(0, 1, 255), bytes=True)[:, :3]
    return {"codes": pack_array(codes, "u1"), "colours": pack_array(colours, "u1")}


def _forecast_day(
    day: xr.Dataset, scores: xr.Dataset, cells: xr.Dataset, inside: np.ndarray
) -> dict[str, Any]:
    """Pack one forecast's surface for each horizon, and the observations, on one colour scale."""
    axes = {name: cells[name].values for name in ("latitude", "longitude")}
    grid = day["forecast"].reindex(axes, method="nearest").values[:, inside]
    observed, attrs = day["observed"].values, scores["rmse"].attrs
    label = quantity_label(scores.attrs.get("variable", "value"), attrs)
    if "capacity" in scores.coords and day["forecast"].attrs.get("units") == "1" != attrs.get("units"):
        # A grid cell has no capacity, so the surface of a fleet of plants is a share of it.
        grid, observed = 100 * grid, 100 * observed / scores["capacity"].values
        label = "Power (% of capacity)"
    values = np.append(grid, np.nanquantile(observed, [0.01, 0.99]))
    low, high = np.array(MaxNLocator(10).tick_values(np.nanmin(values), np.nanmax(values)))[[0, -1]]
    times = [f"{time:%Y-%m-%d %H:%M} UTC" for time in day["time"].to_series()]
    leads = map(format_horizon, day.indexes["horizon"][1:])
    return {
        **_encode_colours(grid, low, high, "plasma"),
        "low": float(low),
        "high": float(high),
        "label": label,
        "observed": pack_array(observed),
        "method": str(day["method"].values),
        "captions": [
            f"At the issue time, {times[0]}: the measurements, kriged. Move the slider for the forecasts.",
            *(f"{lead} ahead: the forecast for {time}." for lead, time in zip(leads, times[1:], strict=True)),
        ],
    }
