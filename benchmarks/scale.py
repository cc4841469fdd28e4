"""How time and memory grow, for whole runs from a Zarr store of simulated stations on two 2 GiB workers."""

import contextlib
import functools
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

import cyclogrid as cg
from benchmarks.data import RealData
from benchmarks.speed import COMMAND

COLUMNS = (
    *("Simulated network", "Million samples", "Seconds", "Times the first", "Target"),
    *("Client, GiB", "Largest worker, GiB"),
)
OPTIONS = ("--horizons", "1h,3h,6h", "--no-report", "--workers", "2", "--memory-limit", "2GiB")

Rows = Iterator[tuple[str, ...]]


@dataclass(frozen=True)
class Run:
    label: str
    samples: int
    seconds: float
    client_bytes: int
    worker_bytes: int


def stations(data: RealData) -> Rows:
    yield _row(_run(), None)
    yield _row(_run(stations=680), 11)


def years(data: RealData) -> Rows:
    yield _row(_run(days=10_960), 10)


def minutes(data: RealData) -> Rows:
    yield _row(_run(days=365, step="1min"), 10)


def national(data: RealData) -> Rows:
    yield _row(_run(stations=6800), None)


@functools.cache
def _run(stations: int = 68, days: int = 1096, step: str = "30min") -> Run:
    network = cg.simulate.network(stations=stations, days=days, step=step)
    with tempfile.TemporaryDirectory() as folder:
        store, out = Path(folder, "network.zarr"), Path(folder, "results")
        # Stored without its clear sky, which a run on real data would have to compute too.
        cg.save(network[["ghi"]], store)
        measured = _watched([COMMAND, "run", str(store), "--out", str(out), *OPTIONS], Path(folder, "log"))
        assert cg.load(out / "scores.nc").rmse.notnull().all()
        assert cg.load(out / "maps.nc").mean_ghi.notnull().any()
    return Run(f"{stations:,} stations, {days:,} days, {step}", network.ghi.size, *measured)


def _watched(command: list[str], log: Path) -> tuple[float, int, int]:
    """Seconds, and the peak resident memory of the process and of its largest child."""
    start, client, worker = time.perf_counter(), 0, 0
    with log.open("w") as output:
        process = psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                client = max(client, process.memory_info().rss)
                worker = max([worker, *(child.memory_info().rss for child in process.children())])
            time.sleep(0.2)
    assert process.returncode == 0 and "large graph" not in log.read_text(), log.read_text()
    return time.perf_counter() - start, client, worker


def _row(run: Run, limit: float | None) -> tuple[str, ...]:
    ratio = run.seconds / _run().seconds
    target = "" if limit is None else f"at most {limit}: {'met' if ratio <= limit else 'missed'}"
    memory = (f"{size / 2**30:.2f}" for size in (run.client_bytes, run.worker_bytes))
    return run.label, f"{run.samples / 1e6:.1f}", f"{run.seconds:.0f}", f"{ratio:.1f}", target, *memory


CASES = (stations, national, years, minutes)
