"""The ranking of methods, and the intervals of skill. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arch.bootstrap import IIDBootstrap
from scipy.signal import lfilter

import cyclogrid as cg
from cyclogrid import rank


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=4, days=70)


@pytest.fixture(scope="module")
def model(network):
    return cg.fit(network.sel(time="2023-03"), methods="persistence,blend,cliper", horizons="1h,3h,6h")


@pytest.fixture(scope="module")
def copy(model, network):
    return cg.forecast(model, network).sel({"method": ["blend"]}).assign_coords(method=["mine"])


@pytest.mark.parametrize(
    ("part", "basis"),
    [
        (lambda copy, _: copy.sel(horizon=["6h"]), "1 of the 3 horizons (6 h)"),
        (lambda copy, _: copy.isel(station=[2]), "1 of the 4 stations"),
        (lambda copy, network: copy.where(abs(copy - network.ghi) < 30), "% of the samples"),
    ],
    ids=["one horizon", "one station", "the lucky samples"],
)
@pytest.mark.filterwarnings("ignore:.*looks shifted")
def test_a_partial_copy_of_a_method_is_level_with_it(model, network, copy, part, basis):
    ranking = rank(cg.backtest(model, network, forecasts=part(copy, network), intervals=True))
    for name in ("rank", "skill", "skill_low", "skill_high"):
        assert ranking[name].sel({"method": "mine"}).item() == pytest.approx(
            ranking[name].sel({"method": "blend"}).item()
        )
    assert basis in ranking.attrs["basis"]
    assert ranking["method"][0] != "mine"


def test_a_full_ranking_is_by_mean_skill_over_the_stations_in_use(model, network):
    scores = cg.backtest(model, network.chunk(station=2)).assign_coords(used=("station", [1, 1, 0, 1]))
    ranking, expected = rank(scores), scores.skill.isel(station=[0, 1, 3]).mean(["horizon", "station"])
    xr.testing.assert_allclose(ranking.skill, expected.sortby(-expected.compute()))
    assert ranking["rank"].values.tolist() == [1, 2, 3]
    assert not ranking.attrs["basis"]


def test_each_horizon_is_ranked_among_the_methods_that_have_it(model, network, copy):
    scores = cg.backtest(model, network, forecasts=copy.sel(horizon=["6h"]), intervals=True)
    ranking = rank(scores, by="horizon")
    assert ranking["rank"].sel({"method": "mine"}).notnull().values.tolist() == [False, False, True]
    alone = rank(scores.sel(horizon="1h"))
    xr.testing.assert_allclose(ranking.sel(horizon="1h", method=alone["method"].values, drop=True), alone)


def test_a_method_that_shares_nothing_with_the_others_has_no_rank(model, network, copy):
    other = copy.sel(horizon=["3h", "6h"]).assign_coords(method=["other"])
    both = xr.concat([copy.sel(horizon=["1h"]), other], "method", join="outer")
    ranking = rank(cg.backtest(model, network, forecasts=both))
    assert ranking["rank"].isnull().values.tolist() == [False] * 4 + [True]
    assert ranking["method"][-1] == "mine"


def test_without_a_reference_the_order_is_that_of_the_rmse(model, network):
    scores = cg.score(cg.forecast(model, network).sel({"method": ["persistence", "blend"]}), network)
    assert rank(scores)["method"].values.tolist() == ["blend", "persistence"]


def test_a_stored_file_gives_the_same_ranking(model, network, tmp_path):
    scores = cg.backtest(model, network, intervals=True)
    cg.save(scores, tmp_path / "scores.nc")
    xr.testing.assert_allclose(rank(cg.load(tmp_path / "scores.nc")), rank(scores))


def simulated_scores(stations, days, sizes, seed=0, shared=0.0):
    """Scores of errors that persist for hours, and whose size persists for days.

    The true skill of a method is one less its size over the first's. Stations share that part of it all.
    """
    random = np.random.default_rng(seed)

    def persistent(memory, length):
        shocks = np.sqrt(shared) * random.normal(size=(len(sizes), 1, length + 50))
        shocks = shocks + np.sqrt(1 - shared) * random.normal(size=(len(sizes), stations, length + 50))
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks)[..., 50:]

    errors = persistent(0.9, 24 * days) * np.exp(0.2 * persistent(0.5, days)).repeat(24, axis=-1)
    coords = {
        "method": list(sizes),
        "horizon": pd.to_timedelta(["1h"]),
        "station": np.arange(stations).astype(str),
        "time": pd.date_range("2024-01-01T01", periods=24 * days, freq="h"),
    }
    forecast = xr.DataArray((errors.T * list(sizes.values())).T[:, np.newaxis].astype("f4"), coords)
    observation = xr.zeros_like(forecast.isel(method=0, horizon=0, drop=True)).to_dataset(name="load")
    return cg.score(forecast, observation, intervals=True)


@pytest.mark.parametrize("days", [30, 180])
def test_the_intervals_cover_the_true_skill(days):
    scores = simulated_scores(600, days, {"cliper": 1, "mine": 0.8}).sel({"method": "mine"})
    assert 0.91 < ((scores.skill_low < 0.2) & (scores.skill_high > 0.2)).mean() < 0.975


def test_the_network_s_interval_allows_for_stations_that_share_their_weather():
    sizes = {"cliper": 1, "mine": 0.8}
    rankings = [
        rank(simulated_scores(5, 60, sizes, seed, shared=0.9)).sel({"method": "mine"}) for seed in range(80)
    ]
    assert np.mean([each.skill_low < 0.2 < each.skill_high for each in rankings]) >= 0.875
    widths = [
        rank(simulated_scores(25, 60, sizes, shared=shared)).sel({"method": "mine"}) for shared in (0, 1)
    ]
    apart, together = ((each.skill_high - each.skill_low).item() for each in widths)
    assert 3 < together / apart < 8


def test_the_standard_error_is_that_of_arch_on_the_same_blocks():
    scores = simulated_scores(1, 450, {"cliper": 1, "mine": 0.8}).sel({"method": "mine"}).squeeze()
    peer = IIDBootstrap(scores.block_error.values, scores.block_reference_error.values, seed=0)
    variance = peer.var(lambda errors, reference: 1 - np.sqrt(errors.sum() / reference.sum()), 4000)
    assert scores.sizes["block"] == 30
    assert scores.skill_standard_error.item() == pytest.approx(np.sqrt(variance * 30 / 29), rel=0.06)
    assert rank(scores).skill_low.item() == pytest.approx(scores.skill_low.item(), abs=1e-6)


def test_equal_methods_cannot_be_told_apart_and_a_worse_one_can():
    scores = simulated_scores(5, 90, {"cliper": 1, "a": 0.6, "b": 0.6})
    ranking, tests = rank(scores), cg.compare(scores, test="bootstrap").squeeze()
    assert (ranking.p_value > 0.05).values.tolist() == [True, True, False]
    np.testing.assert_allclose(
        tests.p_value.loc[ranking["method"].values[0], ranking["method"].values], ranking.p_value
    )
    assert tests.difference.loc["a", "cliper"].item() == pytest.approx(
        ranking.skill.loc["a"].item(), abs=1e-6
    )


def test_two_days_give_no_interval():
    scores = simulated_scores(1, 2, {"cliper": 1, "mine": 0.8})
    assert scores.skill_low.isnull().all() and rank(scores).p_value.isnull().all()


def test_surfrad_s_published_forecasts_keep_their_errors_and_differ_as_the_manual_says(shared):
    folder = shared / "data" / "surfrad"
    columns = {"value": "measured_GHI", "clear_sky": "clear-sky_GHI", "zenith": "zenith_angle"}
    network = cg.read(sorted(folder.glob("???.csv.gz")), stations=folder / "stations.csv", columns=columns)
    published = cg.read_forecasts(folder / "published-forecasts.csv.gz")
    scores = (
        cg.score(published, network.sel(time="2024"), reference="CLIPER", intervals=True).compute().squeeze()
    )
    expected = pd.read_csv(shared / "expected" / "surfrad-rmse.csv", index_col="station")
    np.testing.assert_allclose(
        scores.rmse.to_pandas().T.loc[expected.index, expected.columns], expected, atol=0.01
    )
    undecided = (cg.compare(scores, test="bootstrap").p_value >= 0.05).to_series()
    assert {pair for pair in undecided[undecided].index if pair[0] < pair[1]} == {("TiRex", "TimesFM")}
