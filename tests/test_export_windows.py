"""What Windows does differently, as far as it can be simulated."""

import ast
import errno
import os
import pickle
from pathlib import Path

import netCDF4
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.atomic_write import staged_folder
from cyclogrid.core.errors import InputError, InputWarning
from cyclogrid.export import datasets

SCORES = xr.Dataset({"rmse": ("station", [1.5])}, {"station": ["Łódź"]})
RESULTS = ("scores.csv", "maps.nc", "maps.nc.aux.xml", "figures")


@pytest.fixture
def held_open(monkeypatch):
    """The names of files that another program holds, so that they cannot be replaced."""
    held, replace = set(), os.replace

    def refusing(source, target):
        if Path(target).name in held:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    return held


def publish(out, text, names=RESULTS[:3]):
    with staged_folder(out, RESULTS) as folder:
        for name in names:
            (folder / name).write_text(text)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_table_that_a_spreadsheet_holds_open_loses_no_result(tmp_path, held_open):
    publish(tmp_path, "first")
    held_open.add("scores.csv")
    with pytest.warns(InputWarning, match=r"scores\.csv is open.*scores\.new\.csv"):
        publish(tmp_path, "second")
    held_open.add("scores.new.csv")
    with pytest.warns(InputWarning):
        publish(tmp_path, "third")
    maps = dict.fromkeys(RESULTS[1:3], "third")
    tables = {"scores.csv": "first", "scores.new.csv": "second", "scores.new1.csv": "third"}
    assert contents(tmp_path) == tables | maps
    held_open.clear()
    with pytest.warns(InputWarning, match=r"Not from this run.*scores\.new\.csv, scores\.new1\.csv"):
        publish(tmp_path, "fourth")


def test_band_names_stay_with_their_own_map(tmp_path, held_open):
    publish(tmp_path, "first")
    held_open.add("maps.nc")
    with pytest.warns(InputWarning, match=r"maps\.new\.nc"):
        publish(tmp_path, "second")
    assert contents(tmp_path)["maps.nc.aux.xml"] == "first"
    assert contents(tmp_path)["maps.new.nc.aux.xml"] == "second"


def test_a_single_file_held_open_is_an_error_that_names_where_the_result_is(tmp_path, held_open):
    (tmp_path / "a.csv").write_text("earlier")
    held_open.add("a.csv")
    with pytest.raises(InputError, match=r"a\.new\.csv"):
        cg.save(SCORES, tmp_path / "a.csv")
    assert (tmp_path / "a.new.csv").read_bytes() == "station,rmse\r\nŁódź,1.5\r\n".encode()


@pytest.mark.parametrize("in_memory_bytes", [0, 2**20])
def test_netcdf_goes_to_and_from_a_path_that_the_library_cannot_spell(
    tmp_path, monkeypatch, make_network, in_memory_bytes
):
    library = netCDF4.Dataset

    class Misspelling:
        def __new__(cls, filename, *args, **options):
            return library(os.fspath(filename).encode().decode("cp1252"), *args, **options)

    monkeypatch.setattr(netCDF4, "Dataset", Misspelling)
    monkeypatch.setattr(datasets, "IN_MEMORY_BYTES", in_memory_bytes)
    network, path = make_network(stations=2, days=2), tmp_path / "José" / "estações.nc"
    cg.save(network.chunk(station=1), path)
    assert list(tmp_path.rglob("*")) == [path.parent, path]
    xr.testing.assert_equal(pickle.loads(pickle.dumps(cg.load(path))), network)


def test_no_text_file_is_opened_in_the_systems_own_encoding():
    unstated = []
    for path in Path(cg.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_bytes())):
            if not isinstance(call, ast.Call) or any(word.arg == "encoding" for word in call.keywords):
                continue
            name, arguments = ast.unparse(call.func), [ast.unparse(each) for each in call.args]
            opens_text = name in ("open", "path.open") and not {"'rb'", "'wb'", "'w+b'"} & set(arguments)
            stated = "'utf-8'" in arguments
            if (opens_text or name.endswith((".read_text", ".write_text"))) and not stated:
                unstated.append(f"{path.name}:{call.lineno}")
    assert unstated == []
