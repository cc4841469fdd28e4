"""Where the work runs: threads, a local cluster, or a user's cluster. Its failures become clear errors."""

import logging
import signal
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import dask
import dask.threaded
from dask.base import get_scheduler
from dask.utils import parse_bytes, parse_timedelta
from threadpoolctl import threadpool_limits

from cyclogrid import __version__
from cyclogrid.core.errors import InputError

CONNECT_SECONDS, FIRST_WORKER_SECONDS, STALL_SECONDS = 5, 10, 30
MAX_WORKERS = 512
_MORE_MEMORY = "Give each worker more (`memory_limit=`), or ask for fewer horizons or methods."
# Dask's default makes the C library return every freed array to the system, and fault the next one in anew.
# Whole blocks must still go back: kept on the heap, they fragment it until the worker seems full.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 16 * 2**20, "MALLOC_MMAP_THRESHOLD_": 2**20}
_WORKER_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
_PATIENCE = "distributed.scheduler.no-workers-timeout"
_LATE_WORKERS = f"workers-without-cyclogrid-{__version__}"

_watched: ContextVar[Any] = ContextVar("watched_client", default=None)
_checked: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()


@contextmanager
def dask_scheduler(
    workers: int | None = None, memory_limit: str | None = None, scheduler: str | None = None
) -> Iterator[None]:
    """Run Dask on local workers or on a scheduler. Without either, use the active client or threads."""
    if memory_limit is not None and workers is None:
        raise InputError("`memory_limit=` is the limit of each local worker. Give `workers=` with it.")
    # Dask fills the cores with blocks, and linear algebra threads on top would only compete.
    with threadpool_limits(1), ExitStack() as stack:
        if workers is None and scheduler is None:
            if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
                # Dask would import that package, for half a second, only to find that no client is active.
                stack.enter_context(dask.config.set(scheduler=dask.threaded.get))
        elif scheduler is not None:
            _wait_for_first_worker(stack.enter_context(_connect(scheduler)))
        else:
            from distributed import Client

            stack.enter_context(Client(stack.enter_context(_local_cluster(workers or 0, memory_limit))))
        with watch_cluster():
            yield


def active_client() -> Any:
    """Return the `distributed` client that Dask would compute on, or None for threads."""
    distributed = sys.modules.get("distributed")
    client = getattr(get_scheduler(), "__self__", None) if distributed and not current_worker() else None
    return client if distributed and isinstance(client, distributed.Client) else None


def current_worker() -> Any:
    """Return the worker whose task this thread is running, or None."""
    with suppress(KeyError, AttributeError, ValueError):
        return sys.modules["distributed"].get_worker()
    return None


@contextmanager
def watch_cluster() -> Iterator[None]:
    """End the block with a clear error if the active client's cluster cannot finish its work.

    Dask alone would wait for ever on a cluster that is empty or paused, or whose workers lack the package.
    """
    if (client := active_client()) is None or client is _watched.get() or client.asynchronous:
        yield
        return
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    token, ended, faults = _watched.set(client), threading.Event(), list[InputError]()
    address = client.scheduler.address if client.scheduler else "its address"
    try:
        _check_versions(client)
        earlier = set(client.futures), client.get_events(_LATE_WORKERS)
        threading.Thread(target=_watch, args=(client, *earlier, ended, faults), daemon=True).start()
        yield
    except Exception as error:
        if client.status != "running" or isinstance(error, CommClosedError):
            raise InputError(
                f"The connection to the Dask scheduler at {address} was lost. Start it again, and run again."
            ) from None
        if faults:
            raise faults[0] from None
        if isinstance(error, KilledWorker):
            raise InputError(
                f"Several workers died on the same block, most likely for lack of memory. {_MORE_MEMORY}"
            ) from error
        raise
    finally:
        ended.set()
        _watched.reset(token)


