"""Planning a network from its segments: which of them fit, their stations, and the time axis."""

import dataclasses
import itertools
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from cyclogrid.core.durations import format_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import Damage, Finding
from cyclogrid.reading.assembly.segments import Grid, Segment
from cyclogrid.reading.schema.positions import Place, distance_degrees, find_swapped_positions, match_stations
from cyclogrid.reading.schema.vocabulary import words
from cyclogrid.reading.times.axis import EPOCH, STRAY_GAP, TimeAxis, format_minute, grid_offset, usual_step

_CONVINCING_STEPS = 6
_MOVED_DEGREES = 0.5
_SHORTEST_MONTH = np.timedelta64(28, "D")
_DATE_IN_NAME = re.compile(r"([-_ ]+(19|20)\d\d([-_]?\d\d){0,2})+$")

_STRAY_COUNT, _STRAY_SHARE = 3, 0.02


def station_names(segments: Sequence[Segment], listed: Mapping[str, Place]) -> list[str]:
    """Name each segment's station. A file's name gives the listed station in it, or itself less a date."""

    def from_file_name(stem: str) -> str:
        undated = _DATE_IN_NAME.sub("", stem) or stem
        if match := entries.get(stem) or entries.get(undated):
            return match
        parts = words(undated).split()
        phrases = (" ".join(parts[a:b]) for a, b in itertools.combinations(range(len(parts) + 1), 2))
        inside = [by_words[phrase] for phrase in phrases if phrase in by_words]
        if not inside and len(listed) == 1 and len(stems) == 1:
            return next(iter(listed))
        return max(inside, key=len, default=undated)

    stems = {segment.station for segment in segments if segment.reading.named_after_file}
    entries = match_stations([*stems, *(_DATE_IN_NAME.sub("", stem) for stem in stems)], listed)
    by_words = {words(name): name for name in listed}
    names = {stem: from_file_name(stem) for stem in stems}
    return [names[each.station] if each.reading.named_after_file else each.station for each in segments]


def places_in_files(segments: Sequence[Segment], findings: list[Finding]) -> dict[str, Place]:
    places: dict[str, Place] = {}
    for segment in sorted(segments, key=lambda segment: segment.last):
        name = segment.station
        if distance_degrees(places.get(name, {}), segment.place) > _MOVED_DEGREES:
            detail = "this position is used, far from an earlier file's. Give the right one with `stations=`."
            findings.append(Damage("position", detail, segment.reading.origin, station=name))
        places[name] = places.get(name, {}) | segment.place
    return places


def merge_places(
    stations: Sequence[str], own: Mapping[str, Place], listed: Mapping[str, Place], *, required: bool
) -> tuple[dict[str, Place], list[Finding]]:
    """Let the positions table override the files' own places, and report what is wrong with the result."""
    entries = match_stations(stations, listed)
    places = {name: own.get(name, {}) | listed.get(entries.get(name, ""), {}) for name in stations}
    if listed and required and not entries and not all("latitude" in place for place in places.values()):
        raise InputError(
            f"The positions table lists {', '.join(map(repr, list(listed)[:5]))}, and places none of the "
            f"data's stations, such as {', '.join(map(repr, stations[:5]))}. Use the same identifiers in "
            'both (`stations=`, `columns={"station": "NAME"}`).'
        )
    for name in find_swapped_positions(places):
        latitude, longitude = places[name].pop("latitude"), places[name].pop("longitude")
        fault = f"latitude {latitude:g} and longitude {longitude:g} look swapped, and are not used."
        places[name]["fault"] = Damage("position", f"{fault} Correct them.")
    placed = {name for name, place in places.items() if {"latitude", "longitude"} <= set(place)}
    absent = Damage(
        "position", "No position is known, so it has no sun and is off the maps. Add it to `stations=`."
    )
    return places, [
        dataclasses.replace(place.get("fault", absent), station=name)
        for name, place in places.items()
        if "fault" in place or (placed and name not in placed)
    ]


