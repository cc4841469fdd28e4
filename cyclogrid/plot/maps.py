"""Maps of kriged surfaces, and of the best method at each station."""

import itertools
import math
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnchoredText
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from cyclogrid.core.durations import Duration
from cyclogrid.core.errors import InputError, listed, unknown_name
from cyclogrid.core.sphere import near_meridian
from cyclogrid.plot import style
from cyclogrid.plot.basemap import Basemap, mostly_on_land
from cyclogrid.plot.labels import SCORE_NAMES, format_unit, score_axis, selection_title, worse_direction
from cyclogrid.plot.selection import Scores, require_dims, select_one, select_variable
from cyclogrid.spatial.grid import enclosing_bounds
from cyclogrid.spatial.places import find_outliers, has_valid_position
from cyclogrid.verify.common_sample import shared_skill, stations_used
from cyclogrid.verify.metrics import SCORES

# A leave-one-out error above this share of the stations' spread is little better than guessing their mean.
NO_STRUCTURE = 0.9

_DIVERGING = ("skill", "mbe")
_MAX_CELLS_ACROSS = 500
_INK = "#1c2127"
_ERROR = "_standard_error"
_ERROR_COLOURS = LinearSegmentedColormap.from_list("error", ["#fdf6e3", "#f3c98b", "#c9805a"])
_PARTS = ("", _ERROR, "_at_station", "_loo_rmse", "_spread")


