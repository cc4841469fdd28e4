"""Ridge regression on radial basis functions (RBF), with cross-validation from the same sums."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from cyclogrid.forecasting.methods.history import GOLDEN_RATIO, thin_evenly

CENTRES, FOLDS = 300, 5
# A basis function's half width, as a share of the inputs' typical norm.
WIDTH = 0.8
# Penalties, in hours of data.
HEIGHT_PRIOR, SLOPE_PRIOR = 3.0, 200.0
_FIRST_CENTRES, _FIRST_SAMPLES = 100, 4000


class RbfRegression(NamedTuple):
    """A ridge on the inputs and on inverse quadratic basis functions, centred on training samples.

    ``intercept``, ``slope`` and ``height`` have a first axis for cross-validation. It holds the fit
    without each fold, and last the fit on all samples.
    """

    relevance: np.ndarray
    centre: np.ndarray
    intercept: np.ndarray
    slope: np.ndarray
    height: np.ndarray

    @classmethod
    def blank(cls, inputs: int) -> RbfRegression:
        shapes = (inputs, (CENTRES, inputs), FOLDS + 1, (FOLDS + 1, inputs), (FOLDS + 1, CENTRES))
        return cls(*(np.zeros(shape, np.float32) for shape in shapes))

    @classmethod
    def fit(
        cls, inputs: np.ndarray, target: np.ndarray, weight: np.ndarray, fold: np.ndarray
    ) -> RbfRegression:
        """Fit to standardised (sample, input) values. ``weight`` is how many hours each sample counts for.

        A small first fit shows how steeply the target follows each input. Distances are then weighted
        by that, so that irrelevant inputs do not blur the basis functions.
        """
        few = thin_evenly(len(inputs), _FIRST_SAMPLES)
        share = weight[few] * weight.sum() / weight[few].sum()
        first = cls._solve(inputs[few], target[few], share, 0 * few, np.ones(inputs.shape[1]), _FIRST_CENTRES)
        steepness = np.sqrt(share @ first._gradient(inputs[few]) ** 2)
        return cls._solve(inputs, target, weight, fold, np.sqrt(steepness), CENTRES)

    def predict(self, inputs: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """Predict each sample by the fit without its fold, or by the whole fit where the fold is `FOLDS`."""
        values = self.intercept + inputs @ self.slope.T + self._basis(inputs) @ self.height.T
        return values[np.arange(len(inputs)), fold]

    @classmethod
    def _solve(
        cls,
        inputs: np.ndarray,
        target: np.ndarray,
        weight: np.ndarray,
        fold: np.ndarray,
        relevance: np.ndarray,
        count: int,
    ) -> RbfRegression:
        norm = np.sqrt(np.einsum("si,si->i", inputs, inputs) @ relevance**2 / len(inputs))
        centres = inputs[(np.arange(count) * GOLDEN_RATIO % 1 * len(inputs)).astype(int)]
        blank = cls.blank(inputs.shape[1])
        rbf = blank._replace(
            relevance=(relevance / (WIDTH * norm + 1e-12)).astype(np.float32), centre=centres
        )
        mean, sums = np.average(target, weights=weight), []
        for number in range(FOLDS):
            rows = np.flatnonzero(fold == number)
            part = inputs[rows]
            columns = [np.ones((rows.size, 1)), part, rbf._basis(part), target[rows, np.newaxis] - mean]
            terms = np.concatenate(columns, axis=1, dtype=np.float32)
            terms *= np.sqrt(weight[rows, np.newaxis], dtype=np.float32)
            sums.append(terms.T @ terms)
        total = np.array(sums, np.float64).sum(axis=0)
        # Rounding in the sums grows with their size, and must not outweigh the penalty.
        penalty = (
            np.repeat([0.01, SLOPE_PRIOR, HEIGHT_PRIOR], [1, inputs.shape[1], count]) + 1e-5 * total[0, 0]
        )
        total[np.diag_indices(penalty.size)] += penalty
        whole = _solve_normal_equations(total)
        without = [
            _solve_normal_equations(total - part) if part.any() and fold.any() else whole for part in sums
        ]
        solved = np.array([*without, whole], np.float32)
        intercept = solved[:, 0] + np.float32(mean)
        return rbf._replace(intercept=intercept, slope=solved[:, 1:-count], height=solved[:, -count:])

    def _basis(self, inputs: np.ndarray) -> np.ndarray:
        """``1 / (1 + d²)`` on (sample, centre)."""
        points, centres = inputs * self.relevance, self.centre * self.relevance
        apart = points @ (-2 * centres.T)
        apart += np.einsum("si,si->s", points, points)[:, np.newaxis]
        apart += np.einsum("bi,bi->b", centres, centres) + 1
        return np.reciprocal(apart, out=apart)

    def _gradient(self, inputs: np.ndarray) -> np.ndarray:
        pull = self._basis(inputs) ** 2 * self.height[-1]
        toward = pull @ self.centre - pull.sum(axis=1, keepdims=True) * inputs
        return self.slope[-1] + 2 * self.relevance**2 * toward


def _solve_normal_equations(sums: np.ndarray) -> np.ndarray:
    """``sums`` holds the cross products of the terms, with the target as the last of them."""
    return cho_solve(cho_factor(sums[:-1, :-1], check_finite=False), sums[-1, :-1])
