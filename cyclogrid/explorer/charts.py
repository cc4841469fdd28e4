"""The explorer's charts, as HoloViews elements. Each takes numbers that are already computed."""

from collections.abc import Iterable, Mapping
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh
import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import HOUR
from cyclogrid.core.network import time_step, variable_name
from cyclogrid.core.sphere import near_meridian
from cyclogrid.plot.basemap import compound_path, mostly_on_land, read_outlines
from cyclogrid.plot.cycles import coefficient_grid, cycle_curves
from cyclogrid.plot.flags import flag_causes
from cyclogrid.plot.forecasts import central_intervals
from cyclogrid.plot.labels import number, quantity_label, score_axis, shorten
from cyclogrid.plot.maps import colour_limits
from cyclogrid.plot.scores import group_means, group_names
from cyclogrid.plot.selection import natural_clock, station_table
from cyclogrid.plot.style import method_colour
from cyclogrid.spatial.grid import enclosing_bounds
from cyclogrid.spatial.places import has_valid_position

# A longer period is drawn by its extremes, without forecasts.
MAX_SAMPLES = 3000
_FEWEST_STEPS = 4
_MAP_PIXELS = 400
_INK, _MUTED = "#1c2127", "#555555"
_LARGEST_COEFFICIENTS = 15
# WebGL gains nothing on so few points, and is slow on a machine without a graphics card.
_PLAIN: dict[str, Any] = {
    "shared_axes": False,
    "toolbar": "above",
    "backend_opts": {"plot.output_backend": "canvas", "plot.toolbar.logo": None},
}


def styled(element: Any, **options: Any) -> Any:
    """Name the backend, since the user's notebook may have chosen another for its own charts."""
    return element.opts(backend="bokeh", **options)


def _panel(layers: Iterable[Any], **options: Any) -> hv.Overlay:
    common = {"responsive": True, "height": 300, "show_grid": True, "active_tools": []} | _PLAIN
    legend = {
        "legend_position": "bottom",
        "legend_cols": 2,
        "legend_opts": {"border_line_color": None, "spacing": 12},
    }
    return styled(hv.Overlay(list(layers)), fontsize={"title": 10, "legend": 8}, **common | legend | options)


def _method_curves(x: Any, rows: Mapping[str, Any], names: tuple[str, str]) -> list[Any]:
    layers = []
    for method, row in rows.items():
        data = (x, row, [method] * len(row)), ("x", names[0]), [("y", names[1]), "Method"]
        colour = method_colour(method)
        layers.append(styled(hv.Curve(*data, label=shorten(method)), color=colour))
        layers.append(styled(hv.Scatter(*data, label=shorten(method)), color=colour, size=5, tools=["hover"]))
    return layers


