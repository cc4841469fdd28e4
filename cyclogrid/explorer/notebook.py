"""Showing a Panel page in a notebook, offline and with users' text kept as text."""

import re
import sys
from typing import Any

import panel as pn


def load_scripts() -> None:
    """Put Panel's scripts into the notebook itself, if there is one."""
    if getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)() is not None:
        pn.extension(inline=True)


def render(page: pn.Column) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the page as a cell's output, with its metadata."""
    data, metadata = page._repr_mimebundle_()
    # Panel writes the data into a script as they are, where a station's name could end that script.
    escaped = re.sub("var docs_json = .*", lambda line: line[0].replace("<", r"\u003c"), data["text/html"])
    return data | {"text/html": escaped}, metadata
