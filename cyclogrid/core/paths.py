"""Paths and URLs. `as_path` turns either into an object with the methods of `pathlib.Path`."""

import io
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

from cyclogrid.core.errors import InputError, redact

type StorageOptions = Mapping[str, Any] | None

# This file lies in a folder or a Zarr store while its files are being replaced.
INCOMPLETE = "INCOMPLETE.txt"
_URL = re.compile(r"((?:\w+::)*[a-zA-Z][a-zA-Z0-9+.-]+)://")
_WEB = ("http", "https")
_CLOUD = {"s3": "s3", "s3a": "s3", "gs": "gs", "gcs": "gs"}
_BUCKET_OPTIONS = re.compile(r"'(key|secret|token|anon|profile|project|endpoint_url)':")
_SECRETS = re.compile(r"(?i)'[\w-]*(?:key|key_id|secret|token|password|authorization)': '([^']{4,})'")
_options: ContextVar[StorageOptions] = ContextVar("storage_options", default=None)


class Stamp(NamedTuple):
    """What tells one version of a file from another, without reading it."""

    size: int
    version: object
    """The time of the last write, or an object store's tag."""
    created: int = 0
    """On a disk, when the file's entry last changed. A copy cannot imitate this."""


@dataclass(frozen=True, repr=False, order=True)
class Url:
    """A file or folder that fsspec reaches. It prints without its password and query string."""

    base: str
    query: str = ""  # such as the signature of a signed link
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return redact(self.base)

    def __repr__(self) -> str:
        return f"Url({str(self)!r})"

    def __truediv__(self, name: str) -> Url:
        return replace(self, base=f"{self.base}/{name}") if name else self

    @property
    def protocol(self) -> str:
        return self.base.partition("://")[0]

    @property
    def name(self) -> str:
        name = str(self).rpartition("/")[2]
        return unquote(name) if is_web(self) else name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def parent(self) -> Url:
        rest = self.base.partition("://")[2]
        return replace(self, base=f"{self.protocol}://{rest.rpartition('/')[0]}")

    def with_name(self, name: str) -> Url:
        return self.parent / name

    def resolve(self) -> Url:
        return self

    absolute = resolve

    def is_relative_to(self, other: object) -> bool:
        return isinstance(other, Url) and f"{self.base}/".startswith(f"{other.base}/")

    def locate(self) -> tuple[Any, str]:
        """Return fsspec's file system, and the name by which it knows this file."""
        import fsspec

        # A cached listing would hide what others have written since, and quoting anew breaks a signature.
        defaults = {"use_listings_cache": False} if self.protocol in _CLOUD else {}
        defaults |= {"encoded": True} if "%" in self.query else {}
        try:
            return fsspec.core.url_to_fs(self.base + self.query, **{**defaults, **self.options})
        except ImportError as error:
            cure = "pip install 'cyclogrid[cloud]'" if self.protocol in (*_CLOUD, *_WEB) else error
            raise InputError(f"A library is missing to open {self}: {cure}") from None
        except (ValueError, TypeError) as error:
            raise InputError(f"Cannot open {self}: {self._quote(error)}. Check the URL.") from None

    def call(self, method: str, *arguments: Any, **options: Any) -> Any:
        """Call a method of the file system on this file."""
        system, key = self.locate()
        with self.errors():
            return getattr(system, method)(key, *arguments, **options)

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Turn the storage libraries' errors into a FileNotFoundError or an InputError with no secret."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            # fsspec reports every failure of a web server as a missing file.
            cause = (error.__cause__ if is_web(self) else None) or error
            if isinstance(cause, FileNotFoundError) or getattr(cause, "status", None) == 404:
                raise FileNotFoundError(self._quote(cause)) from None
            raise UnreachableError(
                f"Cannot reach {self}: {self._quote(cause)}. Check the URL, the network and your credentials."
            ) from None

    def _quote(self, error: BaseException) -> str:
        text = str(error) or type(error).__name__
        for secret in filter(None, [self.query, *_SECRETS.findall(repr(self.options))]):
            text = text.replace(secret, "")
        return redact(text).rstrip(".")

    def info(self) -> dict[str, Any]:
        """Return what fsspec knows of the file, such as its ``type``. It is empty if there is no file."""
        try:
            return self.call("info")
        except FileNotFoundError:
            return {}

    def exists(self) -> bool:
        return (is_web(self) and self.is_dir()) or bool(self.info())

    def is_file(self) -> bool:
        return not (is_web(self) and self.suffix == ".zarr") and self.info().get("type") == "file"

    def is_dir(self) -> bool:
        if is_web(self):  # A web server lists no folders, so only those with known files are recognised.
            return is_zarr(self) if self.suffix == ".zarr" else not self.query and self._holds_scores()
        return self.info().get("type") == "directory"

    def _holds_scores(self) -> bool:
        return not self.suffix and (self / "scores.nc").is_file()

    def iterdir(self) -> Iterator[Url]:
        names = {name.strip("/") for name in self.call("ls", detail=False)} - {self.locate()[1].strip("/")}
        return (self / name.rpartition("/")[2] for name in sorted(names))

    def matches(self) -> list[Url]:
        """List the files and folders that this URL matches as a pattern."""
        root = replace(self, base=re.split(r"[*?\[]", self.base)[0].rpartition("/")[0])
        start = len(root.locate()[1].rstrip("/")) + 1
        return [root / name[start:] for name in sorted(self.call("glob"))]

    def open(self, mode: str = "rb") -> IO[bytes]:
        if is_web(self) and not self._serves_ranges():
            return io.BytesIO(self.read_bytes())
        return self.call("open", mode)

    def _serves_ranges(self) -> bool:
        """Whether a web server can send a part of this file, which seeking needs."""
        with self.call("open", "rb", cache_type="none") as file, self.errors():
            try:
                file.seek(1)
                file.read(1)
            except ValueError:
                return False
        return True

    def read_bytes(self) -> bytes:
        return self.call("cat_file")

    def write_bytes(self, data: bytes) -> None:
        self.call("pipe_file", data)

    def mkdir(self, parents: bool = True, exist_ok: bool = True) -> None:
        # Object stores have no folders, and a mistyped name must not create a bucket.
        if self.protocol not in (*_CLOUD, "memory"):
            self.call("makedirs", exist_ok=True)

    def unlink(self, missing_ok: bool = True) -> None:
        with suppress(FileNotFoundError):
            self.call("rm_file")


