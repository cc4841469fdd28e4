"""The totals of a live forecast, in which every station counts, even one that the model was not fitted on."""

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.errors import listed
from cyclogrid.core.network import accepted, has_positions
from cyclogrid.core.notes import note
from cyclogrid.core.sphere import nearest_stations
from cyclogrid.forecasting.totals import station_groups, sum_stations
from cyclogrid.prepare.outages import add_outages
from cyclogrid.prepare.recipe import Recipe

# The median of three is not misled by one neighbour that is out of service.
_NEIGHBOURS = 3
_STATUS = "ok; late if its data are stale; new if it is forecast from its neighbours"


def with_stations(data: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """Add the stations of ``other`` as blanks, and take from it the coordinates that ``data`` lacks."""
    stations = data.indexes["station"].union(other.indexes["station"], sort=False)
    data = data.reindex(station=stations)
    for name, coord in other.coords.items():
        if coord.dims == ("station",) and name != "station":
            known = coord.reindex(station=stations).variable
            data.coords[name] = data[name].variable.fillna(known) if name in data.coords else known
    return data


def add_totals(
    model: xr.Dataset, ahead: xr.Dataset, recipe: Recipe, given: xr.Dataset, totals: str
) -> xr.Dataset:
    """Fill in the new stations of the ``given`` network, and add the sums of the groups."""
    ahead = with_stations(ahead, given)
    ahead["status"] = ahead["status"].fillna("new")
    ahead["status"].attrs["long_name"] = _STATUS
    if (is_new := ahead["status"].values == "new").any() and not is_new.all():
        ahead = _estimate_new(
            ahead, accepted(given).reindex(station=ahead.indexes["station"]).compute(), is_new
        )
        if recipe.outages is not None:
            ahead = _within_outages(ahead, given, recipe)
    groups = station_groups(ahead, totals)
    sums = sum_stations(model, ahead[[name for name in ("forecast", "quantiles") if name in ahead]], groups)
    sums = sums.rename_vars({name: f"total_{name}" for name in sums if not str(name).startswith("day_")})
    for status in ("late", "new"):
        count = (groups & (ahead["status"].variable == status)).sum("station").variable
        sums[f"total_{status}"] = xr.Variable("group", count, {"long_name": f"{status} stations in the sum"})
    return ahead.assign(sums.drop_vars(["time", "issue_time"])).assign_attrs(totals=totals)


def _estimate_new(ahead: xr.Dataset, measured: xr.DataArray, is_new: np.ndarray) -> xr.Dataset:
    """Give each new station the median of its neighbours' forecasts, each scaled to its size."""
    ahead, is_ok = ahead.copy(deep=True), ahead["status"].values == "ok"
    capacity = ahead["capacity"].values if "capacity" in ahead.coords else np.full(is_new.size, np.nan)
    bases: dict[str, list[str]] = {}
    for row in np.flatnonzero(is_new).tolist():
        near = _nearest(ahead, row, np.flatnonzero(is_ok if is_ok.any() else ~is_new))
        own, theirs = measured[row], measured[near]
        by_level = own.where(theirs.notnull()).sum("time") / theirs.where(own.notnull()).sum("time")
        scales = {
            "scaled by capacity": capacity[row] / capacity[near],
            "scaled by its measurements": by_level.values,
            "as if it were of their size, for lack of a capacity and of data": np.ones(near.size),
        }
        basis, scale = next(item for item in scales.items() if np.isfinite(item[1]).any())
        bases.setdefault(basis, []).append(ahead.indexes["station"][row])
        near, scale = near[np.isfinite(scale)], xr.Variable("station", scale[np.isfinite(scale)])
        for name in {"forecast", "quantiles"} & set(ahead):
            ahead[name][{"station": row}] = (ahead[name].variable.isel(station=near) * scale).median(
                "station"
            )
    for basis, stations in bases.items():
        note(
            f"The model was not fitted on {listed(stations)}. Each gets its neighbours' forecast, {basis}, "
            "and counts in the total. Fit a new model once there are some weeks of data."
        )
    return ahead


def _within_outages(ahead: xr.Dataset, given: xr.Dataset, recipe: Recipe) -> xr.Dataset:
    times = pd.date_range(ahead["issue_time"].values[()], ahead["time"].values[-1], freq=recipe.step)
    blank = given[[recipe.variable]].reindex(station=ahead.indexes["station"], time=times)
    known = add_outages(blank, str(recipe.outages), training=False)
    limit = known["available"].compute().sel(time=ahead["time"].variable).variable
    names = [name for name in ("forecast", "quantiles") if name in ahead]
    return ahead.assign({name: ahead[name].where(~(ahead[name].variable > limit), limit) for name in names})


def _nearest(ahead: xr.Dataset, row: int, candidates: np.ndarray) -> np.ndarray:
    """Choose the nearest of the candidates, or all of them if positions are lacking."""
    if not (has_positions(ahead.isel(station=[row])) and has_positions(ahead.isel(station=candidates))):
        return candidates
    north, east = ahead["latitude"].values, ahead["longitude"].values
    found, km = nearest_stations(
        north[candidates], east[candidates], _NEIGHBOURS, to=(north[[row]], east[[row]])
    )
    return candidates[found[np.isfinite(km)]]


def as_one_table(totals: xr.Dataset) -> xr.Dataset:
    """Lay out a live forecast's totals for a CSV file. The whole day follows the steps, with no horizon."""
    parts = []
    for prefix, period in (("total_", "step"), ("day_", "day")):
        names = [name for name in ("forecast", "quantiles", "stations") if prefix + name in totals]
        if names:
            part = xr.Dataset({name: totals[prefix + name] for name in names})
            if period == "day":
                no_time = ("horizon", pd.DatetimeIndex([pd.NaT], dtype="M8[ns]"))
                part = part.expand_dims(horizon=pd.TimedeltaIndex([pd.NaT])).assign_coords(time=no_time)
            parts.append(part.assign(period=period, units=part["forecast"].attrs["units"]))
    table = xr.concat(parts, "horizon", data_vars="all", coords="minimal", compat="override")
    table = table.assign(
        stations=table["stations"].astype(int), late=totals["total_late"], new=totals["total_new"]
    )
    return table[["period", "units", *(name for name in table if name not in ("period", "units"))]]
