"""The times of a live forecast: where its data end, when it is issued, and which steps it is for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY, HOUR, format_duration
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import DAYTIME_ZENITH, time_step, variable_name
from cyclogrid.core.notes import note
from cyclogrid.forecasting.model import setup_of
from cyclogrid.forecasting.schedule import IssueTimes, Schedule, plan_horizons, schedule_of

# Data are stale once they have missed this much daytime, or this much time where there is no sun.
STALE_AFTER = 3 * HOUR


class Times(NamedTuple):
    data_end: pd.Timestamp
    issue: pd.Timestamp
    targets: pd.DatetimeIndex
    weather_until: pd.Timestamp
    """A weather run is used if it was delivered by then."""


def utc_now() -> pd.Timestamp:
    return pd.Timestamp.now("UTC").tz_localize(None)


def plan_issue(
    model: xr.Dataset, issue_times: IssueTimes | None, horizons: Any
) -> tuple[xr.Dataset, pd.Index]:
    """Return the model with the schedule that was asked for, and the horizons that may be wanted."""
    if horizons is None:
        schedule = schedule_of(model, issue_times)
        return model.assign_attrs({"issue_times": str(schedule)} if schedule else {}), model.indexes[
            "horizon"
        ]
    issue_times = model.attrs.get("issue_times") if issue_times is None else issue_times
    leads, attrs = plan_horizons(horizons, issue_times, setup_of(model).cycle.step)
    return model.assign_attrs({"delivery": ""} | attrs), leads


def choose_times(model: xr.Dataset, network: xr.Dataset, at: Any, leads: pd.Index) -> Times:
    times, step, schedule = network.indexes["time"], time_step(network), schedule_of(model)
    reach, now = model.indexes["horizon"].max(), utc_now()
    if at is None:
        end = _data_end(network, now)
        # A job follows the clock, however late its meters are. Older data are taken for a replay.
        moment = now if schedule and end <= now <= end + reach else end
    else:
        moment = _parse_time(at)
        end = min(times[0] + (moment - times[0]) // step * step, times[-1])
    if schedule is None:
        issue = times[0] + (moment - times[0]) // step * step
    else:
        schedule.check(times)
        issue = _scheduled_issue(schedule, moment)
        leads = leads[schedule.wanted(pd.DatetimeIndex([issue]), leads)[:, 0]]
    if (lacking := leads.difference(model.indexes["horizon"])).size:
        raise InputError(
            f"The model lacks the horizons {listed(map(format_duration, lacking))}. Fit it with those."
        )
    if issue - end > reach:
        raise InputError(
            f"The data are stale: they end at {end}, {format_duration(issue - end)} before the "
            f"issue time {issue}. Give newer files or an earlier `at=`."
        )
    # A bid is made before its gate closes, so its last hours are missing every day.
    if issue - end > (STALE_AFTER if schedule else 0 * step):
        note(f"The data are stale: they end at {end}, and what follows up to {issue} is a gap.")
    return Times(end, issue, issue + leads, now if at is None and schedule is None else issue)


def _scheduled_issue(schedule: Schedule, moment: pd.Timestamp) -> pd.Timestamp:
    """Return the last issue time up to ``moment``. A bid for the next day is issued on that moment's day."""
    issues = schedule.between(moment - 2 * DAY, moment + 2 * DAY)
    earlier = issues[issues <= moment]
    if schedule.next_day:
        days = issues.insert(0, moment).tz_localize("UTC").tz_convert(schedule.zone).date
        today = issues[days[1:] == days[0]]
        earlier = today[:1].union(today.intersection(earlier))
    if earlier.empty:
        raise InputError(
            f"None of the issue times {schedule} suits {moment}. Check `at=` and `issue_times=`."
        )
    return earlier[-1]


def _parse_time(at: Any) -> pd.Timestamp:
    try:
        instant = pd.to_datetime(at, utc=True, format="ISO8601").tz_localize(None).as_unit("ns")
    except ValueError, TypeError, AttributeError:
        instant = pd.NaT
    if pd.isna(instant):
        raise InputError(f"Cannot read the issue time {at!r}. Give `at=` in UTC, like 2024-06-01T12:00.")
    return instant


def _data_end(network: xr.Dataset, now: pd.Timestamp) -> pd.Timestamp:
    """Return the time of the latest measurement that is neither in the future nor a stray stamp."""
    times, step = network.indexes["time"], time_step(network)
    present = network[variable_name(network)].notnull()
    # Blank rows at the end of a file read as zeros by night, so only daytime shows that data arrived.
    is_day = network.zenith < DAYTIME_ZENITH if "zenith" in network else xr.ones_like(present)
    counts = (
        xr.Dataset({"present": present, "by_day": present & is_day, "day": is_day}).sum("station").compute()
    )
    reports = (counts.by_day if counts.by_day.any() else counts.present).values
    measured = every = np.flatnonzero(reports)
    if not measured.size:
        raise InputError("The data hold no measurement to forecast from. Check the files and `variable=`.")
    has_ended = times <= now + step / 2 if times[measured[0]] < now else np.ones(times.size, bool)
    measured = measured[has_ended[measured]]
    while measured.size > 1 and abs(now - times[measured[-1]]) > step:
        missed = np.count_nonzero(counts.day.values[measured[-2] + 1 : measured[-1]]) * step
        is_alone = reports[measured[-1]] == 1 < reports[measured[-2]]
        if missed <= (0 * step if is_alone else max(STALE_AFTER, step)) or every.size - measured.size > 2:
            break
        measured = measured[:-1]
    end = times[measured[-1] + ((counts.present.values > 0) & has_ended)[measured[-1] :].cumprod().sum() - 1]
    if (stray := times[every[times[every] > end]]).size:
        note(
            f"The stamps {listed(stray, 3)} lie in the future or stand alone after a gap, so the data are "
            f"taken to end at {end}. Check the logger's clock and `timezone=`, or give `at=`."
        )
    return end
