"""Forecasts from one issue time, past the end of the data."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY, Duration, format_duration
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import (
    DAYTIME_ZENITH,
    accepted_in_real_time,
    check_network,
    has_positions,
    time_step,
)
from cyclogrid.core.notes import note
from cyclogrid.core.paths import PathName, StorageOptions
from cyclogrid.core.solar import add_sun
from cyclogrid.core.stage import stage
from cyclogrid.forecasting.bounds import warn_if_outgrown
from cyclogrid.forecasting.by_issue import ISSUE_ATTRS
from cyclogrid.forecasting.live_clock import STALE_AFTER, Times, choose_times, plan_issue
from cyclogrid.forecasting.live_totals import add_totals, with_stations
from cyclogrid.forecasting.live_weather import check_weather
from cyclogrid.forecasting.model import (
    for_stations,
    history_needed,
    method_of,
    methods_of,
    provenance,
    recipe_of,
    setup_of,
    unfitted_reasons,
)
from cyclogrid.forecasting.predicting import forecast, forecast_quantiles
from cyclogrid.forecasting.schedule import IssueTimes
from cyclogrid.prepare.recipe import LEARNED, Recipe
from cyclogrid.prepare.reference_curves import DEPARTURE, is_built_in, match_clear_sky
from cyclogrid.prepare.weather import Runs
from cyclogrid.reading import fill_nights_with_zero
from cyclogrid.reading.schedules import Holidays, Outages

_QUALITY_MEMORY = 31 * DAY
_FILTER_WARM_UP = 90 * DAY
_SUN = ("clear_sky", "zenith")


@stage
def forecast_ahead(
    model: xr.Dataset,
    network: xr.Dataset,
    *,
    at: str | pd.Timestamp | None = None,
    issue_times: IssueTimes | None = None,
    horizons: Duration | Iterable[Duration] | None = None,
    totals: str | None = None,
    clear_sky: PathName | None = None,
    weather: Runs | None = None,
    holidays: Holidays | None = None,
    outages: Outages | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Forecast the model's horizons from the latest data, or from the time ``at`` (UTC).

    The data are prepared by the model's recipe, and refused if they do not fit it. No measurement after
    the issue time is read, so the result equals the backtest's for that time.

    Parameters
    ----------
    model : xarray.Dataset
        From `fit` or `load`.
    network : xarray.Dataset
        The latest measurements. Positions may be absent: the model has them.
    at : str or timestamp, optional
        The time at which the forecast is made.
    issue_times, horizons
        As in `fit`, and by default the model's. A next-day bid is issued at the gate closure of the day of
        ``at``, and any other forecast at the last issue time before it.
    totals : str, optional
        As in `forecast_totals`. A station that is late or new counts too, and its ``status`` says so.
    clear_sky, weather, holidays, outages, storage_options
        As in `fit`. Give the latest weather runs, and the others where they have changed.

    Returns
    -------
    xarray.Dataset
        ``forecast`` on (method, horizon, station) and, if the model has them, ``quantiles``, with the
        coordinates ``issue_time`` and ``time``, the target. ``weather_issue_time`` is the weather run that
        each forecast used. Totals are ``total_forecast``, ``day_forecast`` and the like, on ``group``.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=20, step="1h")
    >>> model = cg.fit(network.sel(time=slice("2022-01-15")), methods="cliper", horizons="3h")
    >>> print(cg.forecast_ahead(model, network, at="2022-01-18T10:00").time.dt.hour.values)
    [13]
    """
    newer = {"clear_sky": clear_sky, "weather": weather, "holidays": holidays, "outages": outages}
    return forecast_live(model, network, at, issue_times, horizons, totals, **newer)[0]


