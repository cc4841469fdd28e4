"""The one resolver of time zones and labels, and the conversion of clock time to UTC."""

import datetime
import difflib
import functools
import re
import zoneinfo

import numpy as np
import pandas as pd

from cyclogrid.core.errors import InputError
from cyclogrid.reading.schema.vocabulary import words
from cyclogrid.reading.times.axis import format_minute, usual_step

# Letters that stand for one offset only. CST, IST and BST do not.
ZONE_HOURS: dict[str, float] = {
    **dict.fromkeys(["z", "ut", "utc", "gmt", "wet"], 0),
    **dict.fromkeys(["cet", "mez", "west"], 1),
    **dict.fromkeys(["cest", "mesz", "eet"], 2),
    "eest": 3,
    "brt": -3,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
    "akst": -9,
    "hst": -10,
    "sast": 2,
    "awst": 8,
    "jst": 9,
    "kst": 9,
    "acst": 9.5,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
}

# A zone that is stated, but not so that it can be used.
LOCAL = "local time"

_WITH_SUMMER_TIME = {
    r"CET(/CEST)?|MEZ/MESZ": "CET",
    r"EET(/EEST)?": "EET",
    r"WET(/WEST)?|GMT/BST": "WET",
    r"EPT|ET|EST/EDT": "America/New_York",
    r"CPT|CST/CDT": "America/Chicago",
    r"MPT|MST/MDT": "America/Denver",
    r"PPT|PST/PDT": "America/Los_Angeles",
}
_OFFSET = re.compile(r"(utc|gmt) ?[-+−] ?\d\d?(:\d\d|\d\d|\.\d+)?", re.IGNORECASE)
_ZONE_WORD = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)/[\w/]+")
ZONE_IN_SENTENCE = re.compile(
    rf"(?i:{_OFFSET.pattern})|{_ZONE_WORD.pattern}|\b(UTC?|[A-Z]{{2,3}}[TZ](/[A-Z]{{3,4}})?)\b|"
    r"(?i:local (\w+ )?time|hora local|heure locale|ortszeit)"
)


def zone_in_text(text: str) -> str | None:
    """Find the zone that a heading or a field names. LOCAL means that it could be one of several.

    >>> [zone_in_text(text) for text in ("Time (UTC-3)", "time_mst", "MTU (CET/CEST)", "Hora local", "Date")]
    ['UTC-03:00', 'UTC-07:00', 'CET', 'local time', None]
    """
    if named := _OFFSET.search(text) or _ZONE_WORD.search(text):
        return parse_zone_field(named[0])
    for pattern, zone in _WITH_SUMMER_TIME.items():
        if re.search(rf"(?<![A-Z/])\b({pattern})\b(?!/[A-Z])", text.replace("_", " ")):
            return zone
    parts = words(text).split()
    hours = {ZONE_HOURS[part] for part in parts if part in ZONE_HOURS and part not in ("z", "west", "wet")}
    if len(hours) == 1:
        return parse_zone_field(f"{hours.pop():+g}")
    unclear = hours or {"local", "locale", "lst", "ldt", "lt", "ortszeit", "cst", "ist", "bst"} & set(parts)
    return LOCAL if unclear or re.search(r"\([A-Z]{2,3}T\)", text) else None


def parse_zone_field(text: str) -> str:
    """Read a cell or a field that should hold a zone; LOCAL if it is not understood."""
    hours = ZONE_HOURS.get(text.lower())
    text = re.sub(r"^(?=\d)", "+", text.replace(" ", "")) if hours is None else f"{hours:+g}"
    return parse_zone(text, otherwise=LOCAL) or LOCAL


@functools.cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones()}


def resolve_zone(
    origin: str, *, fixed: str | None, option: str | None, stated: str | None, daily: bool = False
) -> str | None:
    """Decide the zone of an input's stamps, or return None if nothing names one.

    ``fixed`` is an offset in the stamps or their heading, which nothing overrides. The user's ``option``
    comes next, and last what the input has ``stated`` elsewhere. A stated zone that is not understood is an
    error, except for ``daily`` data, whose dates mean the same in any zone.
    """
    zone = fixed or option or stated
    if zone == LOCAL and not daily:
        raise InputError(
            f"{origin} gives its times in a local zone that cannot be told from the file. Give `timezone=` "
            "a name such as Europe/Madrid, or an offset such as UTC+1 for a clock without summer time."
        )
    return None if zone == LOCAL else zone


def resolve_label(*, fixed: str | None, option: str | None, stated: str | None) -> str | None:
    """Decide whether stamps mark the ``start`` or ``end`` of their interval, or an ``instant``.

    The order is that of `resolve_zone`. A label is ``fixed`` where the input gives both ends of the interval.
    """
    return fixed or option or stated


def parse_zone(zone: str | datetime.tzinfo | None, otherwise: str | None = None) -> str | None:
    """Spell a zone's name or offset as pandas does. An unknown one is an error, or gives ``otherwise``.

    >>> parse_zone("utc-3"), parse_zone("+05:30"), parse_zone("europe/madrid"), parse_zone("GMT")
    ('UTC-03:00', 'UTC+05:30', 'Europe/Madrid', 'UTC')
    """
    if zone is None:
        return None
    text = str(zone).strip().replace("−", "-")
    if text.upper() in ("UTC", "UT", "GMT", "Z"):
        return "UTC"
    offset = re.fullmatch(r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d)|(\.\d+))?", text.upper())
    if offset:
        sign, hours, minutes = offset[1], int(offset[2]), int(offset[3] or 60 * float(offset[4] or 0))
        return f"UTC{sign}{hours:02}:{minutes:02}" if hours or minutes else "UTC"
    known = _zone_names()
    if text.lower() in known:
        return known[text.lower()]
    if otherwise:
        return otherwise
    cities = [name for name in known if name.endswith("/" + text.lower().replace(" ", "_"))]
    nearest = sorted(cities) or difflib.get_close_matches(text.lower(), known, n=1)
    hint = f" Did you mean {known[nearest[0]]!r}?" if nearest else ""
    raise InputError(
        f"Unknown time zone {text!r}.{hint} Give `timezone=` a name such as Europe/Madrid, "
        "or an offset such as UTC-3 for a clock without summer time."
    )


