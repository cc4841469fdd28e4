"""The table of quantities, with direct and diffuse irradiance as its proof, and the shared helpers."""

import numpy as np
import pandas as pd
import pvlib
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.resampling import resample
from cyclogrid.core.sphere import nearest_stations

SURFRAD = {"dra": (36.62373, -116.01947, 1007), "psu": (40.72012, -77.93085, 376)}


def at_site(variable, values, times, latitude, longitude, altitude):
    place = {"latitude": latitude, "longitude": longitude, "altitude": altitude}
    coords = {"station": ["A"], "time": times, **{key: ("station", [float(x)]) for key, x in place.items()}}
    return xr.Dataset({variable: (("station", "time"), np.array([values], np.float32))}, coords)


def component(network, name):
    """The direct or the diffuse part of a simulated network's irradiance."""
    days = network.time.dt.dayofyear.values
    parts = [
        pvlib.irradiance.erbs(*row, days)[name]
        for row in zip(network.ghi.values, network.zenith.values, strict=True)
    ]
    return cg.add_sun(xr.Dataset({name: (network.ghi.dims, np.float32(parts))}, network.coords))


@pytest.mark.parametrize("name", ["ghi", "dni", "dhi"])
def test_clear_sky_is_pvlibs(name):
    times = pd.date_range("2023-06-01", periods=1440, freq="min")
    ours = cg.add_sun(at_site(name, np.zeros(1440), times, 40, -4, 600)).clear_sky[0]
    theirs = pvlib.location.Location(40, -4, altitude=600).get_clearsky(times - pd.Timedelta("30s"))[name]
    np.testing.assert_allclose(ours, theirs, atol=1)


@pytest.mark.parametrize("altitude", [4000, 5100, 8800])
def test_no_clear_sky_passes_the_top_of_the_atmosphere(altitude):
    times = pd.date_range("2023-01-01", periods=1440, freq="min")
    sky = {
        name: cg.add_sun(at_site(name, np.zeros(1440), times, -23, -68, altitude))
        for name in ("ghi", "dni", "dhi")
    }
    top, height = 1415, np.cos(np.radians(sky["ghi"].zenith))
    assert (sky["ghi"].clear_sky < top * height).where(height > 0.1, True).all()
    assert 1000 < sky["dni"].clear_sky.max() < top and sky["dhi"].clear_sky.min() >= 0


@pytest.mark.parametrize(("name", "rare", "impossible"), [("dni", 1290, 1400), ("dhi", 1100, 1350)])
def test_direct_and_diffuse_have_their_own_limits(make_network, name, rare, impossible):
    network = component(make_network(stations=1, days=30, start="2023-06-01", noise=0.5), name)
    assert not cg.quality_control(network)["flags"].any()
    network[name][0, [13, 37]] = [rare, impossible]
    assert cg.quality_control(network)["flags"][0, [13, 37]].values.tolist() == [2, 3]


def test_overcast_weeks_are_no_fault_of_a_pyrheliometer(make_network):
    network = component(make_network(stations=1, days=40), "dni")
    network.dni[0, 240:600] = 0
    assert not cg.quality_control(network)["flags"].any()


@pytest.mark.parametrize("name", ["dni", "dhi"])
def test_direct_and_diffuse_show_a_wrong_clock(make_network, name):
    network = component(make_network(stations=1, days=30, noise=0.1), name)
    network[name] = network[name].roll(time=3)
    assert "3 h ahead" in cg.station_verdicts(cg.quality_control(network)).reason.item()


@pytest.mark.parametrize("name", ["dni", "dhi"])
def test_direct_and_diffuse_are_forecast_and_scored_by_day(make_network, name):
    network = component(make_network(stations=2, days=30), name)
    model = cg.fit(network.isel(time=slice(480)), methods="cliper,cyclic_regression", horizons="1h")
    test = {"time": slice("2023-03-21", None)}
    forecast, zenith = cg.forecast(model, network).sel(test), network.zenith.sel(test)
    assert forecast.min() == 0 == forecast.where(zenith > 100).max() and forecast.max() < 1361
    assert (cg.score(forecast, network).n == (zenith < 85).sum("time")).all()


