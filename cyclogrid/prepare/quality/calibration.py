"""Finding sensors that read high or low.

Each window of ten days gets a level: the clear-sky index of its brightest middays. Levels are compared
with 1 and with the neighbours' levels, and a change point search splits the record where they step.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.core.sphere import nearest_stations
from cyclogrid.prepare.quality.flags import PHYSICAL_LIMIT, RARE_LIMIT
from cyclogrid.prepare.quality.series import LONG_STEP, Calendar, Series
from cyclogrid.prepare.quality.thresholds import Thresholds

WINDOW_DAYS = 10
# A note names at most this many spans of time.
SPANS_NAMED = 3

_MIDDAY = 6 * HOUR
_LEAST_DAILY_CLEAR_SKY = 100.0
_DIM, _BRIGHT = 0.1, 0.8
_CLOUDLESS_SPREAD, _CLOUDLESS_DAYS = 0.1, 2
_SUNNY_LEVEL = 0.9
# Weather does not keep the best middays of ten days below this share of those next door.
_DULLEST_NEIGHBOUR = 0.5
_LEAST_NEIGHBOURS = 2
_LEAST_WINDOWS = 3
# However wrong a calibration is, it must last a ninth of a period to cost the station.
_GROSSEST_ERROR = 3.0


class Stretch(NamedTuple):
    """Windows from ``start`` up to ``stop`` in which a sensor keeps one calibration."""

    start: int
    stop: int
    to_clear_sky: float
    to_neighbours: float  # NaN without neighbours

    @property
    def ratio(self) -> float:
        """The error on which clear sky and neighbours agree."""
        if np.isnan(self.to_neighbours):
            return self.to_clear_sky
        return sorted([self.to_clear_sky, self.to_neighbours, 1.0])[1]


def bright_levels(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """For each window: the clear-sky index of its bright middays, and whether some were cloudless."""
    calendar, windows = series.calendar, -(-series.calendar.day_count // WINDOW_DAYS)
    if not series.quantity.peaks_at_clear_sky or series.clear_sky is None or series.flags is None:
        return np.full(windows, np.nan), np.zeros(windows, bool)
    width = max(1, _MIDDAY // calendar.step)
    noons = (np.arange(windows * WINDOW_DAYS) + 0.5 - series.solar_time[0]) * (DAY / calendar.step)
    wanted = np.round(noons - (width - 1) / 2).astype(np.intp)[:, np.newaxis] + np.arange(width)
    midday = wanted.clip(0, series.values.size - 1)
    clear_sky = series.clear_sky[midday]
    # The limits would hide the very samples that show a sensor to read high.
    sound = (wanted == midday) & (series.flags[midday] & ~(PHYSICAL_LIMIT | RARE_LIMIT) == 0)
    sound &= clear_sky > (series.high_sun if calendar.step <= _MIDDAY else _LEAST_DAILY_CLEAR_SKY)
    sound &= np.isfinite(series.values[midday])
    # Hourly means are used, because the edges of clouds lift single minutes well above clear sky.
    hours = np.arange(0, width, max(1, HOUR // calendar.step))
    seen, due = (
        np.add.reduceat(np.where(sound, light, 0), hours, axis=1)
        for light in (series.values[midday], clear_sky)
    )
    index = seen / np.where(due > 0, due, np.nan)
    dim, bright = (_quantile(index, q, (hours.size + 1) // 2).reshape(windows, -1) for q in (_DIM, _BRIGHT))
    level = _quantile(bright, _BRIGHT, least=WINDOW_DAYS // 2)
    steady = dim > (1 - _CLOUDLESS_SPREAD) * np.maximum(level[:, np.newaxis], bright)
    cloudless = (steady.sum(axis=1) >= _CLOUDLESS_DAYS) & (calendar.step <= LONG_STEP)
    return np.where(level > 0, level, np.nan), cloudless


def conclusive_levels(
    summary: xr.Dataset, calendar: Calendar, thresholds: Thresholds
) -> tuple[np.ndarray, np.ndarray]:
    """From all stations' `bright_levels` and sites: the levels that count, and the neighbours' median."""
    seen, places = summary.level.values, (summary.north.values, summary.east.values)
    # A low level counts only if dull weather cannot explain it.
    sunny = summary.cloudless.values | (seen > _SUNNY_LEVEL * np.fmax(_quantile(seen, 0.5), 1)[:, np.newaxis])
    too_dull = seen < _DULLEST_NEIGHBOUR * _neighbour_levels(seen, *places, thresholds)
    levels = np.where(sunny | too_dull, seen, np.nan)
    around = _neighbour_levels(levels, *places, thresholds)
    if calendar.step > LONG_STEP:
        # Long intervals hide whether a day was cloudless, but a sunny neighbour shows that it was.
        levels = np.where(np.isnan(around), levels, seen)
    return levels, around


def _neighbour_levels(
    levels: np.ndarray, latitude: np.ndarray, longitude: np.ndarray, thresholds: Thresholds
) -> np.ndarray:
    """The median level of each station's nearest neighbours, on (station, window)."""
    around = np.full_like(levels, np.nan)
    placed = np.isfinite(latitude + longitude) & np.isfinite(levels).any(axis=1)
    if placed.sum() <= _LEAST_NEIGHBOURS:
        return around
    count, reach = thresholds.neighbours + 1, thresholds.neighbour_kilometres
    nearest, km = nearest_stations(np.where(placed, latitude, np.nan), longitude, count, within_km=reach)
    least = min(_LEAST_NEIGHBOURS, thresholds.neighbours)
    for station in np.flatnonzero(placed):
        others = nearest[station, np.isfinite(km[station])]
        if others.size > least:
            around[station] = _quantile(levels[others[others != station]].T, 0.5, least)
    return around


