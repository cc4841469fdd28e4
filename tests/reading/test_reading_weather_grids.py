"""A weather model's runs as GRIB, NetCDF and Zarr."""

import bz2
import sys

import eccodes
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid import read_weather

pytestmark = pytest.mark.filterwarnings("ignore:These weather variables were turned")
START, HOUR = pd.Timestamp("2023-03-01"), pd.Timedelta("1h")
NORTH, EAST = np.array([42.0, 41, 40, 39]), np.array([355.0, 356, 357])
SITES = pd.DataFrame({"station": ["a", "b"], "latitude": [40.4, 41.6], "longitude": [-3.7, -3.2]})
CELLS = np.arange(12.0).reshape(4, 3)
AT_SITES = np.array([7, 2])


def message(name, issue, start, end, values, step_type="instant", **keys):
    """One GRIB 2 field on the small grid."""
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    grid = {
        "Ni": EAST.size,
        "Nj": NORTH.size,
        "iDirectionIncrementInDegrees": 1,
        "jDirectionIncrementInDegrees": 1,
    }
    for point, index in (("First", 0), ("Last", -1)):
        grid[f"latitudeOf{point}GridPointInDegrees"] = NORTH[index]
        grid[f"longitudeOf{point}GridPointInDegrees"] = EAST[index]
    run = {"dataDate": int(f"{issue:%Y%m%d}"), "dataTime": issue.hour * 100, "stepType": step_type}
    steps = {"stepRange": str(end) if step_type == "instant" else f"{start}-{end}", "bitsPerValue": 24}
    for key, value in (grid | run | ({"shortName": name} if name else {}) | keys | steps).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, np.ravel(values).astype(float))
    try:
        return eccodes.codes_get_message(handle)
    finally:
        eccodes.codes_release(handle)


def test_real_files_give_the_expected_values(shared):
    expected = pd.read_csv(shared / "expected/weather.csv").replace(
        {"2t": "t2m", "10u": "u10", "10fg6": "fg10_6"}
    )
    for file, rows in expected.groupby("file"):
        sites = rows[["latitude", "longitude"]].assign(station=rows.index.astype(str))
        found = read_weather(shared / "data/weather" / file, stations=sites)
        for row in rows.itertuples():
            series = found[row.variable].sel(station=str(row.Index)).isel(issue_time=0).swap_dims(lead="time")
            assert series.sel(time=row.time[:-1]).item() == pytest.approx(row.value, abs=1e-3), row
            assert str(pd.Timestamp(series.issue_time.values[()])) == str(pd.Timestamp(row.issue_time))[:19]


def test_the_hidden_windows_of_gfs_are_found_for_clouds_too_and_not_for_instants(shared):
    site = pd.DataFrame({"station": ["a"], "latitude": [32.25], "longitude": [-110.75]})
    with pytest.warns(cg.InputWarning, match=r"step: tcdc, dswrf \(means that restart every 6 h"):
        read_weather(shared / "data/weather/netcdf/gfs_0p25.nc", stations=site)


