"""A progress bar for a long call, in a notebook or on a terminal. It counts Dask's tasks."""

import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any

from dask.callbacks import Callback

from cyclogrid.core.cluster import active_client

QUIET_SECONDS, _REFRESH_SECONDS = 1.0, 0.25
_labels: ContextVar[list[str] | None] = ContextVar("progress_labels", default=None)

# It gives the label, the tasks done, all tasks, and the time so far.
Status = Callable[[], tuple[str, int, int, str]]


@contextmanager
def progress_bar(label: str, implicit: bool = False) -> Iterator[None]:
    """Show a bar until the block ends. A bar inside another only gives the outer one its label.

    An ``implicit`` bar is one that nobody asked for. It shows only in a notebook, and relabels no other.
    """
    if (labels := _labels.get()) is not None:
        labels.append(labels[-1] if implicit else label)
        try:
            yield
        finally:
            labels.pop()
        return
    draw = _in_notebook if is_notebook() else _on_terminal if not implicit and sys.stderr.isatty() else None
    if draw is None:
        yield
        return
    labels, tasks, start = [label], _TaskCount(), time.monotonic()
    token = _labels.set(labels)
    try:
        with tasks, draw(lambda: (labels[-1], *tasks.count(), f"{time.monotonic() - start:.0f} s")):
            yield
    finally:
        _labels.reset(token)


def is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


@contextmanager
def _in_notebook(status: Status) -> Iterator[None]:
    """Draw plain HTML, which needs no widget library. A short call shows nothing."""
    from IPython.display import DisplayHandle

    display, ended = DisplayHandle(), threading.Event()

    def draw() -> None:
        show = display.display
        while not ended.wait(QUIET_SECONDS if show == display.display else _REFRESH_SECONDS):
            label, done, total, seconds = status()
            values = f' value="{done}" max="{total}"' if done < total else ""
            show({"text/html": f"<progress{values}></progress> {html.escape(label)}, {seconds}"}, raw=True)
            show = display.update
        if show == display.update:
            show({"text/html": ""}, raw=True)

    thread = threading.Thread(target=copy_context().run, args=(draw,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


@contextmanager
def _on_terminal(status: Status) -> Iterator[None]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table

    def bar() -> Table:
        row, (label, done, total, seconds) = Table.grid(padding=(0, 1)), status()
        row.add_row(f"{label:<26}", ProgressBar(total or None, done, 30), seconds)
        return row

    with Live(get_renderable=bar, console=Console(stderr=True), transient=True, refresh_per_second=4):
        yield


class _TaskCount(Callback):
    """Counts the tasks of the computation in hand, on threads or on a cluster."""

    def __init__(self) -> None:
        super().__init__()
        self.state: dict[str, Any] = {}
        self.earlier = set(client.futures) if (client := active_client()) else set()

    def _start_state(self, graph: object, state: dict[str, Any]) -> None:
        self.state = state

    def count(self) -> tuple[int, int]:
        if client := active_client():
            states = [state.status for key, state in client.futures.copy().items() if key not in self.earlier]
            return states.count("finished"), len(states)
        counts = [len(self.state.get(name, ())) for name in ("finished", "ready", "waiting", "running")]
        return counts[0], sum(counts)
