"""The commands, as a user types them."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.forecasting.methods import METHODS

QUICK = "--methods blend --horizons 1h,3h --no-report"
NAMES = ["007", "NA", "=1+1", "Cádiz", "E", "F", "G", "dead"]


@pytest.fixture(scope="module")
def network(make_network):
    network = make_network(stations=8, days=60).assign_coords(station=NAMES)
    network.ghi.loc["dead"] = np.nan
    return network


@pytest.fixture(scope="module")
def folder(network, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    table = network.ghi.to_series().tz_localize("UTC", level="time")
    table.to_csv(folder / "ghi.csv")
    network[["latitude", "longitude", "altitude"]].to_dataframe().to_csv(folder / "sites.csv")
    cg.save(network, folder / "network.nc")
    return folder


@pytest.fixture(scope="module")
def finished(command, folder):
    line = "run {} --stations {} --out {} --quantiles --save-forecasts " + QUICK
    return command(line, folder / "ghi.csv", folder / "sites.csv", folder / "results")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(path):
    return pd.read_csv(path, dtype={"station": str, "used": str}, keep_default_na=False, na_values=[""])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_writes_the_promised_tables_and_a_bad_station_stops_nothing(finished, folder):
    scores, stations = table(folder / "results/scores.csv"), table(folder / "results/stations.csv")
    assert ",".join(scores).startswith("method,horizon_minutes,station,n,rmse,mae,mbe,nrmse,nmae,")
    assert {"skill", "crps", "coverage_80"} <= set(scores)
    assert ",".join(stations) == "station,name,latitude,longitude,used,usable_fraction,reason"
    assert set(scores.method) == {"blend", "cliper", "ch_peen"}
    assert set(scores.horizon_minutes) == {60, 180}
    assert set(stations.station) == {*NAMES, "'=1+1"} - {"=1+1"}
    assert (scores.rmse.isna() == (scores.station == "dead")).all()
    assert ((stations.used == "false") == (stations.station == "dead")).all()
    assert "over 7 stations" in finished.out and "dead: " in finished.out


def test_saved_forecasts_give_the_saved_scores(finished, folder, network):
    results = folder / "results"
    again = cg.score(cg.load(results / "forecasts.nc").forecast, cg.quality_control(network))
    saved = cg.load(results / "scores.nc")
    np.testing.assert_allclose(again.rmse.sel(station=saved.station), saved.rmse, rtol=1e-4)


def test_the_written_study_file_repeats_the_run(command, finished, folder, tmp_path):
    command("run --config {} --out again", folder / "results/study.toml")
    for name in ("scores.csv", "stations.csv", "study.toml"):
        assert (tmp_path / "again" / name).read_text() == (folder / "results" / name).read_text()


def test_a_finished_run_is_mapped_again_on_another_grid(command, finished, folder, tmp_path):
    command("map {} --grid-step 0.5 --bounds -6,38,-1,42 --out coarse.nc", folder / "results")
    command("map {} --method blend --horizon 3h --out skill.svg", folder / "results")
    assert cg.load("coarse.nc").skill.shape == (3, 2, 9, 11)
    assert "<svg" in (tmp_path / "skill.svg").read_text()


@pytest.mark.parametrize("store", ["network.zarr", "network.nc"])
def test_a_run_from_an_ingested_store_equals_one_from_the_files(command, finished, folder, store):
    command("ingest {} --stations {} --out {}", folder / "ghi.csv", folder / "sites.csv", store)
    command("run {} --out results --no-maps " + QUICK, store)
    direct = cg.load(folder / "results/scores.nc").rmse.sel({"method": ["blend", "cliper"]})
    np.testing.assert_array_equal(cg.load("results/scores.nc").rmse, direct)


def test_too_few_stations_give_scores_and_the_reason_for_no_map(command, network, tmp_path):
    cg.save(network.isel(station=[0, 1]), "two.nc")
    assert "No maps were made" in command("run two.nc --out results --grid-step 0.1 " + QUICK).err
    assert table("results/scores.csv").rmse.notna().all()
    assert not (tmp_path / "results/maps.nc").exists()


def test_irradiance_without_positions_is_scored_with_a_warning(command, folder):
    assert "has no clear sky" in command("run {} --out results " + QUICK, folder / "ghi.csv").err
    assert table("results/scores.csv").rmse.count() == 2 * 2 * 7


def test_a_saved_model_forecasts_from_files_as_the_backtest_does(command, folder, network):
    reading = folder / "ghi.csv", folder / "sites.csv"
    command("fit {} --stations {} --train 2023-03 --methods cliper --horizons 1h,3h --out model.nc", *reading)
    command("forecast model.nc {} --at 2023-04-20T11:00 --out ahead.csv", reading[0])
    ahead = table("ahead.csv").set_index(["station", "horizon_minutes"]).loc["007", 180]
    expected = cg.forecast(cg.load("model.nc"), network).sel(
        station="007", horizon="3h", time=ahead.time[:16]
    )
    assert ahead.forecast == pytest.approx(expected.item(), rel=1e-4)
    assert ahead["q0.1"] < ahead["q0.5"] < ahead["q0.9"]
    assert (
        "past --max-age" in command("forecast model.nc {} --max-age 2h --out b.csv", reading[0], status=2).err
    )
    command("forecast model.nc {} --no-qc --out ahead.nc", reading[0])
    assert cg.load("ahead.nc").issue_time == network.time[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("missing.csv", "missing.csv"),
        ("--methods clipper", "Did you mean 'cliper'"),
        ("--reference blnd", "Did you mean 'blend'"),
        ("--train 2023-03/2023-04-10 --test 2023-04", "overlap"),
        ("--select E,H", "lacks the selected stations H"),
        ("--test 2031", "holds no data"),
        ("--horizons 90min", "90min"),
        ("--period 100min", "100min"),
        ("--grid-step 0.0001", "grid"),
        ("--column value", "ROLE=NAME"),
        ("--workers 0", "--workers"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "exclude each other"),
        ("--config absent.toml", "absent.toml"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2_and_writes_nothing(
    command, folder, tmp_path, options, message
):
    result = command("run {} --out results " + options, folder / "network.nc", status=2)
    (error,) = [line for line in result.err.splitlines() if line.startswith("Error: ")]
    assert message in error
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('horizon = "1h"', "Did you mean 'horizons'"),
        ('qc = "no"', "Give true or false"),
        ('[quality]\nmethods = "all"', "Move it above"),
        ("methods = fast", "not valid TOML"),
        ("cyclogrid_format_version = 999", "999"),
    ],
)
def test_a_mistake_in_a_study_file_is_named(command, folder, tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    assert message in command("run {} --config mine.toml --out out", folder / "network.nc", status=2).err


def test_an_input_or_a_hand_written_study_file_is_never_overwritten(command, folder, tmp_path):
    (tmp_path / "study.toml").write_text('methods = "blend"')
    before = contents(folder), contents(tmp_path)
    command("ingest {} --out {}", folder / "network.nc", folder / "network.nc", status=2)
    command("run {} --config study.toml --out .", folder / "network.nc", status=2)
    assert (contents(folder), contents(tmp_path)) == before


def test_a_run_that_fails_late_leaves_the_earlier_results_whole(command, finished, folder, monkeypatch):
    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("cyclogrid.study.run.krige_scores", full_disk)
    before = contents(folder / "results")
    result = command("run {} --out {} " + QUICK, folder / "network.nc", folder / "results", status=2)
    assert "No space left" in result.err
    assert contents(folder / "results") == before


def test_a_killed_run_leaves_no_result(folder, tmp_path):
    line = [sys.executable, "-m", "cyclogrid", "run", folder / "network.nc", "--out", "results"]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        assert any(text.startswith("Forecasting and scoring") for text in process.stderr)
        process.kill()
    assert [path.name[:9] for path in (tmp_path / "results").iterdir()] == [".partial-"]


def test_the_python_call_returns_the_scores_that_it_writes(folder):
    options = {"methods": ["blend"], "horizons": ["1h"], "maps": False, "report": False}
    scores = cg.run_study(inputs=folder / "network.nc", out="results", **options)
    xr.testing.assert_allclose(scores.rmse, cg.load("results/scores.nc").rmse)


@pytest.mark.parametrize("qc", [True, False])
def test_a_study_rejects_the_samples_that_the_user_has_flagged(network, qc):
    flagged = cg.quality_control(network.isel(station=[0]))
    flagged["flags"].loc[{"time": slice("2023-04-10", None)}] |= 2**14
    cg.save(flagged, "flagged.nc")
    options = {"train": "2023-03", "methods": "cliper", "horizons": "1h", "maps": False, "report": False}
    scores = cg.run_study(inputs="flagged.nc", out="results", qc=qc, **options)
    assert scores.n.item() == (flagged.zenith.sel(time=slice("2023-04-01", "2023-04-09")) < 85).sum()


def test_the_report_lists_a_warning_that_the_caller_has_silenced(network, tmp_path):
    cg.save(network[["ghi"]].isel(station=[0]).reset_coords(drop=True), "bare.nc")
    with warnings.catch_warnings(action="ignore"):
        cg.run_study(inputs="bare.nc", out="results", methods="cliper", horizons="1h")
    assert "has no clear sky" in (tmp_path / "results/report.html").read_text(encoding="utf-8")


def test_python_names_the_keyword_and_the_console_the_flag_from_any_thread(command, folder):
    with pytest.raises(cg.InputError, match="Give `select=` identifiers"):
        cg.run_study(inputs=folder / "network.nc", out="results", select="H")
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(command, "run {} --out results --select H", folder / "network.nc", status=2)
    assert "Give --select identifiers" in job.result().err


def test_every_method_is_listed(command):
    assert [line.split()[0] for line in command("methods").out.splitlines()] == list(METHODS)


def test_help_loads_no_heavy_library():
    line = [sys.executable, "-X", "importtime", "-m", "cyclogrid", "--help"]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "demo" in result.stdout
    assert "typer" in result.stderr and "numpy" not in result.stderr
