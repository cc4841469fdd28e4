"""Finding stuck sensors, and gaps that someone has filled by linear interpolation."""

import numpy as np
import pandas as pd

from cyclogrid.core.durations import HOUR
from cyclogrid.prepare.quality.flags import INTERPOLATED, INTERPOLATED_IN_HINDSIGHT, STUCK, STUCK_IN_HINDSIGHT
from cyclogrid.prepare.quality.series import MEMORY, Series
from cyclogrid.prepare.quality.thresholds import Thresholds

# Shorter runs of coarsely rounded values repeat, or line up, by chance.
_OTHER_RUN_SAMPLES = 12
# The bend that a line may have, as a share of its rise.
_IRRADIANCE_BEND, _OTHER_BEND = 0.05, 0.01
# Near the poles a clear sky changes by less than this in an hour, in W/m², so a sound sensor can repeat.
_STEADY_SUN = 5.0
# A line is natural unless it departs from the clear sky by this share of its rise, and by so many W/m².
_DEPARTURE_SHARE, _DEPARTURE = 0.3, 15.0
# Shares of a plant's peak: above the first it gives its full output, and below the second it stands still.
_FULL_SHARE, _IDLE_SHARE = 0.95, 0.02

# A rule gives the samples that end a stuck run, and those that are rejected in hindsight if in such a run.
_Stuck = tuple[np.ndarray, np.ndarray | bool]


def stuck_flags(series: Series, thresholds: Thresholds) -> dict[int, np.ndarray]:
    values = series.values
    repeats = np.append(False, values[1:] == values[:-1])
    rules = {"radiometer": _stuck_radiometer, "pv": _stuck_pv, "turbines": _stuck_turbines}
    stuck, suspect = rules.get(series.quantity.stuck_check, _stuck_other)(series, repeats, thresholds)
    if not stuck.any():
        return {}
    run = np.cumsum(~repeats)
    return {STUCK: stuck, STUCK_IN_HINDSIGHT: np.isin(run, run[stuck]) & suspect & ~stuck}


def _stuck_radiometer(series: Series, repeats: np.ndarray, thresholds: Thresholds) -> _Stuck:
    length = max(thresholds.run_samples, series.calendar.samples(thresholds.run_hours))
    changeable = suspect = np.abs(series.values) > thresholds.run_minimum
    if series.clear_sky is not None and not series.quantity.zero_under_cloud:
        # In full daylight, even the thickest cloud lets a changing signal through.
        changeable = changeable | (series.clear_sky > series.quantity.daylight)
        suspect = suspect | series.daytime
    stuck = held_for(repeats & changeable & np.roll(changeable, 1), length - 1)
    if series.clear_sky is not None:
        sun = series.clear_sky[_first_middle_last(stuck, length)]
        stuck[stuck] = ~((sun.min(axis=0) > 0) & (np.ptp(sun, axis=0) < _STEADY_SUN))
    return stuck, suspect


def _stuck_pv(series: Series, repeats: np.ndarray, thresholds: Thresholds) -> _Stuck:
    """Clipping or curtailment holds a plant at one level, but not into the dark or for a whole day."""
    day, length = (
        max(thresholds.run_samples, series.calendar.samples(hours)) for hours in (24, thresholds.run_hours)
    )
    stuck = held_for(repeats, day - 1)
    if series.clear_sky is not None:
        through_dark = latest_position(series.clear_sky == 0) >= latest_position(~repeats)
        stuck |= through_dark & held_for(repeats, length - 1)
    return stuck & (np.abs(series.light) > thresholds.run_minimum), True


def _stuck_turbines(series: Series, repeats: np.ndarray, thresholds: Thresholds) -> _Stuck:
    """Output follows every gust, unless it is nil, full, or curtailed to a level that it has kept before."""
    values, peak = series.values, series.recent_peak(MEMORY)
    running = np.abs(values) > _IDLE_SHARE * np.fmax(series.capacity, peak)
    starts = np.flatnonzero(~repeats & np.roll(repeats, -1))
    again = np.zeros(values.size, bool)
    again[starts] = pd.Series(starts).groupby(values[starts]).diff() < series.calendar.samples(7 * 24)
    steady = again[latest_position(~repeats)] | (values >= _FULL_SHARE * np.fmin(series.capacity, peak))
    stuck = ~steady & _repeated_for(thresholds.other_run_hours / 2, series, repeats)
    return running & (values != 0) & (stuck | _repeated_for(12 * thresholds.calm_days, series, repeats)), True


