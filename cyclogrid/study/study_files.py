"""Reading, checking and writing study files, which hold the settings as TOML."""

import dataclasses
import datetime
import os
import re
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Any

import pandas as pd
import tomli_w
import xarray as xr

from cyclogrid import __version__
from cyclogrid.core.errors import InputError, listed, redact, unknown_name
from cyclogrid.core.notes import note
from cyclogrid.core.paths import AnyPath, PathName, as_path
from cyclogrid.core.stores import FORMAT_VERSION, VERSION_ATTRIBUTE, check_format_version
from cyclogrid.forecasting.methods import listed_methods
from cyclogrid.prepare.quality import Thresholds
from cyclogrid.study.settings import FIELDS, OUTPUTS, PATHS, Settings

DATA = pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray
HEADER = "# The resolved settings of a cyclogrid run."
_SIMULATION = {"stations": int, "days": int, "step": str, "start": str, "seed": int}
_TABLES = {"simulate": _SIMULATION, "quality": typing.get_type_hints(Thresholds)}
_TYPE_NAMES = {str: "text", int: "a whole number", float: "a number", bool: "true or false", list: "a list"}
_MAX_FILE_BYTES = 2**24
FIGURE_FORMATS = ("png", "svg", "pdf")
# What these options take besides a file.
_NOT_PATHS = {"clear_sky": "learned", "holidays": r"[A-Za-z]{2,3}([-_][^./\\]+)?"}
_TYPES = typing.get_type_hints(Settings)


def load_settings(config: PathName | None, options: Mapping[str, Any]) -> Settings:
    """Read a study file, if there is one, and override it with the options that are not None."""
    values = _read_file(as_path(config)) if config is not None else {}
    given = parse_options({name: value for name, value in options.items() if value is not None}, Path.cwd())
    for first, second in (("inputs", "simulate"), ("workers", "scheduler")):
        if first in given or second in given:
            values = {name: value for name, value in values.items() if name not in (first, second)}
        if {first, second} <= {*values, *given}:
            raise InputError(f"The settings {first} and {second} exclude each other. Give one of them.")
    for table in ("columns", "quality", "metrics"):
        if table in values and table in given:
            given[table] = values[table] | given[table]
    lost = [name for name in values.pop("given_in_python", []) if name not in given]
    if "inputs" in lost and "simulate" not in given:
        raise InputError(f"The study of {config} was given its input in Python, and no file of it is known.")
    if lost:
        note(f"The study of {config} was given {listed(lost)} in Python. What it cannot name is left out.")
    return Settings(**values | given)


def as_toml(settings: Settings) -> str:
    values, with_objects = {}, []
    for name, value in settings.given(tuple(FIELDS)).items():
        # The report quotes this file, and that of a single series should not speak of maps.
        if not FIELDS[name].metadata.get("recorded", True) or (name == "maps" and value):
            continue
        if _holds_object(value):
            with_objects.append(name)
            value = [item for item in value if not _holds_object(item)] if name in ("methods", "by") else []
        if value != []:
            values[name] = ",".join(value) if name == "methods" else _without_secrets(value)
    if with_objects:
        values["given_in_python"] = with_objects
    values["quality"] = dataclasses.asdict(Thresholds(**settings.quality))
    repeat = "# To repeat it: cyclogrid run --config study.toml --out DIR"
    body = tomli_w.dumps({VERSION_ATTRIBUTE: FORMAT_VERSION} | values)
    return f"{HEADER} Written by version {__version__}.\n{repeat}\n\n{body}"


def _holds_object(value: Any) -> bool:
    if isinstance(value, list | dict):
        return any(map(_holds_object, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, str | int | float)


def _without_secrets(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_without_secrets, value))
    return redact(value) if isinstance(value, str) else value


