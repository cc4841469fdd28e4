"""Totals: forecasts of the sum of a group of stations, for each step and for the whole delivery day.

The forecast of a total is the sum of its stations' forecasts. Its quantiles come from summed scenarios,
since quantiles themselves do not add up.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from cyclogrid.core.blocks import is_lazy
from cyclogrid.core.durations import DAY, HOUR, Span
from cyclogrid.core.errors import InputError, listed, unknown_name
from cyclogrid.core.network import accepted, scorable
from cyclogrid.core.notes import note
from cyclogrid.core.paths import StorageOptions
from cyclogrid.core.stage import stage
from cyclogrid.forecasting.by_issue import at_targets, forecast_issues, issue_targets
from cyclogrid.forecasting.model import QUANTILE_ATTRS, provenance, setup_of
from cyclogrid.forecasting.predicting import apply_recipe
from cyclogrid.forecasting.refitting import target_times
from cyclogrid.forecasting.scenarios import shuffle, spread_shortfall
from cyclogrid.forecasting.schedule import IssueTimes, Schedule, schedule_of
from cyclogrid.prepare.weather import Runs
from cyclogrid.reading.schedules import Outages

ALL = "all"
MAX_GROUPS = 200
_LONG_NAMES = {
    "forecast": "sum of the stations' forecasts",
    "quantiles": "quantiles of the sum of the stations",
    "stations": "stations in the sum",
    "observed": "sum of the stations that reported",
    "reported": "stations that reported",
    "reported_forecast": "sum of the forecasts of the stations that reported",
    "reported_quantiles": "quantiles of the sum of the stations that reported",
    "scored": "whether a station reported, and by day where the sun matters",
}


@stage
def forecast_totals(
    model: xr.Dataset,
    network: xr.Dataset,
    *,
    totals: str = ALL,
    test: Span | None = None,
    issue_times: IssueTimes | None = None,
    weather: Runs | None = None,
    outages: Outages | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Forecast the sums of groups of stations through a test period, lazily if an input is lazy.

    Parameters
    ----------
    model : xarray.Dataset
        From `fit`. If it has quantiles, so do the totals.
    network, test, issue_times, weather, outages, storage_options
        As for `backtest`.
    totals : str
        ``"all"`` for one sum of all stations, or a coordinate such as ``"region"`` for a sum of each value.

    Returns
    -------
    xarray.Dataset
        ``forecast`` and ``quantiles`` on (method, group, issue_time, horizon), and the count of ``stations``
        in them. For `score_totals`: ``observed`` and ``reported``, the sum and the count of the stations
        that reported, and the ``reported_forecast`` and ``reported_quantiles`` of those alone. If the
        horizons cover a whole day, each has a twin such as ``day_forecast``, which is the day's sum over
        time in hours.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=3, days=30, step="1h").compute()
    >>> gate = {"horizons": "next-day", "issue_times": "11:00@America/Sao_Paulo"}
    >>> model = cg.fit(network.sel(time=slice("2022-01-20")), methods="cliper", quantiles=True, **gate)
    >>> cg.forecast_totals(model, network).day_quantiles.dims
    ('method', 'group', 'issue_time', 'quantile')
    """
    network = apply_recipe(model, network, weather=weather, outages=outages)
    groups = station_groups(network, totals)
    times = target_times(model, network, test)
    targets = issue_targets(model, times, issue_times)
    ahead = forecast_issues(model, network, targets).to_dataset(name="forecast")
    if setup_of(model).quantiles:
        ahead["quantiles"] = forecast_issues(model, network, targets, quantiles=True)
    series = {
        "observed": accepted(network),
        "scorable": scorable(network),
        "available": network.get("available"),
    }
    ahead = ahead.assign(
        {name: at_targets(each, targets) for name, each in series.items() if each is not None}
    )
    result = sum_stations(model, ahead, groups, issue_times)
    return result.assign_attrs(test_start=times[0].isoformat(), test_end=times[-1].isoformat())


