"""What a study costs when its two 2 GiB workers see neither its input nor its output. It needs Linux."""

import os
import tempfile
from pathlib import Path

import numpy as np

import cyclogrid as cg
from benchmarks.data import RealData
from benchmarks.speed import Rows
from benchmarks.watching import watched
from tests.clusters import Cluster

COLUMNS = ("Simulated network", "Workers", "Seconds", "Ratio", "Client, GiB")
# The settings that docs/how-to/cluster.md recommends for workers.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": "16777216", "MALLOC_MMAP_THRESHOLD_": "1048576"}


def no_shared_disk(data: RealData, stations: int = 680, days: int = 1096) -> Rows:
    with tempfile.TemporaryDirectory() as name:
        folder, costs, scores = Path(name), [], []
        store = folder / "network.zarr"
        cg.save(cg.simulate.network(stations=stations, days=days, step="30min")[["ghi"]], store)
        for label, hidden in {"share the disk": [], "share no disk": [folder]}.items():
            out = folder / f"results{len(costs)}"
            with tempfile.TemporaryDirectory() as contact, Cluster(Path(contact)) as cluster:
                for _ in range(2):
                    cluster.add_worker(hidden, env=os.environ | ALLOCATOR | {"OMP_NUM_THREADS": "1"})
                cluster.client(2).close()
                options = ("--horizons", "1h,3h,6h", "--no-report", "--scheduler", cluster.address)
                costs.append(cost := watched("run", store, "--out", out, *options))
            scores.append(cg.load(out / "scores.nc").rmse)
            np.testing.assert_allclose(scores[-1], scores[0], rtol=1e-5)
            figures = (
                f"{cost.seconds:.0f}",
                f"{cost.seconds / costs[0].seconds:.2f}",
                f"{cost.client_gib:.2f}",
            )
            yield f"{stations:,} stations, {days:,} days, 30min", label, *figures


CASES = (no_shared_disk,)
