"""Reading Zarr stores on a disk or at a URL.

Zarr reads an absent chunk as blanks or zeros. Here, each chunk is checked against the store's listing from
the time it was opened, and a store of cyclogrid's own must hold every chunk.
"""

import asyncio
import json
from collections.abc import AsyncIterator, Sequence
from typing import Any

import xarray as xr
from zarr.abc.store import Store

from cyclogrid.core.paths import AnyPath, Stamp, UnreachableError, files_in, is_web, read_range, stamp_of
from cyclogrid.core.relay import OpenedFile, file_stamp

# It names the arrays of a store in which blank chunks are written too. xarray hides attributes with this
# prefix, so a copy that another program writes does not inherit it.
ARRAYS_ATTRIBUTE = "_nc_cyclogrid_arrays"
_ROOTS = ("zarr.json", ".zgroup")


def store_stamps(path: AnyPath) -> dict[str, Stamp]:
    """List the stamps of a store's files, its root's first. A web server shows only the root."""
    files = {root: stamp_of(path / root) for root in _ROOTS} if is_web(path) else files_in(path)
    stamps = {name: stamp for name in (*_ROOTS, *files) if (stamp := files.get(name))}
    if not stamps.keys() & _ROOTS:
        raise UnreachableError(
            f"{path} is not a complete Zarr store. If a write to it was interrupted, write it again."
        )
    return stamps


def open_zarr(file: OpenedFile, **decoding: Any) -> xr.Dataset:
    root = json.loads((file.path / next(iter(file.stamps))).read_bytes())
    arrays = root.get("attributes", {}).get(ARRAYS_ATTRIBUTE, [])
    store: Any = _CheckedStore(file, arrays)
    # Another program's store on a web server can be listed only through its consolidated metadata.
    return xr.open_dataset(store, engine="zarr", consolidated=is_web(file.path) and not arrays, **decoding)


class _CheckedStore(Store):
    supports_writes, supports_deletes, supports_listing = False, False, True

    def __init__(self, file: OpenedFile, arrays: Sequence[str]) -> None:
        super().__init__(read_only=True)
        self.file, self.arrays = file, arrays

    def __eq__(self, other: object) -> bool:
        return self is other

    def _read(self, key: str, part: Any) -> bytes | None:
        path = self.file.path / key
        try:
            if key in self.file.stamps or is_web(path):
                return path.read_bytes() if part is None else _read_part(path, part)
        except FileNotFoundError:
            pass
        except OSError as error:
            raise UnreachableError(f"Cannot read {path}: {error.strerror}.") from error
        finally:
            # Zarr probes for many files of metadata that are absent.
            is_probe = key not in self.file.stamps and path.name.startswith((".", "zarr.json"))
            if not (is_probe or is_web(path)):
                self.file.check(key)
        array, _, name = key.partition("/")
        if array in self.arrays and name.startswith(("c", "zarr.json")):
            raise OSError(f"its file {key} is missing")
        return None

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        data = await asyncio.to_thread(self._read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def exists(self, key: str) -> bool:
        return key in self.file.stamps

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        start = f"{prefix.rstrip('/')}/".lstrip("/")
        below = [name[len(start) :] for name in (*self.file.stamps, *self.arrays) if name.startswith(start)]
        for name in sorted({name.partition("/")[0] for name in below}):
            yield name

    def _not_for_reading(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError

    set = delete = list = list_prefix = get_partial_values = _not_for_reading


def _read_part(path: AnyPath, part: Any) -> bytes:
    """Read one of Zarr's three kinds of range, which a store with shards asks for."""
    if hasattr(part, "end"):
        return read_range(path, part.start, part.end - part.start)
    size = file_stamp(path)[""].size
    start = part.offset if hasattr(part, "offset") else max(size - part.suffix, 0)
    return read_range(path, start, size - start)