def _read_file(path: AnyPath) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
        if len(content) > _MAX_FILE_BYTES:
            raise InputError(f"{path} is too large for a study file. Give a .toml file to `config=`.")
        values = tomllib.loads(
            content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except OSError as error:
        cause = error.strerror or ("it does not exist" if isinstance(error, FileNotFoundError) else error)
        raise InputError(f"Cannot read the study file {path}: {cause}. Check `config=`.") from None
    except UnicodeDecodeError:
        raise InputError(f"The study file {path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"The study file {path} is not valid TOML: {error}. Text goes in quotes, and a path with "
            "backslashes in single quotes."
        ) from None
    check_format_version(values, path)
    values.pop(VERSION_ATTRIBUTE, None)
    try:
        return parse_options(values, path.resolve().parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_options(values: Mapping[str, Any], folder: AnyPath) -> dict[str, Any]:
    """Check each key and the type of its value, and make paths absolute from ``folder``."""
    known = {}
    for key, value in values.items():
        name = key.replace("-", "_")
        if name not in _TYPES:
            raise unknown_name("key", key, _TYPES)
        known[name] = _normalise(name, value)
        if not (name in PATHS and name not in OUTPUTS and isinstance(value, DATA)):
            _check_type(name, known[name], _TYPES[name])
    for table, types in _TABLES.items():
        for name, value in known.get(table, {}).items():
            if name in _TYPES and name not in types:
                raise InputError(
                    f"The key {name!r} stands inside the table [{table}]. Move it above every table."
                )
            if name not in types:
                raise unknown_name(f"[{table}] key", name, types)
            if table == "simulate":
                _check_type(f"simulate.{name}", value, types[name])
    Thresholds(**known.get("quality", {}))
    for name in PATHS:
        if isinstance(known.get(name), str) and not re.fullmatch(_NOT_PATHS.get(name, "$^"), known[name]):
            known[name] = _absolute(known[name], folder)
    if "inputs" in known:
        known["inputs"] = [_input(item, folder) for item in known["inputs"]]
    return known


def _normalise(name: str, value: Any) -> Any:
    value = _as_text(value) if isinstance(value, os.PathLike) else value
    items = list(value) if isinstance(value, list | tuple) else None
    if name in ("select", "metrics", "by") and isinstance(value, str):
        items = [item.strip() for item in value.split(",")]
    if name == "methods" and not isinstance(value, int | float | dict):
        return listed_methods(value)
    if name in ("inputs", "by") and not isinstance(value, int | float | dict):
        return items or [value]
    if name == "metrics" and items is not None:
        return dict(map(_named_metric, items))
    if name == "figures" and value not in FIGURE_FORMATS:
        raise unknown_name("format for `figures=`", str(value), FIGURE_FORMATS)
    if name == "bounds" and isinstance(value, str):
        return _bounds(value)
    if name == "regions" and str(value).isdigit():
        return int(value)
    if name == "holidays" and items is not None:
        return list(map(str, items))
    if name == "levels" and isinstance(value, int | float):
        return str(value)
    if "LIST" in FIELDS[name].metadata.get("value", "") and name != "select" and items is not None:
        return ",".join(map(str, items))
    if name in ("train", "test") and (items is not None or isinstance(value, int | datetime.date)):
        return "/".join(map(str, items or [value]))
    return value if items is None else items


def _named_metric(item: Any) -> tuple[str, Any]:
    if not isinstance(item, str):
        return getattr(item, "__name__", str(item)), item
    name, _, function = item.rpartition("=")
    return name or function.rpartition(":")[2], function


def _bounds(text: str) -> list[float]:
    try:
        return [float(edge) for edge in text.split(",")]
    except ValueError:
        raise InputError(
            f"Cannot use `bounds={text!r}`. Give west,south,east,north, such as -10,36,4,44."
        ) from None


def _check_type(name: str, value: Any, hint: Any) -> None:
    if not _has_type(value, hint):
        shown = f"a {type(value).__name__}" if isinstance(value, DATA) else repr(value)
        kinds = typing.get_args(hint) if isinstance(hint, UnionType) else [hint]
        names = [
            _TYPE_NAMES.get(typing.get_origin(kind) or kind, "a table")
            for kind in kinds
            if kind is not NoneType
        ]
        raise InputError(f"The setting {name} cannot be {shown}. Give {' or '.join(names)}.")


def _has_type(value: Any, hint: Any) -> bool:
    kind, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind is Any:
        return True
    if kind is UnionType:
        return any(_has_type(value, part) for part in parts)
    if kind is list:
        return isinstance(value, list) and all(_has_type(item, parts[0]) for item in value)
    if isinstance(value, bool):
        return kind is bool
    return isinstance(value, int | float if kind is float else kind)


def _input(item: Any, folder: AnyPath) -> Any:
    if not isinstance(item, str | os.PathLike | DATA):
        raise InputError(f"The setting inputs cannot hold {item!r}. Give paths, URLs, tables or networks.")
    return item if isinstance(item, DATA) else _absolute(_as_text(item), folder)


def _as_text(path: str | os.PathLike[str]) -> str:
    # `as_path` refuses a URL that has been made into a pathlib.Path.
    return path if isinstance(path, str) else str(as_path(path))


def _absolute(path: str, folder: AnyPath) -> str:
    if "://" in path:
        return path
    local = Path(path).expanduser()
    if isinstance(folder, Path):
        return os.path.normpath(folder / local)
    if local.is_absolute():
        return os.path.normpath(local)
    for part in local.parts:
        folder = folder.parent if part == ".." else folder / part
    return folder.base + folder.query
