"""`features`: the regressions' inputs, for users to study or to train on."""

import functools

import numpy as np
import xarray as xr

from cyclogrid.core.blocks import map_stations
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import accepted_in_real_time
from cyclogrid.core.paths import StorageOptions
from cyclogrid.core.stage import stage
from cyclogrid.forecasting.inputs import block_inputs
from cyclogrid.forecasting.methods.block import Block
from cyclogrid.forecasting.methods.regression.tables import feature_names, feature_tables
from cyclogrid.forecasting.model import coefficients_of, for_stations, methods_of, provenance, setup_of
from cyclogrid.forecasting.predicting import apply_recipe, warn_of_absent_neighbours
from cyclogrid.prepare.weather import Runs


@stage
def features(
    model: xr.Dataset,
    network: xr.Dataset,
    *,
    weather: Runs | None = None,
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """The regressions' inputs on (horizon, station, time, feature), lazily if the network or model is lazy.

    Parameters
    ----------
    model : xarray.Dataset
        From `fit`. The neighbours, covariates and weather are included if one of its methods reads them.
    network, weather, storage_options
        As for `forecast`.

    Returns
    -------
    xarray.DataArray
        What an estimator of `from_estimator` is given. ``time`` is the target, and each value is known at
        ``time - horizon``. A missing input is zero, and a station that could not be fitted is NaN.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=20, step="1h")
    >>> model = cg.fit(network, methods="network_regression", horizons="1h,3h")
    >>> features(model, network).sel(feature=["anomaly", "within_40km"]).shape
    (2, 2, 480, 2)
    """
    network = apply_recipe(model, network, weather=weather)
    if "refit" in model.dims:
        raise InputError("Each refit has its own features. Choose one, as in model.isel(refit=-1).")
    warn_of_absent_neighbours(model, network)
    model = for_stations(model, network)
    inputs = block_inputs(model, network, accepted_in_real_time(network))
    method = max(methods_of(model), key=lambda name: "weather_input" in coefficients_of(model, name).dims)
    names = feature_names(inputs, coefficients_of(model, method))
    job = functools.partial(_features_block, method=method, names=names)
    # Each horizon has its own task, since a block's features are a hundred times its size.
    parts = [map_stations(job, inputs, model.isel(horizon=[lead])) for lead in range(model.sizes["horizon"])]
    joined = xr.concat(parts, "horizon", coords="minimal", compat="override")["features"]
    labels = {"horizon": model["horizon"].variable, "time": network["time"].variable, "feature": names}
    return joined.assign_coords(labels).assign_attrs(provenance(network), long_name="regression input")


def _features_block(inputs: xr.Dataset, model: xr.Dataset, method: str, names: list[str]) -> xr.Dataset:
    block = Block(inputs, model, setup_of(model))
    values = np.full((1, *block.values.shape, len(names)), np.nan, np.float32)
    wanted = np.ones(block.values.shape, bool)
    for row, _, _, table in feature_tables(block, coefficients_of(model, method), names, wanted):
        values[0, row] = table
    return xr.Dataset({"features": (("horizon", "station", "time", "feature"), values)})
