"""Draw a station's whole record as a carpet plot: day against time of day, tinted where it is flagged."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.ndimage import binary_dilation

from cyclogrid.core.durations import DAY
from cyclogrid.core.network import flag_bits, time_step, variable_name
from cyclogrid.forecasting.phase import interval_starts, safe_divide
from cyclogrid.plot import style
from cyclogrid.plot.labels import quantity_label, selection_title
from cyclogrid.plot.selection import select_clock, select_station
from cyclogrid.prepare.quality import flags

MISSING_COLOUR = "#f7ecc3"
# A sample takes the colour of the first cause that fits, in the order of the verdicts.
_CAUSES = {
    "stuck": (flags.STUCK | flags.STUCK_IN_HINDSIGHT, "#2b8cea"),
    "clock shift": (flags.CLOCK_SHIFT, "#b455d6"),
    "interpolated": (flags.INTERPOLATED | flags.INTERPOLATED_IN_HINDSIGHT, "#14b88a"),
    "day with signal at night": (
        flags.NIGHT_SIGNAL | flags.AFTER_NIGHT_SIGNAL | flags.BEFORE_NIGHT_SIGNAL,
        "#f28a1d",
    ),
    "beyond the limits": (flags.PHYSICAL_LIMIT | flags.RARE_LIMIT, "#f0142f"),
    "dead or covered sensor": (flags.DARK_SPELL, "#9c7a1c"),
    "other flags": (-1, "#d9569b"),
}
_SHADES = 16
_MAX_ROWS, _MAX_COLUMNS = 96, 1100
_FEW_CELLS = 60


@dataclass(frozen=True)
class Carpet:
    """Indices into `carpet_palette` on (time of day, day), with the limits of the axes and of the greys."""

    codes: np.ndarray
    start: pd.Timestamp
    end: pd.Timestamp
    low: float
    high: float
    legend: dict[str, str]
    clock: str


@functools.cache
def carpet_palette() -> np.ndarray:
    """RGB rows: greys for accepted values, then shades of each flag's colour, then the colour of gaps."""
    ramps = [np.linspace(np.ones(3), to_rgb("#454b52"), _SHADES)]
    for _, colour in _CAUSES.values():
        hue = np.array(to_rgb(colour))
        ramps.append(np.linspace(0.7 * hue + 0.3, 0.5 * hue, _SHADES))
    return np.vstack([*ramps, to_rgb(MISSING_COLOUR)])


def flag_causes(station: xr.Dataset) -> dict[str, tuple[np.ndarray, str]]:
    """For each cause that a station's flags show: the samples that are put down to it, and its colour."""
    left, causes = flag_bits(station).values if "flags" in station else np.zeros(1, np.int16), {}
    for cause, (bits, colour) in _CAUSES.items():
        if (found := left & bits != 0).any():
            causes[cause], left = (found, colour), left * ~found
    return causes


def make_carpet(station: xr.Dataset, clock: str | None = None) -> Carpet:
    """Make a carpet of bounded size. A cell that holds several samples shows their mean and any flag."""
    values, step = station[variable_name(station.expand_dims("station"))].values, time_step(station)
    zone, clock = select_clock(station, clock)
    middles = interval_starts(station.indexes["time"], step, zone) + min(step, DAY) / 2
    first = middles[0].normalize()
    days = (middles[-1].normalize() - first).days + 1
    rows, width = min(max(1, DAY // step), _MAX_ROWS), max(-(-days // _MAX_COLUMNS), -(-step // DAY))
    columns = -(-days // width)
    day, into_day = np.divmod((middles - first) // pd.Timedelta(seconds=1), 86400)
    cells = np.asarray(into_day * rows // 86400 * columns + day // width)

    def total(weights: np.ndarray) -> np.ndarray:
        return np.bincount(cells, weights, rows * columns).reshape(rows, columns)

    present = np.isfinite(values)
    mean = safe_divide(total(np.where(present, values, 0)), total(present), np.nan)
    causes = flag_causes(station)
    # Values in a wrong unit would leave all the others white.
    usual = values[present & ~causes["beyond the limits"][0] if "beyond the limits" in causes else present]
    low, high = np.quantile(usual, [0.002, 0.998]) if usual.size else (0, 1)
    high = high if high > low else low + max(1, abs(low))
    shade = np.nan_to_num((mean - low) / (high - low) * _SHADES).clip(0, _SHADES - 1).astype(np.uint8)
    codes = np.where(np.isnan(mean), len(carpet_palette()) - 1, shade).astype(np.uint8)
    legend = {} if present.all() else {f"missing ({np.count_nonzero(~present):,})": MISSING_COLOUR}
    for cause, (found, colour) in causes.items():
        marked = total(found) > 0
        if marked.sum() <= _FEW_CELLS:
            # A single day is thinner than a pixel.
            marked = binary_dilation(marked, np.ones((1, 1 + columns // 300 * 2)))
        codes[marked] = (1 + list(_CAUSES).index(cause)) * _SHADES + shade[marked]
        legend[f"{cause} ({np.count_nonzero(found):,})"] = colour
    return Carpet(codes, first, first + columns * width * DAY, float(low), float(high), legend, clock)


def quality(
    network: xr.Dataset, *, station: str | None = None, clock: str | None = None, ax: Axes | None = None
) -> Figure:
    """Plot one station's raw values by day and time of day, tinted by their quality flags.

    The legend counts samples. If only a few samples have a flag, their marks are widened.

    Parameters
    ----------
    network : xarray.Dataset
        The result of `quality_control`. Without ``flags``, only the gaps are marked.
    station, ax : optional
        See `cyclogrid.plot`.
    clock : str, optional
        ``"solar"`` for mean solar time, or a time zone. The default is the data's own clock.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=1, days=10, step="1h")
    >>> figure = cg.plot.quality(cg.quality_control(network))
    """
    name = variable_name(network if "station" in network.dims else network.expand_dims("station"))
    record = select_station(
        network[[name, *(["flags"] if "flags" in network else [])]], station, name
    ).compute()
    picture = make_carpet(record, clock)
    figure, ax = style.make_axes(ax, size=(10, 3.6))
    extent = (dates.date2num(picture.start), dates.date2num(picture.end), 0, 24)
    ax.imshow(
        carpet_palette()[picture.codes], origin="lower", extent=extent, aspect="auto", interpolation="nearest"
    )
    locator = dates.AutoDateLocator()
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set(yticks=range(0, 25, 6), ylabel=f"Time of day (h, {picture.clock})")
    style.set_title(ax, selection_title(record))
    greys = ScalarMappable(Normalize(picture.low, picture.high), ListedColormap(carpet_palette()[:_SHADES]))
    figure.colorbar(
        greys, ax=ax, pad=0.015, label=style.escape_math(quantity_label(name, record[name].attrs))
    )
    if picture.legend:
        patches = [Patch(color=colour, label=text) for text, colour in picture.legend.items()]
        style.add_legend(ax, handles=patches, loc="upper left", bbox_to_anchor=(0, -0.12), ncols=4)
    style.add_credit(figure, network.attrs)
    return figure
