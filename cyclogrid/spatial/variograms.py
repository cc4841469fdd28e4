"""Variograms: the candidates for a map, and the fit to a history of measurements.

Kriging weights do not depend on a variogram's sill, so surfaces that share a shape share their weights.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cyclogrid.core.errors import InputError, unknown_name
from cyclogrid.core.sphere import KM_PER_DEGREE, distances_km

MODELS = ("exponential", "spherical", "gaussian")
# The candidates are few, because among many the least leave-one-out error is more often chance.
_RANGE_COUNT = 3
_NUGGET_SHARES = (0.01, 0.05, 0.2, 0.5)
_NESTED_MODELS = 4
_LAG_COUNT = 16
_MIN_SHARED_TIMES = 10
# A share of the least semivariance. No two sensors agree exactly, however close they stand.
_LEAST_NUGGET = 0.05


class Variogram(NamedTuple):
    """A variogram's shape, and its sill (nugget included) where the user fixed it."""

    model: str
    range_km: float
    nugget_share: float
    sill: float | None = None

    def correlation(self, distance_km: np.ndarray) -> np.ndarray:
        """The correlation of two distinct measurements, which is below one even at the same place."""
        from pykrige import variogram_models

        function = getattr(variogram_models, f"{self.model}_variogram_model")
        return (1 - self.nugget_share) * (1 - function([1, self.range_km, 0], distance_km))

    def for_pykrige(self) -> tuple[Any, ...]:
        nugget = self.nugget_share
        return self.model, {"psill": 1 - nugget, "range": self.range_km / KM_PER_DEGREE, "nugget": nugget}


def candidate_variograms(
    wanted: str | Mapping[str, Any] | None, spacing_km: float, diameter_km: float
) -> list[Variogram]:
    """List the variograms to choose from. Unless one is fixed, the first is pure nugget."""
    if isinstance(wanted, Mapping):
        return [_parse_fixed(wanted)]
    models = MODELS if wanted is None else (_check_model(wanted),)
    ranges = np.geomspace(min(2 * spacing_km, diameter_km / 2), 2 * diameter_km, _RANGE_COUNT).tolist()
    shapes = itertools.starmap(Variogram, itertools.product(models, ranges, _NUGGET_SHARES))
    # With almost no nugget, a Gaussian model swings far beyond the data outside the network.
    steady = [shape for shape in shapes if shape.model != "gaussian" or shape.nugget_share >= 0.05]
    return [Variogram(models[0], ranges[0], 1.0), *steady]


def correlations(variograms: Sequence[Variogram], distances: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each variogram's correlations. Those that differ only in their nugget share the work."""
    for (model, range_km), group in itertools.groupby(variograms, key=lambda variogram: variogram[:2]):
        structured = Variogram(model, range_km, 0).correlation(distances)
        for variogram in group:
            yield (1 - variogram.nugget_share) * structured


def _check_model(model: object) -> str:
    if model not in MODELS:
        raise unknown_name("variogram model", str(model), MODELS)
    return str(model)


def _parse_fixed(given: Mapping[str, Any]) -> Variogram:
    problem = InputError(
        f"Cannot use {dict(given)!r} as a variogram. Give its model, range (km), partial_sill and nugget, "
        "such as {'model': 'spherical', 'range': 300, 'partial_sill': 4, 'nugget': 1}."
    )
    if set(given) != {"model", "range", "partial_sill", "nugget"}:
        raise problem
    try:
        range_km, partial_sill, nugget = (float(given[key]) for key in ("range", "partial_sill", "nugget"))
    except TypeError, ValueError:
        raise problem from None
    sill = partial_sill + nugget
    if not (0 < range_km < np.inf and partial_sill >= 0 and nugget >= 0 and 0 < sill < np.inf):
        raise problem
    return Variogram(_check_model(given["model"]), range_km, nugget / sill, sill)


class NestedVariogram(NamedTuple):
    """A nugget plus several exponential models, since weather comes in several sizes."""

    ranges_km: np.ndarray
    shares: np.ndarray
    nugget_share: float
    sill: float

    def correlation(self, distance_km: np.ndarray) -> np.ndarray:
        total = np.zeros_like(distance_km)
        for range_km, share in zip(self.ranges_km.tolist(), self.shares.tolist(), strict=True):
            total += share * np.exp(distance_km * (-1 / range_km))
        return total

    def for_pykrige(self) -> tuple[Any, ...]:
        return "custom", [], lambda _, angle: 1 - self.correlation(angle * KM_PER_DEGREE)


def can_fit_variogram(values: np.ndarray) -> bool:
    present = np.isfinite(values).astype(float)
    return bool(np.triu(present.T @ present >= _MIN_SHARED_TIMES, 1).any())


def fit_variogram(values: np.ndarray, points: np.ndarray) -> NestedVariogram:
    """Fit ``values`` (time, station) by non-negative least squares on the variogram's relative misfit.

    Each lag takes the median of its pairs, so a faulty station does not shape the others' weights.
    """
    from scipy.optimize import nnls

    present = np.isfinite(values).astype(float)
    centred = np.nan_to_num(values - (np.nanmean(values) if present.any() else 0))
    squares, shared = (centred**2).T @ present, present.T @ present
    pairs = np.triu(shared >= _MIN_SHARED_TIMES, 1)
    if not pairs.any():
        raise InputError(
            f"No two stations have {_MIN_SHARED_TIMES} accepted values at the same times (by day, for "
            "irradiance), so there is nothing to fit a covariance to. Give a longer record."
        )
    semivariance = (squares + squares.T - 2 * centred.T @ centred)[pairs] / (2 * shared[pairs])
    distance = distances_km(points, points)[pairs]
    order = np.argsort(distance, kind="stable")
    # Short lags decide the weights, so they get the narrowest classes.
    ends = np.unique(np.geomspace(min(4, order.size), order.size, _LAG_COUNT).round().astype(int))
    classes = np.split(order, ends[:-1])
    lags, heights = np.array([np.median([distance[rows], semivariance[rows]], axis=1) for rows in classes]).T
    heights = heights.clip(1e-6 * heights.max() + 1e-30)
    longest = max(lags[-1], 1)
    ranges = np.geomspace(np.clip(lags[0], longest / 300, longest / 3), 3 * longest, _NESTED_MODELS)
    basis = np.column_stack([1 - np.exp(-lags[:, None] / ranges), np.ones(lags.size)])
    least = _LEAST_NUGGET * heights.min()
    weight = np.sqrt(np.minimum([rows.size for rows in classes], len(points))) / heights
    scale = heights.max()
    *sills, nugget = scale * nnls(basis * (weight * scale)[:, None], (heights - least) * weight)[0]
    kept = np.flatnonzero(sills)
    sill = float(sum(sills) + nugget + least)
    return NestedVariogram(ranges[kept], np.array(sills)[kept] / sill, (nugget + least) / sill, sill)
