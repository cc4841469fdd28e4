"""The paper's series generator and its indicators."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.stattools import acf

import cyclogrid as cg


def noise_of(series, amplitude=0.5):
    return (series.ghi / series.clear_sky.where(series.clear_sky > 0)).values[0] / amplitude


@pytest.mark.parametrize("period", [11, 40])
def test_the_trend_is_half_a_sine_wave_from_phase_zero(period):
    series = cg.simulate.paper_series(length=400, period_steps=period)
    wave = 1000 * np.maximum(0, np.sin(2 * np.pi * np.arange(400) / period))
    np.testing.assert_allclose(series.clear_sky[0], wave, atol=1e-9)
    mean = cg.phase_statistics(series, period=f"{period}h")["mean"].values[0]
    np.testing.assert_array_equal(mean > 0, wave[:period] > 1e-9)


def test_unsmoothed_noise_is_a_clipped_normal():
    noise = noise_of(cg.simulate.paper_series(length=100_000, smoothing_steps=1, amplitude=2), amplitude=2)
    noise = noise[np.isfinite(noise)]
    assert (noise.min(), noise.max()) == pytest.approx((0.2, 1.1))
    assert np.isclose(noise, 0.2).mean() == pytest.approx(stats.norm.cdf(-0.8), abs=0.01)
    assert np.isclose(noise, 1.1).mean() == pytest.approx(stats.norm.sf(0.1), abs=0.01)


def test_smoothed_noise_is_forgotten_in_a_straight_line_over_the_window():
    noise = noise_of(cg.simulate.paper_series(length=200_000, period_steps=1000, smoothing_steps=4))
    correlations = acf(noise, nlags=5, missing="conservative")
    np.testing.assert_allclose(correlations, [1, 0.75, 0.5, 0.25, 0, 0], atol=0.02)


def test_the_indicators_agree_with_independent_formulas():
    series = cg.simulate.paper_series(seed=3).isel(station=0)
    assert series.variation.item() == pytest.approx(stats.variation(series.ghi.values))
    assert series.mean_absolute_step.item() == pytest.approx(series.ghi.to_series().diff().abs().mean())
    assert series.trend_rmse.item() == pytest.approx(
        np.linalg.norm(series.ghi - series.clear_sky) / 5000**0.5
    )
    assert series.autocorrelation.item() == pytest.approx(acf(series.ghi.values)[1])


def test_a_series_follows_its_seed_and_is_marked_as_simulated():
    first, again, other = (cg.simulate.paper_series(length=100, seed=seed) for seed in (1, 1, 2))
    assert first.identical(again)
    assert not first.ghi.equals(other.ghi)
    assert first.attrs["simulated"] == "true"


@pytest.mark.parametrize(
    ("name", "value"),
    [("length", 10**9), ("period_steps", 2), ("smoothing_steps", 0), ("amplitude", np.nan), ("seed", -1)],
)
def test_an_impossible_setting_is_named(name, value):
    with pytest.raises(cg.InputError, match=name):
        cg.simulate.paper_series(**{name: value})
