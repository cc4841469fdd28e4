"""The figures of the paper's Monte Carlo study on synthetic series."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import uniform_filter1d

from cyclogrid.core.durations import Duration, format_horizon
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import variable_name
from cyclogrid.plot import style
from cyclogrid.plot.distributions import STUDY_HORIZONS, split_by_horizon, use_log_scale_if_wide
from cyclogrid.plot.labels import axis_label, quantity_label, score_axis
from cyclogrid.plot.selection import (
    Horizons,
    Scores,
    method_names,
    require_dims,
    select_one,
    select_station,
    select_variable,
)
from cyclogrid.simulate.paper import INDICATORS

SMOOTHED_PHASES = 5
TRACED_CYCLES = 3
# With more methods than this, their dots would hide the trends.
MAX_DOTTED_METHODS = 8
_TREND_DEGREE = 3


def phase_traces(
    forecast: xr.DataArray,
    observation: xr.Dataset,
    statistics: xr.Dataset,
    *,
    station: str | None = None,
    horizon: Duration | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot a series' phase statistics, raw and smoothed, beside the forecasts of its last three cycles.

    Parameters
    ----------
    forecast, observation, statistics : DataArray, Dataset, Dataset
        The result of `forecast`, the network, and the result of `cyclogrid.phase_statistics`.
    station, horizon, ax : optional
        See `cyclogrid.plot`.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=40, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper,blend", horizons="1h,3h")
    >>> figure = cg.plot.phase_traces(cg.forecast(model, network), network, cg.phase_statistics(network))
    """
    forecast = select_one(select_station(forecast, station), "horizon", horizon)
    station, horizon = str(forecast["station"].item()), forecast["horizon"].values[()]
    statistics = select_one(select_one(statistics, "station", station), "horizon", horizon).compute()
    traces = require_dims(forecast, "method", "time").isel(
        time=slice(-TRACED_CYCLES * statistics.sizes["phase"], None)
    )
    observation = select_one(observation, "station", station).reindex(time=traces["time"].values)

    figure, halves = style.make_panels(ax, 1, 2, size=(11, 5.4))
    _draw_statistics(style.make_panels(halves[0], 3, 1)[1], statistics)
    _draw_traces(halves[1], traces.compute(), observation)
    style.set_title(halves[1], f"Forecasts {format_horizon(horizon)} ahead")
    style.add_credit(figure, observation.attrs)
    return figure


def _draw_statistics(axes: list[Axes], statistics: xr.Dataset) -> None:
    names = {"mean": "mean", "std": "deviation", "correlation": "correlation"}
    for ax, (name, label) in zip(axes, names.items(), strict=True):
        raw = statistics[name]
        smoothed = uniform_filter1d(raw.fillna(0).values, SMOOTHED_PHASES, mode="wrap")
        ax.plot(raw["phase"], raw, ".", color=style.MUTED, markersize=4, label="raw")
        ax.plot(raw["phase"], smoothed, color=style.ink(), label=f"mean of {SMOOTHED_PHASES} phases")
        ax.set_ylabel(style.escape_math(axis_label(label, raw.attrs)))
        ax.tick_params(labelbottom=ax is axes[-1])
        style.tidy_axes(ax, grid="y")
    style.set_title(axes[0], "Training statistics")
    style.add_legend(axes[0])
    axes[-1].set_xlabel("Phase of the target (steps)")


def _draw_traces(ax: Axes, traces: xr.DataArray, observation: xr.Dataset) -> None:
    measured = observation[variable_name(observation.expand_dims("station"))]
    steps = np.arange(traces.sizes["time"])
    ax.fill_between(steps, measured.values, color=style.SHADE, linewidth=0, label="series")
    if "clear_sky" in observation:
        ax.plot(steps, observation["clear_sky"], color="#a9b4c0", linewidth=0.8, label="reference curve")
    for name, row in zip(method_names(traces), traces.values, strict=True):
        ax.plot(steps, row, **style.line_style(name))
    ax.set_ylabel(style.escape_math(quantity_label(measured.name, measured.attrs)))
    ax.set_xlabel("Time (steps)")
    ax.margins(x=0)
    style.add_legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=3)
    style.tidy_axes(ax, grid="y")


