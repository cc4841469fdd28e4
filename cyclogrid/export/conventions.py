"""Metadata for other programs: the CF 1.11 conventions, and the names of a map's bands for GDAL."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid import __version__
from cyclogrid.core.atomic_write import SIDECAR, atomic_write
from cyclogrid.core.durations import format_duration, parse_duration
from cyclogrid.core.network import COORDINATE_ATTRS, SIDE_VARIABLES
from cyclogrid.core.paths import AnyPath
from cyclogrid.core.quantities import QUANTITIES
from cyclogrid.core.stores import FORMAT_VERSION, VERSION_ATTRIBUTE

_KNOWN_ATTRS: dict[Hashable, dict[str, Any]] = {
    **{name: quantity.attrs for name, quantity in QUANTITIES.items()},
    **dict(COORDINATE_ATTRS.items()),
    "method": {"long_name": "forecast method"},
    "horizon": {"standard_name": "forecast_period", "long_name": "forecast horizon"},
    "phase": {"long_name": "position in the cycle, in steps"},
    "quantile": {"long_name": "quantile level", "units": "1"},
}
_TYPED_LIKE_VALUES = ("flag_masks", "flag_values", "valid_range", "valid_min", "valid_max")
_TEMPERATURE_UNITS = ("degC", "degree_Celsius", "K")
_BOUNDS, _BOUNDS_DIM, _MEAN = "time_bounds", "start_end", "time: mean"
_MOST_BANDS = 10_000
_NO_MEANS = ("zenith", "flags", "filled")


def to_cf(dataset: xr.Dataset) -> xr.Dataset:
    """Return a copy with CF attributes and time bounds, and with no encoding left from an earlier file."""
    dataset = _drop_time_bounds(dataset)
    variables = {name: _describe(name, variable, dataset) for name, variable in dataset.variables.items()}
    attrs = _storable_attrs(dataset.attrs)
    if _is_network(dataset):
        attrs["featureType"] = "timeSeries"
    else:
        attrs.pop("featureType", None)
        for variable in variables.values():
            variable.attrs.pop("cf_role", None)
    entry = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by cyclogrid {__version__}"
    attrs |= {
        "Conventions": "CF-1.11",
        "title": attrs.get("title") or _title(dataset),
        "history": f"{attrs.get('history', '')}\n{entry}".strip(),
        VERSION_ATTRIBUTE: FORMAT_VERSION,
    }
    coords = {name: variables.pop(name).compute() for name in dataset.coords}
    for variable in variables.values():
        variable.attrs |= band_legend(variable, dataset)
    if (step := _interval_length(dataset)) is not None:
        ends = coords["time"]
        bounds = xr.Variable((*ends.dims, _BOUNDS_DIM), np.stack([ends.values - step, ends.values], -1))
        ends.attrs["bounds"] = _BOUNDS
        ends.encoding = bounds.encoding = ends.encoding | _time_encoding(bounds) | {"_FillValue": None}
        coords[_BOUNDS] = bounds
        # Covariates and weather columns may be instants, so they are not marked as means.
        others = " ".join(attrs.get(key, "") for key in SIDE_VARIABLES).split()
        for name, variable in variables.items():
            if set(ends.dims) <= set(variable.dims) and name not in (*_NO_MEANS, *others):
                variable.attrs.setdefault("cell_methods", _MEAN)
    return xr.Dataset(variables, coords, attrs)


def from_cf(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `to_cf`: drop what was added for other programs, and restore the types of text and flags."""
    dataset = _drop_time_bounds(dataset.drop_encoding())
    texts = {name: _as_text(each) for name, each in dataset.variables.items() if each.dtype.kind in "OT"}
    dataset = dataset.assign(texts).set_coords(list(dataset.coords))
    for variable in dataset.variables.values():
        _match_types(variable)
        for key in band_legend(variable, dataset):
            variable.attrs.pop(key, None)
    return dataset


def _drop_time_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Drop time bounds and cell methods, which would be wrong once the data are averaged or cut."""
    if _BOUNDS_DIM not in dataset.dims:
        return dataset
    dataset = dataset.drop_dims(_BOUNDS_DIM)
    for variable in dataset.variables.values():
        added = (("bounds", _BOUNDS), ("cell_methods", _MEAN))
        variable.attrs = {k: v for k, v in variable.attrs.items() if (k, str(v)) not in added}
    return dataset


def _interval_length(dataset: xr.Dataset) -> np.timedelta64 | None:
    """Return the length of each time's interval, or None if it is unknown or the bounds already exist."""
    times = dataset.coords.get("time")
    if times is None or times.dtype.kind != "M" or times.isnull().any() or _BOUNDS in dataset.variables:
        return None
    if times.attrs.get("bounds") in dataset.variables:
        return None
    for stated in (dataset.attrs, *(array.attrs for array in dataset.data_vars.values())):
        if "step" in stated and ("horizon" in dataset.coords or "time" not in dataset.dims):
            return parse_duration(stated["step"], "step").to_timedelta64()
    # Forecasts may be issued less often than the step, so their times do not show it.
    if "time" not in dataset.dims or "horizon" in dataset.coords:
        return None
    gaps = np.unique(np.diff(times))
    return gaps[0] if len(gaps) == 1 and gaps[0] > np.timedelta64(0, "s") else None


def _is_network(dataset: xr.Dataset) -> bool:
    return set(dataset.dims) == {"station", "time"} and {"latitude", "longitude"} <= set(dataset.coords)


def _title(dataset: xr.Dataset) -> str:
    if {"latitude", "longitude"} <= set(dataset.dims):
        subject = "Kriged maps"
    elif "time" in dataset.dims:
        subject = "Forecasts" if "horizon" in dataset.coords else "Station measurements"
    elif "rmse" in dataset or "skill" in dataset:
        subject = "Forecast scores"
    else:
        subject = "Forecast model" if "method" in dataset.coords else "Station statistics"
    return f"{subject} (simulated data)" if dataset.attrs.get("simulated") == "true" else subject


