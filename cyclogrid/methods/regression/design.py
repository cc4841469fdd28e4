"""Design matrices, one station and horizon at a time, small enough to stay in the processor's cache."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from cyclogrid.methods.block import Block, Setup
from cyclogrid.methods.regression.features import PRODUCT, station_sources

MAX_GROUPS = 24


def group_count(setup: Setup) -> int:
    """Phases are pooled into groups of an hour, counted from each station's own midnight."""
    return min(MAX_GROUPS, setup.cycle.day)


class Design:
    """The terms at some target times of one station. Columns are sorted by group of phases."""

    def __init__(self, block: Block, row: int, terms: Sequence[str], wanted: np.ndarray) -> None:
        self.lags, self.terms = block.lags.tolist(), list(terms)
        count, targets = group_count(block.setup), np.flatnonzero(wanted)
        group = (block.time_of_day[row, targets] * count // block.cycle.day).astype(np.uint8)
        self.targets = targets[np.argsort(group, kind="stable")]
        edges = itertools.pairwise([0, *np.cumsum(np.bincount(group, minlength=count)).tolist()])
        self.groups = [
            (number, slice(start, stop)) for number, (start, stop) in enumerate(edges) if stop > start
        ]
        self.sources = station_sources(block, row, with_neighbours="within_40km" in self.terms)

    def matrices(self) -> Iterator[np.ndarray]:
        """For each horizon, a (term, target) matrix that is valid until the next one is drawn."""
        place = {term: number for number, term in enumerate(self.terms)}
        products = [
            [place[name] for name in (term, *term.split(PRODUCT))] for term in place if PRODUCT in term
        ]
        plain = [(place[term], self.sources[term]) for term in place if PRODUCT not in term]
        matrix = np.empty((len(place), self.targets.size), np.float32)
        read_at: dict[int, int] = {}
        for lag in self.lags:
            stale = [
                (number, source) for number, source in plain if read_at.get(number) != source.steps_back(lag)
            ]
            for back in {source.steps_back(lag) for _, source in stale}:
                times = self.targets - back
                before_start = np.flatnonzero(times < 0)
                rows = [(number, source) for number, source in stale if source.steps_back(lag) == back]
                for number, source in rows:
                    source.values.take(times, out=matrix[number], mode="clip")
                    matrix[number, before_start] = 0
                    read_at[number] = back
            for number, first, second in products:
                np.multiply(matrix[first], matrix[second], out=matrix[number])
            yield matrix

    def apply(self, by_group: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The anomaly that (group, term) coefficients predict at each target."""
        predicted = np.empty(self.targets.size, np.float32)
        for number, columns in self.groups:
            np.matmul(by_group[number], matrix[:, columns], out=predicted[columns])
        return predicted
