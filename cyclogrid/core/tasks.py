"""Running, persisting and checkpointing Dask tasks, on threads or on a cluster.

A fit makes several passes over the network, and each needs all of the pass before. In one plain Dask graph
every block would stay in memory from the first pass to the last. Two tools prevent that. Inside a
`working_copy`, `checkpoint` computes each pass and keeps its result. Outside, all stays lazy, and `reread`
makes each pass load its blocks again.
"""

import functools
import secrets
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import dask
import dask.array as da
import dask.threaded
import numpy as np
import xarray as xr
from dask.base import tokenize, unpack_collections
from dask.core import flatten
from dask.delayed import delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

from cyclogrid.core.blocks import block_slices, chunk_by_station, is_lazy
from cyclogrid.core.cluster import active_client, watch_cluster
from cyclogrid.core.errors import InputError
from cyclogrid.core.paths import (
    AnyPath,
    PathName,
    StorageOptions,
    UnreachableError,
    as_path,
    read_range,
    storage,
)
from cyclogrid.core.relay import OpenedFile, every_worker_sees, file_stamp, open_file
from cyclogrid.core.scratch import scratch_folder
from cyclogrid.core.solar import sites
from cyclogrid.core.sphere import nearby_order
from cyclogrid.core.stage import stage

MAX_SAMPLES_IN_MEMORY = 10_000_000
_SAVED = "checkpoint-"


def compute(*work: Any) -> tuple[Any, ...]:
    """Do what `dask.compute` does, but raise a clear error if a cluster cannot finish."""
    # dask.compute alone fails on a Dataset in which one variable is made from another.
    with watch_cluster():
        return dask.compute(*persist(*work), optimize_graph=False)


def persist(*work: Any) -> tuple[Any, ...]:
    """Do what `dask.persist` does, and wait until the results are ready."""
    with watch_cluster():
        results = dask.persist(*work)
        if (client := active_client()) is not None:
            from distributed import as_completed, futures_of

            for future in as_completed(futures_of(list(unpack_collections(*results)[0])), loop=client.loop):
                if future.status in ("error", "cancelled"):
                    future.result()
    return results


def for_each_block(
    data: xr.Dataset, write: Callable[..., None], also: xr.Dataset | None = None
) -> xr.Dataset:
    """Call ``write(name, region, values)`` for each block, and return the computed variables of ``also``.

    All is one graph, so that steps which several variables share run once.
    """
    # One graph node holds the function, which may be large.
    shared = delayed(SimpleNamespace(write=write), traverse=False)
    work = xr.Dataset() if also is None else also
    for name, array in data.data_vars.items():
        marks = np.empty((0,) * array.ndim, bool)
        done = array.data.map_blocks(_write_block, shared, name, chunks=(1,) * array.ndim, meta=marks)
        work = work.assign({f"{name} written": ([f"{name} {dim}" for dim in array.dims], done)})
    if active_client() is not None:
        return compute(work)[0]
    # Unlike on Dask's own threads, no task goes on writing after a failure.
    context, threads = copy_context(), dask.config.get("num_workers", None) or CPU_COUNT
    with ThreadPoolExecutor(threads, initializer=lambda: [key.set(context[key]) for key in context]) as pool:
        return compute(*dask.persist(work, scheduler=dask.threaded.get, pool=pool))[0]


def _write_block(block: np.ndarray, shared: Any, name: Hashable, block_info: Any = None) -> np.ndarray:
    shared.write(name, tuple(slice(*span) for span in block_info[0]["array-location"]), block)
    return np.ones((1,) * np.ndim(block), bool)


def is_large(data: xr.Dataset) -> bool:
    return data.sizes.get("station", 0) * data.sizes.get("time", 0) > MAX_SAMPLES_IN_MEMORY


@stage
def persist_if_small(data: xr.Dataset) -> xr.Dataset:
    """Persist small data now. Large series stay lazy, and each pass computes them again."""
    return data if is_large(data) else persist(data)[0]


@dataclass
class _WorkingCopy:
    parent: AnyPath
    cleanup: ExitStack
    marker: OpenedFile | None = None
    """A file in the copy's hidden folder, once there is one. A process that sees it sees the folder."""
    is_on_disk: bool = False


_working_copy: ContextVar[_WorkingCopy | None] = ContextVar("working_copy", default=None)


@contextmanager
def working_copy(folder: PathName = ".", *, storage_options: StorageOptions = None) -> Iterator[None]:
    """Compute each pass of `fit` and `backtest` at once and keep its result, as ``cyclogrid run`` does.

    Without this block the stages are lazy, and each pass over a large network reads it again. Inside, a
    network that is given to `checkpoint` is read only once. Compute or save your results before the block
    ends, because the working copy is then deleted.

    Parameters
    ----------
    folder
        Where a network of over ten million samples is kept, in a hidden subfolder. It may be a URL. Dask's
        setting ``temporary-directory`` overrides it. Smaller networks stay in memory, and so do all on
        workers that cannot see the folder.
    storage_options
        Options for fsspec, such as keys, if the folder is a URL.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> with working_copy():
    ...     network = checkpoint(cg.simulate.network(stations=2, days=20, step="1h"))
    ...     model = cg.fit(network, methods="cliper", horizons="1h").compute()
    """
    with storage(storage_options):
        parent = as_path(dask.config.get("temporary-directory", None) or folder).absolute()
    with ExitStack() as cleanup:
        cleanup.callback(_working_copy.reset, _working_copy.set(_WorkingCopy(parent, cleanup)))
        yield