def forecast_live(
    model: xr.Dataset,
    network: xr.Dataset,
    at: str | pd.Timestamp | None = None,
    issue_times: IssueTimes | None = None,
    horizons: Any = None,
    totals: str | None = None,
    **newer: Any,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return what `forecast_ahead` does, and the prepared recent data of the model's stations."""
    recipe = _newer_recipe(model, **newer)
    recipe.check(network)
    totals, given = totals or model.attrs.get("totals"), check_network(network)
    network = _known_stations(model, given, is_summed=totals is not None)
    model = for_stations(model, network).compute().assign_attrs(recipe.attrs)
    model, leads = plan_issue(model, issue_times, horizons)
    times = choose_times(model, network, at, leads)
    if "weather" in recipe.attrs:
        recipe = recipe.replace(
            weather=recipe.weather.as_of(times.issue, times.targets[-1], times.weather_until)
        )
    recent = recipe.apply(_load_history(model, network, times.issue, times.data_end))
    status = _station_status(model, recent.sel(time=slice(times.issue)), is_summed=totals is not None)
    warn_if_outgrown(model, recent)
    ahead = _forecast(model, recent, times)
    if totals is not None:
        ahead = with_stations(ahead.assign(status=status), recent)
        ahead = add_totals(model, ahead, recipe, given.sel(time=slice(times.data_end)), totals)
    return ahead, recent


def _forecast(model: xr.Dataset, recent: xr.Dataset, times: Times) -> xr.Dataset:
    setup, leads = setup_of(model), times.targets - times.issue
    targets = {"time": xr.Variable("horizon", times.targets), "horizon": xr.Variable("horizon", leads)}
    results = {"forecast": forecast(model, recent, issue_times=[times.issue])}
    if setup.quantiles:
        results["quantiles"] = forecast_quantiles(model, recent, issue_times=[times.issue])
    ahead = xr.Dataset({name: array.sel(targets) for name, array in results.items()}).compute()
    ahead = ahead.transpose("method", "horizon", "station", ...)
    readers = xr.Variable("method", ["weather" in method_of(model, name).reads for name in methods_of(model)])
    used = check_weather(model, recent, times.issue, times.targets) if "weather" in recent else None
    if readers.any() and recipe_of(model).weather.accumulated is not None:
        if used is None:
            used = xr.full_like(ahead["forecast"][0], np.datetime64("NaT", "ns"), "M8[ns]")
        used = used.variable.where(readers).transpose("method", ...)
        ahead["weather_issue_time"] = (
            used.dims,
            used.data,
            {"long_name": "issue time of the weather run, UTC"},
        )
    attrs = {"title": "Live forecast", "variable": setup.variable, "step": model.attrs["step"]}
    attrs |= {"data_end": times.data_end.isoformat(), **provenance(recent)}
    return ahead.assign_coords(issue_time=((), times.issue, ISSUE_ATTRS)).assign_attrs(attrs)


def _newer_recipe(
    model: xr.Dataset, weather: Runs | None = None, clear_sky: Any = None, **newer: Any
) -> Recipe:
    recipe = recipe_of(model, weather=weather)
    is_other_kind = LEARNED in (clear_sky, recipe.clear_sky) or is_built_in(model.get(DEPARTURE, np.nan))
    if clear_sky not in (None, recipe.clear_sky) and is_other_kind:
        raise InputError("The model was fitted with another kind of clear sky. Leave out `clear_sky=`.")
    return recipe.replace(clear_sky=clear_sky, **newer)


def _known_stations(model: xr.Dataset, network: xr.Dataset, is_summed: bool) -> xr.Dataset:
    """Keep the model's stations, with what the model knows of them. A total needs the absent ones too."""
    ours, theirs = model.indexes["station"], network.indexes["station"]
    known, absent = theirs.isin(ours), ours.difference(theirs)
    if known.any():
        network = network if known.all() else network.isel(station=known)
    if known.any() and not is_summed:
        _warn_for(theirs[~known], "The model does not know {}. Fit a new model to forecast there.")
        _warn_for(absent, "The data hold nothing of {}, so no forecast is given there.")
    is_padded = is_summed and known.any() and not absent.empty
    model = model if is_padded else for_stations(model, network)
    lacks_sun = has_positions(model) and not has_positions(network)
    network = with_stations(network, model)
    if is_padded:
        sun = add_sun(network.drop_vars(_SUN, errors="ignore"))
        network = network.fillna({name: sun[name] for name in _SUN if name in network and name in sun})
    return fill_nights_with_zero(add_sun(network)) if lacks_sun or is_padded else add_sun(network)


def _load_history(
    model: xr.Dataset, network: xr.Dataset, issue: pd.Timestamp, end: pd.Timestamp
) -> xr.Dataset:
    """Load the history that the model reads, and add blanks from its ``end`` to the last target."""
    setup, needed = setup_of(model), history_needed(model)
    step, period = setup.cycle.step, setup.cycle.period
    wanted = needed or max(_FILTER_WARM_UP, 4 * period)
    held = max(issue - network.indexes["time"][0] + step, 0 * step)
    shortfall = f"The data hold {_days(held)} of history up to {issue}"
    if held < max(period, 2 * step):
        raise InputError(
            f"{shortfall}, and the model needs at least {_days(period)}, or {_days(wanted)} for "
            "its full skill. Add earlier files, or choose a later `at=`."
        )
    if held < wanted:
        note(f"{shortfall}, and the model reads {_days(wanted)}. Add earlier files for its full skill.")

    start = None if needed is None else issue - needed - _QUALITY_MEMORY
    window = network.sel(time=slice(start, issue + max(setup.horizons))).compute()
    window = match_clear_sky(model, window)
    times = pd.date_range(window.time.values[0], issue + max(setup.horizons), freq=step, unit="ns")
    recent = window.drop_vars(_SUN, errors="ignore").reindex(time=times)
    for name in (setup.variable, *network.attrs.get("covariates", "").split()):
        if name in recent:
            recent[name] = recent[name].where(recent.time <= min(issue, end))
    return recent.assign(_extend_sun(window, recent, setup.cycle.day))


def _extend_sun(window: xr.Dataset, recent: xr.Dataset, day: int) -> dict[str, xr.DataArray]:
    """Extend the clear sky and zenith past the data: repeat the last day, and add the sun's daily change.

    That is exact for the built-in clear sky, and carries a user's own curve forward.
    """
    computed, known = add_sun(recent), window.sizes["time"]
    sun = {name: window[name].reindex(time=recent.time) for name in _SUN if name in window}
    for name, curve in sun.items():
        built_in = np.nan_to_num(computed[name].values) if name in computed else np.zeros(curve.shape)
        offset = curve.values - built_in
        for start in range(known, curve.sizes["time"], day):
            stop = min(start + day, curve.sizes["time"])
            offset[:, start:stop] = offset[:, start - day : stop - day]
        curve.values[:, known:] = (built_in + offset)[:, known:].clip(0)
        if name == "clear_sky" and (abs(offset[:, known:]) > 1).any():
            note(
                "Your clear sky ends with the data, so its last day is carried forward. To use your own, "
                "add rows for the target times with the clear sky filled and the measurement blank."
            )
    return sun


def _station_status(model: xr.Dataset, past: xr.Dataset, is_summed: bool) -> xr.Variable:
    """Say of each station whether it is ok, late or new, and warn of the last two."""
    stations, unfitted = past.indexes["station"], unfitted_reasons(model) != ""
    if not is_summed:
        _warn_for(
            stations[unfitted],
            "The model had too little training data at {}, so the forecast there is blank.",
        )
    expected = past.zenith.values < DAYTIME_ZENITH if "zenith" in past else True
    arrived = accepted_in_real_time(past).notnull().values & expected
    since_last = np.logical_and.accumulate(~arrived[:, ::-1], axis=1)[:, ::-1]
    stale = (since_last & expected).sum(axis=1) > STALE_AFTER / time_step(past)
    _warn_for(
        stations[stale & ~unfitted],
        f"The data are stale at {{}}: nothing usable came in the last {format_duration(STALE_AFTER)}, "
        "nights aside. The forecast there leans on means and neighbours.",
    )
    return xr.Variable("station", np.select([unfitted, stale], ["new", "late"], "ok").astype(object))


def _warn_for(stations: Sequence[str] | pd.Index, message: str) -> None:
    if len(stations):
        note(message.format(f"station{'s' * (len(stations) > 1)} {listed(stations)}"))


def _days(span: pd.Timedelta) -> str:
    return f"{span / DAY:.3g} day{'s' * (span != DAY)}"
