import contextlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pykrige import OrdinaryKriging

from cyclogrid import InputError, InputWarning, krige
from cyclogrid.core.network import scorable
from cyclogrid.core.sphere import KM_PER_DEGREE
from cyclogrid.plot.maps import NO_STRUCTURE
from cyclogrid.spatial.kriging import MAX_SITES_AT_ONCE, NEIGHBOURS
from cyclogrid.spatial.surfaces import skill_sampling_error

FIXED = {"model": "spherical", "range": 400, "partial_sill": 2, "nugget": 0.3}


def stations(count=40, noise=0.2, seed=0):
    """A smooth field with noise, at random places between 36 and 43°N and between 8°W and 2°E."""
    random = np.random.default_rng(seed)
    latitude, longitude = random.uniform(36, 43, count), random.uniform(-8, 2, count)
    values = np.sin(latitude / 1.5) + np.cos(longitude / 2) + noise * random.normal(size=count)
    coords = {
        "station": [f"S{number}" for number in range(count)],
        "latitude": ("station", latitude),
        "longitude": ("station", longitude),
    }
    return xr.DataArray(values, coords, "station", "z", {"units": "m"})


def recorded_variogram(maps):
    return {key: maps[f"z_variogram_{key}"].item() for key in FIXED}


def pykrige_of(values, variogram):
    parameters = {"psill": variogram["partial_sill"], "nugget": variogram["nugget"]}
    return OrdinaryKriging(
        values.longitude.values,
        values.latitude.values,
        values.values,
        variogram["model"],
        {**parameters, "range": variogram["range"] / KM_PER_DEGREE},
        coordinates_type="geographic",
    )


def assert_equals_pykrige(maps, values, **options):
    reference = pykrige_of(values, recorded_variogram(maps))
    estimate, variance = reference.execute("grid", maps.longitude.values, maps.latitude.values, **options)
    tolerance = 1e-6 * np.ptp(values.values)
    np.testing.assert_allclose(maps.z, estimate, rtol=0, atol=tolerance)
    np.testing.assert_allclose(maps.z_standard_error, np.sqrt(variance), rtol=0, atol=tolerance)


@pytest.mark.parametrize("engine", ["pykrige", "batched"])
@pytest.mark.parametrize("variogram", [None, "exponential", "spherical", "gaussian", FIXED])
def test_the_recorded_variogram_gives_the_same_map_in_pykrige(variogram, engine):
    maps = krige(stations(), engine=engine, variogram=variogram, grid_step=0.4, max_distance=np.inf)
    assert_equals_pykrige(maps, stations())
    assert variogram in (None, maps.z_variogram_model.item(), pytest.approx(recorded_variogram(maps)))


def test_a_large_network_is_kriged_from_nearby_stations_as_in_pykrige():
    values = stations(MAX_SITES_AT_ONCE + 50)
    maps = krige(values, engine="batched", grid_step=0.7, max_distance=np.inf)
    assert_equals_pykrige(maps, values, backend="loop", n_closest_points=NEIGHBOURS)
    assert 0.18 < maps.z_loo_rmse < 0.26


@pytest.mark.parametrize(("count", "regions"), [(40, None), (40, 2), (MAX_SITES_AT_ONCE + 20, None)])
def test_the_engines_agree_on_weighted_stations_with_gaps(count, regions):
    values = xr.concat([stations(count), stations(count, noise=1)], "draw")
    values[1, :3] = np.nan
    values["usable_fraction"] = "station", np.random.default_rng(0).uniform(0.2, 1, count)
    ours, theirs = (
        krige(values, engine=name, regions=regions, grid_step=1) for name in ("batched", "pykrige")
    )
    xr.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_pykrige_makes_a_single_surface_and_not_a_set_of_them(monkeypatch):
    calls, execute = [], OrdinaryKriging.execute
    monkeypatch.setattr(OrdinaryKriging, "execute", lambda *args: calls.append(1) or execute(*args))
    many = stations().expand_dims(draw=3)
    krige(many, grid_step=1)
    assert not calls
    krige(xr.Dataset({"many": many, "one": stations()}), grid_step=1)
    assert len(calls) == 1


