"""Running a function on each block of stations, lazily, as one Dask task for each block."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.core import flatten
from dask.delayed import delayed

from cyclogrid.core.notes import collect_notes, note
from cyclogrid.core.relay import Home

# Large enough to amortise a task, small enough that a block's regression inputs fit a small worker.
BLOCK_SAMPLES = 600_000


def station_chunks(stations: int, samples_per_station: int) -> tuple[int, ...]:
    """Split the stations into an even number of nearly equal blocks, so that two cores finish together."""
    count = -(-stations // max(1, BLOCK_SAMPLES // max(1, samples_per_station)))
    count = min(stations, count + count % 2) if count > 1 else 1
    size, larger = divmod(stations, count)
    return (size + 1,) * larger + (size,) * (count - larger)


def chunk_by_station[Data: (xr.Dataset, xr.DataArray)](data: Data) -> Data:
    """Chunk along ``station`` and keep every other dimension whole; coordinates stay in memory."""
    sizes = station_chunks(data.sizes["station"], data.sizes.get("time", 1))
    chunked = data.chunk({**dict.fromkeys(data.dims, -1), "station": sizes})
    return chunked.assign_coords({name: coord.variable.compute() for name, coord in data.coords.items()})


def is_lazy(*items: xr.Dataset | xr.DataArray) -> bool:
    return any(item.__dask_graph__() is not None for item in items)


def variables_of(dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the data variables without coordinates. Building a DataArray for each would be slow."""
    return {name: dataset.variables[name] for name in dataset.data_vars}


def block_sizes(*datasets: xr.Dataset) -> tuple[int, ...]:
    """Return the station chunks of the first lazy variable, or else the default ones."""
    for dataset in datasets:
        for variable in variables_of(dataset).values():
            if variable.chunks and "station" in variable.dims:
                return variable.chunksizes["station"]
    first = datasets[0]
    return station_chunks(first.sizes["station"], first.sizes.get("time", 1))


def block_slices(sizes: Sequence[int]) -> Iterator[slice]:
    return itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)]))


def map_stations(
    function: Callable[..., xr.Dataset], *datasets: xr.Dataset, template: xr.Dataset | None = None
) -> xr.Dataset:
    """Apply ``function`` to each block of stations and join the results.

    The datasets share their stations and nothing else, and the function sees no station coordinate.
    Result variables with a ``station`` dimension are concatenated; the others are summed over blocks.
    ``template`` is the result for one station. By default it comes from a call on a station without
    data, so shapes must not depend on values.
    """
    stations = {
        name: coord for name, coord in datasets[0].coords.variables.items() if coord.dims == ("station",)
    }
    sizes = block_sizes(*datasets)
    bare = [
        dataset.drop_vars(
            [name for name, coord in dataset.coords.variables.items() if "station" in coord.dims]
        )
        for dataset in datasets
    ]
    arrays: dict[Hashable, Any]
    if not is_lazy(*bare):
        parts = [
            function(*(dataset.isel(station=rows, missing_dims="ignore") for dataset in bare))
            for rows in block_slices(sizes)
        ]
        template = parts[0]
        arrays = {name: _join([part.variables[name] for part in parts]) for name in template.data_vars}
    else:
        if template is None:
            template = function(*map(blank_station, bare))
        results = _run_blocks(function, bare, sizes)
        arrays = {name: _extract(results, name, like, sizes) for name, like in variables_of(template).items()}
    variables = {name: (like.dims, arrays[name], like.attrs) for name, like in variables_of(template).items()}
    return xr.Dataset(variables, template.coords, template.attrs).assign_coords(stations)


