"""Parsing and assembling as Dask tasks. Samples stay on the workers, and only metadata come back."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from cyclogrid.core.blocks import block_slices, station_chunks
from cyclogrid.core.cluster import active_client
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import COORDINATE_ATTRS
from cyclogrid.core.notes import Finding
from cyclogrid.core.tasks import compute, persist
from cyclogrid.reading.assembly.planning import (
    drop_odd_steps,
    drop_old_snapshots,
    drop_other_variables,
    drop_stray_times,
    merge_places,
    places_in_files,
    plan_axis,
    plan_grids,
    station_names,
)
from cyclogrid.reading.assembly.segments import (
    BlockPlan,
    ParsedBatch,
    Schema,
    Segment,
    StationPlan,
    regrid_block,
)
from cyclogrid.reading.metadata import harmonize_units
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.positions import Place, station_coordinates
from cyclogrid.reading.tables.sources import TableSource
from cyclogrid.reading.times.stamps import AmbiguousDatesError

_BATCH_BYTES = 8 * 2**20
_BATCH_FILES = 200

Job = Callable[[Options], Delayed]


def batches_of(sources: Sequence[TableSource]) -> list[list[TableSource]]:
    batches: list[list[TableSource]] = []
    size = _BATCH_BYTES
    for source in sources:
        if size >= _BATCH_BYTES or len(batches[-1]) >= _BATCH_FILES:
            batches.append([])
            size = 0
        batches[-1].append(source)
        size += source.size * (5 if source.member is None and source.path.suffix == ".gz" else 1)
    return batches


def task(
    function: Callable[..., Any], fixed: Any, *arguments: Any, key: Any = None, **options: Any
) -> Delayed:
    """Delay a call. Dask does not search ``fixed`` and the options for collections, which would be slow."""
    bound = functools.partial(function, fixed, **options)
    return delayed(bound, name=function.__name__, pure=False, traverse=False)(*arguments, dask_key_name=key)


@dataclasses.dataclass
class Batch:
    """A batch of files, with the task that parses them, its persisted result, and that result's metadata."""

    parse_task: Delayed
    result: Delayed
    report: ParsedBatch


def parse_all(jobs: Sequence[Job], options: Options) -> list[Batch]:
    parse_tasks = [job(options) for job in jobs]
    results = persist(*parse_tasks)
    reports = compute(*(delayed(ParsedBatch.without_samples)(result) for result in results))
    orders = {order for report in reports for order in report.date_orders}
    errors = [report.error for report in reports if report.error]
    # Files of one day each cannot show the order of day and month, but their neighbours can.
    if errors and len(orders) == 1 and all(isinstance(error, AmbiguousDatesError) for error in errors):
        return parse_all(jobs, dataclasses.replace(options, date_order=orders.pop()))
    if errors:
        raise InputError(str(errors[0]))
    return list(map(Batch, parse_tasks, results, reports, strict=True))


