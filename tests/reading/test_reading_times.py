import numpy as np
import pandas as pd
import pytest

from cyclogrid import InputError, InputWarning, read
from cyclogrid.reading import describe, limits

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")

HOUR = pd.Timedelta("1h")

SPELLINGS = {
    "Z": lambda t: {"time": t.dt.strftime("%Y-%m-%dT%H:%M:%SZ")},
    "offset": lambda t: {"time": t.dt.tz_localize("UTC").dt.tz_convert("America/New_York")},
    "named offset": lambda t: {"time": (t + 2 * HOUR).dt.strftime("%d/%m/%Y %H:%M UTC+2")},
    "offset in heading": lambda t: {"Time (UTC-3)": t - 3 * HOUR},
    "local beside UTC": lambda t: {"timestamp": t + 5 * HOUR, "time_utc": t},
    "day first": lambda t: {"time": t.dt.strftime("%d/%m/%Y %H:%M")},
    "dotted": lambda t: {"Datum": t.dt.strftime("%d.%m.%y"), "Uhrzeit": t.dt.strftime("%H:%M")},
    "month first": lambda t: {"time": t.dt.strftime("%m/%d/%Y %I:%M:%S %p")},
    "month name": lambda t: {"when": t.dt.strftime("%d-%b-%Y %H:%M")},
    "month name first": lambda t: {"time": t.dt.strftime("%b %d, %Y %H:%M")},
    "weekday": lambda t: {"time": t.dt.strftime("%a, %d %b %Y %H:%M:%S GMT")},
    "date and hour": lambda t: {"Fecha": t.dt.date, "Hora": t.dt.hour},
    "HHMM": lambda t: {"date": t.dt.strftime("%Y%m%d"), "time": 100 * t.dt.hour},
    "packed": lambda t: {"time": t.dt.strftime("%Y%m%d%H")},
    "parts": lambda t: {
        "Year": t.dt.year,
        "Month": t.dt.month,
        "Day": t.dt.day,
        "Hour": t.dt.hour,
        "Minute": 0,
    },
    "day of year": lambda t: {"year": t.dt.year, "doy": t.dt.day_of_year, "hhmm": 100 * t.dt.hour},
    "Excel": lambda t: {"time": ((t - pd.Timestamp("1899-12-30")) / (24 * HOUR)).round(6)},
    "share of a day": lambda t: {"date": t.dt.date, "time": (t.dt.hour / 24).round(8)},
    "Unix": lambda t: {"timestamp": t.astype("M8[s]").astype(int)},
    "Unix ms": lambda t: {"timestamp": t.astype("M8[ms]").astype(int)},
    "24:00": lambda t: {
        "time": (t - HOUR).dt.strftime("%Y-%m-%d ") + ((t - HOUR).dt.hour + 1).map("{:02}:00".format)
    },
    "2400": lambda t: {"date": (t - HOUR).dt.date, "hhmm": 100 * ((t - HOUR).dt.hour + 1)},
    "1 to 24": lambda t: {"date": (t - HOUR).dt.date, "hour": (t - HOUR).dt.hour + 1},
    "zone letters": lambda t: {"time": (t + 2 * HOUR).dt.strftime("%Y-%m-%d %H:%M CEST")},
    "year first": lambda t: {"time": t.dt.strftime("%y-%m-%d %H:%M")},
    "HHMM as floats": lambda t: {"date": t.dt.date, "time": 100.0 * t.dt.hour},
    "hour range": lambda t: {
        "date": (t - HOUR).dt.date,
        "hour": (t - HOUR).dt.strftime("%H-") + t.dt.strftime("%H"),
    },
    "clock range": lambda t: {"time": (t - HOUR).dt.strftime("%Y-%m-%d %H:%M-") + t.dt.strftime("%H:%M")},
    "dated range": lambda t: {
        "MTU": (t - HOUR).dt.strftime("%d.%m.%Y %H:%M - ") + t.dt.strftime("%d.%m.%Y %H:%M")
    },
    "spaced": lambda t: {"time": t.dt.strftime("%d %m %Y %H:%M")},
    "ordinal": lambda t: {"time": t.dt.strftime("%Y-%jT%H:%M")},
    "start and length": lambda t: {"period": (t - HOUR).dt.strftime("%Y-%m-%dT%H:%MZ/PT1H")},
    "start and end": lambda t: {
        "TIMESTAMP_START": (t - HOUR).dt.strftime("%Y%m%d%H%M"),
        "TIMESTAMP_END": t.dt.strftime("%Y%m%d%H%M"),
    },
    "zone as a heading": lambda t: {
        "date": (t - 5 * HOUR).dt.date,
        "EST": (t - 5 * HOUR).dt.strftime("%H:%M"),
    },
    "Hour Ending": lambda t: {
        "Delivery Date": (t - HOUR).dt.date,
        "Hour Ending": ((t - HOUR).dt.hour + 1).map("{:02}:00".format),
    },
    "16:59": lambda t: {"time": t - pd.Timedelta("1min")},
    "jitter": lambda t: {
        "time": t + pd.to_timedelta(np.random.default_rng(0).integers(-90, 90, len(t)), "s")
    },
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_utc_axis(write, single, assert_clean, spelling):
    table = pd.DataFrame(SPELLINGS[spelling](single.time)).assign(ghi=single.ghi)
    assert_clean(read(write(table)), stations=1)


@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_the_regular_reading_settles_day_and_month(write, single, pattern):
    network = read(write(single[:120], date_format=pattern))
    np.testing.assert_array_equal(network.time, single.time[:120])


def test_one_ambiguous_day_needs_the_option_or_its_neighbours(write, single, assert_clean, tmp_path):
    for day, rows in single.groupby(single.time.dt.date):
        write(rows, f"S0_{day}.csv", date_format="%d/%m/%Y %H:%M")
    with pytest.raises(InputError, match=r"'01/03/2023'.*date_order="):
        read(tmp_path / "S0_2023-03-01.csv")
    assert read(tmp_path / "S0_2023-03-01.csv", date_order="mdy").time[0] == np.datetime64("2023-01-03")
    assert_clean(read(tmp_path), stations=1)


@pytest.mark.parametrize("step", ["1h", "15min"])
@pytest.mark.parametrize("style", ["start", "end", "end by the clock at the start", "newest first"])
def test_summer_time_gives_a_regular_utc_axis(style, step):
    ends = pd.date_range("2023-03-20", "2023-11-05", freq=step, tz="UTC")
    step = pd.Timedelta(step)
    at_start, at_end = (
        (ends - lag).tz_convert("Europe/Madrid").tz_localize(None) for lag in (step, 0 * step)
    )
    stamps = {"start": at_start, "end by the clock at the start": at_start + step}.get(style, at_end)
    table = pd.DataFrame({"time": stamps, "load": np.arange(ends.size)})
    table = table[::-1] if style == "newest first" else table
    network = read(table, timezone="Europe/Madrid", label="start" if style == "start" else "end")
    np.testing.assert_array_equal(network.time, ends.tz_localize(None))
    np.testing.assert_array_equal(network["load"][0], np.arange(ends.size))
    assert network.attrs["clock"] == "Europe/Madrid"


def test_a_clock_without_summer_time_is_not_forced_into_it():
    table = pd.DataFrame({"time": pd.date_range("2023-03-25", periods=72, freq="h"), "load": 1.0})
    with pytest.raises(InputError, match="02:00 does not exist in Europe/Madrid"):
        read(table, timezone="Europe/Madrid")
    assert read(table, timezone="UTC+1").time[0] == np.datetime64("2023-03-24T23:00")


@pytest.mark.parametrize(("hours", "zone"), [(-3, "UTC-3"), (1, r"UTC\+1"), (10, r"UTC\+10")])
def test_local_time_without_a_zone_gets_the_offset_that_the_sun_suggests(
    long, places, assert_clean, hours, zone
):
    local = long.assign(time=long.time + hours * HOUR)
    with pytest.raises(InputError, match=f"timezone=.{zone}"):
        read(local, stations=places)
    network = read(local, stations=places, timezone=f"{hours:+}")
    assert_clean(network)
    assert network.attrs["clock"] == "UTC"


@pytest.mark.parametrize(("label", "lead"), [("start", HOUR), ("instant", HOUR / 2)])
def test_labels_give_the_same_network_and_the_sun_contradicts_a_wrong_one(
    long, places, assert_clean, label, lead
):
    table = long.assign(time=long.time - lead)
    assert_clean(read(table, stations=places, label=label))
    with pytest.warns(InputWarning, match=f"label=.{label}"):
        read(table, stations=places)
    with pytest.warns(InputWarning, match="label=.end"):
        read(long, stations=places, label=label)


def test_absent_blank_shuffled_and_overlapping_rows_agree(write, long):
    gone = long.index.isin([10, 11, 12, 300, 700])
    blank = read(write(long.assign(ghi=long.ghi.mask(gone))))
    rows = long[~gone].sample(frac=1, random_state=0)
    absent = read([write(rows[:1000], "a.csv"), write(rows[400:], "b.csv")])
    assert blank.ghi.isnull().sum() == 5
    assert blank.equals(absent)


def test_two_values_for_one_stamp_are_reported_and_neither_is_kept(write, long):
    files = [write(long, "a.csv"), write(long[12:13].assign(ghi=5.0), "b.csv")]
    with pytest.warns(InputWarning, match=r"a\.csv and .*b\.csv.*'S0': 5 and .* 2023-03-01 12:00"):
        ghi = read(files).ghi.values
    assert np.argwhere(np.isnan(ghi)).tolist() == [[0, 12]]


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_the_time_unit_changes_nothing(long, places, clean, unit):
    bare = clean[["ghi"]].assign_coords(time=clean.time.values.astype(f"M8[{unit}]"))
    for network in (read(long.astype({"time": f"M8[{unit}]"}), stations=places), read(bare)):
        assert network.time.dtype == "datetime64[ns]"
        np.testing.assert_allclose(network.zenith, clean.zenith, atol=1e-3)


def series(station, start, periods, step):
    times = pd.date_range(start, periods=periods, freq=step)
    return pd.DataFrame({"station": station, "time": times, "wind_speed": np.arange(periods, dtype=float)})


def test_different_steps_need_the_step_option():
    table = pd.concat(
        [series("A", "2023-01-01 01:00", 24, "h"), series("B", "2023-01-01 00:30", 48, "30min")]
    )
    with pytest.raises(InputError, match=r"step=.1h"):
        read(table)
    np.testing.assert_array_equal(read(table, step="1h").wind_speed[:, :2], [[0, 1], [0.5, 2.5]])
    with pytest.raises(InputError, match="not a multiple"):
        read(table, step="30min")


def test_a_step_that_changes_within_a_file_is_noticed():
    table = pd.concat(
        [series("A", "2023-01-01 01:00", 72, "h"), series("A", "2023-01-04 00:10", 144, "10min")]
    )
    with pytest.raises(InputError, match=r"step=.1h"):
        read(table)
    np.testing.assert_array_equal(read(table, step="1h").wind_speed[0, 70:74], [70, 71, 2.5, 8.5])


@pytest.mark.parametrize(("label", "first"), [("end", "00:15"), ("start", "00:00")])
def test_averages_are_labelled_at_their_end(label, first):
    network = read(series("A", f"2023-01-01 {first}", 9, "15min"), label=label, step="1h")
    assert network.time[0] == np.datetime64("2023-01-01T01:00")
    np.testing.assert_array_equal(network.wind_speed[0], [1.5, 5.5, np.nan])


def test_blank_nights_count_as_zero_in_an_average(long, places, clean):
    network = read(long[long.ghi > 0], stations=places, step="3h")
    expected = clean.ghi.resample(time="3h", closed="right", label="right").mean()
    np.testing.assert_allclose(network.ghi, expected.sel(time=network.time), atol=0.01)


def test_the_dark_samples_of_an_average_are_found_between_whole_hours_too():
    # The sun rises at 07:20. The hours around 06:00 and 07:00 are blank, and that around 08:00 is not.
    times = pd.date_range("2023-01-01 08:00", periods=5, freq="h")
    table = pd.DataFrame({"time": times, "ghi": [60, 200, 300, 400, 500], "latitude": 37, "longitude": -2})
    np.testing.assert_allclose(read(table, label="instant", step="3h").ghi[0], [260 / 3, 400])


def test_months_are_refused():
    with pytest.raises(InputError, match="not regular steps"):
        read(series("A", "2023-01-01", 12, "MS"))


def test_stamps_on_the_half_hour_stay_there():
    assert read(series("A", "2023-01-01 00:30", 9, "h")).time[0] == np.datetime64("2023-01-01T00:30")


def test_a_stamp_between_steps_is_reported():
    table = pd.concat([series("A", "2023-01-01", 30, "h"), series("A", "2023-01-01 05:30", 1, "h")])
    with pytest.warns(InputWarning, match="between the steps.*05:30"):
        np.testing.assert_array_equal(read(table).wind_speed[0], np.arange(30))


def test_a_station_with_three_samples_takes_the_network_step():
    network = read(pd.concat([series("A", "2023-01-01", 30, "h"), series("B", "2023-01-01", 3, "5h")]))
    assert network.wind_speed.count("time").values.tolist() == [30, 3]


@pytest.mark.parametrize("year", ["1900", "2099", "0223"])
def test_a_stray_stamp_is_named_and_dropped(write, long, assert_clean, year):
    with pytest.warns(InputWarning, match=rf"S0\.csv, station 'S1': the stamp {year}-01-01"):
        assert_clean(read(write(long.to_csv(index=False) + f"S1,{year}-01-01 00:00:00,5\n")))


def test_an_interval_that_is_not_over_has_no_mean():
    network = read(series("A", "2023-01-01 00:15", 7, "15min"), step="1h")
    np.testing.assert_array_equal(network.wind_speed[0], [1.5, np.nan])


def test_daily_load_has_the_days_of_its_own_clock_all_year():
    starts = pd.date_range("2023-01-01", "2023-12-31 23:00", freq="h", tz="America/New_York")
    hourly = pd.DataFrame({"time": starts.tz_localize(None), "load": starts.day_of_year})
    daily = hourly[starts.hour == 0]
    options = {"timezone": "America/New_York", "label": "start"}
    for network in (read(hourly, step="1D", **options), read([daily[:60], daily[60:]], **options)):
        assert network.time[0] == np.datetime64("2023-01-02T05:00")
        np.testing.assert_array_equal(network["load"][0], np.arange(1, 366))


def test_an_impossible_date_is_reported(write, long, assert_clean):
    with pytest.warns(InputWarning, match="'2023-02-30 00:00:00'"):
        assert_clean(read(write(long.to_csv(index=False) + "S1,2023-02-30 00:00:00,5\n")))


def test_an_axis_past_the_limit_is_refused(long, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TIME_STEPS", 100)
    with pytest.raises(InputError, match="480 steps of 1h"):
        read(long)


def test_the_description_tells_what_was_stated_from_what_was_assumed(long, places):
    facts = describe(read(long, stations=places, label="end"))
    assert (facts["stations"], facts["step"], facts["label"]) == ("3", "1h", "end of the interval")
    assert (facts["zone"], facts["unit"]) == ("UTC (assumed)", "W/m² (assumed)")
    assert facts["period"] == "2023-03-01 00:00 to 2023-03-20 23:00 UTC"


def test_mistyped_options_suggest_the_nearest(long):
    with pytest.raises(InputError, match="Did you mean 'Europe/Madrid'"):
        read(long, timezone="Madrid")
    with pytest.raises(InputError, match="Did you mean 'start'"):
        read(long, label="strat")
