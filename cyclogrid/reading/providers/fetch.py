"""Downloading public station archives, when the user asks for them."""

import datetime
import functools
import os
import re
import time
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path

import requests
from rich import progress as bars
from rich.console import Console

from cyclogrid.core.atomic_write import atomic_write
from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import note
from cyclogrid.core.paths import AnyPath, PathName, StorageOptions, as_path
from cyclogrid.core.stage import stage

INMET_URL = "https://portal.inmet.gov.br/uploads/dadoshistoricos"
# A year of INMET's whole network is about 100 MB.
MAX_DOWNLOAD_BYTES = 2 * 10**9
MAX_EXPANDED_BYTES = 10 * 10**9

_FIRST_YEAR = 2000
_TIMEOUT_SECONDS = 60
_PAUSES_SECONDS = (1.0, 3.0, 9.0)
_BUSY_STATUSES = (408, 429, 500, 502, 503, 504)
_CHUNK_BYTES = 2**16
_MIRROR = "give a mirror (`base_url=`)"


@stage
def fetch_inmet(
    years: str | int | Iterable[int],
    out: PathName,
    *,
    base_url: str | None = None,
    refresh: bool = False,
    progress: bool = False,
    storage_options: StorageOptions = None,
) -> list[AnyPath]:
    """Download the yearly archives of Brazil's INMET.

    A dropped connection or a busy server is tried again three times, and a failed download replaces
    nothing. Credit INMET wherever you show results.

    Parameters
    ----------
    years
        Written like ``2023``, ``2022/2024`` or ``2019,2022/2024``.
    out
        The folder for the archives. A whole archive that is already there is kept.
    base_url
        A mirror that serves ``YEAR.zip``; by default the environment variable ``CYCLOGRID_INMET_URL``,
        or else INMET's own server.
    refresh
        Download an archive even if it is already there.
    progress
        Show a bar on a terminal.
    storage_options
        Options for fsspec, such as keys, if ``out`` is a URL.

    Returns
    -------
    list of paths
        One archive for each year, which `read` takes as it is.

    Examples
    --------
    >>> archives = fetch_inmet("2022/2024", "inmet")  # doctest: +SKIP
    """
    address = (base_url or os.environ.get("CYCLOGRID_INMET_URL") or INMET_URL).strip().rstrip("/")
    if not re.match(r"https?://[^/]", address, re.IGNORECASE):
        raise InputError(
            f"Cannot download from {address!r}. Give the address of a folder, starting with https:// or "
            "http:// (`base_url=`, CYCLOGRID_INMET_URL)."
        )
    paths = [as_path(out) / f"{year}.zip" for year in _parse_years(years)]
    for path in paths:
        if path.is_file() and not refresh:
            if not (fault := _zip_fault(path)):
                continue
            note(f"{path} {fault}, so it is downloaded again.")
        with atomic_write(path) as partial:
            _download(f"{address}/{path.name}", partial, path.stem, progress)
    return paths


def _parse_years(years: str | int | Iterable[int]) -> list[int]:
    text = ",".join(map(str, years)) if isinstance(years, Iterable) and not isinstance(years, str) else years
    latest, chosen = datetime.date.today().year, set[int]()
    for item in str(text).split(","):
        span = re.fullmatch(r"\s*(\d{4})\s*(?:(?:/|-|\.\.)\s*(\d{4})\s*)?", item)
        if not span:
            raise InputError(
                f"Cannot read the years {years!r}. Write them like 2024 or 2022/2024 (`years=`)."
            )
        first, last = int(span[1]), int(span[2] or span[1])
        if not _FIRST_YEAR <= first <= last <= latest:
            raise InputError(
                f"INMET has no archives for {item.strip()}. Give years from {_FIRST_YEAR} to {latest}, "
                "the earlier one first (`years=`)."
            )
        chosen.update(range(first, last + 1))
    return sorted(chosen)


