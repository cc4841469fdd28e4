from contextlib import nullcontext

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

from cyclogrid.core.errors import InputError
from cyclogrid.core.stores import FORMAT_VERSION, VERSION_ATTRIBUTE
from cyclogrid.export import datasets, load, save

STATIONS = ["007", "NA", "Cádiz", "=1+1", "A"]
METHODS = ["persistence", "cliper"]
HORIZONS = pd.to_timedelta(["30min", "1h", "1D"]).as_unit("ns")
CREDIT = {"source": "A test", "simulated": "true"}


@pytest.fixture(scope="module")
def results(make_network):
    random = np.random.default_rng(0)
    network = make_network(stations=5, days=12).assign_attrs(CREDIT)
    network = network.assign_coords(station=STATIONS, name=("station", ["São Paulo", "", "<b>", "x", "y"]))
    network.ghi[0, :5] = np.nan
    flags = {"flag_masks": [1, 2], "flag_meanings": "stuck spike", "real_time_mask": 1}
    network["flags"] = (network.ghi.dims, random.integers(0, 4, network.ghi.shape, np.uint16), flags)
    labels = {"method": METHODS, "horizon": HORIZONS, "quantile": [0.1, 0.9], **network.station.coords}
    dims = ("method", "horizon", "station")
    scores = xr.Dataset(
        {
            "n": (dims, random.integers(0, 99, (2, 3, 5))),
            "skill": (dims, random.normal(size=(2, 3, 5))),
            "pinball": ((*dims, "quantile"), random.random((2, 3, 5, 2))),
        },
        {**labels, "used": ("station", [True] * 4 + [False]), "reason": ("station", [""] * 5)},
        {"reference": "cliper", **CREDIT},
    )
    model = xr.Dataset(
        {"weight": (("station", "horizon", "phase", "feature"), random.random((5, 3, 24, 2)))},
        {**labels, "phase": np.arange(24), "feature": ["latest", "clear sky"]},
        {"step": "1h", "seed": 3},
    )
    forecast = xr.DataArray(
        random.random((2, 3, 2, 5, network.time.size), np.float32),
        {**labels, "time": network.time},
        ("method", "horizon", "quantile", "station", "time"),
        "forecast",
        {"units": "W m-2", **CREDIT},
    )
    return {
        "network": network,
        "scores": scores,
        "selection": scores.sel({"method": "cliper", "horizon": "1h"}),
        "model": model,
        "bare model": model.drop_vars("weight"),
        "forecast": forecast.to_dataset(),
    }


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(datasets, "IN_MEMORY_BYTES", 0)


KINDS = ["network", "scores", "selection", "model", "bare model", "forecast"]


@pytest.mark.filterwarnings("error", "ignore::Warning:pvlib")
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("kind", KINDS)
def test_what_is_saved_is_loaded(results, tmp_path, kind, suffix):
    original = results[kind]
    before = original.copy(deep=True)
    save(original, tmp_path / f"a{suffix}")
    loaded = load(tmp_path / f"a{suffix}")
    xr.testing.assert_equal(loaded, original)
    xr.testing.assert_identical(original, before)
    assert original.attrs.items() <= loaded.attrs.items()
    assert loaded.attrs[VERSION_ATTRIBUTE] == FORMAT_VERSION
    assert {name: loaded[name].dtype.kind for name in original.variables} == {
        name: variable.dtype.kind for name, variable in original.variables.items()
    }


def test_a_loaded_result_selects_by_method(results, tmp_path):
    save(results["scores"], tmp_path / "a.nc")
    chosen = load(tmp_path / "a.nc").skill.sel(method="cliper")
    np.testing.assert_array_equal(chosen, results["scores"].skill[1])


def test_plain_xarray_selects_by_label(results, tmp_path):
    save(results["scores"], tmp_path / "a.nc")
    where = {"method": "cliper", "station": "Cádiz", "horizon": "1h"}
    assert xr.load_dataset(tmp_path / "a.nc").skill.sel(where) == results["scores"].skill.sel(where)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("kind", ["network", "forecast"])
def test_large_data_are_written_and_read_lazily(results, tmp_path, everything_is_large, kind, suffix):
    path = tmp_path / f"a{suffix}"
    original = results[kind].assign(even=lambda data: 0 * data.latitude + data.time.dt.hour > 11)
    save(original.chunk(station=(2, 1, 2)), path)
    loaded = load(path)
    assert all(array.chunksizes["time"] == (loaded.time.size,) for array in loaded.data_vars.values())
    assert loaded.latitude.chunks is None
    xr.testing.assert_equal(loaded, original)
    assert loaded.even.dtype == bool


