"""Statistics for each phase of the cycle. Users see them, and the paper's operators are fitted from them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import BLOCK_SAMPLES
from cyclogrid.core.durations import HOUR, Duration, format_duration, parse_horizons
from cyclogrid.core.network import accepted, check_network
from cyclogrid.forecasting.phase import HORIZON_ATTRS, Cycle, delay, safe_divide

# A record that is longer than a block is worked through in spans of this many steps.
SPAN_STEPS = 200_000

_LONG_NAMES = {
    "mean": "mean",
    "std": "standard deviation",
    "count": "number of samples",
    "correlation": "target against latest value",
    "cycle_correlation": "target against last cycle",
    "input_correlation": "latest value against last cycle",
}


def phase_statistics(
    network: xr.Dataset,
    *,
    period: Duration | None = None,
    horizons: Duration | Iterable[Duration] | None = None,
) -> xr.Dataset:
    """Statistics of each station for each phase of the cycle, lazily if the network is lazy.

    Parameters
    ----------
    network : xarray.Dataset
        Flagged samples are left out.
    period : str or timedelta, optional
        The length of the cycle, a whole number of steps. By default a day, and a week for load.
    horizons : str or list, optional
        The lags of the correlations, as for `fit`.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``std`` and ``count`` on (station, phase). Three correlations on (horizon, station,
        phase), by the target's phase: ``correlation`` of the target with the latest value,
        ``cycle_correlation`` of the target with its value a cycle earlier, and ``input_correlation`` of
        those two inputs with each other. A correlation is 0 where it is undefined, as at night.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=10, step="1h")
    >>> cg.phase_statistics(network, horizons="1h,3h").correlation.shape
    (2, 2, 24)
    """
    network = check_network(network)
    cycle = Cycle.of(network, period)
    leads = parse_horizons(horizons, cycle.step)
    values = accepted(network)
    series = values.data if values.chunks is None else values.data.rechunk({1: -1})
    by_phase = PhaseStatistics(Samples(series, network.indexes["time"], cycle, cycle.lags(leads)))
    hours = ("phase", np.arange(cycle.length) * (cycle.step / HOUR), {"long_name": "hours into the cycle"})
    coords = {name: coord.variable for name, coord in values.coords.items() if "time" not in coord.dims}
    coords |= {"phase": cycle.coordinate, "hour": hours, "horizon": ("horizon", leads, HORIZON_ATTRS)}
    statistics = xr.Dataset(coords=coords)
    for name, long_name in _LONG_NAMES.items():
        data = getattr(by_phase, name)
        statistics[name] = (("horizon", "station", "phase")[-data.ndim :], data, {"long_name": long_name})
    for name in ("mean", "std"):
        statistics[name].attrs["units"] = values.attrs.get("units", "1")
    return statistics.assign_attrs(network.attrs, period=format_duration(cycle.period), clock=cycle.clock)


def time_spans(start: int, stop: int, scale: int = 1) -> list[slice]:
    """Cut a range of steps into spans that fit in memory."""
    length = scale * SPAN_STEPS if stop - start > BLOCK_SAMPLES else BLOCK_SAMPLES
    return [slice(first, min(first + length, stop)) for first in range(start, stop, length)]


class Samples:
    """(station, time) values in a NumPy or Dask array, and sums over their time.

    Sums are made span by span, so that memory does not grow with the record. A refit sets ``earlier`` to the
    named sums of the steps before ``since``, and only the later steps are then added.
    """

    def __init__(self, values: np.ndarray, times: pd.DatetimeIndex, cycle: Cycle, lags: np.ndarray) -> None:
        self.values, self.times, self.cycle, self.lags = values, times, cycle, lags
        self.sums: dict[str, np.ndarray] = {}
        self.earlier: Mapping[str, np.ndarray] = {}
        self.since = 0
        # A span starts with this many steps of history, which no sum counts and which need no forecast.
        self.overlap = 0

    @cached_property
    def phase(self) -> np.ndarray:
        return self.cycle.phase(self.times)

    def cut(self, steps: slice) -> Self:
        return type(self)(self.values[:, steps], self.times[steps], self.cycle, self.lags)

    def spans(self, since: int = 0, memory: int = 0, scale: int = 1) -> Iterator[Self]:
        """Yield the steps from ``since`` in spans. Each can see a horizon, a cycle and ``memory`` back."""
        history = int(self.lags.max()) + self.cycle.length + self.cycle.day + memory
        for steps in time_spans(since, self.times.size, scale):
            if steps == slice(0, self.times.size):
                yield self
            else:
                span = self.cut(slice(max(0, steps.start - history), steps.stop))
                span.overlap = min(steps.start, history)
                yield span

    def total(
        self, terms: Callable[[Self], Sequence[np.ndarray]], name: str = "", *, by_phase: bool = True
    ) -> np.ndarray:
        """Sum the series that ``terms`` makes of each span, on (series, ..., station, phase or 1).

        Give a ``name`` only if the series do not depend on a fit, since a refit then adds to this sum.
        """
        if name and name in self.sums:
            return self.sums[name]
        total = self.earlier.get(name, 0)
        # Few horizons leave room for longer spans, which spread a groupby's cost for each phase.
        scale = int(np.clip(12 // self.lags.size, 1, 3))
        for span in self.spans(self.since if name in self.earlier else 0, scale=scale):
            total = total + (span._sum_by_phase if by_phase else span._sum)(terms(span))
        return self.sums.setdefault(name, total) if name else total  # type: ignore[arg-type, return-value]

    def _sum_by_phase(self, series: Sequence[np.ndarray]) -> np.ndarray:
        # The groupby is twice as fast on samples that are already in the order of their phases.
        order = self.overlap + np.argsort(self.phase[self.overlap :], kind="stable")
        stacked = np.stack([_take(each, order) for each in series])
        dims = ("series", *("horizon", "station", "time")[1 - stacked.ndim :])
        samples = xr.DataArray(stacked, {"phase": ("time", self.phase[order])}, dims)
        sums = samples.groupby("phase").sum(skipna=False, dtype=np.float64, engine="flox")
        # A short record can lack a phase, which the groupby then leaves out.
        return sums.reindex(phase=np.arange(self.cycle.length), fill_value=0).transpose(..., "phase").data

    def _sum(self, series: Sequence[np.ndarray]) -> np.ndarray:
        sums = [np.einsum("...t->...", each[..., self.overlap :], dtype=np.float64) for each in series]
        return np.stack(sums)[..., np.newaxis]

    def at_issue(self, series: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """A series as it stood at the issue time, for each horizon."""
        return _delay(series, self.lags, fill)

    def at_last_cycle(self, series: np.ndarray) -> np.ndarray:
        """Its latest known value of the target's phase; one row if all horizons share it."""
        return _delay(series, self.cycle.last_cycle_lags(self.times, self.lags), np.nan)


