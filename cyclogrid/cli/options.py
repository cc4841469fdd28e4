"""The settings as flags: in the commands, in messages, and in the manual's table."""

import ast
import inspect
import itertools
import re
import shlex
import sys
import typing
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Annotated, Any

import typer

from cyclogrid.core.errors import InputError, redact
from cyclogrid.study.settings import FIELDS, names_in

_PARAMETER = inspect.Parameter.KEYWORD_ONLY
_INPUTS = typer.Argument(help="Files, folders, globs or zips.", metavar="INPUT...", show_default=False)
_CONFIG = typer.Option(help="A study file; options override it.", metavar="FILE", show_default=False)
# The flags that belong to one command, and are not settings.
_COMMAND_FLAGS = {"base_url", "config", "days", "horizon", "length", "method"}
_COMMAND_FLAGS |= {"port", "refresh", "series", "years"}
_KEYWORD = re.compile(r"`(read_forecasts\()?([a-z_]+)=([^`]*?)(?(1)\))`")


def with_settings(*wanted: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags of these settings and groups of settings.

    The command takes the `Settings`, and then its own parameters. One named ``out`` is a setting too.
    """
    names = [name for item in wanted for name in names_in(item) or [item]]
    shared = [inspect.Parameter(name, _PARAMETER, default=None, annotation=_flag(name)) for name in names]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        def call(**values: Any) -> None:
            from cyclogrid.study.study_files import load_settings

            flags = {name: value for name in names if (value := values.pop(name)) not in (None, [])}
            if "columns" in flags:
                flags["columns"] = dict(map(_parse_column, flags["columns"]))
            with showing_notes():
                config = flags.pop("config", None)
                command(load_settings(config, flags | {"out": values.get("out")}), **values)

        own = [each.replace(kind=_PARAMETER) for each in inspect.signature(command).parameters.values()][1:]
        call.__name__, call.__doc__ = command.__name__, command.__doc__
        call.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
        call.__annotations__ = {each.name: each.annotation for each in (*own, *shared)}
        return call

    return decorate


def manual_page() -> str:
    """The text of ``docs/options.md``, which ``make options`` writes."""
    lines = ["# Options", "", "Each is also a key of a [study file](command-line.md#study-files)."]
    options = [item for item in FIELDS.values() if "group" in item.metadata]
    for group, items in itertools.groupby(options, lambda item: item.metadata["group"]):
        lines += ["", f"| {group} | Meaning |", "|---|---|"]
        for item in items:
            usage = f"{_spelling(item.name)} {item.metadata['value']}".strip().replace("|", "\\|")
            lines.append(f"| `{usage}` | {_help(item.name)} |")
    return "\n".join(lines)


def _flag(name: str) -> Any:
    """Make a flag that is None unless it is given, so that the study file or the default decides."""
    if name in ("inputs", "config"):
        return Annotated[list[str] | None, _INPUTS] if name == "inputs" else Annotated[str | None, _CONFIG]
    facts, first = FIELDS[name].metadata, (*typing.get_args(FIELDS[name].type), FIELDS[name].type)[0]
    kind = list[str] if name == "columns" else first if first in (bool, int, float) else str
    option = typer.Option(
        _spelling(name),
        help=_help(name),
        metavar=facts["value"] or None,
        rich_help_panel=facts["group"],
        show_default=False,
    )
    return Annotated[kind | None, option]


def _spelling(name: str) -> str:
    flag = flag_name(name)
    return f"--{flag}" if FIELDS[name].metadata["value"] else f"--{flag}/--no-{flag}"


def _help(name: str) -> str:
    text, default = FIELDS[name].metadata["help"], FIELDS[name].default
    if default is None or default is False:
        return text
    return f"{text} Default: {'on' if default is True else default}."


def _parse_column(text: str) -> tuple[str, str]:
    role, _, name = text.partition("=")
    if not name:
        raise InputError(f"Cannot use --column {text}. Write ROLE=NAME, such as --column value=GHI.")
    return role.strip(), name


def with_flags(message: object) -> str:
    """Rewrite the Python keywords that a message names in backticks as flags.

    >>> with_flags('Give `label="start"`, `qc=False` or `columns={"value": "GHI"}`.')
    'Give --label start, --no-qc or --column value=GHI.'
    >>> with_flags("Check `date_order=` and `read_forecasts(units=)`, but not `dim=`.")
    'Check --date-order and --forecasts-units, but not `dim=`.'
    """
    return _KEYWORD.sub(_as_flag, str(message))


def flag_name(keyword: str) -> str:
    return "column" if keyword == "columns" else keyword.replace("_", "-")


def _as_flag(match: re.Match[str]) -> str:
    is_of_forecasts, keyword, text = match.groups()
    if is_of_forecasts and f"forecasts_{keyword}" in FIELDS:
        keyword = f"forecasts_{keyword}"
    if keyword not in (*FIELDS, *_COMMAND_FLAGS):
        return match[0]
    flag = flag_name(keyword)
    try:
        value = ast.literal_eval(text)
    except SyntaxError, ValueError, TypeError:
        value = text
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    if isinstance(value, dict):
        return " ".join(f"--{flag} {_quoted(f'{key}={item}')}" for key, item in value.items())
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    return f"--{flag} {_quoted(str(value))}".rstrip()


def _quoted(value: str) -> str:
    """Quote what a shell would split or expand, so that the flag can be pasted."""
    return shlex.quote(value) if re.search(r"[\s()\[\]*?&;<>|$#'\"]", value) else value


def printable(text: object) -> str:
    """Name flags in place of keywords, and mask a URL's secrets and a file's control characters."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", with_flags(redact(str(text))))


def show_message(kind: str, message: object) -> None:
    sys.stderr.write(f"{kind}: {printable(message)}\n")


def showing_notes() -> AbstractContextManager[object]:
    """Print each note on the input as a line, in place of a Python warning."""
    from cyclogrid.core.notes import collect_notes

    return collect_notes(show=lambda message: show_message("Warning", message))
