"""Quantile regression of a forecast's error on the forecast and on predictors of its spread.

One ridge regression predicts the size of the error. Each quantile of the error, in units of that size,
starts as a constant. A ridge regression of whether the error fell below it then moves it, in a few passes.
All these regressions share one Gram matrix.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from cyclogrid.forecasting.methods.block import labelled

# Other levels are interpolated, so a quantile does not depend on which others were asked for.
LEVELS = np.array([0.001, 0.01, 0.03, 0.06, *np.arange(1, 10) / 10, 0.94, 0.97, 0.99, 0.999]).round(3)
KNOTS, COARSE_KNOTS = 9, 3
# The penalties count in samples. They are on the predictors, and on the steps between knots.
PREDICTOR_PRIOR, KNOT_PRIOR = 300.0, 10.0
_PASSES, _DAMPING, _SOFTNESS = 3, 0.6, 0.3
_LEAST_SIZE = 0.25
_LONG_NAMES = {
    "knot": "forecast index at the knot",
    "sign_mean": "training mean of the spread predictor",
    "sign_deviation": "training deviation of the spread predictor",
    "size": "coefficient for the size of the index error",
    "least_size": "least size of the index error",
    "shape": "coefficient for the quantile of the error, in units of its size",
}


class Spread(NamedTuple):
    """The coefficients of one station, for one horizon or for all."""

    knot: np.ndarray
    sign_mean: np.ndarray
    sign_deviation: np.ndarray
    size: np.ndarray
    least_size: np.ndarray
    shape: np.ndarray

    @classmethod
    def blank(cls, predictors: int) -> Spread:
        terms, zeros = KNOTS + COARSE_KNOTS * predictors, np.zeros(predictors)
        shape = np.zeros((LEVELS.size, terms))
        return cls(np.arange(KNOTS), zeros, zeros + 1, np.zeros(terms), np.zeros(()), shape)

    @classmethod
    def fit(
        cls, index: np.ndarray, predictors: np.ndarray, observed: np.ndarray, weight: np.ndarray
    ) -> Spread:
        blank, error = cls.blank(len(predictors)), (observed - index).astype(np.float32)
        if not (error * weight).any():
            return blank
        spread = blank._replace(
            knot=np.quantile(index, np.linspace(0.005, 0.995, KNOTS)) + 1e-4 * np.arange(KNOTS),
            sign_mean=predictors.mean(axis=1),
            sign_deviation=predictors.std(axis=1) + 1e-3,
            least_size=_LEAST_SIZE * abs(error).mean(),
        )
        terms, steps = spread._terms(index, predictors), np.diff(np.eye(KNOTS), axis=0)
        weighted = terms * (weight / weight.mean()).astype(np.float32)
        penalty = PREDICTOR_PRIOR * np.eye(len(terms))
        penalty[:KNOTS, :KNOTS] = KNOT_PRIOR * steps.T @ steps
        inverse = np.linalg.inv(weighted @ terms.T + penalty)
        spread = spread._replace(size=inverse @ (weighted @ abs(error)))

        error /= spread._size(terms)
        thresholds = np.quantile(error, LEVELS, method="weibull")
        # A change in the share below a threshold, over the density there, is a change in the quantile.
        stride = _DAMPING * np.gradient(thresholds, LEVELS).clip(max=1 / np.minimum(LEVELS, 1 - LEVELS))
        shape = blank.shape
        shape[:, :KNOTS] = thresholds[:, np.newaxis]
        for _ in range(_PASSES):
            below = (0.5 + (shape.astype(np.float32) @ terms - error) / np.float32(_SOFTNESS)).clip(0, 1)
            shortfall = np.outer(LEVELS, weighted.sum(axis=1)) - below @ weighted.T
            shape += (stride[:, np.newaxis] * shortfall - _DAMPING * shape @ penalty) @ inverse
        return spread._replace(shape=shape)

    def quantiles(self, index: np.ndarray, predictors: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Quantiles of the index on (level, target), which never cross."""
        terms = self._terms(index, predictors)
        errors = np.sort(self.shape.astype(np.float32) @ terms, axis=0) * self._size(terms)
        place = np.interp(ndtri(levels), ndtri(LEVELS), np.arange(LEVELS.size))
        lower = np.minimum(place.astype(int), LEVELS.size - 2)
        share = (place - lower).astype(np.float32)[:, np.newaxis]
        between = errors[lower] + share * np.diff(errors, axis=0)[lower]
        return index + np.minimum(between, errors[lower + 1])

    @classmethod
    def to_dataset(
        cls,
        spreads: Mapping[tuple[int, ...], Spread],
        sizes: dict[str, int],
        predictors: Sequence[str],
        dim: str,
        prefix: str = "spread",
    ) -> xr.Dataset:
        """Stack the spreads along ``sizes``. The dimensions of their terms are named after ``dim``."""
        sign, term = f"{dim}_sign", f"{dim}_spread_term"
        dims = [("knot",), (sign,), (sign,), (term,), (), ("spread_level", term)]
        variables = {}
        for name, own, blank in zip(cls._fields, dims, cls.blank(len(predictors)), strict=True):
            values = np.tile(blank.astype(np.float32), (*sizes.values(), *[1] * blank.ndim))
            for place, spread in spreads.items():
                values[place] = getattr(spread, name)
            variables[f"{prefix}_{name}"] = labelled((*sizes, *own), values, _LONG_NAMES[name])
        terms = [f"knot_{number}" for number in range(KNOTS)]
        terms += [f"{name} * {part}_forecast" for part in ("low", "middling", "high") for name in predictors]
        coords = {
            sign: (sign, list(predictors), {"long_name": "spread predictor"}),
            term: (term, terms, {"long_name": "term of the spread"}),
            "spread_level": ("spread_level", LEVELS, {"long_name": "fitted quantile level"}),
        }
        return xr.Dataset(variables, coords)

    @classmethod
    def stored_in(cls, coefficients: xr.Dataset, prefix: str) -> Callable[[int, int], Spread]:
        """Return a function that gives the spread for a horizon's position and a station's row."""
        arrays = [coefficients[f"{prefix}_{name}"].values for name in cls._fields]
        by_horizon = "horizon" in coefficients[f"{prefix}_size"].dims
        return lambda lead, row: cls(*(array[(lead, row) if by_horizon else row] for array in arrays))

    def _terms(self, index: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        mean, deviation = np.array([self.sign_mean, self.sign_deviation], np.float32)[..., np.newaxis]
        place = np.interp(index, self.knot, np.linspace(0, 1, KNOTS)).astype(np.float32)
        products = _hats(place, COARSE_KNOTS)[:, np.newaxis] * ((predictors - mean) / deviation).clip(-3, 3)
        return np.concatenate([_hats(place, KNOTS), *products], dtype=np.float32)

    def _size(self, terms: np.ndarray) -> np.ndarray:
        return np.maximum(self.size.astype(np.float32) @ terms, np.float32(self.least_size))


def _hats(place: np.ndarray, count: int) -> np.ndarray:
    """Weights of linear interpolation between ``count`` even knots from 0 to 1."""
    return np.maximum(0, 1 - abs(place * (count - 1) - np.arange(count, dtype=np.float32)[:, np.newaxis]))
