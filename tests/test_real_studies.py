"""Whole studies on the real data, against independent figures."""

import numpy as np
import pandas as pd
import pytest

import cyclogrid as cg
from cyclogrid.methods import GROUPS

OPERATORS = [name for name in GROUPS["fast"] if not name.endswith(("regression", "anomaly"))]


def mean_nrmse(out):
    scores = cg.load(out / "scores.nc")
    return scores.nrmse.where(scores.used).mean("station")


def test_surfrad_reproduces_the_published_errors(command, shared, tmp_path):
    folder = shared / "data" / "surfrad"
    line = (
        "run {} --stations {} --forecasts {} --out {} --train 2023 --test 2024 --methods cliper --no-qc "
        "--column value=measured_GHI --column clear_sky=clear-sky_GHI --column zenith=zenith_angle --no-report"
    )
    result = command(line, folder, folder / "stations.csv", folder / "published-forecasts.csv.gz", tmp_path)
    rmse = pd.read_csv(tmp_path / "scores.csv").pivot(index="station", columns="method", values="rmse")
    expected = pd.read_csv(shared / "expected" / "surfrad-rmse.csv", index_col="station")
    np.testing.assert_allclose(rmse.loc[expected.index, expected.columns], expected, atol=0.01)
    np.testing.assert_allclose(rmse.cliper[expected.index], expected.CLIPER, atol=0.1)
    assert "shifted" not in result.err


def test_on_load_the_regression_beats_every_operator_of_the_paper(command, shared, tmp_path):
    line = "run {} --timezone America/New_York --label end --period 7D --no-report --out {}"
    command(line, shared / "data/load/AEP_hourly.csv.gz", tmp_path)
    nrmse = mean_nrmse(tmp_path)
    assert (nrmse.sel({"method": "cyclic_regression"}) < nrmse.sel({"method": OPERATORS}).min("method")).all()


def test_on_wind_the_regression_beats_every_operator_and_maps_are_made(command, shared, tmp_path):
    line = "run {} --variable wind_speed --horizons 1h,6h --methods {} --no-report --out {}"
    command(line, shared / "data/inmet/202[34].zip", ",".join([*OPERATORS, "cyclic_regression"]), tmp_path)
    nrmse = mean_nrmse(tmp_path)
    assert (nrmse.sel({"method": "cyclic_regression"}) < nrmse.sel({"method": OPERATORS}).min("method")).all()
    assert 1 < cg.load(tmp_path / "maps.nc").mean_wind_speed.mean() < 4


@pytest.mark.parametrize(("method", "limit"), [("cyclic_regression", 0.323), ("network_regression", 0.304)])
def test_the_regressions_reach_their_accuracy_at_three_hours(southeast68, method, limit):
    model = cg.fit(southeast68.sel(time=slice("2022", "2023")), methods=method, horizons="3h")
    assert cg.backtest(model, southeast68).nrmse.mean() <= limit
