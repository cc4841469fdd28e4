"""Autoregressions with one fit for each horizon: on the index, and by phase on the measured values."""

import functools
from statistics import NormalDist

import numpy as np
import xarray as xr

from cyclogrid.forecasting.methods.block import Block, fitted_rows, labelled, station_coefficients
from cyclogrid.forecasting.methods.history import MAX_INPUTS, History, input_edges, solve_ridge, tune_penalty
from cyclogrid.forecasting.statistics import mean_over_time

ORDER_TEST_LEVEL = 0.05
AR_PENALTIES = np.geomspace(1e-8, 1, 9)
PAR_PENALTIES = np.geomspace(1e-5, 10, 13)
_TERMS = "coefficient of each input, latest first, then the constant"


def fit_ar(block: Block) -> xr.Dataset:
    """Least squares on the index, weighted by ``R²`` so that the error in measured units is least."""
    edges, series = input_edges(block.cycle.length), _ar_series(block)
    mean = mean_over_time(series)
    order = np.zeros(mean.size, np.int32)
    weight = np.zeros((block.lags.size, mean.size, edges.size), np.float32)
    for row in fitted_rows(block):
        history, anomaly = _ar_history(block, row, mean[row]), series[row] - mean[row]
        order[row] = choose_order(history.filled, np.isfinite(anomaly).sum(), block.cycle.length)
        used = np.append(edges[:-1] < order[row], True)
        issues, held_out = history.training_issues(edges.size)
        inputs = history.inputs(issues)[:, used]
        inputs[:, -1] = spread = history.filled.std()
        for lead, lag in enumerate(block.lags):
            scale = history.targets(block.scaling.scale[row], issues, lag) if block.has_reference else 1
            target = history.targets(anomaly, issues, lag) * scale
            gram, moment = _sums((inputs.T * scale).T, target, held_out.astype(int), 2)
            weight[lead, row, used] = tune_penalty(gram, moment, AR_PENALTIES)
        weight[:, row, -1] *= spread
    own = station_coefficients(mean=(mean, "mean over all phases"), order=(order, "order of the regression"))
    return own.assign(weight=labelled(("horizon", "station", "lag"), weight, _TERMS))


