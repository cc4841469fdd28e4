"""Sums of errors over time, from which the scores are computed.

The last axis of a sum holds the whole period first, and then the groups of each grouping: seasons, hours,
or the bootstrap's blocks of days.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

Sums = dict[str, np.ndarray]
Groups = tuple[np.ndarray, int]
"""The number of each sample's group on (time) or (station, time), or −1, and how many groups there are."""


def select_groups(sums: Sums, sizes: Mapping[str, int], grouping: str | None) -> Sums:
    """Select the groups of one grouping. For None, the whole period is the one group."""
    start = 0 if grouping is None else 1 + sum(list(sizes.values())[: list(sizes).index(grouping)])
    size = 1 if grouping is None else sizes[grouping]
    return {name: values[..., start : start + size] for name, values in sums.items()}


def _add_by_group(values: np.ndarray, numbers: np.ndarray, size: int) -> np.ndarray:
    """Add up values on (..., station, time). Each station has a first bin for the samples in no group."""
    *others, stations, _ = values.shape
    bins = (numbers + 1 + (size + 1) * np.arange(stations)[:, np.newaxis]).ravel()
    sums = [np.bincount(bins, values[row].ravel(), stations * (size + 1)) for row in np.ndindex(*others)]
    return np.reshape(sums, (*others, stations, size + 1))[..., 1:]


class Targets:
    """The scorable observations of some stations.

    Times are sorted once into cells that no grouping on (time) divides, so one pass adds up all those.
    Groupings on (station, time) come last, and take a pass each. ``positions`` says where each time lies on
    the forecasts' axis, and is negative where they have none.
    """

    def __init__(self, observed: np.ndarray, positions: np.ndarray, groups: Mapping[str, Groups]) -> None:
        scorable = np.isfinite(observed)
        wanted = scorable.any(axis=0)
        whole = [(np.zeros(wanted.size, np.int16), 1), *groups.values()]
        by_time = [(numbers, size) for numbers, size in whole if numbers.ndim == 1]
        labels, columns = (
            np.array([numbers for numbers, _ in by_time]),
            np.flatnonzero(wanted & (positions >= 0)),
        )
        self.columns = columns[np.lexsort(labels[:, columns])]
        self.positions = positions[self.columns]
        self._starts = np.flatnonzero(np.diff(labels[:, self.columns], prepend=-1).any(axis=0))
        self._members = np.hstack(
            [np.eye(size)[numbers[self.columns[self._starts]]] for numbers, size in by_time]
        )
        self._by_station = [(numbers[:, self.columns], size) for numbers, size in whole if numbers.ndim == 2]
        self.scorable = np.take(scorable, self.columns, axis=-1)
        self.observed = np.where(self.scorable, np.take(observed, self.columns, axis=-1), 0)
        size = abs(self.observed)
        self.inverse = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
        self.complete = self.observed_sums(self.scorable)
        beyond = np.flatnonzero(wanted & (positions < 0))
        missed = [_add_by_group(scorable[:, beyond], numbers[..., beyond], size) for numbers, size in whole]
        self.possible = self.complete["n"] + np.hstack(missed)

    def total(self, values: np.ndarray) -> np.ndarray:
        cells = np.add.reduceat(values, self._starts, axis=-1, dtype=float) if self._starts.size else values
        others = [_add_by_group(values, numbers, size) for numbers, size in self._by_station]
        return np.concatenate([cells @ self._members, *others], axis=-1)

    def observed_sums(self, present: np.ndarray) -> Sums:
        values = self.observed * present
        terms = {"n": present, "observed": values, "observed_squared": np.square(values, dtype=np.float64)}
        return {name: self.total(term) for name, term in (terms | {"nonzero": values != 0}).items()}

    def errors(self, forecast: np.ndarray) -> Errors:
        """Subtract the observations from forecasts on (..., station, time)."""
        error = np.take(forecast, self.positions, axis=-1) - self.observed
        present = np.isfinite(error)
        if present.all():
            error *= self.scorable
            return Errors(self, error, self.scorable)
        present &= self.scorable
        return Errors(self, np.where(present, error, 0), present)


@dataclass
class Errors:
    """Forecast minus observation on (..., station, time), and zero where there is no pair."""

    targets: Targets
    values: np.ndarray
    present: np.ndarray

    @cached_property
    def sums(self) -> Sums:
        targets, error, absolute = self.targets, self.values, abs(self.values)
        is_complete = self.present is targets.scorable
        return (targets.complete if is_complete else targets.observed_sums(self.present)) | {
            "possible": targets.possible,
            "error": targets.total(error),
            "absolute": targets.total(absolute),
            "relative": targets.total(absolute * targets.inverse),
            "squared": targets.total(error * error),
            "product": targets.total(error * targets.observed),
        }

    def within(self, mask: np.ndarray) -> Errors:
        if mask is self.targets.scorable or mask is self.present or not (self.present & ~mask).any():
            return self
        return Errors(self.targets, self.values * mask, self.present & mask)


def point_sums(errors: Errors, reference: Errors | None, common: np.ndarray) -> Sums:
    """Add up a method's errors on three samples.

    The plain sums are over all its forecasts. Those named ``paired`` are over the ones that the reference
    has too, and those named ``shared`` are over the ``common`` sample of all methods.
    """
    sums = dict(errors.sums)
    for sample, own in (("paired", errors), ("shared", errors.within(common))):
        both = own if reference is None else own.within(reference.present)
        theirs = 0 * sums["n"] if reference is None else reference.within(both.present).sums["squared"]
        names = both.sums if sample == "shared" else ["squared"]
        sums |= {f"{sample}_{name}": both.sums[name] for name in names} | {f"{sample}_reference": theirs}
    return sums


def ramp_sums(errors: Errors, low: np.ndarray, high: np.ndarray) -> Sums:
    """Count ramps, which are the values below ``low`` or above ``high``."""
    targets = errors.targets
    low, high = low[..., targets.columns], high[..., targets.columns]
    observed, forecast = (
        ((values > high).astype(np.int8) - (values < low)) * errors.present
        for values in (targets.observed, targets.observed + errors.values)
    )
    events = {"ramps": observed != 0, "ramps_forecast": forecast != 0, "hits": observed * forecast > 0}
    return {name: targets.total(event) for name, event in events.items()}


def quantile_sums(errors: Errors, levels: np.ndarray) -> Sums:
    """Add up the errors of quantiles on (quantile, station, time).

    A level that is always NaN at a station is ignored there. A sample counts if it has all the other levels.
    """
    present, total = np.broadcast_to(errors.present, errors.values.shape), errors.targets.total
    given = present.any(axis=-1, keepdims=True)
    present = present & (present.sum(axis=0) == given.sum(axis=0))
    excess = errors.values * present
    ends = np.flatnonzero(np.isclose(levels, 0.1) | np.isclose(levels, 0.9))
    lower, upper = ends if ends.size == 2 else (0, 0)
    has_interval = present[lower] & present[upper] & (ends.size == 2)
    return {
        "possible": errors.targets.possible,
        "n_by_level": total(present),
        "loss": total(excess.clip(0)) - levels[:, None, None] * total(excess),
        "below": total((excess >= 0) & present),
        "intervals": total(has_interval),
        "inside": total((excess[lower] <= 0) & (excess[upper] >= 0) & has_interval),
        "width": total(excess[upper] - excess[lower]),
    }
