"""Workers that see neither input nor output, that see other files, and that come and go."""

import os
import random
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.blocks import map_stations
from cyclogrid.core.notes import note
from tests.clusters import KEYS, Cluster, can_hide_folders, s3_server

pytestmark = pytest.mark.skipif(not can_hide_folders(), reason="needs Linux's user namespaces")
STUDY = {"methods": "cliper", "horizons": "1h", "maps": False, "report": False}


@pytest.fixture(scope="module", autouse=True)
def large_with_blocks_of_two_stations():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cyclogrid.core.blocks.BLOCK_SAMPLES", 2 * 24 * 40)
        patch.setattr("cyclogrid.core.tasks.MAX_SAMPLES_IN_MEMORY", 0)
        patch.setattr("cyclogrid.export.datasets.IN_MEMORY_BYTES", 2**15)
        yield


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=6, days=40)[["ghi"]]


@pytest.fixture(scope="module")
def private(network, tmp_path_factory):
    """A folder with the network in each format. Each worker has an empty one in its place."""
    folder = tmp_path_factory.mktemp("private")
    network.ghi.to_dataframe().tz_localize("UTC", level="time").to_csv(folder / "in.csv")
    shutil.make_archive(folder / "in", "zip", folder, "in.csv")
    cg.save(network, folder / "in.nc"), cg.save(network, folder / "in.zarr")
    return folder


@pytest.fixture(scope="module")
def expected(private):
    return cg.run_study(inputs=private / "in.nc", out=private / "threads", **STUDY)


@pytest.fixture(scope="module")
def s3():
    with s3_server() as options:
        yield fsspec.filesystem("s3", use_listings_cache=False, **options)


@pytest.fixture(scope="module")
def cluster(private, s3, tmp_path_factory):
    keys = {"AWS_ACCESS_KEY_ID": KEYS["key"], "AWS_SECRET_ACCESS_KEY": KEYS["secret"]}
    with pytest.MonkeyPatch.context() as patch, Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        for name, value in keys.items():
            patch.setenv(name, value)
        cluster.workers = [cluster.add_worker([private])]
        cluster.client().close()
        yield cluster


@pytest.fixture
def client(cluster):
    with cluster.client() as client:
        yield client


def assert_same_scores(found, expected):
    np.testing.assert_allclose(found.rmse, expected.rmse, rtol=1e-5)
    np.testing.assert_array_equal(found.n, expected.n)


def give_to_workers(client, source, target):
    def write(files):
        for name, data in files.items():
            name.parent.mkdir(parents=True, exist_ok=True)
            name.write_bytes(data)

    paths = [path for path in [source, *source.rglob("*")] if path.is_file()]
    client.run(write, {target / path.relative_to(source): path.read_bytes() for path in paths})


