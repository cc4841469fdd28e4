"""Hierarchical ridge regression: for the network, for each group of phases, and for each station.

Each level fits the residuals of the one before and is shrunk toward it, so a station or a phase with
little data falls back on the whole network.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from cyclogrid.core.durations import HOUR
from cyclogrid.forecasting.methods.block import Block, Setup, fitted_rows, labelled
from cyclogrid.forecasting.methods.regression.covariates import SENSOR, sensor_terms
from cyclogrid.forecasting.methods.regression.design import Design, designs, group_count, is_short
from cyclogrid.forecasting.methods.regression.features import (
    PRODUCT,
    SPREAD_PREDICTORS,
    relative_scale,
    spans_the_seasons,
    window_steps,
)
from cyclogrid.forecasting.methods.regression.index_forecast import (
    CALENDAR_PREDICTORS,
    IndexForecast,
    calendar_predictors,
    clip_index,
    fit_spread,
)
from cyclogrid.forecasting.methods.regression.spread import Spread
from cyclogrid.forecasting.phase import safe_divide

# Each penalty equals this many hours of data that agree with the level above.
GROUP_PRIOR, STATION_PRIOR = 500.0, 10_000.0
# The network's penalty counts in samples. This is its value one step ahead, if noise equals signal.
NETWORK_PRIOR = 300.0
_NOISE_TO_SIGNAL = (0.001, 30.0)
# The weight that a group of phases gives to the samples of the next group.
GROUP_OVERLAP = 0.3
_CONSTANT_VARIANCE, _LEAST_VARIANCE = 0.05, 1e-9


def pooled_sums(block: Block, terms: Sequence[str], with_sensors: bool) -> xr.Dataset:
    """``XᵀWX`` and ``XᵀWy`` by horizon and group of phases, ``yᵀWy``, and samples by day of the year."""
    terms = [*terms, *sensor_terms(block.inputs.indexes.get("sensor", []) if with_sensors else [])]
    terms.sort(key=lambda term: PRODUCT in term)
    shape = (block.lags.size, group_count(block.setup), len(terms))
    gram, moment, square = np.zeros((*shape, len(terms))), np.zeros(shape), 0.0
    samples = np.zeros(365)
    for design, weight, target in _training_sets(block, terms, by_group=True):
        samples += np.bincount(design.block.day_of_year[design.targets], minlength=365)
        square += np.square(target).sum(dtype=np.float64)
        # In double precision, the sums do not depend on which stations share a design.
        precision: type[np.floating] = np.float64 if is_short(design.block) else np.float32
        groups = {number: columns for number, columns in design.parts.items() if columns.stop > columns.start}
        for lead, matrix in enumerate(design.matrices(weight)):
            for number, columns in groups.items():
                part = matrix[:, columns].astype(precision, copy=False)
                gram[lead, number] += part @ part.T
                moment[lead, number] += part @ target[columns]
    dims = ("horizon", "phase_group", "term")
    sums = {"gram": ((*dims, "other_term"), gram), "moment": (dims, moment), "square": square}
    return xr.Dataset({**sums, "samples": ("day_of_year", samples)}, {"term": terms})


def solve_pooled(sums: xr.Dataset, setup: Setup, dim: str) -> xr.Dataset:
    gram, moment, terms = sums["gram"].values, sums["moment"].values, sums["term"].values.tolist()
    total = gram.sum(axis=1)
    variance = _term_variance(total, terms.index("constant"))
    if not spans_the_seasons(np.flatnonzero(sums["samples"].values)):
        variance[:, ["annual" in term for term in terms]] = 0
    used = variance > _LEAST_VARIANCE
    penalty = variance * max(1.0, HOUR / setup.cycle.step)
    network = _network_ridge(total, moment.sum(axis=1), sums["square"].item(), variance, setup.lags)

    count = gram.shape[1]
    apart = abs(np.arange(count) - np.arange(count)[:, np.newaxis])
    overlap = GROUP_OVERLAP ** np.minimum(apart, count - apart)
    left_over = moment - (gram @ network[..., np.newaxis])[..., 0]
    shared_gram = (overlap @ gram.reshape(len(gram), count, -1)).reshape(gram.shape)
    prior = GROUP_PRIOR * penalty[:, np.newaxis]
    by_group = _ridge(shared_gram, overlap @ left_over, prior, used[:, np.newaxis])
    pooled = xr.Dataset(coords={dim: (dim, terms, {"long_name": "regression term"})})
    dims = ("horizon", "phase_group", dim)
    pooled["pooled"] = labelled(dims, network + by_group, "coefficient for the network")
    long_name = "ridge penalty for each hour of prior data"
    pooled["penalty"] = labelled(("horizon", dim), penalty * used, long_name)
    if (of_sensors := np.array([SENSOR in term for term in terms])).any():
        system = _system(total, NETWORK_PRIOR * penalty, used)
        precision = np.linalg.inv(system)[:, of_sensors]
        long_name = "inverse Gram matrix, which estimates a missing sensor's terms from the others"
        pooled["precision"] = labelled(("horizon", "sensor_term", dim), precision, long_name)
    return pooled


def fit(block: Block, pooled: xr.Dataset) -> xr.Dataset:
    # A refit has solved the adjustments already, from its running sums.
    own = pooled[["adjustment"]] if "adjustment" in pooled else _fit_adjustments(block, pooled)
    if not block.setup.quantiles:
        return own
    block = block.latest_steps()
    spreads: dict[tuple[int, ...], Spread] = {
        (forecast.lead, forecast.row): fit_spread(forecast, block)
        for forecast in predict_index(pooled.assign(own), block)
    }
    predictors = [*_spread_predictors(_terms(pooled)), *CALENDAR_PREDICTORS]
    dim, sizes = str(pooled["pooled"].dims[-1]), {"horizon": block.lags.size, "station": len(block.values)}
    return own.merge(Spread.to_dataset(spreads, sizes, predictors, dim.removesuffix("_feature")))


def _fit_adjustments(block: Block, pooled: xr.Dataset) -> xr.Dataset:
    """Solve a few stations at a time, since a block's Gram matrices could be larger than its data."""
    groups = (block.stations(slice(row, row + 32)) for row in range(0, len(block.values), 32))
    return xr.concat([solve_stations(station_sums(few, pooled), pooled) for few in groups], "station")


