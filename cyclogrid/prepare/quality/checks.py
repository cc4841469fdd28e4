"""Flagging samples: `quality_control`, with the checks of limits, of the night and of dark spells."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import map_stations
from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.core.network import flag_bits, in_time_spans, time_step, variable_name
from cyclogrid.core.solar import add_sun, cos_zenith, sun_path
from cyclogrid.prepare.quality import flags
from cyclogrid.prepare.quality.clock import clock_flags, runs_slow
from cyclogrid.prepare.quality.runs import interpolated_flags, latest_position, stuck_flags
from cyclogrid.prepare.quality.series import LONG_STEP, Series, series_variables, station_series
from cyclogrid.prepare.quality.thresholds import Thresholds

_DIMS = ("station", "time")
# A longer record is checked span by span. The margin covers the longest spell that a check waits for.
_SPAN_STEPS, _SPAN_MARGIN = 2_000_000, 35 * DAY
# In a longer interval with a dark middle, the sun could be highest between the two ends.
_LONGEST_NIGHT_STEP = 6 * HOUR

# Cloud alone can hide the direct beam for this many times longer than it dims all light.
_OVERCAST_PATIENCE = 3
_PEAK_QUANTILE, _RARE_ZERO = 0.95, 0.03
# A meter shows nothing below this share of its peak. That is a fault if it is rare outside long spells.
_NOTHING, _RARE = 0.002, 0.01


def quality_control(
    network: xr.Dataset, *, thresholds: Thresholds | None = None, real_time: bool = False
) -> xr.Dataset:
    """Add the sun and a CF ``flags`` variable, lazily if the network is lazy. No value is changed.

    Any flag rejects a sample for training and scoring. Only the bits in the attribute ``real_time_mask``,
    which depend on no later sample, hide it from forecasts.

    Parameters
    ----------
    network : xarray.Dataset
        Any stretch of a network. Flags of an earlier call are replaced. Flags of your own are kept: the
        bits from ``2**11`` to ``2**14`` as they are, and any others as ``2**14``.
    thresholds : Thresholds, optional
        The settings of the checks.
    real_time : bool
        Set only the bits of ``real_time_mask``.

    Examples
    --------
    >>> from cyclogrid import simulate
    >>> network = simulate.network(stations=1, days=5).compute()
    >>> network.ghi[0, 24] = 3000
    >>> quality_control(network).flags[0, 23:26].values.tolist()
    [0, 3, 0]
    """
    network, thresholds = add_sun(network), thresholds or Thresholds()
    check = functools.partial(_flag_series, thresholds=thresholds, real_time=real_time)
    bits = _map_series(check, network.drop_vars("flags", errors="ignore"), flags.FLAG_TYPE).data
    bits = bits | _user_flags(network) if "flags" in network else bits
    return network.assign(flags=(_DIMS, bits, flags.flag_attrs() | {"thresholds": thresholds.to_json()}))


def _user_flags(network: xr.Dataset) -> np.ndarray:
    """The flags that no check of this module has set, in the bits that are left to the user."""
    bits = flag_bits(network).broadcast_like(network[variable_name(network)]).data.astype(np.int64)
    if "real_time_mask" in network["flags"].attrs:
        bits = bits & ~sum(flags.MEANINGS)
    return (bits & flags.USER_BITS | flags.USER_FLAG * (bits & ~flags.USER_BITS != 0)).astype(flags.FLAG_TYPE)


def slow_clock(network: xr.Dataset, thresholds: Thresholds | None = None) -> xr.DataArray:
    """Mark the samples whose previous two weeks show stamps that are behind the sun. The result is lazy.

    Such a sample was measured later than it says, and would show other stations their future.
    """
    check = functools.partial(runs_slow, thresholds=thresholds or Thresholds())
    return _map_series(check, add_sun(network), bool).assign_coords(time=network.time.variable)


def _map_series(check: Callable[[Series], np.ndarray], network: xr.Dataset, dtype: type) -> xr.DataArray:
    template = xr.Dataset({"found": (_DIMS, np.empty((1, network.sizes["time"]), dtype))})
    margin = min(_SPAN_MARGIN // time_step(network), _SPAN_STEPS)
    job = functools.partial(_check_block, check=check)
    job = functools.partial(in_time_spans, function=job, steps=_SPAN_STEPS, margin=margin)
    return map_stations(job, series_variables(network), template=template)["found"]


@np.errstate(invalid="ignore", over="ignore")
def _check_block(block: xr.Dataset, check: Callable[[Series], np.ndarray]) -> xr.Dataset:
    return xr.Dataset({"found": (_DIMS, np.array([check(series) for series in station_series(block)]))})


def _flag_series(series: Series, thresholds: Thresholds, real_time: bool) -> np.ndarray:
    checks = [limit_flags, dropout_flags, stuck_flags, interpolated_flags, night_flags]
    bits = np.zeros(series.values.size, flags.FLAG_TYPE)
    for check in checks if real_time else [*checks, clock_flags, dark_spell_flags]:
        for bit, found in check(series, thresholds).items():
            bits[found] |= bit
    bits[np.isnan(series.values)] = 0
    return bits & flags.REAL_TIME if real_time else bits


def limit_flags(series: Series, thresholds: Thresholds) -> dict[int, np.ndarray]:
    values, limits = series.values, series.quantity.bsrn_limits
    if limits is None:
        # The scale is NaN, and there is no limit, where the capacity or the unit is unknown.
        scale = series.capacity if series.quantity.has_capacity else 1 if series.usual_units else np.nan
        least, most = (
            scale * (getattr(thresholds, limit) if isinstance(limit, str) else limit)
            for limit in series.quantity.valid_range or (np.nan, np.nan)
        )
        return {flags.PHYSICAL_LIMIT: (values < least) | (values > most) | np.isinf(values)}
    curve = functools.cache(lambda exponent: series.calendar.extraterrestrial * _sun_height(series, exponent))
    physical, rare = (
        factor * curve(exponent) + margin for factor, exponent, margin in thresholds.bsrn_limits(*limits)
    )
    return {
        flags.PHYSICAL_LIMIT: (values < thresholds.physical_minimum) | (values > physical) | np.isinf(values),
        flags.RARE_LIMIT: (values < thresholds.rare_minimum) | (values > rare),
    }


def _sun_height(series: Series, exponent: float) -> np.ndarray | float:
    """``cos(zenith)^exponent``: its largest value in a short interval, its mean over a long one, else 1."""
    if series.calendar.step > LONG_STEP and not np.isnan(series.latitude + series.longitude):
        cosine = sun_path(series.calendar.times).height(series.latitude, series.longitude)
        return (np.maximum(cosine, 0) ** exponent).mean(axis=0)
    if series.least_zenith is None or not exponent:
        return 1.0
    cosine = np.cos(np.radians(np.fmax(series.least_zenith, 0)))
    return np.power(cosine, exponent, out=np.zeros_like(cosine), where=cosine > 0)


def night_flags(series: Series, thresholds: Thresholds) -> dict[int, np.ndarray]:
    """Flag light in the dark. A strong signal shows that the sensor is wrong on that day too."""
    if series.zenith is not None:
        dark = series.zenith > thresholds.night_zenith
    elif series.clear_sky is not None:
        dark = series.clear_sky <= 0
    else:
        return {}
    offset = dark & (series.light > thresholds.night_offset)
    if series.least_zenith is not None:
        twilit = offset & (series.least_zenith <= thresholds.night_zenith)
        offset[twilit] = _dark_at_both_ends(series, twilit, thresholds)
    signal = offset & (series.light > thresholds.night_signal)
    if not signal.any():
        return {flags.NIGHT_SIGNAL: offset}
    position, day = np.arange(dark.size), DAY // series.calendar.step
    last_signal = latest_position(signal)
    last_nightfall = latest_position(dark & ~np.roll(dark, 1)).clip(min=0)
    after = (last_signal >= last_nightfall) & (position - last_signal <= day) & ~signal
    before = np.isin(series.day, series.day[signal]) & ~after & ~signal
    return {flags.NIGHT_SIGNAL: offset, flags.AFTER_NIGHT_SIGNAL: after, flags.BEFORE_NIGHT_SIGNAL: before}


def _dark_at_both_ends(series: Series, rows: np.ndarray, thresholds: Thresholds) -> np.ndarray | bool:
    """Use the sun's exact height, since `Series.least_zenith` would leave short summer nights unchecked."""
    ends, step = series.calendar.times[rows], series.calendar.step
    if ends.empty or step > _LONGEST_NIGHT_STEP:
        return False
    height = cos_zenith(series.latitude, series.longitude, ends.append(ends - step)).reshape(2, -1)
    return height.max(axis=0) < np.cos(np.radians(thresholds.night_zenith))