def test_a_lazily_loaded_file_can_be_saved_over_itself(results, tmp_path, everything_is_large):
    save(results["network"], tmp_path / "a.nc")
    save(load(tmp_path / "a.nc").isel(station=[1, 2]), tmp_path / "a.nc")
    loaded = load(tmp_path / "a.nc")
    xr.testing.assert_equal(loaded, results["network"].isel(station=[1, 2]))
    assert len(loaded.history.splitlines()) == 2


@pytest.mark.parametrize("on_cluster", [False, True])
def test_shared_steps_run_once_and_one_file_is_read_while_another_is_written(
    tmp_path, everything_is_large, on_cluster
):
    def counted(block, log=tmp_path / "calls"):
        with log.open("a") as file:
            file.write("x")
        return block

    values = da.arange(120.0, chunks=10).reshape(12, 10).map_blocks(counted, meta=np.empty((0, 0)))
    dims = ("station", "time")
    dataset = xr.Dataset({"anomaly": (dims, values - values.mean()), "double": (dims, 2 * values)})
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**options) if on_cluster else nullcontext():
        save(dataset, tmp_path / "a.nc")
        save(load(tmp_path / "a.nc").chunk(station=1), tmp_path / "b.nc")
        save(load(tmp_path / "b.nc"), tmp_path / "c.zarr")
    assert (tmp_path / "calls").read_text() == "x" * values.npartitions
    xr.testing.assert_equal(load(tmp_path / "c.zarr"), dataset)


def test_an_array_keeps_its_credit(results, tmp_path):
    save(results["forecast"].forecast, tmp_path / "a.nc")
    assert CREDIT.items() <= load(tmp_path / "a.nc").attrs.items()


def test_files_that_cannot_be_loaded_are_named(results, tmp_path):
    results["network"].to_netcdf(tmp_path / "foreign.nc")
    results["network"].assign_attrs({VERSION_ATTRIBUTE: FORMAT_VERSION + 1}).to_netcdf(tmp_path / "later.nc")
    save(results["network"], tmp_path / "short.nc")
    (tmp_path / "short.nc").write_bytes((tmp_path / "short.nc").read_bytes()[:9000])
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    (tmp_path / "folder").mkdir()
    causes = {"absent.nc": "does not exist", "later.nc": "Upgrade", "folder": "not a complete Zarr store"}
    causes |= dict.fromkeys(["foreign.nc", "short.nc", "table.csv"], "written by cyclogrid")
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}"):
            load(tmp_path / name)


def test_an_unknown_suffix_is_refused(results, tmp_path):
    with pytest.raises(InputError, match=r"\.nc, \.zarr or \.csv"):
        save(results["scores"], tmp_path / "a.xlsx")


def test_scores_make_a_tidy_table(results, tmp_path):
    save(results["scores"], tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv", dtype={"station": str}, keep_default_na=False)
    assert list(table) == ["method", "horizon_minutes", "station", "n", "skill", "pinball_0.1", "pinball_0.9"]
    assert list(table.station[:5]) == ["007", "NA", "Cádiz", "'=1+1", "A"]
    assert list(table.horizon_minutes.unique()) == [30, 60, 1440]
    np.testing.assert_allclose(table.skill, results["scores"].skill.values.ravel())


def test_a_long_table_is_written_in_order_in_pieces(results, tmp_path, monkeypatch):
    forecast = results["forecast"].forecast.sel({"method": "cliper"})
    monkeypatch.setattr("cyclogrid.export.tables._ROWS_AT_ONCE", 1000)
    save(forecast.chunk(station=2), tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table) == ["method", "horizon_minutes", "quantile", "station", "time", "forecast"]
    assert table.time[1] == "2023-03-01T01:00:00Z"
    np.testing.assert_array_equal(table.forecast.astype(np.float32), forecast.values.ravel())


def test_what_is_no_table_is_refused_as_csv(tmp_path):
    with pytest.raises(InputError, match="b cannot share"):
        save(xr.Dataset({"a": ("x", [1]), "b": ("y", [2])}), tmp_path / "a.csv")
    with pytest.raises(InputError, match="limit for CSV"):
        save(xr.DataArray(da.zeros((10**5, 10**5))), tmp_path / "a.csv")