def test_without_structure_stations_weigh_as_their_shares_of_data():
    share = np.linspace(0.3, 1, 40)
    values = stations().assign_coords(usable_fraction=("station", share))
    maps = krige(values, variogram=FIXED | {"partial_sill": 0}, grid_step=2, max_distance=np.inf)
    np.testing.assert_allclose(maps.z, np.average(values, weights=share), atol=1e-6)


def test_a_station_with_a_large_sampling_error_hardly_moves_the_map():
    values, error = stations(), xr.full_like(stations(), 0.1)
    moved, error[0] = values + 3 * (values.station == "S0"), 0.7

    def shift(**options):
        first, second = (
            krige(z.rename("z"), variogram=FIXED, grid_step=0.3, **options) for z in (values, moved)
        )
        return abs(first.z - second.z).max()

    assert shift(sampling_error=error) < 0.2 * shift()


def test_the_nugget_is_at_least_the_sampling_variance():
    values = stations(noise=0.05)
    assert krige(values, grid_step=2).z_variogram_nugget < 0.2**2
    assert krige(values, grid_step=2, sampling_error=xr.full_like(values, 0.2)).z_variogram_nugget >= 0.2**2


@pytest.mark.parametrize("shared", [0, 0.75])
def test_sampling_error_that_stations_share_is_not_a_nugget(shared):
    random = np.random.default_rng(0)
    residual = shared**0.5 * random.normal(size=200) + (1 - shared) ** 0.5 * random.normal(size=(40, 200))
    scores = xr.ones_like(stations()).to_dataset(name="skill_standard_error")
    scores["block_error"] = ("station", "block"), 10 + residual
    scores["block_reference_error"] = xr.ones_like(scores.block_error)
    np.testing.assert_allclose(skill_sampling_error(scores) ** 2, 1 - shared, atol=0.06)


@pytest.mark.parametrize("name", ["mean_ghi", "wind_speed", "output", "skill"])
def test_only_a_signed_quantity_overshoots_below_zero(name):
    values = stations(noise=0).clip(0).rename(name)
    lowest = krige(values, variogram=FIXED | {"model": "gaussian"}, grid_step=0.3)[name].min()
    assert lowest < 0 if name == "skill" else lowest == 0


@pytest.mark.parametrize(
    ("latitude", "longitude", "value", "warning"),
    [
        (np.nan, -3, 1, None),
        (47, 9, np.nan, None),
        (47, 9, -np.inf, None),
        (0, 0, 50, "far from all other"),
        (-40, 177, 50, "far from all other"),
        (4012, -3, 1, "impossible position"),
        (40, np.inf, 1, "impossible position"),
    ],
)
def test_a_damaged_station_costs_only_itself(latitude, longitude, value, warning):
    values = stations()
    values[0], values.latitude[0], values.longitude[0] = value, latitude, longitude
    with pytest.warns(InputWarning, match=f"{warning}.*S0") if warning else contextlib.nullcontext():
        maps = krige(values, engine="batched")
    names = ["z", "z_standard_error", "z_loo_rmse"]
    xr.testing.assert_equal(maps[names], krige(stations()[1:], engine="batched")[names])


def test_bounds_take_in_a_station_far_from_the_others():
    values = stations()
    values.latitude[0], values.longitude[0] = 28, -16
    maps = krige(values, bounds=(-18, 26, 4, 44), grid_step=1)
    assert maps.z.sel(latitude=28, longitude=-16).notnull()


@pytest.mark.parametrize(("west", "east"), [(-179, -70), (70, 179.5), (181, 290), (172, 290), (100, 185)])
def test_most_of_a_wide_map_has_ordinary_longitudes(west, east):
    values = stations().assign_coords(longitude=("station", np.linspace(west, east, 40)))
    axis = krige(values, grid_step=2).longitude
    assert (abs(axis) <= 180).mean() > (0.75 if west < 180 < east else 0.999)
    assert axis.min() < (west + east) / 2 - 360 * (west + east > 360) < axis.max()


def test_the_leave_one_out_error_is_that_of_leaving_each_station_out():
    values = stations(15)
    errors = [
        pykrige_of(values.drop_isel(station=row), FIXED).execute(
            "points", left_out.longitude.item(), left_out.latitude.item()
        )[0][0]
        - left_out.item()
        for row, left_out in enumerate(values)
    ]
    maps = krige(values, variogram=FIXED, grid_step=1)
    assert maps.z_loo_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))))


