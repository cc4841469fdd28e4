"""Plot mean scores against lead time, by group, and against quantile level."""

import calendar
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import isotonic_regression

from cyclogrid.core.durations import HOUR, Duration
from cyclogrid.core.errors import InputError, unknown_name
from cyclogrid.forecasting.methods import METHODS
from cyclogrid.plot import style
from cyclogrid.plot.labels import (
    axis_label,
    number,
    score_axis,
    selection_title,
    shorten,
    stations_note,
    worse_direction,
)
from cyclogrid.plot.selection import (
    Scores,
    clock_shift,
    method_names,
    require_dims,
    select_one,
    select_variable,
)
from cyclogrid.verify.common_sample import network_mean
from cyclogrid.verify.groups import GROUPINGS
from cyclogrid.verify.ranking import rank

SEASON_NAMES = {"DJF": "Dec–Feb", "MAM": "Mar–May", "JJA": "Jun–Aug", "SON": "Sep–Nov"}
_OWN_DIMS = ("method", "horizon", "station", "quantile", "block")
# A month or hour with less than this share of the fullest one's samples is an edge of the period or the day.
_LEAST_SHARE = 0.02


def lead_time(scores: Scores, *, metric: str = "nrmse", clip: bool = True, ax: Axes | None = None) -> Figure:
    """Plot a score's mean over the stations against lead time, with a curve for each method.

    Parameters
    ----------
    scores : Dataset or DataArray
        The result of `score` or `backtest`, or one of its variables.
    metric, ax : optional
        See `cyclogrid.plot`.
    clip : bool
        Whether a method that is far worse than the rest may leave the scale.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=40, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper,blend", horizons="1h,3h")
    >>> figure = cg.plot.lead_time(cg.backtest(model, network, intervals=True), metric="skill")
    """
    score, means = select_variable(scores, metric), lead_time_means(scores, metric)
    mean = means["mean"]
    factor, label = score_axis(score)
    figure, ax = style.make_axes(ax, size=(8.5, _height_for_labels(mean.sizes["method"])))
    hours = np.asarray(mean.indexes["horizon"] / HOUR)
    lead, unit = (hours, "h") if hours.max() > 1.5 else (60 * hours, "min")
    bounds = [factor * means[end].values for end in ("low", "high") if end in means]
    worse = worse_direction(score) * clip
    notes = [
        stations_note(score),
        _draw_curves(ax, lead, factor * mean.values, method_names(mean), worse=worse, bounds=bounds),
    ]
    if bounds:
        notes.append("Bars: 95 % intervals.")
        # The bars are shifted sideways so that they do not hide one another.
        shifts = np.linspace(-0.01, 0.01, mean.sizes["method"]) * np.ptp(lead)
        for name, shift, low, high in zip(method_names(mean), shifts, *bounds, strict=True):
            ax.vlines(lead + shift, low, high, color=style.method_colour(name), linewidth=2, alpha=0.35)
    if lead.size <= 6:
        ax.set_xticks(lead, [f"{value:.3g}" for value in lead])
    ax.set(xlabel=f"Lead time ({unit})", ylabel=style.escape_math(label))
    style.set_title(ax, selection_title(mean))
    style.add_credit(figure, score.attrs, note=" ".join(filter(None, notes)))
    return figure


def lead_time_means(scores: Scores, metric: str) -> xr.Dataset:
    """A score's ``mean`` over the stations on (method, horizon); for skill, also ``low`` and ``high``."""
    mean = require_dims(network_mean(select_variable(scores, metric)), "method", "horizon").sortby("horizon")
    if metric != "skill" or isinstance(scores, xr.DataArray) or "shared_skill" not in scores:
        return mean.to_dataset(name="mean")
    ranking = rank(scores, by="horizon").reindex_like(mean)
    names = {"mean": "skill", "low": "skill_low", "high": "skill_high"}
    return xr.Dataset(
        {key: mean.copy(data=ranking[name].values) for key, name in names.items() if name in ranking}
    )


