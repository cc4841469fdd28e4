"""Opening NetCDF files and Zarr stores, and the format version that every stored file carries.

Each block is read by a process that sees the file as it was opened (`OpenedFile`). So a file that is missing,
different on a worker or changed since never passes for one with gaps.
"""

import collections
import functools
import mmap
import secrets
import tempfile
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from cyclogrid.core.errors import InputError
from cyclogrid.core.paths import AnyPath, Stamp, Url, read_range
from cyclogrid.core.relay import OpenedFile, file_stamp, open_file

FORMAT_VERSION = 2
VERSION_ATTRIBUTE = "cyclogrid_format_version"
# The NetCDF library is not thread-safe, and xarray locks it only while it reads values.
NETCDF_LOCK = threading.RLock()
_COPY_BYTES = 2**24


def check_format_version(attributes: Mapping[Any, Any], source: object) -> None:
    """Refuse a file from a later release, whose meaning this one cannot know."""
    version = attributes.get(VERSION_ATTRIBUTE, FORMAT_VERSION)
    if not str(version).isdigit() or int(version) > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this cyclogrid reads versions up to "
            f"{FORMAT_VERSION}. Upgrade cyclogrid to open it."
        )


class DamagedError(InputError, RuntimeError):
    """Stored bytes that cannot be decoded. The NetCDF library's own error for them is a RuntimeError."""


def open_lazily(path: AnyPath, **decoding: Any) -> xr.Dataset:
    return open_stored(open_file(path, _stamps), **decoding)


def open_stored(file: OpenedFile, unpack: Callable[[], bytes] | None = None, **decoding: Any) -> xr.Dataset:
    """Open a file lazily. If it is an archive, ``unpack`` gives the bytes of the NetCDF file in it."""
    return xr.open_dataset(_Reader(file, unpack, decoding), engine=_Backend)  # type: ignore[arg-type]


@contextmanager
def local_copy(path: AnyPath) -> Iterator[Path]:
    """Yield a file that a library can open by name: the file itself, or else a copy that is then deleted."""
    if isinstance(path, Path) and path.exists():
        yield path
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, f"copy{path.suffix}")
        if isinstance(path, Url):
            path.call("get_file", str(copy))
        else:
            file = open_file(path, file_stamp)
            with copy.open("wb") as stream:
                for start in range(0, file.stamps[""].size, _COPY_BYTES):
                    stream.write(file.run(read_range, file.path, start, _COPY_BYTES))
        yield copy


def _stamps(path: AnyPath) -> dict[str, Stamp]:
    if not path.is_dir():
        return file_stamp(path)
    from cyclogrid.core.zarr_reader import store_stamps

    return store_stamps(path)


_open_datasets: weakref.WeakKeyDictionary[_Reader, tuple[xr.Dataset, ExitStack]]
_open_datasets = weakref.WeakKeyDictionary()
# A worker forgets a reader after each pass, and would download its file again.
_last_downloads: collections.deque[_Reader] = collections.deque(maxlen=2)


@dataclass(frozen=True)
class _Reader:
    """Opens a file once in each process that sees it. It travels to the workers; the open file does not."""

    file: OpenedFile
    unpack: Callable[[], bytes] | None = field(compare=False)
    decoding: dict[str, Any] = field(compare=False)
    key: str = field(default_factory=lambda: secrets.token_hex(8))

    def describe(self) -> tuple[Any, ...]:
        """Return all that xarray knows of the file before it reads values."""
        dataset = self._dataset()
        variables = {
            name: each
            if name in dataset.indexes
            else (dict(each.sizes), each.dtype, each.attrs, each.encoding)
            for name, each in dataset.variables.items()
        }
        return variables, list(dataset.coords), dataset.attrs, dataset.encoding

    def read(self, name: Hashable, key: tuple[Any, ...]) -> np.ndarray:
        try:
            with NETCDF_LOCK if "" in self.file.stamps else nullcontext():
                return self._dataset().variables[name][key].values
        except InputError, MemoryError:
            raise
        except Exception as error:  # Each compression library has errors of its own.
            raise DamagedError(f"{self.file.path} is damaged: {error}. Fetch or write it again.") from error

    def close(self) -> None:
        with NETCDF_LOCK:
            for each in _open_datasets.pop(self, ()):
                each.close()

    def _dataset(self) -> xr.Dataset:
        with NETCDF_LOCK:
            if (opened := _open_datasets.get(self)) is None:
                copies = ExitStack()
                opened = _open_datasets[self] = self._open(copies, cache=False, **self.decoding), copies
        return opened[0]

    def _open(self, copies: ExitStack, **decoding: Any) -> xr.Dataset:
        if self.unpack:
            return _open_bytes(self.unpack, **decoding)
        if "" not in self.file.stamps:
            from cyclogrid.core.zarr_reader import open_zarr

            return open_zarr(self.file, **decoding)
        path = copies.enter_context(local_copy(self.file.path))
        if path != self.file.path and not self.file.home.is_here:
            _last_downloads.append(self)
        try:
            dataset = xr.open_dataset(path, engine="netcdf4", **decoding)
        except OSError, UnicodeError:
            # On Windows the library reads a path in another encoding than Python writes it.
            if str(path).isascii():
                raise
            dataset = _open_bytes(functools.partial(_mapped, path), **decoding)
        if read_range(path, 0, 3) == b"CDF" and _is_cut_short(path):
            raise OSError("it is cut short")
        return dataset


class _Backend(xr.backends.BackendEntrypoint):
    def open_dataset(self, reader: Any, *, drop_variables: Any = None) -> xr.Dataset:  # type: ignore[override]
        variables, coords, attrs, encoding = reader.file.run(reader.describe)
        for name, header in variables.items():
            if isinstance(header, tuple):
                sizes, dtype, *metadata = header
                array = indexing.LazilyIndexedArray(_Array(reader, name, tuple(sizes.values()), dtype))
                variables[name] = xr.Variable(tuple(sizes), array, *metadata)
        dataset = xr.Dataset(variables, attrs=attrs).set_coords(coords)
        dataset.encoding = encoding | {"source": str(reader.file.path)}
        dataset.set_close(reader.close)
        return dataset


class _Array(xr.backends.BackendArray):
    def __init__(self, reader: _Reader, name: Hashable, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.reader, self.name, self.shape, self.dtype = reader, name, shape, dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        read = functools.partial(self.reader.file.run, self.reader.read, self.name)
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, read)


def _is_cut_short(path: Path) -> bool:
    """From a classic file, the library reads zeros past the end. From memory, it refuses to."""
    import netCDF4

    try:
        dataset = netCDF4.Dataset("memory.nc", memory=_mapped(path))  # type: ignore[arg-type]
    except OSError:
        # It also reads a little past the header, so a file that is hardly longer can only be measured.
        with netCDF4.Dataset(path) as dataset:
            return (
                sum(each.size * each.dtype.itemsize for each in dataset.variables.values())
                > path.stat().st_size
            )
    with dataset:
        try:
            for variable in dataset.variables.values():
                variable.set_auto_maskandscale(False)
                variable.set_auto_chartostring(False)
                if variable.size:
                    variable[(-1,) * variable.ndim]
        except OSError, RuntimeError:
            return True
    return False


def _open_bytes(read: Callable[[], Any], **decoding: Any) -> xr.Dataset:
    import netCDF4

    def open_in_memory() -> Any:
        return netCDF4.Dataset("memory.nc", memory=read())

    manager = xr.backends.CachingFileManager(open_in_memory)
    return xr.open_dataset(xr.backends.NetCDF4DataStore(manager), **decoding)


def _mapped(path: Path) -> mmap.mmap:
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
