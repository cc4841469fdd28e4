"""The regressions forecast an index. This module scales it back to values and quantiles."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.forecasting.methods.block import Block, Method
from cyclogrid.forecasting.methods.quantiles import ch_peen_quantiles
from cyclogrid.forecasting.methods.regression.features import relative_scale
from cyclogrid.forecasting.methods.regression.spread import Spread

CALENDAR_PREDICTORS: tuple[str, ...] = ("daily_sine", "daily_cosine", "target_scale")


@dataclass(frozen=True)
class IndexForecast:
    """A forecast of the index for one station and horizon, at some of the block's times."""

    row: int
    lead: int
    """The position of the horizon among the model's horizons."""
    targets: np.ndarray
    index: np.ndarray
    spread_predictors: np.ndarray
    """On (predictor, target): the inputs that predict the size of the error, such as recent variability."""
    spread: str = "spread"
    """The name under which the model holds the coefficients of its quantiles."""


PredictIndex = Callable[[xr.Dataset, Block], Iterator[IndexForecast]]


def regression_method(
    summary: str, fit: Callable[..., xr.Dataset], predict: PredictIndex, memory: pd.Timedelta, **more: Any
) -> Method:
    """Make a method from a regression's fit and its function that forecasts the index."""
    point, quantiles = (functools.partial(each, predict_index=predict) for each in (_point, _quantiles))
    return Method(summary, fit, point, memory, quantiles=quantiles, **more)


def clip_index(index: np.ndarray, block: Block) -> np.ndarray:
    return index.clip(0, block.setup.quantity.max_index) if block.has_reference else index


def calendar_predictors(block: Block, row: int, targets: np.ndarray) -> list[np.ndarray]:
    angle = (2 * np.pi / block.cycle.day * block.time_of_day[row, targets]).astype(np.float32)
    return [np.sin(angle), np.cos(angle), relative_scale(block, row)[targets]]


def fit_spread(forecast: IndexForecast, block: Block) -> Spread:
    observed = block.scaling.index[forecast.row, forecast.targets]
    known = np.isfinite(observed)
    weight = relative_scale(block, forecast.row)[forecast.targets[known]]
    return Spread.fit(forecast.index[known], forecast.spread_predictors[:, known], observed[known], weight)


def _point(coefficients: xr.Dataset, block: Block, predict_index: PredictIndex) -> np.ndarray:
    index = np.repeat(block.scaling.index_mean[np.newaxis], block.lags.size, axis=0)
    for forecast in predict_index(coefficients, block):
        index[forecast.lead, forecast.row, forecast.targets] = forecast.index
    return block.scaling.origin + index * block.scaling.scale


def _quantiles(coefficients: xr.Dataset, block: Block, predict_index: PredictIndex) -> np.ndarray:
    levels, scaling = np.array(block.setup.quantiles), block.scaling
    quantiles = np.empty((block.lags.size, levels.size, *block.values.shape), block.values.dtype)
    dark = scaling.origin + scaling.index_mean * scaling.scale
    quantiles[:] = ch_peen_quantiles(coefficients, block) if "index" in coefficients else dark
    stored = functools.cache(functools.partial(Spread.stored_in, coefficients))
    for forecast in predict_index(coefficients, block):
        row, targets = forecast.row, forecast.targets
        spread = stored(forecast.spread)(forecast.lead, row)
        index = spread.quantiles(forecast.index, forecast.spread_predictors, levels)
        values = scaling.origin[row] + clip_index(index, block) * scaling.scale[row, targets]
        quantiles[forecast.lead, :, row][:, targets] = values
    return quantiles