class UnreachableError(InputError):
    """A file that this process cannot reach, or that is no longer the one that was opened."""


type AnyPath = Path | Url
type PathName = str | os.PathLike[str] | Url


def as_path(name: PathName) -> AnyPath:
    """Return a `Url` with the options of the enclosing `storage` block, or else a local `pathlib.Path`.

    >>> as_path("memory://bucket/results") / "scores.nc"
    Url('memory://bucket/results/scores.nc')
    """
    if isinstance(name, Url):
        return name
    text = os.fspath(name)
    if altered := re.match(r"(https?|s3|gs|gcs|memory|file):[/\\](?!/)", text):
        raise InputError(
            f"A URL starts with {altered[1]}:/ and lacks a slash, which pathlib removes. Give it as text."
        )
    if not (found := _URL.match(text)):
        return Path(text).expanduser()
    protocol = found[1].lower()
    if "::" in protocol:
        raise InputError(f"Cannot open the chained URL {text}. Give the plain URL.")
    if protocol in ("file", "local"):
        local = re.sub(r"^(localhost(?=/)|/(?=[A-Za-z]:))", "", text[found.end() :])
        return Path(local if Path(local).exists() else unquote(local)).expanduser()
    base, mark, query = text.partition("?") if protocol in _WEB else (text, "", "")
    return Url(f"{protocol}://{base[found.end() :].rstrip('/')}", mark + query, _options_for(protocol))


@contextmanager
def storage(options: StorageOptions) -> Iterator[None]:
    """Give fsspec's ``storage_options`` to every URL that `as_path` meets inside this block.

    None keeps the options of an enclosing block. ``{"s3": {...}, "https": {...}}`` sets them by protocol.
    """
    if options is not None and not isinstance(options, Mapping):
        raise InputError("Give `storage_options=` as a dictionary, such as {'anon': True}.")
    token = _options.set(_options.get() if options is None else options)
    try:
        yield
    finally:
        _options.reset(token)


def _options_for(protocol: str) -> Mapping[str, Any]:
    options = _options.get() or {}
    by_protocol = {_CLOUD.get(name, name): own for name, own in options.items() if isinstance(own, Mapping)}
    if set(by_protocol) & {protocol, *_WEB, *_CLOUD}:
        return by_protocol.get(_CLOUD.get(protocol, protocol), {})
    # A bucket's keys must not be sent to a web server that holds another input.
    return {} if protocol in _WEB and _BUCKET_OPTIONS.search(repr(options)) else options


def is_web(path: AnyPath) -> bool:
    return isinstance(path, Url) and path.protocol in _WEB


def is_zarr(path: AnyPath) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def stamp_of(path: AnyPath) -> Stamp | None:
    """Return a file's stamp, or None if there is no such file."""
    if isinstance(path, Url):
        return _stamp(info) if (info := path.info()).get("type") == "file" else None
    if not path.is_file():
        return None
    status = path.stat()
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def files_in(folder: AnyPath) -> dict[str, Stamp]:
    """Return the stamp of every file below a folder, by its relative name."""
    if isinstance(folder, Url):
        start, found = folder.locate()[1].rstrip("/") + "/", folder.call("find", detail=True)
        names = [name for name in found if name.startswith(start) and not name.endswith("/")]
        return {name.removeprefix(start): _stamp(found[name]) for name in names}
    paths = (Path(parent, name) for parent, _, names in os.walk(folder, followlinks=True) for name in names)
    return {path.relative_to(folder).as_posix(): stamp for path in paths if (stamp := stamp_of(path))}


def _stamp(info: Mapping[str, Any]) -> Stamp:
    version: Any = next(filter(None, map(info.get, ("ETag", "generation", "etag", "mtime", "created"))), None)
    return Stamp(info.get("size") or 0, version.timestamp() if hasattr(version, "timestamp") else version)


def read_range(path: AnyPath, start: int, size: int) -> bytes:
    if isinstance(path, Url):
        return path.call("cat_file", start=start, end=start + size)[:size]
    with path.open("rb") as file:
        file.seek(start)
        return file.read(size)


def remove(path: AnyPath) -> None:
    """Delete a file or a folder, as far as that is possible."""
    with suppress(OSError, InputError):
        if not path.is_dir():
            path.unlink()
        elif isinstance(path, Path):
            shutil.rmtree(path, ignore_errors=True)
        else:
            # fsspec's own recursive removal would read a name with brackets as a pattern.
            in_parallel(lambda name: (path / name).unlink(), files_in(path))


def in_parallel(function: Callable[[str], object], names: Iterable[str]) -> None:
    """Call a function on each file's name. Requests to an object store mostly wait, so many run at once."""
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(function, names))
