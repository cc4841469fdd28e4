"""Upgrading a model that an earlier release stored, so that it still gives the forecasts that it gave."""

import numpy as np
import xarray as xr

from cyclogrid.prepare.recipe import AS_READ


def upgrade_model(model: xr.Dataset, version: int) -> xr.Dataset:
    """Give a stored model of this format version all that today's code expects of it."""
    # An earlier release may have saved a model of format 1 again, under its own version number.
    return _from_format_1(model) if version < 2 or "clear_sky" not in model.attrs else model


def _from_format_1(model: xr.Dataset) -> xr.Dataset:
    """State as attributes what format 1 did without saying so."""
    attrs = {"clear_sky": AS_READ, "upper_bounds": "none", "quality_control_of": "live data"}
    if "latitude" in model.coords:
        altitude = model.coords.get("altitude", xr.full_like(model["latitude"], np.nan).drop_attrs())
        if altitude.isnull().any():
            # The clear sky of a station of unknown altitude was that of sea level.
            model = model.assign_coords(altitude=altitude.fillna(0).variable)
            attrs["sun_at"] = "the model's positions"
    return model.assign_attrs(attrs)
