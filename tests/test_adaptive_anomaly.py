"""``adaptive_anomaly`` follows a cycle that drifts, with no training and no clear sky."""

import numpy as np
import pandas as pd
import xarray as xr

import cyclogrid as cg

SETTINGS = {"methods": "adaptive_anomaly", "horizons": "1h,24h"}


def test_it_depends_on_neither_the_training_period_nor_the_clear_sky(make_network):
    network = make_network(stations=1, days=240)
    bare = network[["ghi"]].reset_coords(drop=True).rename(ghi="light")
    forecast = cg.forecast(cg.fit(network.isel(time=slice(48)), **SETTINGS), network)
    other = cg.forecast(cg.fit(bare.isel(time=slice(24 * 100, 24 * 150)), **SETTINGS), bare)
    np.testing.assert_allclose(forecast[..., -24 * 60 :], other[..., -24 * 60 :].clip(0), atol=1)


def test_a_live_forecast_reads_all_the_history_that_the_backtest_uses(make_network):
    network = make_network(stations=1, days=300)
    model = cg.fit(network.isel(time=slice(240)), **SETTINGS)
    live = cg.forecast_ahead(model, network, at="2023-12-20T11:00")
    backtest = cg.forecast(model, network).sel(time=live.time, horizon=live.horizon)
    np.testing.assert_allclose(live.forecast, backtest, rtol=1e-4)


def test_its_phases_follow_the_local_clock_and_see_no_future_when_it_changes():
    times = pd.date_range("2023-02-01", "2023-11-05", freq="h", unit="ns")
    hour = (times - pd.Timedelta("1h")).tz_localize("UTC").tz_convert("Europe/Berlin").hour.values
    load = 100 + 50 * (hour > 6) + np.random.default_rng(0).normal(size=times.size)
    network = xr.Dataset({"load": (("station", "time"), [load])}, {"station": ["a"], "time": times})
    network.attrs["clock"] = "Europe/Berlin"
    model = cg.fit(network.isel(time=slice(240)), period="1D", **SETTINGS)
    forecast = cg.forecast(model, network)
    assert abs(forecast - network["load"]).sel(time=slice("2023-03", None)).max() < 6
    for issue in pd.to_datetime(["2023-03-25T12:00", "2023-10-29T01:00"]):
        other = cg.forecast(model, network.where(network.time <= issue, 0))
        known = forecast.time <= issue + forecast.horizon
        np.testing.assert_array_equal(forecast.where(known), other.where(known))


def test_on_real_stations_it_beats_cliper(southeast68):
    network = southeast68.isel(station=slice(None, None, 8))
    model = cg.fit(network.sel(time=slice("2023")), methods="adaptive_anomaly,cliper", horizons="1h,3h,6h")
    ours, cliper = cg.backtest(model, network).nrmse.mean("station").values
    assert (ours < 0.98 * cliper).all()
