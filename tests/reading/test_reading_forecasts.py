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


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t,
        lambda t: t.assign(horizon=t.horizon - HOUR),
        lambda t: t.assign(horizon_steps=t.pop("horizon") // HOUR),
        lambda t: t.assign(cutoff=t.time - t.pop("horizon")),
        lambda t: t.assign(issue_time=t.time + HOUR - t.pop("horizon")),
        lambda t: t.assign(issue_time=t.pop("time") + HOUR - t.horizon, horizon=t.horizon - HOUR),
    ],
    ids=["horizon", "horizon from zero", "steps", "cutoff is a stamp", "issue is an instant", "no target"],
)
def test_local_start_labels_give_the_same_targets_and_horizons(table, expected, change):
    local = change(table.assign(time=table.time - 4 * HOUR))
    assert_same(read_forecasts(local, timezone="UTC-3", label="start"), expected)


def test_a_label_in_the_heading_is_used(table, expected):
    starts = table.assign(period_start=table.pop("time") - HOUR)
    assert_same(read_forecasts(starts, label="end"), expected)


def one_model(**columns):
    keys = {"time": pd.date_range("2024-01-20", periods=4, freq="h"), "horizon": "1h"}
    return pd.DataFrame(keys | columns)


@pytest.mark.parametrize(
    ("low", "high"),
    [
        ("q0.1", "q0.9"),
        ("Q10", "Q90"),
        ("p10", "p90"),
        ("0.1", "0.9"),
        ("0,1", "0,9"),
        ("10%", "90%"),
        ("quantile_0.1", "quantile_0.9"),
        ("ETS-lo-80", "ETS-hi-80"),
        ("ETS-lo-80.0", "ETS-hi-80.0"),
        ("ETS_q0.100", "ETS_q0.900"),
        ("ETS_ql0.1", "ETS_ql0.9"),
        ("ETS P10 (kW)", "ETS P90 (kW)"),
        ("Lo 80", "Hi 80"),
        ("ETS_lower_80", "ETS_upper_80"),
    ],
)
def test_quantiles_in_any_spelling_belong_to_their_model(write, low, high):
    found = read_forecasts(write(one_model(**{"ETS": 5.0, low: 1.0, high: 9.0})), quantiles=True)
    assert found["method"].values.tolist() == ["ETS"]
    assert found["quantile"].values.tolist() == [0.1, 0.9]
    assert found.quantiles.mean("time").values.ravel().tolist() == [1, 9]
    assert (found.forecast == 5).all()


@pytest.mark.parametrize("levels", [(None, 0.1, 0.9), ("mean", "10", "90"), ("mean", "q0.1", "p90")])
def test_a_column_of_levels_is_read(write, levels):
    parts = [one_model(quantile=level, ETS=value) for level, value in zip(levels, (5, 1, 9), strict=True)]
    found = read_forecasts(write(pd.concat(parts)), quantiles=True)
    xr.testing.assert_equal(found, read_forecasts(one_model(ETS=5, p10=1, p90=9), quantiles=True))


def test_models_whose_names_resemble_quantiles_stay_models():
    names = ["demand_high", "seq2", "ridge_0.1", "Chronos-2", "lstm_kt", "ARIMA (1,0,1)", "median"]
    found = read_forecasts(one_model(**dict.fromkeys(names, 1)), quantiles=True)
    assert found["method"].values.tolist() == names
    assert "quantiles" not in found and "units" not in found.attrs


