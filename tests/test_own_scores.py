"""A user's own scores and groups, rankings by them, and a ranking as a table for a paper."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics import mean_absolute_percentage_error

import cyclogrid as cg


@pytest.fixture(scope="module")
def network(make_network):
    network = make_network(stations=5, days=60, start="2023-05-01")
    network.ghi[0, 900:950] = np.nan
    return network


@pytest.fixture(scope="module")
def model(network):
    train = network.sel(time=slice("2023-05-25"))
    return cg.fit(train, methods="cliper,cyclic_blend", horizons="1h,3h", quantiles=True)


@pytest.fixture(scope="module")
def held_out(network):
    return network.sel(time=slice("2023-05-26", None))


@pytest.fixture(scope="module")
def forecast(model, network, held_out):
    return cg.forecast(model, network).sel(time=held_out.time)


def absolute(forecast, observation):
    return abs(forecast - observation).mean("time")


def near(forecast, observation):
    return (abs(forecast - observation) < 50).mean("time")


near.better = "higher"


@pytest.fixture(scope="module")
def scores(model, network):
    return cg.backtest(model, network, metrics={"absolute": absolute, "near": near}, intervals=True)


def test_own_scores_get_the_scored_samples_alone(forecast, held_out, scores):
    error = abs(forecast - held_out.ghi.where(held_out.zenith < 85))
    np.testing.assert_allclose(scores.near, (error < 50).sum("time") / error.count("time"))
    metrics = {"peer": lambda forecast, observation: mean_absolute_percentage_error(observation, forecast)}
    lazy = cg.score(forecast.chunk(station=2), held_out, metrics=metrics)
    assert lazy.peer.chunks
    np.testing.assert_allclose(lazy.peer, scores.mape, rtol=1e-4)


def test_an_own_score_is_ranked_mapped_and_saved_like_a_built_in_one(scores, tmp_path):
    cg.save(scores, tmp_path / "scores.nc")
    stored = cg.load(tmp_path / "scores.nc")
    own, built_in = (cg.rank(stored, metric=name).to_pandas() for name in ("absolute", "mae"))
    np.testing.assert_allclose(own, built_in, rtol=1e-3)
    assert own.index[0] == "cliper" and (own.absolute_low < own.absolute).all()
    assert cg.rank(stored, metric="near").near.to_series().is_monotonic_decreasing
    test = cg.compare(stored.isel(horizon=[0]), test="bootstrap", metric="absolute").p_value[0, 1]
    assert test.item() == pytest.approx(
        cg.rank(stored.isel(horizon=[0]), metric="mae").p_value[1].item(), rel=0.01
    )
    maps = cg.krige(stored.absolute, sampling_error=stored.absolute_standard_error, grid_step=0.5)
    assert maps.absolute.notnull().any()


def test_the_jackknife_agrees_with_the_bootstrap(forecast, held_out):
    nrmse = {"own": lambda forecast, observed: np.sqrt(((forecast - observed) ** 2).mean()) / observed.mean()}
    scores = cg.score(forecast.isel(horizon=0), held_out, metrics=nrmse, intervals=True)
    assert (scores.own_standard_error / scores.nrmse_standard_error).mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("metric", ["mae", "absolute"])
def test_a_forecast_gains_nothing_on_another_score_by_leaving_out_noon(forecast, held_out, metric):
    easy = forecast[:1].where(abs(forecast.time.dt.hour - 12) > 4).assign_coords(method=["easy"])
    scores = cg.score(xr.concat([forecast[:1], easy], "method"), held_out, metrics={"absolute": absolute})
    assert (scores[metric][1] < scores[metric][0]).all()
    assert cg.rank(scores, metric=metric)["rank"].values.tolist() == [1, 1]
    with pytest.warns(cg.InputWarning, match="differ in the samples"):
        cg.rank(scores, metric="correlation")


def test_a_ranking_by_crps_warns_of_quantiles_that_leave_out_noon(model, network, held_out):
    quantiles = cg.forecast_quantiles(model, network).sel(time=held_out.time)
    quantiles[1] = quantiles[0].where(abs(quantiles.time.dt.hour - 12) > 4)
    with pytest.warns(cg.InputWarning, match="differ in the samples"):
        cg.rank(cg.score_quantiles(quantiles, held_out), metric="crps")


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ([absolute], "dict of functions"),
        ({"rmse": absolute}, "already use"),
        ({"a/b": absolute}, "plain word"),
        ({"whole": lambda forecast, observation: forecast - observation}, "'whole' failed.*one number"),
    ],
)
def test_a_score_that_cannot_be_used_is_named(forecast, held_out, metrics, message):
    with pytest.raises(cg.InputError, match=message):
        cg.score(forecast, held_out, metrics=metrics)


def test_each_group_is_scored_as_if_it_were_alone(model, network, forecast, held_out):
    index, metrics = held_out.ghi / held_out.clear_sky, {"absolute": absolute}
    grouped = cg.backtest(
        model, network.chunk(station=2), by=["sky", "month"], metrics=metrics, intervals=True
    )
    grouped = grouped.compute()
    assert grouped.sky.values.tolist() == ["clear", "broken", "overcast"]
    in_june = held_out.time > np.datetime64("2023-06-01")
    broken = held_out.assign(ghi=held_out.ghi.where((index >= 0.4) & (index < 0.85) & in_june))
    alone, ours = (
        cg.score(forecast, broken, metrics=metrics, intervals=True),
        grouped.sel(sky="broken", month=6),
    )
    for name in ("n", "rmse", "skill", "skill_low", "absolute", "absolute_high"):
        np.testing.assert_allclose(ours[name], alone[name], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(
        ours.crps, cg.score_quantiles(cg.forecast_quantiles(model, network), broken).crps
    )
    ranking = cg.rank(grouped.sel(month=6), by="sky").sel(sky="broken")
    np.testing.assert_allclose(
        ranking.skill_low.sortby("method"), cg.rank(alone).skill_low.sortby("method"), atol=1e-6
    )
    beside = cg.backtest(model, network, breakdown=["sky"])
    assert (beside.n_by_sky == grouped.n.sum("month")).all() and (
        beside.n_by_sky.sum("sky") == beside.n
    ).all()


def test_labels_may_be_on_time_or_on_both_and_may_have_gaps(forecast, held_out):
    whole = cg.score(forecast, held_out).n
    bright = cg.score(forecast, held_out, by=held_out.ghi > 0.8 * held_out.clear_sky)
    assert bright.n.shape[-1] == 2 and (bright.n.sum(bright.n.dims[-1]) == whole).all()
    june = held_out.time.sel(time="2023-06")
    days = xr.where(june.dt.day_of_week < 5, "work", "rest").rename("kind")
    counts = cg.score(forecast, held_out, by=days).n
    assert counts.kind.values.tolist() == ["rest", "work"]
    assert (counts.sum("kind") == cg.score(forecast, held_out.sel(time=june)).n).all()


def test_groups_that_cannot_be_used_are_refused(forecast, held_out):
    cases = [
        ("skys", "Did you mean"),
        (held_out.ghi, "not its values"),
        (np.arange(3), "DataArrays of labels"),
    ]
    for by, message in cases:
        with pytest.raises(cg.InputError, match=message):
            cg.score(forecast, held_out, by=by)


def test_scoring_the_training_period_gives_a_warning(model, network, held_out):
    forecast = cg.forecast(model, network)
    assert "input_notes" not in cg.score(forecast, held_out).attrs
    for score, values in ((cg.score, forecast), (cg.score_quantiles, cg.forecast_quantiles(model, network))):
        with pytest.warns(cg.InputWarning, match="600 of the 1,440 target times lie in the model's training"):
            score(values, network)


def test_issue_times_that_leave_only_the_night_are_named(network, tmp_path, command):
    cg.save(network.isel(station=[1]), tmp_path / "in.nc")
    line = "run {} --methods cliper --horizons 2h --issue-times 22:00 --no-report --out {}"
    assert "--issue-times" in command(line, tmp_path / "in.nc", tmp_path / "out", status=2).err


def test_a_ranking_saves_as_latex_and_markdown_and_names_stay_text(scores, tmp_path):
    ranking = cg.rank(scores.assign_coords(method=["cliper", r"a_b & <i>|\input{x}"]), by="horizon")
    for suffix in ("tex", "md"):
        cg.save(ranking, tmp_path / f"table.{suffix}")
    latex, markdown = ((tmp_path / f"table.{suffix}").read_text("utf-8") for suffix in ("tex", "md"))
    skill = f"{-100 * ranking.skill.values[1, 1]:.1f}"
    assert rf"3 h & 2 & a\_b \& $<$i$>$$|$\textbackslash{{}}input\{{x\}} & $-${skill} &" in latex
    assert rf"| 3 h | 2 | a_b \& \<i>\|\\input{{x}} | −{skill} |" in markdown
    assert "| Horizon | Rank | Method | Skill (%) | 95 % interval | p-value |" in markdown
    with pytest.raises(cg.InputError, match="rank"):
        cg.save(scores, tmp_path / "scores.tex")


def test_mape_leaves_out_zeros_and_takes_the_size_of_a_negative_observation():
    times = pd.date_range("2022", periods=4, freq="h", unit="ns")
    network = xr.Dataset(
        {"load": (("station", "time"), [[10.0, 0, -20, 40]])}, {"station": ["a"], "time": times}
    )
    assert cg.score(network["load"] + 2, network).mape.item() == pytest.approx((0.2 + 0.1 + 0.05) / 3)
