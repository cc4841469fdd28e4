"""Other programs' NetCDF files, by the CF conventions and as they really come."""

import gzip
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid import InputError, InputWarning, read

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")
HOUR = np.timedelta64(1, "h")
SITES = pd.DataFrame({"station": ["Madrid", "Leeds"], "latitude": [40.4, 53.8], "longitude": [-3.7, -1.5]})


@pytest.fixture
def mast(tmp_path):
    """Writes wind speeds exactly as given, with no help from a library's encoding."""

    def write(values=(1, 2, 3, 4), times=None, time=None, dtype="f4", **attrs):
        with netCDF4.Dataset(tmp_path / "mast.nc", "w") as file:
            file.createDimension("time", len(values))
            stamps, wind = file.createVariable("time", "f8", "time"), file.createVariable("ws", dtype, "time")
            stamps[:], wind[:] = np.arange(len(values)) if times is None else times, values
            stamps.setncatts({"units": "hours since 2024-02-28 22:00"} | (time or {}))
            wind.setncatts({"units": "m s-1", "standard_name": "wind_speed"} | attrs)
        return tmp_path / "mast.nc"

    return write


@pytest.fixture
def grid():
    """Longitudes from 0 to 360 and latitudes that descend, with a speed that tells each cell's place."""
    coords = {"lat": np.arange(50.0, 29, -1), "lon": np.arange(360.0)}
    coords["time"] = pd.date_range("2024-01-01", periods=3, freq="h")
    cells = xr.Dataset(coords=coords)
    speed = cells.lat + cells.lon / 1000 + 0 * cells.time.dt.hour
    return speed.assign_attrs(units="m/s").to_dataset(name="wind_speed")


