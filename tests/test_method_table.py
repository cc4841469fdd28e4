"""What holds for every built-in method, and for both kinds of a user's own."""

import numpy as np
import pytest
import xarray as xr
from sklearn.linear_model import Ridge

import cyclogrid as cg
from cyclogrid.forecasting.methods import METHODS as BUILT_IN
from cyclogrid.prepare.weather import add_weather_columns

ISSUE = 24 * 44 + 11
SENSORS = ("temperature", "dew_point", "rain", "wind_direction")
HORIZONS = {"1h": 1, "4h": 4, "23h": 23, "26h": 26}


def network_mean(past, ahead):
    """It reads all that it is given, at every station, so that any leak would show."""
    level = sum(np.nansum(data.variables[name].values) for data in (past, ahead) for name in data)
    return np.full((ahead.sizes["station"], ahead.sizes["time"]), level / 1e4)


OWN = [
    cg.from_estimator(Ridge(alpha=100), name="by_station"),
    cg.from_estimator(Ridge(alpha=100), name="pooled", pooled=True),
    cg.from_function(network_mean, context="2D"),
]
METHODS = [*BUILT_IN, *OWN]


@pytest.fixture(scope="module", params=["irradiance", "no reference curve"])
def network(request, make_network):
    network = make_network(stations=4, days=48)
    network.ghi[1, ISSUE - 3 : ISSUE + 2] = np.nan
    if request.param == "irradiance":
        return with_more_data(network)
    speed = network.ghi / 100 + np.random.default_rng(0).random(network.ghi.shape)
    return with_more_data(speed.to_dataset(name="wind_speed"))


def with_more_data(network):
    """With other sensors, and a weather model whose values are known a day ahead."""
    values, random = next(iter(network.data_vars.values())), np.random.default_rng(1)
    more = {
        name: values + random.random(values.shape) * float(values.mean()) for name in (*SENSORS, "nwp_speed")
    }
    network = network.assign(more).assign_attrs(covariates=" ".join(SENSORS), weather_columns="nwp_speed")
    return add_weather_columns(network, lead="1D")


@pytest.fixture(scope="module")
def model(network):
    train = network.isel(time=slice(24 * 40))
    return cg.fit(train, methods=METHODS, horizons=list(HORIZONS), quantiles=[0.1, 0.5, 0.9])


@pytest.fixture(scope="module")
def futures(network):
    """The checked network, and a copy in which every station's data after the issue time are different."""
    changed = network.copy(deep=True)
    future = changed[next(iter(changed.data_vars))].values[:, ISSUE + 1 :]
    future[:] = future[:, ::-1] * 0.5 + 0.2 * future.max()
    for name in SENSORS:
        changed[name].values[:, ISSUE + 1 :] *= 3
    future[0, 3:9], future[2, :5] = np.nan, future[2, 0]
    return cg.quality_control(network), cg.quality_control(changed)


@pytest.mark.parametrize("predict", [cg.forecast, cg.forecast_quantiles])
@pytest.mark.parametrize("method", [*BUILT_IN, *(method.name for method in OWN)])
def test_no_forecast_sees_the_future(model, futures, method, predict):
    one = model.sel({"method": [method]})
    # A function is called for each issue time, so it gets only the last days.
    days = slice(24 * 42 * (method == "network_mean"), None)
    before, after = (predict(one, data.isel(time=days)).values[0] for data in futures)
    assert np.isfinite(before).all()
    for lead, lag in enumerate(HORIZONS.values()):
        issued = slice(ISSUE - days.start + lag + 1)
        np.testing.assert_array_equal(before[lead, ..., issued], after[lead, ..., issued])
    assert method in ("climatology", "ch_peen", "weather_regression") or not np.array_equal(before, after)


@pytest.mark.parametrize("stored", [True, False])
def test_a_live_forecast_equals_the_backtest_at_that_time(model, network, tmp_path, stored):
    if stored:
        with pytest.warns(cg.InputWarning, match="cannot store by_station, pooled, network_mean"):
            cg.save(model, tmp_path / "model.nc")
    model = cg.load(tmp_path / "model.nc") if stored else model.drop_sel({"method": list(BUILT_IN)})
    live = cg.forecast_ahead(model, network, at=network.time.values[ISSUE])
    for name, predict in (("forecast", cg.forecast), ("quantiles", cg.forecast_quantiles)):
        backtest = predict(model, network, issue_times=live.issue_time.values)
        backtest = backtest.sel(time=live.time, horizon=live.horizon)
        np.testing.assert_allclose(live[name], backtest.transpose(*live[name].dims), rtol=1e-4, atol=1e-3)


def test_quantiles_never_cross_and_are_not_negative(model, network):
    quantiles = cg.forecast_quantiles(model, network, issue_times="05:00,12:00")
    assert quantiles.diff("quantile").min() >= 0
    assert quantiles.min() >= 0


def test_a_bad_station_gets_nan_and_a_reason_and_the_others_finish(make_network):
    network = make_network(stations=5, days=20)
    network.ghi[0], network.ghi[1], network.ghi[2, 3:] = np.nan, 0, np.nan
    network = with_more_data(network)
    model = cg.fit(network.isel(time=slice(24 * 15)), methods=METHODS, horizons="1h", quantiles=True)
    scores = cg.backtest(model, network)
    assert scores.rmse.isel(station=slice(3)).isnull().all()
    assert scores[["rmse", "crps"]].isel(station=slice(3, None)).notnull().all().to_dataarray().all()
    meanings = model.status.flag_meanings.split()
    assert [meanings[code] for code in model.status.values[:4]] == [
        "no_data",
        "all_zero",
        "too_short",
        "fitted",
    ]


@pytest.mark.parametrize("chunk", [1, 3])
def test_results_do_not_depend_on_chunking(model, network, chunk):
    lazy = network.chunk(station=chunk)
    settings = {"methods": METHODS, "horizons": list(HORIZONS), "quantiles": [0.1, 0.5, 0.9]}
    scores = cg.backtest(cg.fit(lazy.isel(time=slice(24 * 40)), **settings), lazy)
    assert scores.rmse.chunks is not None
    xr.testing.assert_allclose(scores.compute(), cg.backtest(model, network), rtol=1e-5, atol=1e-5)


def test_a_mistyped_method_is_an_error_that_suggests_the_right_one(network):
    with pytest.raises(cg.InputError, match="Did you mean 'cyclic_blend'"):
        cg.fit(network, methods="cyclic_blnd")


def test_a_gap_in_the_reference_curve_blanks_only_the_forecasts_that_are_scaled_by_it(make_network):
    network = make_network(stations=2, days=20)
    network.clear_sky.loc["S0", ["2023-03-05T12:00", "2023-03-17T12:00", "2023-03-18T01:00"]] = np.nan
    model = cg.fit(network.isel(time=slice(24 * 15)), methods="all", horizons="1h", quantiles=True)
    for predict in (cg.forecast, cg.forecast_quantiles):
        blank = predict(model, network).isnull().sel(time=slice("2023-03-16", None)).squeeze("horizon")
        assert blank.sel({"method": "cliper"}).any()
        assert not blank.sel({"method": "blend"}).any()
        assert not blank.drop_sel(time="2023-03-17T12:00").any()
