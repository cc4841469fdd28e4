"""A file that is missing, changed or cut short is never read as gaps, and runs do not disturb each other."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.core import scratch
from cyclogrid.core.atomic_write import staged_folder

QUICK = {"methods": "cliper", "horizons": "1h", "maps": False, "report": False}


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=3, days=30)[["ghi"]]


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_file_that_is_replaced_or_removed_after_it_was_opened_is_refused(network, tmp_path, name):
    cg.save(network, tmp_path / name)
    opened = cg.read(tmp_path / name)
    cg.save(network / 2, tmp_path / name)
    with pytest.raises(cg.InputError, match="has changed since it was opened"):
        opened.compute()
    opened = cg.read(tmp_path / name)
    (shutil.rmtree if name == "a.zarr" else os.remove)(tmp_path / name)
    with pytest.raises(cg.InputError, match="has been removed"):
        opened.compute()


def test_another_programs_store_may_lack_blank_chunks_but_may_not_lose_one(network, tmp_path):
    gappy = network.where(network.station != "S1").assign_coords(station=network.station.astype(object))
    gappy.chunk(station=1).to_zarr(tmp_path / "a.zarr", consolidated=False)
    opened = cg.read(tmp_path / "a.zarr")
    np.testing.assert_array_equal(opened.ghi[[0, 2]], network.ghi[[0, 2]])
    (tmp_path / "a.zarr/ghi/c/2/0").unlink()
    with pytest.raises(cg.InputError, match="has been removed"):
        opened.compute()


def test_a_chunk_that_our_own_store_lacks_is_damage(network, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("cyclogrid.export.datasets.IN_MEMORY_BYTES", 0)
        cg.save(network.where(network.station != "S1").chunk(station=1), tmp_path / "a.zarr")
    assert cg.load(tmp_path / "a.zarr").ghi[1].isnull().all()
    (tmp_path / "a.zarr/ghi/c/2/0").unlink()
    with pytest.raises(cg.InputError, match="ghi/c/2/0 is missing"):
        cg.load(tmp_path / "a.zarr")
    with (
        pytest.warns(cg.InputWarning, match="damaged where it holds station 'S2'"),
        cg.working_copy(tmp_path),
    ):
        kept = cg.checkpoint(cg.read(tmp_path / "a.zarr"))
    assert cg.damage_table(kept).station.tolist() == ["S2"]


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("days", [1, 30])
def test_a_classic_netcdf_file_that_is_cut_short_is_refused(network, tmp_path, unlimited, days):
    path, part = tmp_path / "a.nc", network.isel(time=slice(24 * days)).transpose("time", ...)
    file = xr.Dataset(coords=part.coords).assign(ghi=part.ghi)
    file.to_netcdf(path, format="NETCDF3_64BIT", engine="netcdf4", unlimited_dims=unlimited)
    np.testing.assert_array_equal(cg.read(path).ghi.T, part.ghi)
    for lost in (4, 200):
        (cut := tmp_path / f"{lost}.nc").write_bytes(path.read_bytes()[:-lost])
        with pytest.raises(cg.InputError, match="cut short"):
            cg.read(cut)


def test_a_store_that_lacks_a_chunk_after_writing_replaces_nothing(network, tmp_path, monkeypatch):
    cg.save(network, tmp_path / "a.zarr")
    monkeypatch.setattr("cyclogrid.export.datasets.IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("cyclogrid.export.zarr_writer._write_block", lambda *arguments: None)
    with pytest.raises(cg.InputError, match="files arrived"):
        cg.save(network.chunk(station=1) / 2, tmp_path / "a.zarr")
    xr.testing.assert_equal(cg.load(tmp_path / "a.zarr"), network)


def test_a_second_run_into_a_folder_is_refused_and_the_first_is_unharmed(network, tmp_path):
    with staged_folder(tmp_path, ["first.csv"]) as folder:
        (folder / "first.csv").write_text("first")
        with pytest.raises(cg.InputError, match="Another run is writing"):
            cg.run_study(inputs=network, out=tmp_path, **QUICK)
    assert [path.name for path in tmp_path.iterdir()] == ["first.csv"]


def test_the_next_write_removes_what_dead_runs_left_and_nothing_else(network, tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    now = int((tmp_path.stat()).st_mtime)
    last_heard = {
        f".scratch-{scratch._machine()}-{ended.pid}-00000000": now,
        ".scratch-00000000-1-00000001": now - 3600,
        (alive := ".scratch-00000000-1-00000002"): now,
        (own := ".scratch-notes"): now - 3600,
    }
    for name, time in last_heard.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / ".alive").write_text(str(time))
    cg.save(network, tmp_path / "a.nc")
    assert {path.name for path in tmp_path.iterdir()} == {"a.nc", alive, own}


def test_a_results_folder_that_was_left_half_replaced_says_so(network, tmp_path, monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    cg.run_study(inputs=network, out=tmp_path, **QUICK)
    with pytest.raises(KeyboardInterrupt), staged_folder(tmp_path, ["scores.nc"]) as folder:
        (folder / "scores.csv").write_text("new")
        monkeypatch.setattr("cyclogrid.core.atomic_write._move", interrupted)
    with pytest.warns(cg.InputWarning, match="may not belong together"):
        cg.load(tmp_path / "scores.nc")
