"""Chooses a store's measurement and the variables that go with it, and reads their values lazily."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import station_chunks
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import COMPANIONS, SIDE_VARIABLES
from cyclogrid.core.notes import Damage, Finding, note_damage
from cyclogrid.core.quantities import DEFAULT_QUANTITY, QUANTITIES, quantity_for
from cyclogrid.core.relay import Home
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.roles import quantity_named
from cyclogrid.reading.schema.units import Unit, parse_unit, resolve_unit, standard_unit
from cyclogrid.reading.schema.variables import find_side_columns
from cyclogrid.reading.schema.vocabulary import clear_sky_columns, group_by_role, role_of
from cyclogrid.reading.stores.stations import place_variables
from cyclogrid.reading.tables.cells import mask_missing_codes
from cyclogrid.reading.tables.sources import UnreadableError

# Maps a name in the network to the variable's name in the file and its stated unit.
type Sides = dict[str, tuple[str, Unit | None]]

_BY_STANDARD_NAME = {
    **{quantity.standard_name: name for name, quantity in QUANTITIES.items() if quantity.standard_name},
    **{
        quantity.clear_sky_standard_name: f"clear_sky_{name}"
        for name, quantity in QUANTITIES.items()
        if quantity.clear_sky_standard_name
    },
    "surface_incoming_shortwave_flux": DEFAULT_QUANTITY.name,  # MERRA-2
}
_WIND_COMPONENTS = (("u10", "v10"), ("uas", "vas"), ("U10M", "V10M"), ("u100", "v100"))
_NO_UNIT = ("", "unknown", "none", "-", "n/a")
RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
# What the NetCDF library writes where nothing was written, if the file names no fill value.
_UNWRITTEN = {"int16": -32767, "int32": -2147483647, "uint16": 65535, "uint32": 4294967295}
_SAMPLES_INSPECTED = 2000


def find_measurement(
    dataset: xr.Dataset, time: str, origin: str, options: Options, ours: bool
) -> tuple[str, str]:
    """The measurement's name in the file, and its name in the network."""
    wanted = quantity_named(options.variable) or options.variable
    given = options.columns.get("value", options.variable)
    beside = {options.columns.get(role, role) for role in COMPANIONS} | {"filled"}
    beside |= set() if wanted else set(_listed(dataset, *SIDE_VARIABLES))
    beside |= _ancillary_names(dataset)
    kinds = {
        str(name): _quantity_of(array)
        for name, array in dataset.data_vars.items()
        if time in array.dims and array.dtype.kind in "fiu" and (name == given or name not in beside)
    }
    series = [name for name, kind in kinds.items() if kind != "clear_sky"]
    default = DEFAULT_QUANTITY.name
    chosen = [name for name in kinds if name == (given or default)]
    if given == "clear_sky":
        chosen = _clear_skies(dataset, list(kinds), wanted or default)
    else:
        chosen = chosen or [
            name for name in kinds if kinds[name] == options.columns.get("value", wanted or default)
        ]
    if len(series) == 1 and not (chosen or "value" in options.columns or (wanted and kinds[series[0]])):
        chosen = series
    if len(chosen) != 1:
        raise UnreadableError(
            f"{origin} has no single variable of {given or default} among {', '.join(kinds) or 'its data'}. "
            "Choose one with `variable=`."
        )
    name = chosen[0]
    if ours and wanted in (None, name):
        return name, name
    if wanted in QUANTITIES:
        return name, str(wanted)
    unit = parse_unit(options.units or str(dataset[name].attrs.get("units", "")))
    by_unit = unit.quantity if unit and name == "value" else None
    return name, (kinds[name] if name in series else None) or by_unit or wanted or name


def find_companions(
    dataset: xr.Dataset, name: str, variable: str, origin: str, options: Options
) -> dict[str, str]:
    alike = series_like(dataset, name)
    skies = []
    if quantity_for(variable).has_clear_sky:
        skies = [other for other in _clear_skies(dataset, [*alike, name], variable) if other != name]
    found = {"clear_sky": skies[0]} if len(skies) == 1 else {}
    if name not in _listed(dataset, *SIDE_VARIABLES):
        found |= {role: role for role in (*COMPANIONS, "filled") if role in alike}
    for role, other in options.columns.items():
        if role in COMPANIONS and other not in alike:
            raise InputError(f"{origin} has no variable {other!r} like {name!r}. Check `columns=`.")
    return found | {role: other for role, other in options.columns.items() if role in COMPANIONS}


