import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg


def test_phase_statistics_stay_lazy_and_equal_those_of_pandas(make_network):
    network = make_network(stations=2)
    network.ghi[0, 200:230] = np.nan
    statistics = cg.phase_statistics(network.chunk(station=1), horizons="1h,3h")
    assert statistics["mean"].chunks is not None
    noon = statistics.sel(station="S0", phase=12, horizon="3h").compute()
    series = network.ghi[0].to_series().astype(float)
    target = series[series.index.hour == 12]
    assert noon["count"] == target.count()
    assert noon["mean"] == pytest.approx(target.mean(), rel=1e-5)
    assert noon["std"] == pytest.approx(target.std(ddof=0), rel=1e-5)
    assert noon["correlation"] == pytest.approx(target.corr(series.shift(3)), abs=1e-4)
    assert noon["cycle_correlation"] == pytest.approx(target.corr(series.shift(24)), abs=1e-4)


def test_correlations_are_zero_at_night(make_network):
    assert not cg.phase_statistics(make_network()).correlation.sel(phase=1).any()


def test_the_phase_comes_from_the_clock_and_not_from_row_numbers(make_network):
    network = make_network(noise=0)
    later = cg.phase_statistics(network.isel(time=slice(7, None)))
    xr.testing.assert_allclose(later["mean"], cg.phase_statistics(network)["mean"])


@pytest.mark.parametrize("unit", ["s", "us"])
def test_the_time_unit_does_not_matter(make_network, unit):
    network = make_network().drop_vars(["clear_sky", "zenith"])
    other = network.assign_coords(time=network.indexes["time"].as_unit(unit))
    scores = [cg.backtest(cg.fit(data.isel(time=slice(480))), data) for data in (network, other)]
    xr.testing.assert_equal(*scores)


def test_a_weekly_phase_follows_the_local_clock_through_summer_time():
    times = pd.date_range("2023-02-01", "2023-05-01", freq="1h")
    starts = (times - pd.Timedelta("1h")).tz_localize("UTC").tz_convert("America/New_York")
    load = [100.0 * starts.day_of_week + starts.hour]
    network = xr.Dataset(
        {"load": (("station", "time"), load)},
        {"station": ["A"], "time": times},
        {"clock": "America/New_York"},
    )
    statistics = cg.phase_statistics(network, period="7D")
    assert statistics.sizes["phase"] == 168
    assert statistics["std"].max() == 0
    assert cg.phase_statistics(network.drop_attrs(), period="7D")["std"].min() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "90min"}, "period 90min is not a multiple of the data's step, 1h"),
        ({"period": "60D"}, "longer than the data"),
        ({"horizons": "45min"}, "horizon 45min is not a multiple"),
        ({"horizons": "3"}, "with its unit"),
        ({"horizons": "0h"}, "positive"),
        ({"horizons": "6h..1h"}, "runs backwards"),
        ({"horizons": "1h..9000D"}, "between 1 and 500"),
    ],
)
def test_a_bad_period_or_horizon_gets_a_message(make_network, options, message):
    with pytest.raises(cg.InputError, match=message):
        cg.phase_statistics(make_network(), **options)


def test_a_missing_row_is_refused_and_not_taken_for_the_next_step(make_network):
    with pytest.raises(cg.InputError, match="not regular after"):
        cg.phase_statistics(make_network().drop_isel(time=50))


@pytest.mark.parametrize(
    ("zone", "period"), [("UTC", "1D"), ("Europe/Madrid", "7D"), ("Europe/Madrid", "5h")]
)
def test_the_means_that_a_model_fits_are_those_of_the_groupby(make_network, zone, period):
    network = make_network(days=45).isel(time=slice(7, None)).assign_attrs(clock=zone)
    model = cg.fit(network, methods="simplified_blend", horizons="2h", period=period)
    statistics = cg.phase_statistics(network, horizons="2h", period=period)
    np.testing.assert_allclose(model["mean"], statistics["mean"], rtol=1e-9)
    np.testing.assert_allclose(model.simplified_blend_weight, (1 + statistics.correlation) / 2, atol=1e-5)


@pytest.mark.parametrize("stage", [cg.phase_statistics, functools.partial(cg.fit, methods="cyclic_blend")])
def test_the_groupby_sees_every_sample(make_network, monkeypatch, stage):
    network, groupby, sizes = make_network(), xr.DataArray.groupby, set()
    monkeypatch.setattr(
        xr.DataArray, "groupby", lambda self, by: sizes.add((by, self.sizes["time"])) or groupby(self, by)
    )
    stage(network)
    assert sizes == {("phase", network.sizes["time"])}


def test_the_tasks_of_the_statistics_follow_the_blocks_and_not_the_phases_or_horizons(make_network):
    network = make_network(stations=2).chunk(station=1)
    few, many = (
        cg.phase_statistics(network, period=period, horizons=horizons)
        for period, horizons in (("1D", "1h,2h"), ("7D", "1h..12h"))
    )
    assert len(many.__dask_graph__()) == len(few.__dask_graph__())
