"""Scores that a user gives as functions of the forecast and the observation."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from cyclogrid.core.errors import InputError
from cyclogrid.verify.metrics import SCORES, Scores

Metrics = Mapping[str, Callable[[xr.DataArray, xr.DataArray], Any]]


def check_metrics(metrics: Metrics | None, network: xr.Dataset) -> Metrics:
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise InputError('Give `metrics=` as a dict of functions, such as {"worst": worst_error}.')
    for name, function in metrics.items():
        if not re.fullmatch(r"(?!shared_|.*_by_|.*_jackknife)[^\W\d_][\w .%+-]*(?<! )", str(name)):
            raise InputError(f"Cannot use {name!r} as the name of a score. Use a plain word such as worst.")
        if name in (*SCORES, *network.coords, "method", "horizon", "quantile", "block", "rank", "p_value"):
            raise InputError(f"The scores already use the name {name!r}. Choose another in `metrics=`.")
        if getattr(function, "better", "lower") not in ("lower", "higher"):
            raise InputError(f"Set the attribute better of the score {name!r} to 'lower' or 'higher'.")
    return metrics


def score_series(
    metrics: Metrics, pair: xr.Dataset, is_shared: np.ndarray, group: np.ndarray, groups: int, blocks: int
) -> Scores:
    """Score the ``forecast`` and ``observed`` values of one station and horizon, which have no gaps.

    The scores are on (group) and, if there are ``blocks`` of days, their jackknife is on (group, block).
    """
    scores: Scores = {}
    for name in metrics:
        scores |= {key: np.full(groups, np.nan) for key in (name, f"shared_{name}")}
        scores |= {f"{name}_jackknife": np.full((groups, blocks), np.nan)} if blocks else {}
    for number in np.unique(group[group >= 0]):
        own = group == number
        shared = own & is_shared
        values = _call(metrics, pair, own)
        on_shared = values if (shared == own).all() else _call(metrics, pair, shared)
        for name in metrics:
            scores[name][number], scores[f"shared_{name}"][number] = values[name], on_shared[name]
        for block in range(blocks):
            others = shared & (pair["block"].values != block)
            for name, value in (
                on_shared if (others == shared).all() else _call(metrics, pair, others)
            ).items():
                scores[f"{name}_jackknife"][number, block] = value
    return scores


def _call(metrics: Metrics, pair: xr.Dataset, mask: np.ndarray) -> dict[str, float]:
    if not mask.any():
        return dict.fromkeys(metrics, np.nan)
    pair, values = pair.isel(time=mask), {}
    for name, function in metrics.items():
        try:
            values[name] = float(np.asarray(function(pair["forecast"], pair["observed"]), float).item())
        except Exception as error:
            raise InputError(
                f"The score {name!r} failed with {type(error).__name__}: {error}. It gets a forecast and an "
                "observation as DataArrays on time, and must return one number."
            ) from error
    return values