def station_sums(block: Block, pooled: xr.Dataset) -> xr.Dataset:
    """``XᵀWX``, and ``XᵀW`` times the pooled fit's residuals. They add across spans of time."""
    by_group, terms = pooled["pooled"].values.astype(np.float32), _terms(pooled)
    moment = np.zeros((block.lags.size, len(block.values), len(terms)), np.float32)
    gram = np.zeros((*moment.shape, len(terms)), np.float32)
    for design, weight, target in _training_sets(block, terms):
        for lead, matrix in enumerate(design.matrices(weight, pooled.get("precision"))):
            residual = target - design.apply(by_group[lead], matrix)
            for row, columns in design.parts.items():
                part = matrix[:, columns]
                gram[lead, row] += part @ part.T
                moment[lead, row] += part @ residual[columns]
    dims = ("horizon", "station", "term")
    return xr.Dataset({"gram": ((*dims, "other_term"), gram), "moment": (dims, moment)})


def solve_stations(sums: xr.Dataset, pooled: xr.Dataset) -> xr.Dataset:
    penalty, dim = pooled["penalty"].values[:, np.newaxis], str(pooled["pooled"].dims[-1])
    solved = _ridge(sums["gram"].values, sums["moment"].values, STATION_PRIOR * penalty, penalty > 0)
    dims, long_name = ("horizon", "station", dim), "the station's addition to the pooled coefficient"
    return xr.Dataset({"adjustment": labelled(dims, solved.astype(np.float32), long_name)})


def predict_index(coefficients: xr.Dataset, block: Block) -> Iterator[IndexForecast]:
    """Yield the forecasts of each fitted station in turn, horizon by horizon."""
    for design in designs(block, _terms(coefficients), block.scaling.scale > 0):
        forecasts = _predict_design(coefficients, design)
        yield from sorted(forecasts, key=lambda each: each.row) if len(design.parts) > 1 else forecasts


