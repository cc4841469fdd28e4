"""Checking the values against their meaning, to reveal a wrong quantity, zone, label, unit or position."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY, HOUR, format_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import has_positions, time_step, variable_name
from cyclogrid.core.quantities import quantity_for
from cyclogrid.core.solar import cos_zenith
from cyclogrid.reading.assembly.segments import Schema
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.units import UNITS

_STATIONS_CHECKED = 9
_SAMPLES_CHECKED = 20_000
_LONGEST_STEP = 3 * HOUR
_SOLAR_CONSTANT = 1361
# Levels of the brightest samples, as shares of the irradiance at the top of the atmosphere.
_CLEAR, _TOO_BRIGHT, _DIM, _TOO_DIM = 0.8, 1.3, 0.42, 0.02
_DIM_DAYS = 14
_PANELS_HOURS = 1.5
_TWILIGHT = 8  # W/m²
_LIT_SHARE = 0.1
_USUAL_NOON_HEIGHT = 0.85


def sample_stations(network: xr.Dataset) -> xr.DataArray:
    """Load the measurements of a few stations from all over the network."""
    rows = np.unique(np.linspace(0, network.sizes["station"] - 1, _STATIONS_CHECKED).astype(int))
    return network[variable_name(network)].isel(station=rows).compute()


def check_temperature(network: xr.Dataset, reading: Schema) -> list[str]:
    """Warn of temperatures without a stated unit that are too high for degrees Celsius."""
    warm = 0 if reading.unit else sample_stations(network).to_series().quantile(0.9)
    doubt = f"{reading.origin} states no unit, and {warm:.0f} °C is too warm for air. If it is another, give "
    return [f'{doubt}`units="{"K" if warm > 180 else "°F"}"`.'] if warm > 55 else []


def check_power(network: xr.Dataset, reading: Schema) -> list[str]:
    """Warn of a unit that changes on the way, and of a load that looks like a plant's output."""
    sample = {each.station.item(): each.to_series().dropna() for each in sample_stations(network)}
    doubts = [
        f"At station {name!r}, the values of some days, from {day:%Y-%m-%d}, are about 1,000 times those of "
        "the others, as if the unit changed. Write them all in one unit."
        for name, values in sample.items()
        if (day := _first_day_in_other_unit(values))
    ]
    is_load = reading.variable == "load"
    return doubts[:1] + (_check_load(sample.values(), time_step(network), reading) if is_load else [])


def _first_day_in_other_unit(values: pd.Series) -> pd.Timestamp | None:
    peaks = values[values > 0].resample("D").max().dropna()
    # Three days at least, since one may be a spike.
    high = peaks.index[peaks > 300 * peaks.quantile(0.25)]
    return high[0] if high.size >= 3 else None


def _check_load(sample: Iterable[pd.Series], step: pd.Timedelta, reading: Schema) -> list[str]:
    idle, nightly = [], []
    for values in sample:
        if not (values > 0).any() or values.index[-1] - values.index[0] < 1.9 * DAY:
            continue
        near_zero = values.abs() < 0.005 * values.abs().quantile(0.99)
        # An hour that never has a row counts too, since plants often log nothing at night.
        dark = near_zero.groupby(pd.DatetimeIndex(values.index).hour).mean() > 0.9
        nightly.append(step <= HOUR and 6 <= 24 - (~dark).sum() <= 20)
        idle.append(nightly[-1] or near_zero.mean() > 0.03)
    choose = 'Give `variable="pv_power"` or wind_power for a plant'
    if reading.assumed and 2 * sum(idle) > len(idle):
        raise InputError(
            f"{reading.origin} has a unit of power but names no quantity, and its values are often zero. "
            f'{choose}, or `variable="load"`.'
        )
    if 2 * sum(nightly) > len(nightly):
        return [
            f"{reading.origin} is read as load, but is zero for hours of each day, as at night. {choose}."
        ]
    return [f"The input names no quantity, and is taken as load by its unit. {choose}."] * reading.assumed