def map(
    maps: xr.Dataset,
    variable: str | None = None,
    *,
    method: str | None = None,
    horizon: Duration | None = None,
    limits: tuple[float, float] | None = None,
    standard_error: bool = True,
    clip: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Map one surface from `krige` with its stations, beside its standard error.

    If the surface has little or no spatial structure, the map says so and shows only the stations.

    Parameters
    ----------
    maps : xarray.Dataset
        The whole result of `krige`.
    variable, method, horizon : optional
        The surface to show. The default variable is ``skill``, or else the first.
    limits : (float, float), optional
        The ends of the colour scale, in the units shown.
    standard_error : bool
        Whether to draw the second panel.
    ax : matplotlib.axes.Axes, optional
        The axes for the surface alone. Cartopy axes keep their projection, and plain axes are replaced.
    clip : bool
        Whether the default colour scale may leave out the outer 1 % of the stations.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=12, days=2, step="1h")
    >>> figure = cg.plot.map(cg.krige(network.clear_sky.mean("time"), grid_step=0.5))
    """
    name = _surface_name(maps, variable)
    if method is not None and "method" not in maps.coords:
        raise InputError("These maps are not by method. Leave out the method.")
    layers = maps[[name + suffix for suffix in _PARTS]]
    layers = select_one(select_one(layers, "method", method), "horizon", horizon)
    stride = math.ceil(max(maps.sizes["latitude"], maps.sizes["longitude"]) / _MAX_CELLS_ACROSS)
    layers = layers.thin(latitude=stride, longitude=stride).compute()
    surface = require_dims(select_variable(layers, name), "latitude", "longitude")
    if name.startswith("mean_"):
        # A mean of measurements belongs to no method, though selecting one labels the whole Dataset.
        surface = surface.drop_vars(["method", "horizon"], errors="ignore")
    factor, label = score_axis(surface)
    unit = "percentage points" if factor == 100 else format_unit(surface.attrs)

    longitude, latitude = layers.longitude.values, layers.latitude.values
    bounds = longitude.min(), latitude.min(), longitude.max(), latitude.max()
    stations = np.column_stack([layers.station_longitude, layers.station_latitude])
    values = factor * layers[f"{name}_at_station"].values
    present = np.isfinite(values)
    loo_rmse, spread = (factor * float(layers[name + suffix]) for suffix in ("_loo_rmse", "_spread"))
    basemap = Basemap(bounds, stations[layers["used"].values], getattr(ax, "projection", None))
    bare = lacks_structure(loo_rmse, spread)
    count = 2 if standard_error and spread > 0 and not bare else 1
    figure, axes = _map_axes(basemap, ax, count, titled=bool(selection_title(surface)))
    cells = basemap.project(np.stack(np.meshgrid(longitude, latitude), axis=-1))
    places, values = basemap.project(stations[present]), values[present]
    on_land = mostly_on_land(basemap.land, places)

    def draw(ax: Any, grid: np.ndarray, levels: np.ndarray, colours: Any, label: str, dots: Any) -> None:
        shown = np.append(grid, dots)
        extend = ["neither", "min", "max", "both"][(shown < levels[0]).any() + 2 * (shown > levels[-1]).any()]
        scale = {"levels": levels, "cmap": colours, "norm": Normalize(*levels[[0, -1]]), "extend": extend}
        # Cartopy's own method would project every contour again.
        filled = Axes.contourf(ax, *cells.T, np.ma.masked_invalid(grid.T), transform=ax.transData, **scale)
        # Without edges, hairlines show between the bands in SVG and PDF.
        filled.set(edgecolor="face", linewidth=0.3, in_layout=False, zorder=1.5)
        if on_land:
            filled.set(clip_path=(basemap.land, ax.transData), clip_box=ax.bbox)
        _add_colour_bar(ax, filled, label, basemap.aspect)

    diverging = name in _DIVERGING
    levels, colours = _colour_levels(values, limits, diverging, clip), "RdBu" if diverging else None
    draw(axes[0], surface.values * (np.nan if bare else factor), levels, colours, label, values)
    _draw_stations(
        axes[0], places, scale=1.6 if bare else 1, c=values, cmap=colours, norm=Normalize(*levels[[0, -1]])
    )
    _draw_crosses(axes[0], basemap.project(stations[~present]), among=len(places))
    style.set_title(axes[0], selection_title(surface))
    if len(axes) > 1:
        error = factor * layers[name + _ERROR].values
        label = f"Standard error ({unit})" if unit else "Standard error"
        # The scale starts at zero, so that a nearly constant error looks constant.
        levels = _round_levels(0, float(np.nan_to_num(error).max()) or 1)
        draw(axes[1], error, levels, _ERROR_COLOURS, label, [])
        _draw_stations(axes[1], places, scale=0.2, color=_INK, linewidths=0)

    _annotate(figure, axes, surface, _map_note(loo_rmse, spread, unit, present, layers["used"].values), ax)
    if bare:
        _add_tag(axes[0], "Little or no spatial structure", corner="lower")
    return figure


def best_method_map(
    scores: Scores, *, metric: str = "rmse", horizon: Duration | None = None, ax: Axes | None = None
) -> Figure:
    """Map the method with the best score at each station.

    Parameters
    ----------
    scores : Dataset or DataArray
        The result of `score` or `backtest`. Skill is compared on the samples that all methods have.
    metric, horizon, ax : optional
        See `cyclogrid.plot`.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=4, days=40, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper,cyclic_anomaly", horizons="3h")
    >>> figure = cg.plot.best_method_map(cg.backtest(model, network))
    """
    score = select_variable(scores, metric)
    if not worse_direction(score):
        raise unknown_name(
            "score to rank methods by", str(score.name), [name for name in SCORES if SCORES[name].worse]
        )
    if score.name == "skill" and isinstance(scores, xr.Dataset):
        score = score.copy(data=shared_skill(scores).transpose(*score.dims).data)
    score = require_dims(select_one(score, "horizon", horizon), "method", "station").compute()
    positions = [name for name in ("latitude", "longitude") if name in score.coords]
    score = score.assign_coords({name: ("station", np.atleast_1d(score[name])) for name in positions})
    score = score.isel(station=has_valid_position(score))
    longitude, latitude = score.longitude.values, score.latitude.values
    framed = ~find_outliers(latitude, longitude)
    best = best_at_stations(score)
    ranked = (best >= 0) & stations_used(score)

    west, _, east, _ = bounds = enclosing_bounds(latitude[framed], longitude[framed])
    stations = np.column_stack([near_meridian(longitude, (west + east) / 2), latitude])
    basemap = Basemap(bounds, stations[framed], getattr(ax, "projection", None))
    figure, (panel,) = _map_axes(basemap, ax, 1, beside=2.2)
    places = basemap.project(stations)
    winners, counts = np.unique(best[ranked], return_counts=True)
    # Related methods have related colours, so their shapes differ too.
    for rank, marker in zip(np.argsort(-counts, kind="stable"), itertools.cycle("os^DvP<X>p")):
        name = str(score["method"].values[winners[rank]])
        marks: dict[str, Any] = {"color": style.method_colour(name), "marker": marker, "scale": 1.3}
        label = f" {style.method_label(name)} ({counts[rank]:,})"
        _draw_stations(
            panel, places[ranked & (best == winners[rank])], label=label, among=len(places), **marks
        )
    if not ranked.all():
        _draw_crosses(panel, places[~ranked], label=f" left out ({(~ranked).sum():,})", among=len(places))
    legend = style.add_legend(
        panel, title="Method (stations)", loc="upper left", bbox_to_anchor=(1.02, 1), alignment="left"
    )
    for handle in legend.legend_handles:
        handle.set_sizes([45])
    criterion = "skill" if score.name == "skill" else SCORE_NAMES.get(str(score.name), score.name)
    style.set_title(panel, f"Best method by {criterion}", selection_title(score))
    beyond = "" if framed.all() else f"Beyond the frame: {listed(score.station.values[~framed])}."
    _annotate(figure, [panel], score, beyond, ax)
    return figure


def best_at_stations(score: xr.DataArray) -> np.ndarray:
    """The index of the best method, or −1 where none has a score. ``method`` is the first dimension."""
    loss = worse_direction(score) * score.values
    return np.where(np.isfinite(loss).any(axis=0), np.nan_to_num(loss, nan=np.inf).argmin(axis=0), -1)


def lacks_structure(loo_rmse: Any, spread: Any) -> Any:
    """Whether a surface is little better than the stations' mean, and so is not drawn."""
    return (spread > 0) & (loo_rmse > NO_STRUCTURE * spread)