def test_a_model_with_only_quantiles_forecasts_its_median_and_keeps_its_own_levels():
    table = one_model(**{"A": 4, "A-lo-90": 0, "A-hi-90": 8, "B-lo-80": 1, "B-median": 5, "B-hi-80": 9})
    found = read_forecasts(table, quantiles=True).isel(horizon=0, station=0, time=0)
    assert found.forecast.to_series().to_dict() == {"A": 4, "B": 5}
    assert found.quantiles.sel(method="B").to_series().dropna().to_dict() == {0.1: 1, 0.5: 5, 0.9: 9}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"mine": 5, "P90": 1, "P10": 9}, "chances of being exceeded"),
        ({"yhat": 5, "yhat_lower": 1, "yhat_upper": 9}, "Prophet"),
        ({"mine": 5, "q0.1": 1, "q0.9": 9, "upper": 20}, "gives no quantile level"),
    ],
)
def test_a_level_that_is_not_stated_plainly_gets_a_warning(columns, message):
    with pytest.warns(InputWarning, match=message):
        found = read_forecasts(one_model(**columns), quantiles=True)
    assert found.quantiles.mean("time").squeeze().to_series().to_dict() == {0.1: 1, 0.9: 9}


@pytest.mark.parametrize("name", ["saved.nc", "saved.csv"])
def test_saved_quantiles_come_back(tmp_path, name):
    expected = read_forecasts(one_model(mine=5, p10=1, p50=5, p90=9, station="a"), quantiles=True)
    save(expected.quantiles, tmp_path / name)
    found = read_forecasts(tmp_path / name, quantiles=True)
    xr.testing.assert_equal(found.assign_coords(method=["mine"]), expected)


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


@pytest.mark.parametrize(
    ("columns", "method"),
    [
        ({"item_id": 7, "mean": 5, "0.1": 1, "0.9": 9}, "mean"),
        ({"ghi 0.1": 1, "ghi 0.5": 5, "ghi 0.9": 9}, "ghi"),
        ({"ghi": 5, "ghi 0.8 lower": 1, "ghi 0.8 upper": 9}, "ghi"),
        ({"ghi_q0.100": 1, "ghi_q0.500": 5, "ghi_q0.900": 9}, "ghi"),
        ({f"ghi_s{number}": number for number in range(11)} | {"ghi": 7}, "ghi"),
        ({"forecast": 5, "stdev": 3, "quantile_P10": 1, "quantile_P90": 9, "pid": 307}, "forecast"),
        ({"load": 7, "quantile_P10": 1, "quantile_P50": 5, "quantile_P90": 9}, "forecast"),
        ({"pv_estimate": 5, "pv_estimate10": 1, "pv_estimate90": 9, "period": "PT60M"}, "pv_estimate"),
        ({"ghi": 5, "ghi10": 1, "ghi90": 9, "dni": 800, "air_temp": 20, "hour": 3}, "ghi"),
    ],
    ids=[
        *("AutoGluon", "sktime quantiles", "sktime interval", "darts quantiles", "darts samples"),
        *("OpenSTEF 3", "OpenSTEF 4", "Solcast rooftop", "Solcast irradiance"),
    ],
)
def test_another_librarys_table_is_one_model_with_its_quantiles(write, columns, method):
    found = read_forecasts(write(one_model(**columns)), quantiles=True)
    assert found["method"].values.tolist() == [method]
    assert found.quantiles.sel(quantile=[0.1, 0.9]).mean("time").values.ravel().tolist() == [1, 9]
    assert (found.forecast == 5).all()


def test_a_column_of_samples_gives_their_mean_and_quantiles():
    found = read_forecasts(pd.concat(one_model(sample=n, mine=n) for n in range(11)), quantiles=True)
    assert (found.forecast == 5).all()
    np.testing.assert_allclose(found.quantiles.mean("time").squeeze(), 10 * found["quantile"])


def test_settings_and_seeds_in_models_names_are_no_levels_or_samples():
    columns = {"ridge_0.1": [1, 2, 3, 4], "ridge_0.5": [2, 1, 4, 3], "lstm_s1": 1, "lstm_s2": 2}
    assert read_forecasts(one_model(**columns))["method"].values.tolist() == list(columns)


def test_one_damaged_cell_does_not_turn_a_model_into_a_column_of_names():
    with pytest.warns(InputWarning, match="approx 5"):
        assert read_forecasts(one_model(model=["1", "2", "approx 5", "4"])).count() == 3
