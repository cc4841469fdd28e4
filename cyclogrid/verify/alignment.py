"""Bringing a user's forecasts to the network's interval, unit, times and horizons.

Reading has put the targets at the ends of their intervals in UTC. This settles the length of the
interval, the unit, the times and the horizons. Forecasts that need nothing pass through, lazy or not.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import is_lazy
from cyclogrid.core.durations import DAY, HOUR, format_duration, parse_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import accepted, time_step, variable_name
from cyclogrid.core.notes import note
from cyclogrid.forecasting.schedule import Schedule
from cyclogrid.reading.forecasts.arrays import GIVE_STEP, common_interval, infer_interval
from cyclogrid.reading.schema.units import parse_unit
from cyclogrid.reading.times.axis import usual_step
from cyclogrid.verify.sanity_checks import UNIT_ASSUMED, infer_unit

Forecasts = xr.DataArray | xr.Dataset
_CURE = {
    "station": "Use the same station identifiers in both.",
    "horizon": "Choose theirs with `horizons=`.",
    "time": "Choose their period with `test=`, and check their time zone.",
}


def as_dataset(forecasts: Forecasts) -> xr.Dataset:
    """Return a Dataset with the variables ``forecast`` and ``quantiles``, or one of them."""
    if isinstance(forecasts, xr.Dataset):
        names = [name for name in ("forecast", "quantiles") if name in forecasts]
        if not names:
            raise InputError("A Dataset of forecasts needs a variable named forecast. Use read_forecasts.")
        return forecasts[names].assign_attrs(forecasts[names[0]].attrs | forecasts.attrs)
    name = "quantiles" if "quantile" in forecasts.dims else "forecast"
    return forecasts.to_dataset(name=name).assign_attrs(forecasts.attrs)


def forecast_interval(forecasts: Forecasts, network: xr.Dataset) -> pd.Timedelta:
    """Find the interval that the forecasts are means over, from their attributes or their targets."""
    forecasts, step = as_dataset(forecasts), time_step(network)
    targets, horizons = forecasts["time"].values, forecasts["horizon"].values
    if "step" in forecasts.attrs:
        stated = parse_duration(forecasts.attrs["step"], "step")
        # Resampling keeps the old attribute. It shows in that no target lies between the data's steps.
        resampled = "input_label" not in forecasts.attrs and not (np.diff(targets) % step).any()
        return max(stated, step) if resampled else stated
    if "input_label" not in forecasts.attrs:
        # An array is taken to have the network's step, unless it plainly holds means over up to an hour.
        if horizons.dtype.kind != "m" or (usual_step(np.sort(targets))[0] or step) > HOUR:
            return step
        return infer_interval(targets, horizons, step) or step
    # The models of one table may have different intervals.
    intervals = {
        name: infer_interval(targets[given.any(0)], horizons[given.any(1)], step)
        for name, given in zip(forecasts.indexes["method"], has_forecast(forecasts).values, strict=True)
        if given.any()
    }
    return common_interval(intervals) or step


def longer_interval(forecasts: Forecasts, network: xr.Dataset) -> str | None:
    """Return the step to which the measurements must be averaged for these forecasts, or None."""
    interval, step = forecast_interval(forecasts, network), time_step(network)
    theirs, ours = format_duration(interval), format_duration(step)
    if max(interval, step) % min(interval, step):
        common = format_duration(np.lcm(interval.value, step.value).astype("m8[ns]"))
        raise InputError(
            f"Your forecasts are means over {theirs} and the data over {ours}, and neither interval is made "
            f"of the other. Average the data with `step={common}`."
        )
    if interval <= step:
        return None
    note(
        f"Your forecasts are taken as means over {theirs}, so they are compared with the data averaged from "
        f"{ours}, as `step={theirs}` does. If each is for {ours} only, give `read_forecasts(step={ours})`."
    )
    return theirs


def align_forecasts(forecasts: Forecasts, network: xr.Dataset) -> xr.Dataset:
    """Convert forecasts to the network's unit and intervals, at horizons of whole steps.

    The attribute ``alignment`` says how they were understood. Aligning again changes nothing.
    """
    forecasts, step = as_dataset(forecasts), time_step(network)
    interval, attrs = forecast_interval(forecasts, network), dict(forecasts.attrs)
    if interval > step or step % interval:
        theirs, ours = format_duration(interval), format_duration(step)
        raise InputError(
            f"Your forecasts are means over {theirs}, and the model and the data have a step of {ours}. Read "
            f"the data with `step={theirs!r}` and fit on that; or, if each forecast is for {ours} "
            f"only, give `read_forecasts(step={ours!r})`."
        )
    if forecasts["station"].values.tolist() == [""] and network.sizes["station"] == 1:
        forecasts = forecasts.assign_coords(station=network["station"].values)
    notes = _describe_reading(forecasts, network, interval)
    forecasts = _snap_to_grid(forecasts, network, interval)
    if not attrs.get("units") and "input_label" in attrs:
        forecasts = forecasts.assign_attrs(units=infer_unit(forecasts, network, interval))
        attrs |= {} if forecasts.attrs["units"] else {UNIT_ASSUMED: format_duration(interval)}
    forecasts = _convert_unit(forecasts, network, interval, notes)
    if interval < step:
        forecasts = _average_by_issue(forecasts, network, interval, notes)
    if forecasts["horizon"].dtype.kind == "m":
        forecasts = _round_horizons(forecasts, step, notes)
    done = {
        "step": format_duration(step),
        "units": accepted(network).attrs.get("units", "1"),
        "alignment": attrs.get("alignment", "; ".join(notes)),
        **{name: attrs[name] for name in (UNIT_ASSUMED,) if name in attrs},
    }
    forecasts = forecasts.assign({name: array.drop_attrs(deep=False) for name, array in forecasts.items()})
    return forecasts.drop_attrs(deep=False).assign_attrs(done)


def _describe_reading(forecasts: xr.Dataset, network: xr.Dataset, interval: pd.Timedelta) -> list[str]:
    notes = [f"means over {format_duration(interval)}"]
    if "input_label" not in forecasts.attrs:
        return notes
    for name, noun, default in (("timezone", "time zone", "UTC"), ("label", "label", "end")):
        theirs, ours = (data.attrs.get(f"input_{name}", default) for data in (forecasts, network))
        notes.append(f"{noun} {theirs}")
        if "assumed" in theirs and not ours.startswith(default):
            note(
                f"Your forecasts state no {noun}, so {default} is assumed, but that of the measurements was "
                f"{ours}. State it with `read_forecasts({name}=)`."
            )
    spans = np.r_[np.diff(forecasts["time"].values), forecasts["horizon"].values]
    if interval < HOUR and not (spans % HOUR.to_timedelta64()).any() and "step_given" not in forecasts.attrs:
        note(
            f"Your forecasts lie whole hours apart, and are taken as {notes[0]}. Are they longer? {GIVE_STEP}"
        )
    return notes


def _snap_to_grid(forecasts: xr.Dataset, network: xr.Dataset, interval: pd.Timedelta) -> xr.Dataset:
    """Move each target to the nearest end of an interval, as for 16:59 or days that summer time shifts."""
    times, origin = forecasts.indexes["time"], network.indexes["time"][0]
    slots = origin + (times - origin + interval / 2) // interval * interval
    if (slots == times).all():
        return forecasts
    near = abs(slots - times) <= interval / 10
    problem = (
        f"fall between the data's steps: one ends at {times[~near].min()} UTC, and the data's nearest at "
        f"{slots[~near].min()}. Check `read_forecasts(timezone=)` and `read_forecasts(label=)`."
    )
    if near.mean() < 0.5:
        raise InputError(f"Your forecasts {problem}")
    if not near.all():
        note(f"{(~near).sum()} targets of your forecasts are left out, since they {problem}")
    forecasts = forecasts.assign_coords(time=slots).isel(time=near)
    return _merge_duplicates(forecasts, "time")


def _convert_unit(
    forecasts: xr.Dataset, network: xr.Dataset, interval: pd.Timedelta, notes: list[str]
) -> xr.Dataset:
    ours = str(network[variable_name(network)].attrs.get("units", "1"))
    theirs, target = str(forecasts.attrs.get("units", "")), parse_unit(ours)
    source = parse_unit(theirs)
    if theirs in ("", "1", ours) or ours == "1" or (source and source == target):
        notes.append(f"unit {target.name if target else 'of the data'}{'' if theirs else ' (assumed)'}")
        return forecasts
    if source is None or target is None or source.quantity != target.quantity:
        raise InputError(
            f"Your forecasts are in {theirs!r}, which cannot be converted to the data's {ours!r}. Give their "
            "unit with `read_forecasts(units=)`."
        )
    notes.append(f"converted from {source.name} to {target.name}")
    common: Any = source.convert(cast(Any, forecasts), interval.total_seconds())
    return (common - target.offset) / target.scale(time_step(network).total_seconds())


def _average_by_issue(
    forecasts: xr.Dataset, network: xr.Dataset, interval: pd.Timedelta, notes: list[str]
) -> xr.Dataset:
    """Average the forecasts of one issue over each of the data's longer intervals."""
    step, origin = time_step(network), network.indexes["time"][0]
    theirs, ours = format_duration(interval), format_duration(step)
    points, parts = forecasts.drop_dims("quantile", errors="ignore"), []
    for rest in interval * np.arange(step // interval):
        shifted = {dim: points.indexes[dim] + rest for dim in ("horizon", "time") if dim in points.indexes}
        part = points.assign_coords(shifted)
        parts.append(part.isel(time=(part.indexes["time"] - origin) % step == pd.Timedelta(0)))
    means = sum(parts[1:], parts[0]) / len(parts)
    if "forecast" not in means or not (is_lazy(means) or means["forecast"].count()):
        raise InputError(
            f"Your forecasts are means over {theirs} and the data over {ours}, and no issue has point "
            f"forecasts of all the parts of such an interval. Give data with a step of {theirs}. Or are they "
            f"means over {ours}? {GIVE_STEP}"
        )
    if "quantiles" in forecasts:
        note(
            f"Your quantiles are not scored, since those of {theirs} do not give those of the data's {ours}."
        )
    notes.append(f"averaged to {ours} within each issue")
    return means


def _round_horizons(forecasts: xr.Dataset, step: pd.Timedelta, notes: list[str]) -> xr.Dataset:
    """A forecast issued within an interval knew only those before it, so its horizon is rounded up."""
    horizons = forecasts.indexes["horizon"]
    # A day of 25 hours is one day.
    slack = HOUR if step >= DAY else 0 * HOUR
    whole = -((slack - horizons) // step).to_numpy().clip(max=-1) * step
    if (whole == horizons).all():
        return forecasts
    notes.append("horizons counted from the end of the last whole interval before the issue")
    # Of several issues within one interval the earliest is kept, as it knew least beyond the references.
    order = np.argsort(-horizons.values)
    return _merge_duplicates(forecasts.assign_coords(horizon=whole).isel(horizon=order), "horizon")


def _merge_duplicates(forecasts: xr.Dataset, dim: str) -> xr.Dataset:
    """Keep each label once, in order, with its first value that is not NaN."""
    labels = forecasts.indexes[dim]
    repeat = labels.to_series().groupby(level=0).cumcount().to_numpy()
    layers = [forecasts.isel({dim: repeat == number}) for number in range(repeat.max() + 1)]
    return functools.reduce(xr.Dataset.fillna, layers).sortby(dim)


def match_forecasts(
    forecasts: Forecasts,
    network: xr.Dataset,
    targets: pd.DatetimeIndex,
    horizons: pd.TimedeltaIndex,
    taken: Sequence[str],
) -> xr.Dataset:
    """Align forecasts, and reindex them to the network's stations and times and the model's horizons."""
    forecasts = as_dataset(forecasts)
    if set(forecasts.dims) - {"quantile"} != {"method", "horizon", "station", "time"}:
        raise InputError(
            "Your forecasts need the dimensions method, horizon, station and time; read_forecasts gives them."
        )
    forecasts = align_forecasts(forecasts.reset_coords(drop=True), network)
    for dim, ours in (("station", network.indexes["station"]), ("horizon", horizons), ("time", targets)):
        _check_overlap(dim, forecasts.indexes[dim], ours)
    if "forecast" not in forecasts:
        forecasts["forecast"] = forecasts["quantiles"].reindex(quantile=[0.5]).isel(quantile=0, drop=True)
    names = [str(name) for name in forecasts["method"].values]
    forecasts = forecasts.assign_coords(method=[f"{name} (own)" if name in taken else name for name in names])
    matched = forecasts.transpose("method", "horizon", ..., "station", "time")
    matched = matched.sortby("quantile") if "quantile" in matched.dims else matched
    return matched.reindex(horizon=horizons, station=network.station.values, time=network.time.values)


def has_forecast(forecasts: xr.Dataset) -> xr.Variable:
    """Mark where any station has a forecast, on (method, horizon, time)."""
    dims = ("method", "horizon", "time")
    masks = [array.variable.notnull().any(set(array.dims) - set(dims)) for array in forecasts.values()]
    return (masks[0] | masks[-1]).transpose(*dims)


def infer_schedule(given: np.ndarray, times: pd.DatetimeIndex, horizons: pd.Index) -> Schedule:
    """Find the UTC times of day at which the forecasts ``given`` on (horizon, time) are issued."""
    issues, step = _issues_of(given, times, horizons), times[1] - times[0]
    of_day = (issues - issues.normalize()).unique().sort_values()
    spaced = issues.size > 1 and np.median(np.diff(issues.values)) > step
    return Schedule(step, of_day if spaced and of_day.size * step < DAY else None)


def infer_issued(given: np.ndarray, times: pd.DatetimeIndex, horizons: pd.Index) -> np.ndarray:
    """Mark the forecasts that were due, on (horizon, time), so that those which are missing count as such.

    A gate closure on a local clock has two UTC times, an hour apart. Each is due where it is the nearer.
    """
    schedule, issues = infer_schedule(given, times, horizons), _issues_of(given, times, horizons)
    if schedule.times is None:
        return schedule.issued(times, horizons)
    due = schedule.between(times[0] - horizons.max(), times[-1])

    own, later, earlier = (_days_to_nearest(due + shift * HOUR, issues) for shift in (0, 1, -1))
    is_due = own <= np.minimum(later, earlier)
    issued = replace(schedule, times=due[is_due]).issued(times, horizons)
    # Bids give each target once, so a day of 23 or 25 hours has a horizon less or more.
    return issued & (given | ~given.any(axis=0)) if given.sum(axis=0).max() == 1 else issued


def _days_to_nearest(times: pd.DatetimeIndex, issues: pd.DatetimeIndex) -> np.ndarray:
    """Count the days from each time to the nearest issue at the same time of day, or else give infinity."""
    asked, known = (pd.DataFrame({"at": each, "clock": each - each.normalize()}) for each in (times, issues))
    found = pd.merge_asof(asked, known.assign(issue=issues), on="at", by="clock", direction="nearest")
    return (abs(found["issue"] - found["at"]) / DAY).fillna(np.inf).to_numpy()


def _issues_of(given: np.ndarray, times: pd.DatetimeIndex, horizons: pd.Index) -> pd.DatetimeIndex:
    leads, targets = np.nonzero(given)
    return (times[targets] - horizons[leads]).unique().sort_values().as_unit("ns")


def _check_overlap(dim: str, theirs: pd.Index, ours: pd.Index) -> None:
    def some(labels: pd.Index) -> str:
        if dim == "time":
            return f"{labels[0]} to {labels[-1]}"
        return ", ".join(format_duration(label) if dim == "horizon" else repr(label) for label in labels[:5])

    shared = theirs.isin(ours)
    if not shared.any():
        raise InputError(
            f"Your forecasts ({some(theirs)}) share no {dim} with the study ({some(ours)}). {_CURE[dim]}"
        )
    if dim != "time" and (lost := theirs[~shared]).size:
        note(f"Your forecasts for {lost.size} {dim}s are not scored: {some(lost)}. {_CURE[dim]}")
