"""Meters that count up: recognizing a running total, and turning it into the amount of each interval."""

import numpy as np

from cyclogrid.core.notes import Damage, Finding
from cyclogrid.core.quantities import quantity_for
from cyclogrid.reading.schema.units import POWER, Unit, is_energy
from cyclogrid.reading.times.axis import EPOCH, format_minute

_DAY, _HOUR = np.timedelta64(24, "h"), np.timedelta64(1, "h")
_LEAST_RISES = 12
# The most that one interval can gain, in multiples of a high gain.
_JUMP, _JUMP_AFTER_STANDSTILL, _JUMP_IN_DOUBT = 10, 3, 100


def check_not_counter(
    ends: np.ndarray, values: np.ndarray, variable: str, unit: Unit | None, origin: str, station: str
) -> Finding | None:
    """Return damage if a series is a running total, or a doubt if it may be one."""
    quantity, changes = quantity_for(variable), np.diff(values)
    rises, falls = (changes > 0).sum(), changes < 0
    if quantity.is_known and quantity.unit_family not in (POWER, "ghi"):
        return None
    if rises < _LEAST_RISES or falls.sum() > rises / 4:
        return None
    if quantity.has_clear_sky and np.diff(ends).min() >= _DAY:
        return None  # the daily sunshine of a clear sky rises all spring
    restarts = falls & (values[1:] < values[:-1] / 2)
    # Sunshine and demand rise for hours too, but not for a day, and not by so little of their level.
    lasting = ends[-1] - ends[0] >= _DAY - _HOUR or (is_energy(unit) and 0 < values[-1] < 1.02 * values[0])
    # An exact ramp is more likely made up than read from a meter, unless it is an energy and starts high.
    strides = changes[changes > 0], np.diff(np.flatnonzero(changes > 0))
    ramp = all(np.isclose(each, np.median(each), rtol=0.02).mean() > 0.7 for each in strides)
    if not lasting or (falls & ~restarts).sum() > 0.03 * rises or (ramp and not is_energy(unit)):
        return None
    course = "rise until they restart" if restarts.any() else "only rise"
    remedy = "Give `cumulative=True`" + ("" if is_energy(unit) else ', and their unit such as `units="kWh"`,')
    detail = f"the values {course}, like a meter's running total. {remedy} to read each interval's mean."
    damage = Damage("counter", detail, origin, station=station)
    in_doubt = values[0] < 300 * np.median(strides[0]) if ramp else unit and not is_energy(unit)
    return str(damage) if in_doubt else damage


def totals_at(slots: np.ndarray, stamps: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Move readings that were taken early or late to their slots, at the rate around them."""
    known = np.isfinite(totals)
    gains = np.diff(totals[known], prepend=totals[known][:1])
    if not gains.size:
        return totals
    # Without falls and jumps, which must stay within their own interval.
    steady = gains.clip(0, np.quantile(gains, 0.99, method="lower")).cumsum()
    wanted, read = (
        np.interp(times.astype(float), stamps[known].astype(float), steady) for times in (slots, stamps)
    )
    return totals + (wanted - read)


def interval_gains(
    ends: np.ndarray, totals: np.ndarray, step: np.timedelta64, origin: str, station: str
) -> tuple[np.ndarray, list[Damage]]:
    """Return what a running total gained in each interval, with NaN where that is unknown, and the damage."""
    gains = np.diff(totals, prepend=np.nan)
    if (gains < 0).sum() > max(3, (gains > 0).sum() / 2):
        detail = "the values often fall, so they are no running total. Leave out `cumulative=`."
        return np.full(totals.size, np.nan), [Damage("counter", detail, origin, station=station)]
    steps = np.diff(ends, prepend=ends[0] - step) // step
    rises = gains[(gains > 0) & (steps == 1)]
    high = np.quantile(rises, 0.95, method="lower") if rises.size else np.inf
    previous = np.roll(gains, 1)
    restarts = _find_restarts(ends, totals, (gains < 0) & (steps == 1), high * (_DAY / step))
    gains[restarts] = totals[restarts]
    # A meter that shows zero at the restart has dropped the day's last interval, unless it was idle.
    lost = restarts & (totals == 0) & (previous > 0)
    # A few gains may all be from dawn, and a rare heavy consumer runs for more than one interval.
    in_doubt = (rises.size < _LEAST_RISES) | (np.fmax(previous, np.roll(gains, -1)) >= gains / 2)
    most = np.select([in_doubt, previous == 0], [_JUMP_IN_DOUBT, _JUMP_AFTER_STANDSTILL], _JUMP)
    jumps = (gains > high * most) & (steps == 1)
    falls = (gains < 0) & (steps == 1)
    # A jump makes up for the standstill before it, whose zeros are therefore wrong.
    moved = np.flatnonzero(gains != 0)
    jumps[: moved[-1] + 1] = jumps[moved[np.searchsorted(moved, np.arange(moved[-1] + 1))]]
    # One wrong reading spoils the interval on its other side too.
    skipping = np.roll(totals, -1) >= np.roll(totals, 1)
    falls |= (np.roll(falls & skipping, 1) | (np.roll(falls, -1) & skipping)) & (steps == 1)
    causes = {
        "a reading is absent": np.where(steps > 1, steps, 0),
        "the total falls, as at a rollover or with a new meter": falls,
        "the total jumps, as after a standstill or with a new meter": jumps & ~falls,
        "the total is reset before the day's last interval is read": lost,
    }
    damage = []
    for cause, counts in causes.items():
        if counts.any():
            detail = f"{cause}, first at {format_minute(ends[counts > 0][0])} UTC."
            damage.append(Damage("meter", detail, origin, station=station, count=int(counts.sum())))
    return np.where(sum(causes.values()) > 0, np.nan, gains), damage


def _find_restarts(ends: np.ndarray, totals: np.ndarray, falls: np.ndarray, in_a_day: float) -> np.ndarray:
    """Find the falls of a meter that restarts each day: from one day's total, and at about the same hour."""
    before = np.roll(totals, 1)
    restarts = falls & (totals >= 0) & (totals < before / 2) & (before < 2 * in_a_day)
    hours = np.exp(2j * np.pi * ((ends - EPOCH) % _DAY / _DAY))
    return restarts & (np.abs(np.angle(hours * hours[restarts].sum().conjugate())) <= np.pi / 4)
