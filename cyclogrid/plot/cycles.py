"""Plot phase statistics, and the weights and coefficients of a fitted model."""

import calendar
import re

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator

from cyclogrid.core.durations import HOUR, Duration, format_horizon, parse_duration
from cyclogrid.core.errors import InputError
from cyclogrid.plot import style
from cyclogrid.plot.labels import axis_label, quantity_label, selection_title, stations_note
from cyclogrid.plot.selection import (
    Horizons,
    clock_shift,
    require_dims,
    select_horizons,
    select_one,
    select_station,
    select_variable,
)
from cyclogrid.verify.common_sample import network_mean

_MAX_LABELLED_ROWS = 150
# A dimension whose name has one of these endings lists a regression's terms.
_TERM_DIMS = ("feature", "term")
_MAX_LABELLED_COLUMNS = 13


def phase_statistics(
    statistics: xr.Dataset,
    *,
    station: str | None = None,
    horizons: Horizons = None,
    clock: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot one station's mean and standard deviation through the cycle, beside its correlations.

    Parameters
    ----------
    statistics : xarray.Dataset
        The result of `cyclogrid.phase_statistics`.
    station, horizons, ax : optional
        The station, the horizons of the correlations (by default up to four), and the axes.
    clock : str, optional
        ``"solar"`` for mean solar time, or a time zone. The default is the data's own clock.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=40, step="1h").compute()
    >>> figure = cg.plot.phase_statistics(cg.phase_statistics(network, horizons="1h,3h"))
    """
    statistics = cycle_curves(statistics, station=station, clock=clock)
    mean, deviation = select_variable(statistics, "mean"), select_variable(statistics, "std")
    hours = statistics["hour"].values
    figure, (level, memory) = style.make_panels(ax, 1, 2, size=(10, 3.9))
    band = (mean - deviation).values, (mean + deviation).values
    level.fill_between(hours, *band, color=style.SHADE, linewidth=0, label="± 1 standard deviation")
    level.plot(hours, mean.values, color=style.ink(), label="mean")
    level.set_ylabel(style.escape_math(quantity_label(statistics.attrs.get("variable", "value"), mean.attrs)))
    style.set_title(level, selection_title(mean.drop_vars("horizon", errors="ignore")))
    level.margins(y=0.16)

    curves = select_horizons(require_dims(statistics["correlation"], "horizon", "phase"), horizons)
    shades = matplotlib.colormaps["viridis"](np.linspace(0.05, 0.8, len(curves)))
    for curve, shade in zip(curves, shades, strict=True):
        label = format_horizon(curve["horizon"].values[()])
        memory.plot(hours, curve.values, color=shade, marker=".", markersize=3, label=label)
    memory.axhline(0, color=style.MUTED, linewidth=0.6)
    memory.set(ylabel="Correlation of target and latest value", ylim=(None, 1.2))
    memory.set_yticks([tick for tick in memory.get_yticks() if memory.get_ylim()[0] <= tick <= 1.001])
    for panel in (level, memory):
        _cycle_axis(panel, statistics.attrs["hours"], statistics.attrs["clock"])
        style.add_legend(panel, loc="upper right", ncols=4)
        style.tidy_axes(panel)
    style.add_credit(figure, statistics.attrs)
    return figure


def cycle_curves(
    statistics: xr.Dataset, *, station: str | None = None, clock: str | None = None
) -> xr.Dataset:
    """One station's statistics in the order of ``hour`` on the chosen clock, with no correlation at night.

    The attributes give the ``clock``'s name and the ``hours`` of the cycle.
    """
    curves = select_station(statistics, station, "mean").compute()
    hours, (shift, name) = curves["hour"].values, clock_shift(curves, clock)
    period = round(hours[-1] + (hours[1] if hours.size > 1 else 1), 6)
    # An undefined correlation is stored as 0. Where a series hardly varies, as at night, it is noise.
    defined = (curves["correlation"] != 0) & (curves["std"] > curves["std"].max() / 100)
    curves = curves.assign(correlation=curves["correlation"].where(defined))
    curves = curves.assign_coords(hour=("phase", (hours + shift) % period))
    return curves.sortby("hour").assign_attrs(clock=name, hours=period)


def _cycle_axis(ax: Axes, period: float, zone: str) -> None:
    ax.set_xlim(0, period)
    if period == 7 * 24:
        ax.set_xticks(np.arange(0, period, 24), list(calendar.day_abbr), ha="left")
        ax.set_xlabel(f"Day of the week ({zone})")
    elif period == 24:
        ax.xaxis.set_major_locator(MultipleLocator(3))
        ax.set_xlabel(f"Time of day (h, {zone})")
    else:
        ax.set_xlabel("Time into the cycle (h)")


def coefficients(
    values: xr.DataArray,
    *,
    station: str | None = None,
    horizon: Duration | None = None,
    clock: str | None = None,
    clip: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Plot a heat map of a model's variable: feature against horizon, or horizon against phase.

    With one horizon, features are set against groups of phases. The footnote names what was averaged.

    Parameters
    ----------
    values : xarray.DataArray
        One variable of a model.
    station, horizon, ax : optional
        The station (by default the mean over all), the horizon, and the axes.
    clock : str, optional
        ``"solar"`` for mean solar time, or a time zone. The default is the data's own clock.
    clip : bool
        Whether the colour scale may leave out the largest 2 % of signed values.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=40, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cyclic_blend", horizons="1h,3h")
    >>> figure = cg.plot.coefficients(model.cyclic_blend_weight)
    """
    grid = coefficient_grid(values, station=station, horizon=horizon, clock=clock)
    dims = list(map(str, grid.dims))
    rows, columns = (dims[0], dims[1]) if len(dims) > 1 else (None, dims[0])
    if len(dims) == 1 and columns.endswith(_TERM_DIMS):
        rows, columns = columns, ""
    table = grid.values.reshape(grid.sizes.get(rows, 1), grid.sizes.get(columns, 1))

    height = 1.9 + min(len(table), _MAX_LABELLED_ROWS) * (0.16 if len(table) > 12 else 0.28)
    figure, ax = style.make_axes(ax, size=(8, height))
    sizes = abs(table[np.isfinite(table)])
    signed = bool((table < 0).any())
    # A few large coefficients would leave all the others white.
    limit = float(np.quantile(sizes, 0.98 if signed and clip else 1)) if sizes.size else 1.0
    limit = limit or float(sizes.max()) or 1.0
    colours = matplotlib.colormaps["RdBu_r" if signed else matplotlib.rcParams["image.cmap"]].with_extremes(
        bad="#cccccc"
    )
    image = ax.imshow(
        table, cmap=colours, vmin=-limit if signed else 0, vmax=limit, aspect="auto", interpolation="nearest"
    )
    label = axis_label(str(values.attrs.get("long_name", "coefficient")), values.attrs)
    bar = figure.colorbar(
        image, ax=ax, extend="both" if (sizes > limit).any() else "neither", shrink=min(1, 5 / height)
    )
    bar.set_label(style.escape_math(label if len(label) < 9 * height else "Value"))
    ax.set_yticks(*_ticks(grid, rows, _MAX_LABELLED_ROWS), fontsize=style.setting("ytick.labelsize", "small"))
    ax.set_xticks(*_ticks(grid, columns, _MAX_LABELLED_COLUMNS))
    ax.tick_params(labeltop=len(table) > 40)
    ax.set(ylabel=_dimension_name(grid, rows), xlabel=_dimension_name(grid, columns))
    style.set_title(ax, str(values.name or ""), selection_title(grid))
    style.add_credit(figure, values.attrs, note=grid.attrs["note"])
    return figure


def coefficient_grid(
    values: xr.DataArray,
    *,
    station: str | None = None,
    horizon: Duration | None = None,
    clock: str | None = None,
) -> xr.DataArray:
    """Average a model's variable down to at most two dimensions. The attribute ``note`` says over what."""
    if not isinstance(values, xr.DataArray):
        raise InputError("Pass one variable of the model, such as model.cyclic_blend_weight.")
    chosen = values if station is None else select_station(values, station)
    if horizon is not None or chosen.sizes.get("horizon") == 1:
        chosen = select_one(chosen, "horizon", horizon)
    grid = network_mean(chosen if clock is None else _phases_on_clock(chosen, clock))
    dims = sorted(map(str, grid.dims), key=lambda dim: (not dim.endswith(_TERM_DIMS), dim != "horizon"))
    if not dims or not np.issubdtype(grid.dtype, np.number):
        raise InputError(f"{values.name} is not an array of numbers by feature, horizon or phase.")
    averaged = [f"Mean over each {_dimension_name(grid, dim).lower()}." for dim in dims[2:]]
    note = " ".join([stations_note(chosen), *averaged]).strip()
    return grid.mean(dims[2:]).transpose(*dims[:2]).assign_attrs(note=note)


def _phases_on_clock(values: xr.DataArray, clock: str) -> xr.DataArray:
    # Of a model's variable, only this comment tells the step and the clock.
    comment = values["phase"].attrs.get("comment", "") if "phase" in values.dims else ""
    if not (found := re.match(r"steps of (\S+) from 00:00 (\S+)", comment)):
        raise InputError(f"{values.name} is not by phase. Leave out `clock=`.")
    shift, name = clock_shift(values.assign_attrs(clock=found[2]), clock)
    phase = values["phase"].assign_attrs(comment=comment.replace(found[2], name)).variable
    return values.roll(phase=round(shift * HOUR / parse_duration(found[1]))).assign_coords(phase=phase)


def _ticks(grid: xr.DataArray, dim: str | None, limit: int) -> tuple[list[int], list[str]]:
    if not dim:
        return [], []
    labels = grid[dim].values
    every = 1 if labels.size <= limit else MaxNLocator(limit, integer=True).tick_values(0, labels.size)[1]
    places = list(range(0, labels.size, int(every)))
    if dim == "horizon":
        return places, [format_horizon(label) for label in labels[places]]
    return places, [style.escape_math(label) for label in labels[places]]


def _dimension_name(grid: xr.DataArray, dim: str | None) -> str:
    if not dim or dim.endswith("feature"):
        return ""
    if dim == "phase":
        return f"Phase of the target ({grid[dim].attrs.get('comment', 'steps')})"
    name = dim if dim == "horizon" else str(grid[dim].attrs.get("long_name", dim.replace("_", " ")))
    return style.escape_math(axis_label(name, {}))
