import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid import fill_gaps, interpolate
from cyclogrid.core.network import accepted, scorable
from cyclogrid.spatial.field import clear_sky_at_places
from cyclogrid.spatial.interpolation import leave_one_out
from cyclogrid.spatial.places import Places, ground_altitude

OUT = np.arange(24) % 4 == 0


@pytest.fixture(scope="module")
def network(make_network):
    """Simulated clouds that are alike over some 150 km."""
    network = make_network(stations=24, days=40)
    north, east = network.latitude.values, 0.77 * network.longitude.values
    correlation = np.exp(-np.hypot(north[:, None] - north, east[:, None] - east) / 1.4)
    shocks = np.random.default_rng(0).normal(size=network.ghi.shape)
    for step in range(1, shocks.shape[1]):
        shocks[:, step] = 0.9 * shocks[:, step - 1] + 0.44 * shocks[:, step]
    index = 0.65 + 0.4 * np.tanh(0.6 * np.linalg.cholesky(correlation) @ shocks)
    return network.assign(ghi=network.ghi.copy(data=(index * network.clear_sky.values).astype(np.float32)))


@pytest.fixture(scope="module")
def kept(network):
    return network.isel(station=~OUT)


@pytest.fixture(scope="module")
def sites(network):
    return network.isel(station=OUT)


@pytest.fixture(scope="module")
def model(kept):
    return cg.fit(kept.isel(time=slice(480)), methods="cliper,smart_persistence", horizons="1h,3h")


def rmse(estimate, network):
    return float(np.sqrt(((estimate - scorable(network)) ** 2).mean()))


def with_gaps(network, share=0.2):
    return network.assign(ghi=network.ghi.where(np.random.default_rng(1).random(network.ghi.shape) > share))


def test_the_clear_sky_and_altitude_of_many_places_are_those_of_one(network):
    from pvlib.location import lookup_altitude

    places = [network[name].values for name in ("latitude", "longitude", "altitude")]
    rows = np.arange(0, 960, 7)
    ours = clear_sky_at_places(Places(*places), network.time.values[rows], pd.Timedelta("1h"), "ghi")
    np.testing.assert_allclose(ours.T, network.clear_sky[:, rows], atol=0.05)
    assert ground_altitude(*places[:2]).tolist() == list(map(lookup_altitude, *places[:2], strict=True))


def test_one_index_everywhere_gives_each_place_that_share_of_its_own_clear_sky(network, kept):
    high = network.isel(station=[0, 4]).assign_coords(altitude=("station", [0, 3000]))
    estimate = interpolate(0.7 * kept.clear_sky, kept, to=high)
    assert estimate.dims == ("station", "time") and estimate.station.values.tolist() == ["S0", "S4"]
    np.testing.assert_allclose(estimate, 0.7 * cg.add_sun(high[["ghi"]]).clear_sky, atol=0.1)


def test_kriging_beats_the_networks_mean_and_knows_its_error(kept, sites):
    result = interpolate(kept.ghi, kept, to=sites, standard_error=True)
    assert rmse(result.ghi, sites) < 0.8 * rmse(kept.ghi.mean("station"), sites)
    within = (abs(result.ghi - sites.ghi) < result.ghi_standard_error).where(sites.zenith < 85)
    assert within.mean() == pytest.approx(0.68, abs=0.07)
    assert (result.where(sites.clear_sky == 0).max().to_dataarray() == 0).all()


def test_the_standard_error_of_a_forecast_includes_the_forecasts_own_error(kept, sites, model):
    forecasts = cg.forecast(model, kept)
    result = interpolate(forecasts, kept, to=sites, standard_error=True)
    assert result[forecasts.name].dims == forecasts.dims
    estimate, error = result.values()
    within = (abs(estimate - sites.ghi) < error).where(sites.zenith < 85).mean(["station", "time"])
    np.testing.assert_allclose(within, 0.68, atol=0.07)

    live = interpolate(
        cg.forecast_ahead(model, kept, at="2023-04-09T10:00"), kept, to=sites, standard_error=True
    )
    assert live.forecast.dims == ("method", "horizon", "station")
    then = error.sel(time=live.time, horizon=live.horizon)
    np.testing.assert_allclose(
        live.forecast_standard_error[0].mean("station"), then[0].mean("station"), rtol=0.3
    )