@contextmanager
def deferred() -> Iterator[None]:
    """Leave results lazy inside a `working_copy`, for a stage whose results may never be needed."""
    token = _working_copy.set(None)
    try:
        yield
    finally:
        _working_copy.reset(token)


@stage
def checkpoint(data: xr.Dataset, *, if_small: bool = False, sort: bool = False) -> xr.Dataset:
    """Inside a `working_copy`, compute the data now and keep them. Outside, return them unchanged.

    Parameters
    ----------
    data
        A network, or any other Dataset that is chunked along ``station``.
    if_small
        Leave large data lazy, and write no file. This suits data that only a few passes need.
    sort
        Reorder the stations of a large network so that neighbours share a block. Methods that read the
        neighbours then need only a few blocks at a time.

    Returns
    -------
    xarray.Dataset
        The same data, still in blocks, which are now read from memory or from the working copy.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> with working_copy():
    ...     network = checkpoint(cg.simulate.network(stations=2, days=20, step="1h"), sort=True)
    """
    if (copy := _working_copy.get()) is None or not is_lazy(data):
        return data
    if if_small:
        return persist_if_small(data)
    order = _order_by_position(data) if sort and is_large(data) else None
    # Once the network is on disk, even a small model follows it. While a scheduler holds a result, the tasks
    # that led to it keep their priority, and the next pass would load all blocks before it used one.
    copy.is_on_disk = copy.is_on_disk or (is_large(data) and _is_shared(copy))
    if copy.is_on_disk and copy.marker:
        return _save_blocks(data, copy.marker, order)
    return persist(data if order is None else chunk_by_station(data.isel(station=order)))[0]


def reread(data: xr.Dataset, after: xr.Dataset) -> xr.Dataset:
    """Give large lazy data new tasks that start only once ``after`` is computed. This computes nothing.

    Call it at the start of each pass, with the result of the pass before. The blocks of that pass are then
    freed, and loaded again. What ``data`` takes from the variables of ``after`` is not computed twice.
    """
    if _working_copy.get() is not None or not (is_large(data) and is_lazy(data) and is_lazy(after)):
        return data
    earlier = [array.data for array in after.data_vars.values() if array.chunks is not None]
    done = [key for array in earlier for key in flatten(array.__dask_keys__())]
    lazy = {name: array.variable for name, array in data.items() if array.chunks is not None}
    names = {array.name for array in earlier}
    lazy = {name: variable for name, variable in lazy.items() if variable.data.name not in names}
    suffix = f"-{tokenize(sorted(names))}"
    wanted = [key for variable in lazy.values() for key in flatten(variable.data.__dask_keys__())]
    tasks = _copy_tasks(dict(data.__dask_graph__()), wanted, done, suffix)
    graph = HighLevelGraph.from_collections(f"reread{suffix}-{tokenize(wanted)}", tasks, earlier)
    for name, variable in lazy.items():
        old, label = variable.data, f"reread-{tokenize(variable.data.name, suffix)}"
        outputs = {(label, *key[1:]): _with_suffix(key, suffix) for key in flatten(old.__dask_keys__())}
        layers: dict[str, Any] = {**graph.layers, label: outputs}
        own = HighLevelGraph(layers, {**graph.dependencies, label: set(graph.layers)})
        array: Any = da.Array(own, label, old.chunks, meta=old)
        data = data.assign({name: variable.copy(data=array)})
    return data


def _copy_tasks(graph: dict[Any, Any], wanted: list[Any], done: list[Any], suffix: str) -> dict[Any, Any]:
    """Copy the tasks that lead to ``wanted`` under new keys, and make the first ones wait for ``done``.

    `dask.graph_manipulation.bind` is meant for this, but loses dependencies after a rechunk.
    """
    from dask._task_spec import Alias, Task, TaskRef, convert_legacy_graph

    # Data that are in memory, or on a worker, are no work and need no second copy.
    nodes = convert_legacy_graph(graph).items()
    work = {key: node for key, node in nodes if isinstance(node, Task) or node.dependencies - {key}}
    gate, shared, pending = f"wait{suffix}", set(done), list(wanted)
    tasks: dict[Any, Any] = {gate: Task(gate, _first, None, *map(TaskRef, done))}
    while pending:
        key = pending.pop()
        if (new := _with_suffix(key, suffix)) in tasks:
            continue
        if key not in work:
            tasks |= {key: graph[key], new: Alias(new, key)}
            continue
        sources = work[key].dependencies - shared
        copied = {each: _with_suffix(each, suffix) for each in sources if each in work}
        tasks |= {each: graph[each] for each in sources if each in graph and each not in work}
        pending += copied
        tasks[new] = (
            work[key].substitute(copied, new) if copied else Task(new, _first, work[key], TaskRef(gate))
        )
    return tasks


