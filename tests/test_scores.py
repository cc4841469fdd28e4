from pathlib import Path

import numpy as np
import pandas as pd
import properscoring
import pytest
import scores as peer
import xarray as xr
from scipy.stats import norm

import cyclogrid as cg
from cyclogrid.forecasting import by_issue
from cyclogrid.verify import backtesting, block_scores, metrics
from cyclogrid.verify.metrics import SCORES, Score, score_columns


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
        cg.forecast_quantiles(model, network)
        .sel(time=held_out.time)
        .sel({"method": "blend", "horizon": "3h"})
    )
    ours, observed = cg.score_quantiles(quantiles, held_out), held_out.ghi.where(held_out.zenith < 85)
    pinball = [
        peer.continuous.quantile_score(quantiles.sel(quantile=level), observed, level, reduce_dims=["time"])
        for level in quantiles["quantile"].values
    ]
    np.testing.assert_allclose(ours.pinball, np.transpose(pinball), rtol=1e-4)
    np.testing.assert_allclose(score_columns(ours).pinball, np.mean(pinball, axis=0), rtol=1e-4)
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
    scores = cg.score(forecast, held_out).sel({"method": "blend"})
    assert abs(scores.skill).max() < 1e-12
    assert 0.3 < scores.availability.min() <= scores.availability.max() < 0.6


def test_a_method_is_selected_by_keyword_and_a_wrong_name_is_no_silent_pass(model, network):
    scores = cg.backtest(model, network)
    assert scores.skill.sel({"method": "blend"}).dims == ("horizon", "station")
    assert scores.nrmse.mean("station").sel({"method": "blend", "horizon": "1h"}).ndim == 0
    with pytest.raises(KeyError):
        scores.sel({"method": "blind"})


def test_a_test_period_inside_the_training_period_is_refused(model, network):
    with pytest.raises(cg.InputError, match="do not overlap"):
        cg.backtest(model, network, test="2023-05")


def test_forecasts_for_other_stations_or_times_get_a_message(model, network, held_out):
    forecast = cg.forecast(model, network)
    with pytest.raises(cg.InputError, match="none is in both"):
        cg.score(forecast.assign_coords(station=list("abc")), held_out)
    with pytest.raises(cg.InputError, match="share no target times"):
        cg.score(forecast.isel(time=slice(48)), held_out)


def as_network(values, **coords):
    times = pd.date_range("2022", periods=len(values), freq="h", unit="ns")
    return xr.Dataset({"load": (("station", "time"), [values])}, {"station": ["a"], "time": times, **coords})


def as_forecast(values, network, method="mine"):
    return (values + 0 * network["load"]).expand_dims(method=[method], horizon=[pd.Timedelta("1h")])


def normal_quantiles(network, **models):
    parts = [
        as_forecast(xr.DataArray(spread * norm.ppf(levels), {"quantile": levels}), network, name)
        for name, (levels, spread) in models.items()
    ]
    return xr.concat(parts, "method", join="outer")


@pytest.mark.parametrize(("count", "tolerance"), [(9, 0.02), (19, 0.006), (99, 0.001)])
def test_the_crps_is_that_of_the_distribution(count, tolerance):
    network = as_network(np.random.default_rng(0).normal(size=5000))
    levels = (np.arange(1, count + 1) / (count + 1)).round(6)
    scores = cg.score_quantiles(
        normal_quantiles(network, all=(levels, 1), two=([0.2, 0.8], 1)), network
    ).squeeze()
    expected = properscoring.crps_gaussian(network["load"].values, 0, 1).mean()
    assert scores.crps.values.tolist() == pytest.approx([expected, np.nan], rel=tolerance, nan_ok=True)
    assert scores.pinball.count("quantile").values.tolist() == [count, 2]
    assert scores.coverage_80.notnull().values.tolist() == [True, False]


