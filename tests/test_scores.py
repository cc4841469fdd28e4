import numpy as np
import pytest
import scores as peer
import xarray as xr

import cyclogrid as cg


@pytest.fixture(scope="module")
def network(make_network):
    network = make_network(days=100, start="2023-04-01")
    network.ghi[0, 1800:1850] = np.nan
    return network


@pytest.fixture(scope="module")
def model(network):
    return cg.fit(
        network.sel(time=slice("2023-05-20")), methods="cliper,blend", horizons="1h,3h", quantiles=True
    )


@pytest.fixture(scope="module")
def held_out(network):
    return network.sel(time=slice("2023-05-21", None))


def test_scores_agree_with_the_scores_package(model, network, held_out):
    forecast = cg.forecast(model, network).sel(time=held_out.time)
    ours = cg.score(forecast, held_out)
    observed = held_out.ghi.where(held_out.zenith < 85).astype(float)
    pair, over_time = (forecast.astype(float), observed), {"reduce_dims": ["time"]}
    rmse = peer.continuous.rmse(*pair, **over_time)
    expected = {
        "n": observed.count("time"),
        "rmse": rmse,
        "mae": peer.continuous.mae(*pair, **over_time),
        "mbe": peer.continuous.additive_bias(*pair, **over_time),
        "correlation": peer.continuous.correlation.pearsonr(*pair, **over_time),
        "nrmse": rmse / observed.mean("time"),
        "nmae": peer.continuous.mae(*pair, **over_time) / observed.mean("time"),
        "skill": 1 - rmse / rmse.isel(method=0, drop=True),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(ours[name], values.broadcast_like(ours[name]), rtol=1e-4, atol=1e-5)


def test_quantile_scores_agree_with_the_scores_package(model, network, held_out):
    quantiles = (
        cg.forecast_quantiles(model, network).sel(time=held_out.time).sel(method="blend", horizon="3h")
    )
    ours, observed = cg.score_quantiles(quantiles, held_out), held_out.ghi.where(held_out.zenith < 85)
    pinball = [
        peer.continuous.quantile_score(quantiles.sel(quantile=level), observed, level, reduce_dims=["time"])
        for level in quantiles["quantile"].values
    ]
    np.testing.assert_allclose(ours.pinball, np.transpose(pinball), rtol=1e-4)
    np.testing.assert_allclose(ours.crps, 2 * np.mean(pinball, axis=0), rtol=1e-4)
    lower, upper = (quantiles.sel(quantile=level, drop=True) for level in (0.1, 0.9))
    inside = ((lower <= observed) & (observed <= upper)).sum("time") / observed.count("time")
    np.testing.assert_allclose(ours.coverage_80, inside)
    np.testing.assert_allclose(
        ours.width_80, (upper - lower).where(observed.notnull()).mean("time"), rtol=1e-4
    )


def test_the_backtest_equals_scoring_the_forecasts_and_both_stay_lazy(model, network, held_out):
    lazy = network.chunk(station=2)
    direct, scored = cg.backtest(model, lazy), cg.score(cg.forecast(model, lazy), held_out)
    assert direct.rmse.chunks and scored.rmse.chunks
    xr.testing.assert_allclose(direct[list(scored.data_vars)], scored)


def test_scores_by_month_equal_scoring_that_month_alone(model, network, held_out):
    forecast = cg.forecast(model, network)
    june = cg.score(forecast, held_out.sel(time=slice("2023-06-01T01", "2023-07-01T00")))
    by_month, by_season = (cg.score(forecast, held_out, by=name) for name in ("month", "season"))
    xr.testing.assert_allclose(by_month.sel(month=6, drop=True), june)
    assert by_season.rmse.sel(season="DJF").isnull().all()
    np.testing.assert_allclose(
        cg.backtest(model, network, breakdown=True).skill_by_month, by_month.skill, atol=1e-6
    )


def test_scores_by_hour_count_each_sample_once_and_none_at_night(model, network, held_out):
    forecast = cg.forecast(model, network)
    by_hour = cg.score(forecast, held_out, by="hour").n
    assert (by_hour.sum("hour") == cg.score(forecast, held_out).n).all()
    assert not by_hour.sel(hour=0).any()


def test_a_flagged_observation_is_not_scored(model, network, held_out):
    spiked = held_out.copy(deep=True)
    spiked.ghi[1, 12] = 2500
    forecast = cg.forecast(model, network)
    lost = cg.score(forecast, spiked).n - cg.score(forecast, cg.quality_control(spiked)).n
    assert lost.values[0, 0].tolist() == [0, 1, 0]


def test_skill_uses_the_samples_that_both_methods_have(model, network, held_out):
    forecast = cg.forecast(model, network).sel(time=held_out.time)
    forecast[1] = forecast[0].where(forecast.time.dt.hour < 12)
    scores = cg.score(forecast, held_out).sel(method="blend")
    assert abs(scores.skill).max() < 1e-12
    assert 0.3 < scores.availability.min() <= scores.availability.max() < 0.6


def test_a_method_is_selected_by_keyword_and_a_wrong_name_is_no_silent_pass(model, network):
    scores = cg.backtest(model, network)
    assert scores.skill.sel(method="blend").dims == ("horizon", "station")
    assert scores.nrmse.mean("station").sel(method="blend", horizon="1h").ndim == 0
    with pytest.raises(KeyError):
        scores.sel(method="blind")


def test_a_test_period_inside_the_training_period_is_refused(model, network):
    with pytest.raises(cg.InputError, match="do not overlap"):
        cg.backtest(model, network, test="2023-05")


def test_forecasts_for_other_stations_or_times_get_a_message(model, network, held_out):
    forecast = cg.forecast(model, network)
    with pytest.raises(cg.InputError, match="none is in both"):
        cg.score(forecast.assign_coords(station=list("abc")), held_out)
    with pytest.raises(cg.InputError, match="share no target times"):
        cg.score(forecast.isel(time=slice(48)), held_out)
