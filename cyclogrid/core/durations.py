"""Durations, horizons and periods of time: from what users type to timedeltas and times, and back."""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from cyclogrid.core.errors import InputError

type Duration = str | pd.Timedelta | np.timedelta64 | datetime.timedelta

HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)
MAX_HORIZONS = 500

_UNIT_SECONDS = {
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600),
    **dict.fromkeys(["d", "day", "days"], 86400),
    **dict.fromkeys(["w", "week", "weeks"], 604800),
}
_TERM = r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*"

Span = str | int | slice

_DATE = r"\d{4}(-\d{1,2}(-\d{1,2}([T ]\d{1,2}:\d{2}(:\d{2})?)?)?)?"
# Two calendar years, less the few hours that a time zone or an end label can cut off.
_TWO_YEARS = pd.Timedelta(days=729)


def parse_duration(value: Duration, role: str = "duration") -> pd.Timedelta:
    """A positive timedelta from text such as ``30min``, ``1h30min`` or ``7D``."""
    problem = InputError(
        f"Cannot use {value!r} as a {role}. Give a positive number with its unit, such as 30min, 3h or 1D."
    )
    if isinstance(value, str):
        text = value.strip().lower()
        if not re.fullmatch(f"(?:{_TERM})+", text):
            raise problem
        try:
            seconds = sum(float(size) * _UNIT_SECONDS[unit] for size, unit in re.findall(_TERM, text))
            value = pd.Timedelta(seconds=seconds)
        except KeyError, ValueError, OverflowError:
            raise problem from None
    if not isinstance(value, datetime.timedelta | np.timedelta64) or not pd.Timedelta(value) > 0 * HOUR:
        raise problem
    return pd.Timedelta(value).as_unit("ns")


def format_duration(value: Duration) -> str:
    """The shortest exact spelling, such as ``90min`` or ``7D``, which `parse_duration` reads back."""
    seconds = pd.Timedelta(value).total_seconds()
    for unit, size in (("D", 86400), ("h", 3600), ("min", 60)):
        if seconds and seconds % size == 0:
            return f"{seconds // size:.0f}{unit}"
    return f"{seconds:.10g}s"


def format_horizon(horizon: Duration) -> str:
    """A horizon for a reader, such as ``30 min``, ``1.5 h`` or ``24 h``."""
    hours = pd.Timedelta(horizon) / HOUR
    if hours >= 1 and hours % 0.25 == 0:
        return f"{hours:g} h"
    return format_duration(horizon).replace("min", " min").replace("s", " s")


def count_steps(value: Duration, step: pd.Timedelta, role: str) -> int:
    """How many steps a horizon or period spans; it must be a whole number."""
    duration = parse_duration(value, role)
    if duration % step:
        nearest = max(1, round(duration / step)) * step
        raise InputError(
            f"The {role} {format_duration(duration)} is not a multiple of the data's step, "
            f"{format_duration(step)}. Use a multiple such as {format_duration(nearest)}, "
            "or resample with `step=`."
        )
    return int(duration // step)


def parse_horizons(horizons: Duration | Iterable[Duration] | None, step: pd.Timedelta) -> pd.TimedeltaIndex:
    """Sorted horizons from a list, ``1h,3h`` or the range ``30min..6h``.

    The default is up to twelve horizons that reach six hours.

    >>> [format_duration(horizon) for horizon in parse_horizons("1h..3h,1D", HOUR)]
    ['1h', '2h', '3h', '1D']
    """
    if horizons is None:
        reach = max(1, 6 * HOUR // step)
        stride = -(-reach // 12)
        return pd.TimedeltaIndex(np.arange(stride, reach + 1, stride) * step).as_unit("ns")
    if isinstance(horizons, str):
        horizons = horizons.split(",")
    elif isinstance(horizons, datetime.timedelta | np.timedelta64):
        horizons = [horizons]
    lags: set[int] = set()
    for item in getattr(horizons, "values", horizons):
        first, last = item.split("..", 1) if isinstance(item, str) and ".." in item else (item, item)
        span = range(count_steps(first, step, "horizon"), count_steps(last, step, "horizon") + 1)
        if not span:
            raise InputError(f"The horizon range {item} runs backwards. Put the shorter horizon first.")
        lags.update(span[: MAX_HORIZONS + 1])
    if not 0 < len(lags) <= MAX_HORIZONS:
        raise InputError(f"Give between 1 and {MAX_HORIZONS} horizons, such as 1h,3h,6h.")
    return pd.TimedeltaIndex([lag * step for lag in sorted(lags)]).as_unit("ns")


def select_span(times: pd.DatetimeIndex, span: Span, role: str) -> pd.DatetimeIndex:
    """The times within ``2024``, ``2022/2023``, ``2023-03/2023-08-15`` or ``2023/``, both ends included."""
    keyword = "`train=`" if role == "training" else "`test=`"
    unreadable = InputError(
        f"Cannot read the {role} period {span!r}. "
        f"Write it like 2024, 2022/2023 or 2023-03/2023-08-15 ({keyword})."
    )
    if not isinstance(span, slice):
        ends = [end.strip().removesuffix("Z") for end in re.split(r"/|\.\.", str(span))]
        if len(ends) > 2 or not any(ends) or not all(re.fullmatch(_DATE, end) for end in ends if end):
            raise unreadable
        limits = slice(ends[0] or None, ends[-1] or None)
    else:
        limits = span
    try:
        chosen = times[times.slice_indexer(limits.start, limits.stop)]
    except KeyError, TypeError, ValueError:
        raise unreadable from None
    if chosen.size < 2:
        raise InputError(
            f"The {role} period {span} holds no data: the data run from {times[0]} to {times[-1]}. "
            f"Choose a period within them ({keyword})."
        )
    return chosen


def split_periods(
    times: pd.DatetimeIndex, train: Span | None, test: Span | None
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Training and test times. By default the last year is tested, or the last third of under two years."""
    training = None if train is None else select_span(times, train, "training")
    if test is not None:
        testing = select_span(times, test, "test")
    elif training is not None:
        testing = times[times > training[-1]]
    elif times[-1] - times[0] < _TWO_YEARS:
        testing = times[times.size - times.size // 3 - (times.size < 3) :]
    else:
        testing = times[times >= times[-1] + (times[1] - times[0]) - pd.DateOffset(years=1)]
    if testing.size < 2:
        raise InputError(
            "No data are left to test on after the training period. Give more data or an earlier `train=`."
        )
    if training is None:
        training = times[times < testing[0]]
    if training.size < 2:
        raise InputError("No training data come before the test period. Give more data or a later `test=`.")
    if training[-1] >= testing[0]:
        fault = "overlap" if training[0] <= testing[-1] else "are in the wrong order"
        raise InputError(
            f"The training period ({format_span(training)}) and the test period ({format_span(testing)}) "
            f"{fault}. Let `train=` end before `test=` starts, so that no model sees its own future."
        )
    return training, testing


def format_span(times: pd.DatetimeIndex) -> str:
    """Text from which `select_span` gives the same times."""
    precision = "seconds" if times[0].second or times[-1].second else "minutes"
    return "/".join(time.isoformat(timespec=precision) for time in (times[0], times[-1]))