def _watch(
    client: Any, earlier: set[Any], reports: Any, ended: threading.Event, faults: list[InputError]
) -> None:
    """Look for a fault each second. After one, cancel the block's futures, which wakes whatever waits."""
    from distributed import Future

    last_progress = time.monotonic()
    while not ended.wait(1):
        try:
            states = {key: state.status for key, state in client.futures.copy().items() if key not in earlier}
            pending = [key for key, status in states.items() if status in ("pending", "lost")]
            if faults:
                client.cancel([Future(key, client) for key in pending])
                continue
            for report in client.get_events(_LATE_WORKERS):
                if report not in reports:
                    _check_version(f"worker {report[1][0]}", report[1][1])
            workers = client.scheduler_info(n_workers=-1)["workers"].values()
            is_stalled = all(
                worker["status"] == "paused" and not worker["metrics"]["task_counts"].get("executing")
                for worker in workers
            )
            if not (pending and is_stalled):
                last_progress = time.monotonic()
            elif workers and time.monotonic() - last_progress > 2 * STALL_SECONDS:
                raise InputError(f"Every worker has paused for lack of memory. {_MORE_MEMORY}")
            elif not workers and time.monotonic() - last_progress > _patience(client, STALL_SECONDS):
                raise _no_workers(client)
        except InputError as error:
            faults.append(error)
        except Exception:  # The block itself notices a scheduler that is lost.
            continue


def _patience(client: Any, seconds: float) -> float:
    """Say how long a cluster may be empty. One that has asked a batch queue for workers may wait for ever."""
    if limit := dask.config.get(_PATIENCE, None):
        return parse_timedelta(limit)
    is_queued = getattr(client.cluster, "plan", None) and type(client.cluster).__name__ != "LocalCluster"
    return float("inf") if is_queued else seconds


def _no_workers(client: Any) -> InputError:
    address = client.scheduler.address
    return InputError(
        f"The scheduler at {address} has no workers. Start some with `dask worker {address}`. "
        f"To wait longer for them, set Dask's {_PATIENCE}."
    )


def _wait_for_first_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_patience(client, FIRST_WORKER_SECONDS))
    except TimeoutError:
        raise _no_workers(client) from None


def _local_cluster(workers: int, memory_limit: str | None) -> Any:
    from distributed import LocalCluster

    if not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"Cannot start {workers} workers. Give `workers=` from 1 to {MAX_WORKERS}.")
    try:
        limit = "auto" if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        limit = 0
    if isinstance(limit, int) and limit < 2**29:
        raise InputError(
            f"Cannot use {memory_limit!r} as `memory_limit=`. Give at least 512MiB, such as 2GiB."
        )
    environment = dask.config.get(_WORKER_ENVIRONMENT) | _ALLOCATOR
    with dask.config.set({_WORKER_ENVIRONMENT: environment}), _children_ignore_ctrl_c():
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=limit,
            host="127.0.0.1",
            dashboard_address=None,
            # Else the scheduler takes port 8787, and a second run warns that it is in use.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )


@contextmanager
def _children_ignore_ctrl_c() -> Iterator[None]:
    """A terminal sends Ctrl-C to every process. Workers inherit this thread's mask, and so stay quiet."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # It would clear the mask when it starts.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, TimeoutError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and give the address "
            "that it prints, such as tcp://127.0.0.1:8786 (`scheduler=`)."
        ) from error


def _check_versions(client: Any) -> None:
    """Refuse a scheduler or a worker without this release, and make later workers report their own."""
    from distributed import WorkerPlugin

    release, topic = __version__, _LATE_WORKERS

    # These are nested, so that they travel by value to a process that lacks this module.
    def installed_version() -> str:
        try:
            return str(__import__("cyclogrid").__version__)
        except ImportError:
            return ""

    class ReportOtherVersion(WorkerPlugin):
        """A worker without the package stops at its first task, so it must speak before that."""

        name, idempotent = topic, True

        async def setup(self, worker: Any) -> None:
            if (version := installed_version()) != release:
                await worker.scheduler.log_event(topic=topic, msg=[worker.address, version])

    checked = _checked.setdefault(client, set())
    if new := [address for address in client.nthreads() if address not in checked]:
        for address, version in client.run(installed_version, workers=new, on_error="ignore").items():
            _check_version(f"worker {address}", version)
    if "scheduler" not in checked:
        _check_version("scheduler", client.run_on_scheduler(installed_version))
        client.register_plugin(ReportOtherVersion())
    checked.update([*new, "scheduler"])


def _check_version(process: str, version: str) -> None:
    if version != __version__:
        state = f"has cyclogrid {version}" if version else "cannot import cyclogrid"
        raise InputError(
            f"The Dask {process} {state}. Install cyclogrid {__version__} where the scheduler and every "
            "worker run, and start them again."
        )
