"""What a method is, and the block of stations that it sees: arrays for the symbols of the formulas."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import BLOCK_SAMPLES
from cyclogrid.core.durations import parse_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import DAYTIME_ZENITH
from cyclogrid.core.quantities import Quantity, quantity_for
from cyclogrid.forecasting.phase import Cycle
from cyclogrid.forecasting.statistics import PhaseStatistics, Samples

# The status of a station that has coefficients.
FITTED = 0
# However fine the step, a method's memory ends this many steps back.
MAX_MEMORY_STEPS = 400_000
# The prefix of the sums that one refit hands to the next.
SUM = "sum_"
_NO_TIME = pd.Timedelta(0)


@dataclass(frozen=True)
class Setup:
    """The settings that fit and predict share."""

    variable: str
    cycle: Cycle
    horizons: tuple[pd.Timedelta, ...]
    quantiles: tuple[float, ...] = ()
    seed: int = 0

    @cached_property
    def lags(self) -> np.ndarray:
        return self.cycle.lags(pd.TimedeltaIndex(self.horizons))

    @property
    def quantity(self) -> Quantity:
        return quantity_for(self.variable)


def setup_of(model: xr.Dataset) -> Setup:
    if not isinstance(model, xr.Dataset) or "training_end" not in model.attrs:
        raise InputError("This is not a fitted model. Make one with `cyclogrid fit` or cyclogrid.fit.")
    for dim in ("horizon", "station", "quantile"):
        if dim in model.coords and dim not in model.dims:
            raise InputError(f"The model has lost its dimension {dim}. Select with a list: {dim}=[...].")
    step = parse_duration(model.attrs["step"])
    cycle = Cycle(step, parse_duration(model.attrs["period"]) // step, model.attrs["clock"])
    levels = tuple(model["quantile"].values.tolist()) if "quantile" in model.coords else ()
    horizons = tuple(model.indexes["horizon"])
    return Setup(model.attrs["variable"], cycle, horizons, levels, int(model.attrs["seed"]))


@dataclass(frozen=True)
class Method:
    """A pair of functions on a block of stations.

    ``fit`` gives coefficients, each with a ``station`` dimension. Their shapes must not depend on the
    values, and a station without data must not raise. ``predict`` gives a (horizon, station, time)
    array whose ``time`` is the target, without gaps, from measurements up to the issue time only.
    """

    summary: str
    fit: Callable[..., xr.Dataset]
    predict: Callable[[xr.Dataset, Block], np.ndarray]
    memory: pd.Timedelta | None = _NO_TIME
    """How far before one whole cycle ``predict`` looks back; None if it filters all that it is given."""
    terms: tuple[str, ...] = ()
    """The terms of a ridge regression that the network shares. ``fit`` then also takes that pooled fit."""
    from_sums: bool = False
    """True if ``fit`` reads only `Block.total`. Other fits are given `Block.latest_steps`."""
    reads: tuple[str, ...] = ()
    """What it needs besides a station's own series: ``neighbours``, ``sensors`` or ``weather``."""
    quantiles: Callable[[xr.Dataset, Block], np.ndarray] | None = None
    """The method's own quantiles, in place of those from its training errors."""
    extrapolates: bool = True
    """False for a reference method, whose forecasts get no upper bound except a plant's capacity."""


class Block(Samples):
    """Some stations over one span of time.

    Series are (station, time) arrays with NaN for gaps. Those with a leading horizon axis are aligned
    on the target: ``latest[h, s, t]`` is the latest value of station ``s`` when the forecast for
    ``t`` was issued. ``climate`` holds the training means, which replace missing inputs. ``statistics``
    are this span's phase statistics, for fitting. ``scaling`` gives the series as a clear-sky index.
    """

    def __init__(self, inputs: xr.Dataset, climate: xr.Dataset, setup: Setup) -> None:
        super().__init__(inputs["values"].values, inputs.indexes["time"], setup.cycle, setup.lags)
        self.inputs, self.climate, self.setup = inputs, climate, setup
        self.has_reference = "clear_sky" in inputs
        self.station_series: dict[int, Any] = {}
        if "summed_until" in inputs.attrs:
            self.since = int((self.times <= inputs.attrs["summed_until"]).sum())
            names = [str(name) for name in inputs.variables if str(name).startswith(SUM)]
            self.earlier = {name.removeprefix(SUM): inputs[name].values for name in names}

    def cut(self, steps: slice) -> Self:
        return type(self)(self.inputs.isel(time=steps).drop_attrs(deep=False), self.climate, self.setup)

    def stations(self, rows: slice) -> Self:
        if len(self.values[rows]) == len(self.values):
            return self
        return type(self)(self.inputs.isel(station=rows), self.climate.isel(station=rows), self.setup)

    def latest_steps(self) -> Self:
        """All of a block of the usual size. Of a longer record, as many steps up to the last measurement."""
        if self.times.size <= BLOCK_SAMPLES:
            return self
        stop = max(BLOCK_SAMPLES, self.times.size - int(np.isfinite(self.values).any(axis=0)[::-1].argmax()))
        return self.cut(slice(stop - BLOCK_SAMPLES, stop))

    @property
    def statistics(self) -> PhaseStatistics:
        return PhaseStatistics(self)

    @cached_property
    def daytime(self) -> np.ndarray:
        """Targets are scored by day if the sun's position is known, and otherwise at all times."""
        if "zenith" not in self.inputs:
            return np.ones(self.values.shape, bool)
        return self.inputs["zenith"].values < DAYTIME_ZENITH

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(self.inputs, self.climate, self.phase, self.daytime, self.setup)

    def at_target(self, by_phase: np.ndarray | xr.DataArray) -> np.ndarray:
        """Spread coefficients whose last axis is the phase over the time axis."""
        return np.take(np.asarray(by_phase, self.values.dtype), self.phase, axis=-1)

    def at_every_horizon(self, series: np.ndarray) -> np.ndarray:
        return np.broadcast_to(series, (self.lags.size, *self.values.shape))

    def at_issue_phase(self, by_phase: np.ndarray) -> np.ndarray:
        """A statistic of the issue time's phase, for each horizon and target phase."""
        return np.stack([np.roll(by_phase, lag, axis=-1) for lag in self.lags])

    @cached_property
    def mean(self) -> np.ndarray:
        """``μ``, the training mean of each sample's phase."""
        return self.at_target(self.climate["mean"])

    @cached_property
    def anomaly(self) -> np.ndarray:
        return self.values - self.mean

    @cached_property
    def time_of_day(self) -> np.ndarray:
        """The steps since each station's own midnight, so that stations far apart can be compared."""
        return (self.phase - self.climate["midnight"].values[:, np.newaxis]) % self.cycle.day

    @cached_property
    def day_of_year(self) -> np.ndarray:
        return self.times.day_of_year.values % 365

    @cached_property
    def values_or_mean(self) -> np.ndarray:
        return np.where(np.isnan(self.values), self.mean, self.values)

    @cached_property
    def latest(self) -> np.ndarray:
        """``a``, the latest value."""
        return self.at_issue(self.values)

    @cached_property
    def last_cycle(self) -> np.ndarray:
        """``c``, the latest known value of the target's phase."""
        return self.at_last_cycle(self.values)

    @cached_property
    def latest_or_mean(self) -> np.ndarray:
        filled = self.at_issue(self.values_or_mean)
        for row, lag in zip(filled, self.lags, strict=True):
            row[:, :lag] = self.climate["mean"].values[:, (self.phase[:lag] - lag) % self.cycle.length]
        return filled

    @cached_property
    def last_cycle_or_mean(self) -> np.ndarray:
        return self.at_every_horizon(np.where(np.isnan(self.last_cycle), self.mean, self.last_cycle))


