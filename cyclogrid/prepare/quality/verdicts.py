"""Deciding whether each station is fit to use, and saying why in plain words."""

import functools
from collections.abc import Callable, Mapping

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from cyclogrid.core.blocks import is_lazy, map_stations
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import thinned
from cyclogrid.core.solar import add_sun, sites
from cyclogrid.prepare.quality import calibration, flags
from cyclogrid.prepare.quality.calibration import SPANS_NAMED
from cyclogrid.prepare.quality.clock import ClockShift, clock_shifts, runs_slow
from cyclogrid.prepare.quality.series import Calendar, Series, series_variables, station_series
from cyclogrid.prepare.quality.thresholds import Thresholds

# A sample is put down to the first cause that fits: a stuck sensor or a wrong clock also shines at night.
_CAUSES = {
    "stuck readings": flags.STUCK | flags.STUCK_IN_HINDSIGHT,
    "a clock shift": flags.CLOCK_SHIFT,
    "a dead or covered sensor": flags.DARK_SPELL,
    "interpolated values": flags.INTERPOLATED | flags.INTERPOLATED_IN_HINDSIGHT,
    "signal at night": flags.NIGHT_SIGNAL | flags.AFTER_NIGHT_SIGNAL | flags.BEFORE_NIGHT_SIGNAL,
    "values beyond the limits": flags.PHYSICAL_LIMIT | flags.RARE_LIMIT,
    "other flags": -1,
}
_SPAN_BREAK_DAYS = 10
_NO_DATA = "No data."


def station_verdicts(
    network: xr.Dataset, *, periods: Mapping[str, slice] | None = None, thresholds: Thresholds | None = None
) -> xr.Dataset:
    """Say whether each station is ``used``, with its ``reason`` and its ``usable_fraction`` of daytime.

    A station is left out if too little of any period is usable, if too much of what it measured is flagged,
    or if its sensor is badly calibrated. The result is computed, in one pass over the data.

    Parameters
    ----------
    network : xarray.Dataset
        As `quality_control` returns it. Without ``flags`` only completeness counts.
    periods : mapping of str to slice, optional
        Named stretches of time, in each of which a station must pass. By default the whole record.
    thresholds
        As in `quality_control`.

    Examples
    --------
    >>> from cyclogrid import quality_control, simulate
    >>> network = simulate.network(stations=2, days=20).compute()
    >>> network.ghi[1] = float("nan")
    >>> station_verdicts(quality_control(network)).reason.values.tolist()
    ['', 'No data.']
    """
    summary, decide = _summarise(network, periods, thresholds or Thresholds())
    return decide(summary.compute())


def trusted_neighbours(train: xr.Dataset, thresholds: Thresholds | None = None) -> xr.DataArray:
    """Mark the stations fit to be neighbours: used, and mostly without a `slow_clock`. It stays lazy."""
    summary, decide = _summarise(train, None, thresholds or Thresholds())

    def trusted(summary: xr.Dataset) -> np.ndarray:
        return decide(summary).used.values & (summary.slow_fraction.values < 0.5)

    shape = summary.north.shape
    answer = da.from_delayed(delayed(trusted)(summary), shape, bool) if is_lazy(summary) else trusted(summary)
    return summary.north.copy(data=answer).rename("trusted")


def calibration_levels(network: xr.Dataset, thresholds: Thresholds | None = None) -> xr.Dataset:
    """For each ten days: a sensor's ``level``, its ``neighbours``' and its error as a ``ratio``."""
    calendar, thresholds = Calendar(thinned(network)), thresholds or Thresholds()
    summary = _summarise(network, None, thresholds)[0].compute()
    levels, around = calibration.conclusive_levels(summary, calendar, thresholds)
    ratios = np.full_like(levels, np.nan)
    for ratio, own, others in zip(ratios, levels, around, strict=True):
        for part in calibration.split_record(own, others, thresholds):
            ratio[part.start : part.stop] = part.ratio
    times = calendar.first_date + pd.to_timedelta(
        (np.arange(levels.shape[1]) + 0.5) * calibration.WINDOW_DAYS, "D"
    )
    arrays = {"level": levels, "neighbours": around, "ratio": ratios}
    return xr.Dataset(
        {name: (("station", "time"), each) for name, each in arrays.items()},
        {**summary.coords, "time": times},
    )