def plan_grids(segments: Sequence[Segment]) -> dict[Segment, Grid]:
    """Give each segment its own step and offset, or the common ones if it is too sparse to show its own."""
    step, offset = _common_grid(segments)
    grids = {}
    for each in segments:
        sparse = each.step_count < max(_CONVINCING_STEPS, each.count / 2)
        if each.step is None or (sparse and each.step > step):
            grids[each] = Grid(step, offset, each.reading)
        else:
            grids[each] = Grid(each.step, each.offset, each.reading)
    return grids


def plan_axis(by_segment: Mapping[Segment, Grid], wanted: np.timedelta64 | None) -> TimeAxis:
    names, grids = [segment.station for segment in by_segment], list(by_segment.values())
    bounds = [grid.ends(np.array([segment.first, segment.last])) for segment, grid in by_segment.items()]
    step = grids[0].step if wanted is None else wanted
    multiple = format_duration(_common_multiple([grid.step for grid in grids]))
    for name, grid in zip(names, grids, strict=True):
        if grid.step >= _SHORTEST_MONTH:
            raise InputError(
                f"{grid.reading.origin} has a step of {format_duration(grid.step)}, and months and years "
                "are not regular steps. Give weekly or finer data, and check the time column (`columns=`)."
            )
        if wanted is None and grid.step != step:
            raise InputError(
                f"Station {names[0]!r} has a step of {format_duration(step)} in {grids[0].reading.origin}, "
                f"and station {name!r} one of {format_duration(grid.step)} in {grid.reading.origin}. "
                f'Average them to a common one with `step="{multiple}"`.'
            )
        if step % grid.step:
            raise InputError(
                f'`step="{format_duration(step)}"` is not a multiple of the step of '
                f"{format_duration(grid.step)} in {grid.reading.origin}, and values are only ever "
                f'averaged. Use `step="{multiple}"` or a multiple of it.'
            )
    if any(grid.step != step for grid in grids):
        bounds = [grid.longer_ends(ends, step) for ends, grid in zip(bounds, grids, strict=True)]
    for name, grid, ends in zip(names, grids, bounds, strict=True):
        if (ends[0] - bounds[0][0]) % step:
            raise InputError(
                f"The intervals of station {name!r} in {grid.reading.origin} end at other minutes than "
                f'those of station {names[0]!r}. Average them with `step="{format_duration(2 * step)}"`.'
            )
    return TimeAxis.covering(np.min(bounds), np.max(bounds), step)


def _common_grid(segments: Sequence[Segment]) -> tuple[np.timedelta64, np.timedelta64]:
    votes: Counter[tuple[np.timedelta64, np.timedelta64]] = Counter()
    for segment in segments:
        if segment.step is not None:
            votes[segment.step, segment.offset] += segment.step_count
    if votes:
        return votes.most_common(1)[0][0]
    stamps = np.unique([segment.first for segment in segments])
    step = usual_step(stamps)[0]
    if step is None:
        raise InputError(
            f"{segments[0].reading.origin} holds a single time, and at least two are needed. Give more data."
        )
    return step, grid_offset(stamps, step)


def _common_multiple(steps: Sequence[np.timedelta64]) -> np.timedelta64:
    microseconds = math.lcm(*(int(step.astype(np.int64)) for step in set(steps)))
    return np.timedelta64(min(microseconds, 366 * 86400 * 10**6), "us")


def drop_other_variables(segments: Sequence[Segment], findings: list[Finding]) -> list[Segment]:
    """Drop the odd file that holds another quantity. If there are many, the user must choose."""
    files = {segment.reading.origin: segment.reading.variable for segment in segments}
    usual, count = Counter(files.values()).most_common(1)[0]
    for origin, variable in files.items():
        if variable != usual:
            fault = f"{origin} holds {variable}, and other files hold {usual}. Choose one with `variable=`."
            if count < 0.75 * len(files):
                raise InputError(fault)
            findings.append(Damage("file", fault, origin))
    return [segment for segment in segments if segment.reading.variable == usual]