def test_a_forecast_gains_no_crps_by_giving_fewer_levels():
    network, five = as_network(np.random.default_rng(0).normal(size=5000)), [0.05, 0.1, 0.5, 0.9, 0.95]
    odd = [0.01, 0.03, 0.5, 0.97, 0.99]
    models = {"ideal": (np.arange(1, 20) / 20, 1), "five": (five, 1), "narrow": (five, 0.5), "odd": (odd, 1)}
    quantiles = normal_quantiles(network, **models)
    with pytest.warns(cg.InputWarning, match="differ in their quantile levels"):
        scores = cg.score_quantiles(quantiles, network)
    ideal, on_five, narrow, apart = scores.crps.values.ravel()
    assert ideal == on_five < narrow and np.isnan(apart)
    assert cg.rank(scores, metric="crps")["rank"].values[:3].tolist() == [1, 1, 3]
    assert np.ptp(score_columns(scores).pinball.values) == 0, "all share the median alone"
    lazy = cg.score_quantiles(quantiles.chunk(), network)
    with pytest.warns(cg.InputWarning, match="differ in their quantile levels"):
        xr.testing.assert_allclose(lazy.compute(), scores)


def test_quantiles_that_cross_get_a_warning(model, network, held_out):
    quantiles = cg.forecast_quantiles(model, network).sel(time=held_out.time)
    assert "input_notes" not in cg.score_quantiles(quantiles, held_out).attrs
    quantiles[1, 0, 3, 2, :10] = 2000
    with pytest.warns(cg.InputWarning, match="'blend' cross in 10 of"):
        cg.score_quantiles(quantiles, held_out)
    with pytest.warns(cg.InputWarning, match="cross in 10 of"):
        cg.backtest(model, network, forecasts=quantiles)


def test_availability_counts_the_observations_beyond_the_forecasts(model, network, held_out):
    week = cg.forecast(model, network).sel(time=slice("2023-06-02", "2023-06-08"))
    scores = cg.score(week, held_out)
    np.testing.assert_allclose(scores.availability, scores.n / cg.backtest(model, network).n)
    by_month = cg.score(week, held_out, by="month").availability
    assert (by_month.sel(month=5) == 0).all()
    assert (abs(by_month.sel(month=6) - 7 / 30) < 0.02).all()


def test_a_capacity_gives_the_rmse_over_it(model, network):
    scores = cg.backtest(model, network.assign_coords(capacity=("station", [1000, 500, np.nan])))
    np.testing.assert_allclose(scores.rmse_over_capacity, scores.rmse / [1000, 500, np.nan])
    assert "rmse_over_capacity" not in cg.backtest(model, network)


def test_all_hours_scores_the_night_too(model, network, held_out):
    whole = cg.backtest(model, network, all_hours=True)
    assert (whole.n == held_out.ghi.count("time")).all()
    excess = cg.forecast_quantiles(model, network).sel(quantile=0.5) - held_out.ghi
    np.testing.assert_allclose(whole.pinball.sel(quantile=0.5), abs(excess).mean("time") / 2, rtol=1e-4)


def test_issue_times_score_just_the_forecasts_issued_then(model, network, held_out):
    scores = cg.backtest(model, network, issue_times="06:00,12:00")
    forecast, quantiles = (
        values.where((values.time - values.horizon).dt.hour.isin([6, 12]))
        for values in (cg.forecast(model, network), cg.forecast_quantiles(model, network))
    )
    names = ["n", "rmse", "skill"]
    xr.testing.assert_allclose(scores[names], cg.score(forecast, held_out)[names])
    xr.testing.assert_allclose(scores.crps, cg.score_quantiles(quantiles, held_out).crps)
    assert (scores.availability == 1).all()
    issued = backtesting.backtest_forecasts(model, network, None, issue_times="06:00,12:00")
    xr.testing.assert_allclose(issued, forecast.sel(time=held_out.time))


@pytest.mark.parametrize(
    ("times", "message"), [("noon", "Cannot read"), ("06:30", "No interval"), ("25", "read")]
)
def test_an_impossible_issue_time_is_refused(model, network, times, message):
    with pytest.raises(cg.InputError, match=message):
        cg.backtest(model, network, issue_times=times)


def test_scores_do_not_depend_on_how_the_work_is_cut(model, network, monkeypatch):
    options = {"intervals": True, "diagnostics": True, "breakdown": True}
    whole = cg.backtest(model, network, **options)
    monkeypatch.setattr(by_issue, "VALUES_AT_ONCE", 40_000)
    monkeypatch.setattr(block_scores, "_VALUES_AT_ONCE", 1)
    xr.testing.assert_allclose(cg.backtest(model, network.chunk(station=2), **options).compute(), whole)


