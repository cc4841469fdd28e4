"""An unknown column gets no meaning, values are checked against theirs, and `inspect` explains both."""

import json
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

from cyclogrid import InputError, InputWarning, describe, read
from cyclogrid.reading import inspect_input

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")

TIMES = pd.date_range("2024-01-01 01:00", periods=96, freq="h")
WAVE = np.sin(TIMES.hour.values / 24 * 2 * np.pi).round(2)
SUN = np.sin((TIMES.hour.values - 6) / 12 * np.pi).clip(0).round(2)
ZONES = {"North": 900 + 99 * WAVE, "South": 700 + 80 * WAVE}


def table(columns):
    return pd.DataFrame({"time": TIMES, **columns})


@pytest.mark.parametrize(
    "other",
    [
        {"Temperature (°C)": 10 + WAVE},
        {"Outside (°F)": 50 + WAVE},
        {"Damp (%)": 50 + WAVE},
        {"is_holiday": 0},
        {"Feast": (TIMES.day == 1) * 1},
        {"Spot price": 800 + WAVE},
        {"North flag": 3},
    ],
    ids=lambda other: next(iter(other)),
)
def test_a_column_of_another_kind_is_no_station(other):
    with pytest.warns(InputWarning, match=next(iter(other))[:5]):
        network = read(table(ZONES | other), variable="load")
    assert network.station.values.tolist() == ["North", "South"]
    assert next(iter(other))[1:5] in describe(network)["passed over"]


def test_names_that_only_resemble_other_things_stay_stations():
    names = ["Alicante (A)", "Current River", "Holiday Park", "T1", "Valencia (V)"]
    assert read(table(dict.fromkeys(names, 900 + WAVE)), variable="load").station.values.tolist() == names


def test_a_column_can_be_declared_a_sensor():
    frame = table(ZONES | {"T1 (°F)": 50 + 9 * WAVE})
    network = read(frame, variable="load", columns={"temperature": "T1"})
    np.testing.assert_allclose(network.temperature, [10 + 5 * WAVE] * 2, atol=1e-4)
    assert describe(network)["covariates"] == "temperature"
    with pytest.warns(InputWarning, match="'T1' is far below"):
        read(table(ZONES | {"T1": 10 + WAVE}), variable="load")
    assert "temperature" in read(table({"load": 9 + WAVE, "x": WAVE}), columns={"temperature": "x"})
    with pytest.warns(InputWarning, match="no temperature"):
        read(table({"load": 9 + WAVE}), columns={"temperature": "x"})


@pytest.mark.parametrize(
    "names",
    [
        ("a (W)", "b (Wh)", "c (V)"),
        ("Pac", "Etoday", "Vdc1"),
        ("a (V)", "b (V)"),
        ("a (kW)", "b (MW)"),
        ("a (V)",),
        ("a (°C)",),
    ],
    ids=str,
)
def test_units_does_not_override_what_plainly_differs(names):
    with pytest.raises(InputError):
        read(table(dict.fromkeys(names, SUN)), variable="pv_power", units="W")


def test_a_unit_of_power_makes_a_load_only_if_the_values_agree():
    with pytest.warns(InputWarning, match="taken as load"):
        assert "load" in read(table({"AEP_MW": 900 + WAVE}))
    for frame in (
        table({"Roof (kW)": SUN}),
        table({"kWh": SUN})[SUN > 0],
        table({"a (kW)": SUN, "b (kW)": SUN}),
    ):
        with pytest.raises(InputError, match="pv_power"):
            read(frame)
    with pytest.warns(InputWarning, match="no known kind"):
        assert "load" not in read(table({"Yield (Wh)": 9 + WAVE}))
    both = table({"Production (MW)": SUN, "Consumption (MW)": 9 + WAVE})
    np.testing.assert_allclose(read(both, variable="load")["load"][0], 9 + WAVE, rtol=1e-6)
    np.testing.assert_allclose(read(both, variable="pv_power").pv_power[0], SUN, rtol=1e-6)


