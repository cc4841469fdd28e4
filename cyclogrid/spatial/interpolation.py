"""`interpolate`: series at places with no sensor, and the cross-validation of that estimate."""

from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from cyclogrid.core.blocks import is_lazy
from cyclogrid.core.durations import Span, select_span
from cyclogrid.core.errors import InputError, listed, unknown_name
from cyclogrid.core.network import (
    COORDINATE_ATTRS,
    accepted,
    accepted_in_real_time,
    check_network,
    scorable,
    time_step,
    variable_name,
)
from cyclogrid.core.notes import note
from cyclogrid.core.paths import StorageOptions
from cyclogrid.core.quantities import quantity_for
from cyclogrid.core.sphere import nearest_stations, spacing_km
from cyclogrid.core.stage import stage
from cyclogrid.spatial.calibration import calibrate_lazily, calibrated_error, random_subset
from cyclogrid.spatial.field import Field
from cyclogrid.spatial.kriging import ENGINES
from cyclogrid.spatial.places import (
    REACH,
    Places,
    Where,
    has_valid_position,
    places_of,
    read_places,
    with_coordinates_loaded,
)

MIN_STATIONS, MAX_STATIONS = 3, 2000
_BLOCK_VALUES, _BLOCK_PLACES = 2_000_000, 20_000
_SCORED_TIMES = 1000


@stage
def interpolate(
    values: xr.DataArray | xr.Dataset,
    network: xr.Dataset,
    *,
    to: Where,
    train: Span | None = None,
    standard_error: bool = False,
    engine: str = "batched",
    storage_options: StorageOptions = None,
) -> Any:
    """Krige measurements or forecasts to other places at each time, lazily if an input is lazy.

    Irradiance is kriged as its clear-sky index, and takes each place's own sun and altitude. Any other
    quantity is kriged as its anomaly, and a plant's output as a share of its capacity. Estimates are clipped
    to physical limits. A station drops out of the times at which it is missing or flagged, and its forecast
    drops out if it was so at the issue time.

    Parameters
    ----------
    values
        A variable of the network, or the result of `forecast` or `forecast_ahead`.
    network
        The stations, whose history gives the covariance. Those whose ``used`` is false are left out.
    to
        Sites: a file or DataFrame with ``station``, ``latitude``, ``longitude`` and if known ``altitude``,
        or an xarray object with those coordinates. Or a grid: an xarray object with the dimensions
        ``latitude`` and ``longitude``, such as the result of `krige`. Sites with a ``capacity`` get a plant's
        output in its own unit; without capacities the result is a share of capacity.
    train
        The period to fit the covariance on, such as ``"2022/2023"``. By default the whole network's.
    standard_error
        Whether to give the standard error too. About 68 % of errors lie within it.
    engine
        ``"batched"``, or ``"pykrige"``, which gives the same values with one call for each time.
    storage_options
        Options for fsspec, such as keys, if a path is a URL.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Like ``values``, with the sites on ``station`` or with the grid in its place. The coordinate
        ``distance`` is that to the nearest station in km, and ``far`` marks places beyond the network's
        reach. With ``standard_error``, a Dataset of that array and ``<name>_standard_error``.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=8, days=10, step="1h")
    >>> farm = {"station": "farm", "latitude": network.latitude.mean(), "longitude": network.longitude.mean()}
    >>> dict(cg.interpolate(network.ghi, network, to=farm).sizes)
    {'station': 1, 'time': 240}
    """
    if engine not in ENGINES:
        raise unknown_name("kriging engine", engine, ENGINES)
    values = _check_values(values)
    network = _network_of(values, check_network(network))
    targets = read_places(to, units=network[variable_name(network)].attrs.get("units"))
    result = _interpolate(values, network, targets, train, standard_error, engine)
    if "station" in result.dims and result["far"].any():
        far = listed(result.station.values[result["far"].values])
        note(f"Far from every station, so little more than the network's mean is known there: {far}.")
    return result if standard_error else next(iter(result.values()))


