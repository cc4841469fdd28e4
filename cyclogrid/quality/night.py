"""Irradiance in the dark, which shows that the sensor cannot be trusted that day either."""

import numpy as np

from cyclogrid.durations import DAY
from cyclogrid.quality.flags import AFTER_NIGHT_SIGNAL, BEFORE_NIGHT_SIGNAL, NIGHT_SIGNAL
from cyclogrid.quality.series import Series
from cyclogrid.quality.thresholds import Thresholds


def night_flags(series: Series, thresholds: Thresholds) -> dict[int, np.ndarray]:
    if series.least_zenith is not None:
        dark = series.least_zenith > thresholds.night_zenith
    elif series.clear_sky is not None:
        dark = series.clear_sky <= 0
    else:
        return {}
    offset = dark & (series.values > thresholds.night_offset)
    signal = offset & (series.values > thresholds.night_signal)
    if not signal.any():
        return {NIGHT_SIGNAL: offset}
    position, never = np.arange(dark.size), -2 * DAY // series.axis.step - 2
    last_signal = np.maximum.accumulate(np.where(signal, position, never))
    last_nightfall = np.maximum.accumulate(np.where(dark & ~np.roll(dark, 1) & (position > 0), position, 0))
    after = (last_signal >= last_nightfall) & (position - last_signal <= DAY // series.axis.step) & ~signal
    same_day = np.isin(series.day, series.day[signal])
    return {NIGHT_SIGNAL: offset, AFTER_NIGHT_SIGNAL: after, BEFORE_NIGHT_SIGNAL: same_day & ~after & ~signal}
