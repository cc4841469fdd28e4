"""What the two regressions promise beyond the rules for every method."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import cyclogrid as cg

METHODS = ["cliper", "cyclic_regression", "network_regression"]


@pytest.fixture(scope="module")
def network():
    return cg.simulate.network(stations=30, days=150, step="1h").compute()


@pytest.fixture(scope="module")
def model(network):
    return cg.fit(network.isel(time=slice(24 * 110)), methods=METHODS, horizons="2h")


def mean_error(model, network):
    return cg.backtest(model, network).nrmse.mean(["horizon", "station"]).values


def test_neighbours_help_where_clouds_drift(model, network):
    cliper, alone, together = mean_error(model, network)
    assert together < 0.97 * alone < 0.97 * cliper


def test_skill_degrades_gently_when_neighbours_are_missing(model, network):
    kept = network.isel(station=slice(None, None, 2))
    _, alone, together = mean_error(model, kept)
    assert together < 1.01 * alone
    _, alone, together = mean_error(model, kept.isel(station=[7]))
    assert together < 1.05 * alone


def test_with_one_station_the_two_regressions_are_about_as_good(network):
    single = network.isel(station=[3])
    model = cg.fit(single.isel(time=slice(24 * 110)), methods=METHODS[1:], horizons="2h")
    alone, together = mean_error(model, single)
    assert together == pytest.approx(alone, rel=0.02)


def test_without_a_clear_sky_the_forecast_follows_a_change_of_units(network):
    celsius = (network.ghi.isel(station=slice(4)).astype(float) / 40 - 5).to_dataset(name="temperature")
    first, second = (
        cg.forecast(cg.fit(data, methods=METHODS[1:], horizons="2h"), data)
        for data in (celsius, 1.8 * celsius + 32)
    )
    np.testing.assert_allclose(1.8 * first + 32, second, atol=0.02)


def test_coefficients_are_labelled_by_term(model):
    assert {"anomaly", "within_40km", "west"} < set(model.network_regression_pooled.network_feature.values)


def test_the_80_percent_interval_covers_about_that_share(make_network):
    network = make_network(stations=4, days=730)
    model = cg.fit(network.isel(time=slice(24 * 365)), methods=METHODS, horizons="2h", quantiles=True)
    assert abs(cg.backtest(model, network).coverage_80.mean("station") - 0.8).max() < 0.04


def test_one_station_with_a_short_record_does_not_fit_its_noise(make_network):
    errors = []
    for seed in range(5):
        network = make_network(stations=1, days=120, seed=seed)
        model = cg.fit(network.isel(time=slice(24 * 60)), methods="ch_peen,cyclic_regression", horizons="6h")
        errors.append(mean_error(model, network))
    phase_mean, regression = np.mean(errors, axis=0)
    assert regression < phase_mean


def test_each_station_gets_its_own_adjustment(make_network):
    """Two stations remember their last value and two reverse it, which no pooled coefficient can serve."""
    network = make_network(stations=4, days=400)
    shocks = np.random.default_rng(0).normal(0, 0.08, network.ghi.shape)
    index = [
        lfilter([1], [1, -memory], row) for memory, row in zip([0.7, 0.7, -0.7, -0.7], shocks, strict=True)
    ]
    network["ghi"] = network.clear_sky * (0.6 + np.array(index))
    model = cg.fit(network.isel(time=slice(24 * 340)), methods="cyclic_regression", horizons="1h")
    adjustment = model.cyclic_regression_adjustment
    assert np.sign(adjustment.sel(cyclic_feature="anomaly")).values.ravel().tolist() == [1, 1, -1, -1]
    pooled_only = model.assign(cyclic_regression_adjustment=xr.zeros_like(adjustment))
    assert mean_error(model, network) < 0.98 * mean_error(pooled_only, network)


@pytest.mark.parametrize("measured", [slice(300, 360), np.r_[:30, 340:370]])
def test_no_annual_wave_is_fitted_to_one_season_however_long_the_time_axis(make_network, measured):
    network = make_network(stations=1, days=370)
    kept = np.isin(np.arange(370 * 24) // 24, np.arange(370)[measured])
    waves = [
        cg.fit(data, methods="cyclic_regression", horizons="3h").cyclic_regression_pooled.sel(
            cyclic_feature="annual_sine"
        )
        for data in (network, network.assign(ghi=network.ghi.where(kept)))
    ]
    assert waves[0].all()
    assert not waves[1].any()


@pytest.mark.parametrize("lost", ["position", "training data"])
def test_a_station_that_lacks_something_costs_only_itself(network, lost):
    whole = network.isel(station=slice(8))
    damaged = whole.copy(deep=True)
    if lost == "position":
        damaged.latitude[0] = np.nan
    else:
        damaged.ghi[0, : 24 * 110] = np.nan
    with_it, without = (
        cg.backtest(cg.fit(data.isel(time=slice(24 * 110)), methods=METHODS[2], horizons="2h"), data).nrmse
        for data in (damaged, whole.isel(station=slice(1, None)))
    )
    np.testing.assert_allclose(with_it[..., 1:], without, rtol=0.02 if lost == "position" else 1e-4)
    assert with_it[..., 0].notnull() == (lost == "position")


def test_intervals_are_narrow_in_calm_spells_and_wide_in_changeable_ones(make_network):
    network = make_network(stations=2, days=240)
    changeable = xr.DataArray(np.arange(240 * 24) // (24 * 10) % 2 == 1, {"time": network.time})
    noise = np.random.default_rng(0).normal(size=network.ghi.shape) * np.where(changeable, 0.15, 0.03)
    network["ghi"] = network.clear_sky * (0.7 + noise)
    model = cg.fit(network.isel(time=slice(24 * 180)), methods=METHODS[:2], horizons="1h", quantiles=True)
    quantiles = cg.forecast_quantiles(model, network).isel(time=slice(24 * 180, None))
    calm, rough = (
        cg.score_quantiles(quantiles.where(spell), network).mean(["station", "horizon"])
        for spell in (~changeable, changeable)
    )
    assert calm.width_80[1] < 0.4 * rough.width_80[1]
    assert min(calm.coverage_80[1], rough.coverage_80[1]) > 0.68 > rough.coverage_80[0]


def test_a_quantile_does_not_depend_on_the_other_levels(network):
    few, many = (
        cg.forecast_quantiles(cg.fit(data, methods=METHODS[1], horizons="1h", levels=levels), data)
        for data in [network.isel(station=[0])]
        for levels in ([0.37], 99)
    )
    np.testing.assert_allclose(few, many.sel(quantile=[0.37]), rtol=1e-5)
    assert many.diff("quantile").min() >= 0


def test_yesterday_follows_the_local_clock_across_summer_time():
    """Each hour of the clock keeps yesterday's level, so only the right hour of yesterday predicts it."""
    times = pd.date_range("2022-11-01T01:00", "2023-03-29", freq="h", unit="ns")
    local = (times - pd.Timedelta("1h")).tz_localize("UTC").tz_convert("Europe/Madrid").tz_localize(None)
    levels = lfilter([1], [1, -0.97], np.random.default_rng(0).normal(size=(160, 24)), axis=0)
    load = 100 + levels[(local - local[0].normalize()).days, local.hour]
    coords, attrs = {"station": ["zone"], "time": times}, {"clock": "Europe/Madrid"}
    network = xr.Dataset({"load": (("station", "time"), [load])}, coords, attrs)
    model = cg.fit(network.sel(time=slice("2023-03-20")), methods=METHODS[1], horizons="3h")
    error = abs(cg.forecast(model, network) - network["load"])
    assert (
        error.sel(time="2023-03-26").mean() < 1.7 * error.sel(time=slice("2023-03-21", "2023-03-25")).mean()
    )


def test_the_manual_explains_every_term_of_a_station(make_network):
    page = (Path(__file__).parents[1] / "docs/methods.md").read_text(encoding="utf-8")
    model = cg.fit(make_network(stations=1, days=3), methods="cyclic_regression", horizons="1h")
    assert not [term for term in model.cyclic_feature.values if "*" not in term and f"`{term}`" not in page]