def _with_suffix(key: Any, suffix: str) -> Any:
    return (f"{key[0]}{suffix}", *key[1:]) if isinstance(key, tuple) else f"{key}{suffix}"


def _first(value: Any, *_: Any) -> Any:
    return value


def _order_by_position(network: xr.Dataset) -> np.ndarray | None:
    places = sites(network)
    is_placed = places["north"].notnull().any()
    return nearby_order(places["north"].values, places["east"].values) if is_placed else None


def _is_shared(copy: _WorkingCopy) -> bool:
    """Workers that cannot see the folder keep the data themselves, and spill what does not fit."""
    if copy.marker is None:
        with _room_in(copy.parent):
            marker = copy.cleanup.enter_context(scratch_folder(copy.parent, "scratch")) / "marker"
            marker.write_bytes(b"cyclogrid")
        copy.marker = open_file(marker, file_stamp)
    return (client := active_client()) is None or every_worker_sees(client, copy.marker)


def _save_blocks(data: xr.Dataset, marker: OpenedFile, order: np.ndarray | None) -> xr.Dataset:
    """Write each block to a file, and return data that read those files, with the stations in ``order``."""
    names = [name for name, array in data.items() if array.chunks and not array.data.name.startswith(_SAVED)]
    names += [name for name, array in data.items() if array.chunks == ()]
    new = data[names].chunk({dim: -1 for dim in data[names].dims if dim != "station"})
    saved = [name for name in names if "station" in new[name].dims and new[name].dtype != object]
    files = {name: (secrets.token_hex(8), new[name].get_axis_num("station")) for name in saved}
    others = for_each_block(new[saved], functools.partial(_save, marker, files), also=new.drop_vars(saved))
    data = data.assign({name: others[name].variable for name in names if name not in saved})
    rows = np.arange(data.sizes["station"]) if order is None else order
    return (data if order is None else data.isel(station=order)).assign(
        {name: _stored(marker, files[name][0], rows, new[name].variable) for name in saved}
    )


@contextmanager
def _room_in(folder: AnyPath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot keep this large network's working copy in {folder}: {error.strerror or error}. "
            "Make room there, or name another folder in the variable DASK_TEMPORARY_DIRECTORY."
        ) from error


def _save(marker: OpenedFile, files: Any, name: Hashable, region: Any, block: np.ndarray) -> None:
    """Store bare bytes, one station after another, so that any stations can be read from any store."""
    key, axis = files[name]
    path = marker.path.with_name(f"{key}-{region[axis].start}")
    with _room_in(marker.path.parent.parent):
        marker.run(path.write_bytes, np.moveaxis(block, axis, 0).tobytes())


def _stored(marker: OpenedFile, key: str, rows: np.ndarray, like: xr.Variable) -> xr.Variable:
    """Read these rows of the saved blocks lazily, in any order."""
    sizes, axis = like.chunksizes["station"], like.get_axis_num("station")
    starts = np.cumsum([0, *sizes])
    firsts = starts[np.searchsorted(starts, rows, side="right") - 1]  # A file is named by its first row.
    places = np.column_stack([firsts, rows - firsts]).astype(np.int32)
    shape = tuple(size for dim, size in like.sizes.items() if dim != "station")
    load = functools.partial(marker.run, _load, marker.path.with_name(key), shape, like.dtype, axis)
    tasks = {
        (_SAVED + key, *(number if dim == "station" else 0 for dim in like.dims)): (
            functools.partial(load, places[block]),
        )
        for number, block in enumerate(block_slices(sizes))
    }
    array = da.Array(tasks, _SAVED + key, like.chunks, meta=np.empty((0,) * like.ndim, like.dtype))
    return xr.Variable(like.dims, array, like.attrs, like.encoding)


def _load(
    stem: AnyPath, shape: tuple[int, ...], dtype: np.dtype, axis: int, places: np.ndarray
) -> np.ndarray:
    block = np.empty((len(places), *shape), dtype)
    size = block[:1].nbytes
    # Rows that follow each other in one file are read together.
    breaks = np.flatnonzero((np.diff(places, axis=0) != (0, 1)).any(axis=1)) + 1
    for run in block_slices(np.diff([0, *breaks, len(places)]).tolist()) if size else ():
        file, row = places[run.start].tolist()
        path = stem.with_name(f"{stem.name}-{file}")
        stored = b""
        with suppress(FileNotFoundError):
            stored = read_range(path, row * size, block[run].nbytes)
        if len(stored) < block[run].nbytes:
            raise UnreachableError(f"The working copy's file {path} is missing or cut short. Run again.")
        block[run] = np.frombuffer(stored, dtype).reshape(-1, *shape)
    return np.ascontiguousarray(np.moveaxis(block, 0, axis))
