"""Ordinary kriging: the solver, and the adapter that gives the same system to PyKrige.

Places are unit vectors. Values are on (row, site), where a row is one surface or one time, and NaN marks an
absent site. Variances are for a variogram with a sill of one.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from cyclogrid.core.sphere import arc_km, degrees, distances_km, nearest_stations
from cyclogrid.spatial.variograms import NestedVariogram, Variogram, correlations

ENGINES = ("pykrige", "batched")
# A map of more sites than this is kriged from each target's nearest neighbours.
MAX_SITES_AT_ONCE = 300
NEIGHBOURS = 24
_TILE_VALUES = 200_000


class Sites:
    """Places with measurements. ``noise`` is each one's nugget, as a multiple of the variogram's."""

    def __init__(self, points: np.ndarray, noise: np.ndarray | float = 1.0) -> None:
        self.points, self.noise = points, np.broadcast_to(noise, len(points))

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def distances(self) -> np.ndarray:
        return distances_km(self.points, self.points)


class Kriging:
    """The kriging system of all sites, inverted once for any number of rows and targets.

    To krige a row's absent sites first, and then use all sites, gives exactly the estimate from those that
    are present. That costs only a system as large as the number of absent sites.
    """

    def __init__(self, sites: Sites, variogram: Variogram | NestedVariogram) -> None:
        self.sites, self.variogram = sites, variogram
        matrix = _kriging_matrix(variogram.correlation(sites.distances), variogram.nugget_share, sites.noise)
        self._inverse = np.linalg.inv(matrix)
        self.precision = self._inverse[:-1, :-1]

    def fill_absent(self, values: np.ndarray) -> np.ndarray:
        """Krige each row's absent sites from the others. A row with no value stays NaN."""
        whole = values.astype(float)
        for rows, absent in _absence_patterns(values):
            cells = np.ix_(rows, absent)
            whole[cells] = 0
            among = self.precision[absent]
            whole[cells] = -np.linalg.solve(among[:, absent], among @ whole[rows].T).T
        return whole

    def predict(
        self, values: np.ndarray, tiles: Iterable[np.ndarray], *, with_variance: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates and their error variances against a new station, on (row, target).

        Each tile holds the distances of some targets, on (target, site).
        """
        dual = self.fill_absent(values) @ self._inverse[:-1]
        patterns, estimates, variances = list(_absence_patterns(values)), [], []
        for distances in tiles:
            right = np.ones((len(distances), len(self.sites) + 1))
            right[:, :-1] = self.variogram.correlation(distances)
            estimates.append(dual @ right.T)
            if with_variance:
                solution = right @ self._inverse
                variances.append(np.tile(1 - np.einsum("ts,ts->t", solution, right), (len(values), 1)))
                for rows, absent in patterns:
                    variances[-1][rows] += self._variance_from_absent(solution, absent)
        estimate = np.hstack(estimates)
        return estimate, np.hstack(variances) if with_variance else np.broadcast_to(np.nan, estimate.shape)

    def leave_one_out(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimate each site from the others that are present, and give the variance of that estimate."""
        whole = self.fill_absent(values)
        diagonal = np.tile(self.precision.diagonal(), (len(values), 1))
        for rows, absent in _absence_patterns(values):
            diagonal[rows] -= self._variance_from_absent(self.precision, absent)
        present = np.isfinite(values)
        diagonal[~present | (present.sum(axis=1, keepdims=True) < 2)] = np.nan
        return np.where(present, whole - whole @ self.precision / diagonal, whole), 1 / diagonal

    def _variance_from_absent(self, weights: np.ndarray, absent: np.ndarray) -> np.ndarray:
        """The variance that each row of ``weights`` gains because the absent sites are only estimates."""
        theirs = weights[:, absent]
        return np.einsum("ta,ta->t", theirs @ np.linalg.inv(self.precision[np.ix_(absent, absent)]), theirs)


def distance_tiles(sites: Sites, targets: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the tiles for `Kriging.predict`. They are most of a grid's work, so they are single precision."""
    size = max(1, _TILE_VALUES // len(sites))
    for start in range(0, len(targets), size):
        squared_chords = (2 - 2 * targets[start : start + size] @ sites.points.T).astype(np.float32)
        yield arc_km(np.sqrt(squared_chords.clip(0)))


def local_weights(
    sites: Sites, targets: np.ndarray, variograms: Sequence[Variogram], *, skip_nearest: bool = False
) -> Iterator[tuple[csr_array, np.ndarray]]:
    """For each variogram, yield the weights of each target's nearest sites, and the kriging variances.

    ``skip_nearest`` leaves out a target that is itself a site.
    """
    found = nearest_stations(*degrees(sites.points), NEIGHBOURS + skip_nearest, to=degrees(targets))
    nearest, to_target = (each[:, -NEIGHBOURS:] for each in found)
    among, row_starts = distances_km(*[sites.points[nearest]] * 2), np.arange(len(targets) + 1) * NEIGHBOURS
    for variogram, between in zip(variograms, correlations(variograms, among), strict=True):
        right = np.pad(variogram.correlation(to_target), ((0, 0), (0, 1)), constant_values=1)
        matrix = _kriging_matrix(between, variogram.nugget_share, sites.noise[nearest])
        solution = np.linalg.solve(matrix, right[..., None])[..., 0]
        weights = (solution[:, :-1].ravel(), nearest.ravel(), row_starts)
        yield csr_array(weights, (len(targets), len(sites))), 1 - np.einsum("ts,ts->t", solution, right)


def predict_with_pykrige(
    sites: Sites,
    variogram: Variogram | NestedVariogram,
    row: np.ndarray,
    targets: np.ndarray,
    *,
    local: bool = False,
) -> np.ndarray:
    """Return one row's estimates and variances, on (2, target). ``local`` uses the nearest sites only."""
    from pykrige import OrdinaryKriging

    present = np.isfinite(row)
    if present.sum() < 2:  # PyKrige needs a pair.
        return np.vstack(Kriging(sites, variogram).predict(row[None], distance_tiles(sites, targets)))

    class UnevenNugget(OrdinaryKriging):
        """PyKrige has one nugget for all sites, so each site's excess is added to the diagonal."""

        def _get_kriging_matrix(self, n: int) -> np.ndarray:
            excess = variogram.nugget_share * (sites.noise[present] - 1)
            return super()._get_kriging_matrix(n) + np.diag(np.append(excess, 0))

    kriging = UnevenNugget(
        *degrees(sites.points[present])[::-1],
        row[present],
        *variogram.for_pykrige(),
        coordinates_type="geographic",
        exact_values=False,
    )
    options = {"backend": "C", "n_closest_points": NEIGHBOURS} if local else {}
    return np.array(kriging.execute("points", *degrees(targets)[::-1], **options))


def _kriging_matrix(between: np.ndarray, nugget_share: float, noise: np.ndarray) -> np.ndarray:
    """The sites' covariances, bordered by the condition that the weights add up to one."""
    count = between.shape[-1]
    matrix = np.ones((*between.shape[:-2], count + 1, count + 1))
    matrix[..., :count, :count] = between
    matrix[..., np.arange(count), np.arange(count)] = 1 + nugget_share * (noise - 1)
    matrix[..., count, count] = 0
    return matrix


def _absence_patterns(values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each set of rows that lack the same sites, and those sites. Empty rows are skipped."""
    absent = ~np.isfinite(values)
    groups: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(absent.any(axis=1) & ~absent.all(axis=1)).tolist():
        groups.setdefault(absent[row].tobytes(), []).append(row)
    for rows in groups.values():
        yield np.array(rows), np.flatnonzero(absent[rows[0]])


def distance_to_nearest(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return nearest_stations(*degrees(points), 1, to=degrees(targets))[1][:, 0]
