"""Forecasts from a weather model and from other sensors, on simulated data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg

METHODS = ["ch_peen", "network_regression", "weather_regression", "combined_regression"]
TRAIN = {"time": slice(24 * 60)}


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=3, days=80, noise=0.5)


def runs_of(values, every=1, hours=6):
    """Runs issued every few hours, which hold ``values`` for the next ``hours``."""
    rows = values.reset_coords(drop=True).to_dataframe("sunshine").reset_index()
    runs = pd.concat([rows.assign(issue_time=rows.time - pd.Timedelta(hours=n + 1)) for n in range(hours)])
    return runs[runs.issue_time.dt.hour % every == 0].reset_index(drop=True)


@pytest.mark.parametrize(("delay", "delivered"), [(None, 6), ("2h", 4), ("150min", 3)])
def test_a_run_that_knows_the_truth_helps_where_it_had_been_delivered_and_nowhere_else(
    network, delay, delivered
):
    weather = {"weather": runs_of(network.ghi), "weather_delay": delay}
    model = cg.fit(network.isel(TRAIN), methods=METHODS, horizons="2h..7h", **weather)
    scores = cg.score(
        cg.forecast(model, network, weather=weather["weather"]), network.isel(time=slice(24 * 60, None))
    )
    mean, stations, alone, combined = scores.nrmse.mean("station").values
    helped = np.arange(2, 8) <= delivered
    assert (alone[helped] < 0.3 * stations[helped]).all()
    assert (combined[helped] < 0.3 * stations[helped]).all()
    np.testing.assert_allclose(alone[~helped], mean[~helped], rtol=1e-5)
    np.testing.assert_allclose(combined[~helped], stations[~helped], rtol=1e-5)


def test_weather_columns_help_up_to_their_lead(network):
    columns = network.assign(nwp=network.ghi).assign_attrs(weather_columns="nwp")
    model = cg.fit(columns.isel(TRAIN), methods=METHODS, horizons="3h,4h", weather_lead="3h")
    _, stations, _, combined = cg.backtest(model, columns).nrmse.mean("station").values
    assert combined[0] < 0.3 * stations[0]
    assert combined[1] == pytest.approx(stations[1])


@pytest.fixture(scope="module")
def runs(network):
    """Two runs a day for 30 hours, each with its own error."""
    runs = runs_of(network.ghi, every=12, hours=30)
    return runs.assign(sunshine=runs.sunshine * np.random.default_rng(0).normal(1, 0.1, len(runs)))


@pytest.fixture(scope="module")
def model(network, runs):
    settings = {"horizons": "1h,6h", "levels": [0.1, 0.5, 0.9], "weather_delay": "1h"}
    return cg.fit(network.isel(TRAIN), methods=METHODS, weather=runs, **settings)


@pytest.mark.parametrize("predict", [cg.forecast, cg.forecast_quantiles])
def test_no_forecast_sees_a_run_before_its_delivery(network, runs, model, predict):
    issued = pd.Timestamp("2023-05-10T12:00")
    changed = runs.assign(sunshine=runs.sunshine.where(runs.issue_time < issued, 0.3 * runs.sunshine))
    before, after = (predict(model, network, weather=table) for table in (runs, changed))
    delivered = before.time - before.horizon >= issued + pd.Timedelta("1h")
    xr.testing.assert_equal(before.where(~delivered), after.where(~delivered))
    first = {"time": issued + pd.Timedelta("2h"), "horizon": pd.Timedelta("1h")}
    assert (before.sel(first) != after.sel(first))[2:].all()


@pytest.mark.parametrize("stations", [["S0"], ["S0", "S1", "S2"]])
def test_a_missing_run_falls_back_on_the_one_before_and_then_on_the_stations(network, runs, model, stations):
    noon, here = pd.Timestamp("2023-05-10T12:00"), runs.station.isin(stations)
    target = {"time": "2023-05-10T15:00", "horizon": pd.Timedelta("1h"), "station": "S0"}

    def forecast(table):
        return cg.forecast(model, network, weather=table).sel(target).values

    late = runs[~(here & (runs.issue_time == noon))]
    assert forecast(late)[2] != forecast(runs)[2]
    assert forecast(late)[2] == pytest.approx(network.ghi.loc["S0", target["time"]], rel=0.25)
    mean, own, alone, combined = forecast(runs[~(here & runs.issue_time.between("2023-05-08", noon))])
    assert (alone, combined) == pytest.approx((mean, own), rel=1e-5)


def test_a_live_forecast_reads_the_run_past_the_last_measurement(network, runs, model, tmp_path):
    cg.save(model, tmp_path / "model.nc")
    now = pd.Timestamp("2023-05-10T09:00")
    live = cg.forecast_ahead(
        cg.load(tmp_path / "model.nc"), network.sel(time=slice(now)), weather=runs[runs.issue_time < now]
    )
    for name, predict in (("forecast", cg.forecast), ("quantiles", cg.forecast_quantiles)):
        backtest = predict(model, network, weather=runs).sel(time=live.time, horizon=live.horizon)
        np.testing.assert_allclose(live[name], backtest.transpose(*live[name].dims), rtol=1e-3)


def test_intervals_cover_their_share_and_narrow_with_the_weather(network, runs, model):
    quantiles = cg.forecast_quantiles(model, network, weather=runs).isel(time=slice(24 * 60, None))
    scores = cg.score_quantiles(quantiles, network).mean(["station", "horizon"])
    assert abs(scores.coverage_80[2:] - 0.8).max() < 0.1
    assert (scores.width_80[2:] < 0.7 * scores.width_80[1]).all()


def test_intervals_widen_again_when_the_runs_stop(network, runs, model):
    stopped = runs[runs.time < network.time.values[24 * 60]]
    quantiles = cg.forecast_quantiles(model, network, weather=stopped).isel(time=slice(24 * 60, None))
    np.testing.assert_allclose(quantiles[2:], quantiles[:2], rtol=1e-4, atol=1e-2)


def test_wild_values_in_a_run_cost_only_themselves(network, runs):
    total = runs.sort_values("time").assign(
        sunshine=lambda rows: rows.groupby(["station", "issue_time"]).sunshine.cumsum()
    )
    wild = total.assign(sunshine=total.sunshine.where(np.arange(len(total)) % 700 != 1, 9e9))
    clean, damaged = (
        cg.backtest(
            cg.fit(network.isel(TRAIN), methods=METHODS[2], horizons="1h", weather=table),
            network,
            weather=table,
        )
        for table in (total, wild)
    )
    assert damaged.nrmse.mean() < 1.15 * clean.nrmse.mean() < 0.2


def test_a_power_curve_is_learned_from_wind_components_without_positions():
    random, times = (
        np.random.default_rng(0),
        pd.date_range("2023-01-01T01:00", periods=24 * 90, freq="h", unit="ns"),
    )
    east, north, noise = random.normal(0, 6, (3, 3, times.size))
    power = (np.hypot(east, north) / 12).clip(0, 1) ** 3
    dims, coords = ("station", "time"), {"station": ["a", "b", "c"], "time": times}
    farms = xr.Dataset({"wind_power": (dims, power.astype(np.float32))}, coords)
    runs = xr.Dataset({"U100": (dims, east), "V100": (dims, north), "noise": (dims, noise)}, coords)
    runs = runs.to_dataframe().reset_index()
    runs["issue_time"] = (runs.time - pd.Timedelta("1h")).dt.floor("D")
    model = cg.fit(farms.isel(TRAIN), methods="weather_regression", horizons="1h", weather=runs)
    assert set(model.weather_regression_relevance.idxmax("weather_input").values) == {"U100_V100_speed"}
    # A farm finds its neighbours by name, in any order, and does without those that are gone.
    whole = cg.forecast(model, farms, weather=runs)
    np.testing.assert_allclose(
        cg.forecast(model, farms.isel(station=[2, 1, 0]), weather=runs)[..., ::-1, :], whole
    )
    for forecast in (whole, cg.forecast(model, farms.isel(station=[1]), weather=runs)):
        assert abs(forecast - farms.wind_power)[..., 24 * 60 :].mean() < 0.05


@pytest.mark.parametrize("method", METHODS[2:])
def test_intervals_widen_with_the_spread_of_an_ensemble(network, method):
    runs, random = runs_of(network.ghi, every=24, hours=24), np.random.default_rng(0)
    doubt = np.where(runs.issue_time.dt.day % 2, 0.3, 0.02)
    centre = runs.sunshine * random.normal(1, doubt)
    members = pd.concat(runs.assign(member=n, sunshine=centre * (1 + n * doubt - doubt)) for n in range(3))
    model = cg.fit(network.isel(TRAIN), methods=method, horizons="1h", levels=[0.1, 0.9], weather=members)
    width = cg.forecast_quantiles(model, network, weather=members).diff("quantile")[..., 24 * 60 :]
    assert width.where(width.time.dt.day % 2).mean() > 1.3 * width.where(width.time.dt.day % 2 == 0).mean()


def test_weather_regression_asks_for_its_weather(network):
    with pytest.raises(cg.InputError, match="`weather=`"):
        cg.fit(network, methods="weather_regression")


@pytest.fixture(scope="module")
def with_sensors(make_network):
    """Humidity tells of the sky three hours on. Temperature shares its disturbance, and so cleans it."""
    network = make_network(stations=6, days=200, noise=0.5)
    sky = (network.ghi / network.clear_sky.where(network.clear_sky > 10)).shift(time=-3).fillna(0.65)
    disturbance, noise = np.random.default_rng(1).normal(0, 1, (2, *sky.shape))
    sensors = {
        "humidity": 90 - 40 * sky + 20 * disturbance,
        "temperature": 0 * sky + 20 + disturbance + 0.1 * noise,
    }
    return network.assign(sensors).assign_attrs(covariates="humidity temperature")


@pytest.fixture(scope="module")
def sensor_model(with_sensors):
    return cg.fit(with_sensors.isel(time=slice(24 * 160)), methods=METHODS[1::2], horizons="3h")


def test_a_sensor_that_tells_of_the_sky_helps(with_sensors, sensor_model):
    without, combined = cg.backtest(sensor_model, with_sensors).nrmse.mean(["station", "horizon"])
    assert combined < 0.8 * without


@pytest.mark.parametrize("fault", ["blank", "stuck", "absent", "all absent"])
@pytest.mark.filterwarnings("ignore:The model was fitted with other sensors")
def test_a_sensor_that_fails_costs_only_its_own_gain(with_sensors, sensor_model, fault):
    rest = with_sensors.drop_vars("temperature").assign_attrs(covariates="humidity")
    if fault == "all absent":
        rest = rest.drop_vars("humidity")
    value = {"blank": np.nan, "stuck": 31.0}.get(fault)
    failed = with_sensors.temperature.where(with_sensors.time < with_sensors.time[24 * 158], value or 0)
    damaged = with_sensors.assign(temperature=failed) if value else rest
    never_had = cg.fit(rest.isel(time=slice(24 * 160)), methods=METHODS[3], horizons="3h")
    error = cg.backtest(sensor_model, damaged).nrmse[1].mean()
    assert error < 1.02 * cg.backtest(never_had, rest).nrmse.mean()