def dropout_flags(series: Series, thresholds: Thresholds) -> dict[int, np.ndarray]:
    """Flag zeros in a series that has stayed above zero. Meters write them for lost samples."""
    if series.quantity.zero_is_natural or not (zero := series.values == 0).any():
        return {}
    day, before = series.calendar.samples(24), latest_position(~zero)
    low = pd.Series(np.where(np.isnan(series.values), np.nan, series.values <= 0))
    is_rare = low.rolling(10 * day, min_periods=max(day, 5)).mean().to_numpy() < _RARE_ZERO
    # A longer run is left to the check for stuck meters.
    is_brief = np.arange(zero.size) - before <= 4 * day
    return {flags.RARE_LIMIT: zero & is_brief & (before >= 0) & is_rare[before]}


def dark_spell_flags(series: Series, thresholds: Thresholds) -> dict[int, np.ndarray]:
    """Flag the spells in which a sensor or meter was dead or covered. A plant that gives nothing is off."""
    if series.quantity.has_clear_sky and series.clear_sky is not None:
        return {flags.DARK_SPELL: _dark_days(series, series.clear_sky, thresholds)[series.day]}
    return {} if series.quantity.zero_is_natural else {flags.DARK_SPELL: _dead_meter(series, thresholds)}


def _dark_days(series: Series, clear_sky: np.ndarray, thresholds: Thresholds) -> np.ndarray:
    high_sun = (clear_sky > series.high_sun) & ~np.isnan(series.values)
    lit = high_sun & (series.values > thresholds.dark_index * clear_sky)
    # Days without a sample under a high sun neither prove a spell nor end it.
    seen, bright = (series.daily_sum(samples.astype(np.int32)) > 0 for samples in (high_sun, lit))
    patience = _OVERCAST_PATIENCE if series.quantity.zero_under_cloud else 1
    return _long_spells(seen & ~bright, bright, patience * thresholds.dark_days)


def _dead_meter(series: Series, thresholds: Thresholds) -> np.ndarray:
    size = np.abs(series.values)
    positive = size[np.isfinite(size) & (size > 0)]
    floor = _NOTHING * np.quantile(positive, _PEAK_QUANTILE) if positive.size else 0
    nothing, something = size <= floor, size > floor
    dead = _long_spells(nothing, something, max(2, series.calendar.samples(thresholds.other_run_hours)))
    return dead & (np.count_nonzero(nothing & ~dead) < _RARE * np.count_nonzero(something))


def _long_spells(spell: np.ndarray, end: np.ndarray, least: int) -> np.ndarray:
    """Keep the spells with at least ``least`` samples between one ``end`` and the next."""
    number = np.cumsum(end)
    return spell & (np.bincount(number, spell)[number] >= least)
