"""Forecasts of simulated load whose weekdays, holidays and response to temperature are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import cyclogrid as cg

ZONE, TRAIN = "Europe/Berlin", slice("2023-03-14")
SETTINGS = {"methods": "calendar_regression", "horizons": "24h", "holidays": "DE"}
DAYS_OFF = [
    *("2022-01-01", "2022-04-15", "2022-04-18", "2022-05-01", "2022-05-26", "2022-06-06", "2022-10-03"),
    *("2022-12-25", "2022-12-26", "2023-01-01", "2023-04-07", "2023-04-10", "2023-05-01"),
]


@pytest.fixture(scope="module")
def network():
    """Saturdays are 10 % lower, Sundays and holidays 20 %, and the noise is 1 %."""
    times, random = pd.date_range("2022-01-02", "2023-05-05", freq="h", unit="ns"), np.random.default_rng(0)
    local = (times - pd.Timedelta("1h")).tz_localize("UTC").tz_convert(ZONE).tz_localize(None)
    weather = lfilter([0.5], [1, -0.99], random.normal(size=times.size))
    temperature = 10 - 9 * np.cos(2 * np.pi * local.day_of_year.values / 365) + weather
    off = (local.day_of_week == 6) | local.normalize().isin(pd.DatetimeIndex(DAYS_OFF))
    level = np.where(off, -0.2, -0.1 * (local.day_of_week == 5)) + 0.3 * (
        (local.hour > 6) & (local.hour < 20)
    )
    load = 100 * np.exp(level + 0.02 * (12 - temperature).clip(0) + random.normal(0, 0.01, times.size))
    variables = {"load": (("station", "time"), [load]), "temperature": (("station", "time"), [temperature])}
    attrs = {"variable": "load", "clock": ZONE, "weather_columns": "temperature"}
    return xr.Dataset(variables, {"station": ["grid"], "time": times}, attrs)


@pytest.fixture(scope="module")
def model(network):
    return cg.fit(network.sel(time=TRAIN), weather_lead="48h", levels=[0.1, 0.9], **SETTINGS)


def without_weather(network):
    return network[["load"]].assign_attrs(weather_columns="")


def error(model, network, span=slice("2023-03-15", None)):
    return abs(cg.forecast(model, network) / network["load"] - 1).sel(time=span).mean().item()


def test_only_the_noise_is_left_on_holidays_and_across_the_change_of_clock(model, network):
    for span in (slice("2023-03-15", None), "2023-04-10", slice("2023-03-26", "2023-03-27")):
        assert error(model, network, span) < 0.015


def test_the_effects_read_as_shares_of_the_load(model):
    effect = model.calendar_regression_effect.mean(["station", "calendar_hour"]).to_series()
    assert effect["saturday"] - effect["tuesday"] == pytest.approx(-0.1, abs=0.02)
    assert effect["sunday"] + effect["holiday"] - effect["tuesday"] == pytest.approx(-0.2, abs=0.02)


def test_the_interval_covers_what_it_promises(model, network):
    low, high = cg.forecast_quantiles(model, network).squeeze()
    inside = (low < network["load"]) & (network["load"] < high)
    assert 0.76 < inside.sel(time=slice("2023-03-15", None)).mean() < 0.88


def test_a_target_without_temperature_gets_the_forecast_of_a_model_without_it(model, network):
    bare = cg.fit(without_weather(network).sel(time=TRAIN), **SETTINGS)
    expected = cg.forecast(bare, without_weather(network))
    assert 0.012 < error(bare, without_weather(network)) < 0.05
    gap = network.assign(temperature=network.temperature.where(network.time < np.datetime64("2023-04-20")))
    np.testing.assert_allclose(cg.forecast(model, gap)[..., -300:], expected[..., -300:], rtol=1e-6)


def test_a_station_that_has_not_seen_a_year_learns_no_seasons(network):
    late = without_weather(network).where(network.time > np.datetime64("2022-11-01"))
    effect = cg.fit(late, **SETTINGS).calendar_regression_effect
    assert not effect.sel(calendar_term="annual_sine_1").any() and effect.sel(calendar_term="sunday").all()


def test_net_load_may_be_negative(network):
    net = network.assign(load=network["load"] - 115)
    forecast = cg.forecast(cg.fit(net.sel(time=TRAIN), weather_lead="48h", **SETTINGS), net)
    assert forecast.min() < -20
    assert abs(forecast - net["load"]).sel(time=slice("2023-03-15", None)).mean() < 2


def test_a_figure_of_the_effects_has_a_row_for_each_term(model):
    axes = cg.plot.coefficients(model.calendar_regression_effect).axes[0]
    rows = {label.get_text() for label in axes.get_yticklabels()}
    assert rows and rows <= set(model.calendar_term.values)


def test_a_lasting_change_of_level_is_followed(model, network):
    grown = network.assign(load=network["load"] * 1.5)
    np.testing.assert_allclose(
        cg.forecast(model, grown)[..., 500:], 1.5 * cg.forecast(model, network)[..., 500:], 1e-3
    )


def test_a_stored_model_gives_live_what_the_backtest_gave(model, network, tmp_path):
    cg.save(model, tmp_path / "model.nc")
    live = cg.forecast_ahead(cg.load(tmp_path / "model.nc"), network, at="2023-04-09T10:00")
    assert live.forecast.item() == pytest.approx(
        cg.forecast(model, network).sel(time=live.time).item(), rel=1e-5
    )


def test_a_file_of_holidays_equals_the_code_and_is_not_needed_again(model, network, tmp_path):
    path = tmp_path / "holidays.csv"
    path.write_text("date,name\n" + "".join(f"{day},a day off\n" for day in DAYS_OFF))
    from_file = cg.fit(network.sel(time=TRAIN), weather_lead="48h", **SETTINGS | {"holidays": path})
    path.unlink()
    np.testing.assert_allclose(cg.forecast(from_file, network), cg.forecast(model, network), rtol=1e-6)


@pytest.mark.parametrize("days", [["01.05.2022", "25.12.2022"], ["5/1/2022", "12/25/2022,Christmas"]])
def test_holidays_may_have_the_day_or_the_month_first(network, days):
    model = cg.fit(network.sel(time="2022"), methods="persistence", weather_lead="48h", holidays=days)
    assert model.holidays == "2022-05-01 2022-12-25"


@pytest.mark.parametrize(
    ("holidays", "message"),
    [
        ("XQ", "ISO code"),
        ("AU-VIK", "region among .*VIC"),
        (["2022-12-24/2022-12-26"], "no single date"),
        (["01/05/2022"], "day or the month first"),
        ([], "no dates"),
    ],
)
def test_holidays_that_cannot_be_used_are_refused(network, holidays, message):
    with pytest.raises(cg.InputError, match=message):
        cg.fit(network, **SETTINGS | {"holidays": holidays})


def test_a_year_without_holidays_gets_a_warning(network):
    with pytest.warns(cg.InputWarning, match="no date in 2023"):
        cg.fit(without_weather(network), methods="cliper", horizons="1h", holidays=DAYS_OFF[:5])


@pytest.mark.parametrize(("days", "period"), [(30, "7D"), (10, "1D")])
def test_a_default_fit_of_load_knows_the_week(network, days, period):
    model = cg.fit(without_weather(network).isel(time=slice(24 * days)), horizons="1h")
    assert model.attrs["period"] == period and "calendar_regression" in model["method"]


def test_victorias_load_is_forecast_within_its_target(shared):
    path = shared / "data" / "load" / "victoria.csv.gz"
    real = cg.read(
        path, variable="load", timezone="Australia/Melbourne", weather_columns="temperature"
    ).compute()
    model = cg.fit(real.sel(time=slice("2013")), weather_lead="24h", **SETTINGS | {"holidays": "AU-VIC"})
    assert error(model, real, "2014") < 0.021
