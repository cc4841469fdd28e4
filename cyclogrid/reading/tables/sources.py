"""Finding the files that paths, patterns, folders and zips name, and reading their bytes."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from cyclogrid.core.errors import InputError
from cyclogrid.core.paths import (
    INCOMPLETE,
    AnyPath,
    PathName,
    UnreachableError,
    Url,
    as_path,
    is_zarr,
    read_range,
)
from cyclogrid.core.relay import OpenedFile, file_stamp, here_or_on_worker, open_file
from cyclogrid.reading import limits

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_NOT_DATA = re.compile(
    r"(?i)^(readme|licen[cs]e|thumbs\.db|metadaten_(?!geographie))|"
    r"\.(md|pdf|png|jpe?g|svg|html?|toml|py|ipynb)$"
)
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


class UnreadableError(InputError):
    """A file that holds no usable table. Among other files it is skipped with a warning."""


@dataclass(frozen=True)
class TableSource:
    """A file, or one member of a zip."""

    path: AnyPath
    file: OpenedFile
    size: int
    member: str | None = None
    packed: tuple[int, ...] = ()  # when the member was written, as its zip records it

    def __str__(self) -> str:
        return f"{self.member} in {self.path.name}" if self.member else str(self.path)

    @property
    def stem(self) -> str:
        name = PurePosixPath(self.member).name if self.member else self.path.name
        return re.sub(r"(?i)(\.[a-z][a-z0-9]{1,6})?(\.(gz|bz2|xz))?$", "", name)


def input_files(inputs: PathName | Iterable[PathName]) -> list[AnyPath]:
    """List the files that paths, patterns and folders name, each once. A zip or a Zarr store is one file."""
    names = [inputs] if isinstance(inputs, str | os.PathLike | Url) else list(inputs)
    if not names:
        raise InputError("No input was given. Name a file, a folder, a zip or a pattern such as data/*.csv.")
    found = [path for name in names for path in _expand(name)]
    return list({path.resolve(): path for path in found}.values())


def is_store(path: AnyPath) -> bool:
    """Say whether the path is a Zarr store, or a NetCDF file under any name."""
    if not (isinstance(path, Path) and path.exists()) and path.suffix.lower() in (".csv", ".zip", ".gz"):
        return False  # Looking at each of many remote files would be slow.
    return here_or_on_worker(_is_store, path.absolute())


def _is_store(path: AnyPath) -> bool:
    if path.is_dir():
        return True
    try:
        return read_range(path, 0, 4) in _NETCDF_MARKS
    except FileNotFoundError:
        raise UnreachableError(f"{path} does not exist. Check the path.") from None
    except OSError:
        return False


def _open_zip(path: AnyPath) -> zipfile.ZipFile:
    return zipfile.ZipFile(path if isinstance(path, Path) else path.open("rb"))


def _members(path: AnyPath) -> list[zipfile.ZipInfo]:
    with _open_zip(path) as archive:
        return [member for member in archive.infolist() if not member.is_dir()]


def sources_in(path: AnyPath) -> list[TableSource]:
    path = path.absolute()
    is_zip = path.suffix.lower() == ".zip"
    file = open_file(path, file_stamp, may_grow=not is_zip)
    if not is_zip:
        return [_within_limit(TableSource(path, file, file.stamps[""].size))]
    try:
        members = file.run(_members, file.path)
    except _DAMAGE as error:
        raise UnreadableError(f"{path} is not a whole zip archive ({error}). Fetch it again.") from error
    for member in members:
        if re.search(r"^[/\\]|^\w:|(^|[/\\])\.\.[/\\]", member.filename):
            raise InputError(
                f"{path} has a member that points outside the archive, {member.filename!r}. "
                "Make the zip again with plain relative names."
            )
    expanded = sum(member.file_size for member in members)
    if expanded > limits.MAX_ZIP_BYTES:
        raise InputError(
            f"{path} expands to {expanded / 2**30:.1f} GiB, and the limit for a zip is "
            f"{limits.MAX_ZIP_BYTES / 2**30:g} GiB. Unpack it and give the folder."
        )
    wanted = [member for member in members if _may_hold_data(PurePosixPath(member.filename).parts)]
    if not wanted:
        raise UnreadableError(f"{path} holds no data files. Check that it is the right archive.")
    return [
        _within_limit(TableSource(path, file, member.file_size, member.filename, member.date_time))
        for member in wanted
    ]


class Opener(ExitStack):
    """Reads sources, and opens each zip once for all its members."""

    def __init__(self) -> None:
        super().__init__()
        self._archives: dict[OpenedFile, zipfile.ZipFile] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Opener, ()

    def read(self, source: TableSource) -> bytes:
        with _file_errors(source):
            data = source.file.run(self._packed_bytes, source)
            for mark, decompress in _COMPRESSIONS.items():
                if data.startswith(mark):
                    return _expanded(decompress(io.BytesIO(data)), source)
            return data

    def _packed_bytes(self, source: TableSource) -> bytes:
        if source.member is None:
            return source.file.path.read_bytes()
        if source.file not in self._archives:
            self._archives[source.file] = self.enter_context(_open_zip(source.file.path))
        with self._archives[source.file].open(source.member) as member:
            return member.read(source.size)


@contextmanager
def _file_errors(source: TableSource) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise UnreadableError(f"{source} may not be read. Check its permissions.") from error
    except _DAMAGE as error:
        raise UnreadableError(f"{source} is damaged or cut short ({error}). Fetch it again.") from error


def _expanded(stream: IO[bytes], source: TableSource) -> bytes:
    expanded = io.BytesIO()
    while block := stream.read(2**24):
        expanded.write(block)
        _within_limit(replace(source, size=expanded.tell()))
    return expanded.getvalue()


def _within_limit(source: TableSource) -> TableSource:
    if source.size > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{source} holds more than {limits.MAX_FILE_BYTES / 2**30:g} GiB, the limit for one table. "
            "Split it by station or by year, or convert it to NetCDF or Zarr."
        )
    return source


def _expand(name: PathName) -> list[AnyPath]:
    if not isinstance(name, str | os.PathLike | Url):
        raise InputError(
            f"Cannot read a {type(name).__name__}. Give a path, a DataFrame or an xarray object."
        )
    if not str(name).strip():
        raise InputError("An input's name is empty. Name a file, a folder, a zip or a pattern.")
    path = as_path(name)
    if path != path.absolute():  # A relative path means this process's working folder.
        return _matching_files(path)
    return here_or_on_worker(_matching_files, path)


def _matching_files(path: AnyPath) -> list[AnyPath]:
    matches: Sequence[AnyPath] = [path]
    if not path.exists():
        if not re.search(r"[*?\[]", str(path)):
            raise UnreachableError(f"{path} does not exist. Check the path.")
        matches = path.matches() if isinstance(path, Url) else _glob(path)
        if not matches:
            raise UnreachableError(f"No file matches {path}. Check the pattern and the working folder.")
    files = [file for match in matches for file in _files_under(match)]
    if not files:
        raise UnreachableError(f"{path} holds no data files. Check the path.")
    return files


def _glob(pattern: Path) -> list[Path]:
    return sorted(map(Path, glob.glob(str(pattern), recursive=True)))  # noqa: PTH207


def _files_under(path: AnyPath) -> Iterator[AnyPath]:
    if path.is_file() or is_zarr(path) or (path.suffix == ".zarr" and (path / INCOMPLETE).exists()):
        yield path
    elif path.is_dir():
        children: list[Any] = sorted(path.iterdir())
        for child in children:
            is_linked_folder = isinstance(child, Path) and child.is_symlink() and child.is_dir()
            if _may_hold_data([child.name]) and not is_linked_folder:
                yield from _files_under(child)


def _may_hold_data(parts: Sequence[str]) -> bool:
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in parts)
    return not hidden and not _NOT_DATA.search(parts[-1])