def leave_one_out(values: xr.DataArray, network: xr.Dataset, *, train: Span | None = None) -> xr.Dataset:
    """Interpolate to each station from the others, with the standard error."""
    return _interpolate(values, network, None, train, True, "batched")


def cross_validate(network: xr.Dataset, *, train: Span, testing: pd.DatetimeIndex) -> xr.Dataset:
    """Score `leave_one_out` at each station on a sample of the test times, lazily if the network is lazy.

    Only measurements are tried, because the neighbours' forecasts may have used the station itself.
    """
    name, times = variable_name(network), random_subset(testing, _SCORED_TIMES)
    result = leave_one_out(network[name].sel(time=times), network, train=train)
    observed = scorable(network).sel(time=times, station=result.station.values).variable
    error = result[name] - observed
    count, level = error.count("time"), (observed + 0 * error).sum("time")
    count = count.where(count > 0)
    rmse = np.sqrt((error**2).sum("time") / count)
    within = (abs(error) <= result[f"{name}_standard_error"]).sum("time") / count
    units = network[name].attrs.get("units", "1")
    described = {
        "distance_km": (result["distance"], "distance to the nearest other station", "km"),
        "n": (error.count("time"), "number of samples", "1"),
        "rmse": (rmse, "root mean square error", units),
        "nrmse": (rmse * count / level.where(level > 0), "RMSE over the mean observation", "1"),
        "within_standard_error": (within, "share of errors within one standard error", "1"),
    }
    variables = {
        key: ("station", array.data, {"long_name": text, "units": unit})
        for key, (array, text, unit) in described.items()
    }
    return xr.Dataset(variables, {"station": result.station.values}, result.attrs)


def _interpolate(
    given: xr.DataArray,
    network: xr.Dataset,
    targets: xr.Dataset | None,
    train: Span | None,
    with_error: bool,
    engine: str,
) -> xr.Dataset:
    network, given = (with_coordinates_loaded(check_network(network)), with_coordinates_loaded(given))
    values, network = _shared_stations(given, network)
    name, stations = variable_name(network), places_of(network)
    if "issue_time" in values.coords and values["issue_time"].ndim == 0:
        network = network.sel(time=slice(values["issue_time"].values[()]))
    values = values if values["time"].ndim else values.expand_dims("time")
    (along,) = values["time"].dims
    values = _drop_unsupported(values, network).transpose(..., along, "station")
    measured = accepted(network).where(np.isfinite).T
    if has_capacity := "capacity" in network.coords:
        capacity = network["capacity"].where(network["capacity"] > 0).variable
        values, measured = values / capacity, measured / capacity

    times = network.indexes["time"]
    history = random_subset(times if train is None else select_span(times, train, "training"))
    sample = measured.sel(time=history).data
    field = delayed(Field)(sample, history, stations, time_step(network), name, has_capacity)
    there = network.drop_dims("time").coords.to_dataset() if targets is None else targets
    places = None if targets is None else places_of(targets)
    calibrations = calibrate_lazily(field, values, measured, history) if with_error else None
    predicted = _predict_lazily(field, values, places, calibrations, engine)
    if not is_lazy(given, network):
        # Dask's threads already fill the cores.
        with threadpool_limits(1, "blas"):
            predicted = predicted.compute()

    dims = ("station",) if "station" in there.dims else ("latitude", "longitude")
    sizes = {dim: there.sizes[dim] for dim in dims}
    shape = (*values.shape[:-1], *sizes.values())
    label = str(given.name or name)
    attrs = network[name].attrs | given.attrs | ({} if "station" in dims else {"grid_mapping": "crs"})
    variables = [xr.Variable((*values.dims[:-1], *dims), each.reshape(shape)) for each in predicted]
    if has_capacity and "capacity" in there.coords and (rated := there["capacity"] > 0).any():
        variables = [each * there["capacity"].where(rated).variable for each in variables]
        if targets is not None and not rated.all():
            unrated = listed(there.station.values[~rated])
            note(f"These sites have no capacity, so they get no value: {unrated}.")
    elif has_capacity:
        attrs = {"long_name": f"{attrs.get('long_name', label)} as a share of capacity", "units": "1"}
    labels = {key: coord.variable for key, coord in values.coords.items() if "station" not in coord.dims}
    credit = {key: network.attrs[key] for key in ("source", "simulated") if key in network.attrs}
    labels |= dict(there.coords.variables) | _distance_coordinates(stations, places, sizes)
    result = xr.Dataset(_describe(label, variables, attrs | credit), labels, credit)
    result = result.transpose(*given.dims, ...) if "station" in dims else result
    return result if given["time"].ndim else result.squeeze("time")


