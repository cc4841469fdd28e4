"""A weather model's runs, from a table onto a network."""

import json

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid import read_weather
from cyclogrid.prepare.weather import WeatherSource, add_weather_columns, warn_of_lacking_weather

pytestmark = pytest.mark.filterwarnings("ignore:These weather variables were turned")
START, HOUR = pd.Timestamp("2023-03-01"), pd.Timedelta("1h")


def table(hours=range(1, 37), stations=("S0", "S1"), runs=4):
    """Daily runs. ``mark`` is the run plus a hundredth of the lead, and ``strd`` adds up a steady flux."""
    rows = pd.MultiIndex.from_product([stations, range(runs), hours], names=["station", "run", "lead"])
    run, lead = (rows.get_level_values(name).to_numpy() for name in ("run", "lead"))
    issue = START + pd.to_timedelta(run, "D")
    columns = {"station": rows.get_level_values("station"), "issue_time": issue}
    columns |= {"time": issue + pd.to_timedelta(lead, "h"), "t2m": run + np.cos(lead)}
    return pd.DataFrame({**columns, "mark": 5 + run + lead / 100, "strd": 3600.0 * lead * 100 * (run + 1)})


def add_weather(network, runs, delay=None, lead=None):
    return WeatherSource().updated(runs, delay, lead, network).added_to(network)


def at(network, name, time, station="S0"):
    return network.weather.sel(station=station, weather_variable=name, weather_time=time).values


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=2, days=3)


@pytest.fixture(scope="module")
def site(make_network):
    return make_network(stations=1, days=12)


def test_runs_are_ranked_latest_first_and_reach_past_the_measurements(network):
    with_weather = add_weather(network, table(), delay="150min")
    assert at(with_weather, "mark", "2023-03-02T05:00") == pytest.approx([6.05, 5.29])
    morning = with_weather.sel(weather_time="2023-03-02T05:00")
    assert morning.weather_lead.values.tolist() == [2, 26]
    assert morning.weather_issue_time.dt.day.values.tolist() == [2, 1]
    assert at(with_weather.isel(time=slice(5)), "mark", "2023-03-05T12:00")[0] == pytest.approx(8.36)


@pytest.mark.parametrize("step", ["15min", "1h", "6h"])
@pytest.mark.parametrize("hours", [range(1, 37), range(0, 37, 3), range(6, 37)])
def test_accumulated_fields_become_means_of_their_own_run(make_network, step, hours):
    with pytest.warns(cg.InputWarning, match=r"step: strd \(sums since the run began, as the values show\)"):
        with_weather = add_weather(make_network(stations=2, days=3, step=step), table(hours))
    assert at(with_weather, "strd", "2023-03-02T12:00") == pytest.approx([200, 100])
    means = with_weather.weather.sel(weather_variable="strd").values
    assert set(means[np.isfinite(means)].round(2)) == {100, 200, 300, 400}


