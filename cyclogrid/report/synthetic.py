"""The page of the paper's Monte Carlo study."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cyclogrid.plot.distributions import STUDY_HORIZONS, box_plots
from cyclogrid.plot.synthetic import indicator_trends, phase_traces
from cyclogrid.report.page import write_figures, write_page
from cyclogrid.report.tables import tabulate_by_horizon

PAPER_FAVOURITES = ("simplified_blend", "cyclic_blend")
_ALSO_DRAWN = ("persistence", "cyclic_persistence", "smart_persistence")


@dataclass(frozen=True)
class Example:
    """One series with its forecasts and training statistics."""

    forecast: xr.DataArray
    series: xr.Dataset
    statistics: xr.Dataset


def traced_methods(scores: xr.Dataset) -> list[str]:
    """The best method, the reference and the paper's favourites, if they were run."""
    ranked = _best_first(scores)["method"].values.tolist()
    return [name for name in ranked if name in (ranked[0], scores.attrs["reference"], *PAPER_FAVOURITES)]


def write_synthetic_report(
    scores: xr.Dataset, significance: xr.Dataset, example: Example, folder: Path, figures: str = "png"
) -> None:
    """Write ``report.html``, and its figures as files under ``figures``."""
    scores = _best_first(scores)
    write_page(
        "synthetic.html",
        folder,
        title="Monte Carlo study of periodic series",
        attrs=scores.attrs | {"simulated": "true"},
        scores=scores,
        example=example.series,
        methods=scores["method"].values.tolist(),
        favourites=[name for name in PAPER_FAVOURITES if name in scores.indexes["method"]],
        standings={
            step: _standings(scores["nrmse"].sel(horizon=horizon), significance.sel(horizon=horizon))
            for step, horizon in enumerate(scores.indexes["horizon"], 1)
        },
        overall=np.column_stack([significance["kruskal_wallis_h"], significance["kruskal_wallis_p"]]),
        featured=[scores.indexes["horizon"].get_loc(horizon) + 1 for horizon in STUDY_HORIZONS],
        means=tabulate_by_horizon(scores, ("nrmse", "skill", "nmae")),
        figures=write_figures(_figures(scores, example), folder, figures),
    )


def _figures(scores: xr.Dataset, example: Example) -> Iterator[tuple[str, Figure]]:
    drawn = np.isin(scores["method"], [*traced_methods(scores), *_ALSO_DRAWN])
    yield "box_plots", box_plots(scores)
    yield "indicator_trends", indicator_trends(scores.isel(method=drawn))
    yield "phase_traces", phase_traces(example.forecast, example.series, example.statistics, horizon="3h")


def _best_first(scores: xr.Dataset) -> xr.Dataset:
    return scores.sortby(scores["nrmse"].mean(["horizon", "station"]))


def _standings(nrmse: xr.DataArray, significance: xr.Dataset) -> dict[str, dict[str, float]]:
    """Each method's rank, its mean, and the p-values of its difference from the best, which comes first."""
    means = nrmse.mean("station").to_series().sort_values(kind="stable")
    tests = significance[["mann_whitney_p", "wilcoxon_p"]].sel(rival=means.index[0]).to_pandas()
    return tests.loc[means.index].assign(nrmse=means, rank=range(1, means.size + 1)).to_dict("index")
