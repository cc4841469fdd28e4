"""Plot point forecasts and quantile forecasts over the observations."""

import functools

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from cyclogrid.core.durations import Duration, parse_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import accepted
from cyclogrid.plot import style
from cyclogrid.plot.labels import quantity_label, selection_title
from cyclogrid.plot.selection import require_dims, select_clock, select_one, select_station
from cyclogrid.reading.times.zones import wall_clock

_CENTRAL_INTERVALS = (0.9, 0.8, 0.5, 0.2)


def series(
    forecast: xr.DataArray,
    observation: xr.Dataset,
    *,
    station: str | None = None,
    horizon: Duration | None = None,
    start: str | pd.Timestamp | None = None,
    length: Duration = "7D",
    clock: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot one station's forecasts over its observations, with a panel for each method.

    Parameters
    ----------
    forecast, observation : DataArray, Dataset
        The result of `forecast`, and the network.
    start, length : str, optional
        The period to show, in UTC. The default is the first week that both cover well.
    station, horizon, ax : optional
        See `cyclogrid.plot`.
    clock : str, optional
        ``"solar"`` for mean solar time, or a time zone. The default is the data's own clock.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=40, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper,blend", horizons="1h,3h")
    >>> figure = cg.plot.series(cg.forecast(model, network), network, start="2022-02-01")
    """
    forecast, observed = _select_period(forecast, observation, station, horizon, start, length, clock)
    forecast = require_dims(forecast, "method", "time")
    count = forecast.sizes["method"]
    figure, axes = style.make_panels(
        ax, count, 1, size=(10, 1.5 + count * (1.5 if count <= 4 else 0.9)), share=True
    )
    times, thin = observed["time"].values, 0.6 * rcParams["lines.linewidth"]
    for panel, row in zip(axes, forecast, strict=True):
        name = str(row["method"].item())
        panel.plot(times, observed.values, color=style.MUTED, linewidth=thin, label="observed")
        panel.plot(times, row.values, color=style.method_colour(name), label=style.method_label(name))
        # Labels are passed, since matplotlib would drop a name that starts with an underscore.
        labels = ["observed", style.method_label(name)]
        style.add_legend(panel, panel.get_lines(), labels, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    # Shading down to zero would flatten a series that stays far above it, such as load.
    if 0 <= observed.min() < observed.max() / 4:
        for panel in axes:
            panel.fill_between(times, observed.values, color=style.SHADE, linewidth=0, zorder=0)
    _label_axes(figure, axes, forecast, observed, observation)
    return figure


def fan_chart(
    quantiles: xr.DataArray,
    observation: xr.Dataset,
    *,
    method: str | None = None,
    station: str | None = None,
    horizon: Duration | None = None,
    start: str | pd.Timestamp | None = None,
    length: Duration = "7D",
    clock: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot the central intervals of one method's quantile forecasts around the observations.

    Parameters
    ----------
    quantiles, observation : DataArray, Dataset
        The result of `forecast_quantiles`, and the network.
    method, station, horizon, start, length, ax : optional
        As in `series`.
    clock : str, optional
        ``"solar"`` for mean solar time, or a time zone. The default is the data's own clock.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=40, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper", horizons="1h", quantiles=True)
    >>> figure = cg.plot.fan_chart(cg.forecast_quantiles(model, network), network, start="2022-02-01")
    """
    fan, observed = _select_period(
        select_one(quantiles, "method", method), observation, station, horizon, start, length, clock
    )
    fan = require_dims(fan, "quantile", "time").sortby("quantile")
    levels = dict(zip(fan["quantile"].values.astype(float).round(4), fan.values, strict=True))
    if not (widths := central_intervals(fan)):
        raise InputError("A fan chart needs a pair of quantiles around the median, such as 0.1 and 0.9.")
    figure, ax = style.make_axes(ax, size=(10, 3.8))
    times = observed["time"].values
    colour = np.array(
        to_rgb(style.method_colour(str(fan["method"].item()) if "method" in fan.coords else ""))
    )
    for width, strength in zip(widths, np.linspace(0.18, 0.8, len(widths)), strict=True):
        lower, upper = (levels[round((1 + side * width) / 2, 4)] for side in (-1, 1))
        shade = tuple(1 - strength * (1 - colour))
        ax.fill_between(times, lower, upper, color=shade, linewidth=0, label=f"{100 * width:g} % interval")
    ax.plot(
        times,
        observed.values,
        color=style.ink(),
        linewidth=0.6 * rcParams["lines.linewidth"],
        label="observed",
    )
    ax.margins(y=0.14)
    if fan.min() >= 0 and ax.get_ylim()[0] < 0:
        ax.set_ylim(bottom=0)
    style.add_legend(ax, loc="upper right", ncols=5)
    _label_axes(figure, [ax], fan, observed, observation)
    return figure


def central_intervals(quantiles: xr.DataArray) -> list[float]:
    """The shares that pairs of levels enclose, widest first. Of many, only the usual ones are kept."""
    levels = np.sort(quantiles["quantile"].values).astype(float).round(4)
    widths = [round(1 - 2 * level, 4) for level in levels if level < 0.5 and round(1 - level, 4) in levels]
    usual = [width for width in widths if width in _CENTRAL_INTERVALS]
    return usual if usual and len(widths) > len(_CENTRAL_INTERVALS) else widths


def _select_period(
    forecast: xr.DataArray,
    observation: xr.Dataset,
    station: str | None,
    horizon: Duration | None,
    start: str | pd.Timestamp | None,
    length: Duration,
    clock: str | None,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Load one station's forecasts and accepted observations for the period, the latter on ``clock``."""
    observed, span = accepted(observation), parse_duration(length, "length")
    times = observed.indexes["time"].intersection(forecast.indexes["time"])
    if start is not None:
        times = times[(times >= pd.Timestamp(start)) & (times < pd.Timestamp(start) + span)]
    if times.size < 2:
        raise InputError("The forecasts and observations share no times in this period. Check `start=`.")
    if "station" in forecast.coords and "station" in observed.dims:
        shared = observed.indexes["station"].isin(np.atleast_1d(forecast["station"]))
        observed = observed.isel(station=shared) if shared.any() else observed
    observed = select_station(observed.sel(time=times), station).compute()
    station = observed["station"].item() if "station" in observed.coords else None
    forecast = horizon_or_latest(select_one(forecast, "station", station).sel(time=times).compute(), horizon)

    complete = forecast.notnull().any(set(forecast.dims) - {"time"}).values & (observed.fillna(0).values != 0)
    periods = np.asarray((times - times[0]) // span)
    counts = np.bincount(periods, complete)
    shown = periods == np.argmax(counts >= counts.max() / 2)
    station_coords = {name: label for name, label in observed.coords.items() if not label.ndim}
    zone, name = select_clock(observed.assign_attrs(observation.attrs), clock)
    observed = observed[shown].assign_coords(time=wall_clock(times.values[shown], zone))
    return forecast.isel(time=shown).assign_coords(station_coords), observed.assign_attrs(clock=name)


def horizon_or_latest(forecast: xr.DataArray, horizon: Duration | None) -> xr.DataArray:
    """Select one horizon, or else the latest forecast of each target.

    Forecasts that are issued a few times a day have only isolated points at any one horizon.
    """
    chosen = select_one(forecast, "horizon", horizon)
    if forecast.sizes.get("horizon", 0) < 2:
        return chosen
    given = chosen.notnull().any(set(chosen.dims) - {"time"}).values
    if (given[1:] & given[:-1]).any() or not given.any():
        return chosen
    return functools.reduce(
        xr.DataArray.fillna, forecast.sortby("horizon").transpose("horizon", ...).drop_vars("horizon")
    )


def _label_axes(
    figure: Figure, axes: list[Axes], forecast: xr.DataArray, observed: xr.DataArray, network: xr.Dataset
) -> None:
    for ax in axes:
        style.tidy_axes(ax)
    # In a narrow figure, the title and a legend above the axes do not fit on one line.
    style.set_title(axes[0], selection_title(forecast) + ("\n" if figure.get_figwidth() < 6 else ""))
    axes[(len(axes) - 1) // 2].set_ylabel(style.escape_math(quantity_label(observed.name, observed.attrs)))
    locator = dates.AutoDateLocator(minticks=4, maxticks=10)
    ax.xaxis.set_major_locator(locator)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
    zero_formats = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    ax.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(locator, formats=formats, zero_formats=zero_formats, show_offset=False)
    )
    first, last = observed.indexes["time"][[0, -1]]
    ax.set(xlim=(first, last), xlabel=f"Target time ({observed.clock}), {first:%Y-%m-%d} to {last:%Y-%m-%d}")
    style.add_credit(figure, network.attrs)
