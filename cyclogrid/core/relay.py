"""Reaching a file from a process that cannot see it, since a client and its workers may share no disk.

A worker that lacks a file asks the client to read or write one block for it, and its task waits for the
answer. So the client holds only a few blocks, a task that Dask repeats simply asks again, and a worker that
joins late needs no preparation. A client that lacks a file asks its workers. All goes through the scheduler.
"""

import asyncio
import contextvars
import functools
import pickle
import secrets
import sys
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from cyclogrid.core.cluster import FIRST_WORKER_SECONDS, current_worker
from cyclogrid.core.paths import AnyPath, Stamp, UnreachableError, is_web, stamp_of

_PROCESS = f"cyclogrid-{secrets.token_hex(8)}"
_answering = threading.Semaphore(4)  # the blocks that the client holds at once
_requests: dict[str, bytes] = {}
_answers: dict[str, Future[bytes]] = {}


@dataclass(frozen=True)
class Home:
    """The client that sent this object to a cluster. A copy on a worker can call functions there."""

    topic: str = _PROCESS

    @property
    def is_here(self) -> bool:
        return self.topic == _PROCESS or current_worker() is None

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickling is the only sign that a graph goes to a cluster, if the user calls `.compute()`.
        for client in (clients := _clients()):
            client.subscribe_topic(
                _PROCESS, functools.partial(_on_request, contextvars.copy_context(), client)
            )
        return Home, (_PROCESS if clients else self.topic,)

    def call[Result](self, function: Callable[..., Result], *arguments: Any) -> Result:
        if self.is_here:
            return function(*arguments)
        worker, ticket = current_worker(), secrets.token_hex(8)
        task = worker.state.tasks[worker.get_current_task()]
        _requests[ticket], _answers[ticket] = cloudpickle.dumps((function, arguments)), Future()
        try:
            worker.log_event(self.topic, {"worker": worker.address, "ticket": ticket})
            while task.state != "cancelled" and worker.status.name in ("running", "paused"):
                with suppress(TimeoutError):
                    return _unpack(_answers[ticket].result(timeout=1))
            from distributed import Reschedule

            raise Reschedule
        finally:
            _requests.pop(ticket, None)
            del _answers[ticket]


@dataclass(frozen=True)
class OpenedFile:
    """A file or a Zarr store as it was when it was opened. No other version of it is ever read."""

    path: AnyPath
    stamps: Mapping[str, Stamp] = field(compare=False, repr=False)
    """The stamp of each file in a store. The first one stands for the whole; a plain file's name is empty."""
    opened_by: str = _PROCESS
    may_grow: bool = False
    """A table is read whole and at once, so the rows that a logger has added since do no harm."""
    home: Home = field(default_factory=Home)
    key: str = field(default_factory=lambda: secrets.token_hex(8))

    def run[Result](self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a function in a process that sees the file: this one, or else the client, or else a worker."""
        if self.home.is_here:
            return here_or_on_worker(self._run_here, function, *arguments)
        try:
            return self._run_here(function, *arguments)
        except UnreachableError, OSError:
            return self.home.call(self.run, function, *arguments)

    def _run_here[Result](self, function: Callable[..., Result], *arguments: Any) -> Result:
        self.check()
        try:
            return function(*arguments)
        finally:
            self.check()

    def check(self, name: str | None = None) -> None:
        """Refuse the file, or the store's file of this name, if this process sees another version or none."""
        name = next(iter(self.stamps)) if name is None else name
        now, then = stamp_of(self.path / name), self.stamps.get(name)
        if now == then:
            return
        # Only another machine can hold a look-alike copy. Here, a new permission or link changes nothing.
        if now and then and self.opened_by == _PROCESS:
            has_grown = self.may_grow and (now.size > then.size or is_web(self.path))
            if has_grown or now[:2] == then[:2]:
                return
        state = "has changed" if now else "has been removed"
        raise UnreachableError(f"{self.path / name} {state} since it was opened. Read it again.")


def open_file(path: AnyPath, list_stamps: Callable[[AnyPath], Any], may_grow: bool = False) -> OpenedFile:
    """Record the present version of a file that this process sees, or else that a worker sees."""
    stamps, process = here_or_on_worker(_stamps_and_process, list_stamps, path.resolve())
    return OpenedFile(path.resolve(), stamps, process, may_grow)


def _stamps_and_process(list_stamps: Callable[[AnyPath], Any], path: AnyPath) -> tuple[Any, str]:
    return list_stamps(path), _PROCESS


def file_stamp(path: AnyPath) -> dict[str, Stamp]:
    if (stamp := stamp_of(path)) is None:
        raise UnreachableError(f"{path} does not exist. Check the path.")
    return {"": stamp}


def here_or_on_worker[Result](function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function here. If it cannot reach its file, call it on one worker after another."""
    try:
        return function(*arguments)
    except UnreachableError:
        for client in _clients():
            with suppress(TimeoutError):
                client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
            for worker in client.nthreads():
                for answer in _ask(client, function, arguments, [worker]).values():
                    with suppress(UnreachableError):
                        return _unpack(answer)
        raise


def every_worker_sees(client: Any, file: OpenedFile) -> bool:
    return not any(pickle.loads(answer)[1] for answer in _ask(client, file.check, ()).values())


def _clients() -> list[Any]:
    """List this process's open clients. Dask has no public way to find those that are not the default."""
    distributed = sys.modules.get("distributed")
    if distributed is None or current_worker() is not None:
        return []
    known = list(getattr(distributed.Client, "_instances", ()))
    with suppress(ValueError):
        known = known or [distributed.default_client()]
    running = [client for client in known if client.status == "running" and not client.asynchronous]
    return [client for client in running if not client.id.startswith("Client-worker")]


def _ask(client: Any, function: Any, arguments: Any, workers: list[str] | None = None) -> dict[str, bytes]:
    """Call a function beside the workers' tasks, so that it never waits for a free thread."""
    request = cloudpickle.dumps((function, arguments))
    return client.run(_answer_in_thread, request, workers=workers, on_error="ignore")


async def _answer_in_thread(request: bytes) -> bytes:
    return await asyncio.to_thread(_answer, request)


def _answer(request: bytes) -> bytes:
    try:
        function, arguments = pickle.loads(request)
        return cloudpickle.dumps((function(*arguments), None))
    except Exception as error:
        return cloudpickle.dumps((None, error))


def _unpack(answer: bytes) -> Any:
    result, error = pickle.loads(answer)
    if error is not None:
        raise error
    return result


def _on_request(context: contextvars.Context, client: Any, event: tuple[float, dict[str, str]]) -> None:
    """Answer in the context of the call that sent the graph, so that notes reach that call."""
    threading.Thread(target=context.copy().run, args=(_serve, client), kwargs=event[1], daemon=True).start()


def _serve(client: Any, worker: str, ticket: str) -> None:
    run = functools.partial(client.run, workers=[worker], on_error="ignore")
    # If the worker or the scheduler is lost meanwhile, no task is left that waits for this answer.
    with _answering, suppress(Exception):
        if request := run(_take_request, ticket).get(worker):
            run(_give_answer, ticket, _answer(request))


def _take_request(ticket: str) -> bytes | None:
    return _requests.pop(ticket, None)


def _give_answer(ticket: str, answer: bytes) -> None:
    if waiting := _answers.get(ticket):
        waiting.set_result(answer)
