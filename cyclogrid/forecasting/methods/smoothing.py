"""Holt-Winters and Theta: one smoothing filter over the anomaly from the phase mean.

The filter starts from zero anomaly, so the training means are its initial seasonal component.
Each horizon has its own parameters, since those that are best one step ahead are poor six hours ahead.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from cyclogrid.forecasting.methods.block import Block, fitted_rows, labelled

# Parameters are chosen on at most this many latest steps: 17 years of hours, 104 days of minutes.
MAX_SEARCH_STEPS = 150_000
MAX_DAMPING = 0.98
# The search is over logits of α, β, γ / (1 − α) and φ / MAX_DAMPING. The error has a local minimum for each
# of these kinds of series, so the search starts once from the best point of each grid.
_START_GRIDS = {
    "quick level": ((0, 3), (-5, 0, 3), (-6,), (0,)),
    "quick season": ((-6, -3, -1, 1), (-5,), (-4.5, -2.5, 0), (0,)),
    "lasting trend": ((-5, -3), (-3, 0), (-6, -2.5), (4,)),
}
_OFF = -np.inf
_PARAMETERS = {
    "alpha": "smoothing of the level",
    "beta": "smoothing of the trend",
    "gamma": "smoothing of the season",
    "damping": "damping of the trend",
    "drift": "first trend, in measured units a step",
}
_HOLT_WINTERS = ("alpha", "beta", "gamma", "damping")

Loss = Callable[[np.ndarray], float]


def fit_holt_winters(block: Block) -> xr.Dataset:
    parameters = np.zeros((block.lags.size, len(block.values), len(_PARAMETERS)))
    for row in fitted_rows(block):
        for lead, lag in enumerate(block.lags):
            parameters[lead, row] = _best_holt_winters(_training_loss(block, row, lag), block.cycle.length)
    return _as_coefficients(parameters, _HOLT_WINTERS)


def holt_winters(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``level + (φ + … + φⁿ)·trend + season``"""
    return _run_filter(block, *(coefficients[name].values for name in _HOLT_WINTERS), 0)


def fit_theta(block: Block) -> xr.Dataset:
    """With θ = 2 the method is simple smoothing with a drift of half the slope of the linear trend."""
    parameters = np.zeros((block.lags.size, len(block.values), len(_PARAMETERS)))
    for row in fitted_rows(block):
        steps = np.flatnonzero(np.isfinite(block.anomaly[row]))
        drift = np.polyfit(steps, block.anomaly[row, steps].astype(np.float64), 1)[0] / 2
        for lead, lag in enumerate(block.lags):
            parameters[lead, row] = _best_theta(_training_loss(block, row, lag), drift, steps.size)
    return _as_coefficients(parameters, ("alpha", "drift"))


def theta(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``μ_y + level + n·drift``"""
    return _run_filter(block, coefficients["alpha"].values, 0, 0, 1, coefficients["drift"].values)


def is_stable(parameters: np.ndarray, length: int) -> bool:
    """Whether the filter forgets a single shock. With both a trend and a season it may not."""
    from cyclogrid.forecasting.methods.compiled_loops import smooth

    shock = np.zeros(400 * length)
    shock[0] = 1
    response = smooth(shock, np.arange(shock.size) % length, length, 1, parameters)
    echo = abs(response).reshape(4, -1).max(axis=1)
    return bool(echo[-1] <= min(echo[-2] + 1e-12, echo[0]))


def _best_holt_winters(loss: Loss, length: int) -> np.ndarray:
    candidates = []
    for alpha, beta, gamma, damping in _START_GRIDS.values():
        found = _search(loss, (alpha, beta, gamma, damping))
        if is_stable(found, length):
            candidates.append(found)
        else:
            candidates.append(_search(loss, (alpha, [_OFF], gamma, [_OFF])))
            candidates.append(_search(loss, (alpha, beta, [_OFF], damping)))
    return min(candidates, key=loss)


def _search(loss: Loss, grid: Sequence[Sequence[float]]) -> np.ndarray:
    """Run Nelder-Mead from the best point of a grid of logits. A parameter that is `_OFF` stays zero."""
    from scipy.optimize import minimize
    from scipy.special import expit

    def parameters_at(logits: Sequence[float] | np.ndarray) -> np.ndarray:
        alpha, beta, gamma, damping = expit(logits)
        return np.array([alpha, beta, gamma * (1 - alpha), damping * MAX_DAMPING, 0])

    point = np.array(min(itertools.product(*grid), key=lambda start: loss(parameters_at(start))), float)
    free = np.flatnonzero(point > _OFF)

    def loss_at(free_logits: np.ndarray) -> float:
        point[free] = free_logits
        return loss(parameters_at(point))

    simplex = point[free] + 1.5 * np.eye(free.size + 1, free.size, -1)
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 1e-5, "maxfev": 300}
    point[free] = minimize(loss_at, point[free], method="Nelder-Mead", options=options).x
    return parameters_at(point)


def _best_theta(loss: Loss, drift: float, samples: int) -> np.ndarray:
    # The level remembers 1 / α steps, and the drift is carried no further than it was measured over.
    coarse = np.geomspace(1 / samples, 1, 20)
    best = min(range(coarse.size), key=lambda place: loss(np.array([coarse[place], 0, 0, 1, drift])))
    fine = np.geomspace(coarse[max(0, best - 1)], coarse[min(best + 1, coarse.size - 1)], 21)
    return min((np.array([alpha, 0, 0, 1, drift]) for alpha in fine), key=loss)


def _training_loss(block: Block, row: int, lag: int) -> Loss:
    """The squared error on the targets that are scored, as a fraction of climatology's."""
    from cyclogrid.forecasting.methods.compiled_loops import smooth, squared_error

    end = np.flatnonzero(np.isfinite(block.values[row]))[-1] + 1
    span = slice(max(0, end - MAX_SEARCH_STEPS), end)
    series, phase = _fill_gaps(block, row)[span], block.phase[span]
    target = np.where(block.daytime[row], block.anomaly[row], np.nan)[span].astype(np.float64)
    floor = (-block.mean[row, span] - (0 if block.setup.quantity.non_negative else np.inf)).astype(np.float64)
    unit = np.nansum(target**2) or 1.0

    def loss(parameters: np.ndarray) -> float:
        error = squared_error(smooth(series, phase, block.cycle.length, lag, parameters), target, floor)
        return error / unit if error / unit < 1e30 else 1e30

    return loss


def _run_filter(block: Block, *parameters: np.ndarray | float) -> np.ndarray:
    by_horizon = np.stack(np.broadcast_arrays(*parameters), axis=-1, dtype=np.float64)
    forecast = np.repeat(block.mean[np.newaxis], block.lags.size, axis=0)
    for row in fitted_rows(block):
        from cyclogrid.forecasting.methods.compiled_loops import smooth

        series = _fill_gaps(block, row)
        for lead, lag in enumerate(block.lags):
            forecast[lead, row] += smooth(series, block.phase, block.cycle.length, lag, by_horizon[lead, row])
    return forecast


def _fill_gaps(block: Block, row: int) -> np.ndarray:
    return np.where(np.isfinite(block.anomaly[row]), block.anomaly[row], 0).astype(np.float64)


def _as_coefficients(parameters: np.ndarray, names: Sequence[str]) -> xr.Dataset:
    columns = dict(zip(_PARAMETERS, np.moveaxis(parameters, -1, 0), strict=True))
    dims = ("horizon", "station")
    return xr.Dataset({name: labelled(dims, columns[name], _PARAMETERS[name]) for name in names})
