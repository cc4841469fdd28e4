import numpy as np
import pandas as pd
import pvlib
import pytest

from cyclogrid.core.solar import SunPath, add_sun


@pytest.fixture
def bare(make_network):
    return make_network(days=20).drop_vars(["clear_sky", "zenith"])


@pytest.mark.parametrize("step", ["1h", "10min", "3h"])
@pytest.mark.parametrize(
    "place", [(-22.4, -49.0, 636), (78.9, 11.9, 10), (-17.8, 179.9, 0), (40, 254.8, 1689)]
)
def test_sun_and_clear_sky_agree_with_pvlib(make_network, place, step):
    network = make_network(stations=1, days=8, step=step, start="2024-02-25").drop_vars(
        ["clear_sky", "zenith"]
    )
    names = ("latitude", "longitude", "altitude")
    network = add_sun(network.assign_coords({n: ("station", [v]) for n, v in zip(names, place, strict=True)}))

    site = pvlib.location.Location(place[0], (place[1] + 180) % 360 - 180, altitude=place[2])
    ends, step = network.indexes["time"].tz_localize("UTC"), pd.Timedelta(step)
    points = SunPath(pd.DatetimeIndex(["2023"]), step).points
    clear_sky = [site.get_clearsky(ends - step * (i + 0.5) / points).ghi.values for i in range(points)]
    np.testing.assert_allclose(network.clear_sky[0], np.mean(clear_sky, axis=0), atol=0.1)
    np.testing.assert_allclose(network.zenith[0], site.get_solarposition(ends - step / 2).zenith, atol=0.002)


def test_a_users_own_clear_sky_is_kept(bare):
    network = add_sun(bare.assign(clear_sky=bare.ghi * 0 + 7))
    assert (network.clear_sky == 7).all()
    assert network.zenith.notnull().all()


def test_the_sun_stays_lazy_and_does_not_depend_on_chunks(bare):
    lazy = add_sun(bare.chunk(station=2))
    assert lazy.clear_sky.chunksizes["station"] == (2, 1)
    assert lazy.compute().identical(add_sun(bare))


@pytest.mark.parametrize("unit", ["s", "us"])
def test_the_time_unit_does_not_move_the_sun(bare, unit):
    other = bare.assign_coords(time=bare.indexes["time"].as_unit(unit))
    np.testing.assert_array_equal(add_sun(other).zenith, add_sun(bare).zenith)


def test_the_sun_steps_aside_without_positions_or_irradiance(bare):
    assert "zenith" not in add_sun(bare.drop_vars(["latitude", "longitude"]))
    assert "zenith" not in add_sun(bare.rename(ghi="wind_speed"))


def test_a_pv_plant_gets_its_zenith_and_no_clear_sky_of_irradiance(bare):
    plants = add_sun(bare.rename(ghi="pv_power"))
    assert set(plants) == {"pv_power", "zenith"}
    np.testing.assert_array_equal(plants.zenith, add_sun(bare).zenith)


def placed(network, **place):
    return add_sun(network.assign_coords({name: ("station", value) for name, value in place.items()}))


def test_a_missing_or_impossible_altitude_is_looked_up(bare):
    place = {"latitude": [37.7] * 3, "longitude": [-105.9] * 3}
    known = placed(bare, **place, altitude=[pvlib.location.lookup_altitude(37.7, -105.9)] * 3).clear_sky
    assert known.max() > 1.05 * placed(bare, **place, altitude=[0] * 3).clear_sky.max()
    np.testing.assert_array_equal(placed(bare, **place, altitude=[np.nan, -9999, 99999]).clear_sky, known)
    np.testing.assert_array_equal(placed(bare.drop_vars("altitude"), **place).clear_sky, known)


def test_an_impossible_position_costs_only_its_station(bare):
    network = placed(bare, latitude=[95, 40, bare.latitude[2]], longitude=[0, np.inf, bare.longitude[2]])
    assert network.clear_sky[:2].isnull().all() and network.zenith[:2].isnull().all()
    np.testing.assert_array_equal(network.clear_sky[2], add_sun(bare).clear_sky[2])


@pytest.mark.parametrize("step", ["6h", "12h", "1D"])
def test_a_long_interval_is_daytime_if_it_holds_sunshine_wherever_its_middle_falls(make_network, step):
    network = make_network(stations=4, days=365, step=step)[["ghi"]]
    network = placed(network, latitude=[40, 52, -35, 80], longitude=[-116, 0, 150, 10])
    assert (network.zenith.values[network.clear_sky > 50] < 85).all()
    assert (network.zenith.values[network.clear_sky == 0] > 90).all()
    assert (network.zenith[3] > 90).any()


def test_the_sun_needs_nothing_of_pvlib_that_numba_would_restrict_to_scalars(bare, monkeypatch):
    expected = add_sun(bare)
    monkeypatch.delattr(pvlib.spa, "atmospheric_refraction_correction")
    assert add_sun(bare).identical(expected)
