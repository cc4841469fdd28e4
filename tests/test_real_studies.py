"""Whole studies on the real data, against independent figures."""

import numpy as np
import pandas as pd
import pytest

import cyclogrid as cg


def test_surfrad_reproduces_the_published_errors(command, shared, tmp_path):
    folder = shared / "data" / "surfrad"
    line = (
        "run {} --stations {} --forecasts {} --out {} --train 2023 --test 2024 --methods cliper "
        "--no-qc --no-report "
        "--column value=measured_GHI --column clear_sky=clear-sky_GHI --column zenith=zenith_angle"
    )
    result = command(line, folder, folder / "stations.csv", folder / "published-forecasts.csv.gz", tmp_path)
    rmse = pd.read_csv(tmp_path / "scores.csv").pivot(index="station", columns="method", values="rmse")
    expected = pd.read_csv(shared / "expected" / "surfrad-rmse.csv", index_col="station")
    np.testing.assert_allclose(rmse.loc[expected.index, expected.columns], expected, atol=0.01)
    np.testing.assert_allclose(rmse.cliper[expected.index], expected.CLIPER, atol=0.1)
    assert "shifted" not in result.err


@pytest.mark.parametrize(("method", "limit"), [("cyclic_regression", 0.323), ("network_regression", 0.304)])
def test_the_regressions_reach_their_accuracy_at_three_hours(southeast68, method, limit):
    model = cg.fit(southeast68.sel(time=slice("2022", "2023")), methods=method, horizons="3h")
    assert cg.backtest(model, southeast68).nrmse.mean() <= limit