def check_against_sun(network: xr.Dataset, readings: Sequence[Schema], options: Options) -> list[str]:
    """Raise if the values cannot be sunlight as they were read, and return warnings if in doubt."""
    step, reading = time_step(network), readings[0]
    quantity = quantity_for(reading.variable)
    documented = all(each.provider and each.zone and each.label for each in readings)
    if step > _LONGEST_STEP or (documented and not (options.timezone or options.label or options.units)):
        return []
    if has_positions(network):
        network = network.isel(station=(network.latitude.notnull() & network.longitude.notnull()).values)
    sample = sample_stations(network)
    brightness, nightless, delays, days = [], [], {}, 0.0
    for series in sample:
        kept = np.flatnonzero(np.isfinite(series.values))[:_SAMPLES_CHECKED]
        values, middles = series.values[kept], network.indexes["time"][kept] - step / 2
        if (values > 0).sum() * step < 6 * HOUR:
            continue
        polar = has_positions(network) and abs(float(series.latitude)) > 60
        nightless.append(not polar and _has_no_night(values, middles))
        days = max(days, (middles[-1] - middles[0]) / DAY)
        if not has_positions(network):
            brightness.append(np.quantile(values, 0.99) / (_SOLAR_CONSTANT * _USUAL_NOON_HEIGHT))
            continue
        span = pd.date_range(
            middles[0].floor("D") + (middles[0] - middles[0].floor("D")) % step,
            middles[-1].ceil("D"),
            freq=step,
        )
        height = np.maximum(cos_zenith(float(series.latitude), float(series.longitude), span), 0)
        if np.quantile(height, 0.98) > 0.15:
            noon = max(np.quantile(height[span.get_indexer(middles)], 0.98), np.quantile(height, 0.98))
            brightness.append(
                np.quantile(values, 0.98) / (_SOLAR_CONSTANT * (noon if quantity.on_horizontal else 1))
            )
            delay = _delay_hours(values, middles, height, span)
            shifted = _lit_without_sun(values * _CLEAR / max(brightness[-1], 1e-9), middles, step, series)
            delays[series.station.item()] = delay if shifted else 0.0
    delays = {name: delay for name, delay in delays.items() if np.isfinite(delay)}
    if not quantity.has_clear_sky:
        # A plant has any size, and panels that face east or west shift its day a little.
        if 2 * sum(nightless) > len(nightless):
            return [f"{reading.origin} does not fall to zero at night. Check `variable=`."]
        return _check_timing({n: d * (abs(d) > _PANELS_HOURS) for n, d in delays.items()}, step, reading)
    if 2 * sum(nightless) >= len(nightless) > 0 and not (options.variable or reading.unit):
        raise InputError(
            f"{reading.origin} was taken for irradiance, but its values do not fall to zero at night. "
            "Name the quantity with `variable=`, such as wind_speed, temperature or load."
        )
    if not brightness:
        return []
    doubts = _check_unit(float(np.median(brightness)), days if delays else 0, step, reading, options)
    return doubts + _check_timing(delays, step, reading)


def _has_no_night(values: np.ndarray, times: pd.DatetimeIndex) -> bool:
    hourly = pd.Series(values).groupby(times.hour).median()
    return hourly.size == 24 and hourly.min() > 0.2 * hourly.max()


def _lit_without_sun(
    values: np.ndarray, middles: pd.DatetimeIndex, step: pd.Timedelta, place: xr.DataArray
) -> bool:
    """Whether many days have more light than a low sun can give. Cloud and shade only take light away."""
    latitude, longitude = float(place.latitude), float(place.longitude)
    heights = [cos_zenith(latitude, longitude, middles + share * step) for share in (-0.4, -0.2, 0, 0.2, 0.4)]
    height = np.maximum(heights, 0).mean(axis=0)
    # A sensor's offset is what it shows in the darkest hours, wherever the stamps put them.
    offset = max(0.0, np.quantile(values, 0.1)) if (height == 0).mean() > 0.2 else 0.0
    # Beam and diffuse light can be strong under a low sun, so for them only the night counts.
    quantity = quantity_for(place.name)
    low = height == 0 if quantity.has_clear_sky and not quantity.peaks_at_clear_sky else height < 0.2
    lit = low & (values - offset > _SOLAR_CONSTANT * height + _TWILIGHT)
    days = middles.floor("D")
    return days[lit].nunique() > _LIT_SHARE * days.nunique()