class PhaseStatistics:
    """Statistics by phase, of a whole network's lazy values or of one block in a fit."""

    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        total, count = samples.total(lambda span: sum_and_count(span.values), "values")
        self.mean = safe_divide(total, count, otherwise=np.nan)
        # The earlier sums of a template's blank station are NaN.
        self.count = np.nan_to_num(count).astype(np.int32)
        # Products are summed about the mean, for precision. A refit keeps the first mean, so that they add.
        first = samples.earlier.get("centre", self.mean)
        self._centre = samples.sums["centre"] = np.where(np.isnan(first), self.mean, first)

    @property
    def std(self) -> np.ndarray:
        """``σ``"""
        sums = self._samples.total(lambda span: _powers(np.nan_to_num(self._anomaly(span))), "anomalies")
        mean, square = safe_divide(sums, self.count, otherwise=np.nan)
        return np.sqrt(np.maximum(square - mean**2, 0))

    @property
    def correlation(self) -> np.ndarray:
        """``ρ_ay``, of the latest value with the target."""
        return self._correlation("ay")

    @property
    def cycle_correlation(self) -> np.ndarray:
        """``ρ_cy``, of the value a cycle earlier with the target."""
        return self._correlation("cy")

    @property
    def input_correlation(self) -> np.ndarray:
        """``ρ_ac``, of the latest value with the value a cycle earlier."""
        return self._correlation("ac")

    def _correlation(self, pair: str) -> np.ndarray:
        def terms(span: Samples) -> Sequence[np.ndarray]:
            anomaly, shifts = self._anomaly(span), {"a": span.at_issue, "c": span.at_last_cycle}
            return moments(*(shifts[symbol](anomaly) if symbol in shifts else anomaly for symbol in pair))

        rho = correlation(self._samples.total(terms, pair))
        return np.broadcast_to(rho, (self._samples.lags.size, *rho.shape[1:]))

    def _anomaly(self, span: Samples) -> np.ndarray:
        precision = np.result_type(span.values.dtype, np.float32)
        return span.values - _take(self._centre.astype(precision), span.phase)


def _powers(series: np.ndarray) -> Sequence[np.ndarray]:
    return series, series * series


def _delay(series: np.ndarray, lags: Sequence[int | np.ndarray] | np.ndarray, fill: float) -> np.ndarray:
    if not isinstance(series, da.Array):
        return delay(series, lags, fill)
    chunks, meta = ((len(lags),), *series.chunks), np.empty((0, 0, 0), series.dtype)
    return series.map_blocks(partial(delay, lags=lags, fill=fill), new_axis=0, chunks=chunks, meta=meta)


def _take(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Index the last axis. Dask's own indexing would cut that axis into many chunks."""
    take = partial(np.take, indices=positions, axis=-1)
    if not isinstance(values, da.Array):
        return take(values)
    whole = values.rechunk({values.ndim - 1: -1})
    return whole.map_blocks(
        take, chunks=(*whole.chunks[:-1], positions.size), meta=np.empty((0,) * whole.ndim, whole.dtype)
    )


def sum_and_count(values: np.ndarray) -> Sequence[np.ndarray]:
    """The series whose sums give the mean of the values that are present."""
    present = np.isfinite(values)
    return np.where(present, values, 0), present


def mean_over_time(series: np.ndarray) -> np.ndarray:
    """The mean of the values that are present, or NaN if there are none."""
    total, count = (each.sum(axis=-1, dtype=np.float64) for each in sum_and_count(series))
    return safe_divide(total, count, otherwise=np.nan)


def moments(first: np.ndarray, second: np.ndarray) -> Sequence[np.ndarray]:
    """The series whose sums give the `correlation` of the pairs that are present."""
    present = np.isfinite(first) & np.isfinite(second)
    u, v = np.where(present, first, 0), np.where(present, second, 0)
    return present, u, v, u * u, v * v, u * v


def correlation(sums: np.ndarray) -> np.ndarray:
    """Pearson's correlation from the sums of the `moments`, or 0 where it is undefined."""
    count, sum_u, sum_v, sum_uu, sum_vv, sum_uv = sums
    spread_u, spread_v = count * sum_uu - sum_u**2, count * sum_vv - sum_v**2
    # For a constant series the subtraction leaves rounding error, which is not variance.
    varies = (spread_u > 1e-6 * count * sum_uu) & (spread_v > 1e-6 * count * sum_vv)
    spread = np.sqrt(np.where(varies, spread_u * spread_v, 0))
    return safe_divide(count * sum_uv - sum_u * sum_v, spread).clip(-1, 1)