class StationMap:
    """The stations' places and the outlines around them, which all maps of one explorer share."""

    def __init__(self, data: xr.Dataset) -> None:
        table = station_table(data)[has_valid_position(data)]
        west, south, east, north = enclosing_bounds(table.latitude.values, table.longitude.values)
        middle = np.array([west + east, south + north]) / 2
        # The frame is square, and a kilometre is as long to the east as to the north.
        squeeze = max(np.cos(np.radians(middle[1])), 0.1)
        half = max((east - west) * squeeze, north - south, 1) / 2 * np.array([1 / squeeze, 1])
        self.limits = [(centre - reach, centre + reach) for centre, reach in zip(middle, half, strict=True)]
        self.table = table.assign(longitude=near_meridian(table.longitude.values, middle[0]))
        self._outlines = read_outlines((*(middle - 1.5 * half), *(middle + 1.5 * half)))

    def dots(self, values: xr.DataArray, selected: list[str]) -> hv.Points:
        factor, label = score_axis(values)
        table = self.table.assign(value=factor * values.sel(station=self.table["station"].values).values)
        table = table.assign(text=[number(value, 2) for value in table["value"]])
        table = table.assign(marker=np.where(table["used"], "circle", "triangle"))
        shown = {"station": "Station", "name": "Name", "text": label, "reason": "Quality"}
        points = hv.Points(table, ["longitude", "latitude"], ["value", "marker", *shown])
        return styled(
            points,
            color="value",
            marker="marker",
            size=10 if len(table) < 200 else 6,
            line_color=_INK,
            nonselection_alpha=0.6,
            selected=np.flatnonzero(table["station"].isin(selected)).tolist(),
            tools=["hover", "tap", "box_select"],
            hover_tooltips=[(title, f"@{name}") for name, title in shown.items()],
            colorbar=True,
            clabel=label,
            **self._colours(values),
        )

    def backdrop(self, values: xr.DataArray, surface: xr.DataArray | None) -> hv.Overlay:
        lines = self._outlines
        layers = [styled(hv.Polygons(lines.land), fill_color="#e8e6e1", line_color=None)]
        if surface is not None:
            surface, land = score_axis(values)[0] * surface, compound_path(lines.land)
            cells = np.stack(np.meshgrid(surface.longitude, surface.latitude), axis=-1).reshape(-1, 2)
            if mostly_on_land(land, self.table[["longitude", "latitude"]].values):
                surface = surface.where(land.contains_points(cells).reshape(surface.shape))
            grid = surface.longitude.values, surface.latitude.values, surface.values
            image = hv.Image(grid, ["longitude", "latitude"], "kriged", rtol=0.01)
            layers.append(
                styled(image, **self._colours(values) | {"clipping_colors": {"NaN": "transparent"}})
            )
        borders = hv.Path([*lines.coasts, *lines.borders, *lines.states])
        return hv.Overlay([*layers, styled(borders, color=_MUTED, line_width=0.6)])

    def ring(self, station: str) -> hv.Points:
        place = self.table.loc[self.table["station"] == station, ["longitude", "latitude"]]
        return styled(hv.Points(place), size=20, fill_alpha=0, line_color="#d7301f", line_width=3)

    def framed(self, layers: Any, limits: list[tuple[float, float]]) -> Any:
        size = {"frame_width": _MAP_PIXELS, "frame_height": _MAP_PIXELS, "xlim": limits[0], "ylim": limits[1]}
        axes = {"xlabel": "Longitude (°E)", "ylabel": "Latitude (°N)", "active_tools": ["pan", "wheel_zoom"]}
        return styled(layers, show_legend=False, **_PLAIN, **size, **axes)

    def _colours(self, values: xr.DataArray) -> dict[str, Any]:
        used = values.sel(station=self.table["station"][self.table["used"]].values)
        signed = values.name in ("skill", "mbe")
        limits = colour_limits(score_axis(values)[0] * used.values, centred=signed, clip=False)
        return {"clim": limits, "cmap": "RdBu" if signed else "viridis", "clipping_colors": {"NaN": "white"}}


def ranking(table: xr.Dataset, score: xr.DataArray, chosen: list[str]) -> hv.Overlay:
    """Draw each method's mean score with its interval, the best on top. ``chosen`` methods are in colour."""
    (factor, label), name = score_axis(score), str(score.name)
    methods, mean = table["method"].values.tolist(), factor * table[name].values
    low, high = (factor * table.get(f"{name}_{end}", np.nan * table[name]).values for end in ("low", "high"))
    rows = pd.DataFrame(
        {"method": methods, "mean": mean, "low": low, "high": high, "row": -np.arange(len(mean))}
    )
    rows = rows.assign(colour=[method_colour(each) if each in chosen else "#b5bcc4" for each in methods])
    bars = hv.Segments(rows.assign(same=rows["row"]), ["low", "row", "high", "same"], "colour")
    dots = hv.Points(rows, ["mean", "row"], ["colour", "method", "low", "high"])
    tips = [("Method", "@method"), (label, "@mean{0.00}"), ("95 % interval", "@low{0.00} to @high{0.00}")]
    layers = [
        styled(bars, color="colour", line_width=3, alpha=0.5),
        styled(
            dots, color="colour", size=9, tools=["hover"], hover_tooltips=tips[: 2 + (f"{name}_low" in table)]
        ),
    ]
    ticks = [
        (-row, f"{shorten(each)}  {number(mean[row], 1 if factor > 1 else None)}")
        for row, each in enumerate(methods)
    ]
    return _panel(
        layers,
        height=_MAP_PIXELS + 80,
        yticks=ticks,
        ylim=(0.4 - len(methods), 0.6),
        xlabel=label,
        ylabel="",
    )


