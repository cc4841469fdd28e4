"""Segments of station series, each from one file and with one step, and putting them on the time axis."""

import dataclasses
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cyclogrid.core.durations import format_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import Damage, Finding
from cyclogrid.core.quantities import quantity_for
from cyclogrid.core.resampling import interval_means, longer_ends
from cyclogrid.reading.assembly.meters import check_not_counter, interval_gains, totals_at
from cyclogrid.reading.schema.positions import Place
from cyclogrid.reading.schema.units import Unit
from cyclogrid.reading.schema.variables import is_direction
from cyclogrid.reading.times.axis import (
    EPOCH,
    TimeAxis,
    format_minute,
    grid_offset,
    interval_ends,
    nearest_slots,
    split_by_step,
    usual_step,
)
from cyclogrid.reading.times.zones import standard_offset, wall_clock

_MOST_PER_STATION = 200


@dataclass(frozen=True)
class Schema:
    """How a table was understood. A zone, label or unit of None was stated nowhere."""

    origin: str
    variable: str
    unit: Unit | None = None
    zone: str | None = None
    label: str | None = None
    provider: str = ""
    attrs: dict[str, Any] = field(default_factory=dict)
    clear_sky_unit: Unit | None = None
    named_after_file: bool = False
    variables: tuple[str, ...] = ("value",)
    covariates: dict[str, Unit | None] = field(default_factory=dict)
    weather_columns: dict[str, Unit | None] = field(default_factory=dict)
    passed_over: tuple[str, ...] = ()  # the series in the table that were not read
    cumulative: bool = False  # the values are a meter's running total
    assumed: bool = False  # the variable was only suggested by its unit
    overridden_unit: str = ""  # the known unit that the table states, if the user gave one too
    published: tuple[int, ...] | None = None  # of a snapshot that a later one may replace; empty if unknown

    @property
    def units(self) -> dict[str, Unit | None]:
        return {"value": self.unit, "clear_sky": self.clear_sky_unit} | self.covariates | self.weather_columns


@dataclass(eq=False)
class Segment:
    """A summary of one segment, without its samples. The client plans the network from these."""

    station: str
    reading: Schema
    place: Place
    step: np.timedelta64 | None
    step_count: int
    offset: np.timedelta64
    first: np.datetime64
    last: np.datetime64
    count: int


class Samples:
    """Values at sorted UTC stamps. Stamps are kept as runs of equal gaps, which take next to no memory."""

    def __init__(self, stamps: np.ndarray, values: dict[str, np.ndarray]) -> None:
        gaps = np.diff(stamps, prepend=EPOCH)
        starts = np.flatnonzero(np.concatenate([[gaps.size > 0], gaps[1:] != gaps[:-1]]))
        self._gaps, self._runs = gaps[starts], np.diff(starts, append=gaps.size)
        self.values = values

    @property
    def stamps(self) -> np.ndarray:
        return EPOCH + np.repeat(self._gaps, self._runs).cumsum()

    def __sizeof__(self) -> int:
        """Tell a Dask worker the size, so that it can decide when to spill to disk."""
        return sum(array.nbytes for array in (self._gaps, self._runs, *self.values.values()))


@dataclass
class ParsedBatch:
    """All that a batch of inputs holds. Problems travel as values, so that they reach the client."""

    segments: list[Segment] = field(default_factory=list)
    samples: list[Samples] = field(default_factory=list)
    positions: dict[str, Place] = field(default_factory=dict)
    warnings: list[Finding] = field(default_factory=list)
    date_orders: set[str] = field(default_factory=set)
    error: InputError | None = None

    def add(
        self, station: str, reading: Schema, place: Place, stamps: np.ndarray, values: dict[str, np.ndarray]
    ) -> None:
        if not (stamps[1:] >= stamps[:-1]).all():
            order = np.argsort(stamps, kind="stable")
            stamps, values = stamps[order], {name: column[order] for name, column in values.items()}
        for part in split_by_step(stamps):
            times = stamps[part]
            step, count = usual_step(times)
            offset = np.timedelta64(0, "us") if step is None else grid_offset(times, step)
            self.segments.append(
                Segment(station, reading, place, step, count, offset, times[0], times[-1], times.size)
            )
            self.samples.append(Samples(times, {name: column[part] for name, column in values.items()}))

    def __sizeof__(self) -> int:
        return sum(map(sys.getsizeof, self.samples))

    def without_samples(self) -> ParsedBatch:
        return dataclasses.replace(self, samples=[])


