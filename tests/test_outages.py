"""Simulated plants that are off, curtailed or enlarged, whether or not a table says so."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import cyclogrid as cg

TRAIN, METHOD = slice("2023-04-14"), {"methods": "cyclic_regression", "horizons": "1h,24h"}


@pytest.fixture(scope="module")
def sound(make_network):
    sun = make_network(stations=2, days=70)
    plants = xr.Dataset({"pv_power": 0.38 * sun.ghi.drop_attrs(deep=False), "zenith": sun.zenith})
    return plants.assign_coords(capacity=("station", [400.0, 400.0]))


@pytest.fixture(scope="module")
def model(sound):
    return cg.fit(cg.quality_control(sound.sel(time=TRAIN)), levels=3, **METHOD)


def changed(network, start, end, change):
    """The network with the first plant's output changed in the intervals that end within the span."""
    network = network.copy(deep=True)
    values = network[next(iter(network.data_vars))].loc["S0", start:end]
    values[:] = change(values)
    return network


def outages(*rows):
    return pd.DataFrame([("S0", *row) for row in rows], columns=["station", "start", "end", "available"])


def first(forecast, span):
    return forecast.sel(station="S0", time=span)


def test_an_outage_goes_on_until_output_returns_and_its_hours_are_scored(model, sound):
    network = changed(sound, "2023-04-20", "2023-05-03", lambda values: 0)
    assert first(cg.forecast_quantiles(model, network), slice("2023-04-23", "2023-05-03")).max() == 0
    assert first(cg.forecast(model, network), "2023-05-05T12:00").min() > 20
    np.testing.assert_array_equal(cg.backtest(model, network).n, cg.backtest(model, sound).n)


@pytest.mark.parametrize("hours", [range(24), range(10, 16)], ids=["all day", "at midday"])
def test_curtailment_goes_on_until_it_is_passed(model, sound, hours):
    network = changed(
        sound, "2023-04-20", "2023-05-01", lambda v: v.where(~v.time.dt.hour.isin(hours) | (v < 60), 60)
    )
    forecast = cg.forecast(model, network)
    held = first(forecast, slice("2023-04-24", "2023-05-01"))
    assert held.sel(time=held.time.dt.hour.isin(hours)).max() == 60
    assert len(hours) == 24 or held.sel(time=held.time.dt.hour == 9).mean() > 80
    assert first(forecast, "2023-05-03T13:00").min() > 60
    np.testing.assert_array_equal(cg.backtest(model, network).n, cg.backtest(model, sound).n)


def test_a_state_is_known_from_the_past_alone_and_the_same_live(model, sound):
    network = changed(
        sound, "2023-04-20", "2023-04-26", lambda v: v.where((v.time.dt.hour < 10) | (v < 60), 60)
    )
    network = changed(network, "2023-04-28", "2023-04-30", lambda values: 0)
    backtest = cg.forecast(model, network)
    for issue in ("04-20T12:00", "04-22T09:00", "04-22T11:00", "04-27T10:00", "04-28T15:00", "04-30T12:00"):
        live = cg.forecast_ahead(model, network.sel(time=slice(f"2023-{issue}")), at=f"2023-{issue}")
        np.testing.assert_allclose(
            live.forecast, backtest.sel(time=live.time, horizon=live.horizon), 1e-4, 1e-2
        )


def test_a_wind_farm_that_stands_for_days_is_forecast_to_stand(sound):
    wind = lfilter([0.3], [1, -0.95], np.random.default_rng(0).normal(size=sound.pv_power.shape))
    farms = xr.Dataset({"wind_power": (("station", "time"), (200 + 120 * wind).clip(0, 400))}, sound.coords)
    farms = cg.quality_control(changed(farms, "2023-04-20", "2023-05-03", lambda values: 0))
    forecast = cg.forecast(cg.fit(farms.sel(time=TRAIN), **METHOD), farms)
    assert first(forecast, slice("2023-04-23", "2023-05-03")).max() == 0


@pytest.mark.parametrize("known", [False, True])
def test_training_learns_from_the_sound_hours(sound, known):
    span = ("2023-03-20T01:00", "2023-03-30T00:00")
    table = outages(("2023-03-20", "2023-03-29", 200)) if known else None
    faulty = changed(sound, *span, lambda values: values / 2 if known else 0).sel(time=TRAIN)
    found = cg.fit(cg.quality_control(faulty), outages=table, **METHOD)
    expected = cg.fit(cg.quality_control(changed(faulty, *span, lambda values: np.nan)), **METHOD)
    np.testing.assert_allclose(found.index_mean, expected.index_mean, rtol=2e-3)


