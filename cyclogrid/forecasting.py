"""Fitting methods to a network, and forecasting from every issue time."""

import functools
from collections.abc import Callable, Iterable

import numpy as np
import xarray as xr

from cyclogrid.blocks import blank_station, is_lazy, map_stations
from cyclogrid.durations import Duration, parse_horizons
from cyclogrid.errors import InputError
from cyclogrid.methods import METHODS, resolve_methods
from cyclogrid.methods.block import Block, Setup
from cyclogrid.methods.climate import FITTED, fit_climate
from cyclogrid.methods.method import Pooling
from cyclogrid.methods.quantiles import DEFAULT_LEVELS, error_quantiles, fit_error_quantiles
from cyclogrid.methods.regression.neighbours import neighbour_means
from cyclogrid.model import (
    check_compatible,
    coefficients_of,
    describe_model,
    methods_of,
    provenance,
    setup_of,
    under_method,
)
from cyclogrid.network import accepted, accepted_in_real_time, variable_name
from cyclogrid.phase import Cycle
from cyclogrid.results import by_method
from cyclogrid.solar import add_sun


def fit(
    train: xr.Dataset,
    *,
    methods: str | Iterable[str] = "fast",
    horizons: Duration | Iterable[Duration] | None = None,
    period: Duration = "1D",
    quantiles: bool | Iterable[float] = False,
    seed: int = 0,
) -> xr.Dataset:
    """Fit methods to every station of a training period, lazily if it is lazy.

    ``methods`` holds names and groups (``fast``, ``paper``, ``all``). ``horizons`` is a list or a range
    such as ``"30min..6h"``; by default up to twelve, to six hours. ``quantiles`` is True for the levels
    0.05, 0.10 … 0.95, or a list of levels. The model is a plain Dataset, which `cyclogrid.save` stores.
    Its ``status`` says which stations could not be fitted; their forecasts are NaN.
    """
    train = add_sun(train)
    model = plan_model(
        train, methods=methods, horizons=horizons, period=period, quantiles=quantiles, seed=seed
    )
    for stage in FIT_STAGES:
        model = stage(model, train)
    return by_method(model)


def plan_model(
    train: xr.Dataset,
    *,
    methods: str | Iterable[str],
    horizons: Duration | Iterable[Duration] | None,
    period: Duration,
    quantiles: bool | Iterable[float],
    seed: int,
) -> xr.Dataset:
    """A model with its settings checked, and no coefficients yet."""
    names, cycle = resolve_methods(methods), Cycle.of(train, period)
    leads = tuple(parse_horizons(horizons, cycle.step))
    return describe_model(train, names, Setup(variable_name(train), cycle, leads, _levels(quantiles), seed))


def _levels(quantiles: bool | Iterable[float]) -> tuple[float, ...]:
    if isinstance(quantiles, bool):
        return DEFAULT_LEVELS if quantiles else ()
    levels = tuple(sorted({round(float(level), 6) for level in quantiles}))
    if not all(0 < level < 1 for level in levels):
        raise InputError(
            f"Quantile levels must lie between 0 and 1, such as 0.1 and 0.9; got {list(levels)}."
        )
    return levels


def _fit_means(model: xr.Dataset, train: xr.Dataset) -> xr.Dataset:
    job = functools.partial(fit_climate, setup=setup_of(model))
    return _joined(model, map_stations(job, _inputs(train, accepted(train))))


def _fit_pooled(model: xr.Dataset, train: xr.Dataset) -> xr.Dataset:
    setup, inputs = setup_of(model), block_inputs(model, train, accepted(train))
    pooled = xr.Dataset()
    for name in methods_of(model):
        if pooling := METHODS[name].pooling:
            own_inputs = (
                inputs if METHODS[name].uses_neighbours else inputs.drop_vars("neighbours", errors="ignore")
            )
            sums = map_stations(
                functools.partial(_pool_block, pooling=pooling, setup=setup), own_inputs, model
            )
            pooled = _joined(pooled, under_method(_solve(pooling, sums.drop_dims("station"), setup), name))
    return _joined(model, pooled)


def _fit_stations(model: xr.Dataset, train: xr.Dataset) -> xr.Dataset:
    job = functools.partial(_fit_block, setup=setup_of(model))
    return _joined(model, map_stations(job, block_inputs(model, train, accepted(train)), model))


# Each stage needs all of the one before. Computing them in turn frees the data between passes.
FIT_STAGES = (_fit_means, _fit_pooled, _fit_stations)


def _pool_block(inputs: xr.Dataset, model: xr.Dataset, pooling: Pooling, setup: Setup) -> xr.Dataset:
    return pooling.sums(Block(inputs, model, setup))


def _solve(pooling: Pooling, sums: xr.Dataset, setup: Setup) -> xr.Dataset:
    if not is_lazy(sums):
        return pooling.solve(sums, setup)
    template = pooling.solve(blank_station(sums).fillna(0), setup).chunk()
    return sums.map_blocks(pooling.solve, kwargs={"setup": setup}, template=template)


def _fit_block(inputs: xr.Dataset, model: xr.Dataset, setup: Setup) -> xr.Dataset:
    block, fitted = Block(inputs, model, setup), []
    for name in methods_of(model):
        method = METHODS[name]
        own = method.fit(block, coefficients_of(model, name)) if method.pooling else method.fit(block)
        fitted.append(under_method(own, name))
        if setup.quantiles and not method.quantiles:
            in_sample = predict(name, _joined(model, fitted[-1]), block)
            fitted.append(under_method(fit_error_quantiles(in_sample, block), name))
    return functools.reduce(_joined, fitted)