def test_values_that_contradict_the_named_quantity_are_doubted():
    with pytest.warns(InputWarning, match="zero for hours of each day.*pv_power"):
        read(table({"load": SUN}))
    with pytest.warns(InputWarning, match="does not fall to zero at night"):
        read(table({"power": 9 + WAVE}), variable="pv_power")


@pytest.mark.parametrize(
    "zone", ["CEST+0200", "BST+0200", "+0200 CEST", "GMT+0200 (CEST)", "+02:00[Europe/Paris]"]
)
def test_an_offset_beside_a_zones_name_is_applied_once(write, zone):
    path = write("time,load\n" + "".join(f"2024-06-01 {hour}:00:00 {zone},5\n" for hour in (12, 13)))
    assert read(path).time[0] == np.datetime64("2024-06-01T10:00")


@pytest.mark.parametrize(
    "header", ["Van datum;Van tijdstip;Tot datum;Tot tijdstip", "Start date;Start time;End date;End time"]
)
def test_a_start_and_an_end_in_four_columns(write, header):
    hour = pd.Timedelta("1h")
    rows = [
        f"{end - hour:%d-%m-%Y;%H:%M};{end:%d-%m-%Y;%H:%M};{value};kWh"
        for end, value in zip(TIMES, 9 + WAVE, strict=True)
    ]
    network = read(
        write("\n".join([f"{header};Volume;Maat", *rows])), variable="load", columns={"value": "Volume"}
    )
    np.testing.assert_array_equal(network.time, TIMES)
    np.testing.assert_allclose(network["load"][0], (9 + WAVE) / 1000, rtol=1e-6)


def test_places_with_a_fixed_offset_in_json_and_in_csv(write):
    stamps = (TIMES + pd.Timedelta("2h")).strftime("%Y-%m-%dT%H:%M").tolist()
    fields = {"longitude": 13.4, "utc_offset_seconds": 7200, "timezone": "Europe/Berlin"}
    series = {
        "hourly_units": {"time": "iso8601", "temperature_2m": "°F"},
        "hourly": {"time": stamps, "temperature_2m": [50] * 96},
    }
    places = pd.DataFrame([{"location_id": n, "latitude": 50.5 + n, **fields} for n in range(7)])
    rows = pd.DataFrame(
        {"location_id": np.repeat(range(7), 96), "time": stamps * 7, "temperature_2m (°F)": 50}
    )
    documents = [{"latitude": 50.5 + n, **fields, **series} for n in range(7)]
    for text in (json.dumps(documents), f"{places.to_csv(index=False)}\n{rows.to_csv(index=False)}"):
        network = read(write(text), timezone="Europe/Berlin")
        np.testing.assert_array_equal(network.time, TIMES)
        np.testing.assert_allclose(network.temperature, np.full((7, 96), 10), atol=1e-5)
        np.testing.assert_array_equal(network.latitude, places.latitude)


@pytest.mark.parametrize(
    "row",
    [
        "a,42.3,-4.2,1 250,12 000",
        'a,42.3,-4.2,"1,250 m","12,000"',
        "a;42,3;-4,2;1.250;12.000,0",
        "'a', '42.3', -4.2, 1250, '12000'",
    ],
)
def test_positions_are_parsed_like_other_numbers(write, row):
    header = "station,latitude,longitude,altitude,capacity".replace(",", ";" if ";" in row else ",")
    network = read(
        table({"station": "a", "power": 5 + WAVE}),
        stations=write(f"{header}\n{row}\n"),
        variable="wind_power",
    )
    assert (network.latitude.item(), network.altitude.item(), network.capacity.item()) == (42.3, 1250, 12000)


def test_measured_years_out_of_order_are_no_typical_year():
    days = pd.date_range("2020-10-01", "2023-09-30")
    frame = pd.DataFrame({"date": days, "load": 5.0 + days.day_of_week % 2})
    years = dict(list(frame.groupby(days.year + (days.month >= 10))))
    assert read(pd.concat([years[2021], years[2023], years[2022]]))["load"].count() == days.size


