"""Decodes a store's time variable by the CF conventions: its zone, calendar and bounds."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from cyclogrid.core.errors import InputError
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.vocabulary import role_of
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.times.stamps import INSTANT, SPAN, parse_stamps
from cyclogrid.reading.times.zones import parse_zone

# In these, each date is the real one. A calendar without leap years only lacks 29 February.
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "noleap", "365_day")
_UNITS = re.compile(
    r"\s*(?P<unit>\w+) +since +(?P<start>\d+-\d\d?-\d\d?([ T]+\d\d?(:\d\d?){0,2}(\.\d*)?)?)"
    r" *(?P<zone>.*?)\s*",
    re.IGNORECASE,
)


@dataclass
class Times:
    """Stamps, with NaT where one is missing. With a ``zone``, the store stated it and they are UTC."""

    name: str
    stamps: np.ndarray
    zone: str | None
    interval: np.timedelta64 | None = None
    """The length that the time bounds give. With bounds, ``stamps`` are moved to the intervals' ends."""
    label: str | None = None
    """What the stamps marked in the file, according to the bounds."""


def find_time(dataset: xr.Dataset, origin: str, options: Options) -> str:
    bounds = {bounds_name(variable) for variable in dataset.variables.values()}
    names = [
        str(name) for name, each in dataset.variables.items() if name not in bounds and is_time(name, each)
    ]
    names = [name for name in names if name == options.columns.get("time", name)]
    if not names:
        raise UnreadableError(
            f"{origin} has no time coordinate. Give it CF units such as 'hours since 2024-01-01', "
            'or name it with `columns={"time": "NAME"}`.'
        )

    def rank(name: str) -> tuple[bool, ...]:
        issued = dataset[name].attrs.get("standard_name") == "forecast_reference_time"
        return issued, dataset[name].size == 1, name != "time", name not in dataset.dims, not role_of(name)[0]

    return min(names, key=rank)


def decode_times(dataset: xr.Dataset, name: str, origin: str) -> Times:
    time = dataset[name].variable
    if isinstance(time.dtype, pd.DatetimeTZDtype):
        in_utc = pd.DatetimeIndex(time.data).tz_convert(None)
        return Times(name, in_utc.values.astype(INSTANT), str(time.dtype.tz))
    if isinstance(next(time.values.flat, None), str | bytes):
        return _from_text(name, time.values.astype(str), origin)
    known = _known(time)
    units, zone, offset = _split_zone(str(time.attrs.get("units", "")), origin)
    calendar = str(time.attrs.get("calendar") or getattr(next(time.values.flat, 0), "calendar", "standard"))
    if calendar.lower() not in _CALENDARS:
        raise UnreadableError(
            f"{origin} keeps the calendar {calendar!r}, whose dates are not the real ones. Convert it first, "
            "for instance with xarray's convert_calendar('standard')."
        )
    dates = _dates(time.values[known], units, calendar.lower(), origin)
    times = Times(name, np.full(time.size, "NaT", INSTANT), zone)
    times.stamps[known] = dates if dates.dtype.kind == "M" else [date.isoformat() for date in dates]
    times.stamps -= offset
    bounds = dataset.variables.get(bounds_name(time), time)
    if bounds.shape == (time.size, 2) and dates.size and _known(bounds)[known][:100].all():
        edges = _dates(bounds.values[known][:100], units, calendar.lower(), origin)
        leads = np.sort((edges - dates[:100, np.newaxis]).astype(SPAN))
        start, end = np.sort(leads, axis=0)[len(leads) // 2]
        times.stamps, times.interval = times.stamps + end, _to_seconds(end - start)
        times.label = "instant" if bool(start) == bool(end) else "end" if start else "start"
    times.stamps = _to_seconds(times.stamps) if time.dtype.kind == "f" else times.stamps
    return times


def is_time(name: object, variable: xr.Variable) -> bool:
    if variable.dtype.kind == "M" or re.search(r"(?i)\w +since +\d", str(variable.attrs.get("units"))):
        return True
    return variable.dtype.kind in "OSTU" and role_of(str(name).removesuffix("s"))[0] in ("time", "clock")


def _known(time: xr.Variable) -> np.ndarray:
    return np.abs(time.values) < 1e30 if time.dtype.kind == "f" else pd.notna(time.values)


def bounds_name(variable: xr.Variable) -> str:
    return str(variable.attrs.get("bounds") or variable.encoding.get("bounds"))


def _from_text(name: str, texts: np.ndarray, origin: str) -> Times:
    stamps = parse_stamps({"time": pa.array(np.char.replace(texts, "_", " "))}, origin, None, None)
    if np.isnat(stamps.times).mean() > 0.5:
        raise UnreadableError(
            f"{origin}: cannot read '{texts[0]}' as a time. Write it like 2024-01-31T13:00Z."
        )
    return Times(name, stamps.times, stamps.zone)


def _split_zone(units: str, origin: str) -> tuple[str, str | None, np.timedelta64]:
    """Split time units into the units proper, the zone and its offset. Libraries misread unsigned zones."""
    parts = _UNITS.fullmatch(units)
    if not parts or not parts["zone"]:
        return units, None, np.timedelta64(0, "us")
    try:
        zone = parse_zone(re.sub(r"^(?=\d)", "+", parts["zone"].strip("()")))
        offset = pd.Timedelta(0) if zone == "UTC" else pd.Timestamp(parts["start"], tz=zone).utcoffset()
    except (InputError, ValueError) as error:
        raise UnreadableError(
            f"{origin}: cannot read {parts['zone']!r} as the zone of the time units {units!r}. "
            "End them in an offset such as +01:00."
        ) from error
    return f"{parts['unit']} since {parts['start']}", zone, np.timedelta64(offset, "us")


def _dates(values: np.ndarray, units: str, calendar: str, origin: str) -> np.ndarray:
    """Datetimes, or cftime's dates in a calendar without leap years."""
    if values.dtype.kind in "MO" or not values.size:
        return values
    numbers = values.astype(float) if values.dtype.kind == "f" else values
    counted = xr.Variable(
        "count", numbers.ravel(), {"units": units.replace("Since", "since"), "calendar": calendar}
    )
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            return xr.coders.CFDatetimeCoder(time_unit="us").decode(counted).values.reshape(values.shape)
    except (ValueError, OverflowError) as error:
        raise UnreadableError(
            f"{origin}: its times cannot be read in the units {units!r}. Give them units such as "
            "'hours since 2024-01-01', and a _FillValue for missing times."
        ) from error


def _to_seconds(values: Any) -> Any:
    """Round to whole seconds, since fractions of days and hours are inexact in floating point."""
    return (values + np.timedelta64(500, "ms")).astype(f"{values.dtype.kind}8[s]").astype(values.dtype)