@pytest.mark.parametrize(
    ("name", "step_type", "start_of"),
    [
        ("ssrd", "accum", lambda lead: 0),
        (None, "avg", lambda lead: 0),
        (None, "avg", lambda lead: (lead - 1) // 6 * 6),
    ],
    ids=["IFS", "ICON", "GFS"],
)
def test_a_run_in_a_file_for_each_step_becomes_hourly_means(tmp_path, name, step_type, start_of):
    hourly = np.random.default_rng(0).uniform(0, 500, (9, 1, 1)) + CELLS
    keys = {} if name else {"parameterCategory": 4, "parameterNumber": 7}
    for lead in range(1, 10):
        window = hourly[start_of(lead) : lead]
        values = 3600 * window.sum(axis=0) if step_type == "accum" else window.mean(axis=0)
        data = message(name, START, start_of(lead), lead, values, step_type, **keys)
        (tmp_path / f"f{lead}.grib2{'.bz2' * (lead % 2)}").write_bytes(
            bz2.compress(data) if lead % 2 else data
        )
    with pytest.warns(cg.InputWarning, match="windows that the file states"):
        (found,) = read_weather(tmp_path, stations=SITES, step="1h").values()
    np.testing.assert_allclose(found.squeeze(), hourly.reshape(9, -1)[:, AT_SITES].T, atol=0.01)
    assert found.units == "W m-2"


def test_levels_are_told_apart_and_variables_can_be_chosen(tmp_path):
    levels = [{"typeOfLevel": "isobaricInhPa", "level": level} for level in (850, 500)]
    fields = [message("t", START, 1, 1, CELLS + keys["level"], **keys) for keys in levels]
    (tmp_path / "a").write_bytes(b"".join([*fields, message("10u", START, 1, 1, CELLS)]))
    assert list(read_weather(tmp_path / "a", stations=SITES)) == ["t_850", "t_500", "u10"]
    found = read_weather(tmp_path / "a", stations=SITES, variables="t_5*")
    assert found.to_dataarray().values.ravel().tolist() == (500 + AT_SITES).tolist()


def test_a_cut_file_is_named_and_a_station_outside_the_grid_too(tmp_path):
    for lead in (1, 2):
        data = b"".join(message(name, START, lead, lead, CELLS) for name in ("10u", "10v"))
        (tmp_path / f"{lead}.grib2").write_bytes(data if lead == 1 else data[:-20])
    with pytest.raises(cg.InputError, match="cut short"):
        read_weather(tmp_path / "2.grib2", stations=SITES)
    with pytest.warns(cg.InputWarning) as told:
        found = read_weather(tmp_path, stations=SITES.assign(latitude=[40, 50]))
    assert "2.grib2 is damaged or cut short" in str(told[0].message) and "nothing for b" in str(
        told[1].message
    )
    np.testing.assert_array_equal(found.u10.squeeze(), [7, np.nan])
    with pytest.raises(cg.InputError, match="Give `stations=`"):
        read_weather(tmp_path)


def test_without_eccodes_the_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "a.grib").write_bytes(message("10u", START, 1, 1, CELLS))
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    with pytest.raises(cg.InputError, match=r"cyclogrid\[grib\]"):
        read_weather(tmp_path, stations=SITES)


@pytest.fixture
def archive():
    """Three runs, as cfgrib names their coordinates. A value tells its run, lead and cell."""
    coords = {"time": pd.date_range(START, periods=3), "step": pd.to_timedelta([1, 2, 3], "h")}
    values = 1000 * np.arange(1, 4).reshape(3, 1, 1, 1) + np.reshape([100, 300, 200], (3, 1, 1)) + CELLS
    runs = xr.DataArray(values, coords | {"latitude": NORTH, "longitude": EAST}).to_dataset(name="wind")
    return runs.assign_coords(valid_time=runs.time + runs.step)


def projected(runs):
    north, east = xr.broadcast(runs.latitude, runs.longitude)
    positions = {"lat": (("y", "x"), north.values), "lon": (("y", "x"), east.values)}
    return runs.drop_vars(["latitude", "longitude"]).rename(latitude="y", longitude="x").assign(positions)


def by_valid_time(run):
    attrs = {"reference_date": f"{run.time.dt.strftime('%Y.%m.%d %H:%M').item()}:00 UTC"}
    return (
        run.drop_vars("valid_time")
        .assign_coords(time=("step", run.valid_time.values, attrs))
        .swap_dims(step="time")
        .drop_vars("step")
    )


@pytest.mark.parametrize(
    "files",
    [
        lambda runs: [runs],
        lambda runs: [runs.drop_vars("valid_time")],
        lambda runs: [projected(runs)],
        lambda runs: [
            runs.rename(time="init_time", step="lead_hours")
            .assign_coords(lead_hours=[1, 2, 3])
            .drop_vars("valid_time")
        ],
        lambda runs: [runs.isel(time=run, step=step) for run in range(3) for step in range(3)],
        lambda runs: [by_valid_time(runs.isel(time=run)) for run in range(3)],
        lambda runs: [xr.concat([runs - 1, runs + 1], "realization")],
        lambda runs: [runs.stack(point=["latitude", "longitude"]).reset_index("point")],
    ],
    ids=["cfgrib", "no valid time", "projected", "hours", "each step", "each run", "ensemble", "points"],
)
def test_each_layout_of_netcdf_gives_the_same_runs(tmp_path, archive, files):
    for number, dataset in enumerate(files(archive)):
        dataset.to_netcdf(tmp_path / f"{number}.nc")
    found = read_weather(tmp_path, stations=SITES.round()).wind
    np.testing.assert_array_equal(
        found, archive.wind.values.reshape(3, 3, -1)[..., AT_SITES].transpose(2, 0, 1)
    )
    np.testing.assert_array_equal(found.time, archive.valid_time)


