"""Labels for scores, quantities, units, horizons and stations."""

import math
import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from cyclogrid.core.durations import format_horizon
from cyclogrid.core.quantities import QUANTITIES, quantity_for
from cyclogrid.verify.common_sample import drop_unused, on_common_stations, stations_used
from cyclogrid.verify.metrics import SCORES

SCORE_NAMES = {name: score.label for name, score in SCORES.items()}
_UNITS = {each.units: each.unit_label for each in QUANTITIES.values() if each.unit_label} | {"1": ""}
_UNITS |= {"(W m-2)^2": "W²/m⁴", "(m s-1)^2": "m²/s²", "(degC)^2": "K²"}
_MAX_NAME = 30
MISSING = "–"


def format_unit(attrs: Mapping[Any, Any]) -> str:
    units = str(attrs.get("units", ""))
    return _UNITS.get(units, re.sub(r"^\((.*)\)\^2$", r"\1²", units))


def axis_label(name: str, attrs: Mapping[Any, Any]) -> str:
    """A capitalised name with its unit in brackets.

    >>> axis_label("wind speed", {"units": "m s-1"})
    'Wind speed (m/s)'
    """
    name = name[:1].upper() + name[1:]
    return f"{name} ({format_unit(attrs)})" if format_unit(attrs) else name


def quantity_label(name: object, attrs: Mapping[Any, Any]) -> str:
    """The axis label of a measured variable, in the unit that ``attrs`` gives."""
    return axis_label(quantity_for(name).label.replace("_", " "), attrs)


def score_axis(score: xr.DataArray) -> tuple[float, str]:
    """The factor that converts a score to the unit shown (100 for per cent), and its axis label."""
    metric = str(score.name).partition("_by_")[0]
    name = SCORE_NAMES.get(metric, str(score.attrs.get("long_name", metric)))
    if metric == "skill" and "reference" in score.attrs:
        name += f" over {shorten(score.attrs['reference'])}"
    is_share = metric in SCORES and SCORES[metric].unit == "share"
    return (100, f"{name} (%)") if is_share else (1, axis_label(name, score.attrs))


def worse_direction(score: xr.DataArray) -> int:
    """Return 1 if a larger score is worse, −1 if it is better, and 0 if it is neither."""
    name = str(score.name).partition("_by_")[0]
    return (
        SCORES[name].worse
        if name in SCORES
        else {"lower": 1, "higher": -1}.get(str(score.attrs.get("better")), 0)
    )


def number(value: float | None, digits: int | None = 3) -> str:
    """Format a number with a real minus sign and no negative zero. Without ``digits``, it is kept short.

    >>> number(-0.25, 2), number(-0.0001, 2), number(float("nan")), number(900.4, None)
    ('−0.25', '0.00', '–', '900')
    """
    if value is None or not math.isfinite(value):
        return MISSING
    digits = (0 if abs(value) >= 10 else 2) if digits is None else digits
    return f"{value:z,.{digits}f}".replace("-", "−")


def interval(low: float, high: float, digits: int = 1) -> str:
    return f"({number(low, digits)} to {number(high, digits)})" if low < high else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shorten(name: object) -> str:
    """Put a name on one line, and cut out its middle if it is too long for a figure."""
    text = " ".join(str(name).split())
    return text if len(text) <= _MAX_NAME else f"{text[: _MAX_NAME - 11]}…{text[-10:]}"


def selection_title(data: xr.Dataset | xr.DataArray) -> str:
    """A title that names the single method, station and horizon selected from the data."""
    single = {name: label.values[()] for name, label in data.coords.items() if not label.ndim}
    parts = [shorten(single["method"])] if "method" in single else []
    if "station" in single:
        name = single.get("name")
        named = isinstance(name, str) and name not in ("", single["station"])
        parts.append(f"Station {shorten(single['station'])}" + (f" ({shorten(name)})" if named else ""))
    if "horizon" in single:
        parts.append(f"{format_horizon(single['horizon'])} ahead")
    return ", ".join(parts)


def stations_note(array: xr.DataArray, lead: str = "Mean over") -> str:
    """A sentence that says how many stations a figure covers, and how many were left out."""
    total = array.sizes.get("station", 0)
    if total < 2:
        return ""
    used = int(stations_used(array).sum())
    scored, shared = (
        int(part.notnull().any(set(array.dims) - {"station"}).sum())
        for part in (drop_unused(array), on_common_stations(array))
    )
    if shared < scored:
        return f"{lead} the {shared:,} of {total:,} stations that the methods share."
    left_out = f"; {total - used:,} left out" if used < total else ""
    return f"{lead} {counted(used, 'station')}{left_out}."
