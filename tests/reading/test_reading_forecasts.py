import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cyclogrid import InputError, InputWarning, read_forecasts
from cyclogrid.export import save
from cyclogrid.reading import limits

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")

HOUR = pd.Timedelta("1h")


@pytest.fixture
def expected():
    coords = {
        "method": ["Naive", "ClearSkyPersistence"],
        "horizon": pd.to_timedelta(["1h", "2h"]).as_unit("ns"),
        "station": ["007", "=1+1"],
        "time": pd.date_range("2024-01-20", periods=5, freq="h", unit="ns"),
    }
    return xr.DataArray(np.arange(40, dtype=np.float32).reshape(2, 2, 2, 5), coords, name="forecast")


@pytest.fixture
def table(expected):
    return expected.to_dataset("method").to_dataframe().reset_index()


def assert_same(found, expected):
    assert found.dims == expected.dims
    for dim in expected.dims:
        np.testing.assert_array_equal(found[dim], expected[dim])
    np.testing.assert_array_equal(found, expected)


def test_the_cross_validation_layout_is_read_as_it_is(write, table, expected):
    table = table.assign(
        cutoff=table.time - table.pop("horizon"), y=1.0, **{"Naive-lo-80": 0, "Naive-hi-80": 9}
    )
    table = table.rename(columns={"station": "unique_id", "time": "ds"})
    for source in (table, table.set_index("unique_id"), write(table)):
        assert_same(read_forecasts(source), expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t,
        lambda t: t.assign(horizon=t.horizon.map({HOUR: "60min", 2 * HOUR: "2h"})),
        lambda t: t.assign(horizon_minutes=t.pop("horizon") / HOUR * 60, observed_ghi=3.0),
        lambda t: t.assign(**{"Lead time (h)": t.pop("horizon") / HOUR}),
        lambda t: t.assign(horizon_steps=t.pop("horizon") // HOUR),
        lambda t: t.assign(issue_time=t.pop("time") - t.horizon),
        lambda t: t.melt(["horizon", "station", "time"], var_name="model"),
    ],
)
def test_horizons_and_issue_times_in_any_spelling_agree(write, table, expected, change):
    assert_same(read_forecasts(write(change(table))), expected)


def test_zone_and_label_move_the_targets_and_keep_the_horizons(table, expected):
    local = table.assign(time=table.time - 4 * HOUR)
    local = local.assign(issue_time=local.time - local.pop("horizon"))
    assert_same(read_forecasts(local, timezone="UTC-3", label="start", step=HOUR), expected)


def test_a_repeated_local_hour_is_left_out_with_a_warning():
    table = pd.DataFrame(
        {"time": pd.date_range("2023-10-29", periods=5, freq="h"), "horizon": "1h", "mine": 1}
    )
    with pytest.warns(InputWarning, match="summer time"):
        forecasts = read_forecasts(table, timezone="Europe/Madrid")
    assert forecasts.sizes["time"] == 4
    assert forecasts.station.values.tolist() == [""]


@pytest.mark.parametrize("name", ["saved.nc", "saved.zarr", "saved.csv"])
def test_saved_forecasts_come_back_whatever_the_label_of_the_measurements(tmp_path, expected, name):
    save(expected, tmp_path / name)
    assert_same(read_forecasts(tmp_path / name, label="start", timezone="UTC+2"), expected)


def test_a_live_forecast_is_read_without_its_quantiles(write, tmp_path, expected):
    header = "method,station,issue_time,time,horizon_minutes,forecast,q0.05,q0.95\n"
    found = read_forecasts(write(header + "blend,'=1+1,2024-01-01T10:00:00Z,2024-01-01T11:00:00Z,60,5,1,9\n"))
    assert found.sel(method="blend", station="=1+1", horizon="1h", time="2024-01-01T11:00") == 5
    targets = {dim: xr.Variable("horizon", expected[dim].values[:2]) for dim in ("time", "horizon")}
    save(expected.sel(targets), tmp_path / "live.nc")
    found = read_forecasts(tmp_path / "live.nc")
    assert found.count() == 8
    np.testing.assert_array_equal(found.sel(targets), expected.sel(targets))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="horizon"), "no issue time or horizon"),
        (lambda t: t.assign(horizon=t.horizon // HOUR), "unit of its horizons"),
        (lambda t: t.assign(horizon=-t.horizon), "not issued before"),
        (lambda t: t.drop(columns="station"), "two different forecasts"),
        (lambda t: t[["horizon", "station", "time"]], "no forecasts"),
        (lambda t: t[:0], "no rows"),
    ],
)
def test_unusable_tables_name_the_cause(table, change, message):
    with pytest.raises(InputError, match=message):
        read_forecasts(change(table))


def test_too_many_forecasts_are_refused(table, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FORECAST_VALUES", 39)
    with pytest.raises(InputError, match="limit"):
        read_forecasts(table)
