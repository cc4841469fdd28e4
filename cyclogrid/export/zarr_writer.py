"""Writing Zarr stores. A worker compresses each block, and hands it to the client if it cannot store it."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore, StorePath

from cyclogrid.core.paths import AnyPath, files_in, in_parallel
from cyclogrid.core.relay import OpenedFile, file_stamp, open_file
from cyclogrid.core.tasks import for_each_block
from cyclogrid.core.zarr_reader import ARRAYS_ATTRIBUTE


def write_zarr(dataset: xr.Dataset, lazy: list[Hashable], path: AnyPath) -> None:
    """Write a store, and check that it holds every chunk. The ``lazy`` variables' blocks are whole chunks."""
    files: dict[str, Any] = {}
    store: Any = MemoryStore(files)
    marked = dataset.assign_attrs({ARRAYS_ATTRIBUTE: list(map(str, dataset.variables))})
    marked.to_zarr(store, consolidated=False, compute=False, write_empty_chunks=True, zarr_format=3)
    _store(path, {name: data.to_bytes() for name, data in files.items()})
    arrays = {name: zarr.open_array(store, path=str(name)) for name in lazy}
    metadata = {name: array.metadata for name, array in arrays.items()}
    root = open_file(path / "zarr.json", file_stamp)
    for_each_block(dataset[lazy], functools.partial(_write_block, root, metadata))
    expected = len(files) + sum(array.nchunks for array in arrays.values() if array.size)
    if (written := sum(stamp.size > 0 for stamp in files_in(path).values())) < expected:
        raise OSError(f"only {written:,} of its {expected:,} files arrived")


def _write_block(root: OpenedFile, metadata: Any, name: Hashable, region: Any, block: np.ndarray) -> None:
    files: dict[str, Any] = {}
    place = StorePath(MemoryStore(files), str(name))
    zarr.Array(zarr.AsyncArray(metadata[name], place, {"write_empty_chunks": True}))[region] = block
    root.run(_store, root.path.parent, {key: data.to_bytes() for key, data in files.items()})


def _store(path: AnyPath, files: Mapping[str, bytes]) -> None:
    for folder in {(path / name).parent for name in files}:
        folder.mkdir(parents=True, exist_ok=True)
    in_parallel(lambda name: (path / name).write_bytes(files[name]), files)
