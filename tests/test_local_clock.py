"""What follows the local clock does so across summer time."""

import numpy as np
import pandas as pd
import pytest

import cyclogrid as cg


def habitual_load(zone, step, start="2023-01-02"):
    """A year of load that depends only on the weekday and the time on the local clock."""
    ends = pd.date_range(start, periods=pd.Timedelta("330D") // pd.Timedelta(step), freq=step, tz="UTC")
    local = (ends - pd.Timedelta(step)).tz_convert(zone)
    values = 1000 + 100 * local.day_of_week + 10 * local.hour + local.minute
    return cg.read(pd.DataFrame({"time": ends, "load": values}), timezone=zone).compute()


@pytest.mark.parametrize("period", ["1D", "7D"])
@pytest.mark.parametrize(
    ("zone", "step"),
    [("America/New_York", "1h"), ("Europe/Madrid", "15min"), ("Australia/Lord_Howe", "30min")],
)
def test_one_cycle_earlier_is_the_same_time_on_the_clock(zone, step, period):
    network = habitual_load(zone, step)
    if period == "1D":
        local = (network.indexes["time"] - pd.Timedelta(step)).tz_localize("UTC").tz_convert(zone)
        network["load"].values[0] = 10 * local.hour + local.minute
    train = network.sel(time=slice("2023-02"))
    model = cg.fit(train, methods="cyclic_persistence", period=period, horizons="1h,23h,24h,25h")
    error = (cg.forecast(model, network) - network["load"]).sel(time=slice("2023-02", None))
    assert abs(error).max() == 0


def test_a_short_day_does_not_let_the_last_cycle_pass_the_issue_time():
    network = habitual_load("America/New_York", "1h")
    network["load"].values[0] = np.arange(network.sizes["time"]) + 1
    model = cg.fit(
        network.sel(time=slice("2023-02")), methods="cyclic_persistence", horizons="24h", period="1D"
    )
    age = (network["load"] - cg.forecast(model, network)).sel(time=slice("2023-02", None))
    assert set(np.unique(age)) == {24, 25, 47}


@pytest.mark.parametrize("start", ["2023-01-02", "2023-07-03"])
def test_daily_values_keep_their_weekday_all_year(start):
    days = pd.date_range(start, periods=364, freq="D")
    table = pd.DataFrame({"time": days, "load": 1000.0 + 100 * days.day_of_week})
    network = cg.read(table, timezone="Europe/Madrid", label="start").compute()
    statistics = cg.phase_statistics(network, period="7D", horizons="1D")
    assert statistics["std"].max() == 0
    assert sorted(statistics["mean"].values[0]) == list(range(1000, 1700, 100))
