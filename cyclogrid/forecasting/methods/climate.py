"""The training means that every method shares, and whether a station can be fitted at all."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from cyclogrid.forecasting.methods.block import FITTED, Block, station_coefficients
from cyclogrid.forecasting.phase import safe_divide
from cyclogrid.forecasting.statistics import sum_and_count

MIN_SAMPLES = 10
STATUS_REASONS = {
    "fitted": "",
    "no_data": "no usable data in the training period",
    "too_short": "less than one cycle of usable data in the training period",
    "all_zero": "every value in the training period is zero",
}
# Each phase's mean index is shrunk toward the station's mean, which counts as this many samples.
_PRIOR_SAMPLES = 5
_TOP_QUANTILE = 0.999
# A series without a reference curve is scaled to the level and spread of a typical clear-sky index.
TYPICAL_INDEX, TYPICAL_INDEX_SPREAD = 0.7, 0.25


def fit_climate(block: Block) -> xr.Dataset:
    """Find each station's means, its scaling and its status."""
    statistics, climate = block.statistics, xr.Dataset()
    if block.has_reference:
        total, count, curve, known, square = block.total(_index_and_curve, "index")
        index_mean, curve_mean = _mean_of_phases(total, count), safe_divide(curve, known)
        climate = station_coefficients(
            index_mean=(index_mean, "mean clear-sky index"),
            reference_mean=(curve_mean, "mean reference curve"),
        )
        expected, origin = index_mean[:, np.newaxis] * curve_mean, np.zeros_like(index_mean)
        scale, midnight = np.sqrt(_mean_of_phases(square, count)), _darkest_phase(curve_mean, block.cycle.day)
    else:
        count = statistics.count
        expected = _mean_of_phases(count * statistics.mean, count)[:, np.newaxis]
        square = statistics.std**2 + (statistics.mean - expected) ** 2
        spread = np.sqrt(_mean_of_phases(count * square, count))
        scale = np.where(spread > 0, spread / TYPICAL_INDEX_SPREAD, 1)
        origin, midnight = expected[:, 0] - TYPICAL_INDEX * scale, np.zeros(scale.size, np.int32)
    # A phase may never be observed, such as a night that is left blank.
    scaling = station_coefficients(
        mean=(np.where(np.isnan(statistics.mean), expected, statistics.mean), "training mean"),
        origin=(origin, "measured value at which the scaled series is zero"),
        typical_scale=(scale, "typical measured units for each unit of the scaled series"),
        midnight=(midnight, "phase at which the station's day starts"),
    )
    if not block.has_reference:
        scaled = Block(block.inputs, scaling, block.setup)
        total, count = scaled.total(lambda span: sum_and_count(span.scaling.index))
    prior = np.nan_to_num(_mean_of_phases(total, count))[:, np.newaxis]
    scaled_mean = (total + _PRIOR_SAMPLES * prior) / (count + _PRIOR_SAMPLES)
    more = {
        "scaled_mean": (scaled_mean, "mean of the scaled series"),
        "smallest": (np.fmin.reduce(block.values, axis=1), "smallest training value"),
    }
    if block.setup.quantity.has_capacity:
        # A high quantile is used because one spike would set the maximum.
        top = np.quantile(np.nan_to_num(block.values), _TOP_QUANTILE, axis=1)
        more["top"] = (top, "highest output in training, spikes aside")
    return xr.Dataset({**scaling, **climate, **station_coefficients(**more), "status": _status(block)})


def _index_and_curve(span: Block) -> Sequence[np.ndarray]:
    curve, (index, defined) = span.inputs["clear_sky"].values, sum_and_count(span.scaling.index)
    return index, defined, *sum_and_count(curve), np.where(defined, curve**2, 0)


def _mean_of_phases(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return safe_divide(np.nansum(total, axis=-1), count.sum(axis=-1), otherwise=np.nan)


def _darkest_phase(curve: np.ndarray, day: int) -> np.ndarray:
    """The trough of the daily wave that fits each (station, phase) curve."""
    wave = (curve * np.exp(2j * np.pi * np.arange(curve.shape[1]) / day)).sum(axis=1)
    return np.round(np.angle(-wave) / (2 * np.pi) * day).astype(np.int32) % day


def _status(block: Block) -> xr.Variable:
    count = block.statistics.count.sum(axis=1)
    faults = [count == 0, count < max(MIN_SAMPLES, block.cycle.length), ~(abs(block.values) > 0).any(axis=1)]
    attrs = {
        "long_name": "whether the station could be fitted",
        "flag_values": np.arange(len(STATUS_REASONS), dtype=np.int8),
        "flag_meanings": " ".join(STATUS_REASONS),
    }
    return xr.Variable("station", np.select(faults, [1, 2, 3], FITTED).astype(np.int8), attrs)
