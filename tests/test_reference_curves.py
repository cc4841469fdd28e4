"""The learned clear sky and a PV plant's curve. The plants are simulated with pvlib."""

import dask
import numpy as np
import pandas as pd
import pvlib
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.prepare.reference_curves import learn_curve, with_reference_curve


def fit_curve(train):
    return learn_curve(train, learned=True)


def curve_of(parameters, network):
    return with_reference_curve(parameters, network)["clear_sky"]


def plant(latitude=40.0, tilt=30, azimuth=180, limit=np.inf, days=365, unit=1.0):
    """A plant under passing clouds with a week's outage, and its output under a clear sky."""
    ends = pd.date_range("2023-01-01", periods=48 * days, freq="30min", unit="ns")
    middle, place = ends.tz_localize("UTC") - pd.Timedelta("15min"), pvlib.location.Location(latitude, 20)
    sun, sky = place.get_solarposition(middle), place.get_clearsky(middle)
    if tilt == "tracker":
        tracker = pvlib.tracking.singleaxis(sun.apparent_zenith, sun.azimuth, max_angle=60).fillna(0)
        tilt, azimuth = tracker.surface_tilt, tracker.surface_azimuth
    light = pvlib.irradiance.get_total_irradiance(tilt, azimuth, sun.zenith, sun.azimuth, **sky).poa_global
    cloud = np.random.default_rng(0).uniform(0.2, 1.8, 8 * days).repeat(6).clip(max=1)
    cloud[960:1300] = 0
    power, clear = (unit * np.minimum(share * light.to_numpy(), limit) for share in (cloud, 1))
    places = {"latitude": ("station", [latitude]), "longitude": ("station", [20.0])}
    return xr.Dataset(
        {"pv_power": (("station", "time"), [power])}, {"station": ["P"], "time": ends, **places}
    ), clear


def misfit(curve, clear):
    return np.sqrt(np.mean((curve.values[0] - clear)[clear > 0] ** 2)) / clear.max()


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"latitude": -33.0, "azimuth": 20, "unit": 1e-6},
        {"latitude": 0.0, "tilt": 10, "azimuth": 0, "unit": 1e6},
        {"tilt": 35, "azimuth": 250},
        {"tilt": "tracker"},
        {"limit": 650},
    ],
    ids=str,
)
def test_a_plants_curve_is_found_from_its_output_alone(design):
    network, clear = plant(**design)
    curve = curve_of(fit_curve(network), network)
    assert misfit(curve, clear) < 0.05
    assert curve.min() == 0
    assert curve.max() == pytest.approx(clear.max(), rel=0.001 if "limit" in design else 0.07)


def test_a_winters_highest_output_is_no_ceiling_for_the_summer():
    network, clear = plant(tilt=15, days=180)
    parameters = fit_curve(network.sel(time=slice("2023-02")))
    assert misfit(curve_of(parameters, network.assign(pv_power=network.pv_power * np.nan)), clear) < 0.06


def test_a_plant_without_output_or_position_has_no_curve_and_costs_no_other():
    network, _ = plant(days=40)
    plants = network.isel(station=[0, 0, 0]).assign_coords(station=["idle", "lost", "P"]).copy(deep=True)
    plants.pv_power[0], plants.latitude.values[1] = 0, np.nan
    curve = curve_of(fit_curve(plants), plants.isel(station=[2, 1, 0]))
    assert curve[1:].isnull().all()
    np.testing.assert_array_equal(curve[:1], curve_of(fit_curve(network), network))


def test_the_learned_sky_takes_in_scale_and_a_winter_afternoons_shade(make_network):
    network = make_network(stations=2, days=730)
    shaded = (network.time.dt.hour >= 15) & network.time.dt.month.isin([10, 11, 12, 1, 2])
    truth = network.clear_sky * xr.DataArray([0.8, 1.1], dims="station") * xr.where(shaded, 0.5, 1)
    network["ghi"] = truth * np.random.default_rng(0).uniform(0.2, 1.5, truth.shape).clip(max=1)
    ahead = network.sel(time="2024-12").assign(ghi=lambda part: part.ghi * np.nan)
    curve = curve_of(fit_curve(network.sel(time=slice("2024-02"))), ahead)
    day = ahead.zenith < 80
    np.testing.assert_allclose(curve.where(day), truth.sel(time="2024-12").where(day), rtol=0.01)


def test_unseen_seasons_borrow_and_an_empty_or_unknown_station_keeps_the_model(make_network):
    network = make_network(days=120)
    network["ghi"] = 0.7 * network.clear_sky.where(network.station != "S1")
    parameters = fit_curve(network.isel(station=[1, 0], time=slice(24 * 30)))
    ratio = (curve_of(parameters, network) / network.clear_sky).sel(time="2023-06-21 12:00")
    np.testing.assert_allclose(ratio, [0.7, 1, 1], rtol=1e-5)


@pytest.mark.parametrize("name", ["ghi", "pv_power"])
def test_a_curve_is_lazy_whatever_the_chunks_and_skips_flagged_samples(make_network, name):
    network = make_network()[["ghi"]].rename(ghi=name)
    network[name][:, 240:480] = 5000
    lazy = cg.quality_control(network.chunk(station=2).assign_coords(network.coords))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        found = curve_of(fit_curve(lazy), lazy)
    blank = network.where(lazy["flags"].compute() == 0)
    np.testing.assert_allclose(found, curve_of(fit_curve(blank), blank), rtol=1e-5)
    assert found.max() < 1000


def test_a_sky_is_learned_only_for_irradiance_with_positions(make_network):
    network = make_network()[["ghi"]]
    with pytest.raises(cg.InputError, match="irradiance only"):
        fit_curve(network.rename(ghi="load"))
    with pytest.raises(cg.InputError, match="`stations=`"):
        fit_curve(network.drop_vars("latitude"))


def test_on_real_stations_the_learned_sky_sharpens_cliper(southeast68):
    training = {"time": slice("2023")}
    curve = curve_of(fit_curve(southeast68.sel(training)), southeast68)
    network = southeast68.assign(clear_sky=curve)
    model = cg.fit(network.sel(training), methods="cliper", horizons="1h,3h,6h")
    assert (cg.backtest(model, network, test="2024").nrmse.mean("station") < [0.255, 0.360, 0.418]).all()