def test_the_errors_foretell_the_errors_at_new_stations():
    everyone = stations(700, noise=0.3)
    maps, new = krige(everyone[:200]), everyone[200:]
    places = {name: new[name].variable for name in ("latitude", "longitude")}
    there = maps[["z", "z_standard_error"]].interp(places)
    error = there.z.values - new.values
    assert np.sqrt(np.nanmean(error**2)) == pytest.approx(maps.z_loo_rmse.item(), rel=0.15)
    assert np.nanstd(error / there.z_standard_error.values) == pytest.approx(1, rel=0.15)


def test_mean_irradiance_in_brazil_is_mapped_within_28_watts(southeast68):
    maps = krige(scorable(southeast68).mean("time"))
    assert maps.ghi_spread == pytest.approx(44, abs=0.5)
    assert maps.ghi_loo_rmse <= 28


def test_values_without_structure_have_an_error_as_large_as_their_spread():
    noise = stations().expand_dims(draw=200).copy(data=np.random.default_rng(1).normal(size=(200, 40)))
    maps, smooth = krige(noise, grid_step=2), krige(stations(), grid_step=2)
    # Had each station helped to choose its own variogram, the mean would be under one.
    assert (maps.z_loo_rmse / maps.z_spread).mean() > 1
    assert (maps.z_loo_rmse > NO_STRUCTURE * maps.z_spread).mean() > 0.95
    assert smooth.z_loo_rmse < 0.5 * smooth.z_spread


def test_two_stations_at_one_position_are_merged():
    values = stations()
    twins = xr.concat([values, values[:1].assign_coords(station=["twin"])], "station")
    twins[[0, -1]] += [1, -1]
    xr.testing.assert_allclose(krige(twins).z, krige(values).z, atol=1e-6)


def test_missing_values_are_dropped_and_counted_surface_by_surface():
    values = stations().expand_dims(method=["whole", "gappy", "empty"]).copy()
    values[1, :3], values[2] = [np.nan, np.inf, np.nan], np.nan
    options = {"variogram": FIXED, "bounds": (-8, 36, 2, 43), "grid_step": 0.5, "max_distance": 300}
    maps = krige(values, **options)
    assert maps.z_missing_count.values.tolist() == [0, 3, 40]
    assert maps.z_station_count.values.tolist() == [40, 37, 0]
    np.testing.assert_allclose(maps.z.sel({"method": "gappy"}), krige(stations()[3:], **options).z, atol=1e-6)
    assert maps.z.sel({"method": "empty"}).isnull().all()


def test_an_unused_station_is_listed_and_has_no_effect():
    values = stations().assign_coords(used=("station", np.arange(40) > 0))
    values[0], values.latitude[0] = 1000, 60
    maps = krige(values)
    xr.testing.assert_equal(maps.z, krige(stations()[1:]).z)
    assert maps.used.values.tolist() == values.used.values.tolist()
    assert np.isnan(maps.z_at_station[0])
    assert (maps.z_station_count, maps.z_missing_count) == (39, 0)


def test_one_value_everywhere_gives_a_constant_map():
    maps = krige(xr.full_like(stations(), 0.25), max_distance=np.inf)
    assert (maps.z == 0.25).all()
    assert (maps.z_standard_error == 0).all()
    assert maps.z_loo_rmse == 0


def test_the_date_line_makes_no_difference():
    values = stations()
    moved = values.assign_coords(longitude=(values.longitude + 183 + 180) % 360 - 180)
    assert moved.longitude.min() < -175 and moved.longitude.max() > 175
    here, there = krige(values), krige(moved)
    np.testing.assert_allclose((there.longitude - 183 + 180) % 360 - 180, here.longitude, atol=1e-9)
    np.testing.assert_allclose(there.z, here.z, atol=1e-6)
    assert krige(moved, bounds=(176, 37, -176, 42), grid_step=1).longitude.values.tolist() == [
        *range(176, 185)
    ]


