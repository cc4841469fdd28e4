"""A live job that is left alone: stray stamps, faulty weather, and a fleet's daily bid."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")
ZONE = "Europe/Madrid"
GATE = {"issue_times": f"11:00@{ZONE}", "horizons": "next-day"}
CAPACITY = np.array([400.0, 200, 300, 100])
NOON = "2023-03-15T12:00"


@pytest.fixture(scope="module")
def fleet(make_network):
    """Four simulated plants. The last is built after the training period."""
    sky = make_network(stations=4, days=80, start="2023-01-25", noise=0.3)
    power = (sky.ghi / 1000 * CAPACITY[:, np.newaxis]).astype("f4").assign_attrs(units="kW")
    coords = {"capacity": ("station", CAPACITY, {"units": "kW"}), "zone": ("station", list("aabb"))}
    return xr.Dataset({"pv_power": power.drop_attrs().assign_attrs(units="kW")}).assign_coords(coords), sky


@pytest.fixture(scope="module")
def runs(fleet):
    ghi, random = fleet[1].ghi.isel(station=slice(3)), np.random.default_rng(0)
    leads = pd.to_timedelta(np.arange(1, 73), "h")
    parts = [
        ghi.reindex(time=issue + leads).to_series().dropna().reset_index().assign(issue_time=issue)
        for issue in pd.date_range("2023-01-25", "2023-04-12")
    ]
    table = pd.concat(parts, ignore_index=True)
    noise = random.normal(size=(2, len(table)))
    return table.assign(ghi=table.ghi * (1 + 0.05 * noise[0]), t2m=285 + 3 * noise[1])


@pytest.fixture(scope="module")
def model(fleet, runs):
    train = cg.quality_control(fleet[0].isel(station=slice(3)).sel(time=slice("2023-03-09")))
    return cg.fit(train, methods="weather_regression", levels=5, weather=runs, weather_delay="6h", **GATE)


@pytest.fixture(scope="module")
def hourly(fleet, runs):
    train = fleet[0].isel(station=slice(3)).sel(time=slice("2023-03-09"))
    methods = "weather_regression,cliper"
    return cg.fit(train, methods=methods, horizons="2h,11h,12h", weather=runs, weather_delay="6h")


def until(runs, time):
    return runs[runs.issue_time <= time]


def test_a_month_of_bids_is_complete_and_scores_as_the_backtest(fleet, runs, model, tmp_path):
    network = fleet[0].copy(deep=True)
    network.pv_power.loc["S1", "2023-03-18":"2023-03-23"] = 0
    network.pv_power.loc["S3", :"2023-03-20"] = np.nan
    runs = runs[runs.issue_time != "2023-03-29"]
    late_day, bids = pd.Timestamp("2023-04-03"), {}
    for day in pd.date_range("2023-03-10", "2023-04-09"):
        gate = (day + pd.Timedelta("11h")).tz_localize(ZONE).tz_convert(None)
        latest = network.sel(time=slice(gate)).copy(deep=True)
        if day == late_day:
            latest.pv_power.loc["S2", "2023-04-02":] = np.nan
        latest = latest.isel(station=latest.pv_power.notnull().any("time").values)
        recent = runs[runs.issue_time.between(gate - pd.Timedelta("4D"), gate)]
        with warnings.catch_warnings(action="ignore", category=cg.InputWarning):
            bid = bids[day] = cg.forecast_ahead(model, latest, weather=recent, totals="all")
        cg.save(bid.drop_dims("group").isel(station=slice(3)), tmp_path / f"{day:%m%d}.csv")

        hours = (bid.indexes["horizon"] + gate - pd.Timedelta("1h")).tz_localize("UTC").tz_convert(ZONE)
        assert bid.issue_time == gate and set(hours.date) == {(day + pd.Timedelta("1D")).date()}
        assert hours.size == (23 if day == pd.Timestamp("2023-03-25") else 24)
        assert bid.quantiles.notnull().all() and bid.day_quantiles.notnull().all()
        assert (bid.total_stations == (3 if day <= pd.Timestamp("2023-03-20") else 4)).all()
        total = bid.forecast.sum("station")
        np.testing.assert_allclose(bid.total_forecast.squeeze("group"), total, rtol=1e-5)
        np.testing.assert_allclose(bid.day_forecast, total.sum(), rtol=1e-5)
        run = day - pd.Timedelta(days=int(day == pd.Timestamp("2023-03-29")))
        assert (bid.weather_issue_time.isel(station=slice(3)) == run).all()
        assert (
            bid.status.values.tolist()
            == ["ok", "ok", "late" if day == late_day else "ok", "new"][: latest.sizes["station"]]
        )

    energy = {day: bid.forecast.sum(["method", "horizon"]) for day, bid in bids.items()}
    assert energy[pd.Timestamp("2023-03-22")].sel(station="S1") < 0.05 * energy[
        pd.Timestamp("2023-03-17")
    ].sel(station="S1")
    shares = sum(each for day, each in energy.items() if day > pd.Timestamp("2023-03-24")) / CAPACITY
    assert shares.sel(station="S3").item() == pytest.approx(
        shares.isel(station=slice(3)).mean().item(), rel=0.1
    )

    known, test = cg.quality_control(network.isel(station=slice(3))), "2023-03-11/2023-04-10"
    with warnings.catch_warnings(action="ignore", category=cg.InputWarning):
        expected = cg.forecast(model, known, weather=runs)
        kept = cg.read_forecasts(str(tmp_path / "*.csv")).assign_coords(method=["kept"])
        scores = cg.backtest(model, known, test=test, weather=runs, forecasts=kept).compute()
    for day, bid in bids.items():
        if day != late_day:
            same = expected.sel(time=bid.time, horizon=bid.horizon).transpose(*bid.forecast.dims)
            np.testing.assert_allclose(bid.forecast.isel(station=slice(3)), same, atol=0.05)
    np.testing.assert_array_equal(*scores.n.values)
    np.testing.assert_allclose(*np.nanmean(scores.rmse.values, axis=(1, 2))[:, np.newaxis], rtol=0.02)


def test_the_command_bids_for_each_group_and_counts_an_absent_station(command, fleet, runs, model, tmp_path):
    files = [tmp_path / name for name in ("model.nc", "latest.nc", "runs.csv", "bid.csv")]
    cg.save(model, files[0])
    cg.save(fleet[0].drop_sel(station="S1").sel(time=slice("2023-03-25T08:00")), files[1])
    until(runs, "2023-03-25").to_csv(files[2], index=False)
    (tmp_path / "outages.csv").write_text(
        "station,start,end,available\nS3,2023-03-26T00:00Z,2023-03-27T00:00Z,5\n"
    )
    line = (
        "forecast {} {} --weather {} --out {} --outages {} --stations {} --totals zone --at 2023-03-25T09:45"
    )
    fleet[0].drop_dims("time").reset_coords().to_dataframe().to_csv(tmp_path / "plants.csv")
    result = command(line, *files, tmp_path / "outages.csv", tmp_path / "plants.csv")
    assert "stale at station S1" in result.err and "not fitted on S3" in result.err
    bid, totals = pd.read_csv(files[3]), pd.read_csv(tmp_path / "bid.totals.csv")
    assert set(bid.issue_time) == {"2023-03-25T10:00:00Z"} and len(bid) == 4 * 23
    assert bid.groupby("station").status.first().tolist() == ["ok", "late", "ok", "new"]
    assert bid[bid.station == "S3"].filter(regex="forecast|q0").max(axis=None) == 5
    days = totals[totals.period == "day"]
    assert days[["group", "stations", "late", "new"]].values.tolist() == [["a", 2, 1, 0], ["b", 2, 0, 1]]
    np.testing.assert_allclose(days.forecast, bid.groupby(bid.station > "S1").forecast.sum(), rtol=1e-4)


def test_a_plant_that_joins_the_stations_table_counts_before_it_sends_data(command, fleet, tmp_path):
    data, table, model, out = (tmp_path / name for name in ("in.nc", "plants.csv", "model.nc", "bid.csv"))
    cg.save(fleet[0].sel(station=["S0"], time=slice("2023-03-01", NOON)), data)
    header = "station,latitude,longitude,capacity (kW)\nS0,40,-3,400\nsold,40,-4,900\n"
    table.write_text(header)
    command("fit {} --stations {} --out {} --methods cliper --horizons 1h --totals all", data, table, model)
    table.write_text(header + "built,40,-3.1,100\n")
    command("forecast {} {} --stations {} --out {}", model, data, table, out)
    bid = pd.read_csv(out).set_index("station").forecast
    assert bid.index.tolist() == ["S0", "built"] and bid["built"] == pytest.approx(bid["S0"] / 4)
    assert pd.read_csv(tmp_path / "bid.totals.csv").forecast.item() == pytest.approx(bid.sum())


def test_a_new_station_without_a_capacity_is_scaled_by_its_measurements(make_network):
    load = (
        (make_network(stations=3).ghi + 100).rename("load").reset_coords(drop=True).drop_attrs().to_dataset()
    )
    load["load"].loc["S2"] = 3 * load["load"].loc["S0"]
    model = cg.fit(load.sel(station=["S0"]), methods="cliper", horizons="1h", period="1D")
    with pytest.warns(cg.InputWarning, match="S2. Each .* scaled by its measurements"):
        ahead = cg.forecast_ahead(model, load.drop_sel(station="S1"), totals="all")
    assert ahead.total_forecast.item() == pytest.approx(4 * ahead.forecast.sel(station="S0").item())


def test_the_newest_delivered_run_is_used_when_the_meters_lag(fleet, runs, hourly):
    meters, cloudy = (
        fleet[0].isel(station=slice(3)).sel(time=slice("2023-03-15T00:00")),
        until(runs, NOON).copy(),
    )
    cloudy.loc[cloudy.issue_time == "2023-03-15", "ghi"] *= 0.4
    old, new = (
        cg.forecast_ahead(hourly, meters, weather=each) for each in (until(runs, "2023-03-14"), cloudy)
    )
    assert new.issue_time == old.issue_time
    assert (new.weather_issue_time[0] == np.datetime64("2023-03-15")).all() and new.weather_issue_time[
        1
    ].isnull().all()
    assert new.forecast[0].sum() < 0.75 * old.forecast[0].sum()
    replayed = cg.forecast_ahead(hourly, meters, weather=cloudy, at="2023-03-15T00:00")
    xr.testing.assert_allclose(replayed.forecast, old.forecast)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("ghi", lambda values: np.nan, "ghi is blank"),
        ("ghi", lambda values: values * 3600, "ghi seems to have changed"),
        ("ghi", lambda values: values / 1000, "ghi seems to have changed"),
        ("t2m", lambda values: values - 273.15, "t2m seems to have changed"),
    ],
)
def test_a_weather_variable_that_is_blank_or_rescaled_is_named(fleet, runs, hourly, name, change, message):
    weather = until(runs, NOON).copy()
    newest = (weather.issue_time == "2023-03-15") & (weather.station == "S1")
    weather.loc[newest, name] = change(weather.loc[newest, name])
    with pytest.warns(cg.InputWarning, match=f"{message} .* at S1\\. "):
        ahead = cg.forecast_ahead(
            hourly, fleet[0].isel(station=slice(3)), weather=weather, at="2023-03-15T07:00"
        )
    days = ahead.weather_issue_time[0, 0].dt.day.values.tolist()
    assert days == [15, 14 if "blank" in message else 15, 15]


@pytest.mark.parametrize(
    ("stations", "hours_ahead", "age"),
    [(["S0"], 24, 0), (["S0"], 2, 100), (["S0", "S1"], 24, 100), (["S0", "S1"], 2, 0)],
)
def test_one_stray_stamp_does_not_move_the_issue_time(stations, hours_ahead, age):
    end = pd.Timestamp.now("UTC").tz_localize(None).floor("h") - pd.Timedelta(days=age)
    times = pd.date_range(end=end + pd.Timedelta(hours=hours_ahead), periods=200, freq="h", unit="ns")
    values = np.random.default_rng(0).normal(900, 9, (2, times.size))
    load = xr.DataArray(values, {"station": ["S0", "S1"], "time": times}, name="load")
    model = cg.fit(load.sel(time=slice(end)).to_dataset(), methods="cliper", horizons="1h", period="1D")
    latest = load.where((load.time <= end) | ((load.time == times[-1]) & load.station.isin(stations)))
    with pytest.warns(cg.InputWarning, match="stand alone"):
        assert cg.forecast_ahead(model, latest.to_dataset()).issue_time == end
