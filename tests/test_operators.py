"""The paper's operators: their formulas' properties, and independent expected values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import cyclogrid as cg

BLENDS = ["blend", "cyclic_blend", "cyclic_blend_printed", "simplified_blend"]
seeds = st.integers(0, 2**32 - 1)


def series(values, step="1h", name="value"):
    values = np.atleast_2d(np.asarray(values, float))
    times = pd.date_range("2023-01-01", periods=values.shape[1], freq=step, unit="ns")
    stations = [f"S{number}" for number in range(len(values))]
    return xr.Dataset({name: (("station", "time"), values)}, {"station": stations, "time": times})


def wavy(seed, days=20):
    random = np.random.default_rng(seed)
    hours = np.arange(24 * days)
    noise = np.convolve(random.normal(size=hours.size), 0.7 ** np.arange(12))[: hours.size]
    return 5 + 2 * np.sin(hours * np.pi / 12) + noise


@pytest.fixture(scope="module")
def blends():
    return cg.fit(series(wavy(0)), methods=BLENDS, horizons="1h,5h")


def blended(model, values):
    """Forecasts from the second day on, when both inputs exist."""
    return cg.forecast(model, series(values)).values[..., 24:]


def test_twelve_methods_match_the_independent_values(shared, southeast68):
    expected = pd.read_csv(shared / "expected" / "southeast68.csv", dtype={"station": str})
    expected["horizon"] = pd.to_timedelta(expected.horizon_minutes, unit="min")
    expected = expected.set_index(["method", "horizon", "station"])
    methods, horizons = (expected.index.unique(level) for level in ("method", "horizon"))
    model = cg.fit(southeast68.sel(time=slice("2022", "2023")), methods=methods, horizons=horizons)
    ours = cg.backtest(model, southeast68, test="2024").to_dataframe(expected.index.names).loc[expected.index]
    assert methods.size == 12
    assert (ours.n == expected.n).all()
    assert abs(ours[["nrmse", "nmae"]] - expected[["nrmse", "nmae"]]).max(skipna=False).max() < 1e-4


@given(seeds, st.floats(-3, 3), st.floats(-3, 3))
def test_a_blend_is_linear_in_the_series(blends, seed, alpha, beta):
    first, second = wavy(seed, 3), wavy(seed + 1, 3)
    combined = alpha * blended(blends, first) + beta * blended(blends, second)
    np.testing.assert_allclose(blended(blends, alpha * first + beta * second), combined, atol=1e-9)


@given(st.floats(-1000, 1000))
def test_a_blend_leaves_a_constant_unchanged(blends, level):
    np.testing.assert_allclose(blended(blends, np.full(72, level)), level)


@given(seeds, st.floats(-100, 100))
def test_a_blend_follows_a_shift_in_level_and_by_whole_cycles(blends, seed, shift):
    values = wavy(seed, 4)
    np.testing.assert_allclose(blended(blends, values + shift), blended(blends, values) + shift, atol=1e-9)
    np.testing.assert_allclose(blended(blends, values[24:]), blended(blends, values)[..., 24:])


@given(seeds)
def test_a_blend_lies_between_its_two_inputs(blends, seed):
    values = wavy(seed, 3)
    forecast, last_cycle = blended(blends, values), values[:-24]
    for lead, lag in enumerate([1, 5]):
        latest = values[24 - lag : -lag]
        assert (forecast[:, lead] >= np.minimum(latest, last_cycle) - 1e-9).all()
        assert (forecast[:, lead] <= np.maximum(latest, last_cycle) + 1e-9).all()


@given(seeds, st.integers(1, 6), st.integers(0, 23))
def test_no_weight_on_a_grid_beats_the_fitted_one_in_sample(seed, lag, phase):
    values = wavy(seed)
    model = cg.fit(series(values), methods=["blend", "cyclic_blend", "cyclic_cliper"], horizons=f"{lag}h")
    times, mean = np.arange(values.size), values[phase::24].mean()
    at_phase = times[times % 24 == phase]
    cases = [
        (model.blend_weight.item(), times[24:], values[:-24]),
        (model.cyclic_blend_weight[0, 0, phase].item(), at_phase[1:], values[at_phase[:-1]]),
        (model.cyclic_cliper_weight[0, 0, phase].item(), at_phase[at_phase >= lag], mean),
    ]
    for fitted, targets, other in cases:
        weights = np.append(np.linspace(0, 1, 101), fitted)[:, np.newaxis]
        errors = ((other + weights * (values[targets - lag] - other) - values[targets]) ** 2).sum(axis=1)
        assert errors[-1] <= errors.min() + 1e-9


def test_cyclic_persistence_is_exact_on_a_repeating_day(make_network):
    network = make_network(days=10, noise=0)
    forecast = cg.forecast(cg.fit(network, methods=["cyclic_persistence"], horizons=["3h"]), network)
    assert cg.score(forecast, network).rmse.max() < 1e-4


def test_beyond_one_cycle_the_latest_known_value_of_the_phase_is_used():
    network = series(np.arange(240))
    forecast = cg.forecast(cg.fit(network, methods="cyclic_persistence", horizons="24h,25h"), network)
    assert forecast[0, :, 0, 100].values.tolist() == [76, 52]


def test_a_missing_input_is_replaced_by_the_mean_of_its_phase():
    values = wavy(1)
    model = cg.fit(series(values), methods="persistence", horizons="1h")
    mean, values[101] = values[5::24].mean(), np.nan
    assert cg.forecast(model, series(values))[0, 0, 0, 102] == pytest.approx(mean)


def test_smart_persistence_adds_the_anomaly_to_a_series_that_changes_sign():
    values = wavy(2) - 5
    forecast = cg.forecast(cg.fit(series(values), methods="smart_persistence", horizons="1h"), series(values))
    assert forecast[0, 0, 0, 30] == pytest.approx(values[6::24].mean() + values[29] - values[5::24].mean())


def test_light_under_a_nearly_dark_sky_gives_a_bounded_forecast(make_network):
    network = make_network(stations=1, days=40)
    model = cg.fit(network, horizons="1h,3h")
    sunrise = 24 * 30 + int((network.clear_sky[0, :24] > 0).argmax("time"))
    network.clear_sky[0, sunrise], network.ghi[0, sunrise] = 0.5, 15
    forecast = cg.forecast(model, network).isel(time=slice(sunrise + 1, sunrise + 4))
    assert 0 <= forecast.min() <= forecast.max() <= 2 * network.clear_sky[0, sunrise + 3]


def test_a_score_does_not_depend_on_which_other_methods_ran(make_network):
    network = make_network()
    network.ghi[:, 500:520] = np.nan
    train = network.isel(time=slice(400))
    alone, together = (cg.backtest(cg.fit(train, methods=names), network) for names in ("blend", "fast"))
    xr.testing.assert_equal(alone.rmse, together.rmse.sel({"method": ["blend"]}))


def test_a_dawn_that_was_dark_in_training_does_not_blow_up_the_anomaly():
    spring = cg.simulate.network(stations=4, days=120).compute()
    model = cg.fit(spring.isel(time=slice(80 * 48)), methods="cyclic_anomaly,climatology", horizons="3h")
    anomaly, climatology = cg.backtest(model, spring).rmse.mean("station").values
    assert anomaly < climatology
