import numpy as np
import pandas as pd
import pytest

from cyclogrid import InputError, InputWarning, load, read, save
from cyclogrid.core.notes import damage_table

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")

SENSORS = {
    "Air temperature (°F)": 68.0,
    "RH (%)": 55.0,
    "Pressure [kPa]": 101.3,
    "Wind speed (km/h)": 36.0,
    "Wind direction (deg)": 90.0,
    "Rain (mm)": 2.0,
    "Battery (V)": 12.0,
}


def half_hours(**columns):
    return pd.DataFrame({"time": pd.date_range("2023-01-01 00:30", periods=4, freq="30min"), **columns})


def test_covariates_come_in_standard_units_and_survive_saving(long, places, assert_clean, tmp_path):
    network = read(long.assign(**SENSORS), stations=places, covariates="all")
    save(network, tmp_path / "saved.nc")
    expected = {"temperature": 20, "humidity": 55, "pressure": 1013, "wind_speed": 10, "rain": 2}
    for each in (network, load(tmp_path / "saved.nc"), read(tmp_path / "saved.nc")):
        assert_clean(each.chunk())
        assert set(each.attrs["covariates"].split()) == {*expected, "wind_direction"}
        assert each.pressure.attrs["units"] == "hPa"
        for name, value in expected.items():
            assert each[name].dtype == np.float32
            np.testing.assert_allclose(each[name], value, rtol=1e-5)


def test_covariates_are_chosen_by_name_or_by_column(long):
    assert "humidity" not in read(long.assign(**SENSORS))
    network = read(long.assign(**SENSORS), covariates="humidity, Battery (V)")
    assert network.attrs["covariates"] == "humidity battery"
    with pytest.warns(InputWarning, match="Did you mean 'humidity'"):
        read(long.assign(**SENSORS), covariates=["humidty"])


@pytest.mark.parametrize(
    "broken", [{"Pressure": "off"}, {"Pressure (psi/10)": 147.0}, {"Pressure 1": 900.0, "Pressure 2": 950.0}]
)
def test_a_broken_sensor_costs_only_itself(long, assert_clean, broken):
    sound, faulty = long[long.station != "S1"], long[long.station == "S1"]
    tables = [sound.assign(Pressure=1000.0, RH=50.0), faulty.assign(RH=50.0, **broken)]
    with pytest.warns(InputWarning, match="Pressure"):
        network = read(tables, covariates="all")
    assert_clean(network)
    assert (network.humidity == 50).all()
    np.testing.assert_array_equal(network.pressure[:, 0], [1000, np.nan, 1000])
    assert damage_table(network).kind.tolist() == ["sensor"]


def test_directions_are_averaged_around_the_compass_and_rain_becomes_a_rate():
    columns = {"Wind direction": [350, 10, 80, 100], "nwp_winddirection": [340, 0, 0, 20], "Rain (mm)": 1.0}
    network = read(half_hours(load=1.0, **columns), covariates="all", weather_columns="nwp_*", step="1h")
    np.testing.assert_allclose(network.wind_direction[0], [0, 90], atol=0.01)
    np.testing.assert_allclose(network.nwp_winddirection[0], [350, 10], atol=0.01)
    np.testing.assert_allclose(network.rain[0], [2, 2])


def test_a_weather_model_is_kept_beside_the_measurement():
    table = half_hours(model_ghi=300.0, model_wind_speed=9.0, power=2.0)
    network = read(table, variable="wind_power", weather_columns="model_*")
    assert network.attrs["weather_columns"] == "model_ghi model_wind_speed"
    assert (network.wind_power == 2).all()
    with pytest.raises(InputError, match="No column matches nwp_"):
        read(table, variable="wind_power", weather_columns="nwp_*")


@pytest.mark.parametrize(
    ("heading", "listed", "unit", "value", "capacity"),
    [
        ("Power (kW)", "capacity (MW)", "kW", 6, 20_000),
        ("Power (MW)", "Capacity [kWp]", "MW", 6, 0.02),
        ("Generation (kWh)", "capacity", "kW", 12, 20),
        ("power", "capacity", "1", 6, 20),
    ],
)
def test_a_plant_keeps_its_unit_and_its_capacity_takes_it(heading, listed, unit, value, capacity):
    plants = pd.DataFrame({"station": ["A"], listed: 20})
    network = read(half_hours(station="A", **{heading: 6.0}), variable="wind_power", stations=plants)
    assert network.wind_power.attrs["units"] == network.capacity.attrs["units"] == unit
    assert (network.wind_power == value).all()
    assert network.capacity.item() == pytest.approx(capacity)


def test_plants_in_different_units_take_the_first_ones():
    tables = [
        half_hours(station=name, **{f"Power ({unit})": 2.0}) for name, unit in (("A", "kW"), ("B", "MW"))
    ]
    np.testing.assert_allclose(read(tables, variable="pv_power").pv_power[:, 0], [2, 2000])


def test_a_capacity_in_kilowatts_needs_the_unit_of_the_series():
    plants = pd.DataFrame({"station": ["A"], "capacity (kW)": 20})
    with pytest.raises(InputError, match="units="):
        read(half_hours(station="A", power=6.0), variable="pv_power", stations=plants)


def test_published_plants_are_read(shared):
    folder = shared / "data"
    options = {
        "variable": "pv_power",
        "columns": {"value": "power"},
        "units": "MW",
        "weather_columns": "nwp_*",
    }
    plant = read(folder / "pvod/station01.csv.gz", stations=folder / "pvod/stations.csv", **options)
    assert (plant.capacity.item(), len(plant.attrs["weather_columns"].split())) == (20, 7)
    farms = read(folder / "gefcom2014/wind-power.csv.gz", variable="wind_power")
    assert (farms.sizes["station"], float(farms.wind_power.max())) == (10, 1)


@pytest.mark.parametrize(("variable", "value", "clear"), [("ghi", 1, 4), ("dni", 2, 5), ("dhi", 3, 6)])
def test_each_irradiance_gets_its_own_clear_sky(variable, value, clear):
    names = ["GHI", "measured_DNI", "Diffuse (kJ/m²)", "Clear sky", "clear-sky_DNI", "dhi_clear (W/m²)"]
    table = pd.DataFrame([[100, 200, 1080, 400, 500, 600]] * 2, columns=names)
    table["time"], table["zenith_angle"] = ["2024-06-01 12:00", "2024-06-01 13:00"], 30
    network = read(table, variable=variable)
    assert network.attrs["variable"] == variable
    assert network[variable].values.tolist() == [[100 * value] * 2]
    assert network["clear_sky"].values.tolist() == [[100 * clear] * 2]
    assert network["zenith"].values.tolist() == [[30, 30]]
    without = read(table.drop(columns=names[4:]), variable=variable)
    assert ("clear_sky" in without) == (variable == "ghi")
