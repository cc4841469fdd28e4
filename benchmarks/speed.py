"""Each job beside its peer, on the same cores. A case fails if the two answers differ."""

import functools
import io
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import cyclogrid as cg
from benchmarks.boosting import HORIZONS, boosted_forecast
from benchmarks.data import TEST, TRAIN, RealData
from cyclogrid.core.sphere import KM_PER_DEGREE

COLUMNS = ("Case", "Peer", "Ours, s", "Peer, s", "Times as fast", "Target", "Agreement")
COMMAND = str(Path(sys.executable).with_name("cyclogrid"))

Rows = Iterator[tuple[str, ...]]


def backtest(data: RealData) -> Rows:
    from statsforecast import StatsForecast
    from statsforecast.models import Naive, SeasonalNaive

    # statsforecast takes no gaps, so both sides get the series with its gaps set to zero, in memory.
    network = data.southeast68[["ghi"]].fillna(0).reset_coords(drop=True).compute()
    table = network.ghi.to_series().rename_axis(["unique_id", "ds"]).rename("y").reset_index()
    windows = network.time.sel(time=TEST).size - 5

    def ours() -> xr.DataArray:
        model = cg.fit(network.sel(time=TRAIN), methods="persistence,cyclic_persistence", horizons="1h..6h")
        return cg.forecast(model, network.sel(time=slice("2023-12-30", None)))

    def peer() -> pd.DataFrame:
        models = StatsForecast([Naive(), SeasonalNaive(24)], freq="h", n_jobs=-1)
        return models.cross_validation(df=table, h=6, n_windows=windows, step_size=1)

    (forecast, seconds), (expected, peer_seconds) = _timed(ours), _timed(peer)
    labels = {"station": expected.unique_id, "time": expected.ds, "horizon": expected.ds - expected.cutoff}
    cells = {dim: xr.Variable("row", np.asarray(column)) for dim, column in labels.items()}
    gap = abs(forecast.sel(cells).values.T - expected[["Naive", "SeasonalNaive"]].to_numpy()).max()
    yield _row(
        "Backtest of two persistences", "statsforecast", seconds, peer_seconds, 200, _within(gap, 1e-3)
    )


def clear_sky(data: RealData) -> Rows:
    from cyclogrid.core.solar import _ephemeris, _year_of_knots

    network = data.southeast68[["ghi"]]

    def ours() -> xr.DataArray:
        _ephemeris.cache_clear()
        _year_of_knots.cache_clear()
        return cg.add_sun(network).clear_sky.compute()

    computed, seconds = _timed(ours)
    some = network.isel(station=slice(None, None, 17))
    expected = np.mean([_pvlib_loop(some, minutes) for minutes in (7.5, 22.5, 37.5, 52.5)], axis=0)
    gap = abs(computed.sel(station=some.station).values - expected).max()
    yield _row("Clear sky", "pvlib loop", seconds, _pvlib_seconds(data), 10, _within(gap, 1))


def reading(data: RealData) -> Rows:
    (ghi, seconds), (expected, peer_seconds) = (
        _timed(lambda: cg.read(data.archives).ghi.compute()),
        _timed(lambda: _pandas_loop(data.archives)),
    )
    expected = expected.reindex(index=ghi.indexes["time"], columns=ghi.indexes["station"]).to_numpy().T
    gap = abs(ghi.values - expected)[np.isfinite(expected)].max()
    yield _row("Reading the INMET archives", "`read_csv` loop", seconds, peer_seconds, 3, _within(gap, 1e-3))