@pytest.mark.parametrize(
    ("values", "dtype", "attrs"),
    [
        ([-1, 0, 50, 99], "f4", {"valid_range": [0.0, 50.0]}),
        ([-1, 0, 50, 99], "f4", {"valid_min": 0.0, "valid_max": "50"}),
        ([-1, 0, 500, 501], "i2", {"valid_range": np.int16([0, 500]), "scale_factor": np.float32(0.1)}),
        ([-1, 0, 500, 501], "i2", {"valid_range": np.float32([0, 50]), "scale_factor": 0.1}),
        ([-32767, 0, 50, 99], "i2", {"valid_max": np.int16(50)}),
        ([-1, 0, -6, -5], "i1", {"valid_range": np.int8([0, -6]), "_Unsigned": "true", "scale_factor": 0.2}),
    ],
    ids=["range", "minimum and maximum", "packed", "packed, limits unpacked", "never written", "unsigned"],
)
def test_values_outside_the_valid_range_are_missing(mast, values, dtype, attrs):
    path = mast(values, dtype=dtype, **attrs)
    for source in (path, xr.load_dataset(path)):
        np.testing.assert_allclose(read(source).wind_speed[0], [np.nan, 0, 50, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("zone", "hour"),
    [("0:00", 22), ("UTC", 22), ("+01:00", 21), ("-6", 28), ("2:00", 20), ("+0530", 16.5), ("CET", 21)],
)
def test_a_zone_in_the_time_units_is_used_whatever_the_option_says(mast, zone, hour):
    path = mast(time={"units": f"hours since 2024-02-28 22:00:00 {zone}"})
    first = read(path, timezone="UTC+9").indexes["time"][0]
    assert first == pd.Timestamp("2024-02-28") + pd.Timedelta(hours=hour)


def test_a_calendar_without_leap_years_leaves_29_february_blank(mast):
    wind = read(mast(time={"calendar": "noleap"})).wind_speed[0].to_series().dropna()
    assert wind.index.strftime("%m-%d %H").tolist() == ["02-28 22", "02-28 23", "03-01 00", "03-01 01"]
    xr.testing.assert_equal(
        read(xr.load_dataset(mast(time={"calendar": "noleap"}))).time,
        read(mast(time={"calendar": "365_day"})).time,
    )


@pytest.mark.parametrize(
    ("attrs", "cause"),
    [
        ({"time": {"calendar": "360_day"}}, "calendar '360_day'"),
        ({"time": {"units": "hours since 2024-01-01 00:00 local"}}, "'local' as the zone"),
        ({"time": {"units": "months since 2024-01-01"}}, "months since"),
        ({"units": "Beaufort"}, "'Beaufort' is not a known unit"),
    ],
)
def test_what_is_stated_and_not_understood_is_refused_by_name(mast, attrs, cause):
    with pytest.raises(InputError, match=cause):
        read(mast(**attrs))


def test_a_point_value_stands_for_the_interval_around_it(mast):
    assert read(mast(cell_methods="time: point")).indexes["time"][0] == pd.Timestamp("2024-02-28 22:30")


def test_a_time_that_was_never_written_costs_only_its_row(mast):
    with pytest.warns(InputWarning, match="1 of its times"):
        wind = read(mast([1, 2, 3, 4, 5], times=[0, 1, 9.97e36, 3, 4])).wind_speed
    np.testing.assert_array_equal(wind[0], [1, 2, np.nan, 4, 5])


@pytest.mark.parametrize("minutes", [0, 20, 30, 60])
def test_bounds_give_the_interval_wherever_the_stamp_lies_in_it(tmp_path, clean, assert_clean, minutes):
    ends = clean.time.values
    stamps = ("time", ends - np.timedelta64(minutes, "m"), {"bounds": "edges"})
    foreign = clean[["ghi"]].assign(edges=(("time", "two"), np.stack([ends - HOUR, ends], 1)))
    encoding = {"time": {"units": "days since 1900-01-01", "dtype": "f8"}, "edges": {"dtype": "f8"}}
    foreign.assign_coords(time=stamps).to_netcdf(tmp_path / "a.nc", encoding=encoding)
    assert_clean(read(tmp_path / "a.nc"))


@pytest.mark.parametrize("restarts", ["daily", "never"])
def test_running_totals_become_each_hours_irradiance(clean, restarts):
    sums = clean.ghi.isel(time=slice(1, 97)).astype(float) * 3600
    days = sums.values.reshape(3, 4 if restarts == "daily" else 1, -1)
    totals = sums.copy(data=days.cumsum(-1).reshape(3, -1)).drop_attrs().assign_attrs(units="J m**-2")
    with pytest.warns(InputWarning, match="running totals"):
        network = read(totals.rename("ssrd"))
    np.testing.assert_allclose(network.ghi, sums / 3600, atol=0.01)


def test_a_grid_is_taken_at_the_stations_inside_it(tmp_path, grid):
    grid.to_netcdf(tmp_path / "grid.nc")
    sites = pd.concat([SITES, pd.DataFrame([["Lleida", 41.6, -0.4]], columns=SITES.columns)])
    with pytest.warns(InputWarning, match="'Leeds'.*outside the grid"):
        network = read(tmp_path / "grid.nc", stations=sites)
    np.testing.assert_allclose(network.wind_speed.sel(station=["Madrid", "Lleida"])[:, 0], [40.356, 42])
    assert network.longitude.sel(station="Madrid") == -3.7
    with pytest.raises(InputError, match=r"grid over latitude 30 to 50.*Give `stations=`"):
        read(grid)
    with pytest.raises(InputError, match="No station of `stations=`"):
        read(grid, stations=SITES[1:])


def test_a_projected_grid_in_a_file_for_each_hour_gives_the_same(tmp_path, grid):
    projected = grid.rename(lat="y", lon="x")
    projected["XLAT"], projected["XLONG"] = xr.broadcast(projected.y, projected.x)
    projected.XLAT.attrs["units"], projected.XLONG.attrs["units"] = "degrees_north", "degrees_east"
    for hour in range(3):
        projected.drop_vars(["x", "y"]).isel(time=hour).to_netcdf(tmp_path / f"{hour}.nc")
    xr.testing.assert_equal(read(tmp_path, stations=SITES[:1]), read(grid, stations=SITES[:1]))


def test_era5_is_read_at_a_point_and_from_a_grid(shared):
    folder = shared / "data/providers/era5"
    (point,) = folder.glob("era5_feedinlib*")
    raw = xr.load_dataset(point).squeeze()
    network = read(point)
    np.testing.assert_array_equal(network.time, raw.time)
    np.testing.assert_allclose(network.ghi[0], raw.ssrd / 3600, atol=1e-3)
    assert (network.latitude.item(), network.longitude.item()) == (54.25, 9)
    np.testing.assert_allclose(
        read(point, variable="wind_speed").wind_speed[0], np.hypot(raw.u10, raw.v10), 1e-6
    )
    with pytest.raises(InputError, match="Download every hour"):
        read(raw.isel(time=slice(None, None, 3)))
    berlin = pd.DataFrame({"station": ["Berlin"], "latitude": [52.52], "longitude": [13.4]})
    cell = xr.load_dataset(folder / "ERA5_example_data.nc").ssrd[:, 0, 1]
    np.testing.assert_allclose(
        read(folder / "ERA5_example_data.nc", stations=berlin).ghi[0], cell / 3600, atol=1e-3
    )


def test_netcdf_is_read_from_a_zip_and_from_gzip(tmp_path, clean, assert_clean):
    clean.isel(station=[0, 1]).to_netcdf(tmp_path / "a.nc")
    clean.isel(station=[2]).to_netcdf(tmp_path / "b.nc")
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.write(tmp_path / "a.nc", "a.nc")
        archive.writestr("short.nc", (tmp_path / "a.nc").read_bytes()[:5000])
    (tmp_path / "b.nc.gz").write_bytes(gzip.compress((tmp_path / "b.nc").read_bytes()))
    with pytest.warns(InputWarning, match=r"short\.nc in download\.zip"):
        assert_clean(read([tmp_path / "download.zip", tmp_path / "b.nc.gz"]), placed=True)


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "own times", "flat", "times as text"])
def test_each_layout_of_time_series_gives_the_same_network(tmp_path, clean, assert_clean, layout):
    count, times = clean.sizes["time"], np.tile(clean.time.values, (3, 1))
    sites = {name[:3]: ("site", clean[name].values) for name in ("latitude", "longitude", "altitude")}
    sites["code"] = ("site", clean.station.values, {"cf_role": "timeseries_id"})
    rows, owners = (
        {"ghi": ("obs", clean.ghi.values.ravel()), "time": ("obs", times.ravel())},
        np.repeat([0, 1, 2], count),
    )
    variables = {
        "contiguous": rows | sites | {"size": ("site", [count] * 3, {"sample_dimension": "obs"})},
        "indexed": rows | sites | {"owner": ("obs", owners, {"instance_dimension": "site"})},
        "own times": sites | {"ghi": (("site", "obs"), clean.ghi.values), "time": (("site", "obs"), times)},
        "flat": rows | {name: ("obs", values[owners]) for name, (_, values, *_) in sites.items()},
        "times as text": sites
        | {"ghi": (("site", "t"), clean.ghi.values), "Times": ("t", times[0].astype("M8[s]").astype("S"))},
    }
    xr.Dataset(variables[layout]).to_netcdf(tmp_path / "a.nc")
    assert_clean(read(tmp_path / "a.nc"), placed=True)


