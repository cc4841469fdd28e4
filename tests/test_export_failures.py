"""A write that fails, for whatever reason, leaves earlier results whole."""

import signal
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from cyclogrid.core.atomic_write import atomic_write, refuse_overwriting
from cyclogrid.core.errors import InputError
from cyclogrid.export import datasets, load, save

EARLIER = xr.Dataset({"value": ("station", [1.0, 2.0])})
NAMES = ["a.nc", "a.zarr", "a.csv"]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")

_PREAMBLE = """
import os, resource, signal, sys
import numpy as np, xarray as xr
from cyclogrid import InputError, save
from cyclogrid.export import datasets

datasets.IN_MEMORY_BYTES = 0
data = xr.Dataset({"value": (("station", "time"), np.random.default_rng(0).random((4, 20_000)))})
"""
# To the writer, a limit on a file's size is a disk that fills in mid-write.
_FILL_THE_DISK = """
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
for name in sys.argv[1:]:
    for version in (data, data.chunk(station=1)):
        try:
            save(version, name)
        except InputError as error:
            print(error)
"""
_DIE = """
def fatal(block, block_id=None):
    if block_id[0] == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    return block

lazy = data.chunk(station=1)
lazy["value"].data = lazy["value"].data.map_blocks(fatal, meta=np.empty((0, 0)))
save(lazy, sys.argv[1])
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def run(script, *names, folder):
    command = [sys.executable, "-B", "-c", _PREAMBLE + script, *names]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)


@posix_only
def test_a_full_disk_gives_a_message_and_changes_nothing(tmp_path):
    for name in NAMES:
        save(EARLIER, tmp_path / name)
    before = contents(tmp_path)
    result = run(_FILL_THE_DISK, *NAMES, folder=tmp_path)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("Check that the disk has room") == 2 * len(NAMES)
    assert contents(tmp_path) == before


@posix_only
def test_a_killed_process_leaves_the_earlier_file_and_nothing_that_looks_like_a_result(tmp_path):
    save(EARLIER, tmp_path / "a.nc")
    assert run(_DIE, "a.nc", folder=tmp_path).returncode == -signal.SIGKILL
    xr.testing.assert_equal(load(tmp_path / "a.nc"), EARLIER)
    (leftover,) = {path.name for path in tmp_path.iterdir()} - {"a.nc"}
    assert leftover.startswith(".") and ".partial" in leftover


@pytest.mark.parametrize("name", NAMES)
def test_an_interrupted_write_changes_nothing(tmp_path, monkeypatch, name):
    def interrupted(block, block_id=None):
        if block_id[0] == 2:
            raise KeyboardInterrupt
        return block

    save(EARLIER, tmp_path / name)
    before = contents(tmp_path)
    monkeypatch.setattr(datasets, "IN_MEMORY_BYTES", 0)
    values = da.ones(40, chunks=10).map_blocks(interrupted, meta=np.empty(0))
    with pytest.raises(KeyboardInterrupt):
        save(xr.Dataset({"value": ("station", values)}), tmp_path / name)
    assert contents(tmp_path) == before


def test_a_folder_with_the_users_own_files_is_not_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"notes\.txt"):
        save(EARLIER, tmp_path / "a.zarr")
    assert (tmp_path / "a.zarr" / "notes.txt").read_text() == "mine"


def test_a_file_appears_only_when_it_is_complete(tmp_path):
    with atomic_write(tmp_path / "new" / "a.txt") as temporary:
        temporary.write_text("whole")
        assert not (tmp_path / "new" / "a.txt").exists()
    assert contents(tmp_path) == {tmp_path / "new" / "a.txt": b"whole"}


def test_an_output_that_is_an_input_is_refused_under_any_name(tmp_path):
    source = tmp_path / "data" / "a.nc"
    save(EARLIER, source)
    (tmp_path / "link.nc").hardlink_to(source)
    for output in (source, tmp_path / "data" / ".." / "data" / "a.nc", tmp_path / "link.nc", source.parent):
        with pytest.raises(InputError, match="would overwrite the input"):
            refuse_overwriting([output], [source])
    refuse_overwriting([tmp_path / "data" / "b.nc"], [source])
