"""LightGBM on the very inputs of the regressions, as their peer in accuracy and in speed."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import cyclogrid as cg
from benchmarks.data import TEST, TRAIN, RealData

HORIZONS = ["1h", "3h", "6h"]
TREES, SETTINGS = 300, {"learning_rate": 0.05, "num_leaves": 63, "seed": 0, "verbose": -1}
# One plant has a fortieth of the network's samples, and so gets smaller trees.
PLANT_SETTINGS = SETTINGS | {"num_leaves": 31, "objective": "quantile"}


class TimedBooster:
    """LightGBM as an estimator that reports its own seconds, so that making its inputs is not charged."""

    def __init__(self, report: Callable[[float], Any]) -> None:
        self.report = report

    def fit(self, inputs: np.ndarray, target: np.ndarray, sample_weight: np.ndarray) -> None:
        import lightgbm

        start = time.perf_counter()
        self.trees = lightgbm.train(SETTINGS, lightgbm.Dataset(inputs, target, weight=sample_weight), TREES)
        self.report(time.perf_counter() - start)

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        predicted = self.trees.predict(inputs)
        self.report(time.perf_counter() - start)
        return predicted


@functools.cache
def boosted_forecast(data: RealData, method: str = "network_regression") -> tuple[xr.DataArray, float]:
    """Forecasts of the test year from the inputs of that regression, and the seconds in LightGBM itself."""
    network = (data.southeast68 if method == "network_regression" else data.with_covariates).compute()
    seconds: list[float] = []
    peer = cg.from_estimator(TimedBooster(lambda more: seconds.append(more)), name="LightGBM", pooled=True)
    model = cg.fit(network.sel(time=TRAIN), methods=[peer], horizons=HORIZONS)
    # The forecasts need a month of history, whose targets LightGBM must predict too, as the regression does.
    forecast = cg.forecast(model, network.sel(time=slice("2023-11-29", None)))
    return forecast.sel(time=TEST), sum(seconds)


def boosted_quantiles(model: xr.Dataset, farms: xr.Dataset) -> tuple[np.ndarray, float]:
    """Wind power after the model's training, on (quantile, station, time), and the seconds in LightGBM.

    It has a model for each farm and level, on the inputs of ``weather_regression`` at its first horizon.
    """
    import lightgbm

    tables = cg.features(model, farms).isel(horizon=0).sel(feature=model.weather_input.values).values
    levels, training = model["quantile"].values, farms.indexes["time"] <= model.attrs["training_end"]
    quantiles, seconds = np.empty((levels.size, len(tables), (~training).sum())), 0.0
    for row, (inputs, power) in enumerate(zip(tables, farms.wind_power.values, strict=True)):
        known = training & np.isfinite(power)
        start = time.perf_counter()
        table = lightgbm.Dataset(inputs[known], power[known])
        for position, level in enumerate(levels):
            trees = lightgbm.train(PLANT_SETTINGS | {"alpha": level}, table, TREES)
            quantiles[position, row] = trees.predict(inputs[~training])
        seconds += time.perf_counter() - start
    return np.sort(quantiles.clip(0, 1), axis=0), seconds