def test_a_live_forecast_at_a_site_sees_nothing_after_its_issue_time(kept, sites, model):
    ahead = cg.forecast_ahead(model, kept, at="2023-03-30T10:00")
    past = kept.sel(time=slice("2023-03-30T10:00"))
    xr.testing.assert_equal(
        *(interpolate(ahead, each, to=sites, standard_error=True) for each in (kept, past))
    )


@pytest.mark.parametrize("name", ["ghi", "wind_speed"])
def test_absent_stations_drop_out_exactly_as_in_pykrige(kept, sites, name):
    gappy = with_gaps(kept)[["ghi"]].rename(ghi=name)
    values = gappy[name][:, 100:124].copy()
    values[1:, 8], values[:, 9] = np.nan, np.nan
    ours, theirs = (
        interpolate(values, gappy, to=sites, standard_error=True, engine=engine)
        for engine in ("batched", "pykrige")
    )
    xr.testing.assert_allclose(ours, theirs, atol=0.01)
    assert ours[name][:, 9].isnull().all() and ours[name][:, 10:].notnull().all()


def test_leaving_a_station_out_is_interpolating_without_its_values(kept):
    gappy = with_gaps(kept)
    without = interpolate(gappy.ghi.where(gappy.station != "S1"), gappy, to=kept.isel(station=[0]))
    np.testing.assert_allclose(leave_one_out(gappy.ghi, gappy).ghi[:1], without, atol=0.01)


@pytest.mark.parametrize("mark", ["flags", "filled"])
def test_a_flagged_or_filled_value_has_no_effect(kept, sites, mark):
    marked = kept.assign({mark: xr.zeros_like(kept.ghi, np.int16)}).copy(deep=True)
    marked[mark][3, 200:300], marked.ghi[3, 200:300] = 1, 1500
    blank = kept.assign(ghi=accepted(marked))
    xr.testing.assert_equal(
        interpolate(marked.ghi, marked, to=sites), interpolate(blank.ghi, blank, to=sites)
    )


@pytest.mark.parametrize("name", ["ghi", "wind_speed"])
def test_damaged_stations_cost_only_themselves(kept, sites, name):
    sound = kept[["ghi"]].rename(ghi=name).copy(deep=True)
    sound[name][1, ::3] = np.nan
    damaged = sound.copy(deep=True)
    damaged[name][1, ::3], damaged.latitude[0] = np.inf, np.nan
    sound = sound.isel(station=slice(1, None))
    xr.testing.assert_equal(interpolate(damaged, damaged, to=sites), interpolate(sound, sound, to=sites))
    np.testing.assert_allclose(fill_gaps(damaged)[name][1:], fill_gaps(sound)[name], atol=0.01)


def test_it_is_lazy_and_does_not_depend_on_chunks(kept, sites, monkeypatch):
    gappy = with_gaps(kept)
    expected = interpolate(gappy.ghi, gappy, to=sites, standard_error=True), fill_gaps(gappy)
    monkeypatch.setattr("cyclogrid.spatial.interpolation._BLOCK_VALUES", 5000)
    monkeypatch.setattr("cyclogrid.spatial.interpolation._BLOCK_PLACES", 4)
    lazy = gappy.chunk(station=5)
    with dask.config.set(scheduler=lambda *args, **options: pytest.fail("computed")):
        results = interpolate(lazy.ghi, lazy, to=sites, standard_error=True), fill_gaps(lazy)
    for result, eager in zip(results, expected, strict=True):
        xr.testing.assert_allclose(result.compute(), eager, atol=0.01)


