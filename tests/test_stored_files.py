"""Files that earlier releases stored, from a simulated network. They are never written again."""

from pathlib import Path

import numpy as np
import pytest

import cyclogrid as cg

each_format = pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("stored/format_*")), ids=lambda folder: folder.name
)


@each_format
@pytest.mark.filterwarnings("ignore:The data hold")
def test_a_stored_model_still_gives_its_forecasts(folder):
    stored = cg.load(folder / "forecast.nc")
    network, model = cg.read(folder / "network.nc"), cg.load(folder / "model.nc")
    again = cg.forecast_ahead(model, network, at=stored.issue_time.values)
    assert stored.forecast.min() > 0
    for name in ("forecast", "quantiles"):
        np.testing.assert_allclose(again[name], stored[name], rtol=1e-3, atol=0.1)


@each_format
def test_a_stored_study_still_runs_and_its_results_still_open(command, folder, tmp_path):
    command("run --config {} --out {}", folder / "study.toml", tmp_path)
    np.testing.assert_allclose(
        cg.load(tmp_path / "scores.nc").rmse, cg.load(folder / "scores.nc").rmse, rtol=1e-4
    )
    command("map {} --grid-step 2 --out {}", folder, tmp_path / "again.nc")
    maps = cg.load(folder / "maps.nc")
    np.testing.assert_allclose(cg.load(tmp_path / "again.nc").nrmse_at_station, maps.nrmse_at_station)
    assert cg.plot.map(maps, "mean_ghi").axes