@dataclass(frozen=True)
class Grid:
    """The step and offset at which a segment's stamps fall, and what they mean."""

    step: np.timedelta64
    offset: np.timedelta64
    reading: Schema

    def ends(self, stamps: np.ndarray) -> np.ndarray:
        slots = nearest_slots(stamps, self.step, self.offset)
        # A meter's reading at an instant closes the interval before it.
        closes = self.reading.cumulative and self.reading.label == "instant"
        return interval_ends(slots, self.step, "end" if closes else self.reading.label or "end")

    def on_own_clock(self, ends: np.ndarray, step: np.timedelta64) -> tuple[np.ndarray, np.timedelta64]:
        """Return the ends on the clock whose days are averaged over, and that clock's offset from UTC."""
        zone = self.reading.attrs.get("clock") or self.reading.zone
        if step % np.timedelta64(1, "D") or not (
            zone and quantity_for(self.reading.variable).follows_local_clock
        ):
            return ends, np.timedelta64(0, "us")
        return wall_clock(ends - self.step, zone) + self.step, standard_offset(zone, ends[-1])

    def longer_ends(self, ends: np.ndarray, step: np.timedelta64) -> np.ndarray:
        local, offset = self.on_own_clock(ends, step)
        return longer_ends(local, self.step, step) - offset


@dataclass(frozen=True)
class StationPlan:
    name: str
    place: Place
    segments: list[tuple[int, int, Grid]]  # which of the block's batches, and which of its samples


@dataclass(frozen=True)
class BlockPlan:
    axis: TimeAxis
    variables: tuple[str, ...]
    stations: list[StationPlan]


@dataclass(frozen=True)
class _Gridded:
    ends: np.ndarray
    values: dict[str, np.ndarray]
    grid: Grid


