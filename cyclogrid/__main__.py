"""The console script. It has the process to itself, so only this module changes the process's state."""

import atexit
import gc
import importlib
import io
import logging
import signal
import sys
from pathlib import Path

from cyclogrid.cli import main

_COMMANDS_WITH_GROUPBY = {"demo", "run", "fit"}
_COMMANDS_WITH_METHODS = {"demo", "run", "synthetic"}


def console_script() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A station's name may lie outside the console's code page.
            stream.reconfigure(errors="backslashreplace")
    # A batch system's request to stop then removes partial files, as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # The libraries make a million objects, which the collector would search again and again, and at exit.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # A lost cluster gets one message of ours, in place of the tracebacks that Dask would log.
    logging.disable(logging.ERROR)
    if _COMMANDS_WITH_METHODS & set(sys.argv[1:2]):
        # `--methods module:name` may name a file in the current folder. Installed packages come first.
        sys.path.append(str(Path.cwd()))
    if _COMMANDS_WITH_GROUPBY & set(sys.argv[1:2]) and not {"-h", "--help"} & set(sys.argv):
        _import_groupby_without_numba()
    main()


def _import_groupby_without_numba() -> None:
    """flox's helper has optional numba kernels, which take two seconds to load and are never used."""
    if "numba" not in sys.modules:
        sys.modules["numba"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("numpy_groupies")
        finally:
            del sys.modules["numba"]


if __name__ == "__main__":
    console_script()