def _predict_design(coefficients: xr.Dataset, design: Design) -> Iterator[IndexForecast]:
    block, pooled, adjustment = design.block, coefficients["pooled"].values, coefficients["adjustment"].values
    predictors = [design.terms.index(name) for name in _spread_predictors(design.terms)]
    mean, is_defined = map(design.at_targets, (block.scaling.index_mean, block.scaling.is_defined))
    stations = {row: design.parts[row] for row in fitted_rows(block) if row in design.parts}
    calendar = np.hstack(
        [calendar_predictors(block, row, design.targets[at]) for row, at in stations.items()]
    )
    for lead, matrix in enumerate(design.matrices(np.ones(mean.size), coefficients.get("precision"))):
        by_group = pooled[lead] + adjustment[lead, design.batch, np.newaxis]
        index = clip_index(mean + design.apply(by_group, matrix) * is_defined, block)
        spread = np.vstack([matrix[predictors], calendar])
        for row, columns in stations.items():
            yield IndexForecast(row, lead, design.targets[columns], index[columns], spread[:, columns])


def _terms(coefficients: xr.Dataset) -> list[str]:
    return coefficients[coefficients["pooled"].dims[-1]].values.tolist()


def _spread_predictors(terms: Sequence[str]) -> list[str]:
    return [name for name in SPREAD_PREDICTORS if name in terms]


def _training_sets(
    block: Block, terms: list[str], by_group: bool = False
) -> Iterator[tuple[Design, np.ndarray, np.ndarray]]:
    """Yield each design, with the square root of its weights and its weighted target."""
    for span in block.spans(block.since, window_steps(block.cycle)) if fitted_rows(block) else ():
        index, mean = span.scaling.index, span.scaling.index_mean
        for design in designs(span, terms, np.isfinite(index), by_group=by_group):
            weight = relative_scale(span, design.batch)[design.rows - design.batch.start, design.targets]
            anomaly = design.at_targets(index) - design.at_targets(mean)
            yield design, weight, anomaly.astype(np.float32) * weight


def _network_ridge(
    gram: np.ndarray, moment: np.ndarray, square: float, variance: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """Shrink more where a first solution explains little, and where errors overlap over many steps.

    This hardly affects a large network, but it keeps one station with a short record from fitting its noise.
    """
    used = variance > _LEAST_VARIANCE
    first = _ridge(gram, moment, NETWORK_PRIOR * variance, used)
    explained = (first * (2 * moment - (gram @ first[..., np.newaxis])[..., 0])).sum(axis=-1)
    noise_to_signal = safe_divide(square - explained, explained).clip(*_NOISE_TO_SIGNAL)
    prior = NETWORK_PRIOR * noise_to_signal * np.sqrt(lags)
    return _ridge(gram, moment, prior[:, np.newaxis] * variance, used)[:, np.newaxis]


def _term_variance(gram: np.ndarray, constant: int) -> np.ndarray:
    """Penalties scale with each term's variance, which makes them independent of the term's units."""
    weight = gram[:, constant, constant, np.newaxis]
    square = safe_divide(np.diagonal(gram, axis1=1, axis2=2), weight)
    variance = square - safe_divide(gram[:, constant], weight) ** 2
    variance[:, constant] = _CONSTANT_VARIANCE
    # A term that never varies duplicates the constant, so it is dropped.
    return np.where(variance > 1e-4 * square, variance, 0)


def _ridge(gram: np.ndarray, moment: np.ndarray, penalty: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Stacked ridge solutions, with zero for the terms that are not ``used``."""
    return np.linalg.solve(_system(gram, penalty, used), (moment * used)[..., np.newaxis])[..., 0]


def _system(gram: np.ndarray, penalty: np.ndarray, used: np.ndarray) -> np.ndarray:
    system = np.multiply(gram, used[..., np.newaxis] & used[..., np.newaxis, :], dtype=np.float64)
    terms = np.arange(gram.shape[-1])
    system[..., terms, terms] += np.where(used, penalty, 1)
    return system