def regrid_block(plan: BlockPlan, *batches: Sequence[Samples]) -> tuple[dict[str, np.ndarray], list[Finding]]:
    """Fill the arrays of a block of stations, and report the samples that were left out."""
    arrays = {
        name: np.full((len(plan.stations), plan.axis.size), np.nan, np.float32) for name in plan.variables
    }
    damage: list[Finding] = []
    for row, station in enumerate(plan.stations):
        segments = [
            _snap_to_grid(batches[batch][index], grid, station.name, damage)
            for batch, index, grid in station.segments
        ]
        for step in sorted({segment.grid.step for segment in segments}):
            alike = [segment for segment in segments if segment.grid.step == step]
            for name, array in arrays.items():
                ends, values = _merge(alike, name, station.name, damage)
                if name == "value" and ends.size:
                    ends, values = _read_meter(ends, values, alike[0].grid, station.name, damage)
                elif name == "filled" and alike[0].grid.reading.cumulative:
                    # An estimated reading enters the intervals on both its sides.
                    values[1:] = np.maximum(values[1:], values[:-1])
                if not ends.size:
                    continue
                if step != plan.axis.step:
                    ends, values = _average(name, ends, values, alike[0].grid, plan.axis, station.place)
                slots = (ends - plan.axis.first + plan.axis.step // 2) // plan.axis.step
                inside = (slots >= 0) & (slots < plan.axis.size)
                array[row, slots[inside]] = values[inside]
    return arrays, damage


def _snap_to_grid(samples: Samples, grid: Grid, station: str, damage: list[Finding]) -> _Gridded:
    """Move the samples to the ends of their intervals, and convert them to the network's units."""
    reading, seconds = grid.reading, grid.step / np.timedelta64(1, "s")
    stamps, values = samples.stamps, dict(samples.values)
    for name, unit in reading.units.items():
        if unit and name in values:
            values[name] = unit.convert(values[name].astype(np.float64), seconds).astype(values[name].dtype)
    slots = nearest_slots(stamps, grid.step, grid.offset)
    near = np.abs(stamps - slots) <= grid.step / 3
    if reading.cumulative and (np.abs(stamps - slots) > grid.step / 20).any():
        values["value"] = totals_at(slots, stamps, values["value"])
    if not near.all():
        remedy = "Correct it, or put data with another step in a file of their own and give `step=`."
        off = f"UTC is no step of {format_duration(grid.step)}. {remedy}"
        details = [f"{format_minute(stamp)} {off}" for stamp in stamps[~near][:_MOST_PER_STATION]]
        damage += _list_damage("between steps", details, (~near).sum(), reading.origin, station)
        stamps, values = stamps[near], {name: column[near] for name, column in values.items()}
    return _Gridded(grid.ends(stamps), values, grid)


def _merge(
    segments: list[_Gridded], name: str, station: str, damage: list[Finding]
) -> tuple[np.ndarray, np.ndarray]:
    """Join the segments' values of one variable. If two values for a stamp disagree, neither is kept."""
    segments = sorted(
        (segment for segment in segments if name in segment.values),
        key=lambda segment: list(segment.ends[:1]),
    )
    if not segments:
        return np.empty(0), np.empty(0)
    ends = np.concatenate([segment.ends for segment in segments])
    values = np.concatenate([segment.values[name] for segment in segments])
    ends, values = ends[np.isfinite(values)], values[np.isfinite(values)]
    if (ends[1:] > ends[:-1]).all():
        return ends, values
    order = np.argsort(ends, kind="stable")
    ends, starts = np.unique(ends[order], return_index=True)
    low, high = np.minimum.reduceat(values[order], starts), np.maximum.reduceat(values[order], starts)
    agreed = np.isclose(low, high, rtol=1e-5 if values.dtype == np.float32 else 1e-9, atol=0)
    if name == "value" and not agreed.all():
        first = np.argmin(agreed)
        origins = dict.fromkeys(
            segment.grid.reading.origin for segment in segments if ends[first] in segment.ends
        )
        details = [
            f"{low[at]:g} and {high[at]:g} at {format_minute(ends[at])} UTC. Remove the wrong row, or give "
            "`timezone=` if summer time repeats the hour."
            for at in np.flatnonzero(~agreed)[:_MOST_PER_STATION]
        ]
        damage += _list_damage("two values", details, (~agreed).sum(), " and ".join(origins), station)
    return ends[agreed], low[agreed]


def _read_meter(
    ends: np.ndarray, values: np.ndarray, grid: Grid, station: str, findings: list[Finding]
) -> tuple[np.ndarray, np.ndarray]:
    """Take the differences of a running total. One that the user did not declare is left out."""
    reading = grid.reading
    if reading.cumulative:
        values, damage = interval_gains(ends, values, grid.step, reading.origin, station)
        findings += damage
        return ends[np.isfinite(values)], values[np.isfinite(values)]
    finding = check_not_counter(ends, values, reading.variable, reading.unit, reading.origin, station)
    findings += [finding] if finding else []
    return (ends[:0], values[:0]) if isinstance(finding, Damage) else (ends, values)


def _list_damage(kind: str, details: list[str], count: int, file: str, station: str) -> list[Damage]:
    rest = int(count) - len(details)
    more = [Damage(kind, f"{rest:,} more are not listed.", file, None, station, rest)] if rest else []
    return [*(Damage(kind, detail, file, station=station) for detail in details), *more]


def _average(
    name: str, ends: np.ndarray, values: np.ndarray, grid: Grid, axis: TimeAxis, place: Place
) -> tuple[np.ndarray, np.ndarray]:
    name = grid.reading.variable if name in ("value", "clear_sky") else name
    local, offset = grid.on_own_clock(ends, axis.step)
    sunlit = quantity_for(name).follows_sun and {"latitude", "longitude"} <= set(place)
    slots, means = interval_means(
        local,
        values,
        grid.step,
        axis.step,
        sun_at=(place["latitude"], place["longitude"]) if sunlit else None,
        angle="zenith" if name == "zenith" else "direction" if is_direction(name) else None,
    )
    return slots - offset, means