def test_losing_srmls_second_row_costs_only_that_row(write):
    rows = [f"1\t{at // 60 * 100 + at % 60}\t{at // 5}\t12" for at in (5, *range(15, 1441, 5))]
    with pytest.warns(InputWarning):
        network = read(write("\n".join(["94255\t2018\t1000\t0", *rows, ""])))
    assert network.ghi.sel(time=["2018-01-01 08:05", "2018-01-02 08:00"]).values.tolist() == [[1, 288]]


def test_meters_and_services_give_their_expected_values(shared):
    for (file, options), rows in pd.read_csv(shared / "expected/more-providers.csv").groupby(
        ["file", "options"]
    ):
        keywords = {"columns": {}}
        for flag, *value in map(shlex.split, options.removeprefix("--").split(" --")):
            if flag == "column":
                keywords["columns"].update([value[0].split("=")])
            else:
                keywords[flag] = value[0] if value else True
        with warnings.catch_warnings(action="ignore"):
            network = read(shared / "data/providers" / file, **keywords).isel(station=0)
        found = network[keywords["variable"]].sel(time=rows.time.str.rstrip("Z").tolist())
        np.testing.assert_allclose(found, rows.value, rtol=1e-5, err_msg=file)


def lines(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_inspect_gives_each_columns_role_and_the_first_rows(write):
    path = write(table({"Load (kW)": 900 + WAVE, "Temp (°C)": WAVE, "x7": 1}))
    shown = lines(inspect_input(path, variable="load", timezone="UTC+1"))
    assert "Load (kW) value: load kW its name says so" in shown
    assert 'Temp (°C) passed over °C it looks like temperature; `covariates="temperature"` keeps it' in shown
    assert {
        "x7 passed over its name is unknown",
        "Zone UTC+01:00",
        "Step 1h",
        "2024-01-01 00:00 0.90026",
    } <= set(shown)


def test_inspect_offers_options_for_a_file_that_is_refused(write):
    shown = lines(inspect_input(write(table({"station": "a", "x1": WAVE, "x2": WAVE}))))
    assert {
        "station station its name says so",
        "This input would be refused.",
        '`columns={"value": "x2"}`',
    } <= set(shown)
    register = write(table({"kWh": np.cumsum(2 + WAVE)}))
    assert "`cumulative=True`" in lines(inspect_input(register, variable="load"))
    assert "is empty" in inspect_input(write(""))


def test_a_unit_that_changes_on_the_way_is_named():
    times = pd.date_range("2024-01-01", periods=240, freq="h")
    power = (5 + times.hour % 2) * np.where(times.day > 6, 1000, 1)
    with pytest.warns(InputWarning, match="from 2024-01-07, are about 1,000 times"):
        read(pd.DataFrame({"time": times, "power (kW)": power}), variable="wind_power")


@pytest.mark.parametrize(("level", "unit"), [(65, "°F"), (290, "K")])
def test_a_temperature_that_is_too_high_for_celsius_names_its_unit(level, unit):
    with pytest.warns(InputWarning, match=f'units="{unit}"'):
        read(table({"temperature": level + WAVE}))


def test_further_columns_of_the_stations_table_become_coordinates():
    stations = pd.DataFrame({"station": ["north", "South"], "capacity": 2000, "Bidding zone": ["NO1", None]})
    stations = stations.assign(owner=[7, 8], tilt=30.5, status="open")
    network = read(table(ZONES), variable="wind_power", stations=stations)
    assert set(network.coords) == {"station", "time", "capacity", "bidding_zone", "owner"}
    assert (network.bidding_zone.values.tolist(), network.owner.values.tolist()) == (["NO1", ""], ["7", "8"])


def test_negative_numbers_as_accounting_programs_write_them():
    frame = pd.DataFrame({"time": TIMES[:3], "temperature": ["(1.5)", "2.5-", "3"]})
    assert read(frame).temperature.values.tolist() == [[-1.5, -2.5, 3]]