def _joined(model: xr.Dataset, more: xr.Dataset) -> xr.Dataset:
    variables = {name: array.variable for name, array in more.data_vars.items()}
    return model.assign_coords(more.coords).assign(variables)


def _inputs(network: xr.Dataset, values: xr.DataArray) -> xr.Dataset:
    companions = {name: network[name].variable for name in ("clear_sky", "zenith") if name in network}
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    return xr.Dataset({"values": values.variable, **companions}, values.coords)


def block_inputs(model: xr.Dataset, network: xr.Dataset, values: xr.DataArray) -> xr.Dataset:
    """All that the model's methods read from a network with the same stations."""
    inputs = _inputs(network, values)
    if "reference_mean" not in model:
        inputs = inputs.drop_vars("clear_sky", errors="ignore")
    if not any(METHODS[name].uses_neighbours for name in methods_of(model)):
        return inputs
    climate = model[[name for name, array in model.data_vars.items() if "method" not in array.attrs]]
    anomaly = map_stations(functools.partial(_anomaly_block, setup=setup_of(model)), inputs, climate)
    return inputs.assign(neighbours=neighbour_means(anomaly["anomaly"], model))


def _anomaly_block(inputs: xr.Dataset, climate: xr.Dataset, setup: Setup) -> xr.Dataset:
    block = Block(inputs, climate, setup)
    anomaly = np.where(
        climate["status"].values[:, np.newaxis] == FITTED, block.scaled - block.scaled_mean, np.nan
    )
    return xr.Dataset({"anomaly": (("station", "time"), anomaly.astype(np.float32, copy=False))})


def predict(name: str, model: xr.Dataset, block: Block) -> np.ndarray:
    """One method's forecasts on (horizon, station, time)."""
    return _finished(METHODS[name].predict(coefficients_of(model, name), block), block)


def predict_quantiles(name: str, model: xr.Dataset, block: Block) -> np.ndarray:
    """One method's quantiles on (horizon, quantile, station, time)."""
    coefficients, own = coefficients_of(model, name), METHODS[name].quantiles
    values = (
        own(coefficients, block) if own else error_quantiles(coefficients, predict(name, model, block), block)
    )
    return _finished(values, block)


def _finished(values: np.ndarray, block: Block) -> np.ndarray:
    """Clipped at zero if the quantity cannot be negative, and NaN for a station that was not fitted."""
    floor = np.where(
        block.climate["status"].values == FITTED, 0 if block.setup.non_negative else -np.inf, np.nan
    )
    return np.maximum(values, floor[:, np.newaxis], dtype=block.values.dtype)


def prepare(model: xr.Dataset, network: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The model for the network's stations, and the inputs that a forecast may see."""
    check_compatible(model, network)
    if not model.indexes["station"].equals(network.indexes["station"]):
        model = model.sel(station=network.station.values)
    return model, block_inputs(model, network, accepted_in_real_time(network))


def forecast(model: xr.Dataset, network: xr.Dataset) -> xr.DataArray:
    """Forecasts on (method, horizon, station, time), lazily if the network or the model is lazy.

    ``time`` is the target, and runs over the network's times. Each forecast uses only the measurements
    up to its issue time, ``time - horizon``. To forecast past the end of the data, use `forecast_ahead`.
    """
    return _forecast_with(predict, model, add_sun(network), methods_of(model), ())


def forecast_quantiles(model: xr.Dataset, network: xr.Dataset) -> xr.DataArray:
    """Quantiles on (method, horizon, quantile, station, time), as `forecast` gives point forecasts."""
    if not setup_of(model).quantiles:
        raise InputError("The model has no quantiles. Fit it with quantiles=True (--quantiles).")
    network = add_sun(network)
    # A task for each method, since all methods' quantiles of a block would not fit a small worker.
    parts = [
        _forecast_with(predict_quantiles, model, network, [name], ("quantile",)) for name in methods_of(model)
    ]
    return by_method(xr.concat(parts, "method", coords="minimal", compat="override", join="exact"))


Predictor = Callable[[str, xr.Dataset, Block], np.ndarray]


def _forecast_with(
    predictor: Predictor,
    model: xr.Dataset,
    network: xr.Dataset,
    methods: list[str],
    extra_dims: tuple[str, ...],
) -> xr.DataArray:
    model, inputs = prepare(model, network)
    setup, dims = setup_of(model), ("method", "horizon", *extra_dims, "station", "time")
    job = functools.partial(_forecast_block, predictor=predictor, methods=methods, dims=dims, setup=setup)
    labels = {dim: model[dim].variable for dim in ("horizon", *extra_dims)}
    labels |= {"method": xr.Variable("method", methods, model["method"].attrs), "time": network.time.variable}
    measured = network[setup.variable].attrs
    attrs = {
        "long_name": f"forecast of {measured.get('long_name', setup.variable)}",
        "units": measured.get("units", "1"),
        **provenance(network),
    }
    return by_method(map_stations(job, inputs, model)["forecast"].assign_coords(labels).assign_attrs(attrs))


def _forecast_block(
    inputs: xr.Dataset,
    model: xr.Dataset,
    predictor: Predictor,
    methods: list[str],
    dims: tuple[str, ...],
    setup: Setup,
) -> xr.Dataset:
    block = Block(inputs, model, setup)
    return xr.Dataset({"forecast": (dims, np.stack([predictor(name, model, block) for name in methods]))})
