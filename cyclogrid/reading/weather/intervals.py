"""Finds the interval that each value of a weather model stands for, and moves the values to another step.

A value is an instant, or a mean, sum or extreme over a window that ends at its time. Windows may share their
start, as for sums since the run began. The difference of two such totals belongs to the time between them.
"""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cyclogrid.core.resampling import regrid_means
from cyclogrid.core.solar import sun_path
from cyclogrid.reading.schema.units import parse_unit
from cyclogrid.reading.schema.vocabulary import role_of

# Times are whole seconds since 1970 in this module.
HOUR, DAY = 3600, 86400
OVER_STEP = "(comment: over the step)"
# Where windows start again, the longest first.
RESETS = {
    "run": "since the run began",
    "24h": "that restart every 24 h",
    "midnight": "that restart at 00 UTC",
    "12h": "that restart every 12 h",
    "6h": "that restart every 6 h",
    "3h": "that restart every 3 h",
}
# A longer hole in a run is not bridged, unless that is the model's usual step.
_MAX_GAP = 6 * HOUR
# The clear sky of an instant is its mean over this long before and after.
_AROUND = 900
# Runs are laid end to end on one axis, this far apart, so that one interpolation serves all.
_RUN_SPACING = 2**35
_SHORT_WAVE = re.compile(
    r"(?i)ssr|tsr|fdir|(?<![a-z])[gd][hnt]i|glob|short.?wave|swrf|swd[nodi]|aswd|asob|rsds|irradiance|solar|"
    r"(direct|diffuse|terrestrial).*rad"
)
_AVERAGED = re.compile(r"(?i)cloud|tcc|[thml]cdc|flux|wrf|prate|athb|athd")
_STATE = re.compile(r"(?i)cloud|tcc|cdc|temp|wind|speed|humid|press|^([uvtd]|si|ws)_?\d+m?$")
_AMOUNT = re.compile(r"(m|[cm]m|in(ch)?|s|kg[ /]m\W*2|[NW] m\W*2 s)( of water.*)?")

type ClearSky = Callable[[np.ndarray, np.ndarray, str], np.ndarray]


@dataclass
class Field:
    """What a source states about one variable."""

    units: str = ""
    statistic: str | None = None
    """``instant``, ``mean``, ``sum``, ``maximum`` or ``minimum``."""
    windows: dict[float, float] | None = None
    """The lead at which the window of each lead starts. Other leads' windows are one step long."""
    description: str = ""
    heading: str = ""

    def __post_init__(self) -> None:
        unit = parse_unit(self.units)
        if unit and unit.quantity == "ghi" and unit.summed:
            self.statistic = "sum"
        elif self.statistic == "instant" and _AMOUNT.fullmatch(self.units):
            self.statistic = None  # GRIB 1 calls ECMWF's sums instants.


class Kind(NamedTuple):
    """How a variable's values are understood."""

    statistic: str
    reset: str = "step"
    """One of `RESETS`, ``step``, or ``stated`` if the source gives the windows."""
    sun: str = ""
    """For short-wave radiation, the clear sky that it follows: ``ghi`` or ``dni``."""


