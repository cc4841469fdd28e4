"""Finding the step of scattered stamps, and the regular time axis that holds them."""

from dataclasses import dataclass

import numpy as np

from cyclogrid.core.durations import format_duration
from cyclogrid.core.errors import InputError
from cyclogrid.reading import limits

EPOCH = np.datetime64(0, "us")
_SECOND = np.timedelta64(1_000_000, "us")
_USUAL_SECONDS = np.array(
    [60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600, 7200, 10800, 21600, 43200, 86400]
)
_STEADY_RUN = 48
_LONGEST_RUN_STEP = np.timedelta64(3, "h")
STRAY_GAP = np.timedelta64(366, "D")
TYPICAL_YEAR = (
    "is a typical year, stitched from months of different years, so it is no measured series and a "
    "forecast of it means nothing. Download the actual years from the same provider."
)


@dataclass(frozen=True)
class TimeAxis:
    first: np.datetime64
    step: np.timedelta64
    size: int

    @classmethod
    def covering(cls, first: np.datetime64, last: np.datetime64, step: np.timedelta64) -> TimeAxis:
        size = int((last - first) // step) + 1
        if size > limits.MAX_TIME_STEPS or not np.datetime64("1700") < first <= last < np.datetime64("2250"):
            raise InputError(
                f"The data run from {format_minute(first)} to {format_minute(last)}, {size:,} steps of "
                f"{format_duration(step)}, and the limits are {limits.MAX_TIME_STEPS:,} steps and the years "
                "1700 to 2250. Correct any wrong date, read a shorter period, or give a longer `step=`."
            )
        return cls(first, step, size)

    @property
    def times(self) -> np.ndarray:
        return (self.first + self.step * np.arange(self.size)).astype("datetime64[ns]")


def usual_step(times: np.ndarray) -> tuple[np.timedelta64 | None, int]:
    """Find the commonest gap between sorted stamps, allowing for jitter, and how often it occurs."""
    gaps = np.diff(times) / _SECOND
    gaps = gaps[gaps > 0]
    if not gaps.size:
        return None, 0
    values, counts = (gaps[:1], np.array([gaps.size])) if (gaps == gaps[0]).all() else np.unique_counts(gaps)
    if counts.max() < 0.9 * gaps.size:
        nearest = _USUAL_SECONDS[np.abs(np.log(values[:, np.newaxis] / _USUAL_SECONDS)).argmin(axis=1)]
        values, groups = np.unique_inverse(np.where(np.abs(values / nearest - 1) < 0.1, nearest, values))
        counts = np.bincount(groups, counts)
    return np.timedelta64(round(values[counts.argmax()] * 1e6), "us"), int(counts.max())


def split_by_step(times: np.ndarray) -> list[slice]:
    """Split sorted stamps where the step changes for good, and at gaps of over a year."""
    gaps = np.diff(times)
    edges = np.concatenate([[0], np.flatnonzero(gaps[1:] != gaps[:-1]) + 1, [gaps.size]])
    starts = edges[:-1][np.diff(edges) >= _STEADY_RUN]
    starts = starts[(gaps[starts] <= _LONGEST_RUN_STEP) & (gaps[starts] > np.timedelta64(0, "us"))]
    cuts = starts[1:][np.abs(gaps[starts[1:]] / gaps[starts[:-1]] - 1) > 0.1] + 1
    cuts = np.union1d(cuts, np.flatnonzero(gaps > STRAY_GAP) + 1)
    return [slice(start, stop) for start, stop in zip([0, *cuts], [*cuts, times.size], strict=True)]


def grid_offset(times: np.ndarray, step: np.timedelta64) -> np.timedelta64:
    """Find how far the stamps lie past whole steps. Stamps such as 16:59 count as the whole step."""
    sample = times[:: max(1, times.size // 500)]
    turns = (sample - EPOCH) % step / step
    if np.median(np.minimum(turns, 1 - turns)) <= 1 / 6 and step < np.timedelta64(2, "h"):
        return np.timedelta64(0, "us")
    grain = np.timedelta64(15, "m") if step >= np.timedelta64(1, "h") else step // 10
    offsets, counts = np.unique_counts(np.round(turns * (step / grain)).astype(int) * grain % step)
    return offsets[counts.argmax()]


def nearest_slots(times: np.ndarray, step: np.timedelta64, offset: np.timedelta64) -> np.ndarray:
    origin = EPOCH + offset
    return origin + (times - origin + step // 2) // step * step


def snap_to_steady_hours(times: np.ndarray) -> np.ndarray:
    """Move hourly stamps that drift through the year to the quarter hour nearest their mean."""
    hour, quarter = np.timedelta64(3600, "s"), np.timedelta64(900, "s")
    turn = np.angle(np.exp(2j * np.pi * ((times - EPOCH) % hour / hour)).mean()) / (2 * np.pi)
    return nearest_slots(times, hour, round(4 * turn) * quarter)


def interval_ends(stamps: np.ndarray, step: np.timedelta64, label: str) -> np.ndarray:
    """Convert stamps to the ends of their intervals. An instant stands for the interval around it."""
    return stamps + {"end": 0 * step, "start": step, "instant": step // 2}[label]


def is_typical_year(times: np.ndarray) -> bool:
    """Whether the rows, in their file's order, repeatedly go on with the next month of another year."""
    jumps = np.flatnonzero(np.abs(np.diff(times)) > np.timedelta64(360, "D"))
    if jumps.size < 2:
        return False
    before, after = times[jumps], times[jumps + 1]
    since_new_year = [each - each.astype("M8[Y]") for each in (before, after)]
    adjacent = np.abs(since_new_year[1] - since_new_year[0]) <= np.timedelta64(2, "D")
    # A stray stamp makes such jumps too, but has no month of rows on both sides.
    spans = times[np.append(jumps, times.size - 1)] - times[np.append(0, jumps + 1)]
    whole = spans > np.timedelta64(25, "D")
    # Measured years that are out of order jump in the same way, but the pieces between the jumps are long.
    months = np.median(spans) < np.timedelta64(200, "D")
    return bool(months and (adjacent & whole[:-1] & whole[1:]).sum() > max(1, jumps.size / 2))


def format_minute(time: np.datetime64) -> str:
    """Write a time for a message. Unlike pandas, this works for any year."""
    return str(np.datetime_as_string(time, "m")).replace("T", " ")
