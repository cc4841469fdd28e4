"""Networks too large for memory, imitated by lowering the size at which they are kept on disk."""

import errno
import pickle
import weakref
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.blocks import chunk_by_station, map_stations
from cyclogrid.core.sphere import unit_vectors
from cyclogrid.core.tasks import checkpoint, working_copy
from cyclogrid.forecasting.methods.regression.neighbours import neighbour_means

STUDY = "run {} --out {} --methods cliper,network_regression --horizons 1h --no-report"


@pytest.fixture(autouse=True)
def blocks_of_three_stations(monkeypatch):
    monkeypatch.setattr("cyclogrid.core.blocks.BLOCK_SAMPLES", 3 * 24 * 40)


@pytest.fixture
def on_disk(monkeypatch):
    return lambda: monkeypatch.setattr("cyclogrid.core.tasks.MAX_SAMPLES_IN_MEMORY", 0)


@pytest.fixture(scope="module")
def store(make_network, tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "network.nc"
    cg.save(make_network(stations=9, days=40)[["ghi"]], path)
    return path


def test_a_study_on_disk_gives_the_same_results_in_the_same_order(command, store, on_disk, tmp_path):
    command(STUDY, store, tmp_path / "memory")
    on_disk()
    command(STUDY, store, tmp_path / "disk")
    for name in ("scores.nc", "maps.nc"):
        results = (cg.load(tmp_path / folder / name) for folder in ("memory", "disk"))
        xr.testing.assert_allclose(*results, rtol=1e-4, atol=1e-4)
    assert not list(tmp_path.rglob(".scratch*"))


def test_a_model_fitted_on_disk_forecasts_the_same(command, store, on_disk, tmp_path):
    fit = "fit {} --out {} --methods network_regression --horizons 1h"
    command(fit, store, tmp_path / "memory.nc")
    on_disk()
    command(fit, store, tmp_path / "disk.nc")
    models, network = [cg.load(tmp_path / name) for name in ("memory.nc", "disk.nc")], cg.read(store)
    assert models[0].station.equals(models[1].station)
    xr.testing.assert_allclose(*(cg.forecast(model, network) for model in models), atol=0.1)


def test_the_copy_puts_neighbours_into_one_block(make_network, on_disk, tmp_path):
    on_disk()
    network = make_network(stations=12, days=2).chunk(station=3)
    network = network.assign_coords(longitude=("station", np.tile([-170.0, -60, 40, 120], 3)))
    with working_copy(tmp_path):
        kept = checkpoint(network, sort=True).compute()
    xr.testing.assert_identical(kept.sel(station=network.station), network.compute())
    points = unit_vectors(kept.latitude.values, kept.longitude.values).reshape(4, 3, 3)
    assert np.ptp(points, axis=1).max() < 0.1


def test_the_neighbours_of_thousands_of_stations_make_a_small_graph():
    """Dask warns of a graph of 10 MB, which a weight for each kernel and neighbour would soon reach."""
    north, east = np.indices((50, 40)).reshape(2, -1) / 10
    places = xr.Dataset(coords={"latitude": ("station", north), "longitude": ("station", east)})
    anomaly = xr.DataArray(np.zeros((north.size, 1), np.float32), dims=("station", "time")).chunk(station=10)
    assert len(pickle.dumps(neighbour_means(anomaly, places).data)) < 500 * north.size


@pytest.mark.parametrize("kept", [slice(None), [0, 1, 5]], ids=["even", "uneven"])
def test_years_of_minutes_make_a_small_graph_with_the_same_times(kept):
    times = pd.date_range("2022", "2024", freq="min")[kept]
    values = da.zeros((2, times.size), chunks=(1, -1))
    network = xr.Dataset({"ghi": (("station", "time"), values)}, {"time": times})
    sent = pickle.dumps(map_stations(stamps, network).stamp.data)
    assert len(sent) < 20_000
    assert (pickle.loads(sent).compute() == times.values).all()


def stamps(block):
    return xr.Dataset({"stamp": (block.ghi.dims, block.time.values[np.newaxis])})


def test_a_model_on_disk_holds_no_task_of_the_passes_before(make_network, on_disk, tmp_path):
    on_disk()
    with working_copy(tmp_path):
        network = checkpoint(chunk_by_station(make_network(stations=9, days=40)))
        model = cg.fit(network, methods="cliper,network_regression", horizons="1h,2h")
        kept = checkpoint(model)
        xr.testing.assert_identical(kept.compute(), model.compute())
        assert kept.cliper_weight.chunks == model.cliper_weight.chunks
        assert all(key[0].startswith("checkpoint-") for key in kept.__dask_graph__())
        assert checkpoint(kept).status.data.name == kept.status.data.name


def test_a_full_disk_names_the_remedy_and_leaves_nothing(command, store, on_disk, tmp_path, monkeypatch):
    def write_bytes(path, data, plain=Path.write_bytes):
        if len(data) > 1000:
            raise OSError(errno.ENOSPC, "No space left on device")
        plain(path, data)

    on_disk()
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    message = " ".join(command(STUDY, store, tmp_path / "results", status=2).err.split())
    assert "No space left" in message and "DASK_TEMPORARY_DIRECTORY" in message
    assert not list(tmp_path.rglob(".scratch*"))


def test_a_lazy_fit_of_a_large_network_frees_its_blocks_between_passes(make_network, on_disk):
    network, held, most = make_network(stations=36, days=40)[["ghi"]].chunk(station=3), [], [0]

    def load(block):
        block = block.copy()
        held.append(weakref.ref(block))
        most[0] = max(most[0], sum(each() is not None for each in held))
        return block

    expected = cg.fit(network, methods="cliper", horizons="1h").compute()
    on_disk()
    network["ghi"].data = network["ghi"].data.map_blocks(load, meta=np.empty((0, 0), np.float32))
    model = cg.fit(network, methods="cliper", horizons="1h")
    assert not held
    xr.testing.assert_allclose(model.compute(scheduler="synchronous"), expected)
    assert len(held) >= 2 * 12 and most[0] <= 3