def _check_values(values: xr.DataArray | xr.Dataset) -> xr.DataArray:
    if isinstance(values, xr.Dataset):
        values = values["forecast" if "forecast" in values else variable_name(values)]
    if not (
        isinstance(values, xr.DataArray)
        and "station" in values.indexes
        and "time" in values.coords
        and values["time"].dtype.kind == "M"
        and values["time"].ndim <= 1
        and "station" not in values["time"].dims
        and values.size
    ):
        raise InputError(
            "Interpolation takes measurements or forecasts with station and time coordinates, such as "
            "network.ghi. To map values that have no time, such as scores, use cyclogrid.krige."
        )
    if "quantile" in values.coords:
        raise InputError(
            "Kriged quantiles would be too narrow for a place with no sensor. Interpolate the forecast, "
            "with `standard_error=True`."
        )
    return values


def _network_of(values: xr.DataArray, network: xr.Dataset) -> xr.Dataset:
    """Return the network as it is, or a network of the other variable that ``values`` holds."""
    name, measured = str(values.name), network[variable_name(network)]
    units = {values.attrs.get("units"), measured.attrs.get("units")} - {None}
    is_other = name not in (measured.name, "clear_sky") and (name in network or quantity_for(name).is_known)
    if not is_other and len(units) < 2:
        return network
    if "horizon" in values.coords or ("time" not in values.dims and name not in network):
        raise InputError(
            f"The network measures {measured.name} in {measured.attrs.get('units')}, and these values are "
            f"{name} in {values.attrs.get('units')}. Give the network that they come from."
        )
    if values.attrs.get("units") in ("degree", "degrees"):
        raise InputError(f"An angle such as {name} cannot be kriged. Interpolate its sine and its cosine.")
    history = network[name] if is_other and name in network else values.reset_coords(drop=True)
    # The flags, the capacity and the verdicts on the stations belong to the measured variable.
    bare = network.drop_vars([*network.data_vars, "capacity", "used"], errors="ignore")
    name = name if is_other else "value"
    return bare.assign({name: history.reset_coords(drop=True)}).assign_attrs(variable=name)


def _shared_stations(values: xr.DataArray, network: xr.Dataset) -> tuple[xr.DataArray, xr.Dataset]:
    """Select the stations that are in both, are in use, and have a position."""
    usable = has_valid_position(network) & network.indexes["station"].isin(values.indexes["station"])
    for data in (values, network):
        if "used" in data.coords:
            usable &= network.indexes["station"].isin(data.station.values[data["used"].values.astype(bool)])
    if not MIN_STATIONS <= usable.sum() <= MAX_STATIONS:
        raise InputError(
            f"Interpolation needs from {MIN_STATIONS} to {MAX_STATIONS:,} used stations with a position, "
            f"in both the values and the network, and there are {usable.sum():,}. "
            + ("Select those around the places." if usable.sum() > MAX_STATIONS else "Check their names.")
        )
    network = network if usable.all() else network.isel(station=usable)
    same = values.indexes["station"].equals(network.indexes["station"])
    return values if same else values.sel(station=network.station.values), network