def breakdown(
    scores: Scores,
    *,
    by: str | None = None,
    metric: str = "nrmse",
    horizon: Duration | None = None,
    clock: str | None = None,
    clip: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Plot a score's mean over the stations by season, month, hour or another group, at one horizon.

    Parameters
    ----------
    scores : Dataset or DataArray
        The result of ``score(..., by=...)`` or ``backtest(..., breakdown=True)``, or ``breakdown.nc``.
    by : str, optional
        The grouping, such as ``"month"``. The default is the first that the scores have.
    metric, horizon, ax : optional
        See `cyclogrid.plot`.
    clock : str, optional
        ``"solar"`` for mean solar time, or a time zone. The default is the data's own clock.
    clip : bool
        Whether a method that is far worse than the rest may leave the scale.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=40, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper,blend", horizons="1h,3h")
    >>> figure = cg.plot.breakdown(cg.backtest(model, network, breakdown=True), by="hour")
    """
    if not (groupings := groupings_of(scores)):
        raise InputError("These scores have no season, month or hour. Score with by='month', for instance.")
    by = by or groupings[0]
    if by not in groupings:
        raise unknown_name("grouping", by, groupings)
    score = _by_group(scores, metric, by)
    mean = require_dims(
        group_means(select_one(cast(xr.Dataset, scores), "horizon", horizon), by, metric), "method", by
    )
    factor, label = score_axis(score)
    figure, ax = style.make_axes(ax, size=(8.5, _height_for_labels(mean.sizes["method"])))
    places, worse = np.arange(mean.sizes[by]), worse_direction(score) * clip
    clipped = _draw_curves(ax, places, factor * mean.values, method_names(mean), worse=worse)
    shift, clock = clock_shift(score, clock)
    stride = -(-places.size // (8 if shift % 1 else 16)) or 1
    ax.set_xticks(places[::stride], list(map(style.escape_math, group_names(mean, by, shift)[::stride])))
    name = (
        f"Hour in which the interval starts ({clock})"
        if by == "hour"
        else axis_label(by.replace("_", " "), {})
    )
    ax.set(xlabel=style.escape_math(name), ylabel=style.escape_math(label))
    style.set_title(ax, selection_title(mean))
    style.add_credit(figure, score.attrs, note=f"{stations_note(score)} {clipped}".strip())
    return figure


def reliability(scores: xr.Dataset, *, horizon: Duration | None = None, ax: Axes | None = None) -> Figure:
    """Plot a reliability diagram: how often the observation fell at or below each quantile.

    The frequencies are means over the stations in use and, unless one is chosen, over the horizons.

    Parameters
    ----------
    scores : xarray.Dataset
        The result of `score_quantiles`, or of `backtest` with quantiles.
    horizon, ax : optional
        See `cyclogrid.plot`.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=40, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper", horizons="1h", quantiles=True)
    >>> figure = cg.plot.reliability(cg.backtest(model, network))
    """
    if "frequency_below" not in scores:
        raise InputError("These scores have no quantiles. Fit with `quantiles=True`.")
    frequency = select_variable(scores, "frequency_below")
    mean = network_mean(frequency if horizon is None else select_one(frequency, "horizon", horizon))
    pooled = mean.sizes.get("horizon", 0) > 1
    mean = mean.mean("horizon") if pooled else select_one(mean, "horizon", None)
    mean = require_dims(mean, "method", "quantile").dropna("method", how="all")
    methods, levels = method_names(mean), 100 * mean["quantile"].values
    figure, (diagram, departure) = style.make_panels(ax, 1, 2, size=(10, _height_for_labels(len(methods))))
    diagram.plot([0, 100], [0, 100], color=style.MUTED, linewidth=0.8, linestyle=":")
    for name, row in zip(methods, 100 * mean.values, strict=True):
        given = np.isfinite(row)
        diagram.plot(levels[given], row[given], color=style.method_colour(name))
    diagram.set(xlim=(0, 100), ylim=(0, 100), xlabel="Quantile level (%)")
    diagram.set_ylabel("Observations at or below the quantile (%)")
    style.tidy_axes(diagram)
    style.set_title(diagram, selection_title(mean) or "All horizons")
    _draw_curves(departure, levels, 100 * mean.values - levels, methods, worse=0, join_gaps=True)
    departure.axhline(0, color=style.MUTED, linewidth=0.8, linestyle=":")
    departure.set(xlabel="Quantile level (%)", ylabel="Departure from the diagonal (points)")
    style.add_credit(figure, frequency.attrs, note=stations_note(frequency))
    return figure


def groupings_of(scores: Scores) -> list[str]:
    return [
        str(dim)
        for dim in dict.fromkeys([*GROUPINGS, *scores.dims])
        if dim in scores.dims and dim not in _OWN_DIMS
    ]


def _by_group(scores: Scores, metric: str, by: str) -> xr.DataArray:
    in_breakdown = isinstance(scores, xr.Dataset) and f"{metric}_by_{by}" in scores
    return select_variable(scores, f"{metric}_by_{by}" if in_breakdown else metric)


def group_means(scores: Scores, by: str, metric: str) -> xr.DataArray:
    """A score's mean over the stations in each group. The coordinate ``n`` counts a station's samples."""
    mean = network_mean(_by_group(scores, metric, by))
    if (
        isinstance(scores, xr.Dataset)
        and {"n", f"n_by_{by}"} & set(scores)
        and by in (count := _by_group(scores, "n", by)).dims
    ):
        count = network_mean(count)
        count = count.max("method") if "method" in count.dims else count
        if by in GROUPINGS:
            mean = (
                mean.where(count >= _LEAST_SHARE * count.max(by)).assign_attrs(mean.attrs).rename(mean.name)
            )
        mean.coords["n"] = count.variable
    return scored_groups(mean, by)


def scored_groups(score: xr.DataArray, by: str) -> xr.DataArray:
    """Keep the groups that have a score. Hours and months start after their longest gap, as the night."""
    scored = np.flatnonzero(score.notnull().any([dim for dim in score.dims if dim != by]).values)
    if by in GROUPINGS and scored.size:
        scored = np.roll(scored, -np.diff(scored, prepend=scored[-1] - score.sizes[by]).argmax())
    return score.isel({by: scored})


def group_names(score: xr.DataArray, by: str, shift: float = 0) -> list[str]:
    """Name the groups for a reader. ``shift`` moves the hours to another clock."""
    groups = score[by].values.tolist()
    if by not in GROUPINGS or not set(groups) <= set(GROUPINGS[by]):
        return list(map(shorten, groups))
    if by == "hour":
        return [
            f"{pd.Timestamp(0) + (hour + shift) * HOUR:{'%H:%M' if shift % 1 else '%H'}}" for hour in groups
        ]
    return [SEASON_NAMES[group] if by == "season" else calendar.month_abbr[group] for group in groups]


def _height_for_labels(methods: int) -> float:
    """The height in inches of a figure that has room for this many labels above one another."""
    return max(4.0, 1.4 + 0.18 * methods)


def clipped_limits(values: np.ndarray, worse: int) -> tuple[float, float]:
    """Axis limits that hold the better half of the rows, and every row that is not far worse.

    >>> clipped_limits(np.array([[20, 30], [25, 40], [40, 400]]), worse=1)
    (19.0, 41.0)
    """
    rows = values[np.isfinite(values).any(axis=1)] * (worse or 1)
    if not rows.size:
        return 0.0, 1.0
    worst, best = np.nanmax(rows, axis=1), np.nanmin(rows)
    typical = np.median(worst)
    reach = typical + max(typical - best, abs(typical) / 3) if worse else np.inf
    kept = max(worst[worst <= reach].max(), np.nanmin(rows, axis=1).clip(max=typical).max())
    low, high = sorted([best * (worse or 1), kept * (worse or 1)])
    margin = 0.05 * ((high - low) or abs(high) or 1)
    return float(low - margin), float(high + margin)


def _draw_curves(
    ax: Axes,
    x: np.ndarray,
    values: np.ndarray,
    methods: Sequence[str],
    *,
    worse: int,
    join_gaps: bool = False,
    bounds: Sequence[np.ndarray] = (),
) -> str:
    """Draw values on (method, x). The scale also leaves room for the intervals in ``bounds``.

    If a curve ends off the scale, its label gives its last value. Returns a note if any value is off it.
    """
    low, high = clipped_limits(np.hstack([values, *bounds]), worse)
    ends = []
    for order, (name, row) in enumerate(zip(methods, values, strict=True)):
        present = np.flatnonzero(np.isfinite(row))
        if not present.size:
            continue
        size: float = 5 if x.size == 1 else 3 if x.size <= 24 or present.size < x.size else 0
        marker = "o" if name in METHODS else "D"
        drawn = present if join_gaps else slice(None)
        # Where curves coincide, the earlier method stays on top.
        marks: dict[str, Any] = {"marker": marker, "markersize": size, "zorder": 2 + 0.4 / (1 + order)}
        ax.plot(x[drawn], row[drawn], **style.line_style(name) | marks)
        ends.append((row[present[-1]], name))
    ax.set_ylim(low, high)
    ax.margins(x=0.015)
    style.tidy_axes(ax, grid="y")

    ends.sort(key=lambda end: end[0])
    anchors = np.clip([(end[0] - low) / (high - low) for end in ends], 0, 1)
    points = 72 * style.make_axes(ax)[0].get_figheight() * ax.get_position().height
    usual = 0.85 * rcParams["font.size"]
    gap = min(1.35 * usual / points, 1 / max(1, len(ends)))
    for (last, name), anchor, place in zip(ends, anchors, _spread_labels(anchors, gap), strict=True):
        beyond = f" {'↑' if last > high else '↓'} {number(last, None)}"
        line: dict[str, Any] = style.line_style(name) | {"label": None}
        ax.plot([1.0, 1.03, 1.075], [anchor, place, place], transform=ax.transAxes, clip_on=False, **line)
        text = style.method_label(name) + ("" if low <= last <= high else beyond)
        size = min(usual, gap * points / 1.1)
        ax.text(1.085, place, text, transform=ax.transAxes, va="center", fontsize=size)
    return "The scale is clipped to the better methods." if ((values < low) | (values > high)).any() else ""


def _spread_labels(anchors: np.ndarray, gap: float) -> np.ndarray:
    """Move sorted positions in [0, 1] as little as possible, so that they are at least ``gap`` apart."""
    if not anchors.size:
        return anchors
    steps = gap * np.arange(anchors.size)
    return isotonic_regression(anchors - steps).x.clip(0, 1 - steps[-1]) + steps
