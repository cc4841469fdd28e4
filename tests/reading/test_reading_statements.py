"""What a file states is used, what it states unclearly is an error, and nothing hangs on one word."""

import numpy as np
import pandas as pd
import pytest

from cyclogrid import InputError, InputWarning, read

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")

HOUR = pd.Timedelta("1h")


def hours(**columns):
    return pd.DataFrame({"time": pd.date_range("2023-01-20 01:00", periods=48, freq="h"), **columns})


@pytest.mark.parametrize(
    ("above", "ahead"),
    [
        ("Time zone: -7\n", -7),
        ("Time zone: (GMT+05:30)\n", 5.5),
        ("Site,Latitude,Longitude,Time Zone\nA,40,-100,-7\n", -7),
        ("All times are in MST.\n", -7),
        ("# Timestamps are in Europe/Madrid\n", 1),
        ("time - Time of measurement, UTC+2, at the start of the interval\n", 1),
        ("Time stamps indicate the beginning of the time step.\n", -1),
        ("Times mark the centre of each interval\n", -0.5),
        ("Times are local standard time, UTC-3\n", -3),
        ("Time series of ET, for the local water board\n", 0),
        ("L'heure est celle du compteur\n", 0),
        ("Export time: 2023-02-01 10:00 CET\n", 0),
    ],
)
def test_lines_above_the_header_give_zone_and_label(write, above, ahead):
    network = read(write(above + hours(load=1.0).to_csv(index=False)))
    assert network.time[0] == pd.Timestamp("2023-01-20 01:00") - ahead * HOUR


@pytest.mark.parametrize(
    ("above", "heading"),
    [
        ("Time zone: Romance Standard Time\n", "time"),
        ("Times are local standard time\n", "time"),
        ("Times are UTC; local time is UTC+1\n", "time"),
        ("", "Time (local)"),
        ("", "Time (CST)"),
        ("", "Time (WAT)"),
    ],
)
def test_a_zone_that_is_stated_unclearly_is_never_taken_for_utc(write, above, heading):
    path = write(above + hours(load=1.0).rename(columns={"time": heading}).to_csv(index=False))
    with pytest.raises(InputError, match="timezone="):
        read(path)
    assert read(path, timezone="UTC+1").time[0] == np.datetime64("2023-01-20")


def test_a_column_may_give_each_rows_zone_or_each_stations(write):
    utc = pd.date_range("2023-11-04", periods=72, freq="h", tz="UTC")
    local = utc.tz_convert("America/New_York")
    rows = pd.DataFrame(
        {"time": local.tz_localize(None), "Time Zone": local.strftime("%Z"), "load": range(72)}
    )
    sites = pd.concat(
        pd.DataFrame(
            {"station": zone, "tz": zone, "time": utc.tz_convert(zone).tz_localize(None), "load": range(72)}
        )
        for zone in ("America/Chicago", "Asia/Tokyo")
    )
    for table in (rows.sample(frac=1, random_state=0), sites):
        network = read(write(table))
        np.testing.assert_array_equal(network.time, utc.tz_localize(None))
        assert (network["load"] == np.arange(72)).all()


@pytest.mark.parametrize(
    ("heading", "step", "first"),
    [("Hour", "1h", 1), ("Hour Ending", "1h", 1), ("Hour", "1h", 0), ("Settlement Period", "30min", 1)],
)
@pytest.mark.parametrize("months", [("03", "04"), ("10", "11"), ("03", "11")])
def test_counted_hours_and_periods_run_through_summer_time(write, heading, step, first, months):
    begin, end = (f"2023-{month}-20" for month in months)
    starts = pd.date_range(begin, end, freq=step, tz="Europe/London", inclusive="left")
    table = pd.DataFrame({"Date": starts.strftime("%Y-%m-%d"), "load": np.arange(starts.size)})
    table.insert(1, heading, table.groupby("Date").cumcount() + first)
    network = read(write(table), timezone="Europe/London", label=None if first else "start")
    np.testing.assert_array_equal(network.time, (starts + pd.Timedelta(step)).tz_convert(None))
    np.testing.assert_array_equal(network["load"][0], table["load"])