def ar(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``(k̄ + Σ φᵢ (k(t−i) − k̄))·R(t+n)``; on the raw series where there is no reference curve."""
    mean, weight = coefficients["mean"].values, coefficients["weight"].values
    forecast = np.zeros((block.lags.size, *block.values.shape), block.values.dtype)
    for row in fitted_rows(block):
        history = _ar_history(block, row, mean[row])
        forecast[:, row] = mean[row] + history.forecast(functools.partial(_ar_read_out, weight[:, row]))
    return forecast * block.scaling.scale if block.has_reference else forecast


def choose_order(anomaly: np.ndarray, samples: int, limit: int) -> int:
    """The last lag up to ``limit`` with a significant partial autocorrelation, by Bonferroni's bound."""
    bound = NormalDist().inv_cdf(1 - ORDER_TEST_LEVEL / (2 * limit)) / np.sqrt(max(1, samples))
    significant = np.flatnonzero(abs(partial_autocorrelation(anomaly, limit)) > bound)
    return int(significant[-1]) + 1 if significant.size else 1


def partial_autocorrelation(anomaly: np.ndarray, limit: int) -> np.ndarray:
    """At lags 1 to ``limit``, by Durbin and Levinson's recursion."""
    size = 1 << (anomaly.size + limit).bit_length()
    covariance = np.fft.irfft(abs(np.fft.rfft(anomaly, size)) ** 2)[: limit + 1]
    partial, weights, unexplained = np.zeros(limit), np.zeros(0), covariance[0]
    for lag in range(limit):
        if unexplained <= 1e-12 * covariance[0]:
            break
        partial[lag] = (covariance[lag + 1] - weights @ covariance[lag:0:-1]) / unexplained
        weights = np.append(weights - partial[lag] * weights[::-1], partial[lag])
        unexplained *= 1 - partial[lag] ** 2
    return partial


def _ar_series(block: Block) -> np.ndarray:
    return block.scaling.index if block.has_reference else block.values


def _ar_history(block: Block, row: int, mean: float) -> History:
    length = block.cycle.length
    fallback = np.zeros(length) if block.has_reference else block.climate["mean"].values[row] - mean
    return History(block, row, _ar_series(block)[row] - mean, fallback, length)


def _ar_read_out(weight: np.ndarray, inputs: np.ndarray, issues: np.ndarray) -> np.ndarray:
    return weight @ inputs.T


def fit_par(block: Block) -> xr.Dataset:
    """Each phase's coefficients are shrunk toward those of one autoregression for all phases."""
    group, groups = _phase_groups(block)
    lags = input_edges(block.cycle.length).size - 1
    weight = np.zeros((block.lags.size, len(block.values), groups, lags + 1), np.float32)
    for row in fitted_rows(block):
        history = _par_history(block, row)
        issues, held_out = history.training_issues(lags + 1)
        inputs = history.inputs(issues)
        inputs[:, -1] = spread = history.filled.std()
        for lead, lag in enumerate(block.lags):
            cell = held_out * groups + group.take(issues + lag, mode="clip")
            gram, moment = _sums(inputs, history.targets(block.anomaly[row], issues, lag), cell, 2 * groups)
            halves = (np.stack(np.split(sums, 2)) for sums in (gram, moment))
            weight[lead, row] = tune_penalty(next(halves), next(halves), PAR_PENALTIES, _shrink_to_pooled)
        weight[:, row, :, -1] *= spread
    return xr.Dataset({"weight": labelled(("horizon", "station", "par_phase", "lag"), weight, _TERMS)})


def par(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``μ_y + Σ φᵢ(phase) (I(t−i) − μ(t−i))``"""
    weight, group = coefficients["weight"].values, _phase_groups(block)[0]
    forecast = np.repeat(block.mean[np.newaxis], block.lags.size, axis=0)
    for row in fitted_rows(block):
        read_out = functools.partial(_par_read_out, weight[:, row], group, block.lags)
        forecast[:, row] += _par_history(block, row).forecast(read_out)
    return forecast


def _phase_groups(block: Block) -> tuple[np.ndarray, int]:
    """Each time's set of coefficients, and their number. In a long cycle, neighbouring phases share one."""
    groups = min(block.cycle.length, MAX_INPUTS)
    return block.phase * groups // block.cycle.length, groups


def _par_history(block: Block, row: int) -> History:
    return History(block, row, block.anomaly[row], np.zeros(block.cycle.length), block.cycle.length)


def _par_read_out(
    weight: np.ndarray, group: np.ndarray, lags: np.ndarray, inputs: np.ndarray, issues: np.ndarray
) -> np.ndarray:
    by_target = (own[group.take(issues + lag, mode="clip")] for own, lag in zip(weight, lags, strict=True))
    return np.stack([np.vecdot(inputs, own) for own in by_target])


def _shrink_to_pooled(gram: np.ndarray, moment: np.ndarray, penalty: float) -> np.ndarray:
    pooled = solve_ridge(gram.sum(axis=0), moment.sum(axis=0), penalty / len(gram) ** 2)
    return pooled + solve_ridge(gram, moment - gram @ pooled, penalty)


def _sums(
    inputs: np.ndarray, target: np.ndarray, cell: np.ndarray, cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """``XᵀX`` and ``Xᵀy`` in each cell, over the rows that have a target."""
    rows = np.flatnonzero(np.isfinite(target))
    rows = rows[np.argsort(cell[rows], kind="stable")]
    gram, moment = np.zeros((cells, inputs.shape[1], inputs.shape[1])), np.zeros((cells, inputs.shape[1]))
    for number, own in enumerate(np.split(rows, np.searchsorted(cell[rows], np.arange(1, cells)))):
        part = inputs[own]
        gram[number], moment[number] = part.T @ part, target[own] @ part
    return gram, moment