def _download(url: str, path: Path, year: str, progress: bool) -> None:
    console = Console(stderr=True)
    columns = bars.TextColumn(f"INMET {year}"), bars.BarColumn(), bars.DownloadColumn()
    shown = progress and console.is_terminal
    with bars.Progress(*columns, console=console, transient=True, disable=not shown) as display:
        bar = display.add_task("", total=None)
        for attempt, pause in enumerate((*_PAUSES_SECONDS, None), 1):
            display.reset(bar)
            try:
                _stream_to_file(url, path, functools.partial(display.update, bar))
                break
            except requests.RequestException as error:
                if pause is None or not _is_transient(error):
                    cause, remedy = _explain_failure(error, url, year, bool(display.tasks[0].completed))
                    tries = f" ({attempt} tries)" if attempt > 1 else ""
                    raise InputError(f"{cause}{tries}. {remedy}, or {_MIRROR}.") from error
                time.sleep(max(pause, _retry_after(error)))
    if fault := _zip_fault(path):
        raise InputError(f"The download from {url} {fault}, and was discarded. Try again, or {_MIRROR}.")


def _stream_to_file(url: str, path: Path, show: Callable[..., None]) -> None:
    with requests.get(url, stream=True, timeout=_TIMEOUT_SECONDS) as response, path.open("w+b") as file:
        response.raise_for_status()
        total = int(response.headers.get("Content-Length", 0))
        for chunk in response.iter_content(_CHUNK_BYTES):
            file.write(chunk)
            if max(total, file.tell()) > MAX_DOWNLOAD_BYTES:
                raise InputError(
                    f"{url} is larger than the limit of {MAX_DOWNLOAD_BYTES / 1e9:g} GB, so it is no "
                    "yearly archive. Check the address (`base_url=`)."
                )
            show(total=total or None, completed=file.tell())
        file.seek(0)
        # If the server states no length, only the zip itself shows that the download broke off.
        if not total and b"PK".startswith(file.read(2)) and not zipfile.is_zipfile(file):
            raise requests.exceptions.ChunkedEncodingError


def _is_transient(error: requests.RequestException) -> bool:
    if error.response is not None:
        return error.response.status_code in _BUSY_STATUSES
    dropped = requests.ConnectionError | requests.Timeout | requests.exceptions.ChunkedEncodingError
    return isinstance(error, dropped) and not isinstance(error, requests.exceptions.SSLError)


def _retry_after(error: requests.RequestException) -> int:
    asked = "" if error.response is None else error.response.headers.get("Retry-After", "")
    return min(int(asked), _TIMEOUT_SECONDS) if asked.isdecimal() else 0


def _explain_failure(error: requests.RequestException, url: str, year: str, began: bool) -> tuple[str, str]:
    """Return the cause and the remedy. ``began`` says whether any bytes arrived."""
    if error.response is not None and error.response.status_code in (404, 410):
        return f"There is no archive for {year} at {url}", "Choose other years (`years=`)"
    if error.response is not None:
        return f"{url} answered with HTTP status {error.response.status_code}", "Try later"
    if began or isinstance(error, requests.exceptions.ChunkedEncodingError):
        return f"The download from {url} broke off, and was discarded", "Try again"
    if isinstance(error, requests.exceptions.SSLError):
        return f"No secure connection to {url} could be made", "Check this machine's certificates"
    if isinstance(error, requests.Timeout):
        return f"{url} gave no answer in {_TIMEOUT_SECONDS} s", "Try later"
    return f"Cannot connect to {url}", "Check the address, the network and any proxy"


def _zip_fault(path: AnyPath) -> str | None:
    """Say what is wrong with an archive, going by the checksums inside the zip."""
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            expanded = sum(member.file_size for member in archive.infolist())
            if expanded > MAX_EXPANDED_BYTES:
                return f"expands past the limit of {MAX_EXPANDED_BYTES / 1e9:g} GB"
            if not expanded:
                return "is an empty archive"
            return "is damaged" if archive.testzip() else None
    except zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError:
        return "is not a whole zip archive"
