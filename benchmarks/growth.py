"""Each feature at its usual size and at ten times that, as a command on two years of simulated hours."""

import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import cyclogrid as cg
from benchmarks.data import RealData
from benchmarks.speed import Rows
from benchmarks.watching import Cost, watched

COLUMNS = ("Feature", "Simulated sizes", "Seconds", "Ratio", "Memory, GiB", "Ratio")
STUDY = ("--horizons", "1h,3h,6h", "--no-report")
SENSORS = {"temperature": 15, "dew_point": 5, "humidity": 60, "pressure": 950, "wind_speed": 5}
GRID_SIDE = 200
WEATHER_VARIABLES = ("ghi_forecast", "cloud", "t2m", "u10", "v10", "sp")


def sensors(data: RealData) -> Rows:
    def cost(folder: Path, stations: int) -> Cost:
        network, random = _network(stations), np.random.default_rng(0)
        for name, level in SENSORS.items():
            noise = random.standard_normal(network.ghi.shape, np.float32)
            network[name] = network.ghi.dims, level + network.ghi.values / 200 + noise / 2
        options = ("--covariates", ",".join(SENSORS), "--methods", "combined_regression")
        return _study(folder, network, *options)

    yield _row("Five covariates", "{} and {} stations", cost, 68, 680)


def weather(data: RealData) -> Rows:
    def cost(folder: Path, stations: int) -> Cost:
        network, runs = _network(stations), folder / "runs.parquet"
        _daily_runs(network).to_parquet(runs)
        return _study(folder, network, "--weather", runs, "--methods", "combined_regression")

    yield _row("Daily weather runs of 48 hours and six variables", "{} and {} stations", cost, 10, 100)


def gridded_weather(data: RealData) -> Rows:
    def cost(folder: Path, runs: int, suffix: str) -> Cost:
        network = cg.simulate.network(stations=10, days=runs + 1, step="1h")[["ghi"]].compute()
        cg.save(network, folder / "network.nc")
        archive = _write_gridded_runs(network, folder / f"runs{suffix}")
        options = ("--methods", "weather_regression", "--horizons", "6h", "--out", folder / "model.nc")
        return watched("fit", folder / "network.nc", "--weather", archive, *options)

    for kind, suffix in (
        ("one Zarr store", ".zarr"),
        ("a NetCDF file each", ""),
        ("a GRIB file each", ".grib"),
    ):
        feature = f"A fit on runs of 24 hours and {GRID_SIDE}² cells, in {kind}"
        yield _row(feature, "{} and {} runs", functools.partial(cost, suffix=suffix), 30, 300)


def refitting(data: RealData) -> Rows:
    def cost(folder: Path, stations: int = 10, refits: int = 4) -> Cost:
        options = ("--refit", f"{365 * 24 // refits}h", "--methods", "cliper,network_regression")
        return _study(folder, _network(stations), "--train", "2022", "--test", "2023", *options)

    yield _row("Four refits", "{} and {} stations", cost, 68, 680)
    yield _row("Refits of 10 stations", "{} and {} refits", lambda at, n: cost(at, refits=n), 12, 120)


def intervals(data: RealData) -> Rows:
    def cost(folder: Path, stations: int) -> Cost:
        return _study(folder, _network(stations), "--intervals")

    yield _row("Intervals of skill", "{} and {} stations", cost, 68, 680)


def grids(data: RealData) -> Rows:
    def cost(folder: Path, side: int) -> Cost:
        network, model, latest = _network(68), folder / "model.nc", folder / "latest.nc"
        cg.save(cg.fit(cg.add_sun(network), methods="cliper", horizons="1h..6h"), model)
        cg.save(network.sel(time=slice("2023-04-15", "2023-06-01T10:00")), latest)
        grid = ("--grid", folder / "grid.nc", "--bounds=-8,36,0,44", "--grid-step", 8 / (side - 1))
        return watched("forecast", model, latest, "--out", folder / "forecast.csv", *grid)

    yield _row("A live forecast of six horizons on a grid", "{}² and {}² cells", cost, 200, 632)


def _network(stations: int) -> xr.Dataset:
    return cg.simulate.network(stations=stations, days=730, step="1h")[["ghi"]].compute()


