"""When forecasts are issued, and for which steps: times of day, a market's gate closure and its next day."""

import datetime
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY, MAX_HORIZONS, format_duration, parse_duration, parse_horizons
from cyclogrid.core.errors import InputError
from cyclogrid.reading.times.zones import parse_zone

IssueTimes = str | datetime.time | datetime.datetime | Iterable[Any]
NEXT_DAY = "next-day"
_TIME_OF_DAY = r"(?i)([01]?\d|2[0-3])(?::?([0-5]\d)(?::([0-5]\d))?)?\s*(?:z|utc)?"
_EXAMPLES = "`issue_times=00:00,12:00` in UTC, or `issue_times=11:00@Europe/Madrid`"


@dataclass(frozen=True)
class Schedule:
    """Issue times. Arguments and results of its methods are in UTC.

    >>> gate = parse_issue_times("11@europe/madrid", pd.Timedelta("1h"))
    >>> str(gate), gate.between(pd.Timestamp("2022-03-26"), pd.Timestamp("2022-03-28")).hour.tolist()
    ('11:00@Europe/Madrid', [10, 9])
    """

    step: pd.Timedelta
    times: pd.Index | None = None
    """Spans since midnight on the clock of ``zone``, or single instants. None means every step."""
    zone: str = "UTC"
    next_day: bool = False
    """Only the steps of that clock's next day are forecast."""

    def __str__(self) -> str:
        if isinstance(self.times, pd.DatetimeIndex):
            texts = self.times.tz_localize("UTC").tz_convert(self.zone).strftime("%Y-%m-%dT%H:%M:%S")
        else:
            texts = [] if self.times is None else (pd.Timestamp(0) + self.times).strftime("%H:%M:%S")
        return ",".join(text.removesuffix(":00") for text in texts) + f"@{self.zone}" * (self.zone != "UTC")

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
        """List the issue times from ``start`` to ``end``, both included."""
        issues = self.times
        if issues is None:
            return pd.date_range(start, end, freq=self.step, unit="ns")
        if isinstance(issues, pd.TimedeltaIndex):
            days = pd.date_range(start.normalize() - DAY, end + DAY, unit="ns")
            issues = _to_utc(np.add.outer(days.values, issues.values).ravel(), self.zone).unique()
        return issues[(issues >= start) & (issues <= end)]

    def delivery_day(self, issues: pd.DatetimeIndex) -> tuple[pd.TimedeltaIndex, pd.TimedeltaIndex]:
        """Return the horizons of the first and the last step of the first whole day after each issue."""
        local = issues.tz_localize("UTC").tz_convert(self.zone).tz_localize(None)
        day = local.floor("D") + DAY if self.next_day else local.ceil("D")
        start, end = (_to_utc(midnight, self.zone) - issues for midnight in (day, day + DAY))
        return start.ceil(self.step) + self.step, end.ceil(self.step)

    def in_delivery_day(self, issues: pd.DatetimeIndex, horizons: pd.Index) -> np.ndarray:
        """Mark the steps of each issue's delivery day, on (horizon, issue)."""
        first, last = self.delivery_day(issues)
        return (horizons.values[:, np.newaxis] >= first.values) & (
            horizons.values[:, np.newaxis] <= last.values
        )

    def wanted(self, issues: pd.DatetimeIndex, horizons: pd.Index) -> np.ndarray:
        """Mark the horizons that each issue is for, on (horizon, issue)."""
        if self.next_day:
            return self.in_delivery_day(issues, horizons)
        return np.ones((horizons.size, issues.size), bool)

    def issued(self, targets: pd.DatetimeIndex, horizons: pd.Index) -> np.ndarray:
        """Mark the targets for which a forecast is issued, on (horizon, time)."""
        if self.times is None:
            return np.broadcast_to(True, (horizons.size, targets.size))
        issues = self.between(targets[0] - horizons.max(), targets[-1])
        rows = zip(horizons, self.wanted(issues, horizons), strict=True)
        return np.array([targets.isin(issues[wanted] + horizon) for horizon, wanted in rows])

    def check(self, times: pd.DatetimeIndex) -> None:
        """Refuse issue times at which no interval of the data ends."""
        if self.times is None:
            return
        issues = self.between(times[0] - DAY, times[-1] + DAY)
        late = (issues - times[0]) % pd.Timedelta(math.gcd(self.step.value, DAY.value))
        if (off := late != pd.Timedelta(0)).any():
            wrong, right = (
                each[off][0].tz_localize("UTC").tz_convert(self.zone) for each in (issues, issues - late)
            )
            raise InputError(
                f"No interval of the data ends at {wrong:%H:%M} {self.zone} on {wrong:%Y-%m-%d}, so no "
                f"forecast is issued then. Choose `issue_times=` such as {right:%H:%M}, or a shorter `step=`."
            )


