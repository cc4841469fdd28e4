"""The page of the paper's Monte Carlo study."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from cyclogrid.plot.labels import SCORE_NAMES
from cyclogrid.plot.synthetic import STUDY_HORIZONS, box_plots, indicator_trends, phase_traces
from cyclogrid.report.page import Picture, embed_figure, render
from cyclogrid.report.tables import by_horizon

LEVEL = 0.05
PAPER_FAVOURITES = ("simplified_blend", "cyclic_blend")
_ALSO_DRAWN = ("persistence", "cyclic_persistence", "smart_persistence")


@dataclass(frozen=True)
class Example:
    """One series with its forecasts and training statistics."""

    forecast: xr.DataArray
    series: xr.Dataset
    statistics: xr.Dataset


@dataclass(frozen=True)
class Standing:
    """A method at one horizon, with the p-values of its difference from the best method there."""

    rank: int
    nrmse: float
    mann_whitney: float
    wilcoxon: float


def traced_methods(scores: xr.Dataset) -> list[str]:
    """The best method, the reference and the paper's favourites, as far as they ran."""
    ranked = _best_first(scores)["method"].values.tolist()
    return [name for name in ranked if name in (ranked[0], scores.attrs["reference"], *PAPER_FAVOURITES)]


def write_synthetic_report(
    scores: xr.Dataset, significance: xr.Dataset, example: Example, folder: Path
) -> None:
    """Write ``report.html``, and its figures as files under ``figures``."""
    scores = _best_first(scores)
    page = render(
        "synthetic.html",
        title="Monte Carlo study of periodic series",
        source=scores.attrs["source"],
        simulated=True,
        scores=scores,
        example=example.series,
        methods=scores["method"].values.tolist(),
        favourites=[name for name in PAPER_FAVOURITES if name in scores.indexes["method"]],
        standings={
            step: _standings(scores["nrmse"].sel(horizon=horizon), significance.sel(horizon=horizon))
            for step, horizon in enumerate(scores.indexes["horizon"], 1)
        },
        overall=list(
            zip(significance["kruskal_wallis_h"].values, significance["kruskal_wallis_p"].values, strict=True)
        ),
        featured=[scores.indexes["horizon"].get_loc(horizon) + 1 for horizon in STUDY_HORIZONS],
        means=by_horizon(scores, ("nrmse", "skill", "nmae")),
        score_names=SCORE_NAMES,
        level=LEVEL,
        figures=_write_figures(scores, example, folder / "figures"),
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def _best_first(scores: xr.Dataset) -> xr.Dataset:
    return scores.sortby(scores["nrmse"].mean(["horizon", "station"]))


def _standings(nrmse: xr.DataArray, significance: xr.Dataset) -> dict[str, Standing]:
    """By method, best first."""
    means = nrmse.mean("station").to_series().sort_values(kind="stable")
    against_best = significance.sel({"rival": means.index[0], "method": means.index.to_numpy(str)})
    p_values = np.column_stack([against_best["mann_whitney_p"], against_best["wilcoxon_p"]])
    return {
        name: Standing(rank, mean, *p_values[rank - 1]) for rank, (name, mean) in enumerate(means.items(), 1)
    }


def _write_figures(scores: xr.Dataset, example: Example, folder: Path) -> dict[str, Picture]:
    drawn = np.isin(scores["method"], [*traced_methods(scores), *_ALSO_DRAWN])
    figures = {
        "box_plots": box_plots(scores),
        "indicator_trends": indicator_trends(scores.isel(method=drawn)),
        "phase_traces": phase_traces(example.forecast, example.series, example.statistics, horizon="3h"),
    }
    return {name: embed_figure(figure, folder / f"{name}.png") for name, figure in figures.items()}