def station_groups(data: xr.Dataset, totals: str) -> xr.DataArray:
    """Mark each group's stations, on (group, station)."""
    columns = [str(name) for name, coord in data.coords.items() if coord.dims == ("station",)]
    if totals not in (ALL, *columns):
        raise unknown_name("column for `totals=`", str(totals), [ALL, *columns])
    stations = data["station"].values
    labels = pd.Series(ALL if totals == ALL else data[totals].values, stations).replace("", None)
    numbers, names = pd.factorize(labels, sort=True)
    if not 0 < names.size <= MAX_GROUPS:
        raise InputError(f"{totals!r} names {names.size:,} groups, and `totals=` takes 1 to {MAX_GROUPS}.")
    if (numbers < 0).any():
        note(f"These stations have no {totals}, so they are in no total: {listed(stations[numbers < 0])}.")
    group = ("group", [str(name) for name in names], {"long_name": "group of stations"})
    members = numbers == np.arange(names.size)[:, np.newaxis]
    return xr.DataArray(members, {"group": group, "station": stations}, ("group", "station"), name=totals)


def sum_stations(
    model: xr.Dataset, ahead: xr.Dataset, groups: xr.DataArray, issue_times: IssueTimes | None = None
) -> xr.Dataset:
    """Add up a Dataset of ``forecast`` and perhaps ``quantiles``, for one or many values of ``issue_time``.

    If it also holds what was ``observed`` and ``scorable``, the stations that reported are added up too.
    """
    if "issue_time" not in ahead.dims:
        return sum_stations(model, ahead.expand_dims("issue_time"), groups).squeeze("issue_time")
    is_eager, issues, horizons = not is_lazy(model, ahead), *map(ahead.get_index, ("issue_time", "horizon"))
    schedule = schedule_of(model, issue_times) or Schedule(setup_of(model).cycle.step)
    wanted = xr.Variable(("horizon", "issue_time"), schedule.wanted(issues, horizons))
    day = xr.Variable(wanted.dims, _whole_days(schedule, issues, horizons))
    # Members are many times the size of the forecasts, so they are made and summed in chunks.
    bare = ahead.reset_coords(drop=True).chunk()
    weights = groups.reindex(station=ahead["station"].values, fill_value=False).astype(np.float32)
    available = bare.variables.get("available", np.nan)
    members = shuffle(model, bare["quantiles"], available=available) if "quantiles" in bare else None
    sums: dict[str, xr.DataArray] = {}

    def add(values: xr.DataArray, mask: xr.DataArray) -> xr.DataArray:
        return xr.dot(values.where(mask, 0), weights, dim="station", optimize=True)

    def store(name: str, steps: xr.DataArray, counted: xr.DataArray) -> None:
        energy = steps.where(day, 0).sum("horizon", skipna=False) * (schedule.step / HOUR)
        for key, total, count in (
            (name, steps, counted),
            (f"day_{name}", energy, (counted * day).sum("horizon")),
        ):
            total = _quantiles(total, ahead["quantile"].values, model) if "member" in total.dims else total
            sums[key] = total.where(count > 0)

    present = bare["forecast"].notnull().any("method") & wanted
    fleets = {"": ("stations", present)}
    if "observed" in bare:
        fleets["reported_"] = ("reported", present & bare["observed"].notnull())
    for prefix, (name, mask) in fleets.items():
        sums[name] = add(xr.ones_like(mask, np.float32), mask)
        store(f"{prefix}forecast", add(bare["forecast"], mask), sums[name])
        if members is not None:
            store(f"{prefix}quantiles", add(members, mask), sums[name])
    sums["day_stations"] = sums["stations"].where(day).min("horizon").fillna(0)
    if "observed" in bare:
        store("observed", add(bare["observed"], mask), sums["reported"])
        sums["scored"] = add(bare["scorable"].notnull().astype(np.float32), mask) > 0
        sums["day_scored"] = (scored := sums["scored"] & day).any("horizon")
        sums["day_reported"] = (sums["reported"] * scored).sum("horizon") / scored.sum("horizon").clip(1)
    kept = {name: total for name, total in sums.items() if day.any() or not name.startswith("day_")}
    result = _describe(xr.Dataset(kept), ahead, groups).assign_attrs(variable=model.attrs["variable"])
    result = result.assign_attrs(
        {"issue_times": str(schedule)} if str(schedule) else {}, step=model.attrs["step"]
    )
    if not is_eager:
        return result
    warn_of_short_totals(result := result.compute())
    return result


