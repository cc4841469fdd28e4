"""Running totals, tables with a row for each day, and estimated values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid import InputError, InputWarning, read

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")

TIMES = pd.date_range("2024-01-01 01:00", periods=240, freq="h")
USE = (2 + np.sin(TIMES.hour.values / 4) + np.random.default_rng(0).uniform(0, 0.5, TIMES.size)).round(3)
TOTAL = 9_031_000 + USE.cumsum()


def meter(totals, name="Reading (kWh)"):
    return pd.DataFrame({"time": TIMES, name: totals})


def kilowatts(source, **options):
    return 1000 * read(source, variable="load", cumulative=True, **options)["load"].values[0]


def assert_use(found, missing=()):
    expected = USE.copy()
    expected[[0, *missing]] = np.nan
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_register_is_refused_until_it_is_declared(write):
    with pytest.raises(InputError, match=r"running total.*cumulative=True"):
        read(meter(TOTAL), variable="load")
    assert_use(kilowatts(meter(TOTAL)))
    assert_use(kilowatts(meter(TOTAL)[::-1], label="instant"))
    # The interval between two files is known too, whatever their units.
    parts = [
        write(meter(TOTAL)[:99], "m_2023.csv"),
        write(meter(1000 * TOTAL, "Reading (Wh)")[99:], "m_2024.csv"),
    ]
    assert_use(kilowatts(parts))


def test_a_register_in_xarray_is_treated_like_one_in_a_table(tmp_path):
    array = xr.DataArray(TOTAL, {"time": TIMES}, name="energy", attrs={"units": "kWh"}) - 9_031_000
    with pytest.raises(InputError, match="cumulative=True"):
        read(array, variable="load")
    np.testing.assert_allclose(kilowatts(array)[1:], USE[1:], rtol=1e-3)
    cg.save(read(meter(TOTAL), variable="load", cumulative=True), tmp_path / "m.nc")
    assert_use(kilowatts(tmp_path / "m.nc"))


@pytest.mark.parametrize("shift", ["0h", "1h", "5h"])
def test_a_total_may_restart_each_day(shift):
    totals = pd.Series(USE).groupby((TIMES - pd.Timedelta(shift)).date).cumsum().values
    with pytest.raises(InputError, match=r"restart.*cumulative=True"):
        read(meter(totals), variable="load")
    assert_use(kilowatts(meter(totals)))


def test_a_total_that_shows_zero_at_midnight_hides_the_days_last_hour():
    totals = pd.Series(USE * (TIMES.hour > 0)).groupby(TIMES.date).cumsum().values
    with pytest.warns(InputWarning, match=r"\(10\).*reset"):
        assert_use(kilowatts(meter(totals)), np.flatnonzero(TIMES.hour == 0))


AT = np.arange(TIMES.size)


@pytest.mark.parametrize(
    ("totals", "missing"),
    [
        pytest.param(np.where((AT >= 50) & (AT < 53), np.nan, TOTAL), range(50, 54), id="gap"),
        pytest.param((TOTAL - TOTAL[100] + 0.5) % 1e5, [100], id="rollover"),
        pytest.param(np.where(AT >= 119, TOTAL - TOTAL[119], TOTAL), [119], id="new meter"),
        pytest.param(TOTAL + 500 * (AT >= 100), [100], id="new meter that reads higher"),
        pytest.param(np.where((AT >= 50) & (AT < 53), 0, TOTAL), range(50, 54), id="logger writes zero"),
        pytest.param(TOTAL + 6 * (AT == 70), [70, 71], id="one high reading"),
        pytest.param(TOTAL - 6 * (AT == 70), [70, 71], id="one low reading"),
        pytest.param(np.where((AT >= 50) & (AT < 58), TOTAL[49], TOTAL), range(50, 59), id="standstill"),
    ],
)
def test_a_break_in_a_register_is_missing_and_counted(totals, missing):
    with pytest.warns(InputWarning, match=rf"count as missing \({len(missing)}\)"):
        assert_use(kilowatts(meter(totals)), missing)


def test_cumulative_needs_a_total_and_an_energy():
    with pytest.raises(InputError, match="no running total"):
        kilowatts(meter(USE))
    for name in ("Reading", "Reading (kW)"):
        with pytest.raises(InputError, match='units="kWh"'):
            kilowatts(meter(TOTAL, name))
    with pytest.warns(InputWarning, match="running total"):
        read(meter(TOTAL, "Reading (kW)"), variable="load")


def test_one_register_among_stations_costs_only_itself():
    table = pd.DataFrame({"time": TIMES, "a": USE, "b": 2 * USE, "c": USE.cumsum()})
    with pytest.warns(InputWarning, match="station 'c'.*running total"):
        network = read(table, variable="load", units="kWh")
    assert network["load"].count("time").values.tolist() == [240, 240, 0]


def clocks(minutes):
    return [f"{at // 60 % 24:02}:{at % 60:02}" for at in minutes]


@pytest.mark.parametrize(
    "names",
    [
        [f"h{n}" for n in range(1, 25)],
        [f"Hour Ending {n:02} (MW)" for n in range(1, 25)],
        [f"hh_{n}" for n in range(48)],
        [f"V{n}" for n in range(1, 97)],
        [str(n) for n in range(1, 49)],
        clocks(range(0, 1440, 15)),
        clocks(range(30, 1441, 30)),
        [f"{a}-{b}" for a, b in zip(clocks(range(0, 1440, 60)), clocks(range(60, 1441, 60)), strict=True)],
    ],
    ids=lambda names: names[0],
)
@pytest.mark.parametrize("parts", [False, True])
def test_a_row_for_each_day_gives_the_long_tables_network(write, names, parts):
    days, step = pd.date_range("2024-01-30", periods=4), pd.Timedelta("1D") / len(names)
    values = np.random.default_rng(0).integers(500, 900, (2, 4 * len(names))).astype(float)
    values[0, 5] = np.nan
    table = pd.DataFrame(values.reshape(8, -1), columns=names)
    dates = {"year": days.year, "month": days.month, "day": days.day} if parts else {"Date": days}
    keys = pd.concat([pd.DataFrame({"zone_id": zone, **dates}) for zone in "ab"], ignore_index=True)
    network = read(write(keys.join(table)), variable="load")
    np.testing.assert_array_equal(network["load"], values)
    np.testing.assert_array_equal(
        network.time, pd.date_range(days[0] + step, periods=values.shape[1], freq=step)
    )


@pytest.mark.parametrize(("start", "hours"), [("2024-03-30", [24, 23, 24]), ("2024-10-26", [24, 25, 24])])
def test_days_of_23_and_25_hours_fill_the_utc_axis(write, start, hours):
    values = USE[: sum(hours)]
    table = pd.DataFrame(map(pd.Series, np.split(values, np.cumsum(hours)[:-1]))).reindex(columns=range(25))
    table = table.set_axis([f"H{n}" for n in range(1, 26)], axis=1)
    table.insert(0, "Fecha", pd.date_range(start, periods=3))
    network = read(write(table), variable="load", timezone="Europe/Madrid")
    np.testing.assert_allclose(network["load"][0], values, rtol=1e-6)
    assert network.time[0] == pd.Timestamp(f"{start} 01:00", tz="Europe/Madrid").tz_convert(None)


def test_numbered_stations_are_not_hours():
    table = pd.DataFrame(np.outer(USE, range(50, 74)), TIMES.rename("time"), [str(n) for n in range(1, 25)])
    assert read(table, variable="load").sizes == {"station": 24, "time": 240}


@pytest.mark.parametrize(
    ("name", "sound", "estimated"),
    [
        ("Status", "Validated", "Estimated"),
        ("Quality", "A", "S"),
        ("is_estimated", 0, 1),
        ("load_flag", "", "filled"),
    ],
)
def test_estimated_values_are_no_observations(write, name, sound, estimated):
    marked = AT % 7 == 0
    path = write(meter(USE, "load").assign(**{name: np.where(marked, estimated, sound)}))
    with pytest.warns(InputWarning, match="marks 35 of 240"):
        network = read(path)
    np.testing.assert_array_equal(network.filled[0], marked)
    np.testing.assert_allclose(network["load"][0], USE, rtol=1e-6)


def test_quality_codes_that_are_not_known_are_named():
    with pytest.warns(InputWarning, match=r"load_qc.*\(0, 7\)"):
        assert "filled" not in read(meter(USE, "load").assign(load_qc=7 * (AT == 3)))
    assert "filled" not in read(meter(USE, "load").assign(rain=0, rain_flag="estimated"))


def test_a_rare_heavy_consumer_is_no_jump():
    use = USE + 60 * np.isin(AT, [100, 101, 102])
    np.testing.assert_allclose(kilowatts(meter(use.cumsum()))[1:], use[1:], rtol=1e-5)


def test_readings_that_come_late_give_the_power_of_their_intervals():
    late = np.random.default_rng(0).choice([0, 0, 0, 0.2], AT.size)
    table = meter(31_000 + 2 * (AT + late)).assign(time=TIMES + pd.to_timedelta(late, "h"))
    np.testing.assert_allclose(kilowatts(table)[2:], 2, rtol=1e-5)


@pytest.mark.parametrize("spelling", ["h{}", "{:02}:00"])
def test_a_row_for_each_day_may_hold_only_the_daylight(spelling):
    table = pd.DataFrame(USE[:30].reshape(2, 15), columns=map(spelling.format, range(6, 21)))
    network = read(table.assign(date=["2024-06-01", "2024-06-02"]), variable="wind_power")
    found = network.wind_power.squeeze().to_series().dropna()
    assert found.index.hour.tolist() == [*range(6, 21)] * 2
    np.testing.assert_allclose(found, USE[:30], rtol=1e-6)


def test_a_row_for_each_day_may_be_followed_by_a_spreadsheets_empty_rows(tmp_path):
    table = pd.DataFrame(
        USE[:48].reshape(2, 24), ["2024-06-01", "2024-06-02"], map("h{}".format, range(1, 25))
    )
    (tmp_path / "days.csv").write_text(table.to_csv(index_label="date") + 2 * ("," * 24 + "\n"))
    np.testing.assert_allclose(read(tmp_path / "days.csv", variable="load")["load"][0], USE[:48], rtol=1e-6)


def test_a_model_fitted_on_a_register_forecasts_from_one(write, command, tmp_path):
    path, model, out = write(meter(TOTAL)), tmp_path / "model.nc", tmp_path / "next.csv"
    options = "--variable load --cumulative --period 1D --methods cliper --horizons 1h --no-quantiles"
    command(f"fit {{}} {options} --out {{}}", path, model)
    command("forecast {} {} --out {}", model, path, out)
    assert 1000 * pd.read_csv(out).forecast.item() == pytest.approx(USE[::24].mean(), abs=0.3)


def test_a_short_register_may_rise_steeply_at_dawn():
    table = pd.DataFrame({"time": TIMES[:4], "kWh": [500, 500, 500.02, 500.52]})
    np.testing.assert_allclose(kilowatts(table), [np.nan, 0, 0.02, 0.5], rtol=1e-5)


def test_an_estimated_reading_marks_the_intervals_on_both_sides():
    table = meter(TOTAL).assign(status=np.where(AT == 9, "estimated", "read"))
    with pytest.warns(InputWarning, match="as estimated"):
        network = read(table, variable="load", columns={"value": "Reading"}, cumulative=True)
    assert np.flatnonzero(network.filled[0]).tolist() == [9, 10]
