"""The colours, figures, axes and footnotes that all plots share."""

import colorsys
import io
import textwrap
import zlib
from collections.abc import Mapping
from typing import Any, Literal, cast

import matplotlib.figure
from matplotlib import rcParams, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.gridspec import GridSpec

from cyclogrid.core.errors import redact
from cyclogrid.forecasting.methods import METHODS
from cyclogrid.plot.labels import shorten

# These greys show on a light and on a dark style.
MUTED, SHADE = "#6e6e6e", "#8c96a340"
_DASHES = ("-", (0, (5, 1.5)), (0, (1.5, 1.2)), (0, (5, 1.2, 1.2, 1.2)))

_METHOD_COLOURS = {
    # Persistence and climatology: greys and browns.
    "persistence": "#222222",
    "cyclic_persistence": "#7a7a7a",
    "smart_persistence": "#7b4a2d",
    "climatology": "#c4a484",
    "ch_peen": "#b5bcc4",
    # CLIPER: blues.
    "cliper": "#1565c0",
    "cyclic_cliper": "#5bb8f0",
    "simplified_cliper": "#14286e",
    # Blends: greens.
    "blend": "#14592b",
    "cyclic_blend": "#2ca648",
    "cyclic_blend_printed": "#a5d163",
    "simplified_blend": "#12b5a8",
    # Anomalies and regressions on phase statistics: oranges and reds.
    "cyclic_anomaly": "#f5a623",
    "adaptive_anomaly": "#b87400",
    "cyclic_regression": "#f2600c",
    "network_regression": "#b5121b",
    # Regressions on further data: wine and teal.
    "combined_regression": "#6b0f3a",
    "calendar_regression": "#c2185b",
    "weather_regression": "#007c91",
    # Learned benchmarks: purples. Smoothing benchmarks: yellows.
    "ar": "#b394e0",
    "par": "#6a2c9e",
    "elm": "#e0479e",
    "holt_winters": "#8a8400",
    "theta": "#e3d21a",
}


def setting(key: Any, ours: Any) -> Any:
    """The user's value of an rcParam if it differs from matplotlib's default, or else ``ours``."""
    return ours if rcParams[key] == rcParamsDefault[key] else rcParams[key]


def ink() -> Any:
    return rcParams["text.color"]


def method_colour(name: str) -> str:
    """A method's colour in every figure. An unknown name gets a colour derived from its letters.

    >>> method_colour("cliper")
    '#1565c0'
    """
    if name in _METHOD_COLOURS:
        return _METHOD_COLOURS[name]
    hue, shade = divmod(zlib.crc32(name.encode()) / 2**32 * 360, 1)
    return to_hex(colorsys.hls_to_rgb(hue / 360, 0.32 + 0.3 * shade, 0.65))


def line_style(name: str) -> dict[str, Any]:
    """The keywords for a method's curve. Related methods have similar colours, so their dashes differ."""
    rank = list(METHODS).index(name) if name in METHODS else zlib.crc32(name.encode())
    dashes = _DASHES[rank % len(_DASHES)]
    return {"color": method_colour(name), "linestyle": dashes, "label": method_label(name)}


def method_label(name: str) -> str:
    return escape_math(shorten(name))


class Figure(matplotlib.figure.Figure):
    """A figure that Jupyter shows even if pyplot, which registers a formatter for figures, was never used."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def make_panels(
    ax: Axes | None,
    rows: int,
    columns: int,
    *,
    size: tuple[float, float] = (7, 4.2),
    share: bool = False,
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """Make a grid of axes, listed row by row, on a new figure or in the place of ``ax``.

    Pyplot does not track a new figure, so it is freed with its last reference.
    """
    if ax is None:
        figure = Figure(figsize=setting("figure.figsize", size), layout="constrained")
        grid: Any = figure.add_gridspec(rows, columns)
    else:
        figure = cast(Figure, ax.get_figure(root=True))
        if rows == columns == 1 and not options:
            return figure, [ax]
        place, box = ax.get_subplotspec(), ax.get_position()
        grid = place.subgridspec(rows, columns) if place else GridSpec(rows, columns, figure, *box.extents)
        ax.remove()
    return figure, list(grid.subplots(sharex=share, sharey=share, squeeze=False, subplot_kw=options).flat)


def make_axes(ax: Axes | None, *, size: tuple[float, float] = (7, 4.2)) -> tuple[Figure, Axes]:
    figure, (ax,) = make_panels(ax, 1, 1, size=size)
    return figure, ax


def tidy_axes(ax: Axes, grid: Literal["x", "y"] | None = None) -> None:
    """Remove the top and right frame lines, and draw a light grid along one axis."""
    ax.spines[["top", "right"]].set_visible(False)
    # The tick labels decide the layout anyway, and measuring a spine computes its ticks again.
    ax.spines[:].set_in_layout(False)
    if grid:
        ax.grid(axis=grid, color=setting("grid.color", SHADE))
        ax.set_axisbelow(True)


def set_title(ax: Axes, *parts: str) -> None:
    title, size = escape_math(", ".join(filter(None, parts))), setting("axes.titlesize", "medium")
    ax.set_title(title, loc=setting("axes.titlelocation", "left"), fontsize=size)


def add_legend(holder: Any, *entries: Any, **options: Any) -> Any:
    ours = {"frameon": False, "fontsize": "small", "columnspacing": 1, "borderaxespad": 0}
    return holder.legend(*entries, **{key: setting(f"legend.{key}", ours[key]) for key in ours} | options)


def escape_math(text: object) -> str:
    r"""Escape dollar signs, which matplotlib would read as the start of a formula.

    >>> print(escape_math("$5 or $6"))
    \$5 or \$6
    """
    return str(text).replace("$", r"\$")


def is_simulated(attrs: Mapping[Any, Any]) -> bool:
    return str(attrs.get("simulated")).lower() == "true"


def add_credit(figure: matplotlib.figure.Figure, attrs: Mapping[Any, Any], *, note: str = "") -> None:
    """Write a footnote with ``note``, the data's source, and whether the data are simulated."""
    source = redact(str(attrs.get("source", ""))).strip().rstrip(".")
    credit = " ".join(["Simulated data."] * is_simulated(attrs) + [f"Source: {source}."] * bool(source))
    size = 0.75 * rcParams["font.size"]
    width = int(120 * figure.get_figwidth() / size)
    lines = [line for text in (note, credit) for line in textwrap.wrap(text, width, max_lines=4)]
    if lines:
        # The layout makes room for the figure's x label, but not for plain text.
        figure.supxlabel(escape_math("\n".join(lines)), x=0.01, ha="left", fontsize=size, color=MUTED)