def surfrad_dni(shared, station):
    return pd.read_csv(shared / "data" / "surfrad-dni" / f"{station}.csv.gz", index_col=0, parse_dates=True)


def test_cliper_of_dni_at_desert_rock_equals_a_pandas_computation(shared):
    table = surfrad_dni(shared, "dra").asfreq("15min")
    dni, sky, day = table["measured_DNI"], table["clear-sky_DNI"], table["zenith_angle"] < 85
    index = (dni / sky.where(day & (sky > 10))).clip(0, 2)
    mean, weight = index["2023"].mean(), index["2023"].corr(index["2023"].shift(4))
    error = ((mean + weight * (index.shift(4).fillna(mean) - mean)) * sky - dni)[day]["2024"].dropna()

    columns = {"value": "measured_DNI", "clear_sky": "clear-sky_DNI", "zenith": "zenith_angle"}
    network = cg.read(table.reset_index(), variable="dni", columns=columns, timezone="UTC", label="end")
    model = cg.fit(network.sel(time="2023"), methods="cliper", horizons="1h")
    scores = cg.backtest(model, network, test="2024").compute()
    assert scores.n.item() == error.size == pytest.approx(16_300, rel=0.01)
    assert scores.rmse.item() == pytest.approx(np.sqrt((error**2).mean()), rel=1e-3)


@pytest.mark.parametrize("station", SURFRAD)
def test_surfrad_dni_passes_quality_control_with_the_built_in_clear_sky(shared, station):
    dni = surfrad_dni(shared, station)["measured_DNI"].asfreq("15min")
    network = cg.quality_control(at_site("dni", dni, dni.index.values, *SURFRAD[station]))
    verdict = cg.station_verdicts(network)
    assert verdict.used.item() and verdict.usable_fraction.item() > 0.995


def test_a_network_keeps_its_variable_when_another_is_added(make_network):
    sun = make_network(stations=1, days=10)
    plant = cg.add_sun(xr.Dataset({"pv_power": sun.ghi.variable / 20}, sun.coords)).assign(ghi=sun.ghi)
    assert cg.fit(plant, methods="persistence", horizons="1h").attrs["variable"] == "pv_power"
    with pytest.warns(cg.InputWarning, match="names neither"):
        assert cg.add_sun(plant.drop_attrs(deep=False)).attrs["variable"] == "ghi"


@pytest.mark.parametrize("lazy", [False, True])
def test_a_users_flags_survive_quality_control(make_network, lazy):
    network = make_network(stations=1, days=5)
    checked = cg.quality_control(network)
    checked["flags"][0, 10:13] = [2**12, 2**14 + 4, 4]
    provider = network.assign(flags=checked["flags"].drop_attrs())
    for flagged, expected in ((checked, [2**12, 2**14, 0]), (provider, [2**12, 2**14, 2**14])):
        flags = cg.quality_control(flagged.chunk() if lazy else flagged)["flags"]
        assert flags[0, 10:13].values.tolist() == expected and flags.dtype == np.int16


@pytest.mark.parametrize("placed", [True, False])
def test_daily_means_of_winter_are_daytime(make_network, placed):
    hourly = make_network(stations=2, days=10, start="2023-12-15 01:00")
    daily = resample(hourly if placed else hourly.reset_coords(drop=True), pd.Timedelta("1D"))
    np.testing.assert_allclose(daily.ghi, hourly.ghi.values.reshape(2, 10, 24).mean(axis=2), rtol=1e-5)
    assert ((daily.zenith > 65) & (daily.zenith < 75)).all()


def test_nearest_stations_cross_the_date_line_and_skip_the_unplaced():
    rows, km = nearest_stations(np.zeros(4), np.array([179.5, -179.5, np.nan, 0]), 2, within_km=500)
    assert rows.tolist() == [[0, 1], [1, 0], [2, 2], [3, 3]]
    assert km[:, 1] == pytest.approx([111.2, 111.2, np.inf, np.inf], rel=1e-3)