def _describe(name: Hashable, variable: xr.Variable, dataset: xr.Dataset) -> xr.Variable:
    variable = _as_text(variable) if variable.dtype.kind in "OT" else variable.to_base_variable()
    given = {**_KNOWN_ATTRS.get(name, {}), **_storable_attrs(variable.attrs)}
    attrs = {"long_name": str(name).replace("_", " "), **given}
    # Selecting or dropping variables leaves attributes that point at nothing.
    for pointer in ("bounds", "grid_mapping", "ancillary_variables"):
        present = [other for other in attrs.pop(pointer, "").split() if other in dataset.variables]
        if present:
            attrs[pointer] = " ".join(present)
    attrs.pop("coordinates", None)
    if attrs.get("cell_methods") == _MEAN and "time" not in dataset.coords:
        del attrs["cell_methods"]
    encoding: dict[str, Any] = {}
    if variable.dtype.kind in "mM":
        attrs.pop("units", None)
        encoding = _time_encoding(variable)
    if variable.dtype.kind == "M":
        attrs["units_metadata"] = "leap_seconds: none"
    elif attrs.get("units") in _TEMPERATURE_UNITS:
        kind = "on_scale" if "temperature" in attrs.get("standard_name", "") else "unknown"
        attrs.setdefault("units_metadata", f"temperature: {kind}")
    if name in dataset.dims:
        encoding["_FillValue"] = None
    if any(other.attrs.get("bounds") == name for other in dataset.variables.values()):
        attrs = {}
    described = xr.Variable(variable.dims, variable.data, attrs, encoding)
    _match_types(described)
    return described


def _time_encoding(variable: xr.Variable) -> dict[str, Any]:
    """Encode times as whole minutes or seconds where that is exact. Otherwise xarray finds a finer unit."""
    instants = variable.dtype.kind == "M"
    values = variable.values[~np.isnat(variable.values)]
    spans = values - np.datetime64(0, "s") if instants else values
    for unit, size in (("minutes", 60), ("seconds", 1)):
        if not (spans % np.timedelta64(size, "s")).any():
            return {"units": f"{unit} since 1970-01-01" if instants else unit, "dtype": "int64"}
    return {}


def _as_text(variable: xr.Variable) -> xr.Variable:
    values = np.asarray(variable.values, object)
    return xr.Variable(variable.dims, np.where(pd.isna(values), "", values).astype(str), variable.attrs)


def _match_types(variable: xr.Variable) -> None:
    for key in _TYPED_LIKE_VALUES:
        if key in variable.attrs and variable.dtype.kind in "fiu":
            variable.attrs[key] = np.asarray(variable.attrs[key]).astype(variable.dtype)


def _storable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Convert attributes to text and numbers, which are all that NetCDF holds."""
    stored: dict[str, Any] = {}
    for key, value in attrs.items():
        if value is None or (isinstance(value, str) and not value and key in ("units", "source", "comment")):
            continue
        if isinstance(value, bool | np.bool_):
            value = str(value).lower()
        elif isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
            value = list(value) or ""
        elif isinstance(value, dict) or np.asarray(value).dtype.kind not in "fiu":
            value = str(value)
        stored[str(key)] = value
    return stored


def band_legend(variable: xr.Variable, dataset: xr.Dataset) -> dict[str, str]:
    """Make attributes that number a map's text labels, since GDAL shows only the numbers."""
    return {
        f"{dim}_numbers": ", ".join(f"{number} {label}" for number, label in enumerate(labels, 1))
        for dim, labels in _layers(variable, dataset).items()
        if dataset[dim].dtype.kind in "OTU"
    }


def write_band_names(dataset: xr.Dataset, path: AnyPath) -> None:
    """Write the file beside a map from which GDAL takes band names. Remove it if there is no map."""
    sidecar, root = path.with_name(path.name + SIDECAR), Element("PAMDataset")
    for name, array in dataset.data_vars.items():
        if layers := _layers(array.variable, dataset):
            subdataset = SubElement(root, "Subdataset", name=str(name))
            SubElement(subdataset, "PAMDataset").extend(_bands(layers))
    if len(root) == 1:
        root.extend(root[0][0])  # GDAL opens the only map of a file without its name
    if not len(root):
        sidecar.unlink(missing_ok=True)
        return
    with atomic_write(sidecar) as temporary:
        temporary.write_text(tostring(root, "unicode"), encoding="utf-8")


def _layers(variable: xr.Variable, dataset: xr.Dataset) -> dict[Hashable, list[str]]:
    if variable.dims[-2:] != ("latitude", "longitude") or math.prod(variable.shape[:-2]) > _MOST_BANDS:
        return {}
    return {dim: [_label(value) for value in dataset.get_index(dim)] for dim in variable.dims[:-2]}


def _label(value: object) -> str:
    if isinstance(value, pd.Timedelta):
        return format_duration(value)
    return f"{value:%Y-%m-%d %H:%M} UTC" if isinstance(value, pd.Timestamp) else str(value)


def _bands(layers: dict[Hashable, list[str]]) -> Iterator[Element]:
    for number, labels in enumerate(itertools.product(*layers.values()), 1):
        named = dict(zip(layers, labels, strict=True))
        band = Element("PAMRasterBand", band=str(number))
        SubElement(band, "Description").text = ", ".join(map("{} {}".format, named, labels, strict=True))
        if "method" in named:
            SubElement(SubElement(band, "Metadata"), "MDI", key="NETCDF_DIM_method").text = named["method"]
        yield band
