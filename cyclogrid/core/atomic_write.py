"""Writing so that a failed or killed run leaves inputs and earlier results whole.

A result is made in a hidden folder, and takes its name only once it is complete. On a disk that is a rename.
An object store cannot rename, so there it is a copy, and a file `INCOMPLETE` marks a copy that is under way.
"""

import fnmatch
import itertools
import os
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import note
from cyclogrid.core.paths import (
    INCOMPLETE,
    AnyPath,
    PathName,
    Url,
    as_path,
    files_in,
    in_parallel,
    is_web,
    is_zarr,
)
from cyclogrid.core.scratch import check_not_removed, scratch_folder

# What GDAL appends to the name of a map, for the file that describes its bands.
SIDECAR = ".aux.xml"
_INCOMPLETE_TEXT = b"cyclogrid is replacing the files here, or was stopped while it did. If so, run again.\n"


@contextmanager
def atomic_write(path: PathName) -> Iterator[Path]:
    """Yield an unused local name. The file that is made there becomes ``path`` on success."""
    target = as_path(path).resolve()
    with _writing_to(target, path):
        _check_replaceable(target)
        with _local_scratch(target.parent) as folder:
            # Libraries choose a format by the suffix, and some cannot spell every name.
            yield (temporary := folder / f"result{target.suffix}")
            _check_replaceable(target)
            if (place := _put_in_place(temporary, target)) != target:
                raise InputError(_held_open(target, place))


@contextmanager
def atomic_store(path: PathName) -> Iterator[AnyPath]:
    """Yield an unused name beside ``path``. The Zarr store that is made there becomes ``path`` on success."""
    target = as_path(path).resolve()
    kind = f"partial.{zlib.crc32(os.fsencode(target.name)):x}"
    with _writing_to(target, path):
        _check_replaceable(target)
        with scratch_folder(target.parent, kind, only_writer_of=target) as folder:
            yield (temporary := folder / "result.zarr")
            check_not_removed(folder)
            _check_replaceable(target)
            if isinstance(target, Url):
                _copy_store(temporary, target)
            elif (place := _put_in_place(temporary, target)) != target:
                raise InputError(_held_open(target, place))


@contextmanager
def staged_folder(out: AnyPath, results: Iterable[str]) -> Iterator[Path]:
    """Yield a local folder whose files move into ``out`` on success, so that a failed run changes nothing.

    ``results`` names the files and folders that such a run may write. Those that an earlier run left, and
    this one does not replace, are named in a warning. Only one run at a time may write to ``out``.
    """
    is_new = not is_web(out) and not out.exists()
    try:
        with _writing_to(out, out), scratch_folder(out, "partial", only_writer_of=out) as staged:
            if isinstance(staged, Path):
                yield staged
            else:
                with _local_scratch(out) as folder:
                    yield folder
                    for name in _results_in(folder):
                        _move(folder / name, staged / name)
            check_not_removed(staged)
            _publish(staged, out, results)
    finally:
        if is_new and isinstance(out, Path):
            with suppress(OSError):
                out.rmdir()


def refuse_overwriting(outputs: Iterable[PathName], inputs: Iterable[PathName]) -> None:
    """Refuse an output that is an input under any name, holds one, or lies inside an input Zarr store."""
    sources = [as_path(source).resolve() for source in inputs]
    for output in outputs:
        target = as_path(output).resolve()
        for source in sources:
            if _overlaps(target, source) and source.exists():
                raise InputError(
                    f"Writing {output} would overwrite the input {source}. Choose another output (`out=`)."
                )


def _overlaps(target: Any, source: Any) -> bool:
    if isinstance(target, Url) != isinstance(source, Url):
        return False
    same = isinstance(target, Path) and target.exists() and source.exists() and target.samefile(source)
    return same or source.is_relative_to(target) or (target.is_relative_to(source) and is_zarr(source))


@contextmanager
def _writing_to(target: AnyPath, name: object) -> Iterator[None]:
    if is_web(target):
        raise InputError(f"Cannot write to the web address {target}. Give a folder or a bucket (`out=`).")
    try:
        yield
    except OSError as error:
        if isinstance(error, ConnectionError) or type(error).__module__.startswith("distributed"):
            raise
        cure = "the bucket exists" if isinstance(target, Url) else "the disk has room"
        raise InputError(
            f"Cannot write to {name}: {error.strerror or error}. Check that {cure} and that "
            "the folder can be written to, or choose another place (`out=`)."
        ) from error