def indicator_trends(
    scores: Scores, *, metric: str = "nrmse", horizons: Horizons = None, ax: Axes | None = None
) -> Figure:
    """Plot each synthetic series' score against its four indicators, with a cubic trend for each method.

    With more than eight methods, only the trends are drawn.

    Parameters
    ----------
    scores, metric, horizons, ax
        As in `box_plots`. Each horizon is a row of panels.

    Examples
    --------
    >>> import cyclogrid as cg, xarray as xr
    >>> def scored(seed):
    ...     series = cg.simulate.paper_series(length=400, seed=seed).assign_coords(station=[str(seed)])
    ...     model = cg.fit(series.isel(time=slice(280)), methods="cliper", horizons="1h", period="40h")
    ...     return cg.backtest(model, series)
    >>> scores = xr.concat([scored(seed) for seed in range(5)], "station")
    >>> figure = cg.plot.indicator_trends(scores)
    """
    score = select_variable(scores, metric)
    if not set(INDICATORS) <= set(score.coords):
        raise InputError(
            "These scores have no indicators of their series. Use the scores.nc of `cyclogrid synthetic`."
        )
    rows, label = split_by_horizon(score, horizons, STUDY_HORIZONS), score_axis(score)[1]
    methods = method_names(rows[0])
    figure, axes = style.make_panels(
        ax, len(rows), len(INDICATORS), size=(11.5, 1.5 + max(2.1 * len(rows), 0.2 * len(methods)))
    )
    for place, row in enumerate(rows):
        across = axes[place * len(INDICATORS) : (place + 1) * len(INDICATORS)]
        for panel, (name, attrs) in zip(across, INDICATORS.items(), strict=True):
            _draw_trends(panel, row[name].values, row.values, methods)
            panel.sharey(across[0])
            panel.tick_params(labelleft=panel is across[0], labelbottom=row is rows[-1])
            if row is rows[-1]:
                panel.set_xlabel(axis_label(attrs["long_name"], attrs))
        use_log_scale_if_wide(across[0], "y", np.stack(rows))
        across[0].set_ylabel(style.escape_math(f"{label}\n{format_horizon(row['horizon'].values[()])} ahead"))
    handles = [Line2D([], [], **style.line_style(name)) for name in methods]
    style.add_legend(figure, handles=handles, loc="outside right upper", handlelength=3, borderaxespad=0.5)
    dots = " Dots: single series." * (len(methods) <= MAX_DOTTED_METHODS)
    style.add_credit(
        figure, score.attrs, note=f"Lines: cubic trends over {rows[0].sizes['station']:,} series.{dots}"
    )
    return figure


def _draw_trends(ax: Axes, indicator: np.ndarray, values: np.ndarray, methods: list[str]) -> None:
    for name, row in zip(methods, values, strict=True):
        present = np.isfinite(row)
        x, y = indicator[present], row[present]
        has_trend = np.unique(x).size > _TREND_DEGREE + 1
        if len(methods) <= MAX_DOTTED_METHODS or not has_trend:
            ax.plot(x, y, ".", color=style.method_colour(name), markersize=3.5, markeredgewidth=0, alpha=0.45)
        if has_trend:
            along, trend = np.polynomial.Polynomial.fit(x, y, _TREND_DEGREE).linspace()
            # Where series are few a cubic can swing far below every score, and would stretch the axis.
            ax.plot(
                along, np.where(trend > y.min() - abs(y.min()) / 4, trend, np.nan), **style.line_style(name)
            )
    ax.xaxis.set_major_locator(MaxNLocator(4))
    style.tidy_axes(ax, grid="y")