def split_record(level: np.ndarray, around: np.ndarray, thresholds: Thresholds) -> list[Stretch]:
    """Split a record where its calibration changes. The list is empty if the sky was never clear enough."""
    windows = np.flatnonzero(np.isfinite(level))
    if windows.size < _LEAST_WINDOWS - 1:
        return []
    own, others = level[windows], around[windows]
    compared = np.isfinite(others).mean() >= 0.5
    relative = own / np.where(np.isnan(others), np.nanmedian(others), others) if compared else own
    least = np.log1p(thresholds.scale_change)
    logs = np.log(relative)
    cuts = [0, *_change_points(logs, least), windows.size]
    # Adjacent parts that differ too little are joined, the most similar first.
    while (steps := np.abs(np.diff(_medians(logs, cuts)))).size and steps.min() < least:
        del cuts[steps.argmin() + 1]
    edges = [0, *((windows[cut - 1] + 1 + windows[cut]) // 2 for cut in cuts[1:-1]), level.size]
    to_neighbours = _medians(relative if compared else own * np.nan, cuts)
    return list(map(Stretch, edges, edges[1:], _medians(own, cuts), to_neighbours, strict=False))


def _medians(values: np.ndarray, cuts: list[int]) -> list[float]:
    return [float(np.median(part)) for part in np.split(values, cuts[1:-1])]


def _change_points(values: np.ndarray, least: float) -> list[int]:
    """Where the mean steps by ``least`` or more, by circular binary segmentation."""
    size = values.size
    if size < 2 * _LEAST_WINDOWS or np.ptp(values) < least:
        return []
    ends = np.array([0, *range(_LEAST_WINDOWS, size - _LEAST_WINDOWS + 1), size])
    totals = np.append(0, np.cumsum(values - values.mean()))[ends]
    inside = ends - ends[:, np.newaxis]
    balance = np.where((inside >= _LEAST_WINDOWS) & (inside < size), inside * (size - inside), np.inf)
    best = np.argmax((totals - totals[:, np.newaxis]) ** 2 / balance)
    start, stop = (int(ends[end]) for end in np.unravel_index(best, balance.shape))
    if abs(np.median(values[start:stop]) - np.median(np.delete(values, slice(start, stop)))) < least:
        return []
    cuts = sorted({0, start, stop, size})
    within = [
        part.start + cut
        for part in map(slice, cuts, cuts[1:], strict=False)
        for cut in _change_points(values[part], least)
    ]
    return sorted(cuts[1:-1] + within)


def _quantile(rows: np.ndarray, level: float, least: int = 1) -> np.ndarray:
    """A quantile of each row that has ``least`` values. ``numpy.nanquantile`` would loop over the rows."""
    ordered, count = np.sort(rows, axis=1), np.count_nonzero(~np.isnan(rows), axis=1)
    rank, row = level * np.maximum(count - 1, 0), np.arange(len(rows))
    below, above = ordered[row, np.floor(rank).astype(np.intp)], ordered[row, np.ceil(rank).astype(np.intp)]
    return np.where(count >= least, below + rank % 1 * (above - below), np.nan)


def is_miscalibrated(parts: list[Stretch], days: np.ndarray, thresholds: Thresholds) -> bool:
    """Whether the root mean square error of calibration over a period is past the bounds."""
    first, last, squares = days[0], days[-1] + 1, 0.0
    for part in parts:
        bound = thresholds.scale_high if part.ratio > 1 else thresholds.scale_low
        overlap = max(0, min(last, part.stop * WINDOW_DAYS) - max(first, part.start * WINDOW_DAYS))
        squares += overlap * min((part.ratio - 1) / (bound - 1), _GROSSEST_ERROR) ** 2
    return bool(squares > last - first)


def describe(parts: list[Stretch], calendar: Calendar, thresholds: Thresholds) -> str:
    notable = [
        part
        for part in parts
        if not thresholds.scale_low <= part.ratio <= thresholds.scale_high
        or abs(np.log(part.ratio)) >= np.log1p(thresholds.scale_change) / min(2, len(parts))
    ]
    worst = sorted(notable, key=lambda part: (part.start - part.stop) * (part.ratio - 1) ** 2)[:SPANS_NAMED]
    phrases = []
    for part in sorted(worst):
        since = f" from about {calendar.date(part.start * WINDOW_DAYS)}" if part != parts[0] else ""
        until = f" until about {calendar.date(part.stop * WINDOW_DAYS)}" if part != parts[-1] else ""
        size = f"{100 * abs(part.ratio - 1):.0f} % {'high' if part.ratio > 1 else 'low'}"
        phrases.append(f"{size}{since + until or ' throughout'}")
    if not phrases:
        return ""
    against = "clear sky" if np.isnan(parts[0].to_neighbours) else "clear sky and its neighbours"
    lead = "Calibration changes: reads" if len(parts) > 1 else "Reads"
    rest = ", and is off by less at other times" * (len(notable) > len(worst))
    return f"{lead} about {', '.join(phrases)}{rest}, against {against}."