def _summarise(
    network: xr.Dataset, periods: Mapping[str, slice] | None, thresholds: Thresholds
) -> tuple[xr.Dataset, Callable[[xr.Dataset], xr.Dataset]]:
    """Return a lazy summary of each station, and the function that turns it into verdicts."""
    network = thinned(add_sun(network))
    calendar = Calendar(network)
    rows = {
        name: _period_rows(calendar, name, period) for name, period in (periods or {"": slice(None)}).items()
    }
    summarise = functools.partial(_summarise_block, periods=rows, thresholds=thresholds)
    summary = map_stations(summarise, series_variables(network)).assign(sites(network))
    return summary, functools.partial(_decide, calendar=calendar, rows=rows, thresholds=thresholds)


def _decide(
    summary: xr.Dataset, calendar: Calendar, rows: Mapping[str, slice], thresholds: Thresholds
) -> xr.Dataset:
    used, reasons = [], []
    levels, around = calibration.conclusive_levels(summary, calendar, thresholds)
    found = (calibration.split_record(*pair, thresholds) for pair in zip(levels, around, strict=True))
    for parts, objection, notes in zip(found, summary.objection.values, summary.notes.values, strict=True):
        days = (calendar.middle[period] for period in rows.values())
        miscalibrated = any(calibration.is_miscalibrated(parts, each, thresholds) for each in days)
        scale = calibration.describe(parts, calendar, thresholds)
        # A sensor that reads high also breaks the limits, and its calibration is then the true cause.
        sentences = [scale, objection, notes] if miscalibrated else [objection, notes, scale]
        used.append(not (objection or miscalibrated))
        reasons.append(" ".join(filter(None, sentences)))
    variables = {
        "used": ("station", used, {"long_name": "whether the station counts in network means and maps"}),
        "usable_fraction": summary.usable_fraction.variable,
        "reason": ("station", reasons, {"long_name": "why it is left out, or what was found"}),
    }
    verdicts = xr.Dataset(variables, summary.coords)
    return verdicts.assign(reason=verdicts.reason.astype(object))


def _period_rows(calendar: Calendar, name: str, period: slice) -> slice:
    try:
        rows = calendar.times.slice_indexer(period.start, period.stop)
    except AttributeError, KeyError, TypeError, ValueError:
        raise InputError(
            f"Cannot use {period!r} as the {name} period. Give dates, such as slice('2022', '2023')."
        ) from None
    if calendar.times[rows].empty:
        raise InputError(
            f"The {name} period holds no data. Choose one between {calendar.times[0]} and "
            f"{calendar.times[-1]} with `train=` and `test=`."
        )
    return rows


@np.errstate(invalid="ignore", over="ignore")
def _summarise_block(block: xr.Dataset, periods: Mapping[str, slice], thresholds: Thresholds) -> xr.Dataset:
    found = []
    for series in station_series(block):
        fraction, objection, notes = _inspect_station(series, periods, thresholds)
        if series.quantity.follows_sun and series.zenith is None and objection != _NO_DATA:
            if "zenith" in block:
                fraction, notes = 0.0, ""
                objection = "No position, so day cannot be told from night (`stations=`)."
            elif series.clear_sky is None and series.flags is not None:
                notes = f"{notes} No position, so no check against the sun.".strip()
        measured = series.daytime & ~np.isnan(series.values)
        slow = _share(measured & runs_slow(series, thresholds), measured, slice(None))
        found.append((fraction, slow, objection, notes, *calibration.bright_levels(series)))
    fractions, slow_fractions, objections, all_notes, levels, cloudless = zip(*found, strict=True)
    attrs = {"long_name": "accepted share of daytime samples in the poorest period", "units": "1"}
    return xr.Dataset(
        {
            "usable_fraction": ("station", np.array(fractions, float), attrs),
            "slow_fraction": ("station", np.array(slow_fractions, float)),
            "objection": ("station", np.array(objections, object)),
            "notes": ("station", np.array(all_notes, object)),
            "level": (("station", "window"), np.array(levels, np.float32)),
            "cloudless": (("station", "window"), np.array(cloudless)),
        }
    )


