import dask
import numpy as np
import pytest
import xarray as xr
from dask.sizeof import sizeof

import cyclogrid as cg
from cyclogrid import InputError, InputWarning, read
from cyclogrid.core.stores import VERSION_ATTRIBUTE
from cyclogrid.export import save
from cyclogrid.reading import describe
from cyclogrid.reading.assembly.parsing import parse_sources
from cyclogrid.reading.options import Options
from cyclogrid.reading.tables.sources import sources_in

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")


@pytest.mark.parametrize("name", ["network.nc", "network.zarr"])
def test_a_saved_network_reopens_unchanged_without_being_computed(tmp_path, name):
    network = cg.quality_control(cg.simulate.network(stations=2, days=10)).compute()
    save(network, tmp_path / name)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        reopened = read(tmp_path / name)
    xr.testing.assert_equal(reopened, network)
    assert reopened["flags"].dtype == network["flags"].dtype
    assert reopened["flags"].attrs["real_time_mask"] == network["flags"].attrs["real_time_mask"]
    assert "simulated" in describe(reopened)["variable"]


def test_a_later_format_is_refused(tmp_path, clean):
    clean.assign_attrs({VERSION_ATTRIBUTE: 99}).to_netcdf(tmp_path / "later.nc")
    with pytest.raises(InputError, match="format version 99"):
        read(tmp_path / "later.nc")


def test_foreign_cf_names_units_and_bounds_are_understood(tmp_path, clean, assert_clean):
    ends = clean.time.values
    starts = ends - np.timedelta64(1, "h")
    attrs = {"standard_name": "surface_downwelling_shortwave_flux_in_air", "units": "J m-2"}
    foreign = xr.Dataset(
        {
            "flux": (("t", "n"), clean.ghi.values.T * 3600.0, attrs),
            "tas": (
                ("t", "n"),
                np.full((ends.size, 3), 283.15),
                {"standard_name": "air_temperature", "units": "K"},
            ),
            "edges": (("t", "two"), np.stack([starts, ends], axis=1)),
            "label": ("n", clean.station.values.astype("S"), {"cf_role": "timeseries_id"}),
            **{name[:3]: ("n", clean[name].values) for name in ("latitude", "longitude", "altitude")},
        },
        {"t": ("t", starts, {"bounds": "edges"})},
    )
    foreign.to_netcdf(tmp_path / "foreign.nc", encoding={"t": {"units": "hours since 2023-01-01"}})
    assert_clean(read(tmp_path / "foreign.nc"), placed=True)
    np.testing.assert_allclose(
        read(tmp_path / "foreign.nc", variable="temperature").temperature, 10, atol=1e-4
    )


def test_stores_join_with_each_other_and_with_tables(tmp_path, clean, long, assert_clean):
    save(clean.isel(station=[0, 1], time=slice(300)), tmp_path / "early.nc")
    later = clean.isel(station=[1, 0], time=slice(None, 199, -1))
    assert_clean(read([tmp_path / "early.nc", later, clean.ghi.isel(station=2)]), placed=True)
    with pytest.warns(InputWarning, match="No position"):
        assert_clean(read([clean.isel(station=[0, 1]), long[long.station == "S2"]]))


def test_a_store_is_averaged_to_a_longer_step(clean):
    expected = clean.ghi.resample(time="2h", closed="right", label="right").mean()
    np.testing.assert_allclose(read(clean, step="2h").ghi, expected, atol=0.01)


def test_a_grid_is_refused(clean):
    with pytest.raises(InputError, match="only station and time"):
        read(clean.ghi.expand_dims(level=2))


def test_workers_parse_and_their_warnings_reach_the_client(write, long, assert_clean, tmp_path):
    from distributed import Client

    write(long)
    write("", "empty.csv")
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        with pytest.warns(InputWarning, match=r"empty\.csv"):
            network = read(tmp_path)
        assert any(key.startswith("regrid") for key, workers in client.who_has().items() if workers)
        assert_clean(network)


def test_parsed_samples_report_their_size_so_that_workers_can_spill(write, long):
    path = write(long)
    size = sizeof(parse_sources(sources_in(path), Options()))
    assert 4 * len(long) < size < 5 * len(long)


def test_another_quantity_takes_a_reference_curve_that_the_user_names(tmp_path):
    (tmp_path / "load.csv").write_text("time,load (GW),plan\n2024-01-01 01:00,2,3\n2024-01-01 02:00,4,5\n")
    assert "clear_sky" not in read(tmp_path / "load.csv")
    curve = read(tmp_path / "load.csv", columns={"clear_sky": "plan"}).clear_sky
    assert curve.values.tolist() == [[3000, 5000]]
    assert curve.attrs == {"long_name": "reference curve", "units": "MW"}


def test_a_label_is_obeyed_for_data_from_cyclogrid_unless_a_file_contradicts_it(tmp_path, long, places):
    network = read(long, stations=places, label="end").compute()
    assert (read(network, label="start").time.values - network.time.values == np.timedelta64(1, "h")).all()
    save(network, tmp_path / "ends.nc")
    with pytest.raises(InputError, match=r"time bounds.*contradicts"):
        read(tmp_path / "ends.nc", label="start")


def test_a_label_is_not_applied_twice_to_a_saved_network(tmp_path, long):
    network = read(long, label="start")
    save(network, tmp_path / "network.nc")
    np.testing.assert_array_equal(read(tmp_path / "network.nc", label="start").time, network.time)