def kriging(data: RealData) -> Rows:
    from pykrige import OrdinaryKriging

    means = data.southeast68.ghi.coarsen(time=240, boundary="trim").mean().isel(time=slice(100)).compute()
    values = means.fillna(means.mean("station")).drop_vars("time").rename(time="surface")
    variogram = {"model": "exponential", "range": 400.0, "partial_sill": 900.0, "nugget": 200.0}
    west, south = np.floor(values.longitude.min().item()), np.floor(values.latitude.min().item())
    grid = {"bounds": [west, south, west + 199 * 0.05, south + 199 * 0.05], "grid_step": 0.05}
    maps, seconds = _timed(lambda: cg.krige(values, variogram=variogram, max_distance=1e4, **grid))

    def peer() -> np.ndarray:
        parameters = {"psill": 900.0, "range": 400.0 / KM_PER_DEGREE, "nugget": 200.0}
        places = values.longitude.values, values.latitude.values
        models = [
            OrdinaryKriging(*places, surface, "exponential", parameters, coordinates_type="geographic")
            for surface in values.values.T
        ]
        return np.array(
            [model.execute("grid", maps.longitude.values, maps.latitude.values) for model in models]
        )

    expected, peer_seconds = _timed(peer, repeats=1)
    assert expected.shape == (100, 2, 200, 200)
    gaps = abs(maps.ghi.values - expected[:, 0]), abs(maps.ghi_standard_error.values - expected[:, 1] ** 0.5)
    gap = np.max(gaps) / np.ptp(values.values)
    agreement = _within(gap, 1e-6, "of the range")
    yield _row("100 kriged surfaces with errors", "PyKrige loop", seconds, peer_seconds, 10, agreement)


def forecast_grid(data: RealData) -> Rows:
    """Ours includes fitting the covariance, and each cell's altitude and sun."""
    from pykrige import OrdinaryKriging

    network = data.southeast68.compute()
    model = cg.fit(network.sel(time="2023"), methods="cliper", horizons="1h..6h")
    ahead = cg.forecast_ahead(model, network, at="2024-06-01T12:00")["forecast"].isel(method=0)
    axes = {
        name: np.linspace(network[name].min().item(), network[name].max().item(), 200)
        for name in ("longitude", "latitude")
    }
    grid = xr.Dataset(coords=axes)
    ours, seconds = _timed(lambda: cg.interpolate(ahead, network, to=grid))

    def peer() -> np.ndarray:
        parameters = {"psill": 1.0, "range": 5.0, "nugget": 0.1}
        places = network.longitude.values, network.latitude.values
        kriging = OrdinaryKriging(
            *places, ahead.values[0], "exponential", parameters, coordinates_type="geographic"
        )
        return kriging.execute("grid", *axes.values())

    _, peer_seconds = _timed(peer)
    expected = cg.interpolate(ahead, network, to=grid.thin(10), engine="pykrige")
    agreement = _within(abs(ours.thin(latitude=10, longitude=10) - expected).max().item(), 0.01)
    yield _row("Six horizons on 200 × 200 cells", "PyKrige, one surface", seconds, peer_seconds, 1, agreement)


def regression(data: RealData) -> Rows:
    network = data.southeast68

    def ours() -> xr.DataArray:
        with threadpool_limits(1):
            model = cg.fit(network.sel(time=TRAIN), methods="network_regression", horizons=HORIZONS)
            return cg.forecast(model, network.sel(time=slice("2023-11-29", None))).sel(time=TEST).compute()

    (forecast, seconds), (boosted, peer_seconds) = _timed(ours), boosted_forecast(data)
    error, peer_error = (
        cg.score(values, network).nrmse.mean().compute().item() for values in (forecast, boosted)
    )
    assert error < 1.02 * peer_error
    agreement = f"nRMSE {error:.4f} against {peer_error:.4f}"
    yield _row("`network_regression`, 3 horizons", "LightGBM", seconds, peer_seconds, 20, agreement)


def refits(data: RealData) -> Rows:
    network, choices = data.southeast68.compute(), {"methods": "fast", "horizons": HORIZONS}
    planned = cg.fit(network.sel(time=TRAIN), **choices)
    model, seconds = _timed(lambda: cg.rolling_refit(planned, network, test=TEST, refit="monthly"), repeats=1)
    ends = model.indexes["refit"]
    fresh, peer_seconds = _timed(lambda: [cg.fit(network.sel(time=slice(end)), **choices) for end in ends], 1)
    last = [
        cg.score(cg.forecast(each, network).sel(time=slice("2024-12-02", None)), network).nrmse.mean(
            "station"
        )
        for each in (model, fresh[-1])
    ]
    agreement = _within(abs(last[0] - last[1]).max().item(), 0.002, "in nRMSE")
    yield _row("Monthly refits for a year", "twelve fits", seconds, peer_seconds, 2, agreement)


