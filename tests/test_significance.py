import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats
from scipy.signal import lfilter
from statsmodels.stats.multitest import multipletests

import cyclogrid as cg
from cyclogrid.verify.significance import compare, diebold_mariano

PAIRS = [("a", "b"), ("a", "c"), ("b", "c")]


def make_scores(stations=30):
    random = np.random.default_rng(0)
    values = random.normal(0.3, 0.02, (3, 2, stations)) + np.array([0, 0.005, 0.03])[:, None, None]
    coords = {
        "method": ["a", "b", "c"],
        "horizon": pd.to_timedelta(["1h", "2h"]),
        "station": [f"S{number}" for number in range(stations)],
    }
    return xr.Dataset({"nrmse": (tuple(coords), values)}, coords)


@pytest.mark.parametrize("stations", [12, 80])
@pytest.mark.parametrize(
    ("test", "peer"), [("wilcoxon", stats.wilcoxon), ("mann_whitney", stats.mannwhitneyu)]
)
def test_pairs_are_holm_corrected_within_a_horizon(test, peer, stations):
    scores = make_scores(stations)
    result, sample = compare(scores, test=test).isel(horizon=1), scores.nrmse.isel(horizon=1)
    raw = [peer(sample.loc[first], sample.loc[second]).pvalue for first, second in PAIRS]
    for (first, second), expected in zip(PAIRS, multipletests(raw, method="holm")[1], strict=True):
        assert result.p_value.loc[first, second].item() == pytest.approx(expected)
        assert result.p_value.loc[second, first].item() == pytest.approx(expected)
    gap = (sample.loc["c"] - sample.loc["a"]).mean().item()
    assert result.difference.loc["c", "a"].item() == pytest.approx(gap)


def test_kruskal_wallis_is_holm_corrected_over_horizons():
    scores = make_scores(8)
    raw = [stats.kruskal(*scores.nrmse.values[:, lead]).pvalue for lead in range(2)]
    result = compare(scores, test="kruskal_wallis")
    np.testing.assert_allclose(result.p_value, multipletests(raw, method="holm")[1])


@pytest.mark.parametrize("test", ["wilcoxon", "mann_whitney", "kruskal_wallis"])
def test_unused_stations_and_gaps_are_left_out(test):
    scores = make_scores()
    marked = scores.copy(deep=True).assign_coords(used=("station", np.arange(30) >= 5))
    marked.nrmse[..., 5:8] = np.nan
    xr.testing.assert_allclose(
        compare(marked, test=test), compare(scores.isel(station=slice(8, None)), test=test)
    )


@pytest.mark.parametrize("test", ["wilcoxon", "mann_whitney", "kruskal_wallis"])
def test_degenerate_samples_give_nan_or_one(test):
    scores = make_scores()
    assert compare(scores.isel(station=[0]), test=test).p_value.isnull().all()
    assert compare(scores * np.nan, test=test).p_value.isnull().all()
    assert (compare(scores * 0, test=test).p_value == 1).all()
    assert not (compare(scores.isel(method=[0]), test=test).p_value < 1).any()


def test_one_selected_horizon_gives_the_same_pairs():
    scores = make_scores()
    xr.testing.assert_identical(compare(scores.isel(horizon=0)), compare(scores).isel(horizon=0))


def test_a_wrong_name_or_shape_is_explained():
    with pytest.raises(cg.InputError, match="Did you mean 'wilcoxon'"):
        compare(make_scores(), test="wilcoxen")
    with pytest.raises(cg.InputError, match="Unknown score"):
        compare(make_scores(), metric="crps")
    with pytest.raises(cg.InputError, match="select one value"):
        compare(make_scores().expand_dims(season=2))


def test_diebold_mariano_counts_lags_in_time_like_statsmodels_on_the_full_axis(make_network):
    network = make_network(stations=2)
    forecast = cg.forecast(cg.fit(network, methods="cliper,blend", horizons="3h"), network)
    forecast[0, ..., 100:200] = np.nan
    result = diebold_mariano(forecast, network).isel(method=0, rival=1, horizon=0, station=1)
    loss = (forecast[:, 0, 1] - network.ghi[1].where(network.zenith[1] < 85)).astype(float) ** 2
    gap = (loss[0] - loss[1]).values
    # A regressor that is zero in the gaps leaves them out of the mean and keeps them in the lags.
    peer = sm.OLS(np.nan_to_num(gap), np.isfinite(gap).astype(float)).fit(
        cov_type="HAC", cov_kwds={"maxlags": int(3 + np.sqrt(gap.size)) - 1, "use_correction": False}
    )
    assert result.n == np.isfinite(gap).sum()
    assert result.difference.item() == pytest.approx(peer.params[0])
    assert result.statistic.item() == pytest.approx(peer.tvalues[0])
    without_rows = diebold_mariano(forecast.drop_isel(time=range(100, 200)), network)
    assert without_rows.statistic[0, 1, 0, 1].item() == pytest.approx(peer.tvalues[0])


def false_rejections(errors):
    coords = {
        "method": ["a", "b"],
        "horizon": pd.to_timedelta(["1h"]),
        "station": np.arange(errors.shape[2]).astype(str),
        "time": pd.date_range("2024", periods=errors.shape[3], freq="1h"),
    }
    forecast = xr.DataArray(errors, coords)
    observation = xr.zeros_like(forecast.isel(method=0, horizon=0, drop=True)).to_dataset(name="load")
    return (diebold_mariano(forecast, observation).p_value[0, 1] < 0.05).mean().item()


def test_diebold_mariano_keeps_its_level_when_errors_persist():
    errors = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(2, 1, 600, 1000)))
    assert 0.025 < false_rejections(errors) < 0.08


def test_diebold_mariano_is_lazy_and_survives_equal_or_absent_forecasts(make_network):
    network = make_network()
    forecast = cg.forecast(cg.fit(network, methods="cliper,blend,persistence", horizons="1h,2h"), network)
    forecast[1] = forecast[0]
    forecast[:, :, 2] = np.nan
    lazy = diebold_mariano(forecast.chunk(station=1), network)
    assert lazy.p_value.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), diebold_mariano(forecast, network))
    assert (lazy.p_value[0, 1, :, :2] == 1).all()
    assert (lazy.p_value[0, 2, :, :2] < 0.01).all()
    assert lazy.p_value.isel(station=2).isnull().all()


def test_a_method_can_be_selected_by_keyword():
    result = compare(make_scores()).sel({"method": "c", "rival": "a"})
    assert result.p_value.dims == ("horizon",)
    assert (result.difference > 0).all()


@pytest.mark.parametrize(
    "kept",
    [
        lambda hour: hour < 24 * 7,
        lambda hour: (hour < 24 * 5) | (hour >= 24 * 115),
        lambda hour: hour % 24 == 12,
        lambda hour: hour // 24 % 10 == 0,
    ],
    ids=["a week", "both ends", "once a day", "every tenth day"],
)
def test_diebold_mariano_keeps_its_level_when_the_methods_share_few_samples(kept):
    errors = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(2, 1, 500, 24 * 120)))
    errors[1, ..., ~kept(np.arange(24 * 120))] = np.nan
    assert 0.02 < false_rejections(errors) < 0.08
