"""Writing NetCDF files. Only this process writes, and lazy data reach it block by block."""

import functools
import math
import os
import shutil
import tempfile
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from cyclogrid.core.relay import Home
from cyclogrid.core.stores import NETCDF_LOCK
from cyclogrid.core.tasks import for_each_block

_CHUNK_VALUES = 65_536
_open_files: dict[Path, Any] = {}


def write_netcdf(dataset: xr.Dataset, lazy: list[Hashable], path: Path) -> None:
    if str(path).isascii() or _library_can_create(path):
        _write(dataset, lazy, path)
        return
    # A user's own folder for temporary files may have accents too; Windows has a public one.
    plain = tempfile.gettempdir() if tempfile.gettempdir().isascii() else os.environ.get("PUBLIC")
    with tempfile.TemporaryDirectory(dir=plain) as folder:
        _write(dataset, lazy, Path(folder) / "result.nc")
        shutil.move(Path(folder) / "result.nc", path)


def _library_can_create(path: Path) -> bool:
    """On Windows the library reads a path in another encoding than Python writes it."""
    with suppress(OSError, UnicodeError):
        xr.Dataset().to_netcdf(path, engine="netcdf4")
    return path.exists()


def _write(dataset: xr.Dataset, lazy: list[Hashable], path: Path) -> None:
    import netCDF4

    with NETCDF_LOCK, _library_errors():
        _header(dataset, lazy).to_netcdf(path, engine="netcdf4")
    if not lazy:
        return
    with _library_lock():
        _open_files[path] = netCDF4.Dataset(path, "a")
    try:
        with _library_lock():
            for name in lazy:
                _create_variable(_open_files[path], dataset[name])
        for_each_block(dataset[lazy], functools.partial(Home().call, _write_block, path))
    finally:
        with _library_lock():
            _open_files.pop(path).close()


@contextmanager
def _library_lock() -> Iterator[None]:
    """HDF5 is not thread-safe, and other threads may be reading the input under these locks."""
    with NETCDF_LOCK, NETCDF4_PYTHON_LOCK, _library_errors():
        yield


@contextmanager
def _library_errors() -> Iterator[None]:
    """The NetCDF library reports a full disk as a RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(str(error)) from error


def _header(dataset: xr.Dataset, lazy: list[Hashable]) -> xr.Dataset:
    """Return everything but the lazy variables, with its encoding set."""
    header = dataset.drop_vars(lazy).copy()
    claimed: set[str] = set()
    for name, array in dataset.data_vars.items():
        claimed.update(labels := _auxiliary_coordinates(array))
        if labels and name not in lazy:
            header[name].encoding["coordinates"] = " ".join(labels)
    for variable in header.variables.values():
        if variable.dtype.kind == "U":
            # CF wants a variable named after its only dimension to be numeric. An array of characters
            # has a second dimension, and xarray still reads it as the index.
            variable.encoding["dtype"] = "S1"
        elif variable.dtype.kind in "fiub":
            variable.encoding.update(_compression(variable))
    return header.reset_coords(claimed)


def _auxiliary_coordinates(array: xr.DataArray) -> list[str]:
    return sorted(str(name) for name in array.coords if name not in array.dims)


def _compression(variable: xr.Variable) -> dict[str, Any]:
    """Choose light compression, in chunks that hold whole series or whole surfaces where those are long."""
    if variable.size < 1024:
        return {}
    whole = 2 if variable.dims[-2:] == ("latitude", "longitude") else 1
    chunks = list(variable.shape[-whole:])
    for size in reversed(variable.shape[:-whole]):
        room = 1 if whole == 2 else _CHUNK_VALUES // math.prod(chunks)
        chunks.insert(0, max(1, min(size, room)))
    return {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": tuple(chunks)}


def _create_variable(file: Any, array: xr.DataArray) -> None:
    for dim, size in array.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    boolean = array.dtype.kind == "b"
    variable = file.createVariable(
        array.name,
        "i1" if boolean else array.dtype,
        array.dims,
        fill_value=np.nan if array.dtype.kind == "f" else None,
        **_compression(array.variable),
    )
    variable.setncatts(array.attrs | ({"dtype": "bool"} if boolean else {}))
    if labels := _auxiliary_coordinates(array):
        variable.setncattr("coordinates", " ".join(labels))


def _write_block(path: Path, name: Hashable, region: tuple[slice, ...], block: np.ndarray) -> None:
    with _library_lock():
        _open_files[path][str(name)][region] = block
