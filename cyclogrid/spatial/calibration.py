"""Calibrating the standard error, so that it holds about 68 % of the errors at stations left out.

The kriging variance depends only on where the stations are. It does not know that a clear sky is easier to
interpolate than broken cloud, that errors have long tails, or that forecasts are wrong at the stations
too. A calibration is one vector: the variance to add, some levels of the kriged value, and the factor on
the error at each level.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from cyclogrid.spatial.field import Estimate, Field, hourly_means

_CLASSES = 8
_WITHIN_ONE = 0.6827
_MIN_ERRORS = 25 * _CLASSES
_MAX_VALUES = 150_000
SIZE = 1 + 2 * _CLASSES
SAMPLED_TIMES = 2000


def calibrate(field: Field, values: np.ndarray, observed: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
    """Fit a calibration to the leave-one-out errors of ``values``. It is NaN if there are too few."""
    some = slice(None, None, -(-observed.size // _MAX_VALUES))
    values, observed, times = values[some], observed[some], times[some]
    estimate = field.estimate(np.where(np.isnan(observed), np.nan, values), times, None, True, "batched")
    known = field.is_scored(estimate) & np.isfinite(estimate.variance)
    if known.sum() < _MIN_ERRORS:
        return np.full(SIZE, np.nan)
    error, variance = (estimate.value - observed)[known] / estimate.scale[known], estimate.variance[known]
    added = max(0, np.mean(error**2) - variance.mean())
    kriged, ratio = estimate.kriged[known], abs(error) / np.sqrt(variance + added)
    classes = np.array_split(np.argsort(kriged, kind="stable"), _CLASSES)
    levels = [kriged[rows].mean() for rows in classes]
    return np.array([added, *levels, *(np.quantile(ratio[rows], _WITHIN_ONE) for rows in classes)])


def calibrated_error(estimate: Estimate, calibrations: np.ndarray) -> np.ndarray:
    """Apply ``calibrations`` on (..., time, SIZE), where one time may stand for all. NaN changes nothing."""
    error = np.sqrt(estimate.variance)
    for index in np.ndindex(calibrations.shape[:-1]):
        added, levels, factors = np.split(calibrations[index], [1, 1 + _CLASSES])
        if np.isfinite(added).all():
            own = index if calibrations.shape[-2] > 1 else index[:-1]
            factor = np.interp(estimate.kriged[own], levels, factors)
            error[own] = factor * np.sqrt(estimate.variance[own] + added)
    error = np.where(np.isnan(estimate.value), np.nan, error * estimate.scale)
    return np.where(estimate.scale == 0, 0, error)


def _reference_forecast(observed: np.ndarray, latest: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
    """Forecast the hour's mean plus a share of the latest anomaly.

    Its errors stand in for those of a forecast that has no known errors yet.
    """
    hour = times.hour
    mean = hourly_means(observed, times)[hour]
    before = np.nan_to_num(latest - hourly_means(latest, times)[hour])
    product = np.bincount(hour, np.nansum(before * (observed - mean), axis=1))
    square = np.bincount(hour, np.nansum(before**2, axis=1))
    return mean + (product / np.where(square > 0, square, np.inf))[hour, None] * before


def calibrate_lazily(field: Any, values: xr.DataArray, measured: xr.DataArray, history: pd.Index) -> Any:
    """Return delayed calibrations for `calibrated_error`, with the leading dimensions of ``values``.

    Forecasts are calibrated on their own errors if enough are known, or else on a reference forecast's.
    """
    observed = measured.sel(time=history).data
    if "horizon" not in values.coords:
        vector = delayed(calibrate)(field, observed, observed, history)
        return delayed(np.broadcast_to)(vector, (*values.shape[:-2], 1, SIZE))
    series = values.isel(time=[0], missing_dims="ignore").isel(station=0)
    leads = values["horizon"].variable.set_dims(series.sizes).values
    latest = [measured.reindex(time=history - lead).data for lead in np.unique(leads)]
    own = None
    if "time" in values.dims:
        times = values.indexes["time"].intersection(measured.indexes["time"])
        times = random_subset(times, SAMPLED_TIMES // 2)
        if times.size:
            own = (values.sel(time=times).data, measured.sel(time=times).data, times)
    return delayed(_calibrate_forecasts)(field, leads, own, latest, observed, history)


def _calibrate_forecasts(
    field: Field, leads: np.ndarray, own: Any, latest: list, observed: np.ndarray, history: pd.Index
) -> np.ndarray:
    """``own`` holds forecasts, their outcomes and their times. ``latest`` holds an array for each lead."""

    @functools.cache
    def by_reference(position: int) -> np.ndarray:
        return calibrate(field, _reference_forecast(observed, latest[position], history), observed, history)

    vectors = np.full((*leads.shape, SIZE), np.nan)
    for index in np.ndindex(leads.shape):
        if own is not None:
            vectors[index] = calibrate(field, own[0][index[:-1]], *own[1:])
        if np.isnan(vectors[index]).any():
            vectors[index] = by_reference(int(np.searchsorted(np.unique(leads), leads[index])))
    return vectors


def random_subset(times: pd.DatetimeIndex, count: int = SAMPLED_TIMES) -> pd.DatetimeIndex:
    """Draw a fixed random sample. A regular stride could fall in step with the cycle."""
    return times[np.sort(np.random.default_rng(0).permutation(times.size)[:count])]
