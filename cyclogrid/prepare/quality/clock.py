"""Finding clock shifts: days on which a station's daylight comes earlier or later than the sun's."""

from typing import NamedTuple

import numpy as np

from cyclogrid.core.durations import HOUR
from cyclogrid.prepare.quality.flags import CLOCK_SHIFT
from cyclogrid.prepare.quality.series import MEMORY, Series
from cyclogrid.prepare.quality.thresholds import Thresholds

_LONGEST_STEP = 3 * HOUR
_SHAPE_TOLERANCE = 0.25
_LONGEST_SILENCE_DAYS = 10
_PUNCTUAL_DAYS = 3
_RECENT_DAYS = 3
_FINEST_SHIFT_HOURS = 1 / 6
# Dawn and dusk are known only to a step, so a slight shift needs a longer spell to prove it.
_SLIGHT_SHIFT_PATIENCE = 3


class ClockShift(NamedTuple):
    first_day: int
    last_day: int
    hours: float  # positive where the stamps are ahead of the true time
    steady: bool
    rejected: bool


def clock_flags(series: Series, thresholds: Thresholds) -> dict[int, np.ndarray]:
    shifted = np.zeros(series.calendar.day_count, bool)
    for shift in clock_shifts(series, thresholds):
        shifted[shift.first_day : shift.last_day + 1] |= shift.rejected
    return {CLOCK_SHIFT: shifted[series.day]} if shifted.any() else {}


def clock_shifts(series: Series, thresholds: Thresholds) -> list[ClockShift]:
    """Find the large shifts, which reject their days, and then the slight ones, which only get a note."""
    if series.clear_sky is None or series.calendar.step > _LONGEST_STEP:
        return []
    hours, undue, whole = _daily_timing(series, series.clear_sky)
    # The first and last day may be cut short, so they take the delay of the day beside them.
    lit = np.flatnonzero(~np.isnan(hours))
    whole[lit[:1]] = whole[lit[-1:]] = False
    if lit.size > 2:
        hours[lit[[0, -1]]] = hours[lit[[1, -2]]]
    step_hours = series.calendar.step / HOUR
    slight = max(thresholds.clock_shift_minutes / 60, step_hours / 2)
    gross = max(slight, thresholds.clock_shift_steps * step_hours)
    shifts = []
    for least, patience in ((gross, 1), (slight, _SLIGHT_SHIFT_PATIENCE)):
        shifted = whole & undue & (np.abs(hours) >= least)
        for spell in _split_spells(shifted, whole & (np.abs(hours) < least / 2)):
            # The previous shift may already have claimed some of these days.
            spell = spell[~np.isnan(hours[spell])]
            if spell.size >= patience * thresholds.clock_shift_days:
                shifts.append(_describe_shift(spell, hours, rejected=least == gross))
                hours[shifts[-1].first_day : shifts[-1].last_day + 1] = np.nan
    return shifts


def runs_slow(series: Series, thresholds: Thresholds) -> np.ndarray:
    """Mark the samples before whose day the stamps were behind the sun on most of the last few days."""
    if series.clear_sky is None or series.calendar.step > _LONGEST_STEP:
        return np.zeros(series.values.size, bool)
    hours, undue, whole = _daily_timing(series, series.clear_sky)
    # A slip of one step is enough to show a neighbour the future, however short the step.
    step_hours = series.calendar.step / HOUR
    one_step = max(_FINEST_SHIFT_HOURS, 2 / 3 * step_hours)
    least = max(min(thresholds.clock_shift_minutes / 60, one_step), step_hours / 2)
    slow = whole & undue & (hours <= -least)
    timed = np.flatnonzero(slow | whole & (hours > -least / 2))
    slow_so_far, days = np.append(0, np.cumsum(slow[timed])), np.arange(hours.size)
    stop = np.searchsorted(timed, days)
    start = np.maximum(stop - _RECENT_DAYS, np.searchsorted(timed, days - MEMORY.days + 1))
    return (slow_so_far[stop] - slow_so_far[start] > _RECENT_DAYS / 2)[series.day]


def _split_spells(shifted: np.ndarray, punctual: np.ndarray) -> list[np.ndarray]:
    days = np.flatnonzero(shifted)
    apart = (np.diff(np.cumsum(punctual)[days]) >= _PUNCTUAL_DAYS) | (np.diff(days) > _LONGEST_SILENCE_DAYS)
    return np.split(days, np.flatnonzero(apart) + 1)


def _daily_timing(series: Series, clear_sky: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each day: its delay in hours, whether it has light where none is due, and whether it is whole."""
    # Light is capped, so that dawn and dusk set a day's timing and clouds at noon do not.
    cap = series.quantity.daylight
    seen, due = (np.minimum(np.fmax(light, 0), cap) / cap for light in (series.light, clear_sky))
    seen_wave, due_wave = (series.daily_sum(light * series.calendar.daily_wave) for light in (seen, due))
    seen_length, due_length = series.daily_sum(seen), series.daily_sum(due)
    step_hours = series.calendar.step / HOUR
    whole = (
        (np.abs(seen_length - due_length) < _SHAPE_TOLERANCE * due_length)
        & (np.abs(seen_wave) > (1 - _SHAPE_TOLERANCE) * np.abs(due_wave))
        # Near the poles there may be no dawn to time.
        & (np.abs(due_wave) * step_hours > 2)
    )
    hours = np.angle(seen_wave * due_wave.conj()) * 12 / np.pi
    hours[seen_length == 0] = np.nan
    # A tilted plant, or diffuse light under cloud, can exceed the clear sky by day, but not in the dark.
    comparable = ~np.isnan(clear_sky) if series.quantity.peaks_at_clear_sky else clear_sky == 0
    surplus = series.daily_sum(np.where(comparable, np.maximum(seen - due, 0), 0)) * step_hours
    # Fog, a hill or a gap moves the middle of the day too, but only a clock puts light where none is due.
    return hours, surplus >= np.minimum(np.abs(hours), 3) / 3, whole


def _describe_shift(spell: np.ndarray, hours: np.ndarray, *, rejected: bool) -> ClockShift:
    # Delays are measured from their circular mean, so that shifts near twelve hours do not cancel.
    centre = np.angle(np.exp(1j * np.pi / 12 * hours[spell]).sum()) * 12 / np.pi
    departure = (hours - centre + 12) % 24 - 12
    size = float(centre + np.median(departure[spell]))
    # A dull day proves nothing alone. At either end, it joins the spell if its delay is similar.
    leaning = np.abs(departure) < abs(size) / 2
    first, last = int(spell[0]), int(spell[-1])
    while first > 0 and leaning[first - 1]:
        first -= 1
    while last < hours.size - 1 and leaning[last + 1]:
        last += 1
    steady = bool(np.quantile(np.abs(departure[spell]), 0.8) < 1)
    return ClockShift(first, last, size, steady, rejected)
