"""Every kind of file, made by the real stages, as other tools see it."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from compliance_checker.base import BaseCheck
from compliance_checker.cf.cf_1_11 import CF1_11Check
from compliance_checker.suite import CheckSuite

import cyclogrid as cg
from cyclogrid.core.stores import FORMAT_VERSION, VERSION_ATTRIBUTE
from cyclogrid.export import datasets, write_score_tables

KINDS = [
    *("network", "flagged network", "temperature", "statistics", "model", "scores", "breakdown"),
    *("seasons", "forecasts", "quantiles", "live forecast", "maps", "one regional map"),
]


@pytest.fixture(scope="module")
def written():
    network = cg.simulate.network(stations=6, days=45, step="1h").compute()
    flagged = cg.quality_control(network)
    methods = ["persistence", "cliper", "cyclic_blend"]
    train = flagged.isel(time=slice(35 * 24))
    model = cg.fit(train, methods=methods, horizons="1h,2h", quantiles=[0.1, 0.5, 0.9])
    verdicts = {name: array.variable for name, array in cg.station_verdicts(flagged).data_vars.items()}
    everything = cg.backtest(model, flagged, breakdown=True).assign_coords(verdicts)
    grouped = [name for name in everything if "_by_" in name]
    scores, forecasts = everything.drop_dims(["season", "month", "hour"]), cg.forecast(model, flagged)
    maps = cg.krige(scores[["skill"]], grid_step=0.5)
    temperature = network[["ghi"]].rename(ghi="temperature")
    temperature["temperature"].attrs = {}
    return {
        "network": network,
        "flagged network": flagged,
        "temperature": temperature,
        "statistics": cg.phase_statistics(train, horizons="1h"),
        "model": model,
        "scores": scores,
        "breakdown": everything[grouped].mean("station", keep_attrs=True),
        "seasons": cg.score(forecasts, flagged, by="season"),
        "forecasts": forecasts,
        "quantiles": cg.forecast_quantiles(model, flagged),
        "live forecast": cg.forecast_ahead(model, flagged),
        "maps": maps,
        "one regional map": cg.krige(scores.rmse, regions="region").sel(method="cliper", horizon="1h"),
    }


def cf_complaints(path):
    """The checker's errors and warnings, and any check that crashed."""
    suite = CheckSuite()
    suite.checkers = {"cf:1.11": CF1_11Check}
    with suite.load_dataset(str(path)) as file:
        checks, crashes = suite.run_all(file, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    failed = [check for check in checks if check.value is False or len(set(np.ravel(check.value))) > 1]
    return [
        *crashes,
        *(f"{check.name}: {check.msgs}" for check in failed if check.weight >= BaseCheck.MEDIUM),
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_file_follows_cf_and_names_its_version(written, tmp_path, kind):
    cg.save(written[kind], tmp_path / "a.nc")
    assert cf_complaints(tmp_path / "a.nc") == []
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert file.getncattr(VERSION_ATTRIBUTE) == FORMAT_VERSION
        assert "cyclogrid" in file.history
        assert file.simulated == "true"


@pytest.mark.parametrize("kind", ["flagged network", "quantiles"])
def test_files_written_block_by_block_follow_cf(written, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(datasets, "IN_MEMORY_BYTES", 0)
    cg.save(written[kind].chunk(station=2), tmp_path / "a.nc")
    assert cf_complaints(tmp_path / "a.nc") == []


def test_the_checker_finds_fault_with_a_file_that_xarray_wrote_unaided(written, tmp_path):
    written["scores"].to_netcdf(tmp_path / "a.nc")
    assert cf_complaints(tmp_path / "a.nc")


def test_gdal_finds_each_value_at_its_place(written, tmp_path):
    maps = written["maps"]
    cg.save(maps, tmp_path / "a.nc")
    cell = maps.skill.isel(method=2, horizon=1).sel(latitude=41, longitude=-4, method="nearest")
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:skill") as grid:
        assert grid.crs.to_epsg() == 4326
        assert grid.res == pytest.approx((0.5, 0.5))
        assert grid.bounds.left == pytest.approx(float(maps.longitude[0]) - 0.25)
        assert grid.bounds.top == pytest.approx(float(maps.latitude[-1]) + 0.25)
        (bands,) = grid.sample([(float(cell.longitude), float(cell.latitude))])
    assert bands.reshape(3, 2)[2, 1] == float(cell)


def test_gdal_names_the_method_and_horizon_of_each_band(written, tmp_path):
    cg.save(written["maps"], tmp_path / "a.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:skill") as grid:
        assert grid.descriptions[3] == "method cliper, horizon 2h"
        assert grid.tags(4)["method_numbers"] == "1 persistence, 2 cliper, 3 cyclic_blend"
        np.testing.assert_array_equal(grid.read(4)[::-1], written["maps"].skill[1, 1])
    cg.save(written["maps"].skill.isel(method=2), tmp_path / "a.nc")
    with rasterio.open(tmp_path / "a.nc") as grid:
        assert grid.descriptions[0] == "horizon 1h"
    cg.save(written["scores"], tmp_path / "a.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]


@pytest.mark.parametrize(("kind", "name"), [("flagged network", "ghi"), ("live forecast", "forecast")])
def test_other_programs_see_means_over_the_step_before_each_time(written, tmp_path, kind, name):
    cg.save(written[kind].assign_attrs(step="1h"), tmp_path / "a.nc")
    assert cf_complaints(tmp_path / "a.nc") == []
    plain = xr.load_dataset(tmp_path / "a.nc")
    starts, ends = plain[plain.time.attrs["bounds"]].values.T
    np.testing.assert_array_equal(ends, written[kind].time)
    assert list(np.unique(ends - starts)) == [np.timedelta64(1, "h")]
    assert plain[name].attrs["cell_methods"] == "time: mean"
    loaded = cg.load(tmp_path / "a.nc")
    assert set(loaded.variables) == set(written[kind].variables)
    assert "cell_methods" not in loaded[name].attrs


def test_a_live_forecast_as_a_table_keeps_its_times(written, tmp_path):
    cg.save(written["live forecast"], tmp_path / "a.csv")
    header, first, second = (tmp_path / "a.csv").read_text().splitlines()[:3]
    assert header == "method,station,issue_time,time,horizon_minutes,forecast,q0.1,q0.5,q0.9"
    issue, target = (np.datetime64(cell.rstrip("Z")) for cell in second.split(",")[2:4])
    assert first.split(",")[:3] == second.split(",")[:3]
    assert target - issue == np.timedelta64(2, "h")


def test_the_table_of_scores_keeps_its_first_columns_and_holds_the_later_scores(written, tmp_path):
    write_score_tables(written["scores"], tmp_path)
    header = (tmp_path / "scores.csv").read_text().splitlines()[0].split(",")
    assert header[:5] == ["method", "horizon_minutes", "station", "n", "rmse"]
    assert {"correlation", "availability", "pinball"} <= set(header)


def test_gdal_places_a_grid_across_the_date_line(tmp_path):
    positions = {"latitude": [-18, -17, -16, -17.5, -16.5], "longitude": [177, 179, -179, -178, 178]}
    coords = {name: ("station", values) for name, values in positions.items()}
    maps = cg.krige(xr.DataArray([1.0, 3, 5, 6, 2], coords, "station"), grid_step=0.25)
    cg.save(maps, tmp_path / "a.nc")
    cell = maps.value.sel(latitude=-17, longitude=181, method="nearest")
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:value") as grid:
        assert 175 < grid.bounds.left < 180 < grid.bounds.right < 184
        assert next(grid.sample([(float(cell.longitude), float(cell.latitude))]))[0] == float(cell)


def test_saved_scores_give_the_same_maps_and_saved_maps_are_unchanged(written, tmp_path):
    cg.save(written["scores"], tmp_path / "scores.nc")
    cg.save(cg.krige(cg.load(tmp_path / "scores.nc")[["skill"]], grid_step=0.5), tmp_path / "maps.nc")
    xr.testing.assert_equal(cg.load(tmp_path / "maps.nc"), written["maps"])