def drop_stray_times(segments: Sequence[Segment], findings: list[Finding]) -> list[Segment]:
    """Drop the few stamps that lie more than a year from all the others."""
    periods: list[list[Segment]] = []
    reach = segments[0].last
    for segment in sorted(segments, key=lambda segment: segment.first):
        if not periods or segment.first - reach > STRAY_GAP:
            periods.append([])
            reach = segment.last
        periods[-1].append(segment)
        reach = max(reach, segment.last)
    sizes = [_longest_record(period) for period in periods]
    main = periods[int(np.argmax(sizes))]
    span = f"{format_minute(main[0].first)} to {format_minute(max(segment.last for segment in main))}"
    few = min(max(_STRAY_COUNT, _STRAY_SHARE * max(sizes)), max(sizes) / 2)
    strays = [each for period, size in zip(periods, sizes, strict=True) if size <= few for each in period]
    for each in strays:
        detail = f"the stamp {format_minute(each.first)} lies far from the rest, which run from {span}."
        findings.append(Damage("stray time", detail, each.reading.origin, None, each.station, each.count))
    return _without(segments, strays)


def drop_old_snapshots(segments: Sequence[Segment], findings: list[Finding]) -> list[Segment]:
    """Keep only the latest copy where a provider publishes a period again as it grows."""
    by_station: dict[str, list[Segment]] = {}
    for segment in segments:
        if segment.reading.published is not None:
            by_station.setdefault(segment.station, []).append(segment)
    replaced = []
    for old, new in (pair for alike in by_station.values() for pair in itertools.permutations(alike, 2)):
        later = (new.last, new.reading.published or ()) > (old.last, old.reading.published or ())
        if later and new.first <= old.first and new.reading.origin != old.reading.origin:
            detail = f"{new.reading.origin} is a later snapshot of this period, and wins."
            findings.append(Damage("snapshot", detail, old.reading.origin, station=old.station))
            replaced.append(old)
    return _without(segments, replaced)


def drop_odd_steps(
    grids: dict[Segment, Grid], wanted: np.timedelta64 | None, findings: list[Finding]
) -> dict[Segment, Grid]:
    """Drop the segments whose intervals do not fit, if those of most stations do."""
    phases = {
        each: (t.step, (t.ends(np.array([each.first]))[0] - EPOCH) % t.step) for each, t in grids.items()
    }
    votes = Counter(
        phase for phase, _ in dict.fromkeys((phase, each.station) for each, phase in phases.items())
    )
    usual = votes.most_common(1)[0][0]
    odd = [
        each for each, phase in phases.items() if (phase != usual if wanted is None else wanted % phase[0])
    ]
    if 2 * len({each.station for each in odd}) >= len({each.station for each in grids}):
        return grids
    for each in odd:
        step = phases[each][0]
        fault = f"its step is {format_duration(step)}" if step != usual[0] else "its intervals are offset"
        remedy = 2 * step if step == usual[0] else _common_multiple([step, usual[0]])
        detail = (
            f"{fault} from {format_minute(each.first)} to {format_minute(each.last)}. "
            f'To keep it, average all stations with `step="{format_duration(remedy)}"`.'
        )
        findings.append(Damage("step", detail, each.reading.origin, station=each.station))
    return {each: grids[each] for each in _without(list(grids), odd)}


def _longest_record(segments: Sequence[Segment]) -> int:
    counts: Counter[str] = Counter()
    for segment in segments:
        counts[segment.station] += segment.count
    return max(counts.values())


def _without(segments: Sequence[Segment], dropped: Sequence[Segment]) -> list[Segment]:
    gone = set(dropped)
    return [segment for segment in segments if segment not in gone]
