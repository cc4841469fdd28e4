"""The market's clock, scenarios and totals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.stats import norm

import cyclogrid as cg
from cyclogrid.forecasting.schedule import plan_horizons, schedule_of
from cyclogrid.forecasting.totals import station_groups, sum_stations

HOUR = pd.Timedelta("1h")
GATE = {"horizons": "next-day", "issue_times": "11:00@Europe/Madrid"}
TRAINED = "2022-03-01"


@pytest.fixture(scope="module")
def fleet():
    """Simulated load at four stations, whose errors are shared and last for hours."""
    random, times = np.random.default_rng(0), pd.date_range("2021-03", "2022-11-05", freq="h", unit="ns")
    shocks = 0.7 * random.normal(size=times.size) + 0.7 * random.normal(size=(4, times.size))
    load = 100 + 20 * np.sin(2 * np.pi * times.hour.to_numpy() / 24) + lfilter([4], [1, -0.9], shocks)
    coords = {"station": list("abcd"), "time": times, "region": ("station", ["east", "east", "west", "west"])}
    return xr.Dataset({"load": (("station", "time"), load.astype("f4"), {"units": "MW"})}, coords)


@pytest.fixture(scope="module")
def model(fleet):
    train = fleet.sel(time=slice(TRAINED))
    return cg.fit(train, methods="cliper,cyclic_anomaly", period="1D", quantiles=True, **GATE)


@pytest.fixture(scope="module")
def spring(fleet):
    return fleet.sel(time=slice("2022-03-10", "2022-04-02"))


@pytest.fixture(scope="module")
def totals(model, fleet):
    return cg.forecast_totals(model, fleet)


@pytest.mark.parametrize("step", ["1h", "15min"])
@pytest.mark.parametrize(
    "gate",
    [
        "11:00@Europe/Madrid",
        "02:00@America/Edmonton",
        "00:00@America/Santiago",
        "10:00@Australia/Sydney",
        "12:00",
    ],
)
def test_a_year_of_bids_holds_each_step_once_and_a_day_after_its_gate(gate, step):
    horizons, attrs = plan_horizons("next-day", gate, step := pd.Timedelta(step))
    schedule = schedule_of(xr.Dataset(attrs=attrs | {"step": f"{step.seconds}s"}))
    targets = pd.date_range("2022", "2023", freq=step, unit="ns")
    issued = schedule.issued(targets, horizons)
    assert (issued.sum(axis=0) == 1).all()
    starts, issues = (
        times.tz_localize("UTC").tz_convert(schedule.zone).tz_localize(None)
        for times in (targets - step, targets - horizons[issued.argmax(axis=0)])
    )
    assert (starts.normalize() - issues.normalize() == 24 * HOUR).all()
    assert (issues.hour == int(gate[:2])).mean() > 0.99


def test_the_backtest_scores_each_hour_once_and_its_ranking_ignores_the_lone_25th(model, fleet):
    scores = cg.backtest(model, fleet)
    assert (scores.n.sum("horizon") == (fleet.time > np.datetime64("2022-03-01T23")).sum()).all()
    assert scores.n.sel(horizon="38h").max() == 1 and scores.attrs["issue_times"] == GATE["issue_times"]
    assert cg.rank(scores).skill.equals(cg.rank(scores.isel(horizon=slice(24))).skill)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizons": "next-day"}, "gate closure"),
        ({"issue_times": "11:00@Europe/Madird"}, "Europe/Madrid"),
        ({"issue_times": "11:00@Europe/Madrid,12:00@Europe/Lisbon"}, "2 time zones"),
    ],
)
def test_a_gate_that_cannot_be_read_is_refused(spring, options, message):
    with pytest.raises(cg.InputError, match=message):
        cg.fit(spring, methods="cliper", **options)


def test_another_gate_than_the_model_s_is_refused(model, spring):
    with pytest.raises(cg.InputError, match="next day's from 11:00@Europe/Madrid"):
        cg.backtest(model, spring, issue_times="09:00")


@pytest.mark.filterwarnings("error::cyclogrid.InputWarning")
def test_own_bids_across_summer_time_are_complete_and_a_missing_day_is_not(fleet, spring):
    model = cg.fit(fleet.sel(time="2022-02"), methods="cliper", horizons="14h..37h")
    day = (spring.indexes["time"] - HOUR).tz_localize("UTC").tz_convert("Europe/Madrid").tz_localize(None)
    issue = (day.normalize() - 13 * HOUR).tz_localize("Europe/Madrid").tz_convert(None)
    issued = (spring.time - model.horizon) == xr.DataArray(issue, {"time": spring.time})
    bids = cg.forecast(model, spring).where(issued).assign_coords(method=["mine"])
    for own, share in ((bids, 1), (bids.where(issue.day != 15), 23 / 24)):
        scores = cg.backtest(model, spring, forecasts=own).sel({"method": "mine"})
        assert scores.availability.mean().item() == pytest.approx(share, abs=0.002)


def test_the_members_follow_the_quantiles_and_the_errors_correlation(model, spring):
    paths = cg.forecast_scenarios(model, spring, members=200)
    assert paths.dims == ("method", "member", "issue_time", "horizon", "station")
    assert set(paths.isel(method=0, member=0, station=0).count("horizon").values) == {23, 24}
    one = paths.isel(issue_time=5, horizon=slice(24))
    expected = cg.forecast_quantiles(model, spring).sel(horizon=one.horizon, time=one.time)
    found = one.quantile(model["quantile"].values, "member", method="hazen")
    assert abs(found - expected).max() < 0.1
    assert 0.35 < xr.corr(one.sel(station="a"), one.sel(station="d"), "member").mean() < 0.65
    assert 0.8 < xr.corr(one.isel(horizon=3), one.isel(horizon=4), "member").mean() < 0.95


def test_scenarios_come_from_the_stored_model_whatever_the_chunks_or_stations(model, spring, tmp_path):
    cg.save(model, tmp_path / "model.nc")
    paths = cg.forecast_scenarios(model, spring, members=7)
    lazy = cg.forecast_scenarios(cg.load(tmp_path / "model.nc"), spring.chunk(station=3), members=7)
    assert lazy.chunks and model.training_issue.max() < np.datetime64(TRAINED)
    np.testing.assert_allclose(lazy, paths, rtol=1e-5)
    some = cg.forecast_scenarios(
        model, spring.sel(station=["d", "b"]), members=7, issue_times="2022-03-20T10:00"
    )
    xr.testing.assert_allclose(some, paths.sel(station=["d", "b"], issue_time=some.issue_time))


def test_scenarios_of_irradiance_are_possible_and_zero_at_night(make_network):
    network = make_network(days=40)
    model = cg.fit(network.isel(time=slice(24 * 30)), methods="cliper", horizons="1h..12h", quantiles=True)
    paths = cg.forecast_scenarios(model, network, members=300, issue_times="06:00,15:00")
    clear_sky = network.clear_sky.sel(time=paths.time)
    assert paths.min() == 0 and paths.max() < 1361 and paths.where(clear_sky == 0).max() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": 0}, "members"),
        ({"members": 2.5}, "members"),
        ({"issue_times": "2022-04-02T09:00"}, "forecast_ahead"),
    ],
)
def test_impossible_scenarios_are_refused(model, spring, options, message):
    with pytest.raises(cg.InputError, match=message):
        cg.forecast_scenarios(model, spring, **options)


def test_without_quantiles_there_are_totals_and_no_scenarios(fleet, spring):
    model = cg.fit(fleet.sel(time="2022-02"), methods="cliper", horizons="1h,3h")
    assert "crps" not in cg.score_totals(cg.forecast_totals(model, spring))
    with pytest.raises(cg.InputError, match="quantiles=True"):
        cg.forecast_scenarios(model, spring)


def test_no_scenario_and_no_total_sees_the_future(model, spring):
    issue = np.datetime64("2022-03-26T10:00")
    changed = spring.assign(load=spring["load"].where(spring.time <= issue, 2 * spring["load"][::-1].values))
    changed["load"][0, -150:] = np.nan
    bids = ["forecast", "quantiles", "day_forecast", "day_quantiles"]
    for predict in (cg.forecast_scenarios, lambda *inputs: cg.forecast_totals(*inputs)[bids]):
        before, after = predict(model, spring), predict(model, changed)
        xr.testing.assert_equal(before.sel(issue_time=slice(issue)), after.sel(issue_time=slice(issue)))
        assert not before.isel(issue_time=-1).equals(after.isel(issue_time=-1))


def test_a_total_is_the_sum_of_its_stations_and_a_day_that_of_its_hours(model, fleet, totals):
    for issue, hours in (("2022-03-26T10", 23), ("2022-06-01T09", 24), ("2022-10-29T09", 25)):
        bid = totals.sel(issue_time=issue, group="all").squeeze().dropna("horizon", subset=["forecast"])
        week = fleet.sel(time=slice(bid.issue_time.values - 200 * HOUR, bid.time.values[-1]))
        expected = cg.forecast(model, week).sel(horizon=bid.horizon, time=bid.time).sum("station")
        assert bid.sizes["horizon"] == hours
        np.testing.assert_allclose(bid.forecast, expected, rtol=1e-5)
        np.testing.assert_allclose(bid.day_forecast, expected.sum("horizon"), rtol=1e-5)
        np.testing.assert_allclose(bid.day_observed, fleet["load"].sel(time=bid.time).sum(), rtol=1e-5)
    assert totals.day_forecast.units == "MW h"


def test_the_intervals_of_totals_hold_their_share_of_hours_and_days(totals, tmp_path):
    scores = cg.score_totals(totals).sel({"method": "cyclic_anomaly", "group": "all"})
    assert scores.coverage_80.sel(period=["all steps", "day"]).values == pytest.approx([0.8, 0.8], abs=0.05)
    error = (totals.day_forecast - totals.day_observed).sel({"method": "cyclic_anomaly"})
    assert scores.rmse.sel(period="day").item() == pytest.approx(np.sqrt((error**2).mean()).item(), rel=1e-4)
    cg.save(cg.score_totals(totals), tmp_path / "totals.csv")
    assert pd.read_csv(tmp_path / "totals.csv").period[:3].tolist() == ["day", "all steps", "14 h"]


def test_totals_are_wider_if_the_training_errors_were_beyond_their_quantiles(model, spring):
    # These ranks are those of errors that are 1.5 times as large as the quantiles say.
    ranks = model.error_rank.copy(
        data=np.rint(127 * norm.cdf(1.5 * norm.ppf(model.error_rank.clip(0) / 127)))
    )
    ahead = cg.forecast_ahead(model, spring, at="2022-03-20T10:00")
    usual, wide = (
        sum_stations(each, ahead, station_groups(ahead, "all"))
        .day_quantiles.sel(quantile=[0.1, 0.9])
        .diff("quantile")
        for each in (model, model.assign(error_rank=ranks.where(model.error_rank >= 0, -1)))
    )
    np.testing.assert_allclose(wide / usual, 1.5, rtol=0.15)


def test_a_total_is_scored_against_the_stations_that_reported(model, spring):
    silent = spring.assign(load=spring["load"].where(spring.station != "b"))
    by_region = cg.forecast_totals(model, silent.chunk(station=2), totals="region")
    assert by_region.quantiles.chunks
    east = cg.score_totals(by_region).sel(group="east")
    alone = cg.score_totals(cg.forecast_totals(model, spring.sel(station=["a"]))).sel(group="all")
    for name in ("n", "rmse", "crps", "reported"):
        np.testing.assert_allclose(east[name], alone[name], rtol=1e-4)
    assert east.group_size == 2 and east.reported.max() == 1
    assert by_region.forecast.mean() > 190, "the bid still holds both stations"
    with pytest.raises(cg.InputError, match="region"):
        cg.forecast_totals(model, spring, totals="regoin")


def test_a_live_total_is_the_backtest_s_and_a_short_one_says_so(model, spring, totals):
    ahead = cg.forecast_ahead(model, spring, at="2022-03-26T10:00")
    groups = station_groups(ahead, "all")
    expected = totals.day_quantiles.sel(issue_time="2022-03-26T10:00")
    np.testing.assert_allclose(sum_stations(model, ahead, groups).day_quantiles, expected, rtol=1e-5)
    with pytest.warns(cg.InputWarning, match="short: it lacks a forecast for up to 1 of its 4"):
        sum_stations(model, ahead.isel(station=slice(3)), groups)