def _drop_unsupported(values: xr.DataArray, network: xr.Dataset) -> xr.DataArray:
    """Blank the values whose station has no accepted measurement then, or at a forecast's issue time.

    Forecasts stay if no station has one, as in a night that was not recorded.
    """
    is_forecast = "horizon" in values.coords
    measured = accepted_in_real_time(network) if is_forecast else accepted(network)
    when = (values["time"] - values["horizon"] if is_forecast else values["time"]).variable
    rows = network.indexes["time"].get_indexer(when.values.ravel())
    absent = measured.isnull().variable[:, rows.clip(0)].data & (rows >= 0)
    if is_forecast:
        absent = absent & ~absent.all(axis=0)
    dropped = xr.Variable(("station", *when.dims), absent.reshape(-1, *when.shape))
    return values.where(np.isfinite(values.variable) & ~dropped)


def _predict_lazily(
    field: Any, values: xr.DataArray, targets: Places | None, calibrations: Any, engine: str
) -> da.Array:
    """Return the value and, given ``calibrations``, its standard error, on (1 or 2, ..., time, target)."""
    *others, length, stations = values.shape
    count = stations if targets is None else targets.latitude.size
    size = max(1, _BLOCK_VALUES // (int(np.prod(others)) * max(min(count, _BLOCK_PLACES), stations)))
    chunks = (*others, size if "time" in values.dims else length, stations)
    blocks = values.data.rechunk(chunks) if values.chunks else da.from_array(values.data, chunks, name=False)
    dims, new_axes = values.dims, {"layer": 1 if calibrations is None else 2}
    places: tuple[Any, Any]
    if targets is None:
        places, new_axes["target"] = (None, None), count
    else:
        places = da.from_array(np.array(targets), (-1, _BLOCK_PLACES)), ("position", "target")
    return da.blockwise(
        _predict_block,
        ("layer", *dims[:-1], "target"),
        *(blocks, dims),
        *(da.from_array(values["time"].values, chunks[-2]), dims[-2:-1]),
        *places,
        *(field, None, calibrations, None, engine, None),
        new_axes=new_axes,
        concatenate=True,
        meta=np.empty((0,) * (len(dims) + 1), np.float32),
    )


def _predict_block(
    values: np.ndarray,
    times: np.ndarray,
    places: np.ndarray | None,
    field: Field,
    calibrations: np.ndarray | None,
    engine: str,
) -> np.ndarray:
    targets = None if places is None else Places(*places)
    estimate = field.estimate(values, pd.DatetimeIndex(times), targets, calibrations is not None, engine)
    error = [] if calibrations is None else [calibrated_error(estimate, calibrations)]
    return np.array([estimate.value, *error], np.float32)


def _describe(name: str, variables: list[xr.Variable], attrs: dict[str, Any]) -> dict[Hashable, xr.Variable]:
    value, *error = variables
    value.attrs = attrs | {"comment": "kriged from stations; not measured at these places"}
    if not error:
        return {name: value}
    value.attrs["ancillary_variables"] = f"{name}_standard_error"
    error[0].attrs = {key: attrs[key] for key in ("units", "grid_mapping") if key in attrs}
    error[0].attrs["long_name"] = f"standard error of {attrs.get('long_name', name)}"
    return {name: value, f"{name}_standard_error": error[0]}


def _distance_coordinates(stations: Places, targets: Places | None, sizes: dict[str, int]) -> dict:
    places, dims, shape = targets or stations, tuple(sizes), tuple(sizes.values())
    nearest = nearest_stations(*stations[:2], 1 if targets else 2, to=places[:2])
    distance, reach = nearest[1][:, -1].reshape(shape), REACH * spacing_km(KDTree(stations.points))
    return {
        "altitude": (dims, places.altitude.reshape(shape), COORDINATE_ATTRS["altitude"]),
        "distance": (dims, distance, {"long_name": "distance to the nearest station", "units": "km"}),
        "far": (dims, distance > reach, {"long_name": f"over {reach:.0f} km from every station"}),
    }
