"""A study with objects, URLs and a user's own methods in place of files and names."""

import sys
import tomllib

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.study.run import reopen_study

QUICK = {"horizons": "1h", "maps": False, "report": False}
MODULE = """
import cyclogrid as cg

def latest(past, ahead):
    return past.ghi.isel(time=-1, drop=True).expand_dims(time=ahead.time)

last = cg.from_function(latest, name="latest", context="2h")

def worst(forecast, observation):
    return abs(forecast - observation).max("time")
"""


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=3, days=20)


def test_a_network_in_memory_scores_as_its_file_and_cannot_be_reopened(network, tmp_path):
    cg.save(network, tmp_path / "in.nc")
    from_file = cg.run_study(inputs=tmp_path / "in.nc", methods="blend", out=tmp_path / "file", **QUICK)
    in_memory = cg.run_study(network, methods="blend", out=tmp_path / "memory", **QUICK)
    xr.testing.assert_allclose(in_memory.nrmse, from_file.nrmse)
    xr.testing.assert_allclose(reopen_study(tmp_path / "file").backtest().nrmse.compute(), from_file.nrmse)
    with pytest.raises(cg.InputError, match="given its input in Python"):
        reopen_study(tmp_path / "memory")
    (tmp_path / "in.nc").unlink()
    with pytest.raises(cg.InputError, match=r"cannot be read again.*in\.nc"):
        reopen_study(tmp_path / "file")


def test_a_module_gives_a_method_and_a_score_and_reopening_imports_nothing(
    command, network, tmp_path, monkeypatch
):
    (tmp_path / "my_models.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    cg.save(network, tmp_path / "in.nc")
    options = "--methods persistence,my_models:last --metrics my_models:worst --by sky --issue-times 10:00"
    command(
        "run {} --out {} --horizons 1h --no-maps --no-report " + options, tmp_path / "in.nc", tmp_path / "out"
    )
    scores = cg.load(tmp_path / "out/scores.nc")
    np.testing.assert_allclose(*scores.worst.sel({"method": ["latest", "persistence"]}).values)
    assert cg.load(tmp_path / "out/breakdown.nc").sky.values.tolist() == ["clear", "broken", "overcast"]
    study = tomllib.loads((tmp_path / "out/study.toml").read_text())
    assert (study["methods"], study["metrics"]) == (
        "persistence,my_models:last,cliper",
        {"worst": "my_models:worst"},
    )
    del sys.modules["my_models"]
    assert reopen_study(tmp_path / "out").model["method"].values.tolist() == ["persistence", "cliper"]
    assert "my_models" not in sys.modules


def test_every_command_reads_and_writes_urls(command, network, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bucket, files = f"memory://{tmp_path.name}", fsspec.filesystem("memory")
    files.pipe(f"{bucket}/data/in.csv", network.ghi.to_series().to_csv().encode())
    files.pipe(f"{bucket}/data/sites.csv", network.latitude.reset_coords().to_dataframe().to_csv().encode())
    study = 'inputs = ["../data/in.csv"]\nstations = "../data/sites.csv"\nmethods = "cliper"\nhorizons = "1h"'
    files.pipe(f"{bucket}/studies/a.toml", study.encode())
    assert "ghi" in command(f"inspect --config {bucket}/studies/a.toml").out
    command(f"ingest --config {bucket}/studies/a.toml --out {bucket}/network.zarr")
    command(f"run --config {bucket}/studies/a.toml --no-report --out {bucket}/results")
    command(f"fit {bucket}/network.zarr --methods cliper --horizons 1h --out {bucket}/model.nc")
    command(f"forecast {bucket}/model.nc {bucket}/network.zarr --totals all --out {bucket}/ahead.csv")
    assert (
        len(pd.read_csv(f"{bucket}/ahead.csv")) == 3 and len(pd.read_csv(f"{bucket}/ahead.totals.csv")) == 1
    )
    assert f"{bucket}/data/in.csv" in files.cat(f"{bucket}/results/study.toml").decode()
    assert not list(tmp_path.iterdir())
    files.rm(bucket, recursive=True)


def test_a_study_writes_the_totals_of_a_daily_bid(network, tmp_path):
    gate = {"horizons": "next-day", "issue_times": "11:00@Europe/Madrid"}
    cg.run_study(network, methods="cliper", totals="all", levels=5, out=tmp_path, **QUICK | gate)
    days, totals = (
        pd.read_csv(tmp_path / "totals.csv").query("period == 'day'"),
        cg.load(tmp_path / "totals.nc"),
    )
    errors = (totals.day_reported_forecast - totals.day_observed).squeeze("group")
    np.testing.assert_allclose(days.mae, abs(errors).mean("issue_time"), rtol=1e-4)
    assert tomllib.loads((tmp_path / "study.toml").read_text()).items() >= gate.items()


def test_a_notebook_is_shown_the_ranking(network, tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr("cyclogrid.study.run.is_notebook", lambda: True)
    monkeypatch.setattr("IPython.display.display", shown.append)
    mine = network.ghi.expand_dims(method=["<b>mine"], horizon=[pd.Timedelta("1h")])
    cg.run_study(network, methods="cliper", forecasts=mine, out=tmp_path, **QUICK)
    page = shown[0].to_html()
    assert page.index("&lt;b&gt;mine") < page.index("cliper")
    assert tomllib.loads((tmp_path / "study.toml").read_text())["given_in_python"] == ["inputs", "forecasts"]


def test_ctrl_c_gives_one_line(command, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("cyclogrid.study.run.fit_study", interrupt)
    result = command("demo --out {}", tmp_path / "out", status=130)
    assert result.err.strip() == "Interrupted. Earlier results are unchanged."
    assert not list(tmp_path.iterdir())
