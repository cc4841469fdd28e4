"""Days on which a station's daylight comes earlier or later than the sun's."""

from typing import NamedTuple

import numpy as np

from cyclogrid.durations import HOUR
from cyclogrid.quality.flags import CLOCK_SHIFT
from cyclogrid.quality.series import Series
from cyclogrid.quality.thresholds import Thresholds

# Irradiance is capped here, so that dawn and dusk set a day's timing and clouds at noon do not.
_DAYLIGHT = 100.0
_LONGEST_STEP = 3 * HOUR
_SHAPE_TOLERANCE = 0.25
_LONGEST_SILENCE_DAYS = 10


class ClockShift(NamedTuple):
    first_day: int
    last_day: int
    hours: float  # positive where the stamps are ahead of the true time
    steady: bool


def clock_flags(series: Series, thresholds: Thresholds) -> dict[int, np.ndarray]:
    shifted = np.zeros(series.axis.day_count, bool)
    for shift in clock_shifts(series, thresholds):
        shifted[shift.first_day : shift.last_day + 1] = True
    return {CLOCK_SHIFT: shifted[series.day]} if shifted.any() else {}


def clock_shifts(series: Series, thresholds: Thresholds) -> list[ClockShift]:
    if series.clear_sky is None or series.axis.step > _LONGEST_STEP:
        return []
    hours, surplus, whole = _daily_timing(series, series.clear_sky)
    least = max(thresholds.clock_shift_minutes / 60, series.axis.step / HOUR / 2)
    # Fog, a hill or a gap moves the middle of the day too, but only a clock puts light where none is due.
    shifted = whole & (np.abs(hours) >= least) & (surplus >= np.minimum(np.abs(hours), 3) / 3)
    on_time = whole & (np.abs(hours) < least / 2)
    days = np.flatnonzero(shifted)
    apart = (np.diff(np.cumsum(on_time)[days]) > 0) | (np.diff(days) > _LONGEST_SILENCE_DAYS)
    return [
        _describe(spell, hours)
        for spell in np.split(days, np.flatnonzero(apart) + 1)
        if spell.size >= thresholds.clock_shift_days
    ]


def _daily_timing(series: Series, clear_sky: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each day: its delay and its hours of undue light, and whether it has the shape of a whole day."""
    seen, due = (np.minimum(np.fmax(light, 0), _DAYLIGHT) / _DAYLIGHT for light in (series.values, clear_sky))
    seen_wave, due_wave = (series.daily_sum(light * series.axis.daily_wave) for light in (seen, due))
    seen_length, due_length = series.daily_sum(seen), series.daily_sum(due)
    step_hours = series.axis.step / HOUR
    whole = (
        (np.abs(seen_length - due_length) < _SHAPE_TOLERANCE * due_length)
        & (np.abs(seen_wave) > (1 - _SHAPE_TOLERANCE) * np.abs(due_wave))
        # Near the poles there may be no dawn to time.
        & (np.abs(due_wave) * step_hours > 2)
    )
    hours = np.angle(seen_wave * due_wave.conj()) * 12 / np.pi
    surplus = series.daily_sum(np.where(np.isnan(clear_sky), 0, np.maximum(seen - due, 0))) * step_hours
    return np.where(seen_length > 0, hours, np.nan), surplus, whole


def _describe(spell: np.ndarray, hours: np.ndarray) -> ClockShift:
    # Measured from the circular mean, so that shifts near twelve hours do not cancel.
    centre = np.angle(np.exp(1j * np.pi / 12 * hours[spell]).sum()) * 12 / np.pi
    departure = (hours - centre + 12) % 24 - 12
    size = float(centre + np.median(departure[spell]))
    # Dull days at either end prove nothing alone, and belong to the spell if they lean its way.
    leaning = np.abs(departure) < abs(size) / 2
    first, last = int(spell[0]), int(spell[-1])
    while first > 0 and leaning[first - 1]:
        first -= 1
    while last < hours.size - 1 and leaning[last + 1]:
        last += 1
    return ClockShift(first, last, size, steady=bool(np.quantile(np.abs(departure[spell]), 0.8) < 1))
