"""The extreme learning machine: a random hidden layer over the recent raw values, and a ridge read-out."""

import functools

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.forecasting.methods.block import Block, fitted_rows, labelled, station_coefficients
from cyclogrid.forecasting.methods.history import History, input_edges, tune_penalty
from cyclogrid.forecasting.statistics import mean_over_time

WINDOW: pd.Timedelta = pd.Timedelta(hours=48)
UNITS = 500
PENALTIES = np.geomspace(1e-7, 1e-1, 7)
# The length of a unit's input weights, and how fast they fall with the input's age.
# Halving or doubling the gain changes the error on irradiance and wind by under 1 %.
GAIN, DECAY = 0.7, 0.5
BIAS = 1.0


def fit_elm(block: Block) -> xr.Dataset:
    """One read-out for each station and horizon, fitted on the targets that are scored."""
    mean = mean_over_time(block.values)
    spread = np.sqrt(mean_over_time((block.values - mean[:, np.newaxis]) ** 2))
    spread = np.where(spread > 0, spread, 1)
    layer = hidden_layer(block.setup.seed, _reach(block))
    weight = np.zeros((block.lags.size, mean.size, UNITS + 1), np.float32)
    for row in fitted_rows(block):
        history = _history(block, row, mean[row], float(spread[row]))
        scored = np.where(block.daytime[row] & np.isfinite(block.values[row]), history.filled, np.nan)
        issues, held_out = history.training_issues(UNITS + 1)
        halves = issues[~held_out], issues[held_out]
        parts = [(part, _activations(history.inputs(part), layer)) for part in halves]
        gram, moment = np.zeros((2, UNITS + 1, UNITS + 1)), np.zeros((2, UNITS + 1))
        counted = [np.zeros(part.size, bool) for part, _ in parts]
        for lead, lag in enumerate(block.lags):
            for half, (part, hidden) in enumerate(parts):
                target = history.targets(scored, part, lag)
                wanted = np.isfinite(target)
                # Neighbouring horizons share most of their samples, so only the difference is summed.
                added, dropped = hidden[wanted & ~counted[half]], hidden[counted[half] & ~wanted]
                gram[half] += added.T @ added - dropped.T @ dropped
                moment[half], counted[half] = np.nan_to_num(target) @ hidden, wanted
            if counted[0].any():
                weight[lead, row] = tune_penalty(gram, moment, PENALTIES)
    own = station_coefficients(mean=(mean, "mean over all phases"), spread=(spread, "standard deviation"))
    dims = ("horizon", "station", "elm_unit")
    return own.assign(weight=labelled(dims, weight, "read-out weight, then the constant"))


def elm(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``β·tanh(Wx + b)``. The night, on which it is not trained, repeats the last cycle."""
    mean, spread, weight = (coefficients[name].values for name in ("mean", "spread", "weight"))
    layer = hidden_layer(block.setup.seed, _reach(block))
    forecast = np.zeros((block.lags.size, *block.values.shape), block.values.dtype)
    for row in fitted_rows(block):
        history = _history(block, row, mean[row], spread[row])
        standardised = history.forecast(functools.partial(_read_out, layer, weight[:, row]))
        forecast[:, row] = mean[row] + spread[row] * standardised
    return np.where(block.daytime, forecast, block.last_cycle_or_mean)


def hidden_layer(seed: int, reach: int) -> np.ndarray:
    """Weights on (input, unit), with the biases last; the same for every station.

    A saved model holds only the seed. NumPy keeps the raw stream of PCG64 the same in all versions,
    which it does not promise for the distributions drawn from it.
    """
    inputs = input_edges(reach).size - 1
    bits = np.random.PCG64(seed % 2**64).random_raw((inputs + 1, UNITS))
    uniform = (bits >> np.uint64(11)) * 2.0**-52 - 1
    size = np.arange(1, inputs + 1) ** -DECAY
    return uniform * np.append(GAIN * size * np.sqrt(3 / (size @ size)), BIAS)[:, np.newaxis]


def _reach(block: Block) -> int:
    return max(-(-WINDOW // block.cycle.step), block.cycle.length)


def _history(block: Block, row: int, mean: float, spread: float) -> History:
    fallback = (block.climate["mean"].values[row] - mean) / spread
    return History(block, row, (block.values[row] - mean) / spread, fallback, _reach(block))


def _activations(inputs: np.ndarray, layer: np.ndarray) -> np.ndarray:
    hidden = np.ones((len(inputs), UNITS + 1))
    np.tanh(inputs @ layer, out=hidden[:, :-1])
    return hidden


def _read_out(layer: np.ndarray, weight: np.ndarray, inputs: np.ndarray, issues: np.ndarray) -> np.ndarray:
    return weight @ _activations(inputs, layer).T