def test_hours_that_are_clock_readings_are_not_taken_for_counted_ones(write):
    starts = pd.date_range("2023-03-01", "2023-11-20", freq="h", tz="US/Pacific", inclusive="left")
    table = pd.DataFrame({"Date": starts.date, "HE": starts.hour + 1, "load": np.arange(starts.size)})
    np.testing.assert_array_equal(read(write(table), timezone="US/Pacific")["load"][0], table["load"])


def test_a_range_is_read_at_its_end_whatever_the_label(write):
    table = hours(load=1.0)
    ranges = (table.time - HOUR).dt.strftime("%Y-%m-%dT%H:%MZ/") + table.time.dt.strftime("%Y-%m-%dT%H:%MZ")
    np.testing.assert_array_equal(read(write(table.assign(time=ranges)), label="start").time, table.time)


def test_a_date_stands_for_its_whole_day(write):
    table = pd.DataFrame({"date": pd.date_range("2023-06-01", periods=3), "Radiation (MJ/m2/day)": 8.64})
    for source in (table, write(table)):
        network = read(source)
        assert network.time[0] == np.datetime64("2023-06-02")
        np.testing.assert_allclose(network.ghi, 100, rtol=1e-6)
    assert read(table, label="end").time[0] == np.datetime64("2023-06-01")


def test_stamps_with_their_zone_win_over_parts_without(write):
    index = pd.date_range("2023-06-01 01:00", periods=48, freq="h", tz="Etc/GMT+7")
    parts = {"Year": index.year, "Month": index.month, "Day": index.day, "Hour": index.hour}
    table = pd.DataFrame(parts | {"wind_speed": 3.0}, index)
    for source in (table, write(table.to_csv())):
        assert read(source).time[0] == np.datetime64("2023-06-01T08:00")


def test_a_legend_gives_a_columns_quantity_unit_and_missing_code(write):
    legend = "XRG = Global horizontal irradiation [kJ/m2], no data value -9\nXT  = Air temperature (K)\n"
    table = hours(XRG=[360, -9, 720, 0] * 12, XT=283.15)[:4]
    network = read(write(legend + table.to_csv(index=False)), covariates="all")
    np.testing.assert_allclose(network.ghi[0], [100, np.nan, 200, 0])
    np.testing.assert_allclose(network.temperature, 10, atol=1e-4)


@pytest.mark.parametrize(
    "heading",
    [
        "Wind speed (furlongs)",
        "Wind speed [Beaufort]",
        "wind_speed_bft",
        "Wind speed ft/min",
        "Load (MVA)",
        "load_TWh",
        "Load (x1000 kW)",
        "Temperature (°Ré)",
    ],
)
def test_a_unit_that_is_not_understood_is_never_the_default(heading):
    with pytest.raises(InputError, match="not a known unit"):
        read(hours(**{heading: 36.0}))


@pytest.mark.parametrize(
    ("heading", "value"),
    [("Wind speed (km/hr)", 10), ("Wind (ft/s)", 10.9728), ("Wind speed (10 m)", 36), ("WS (avg, km/h)", 10)],
)
def test_a_unit_is_told_from_a_remark(heading, value):
    np.testing.assert_allclose(read(hours(**{heading: 36.0})).wind_speed, value, rtol=1e-6)


@pytest.mark.parametrize(
    "heading",
    ["Last reading", "Battery charge", "Wind chill", "Load factor", "Logger temp", "DNI (W/m2)", "GHI (max)"],
)
def test_one_word_gives_a_column_no_role(heading):
    assert not {"ghi", "load", "wind_speed", "temperature"} & set(read(hours(**{heading: 500.0})))


