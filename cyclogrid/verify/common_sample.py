"""The stations, horizons and samples that all methods have, on which alone they are compared."""

from collections.abc import Iterable

import numpy as np
import xarray as xr


def stations_used(scores: xr.Dataset | xr.DataArray) -> np.ndarray:
    return np.full(scores.sizes["station"], scores.coords.get("used", True), bool)


def drop_unused[Data: (xr.Dataset, xr.DataArray)](data: Data) -> Data:
    """Drop the stations whose ``used`` coordinate is false."""
    if "station" not in data.dims or "used" not in data.coords:
        return data
    return data.isel(station=np.flatnonzero(stations_used(data)))


def has_relative_errors(scores: xr.Dataset) -> bool:
    """Whether every station in use has an nRMSE, which is undefined where the mean is not positive."""
    used = drop_unused(scores)
    return bool((used["nrmse"].notnull() == used["rmse"].notnull()).all())


def common_mask(presence: Iterable[np.ndarray], possible: np.ndarray) -> np.ndarray:
    """Mark what all methods have. Skip a method if including it would make the common sample empty.

    >>> common_mask(np.array([[1, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 1]], bool), np.ones(4, bool)).tolist()
    [False, True, True, False]
    """
    shared = possible
    for present in presence:
        narrowed = shared & present
        shared = np.where(narrowed.any(axis=-1, keepdims=True), narrowed, shared)
    return shared


def common_cases(values: np.ndarray) -> np.ndarray:
    """Mark the cases that all methods have, in scores on (method, ..., case). The fullest go first."""
    present = np.isfinite(values)
    order = np.argsort(-present.reshape(len(present), -1).sum(axis=-1), kind="stable")
    return common_mask(present[order], present.any(axis=0))


def on_common_stations(score: xr.DataArray) -> xr.DataArray:
    """Select the stations in use, and blank those that some method lacks."""
    score = drop_unused(score).compute()
    if not {"method", "station"} <= set(score.dims) or not score.size:
        return score
    # The same stations at every level, although methods may differ in their levels.
    ordered = score.mean("quantile") if "quantile" in score.dims else score
    ordered = ordered.transpose("method", ..., "station")
    shared = xr.Variable(ordered.dims[1:], common_cases(ordered.values))
    return score.where(shared).assign_attrs(score.attrs)


def network_mean(score: xr.DataArray) -> xr.DataArray:
    """Average over the stations that are in use and that all methods have."""
    if "station" not in score.dims:
        return score.compute()
    return on_common_stations(score).mean("station", keep_attrs=True)


def shared_skill(scores: xr.Dataset) -> xr.DataArray:
    """Return the skill on the common sample, or plain skill from older scores that lack it."""
    return scores["shared_skill" if "shared_skill" in scores else "skill"].rename("skill")