def find_side_series(
    dataset: xr.Dataset, name: str, variable: str, origin: str, options: Options, findings: list[Finding]
) -> tuple[Sides, Sides]:
    """The covariates and weather columns: those that a stored network lists, and those asked for."""
    alike = series_like(dataset, name)
    units = {other: str(dataset[other].attrs.get("units", "")) for other in alike}
    headings = [f"{other} ({units[other]})" if units[other] else other for other in alike]
    listed = _listed(dataset, *SIDE_VARIABLES)
    spelled = ["" if other in listed else other for other in alike]
    asked = find_side_columns(spelled, headings, options, variable, origin, findings)
    covariates, weather = ({side: (alike[i], unit) for side, (i, unit) in each.items()} for each in asked)
    for key, sides in zip(SIDE_VARIABLES, (covariates, weather), strict=True):
        stored = [side for side in _listed(dataset, key) if side in alike]
        sides |= {side: (side, Unit(units[side], "") if units[side] else None) for side in stored}
    return covariates, weather


def stated_unit(array: xr.DataArray, variable: str, given: str | None, origin: str) -> Unit | None:
    written, where = str(array.attrs.get("units", "")).strip(), f"{origin}, variable {array.name!r}"
    written = "" if written.lower() in _NO_UNIT else written
    return resolve_unit(variable, given or (written if standard_unit(variable) else None), written, where)


def add_wind_speed(dataset: xr.Dataset, options: Options) -> xr.Dataset:
    pair = next((pair for pair in _WIND_COMPONENTS if set(pair) <= set(dataset)), None)
    present = any(_quantity_of(array) == "wind_speed" for array in dataset.data_vars.values())
    if pair is None or present or quantity_named(options.variable) != "wind_speed":
        return dataset
    east, north = (dataset[name].chunk() for name in pair)
    speed = xr.DataArray(np.hypot(east, north)).drop_attrs(deep=False)
    attrs = {key: east.attrs[key] for key in ("units", "cell_methods", "GRIB_stepType") if key in east.attrs}
    return dataset.assign(wind_speed=speed.assign_attrs(attrs))


def series_like(dataset: xr.Dataset, name: str) -> list[str]:
    series = [str(other) for other, array in dataset.items() if array.dtype.kind in "fiub" and other != name]
    return [other for other in series if set(dataset[other].dims) == set(dataset[name].dims)]


def _ancillary_names(dataset: xr.Dataset) -> set[str]:
    found = {
        str(name) for role, name in place_variables(dataset).items() if role in ("latitude", "longitude")
    }
    for name, array in dataset.variables.items():
        found |= {
            each for key in ("bounds", "ancillary_variables") for each in str(array.attrs.get(key)).split()
        }
        is_code = str(name).startswith("qc_") or "flag_meanings" in array.attrs
        if is_code or " since " in str(array.attrs.get("units")):
            found.add(str(name))
    return found


def _listed(dataset: xr.Dataset, *keys: str) -> list[str]:
    return [name for key in keys for name in str(dataset.attrs.get(key, "")).split()]


def _standard_spelling(array: xr.DataArray) -> str:
    """The variable's name, or the network's name for it if its CF standard name is known."""
    standard = re.sub(
        "integral_wrt_time_of_|integral_of_|_wrt_time", "", str(array.attrs.get("standard_name"))
    )
    return _BY_STANDARD_NAME.get(standard, "clear_sky_ghi" if array.name == "ssrdc" else str(array.name))


def _quantity_of(array: xr.DataArray) -> str | None:
    name = _standard_spelling(array)
    return "clear_sky" if str(role_of(name)[0]).startswith("clear_sky") else quantity_named(name)


def _clear_skies(dataset: xr.Dataset, names: list[str], variable: str) -> list[str]:
    spelled = [_standard_spelling(dataset[name]) for name in names]
    return [names[index] for index in clear_sky_columns(spelled, group_by_role(spelled), variable)]


def lazy_series(
    variable: xr.Variable, dims: tuple[Hashable, Hashable], stations: Sequence[str], origin: str | None
) -> da.Array:
    """The variable in blocks of stations. ``origin`` names its file, or is None for data in memory."""
    chunks = (station_chunks(len(stations), variable.sizes[dims[1]]), -1)
    if origin and not variable.chunks and variable.ndim == 2:
        stored = _StoredSeries(variable, dims, stations, origin)
        return da.from_array(stored, chunks, name=False, fancy=False, meta=np.empty((0, 0), variable.dtype))
    return variable.set_dims(dims).chunk(dict(zip(dims, chunks, strict=True))).data