class Scaling:
    """A series as an index, on (station, time), such that ``values = origin + index * scale``.

    With a reference curve this is the clear-sky index. Without one, the series is standardised to the
    level and spread of a typical clear-sky index, so that the same penalties and limits serve.
    """

    def __init__(
        self, inputs: xr.Dataset, climate: xr.Dataset, phase: np.ndarray, daytime: np.ndarray, setup: Setup
    ) -> None:
        self._climate, self._phase, self._daytime, self._setup = climate, phase, daytime, setup
        self._values = inputs["values"].values
        self._curve = inputs["clear_sky"].values if "clear_sky" in inputs else None
        self._floor = 0 if self._curve is None else inputs["reference_floor"].values[:, np.newaxis]

    @cached_property
    def index(self) -> np.ndarray:
        """``k``, NaN at night and in gaps."""
        if self._curve is None:
            return ((self._values - self.origin) / self.scale).clip(-1, 2.5)
        defined = self._daytime & (self._curve > self._floor)
        return clear_sky_index(self._values, self._curve, defined, self._setup)

    @cached_property
    def index_mean(self) -> np.ndarray:
        """The training mean of the index at each sample's phase."""
        return self._fitted("scaled_mean")[:, self._phase]

    @cached_property
    def scale(self) -> np.ndarray:
        """``R``, or a constant without a reference curve. A gap in ``R`` is zero by night and NaN by day."""
        if self._curve is None:
            return np.broadcast_to(self._fitted("typical_scale")[:, np.newaxis], self._values.shape)
        curve = self._curve.astype(self._values.dtype, copy=False)
        if not np.isnan(curve).any():
            return curve
        dark = ~self._daytime | (self._fitted("reference_mean")[:, self._phase] == 0)
        return np.where(np.isnan(curve) & dark, 0, curve)

    @property
    def origin(self) -> np.ndarray:
        return self._fitted("origin")[:, np.newaxis]

    @cached_property
    def is_defined(self) -> np.ndarray:
        """True where a measurement would have an index."""
        return self._daytime & (self.scale > self._floor)

    def _fitted(self, name: str) -> np.ndarray:
        return np.asarray(self._climate.variables[name], self._values.dtype)


def clear_sky_index(values: np.ndarray, curve: np.ndarray, defined: np.ndarray, setup: Setup) -> np.ndarray:
    """``k = I / R``, clipped to the quantity's range, and NaN where it is not defined."""
    index = np.divide(values, curve, out=np.full_like(values, np.nan), where=defined)
    return index.clip(0, setup.quantity.max_index)


def fitted_rows(block: Block) -> list[int]:
    """The rows of the stations that had enough training data."""
    has_mean = np.isfinite(block.climate["mean"].values).all(axis=1)
    return np.flatnonzero(has_mean & (block.climate["status"].values == FITTED)).tolist()


def per_station(coefficient: np.ndarray | xr.DataArray, like: np.ndarray) -> np.ndarray:
    """Reshape coefficients that have no phase so that they broadcast over time, in the series' precision."""
    return np.asarray(coefficient, like.dtype)[..., np.newaxis]


def labelled(dims: tuple[str, ...], values: np.ndarray, long_name: str) -> xr.Variable:
    return xr.Variable(dims, values, {"long_name": long_name})


def station_coefficients(**described: tuple[np.ndarray, str]) -> xr.Dataset:
    """Label (values, long name) pairs whose values are on (station,) or (station, phase)."""
    dims = ("station", "phase")
    return xr.Dataset({name: labelled(dims[: pair[0].ndim], *pair) for name, pair in described.items()})
