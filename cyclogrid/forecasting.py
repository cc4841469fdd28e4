"""Fitting methods to a network, and forecasting from every issue time."""

import functools
from collections.abc import Callable, Iterable

import numpy as np
import xarray as xr

from cyclogrid.blocks import blank_station, is_lazy, map_stations
from cyclogrid.durations import Duration, parse_horizons
from cyclogrid.methods import METHODS, resolve_methods
from cyclogrid.methods.block import Block, Setup
from cyclogrid.methods.climate import FITTED, fit_climate
from cyclogrid.model import (
    check_compatible,
    coefficients_of,
    describe_model,
    methods_of,
    provenance,
    setup_of,
    under_method,
)
from cyclogrid.network import accepted, accepted_in_real_time, check_network, variable_name
from cyclogrid.phase import Cycle
from cyclogrid.solar import add_sun


def fit(
    train: xr.Dataset,
    *,
    methods: str | Iterable[str] = "fast",
    horizons: Duration | Iterable[Duration] | None = None,
    period: Duration = "1D",
    seed: int = 0,
) -> xr.Dataset:
    """Fit methods to every station of a training period, lazily if it is lazy."""
    train = add_sun(train)
    names = resolve_methods(methods)
    cycle = Cycle.of(train, period)
    setup = Setup(variable_name(train), cycle, tuple(parse_horizons(horizons, cycle.step)), (), seed)
    inputs = _inputs(train, accepted(train))
    model = describe_model(train, names, setup)
    model = _joined(model, map_stations(functools.partial(fit_climate, setup=setup), inputs))
    return _joined(
        model, map_stations(functools.partial(_fit_block, methods=names, setup=setup), inputs, model)
    )


def _joined(model: xr.Dataset, more: xr.Dataset) -> xr.Dataset:
    return model.assign_coords(more.coords).assign(
        {name: array.variable for name, array in more.data_vars.items()}
    )


def _inputs(network: xr.Dataset, values: xr.DataArray) -> xr.Dataset:
    companions = {name: network[name].variable for name in ("clear_sky", "zenith") if name in network}
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    return xr.Dataset({"values": values.variable, **companions}, values.coords)


def _fit_block(inputs: xr.Dataset, model: xr.Dataset, methods: list[str], setup: Setup) -> xr.Dataset:
    block = Block(inputs, model, setup)
    fitted = xr.Dataset()
    for name in methods:
        fitted = _joined(fitted, under_method(METHODS[name].fit(block), name))
    return fitted


def predict(name: str, model: xr.Dataset, block: Block) -> np.ndarray:
    """One method's forecasts on (horizon, station, time); NaN for a station that could not be fitted."""
    values = METHODS[name].predict(coefficients_of(model, name), block)
    floor = np.where(model["status"].values == FITTED, 0 if block.setup.non_negative else -np.inf, np.nan)
    return np.maximum(values, floor[:, np.newaxis], dtype=block.values.dtype)


def forecast(model: xr.Dataset, network: xr.Dataset) -> xr.DataArray:
    """Forecasts on (method, horizon, station, time) for every time of the network."""
    setup, network = setup_of(model), add_sun(network)
    check_compatible(model, network)
    model = model.sel(station=network.station.values)
    inputs = _inputs(network, accepted_in_real_time(network))
    result = map_stations(functools.partial(_forecast_block, setup=setup), inputs, model)["forecast"]
    return result.assign_coords(method=model["method"], horizon=model.horizon, time=network.time)


def _forecast_block(inputs: xr.Dataset, model: xr.Dataset, setup: Setup) -> xr.Dataset:
    block = Block(inputs, model, setup)
    values = np.stack([predict(name, model, block) for name in methods_of(model)])
    return xr.Dataset({"forecast": (("method", "horizon", "station", "time"), values)})
