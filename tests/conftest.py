import contextlib
import io
import os
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import settings
from scipy.signal import lfilter

from cyclogrid.cli import main
from cyclogrid.core.quantities import QUANTITIES
from cyclogrid.core.solar import add_sun

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"
# A minute's worth that covers the arithmetic, the readers' core and the contracts.
QUICK = {
    *("test_arithmetic", "test_operators", "test_phase", "test_periods", "test_selection", "test_scores"),
    *("test_live", "test_solar", "test_stored_files", "test_released_interface", "test_reading_times"),
    *("test_reading_tables", "test_quality_flags", "test_kriging", "test_ranking"),
}


def pytest_itemcollected(item):
    if item.path.stem in QUICK:
        item.add_marker(pytest.mark.quick)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and independent expected values, beside the checkout."""
    if not SHARED.is_dir():
        report = pytest.fail if os.environ.get("CYCLOGRID_REQUIRE_SHARED") else pytest.skip
        report("the real data in ../shared are absent")
    return SHARED


@pytest.fixture(scope="session")
def southeast68(shared):
    return xr.load_dataset(shared / "data" / "southeast68.nc").drop_vars("time_bounds")


@pytest.fixture(scope="session")
def make_network():
    """A factory of clean simulated irradiance networks; with ``noise=0`` every day is the same."""

    def make(stations=3, days=30, step="1h", noise=0.2, seed=0, start="2023-03-01"):
        random = np.random.default_rng(seed)
        per_day = pd.Timedelta("1D") // pd.Timedelta(step)
        times = pd.date_range(start, periods=days * per_day, freq=step, unit="ns")
        shape = (stations, times.size)
        network = xr.Dataset(
            {"ghi": (("station", "time"), np.zeros(shape, np.float32), QUANTITIES["ghi"].attrs)},
            {
                "station": [f"S{number}" for number in range(stations)],
                "time": times,
                "latitude": ("station", random.uniform(39, 41, stations)),
                "longitude": ("station", random.uniform(-5, -2, stations)),
                "altitude": ("station", random.uniform(0, 900, stations).round()),
            },
        )
        network = add_sun(network)
        if not noise:
            for name in ("clear_sky", "zenith"):
                network[name].values = np.tile(network[name].values[:, :per_day], days)
        shocks = 0.7 * random.normal(size=times.size) + 0.7 * random.normal(size=shape)
        clouds = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], shocks)
        index = 0.65 + 0.5 * np.tanh(2 * noise * clouds)
        network.ghi.values = (index * network.clear_sky.values).astype(np.float32)
        return network

    return make


@pytest.fixture(scope="session")
def command():
    """Runs a command line in this process. Each ``{}`` stands for the next path."""

    def run(line, *paths, status=0):
        words = shlex.split(line.format(*(shlex.quote(str(path)) for path in paths)))
        out, err = io.StringIO(), io.StringIO()
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            pytest.raises(SystemExit) as end,
        ):
            main(words)
        assert end.value.code == status, err.getvalue()
        return SimpleNamespace(out=out.getvalue(), err=err.getvalue())

    return run


@pytest.fixture(scope="module")
def browser():
    """Chromium, with its own background traffic switched off."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        give_up = pytest.fail if os.environ.get("CYCLOGRID_REQUIRE_BROWSER") else pytest.skip
        give_up("no Chromium is on PATH")
    from playwright.sync_api import sync_playwright

    quiet = ["background-networking", "component-update", "sync", "quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=chromium, args=[f"--disable-{each}" for each in quiet]
        )