def test_stations_named_like_quantities_stay_stations():
    table = hours(**{"Wind Farm North": 1.0, "Solar Park Two": 2.0})
    assert read(table, variable="load").sizes["station"] == 2


@pytest.mark.parametrize("unknown", ["RGLB", "Global CMP22", "Direct normal", "Power (kW)"])
def test_a_file_is_not_read_as_the_one_quantity_that_is_recognised(unknown):
    table = hours(**{unknown: 500.0, "Temperature": 20.0})
    with pytest.raises(InputError, match=r"columns=..value"):
        read(table)
    assert (read(table, variable="temperature").temperature == 20).all()


def test_a_direction_is_averaged_around_the_compass():
    with pytest.warns(InputWarning, match="is a direction"):
        network = read(hours(wind_direction=[350, 10] * 24), variable="wind_direction", step="2h")
    np.testing.assert_allclose(network.wind_direction, 0, atol=0.01)


@pytest.mark.parametrize("hours_dimmed", [range(14, 24), range(11)])
def test_dull_evenings_or_foggy_mornings_are_no_wrong_label(make_network, hours_dimmed):
    sky = make_network(stations=1, days=8, step="15min").clear_sky.isel(station=0)
    ghi = sky.where(~sky.time.dt.hour.isin(list(hours_dimmed)), 0.1 * sky)
    table = ghi.to_dataframe("ghi")[["ghi", "latitude", "longitude"]]
    assert read(table).ghi.max() > 0  # and no warning


@pytest.mark.parametrize(
    "columns",
    [
        {"REGION": "NSW1", "TOTALDEMAND": 7000.0, "RRP": 80.0},
        {"abbr": "BER", "tre200h0": 20.0, "gre000h0": 700.0},
        {"ND": 20_000.0, "TSD": 21_000.0, "EMBEDDED_SOLAR_GENERATION": 5.0},
    ],
)
def test_unknown_columns_are_not_taken_for_stations_or_passed_over(columns):
    with pytest.raises(InputError, match=r"columns=..value"):
        read(hours(**columns)[:5])


def test_times_are_found_under_names_that_are_not_known(write):
    times = hours().time
    apart = pd.DataFrame({"Datum": times.dt.date, "Tid": times.dt.strftime("%H:%M"), "load": 1.0})
    bounds = pd.DataFrame({"Datum von": times - HOUR, "Datum bis": times, "Netzlast [MWh]": 1.0})
    for table in (apart, bounds):
        np.testing.assert_array_equal(read(write(table))["load"].time, times)


def test_a_heading_may_run_over_two_lines(write):
    rows = "".join(f"2023-01-20,0{hour}:00,270,{hour},9\n" for hour in range(3))
    path = write(",,Wind,Wind,Hi\nDate,Time,Dir,Speed,Speed\n" + rows)
    assert read(path, variable="wind_speed").wind_speed.values.tolist() == [[0, 1, 2]]


def test_a_plant_in_local_time_gets_the_offset_that_the_sun_suggests(long, places):
    table = long.assign(time=long.time + 8 * HOUR, power=long.pop("ghi") / 70)
    with pytest.raises(InputError, match=r"timezone=.UTC\+8"):
        read(table, stations=places, variable="pv_power")
    assert read(table, stations=places, variable="pv_power", timezone="+8").time[0] == long.time[0]


@pytest.mark.parametrize("ahead", [0, 8])
def test_a_typical_year_saved_as_a_table_is_refused(ahead):
    months = [
        pd.date_range(f"{year}-0{n + 1}-01", periods=days * 24, freq="h")
        for n, (year, days) in enumerate([(1998, 31), (2005, 28), (1991, 31)])
    ]
    with pytest.raises(InputError, match="typical year"):
        read(pd.DataFrame({"time": np.concatenate(months) + np.timedelta64(ahead, "h"), "wind_speed": 3.0}))
