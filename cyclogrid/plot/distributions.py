"""Figures with a row for each method: skill with its interval, and a score's spread over the stations."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter
from scipy.ndimage import gaussian_filter1d

from cyclogrid.core.durations import Duration, format_horizon
from cyclogrid.core.errors import InputError, unknown_name
from cyclogrid.plot import style
from cyclogrid.plot.labels import (
    interval,
    number,
    score_axis,
    selection_title,
    stations_note,
    worse_direction,
)
from cyclogrid.plot.scores import clipped_limits
from cyclogrid.plot.selection import (
    PAPER_HORIZONS,
    Horizons,
    Scores,
    method_names,
    own_methods,
    require_dims,
    select_horizons,
    select_one,
    select_variable,
)
from cyclogrid.verify.common_sample import on_common_stations
from cyclogrid.verify.ranking import rank

MIN_VIOLIN_STATIONS = 10
STUDY_HORIZONS = pd.to_timedelta([1, 3, 6, 9], "h")


def skill(
    scores: xr.Dataset,
    *,
    horizon: Duration | None = None,
    own: str | Iterable[str] | None = None,
    clip: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Plot each method's mean skill with its 95 % interval, the best on top and your own marked.

    Parameters
    ----------
    scores : xarray.Dataset
        The result of `score`, `backtest` or `rank`. The intervals need ``intervals=True``.
    own : str or list, optional
        The methods to mark. The default is those that are not built in.
    horizon, ax : optional
        The horizon (by default the mean over all), and the axes to draw on.
    clip : bool
        Whether a method that is far worse than the rest may leave the scale.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=45, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper,blend", horizons="1h,3h")
    >>> figure = cg.plot.skill(cg.backtest(model, network, intervals=True), own="blend")
    """
    is_ranking = isinstance(scores, xr.Dataset) and "rank" in scores
    if horizon is not None and "horizon" not in scores.coords:
        raise InputError('These results are not by horizon. Leave out `horizon=`, or rank with by="horizon".')
    if horizon is not None or is_ranking or scores.sizes.get("horizon") == 1:
        scores = select_one(scores, "horizon", horizon)
    ranking = scores if is_ranking else rank(scores)
    metric = ranking.attrs.get("metric", "skill")
    if metric not in ranking or ranking[metric].isnull().all():
        raise InputError("These scores have no skill. Score them with a `reference=`.")
    own = own_methods(scores) if own is None else own.split(",") if isinstance(own, str) else list(own)
    if unknown := set(own) - set(method_names(ranking)):
        raise unknown_name("method", str(unknown.pop()), method_names(ranking))
    score = select_variable(ranking, metric)
    (factor, label), worse = score_axis(score), worse_direction(score)
    ranking = ranking.sortby(worse * score).dropna("method", subset=[metric])
    values = factor * np.column_stack(
        [ranking.get(metric + end, ranking[metric]) for end in ("_low", "", "_high")]
    )
    methods, (left, right) = method_names(ranking), clipped_limits(values, worse * clip)

    figure, ax = style.make_axes(ax, size=(7, 1.5 + 0.28 * len(methods)))
    texts, digits = [], 1 if metric == "skill" else 2
    for row, (name, (low, middle, high)) in enumerate(zip(methods, values, strict=True)):
        marker, colour = (
            "<" if middle < left else ">" if middle > right else "D" if name in own else "o",
            style.method_colour(name),
        )
        ax.hlines(row, low, high, color=colour)
        ax.plot(
            np.clip(middle, left, right),
            row,
            marker,
            color=colour,
            clip_on=False,
            label=style.method_label(name),
        )
        texts.append(f"{number(middle, digits)} {interval(low, high, digits)}".strip())
    ax.axvline(0, color=style.MUTED, linewidth=0.8)
    ax.set(xlim=(left, right), ylim=(len(methods) - 0.4, -0.6), xlabel=style.escape_math(label))
    beside = ax.secondary_yaxis("right")
    for axes, labels in ((ax, [style.method_label(name) for name in methods]), (beside, texts)):
        axes.set_yticks(range(len(methods)), labels)
        for text, name in zip(axes.get_yticklabels(), methods, strict=True):
            text.set_fontweight("bold" if name in own else text.get_fontweight())
        axes.tick_params(axis="y", length=0, pad=9)
        axes.spines[["left", "right"]].set_visible(False)
    style.tidy_axes(ax, grid="x")
    style.set_title(ax, selection_title(scores) or "Mean over the horizons")
    notes = {
        "Bars: 95 % intervals.": f"{metric}_low" in ranking,
        "Bold, with a diamond: own methods.": own,
        "A triangle lies beyond the scale.": not left <= values[-1, 1] <= right,
        ranking.attrs.get("basis", ""): True,
    }
    style.add_credit(figure, ranking.attrs, note=" ".join(filter(notes.get, notes)))
    return figure


