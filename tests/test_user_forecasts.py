"""Users' own forecasts beside the built-in methods."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=3, days=60)


@pytest.fixture(scope="module")
def model(network):
    return cg.fit(network.sel(time="2023-03"), methods="cliper,persistence,blend", horizons="1h,3h")


@pytest.fixture(scope="module")
def mine(model, network):
    return (
        cg.forecast(model, network)
        .sel({"method": ["cliper"], "time": "2023-04"})
        .assign_coords(method=["mine"])
    )


def test_a_table_is_scored_like_the_method_that_made_it(model, network, mine):
    table = mine.squeeze("method", drop=True).to_series().rename("mine").reset_index()
    table = table.rename(columns={"station": "unique_id", "time": "ds"})
    table["cutoff"] = table.ds - table.pop("horizon")
    scores = cg.backtest(model, network, forecasts=cg.read_forecasts(table))
    np.testing.assert_allclose(
        scores.rmse.sel({"method": "mine"}), scores.rmse.sel({"method": "cliper"}), rtol=1e-5
    )


def test_a_forecast_with_gaps_is_compared_on_the_shared_samples_only(model, network, mine):
    scores = cg.backtest(model, network, forecasts=mine.where(mine.time.dt.day < 10)).sel({"method": "mine"})
    assert (abs(scores.skill) < 1e-6).all()
    assert ((scores.availability > 0.25) & (scores.availability < 0.35)).all()


def test_a_name_that_a_built_in_method_has_is_kept_apart(model, network, mine):
    scores = cg.backtest(model, network, forecasts=0.9 * mine.assign_coords(method=["cliper"]))
    assert (scores.mbe.sel(method="cliper (own)") < scores.mbe.sel({"method": "cliper"})).all()


@pytest.mark.parametrize("method", ["cliper", "persistence", "blend"])
def test_an_honest_forecast_raises_no_suspicion(model, network, method):
    honest = cg.forecast(model, network).sel({"method": [method]}).assign_coords(method=["mine"])
    assert cg.backtest(model, network, forecasts=honest).skill.notnull().all()


@pytest.mark.parametrize(("hours", "message"), [(-1, "1h later"), (2, "2h earlier"), (-5, "5h later")])
def test_a_forecast_with_shifted_times_gets_a_warning(model, network, mine, hours, message):
    shifted = mine.sel(horizon=["3h"]).assign_coords(time=mine.time + pd.Timedelta(hours=hours))
    with pytest.warns(cg.InputWarning, match=f"shifted in time.*{message}"):
        cg.backtest(model, network, forecasts=shifted)


def test_a_forecast_that_has_seen_the_observation_gets_a_warning(model, network, mine):
    with pytest.warns(cg.InputWarning, match="better than a forecast could"):
        cg.backtest(model, network, forecasts=xr.zeros_like(mine) + network.ghi + 1)


def test_forecasts_for_other_stations_are_refused(model, network, mine):
    with pytest.raises(cg.InputError, match="same station identifiers"):
        cg.backtest(model, network, forecasts=mine.assign_coords(station=list("abc")))


def as_table(forecast):
    """With a target, an issue time and a column for the model."""
    table = forecast.squeeze("method", drop=True).to_series().dropna().rename("mine").reset_index()
    return table.assign(issue_time=table.time - table.pop("horizon"))


def assert_level_with_cliper(scores):
    mine, cliper = (scores.sel({"method": name}, drop=True) for name in ("mine", "cliper"))
    assert (mine.n > 0).any()
    xr.testing.assert_allclose(mine[["n", "rmse"]], cliper[["n", "rmse"]], rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda t: t.assign(mine=t.mine * 0.36), {"units": "J/cm2"}),
        (lambda t: t.assign(mine=t.mine / 1000, unit="kW/m²"), {}),
        (lambda t: t.assign(time=t.time - pd.Timedelta("1h")), {"label": "start"}),
        (lambda t: t.assign(time=t.time - pd.Timedelta("1min")), {}),
        (lambda t: t.assign(issue_time=t.issue_time + pd.Timedelta("47min")), {}),
        (lambda t: pd.concat([t.assign(issue_time=t.issue_time + pd.Timedelta("30min"), mine=0), t]), {}),
    ],
    ids=[
        "unit given",
        "unit column",
        "start label",
        "16:59",
        "issued within an hour",
        "issued twice an hour",
    ],
)
def test_one_forecast_has_one_score_however_it_is_written(model, network, mine, change, options):
    own = cg.read_forecasts(change(as_table(mine)), **options)
    assert_level_with_cliper(cg.backtest(model, network, forecasts=own))
    direct = cg.score(own, network.sel(time="2023-04")).rmse
    np.testing.assert_allclose(direct, cg.score(mine, network.sel(time="2023-04")).rmse, rtol=1e-4)


def test_a_unit_in_the_heading_is_converted_and_the_scores_say_so(model, network, mine):
    table = as_table(3.6 * mine).rename(columns={"mine": "mine [kJ/m2]"})
    scores = cg.backtest(model, network, forecasts=cg.read_forecasts(table))
    assert abs(scores.skill.sel({"method": "mine [kJ/m2]"})).max() < 1e-5
    assert "converted from kJ/m² to W/m²" in scores.attrs["alignment"]
    with pytest.raises(cg.InputError, match="cannot be converted"):
        cg.backtest(model, network, forecasts=cg.read_forecasts(table, units="MW"))


def test_forecasts_without_a_unit_are_not_taken_in_silence_for_another(model, network, mine):
    own = cg.read_forecasts(as_table(0.36 * mine))
    with pytest.warns(cg.InputWarning, match="converted from it"):
        scores = cg.backtest(model, network.assign_attrs(input_units="J/cm²"), forecasts=own)
    assert_level_with_cliper(scores)
    with pytest.warns(cg.InputWarning, match="Is it in J/cm²"):
        cg.backtest(model, network, forecasts=own)


def test_a_zone_that_only_the_measurements_state_gets_a_warning(model, network, mine):
    with pytest.warns(cg.InputWarning, match="state no time zone.*Europe/Madrid"):
        cg.score(cg.read_forecasts(as_table(mine)), network.assign_attrs(input_timezone="Europe/Madrid"))


def test_a_forecast_issued_once_a_day_meets_references_issued_then(model, network, mine):
    daily = mine.where((mine.time - mine.horizon).dt.hour == 9)
    scores = cg.backtest(model, network, forecasts=cg.read_forecasts(as_table(daily)))
    assert scores.attrs["issue_times"] == "09:00"
    assert_level_with_cliper(scores)
    assert (scores.availability == 1).all()


@pytest.fixture(scope="module")
def quarters(make_network):
    return make_network(stations=1, days=12, step="15min")


def hourly_means(quarters):
    return quarters.ghi.resample(time="1h", closed="right", label="right").mean()


@pytest.mark.parametrize("label", ["end", "start"])
def test_hourly_forecasts_are_scored_against_whole_hours(quarters, label):
    table = (hourly_means(quarters) + 40).to_series().rename("mine").reset_index().assign(horizon="1h")
    table["time"] -= pd.Timedelta(hours=int(label == "start"))
    own = cg.read_forecasts(table, label=label)
    with pytest.warns(cg.InputWarning, match="means over 1h"):
        assert cg.score(own, quarters).rmse.item() == pytest.approx(40)
    model = cg.fit(quarters.isel(time=slice(600)), methods="cliper", horizons="1h")
    with pytest.raises(cg.InputError, match="step='1h'"):
        cg.backtest(model, quarters, forecasts=own)


def test_the_next_quarter_forecast_once_an_hour_is_no_hourly_mean(quarters):
    table = (quarters.ghi[:, ::4] + 40).to_series().rename("mine").reset_index().assign(horizon="15min")
    assert cg.score(cg.read_forecasts(table), quarters).rmse.item() == pytest.approx(40)


def test_thinned_or_resampled_arrays_are_scored_on_the_network_s_intervals(quarters):
    forecast = (quarters.ghi + 40).expand_dims(method=["mine"], horizon=[pd.Timedelta("1D")])
    noon, hourly = forecast[..., 48::96], hourly_means(quarters).to_dataset()
    assert cg.score(noon, quarters).rmse.item() == pytest.approx(40)
    assert cg.score(forecast[..., ::4].assign_attrs(step="15min"), quarters).rmse.item() == pytest.approx(40)
    means = hourly_means(forecast.to_dataset()).assign_attrs(step="15min")
    assert cg.score(means, hourly).rmse.item() == pytest.approx(40)


def test_shorter_intervals_are_averaged_within_each_issue(quarters):
    hourly = hourly_means(quarters).to_dataset()
    table = (quarters.ghi + 40).to_series().rename("mine").reset_index()
    table["issue_time"] = table.time.dt.ceil("h") - pd.Timedelta("2h")
    scores = cg.score(cg.read_forecasts(table), hourly.assign_coords(quarters.station.coords))
    assert scores.rmse.sel(horizon="2h").item() == pytest.approx(40)
    with pytest.raises(cg.InputError, match="all the parts"):
        cg.score(cg.read_forecasts(table.assign(issue_time=table.time - pd.Timedelta("15min"))), hourly)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[(t.time.dt.hour % 3 == 0) & (t.time - t.issue_time == "3h")], "3h or over 1h"),
        (lambda t: t.assign(time=t.time + pd.Timedelta("30min")), "between the data's steps"),
    ],
)
def test_what_is_ambiguous_is_refused(model, network, mine, change, message):
    with pytest.raises(cg.InputError, match=message):
        cg.backtest(model, network, forecasts=cg.read_forecasts(change(as_table(mine))))


@pytest.mark.parametrize("zone", ["America/New_York", "America/Sao_Paulo"])
def test_daily_forecasts_keep_their_days_across_summer_time(zone):
    days = pd.date_range("2017-01-01", "2017-12-31")
    load = pd.DataFrame({"date": days, "load": np.random.default_rng(0).uniform(900, 1100, days.size)})
    network = cg.read(load, timezone=zone)
    table = pd.DataFrame({"ds": days, "cutoff": days - pd.Timedelta("1D"), "mine": load.load + 5})
    scores = cg.score(cg.read_forecasts(table, timezone=zone), network).compute()
    assert (scores.availability.item(), scores.rmse.item()) == (1, pytest.approx(5))


def test_a_point_forecast_has_no_quantile_scores_beside_a_model_with_them(network, mine):
    model = cg.fit(network.sel(time="2023-03"), methods="cliper", horizons="1h,3h", quantiles=True)
    crps = cg.backtest(model, network, forecasts=mine).crps
    assert crps.sel({"method": "mine"}).isnull().all() and crps.sel({"method": "cliper"}).notnull().all()


def test_own_quantiles_beside_a_model_without_any_keep_their_method(model, network, mine):
    table = as_table(mine).assign(p10=0.0, p90=2000.0)
    coverage = cg.backtest(model, network, forecasts=cg.read_forecasts(table, quantiles=True)).coverage_80
    assert coverage.mean(["horizon", "station"]).to_series().dropna().to_dict() == {"mine": 1}


def test_own_quantiles_are_scored_like_the_method_that_made_them(network, mine):
    model = cg.fit(network.sel(time="2023-03"), methods="cliper", horizons="1h,3h", quantiles=True)
    fan, table = cg.forecast_quantiles(model, network).sel(time="2023-04"), as_table(mine)
    for name, level in (("mine-lo-80", 0.1), ("mine-hi-80", 0.9), ("mine-hi-95", 0.95)):
        table[name] = fan.sel(quantile=level).values.ravel()
    scores = cg.backtest(model, network, forecasts=cg.read_forecasts(table, quantiles=True))
    own, ours = (scores.sel({"method": name}, drop=True) for name in ("mine", "cliper"))
    xr.testing.assert_allclose(own.coverage_80, ours.coverage_80)
    assert own.pinball.dropna("quantile")["quantile"].values.tolist() == [0.1, 0.9, 0.975]
    xr.testing.assert_allclose(own.pinball.sel(quantile=0.1), ours.pinball.sel(quantile=0.1))
    assert own.crps.isnull().all() and ours.crps.notnull().all()


@pytest.mark.parametrize("lazy_forecasts", [False, True])
def test_a_lazy_backtest_computes_nothing_and_warns_once_it_is_computed(model, network, mine, lazy_forecasts):
    daily = (xr.zeros_like(mine) + network.ghi + 1).where((mine.time - mine.horizon).dt.hour == 9)
    own = daily.chunk(station=2) if lazy_forecasts else cg.read_forecasts(as_table(daily))
    with dask.config.set(scheduler=lambda *args, **options: pytest.fail("computed")):
        scores = cg.backtest(model, network.chunk(station=2).assign_coords(network.coords), forecasts=own)
    with pytest.warns(cg.InputWarning, match="better than a forecast could"):
        scores = scores.compute()
    with pytest.warns(cg.InputWarning, match="better than a forecast could"):
        xr.testing.assert_allclose(scores, cg.backtest(model, network, forecasts=daily))


def test_daily_forecasts_are_scored_on_every_day_of_winter(make_network):
    hourly = make_network(stations=1, days=21, start="2023-01-01T01:00")
    daily = hourly.ghi.resample(time="1D", closed="right", label="right").mean()
    forecast = (daily + 7).expand_dims(method=["mine"], horizon=[pd.Timedelta("1D")]).assign_attrs(step="1D")
    with pytest.warns(cg.InputWarning, match="means over 1D"):
        scores = cg.score(forecast, hourly)
    assert (scores.n.item(), scores.rmse.item()) == (21, pytest.approx(7, rel=1e-4))