def study_with_refits(data: RealData) -> Rows:
    options = "--train 2022/2023 --test 2024 --methods network_regression --no-maps --no-report"
    with tempfile.TemporaryDirectory() as out:
        study = functools.partial(_process, COMMAND, "run", data.path("southeast68.nc"), *options.split())
        _, seconds = _timed(functools.partial(study, "--refit", "monthly", "--out", out))
        _, fixed_seconds = _timed(functools.partial(study, "--out", out))
    yield _row("A study with monthly refits", "the same without", seconds, fixed_seconds, 1 / 2.5, "")


def whole_run(data: RealData) -> Rows:
    for case, options, share in (("run --no-report", ["--no-report"], 0.8), ("run", [], 1.25)):
        with tempfile.TemporaryDirectory() as out:
            _, seconds = _timed(
                functools.partial(_process, COMMAND, "run", *data.archives, *options, "--out", out)
            )
        yield _row(f"`cyclogrid {case}`", "pvlib loop", seconds, _pvlib_seconds(data), 1 / share, "")


def live(data: RealData) -> Rows:
    network = data.southeast68
    with tempfile.TemporaryDirectory() as folder:
        model, latest, out = (Path(folder, name) for name in ("model.nc", "latest.nc", "forecast.csv"))
        cg.save(cg.fit(cg.quality_control(network.sel(time="2023")), methods="network_regression"), model)
        cg.save(network.sel(time=slice("2024-04-15", "2024-06-01T12:00")), latest)
        _, seconds = _timed(lambda: _process(COMMAND, "forecast", model, latest, "--out", out))
    yield _row("`cyclogrid forecast`", "`import xarray`", seconds, _import_seconds(), 1 / 3, "")


def start_up(data: RealData) -> Rows:
    _, seconds = _timed(lambda: _process(COMMAND, "--help"))
    yield _row("`cyclogrid --help`", "`import xarray`", seconds, _import_seconds(), 1, "")


def _import_seconds() -> float:
    return _timed(lambda: _process(sys.executable, "-c", "import xarray"))[1]


def _pvlib_loop(network: xr.Dataset, minutes_before_end: float) -> np.ndarray:
    from pvlib.location import Location

    times = network.indexes["time"].tz_localize("UTC") - pd.Timedelta(minutes=minutes_before_end)
    places = zip(network.latitude.values, network.longitude.values, network.altitude.values, strict=True)
    return np.array(
        [Location(north, east, altitude=height).get_clearsky(times).ghi for north, east, height in places]
    )


@functools.cache
def _pvlib_seconds(data: RealData) -> float:
    return _timed(lambda: _pvlib_loop(data.southeast68, 30))[1]


def _pandas_loop(archives: list[Path]) -> pd.DataFrame:
    stations: dict[str, list[pd.Series]] = {}
    for path in archives:
        with zipfile.ZipFile(path) as archive:
            for member in (name for name in archive.namelist() if name.upper().endswith(".CSV")):
                content = io.BytesIO(archive.read(member))
                table = pd.read_csv(content, sep=";", decimal=",", skiprows=8, encoding="latin-1")
                stamps = pd.to_datetime(table.iloc[:, 0] + table.iloc[:, 1], format="%Y/%m/%d%H%M UTC")
                series = table.filter(like="RADIACAO").iloc[:, 0].set_axis(stamps) / 3.6
                stations.setdefault(Path(member).name.split("_")[3], []).append(series)
    return pd.DataFrame({station: pd.concat(years) for station, years in stations.items()})


def _process(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


def _timed(job: Callable[[], Any], repeats: int = 3) -> tuple[Any, float]:
    """The result and the shortest time."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def _within(gap: float, limit: float, unit: str = "W/m²") -> str:
    assert gap <= limit, f"the answers differ by {gap} {unit}"
    return f"within {gap:.1g} {unit}" if gap else "equal"


def _row(case: str, peer: str, seconds: float, peer_seconds: float, target: float, agreement: str) -> tuple:
    ratio = peer_seconds / seconds
    verdict = f"{target:.3g}: {'met' if ratio >= target else 'missed'}"
    return case, peer, f"{seconds:.3g}", f"{peer_seconds:.3g}", f"{ratio:.3g}", verdict, agreement


CASES = (
    backtest,
    clear_sky,
    reading,
    kriging,
    forecast_grid,
    regression,
    refits,
    study_with_refits,
    whole_run,
    live,
    start_up,
)
