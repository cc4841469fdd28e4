"""Input past a stated limit is refused before memory is spent on it."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import cyclogrid as cg

resource = pytest.importorskip("resource")
CAP_BYTES = 2 * 2**30
NAMES = [f"x{number}" for number in range(101)]


@pytest.fixture(scope="module")
def folder(make_network, tmp_path_factory):
    folder, network = tmp_path_factory.mktemp("limits"), make_network(days=40)
    cg.save(network, folder / "network.nc")
    cg.save(network.assign(dict.fromkeys(NAMES, network.ghi.drop_attrs())), folder / "columns.nc")
    cg.save(make_network(stations=1, days=10, step="1min"), folder / "minutes.nc")
    cg.save(cg.fit(network, methods="cliper", horizons="1h"), folder / "model.nc")
    issues = pd.date_range("2023-03-01", periods=10_000, freq="1min").repeat(3)
    leads = pd.to_timedelta(np.tile([1, 2, 45 * 24], 10_000), "h")
    pd.DataFrame({"issue_time": issues, "time": issues + leads, "cloud": 0.5}).to_csv(folder / "runs.csv")
    return folder


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        (f"run columns.nc --covariates {','.join(NAMES[:33])}", "limit is 32"),
        ("run columns.nc --weather-columns x* --weather-lead 24h", "limit is 100"),
        ("run minutes.nc --weather runs.csv", "limit is 500,000,000"),
        ("run network.nc --refit 1h --test 2023-03-20..2023-04-09", "over 400 refits"),
        ("demo --sites 3000 --days 1096 --horizons 30min..250h --intervals", "limit is 250,000,000"),
        ("forecast model.nc network.nc --grid grid.nc --grid-step 0.0001", "4,000,000 cells"),
    ],
    ids=["covariates", "weather variables", "weather values", "refits", "intervals", "grid"],
)
def test_too_large_a_job_is_refused_within_a_small_memory(folder, line, limit):
    result = subprocess.run(
        [sys.executable, "-m", "cyclogrid", *line.split(), "--out", "results.csv"],
        cwd=folder,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES)),
    )
    assert result.returncode == 2 and limit in " ".join(result.stderr.split()), result.stderr
