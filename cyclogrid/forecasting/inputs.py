"""The inputs of a model's methods, taken from a network to which its recipe has been applied."""

import functools

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import map_stations, variables_of
from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import note
from cyclogrid.core.tasks import checkpoint
from cyclogrid.forecasting.bounds import is_held_back
from cyclogrid.forecasting.methods.block import FITTED, Block, Setup
from cyclogrid.forecasting.methods.functions import call_function
from cyclogrid.forecasting.methods.own import OwnMethod
from cyclogrid.forecasting.methods.regression.covariates import VIEWS, sensor_anomalies
from cyclogrid.forecasting.methods.regression.neighbours import neighbour_means, neighbour_views, positions_of
from cyclogrid.forecasting.methods.regression.weather import weather_variables
from cyclogrid.forecasting.model import method_of, methods_of, setup_of
from cyclogrid.prepare.quality import slow_clock
from cyclogrid.prepare.quality.series import MEMORY
from cyclogrid.prepare.recipe import Recipe
from cyclogrid.prepare.reference_curves import reference_floor, with_reference_curve
from cyclogrid.prepare.weather import WEATHER, warn_of_lacking_weather
from cyclogrid.prepare.weather_variables import AT_NEIGHBOUR

_WEATHER_DIMS = ("weather_variable", "weather_time")


def own_inputs(model: xr.Dataset, network: xr.Dataset, values: xr.DataArray) -> xr.Dataset:
    """Gather each station's own values, reference curve, sun and capacity."""
    network = with_reference_curve(model, network)
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    inputs = {
        name: network[name].variable
        for name in ("clear_sky", "zenith", "capacity", "available")
        if name in network
    }
    inputs["reference_floor"] = reference_floor(model, network)
    coords = values.drop_vars("capacity", errors="ignore").coords
    return xr.Dataset({"values": values.variable, **inputs}, coords)


def block_inputs(
    model: xr.Dataset, network: xr.Dataset, values: xr.DataArray, *, keep: bool = False
) -> xr.Dataset:
    """Gather all that the model's methods read from a network with the same stations.

    ``keep`` checkpoints the anomalies that neighbours share, for a caller that makes several passes.
    """
    inputs = own_inputs(model, network, values)
    if "reference_mean" not in model:
        inputs = inputs.drop_vars("clear_sky", errors="ignore")
    elif "clear_sky" not in inputs:
        raise InputError(
            "The model was fitted with a clear sky or reference curve, and the data have none. "
            'Give the positions with `stations=`, or the curve with `columns={"clear_sky": "NAME"}`.'
        )
    if reads(model, "neighbours"):
        inputs = _with_neighbours(inputs, model, network, keep)
    if reads(model, "weather") and "weather" in network:
        warn_of_lacking_weather(network, weather_variables(model))
        inputs = inputs.assign({name: network[name].variable for name in WEATHER})
        inputs = inputs.assign_coords({dim: network[dim].variable for dim in _WEATHER_DIMS})
    return inputs


def function_outputs(
    model: xr.Dataset,
    network: xr.Dataset,
    values: xr.DataArray,
    issues: pd.DatetimeIndex,
    *,
    for_errors: bool = False,
) -> xr.Dataset:
    """Call users' functions at those of the ``issues`` that have a target in the network."""
    methods = [method_of(model, name) for name in methods_of(model)]
    functions = [method for method in methods if isinstance(method, OwnMethod) and method.is_function]
    if not functions:
        return xr.Dataset()
    setup, times = setup_of(model), network.indexes["time"]
    possible = times[: max(0, times.size - setup.lags.min())]
    if for_errors:
        # The first forecasts lack part of their past, so their errors are not typical.
        context = max(method.memory // setup.cycle.step for method in functions)
        possible = possible[min(context, times.size // 2) :]
    issues = possible[possible.isin(issues)]
    network, covariates = with_reference_curve(model, network), network.attrs.get("covariates", "")
    names = [name for name in ("clear_sky", "zenith", *covariates.split(), *WEATHER[:2]) if name in network]
    values = values.assign_attrs(network[setup.variable].attrs)
    known = xr.Dataset({setup.variable: values, **network[names]}).transpose("station", ...)
    known = known.assign(is_fitted=model["status"].variable == FITTED)
    known.attrs = {
        key: network.attrs[key] for key in ("variable", "covariates", "clock") if key in network.attrs
    }
    if "weather" in known:
        known = known.isel(
            weather_variable=[AT_NEIGHBOUR not in name for name in known.weather_variable.values]
        )
    outputs = {
        f"{method.name}_output": call_function(method, known, issues, setup, for_errors=for_errors)
        for method in functions
    }
    return xr.Dataset(outputs, {"issue": issues.values})


def reads(model: xr.Dataset, what: str) -> bool:
    return any(what in method_of(model, name).reads for name in methods_of(model))


def _with_neighbours(inputs: xr.Dataset, model: xr.Dataset, network: xr.Dataset, keep: bool) -> xr.Dataset:
    """Add the neighbours' anomalies, and the covariates of the station and of its neighbours."""
    setup, shown = setup_of(model), model["status"].variable == FITTED
    if "trusted" in model:
        # A station whose clock runs slow would show its neighbours their future, so it is hidden.
        slow = slow_clock(network, Recipe.from_model(model).thresholds).variable
        shown = shown & (model["trusted"].variable == 1) & ~slow
    climate = model[[name for name, array in variables_of(model).items() if "method" not in array.attrs]]
    job = functools.partial(_anomaly_block, setup=setup)
    anomaly = map_stations(job, inputs.assign(shown=shown), climate)
    anomaly = checkpoint(anomaly) if keep else anomaly
    inputs = inputs.assign(
        neighbours=neighbour_means(anomaly["anomaly"], model),
        position=(("station", "axis"), np.nan_to_num(positions_of(model)).T),
    )
    covariates = [name for name in network.attrs.get("covariates", "").split() if name in network]
    if not (covariates and reads(model, "sensors")):
        if "sensor_term" in model.dims and not covariates:
            note("The model was fitted with `covariates=`, but the data have none, so it does without.")
        return inputs
    anomalies = map_stations(functools.partial(sensor_anomalies, cycle=setup.cycle), network[covariates])
    sensors = (checkpoint(anomalies) if keep else anomalies)["sensors"]
    around = neighbour_views(sensors.variable.where(shown, np.float32(np.nan)), model, list(VIEWS.values()))
    return inputs.assign(sensors=sensors.variable, sensors_around=around, sensor=sensors["sensor"].variable)


def _anomaly_block(inputs: xr.Dataset, climate: xr.Dataset, setup: Setup) -> xr.Dataset:
    block = Block(inputs, climate, setup)
    anomaly = np.empty(block.values.shape, np.float32)
    done, is_plant = 0, setup.quantity.has_capacity
    for span in block.spans(memory=MEMORY // setup.cycle.step if is_plant else 0):
        own = span.scaling.index - span.scaling.index_mean
        # A plant that is off must not look like cloud to its neighbours.
        own = (np.where(is_held_back(span), np.nan, own) if is_plant else own)[:, span.overlap :]
        anomaly[:, done : done + own.shape[1]] = own
        done += own.shape[1]
    np.copyto(anomaly, np.nan, where=~inputs["shown"].values.reshape(len(anomaly), -1))
    return xr.Dataset({"anomaly": (("station", "time"), anomaly)})