def build_network(
    batches: Sequence[Batch], listed: Mapping[str, Place], step: np.timedelta64 | None
) -> tuple[xr.Dataset, list[Schema], list[Finding]]:
    """Return the network with its measurement named ``value``, the tables' schemas, and the findings."""
    locations = {
        segment: (number, index)
        for number, batch in enumerate(batches)
        for index, segment in enumerate(batch.report.segments)
    }
    beside = {name: place for batch in batches for name, place in batch.report.positions.items()}
    for segment, name in zip(locations, station_names(list(locations), listed or beside), strict=True):
        segment.station = name
    findings: list[Finding] = []
    segments = drop_other_variables(list(locations), findings)
    segments = drop_old_snapshots(drop_stray_times(segments, findings), findings)
    harmonize_units(segments)
    grids = drop_odd_steps(plan_grids(segments), step, findings)
    axis = plan_axis(grids, step)
    by_station: dict[str, list[Segment]] = {}
    for segment in grids:
        by_station.setdefault(segment.station, []).append(segment)
    stations = sorted(by_station)
    own = places_in_files(list(grids), findings)
    places, unplaced = merge_places(stations, own, listed or beside, required=bool(listed))
    variables = tuple(dict.fromkeys(name for segment in grids for name in segment.reading.variables))

    def block_task(names: Sequence[str], parsed: Sequence[Delayed], key: str | None = None) -> Delayed:
        needs: dict[int, list[tuple[int, int]]] = {}
        slots: dict[int, int] = {}
        plans = []
        for station in names:
            found = []
            for segment in by_station[station]:
                batch, index = locations[segment]
                needs.setdefault(batch, []).append((index, segment.count))
                found.append((slots.setdefault(batch, len(slots)), len(needs[batch]) - 1, grids[segment]))
            plans.append(StationPlan(station, places[station], found))
        parts = [task(_select, wanted, parsed[batch]) for batch, wanted in needs.items()]
        return task(regrid_block, BlockPlan(axis, variables, plans), *parts, key=key)

    sizes = station_chunks(len(stations), axis.size)
    groups = [stations[rows] for rows in block_slices(sizes)]
    results, parse_tasks = [batch.result for batch in batches], [batch.parse_task for batch in batches]
    blocks = list(persist(*(block_task(group, results) for group in groups)))
    damage = compute(*(delayed(operator.itemgetter(1))(block) for block in blocks))
    if active_client():
        again = [
            block_task(group, parse_tasks, block.key) for group, block in zip(groups, blocks, strict=True)
        ]
        blocks = _with_fallback(blocks, again)

    def joined(name: str) -> da.Array:
        parts = [
            da.from_delayed(task(_array, name, block), (size, axis.size), np.float32)
            for block, size in zip(blocks, sizes, strict=True)
        ]
        return da.concatenate(parts)

    coords = station_coordinates(stations, places) | {"time": ("time", axis.times, COORDINATE_ATTRS["time"])}
    network = xr.Dataset({name: (("station", "time"), joined(name)) for name in variables}, coords)
    schemas = [segment.reading for segment in grids]
    return network, schemas, [*findings, *unplaced, *itertools.chain(*damage)]


def _select(wanted: list[tuple[int, int]], parsed: ParsedBatch) -> list[Any]:
    """Pick segments by their place and length. A batch is parsed again if its worker or client has gone."""
    if parsed.error or not set(wanted) <= set(enumerate(segment.count for segment in parsed.segments)):
        raise parsed.error or InputError("An input file has changed since it was opened. Read it again.")
    return [parsed.samples[index] for index, _ in wanted]


def _array(name: str, block: tuple[dict[str, np.ndarray], Any]) -> np.ndarray:
    return block[0][name]


class _FuturesOrTasks(Mapping):
    """A graph of futures while their client is active, and afterwards of the tasks that made them."""

    def __init__(self, kept: Mapping[Any, Any], tasks: Mapping[Any, Any]) -> None:
        self._client, self._kept, self._tasks = active_client(), kept, tasks

    @property
    def _graph(self) -> Mapping[Any, Any]:
        in_use = active_client() is self._client and self._client.status == "running"
        return self._kept if in_use else self._tasks

    def __getitem__(self, key: Any) -> Any:
        return self._graph[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._graph)

    def __len__(self) -> int:
        return len(self._graph)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self._graph),)


def _with_fallback(kept: Sequence[Delayed], tasks: Sequence[Delayed]) -> list[Delayed]:
    """Make persisted results outlive their client: without it, the ``tasks`` compute the same keys again."""
    layer = f"kept-{kept[0].key}"
    futures = {key: value for result in kept for key, value in result.dask.items()}
    remade = dict(HighLevelGraph.merge(*(each.dask for each in tasks)))
    graph = HighLevelGraph({layer: MaterializedLayer(_FuturesOrTasks(futures, remade))}, {layer: set()})
    return [Delayed(result.key, graph, layer=layer) for result in kept]