def test_sites_come_from_a_file_or_a_table_and_a_far_one_is_marked(kept, tmp_path):
    table = pd.DataFrame({"latitude": [40, 48], "longitude": [-3.5, 2]}, ["farm", "Paris"])
    table.rename_axis("station").to_csv(tmp_path / "sites.csv")
    with pytest.warns(cg.InputWarning, match="Far from every station.*: Paris"):
        first, second = (interpolate(kept.ghi, kept, to=to) for to in (table, tmp_path / "sites.csv"))
    xr.testing.assert_equal(first, second)
    assert first.far.to_series().to_dict() == {"farm": False, "Paris": True}
    assert first.altitude[0] > 400 and first.distance[1] > 700


def test_a_cell_of_a_grid_is_a_site_there(kept, tmp_path):
    grid = xr.Dataset(coords={"latitude": [39.5, 40, 40.5], "longitude": [-4, -3]})
    noon = kept.ghi.sel(time="2023-03-05T12:00")
    cells = interpolate(noon, kept, to=grid)
    assert cells.dims == ("latitude", "longitude")
    site = interpolate(noon, kept, to={"latitude": 40.5, "longitude": -4})
    assert cells.sel(latitude=40.5, longitude=-4) == pytest.approx(site.item())
    cg.save(cells, tmp_path / "grid.nc")
    np.testing.assert_equal(cg.load(tmp_path / "grid.nc").ghi.values, cells.values)


def test_temperature_follows_the_altitude_and_ignores_the_loss_of_a_warm_station(network):
    day = 5 * np.sin(2 * np.pi * network.time.dt.hour / 24)
    warmth = day - 0.0065 * network.altitude + 3.0 * (network.station == "S1")
    whole = warmth.T.to_dataset(name="temperature")
    kept = whole.isel(station=~OUT)
    estimate = interpolate(kept.temperature, kept, to=whole.isel(station=OUT))
    assert abs(estimate - warmth).mean() < 0.5 and estimate.min() < 0
    lost = interpolate(kept.temperature.where(kept.station != "S1"), kept, to=whole.isel(station=OUT))
    np.testing.assert_allclose(lost, estimate, atol=1e-3)


def test_power_is_kriged_as_a_share_of_capacity(kept):
    capacity = xr.Variable("station", np.arange(1.0, 19))
    farms = (0.4 + 0 * kept[["ghi"]]).rename(ghi="wind_power").assign_coords(capacity=capacity) * capacity
    site = xr.Dataset(coords={"latitude": 40.0, "longitude": -3.5})
    np.testing.assert_allclose(interpolate(farms, farms, to=site), 0.4, rtol=1e-4)
    np.testing.assert_allclose(interpolate(farms, farms, to=site.assign(capacity=50)), 20, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda ghi: ghi.mean("time"), "use cyclogrid.krige"),
        (lambda ghi: ghi[:2], "there are 2"),
        (lambda ghi: ghi.expand_dims(quantile=[0.5]), "too narrow"),
    ],
)
def test_values_that_cannot_be_interpolated_give_the_reason(kept, sites, change, cause):
    with pytest.raises(cg.InputError, match=cause):
        interpolate(change(kept.ghi), kept, to=sites)


def test_a_gap_takes_the_stations_own_scale_and_is_never_scored(network):
    low = network.assign(ghi=network.ghi * xr.where(network.station == "S0", 0.7, 1))
    gappy = low.copy(deep=True)
    gappy.ghi[0, 600:] = np.nan
    whole = fill_gaps(gappy)
    assert whole.ghi[0, 600:].mean() == pytest.approx(low.ghi[0, 600:].mean().item(), rel=0.06)
    xr.testing.assert_equal(whole.filled, gappy.ghi.isnull().rename("filled"))
    xr.testing.assert_equal(scorable(whole), scorable(gappy))
    xr.testing.assert_equal(fill_gaps(whole), whole)


def test_a_short_gap_is_filled_better_than_from_the_neighbours_alone(network):
    gappy = with_gaps(network, 0.05)
    gaps = gappy.ghi.isnull()
    kriged = leave_one_out(gappy.ghi, gappy).ghi
    assert rmse(fill_gaps(gappy).ghi.where(gaps), network) < 0.6 * rmse(kriged.where(gaps), network)


