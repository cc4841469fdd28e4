import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid import InputError, InputWarning
from cyclogrid.reading.clear_sky import read_clear_sky

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")
PERIODS = {"15min": "0 day 0 h 15 min", "1h": "0 day 1 h 0 min", "1D": "1 day 0 h 0 min"}


@pytest.fixture
def download(tmp_path):
    """Writes a station's series, given in W/m² at the ends of its intervals, as CAMS lays it out."""

    def write(series, name, step="1h", north=0.0):
        ends, length = series.indexes["time"], pd.Timedelta(step)
        sums = series.values.astype(float) * (length / pd.Timedelta("1h"))
        lines = [
            f"# Latitude (positive North, ISO 19115): {float(series.latitude) + north:.4f}",
            f"# Longitude (positive East, ISO 19115): {float(series.longitude):.4f}",
            "# Time reference: Universal time (UT)",
            f"# Summarization (integration) period: 0 year 0 month {PERIODS[step]} 0 s",
            "# Observation period;TOA;Clear sky GHI",
            *(
                f"{(end - length).isoformat()}.0/{end.isoformat()}.0;0;{x:.4f}"
                for end, x in zip(ends, sums, strict=True)
            ),
        ]
        (tmp_path / name).write_text("\n".join(lines) + "\n")

    return write


def test_downloads_give_the_scores_of_the_same_values_in_a_column(tmp_path, clean, download, long, places):
    sky = (0.9 * clean.clear_sky.astype(float)).round(1)
    for number, row in enumerate([2, 0, 1]):
        download(sky[row, :200], f"first{number}.csv")
        download(sky[row, 200:], f"second{number}.csv")
    network = cg.read(long, stations=places)
    by_column = cg.read(long.assign(clear_sky=sky.values.ravel()), stations=places)
    by_files = network.assign(clear_sky=read_clear_sky(network, tmp_path))
    np.testing.assert_array_equal(by_files.clear_sky, by_column.clear_sky)
    first, second = (
        cg.backtest(cg.fit(each.isel(time=slice(360)), methods="cliper", horizons="1h"), each).rmse
        for each in (by_files, by_column)
    )
    assert first.notnull().all()
    np.testing.assert_array_equal(first, second)


def test_a_finer_step_is_averaged_and_a_coarser_one_split_smoothly(tmp_path, make_network, download):
    fine = make_network(stations=1, days=4, step="15min").isel(time=slice(1, -3))
    hourly = fine.resample(time="1h", closed="right", label="right").mean().transpose("station", ...)
    download(fine.clear_sky[0], "fine.csv", "15min")
    download(hourly.clear_sky[0], "hourly.csv")
    np.testing.assert_allclose(read_clear_sky(hourly, tmp_path / "fine.csv"), hourly.clear_sky, atol=1e-3)
    split = read_clear_sky(fine, tmp_path / "hourly.csv")
    np.testing.assert_allclose(split.coarsen(time=4).mean(), hourly.clear_sky, atol=1e-3)
    np.testing.assert_allclose(split, fine.clear_sky, atol=20)  # a staircase errs by 70


def test_stations_without_a_match_and_times_not_covered_are_named(tmp_path, clean, download):
    download(clean.clear_sky[0] * 0.9, "near.csv", north=0.01)
    download(clean.clear_sky[0] * 0.8, "not_so_near.csv", north=0.05)
    download(clean.clear_sky[1, :240] * 0.9, "short.csv")
    download(clean.clear_sky[2] * 0.9, "far.csv", north=0.2)
    (tmp_path / "empty.csv").touch()
    with pytest.warns(InputWarning) as caught:
        sky = read_clear_sky(clean, tmp_path)
    skipped, unmatched, uncovered = (str(each.message) for each in caught if each.category is InputWarning)
    assert "empty.csv" in skipped
    assert unmatched.endswith(": 'S2'.")
    assert "'S1'" in uncovered and "2023-03-11 to 2023-03-20" in uncovered and "S0" not in uncovered
    shares = np.where(
        [[True], [False], [False]] | (np.arange(480) < 240) & [[False], [True], [False]], 0.9, 1
    )
    np.testing.assert_allclose(sky, shares * clean.clear_sky, atol=1e-3)


@pytest.mark.parametrize("name", ["sky.csv", "sky.nc"])
def test_other_files_are_matched_by_name_where_they_give_no_position(tmp_path, clean, name):
    sky = (0.9 * clean.clear_sky).reset_coords(drop=True).isel(station=[2, 0, 1])
    cg.save(sky, tmp_path / name)
    np.testing.assert_allclose(read_clear_sky(clean, tmp_path / name), 0.9 * clean.clear_sky, atol=1e-3)


def test_files_that_give_nothing_are_refused_with_the_cause(tmp_path, clean, download):
    download(clean.clear_sky[0], "far.csv", north=1)
    download(clean.clear_sky[0].assign_coords(time=clean.time - pd.Timedelta("365D")), "early.csv")
    download(clean.clear_sky[0].resample(time="1D").mean(), "daily.csv", "1D")
    for name, cause in {"far": "within 10 km", "early": "covers 2023-03-01", "daily": "step of 1D"}.items():
        with pytest.raises(InputError, match=cause):
            read_clear_sky(clean, tmp_path / f"{name}.csv")


def test_a_real_mcclear_download_is_read(shared):
    folder = shared / "data/providers/cams"
    network = cg.read(folder / "cams_radiation_1min_verbose.csv")
    sky = read_clear_sky(network.drop_vars("clear_sky"), folder / "cams_mcclear_1min_verbose.csv")
    np.testing.assert_allclose(sky.sel(time="2020-06-01 12:01"), 14.1417 * 60)


def test_each_component_takes_its_own_clear_sky_and_the_network_stays_lazy(tmp_path, clean):
    sky = clean.clear_sky.drop_attrs(deep=False)
    xr.Dataset({"clear_sky_ghi": sky, "clear_sky_dni": 1.1 * sky}).to_netcdf(tmp_path / "sky.nc")
    direct = cg.read(clean.ghi.rename("dni").drop_attrs(deep=False), variable="dni")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        found = read_clear_sky(direct, tmp_path / "sky.nc")
    np.testing.assert_allclose(found, 1.1 * sky, atol=1e-3)