def to_utc(
    times: np.ndarray, filled: np.ndarray, zone: str, label: str, where: str
) -> tuple[np.ndarray, list[str]]:
    """Convert one series of clock times to UTC, and return any warnings.

    The order of the rows tells the two halves of a repeated hour apart. ``filled`` marks the rows that have
    a value: in the hour that spring skips, those are an error, and the others become NaT.
    """
    step = usual_step(np.unique(times))[0]
    if step is not None and step >= np.timedelta64(1, "D"):
        # Days keep to standard time all year, so that they are equally long.
        return times - standard_offset(zone, times[~np.isnat(times)].max()), []
    # An interval's end is written either by the clock at that instant or by the clock at its start.
    leads: list[np.timedelta64] = [np.timedelta64(0, "us")]
    if step is not None and label != "instant":
        leads.append(step if label == "end" else -step)
    readings = [_localize(times - lead, zone) for lead in leads]
    faults = [
        (np.isnat(utc) & filled).sum() + lone.sum() + utc.size - np.unique(utc).size for utc, lone in readings
    ]
    best = int(np.argmin(faults))
    utc, lone = readings[best][0] + leads[best], readings[best][1] & filled
    if (skipped := np.isnat(utc) & filled).any():
        raise InputError(
            f"{where}: {format_minute(times[skipped][0])} does not exist in {zone}, where summer time skips "
            'it. If the logger keeps one time all year, give its offset, such as `timezone="UTC+1"`.'
        )
    if not lone.any():
        return utc, []
    return utc, [
        f"{where}: {format_minute(times[lone][0])} occurs twice in {zone} but once in the data, and is taken "
        "as summer time. Add the offset to the stamps to settle it."
    ]


def elapsed_hours_to_utc(days: np.ndarray, elapsed: np.ndarray, zone: str) -> np.ndarray | None:
    """Convert hours that count from midnight, to 23 or 25 when the clocks change; None for others."""
    known = ~np.isnat(days + elapsed)
    steps = np.diff(np.unique(elapsed[known]))
    if not steps.size:
        return None
    dates, codes = np.unique_inverse(days[known])
    starts, ends = (
        _tz_to_utc(each, zone, "shift_forward") for each in (dates, dates + np.timedelta64(1, "D"))
    )
    # Hours counted from 0 reach one step less far.
    reach = elapsed[known] + (0 if elapsed[known].min() else 1) * steps.min()
    last = pd.Series(reach).groupby(codes).max().to_numpy()
    changing = ends - starts != np.timedelta64(1, "D")
    if not (last == ends - starts)[changing].any() or (last > ends - starts)[changing].any():
        return None
    utc = np.full(days.size, np.datetime64("NaT", "us"))
    utc[known] = np.where(reach <= (ends - starts)[codes], starts[codes] + elapsed[known], utc[known])
    return utc


def wall_clock(utc: np.ndarray, zone: str) -> np.ndarray:
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).tz_localize(None).values


def standard_offset(zone: str, when: np.datetime64) -> np.timedelta64:
    """Find how far the zone's clock is ahead of UTC in that year's winter."""
    seasons = (when.astype("M8[Y]") + np.array([0, 6], "m8[M]")).astype("M8[us]")
    return (wall_clock(seasons, zone) - seasons).min()


def _localize(times: np.ndarray, zone: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the UTC times, and which stamps of a repeated hour occur only once."""
    summer, winter = _tz_to_utc(times, zone, "NaT"), _tz_to_utc(times, zone, "NaT", summer=False)
    repeated = np.flatnonzero((summer != winter) & ~np.isnat(summer))
    newest_first = (np.diff(times) < np.timedelta64(0, "us")).sum() > times.size / 2
    rows = repeated[::-1] if newest_first else repeated
    stamps = pd.Series(times[rows])
    second = rows[stamps.groupby(stamps).cumcount().to_numpy() % 2 == 1]
    utc, lone = summer.copy(), np.zeros(times.size, bool)
    utc[second] = winter[second]
    lone[rows[~stamps.duplicated(keep=False).to_numpy()]] = True
    return utc, lone


def repeated_stamps_to_utc(times: np.ndarray, zone: str) -> np.ndarray:
    """Convert clock times whose order says nothing. The hours that summer time repeats or skips give NaT."""
    if (times == times.astype("M8[D]"))[~np.isnat(times)].all():
        return _tz_to_utc(times, zone, "shift_forward")
    return pd.DatetimeIndex(times).tz_localize(zone, "NaT", "NaT").tz_convert(None).values


def _tz_to_utc(times: np.ndarray, zone: str, nonexistent: str, *, summer: bool = True) -> np.ndarray:
    local = pd.DatetimeIndex(times).tz_localize(zone, np.full(times.size, summer), nonexistent)
    return local.tz_convert(None).values