@pytest.mark.parametrize("lazy", [False, True])
def test_every_method_respects_a_known_limit_and_forgets_it_afterwards(sound, lazy):
    table = outages(("2023-04-20", "2023-04-23", 0), ("2023-04-28T12:00+02:00", "2023-04-28T14:00Z", 30))
    network = changed(sound, "2023-04-20", "2023-04-23", lambda values: 0)
    network = network.chunk(station=1) if lazy else network
    model = cg.fit(
        network.sel(time=TRAIN), methods="climatology,cyclic_regression", horizons="24h", outages=table
    )
    forecast = cg.forecast(model, network).compute()
    assert first(forecast, slice("2023-04-20", "2023-04-23")).max() == 0
    assert first(forecast, "2023-04-24T12:00").min() > 100
    limited = first(forecast, slice("2023-04-28T10:00", "2023-04-28T15:00")) == 30
    assert limited.values.reshape(2, -1).tolist() == [[False, True, True, True, True, False]] * 2


def test_a_plant_that_has_grown_gets_a_warning_unless_the_table_says_so(model, sound):
    grown = changed(sound, "2023-04-20", None, lambda values: 2 * values)
    with pytest.warns(cg.InputWarning, match="S0 has outgrown"):
        cg.forecast(model, grown)
    with warnings.catch_warnings(action="error", category=cg.InputWarning):
        expected = cg.forecast(model, sound)
        forecast = cg.forecast(model, grown, outages=outages(("2023-04-20", None, 800)))
    span = slice("2023-04-20", None)
    assert first(forecast, span).sum() / first(expected, span).sum() == pytest.approx(2, rel=0.05)


def test_training_on_a_smaller_plant_gives_the_model_of_the_present_one(model, sound):
    network = changed(sound, None, "2023-03-31", lambda values: values / 4)
    found = cg.fit(
        cg.quality_control(network.sel(time=TRAIN)), outages=outages((None, "2023-03-31", 100)), **METHOD
    )
    np.testing.assert_allclose(found["mean"], model["mean"], rtol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "station,start,end,available\nS0,2023-04-02 08:00,2023-04-20,120\n,,,\n,,,\n",
        "Station;Start;End;Available [kW]\nS0;02.04.2023 08:00;20.04.2023;120,0\n",
        "station,start,end,available (MW)\nS0,4/2/2023 8:00 AM,4/20/2023,0.12\n",
        "station,start,end,available\nS0,02/04/2023 08:00,21/04/2023 00:00,120\n",
        "station,start,end,available\nS0,2023-04-02T10:00+02:00,20 Apr 2023,120\n",
    ],
)
def test_a_table_of_outages_may_be_written_as_a_spreadsheet_writes_it(sound, tmp_path, text):
    (tmp_path / "outages.csv").write_text(text, encoding="utf-8")
    in_kilowatts = sound.assign(pv_power=sound.pv_power.assign_attrs(units="kW")).sel(time=TRAIN)
    model = cg.fit(in_kilowatts, outages=tmp_path / "outages.csv", methods="persistence", horizons="1h")
    assert json.loads(model.outages) == [
        ["S0", "2023-04-02T08:00:00", "2023-04-21T00:00:00", pytest.approx(120)]
    ]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (outages(("2023-04-20", "2023-04-10", 0)), "end after its start"),
        (outages(("2023-04-20", "2023-04-21", -1)), "0 or more"),
        (outages(("04/05/2023", None, 0)), "day or the month first"),
        (outages(("23/04/20", None, 0)), "Write times like"),
        (outages(("soon", None, 0)), "Write times like"),
        (outages(("2023-04-20", None, 50)).rename(columns={"available": "available (%)"}), "as a power"),
        (outages(("2023-04-20", None, 0)).drop(columns="end"), "needs the columns"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused(sound, table, message):
    with pytest.raises(cg.InputError, match=message):
        cg.fit(sound, outages=table, **METHOD)


def test_a_file_may_have_open_ends_or_no_rows_and_names_only_known_plants(sound, model, tmp_path):
    path = tmp_path / "outages.csv"
    path.write_text("station,start,end,available\n")
    np.testing.assert_array_equal(cg.forecast(model, sound, outages=path), cg.forecast(model, sound))
    path.write_text("station;start;end;available\nS0;2023-04-20 10:00;;12,5\nS9;2023-04-20;2023-04-21;0\n")
    with pytest.warns(cg.InputWarning, match="name S9"):
        fitted = cg.fit(sound.sel(time=TRAIN), outages=path, **METHOD)
    assert first(cg.forecast(fitted, sound), slice("2023-04-21", None)).max() == 12.5