def _to_utc(local: Any, zone: str) -> pd.DatetimeIndex:
    """Of an hour that the clock repeats, take the first. For one that it skips, take the next."""
    times = pd.DatetimeIndex(local)
    aware = times.tz_localize(zone, ambiguous=np.ones(times.size, bool), nonexistent="shift_forward")
    return aware.tz_convert(None).as_unit("ns")


def parse_issue_times(times: IssueTimes, step: pd.Timedelta) -> Schedule:
    """Read times of day or timestamps, in UTC or on the clock that ``@`` names.

    >>> str(parse_issue_times("12, 0:00,06:30Z", pd.Timedelta("30min")))
    '00:00,06:30,12:00'
    """
    items: Any = np.ravel(times.values) if hasattr(times, "values") else times
    items = items if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    parts = [item.partition("@") for item in ",".join(map(str, items)).split(",")]
    texts, zones = [text.strip() for text, _, _ in parts], {parse_zone(zone) for *_, zone in parts if zone}
    if len(zones) > 1:
        raise InputError(f"The issue times name {len(zones)} time zones. Give one, such as {_EXAMPLES}.")
    zone = str(zones.pop()) if zones else "UTC"
    if all(re.match(r"\d{4}-\d\d-\d\d", text) for text in texts):
        return Schedule(step, _parse_instants(texts, zone), zone)
    spans = set()
    for text in texts:
        if not (match := re.fullmatch(_TIME_OF_DAY, text)):
            raise InputError(f"Cannot read {text!r} as an issue time. Give times such as {_EXAMPLES}.")
        hours, minutes, seconds = map(int, match.groups("0"))
        spans.add(pd.Timedelta(hours=hours, minutes=minutes, seconds=seconds))
    schedule = Schedule(step, pd.TimedeltaIndex(sorted(spans)).as_unit("ns"), zone)
    if any((span - min(spans)) % step for span in spans):
        raise InputError(
            f"The issue times {schedule} are not whole steps of {format_duration(step)} apart. A forecast is "
            "issued as an interval of the data ends, so choose such `issue_times=`."
        )
    return schedule


def _parse_instants(texts: list[str], zone: str) -> pd.DatetimeIndex:
    try:
        stamps = [pd.Timestamp(text) for text in texts]
    except ValueError as error:
        raise InputError(f"Cannot read the timestamps of `issue_times=`: {error}.") from None
    local = [stamp.tz_convert(zone).tz_localize(None) if stamp.tz else stamp for stamp in stamps]
    return _to_utc(local, zone).unique().sort_values()


def plan_horizons(
    horizons: Any, issue_times: IssueTimes | None, step: pd.Timedelta
) -> tuple[pd.TimedeltaIndex, dict[str, str]]:
    """Return a model's horizons, and the attributes from which `schedule_of` reads its schedule.

    >>> horizons, _ = plan_horizons("next-day", "11:00@Europe/Madrid", pd.Timedelta("1h"))
    >>> format_duration(horizons[0]), format_duration(horizons[-1])
    ('14h', '38h')
    """
    schedule = None if issue_times is None else parse_issue_times(issue_times, step)
    attrs = {} if schedule is None else {"issue_times": str(schedule)}
    if not (isinstance(horizons, str) and re.fullmatch(r"(?i)\s*next[-_ ]day\s*", horizons)):
        return parse_horizons(horizons, step), attrs
    if schedule is None:
        raise InputError(
            "`horizons=next-day` counts from a gate closure. Give it too, such as "
            "`issue_times=11:00@Europe/Madrid`."
        )
    # These decades hold every kind of day that the zone's clock has.
    issues = schedule.between(pd.Timestamp("2000"), pd.Timestamp("2040"))
    first, last = replace(schedule, next_day=True).delivery_day(issues)
    if DAY % step or (last.max() - first.min()) // step >= MAX_HORIZONS:
        raise InputError(
            f"`horizons=next-day` needs a step that divides the day into at most {MAX_HORIZONS} parts, and "
            f"the data's is {format_duration(step)}. Resample with `step=`, such as 15min."
        )
    return pd.timedelta_range(first.min(), last.max(), freq=step, unit="ns"), attrs | {"delivery": NEXT_DAY}


def schedule_of(model: xr.Dataset, issue_times: IssueTimes | None = None) -> Schedule | None:
    """Return the schedule that was asked for, or else the model's. None means every step."""
    own, step = model.attrs.get("issue_times"), parse_duration(model.attrs["step"])
    if (times := own if issue_times is None else issue_times) is None:
        return None
    schedule = parse_issue_times(times, step)
    if model.attrs.get("delivery") != NEXT_DAY:
        return schedule
    gate = replace(parse_issue_times(str(own), step), next_day=True)
    if isinstance(schedule.times, pd.DatetimeIndex):
        return replace(gate, times=schedule.times)
    if schedule.zone != gate.zone or not set(schedule.times) <= set(gate.times):  # type: ignore[arg-type]
        raise InputError(
            f"The model's horizons are the next day's from {gate}, not from {schedule}. Leave out "
            "`issue_times=`, or fit the model with them."
        )
    return replace(schedule, next_day=True)