def _daily_runs(network: xr.Dataset) -> pd.DataFrame:
    """Every variable is the coming irradiance under noise of its own."""
    times, random = network.indexes["time"], np.random.default_rng(0)
    sizes = network.sizes["station"], times.size // 24 - 2, 48
    station, day, lead = (index.ravel() for index in np.indices(sizes))
    target = 24 * day + lead + 1
    truth = np.nan_to_num(network.ghi.values[station, target])
    keys = {"station": network.station.values[station], "issue_time": times[24 * day], "time": times[target]}
    return pd.DataFrame(keys | {name: random.normal(truth, 100) for name in WEATHER_VARIABLES})


def _write_gridded_runs(network: xr.Dataset, path: Path) -> Path:
    """Each day's run holds the first station's irradiance under noise, summed since the run began."""
    random, steps = np.random.default_rng(0), pd.to_timedelta(np.arange(1, 25), "h")
    axes = {
        name: np.linspace(network[name].min().item() - 1, network[name].max().item() + 1, GRID_SIDE)
        for name in ("latitude", "longitude")
    }
    path.mkdir()
    for day, issue in enumerate(network.indexes["time"][:-24:24]):
        truth = np.nan_to_num(network.ghi[0].sel(time=issue + steps).values)[:, np.newaxis, np.newaxis]
        sums = (3600 * truth * random.uniform(0.8, 1.2, (24, GRID_SIDE, GRID_SIDE))).cumsum(
            axis=0, dtype="f4"
        )
        run = xr.DataArray(sums, {"step": steps, **axes}, attrs={"units": "J m-2"}, name="ssrd")
        run = run.expand_dims(time=[issue])
        if path.suffix == ".zarr":
            first = {"encoding": {"time": {"units": "hours since 2020-01-01"}}, "mode": "w"}
            run.to_zarr(path, zarr_format=2, **({"append_dim": "time"} if day else first))
        elif path.suffix == ".grib":
            (path / f"{day}.grib").write_bytes(b"".join(_grib_messages(run.squeeze("time"))))
        else:
            run.to_netcdf(path / f"{day}.nc")
    return path


def _grib_messages(run: xr.DataArray) -> Iterator[bytes]:
    import eccodes

    keys = {"Ni": GRID_SIDE, "Nj": GRID_SIDE, "jScansPositively": 1, "stepType": "accum", "shortName": "ssrd"}
    keys |= {
        "dataDate": int(run.time.dt.strftime("%Y%m%d").item()),
        "dataTime": 100 * run.time.dt.hour.item(),
    }
    for name, axis in (("latitude", "j"), ("longitude", "i")):
        first, last = run[name].values[[0, -1]] % 360
        keys |= {f"{name}OfFirstGridPointInDegrees": first, f"{name}OfLastGridPointInDegrees": last}
        keys[f"{axis}DirectionIncrementInDegrees"] = (last - first) % 360 / (GRID_SIDE - 1)
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    for key, value in keys.items():
        eccodes.codes_set(handle, key, value)
    for hour, field in enumerate(run.values, start=1):
        eccodes.codes_set(handle, "stepRange", f"0-{hour}")
        eccodes.codes_set(handle, "bitsPerValue", 16)
        eccodes.codes_set_values(handle, field.ravel().astype(float))
        yield eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)


def _study(folder: Path, network: xr.Dataset, *options: object) -> Cost:
    cg.save(network, folder / "network.zarr")
    cost = watched("run", folder / "network.zarr", "--out", folder / "results", *STUDY, *options)
    assert cg.load(folder / "results" / "scores.nc").rmse.notnull().all()
    return cost


def _row(feature: str, label: str, cost: Callable[[Path, int], Cost], *sizes: int) -> tuple[str, ...]:
    costs = []
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            costs.append(cost(Path(folder), size))
    usual, large = costs
    slower, larger = large.seconds / usual.seconds, large.client_gib / usual.client_gib
    return (
        *(feature, label.format(*sizes)),
        *(f"{usual.seconds:.0f}, {large.seconds:.0f}", f"{slower:.1f}"),
        *(f"{usual.client_gib:.2f}, {large.client_gib:.2f}", f"{larger:.1f}"),
    )


CASES = (sensors, weather, gridded_weather, refitting, intervals, grids)
