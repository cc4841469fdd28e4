"""The paper's Monte Carlo study: many simulated series, each fitted and then scored out of sample."""

from collections.abc import Iterable
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.cluster import dask_scheduler
from cyclogrid.core.tasks import compute
from cyclogrid.forecasting.methods import METHODS, resolve_methods
from cyclogrid.forecasting.model import training_span
from cyclogrid.simulate.paper import INDICATORS, MAX_LENGTH, paper_series, source
from cyclogrid.simulate.stations import check_count
from cyclogrid.study.settings import DASK, Settings
from cyclogrid.study.stages import Progress, output_path, staged_results
from cyclogrid.verify.metrics import score_columns

PERIODS = range(10, 51)
SMOOTHINGS = range(1, 11)
HORIZONS = "1h..9h"
MAX_SERIES = 10_000
# This leaves four of the longest cycles to train on.
MIN_LENGTH = 6 * PERIODS[-1]
_TESTS = ("mann_whitney", "wilcoxon", "kruskal_wallis")
_SERIES_COLUMNS = ["period_steps", "smoothing_steps", "seed", *INDICATORS]


def run_synthetic(settings: Settings, progress: Progress, series: int, length: int) -> xr.Dataset:
    """Run the study with one Dask task for each series, write its folder and return the scores.

    Each series is a ``station`` of the scores. It is fitted on its first two thirds and scored on every
    sample of the last, 1 to 9 steps ahead; a step is called an hour.
    """
    seed = settings.seed
    check_count("series", series, 1, MAX_SERIES)
    check_count("length", length, MIN_LENGTH, MAX_LENGTH)
    check_count("seed", seed, 0, 2**63 - 1)
    methods = settings.methods or [name for name, method in METHODS.items() if not method.reads]
    names = resolve_methods([*resolve_methods(methods), settings.reference])

    with dask_scheduler(**settings.given(DASK)), staged_results(output_path(settings, ())) as folder:
        with progress.stage("Fitting and scoring"):
            tasks = [dask.delayed(_score_series)(number, length, seed, names) for number in range(series)]
            scores = _concat_series(compute(*tasks), length, seed)
        with progress.stage("Testing differences"):
            significance = _test_differences(scores)
        with progress.stage("Writing"):
            cg.save(scores, folder / "scores.nc")
            cg.save(score_columns(scores), folder / "scores.csv")
            cg.save(scores.reset_coords()[_SERIES_COLUMNS], folder / "series.csv")
            cg.save(significance, folder / "significance.csv")
        if settings.report:
            with progress.stage("Drawing the report"):
                _write_report(scores, significance, folder, settings)
    return scores


def _score_series(number: int, length: int, seed: int, methods: list[str]) -> xr.Dataset:
    # Each series has its own random stream, so that a larger study begins with the series of a smaller one.
    random = np.random.default_rng([seed, number])
    period, smoothing = int(random.choice(PERIODS)), int(random.choice(SMOOTHINGS))
    own_seed = int(random.integers(2**31))
    series = paper_series(length=length, period_steps=period, smoothing_steps=smoothing, seed=own_seed)
    model = _fit(series, methods, seed)
    return cg.backtest(model, series).assign_coords(
        station=("station", [f"series_{number + 1:03}"], {"long_name": "simulated series"}),
        seed=("station", [own_seed], {"long_name": "seed from which paper_series draws the series"}),
    )


def _fit(series: xr.Dataset, methods: list[str], seed: int) -> xr.Dataset:
    train = series.isel(time=slice(2 * series.sizes["time"] // 3))
    return cg.fit(
        train, methods=methods, horizons=HORIZONS, period=f"{series.period_steps.item()}h", seed=seed
    )


def _concat_series(parts: Iterable[xr.Dataset], length: int, seed: int) -> xr.Dataset:
    scores = xr.concat(list(parts), "station", coords="minimal", compat="override", join="exact")
    del scores.attrs["period"]
    for labelled in (scores, *scores.data_vars.values()):
        labelled.attrs["source"] = source(seed)
    return scores.assign_attrs(title="Forecast scores on simulated series", length=length, seed=seed)


def _test_differences(scores: xr.Dataset) -> xr.Dataset:
    unpaired, paired, overall = (cg.compare(scores, test=test) for test in _TESTS)
    return xr.Dataset(
        {
            "nrmse_difference": unpaired["difference"],
            "mann_whitney_p": unpaired["p_value"],
            "wilcoxon_p": paired["p_value"],
            "kruskal_wallis_h": overall["statistic"],
            "kruskal_wallis_p": overall["p_value"],
        }
    )


def _write_report(scores: xr.Dataset, significance: xr.Dataset, folder: Path, settings: Settings) -> None:
    from cyclogrid.report.synthetic import Example, traced_methods, write_synthetic_report

    seed = scores.attrs["seed"]
    series = paper_series(length=scores.attrs["length"], seed=seed)
    model = _fit(series, traced_methods(scores), seed)
    statistics = cg.phase_statistics(
        series.sel(time=training_span(model)), period=model.period, horizons=HORIZONS
    )
    example = Example(cg.forecast(model, series), series, statistics)
    write_synthetic_report(scores, significance, example, folder, **settings.given(("figures",)))