def _inspect_station(
    series: Series, periods: Mapping[str, slice], thresholds: Thresholds
) -> tuple[float, str, str]:
    """From a station's gaps and flags: its usable fraction, any reason to leave it out, and other notes."""
    present = ~np.isnan(series.values)
    if not present.any():
        return 0.0, _NO_DATA, ""
    measured, rejected = series.daytime & present, _rejected_by_cause(series)
    flagged = measured & (False if series.flags is None else series.flags != 0)
    usable = {name: _share(measured & ~flagged, series.daytime, rows) for name, rows in periods.items()}
    poorest = min(usable, key=usable.__getitem__)
    fraction, rows = usable[poorest], periods[poorest]
    samples = "samples" if series.zenith is None and series.clear_sky is None else "daytime samples"
    if not series.daytime[rows].any():
        return 0.0, f"No daytime{_in_period(poorest)}: the sun stays too low, as in the polar night.", ""
    if not measured.any() and not series.values[present].any():
        # Reading turns blank nights into zeros.
        return 0.0, _NO_DATA, ""
    if (count := np.count_nonzero(measured)) < max(1, thresholds.usable_samples):
        return fraction, f"Too few {samples}: {count}, and {thresholds.usable_samples} are needed.", ""
    if not series.values[present].any():
        return 0.0, "Every value is zero.", ""
    if series.quantity.has_capacity and not (series.values > 0).any():
        return 0.0, "No value is above zero. Check the sign of the output.", ""

    shifts = [] if series.flags is None else clock_shifts(series, thresholds)
    notes = [_describe_fault(cause, found, series, shifts) for cause, found in rejected.items()]
    if slight := [shift for shift in shifts if not shift.rejected]:
        notes.append(f"{_clock_note(slight, series)} So slight a shift rejects no sample.")
    faulty = {name: _share(flagged, measured, rows) for name, rows in periods.items()}
    worst, objection = max(faulty, key=faulty.__getitem__), ""
    if fraction < thresholds.usable_fraction or not fraction:
        missing = series.daytime & ~present
        empty = np.flatnonzero(series.daily_sum(missing * 2 - series.daytime) > 0)
        if empty.size and _share(missing, series.daytime, rows) >= 0.05:
            notes.append(f"Mostly missing on {_describe_days(empty, series.calendar)}.")
        share = f"Only {int(100 * fraction)} % of" if fraction >= 0.01 else "Under 1 % of"
        objection = (
            f"{share} {samples} are usable{_in_period(poorest)}, and {100 * thresholds.usable_fraction:g} % "
            f"are needed: {_describe_losses({'missing data': missing, **rejected}, series.daytime, rows)}."
        )
    elif faulty[worst] > thresholds.faulty_fraction:
        objection = (
            f"Faulty{_in_period(worst)}, with over {100 * thresholds.faulty_fraction:g} % of its {samples} "
            f"flagged: {_describe_losses(rejected, measured, periods[worst])}."
        )
    return fraction, objection, " ".join(notes)


def _share(part: np.ndarray, whole: np.ndarray, rows: slice) -> float:
    return int(part[rows].sum()) / max(1, int(whole[rows].sum()))


def _in_period(period: str) -> str:
    return f" in the {period} period" if period else ""


