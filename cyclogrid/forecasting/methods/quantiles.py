"""Empirical quantiles: from any method's training errors, and of the ``ch_peen`` reference ensemble."""

import numpy as np
import xarray as xr

from cyclogrid.forecasting.methods.block import Block, labelled
from cyclogrid.forecasting.phase import safe_divide

DEFAULT_LEVELS = tuple(round(0.05 * number, 2) for number in range(1, 20))
DAY_PARTS, FORECAST_BINS = 4, 6
# Errors and forecasts are clipped to this many index units, so that one sort can order many groups.
_SPAN = 50.0


def fit_error_quantiles(forecast: np.ndarray, block: Block) -> xr.Dataset:
    """Quantiles of the index error, for parts of the day and bins of the forecast index.

    Parts and bins each hold equal shares of a station's training samples.
    """
    levels, stations = np.array(block.setup.quantiles), len(block.values)
    shape = (len(forecast), stations, DAY_PARTS, FORECAST_BINS)
    centres, errors = np.zeros(shape, np.float32), np.zeros((*shape, levels.size), np.float32)
    part_of = np.zeros((stations, block.cycle.day), np.int8)
    for row in range(stations):
        # A user's method may have forecast other targets at each horizon.
        known = np.isfinite(block.scaling.index[row] + forecast[:, row])
        counts = np.bincount(block.time_of_day[row, known.any(axis=0)], minlength=block.cycle.day)
        share = safe_divide(np.cumsum(counts) - counts / 2, counts.sum(keepdims=True))
        part_of[row] = np.minimum(share * DAY_PARTS, DAY_PARTS - 1)
        for lead, samples in enumerate(map(np.flatnonzero, known)):
            part = part_of[row, block.time_of_day[row, samples]].astype(int)
            size = np.bincount(part, minlength=DAY_PARTS)
            sorted_part = np.repeat(np.arange(DAY_PARTS), size)
            rank = np.arange(samples.size) - (np.cumsum(size) - size)[sorted_part]
            cell = sorted_part * FORECAST_BINS + rank * FORECAST_BINS // size[sorted_part]
            values, scale = forecast[lead, row, samples], block.scaling.scale[row, samples]
            index = ((values - block.scaling.origin[row]) / scale).clip(-_SPAN, _SPAN)
            order, error = np.argsort(index + 4 * _SPAN * part), (block.values[row, samples] - values) / scale
            table = grouped_quantiles(error[order], cell, DAY_PARTS * FORECAST_BINS, levels)
            middle = grouped_quantiles(index[order], cell, DAY_PARTS * FORECAST_BINS, np.array([0.5]))
            errors[lead, row], centres[lead, row] = table.reshape(errors.shape[2:]), middle.reshape(shape[2:])
    dims = ("horizon", "station", "day_part", "forecast_bin")
    tables = {
        "day_part_of": labelled(("station", "time_of_day"), part_of, "part of the day"),
        "bin_centre": labelled(dims, centres, "median forecast index of the bin"),
        "error_quantile": labelled((*dims, "quantile"), errors, "quantile of observed minus forecast index"),
    }
    return xr.Dataset(tables)


def error_quantiles(coefficients: xr.Dataset, forecast: np.ndarray, block: Block) -> np.ndarray:
    """Quantiles on (horizon, quantile, station, time), interpolated between bins; they never cross."""
    centres, errors = coefficients["bin_centre"].values, coefficients["error_quantile"].values
    quantiles = np.repeat(forecast[:, np.newaxis], errors.shape[-1], axis=1)
    for row, part_of in enumerate(coefficients["day_part_of"].values):
        lit = np.flatnonzero(block.scaling.scale[row] > 0)
        scale, part = block.scaling.scale[row, lit], part_of[block.time_of_day[row, lit]].astype(int)
        for lead, values in enumerate(forecast[:, row, lit]):
            index = np.nan_to_num((values - block.scaling.origin[row]) / scale)
            bins = np.maximum.accumulate(centres[lead, row].astype(float), axis=1)
            knots = (bins + 4 * _SPAN * np.arange(DAY_PARTS)[:, np.newaxis]).ravel()
            index = index.clip(bins[part, 0], bins[part, -1])
            place = np.interp(index + 4 * _SPAN * part, knots, np.arange(knots.size))
            table = errors[lead, row].reshape(knots.size, -1)
            lower, upper = table[np.floor(place).astype(int)], table[np.ceil(place).astype(int)]
            weight = (place % 1).astype(np.float32)[:, np.newaxis]
            error = (1 - weight) * lower + weight * upper
            quantiles[lead, :, row][:, lit] = values + error.T * scale
    return quantiles


def grouped_quantiles(values: np.ndarray, group: np.ndarray, groups: int, levels: np.ndarray) -> np.ndarray:
    """Quantiles on (group, level), 0 for an empty group.

    Ranks go by ``(n + 1)·p``, which gives a new sample the right chance to fall below.

    >>> values, group = np.array([3.0, 1.0, 7.0, 2.0]), np.array([0, 0, 2, 0])
    >>> grouped_quantiles(values, group, 3, np.array([0.25, 0.5])).tolist()
    [[1.0, 2.0], [0.0, 0.0], [7.0, 7.0]]
    """
    size = np.bincount(group, minlength=groups)[:, np.newaxis]
    if not values.size:
        return np.zeros((groups, levels.size))
    ordered = np.sort(values.clip(-_SPAN, _SPAN) + 4 * _SPAN * group)
    rank = np.cumsum(size, axis=0) - size + ((size + 1) * levels - 1).clip(0, np.maximum(size - 1, 0))
    shifted = np.interp(rank, np.arange(values.size), ordered)
    return np.where(size > 0, shifted - 4 * _SPAN * np.arange(groups)[:, np.newaxis], 0)


def fit_ch_peen(block: Block) -> xr.Dataset:
    """The training values of the index at each phase, as their quantiles."""
    levels = np.array(block.setup.quantiles)
    if not levels.size:
        return xr.Dataset()
    tables = []
    for series in block.scaling.index:
        known = np.isfinite(series)
        table = grouped_quantiles(series[known], block.phase[known], block.cycle.length, levels)
        seen = np.bincount(block.phase[known], minlength=block.cycle.length)[:, np.newaxis] > 0
        overall = grouped_quantiles(series[known], np.zeros(known.sum(), int), 1, levels)
        tables.append(np.where(seen, table, overall))
    dims = ("station", "phase", "quantile")
    return xr.Dataset({"index": labelled(dims, np.array(tables), "quantile of the index")})


def ch_peen(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """The ensemble's mean: the phase's mean index, times ``R(t+n)``."""
    return block.at_every_horizon(block.scaling.origin + block.scaling.index_mean * block.scaling.scale)


def ch_peen_quantiles(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    index = block.at_target(coefficients["index"].transpose("quantile", "station", "phase"))
    values = block.scaling.origin + index * block.scaling.scale.clip(0)
    return np.broadcast_to(values, (block.lags.size, *values.shape))