def record(
    station: xr.Dataset,
    span: slice,
    methods: list[str],
    forecasts: Mapping[str, xr.DataArray],
    quantiles: xr.DataArray | None,
) -> hv.Overlay:
    """Draw the samples within ``span``. The layers are the same for every span, as a zoom needs."""
    name, nothing = variable_name(station), xr.DataArray(np.empty(0), {"time": station.time[:0].values})
    axes = ("time", "Time (UTC)"), ("value", quantity_label(name, station[name].attrs))
    causes, inside = (
        flag_causes(station.squeeze("station")),
        station.indexes["time"].slice_indexer(span.start, span.stop),
    )
    shown, step = station.isel(station=0, time=inside), time_step(station)

    def curve(values: xr.DataArray, label: str, **options: Any) -> hv.Curve:
        return styled(hv.Curve(_extremes(values), *axes, label=label), tools=["hover"], **options)

    layers = []
    if "clear_sky" in shown:
        layers.append(curve(shown["clear_sky"], "clear sky", color="#e9c46a", line_width=1))
    if quantiles is not None:
        widths = central_intervals(quantiles)
        width = 0.8 if 0.8 in widths else widths[0]
        low, high = quantiles.interp(quantile=[0.5 - width / 2, 0.5 + width / 2]).transpose("quantile", ...)
        # A bar for each step, since a filled band cannot show gaps.
        bars = low.time.values - step / 2, low.values, low.time.values + step / 2, high.values
        label = f"{100 * width:g} % interval of {shorten(methods[-1])}"
        band = hv.Rectangles(bars, [*axes, "end", "high"], label=label)
        layers.append(
            styled(band, color=method_colour(methods[-1]), alpha=0.2, line_width=0, show_legend=True)
        )
    layers.append(curve(shown[name], "observed", color=_INK, line_width=1))
    for method in methods:
        values, colour = forecasts.get(method, nothing), method_colour(method)
        alone = values.where(values.shift(time=1).isnull() & values.shift(time=-1).isnull())
        layers.append(curve(values, shorten(method), color=colour, line_width=1.6))
        layers.append(
            styled(hv.Scatter((alone.time, alone), *axes, label=shorten(method)), color=colour, size=5)
        )
    for cause, (flagged, colour) in causes.items():
        rows = np.flatnonzero(flagged[inside])
        marked = shown[name][rows[:: 1 + rows.size // MAX_SAMPLES]]
        layers.append(styled(hv.Scatter((marked.time, marked), *axes, label=cause), color=colour, size=4))
    is_long = shown.sizes["time"] > MAX_SAMPLES
    title = (
        "Zoom in to see forecasts" if is_long else "" if forecasts else "Only the test period has forecasts"
    )
    # Only time zooms, down to a few steps. Any layer's default tools would zoom the values too.
    layers = [styled(layer, default_tools=["xpan", "xwheel_zoom", "xbox_zoom", "save"]) for layer in layers]
    zoom = {
        "active_tools": ["xpan", "xwheel_zoom"],
        "backend_opts": _PLAIN["backend_opts"] | {"x_range.min_interval": _FEWEST_STEPS * step},
    }
    return _panel(layers, height=400, title=title if methods else "", legend_cols=5, **zoom)


def value_limits(station: xr.Dataset) -> tuple[float, float]:
    """One scale for the whole record, so that the axis holds still during a zoom."""
    series = station[
        [name for name in (variable_name(station), "clear_sky") if name in station]
    ].to_dataarray()
    low, high = np.nan_to_num([series.min(), series.max()])
    margin = 0.05 * (high - low) or 1
    return low - margin, high + margin


def _extremes(values: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the least and greatest sample of each run of steps, so that no spike or gap is lost."""
    if values.size <= MAX_SAMPLES:
        return values.time.values, values.values
    runs = values.to_series().groupby(np.arange(values.size) * (MAX_SAMPLES // 2) // values.size)
    return values.time.values[runs.size().cumsum() - 1].repeat(2), runs.agg(["min", "max"]).values.ravel()


def cycle(statistics: xr.Dataset) -> list[hv.Overlay]:
    """Draw the mean and spread through the cycle, and the correlation with the latest value."""
    curves = cycle_curves(statistics, clock=natural_clock(statistics))
    hours, mean, spread = curves["hour"].values, curves["mean"].values, curves["std"].values
    x = ("x", f"Hour of the cycle ({curves.attrs['clock']})")
    y = ("y", quantity_label(statistics.attrs.get("variable", "value"), statistics["mean"].attrs))
    band = styled(hv.Spread((hours, mean, spread), x, [y, "std"]), color="#d3dde8", line_color=None)
    line = styled(hv.Curve((hours, mean, spread), x, [y, "std"]), color=_INK, tools=["hover"])
    memory = hv.Curve((hours, curves["correlation"].values[0]), x, ("y", "Correlation"))
    return [
        _panel([band, line], title="Mean ± 1 standard deviation"),
        _panel([styled(memory, color=_INK, tools=["hover"])], title="Correlation of target and latest value"),
    ]


def weights(values: xr.DataArray, method: str) -> hv.Overlay:
    """Draw a weight by phase as a curve, or else the largest coefficients as bars."""
    grid, colour = coefficient_grid(values), method_colour(method)
    series = grid.mean(grid.dims[1:]).to_series()
    if grid.dims[0] == "phase":
        limits = min(0, series.min()) - 0.02, max(1, series.max()) + 0.02
        curve = hv.Curve((series.index, series.values), ("x", "Phase of the target (steps)"), ("y", "Weight"))
        return _panel([styled(curve, color=colour, tools=["hover"])], title=f"{method}: weight", ylim=limits)
    # The constant is the level of the series, and would dwarf every effect.
    series = series.drop("constant", errors="ignore")
    largest = series[series.abs().nlargest(_LARGEST_COEFFICIENTS).index[::-1]].rename(index=str)
    bars = hv.Bars(list(largest.items()), "Term", "Coefficient")
    return _panel(
        [styled(bars, color=colour, tools=["hover"])],
        title=f"{method}: largest terms",
        invert_axes=True,
        xlabel="",
    )


def lead_time(score: xr.DataArray) -> hv.Overlay:
    factor, label = score_axis(score)
    rows = {str(row["method"].item()): factor * row.values for row in score.transpose("method", "horizon")}
    hours = np.asarray(score.indexes["horizon"] / HOUR)
    return _panel(_method_curves(hours, rows, ("Lead time (h)", label)), height=360, title="By lead time")


def by_group(scores: xr.Dataset, by: str, metric: str) -> hv.Overlay:
    score = group_means(scores, by, metric)
    factor, label = score_axis(score)
    rows = {str(row["method"].item()): factor * row.values for row in score.transpose("method", by)}
    axis = f"Hour ({score.attrs.get('clock', 'UTC')})" if by == "hour" else by.capitalize()
    curves = _method_curves(group_names(score, by), rows, (axis, label))
    return _panel(curves, height=360, title=f"By {by}", xrotation=90 if score.sizes[by] > 12 else 0)
