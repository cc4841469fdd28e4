"""The command line: argument parsing, progress and messages. Heavy libraries load inside the commands."""

import signal
import sys

from cyclogrid.cli.commands import app
from cyclogrid.cli.options import show_message
from cyclogrid.core.errors import InputError


def main(arguments: list[str] | None = None) -> None:
    """Run one command and exit with its status. It may be called from any thread."""
    try:
        app(arguments, prog_name="cyclogrid")
    except InputError as error:
        show_message("Error", error)
        sys.exit(2)
    except SystemExit as end:
        # Typer turns Ctrl-C into this status, and says nothing.
        if end.code == 128 + signal.SIGINT:
            sys.stderr.write("Interrupted. Earlier results are unchanged.\n")
        raise