def _local_scratch(folder: AnyPath) -> Any:
    return scratch_folder(folder if isinstance(folder, Path) else Path(tempfile.gettempdir()), "partial.file")


def _held_open(target: AnyPath, place: AnyPath) -> str:
    return (
        f"{target} is open in another program, or protected, and still holds the earlier result. "
        f"The new one is {place.name} beside it."
    )


def _results_in(folder: AnyPath) -> list[str]:
    return sorted(name for name in files_in(folder) if "/." not in f"/{name}")


def _publish(folder: AnyPath, out: AnyPath, results: Iterable[str]) -> None:
    patterns = [pattern for name in results for pattern in (name, name.replace(".", ".new*."))]
    present = {path.name: path for path in out.iterdir()}
    found = [present[name] for pattern in patterns for name in sorted(fnmatch.filter(present, pattern))]
    earlier = [f"{path.name}/{name}".rstrip("/") for path in found for name in (_results_in(path) or [""])]
    written, notes = _results_in(folder), []
    (out / INCOMPLETE).write_bytes(_INCOMPLETE_TEXT)
    for name in [name for name in written if not name.endswith(SIDECAR)]:
        place = _put_in_place(folder / name, out / name)
        if name + SIDECAR in written:
            _put_in_place(folder / (name + SIDECAR), place.with_name(place.name + SIDECAR))
        if place != out / name:
            notes.append(_held_open(out / name, place))
            written.append(place.name)
    (out / INCOMPLETE).unlink()
    if left := [name for name in earlier if name not in written]:
        notes.append(f"Not from this run, and left as they were in {out}: {', '.join(left)}.")
    for message in notes:
        note(message)


def _copy_store(source: AnyPath, target: Url) -> None:
    """Replace a store in a bucket. Its root is removed first and written last, so nobody opens a mixture."""
    (target / INCOMPLETE).write_bytes(_INCOMPLETE_TEXT)
    roots, new = {"zarr.json", ".zgroup", ".zmetadata"}, files_in(source).keys()
    for names in (roots, files_in(target).keys() - new - {INCOMPLETE}):
        in_parallel(lambda name: (target / name).unlink(), names)
    for names in (new - roots, new & roots):
        in_parallel(lambda name: _move(source / name, target / name), names)
    (target / INCOMPLETE).unlink()


def _put_in_place(temporary: AnyPath, target: AnyPath) -> AnyPath:
    """Move a result to its name, or beside it: Windows replaces no file that a spreadsheet holds open."""
    others = (target.with_name(f"{target.stem}.new{n or ''}{target.suffix}") for n in itertools.count())
    place = target
    while True:
        try:
            _move(temporary, place)
        except PermissionError:
            if not place.exists():
                raise
            place = next(others)
        else:
            return place


def _check_replaceable(target: AnyPath) -> None:
    """An existing folder is replaced only if it is empty, or is a Zarr store, whole or not."""
    if not target.exists() or target.is_file() or is_zarr(target):
        return
    if not target.is_dir():
        raise InputError(f"{target} is not an ordinary file. Choose another output (`out=`).")
    is_half_written = target.suffix.lower() == ".zarr" and (target / INCOMPLETE).exists()
    held = next((path.name for path in target.iterdir()), None)
    if held and not is_half_written:
        raise InputError(
            f"{target} is a folder that holds {held}, so it is not replaced. "
            "Move it away or choose another output (`out=`)."
        )


def _move(temporary: Any, target: AnyPath) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(target, Url):
        system, key = target.locate()
        with target.errors():
            if isinstance(temporary, Url):
                system.cp_file(temporary.locate()[1], key)
                return
            system.put_file(str(temporary), key)
        if target.info().get("size") != temporary.stat().st_size:
            raise OSError("it did not arrive whole")
    elif not target.exists() or (target.is_file() and temporary.is_file()):
        temporary.replace(target)
    else:
        # A folder cannot be renamed over another, so the old one steps aside until the new one is in place.
        previous = target.replace(temporary.with_name(".previous"))
        try:
            temporary.replace(target)
        except BaseException:
            previous.replace(target)
            raise