def test_a_study_gives_the_scores_of_threads(private, cluster):
    study = STUDY | {"inputs": private / "in.zip", "methods": "network_regression", "save_forecasts": True}
    cg.run_study(out=private / "one", **study)
    cg.run_study(out=private / "other", scheduler=cluster.address, **study)
    for name in ("scores.nc", "forecasts.nc"):
        results = [cg.load(private / out / name) for out in ("one", "other")]
        xr.testing.assert_allclose(*results, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_store_that_the_workers_cannot_see_is_written_whole(network, private, client, name):
    cg.save(cg.read(private / "in.nc"), private / name)
    np.testing.assert_array_equal(cg.load(private / name).ghi, network.ghi)


@pytest.mark.parametrize("name", ["in.csv", "in.zip", "in.nc", "in.zarr"])
def test_an_input_that_only_the_workers_see_is_read_there(network, private, client, name):
    give_to_workers(client, private / name, private / f"theirs_{name[3:]}" / name)
    np.testing.assert_allclose(cg.read(private / f"theirs_{name[3:]}").ghi, network.ghi)


@pytest.mark.parametrize("name", ["copy.nc", "copy.zarr"])
def test_a_workers_other_file_of_the_same_name_is_not_read(network, private, client, tmp_path, name):
    cg.save(network, private / name), cg.save(network / 2, tmp_path / name)
    give_to_workers(client, tmp_path / name, private / name)
    np.testing.assert_array_equal(cg.read(private / name).ghi, network.ghi)


def test_a_network_that_was_opened_before_the_client_reaches_the_workers(network, private, cluster):
    opened = cg.read(private / "in.zarr")
    with cluster.client(set_as_default=False) as client:
        np.testing.assert_array_equal(client.compute(opened.ghi).result(), network.ghi)


def test_damage_that_a_worker_finds_reaches_the_user_and_damage_csv(network, client, tmp_path):
    cg.save(network.assign(twin=network.ghi * 0).chunk(station=1), tmp_path / "a.zarr")
    (tmp_path / "a.zarr/ghi/c/3/0").write_bytes(b"torn")
    with pytest.warns(cg.InputWarning, match="damaged where it holds station 'S3'"):
        cg.run_study(inputs=tmp_path / "a.zarr", out=tmp_path / "out", **STUDY)
    assert ",S3," in (tmp_path / "out/damage.csv").read_text()


def test_a_note_from_a_task_reaches_the_client(network, client):
    with pytest.warns(cg.InputWarning, match="From a worker"):
        lazy = map_stations(lambda block: note("From a worker.") or block, network.chunk(), template=network)
        lazy.compute()


def test_the_bucket_workflow(expected, private, s3, cluster):
    s3.put_file(private / "in.zip", "bucket/study/stations/all.zip")
    script = Path(__file__).parents[1] / "workflows" / "bucket.sh"
    options = "--methods cliper --horizons 1h --no-report --no-maps"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"SCHEDULER": cluster.address, "PATH": path}
    line = ["bash", script, "s3://bucket/study", *options.split()]
    result = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert_same_scores(cg.load("s3://bucket/study/results/scores.nc"), expected)


@pytest.mark.parametrize("seed", range(2))
def test_a_worker_is_killed_or_added_at_a_random_task(expected, private, cluster, client, tmp_path, seed):
    """The working copy starts on a disk that the first worker sees, and the new one does not."""
    draw = random.Random(seed)
    after, kills = draw.randrange(10, 150), seed != 1
    for worker in cluster.workers[:-1]:
        worker.kill()
    doomed, seen = cluster.workers[-1], SimpleNamespace(tasks=0, at_change=None)

    def count(dask_worker):
        return dask_worker.state.executed_count

    def change():
        start = sum(client.run(count).values())
        while seen.tasks < after:
            seen.tasks = sum(client.run(count, on_error="ignore").values()) - start
            time.sleep(0.02)
        cluster.workers.append(cluster.add_worker([private, out]))
        if kills:
            doomed.kill()

    (out := tmp_path / "out").mkdir()
    while len(client.nthreads()) > 1:
        time.sleep(0.05)
    (changer := threading.Thread(target=change, daemon=True)).start()
    cg.run_study(inputs=private / "in.nc", out=out, **STUDY)
    assert not changer.is_alive()
    assert_same_scores(cg.load(out / "scores.nc"), expected)
    assert not list(out.glob(".*"))
    client.wait_for_workers(1 if kills else 2, timeout=60)


def test_an_empty_cluster_a_late_worker_without_the_package_and_a_lost_scheduler(
    expected, private, tmp_path, monkeypatch
):
    def refused(cause):
        with pytest.raises(cg.InputError, match=cause):
            cg.run_study(inputs=private / "in.nc", out=private / "threads", **STUDY)
        xr.testing.assert_equal(cg.load(private / "threads/scores.nc").rmse, expected.rmse)

    (tmp_path / "cyclogrid.py").write_text("raise ImportError")
    with Cluster(tmp_path) as cluster, cluster.client(0) as client:
        with monkeypatch.context() as patch:
            patch.setattr("cyclogrid.core.cluster.STALL_SECONDS", 0.5)
            refused("has no workers")
        worker = cluster.add_worker(env=os.environ | {"PYTHONPATH": str(tmp_path)}, cwd=tmp_path)
        refused("cannot import cyclogrid")
        worker.kill()
        while client.nthreads():
            time.sleep(0.05)
        threading.Timer(1.5, cluster.scheduler.kill).start()
        with pytest.raises(cg.InputError, match=r"scheduler .* was lost"):
            cg.run_study(inputs=private / "in.nc", out=private / "threads", **STUDY)
    assert not list(private.glob("threads/.*"))
