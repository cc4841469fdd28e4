"""Hidden folders for work in progress. The next run removes those that a killed run left behind."""

import os
import re
import secrets
import socket
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from cyclogrid.core.errors import InputError
from cyclogrid.core.paths import AnyPath, remove

# A run writes the time into this file in its folder, so that other machines can tell that it is alive.
_ALIVE = ".alive"
HEARTBEAT_SECONDS, DEAD_SECONDS = 10, 120
_NAME = re.compile(r"\.(?P<kind>[\w.]+)-(?P<machine>[0-9a-f]{8})-(?P<process>\d+)-[0-9a-f]{8}")


@contextmanager
def scratch_folder(parent: AnyPath, kind: str, only_writer_of: AnyPath | None = None) -> Iterator[AnyPath]:
    """Make a hidden folder in ``parent``, and remove it afterwards.

    With ``only_writer_of``, refuse to start while another run that is alive has a folder of this kind.
    """
    folder = parent / f".{kind}-{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
    ended = threading.Event()
    heartbeat = threading.Thread(target=_keep_alive, args=(folder, ended), daemon=True)
    heartbeat.start()
    try:
        folder.mkdir(parents=True)
        _write_time(folder)
        rivals = _remove_dead(folder, kind)
        if only_writer_of and rivals and folder.name < min(rivals):
            time.sleep(1)  # Of two runs that start together, the other one now gives up.
            rivals = _remove_dead(folder, kind)
        if only_writer_of and rivals:
            raise InputError(
                f"Another run is writing {only_writer_of}. Wait for it, or choose another place (`out=`). "
                f"A run that was killed on another machine counts as alive for {DEAD_SECONDS} s."
            )
        yield folder
    finally:
        ended.set()
        heartbeat.join()
        remove(folder)


def check_not_removed(folder: AnyPath) -> None:
    if not (folder / _ALIVE).exists():
        raise InputError(f"{folder} was removed while this run was writing to it. Run again.")


def _machine() -> str:
    """Identify the machine, or the container, in which a process's number means that process."""
    namespace = Path("/proc/self/ns/pid")
    name = f"{socket.gethostname()} {namespace.exists() and namespace.stat().st_ino}"
    return f"{zlib.crc32(name.encode()):08x}"


def _write_time(folder: AnyPath) -> None:
    (folder / _ALIVE).write_bytes(b"%d" % time.time())


def _keep_alive(folder: AnyPath, ended: threading.Event) -> None:
    while not ended.wait(HEARTBEAT_SECONDS):
        with suppress(OSError, InputError):
            check_not_removed(folder)
            _write_time(folder)


def _remove_dead(own: AnyPath, kind: str) -> list[str]:
    """Remove the folders of dead runs beside this one, and name those of this kind that are left."""
    alive = []
    for folder in own.parent.iterdir():
        if folder == own or not (owner := _NAME.fullmatch(folder.name)):
            continue
        if (owner["machine"] == _machine() and _has_ended(int(owner["process"]))) or _is_silent(folder):
            remove(folder)
        elif owner["kind"] == kind:
            alive.append(folder.name)
    return alive


def _has_ended(process: int) -> bool:
    try:
        return psutil.Process(process).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _is_silent(folder: AnyPath) -> bool:
    try:
        last = int((folder / _ALIVE).read_bytes() or time.time())
    except FileNotFoundError:
        # On a disk, a new folder exists a moment before its first file.
        last = int(folder.stat().st_mtime) if isinstance(folder, Path) and folder.exists() else 0
    except OSError, ValueError:
        return False
    return time.time() - last > DEAD_SECONDS
