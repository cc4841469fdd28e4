"""``combined_regression``: the stations' own forecast, drawn toward the weather model's where it has one."""

import itertools
from collections.abc import Iterator

import numpy as np
import xarray as xr

from cyclogrid.core.durations import HOUR
from cyclogrid.forecasting.methods.block import Block, labelled
from cyclogrid.forecasting.methods.regression import ridge, weather
from cyclogrid.forecasting.methods.regression.features import relative_scale, running_mean, window_steps
from cyclogrid.forecasting.methods.regression.index_forecast import IndexForecast, clip_index, fit_spread
from cyclogrid.forecasting.methods.regression.spread import Spread
from cyclogrid.forecasting.phase import delay

_ERROR_HOURS = (1, 6, 120)
TERMS = (
    *("constant", "difference", "difference * issue_scale", "difference * target_scale", "weather_anomaly"),
    "weather_error",
    *(f"weather_error_{hours}h" for hours in _ERROR_HOURS),
)
# Intervals are narrower with a run than without, so each has its own spread.
_SPREAD = "blend_spread"
# The penalty equals this many hours of data in which each term has a size of 0.1 and no effect.
# The difference between the two forecasts is sure to matter, so it gets a tenth of that penalty.
PRIOR = 300.0


def fit(block: Block, pooled: xr.Dataset) -> xr.Dataset:
    own = ridge.fit(block, pooled)
    if "weather" not in block.inputs:
        return own
    block = block.latest_steps()
    own = own.merge(weather.fit_estimates(block))
    return own.merge(_fit_blend(pooled.assign(own), block))


def predict_index(coefficients: xr.Dataset, block: Block) -> Iterator[IndexForecast]:
    """Yield each forecast from the measurements, then one that replaces it where a weather run has come."""
    for own, estimated, terms in _with_terms(coefficients, block):
        yield own
        if estimated.size and (blend := coefficients["blend"].values[own.lead, own.row]).any():
            yield _blend(own, estimated, terms, blend, block)


def _blend(
    own: IndexForecast, estimated: np.ndarray, terms: np.ndarray, blend: np.ndarray, block: Block
) -> IndexForecast:
    index = clip_index(own.index[estimated] + blend @ terms[: len(TERMS)], block)
    difference = abs(terms[TERMS.index("difference")])
    predictors = np.vstack([own.spread_predictors[:, estimated], difference, terms[len(TERMS) :]])
    return IndexForecast(own.row, own.lead, own.targets[estimated], index, predictors, _SPREAD)


def _fit_blend(coefficients: xr.Dataset, block: Block) -> xr.Dataset:
    sizes = {"horizon": block.lags.size, "station": len(block.values)}
    blend, spreads = np.zeros((*sizes.values(), len(TERMS)), np.float32), dict[tuple[int, ...], Spread]()
    prior = PRIOR * 0.1**2 * max(1, HOUR / block.cycle.step)
    penalty = prior * np.diag([0.1 if term == "difference" else 1 for term in TERMS])
    for own, estimated, terms in _with_terms(coefficients, block):
        targets, place = own.targets[estimated], (own.lead, own.row)
        error = block.scaling.index[own.row, targets] - own.index[estimated]
        if np.isfinite(error).sum() < weather.MIN_SAMPLES:
            continue
        inputs = terms[: len(TERMS)]
        weighted = inputs * (relative_scale(block, own.row)[targets] ** 2 * np.isfinite(error))
        blend[place] = np.linalg.solve(weighted @ inputs.T + penalty, weighted @ np.nan_to_num(error))
        if block.setup.quantiles:
            spreads[place] = fit_spread(_blend(own, estimated, terms, blend[place], block), block)
    long_name = "coefficient for the correction of the stations' own forecast"
    fitted = xr.Dataset(
        {"blend": labelled((*sizes, "blend_term"), blend, long_name)},
        {"blend_term": ("blend_term", list(TERMS), {"long_name": "term of the weather's correction"})},
    )
    if not block.setup.quantiles:
        return fitted
    predictors = [*coefficients["combined_sign"].values, "difference_size"]
    predictors += weather.ensemble_spreads(coefficients)
    return fitted.merge(Spread.to_dataset(spreads, sizes, predictors, "blend", _SPREAD))


def _with_terms(
    coefficients: xr.Dataset, block: Block
) -> Iterator[tuple[IndexForecast, np.ndarray, np.ndarray]]:
    """Yield each forecast from the measurements, the targets that a run covers, and `TERMS` at those.

    An ensemble's spreads follow the terms. They serve the quantiles only.
    """
    stations = itertools.groupby(ridge.predict_index(coefficients, block), lambda forecast: forecast.row)
    # The weather's errors are those of its latest run, which a lag of one step gives.
    estimates = weather.estimates(coefficients, block, np.append(block.lags, 1))
    for (row, of_station), cases in itertools.zip_longest(stations, estimates):
        if cases is None:
            yield from ((own, np.empty(0, int), np.empty((len(TERMS), 0))) for own in of_station)
            continue
        by_lag = np.append(cases.estimate, np.float32(np.nan))[cases.case_of]
        scale, errors = relative_scale(block, row), _recent_errors(block, row, by_lag[-1])
        for own in of_station:
            estimated = np.flatnonzero(np.isfinite(by_lag[own.lead, own.targets]))
            targets = own.targets[estimated]
            issue_scale, *at_issue = delay(errors, [block.lags[own.lead]], 0)[0][:, targets]
            estimate = by_lag[own.lead, targets]
            difference = estimate - own.index[estimated]
            terms = [np.ones(targets.size), difference, difference * issue_scale]
            terms += [difference * (scale[targets] - 1), estimate - block.scaling.index_mean[row, targets]]
            spread = cases.ensemble_spread[:, cases.case_of[own.lead, targets]]
            yield own, estimated, np.vstack([*terms, *at_issue, spread], dtype=np.float32)


def _recent_errors(block: Block, row: int, estimate: np.ndarray) -> np.ndarray:
    """Stack the scale where there is a measurement, the weather regression's error, and its running means."""
    error, scale = block.scaling.index[row] - estimate, relative_scale(block, row)
    weight, error = scale * np.isfinite(error), np.nan_to_num(error)
    window, per_hour = window_steps(block.cycle), HOUR / block.cycle.step
    means = [running_mean(error, weight, hours * per_hour, window, 1, 0.01) for hours in _ERROR_HOURS]
    return np.vstack([scale * np.isfinite(block.scaling.index[row]), error, *means], dtype=np.float32)