def test_bounds_give_the_windows(archive):
    sums = archive.wind.cumsum("step").assign_coords(archive.coords).drop_vars("valid_time") * 3600
    bounded = sums.assign_attrs(cell_methods="time: sum", units="J m-2").to_dataset(name="flux")
    bounded["edges"] = ("step", "two"), np.outer(archive.step, [0, 1])
    bounded.step.attrs["bounds"] = "edges"
    with pytest.warns(cg.InputWarning, match="windows that the file states"):
        found = read_weather(bounded, stations=SITES)
    np.testing.assert_allclose(found.flux, read_weather(archive, stations=SITES).wind)


def test_only_the_chunks_that_hold_a_station_are_read_from_a_url(archive, tmp_path):
    archive.chunk(latitude=1, longitude=1).to_zarr(tmp_path / "runs.zarr", zarr_format=2)
    for chunk in (tmp_path / "runs.zarr/wind").glob("0.0.*"):
        if chunk.name not in ("0.0.2.1", "0.0.0.2"):
            chunk.write_bytes(b"not to be read")
    fsspec.filesystem("memory").put(str(tmp_path / "runs.zarr"), "/weather/runs.zarr", recursive=True)
    found = read_weather("memory://weather/runs.zarr", stations=SITES)
    xr.testing.assert_equal(found, read_weather(archive, stations=SITES))


@pytest.mark.parametrize("dated", [True, False])
def test_what_was_read_can_be_saved_and_read_again(tmp_path, archive, dated):
    source = archive if dated else by_valid_time(archive.isel(time=0)).drop_attrs()
    found = read_weather(source.assign(ssrd=3600 * source.wind.cumsum(source.wind.dims[-3])), stations=SITES)
    cg.save(found, tmp_path / "a.nc")
    xr.testing.assert_allclose(read_weather(tmp_path / "a.nc"), found)


def test_gefcom_wind_as_grib_netcdf_and_zarr_gives_the_scores_of_the_table(shared, tmp_path):
    folder, names = shared / "data/gefcom2014", {"u10": "10u", "v10": "10v", "u100": "100u", "v100": "100v"}
    table = pd.read_csv(folder / "wind-ecmwf.csv.gz", parse_dates=["issue_time", "time"])
    table = table[table.issue_time < "2012-01-09"]
    north, east = (each.ravel()[:10] for each in np.meshgrid(NORTH, EAST, indexing="ij"))
    sites = pd.DataFrame({"station": range(1, 11), "latitude": north, "longitude": east})
    farms = cg.read(folder / "wind-power.csv.gz", variable="wind_power", stations=sites).sel(
        time=slice("2012-01-08")
    )
    farms = farms.compute()

    cube = table.assign(step=table.time - table.issue_time)
    cube = cube.set_index(["issue_time", "step", "station"])[list(names)].to_xarray()
    cube = (
        cube.reindex(station=range(1, 13), fill_value=0)
        .coarsen(station=3)
        .construct(station=("latitude", "longitude"))
    )
    cube = cube.drop_vars("station").assign_coords(latitude=NORTH, longitude=EAST)
    cube.to_netcdf(tmp_path / "runs.nc")
    cube.to_zarr(tmp_path / "runs.zarr", zarr_format=2)
    with (tmp_path / "runs.grib2").open("wb") as file:
        for name, short in names.items():
            for (run, step), _ in np.ndenumerate(cube[name][..., 0, 0]):
                file.write(
                    message(short, cube.indexes["issue_time"][run], 0, step + 1, cube[name].values[run, step])
                )

    def errors(weather):
        model = cg.fit(
            farms.sel(time=slice("2012-01-06")), methods="weather_regression", horizons="1h", weather=weather
        )
        return cg.backtest(model, farms, weather=weather).rmse.values

    expected = errors(table)
    assert expected.mean() < 0.35
    for name in ("runs.grib2", "runs.nc", "runs.zarr"):
        np.testing.assert_allclose(errors(tmp_path / name), expected, rtol=1e-3)