def test_damaged_bytes_cost_only_their_station(tmp_path, clean):
    encoding = {"ghi": {"chunksizes": (1, clean.sizes["time"]), "fletcher32": True}}
    clean.to_netcdf(tmp_path / "a.nc", encoding=encoding)
    stored = (tmp_path / "a.nc").read_bytes()
    (tmp_path / "a.nc").write_bytes(stored.replace(clean.ghi.values[1, 8:16].tobytes(), bytes(32)))
    with pytest.warns(InputWarning, match="damaged where it holds station 'S1'"):
        ghi = read(tmp_path / "a.nc").ghi.compute()
    np.testing.assert_array_equal(ghi[[0, 2]], clean.ghi[[0, 2]])
    assert not (ghi[1] > 0).any()


def test_an_impossible_position_costs_only_its_station(clean):
    with pytest.warns(InputWarning, match="'S1'.*latitude 95"):
        network = read(clean.assign_coords(latitude=("station", [40, 95, 41])))
    np.testing.assert_array_equal(network.latitude, [40, np.nan, 41])


@pytest.mark.parametrize("step", [None, "2h"])
def test_covariates_and_weather_survive_saving_loading_and_reading(tmp_path, clean, step):
    sides = {
        "temperature": (0 * clean.ghi + 20).drop_attrs().assign_attrs(units="degC"),
        "nwp_ghi": clean.ghi,
    }
    cg.save(
        clean.assign(sides).assign_attrs(covariates="temperature", weather_columns="nwp_ghi"),
        tmp_path / "a.nc",
    )
    for network in (cg.load(tmp_path / "a.nc"), read(tmp_path / "a.nc", step=step)):
        assert (network.covariates, network.weather_columns) == ("temperature", "nwp_ghi")
        assert network.temperature.max() == 20
        assert network.temperature.units == "degC"
        np.testing.assert_allclose(network.nwp_ghi[:, 1:-1], network.ghi[:, 1:-1])
    assert set(read(tmp_path / "a.nc", variable="temperature")) == {"temperature", "nwp_ghi"}


