"""Which stations, and which scores, a network mean may rest on."""

import numpy as np
import xarray as xr


def stations_used(scores: xr.Dataset) -> np.ndarray:
    return (
        scores["used"].values.astype(bool)
        if "used" in scores.coords
        else np.ones(scores.sizes["station"], bool)
    )


def has_relative_errors(scores: xr.Dataset) -> bool:
    """Whether every station in use has an nRMSE, which is undefined where the mean is not positive."""
    used = scores.isel(station=stations_used(scores))
    return bool((used["nrmse"].notnull() == used["rmse"].notnull()).all())