def _surface_name(maps: xr.Dataset, variable: str | None) -> str:
    held = maps.data_vars if isinstance(maps, xr.Dataset) else {}
    names = [str(name) for name in held if all(f"{name}{suffix}" in held for suffix in _PARTS)]
    if not names:
        raise InputError(
            "A map is drawn from the whole Dataset that cyclogrid.krige returns, "
            "as in plot.map(krige(scores.skill), 'skill')."
        )
    if min(maps.sizes.get(dim, 0) for dim in ("latitude", "longitude")) < 2:
        raise InputError("A map needs two or more cells each way. Select a larger area.")
    if variable is not None and variable not in names:
        raise unknown_name("mapped variable", variable, names)
    return variable or ("skill" if "skill" in names else names[0])


def _map_axes(
    basemap: Basemap, ax: Axes | None, count: int, beside: float = 0, titled: bool = True
) -> tuple[Figure, list[Any]]:
    """Make ``count`` panels on a new figure with ``beside`` inches to spare, or one in place of ``ax``."""
    width = min(5.8 if count == 1 or basemap.aspect < 0.55 else 4.5, 5.8 / basemap.aspect)
    rows, columns = (1, 1) if ax else (count, 1) if basemap.aspect < 0.55 else (1, count)
    inches = (
        columns * (max(width, 2.6) + 0.6) + beside,
        rows * (width * basemap.aspect + 1.15 - beside / 4) + (0.65 if titled else 0.35),
    )
    options: dict[str, Any] = {} if hasattr(ax, "projection") else {"projection": basemap.projection}
    figure, axes = style.make_panels(ax, rows, columns, size=inches, **options)
    if ax is None:
        # The constrained layout pushes the labels of axes with a fixed shape off the page.
        figure.set_layout_engine("compressed", w_pad=0.08, h_pad=0.06)
    for panel in axes:
        basemap.draw(panel)
    return figure, axes


def colour_limits(values: np.ndarray, *, centred: bool = False, clip: bool = True) -> tuple[float, float]:
    """The ends of a colour scale. With ``clip``, the outer 1 % of values are ignored as outliers."""
    ordered = np.sort(values[np.isfinite(values)]) if np.isfinite(values).any() else np.zeros(1)
    outer = ordered.size // 100 * clip
    low, high = float(ordered[outer]), float(ordered[-1 - outer])
    return (min(low, -high), max(-low, high)) if centred else (low, high)


