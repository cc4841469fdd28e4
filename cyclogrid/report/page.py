"""Render a page from its template, and embed its pictures and arrays."""

import base64
import io
import re
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import numpy as np
from markupsafe import Markup, escape
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from cyclogrid import __version__
from cyclogrid.core.errors import redact
from cyclogrid.plot.labels import MISSING, SCORE_NAMES, counted, interval, number
from cyclogrid.plot.style import is_simulated, method_colour
from cyclogrid.verify.bootstrap import LEVEL

DOTS_PER_INCH = 140
_STYLE = {
    "figure.dpi": DOTS_PER_INCH,
    # Journals refuse the Type 3 fonts that a PDF gets by default.
    "pdf.fonttype": 42,
    # Hinting letters, and searching for a title's place, are slow and make no difference here.
    "text.hinting": "none",
    "axes.titley": 1.0,
}


class Picture(NamedTuple):
    """An image as a data URL, with its size in pixels."""

    url: str
    width: int
    height: int


def embed_image(image: Image.Image, path: Path | None = None) -> Picture:
    """Encode an image for the page, and write the same PNG to ``path`` if there is one."""
    png = io.BytesIO()
    image.save(png, "png", dpi=(DOTS_PER_INCH, DOTS_PER_INCH), compress_level=4)
    if path:
        path.write_bytes(png.getvalue())
    return Picture("data:image/png;base64," + base64.b64encode(png.getvalue()).decode(), *image.size)


def write_figures(figures: Iterable[tuple[str, Figure]], folder: Path, kind: str) -> dict[str, Picture]:
    """Write each figure to ``figures/`` as ``png``, ``svg`` or ``pdf``, and return its picture for the page.

    Pass a generator: it then draws in matplotlib's default style, so the user's own cannot spoil the page.
    """
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # Letters that the font lacks are drawn as boxes. The page's text still shows the name.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        # Compression runs beside the drawing of the next figure.
        with ThreadPoolExecutor(1) as pool:
            pictures = {}
            for name, figure in figures:
                path = folder / "figures" / f"{name}.{kind}"
                pictures[name] = pool.submit(
                    embed_image, draw_figure(figure, path), path if kind == "png" else None
                )
    return {name: picture.result() for name, picture in pictures.items()}


def draw_figure(figure: Figure, path: Path) -> Image.Image:
    """Return the figure's pixels, and write the file if it is not a PNG."""
    # Unlike savefig, this draws the figure only once.
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    if path.suffix != ".png":
        figure.savefig(path)
    return Image.frombytes("RGBA", size, pixels).convert("RGB")


def pack_array(values: np.ndarray, dtype: str = "<f4") -> str:
    """Encode an array in base64, which the page's script decodes to a typed array."""
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def percent(fraction: float | None, digits: int = 1) -> str:
    text = number(None if fraction is None else 100 * fraction, digits)
    return text if text == MISSING else f"{text}\N{NARROW NO-BREAK SPACE}%"


def p_value(value: float) -> str:
    """Format a p-value with the sign that precedes it.

    >>> p_value(0.0004), p_value(0.0312)
    ('< 0.001', '= 0.031')
    """
    return "< 0.001" if value < 0.001 else f"= {number(value)}"


def with_code(text: str) -> Markup:
    """Escape a message, and set the keywords that it has in backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(redact(text)))))


def _without_secrets(value: Any) -> Any:
    return redact(value) if type(value) is str and "://" in value else value


def write_page(template: str, folder: Path, *, attrs: Mapping[Any, Any], **context: Any) -> Path:
    """Fill a template and write ``report.html``. Values are escaped, so users' text cannot become markup."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cyclogrid.report"),
        autoescape=True,
        finalize=_without_secrets,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {each.__name__: each for each in (number, percent, p_value, counted, with_code)}
    environment.filters["colour"] = method_colour
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals |= {
        "version": __version__,
        "score_names": SCORE_NAMES,
        "level": LEVEL,
        "interval": interval,
    }
    credit = {"source": str(attrs.get("source", "")), "simulated": is_simulated(attrs)}
    path = folder / "report.html"
    path.write_text(environment.get_template(template).render(credit, attrs=attrs, **context), "utf-8")
    return path