def test_the_decompositions_are_those_of_a_known_joint_distribution_and_add_up():
    signal, noise, error = np.random.default_rng(0).normal(size=(3, 100_000))
    network = as_network(signal + noise)
    scores = cg.score(as_forecast(2 * signal + error + 1, network), network, diagnostics=True).squeeze()
    # Var o = 2, Var f = 5, their covariance is 2, and the bias is 1.
    expected = {"resolution": 4 / 5, "type_1_bias": 1 + 9 / 5, "discrimination": 2, "type_2_bias": 1}
    assert {name: scores[name].item() for name in expected} == pytest.approx(expected, rel=0.02)
    assert scores.rmse**2 == pytest.approx(
        (scores.observed_variance + scores.type_1_bias - scores.resolution).item()
    )


def test_the_type_1_bias_is_the_distance_from_a_line_in_each_tenth_of_the_range():
    forecast, noise = np.random.default_rng(0).uniform(size=(2, 2000))
    network = as_network(observed := forecast**3 + 0.1 * noise)
    tenth, expected = pd.cut(forecast, 10, labels=False), forecast.copy()
    for rows in (tenth == number for number in range(10)):
        expected[rows] = np.polyval(np.polyfit(forecast[rows], observed[rows], 1), forecast[rows])
    scores = cg.score(as_forecast(forecast, network), network, diagnostics=True)
    assert scores.type_1_bias.item() == pytest.approx(np.mean((forecast - expected) ** 2))
    assert scores.resolution.item() == pytest.approx(expected.var())


def test_ramp_scores_agree_with_the_scores_package(model, network, held_out):
    forecast = cg.forecast(model, network).sel({"method": "blend", "horizon": "3h", "time": held_out.time})
    ours = cg.score(forecast, held_out, diagnostics=True, ramp_size=0.1)
    index = (held_out.ghi / held_out.clear_sky).where(held_out.zenith < 85)
    events = []
    for values in (forecast / held_out.clear_sky + 0 * index, index):
        change = xr.concat([sign * (values - index.shift(time=3)) for sign in (1, -1)], "direction")
        events.append((change > 0.1).where(change.notnull()))
    table = peer.categorical.BinaryContingencyManager(*events).transform(preserve_dims=["station"])
    assert (ours.ramps == events[1].sum(["direction", "time"])).all() and ours.ramps.min() > 50
    np.testing.assert_allclose(ours.ramp_pod, table.probability_of_detection())
    np.testing.assert_allclose(ours.ramp_far, table.false_alarm_ratio())
    np.testing.assert_allclose(ours.ramp_csi, table.critical_success_index())


def test_without_a_clear_sky_a_ramp_is_measured_by_the_capacity_or_else_the_range():
    network = as_network(np.tile([0.0, 1, 4, 10], 6))
    forecast = as_forecast(network["load"], network)
    assert cg.score(forecast, network, diagnostics=True).ramps.item() == 17
    scores = cg.score(forecast, network.assign_coords(capacity=("station", [40])), diagnostics=True)
    assert (scores.ramps.item(), scores.ramp_pod.item(), scores.ramp_far.item()) == (5, 1, 0)


def test_a_new_score_is_one_formula_and_one_entry(model, network, held_out, monkeypatch, tmp_path):
    from cyclogrid.report import Contents, stations, write_report

    def with_mse(sums, built_in=metrics.point_scores):
        return built_in(sums) | {"mse": sums["squared"] / sums["n"]}

    monkeypatch.setattr(metrics, "point_scores", with_mse)
    monkeypatch.setitem(SCORES, "mse", Score("MSE", "squared", 1))
    monkeypatch.setattr(stations, "write_figures", lambda *_: {})
    scores, observed = cg.backtest(model, network), held_out.ghi.where(held_out.zenith < 85)
    expected = ((cg.forecast(model, network) - observed) ** 2).mean("time")
    np.testing.assert_allclose(score_columns(scores).mse, expected, rtol=1e-4)
    assert "MSE (" in write_report(Contents(scores), tmp_path).read_text("utf-8").replace("RMSE", "")


def test_the_manual_has_the_table_of_scores():
    page = (Path(__file__).parents[1] / "docs/scores.md").read_text(encoding="utf-8")
    assert not [name for name, score in SCORES.items() if f"| `{name}` | {score.label} |" not in page]


def test_the_released_columns_come_first(model, network):
    columns = list(score_columns(cg.backtest(model, network, intervals=True)))
    assert columns[:9] == ["n", "rmse", "mae", "mbe", "nrmse", "nmae", "skill", "crps", "coverage_80"]
    assert {"skill_low", "skill_high", "pinball"} <= set(columns)