def _describe_losses(losses: Mapping[str, np.ndarray], whole: np.ndarray, rows: slice) -> str:
    shares = {cause: _share(lost, whole, rows) for cause, lost in losses.items()}
    ranked = sorted(shares, key=shares.__getitem__, reverse=True)
    named = [cause for cause in ranked if cause == ranked[0] or shares[cause] >= 0.01]
    return ", ".join(f"{100 * shares[cause]:.0f} % lost to {cause}" for cause in named)


def _rejected_by_cause(series: Series) -> dict[str, np.ndarray]:
    """The daytime samples lost to each cause, the largest loss first."""
    if series.flags is None:
        return {}
    left, rejected = series.flags * (series.daytime & ~np.isnan(series.values)), {}
    for cause, bits in _CAUSES.items():
        found = left & bits != 0
        if found.any():
            rejected[cause], left = found, left * ~found
    return dict(sorted(rejected.items(), key=lambda item: -np.count_nonzero(item[1])))


def _describe_fault(cause: str, found: np.ndarray, series: Series, shifts: list[ClockShift]) -> str:
    values, dates = series.values[found], _describe_days(np.unique(series.day[found]), series.calendar)
    unit = f" {series.quantity.unit_label}".rstrip() if series.usual_units else ""
    if cause == "stuck readings":
        levels, counts = np.unique(values, return_counts=True)
        stuck = "Stuck" if levels.size == 1 else "Stuck most often"
        return f"{stuck} at {levels[counts.argmax()]:.5g}{unit} on {dates}."
    if cause == "values beyond the limits":
        extreme = float(f"{values[np.abs(values).argmax()]:.4g}")
        limits = f"the limits of a capacity of {series.capacity:g}" if series.capacity > 0 else "the limits"
        return f"{_plural(values.size, 'value')} beyond {limits}, reaching {extreme:.10g}{unit}, on {dates}."
    if cause == "a clock shift" and (gross := [shift for shift in shifts if shift.rejected]):
        return _clock_note(gross, series)
    return f"{cause.capitalize()} on {dates}."


def _clock_note(shifts: list[ClockShift], series: Series) -> str:
    longest = sorted(sorted(shifts, key=lambda shift: shift.first_day - shift.last_day)[:SPANS_NAMED])
    spells = [_clock_spell(shift, series.calendar) for shift in longest]
    if len(shifts) > len(longest):
        spells.append(f"and off in {_plural(len(shifts) - len(longest), 'shorter spell')}")
    # Summer time covers over half of a year.
    days = sum(shift.last_day + 1 - shift.first_day for shift in shifts)
    cure = "; check `timezone=` and `label=`" if days > series.calendar.day_count / 2 else ""
    return f"Clock {', '.join(spells)}{cure}."


def _clock_spell(shift: ClockShift, calendar: Calendar) -> str:
    hours = abs(shift.hours)
    amount = f"{10 * round(6 * hours)} min" if hours < 0.8 else f"{round(2 * hours) / 2:g} h"
    size = f"about {amount} {'ahead' if shift.hours > 0 else 'behind'}"
    size = size if shift.steady else "off by a varying amount"
    return f"{size} from {calendar.date(shift.first_day)} to {calendar.date(shift.last_day)}"


def _describe_days(days: np.ndarray, calendar: Calendar) -> str:
    """One date, or a count of days with the spans that hold most of them."""
    if days.size == 1:
        return calendar.date(days[0])
    spans = np.split(days, np.flatnonzero(np.diff(days) > _SPAN_BREAK_DAYS) + 1)
    largest = sorted(sorted(spans, key=len, reverse=True)[:SPANS_NAMED], key=min)
    if 2 * sum(map(len, largest)) < days.size:
        return f"{days.size} days between {calendar.date(days[0])} and {calendar.date(days[-1])}"
    named = [" to ".join(calendar.date(day) for day in np.unique(span[[0, -1]])) for span in largest]
    return f"{days.size} days ({'chiefly ' if len(spans) > len(largest) else ''}{', '.join(named)})"


def _plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