def _stuck_other(series: Series, repeats: np.ndarray, thresholds: Thresholds) -> _Stuck:
    stuck = _repeated_for(thresholds.other_run_hours, series, repeats)
    if series.quantity.stuck_check == "anemometer":
        calm = series.values <= thresholds.wind_calm * series.usual_units
        stuck = stuck & ~calm | _repeated_for(24 * thresholds.calm_days, series, repeats)
    elif series.quantity.stuck_check == "nonzero":
        # Zero may be its usual state, as it is for rain. `dark_spell_flags` judges that in hindsight.
        stuck &= series.values != 0
    return stuck, True


def _repeated_for(hours: float, series: Series, repeats: np.ndarray) -> np.ndarray:
    length = max(_OTHER_RUN_SAMPLES, series.calendar.samples(hours))
    return held_for(repeats, length - 1) & ((length - 1) * series.calendar.step <= MEMORY)


def interpolated_flags(series: Series, thresholds: Thresholds) -> dict[int, np.ndarray]:
    values, calendar = series.values, series.calendar
    if series.quantity.has_clear_sky:
        # A filled gap is a run with a real sample at each end.
        length = max(thresholds.run_samples + 2, calendar.samples(thresholds.run_hours))
        bend, tolerance = _IRRADIANCE_BEND, thresholds.line_tolerance
        changeable = values > thresholds.run_minimum
    else:
        length = max(_OTHER_RUN_SAMPLES, calendar.samples(thresholds.other_run_hours / 4))
        if length * calendar.step / HOUR > thresholds.other_run_hours:
            return {}
        bend, tolerance, changeable = _OTHER_BEND, np.inf, np.isfinite(values)
    # Any smooth curve is straight from one minute to the next, so the bend is taken over a longer lag.
    lag = max(1, length // 4)
    rise = values[lag:] - values[:-lag]
    allowed = np.minimum(bend * np.abs(rise[lag:]), tolerance)
    straight = np.zeros(values.size, bool)
    straight[2 * lag :] = (np.abs(rise[lag:] - rise[:-lag]) <= allowed) & (allowed > 0) & changeable[lag:-lag]
    line = held_for(straight, length - 2 * lag)
    proven = line.copy()
    if series.quantity.has_clear_sky and series.clear_sky is not None:
        rows = _first_middle_last(line, length)
        proven[line] = ~_follows_clear_sky(values[rows], series.clear_sky[rows])
    if not proven.any():
        return {}
    run = np.cumsum(~line)
    lines_so_far = np.cumsum(line & np.isin(run, run[proven]))
    ahead = np.minimum(np.arange(values.size) + length - 2, values.size - 1)
    return {INTERPOLATED: proven, INTERPOLATED_IN_HINDSIGHT: (lines_so_far[ahead] > lines_so_far) & ~proven}


def _first_middle_last(ends: np.ndarray, length: int) -> np.ndarray:
    """Positions of the first, middle and last sample of each run, on (3, run)."""
    return np.flatnonzero(ends) - np.array([[length - 1], [length // 2], [0]])


def _follows_clear_sky(values: np.ndarray, clear_sky: np.ndarray) -> np.ndarray:
    """Whether each run rises as the clear sky does, which is itself straight for hours in the morning."""
    index = values.sum(axis=0) / np.maximum(clear_sky.sum(axis=0), 1)
    rise, due = np.diff(values, axis=0), index * np.diff(clear_sky, axis=0)
    close = np.abs(rise - due) <= np.maximum(_DEPARTURE_SHARE * np.abs(rise), _DEPARTURE)
    return close.all(axis=0) & (clear_sky.min(axis=0) > 0)


def latest_position(condition: np.ndarray) -> np.ndarray:
    """Along the first axis, the latest position up to each at which the condition held, or −1."""
    position = np.arange(len(condition), dtype=np.int32)
    return np.maximum.accumulate(np.where(condition.T, position, -1).T)


def held_for(condition: np.ndarray, length: int, *, at_start: bool = False) -> np.ndarray:
    """Where the condition holds for a sample and the ``length − 1`` before it."""
    from scipy.ndimage import minimum_filter1d

    return minimum_filter1d(condition, length, origin=(length - 1) // 2, mode="constant", cval=at_start)