SPELLINGS = {
    "sums since the start": ("ssrd", lambda lead, step: 0 * lead, True),
    "sums of each step": ("ssrd (J/m2)", lambda lead, step: lead - step, True),
    "sums that restart every 12 h": ("ssrd", lambda lead, step: (lead - 1) // 12 * 12, True),
    "sums that restart at midnight": ("ssrd", lambda lead, step: ((lead + 5) // 24 * 24 - 6).clip(0), True),
    "means of each step": ("ghi", lambda lead, step: lead - step, False),
    "means since the start": ("ASWDIR_S", lambda lead, step: 0 * lead, False),
    "means that restart every 6 h": ("DSWRF", lambda lead, step: (lead - 1) // 6 * 6, False),
    "sums under an unknown name": ("var169", lambda lead, step: 0 * lead, True),
}


@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_radiation_keeps_its_energy_and_is_dark_at_night(site, spelling, step):
    name, start_of, summed = SPELLINGS[spelling]
    leads, runs, truth = np.arange(step, 49, step), [], []
    for first in range(6, 200, 24):
        truth.append(site.ghi.values[0, first + 1 : first + 49].astype(float))
        total, start = np.append(0, truth[-1].cumsum()), start_of(leads, step)
        values = (total[leads] - total[start]) * (3600 if summed else 1 / (leads - start))
        runs.append(pd.DataFrame({"init": site.time.values[first], "fxx": leads, name: values}))
    (found,) = read_weather(pd.concat(runs), stations=site).isel(station=0).values()
    by_step = [np.reshape(each, (-1, step)).mean(axis=1) for each in (found.values, truth)]
    np.testing.assert_allclose(*by_step, atol=0.01)
    assert found.values[np.equal(truth, 0)].max() < 2
    assert np.sqrt(np.mean((found.values - truth) ** 2)) < 30


def test_instants_of_radiation_are_not_taken_for_means_of_the_hours_before(make_network):
    fine, hourly = (make_network(stations=1, days=4, step=step) for step in ("2min", "1h"))
    instants = fine.clear_sky[0].to_series().iloc[::90].reset_index(name="dswrf")
    found = read_weather(instants.assign(issue_time=START), stations=hourly).dswrf.squeeze()
    np.testing.assert_allclose(found, hourly.clear_sky[0].sel(time=found.time), atol=25)


def test_a_short_run_that_only_rises_is_no_sum():
    morning = pd.DataFrame({"issue_time": START, "lead_hours": range(1, 7), "t2m": range(280, 286)})
    assert read_weather(morning).t2m.values.ravel().tolist() == list(range(280, 286))


@pytest.mark.parametrize("name", ["wind_direction_10m", "10wdir", "DD_10M"])
def test_other_fields_are_interpolated_and_directions_pass_through_north(make_network, name):
    runs = table(range(0, 37, 3)).assign(**{name: lambda rows: np.where(rows.index % 2, 20.0, 350.0)})
    found = read_weather(runs, stations=make_network(2, 3, "30min")).sel(lead="270min")
    assert found.mark[0, 0] == pytest.approx(5.045)
    np.testing.assert_allclose(found[name], 5, atol=1e-3)


def test_a_long_hole_in_a_run_is_not_bridged(network):
    with_weather = add_weather(network, table([1, 2, 3, 20, 21, 22]))
    assert np.isnan(at(with_weather, "mark", "2023-03-01T10:00")).all()
    assert at(with_weather, "mark", "2023-03-01T20:00")[0] == pytest.approx(5.2)


def test_files_in_any_dialect_and_order_give_the_same_runs(tmp_path):
    runs = table().sample(frac=1, random_state=0)
    local = runs.assign(time=runs.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Madrid"))
    local.drop(columns="strd").to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    runs.drop(columns=["mark", "t2m"]).rename(columns={"time": "Valid time"}).to_parquet(
        tmp_path / "b.parquet"
    )
    (tmp_path / "c.csv").write_text("")
    with pytest.warns(cg.InputWarning, match="c.csv is empty"):
        xr.testing.assert_allclose(read_weather(tmp_path), read_weather(table()))


@pytest.mark.parametrize(
    "names",
    [
        ("time", "step", "valid_time"),
        ("time", "step", None),
        ("init_time", "lead_time", None),
        (None, "lead", "time"),
    ],
)
def test_any_two_of_run_lead_and_valid_time_are_enough(tmp_path, names):
    runs = table()
    times = runs.pop("issue_time"), runs.time - table().issue_time, runs.pop("time")
    runs.assign(**{name: each for name, each in zip(names, times, strict=True) if name}).to_csv(
        tmp_path / "a.csv"
    )
    xr.testing.assert_allclose(read_weather(tmp_path / "a.csv"), read_weather(table()))


def test_a_damaged_row_costs_only_itself():
    runs = table().drop(columns="strd")
    stray, clash = runs[:1].assign(time=pd.Timestamp("2090")), runs[5:6].assign(mark=9.0)
    with pytest.warns(cg.InputWarning) as told:
        read = read_weather(pd.concat([runs, stray, clash]))
    assert len(told) == 2
    runs.loc[5, "mark"] = np.nan
    xr.testing.assert_equal(read, read_weather(runs))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda runs: runs[:36].drop(columns="issue_time"), "no issue time.*`weather_lead=`"),
        (lambda runs: runs.drop(columns="issue_time"), "no issue time|or the issue times"),
        (lambda runs: runs.drop(columns="time"), "no target time"),
        (lambda runs: runs.rename(columns={"time": "issue_time", "issue_time": "time"}), "not swapped"),
        (lambda runs: runs[["station", "issue_time", "time"]], "no numbers"),
        (lambda runs: runs.assign(station="X" + runs.station), "same identifiers"),
        (lambda runs: runs.assign(mark=runs.index).drop(columns="station"), "Add a station column"),
    ],
)
@pytest.mark.filterwarnings("ignore::cyclogrid.InputWarning")
def test_unusable_weather_is_refused_with_the_cause(network, change, message):
    with pytest.raises(cg.InputError, match=message):
        add_weather(network, change(table()))


def test_a_station_without_weather_is_named(network):
    with pytest.warns(cg.InputWarning, match="nothing for S0"):
        add_weather(network, table(stations=["S1"]))


def test_a_series_serves_the_stations_of_its_region_those_nearest_or_all(network):
    runs = table()[["station", "issue_time", "time"]].assign(mark=lambda rows: 1.0 + (rows.station == "S1"))

    def marks(runs, stations=network):
        return read_weather(runs, stations=stations).mark.max(["issue_time", "lead"]).values.tolist()

    assert marks(runs[runs.station == "S1"].drop(columns="station")) == [2, 2]
    regions = network.assign_coords(region=("station", ["xS1", "xS0"]))
    assert marks(runs.assign(station="x" + runs.station), regions) == [2, 1]
    swapped = {name: np.repeat(network[name].values[::-1], 144) for name in ("latitude", "longitude")}
    assert marks(runs.drop(columns="station").assign(**swapped)) == [2, 1]
    with pytest.warns(cg.InputWarning, match=r"S0, S1 is that of a place up to 1\d\d\d km"):
        marks(runs[:144].drop(columns="station").assign(latitude=52, longitude=0))


def test_places_that_are_only_numbered_are_matched_by_position(tmp_path):
    head = "location_id,latitude,longitude,utc_offset_seconds\n0,40.0,-4.0,3600\n1,40.2,-4.0,3600\n\n"
    rows = [f"{place},2024-01-01T0{hour}:00,{place + 0.5}\n" for place in (0, 1) for hour in range(8)]
    (tmp_path / "a.csv").write_text(f"{head}location_id,time,temperature_2m (°C)\n{''.join(rows)}", "utf-8")
    stations = pd.DataFrame({"station": [1, 2], "latitude": [40.0, 40.2], "longitude": -4.0})
    found = read_weather(tmp_path / "a.csv", stations=stations).isel(issue_time=0, lead=0)
    assert found.temperature_2m.values.tolist() == [0.5, 1.5]
    assert found.time == np.datetime64("2023-12-31T23:00")


def test_an_ensemble_gives_its_mean_and_the_spread_of_its_fluxes(network):
    members = pd.concat(table().assign(member=n, strd=lambda rows, n=n: rows.strd * n) for n in (1, 2, 3))
    found = read_weather(members, stations=network).isel(issue_time=0).dropna("lead")
    np.testing.assert_allclose(found.strd, 200)
    np.testing.assert_allclose(found.strd_spread, 100)


def open_meteo(path, times, **columns):
    hourly = {"time": times.strftime("%Y-%m-%dT%H:%M").tolist()} | {
        k: list(map(float, v)) for k, v in columns.items()
    }
    units = {"time": "iso8601"} | dict.fromkeys(columns, "W/m²")
    place = {"latitude": 40.3, "longitude": -4.2, "utc_offset_seconds": 0, "timezone": "GMT"}
    path.write_text(json.dumps(place | {"hourly_units": units, "hourly": hourly}))
    return path


@pytest.mark.parametrize("step", ["30min", "1h"])
def test_the_latest_run_of_open_meteo_never_stands_in_for_an_older_one(tmp_path, make_network, step):
    times, network = pd.date_range(START, periods=72, freq="h"), make_network(1, 3, step)
    columns = {"flux": [0] * 72, "flux_previous_day1": [1] * 72, "flux_previous_day2": [2] * 72}
    path = open_meteo(tmp_path / "runs.json", times, **columns)
    for source in (path, read_weather(path)):
        with pytest.warns(cg.InputWarning, match="`weather_lead=` has no effect"):
            noon = add_weather(network, source, lead="24h").sel(weather_time="2023-03-02T12:00")
        assert (noon.weather_lead.values * pd.Timedelta(step) / HOUR).tolist() == [0, 24, 48]
        assert noon.weather.values.ravel().tolist() == [0, 1, 2]


def test_a_source_without_issue_times_needs_a_lead_to_fit_and_is_the_latest_run_live(tmp_path, make_network):
    network = make_network(stations=1, days=40, noise=0.5)
    path = open_meteo(tmp_path / "a.json", network.indexes["time"], shortwave_radiation=network.ghi[0].values)
    settings = {"methods": "weather_regression", "horizons": "3h,4h", "weather": path}
    model = cg.fit(network.isel(time=slice(720)), weather_lead="3h", **settings)
    within, beyond = cg.backtest(model, network).nrmse.values.ravel()
    assert within < 0.3 * beyond
    live = cg.forecast_ahead(model, network.isel(time=slice(24 * 35 + 9)), weather=path)
    np.testing.assert_allclose(live.forecast.squeeze(), network.ghi[0].sel(time=live.time), rtol=0.1)


def test_a_live_forecast_takes_the_newest_run_although_the_meters_lag(network):
    issue, source = pd.Timestamp("2023-03-03T22:00"), WeatherSource().updated(table(), "6h", None, network)

    def lead_of_newest(last_target, now):
        found = source.as_of(issue, issue + last_target * HOUR, issue + now * HOUR).added_to(network)
        return found.weather_lead.sel(weather_time="2023-03-04T12:00")[0].item()

    assert (lead_of_newest(14, now=8), lead_of_newest(14, now=7), lead_of_newest(1, now=8)) == (14, 6, 6)


def test_a_live_run_is_read_as_the_training_runs_were(network):
    stored = WeatherSource(**json.loads(WeatherSource().updated(table(), train=network).to_json()))
    # Two values cannot show that they are sums. A model of an earlier release lists its sums.
    for source in (stored, WeatherSource(accumulated=["strd"])):
        assert at(source.updated(table([1, 2], runs=1)).added_to(network), "strd", "2023-03-01T02:00") == 100


def test_stale_or_changed_weather_is_said_and_stops_nothing(network, make_network):
    runs = table()
    with pytest.warns(cg.InputWarning, match="same period"):
        assert "weather" not in add_weather(make_network(2, 3, start="2024-03-01"), runs)
    with pytest.warns(cg.InputWarning, match="lacks tcc, which"):
        warn_of_lacking_weather(add_weather(network, runs), ["t2m", "tcc", "ssrd at neighbour 7"])
    with pytest.warns(cg.InputWarning, match="no run for the period"):
        warn_of_lacking_weather(add_weather(network, runs[runs.time > "2023-03-03"]).isel(time=slice(24)), [])


def test_columns_need_their_lead(network):
    columns = network.assign(nwp_ghi=network.ghi).assign_attrs(weather_columns="nwp_ghi").chunk(station=1)
    with pytest.raises(cg.InputError, match="`weather_lead=`"):
        add_weather_columns(columns, lead=None)
    moved = add_weather_columns(columns, lead="150min")
    assert (moved.weather_lead == 2).all()
    assert moved.weather.chunksizes["station"] == (1, 1)
    np.testing.assert_array_equal(moved.weather.sel(weather_variable="nwp_ghi").squeeze(), network.ghi)


def test_a_fit_on_columns_computes_nothing_and_equals_the_fit_in_memory(make_network):
    network = make_network(stations=3, days=20)
    columns = network.assign(nwp_ghi=network.ghi).assign_attrs(weather_columns="nwp_ghi")
    settings = {"methods": "weather_regression", "horizons": "1h", "weather_lead": "3h"}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = cg.fit(columns.chunk(station=2).assign_coords(columns.coords), **settings)
    xr.testing.assert_allclose(lazy, cg.fit(columns, **settings))


@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize(("window", "rounding"), [(6, 10), (48, 1)])
def test_rounding_does_not_hide_running_means(site, window, rounding, step):
    leads, total = np.arange(step, 49, step), np.append(0, site.ghi.values[0, 1:49].cumsum())
    start = (leads - 1) // window * window
    means = rounding * np.round((total[leads] - total[start]) / (leads - start) / rounding)
    run = pd.DataFrame({"issue_time": START, "lead_hours": leads, "dswrf": means})
    for stations in (site, None):
        assert ("every 6 h" if window == 6 else "run began") in read_weather(
            run, stations=stations
        ).dswrf.comment