class Samples(NamedTuple):
    """One variable's values, in the order of their runs and times."""

    run: np.ndarray
    origin: np.ndarray
    """The time at which the run began."""
    time: np.ndarray
    value: np.ndarray

    def gaps(self) -> np.ndarray:
        """The time since the sample before, which is infinite at the start of a run."""
        return np.where(np.diff(self.run, prepend=-1) == 0, np.diff(self.time, prepend=0), np.inf)

    def starts(self, reset: str, windows: dict[float, float] | None = None) -> np.ndarray:
        if reset == "run":
            return self.origin
        if reset in RESETS:
            anchor, period = (0, DAY) if reset == "midnight" else (self.origin, int(reset[:-1]) * HOUR)
            return np.maximum(self.origin, anchor + (self.time - anchor - 1) // period * period)
        # The shorter gap, so that a missing row does not lengthen the step after it.
        length = np.nan_to_num(np.minimum(self.gaps(), np.roll(self.gaps(), -1)), posinf=HOUR)
        stated = self.origin + pd.Series(self.time - self.origin, dtype=float).map(windows or {}).to_numpy(
            float
        )
        return np.where(np.isnan(stated), self.time - length, stated).astype(np.int64)

    def continues(self, starts: np.ndarray) -> np.ndarray:
        """Whether a sample's window starts where that of the sample before does."""
        return np.isfinite(self.gaps()) & (starts == np.roll(starts, 1))


def clear_sky_at(latitude: float, longitude: float, edges: pd.DatetimeIndex) -> ClearSky | None:
    """A function that gives a place's mean clear sky between any times within the ``edges``."""
    seconds = edges.as_unit("s").asi8

    @functools.cache
    def totals(component: str) -> np.ndarray:
        path = sun_path(edges[1:])
        lit, sky = path.clear_sky(latitude, longitude, np.nan)
        return np.append(0, np.cumsum(path.interval_means(lit, sky[component]) * np.diff(seconds)))

    def mean(start: np.ndarray, end: np.ndarray, component: str) -> np.ndarray:
        before, after = (np.interp(time, seconds, totals(component)) for time in (start, end))
        return (after - before) / np.maximum(end - start, 1)

    return None if np.isnan(latitude + longitude) else mean


def find_kind(name: str, field: Field, stations: Sequence[tuple[Samples, ClearSky | None]]) -> Kind:
    """Take what the source states, and tell the rest from the values at a few stations."""
    text, unit = f"{name} {field.description}", parse_unit(field.units)
    is_flux = unit is not None and unit.quantity == "ghi"
    is_solar = _SHORT_WAVE.search(text) or role_of(name)[0] in ("ghi", "dni", "dhi")
    is_solar = is_solar and not re.search(r"(?i)long.?wave|angle|zenith|azimuth|elevation|index|time\b", name)
    sun = ("dni" if re.search("(?i)dni|normal", text) else "ghi") if is_solar else ""
    apart = [each._replace(run=each.run * len(stations) + row) for row, (each, _) in enumerate(stations)]
    samples = Samples(*map(np.concatenate, zip(*apart, strict=True)))

    def clear_sky(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        cuts = np.cumsum([each.run.size for each in apart])[:-1]
        parts = zip(stations, np.split(starts, cuts), np.split(ends, cuts), strict=True)
        return np.concatenate([sky(a, b, sun or "ghi") if sky else a * np.nan for (_, sky), a, b in parts])

    is_energy = sun and field.statistic is None and np.quantile(samples.value, 0.9) > 1e4
    statistic = "sum" if is_energy else field.statistic
    is_amount = is_flux or not field.units or _AMOUNT.fullmatch(field.units)
    may_be_sum = statistic is None and is_amount and not _STATE.search(name)
    if field.windows is not None:
        kind = Kind(statistic or "mean", "stated", sun)
    elif (statistic == "sum" or may_be_sum) and (reset := _reset_of_sums(samples, stated=statistic == "sum")):
        kind = Kind("sum", reset, sun)
    elif statistic in (None, "mean") and sun and "instant" not in name:
        kind = _kind_of_radiation(samples, clear_sky, may_be_instant=statistic is None)._replace(sun=sun)
    elif statistic == "mean" or (statistic is None and (is_flux or _AVERAGED.search(text))):
        reset = next((reset for reset in ("6h", "run") if _is_running_mean(samples, reset)), None)
        kind = Kind("mean" if reset else statistic or "instant", reset or "step", sun)
    else:
        kind = Kind(statistic or "instant", "step", sun)
    if not sun and kind.statistic in ("sum", "mean"):
        starts, means = interval_values(samples, kind, field)
        sky, means = clear_sky(starts, samples.time), np.abs(np.nan_to_num(means))
        if (
            (sky == 0).sum() > 3
            and (sky > 100).any()
            and means[sky == 0].mean() < 0.01 * means[sky > 100].mean()
        ):
            return kind._replace(sun="ghi")
    return kind


def _never_falls(samples: Samples, reset: str, *, are_means: bool) -> bool:
    """Whether the totals fall only by rounding, in nearly all windows. A wild value spoils just its own."""
    starts = samples.starts(reset)
    factor = samples.time - starts if are_means else 1
    totals, continues = samples.value * factor, samples.continues(starts)
    changes, window = np.where(continues, np.diff(totals, prepend=0), 0), np.cumsum(~continues)
    # The rounding of a mean grows with its window.
    rounding = _precision(samples.value) * factor if are_means else 0
    rises, falls = (np.bincount(window, each.clip(0)) for each in (changes, -changes - rounding))
    size = (rises + are_means * np.bincount(window, totals * ~continues)) * (np.bincount(window) > 1)
    falling = falls > 0.01 * np.maximum(size, np.median(size[size > 0]) if (size > 0).any() else 0)
    has_pairs = (continues & (np.roll(samples.time, 1) > starts)).any()
    return bool((has_pairs or reset == "run") and falling.sum() <= 0.1 * (size > 0).sum())


def _precision(values: np.ndarray) -> float:
    """The step to which the values are rounded. GFS rounds about half of its own ten times as coarsely."""
    largest = np.quantile(values, 0.99)
    finest = np.diff(np.unique(values)).min(initial=largest) or 1
    is_coarser = np.round(values[values != 0] / finest) % 10 == 0
    return min(finest * (10 if is_coarser.sum() > 0.3 * is_coarser.size else 1), 0.05 * largest)


def _reset_of_sums(samples: Samples, *, stated: bool) -> str | None:
    reset = next((reset for reset in RESETS if _never_falls(samples, reset, are_means=False)), None)
    if stated or reset is None:
        return reset
    starts = samples.starts(reset)
    continues = samples.continues(starts)
    rates = (np.diff(samples.value, prepend=0) / samples.gaps())[continues]
    if rates.size < 3 or rates.max() <= 0:
        return None
    # A temperature may rise through a short run too, but it does not start from zero.
    excess = np.abs(samples.value) - 3 * rates.max() * (samples.time - starts)
    return reset if np.median(excess[~continues]) <= 0.01 * samples.value.max() else None


def _kind_of_radiation(
    samples: Samples, clear_sky: Callable[[np.ndarray, np.ndarray], np.ndarray], *, may_be_instant: bool
) -> Kind:
    """Running means imply totals that do not fall at sunset. Values follow the sun of their window."""
    values = np.minimum(samples.value, np.quantile(samples.value, 0.99))

    def misfit(starts: np.ndarray, ends: np.ndarray = samples.time) -> float:
        sky = clear_sky(starts, ends)
        return 1 - (values @ sky) ** 2 / ((values @ values) * (sky @ sky) + 1e-9)

    if np.unique(samples.time % DAY // (6 * HOUR)).size < 4:
        return Kind("mean")
    steps = samples.starts("step")
    # Where the sun is unknown, the first that fits is taken, so ICON's and GFS's come first.
    resets = [
        each for each in dict.fromkeys(["run", "6h", *RESETS]) if _never_falls(samples, each, are_means=True)
    ]
    reset = min(resets, key=lambda each: misfit(samples.starts(each)), default=None)
    if reset and values.any() and not misfit(steps) < 0.8 * misfit(samples.starts(reset)):
        return Kind("mean", reset)
    is_coarse = may_be_instant and np.median(samples.time - steps) > HOUR
    is_instant = is_coarse and misfit(samples.time - _AROUND, samples.time + _AROUND) < 0.8 * misfit(steps)
    return Kind("instant" if is_instant else "mean")


def _is_running_mean(samples: Samples, reset: str) -> bool:
    """A running mean changes quickly early in its window, and ever more slowly."""
    length, gaps = samples.time - samples.starts(reset), samples.gaps()
    changes, even = np.abs(np.diff(samples.value, prepend=0)), gaps == gaps.min()
    early, late = even & (length <= max(length.max() / 6, gaps.min())), even & (length > 2 * length.max() / 3)
    positive = samples._replace(value=samples.value * np.sign(samples.value.mean()))
    return bool(
        min(early.sum(), late.sum()) >= 6
        and changes[early].mean() > 2 * changes[late].mean() > 0
        and _never_falls(positive, reset, are_means=True)
    )


def units_of(kind: Kind, field: Field) -> tuple[str, float]:
    """The units of a variable's means, and the factor from the source's units, for each second if summed."""
    unit = parse_unit(field.units)
    if unit and unit.quantity == "ghi" and unit.summed == (kind.statistic == "sum"):
        return "W m-2", unit.factor
    return (f"{field.units} s-1" if kind.statistic == "sum" and field.units else field.units), 1


def interval_values(samples: Samples, kind: Kind, field: Field) -> tuple[np.ndarray, np.ndarray]:
    """The start of the time that each sample adds to its run, and the mean over that time."""
    values = samples.value * units_of(kind, field)[1]
    if kind.statistic == "instant":
        return samples.time, values
    starts = samples.starts(kind.reset, field.windows)
    continues, length = samples.continues(starts), samples.time - starts
    own = np.where(np.isfinite(samples.gaps()), np.maximum(starts, np.roll(samples.time, 1)), starts)
    if kind.statistic in ("maximum", "minimum"):
        return own, values
    totals = values if kind.statistic == "sum" else values * length
    added = np.where(continues, np.diff(totals, prepend=0), totals)
    means = added / np.where(length > 0, np.where(continues, samples.time - own, length), np.nan)
    if continues.any() and (kind.sun or field.units in ("%", "percent")) and np.isfinite(means).any():
        # Rounding grows when totals are undone. What lies far below zero follows a wild value.
        is_wild = means < -0.5 * np.nanquantile(np.abs(means), 0.95)
        means = np.where(is_wild & bool(kind.sun), np.nan, means.clip(0, None if kind.sun else 100))
    return own, means


def to_step(
    samples: Samples, kind: Kind, field: Field, wanted: Samples, step: int, clear_sky: ClearSky | None
) -> np.ndarray:
    """A variable over the steps that end at the ``wanted`` times, from values of the same run alone."""
    starts, values = interval_values(samples, kind, field)
    if kind.statistic == "instant" and not kind.sun:
        return _interpolate(samples._replace(value=values), wanted, step)
    if kind.statistic == "instant":
        # The clear-sky index is steadier than the radiation, so the mean between two instants is taken in it.
        starts, values = samples.starts("step"), (values + np.roll(values, 1)) / 2
        values[samples.gaps() != samples.time - starts] = np.nan
        if clear_sky:
            at_ends = (
                sum(clear_sky(time - _AROUND, time + _AROUND, kind.sun) for time in (starts, samples.time))
                / 2
            )
            values *= (clear_sky(starts, samples.time, kind.sun) + 10) / (at_ends + 10)
    length = samples.time - starts
    kept = (length > 0) & (length <= max(_MAX_GAP, np.median(length)))
    ends, targets = _on_one_axis(samples)[kept], _on_one_axis(wanted)
    if not ends.size:
        return np.full(targets.size, np.nan)
    is_split = ((starts - wanted.time[0]) // step != (samples.time - 1 - wanted.time[0]) // step)[kept].any()
    if not is_split and (length[kept] == step).all():
        return pd.Series(values[kept], ends).reindex(targets).to_numpy()
    edges, new_edges = np.union1d(ends - length[kept], ends), np.union1d(targets - step, targets)
    means = np.full(edges.size - 1, np.nan)
    means[edges.searchsorted(ends) - 1] = values[kept]

    def sun(cuts: np.ndarray) -> np.ndarray:
        times = cuts[:-1] % _RUN_SPACING - _RUN_SPACING // 2
        return clear_sky(times, times + np.diff(cuts), kind.sun) + 1e-3  # type: ignore[misc]

    shape = sun if kind.sun and clear_sky and is_split else None
    return regrid_means(edges, means, new_edges, shape)[new_edges.searchsorted(targets) - 1]


def _interpolate(samples: Samples, wanted: Samples, step: int) -> np.ndarray:
    """Interpolate instants linearly. A step that holds several gets their mean."""
    knots, targets, gaps = _on_one_axis(samples), _on_one_axis(wanted), samples.gaps()
    # A run's first value is held over one step before it.
    spacing = np.where(np.isfinite(gaps), gaps, np.roll(gaps, -1))
    spacing = np.where(np.isfinite(spacing), spacing, np.minimum(samples.time - samples.origin, step))
    usual = max(1, np.median(spacing))
    reach, parts = np.where(spacing > max(_MAX_GAP, usual), 1, spacing.clip(1)), max(1, round(step / usual))
    total = np.zeros(targets.size, samples.value.dtype)
    for end in targets - np.arange(parts)[:, np.newaxis] * step // parts:
        after = knots.searchsorted(end).clip(max=knots.size - 1)
        share = (knots[after] - end) / gaps[after]
        values = samples.value[after] + np.where(
            share, share * (samples.value[after - 1] - samples.value[after]), 0
        )
        total += np.where((end <= knots[after]) & (end > knots[after] - reach[after]), values, np.nan)
    return total / parts


def _on_one_axis(samples: Samples) -> np.ndarray:
    return samples.run * _RUN_SPACING + _RUN_SPACING // 2 + samples.time