def _colour_levels(
    values: np.ndarray, limits: tuple[float, float] | None, centred: bool, clip: bool
) -> np.ndarray:
    """The edges of the colour bands."""
    if limits is not None:
        if np.shape(limits) != (2,) or not -np.inf < limits[0] < limits[1] < np.inf:
            raise InputError(
                f"Cannot use {limits!r} as limits. Give the lowest and the highest value to colour."
            )
        return np.linspace(*limits, 21)
    low, high = colour_limits(values, centred=centred, clip=clip)
    if high - low <= 1e-5 * abs(high):
        # An odd number of bands puts the one value in the middle of the middle band.
        return low + (abs(low) / 10 or 1) * np.linspace(-1, 1, 22)
    return _round_levels(low, high)


def _round_levels(low: float, high: float) -> np.ndarray:
    return np.array(MaxNLocator(24, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))


def _add_colour_bar(ax: Any, filled: Any, label: str, aspect: float) -> None:
    low, high = filled.levels[[0, -1]]
    ticks = np.array(MaxNLocator(7 if aspect < 1.5 else 4, steps=[1, 2, 5, 10]).tick_values(low, high))
    # A tick beyond the levels would be drawn on the bar's pointed end.
    ticks = ticks[abs(ticks - ticks.clip(low, high)) < 1e-6 * (high - low)]
    bar = ax.figure.colorbar(filled, ax=ax, location="bottom", shrink=0.85, aspect=32, pad=0.02, ticks=ticks)
    bar.set_label(style.escape_math(textwrap.fill(label, 60, max_lines=2)))
    bar.ax.tick_params(length=2, width=0.5)


def _draw_stations(ax: Any, places: np.ndarray, *, scale: float = 1, among: int = 0, **marks: Any) -> None:
    """Draw stations as dots, which are smaller the more there are."""
    area = float(np.clip(3000 / max(among, len(places), 1), 2.5, 34))
    marks = {"edgecolors": _INK, "linewidths": area / 55 if area > 6 else 0, "zorder": 4, **marks}
    # A white rim keeps a dark station visible on a dark surface.
    marks["path_effects"] = [withStroke(linewidth=area / 17, foreground="white")] if area > 12 else []
    Axes.scatter(
        ax, places[:, 0], places[:, 1], s=scale * area, transform=ax.transData, in_layout=False, **marks
    )


def _draw_crosses(ax: Any, places: np.ndarray, **marks: Any) -> None:
    _draw_stations(ax, places, scale=0.6, marker="x", color=_INK, edgecolors=None, linewidths=0.9, **marks)


def _map_note(loo_rmse: float, spread: float, unit: str, present: np.ndarray, used: np.ndarray) -> str:
    absent = {"left out": (~used).sum(), "without a value": (used & ~present).sum()}
    crossed = ", ".join(f"{number:,} {reason}" for reason, number in absent.items() if number)
    count = f"{present.sum():,} stations" + (f" (×: {crossed})" if crossed else "")
    if np.isnan(spread):
        return f"{count}: too few for a surface."
    if spread == 0:
        return f"{count}, all with the same value."
    errors = (
        f"{count}. Leave-one-out RMSE {loo_rmse:.3g} {unit}".rstrip() + f", against a spread of {spread:.3g}"
    )
    if lacks_structure(loo_rmse, spread):
        return f"{errors}: little or no spatial structure, so only the stations are shown."
    return f"{errors} between stations."


def _annotate(figure: Figure, axes: list[Any], data: xr.DataArray, note: str, given: Axes | None) -> None:
    """Write the note as a footnote, or under the user's own axes, whose figure may hold other maps."""
    if given is not None:
        axes[0].set_xlabel(style.escape_math(textwrap.fill(note, 62)), fontsize="x-small", color=style.MUTED)
    style.add_credit(figure, data.attrs, note=note if given is None else "")
    if style.is_simulated(data.attrs):
        for ax in axes:
            _add_tag(ax, "Simulated", corner="upper")


def _add_tag(ax: Any, text: str, *, corner: str) -> None:
    tag = AnchoredText(text, f"{corner} left", pad=0.3, prop={"fontsize": "small", "color": _INK})
    tag.patch.set(facecolor="white", edgecolor=style.MUTED, linewidth=0.4, alpha=0.9)
    ax.add_artist(tag)
