"""The study on processes: a local cluster, and a scheduler with workers as a user starts them."""

import os
import socket
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from distributed import WorkerPlugin

import cyclogrid as cg
from tests.clusters import Cluster

pytestmark = pytest.mark.filterwarnings("error:Sending large graph")
STUDY = "run {} --out {} --methods blend,network_regression --horizons 1h,3h --no-report --save-forecasts "


@pytest.fixture(scope="module", autouse=True)
def blocks_of_two_stations():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cyclogrid.core.blocks.BLOCK_SAMPLES", 2 * 24 * 50)
        yield


@pytest.fixture(scope="module")
def study(command, make_network, tmp_path_factory):
    """Runs one study with further options, and gives its scores, maps and forecasts."""
    source = tmp_path_factory.mktemp("input") / "network.csv"
    table = make_network(stations=8, days=50).ghi.to_dataframe().tz_localize("UTC", level="time")
    noise = np.random.default_rng(0).normal(size=len(table))
    table.assign(temperature=10 + table["ghi"] / 100 + noise).to_csv(source)

    def run(options, status=0):
        out = tmp_path_factory.mktemp("results")
        result = command(STUDY + options, source, out, status=status)
        return (
            result.err
            if status
            else [cg.load(out / f"{name}.nc") for name in ("scores", "maps", "forecasts")]
        )

    return run


@pytest.fixture(scope="module")
def threaded(study):
    return study("")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add_worker(), cluster.add_worker()
        with cluster.client(2, set_as_default=False) as client:
            yield SimpleNamespace(option=f"--scheduler {cluster.address}", client=client)


def assert_same(results, expected):
    """To single precision: sums over blocks may come in another order, and a skill may be near zero."""
    for first, second in zip(results, expected, strict=True):
        xr.testing.assert_allclose(first, second, rtol=1e-6, atol=1e-6)


def in_order(results):
    return [each.sortby("station") if "station" in each.dims else each for each in results]


def test_two_local_processes_give_the_results_of_threads(study, threaded):
    assert_same(study("--workers 2"), threaded)


def test_an_unreachable_scheduler_gets_a_message(study, monkeypatch):
    monkeypatch.setattr("cyclogrid.core.cluster.CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        option = f"--scheduler tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert "No Dask scheduler answers" in study(option, status=2)


def test_a_worker_without_the_package_is_named(study, cluster):
    def hide():
        sys.hidden_package, sys.modules["cyclogrid"] = sys.modules.get("cyclogrid"), None

    def restore():
        del sys.modules["cyclogrid"]
        if sys.hidden_package:
            sys.modules["cyclogrid"] = sys.hidden_package

    worker = next(iter(cluster.client.nthreads()))
    cluster.client.run(hide, workers=[worker])
    try:
        assert f"{worker} cannot import cyclogrid" in study(cluster.option, status=2)
    finally:
        cluster.client.run(restore, workers=[worker])


@pytest.mark.parametrize("in_memory", [10**7, 0], ids=["in memory", "on disk"])
def test_workers_that_pause_for_lack_of_memory_give_a_message_and_no_hang(
    command, cluster, tmp_path, monkeypatch, in_memory
):
    def pause_at(share, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share

    monkeypatch.setattr("cyclogrid.core.cluster.STALL_SECONDS", 0.5)
    monkeypatch.setattr("cyclogrid.core.tasks.MAX_SAMPLES_IN_MEMORY", in_memory)
    # Once the run has found its workers.
    monkeypatch.setattr(
        "cyclogrid.core.cluster._wait_for_first_worker", lambda *_: cluster.client.run(pause_at, 1e-6)
    )
    try:
        result = command(f"demo --sites 6 --days 20 {cluster.option} --out {{}}", tmp_path, status=2)
    finally:
        cluster.client.run(pause_at, 0.8)
        cluster.client.wait_for_workers(len(cluster.client.nthreads()))
    assert "paused for lack of memory" in result.err


def test_a_cluster_that_works_from_disk_gives_the_results_of_threads(study, threaded, cluster, monkeypatch):
    monkeypatch.setattr("cyclogrid.core.tasks.MAX_SAMPLES_IN_MEMORY", 0)
    assert_same(in_order(study(cluster.option)), threaded)


def test_a_real_cluster_gives_the_results_of_threads(study, threaded, cluster):
    assert_same(study(cluster.option), threaded)


# Last, since it costs the cluster a worker.
def test_a_worker_that_dies_in_mid_run_changes_nothing(study, cluster, monkeypatch):
    options = "--methods blend,combined_regression --covariates temperature --refit 15D "
    expected = study(options)
    monkeypatch.setattr("cyclogrid.core.tasks.MAX_SAMPLES_IN_MEMORY", 0)
    doomed = next(iter(cluster.client.nthreads()))

    class DieWhileFitting(WorkerPlugin):
        def setup(self, worker):
            self.is_doomed = worker.address == doomed

        def transition(self, key, start, finish, **details):
            if self.is_doomed and finish == "executing" and "fit_block" in str(key):
                os._exit(1)

    cluster.client.register_plugin(DieWhileFitting())
    assert_same(in_order(study(options + cluster.option)), expected)
    assert doomed not in cluster.client.nthreads()
