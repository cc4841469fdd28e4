"""The paper's operators: persistence, and its mixtures with climatology (CLIPER) or the last cycle."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from cyclogrid.forecasting.methods.block import (
    Block,
    clear_sky_index,
    labelled,
    per_station,
    station_coefficients,
)
from cyclogrid.forecasting.methods.climate import TYPICAL_INDEX
from cyclogrid.forecasting.phase import safe_divide
from cyclogrid.forecasting.statistics import correlation, moments, sum_and_count

# A phase that was nearly dark in training has a tiny deviation. When it gets light, its anomaly is capped.
MAX_DEVIATIONS = 10.0


def fit_nothing(block: Block) -> xr.Dataset:
    return xr.Dataset()


def persistence(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``a``"""
    return block.latest_or_mean


def cyclic_persistence(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``c``"""
    return block.last_cycle_or_mean


def climatology(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``μ_y``"""
    return block.at_every_horizon(block.mean)


def fit_smart_persistence(block: Block) -> xr.Dataset:
    if block.has_reference:
        return xr.Dataset()
    mean, additive = _mean(block, _ratio_to_mean), (block.values < 0).any(axis=1)
    return station_coefficients(
        index_mean=(mean, "mean ratio to the phase mean"),
        additive=(np.asarray(additive, np.int8), "1 where the series goes below zero"),
    )


def smart_persistence(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``k(t)·R(t+n)``. Without a reference curve, ``R`` is the phase mean."""
    if block.has_reference:
        return _persist(block, block.scaling.index, block.climate.index_mean) * block.scaling.scale
    scaled = _persist(block, _ratio_to_mean(block), coefficients.index_mean) * block.mean
    shifted = block.mean + block.at_issue(np.nan_to_num(block.anomaly), fill=0)
    return np.where(coefficients.additive.values[:, np.newaxis], shifted, scaled)


def _ratio_to_mean(block: Block) -> np.ndarray:
    return clear_sky_index(block.values, block.mean, block.mean > 0, block.setup)


def _persist(block: Block, index: np.ndarray, mean: xr.DataArray) -> np.ndarray:
    latest = block.at_issue(index)
    return np.where(np.isnan(latest), per_station(mean, index), latest)


def fit_cliper(block: Block) -> xr.Dataset:
    """The weight is the index's correlation with itself a horizon later, over all phases."""
    if block.has_reference:
        mean = block.climate["index_mean"].values
    else:
        mean = _mean(block, lambda span: span.values)

    def terms(span: Block) -> Sequence[np.ndarray]:
        # A correlation needs no exact centre, and a fixed one lets a refit add to the sums.
        index = span.scaling.index if span.has_reference else span.values
        anomaly = index - (TYPICAL_INDEX if span.has_reference else per_station(mean, index))
        return moments(span.at_issue(anomaly), anomaly)

    sums = block.total(terms, "cliper" if block.has_reference else "", by_phase=False)
    weight = correlation(sums)[..., 0].clip(0, 1)
    return _weight(weight).assign(mean=labelled(("station",), mean, "mean over all phases"))


def cliper(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``(k̄ + w(k(t) − k̄))·R(t+n)``; on the raw series where there is no reference curve."""
    index = block.scaling.index if block.has_reference else block.values_or_mean
    mean, weight = per_station(coefficients["mean"], index), per_station(coefficients.weight, index)
    forecast = mean + weight * block.at_issue(np.nan_to_num(index - mean), fill=0)
    return forecast * block.scaling.scale if block.has_reference else forecast


def fit_cyclic_cliper(block: Block) -> xr.Dataset:
    return _optimal_weight(block.total(lambda span: _weight_terms(span.values, span.latest, span.mean)))


def fit_simplified_cliper(block: Block) -> xr.Dataset:
    return _weight(block.statistics.correlation.clip(0, 1))


def cyclic_cliper(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``μ_y + w(a − μ_y)``"""
    return block.mean + block.at_target(coefficients.weight) * (block.latest_or_mean - block.mean)


def fit_cyclic_anomaly(block: Block) -> xr.Dataset:
    """The weight is ``ρ_ay σ_y / σ_a``."""
    sigma_y = np.nan_to_num(block.statistics.std)
    sigma_a = block.at_issue_phase(sigma_y)
    limit = labelled(("horizon", "station", "phase"), MAX_DEVIATIONS * sigma_a, "largest anomaly carried")
    return _weight(block.statistics.correlation * safe_divide(sigma_y, sigma_a)).assign(limit=limit)


def cyclic_anomaly(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``μ_y + w(a − μ_a)``"""
    anomaly, limit = block.at_issue(np.nan_to_num(block.anomaly), fill=0), block.at_target(coefficients.limit)
    return block.mean + block.at_target(coefficients.weight) * anomaly.clip(-limit, limit)


def fit_blend(block: Block) -> xr.Dataset:
    return _optimal_weight(_blend_sums(block).sum(axis=-1))


def fit_cyclic_blend(block: Block) -> xr.Dataset:
    return _optimal_weight(_blend_sums(block))


def _blend_sums(block: Block) -> np.ndarray:
    return block.total(lambda span: _weight_terms(span.values, span.latest, span.last_cycle), "blend")


def fit_cyclic_blend_printed(block: Block) -> xr.Dataset:
    """The paper's closed form, whose numerator is the least-squares one plus ``Δμ²``."""
    statistics, mean = block.statistics, block.climate["mean"].values
    mean_gap, sigma_y = block.at_issue_phase(mean) - mean, np.nan_to_num(statistics.std)
    sigma_a = block.at_issue_phase(sigma_y)
    rho_ay, rho_cy = statistics.correlation, statistics.cycle_correlation
    rho_ac = statistics.input_correlation
    numerator = mean_gap**2 + sigma_y**2 * (1 - rho_cy) + sigma_a * sigma_y * (rho_ay - rho_ac)
    divisor = mean_gap**2 + sigma_a**2 + sigma_y**2 - 2 * rho_ac * sigma_a * sigma_y
    return _weight(safe_divide(numerator, divisor).clip(0, 1))


def fit_simplified_blend(block: Block) -> xr.Dataset:
    return _weight((1 + block.statistics.correlation) / 2)


def blend(coefficients: xr.Dataset, block: Block) -> np.ndarray:
    """``c + w(a − c)``, with one weight or one for each phase."""
    a, c, weight = block.latest_or_mean, block.last_cycle_or_mean, coefficients.weight
    w = block.at_target(weight) if "phase" in weight.dims else per_station(weight, a)
    return c + w * (a - c)


def _mean(block: Block, series: Callable[[Block], np.ndarray]) -> np.ndarray:
    total, count = block.total(lambda span: sum_and_count(series(span)), by_phase=False)[..., 0]
    return safe_divide(total, count, otherwise=np.nan)


def _weight_terms(y: np.ndarray, u: np.ndarray, v: np.ndarray) -> Sequence[np.ndarray]:
    gap = u - v
    product, present = sum_and_count((y - v) * gap)
    return product, np.where(present, gap * gap, 0)


def _optimal_weight(sums: np.ndarray) -> xr.Dataset:
    """``w*(u, v) = Σ(y−v)(u−v) / Σ(u−v)²`` within [0, 1], which has the least squared error."""
    return _weight(safe_divide(*sums).clip(0, 1))


def _weight(weight: np.ndarray) -> xr.Dataset:
    dims = ("horizon", "station", "phase")[: weight.ndim]
    return xr.Dataset({"weight": labelled(dims, weight, "weight on the latest value")})