def _delay_hours(
    values: np.ndarray, times: pd.DatetimeIndex, height: np.ndarray, span: pd.DatetimeIndex
) -> float:
    """Estimate by how many hours the measured daylight lags the sun, from the phase of the mean day."""
    if times[-1] - times[0] < 1.9 * DAY:
        return np.nan

    def daily_wave(light: np.ndarray, instants: pd.DatetimeIndex) -> complex:
        # Capped, so that dawn and dusk set the timing and afternoon clouds do not.
        capped = np.clip(light / max(np.quantile(light, 0.98), 1e-9), 0, 0.1)
        slots, groups = np.unique_inverse((instants - instants.floor("D")) / DAY)
        mean_day = np.bincount(groups, capped) / np.bincount(groups)
        return complex(mean_day @ np.exp(2j * np.pi * np.asarray(slots)))

    seen, due = daily_wave(values, times), daily_wave(height, span)
    return float(np.angle(seen / due) * 12 / np.pi) if abs(seen) > 0.6 * abs(due) > 0.05 else np.nan


def _check_unit(
    brightness: float, days: float, step: pd.Timedelta, reading: Schema, options: Options
) -> list[str]:
    quantity = quantity_for(reading.variable)
    may_be_dim = days < _DIM_DAYS or not quantity.peaks_at_clear_sky
    if (_TOO_DIM if may_be_dim else _DIM) <= brightness <= _TOO_BRIGHT:
        return []
    declared = reading.unit or UNITS[0]
    scales = {
        unit.name: unit.scale(step.total_seconds())
        for unit in UNITS
        if unit.quantity == declared.quantity and (unit.name.count("/") < 2 or unit == declared)
    }
    misfits = {
        name: abs(np.log(max(brightness, 1e-12) * scale / scales[declared.name] / _CLEAR))
        for name, scale in scales.items()
    }
    likely = min(misfits, key=lambda name: misfits[name])
    fits = likely != declared.name and misfits[likely] < 0.5
    message = (
        f"{reading.origin}: read as {declared.name}, the brightest values are "
        f"{brightness / _CLEAR:.2g} times those of a clear sky. "
        + (f'They look like {likely}: if so, give `units="{likely}"`. ' if fits else "Check `units=`. ")
        + "If they are not irradiance, name the quantity with `variable=`."
    )
    # Weeks of cloud can leave no beam at all.
    if brightness > _TOO_BRIGHT or (
        brightness < _TOO_DIM and not (options.units or quantity.zero_under_cloud)
    ):
        raise InputError(message)
    return [message]


def _check_timing(delays: dict[str, float], step: pd.Timedelta, reading: Schema) -> list[str]:
    if not delays:
        return []
    middle = sorted(delays.values())[len(delays) // 2]
    hours = step / HOUR
    odd = {name: delay for name, delay in delays.items() if abs((delay - middle + 12) % 24 - 12) > 1.5}
    doubts = [
        f"At station {name!r}, daylight comes {_lateness(delay)} the sun's at its position. "
        "Check its clock, and that its latitude and longitude are not swapped or wrong in sign."
        for name, delay in odd.items()
        if abs(delay) > 1.5
    ]
    if abs(middle) < max(0.2, 0.35 * hours):
        return doubts
    typical = next(name for name, delay in delays.items() if delay == middle)
    finding = f"{reading.origin}: daylight comes {_lateness(middle)} the sun's, as at station {typical!r}."
    shares = {"end": 0.0, "instant": 0.5, "start": 1.0}
    moves = {label: (share - shares[reading.label or "end"]) * hours for label, share in shares.items()}
    label = min(moves, key=lambda name: abs(middle + moves[name]))
    offset = round(middle) if abs(middle - round(middle)) < 0.3 or hours >= 1 else round(2 * middle) / 2
    zone = f"UTC{'-' if offset < 0 else '+'}{int(abs(offset))}{':30' if offset % 1 else ''}"
    if abs(middle + moves[label]) < max(0.1, 0.25 * hours):
        also = f', or `timezone="{zone}"` if they are local time' if offset and reading.zone is None else ""
        return [
            *doubts,
            f'{finding} The stamps may not mark the {reading.label or "end"}: give `label="{label}"`{also}.',
        ]
    places = "check that latitude and longitude are not swapped or wrong in sign"
    if reading.zone is None and abs(middle) > 0.7:
        raise InputError(
            f'{finding} The stamps look like local time: give `timezone="{zone}"`, or the zone\'s name '
            f'if its clock has summer time. If they are UTC, {places}, and give `timezone="UTC"`.'
        )
    return [*doubts, f"{finding} Check `timezone=` and `label=`, and {places}."]


def _lateness(hours: float) -> str:
    minutes = pd.Timedelta(minutes=5 * round(abs(hours) * 12))
    size = f"{abs(hours):.1f} h" if abs(hours) > 1.5 else format_duration(minutes)
    return f"{size} {'after' if hours > 0 else 'before'}"
