"""The page's tables of network means, as rows that a template can lay out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cyclogrid.plot.curves import worse_direction
from cyclogrid.plot.labels import horizon_text, score_axis
from cyclogrid.plot.scores import group_names, scored_groups
from cyclogrid.plot.selection import network_mean, variable
from cyclogrid.report.page import MISSING, number
from cyclogrid.verify.point import GROUPINGS
from cyclogrid.verify.usable import has_relative_errors

POINT_SCORES = ("skill", "nrmse", "nmae", "rmse", "mae", "mbe", "correlation")
QUANTILE_SCORES = ("crps", "coverage_80", "width_80")
BREAKDOWN_SCORES = ("skill", "nrmse")


@dataclass(frozen=True)
class Grid:
    """A row for each method. A cell is its text, and whether it is the best of its column."""

    label: str
    columns: list[str]
    rows: dict[str, list[tuple[str, bool]]]


def by_horizon(scores: xr.Dataset, names: tuple[str, ...]) -> dict[str, Grid]:
    """For each of these scores that has a value, its network mean by method and horizon.

    The scores of a single horizon share one grid.
    """
    columns = [horizon_text(horizon) for horizon in scores.indexes["horizon"]]
    means = {name: network_mean(variable(scores, name)) for name in _meaningful(names, scores)}
    grids = {
        name: _grid(mean.transpose("method", "horizon"), columns)
        for name, mean in means.items()
        if mean.notnull().any()
    }
    return {"all": _side_by_side(list(grids.values()))} if len(columns) == 1 < len(grids) else grids


def _meaningful(names: tuple[str, ...], scores: xr.Dataset) -> list[str]:
    undefined = () if has_relative_errors(scores) else ("nrmse", "nmae")
    return [name for name in names if name in scores and name not in undefined]


def _side_by_side(grids: list[Grid]) -> Grid:
    methods = dict.fromkeys(method for grid in grids for method in grid.rows)
    rows = {name: [grid.rows.get(name, [(MISSING, False)])[0] for grid in grids] for name in methods}
    return Grid(f"{grids[0].columns[0]} ahead", [grid.label for grid in grids], rows)


def by_group(breakdown: xr.Dataset, scores: xr.Dataset) -> dict[tuple[str, str, int], Grid]:
    """A grid for each grouping, score and position of a horizon, with the methods in the scores' order."""
    breakdown = breakdown.sel({dim: scores[dim].values for dim in ("method", "horizon")})
    grids: dict[tuple[str, str, int], Grid] = {}
    for by in GROUPINGS:
        for name in _meaningful(BREAKDOWN_SCORES, scores):
            mean = network_mean(variable(breakdown, f"{name}_by_{by}")).assign_attrs(scores.attrs)
            mean = scored_groups(mean, by).transpose("horizon", "method", by)
            if mean.size:
                grids |= {
                    (by, name, row): _grid(part, group_names(mean, by)) for row, part in enumerate(mean)
                }
    return grids


def _grid(mean: xr.DataArray, columns: list[str]) -> Grid:
    factor, label = score_axis(mean)
    values, worse = factor * mean.values, worse_direction(mean.name)
    digits = 1 if factor == 100 else decimals(values)
    # A bias lies near zero, where three figures would be mostly noise.
    digits -= mean.name == "mbe" and digits > 1
    shown = worse * values.round(digits)
    best = (shown == np.fmin.reduce(shown, axis=0)) & bool(worse and len(values) > 1)
    rows: dict[str, Any] = {
        str(method): [(number(value, digits), mark) for value, mark in zip(row, marks, strict=True)]
        for method, row, marks in zip(mean["method"].values, values.tolist(), best.tolist(), strict=True)
        if np.isfinite(row).any()
    }
    return Grid(label, columns, rows)


def decimals(values: np.ndarray) -> int:
    """The decimals that give a typical value three figures, and one at least under a thousand.

    >>> decimals(np.array([0.52, 0.61])), decimals(np.array([95.0, 140.0])), decimals(np.array([1500.0]))
    (3, 1, 0)
    """
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    typical = np.median(sizes) if sizes.size else 1
    return 0 if typical >= 1000 else int(np.clip(2 - np.floor(np.log10(typical)), 1, 6))