def violins(
    scores: Scores,
    *,
    metric: str = "nrmse",
    horizons: Horizons = None,
    clip: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Plot the spread of a score over the stations, with a panel for each horizon and the best method on top.

    Fewer than ten stations are drawn as dots.

    Parameters
    ----------
    scores : Dataset or DataArray
        As in `lead_time`.
    horizons : str or list, optional
        The default is 30, 120, 240 and 360 minutes if the scores have them, or else up to four horizons.
    metric, ax : optional
        See `cyclogrid.plot`.
    clip : bool
        Whether a method that is far worse than the rest may leave the scale.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=40, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper,blend", horizons="1h,3h")
    >>> figure = cg.plot.violins(cg.backtest(model, network), horizons="3h")
    """
    score = select_variable(scores, metric)
    columns = split_by_horizon(score, horizons)
    figure, _ = _draw_panels(
        ax, columns, score_axis(score)[1], partial(_draw_violins, worse=worse_direction(score) * clip)
    )
    few = columns[0].sizes["station"] < MIN_VIOLIN_STATIONS
    marks = "A dot for each station." if few else "Dot: median. Bar: middle half."
    scale = "Each panel has its own scale" + ("; an arrow gives a median beyond it." if clip else ".")
    style.add_credit(
        figure, score.attrs, note=f"{stations_note(score, 'Spread over')} {marks} {scale}".strip()
    )
    return figure


def box_plots(
    scores: Scores, *, metric: str = "nrmse", horizons: Horizons = None, ax: Axes | None = None
) -> Figure:
    """Plot the spread of a score over the synthetic series, with a panel for each horizon.

    Parameters
    ----------
    scores : Dataset or DataArray
        The scores of the synthetic study, in which each series is a station.
    metric, horizons, ax : optional
        The score, the horizons (by default 1, 3, 6 and 9 steps), and the axes.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=40, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper,blend", horizons="1h,3h")
    >>> figure = cg.plot.box_plots(cg.backtest(model, network))
    """
    score = select_variable(scores, metric)
    columns = split_by_horizon(score, horizons, STUDY_HORIZONS)
    figure, axes = _draw_panels(ax, columns, score_axis(score)[1], _draw_boxes)
    for panel in axes[1:]:
        panel.sharex(axes[0])
    use_log_scale_if_wide(axes[0], "x", np.stack(columns))
    axes[0].update_datalim([(np.nanmin(columns), 0), (np.nanmax(columns), 0)])
    axes[0].autoscale(axis="x")
    marks = "Box: middle half and median. Whiskers: least and greatest."
    style.add_credit(figure, score.attrs, note=f"Spread over {columns[0].sizes['station']:,} series. {marks}")
    return figure


def split_by_horizon(
    score: xr.DataArray, horizons: Horizons, preferred: pd.Index = PAPER_HORIZONS
) -> list[xr.DataArray]:
    """Split a score into a (method, station) array for each horizon, in the unit shown, best method first."""
    sample = on_common_stations(require_dims(score, "method", "horizon", "station"))
    sample = sample.sortby((worse_direction(score) or 1) * sample.mean(["horizon", "station"]))
    if horizons is None and sample.count():
        sample = sample.dropna("horizon", how="all")
    return select_horizons(score_axis(score)[0] * sample, horizons, preferred)


def _draw_panels(
    ax: Axes | None, columns: list[xr.DataArray], label: str, draw: Callable[[Axes, xr.DataArray], None]
) -> tuple[Figure, list[Axes]]:
    methods = method_names(columns[0])
    size = (min(10.0, 4.5 + 2 * len(columns)), 1.5 + 0.3 * max(4, len(methods)))
    figure, axes = style.make_panels(ax, 1, len(columns), size=size)
    for panel, column in zip(axes, columns, strict=True):
        draw(panel, column)
        panel.set_title(
            f"{format_horizon(column['horizon'].values[()])} ahead",
            fontsize=style.setting("axes.titlesize", "medium"),
        )
        panel.set_xlabel(style.escape_math(label))
        panel.set(ylim=(len(methods) - 0.4, -0.6), yticks=[])
        panel.tick_params(axis="y", length=0)
        panel.tick_params(axis="x", labelsize=style.setting("xtick.labelsize", "small"))
        style.tidy_axes(panel, grid="x")
    axes[0].set_yticks(range(len(methods)), [style.method_label(name) for name in methods])
    return figure, axes


def _draw_violins(ax: Axes, score: xr.DataArray, worse: int) -> None:
    methods = method_names(score)
    samples = [row[np.isfinite(row)] if np.isfinite(row).any() else row for row in score.values]
    quantiles = np.array([np.quantile(sample, [0, 0.25, 0.5, 0.75, 1]) for sample in samples])
    low, high = clipped_limits(quantiles, worse)
    outlines, colours = [], []
    for row, (sample, (_, lower, median, upper, _)) in enumerate(zip(samples, quantiles, strict=True)):
        colour = style.method_colour(methods[row])
        if median < low or median > high:
            text = number(median, None)
            place, side, text = (high, "right", f"{text} →") if median > high else (low, "left", f"← {text}")
            ax.text(place, row, text, ha=side, va="center", fontsize="small", color=style.MUTED)
        elif sample.size >= MIN_VIOLIN_STATIONS and upper > lower:
            outlines.append(_violin_outline(sample, row, upper - lower))
            colours.append(colour)
            ax.plot([lower, upper], [row, row], color=style.ink(), linewidth=1.6, solid_capstyle="butt")
            ax.plot(median, row, "o", color=ax.get_facecolor(), markeredgecolor=style.ink(), markersize=3.8)
        else:
            ax.plot(sample, np.full(sample.size, row), "o", color=colour, markersize=4.5, alpha=0.8)
    ax.add_collection(PolyCollection(outlines, facecolors=colours, edgecolors=colours, alpha=0.7, lw=0.6))
    ax.set_xlim(low, high)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.hlines(range(len(methods)), low, high, color=style.SHADE, linewidth=0.5, zorder=0)


def _violin_outline(sample: np.ndarray, row: int, interquartile: float) -> np.ndarray:
    """Outline a violin by a smoothed histogram, which is far cheaper than a kernel density estimate."""
    counts, edges = np.histogram(sample, bins=128)
    # Silverman's bandwidth.
    bandwidth = 0.9 * min(sample.std(), interquartile / 1.34) * sample.size**-0.2
    density = gaussian_filter1d(
        counts.astype(float), max(1, bandwidth / (edges[1] - edges[0])), mode="constant"
    )
    x, half = np.linspace(edges[0], edges[-1], counts.size), 0.44 * density / density.max()
    return np.column_stack([np.r_[x, x[::-1]], row + np.r_[half, -half[::-1]]])


def _draw_boxes(ax: Axes, score: xr.DataArray) -> None:
    samples = [row[np.isfinite(row)] for row in score.values]
    shape: dict[str, Any] = {"orientation": "horizontal", "whis": (0, 100), "widths": 0.62, "showcaps": False}
    parts = ax.boxplot(samples, positions=range(len(samples)), patch_artist=True, **shape)
    for name, box, median in zip(method_names(score), parts["boxes"], parts["medians"], strict=True):
        box.set_color((style.method_colour(name), 0.55))
        median.set_color(style.ink())


def use_log_scale_if_wide(ax: Axes, direction: str, values: np.ndarray) -> None:
    """Use a logarithmic axis if the worst methods would squeeze the best into a corner."""
    values = values[np.isfinite(values)]
    if values.size and 0 < 8 * values.min() < values.max():
        ax.set(**{f"{direction}scale": "log"})
        axis = ax.xaxis if direction == "x" else ax.yaxis
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
