"""Refits through the test period."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.forecasting.methods import GROUPS

TRAINING, TEST = slice("2023-03", "2023-04"), slice("2023-05", None)


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=3, days=130)


def with_refits(network, *, refit="monthly", window=None, **choices):
    model = cg.fit(network.sel(time=TRAINING), horizons="1h,30h", **choices)
    return cg.rolling_refit(model, network, test=TEST, refit=refit, window=window)


@pytest.mark.parametrize(("window", "start"), [(None, "2023-03"), ("20D", "2023-05-12T01:00")])
def test_a_month_is_forecast_by_a_fit_on_the_data_before_it(network, window, start):
    methods = "climatology,cliper,cyclic_blend,network_regression"
    fresh = cg.fit(network.sel(time=slice(start, "2023-06-01T00:00")), methods=methods, horizons="1h,30h")
    june = slice("2023-06-02T06:00", "2023-06-30")
    ours, expected = (
        cg.forecast(model, network).sel(time=june)
        for model in (with_refits(network, window=window, methods=methods), fresh)
    )
    np.testing.assert_allclose(ours[:3], expected[:3], rtol=1e-5, atol=1e-3)
    # Without a window the regression adds each month's sums to the earlier ones, which is nearly the same.
    assert abs(ours[3] - expected[3]).mean() < (0.01 if window else 3)


@pytest.mark.parametrize("window", [None, "30D"])
def test_no_forecast_sees_the_future_through_a_refit(network, window):
    issue, changed = pd.Timestamp("2023-05-31T12:00"), network.copy(deep=True)
    changed.ghi.loc[:, issue + pd.Timedelta("1h") :] *= 0.6
    choices = {"methods": "climatology,cliper,network_regression", "levels": 3, "clear_sky": "learned"}
    results = []
    for data in map(cg.quality_control, (network, changed)):
        model = with_refits(data, window=window, **choices)
        results.append((cg.forecast(model, data), cg.forecast_quantiles(model, data)))
    for before, after in zip(*results, strict=True):
        issued_by_then = before.time - before.horizon <= issue
        xr.testing.assert_equal(before.where(issued_by_then), after.where(issued_by_then))
        assert not before.sel({"method": "climatology"}).equals(after.sel({"method": "climatology"}))


def test_python_and_the_command_line_refit_alike(command, network, tmp_path):
    cg.save(network, tmp_path / "network.nc")
    options = "--methods cliper,cyclic_regression --horizons 3h --test 2023-05/ --refit 20D --levels 9"
    command(f"run {{}} --out {{}} {options} --no-maps", tmp_path / "network.nc", tmp_path / "out")
    checked = cg.quality_control(network).chunk(station=2)
    model = cg.fit(checked.sel(time=TRAINING), methods="cliper,cyclic_regression", horizons="3h", levels=9)
    ours, theirs = cg.backtest(model, checked, refit="20D"), cg.load(tmp_path / "out/scores.nc")
    assert ours.rmse.chunks is not None
    for name in ("nrmse", "crps"):
        np.testing.assert_allclose(ours[name], theirs[name][:2], rtol=1e-4)
    assert abs(ours.nrmse - cg.backtest(model, checked).nrmse).min() > 0


def test_a_station_that_is_silent_for_a_window_keeps_its_last_fit(network):
    silent = network.copy(deep=True)
    silent.ghi.loc["S1", "2023-05-05":"2023-06-03"] = np.nan
    weight = with_refits(silent, window="20D", methods="cliper").cliper_weight.sel(horizon="1h")
    assert (weight.isel(refit=0) == weight.isel(refit=1)).values.tolist() == [False, True, False]


def test_a_sliding_window_lets_climatology_follow_the_seasons(network):
    model = cg.fit(network.sel(time=TRAINING), methods="climatology", horizons="1h")
    fixed, sliding = (
        cg.backtest(model, network, **options).nrmse
        for options in ({}, {"refit": "monthly", "window": "30D"})
    )
    assert (sliding < 0.9 * fixed).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "60D"}, "Give `refit=` too"),
        ({"refit": "yearly"}, "monthly"),
        ({"refit": "1h"}, "over 400 refits"),
        ({"refit": "monthly", "window": "3h"}, "too short"),
    ],
)
def test_refits_that_cannot_be_done_get_a_message(network, options, message):
    model = cg.fit(network.sel(time=TRAINING), methods="cliper")
    with pytest.raises(cg.InputError, match=message):
        cg.backtest(model, network, **options)


@pytest.mark.parametrize("variable", ["ghi", "wind_speed"])
def test_every_operator_refitted_from_sums_equals_a_fit_from_scratch(network, variable):
    network = network if variable == "ghi" else (network.ghi / 100 + 3).to_dataset(name=variable)
    network = network.where((network.station != "S1") | (network.time > np.datetime64("2023-05-10")))
    methods = [name for name in GROUPS["fast"] if "regression" not in name]
    last = with_refits(network, methods=methods).isel(refit=-1, drop=True)
    fresh = cg.fit(network.sel(time=slice("2023-07-01T00:00")), methods=methods, horizons="1h,30h")
    xr.testing.assert_allclose(last, fresh, rtol=1e-4, atol=1e-3)