def test_cells_far_from_every_station_are_blank():
    values = stations()
    maps = krige(values, bounds=(-20, 30, 10, 50), grid_step=0.5, max_distance=150)
    north, east = np.radians(maps.latitude), np.radians(maps.longitude)
    site_north, site_east = (np.radians(values[name].variable) for name in ("latitude", "longitude"))
    cosine = np.sin(north) * np.sin(site_north) + np.cos(north) * np.cos(site_north) * np.cos(
        east - site_east
    )
    xr.testing.assert_equal(maps.z.notnull(), 6371 * np.arccos(cosine).min("station") <= 150)


def test_a_surface_depends_neither_on_the_others_nor_on_order_nor_on_chunks():
    first = stations()
    both = xr.concat([first, first**2], pd.Index(["a", "b"], name="method"))
    maps = krige(both.isel(station=slice(None, None, -1)).T.chunk(station=7))
    np.testing.assert_allclose(maps.sel({"method": "b"}).z, krige(first**2).z, atol=1e-6)


@pytest.fixture(scope="module")
def two_regions():
    """Smooth values in the west and noisy ones in the east."""
    values = stations(120, noise=0)
    east = values.longitude.values > -3
    noisy = values + 1.5 * east * np.random.default_rng(0).normal(size=120)
    return noisy.assign_coords(region=("station", np.where(east, "east", "west")))


def test_each_region_gets_the_variogram_that_suits_it(two_regions):
    maps = krige(two_regions, regions="region")
    nugget = maps.z_variogram_nugget
    assert nugget.sel(region="east") > 10 * nugget.sel(region="west")
    error = maps.z_standard_error.sel(latitude=slice(37, 42))
    assert error.sel(longitude=slice(-1, 1)).mean() > 3 * error.sel(longitude=slice(-7, -5)).mean()


@pytest.mark.parametrize("regions", ["region", 3])
def test_regions_meet_without_a_seam(two_regions, regions):
    def largest_jumps(step):
        maps = krige(two_regions, regions=regions, bounds=(-7, 39, 1, 39 + step), grid_step=step)
        return abs(maps[["z", "z_standard_error"]].isel(latitude=0).diff("longitude")).max().to_dataarray()

    # A seam would stay as high however fine the grid.
    assert (largest_jumps(0.002) < 0.2 * largest_jumps(0.02)).all()


def test_a_region_with_few_stations_takes_the_networks_variogram(two_regions):
    values = two_regions.assign_coords(region=("station", ["small"] * 4 + ["large"] * 116))
    maps = krige(values, regions="region", grid_step=1)
    assert recorded_variogram(maps.sel(region="small")) == pytest.approx(recorded_variogram(krige(values)))
    assert maps.z_variogram_station_count.values.tolist() == [116, 120]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"grid_step": 0.0001}, "limits are 4,000,000 cells"),
        ({"grid_step": 1e-300}, "limits are"),
        ({"grid_step": 50}, "fewer than two cells"),
        ({"grid_step": np.inf}, "fewer than two cells"),
        ({"grid_step": np.nan}, "positive number of degrees"),
        ({"max_distance": -1}, "positive number of kilometres"),
        ({"bounds": (0, 44, 5, 36)}, "west, south, east and north"),
        ({"bounds": (100, 0, 110, 10)}, "No cell"),
        ({"variogram": "sperical"}, "Did you mean 'spherical'"),
        ({"variogram": {"model": "spherical"}}, "partial_sill"),
        ({"regions": "province"}, "no coordinate 'province'"),
        ({"engine": "pykriege"}, "Did you mean 'pykrige'"),
        ({"sampling_error": stations().expand_dims(draw=2)}, "same selection"),
        ({"regions": 0}, "number of clusters"),
    ],
)
def test_a_bad_setting_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        krige(stations(), **options)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (stations(4), "at least 5 usable stations"),
        (stations().assign_coords(used=("station", [False] * 40)), "and has 0"),
        (stations() * np.nan, "missing"),
        (stations().drop_vars("latitude"), "`stations=`"),
        (stations().assign_coords(latitude=stations().latitude + 55), "swapped"),
        (stations().mean(), "station dimension"),
    ],
)
def test_stations_that_cannot_be_mapped_give_the_reason(values, cause):
    with pytest.raises(InputError, match=cause):
        krige(values)
