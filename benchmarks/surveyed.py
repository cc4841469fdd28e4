"""ETS, SARIMA, STL, TBATS, Prophet and N-BEATS beside cyclogrid's methods, on INMET's irradiance.

Each model runs twice. On the irradiance, its library's table goes to `read_forecasts` as it is. On the
clear-sky index, which cyclogrid's methods use too, the table's values are first multiplied by the clear sky.
"""

import argparse
import importlib
import logging
import multiprocessing
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import cyclogrid as cg
from benchmarks.data import TRAIN, RealData
from benchmarks.surveyed_models import HOURS_AHEAD, LOCAL_HISTORY, MODELS, Schedule

COLUMNS = (
    "Method",
    "nRMSE at 1, 3, 6 h",
    "Skill at 1 to 6 h, 95 % interval",
    "80 % interval covers",
    "Seconds a station",
)
STATIONS, DAYS = 4, 21
# 06:00, 09:00 and 12:00 at the stations, so that the targets fill the day.
ISSUE_HOURS = (9, 12, 15)
OURS = ("cliper", "simplified_blend", "cyclic_anomaly", "cyclic_regression", "network_regression")
_KEYS = ["unique_id", "ds", "cutoff"]
_LIBRARIES = {"N-BEATS": "neuralforecast", "Prophet": "prophet.diagnostics"}


def surveyed(
    data: RealData, stations: int = STATIONS, days: int = DAYS, models: Sequence[str] = tuple(MODELS)
) -> Iterator[tuple[str, ...]]:
    start = pd.Timestamp("2024-01-01")
    first, last = (
        start + pd.Timedelta(hours=ISSUE_HOURS[0]),
        start + pd.Timedelta(days=days - 1, hours=ISSUE_HOURS[-1]),
    )
    schedule = Schedule(first, last, ISSUE_HOURS, every=3)
    network = data.southeast68.sel(time=slice(last + pd.Timedelta(hours=HOURS_AHEAD))).compute()
    chosen = network.station.values[np.linspace(0, network.sizes["station"] - 1, stations).astype(int)]
    settings = {"issue_times": ",".join(map(str, ISSUE_HOURS)), "test": slice(start, None), "intervals": True}

    jobs = [(name, on_index) for name in models for on_index in (False, True)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        runs = [pool.submit(_run, *job, network.sel(station=chosen), schedule) for job in jobs]
        theirs, seconds = zip(*(run.result() for run in runs), strict=True)
    forecasts = xr.concat(theirs, "method", join="outer", data_vars="all")
    costs = dict(zip(forecasts["method"].values.tolist(), np.divide(seconds, stations), strict=True))

    # The regression on the neighbours needs the whole network; only the chosen stations are scored.
    recent = network.sel(time=slice(first - LOCAL_HISTORY, TRAIN.stop))
    brief, costs["cyclic_regression, 60 days"] = _ours("cyclic_regression", recent, network, start)
    brief = brief.sel(station=chosen).assign_coords(method=["cyclic_regression, 60 days"])
    costs |= {name: _ours(name, network.sel(time=TRAIN), network, start)[1] for name in OURS}
    model = cg.fit(network.sel(time=TRAIN), methods=OURS, horizons=f"1h..{HOURS_AHEAD}h", quantiles=True)
    forecasts = xr.concat(
        [forecasts, brief.sel(time=forecasts.time).to_dataset(name="forecast")],
        "method",
        join="outer",
        data_vars="all",
    )
    scores = cg.backtest(model, network, forecasts=forecasts, **settings).sel(station=chosen).compute()

    ranking, means = cg.rank(scores), scores[["nrmse", "coverage_80"]].mean("station")
    for name in ranking["method"].values.tolist():
        place, mean = ranking.sel({"method": name}), means.sel({"method": name})
        coverage = mean.coverage_80.mean().item()
        yield (
            f"`{name}`" if name in OURS else name,
            ", ".join(f"{value:.3f}" for value in mean.nrmse.sel(horizon=["1h", "3h", "6h"]).values),
            f"{place.skill:.1%} ({place.skill_low:.1%} to {place.skill_high:.1%})",
            "" if np.isnan(coverage) else f"{coverage:.0%}",
            f"{costs[name]:.2g}" if costs[name] < 10 else f"{costs[name]:.0f}",
        )


def _run(name: str, on_index: bool, network: xr.Dataset, schedule: Schedule) -> tuple[xr.Dataset, float]:
    """One model's forecasts, and the seconds that its library took on one core."""
    warnings.simplefilter("ignore")
    logging.disable()
    importlib.import_module(_LIBRARIES.get(name, "statsforecast.models"))
    index = (
        (network.ghi / network.clear_sky).where((network.zenith < 85) & (network.clear_sky > 10)).clip(0, 2)
    )
    # The libraries take no gaps. The training mean fills them, and the index's nights, without any hindsight.
    index = index.fillna(index.sel(time=TRAIN).mean("time"))
    values = index if on_index else network.ghi.fillna(index * network.clear_sky)
    with threadpool_limits(1):
        started = time.perf_counter()
        table = MODELS[name](_long(values), schedule)
        seconds = time.perf_counter() - started
    if on_index:
        sky = table[_KEYS].merge(_long(network.clear_sky), how="left")["y"].to_numpy()
        table = table.assign(**{column: table[column] * sky for column in table.columns.difference(_KEYS)})
    forecasts = cg.read_forecasts(table, quantiles=True, network=network)
    return forecasts.assign_coords(method=[f"{name} on the index" if on_index else name]), seconds


def _long(values: xr.DataArray) -> pd.DataFrame:
    series = values.transpose("station", "time").to_series().astype(float)
    return series.rename("y").rename_axis(_KEYS[:2]).reset_index()


def _ours(
    name: str, train: xr.Dataset, network: xr.Dataset, start: pd.Timestamp
) -> tuple[xr.DataArray, float]:
    """The forecasts from every hour, and the seconds that each station took on one core, once compiled."""
    test = network.sel(time=slice(start - pd.Timedelta(days=45), None))
    with threadpool_limits(1):
        for stations in (slice(8), slice(None)):
            started = time.perf_counter()
            model = cg.fit(train.isel(station=stations), methods=name, horizons=f"1h..{HOURS_AHEAD}h")
            forecast = cg.forecast(model, test.isel(station=stations)).compute()
    return forecast.reset_coords(drop=True), (time.perf_counter() - started) / network.sizes["station"]


CASES = (surveyed,)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.surveyed", description=__doc__)
    parser.add_argument("--stations", type=int, default=STATIONS, help="spread evenly over the 68")
    parser.add_argument("--days", type=int, default=DAYS, help="tested, from 1 January 2024")
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    options = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for row in surveyed(RealData(options.data), options.stations, options.days, options.models):
        print(f"| {' | '.join(row)} |")
