"""The layout of a fitted model: one flat Dataset of every method's coefficients."""

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import format_duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import note
from cyclogrid.forecasting.methods import METHODS
from cyclogrid.forecasting.methods.block import Method, Setup
from cyclogrid.forecasting.methods.block import setup_of as setup_of
from cyclogrid.forecasting.methods.climate import STATUS_REASONS
from cyclogrid.forecasting.phase import HORIZON_ATTRS
from cyclogrid.prepare.quality.series import MEMORY
from cyclogrid.prepare.recipe import Recipe
from cyclogrid.prepare.weather import Runs
from cyclogrid.reading.schedules import Outages

QUANTILE_ATTRS = {"long_name": "quantile level", "units": "1"}
# The attribute that holds users' methods, by name.
_OWN = "own_methods"


def describe_model(train: xr.Dataset, recipe: Recipe, methods: dict[str, Method], setup: Setup) -> xr.Dataset:
    """Store the settings as coordinates and attributes, which `setup_of` and `Recipe.from_model` read."""
    coords = {
        "method": ("method", list(methods), {"long_name": "forecast method"}),
        "horizon": ("horizon", pd.TimedeltaIndex(setup.horizons), HORIZON_ATTRS),
        "phase": setup.cycle.coordinate,
        **{name: coord.variable for name, coord in train.coords.items() if coord.dims == ("station",)},
    }
    if setup.quantiles:
        coords["quantile"] = ("quantile", list(setup.quantiles), QUANTILE_ATTRS)
    attrs = {
        **provenance(train),
        **recipe.attrs,
        "title": "Fitted forecast model",
        "period": format_duration(setup.cycle.period),
        "seed": setup.seed,
        "training_stations": train.sizes["station"],
        "training_start": train.indexes["time"][0].isoformat(),
        "training_end": train.indexes["time"][-1].isoformat(),
    }
    if own := {name: method for name, method in methods.items() if name not in METHODS}:
        attrs[_OWN] = own
    return xr.Dataset(coords=coords, attrs=attrs)


def training_span(model: xr.Dataset) -> slice:
    return slice(pd.Timestamp(model.attrs["training_start"]), pd.Timestamp(model.attrs["training_end"]))


def provenance(data: xr.Dataset | xr.DataArray) -> dict[str, str]:
    """The attributes that every result inherits: the data's credit, and whether they are simulated."""
    return {name: data.attrs[name] for name in ("source", "simulated") if name in data.attrs}


def recipe_of(model: xr.Dataset, *, weather: Runs | None = None, outages: Outages | None = None) -> Recipe:
    """The model's recipe, with newer ``weather`` runs or ``outages`` in place of its own."""
    setup_of(model)
    recipe = Recipe.from_model(model)
    if weather is not None and recipe.weather.accumulated is None:
        raise InputError("The model was fitted without a weather model's runs. Fit it again with `weather=`.")
    return recipe.replace(weather=recipe.weather.updated(weather), outages=outages)


def methods_of(model: xr.Dataset) -> list[str]:
    return [str(name) for name in np.atleast_1d(model["method"].values)]


def method_of(model: xr.Dataset, name: str) -> Method:
    """A built-in method, or a user's own."""
    if (method := model.attrs.get(_OWN, {}).get(name) or METHODS.get(name)) is None:
        raise InputError(f"This version has no method {name}. Upgrade cyclogrid, or fit the model again.")
    return method


def storable(model: xr.Dataset) -> xr.Dataset:
    """The model without users' methods. They are code, and opening a model file must never run any."""
    if not (own := model.attrs.get(_OWN)):
        return model
    names = methods_of(model)
    if lost := [name for name in names if name in own]:
        reason = f"A model file holds no code, so it cannot store {', '.join(lost)}."
        cure = "Keep that model in Python, or pickle it with cloudpickle."
        if len(lost) == len(names):
            raise InputError(f"{reason} {cure}")
        note(f"{reason} The other methods are saved. {cure}")
        model = model.drop_sel({"method": lost})
    theirs = [name for name, array in model.items() if array.attrs.get("method") in own]
    model = model.drop_vars([*theirs, *(f"{name}_feature" for name in own)], errors="ignore")
    return model.drop_attrs(deep=False).assign_attrs({k: v for k, v in model.attrs.items() if k != _OWN})


def add_coefficients(model: xr.Dataset, more: xr.Dataset, method: str | None = None) -> xr.Dataset:
    """Add coefficients. Those of one method get its name as a prefix, as in ``cyclic_blend_weight``."""
    named = {f"{method}_{name}": array.assign_attrs(method=method) for name, array in more.items()}
    variables = {name: array.variable for name, array in (named if method else more).items()}
    return model.assign_coords(more.coords).assign(variables)


def coefficients_of(model: xr.Dataset, method: str) -> xr.Dataset:
    """One method's coefficients under their short names."""
    own = [str(name) for name, variable in model.variables.items() if variable.attrs.get("method") == method]
    return model[own].rename_vars({name: name.removeprefix(f"{method}_") for name in own})


def unfitted_reasons(model: xr.Dataset) -> np.ndarray:
    """For each station, why it could not be fitted; empty text where it was."""
    status = model["status"].isel(refit=-1, missing_dims="ignore")
    return np.array(list(STATUS_REASONS.values()), dtype=object)[status.values]


def history_needed(model: xr.Dataset) -> pd.Timedelta | None:
    """How far before the issue time the model's methods look; None if one filters all that it is given."""
    methods = [method_of(model, name) for name in methods_of(model)]
    memories = [method.memory for method in methods]
    if setup_of(model).quantity.has_capacity and any(method.extrapolates for method in methods):
        # A plant's recent output shows whether it is off or curtailed.
        memories.append(MEMORY)
    if None in memories:
        return None
    return setup_of(model).cycle.period + max(memory for memory in memories if memory is not None)


def for_stations(model: xr.Dataset, network: xr.Dataset) -> xr.Dataset:
    """The model for the network's stations, in their order."""
    unknown = network.indexes["station"].difference(model.indexes["station"])
    if unknown.size:
        raise InputError(
            f"The model does not know {unknown.size} of the stations: {', '.join(map(str, unknown[:5]))}. "
            "Leave them out of the input, or fit a model that includes them."
        )
    same = model.indexes["station"].equals(network.indexes["station"])
    return model if same else model.sel(station=network.station.values)