def test_further_variables_of_another_programs_file_are_read_when_asked_for(clean):
    warmth = xr.full_like(clean.ghi, 283.15).drop_attrs().assign_attrs(units="K")
    foreign = clean.assign(t2m=warmth, model_cloud=clean.ghi.drop_attrs())
    assert "t2m" not in read(foreign)
    network = read(foreign, covariates="all", weather_columns="model_*")
    assert (network.covariates, network.weather_columns) == ("temperature", "model_cloud")
    np.testing.assert_allclose(network.temperature, 10, atol=1e-4)


@pytest.mark.parametrize(("units", "capacity"), [("kW", [900, 1000, 1100]), ("MW", [0.9, 1, 1.1])])
def test_a_capacity_survives_in_the_unit_of_its_plants_series(tmp_path, clean, units, capacity):
    plants = clean.ghi.drop_attrs().assign_attrs(units="kW").to_dataset(name="pv_power")
    cg.save(plants.assign_coords(capacity=("station", capacity, {"units": units})), tmp_path / "a.nc")
    assert cg.load(tmp_path / "a.nc").capacity.values.tolist() == capacity
    for step in (None, "2h"):
        network = read(tmp_path / "a.nc", step=step)
        np.testing.assert_allclose(network.capacity, [900, 1000, 1100])
        assert network.capacity.units == network.pv_power.units == "kW"


def test_era5_as_the_data_store_delivers_it_now_and_with_provisional_months(tmp_path, clean):
    series = clean.ghi[0]
    coords = {
        "valid_time": clean.time.values,
        "latitude": [series.latitude],
        "longitude": [series.longitude],
        "number": 0,
    }
    sums = xr.DataArray(
        series.values[:, None, None] * 3600, coords, list(coords)[:3], attrs={"units": "J m**-2"}
    )
    recent = xr.Dataset({"ssrd": sums, "ssrdc": sums}, attrs={"GRIB_centre": "ecmf"})
    final = recent.valid_time < np.datetime64("2023-03-10")
    recent.assign_coords(expver=("valid_time", np.where(final, "0001", "0005"))).to_netcdf(
        tmp_path / "recent.nc"
    )
    xr.concat([recent.where(final), recent.where(~final)], "expver").to_netcdf(tmp_path / "older.nc")
    for name in ("recent", "older"):
        network = read(tmp_path / f"{name}.nc")
        assert network.station.values.tolist() == [name]
        np.testing.assert_allclose(network.ghi[0], series, atol=1e-3)
        np.testing.assert_allclose(network.clear_sky[0], series, atol=1e-3)


@pytest.mark.parametrize(
    "placed",
    [
        lambda mast: mast.assign(lat=("time", [36.5] * 4), lon=("one", [262.5])),
        lambda mast: mast.assign_attrs(Latitude="36.5", longitude=-97.5),
        lambda mast: mast.assign_attrs(
            geospatial_lat_min=36.5,
            geospatial_lat_max=36.5,
            geospatial_lon_min=-97.5,
            geospatial_lon_max=-97.5,
        ),
    ],
)
def test_a_single_stations_position_is_found_wherever_it_is_written(mast, placed):
    network = read(placed(xr.load_dataset(mast())))
    assert (network.latitude.item(), network.longitude.item()) == (36.5, -97.5)


def test_lead_times_and_ensemble_members_are_not_taken_for_stations(mast):
    wind = xr.load_dataset(mast())
    runs = wind.expand_dims(step=pd.to_timedelta([1, 2], "h"))
    runs = runs.assign_coords(valid_time=runs.time + runs.step)
    runs.time.attrs["standard_name"] = "forecast_reference_time"
    for forecasts in (runs, runs.drop_vars("valid_time"), wind.expand_dims(number=2)):
        with pytest.raises(InputError, match="Select"):
            read(forecasts)