def blank_station(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset's structure in memory, with one station and no values."""

    def blank(variable: xr.Variable) -> xr.Variable:
        shape = [1 if dim == "station" else size for dim, size in variable.sizes.items()]
        fill = np.nan if variable.dtype.kind == "f" else 0
        return xr.Variable(variable.dims, np.full(shape, fill, variable.dtype), variable.attrs)

    coords = {name: coord for name, coord in dataset.coords.variables.items() if "station" not in coord.dims}
    variables = {name: blank(variable) for name, variable in variables_of(dataset).items()}
    return xr.Dataset(variables, coords, dataset.attrs)


def _join(parts: list[xr.Variable]) -> np.ndarray:
    if "station" in parts[0].dims:
        return np.concatenate([part.values for part in parts], axis=parts[0].get_axis_num("station"))
    return np.sum([part.values for part in parts], axis=0)


def _run_blocks(
    function: Callable[..., xr.Dataset], datasets: list[xr.Dataset], sizes: tuple[int, ...]
) -> da.Array:
    """Make an array whose chunks are the function's results, one for each block."""
    layouts, operands = [], []
    for position, dataset in enumerate(datasets):
        variables = variables_of(dataset)
        headers = {name: (variable.dims, variable.attrs) for name, variable in variables.items()}
        layouts.append((_Coordinates(dataset.coords.to_dataset().compute()), dataset.attrs, headers))
        for variable in variables.values():
            chunks = tuple(sizes if dim == "station" else -1 for dim in variable.dims)
            lazy = variable.chunks is not None
            array = variable.data.rechunk(chunks) if lazy else da.from_array(variable.values, chunks)
            index = tuple(dim if dim == "station" else f"{dim}{position}" for dim in variable.dims)
            operands += [array, index]
    # One graph node holds the time axis and the function, so the graph stays small with many blocks.
    job = delayed(SimpleNamespace(function=function, layouts=layouts, home=Home()), traverse=False)
    return da.blockwise(
        _call,
        ("station",),
        job,
        None,
        *operands,
        align_arrays=False,
        token=getattr(function, "func", function).__name__.strip("_<>"),
        meta=np.empty(0, object),
    )


class _Coordinates:
    """Coordinates whose regular time axis is pickled as a range, since years of minutes would be large."""

    def __init__(self, skeleton: xr.Dataset, time: tuple[Any, ...] | None = None) -> None:
        if time is not None:
            first, step, size, attrs = time
            skeleton = skeleton.assign_coords(time=("time", first + step * np.arange(size), attrs))
        self.coords = skeleton.coords

    def __reduce__(self) -> tuple[Any, ...]:
        skeleton = self.coords.to_dataset()
        if "time" not in skeleton.indexes or (steps := np.unique(np.diff(skeleton.time.values))).size != 1:
            return type(self), (skeleton,)
        time = skeleton.time
        return type(self), (skeleton.drop_vars("time"), (time.values[0], steps[0], time.size, time.attrs))


def _call(job: SimpleNamespace, *arrays: Any) -> Mapping[Hashable, np.ndarray]:
    """Rebuild a block's datasets from bare arrays, and call the function on them."""
    # Dask wraps each array in lists, which spares the copy that its `concatenate=True` makes.
    values, datasets = flatten(arrays), []
    for skeleton, dataset_attrs, headers in job.layouts:
        variables = {name: (dims, next(values), attrs) for name, (dims, attrs) in headers.items()}
        datasets.append(xr.Dataset(variables, skeleton.coords, dataset_attrs))
    with collect_notes(mute=True) as notes:
        result = job.function(*datasets)
    for message in notes:
        job.home.call(note, message)
    return {name: variable.values for name, variable in variables_of(result).items()}


def _pick(result: Mapping[Hashable, np.ndarray], *, variable: Hashable, stack: bool) -> np.ndarray:
    return result[variable][np.newaxis] if stack else result[variable]


def _extract(results: da.Array, name: Hashable, like: xr.Variable, sizes: tuple[int, ...]) -> da.Array:
    summed = "station" not in like.dims
    dims = ("station", *like.dims) if summed else like.dims
    array = da.blockwise(
        _pick,
        dims,
        results,
        ("station",),
        new_axes={dim: size for dim, size in like.sizes.items() if dim != "station"},
        adjust_chunks={"station": 1 if summed else sizes},
        meta=np.empty((0,) * len(dims), like.dtype),
        variable=name,
        stack=summed,
    )
    return array.sum(axis=0) if summed else array