def _whole_days(schedule: Schedule, issues: pd.DatetimeIndex, horizons: pd.Index) -> np.ndarray:
    """Mark the steps of each issue's delivery day, on (horizon, issue), if the horizons hold them all."""
    steps, (first, last) = schedule.in_delivery_day(issues, horizons), schedule.delivery_day(issues)
    return steps & (schedule.step <= DAY) & (steps.sum(axis=0) == (last - first) // schedule.step + 1)


def _quantiles(members: xr.DataArray, levels: np.ndarray, model: xr.Dataset) -> xr.DataArray:
    """Read quantiles off the members, and farther out where the method was too sure of itself in training."""

    def read(values: np.ndarray, factor: np.ndarray) -> np.ndarray:
        # Hazen's rule puts the members at the levels that they were read from.
        quantiles = np.quantile(values, ndtr(factor.item() * ndtri(levels)), axis=-1, method="hazen")
        return np.moveaxis(quantiles, 0, -1).astype(values.dtype)

    return xr.apply_ufunc(
        read,
        members,
        spread_shortfall(model).sel({"method": members["method"].values}).chunk(method=1),
        input_core_dims=[["member"], []],
        output_core_dims=[["quantile"]],
        dask="parallelized",
        output_dtypes=[members.dtype],
        dask_gufunc_kwargs={"output_sizes": {"quantile": levels.size}},
    ).assign_coords(quantile=levels)


def _describe(sums: xr.Dataset, ahead: xr.Dataset, groups: xr.DataArray) -> xr.Dataset:
    units = ahead["forecast"].attrs.get("units", "1")
    for key, array in sums.items():
        name = str(key).removeprefix("day_")
        is_count, is_day = name in ("stations", "reported", "scored"), name != key
        array.attrs = {
            "long_name": _LONG_NAMES[name] + ", over the delivery day" * is_day,
            "units": "1" if is_count else f"{units} h".removeprefix("1 ") if is_day else units,
        }
    labels = {dim: ahead[dim].variable for dim in ("method", "issue_time", "horizon")}
    labels["time"] = (ahead["issue_time"] + ahead["horizon"]).variable
    labels["group_size"] = xr.Variable(
        "group", groups.sum("station").values, {"long_name": "stations in the group"}
    )
    if "quantile" in sums.coords:
        labels["quantile"] = xr.Variable("quantile", sums["quantile"].values, QUANTILE_ATTRS)
    attrs = provenance(ahead["forecast"]) | {"title": "Forecasts of totals", "totals": str(groups.name)}
    return (
        sums.assign_coords(labels)
        .transpose("method", "group", "issue_time", "horizon", ...)
        .assign_attrs(attrs)
    )


def warn_of_short_totals(totals: xr.Dataset) -> None:
    counts = totals["stations"]
    # A horizon outside the delivery day has no forecast in any group.
    lacking = (totals["group_size"] - counts).where(counts.any("group") | ~counts.any(), 0)
    for group in lacking.max([dim for dim in lacking.dims if dim != "group"]):
        if group > 0:
            note(
                f"The total {group['group'].item()!r} is short: it lacks a forecast for up to {int(group)} "
                f"of its {group['group_size'].item()} stations. The variable stations counts those summed."
            )