def test_era5_states_its_instants_and_era5_land_restarts_even_where_its_total_rises():
    times = pd.date_range("2023-01-01T06:00", periods=160, freq="6h")
    # In Sydney the sun shines in the first and the last six hours of a day in UTC.
    flux = pd.Series(np.tile([600.0, 0, 0, 200], 40) * np.tile([1, 0.9, 0.1], 14).repeat(4)[:160], times)
    totals = (21600 * flux).groupby((times - HOUR).floor("D")).cumsum().values
    variables = {
        name: ("valid_time", values, {"units": units, "GRIB_stepType": "instant"})
        for name, values, units in (("ssrd", totals, "J m**-2"), ("t2m", 280 + flux.values / 100, "K"))
    }
    land = xr.Dataset(variables, {"valid_time": times}, {"GRIB_centre": "ecmf"})
    with pytest.warns(cg.InputWarning, match="running totals"):
        np.testing.assert_allclose(cg.read(land).ghi[0], flux, atol=0.01)
    assert cg.read(land, variable="temperature").indexes["time"][0] == times[0] + 3 * HOUR


def test_a_register_in_netcdf_keeps_its_digits():
    register = xr.DataArray(9e7 + 2.25 * np.arange(48), {"time": pd.date_range(START, periods=48, freq="h")})
    network = cg.read(register.assign_attrs(units="kWh").rename("pv_power"), cumulative=True)
    np.testing.assert_allclose(network.pv_power[0].dropna("time"), np.full(47, 2.25))


def test_a_stores_further_labels_of_its_stations_are_kept(tmp_path, clean):
    clean.assign_coords(zone=("station", ["x", "y", "x"])).to_netcdf(tmp_path / "a.nc")
    assert cg.read(tmp_path / "a.nc").zone.values.tolist() == ["x", "y", "x"]


def test_a_direction_is_known_by_its_attributes_under_any_name(archive):
    angles = (0 * archive.wind + xr.DataArray([350, 20, 350], dims="step")).rename("var31")
    angles.attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    found = read_weather(angles, stations=SITES, step="30min").var31.sel(lead="90min")
    np.testing.assert_allclose(found, 5, atol=1e-3)


def as_wrf_writes(north_units, east_units):
    """WRF repeats its positions at each time, under names that say nothing."""
    dims, times = ("Time", "south_north", "west_east"), pd.date_range(START, periods=3, freq="h")
    planes = (CELLS, *np.meshgrid(NORTH, EAST, indexing="ij"))
    units = {"T2": "K", "XLAT": north_units, "XLONG": east_units}
    fields = {
        name: (dims, np.stack([plane] * 3), {"units": unit})
        for (name, unit), plane in zip(units.items(), planes, strict=True)
    }
    return xr.Dataset(fields, {"XTIME": ("Time", times)}, {"SIMULATION_START_DATE": "2023-03-01_00:00:00"})


@pytest.mark.parametrize("units", [("degree_north", "degree_east"), ("degrees_N", "degreeE")])
def test_positions_are_known_by_any_spelling_of_their_units(units):
    weather = read_weather(as_wrf_writes(*units), stations=SITES, step="1h")
    assert list(weather) == ["T2"]
    assert weather.issue_time == START
    np.testing.assert_array_equal(weather.T2.isel(issue_time=0, lead=-1), AT_SITES)


def test_a_single_row_of_x_and_y_without_positions_is_refused():
    row = as_wrf_writes("1", "1").isel(south_north=[0]).rename(south_north="y", west_east="x")
    with pytest.raises(cg.InputError, match="grid without latitudes"):
        read_weather(row, stations=SITES, step="1h")


def test_the_cells_of_a_grid_without_positions_are_not_taken_for_levels():
    with pytest.raises(cg.InputError, match="grid without latitudes"):
        read_weather(as_wrf_writes("1", "1"), stations=SITES, step="1h")
