"""Programs written against a release keep working: its names, arguments and flags stay."""

import inspect
import json
import re
from pathlib import Path

import pytest
import typer

import cyclogrid as cg
from cyclogrid.cli.commands import app

RELEASES = sorted(Path(__file__).parent.glob("stored/format_*/interface.json"))
each_release = pytest.mark.parametrize("stored", RELEASES, ids=lambda path: path.parent.name)


def functions():
    """For each public callable: its parameters, as [kind, whether it is required]."""
    public = {name: getattr(cg, name) for name in cg.__all__}
    for package in ("plot", "simulate"):
        module = public.pop(package)
        public |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
    return {
        name: {}
        if isinstance(item, type) and issubclass(item, Exception)
        else {
            each.name: [each.kind.name, each.default is each.empty and "VAR" not in each.kind.name]
            for each in inspect.signature(item).parameters.values()
        }
        for name, item in public.items()
    }


def flags(command=None, path="cyclogrid"):
    """For each command: its arguments in order, then its flags."""
    command = command or typer.main.get_command(app)
    found = {path: [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]}
    for name, inner in getattr(command, "commands", {}).items():
        found |= flags(inner, f"{path} {name}")
    return found


def positional(parameters):
    return [name for name, (kind, _) in parameters.items() if kind.startswith("POSITIONAL")]


@each_release
def test_every_released_call_still_binds(stored):
    current = functions()
    for name, then in json.loads(stored.read_text(encoding="utf-8"))["functions"].items():
        now = current[name]
        assert set(then) <= set(now), name
        assert positional(now)[: len(positional(then))] == positional(then), name
        required_then = {each for each, (_, required) in then.items() if required}
        assert {each for each, (_, required) in now.items() if required} <= required_then, name


@each_release
def test_every_released_command_keeps_its_arguments_and_flags(stored):
    current = flags()
    for command, then in json.loads(stored.read_text(encoding="utf-8"))["commands"].items():
        assert set(then) <= set(current[command]), command
        arguments = [[word for word in words if word[0] != "-"] for words in (then, current[command])]
        assert arguments[0] == arguments[1], command


@pytest.mark.parametrize("name", [name for name in functions() if "Input" not in name])
def test_a_public_function_explains_its_parameters_and_has_an_example(name):
    item = cg
    for part in name.split("."):
        item = getattr(item, part)
    text = inspect.getdoc(item)
    assert {"Parameters", "Examples"} <= set(re.findall(r"^(\w+)\n-+$", text, re.MULTILINE))
    assert ">>>" in text
    if name != "Thresholds":
        assert not [each for each in inspect.signature(item).parameters if each not in text]