def test_a_station_with_no_position_is_filled_from_its_own_history(network):
    alone = network[["ghi"]].isel(station=[0]).reset_coords(drop=True).rename(ghi="load")
    gappy = alone.where(xr.Variable("time", np.arange(960) % 7 > 0))
    assert abs(fill_gaps(gappy) - alone)["load"].max(skipna=False) < 0.3 * alone["load"].max()


def test_in_brazil_a_quarter_of_the_stations_is_known_from_the_others(southeast68):
    errors = []
    for fold in range(4):
        out = np.arange(68) % 4 == fold
        kept, observed = southeast68.isel(station=~out), scorable(southeast68)[out].sel(time="2024")
        estimate = interpolate(kept.ghi.sel(time="2024"), kept, to=observed, train="2022/2023")
        errors.append(np.sqrt(((estimate - observed) ** 2).mean("time")) / observed.mean("time"))
    assert np.mean(errors) < 0.31


def test_a_covariate_is_kriged_as_what_it_is_and_not_as_the_measured_variable(kept, sites):
    noise = np.random.default_rng(0).normal(0, 0.5, kept.ghi.shape)
    both = kept.assign(temperature=(kept.ghi.dims, noise - 5, {"units": "degC"}), flags=1 + 0 * kept.ghi)
    both.attrs["covariates"] = "temperature"
    for values, network in ((both.temperature, both), (both.temperature.rename(None), kept)):
        there = interpolate(values, network, to=sites)
        assert abs(there + 5).max(skipna=False) < 1.5 and there.units == "degC"
    with pytest.raises(cg.InputError, match="angle"):
        interpolate(both.temperature.rename("wind_direction").assign_attrs(units="degree"), kept, to=sites)


@pytest.mark.parametrize(("name", "index"), [("dni", 0.7), ("dhi", 3.0)])
def test_each_irradiance_is_kriged_against_its_own_clear_sky(network, name, index):
    whole = cg.add_sun(network.ghi.drop_attrs().rename(name).to_dataset())
    whole[name] = index * whole.clear_sky
    kept, sites = whole.isel(station=~OUT), whole.isel(station=OUT)
    ratio = interpolate(kept[name], kept, to=sites) / sites.clear_sky.where(sites.zenith < 70)
    assert ratio.median() == pytest.approx(index, rel=0.03)


def test_a_plants_estimates_are_zero_in_the_dark_and_within_its_capacity(kept, sites):
    power = (kept.ghi / 8).clip(max=50).drop_attrs().rename("pv_power")
    plants = cg.add_sun(power.to_dataset().assign_coords(capacity=("station", np.full(18, 50.0))))
    gappy = plants.copy(deep=True)
    gappy.pv_power[0, 100:500], gappy.pv_power[:, 600:700] = np.nan, np.nan
    filled, shares = fill_gaps(gappy).pv_power, interpolate(plants.pv_power, plants, to=sites)
    assert (filled.min(), filled.max(), filled.where(kept.zenith > 102).max()) == (0, 50, 0)
    assert (shares.min(), shares.max(), shares.where(sites.zenith > 102).max()) == (0, 1, 0)


def test_a_table_of_sites_with_capacities_gets_the_plants_unit(kept):
    power = xr.full_like(kept.ghi, 100).drop_attrs().assign_attrs(units="kW").rename("wind_power")
    farms = power.to_dataset().assign_coords(capacity=("station", np.full(18, 400.0)))
    table = pd.DataFrame(
        {"station": ["a", "b"], "latitude": 40, "longitude": -3.5, "capacity (MW)": [2, None]}
    )
    with pytest.warns(cg.InputWarning, match="no capacity.*: b"):
        there = interpolate(farms.wind_power, farms, to=table)
    assert there.units == "kW" and there[1].isnull().all()
    np.testing.assert_allclose(there[0], 500, rtol=1e-4)