def mask_invalid(series: da.Array, variable: xr.Variable) -> da.Array:
    """Convert to float32, and mask missing codes and values outside CF's valid range."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    scale, offset = variable.encoding.get("scale_factor", 1), variable.encoding.get("add_offset", 0)
    filled = {"_FillValue", "missing_value"} & set(variable.encoding)
    unwritten = np.nan if filled else _UNWRITTEN.get(stored.name, np.nan) * scale + offset
    stated = variable.attrs.get("valid_range", ())
    stated = re.findall(r"[-+.\deE]+", stated) if isinstance(stated, str) else np.ravel(stated)
    if len(stated) != 2:
        stated = [variable.attrs.get("valid_min", -np.inf), variable.attrs.get("valid_max", np.inf)]
    limits = [_unpack_limit(next(np.ravel(limit).flat, ""), stored, variable.encoding) for limit in stated]
    low, high = sorted(limits) if scale < 0 else limits
    # Unpacking rounds, and a value at the limit is valid.
    margin = abs(scale) / 2 if stored.kind in "iu" and scale != 1 else 0
    bounds = {"low": np.float32(low - margin), "high": np.float32(high + margin), "unwritten": unwritten}
    return series.map_blocks(_valid, meta=np.empty((0, 0), np.float32), **bounds)


def is_running_total(series: da.Array) -> bool:
    """Whether radiation is accumulated over many steps. Such totals stay level at night."""
    sample = series[:3, :_SAMPLES_INSPECTED].compute()
    if not (sample > 0).any():
        return False
    noise, changes = _noise(sample), np.diff(sample)
    level = (np.abs(changes) <= noise) & (sample[:, 1:] > 100 * noise)
    rises, falls = (changes > noise).sum(), (changes < -noise).sum()
    return bool(level.sum() > 0.1 * np.isfinite(changes).sum() and falls < 0.75 * rises)


def find_restarts(series: da.Array, times: np.ndarray) -> np.ndarray:
    """Mark the times of day at which the totals often fall. They restart there even when they do not fall."""
    sample, clock = series[:3, :_SAMPLES_INSPECTED].compute(), times - times.astype("M8[D]")
    falls = pd.Series((np.diff(sample) < -_noise(sample)).any(axis=0))
    shares = falls.groupby(clock[1 : falls.size + 1]).agg(["mean", "sum"])
    return np.isin(clock, shares.index[(shares["mean"] > 0.3) & (shares["sum"] > 1)])


def deaccumulate(totals: np.ndarray, follows: np.ndarray, restarts: np.ndarray) -> np.ndarray:
    """De-accumulate running totals. ``follows`` marks the steps that have no gap before them."""
    changes = np.where(follows, np.diff(totals, prepend=np.float32("nan")), np.float32("nan"))
    noise = np.array([[_noise(row) if (row > 0).any() else 0] for row in totals])
    return np.where(restarts | (changes < -noise), totals, np.maximum(changes, 0))


def _noise(totals: np.ndarray) -> float:
    """Packing into 16 bits lets a level total waver by about this much."""
    return 1e-4 * float(np.quantile(totals[totals > 0], 0.99))


def _unpack_limit(limit: Any, stored: np.dtype, encoding: dict) -> float:
    """Unpack a limit of the valid range. A float limit of packed integers is unpacked already."""
    if isinstance(limit, str):
        return float(limit) if re.fullmatch(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?", limit) else np.nan
    if limit.dtype.kind == "i" and limit < 0 and str(encoding.get("_Unsigned")).lower() == "true":
        limit = int(limit) + 256**stored.itemsize
    elif limit.dtype.kind == "f" and stored.kind != "f" and np.isfinite(limit):
        return float(limit)
    return float(limit) * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0)


def _valid(block: np.ndarray, low: float, high: float, unwritten: float) -> np.ndarray:
    values = block.astype(np.float32, copy=False)
    invalid = (values < low) | (values > high) | np.isclose(values, unwritten, rtol=1e-6, atol=0)
    return mask_missing_codes(np.where(invalid, np.float32("nan"), values))


class _StoredSeries:
    """A file's variable as Dask reads it. Bytes that are damaged cost only the stations that they hold."""

    def __init__(
        self, variable: xr.Variable, dims: tuple[Hashable, Hashable], stations: Sequence[str], origin: str
    ) -> None:
        self.variable, self.dims, self.stations, self.origin = variable, dims, stations, origin
        self.home = Home()
        self.shape, self.dtype, self.ndim = tuple(variable.sizes[dim] for dim in dims), variable.dtype, 2

    def __getitem__(self, key: tuple[slice | int, slice | int]) -> np.ndarray:
        part = self.variable[dict(zip(self.dims, key, strict=True))]
        try:
            return part.load().transpose(*self.dims, missing_dims="ignore").values
        except (RuntimeError, OSError) as error:
            if isinstance(key[0], slice):
                return np.stack([self[row, key[1]] for row in range(self.shape[0])[key[0]]])
            station = self.stations[key[0]]
            message = (
                f"{self.origin} is damaged where it holds station {station!r} ({error.__cause__ or error}), "
                "and those values count as missing. Fetch or write it again."
            )
            self.home.call(note_damage, Damage("stored values", message, self.origin, station=station))
            return np.full(part.shape, np.nan if self.dtype.kind == "f" else 0, self.dtype)
