import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.study.sites import forecast_grid, read_sites, study_places, with_sites


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=8, days=40).assign_coords(name=("station", list("abcdefgh")))


@pytest.fixture(scope="module")
def model(network):
    return cg.fit(network.sel(time="2023-03"), methods="persistence,cliper", horizons="1h,3h", quantiles=True)


@pytest.fixture(scope="module")
def ahead(model, network):
    return cg.forecast_ahead(model, network, at="2023-04-05T10:00")


@pytest.fixture
def sites(network, tmp_path):
    (tmp_path / "sites.csv").write_text("station,latitude,longitude\nfarm,40,-3.5\nroof,39.8,-4\n")
    return read_sites(tmp_path / "sites.csv", network)


def test_a_study_forecasts_at_sites_with_its_best_method_and_tries_each_station(
    model, network, sites, tmp_path
):
    scores = cg.backtest(model, network).assign_coords(used=("station", np.arange(8) > 0))
    contents = study_places(model, network, scores, cg.krige(scores.nrmse), sites, tmp_path)
    saved, used = cg.load(tmp_path / "sites.nc"), network.isel(station=slice(1, None))
    assert saved["method"].values.tolist() == ["cliper"]
    expected = cg.interpolate(cg.forecast(model, used), used, to=sites, train="2023-03")
    np.testing.assert_allclose(
        saved.forecast, expected.sel({"method": ["cliper"], "time": "2023-04"}), atol=0.1
    )
    errors = pd.read_csv(tmp_path / "left_out.csv")
    assert errors.station.tolist() == used.station.values.tolist()
    assert errors.nrmse.between(0.1, 0.4).all() and errors.distance_km.between(1, 200).all()
    day = contents["forecast_day"]
    assert (day.time - day.horizon == day.time[0]).all() and day.forecast.min() > 0


def test_a_live_forecast_gains_rows_for_the_sites(ahead, network, sites, tmp_path):
    both = with_sites(ahead, network, sites)
    xr.testing.assert_equal(both.forecast.sel(station=ahead.station), ahead.forecast)
    np.testing.assert_equal(both.forecast.values[..., -2:], cg.interpolate(ahead, network, to=sites).values)
    cg.save(both, tmp_path / "ahead.nc")
    cg.save(both, tmp_path / "ahead.csv")
    table = pd.read_csv(tmp_path / "ahead.csv").set_index("station")
    assert (table.forecast_standard_error["farm"] > 0).all() and not table.far.any()
    assert table["q0.5"].notnull().groupby("station").all().sum() == 8


def test_a_live_grid_has_its_times_and_is_blank_far_from_the_stations(ahead, network, tmp_path):
    cg.save(forecast_grid(ahead, network, grid_step=0.25, max_distance=50), tmp_path / "grid.nc")
    grid = cg.load(tmp_path / "grid.nc")
    assert grid.forecast.dims == ("method", "horizon", "latitude", "longitude")
    assert (grid.time == grid.issue_time + grid.horizon).all()
    assert (grid.forecast.notnull() == (grid.distance <= 50)).all() and grid.forecast.isnull().any()
    assert grid.forecast.attrs["grid_mapping"] == "crs"


def test_a_site_cannot_take_a_stations_name(network, tmp_path):
    (tmp_path / "sites.csv").write_text("station,latitude,longitude\nS1,40,-3.5\n")
    with pytest.raises(cg.InputError, match="same names: S1"):
        read_sites(tmp_path / "sites.csv", network)


def test_a_site_among_plants_is_forecast_in_their_unit_and_needs_a_capacity(command, network, tmp_path):
    power = (50 * (network.ghi / 1000).clip(0, 1)).assign_attrs(units="MW")
    plants = xr.Dataset({"wind_power": power}).assign_coords(capacity=("station", np.full(8, 50.0)))
    files = [tmp_path / name for name in ("model.nc", "plants.nc", "sites.csv", "ahead.nc")]
    cg.save(cg.fit(plants, methods="cliper", horizons="1h"), files[0])
    cg.save(plants, files[1])
    line = "forecast {} {} --sites {} --out {} --at 2023-04-05T11:00"
    files[2].write_text("station,latitude,longitude\nnew,40,-3.5\n")
    assert "capacity" in command(line, *files, status=2).err
    files[2].write_text("station,latitude,longitude,capacity\nnew,40,-3.5,100\n")
    command(line, *files)
    forecast = cg.load(files[3]).forecast.squeeze()
    assert forecast.units == "MW"
    assert forecast[-1].item() == pytest.approx(2 * forecast[:-1].mean().item(), rel=0.3)
