"""The paper's five benchmarks: against known answers, statsmodels and the real stations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import differential_evolution
from scipy.signal import lfilter
from statsmodels.tsa.forecasting.theta import ThetaModel
from statsmodels.tsa.holtwinters import ExponentialSmoothing, SimpleExpSmoothing
from statsmodels.tsa.stattools import pacf

import cyclogrid as cg
from cyclogrid.forecasting.methods.autoregression import choose_order, partial_autocorrelation
from cyclogrid.forecasting.methods.compiled_loops import smooth
from cyclogrid.forecasting.methods.smoothing import MAX_DAMPING, is_stable

BENCHMARKS = ["ar", "elm", "par", "holt_winters", "theta"]


def as_network(values, step="1h"):
    """A load series that starts on a Monday at midnight, and so at phase 0 of a day or a week."""
    times = pd.date_range("2024-01-01", periods=len(values), freq=step, unit="ns")
    return xr.Dataset({"load": (("station", "time"), [values])}, {"station": ["S"], "time": times})


def shocks(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def cyclic_series(size, period=24):
    return 50 + 10 * np.sin(2 * np.pi * np.arange(size) / period) + lfilter([1], [1, -0.9], shocks(size))


def test_ar_recovers_known_coefficients_for_each_horizon():
    series = 20 + lfilter([1], [1, -0.5, -0.3], shocks(40_000))
    model = cg.fit(as_network(series), methods="ar", horizons="1h,2h", period="1D")
    known = [[0.5, 0.3], [0.5 * 0.5 + 0.3, 0.5 * 0.3]]
    np.testing.assert_allclose(model.ar_weight[:, 0], np.pad(known, ((0, 0), (0, 23))), atol=0.025)


def test_the_order_is_found_about_nineteen_times_in_twenty():
    series = lfilter([1], [1, -0.5, -0.3], shocks((200, 2000)))
    orders = np.array([choose_order(row - row.mean(), row.size, 24) for row in series])
    assert orders.min() == 2
    assert (orders == 2).mean() > 0.9


def test_ar_recovers_the_coefficient_of_the_index_under_a_reference_curve(make_network):
    network = make_network(stations=1, days=365)
    index = 0.7 + 0.05 * lfilter([1], [1, -0.8], shocks(network.sizes["time"]))
    network["ghi"] = network.clear_sky * index
    model = cg.fit(network, methods="ar", horizons="1h")
    assert model.ar_mean.item() == pytest.approx(0.7, abs=0.01)
    assert model.ar_weight[0, 0, 0].item() == pytest.approx(0.8, abs=0.05)


def test_the_partial_autocorrelation_agrees_with_statsmodels():
    series = cyclic_series(2000)
    expected = pacf(series, 24, method="ywm")[1:]
    np.testing.assert_allclose(partial_autocorrelation(series - series.mean(), 24), expected, atol=1e-9)


def test_par_recovers_known_coefficients_of_each_phase():
    known = np.array([[0.9, 0.0], [-0.5, 0.3], [0.2, -0.4], [0.6, 0.2]])
    anomaly = shocks(40_000)
    for now in range(2, anomaly.size):
        anomaly[now] += known[now % 4] @ anomaly[[now - 1, now - 2]]
    network = as_network(anomaly + np.tile([10, 30, 20, 5], 10_000))
    model = cg.fit(network, methods="par", horizons="1h", period="4h")
    np.testing.assert_allclose(model.par_weight[0, 0], np.pad(known, ((0, 0), (0, 3))), atol=0.04)


@pytest.mark.parametrize("steps", [1, 5, 23, 30])
def test_holt_winters_with_fixed_parameters_agrees_with_statsmodels(steps):
    network, issue = as_network(cyclic_series(500)), 400
    model = cg.fit(network.isel(time=slice(240)), methods="holt_winters", horizons=f"{steps}h")
    for name, value in {"alpha": 0.3, "beta": 0.1, "gamma": 0.2, "damping": 0.9}.items():
        model[f"holt_winters_{name}"][:] = value
    peer = ExponentialSmoothing(
        network["load"].values[0, : issue + 1],
        trend="add",
        damped_trend=True,
        seasonal="add",
        seasonal_periods=24,
        initialization_method="known",
        initial_level=0,
        initial_trend=0,
        initial_seasonal=model["mean"].values[0],
    ).fit(
        smoothing_level=0.3, smoothing_trend=0.1, smoothing_seasonal=0.2, damping_trend=0.9, optimized=False
    )
    ours = cg.forecast(model, network).values.ravel()
    assert ours[issue + steps] == pytest.approx(peer.forecast(steps)[-1], rel=1e-9)


def test_the_smoothing_inside_theta_agrees_with_statsmodels():
    network = as_network(cyclic_series(500))
    model = cg.fit(network, methods="theta", horizons="1h")
    model["theta_alpha"][:], model["theta_drift"][:] = 0.4, 0
    season = np.resize(model["mean"].values[0], 500)
    peer = SimpleExpSmoothing(
        network["load"].values[0] - season, initialization_method="known", initial_level=0
    )
    expected = season + peer.fit(smoothing_level=0.4, optimized=False).fittedvalues
    np.testing.assert_allclose(cg.forecast(model, network).values.ravel(), expected)


def test_theta_with_its_drift_agrees_with_statsmodels():
    network = as_network(cyclic_series(486) + 0.05 * np.arange(486))
    model = cg.fit(network.isel(time=slice(480)), methods="theta", horizons="6h")
    season = np.resize(model["mean"].values[0], 486)
    peer = ThetaModel((network["load"].values[0] - season)[:480], deseasonalize=False).fit()
    assert model.theta_drift.item() == pytest.approx(peer.params["b0"] / 2)
    model["theta_alpha"][:] = peer.params["alpha"]
    expected = season[-1] + peer.forecast(6).iloc[-1]
    assert cg.forecast(model, network).values.ravel()[-1] == pytest.approx(expected, rel=1e-6)


def test_holt_winters_finds_what_a_global_search_finds():
    """Both a smooth anomaly and a wandering season give the error more than one valley."""
    size, phase = 24 * 120, np.arange(24 * 120) % 24
    wandering = lfilter([1], [1, -0.97], shocks((120, 2), seed=1), axis=0).repeat(24, axis=0)
    waves = np.column_stack([np.sin(2 * np.pi * phase / 24), np.cos(4 * np.pi * phase / 24)])
    series = (wandering * waves).sum(axis=1) + 0.3 * lfilter([1], [1, -1.7, 0.72], shocks(size))
    network = as_network(series)
    model = cg.fit(network, methods="holt_winters", horizons="1h..6h", period="1D")
    anomaly = series - model["mean"].values[0, phase]

    def rmse(point, lag):
        alpha, beta, gamma, damping = point
        parameters = np.array([alpha, beta, gamma * (1 - alpha), damping * MAX_DAMPING, 0])
        return np.std((smooth(anomaly, phase, 24, lag, parameters) - anomaly).clip(-1e6, 1e6))

    best = [differential_evolution(rmse, [(0, 1)] * 4, (lag,), seed=0, tol=1e-3).fun for lag in range(1, 7)]
    assert (cg.score(cg.forecast(model, network), network).rmse.values.ravel() < 1.01 * np.array(best)).all()


def test_a_filter_that_amplifies_a_shock_is_recognised():
    assert is_stable(np.array([0.3, 0.1, 0.2, 0.9, 0]), 24)
    assert not is_stable(np.array([0.2, 1.0, 0.8, 0.98, 0]), 24)


def test_elm_learns_what_no_linear_method_can():
    series = shocks(3000)
    for now in range(1, series.size):
        series[now] = 2 * abs(series[now - 1]) % 4 - 2 + 0.2 * series[now]
    network = as_network(series, step="6h")
    scores = cg.backtest(cg.fit(network.isel(time=slice(2400)), methods="ar,elm", horizons="6h"), network)
    assert scores.rmse.sel({"method": "elm"}).item() < 0.8 * scores.rmse.sel({"method": "ar"}).item()


def test_elm_depends_on_its_seed_and_on_nothing_else():
    network = as_network(cyclic_series(400))
    first, again, other = (
        cg.forecast(cg.fit(network, methods="elm", horizons="1h", seed=seed), network) for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("step", "period", "cycles"), [("30min", "1D", 60), ("15min", "1D", 40), ("1h", "7D", 16)]
)
def test_benchmarks_beat_climatology_through_gaps_and_live_equals_the_backtest(step, period, cycles):
    length = pd.Timedelta(period) // pd.Timedelta(step)
    series = cyclic_series(cycles * length, length)
    series[shocks(series.size, seed=1) > 1.6] = np.nan
    series[3 * length : 5 * length] = series[-length - 30 : -length - 25] = np.nan
    network = as_network(series, step)
    train = network.isel(time=slice(-4 * length))
    model = cg.fit(train, methods=["climatology", *BENCHMARKS], horizons=step, period=period)
    scores = cg.backtest(model, network, reference="climatology").sel({"method": BENCHMARKS})
    assert (scores.availability == 1).all()
    assert (scores.skill > 0.25).all()

    backtest = cg.forecast(model, network)
    for name in BENCHMARKS:
        live = cg.forecast_ahead(model.sel({"method": [name]}), network, at=network.time.values[-length - 20])
        assert live.forecast.item() == pytest.approx(
            backtest.sel({"method": name}).values.ravel()[-length - 19]
        )


@pytest.mark.parametrize("values", [np.full(100, 7.0), np.r_[cyclic_series(26), np.full(74, np.nan)]])
def test_a_constant_or_barely_long_enough_station_gets_forecasts_in_its_range(values):
    network = as_network(values)
    forecast = cg.forecast(cg.fit(network, methods=BENCHMARKS, horizons="1h,30h"), network).values
    assert (np.nanmin(values) - 1 <= forecast).all()
    assert (forecast <= np.nanmax(values) + 1).all()


def test_on_real_stations_every_benchmark_beats_persistence_and_the_learned_ones_beat_cliper(southeast68):
    network = southeast68.isel(station=[0, 34])
    train = network.sel(time=slice("2022", "2023"))
    scores = cg.backtest(cg.fit(train, methods=["persistence", "cliper", *BENCHMARKS]), network)
    nrmse = scores.nrmse.mean("station")
    assert (nrmse.sel({"method": BENCHMARKS}) < nrmse.sel({"method": "persistence"})).all()
    assert (scores.skill.sel({"method": ["ar", "elm", "par"]}).mean("station") > 0).all()
