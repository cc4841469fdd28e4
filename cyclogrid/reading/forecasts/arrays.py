"""`read_forecasts`: turns tables and stores of forecasts into labelled arrays."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import HOUR, Duration, format_duration, parse_duration
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import COORDINATE_ATTRS, time_step
from cyclogrid.core.notes import Finding, warn
from cyclogrid.core.paths import PathName, StorageOptions
from cyclogrid.core.stage import stage
from cyclogrid.reading import limits
from cyclogrid.reading.forecasts.columns import Series, forecast_series
from cyclogrid.reading.forecasts.rows import Rows, read_rows
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.units import parse_unit
from cyclogrid.reading.stores.opening import open_store
from cyclogrid.reading.tables.sources import input_files, is_store
from cyclogrid.reading.times.axis import interval_ends, usual_step
from cyclogrid.reading.times.zones import parse_zone

DIMS = ("method", "horizon", "station", "time")
QUANTILE_DIMS = ("method", "horizon", "quantile", "station", "time")
GIVE_STEP = "Give their length with `read_forecasts(step=)`."
# Targets count as evenly spaced if this share of them follow one another at the usual gap.
_EVEN_SHARE = 0.6
type _Parts = Sequence[tuple[Rows, list[Series]]]
_TYPES = {"method": "str", "horizon": "m8[ns]", "quantile": "f8", "station": "str", "time": "M8[ns]"}


@stage
def read_forecasts(
    source: PathName | pd.DataFrame,
    *,
    timezone: str | None = None,
    label: str | None = None,
    step: Duration | None = None,
    date_order: str | None = None,
    units: str | None = None,
    quantiles: bool = False,
    network: xr.Dataset | None = None,
    storage_options: StorageOptions = None,
) -> Any:
    """Read your own forecasts, for `backtest` or `score`.

    Parameters
    ----------
    source
        Tables with a station, a target time, an issue time or a horizon, and a column for each model; or a
        file of forecasts that cyclogrid wrote.
    timezone, label, date_order, units, storage_options
        As in `read`. The values are converted when they are scored.
    step
        The interval that each forecast is a mean over. By default the usual gap between targets.
    quantiles
        Read quantiles and intervals too: ``q0.1``, ``p10``, ``ETS-lo-80``, or a column of levels.
    network
        The measurements. Their step settles the interval where the targets are too sparse to show it.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        On (method, horizon, station, time), where ``time`` is the end of the target in UTC. With
        ``quantiles=True``, a Dataset of that ``forecast`` and of any ``quantiles``. A model that has only
        quantiles gets its median as its forecast.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"time": ["2024-06-21 12:00"], "horizon": "1h", "ETS": 810, "ETS-lo-80": 700})
    >>> read_forecasts(table, quantiles=True)["quantile"].values.tolist()
    [0.1]
    """
    options = Options(timezone=parse_zone(timezone), label=label, date_order=date_order)
    interval = None if step is None else parse_duration(step, "step")
    paths = [] if isinstance(source, pd.DataFrame) else input_files(source)
    if len(paths) == 1 and is_store(paths[0]):
        found = _from_store(open_store(paths[0]), str(paths[0]))
    else:
        findings: list[Finding] = []
        tables = read_rows(source, options, findings)
        parts = [(rows, forecast_series(rows)) for rows in tables]
        warn([*findings, *(finding for rows in tables for finding in rows.table.warnings)])
        interval = interval or _interval(parts, None if network is None else time_step(network))
        found = _from_rows(parts, interval, quantiles, units)
    given = {"step": interval and format_duration(interval), "step_given": step and "true", "units": units}
    attrs = found.attrs | {name: value for name, value in given.items() if value}
    found = found.assign({name: array.assign_attrs(attrs) for name, array in found.items()})
    return found.assign_attrs(attrs) if quantiles else found["forecast"]


def infer_interval(
    targets: np.ndarray, horizons: np.ndarray | None, data_step: pd.Timedelta | None
) -> pd.Timedelta | None:
    """Infer the interval that forecasts are means over, from their distinct targets and horizons.

    It is the gap between evenly spaced targets, unless the shortest horizon is less than that. Otherwise it
    is the data's step. A gap of over an hour fits both readings, so the user must say which is meant.
    """
    gap, count = usual_step(np.sort(targets))
    if gap is None or count < _EVEN_SHARE * (targets.size - 1):
        return data_step
    length = pd.Timedelta(gap).as_unit("ns")
    if data_step is not None and length <= data_step:
        return length
    # With some slack, since a day may have 23 hours.
    if horizons is not None and horizons.min() < 0.95 * gap and usual_step(np.sort(horizons))[0] != gap:
        return data_step
    if data_step is not None and length > HOUR:
        theirs, ours = format_duration(length), format_duration(data_step)
        raise InputError(
            f"Your forecasts have a target every {theirs} and the data a step of {ours}, so each may be a "
            f"mean over {theirs} or over {ours}. {GIVE_STEP}"
        )
    return length


def common_interval(intervals: Mapping[str, pd.Timedelta | None]) -> pd.Timedelta | None:
    distinct = {interval: method for method, interval in intervals.items() if interval is not None}
    if len(distinct) > 1:
        named = " and ".join(f"{format_duration(length)} ({name!r})" for length, name in distinct.items())
        raise InputError(
            f"Your models seem to forecast means over different intervals: {named}. Score them in separate "
            f"runs. Or are the intervals the same? {GIVE_STEP}"
        )
    return next(iter(distinct), None)


def _interval(parts: _Parts, data_step: pd.Timedelta | None) -> pd.Timedelta | None:
    """The interval of the tables' forecasts. None leaves it to be inferred when they are scored."""
    are_horizons = all(rows.leads.dtype.kind == "m" and not rows.to_start for rows, _ in parts)
    if data_step is None and are_horizons and all(rows.label in (None, "end") for rows, _ in parts):
        return None
    times: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for rows, every in parts:
        for series in every:
            if (given := series.rows[np.isfinite(series.values)]).size:
                pair = pd.unique(rows.targets[given]), pd.unique(rows.leads[given])
                times.setdefault(series.method, []).append(pair)
    intervals = {}
    for method, pairs in times.items():
        targets, leads = (np.unique(np.concatenate(arrays)) for arrays in zip(*pairs, strict=True))
        intervals[method] = infer_interval(targets, leads if are_horizons else None, data_step)
    return common_interval(intervals)


def _ends_and_horizons(rows: Rows, interval: pd.Timedelta | None) -> tuple[np.ndarray, np.ndarray]:
    ends, leads = rows.targets, rows.leads
    if interval is not None:
        length = np.timedelta64(interval, "us")
        leads = leads if leads.dtype.kind == "m" else leads * length
        ends, leads = interval_ends(ends, length, rows.label or "end"), leads + rows.to_start * length
    elif rows.label not in (None, "end") or leads.dtype.kind != "m":
        raise InputError(f"{rows.table.origin} does not show how long its intervals are. {GIVE_STEP}")
    if (early := leads <= np.timedelta64(0, "s")).any():
        raise InputError(
            f"{rows.table.origin}: the forecast for {pd.Timestamp(ends[early][0])} is not issued before its "
            "target. Check that the columns are not swapped, and remove rows with a horizon of zero, or "
            'give `read_forecasts(label="start")` if the times are the starts of intervals.'
        )
    return ends, leads


def _from_rows(
    parts: _Parts, interval: pd.Timedelta | None, quantiles: bool, units: str | None
) -> xr.Dataset:
    targets, horizons = zip(*(_ends_and_horizons(rows, interval) for rows, _ in parts), strict=True)
    keys = {"horizon": horizons, "station": [np.asarray(rows.stations) for rows, _ in parts], "time": targets}
    codes, labels = {}, {}
    for dim, values in keys.items():
        codes[dim], labels[dim] = pd.factorize(np.concatenate(values), sort=dim != "station")
    every, origin = [series for _, part in parts for series in part], parts[0][0].table.origin
    labels["method"] = methods = list(dict.fromkeys(series.method for series in every))
    labels["quantile"] = levels = sorted({series.level for series in every if series.level and quantiles})
    shape = [len(labels[dim]) for dim in DIMS]
    if math.prod(shape) * (1 + len(levels)) > limits.MAX_FORECAST_VALUES:
        raise InputError(
            f"{origin} has {shape[0]} methods, {shape[1]:,} horizons, {shape[2]:,} stations, "
            f"{shape[3]:,} targets and {len(levels)} quantile levels, and the limit for their product is "
            f"{limits.MAX_FORECAST_VALUES:,}. Split the table."
        )
    point = np.full(shape, np.nan, np.float32)
    by_level = np.full((*shape[:2], len(levels), *shape[2:]), np.nan, np.float32)
    has_point = {series.method for series in every if not series.level and np.isfinite(series.values).any()}
    start = 0
    for rows, part in parts:
        for series in part:
            given, method = np.isfinite(series.values), methods.index(series.method)
            places = tuple(codes[dim][start + series.rows[given]] for dim in keys)
            layers = [by_level[method, :, levels.index(series.level)]] if series.level in levels else []
            layers += [point[method]] * (series.level == (None if series.method in has_point else 0.5))
            for layer in layers:
                if (clash := _fill(layer, places, series.values[given])) is not None:
                    raise InputError(
                        f"{rows.table.origin} has two different forecasts by {series.method!r} for station "
                        f"{labels['station'][places[1][clash]]!r} at "
                        f"{pd.Timestamp(labels['time'][places[2][clash]])} with the same horizon. Keep one, "
                        "or add the station column if it is missing."
                    )
        start += len(rows.stations)
    written = {units or getattr(parse_unit(each.unit), "name", each.unit) for each in every} - {""}
    if len(written) > 1:
        raise InputError(f"{origin} has forecasts in several units: {listed(sorted(written))}. Use one.")
    attrs = {
        "input_timezone": ", ".join(dict.fromkeys(rows.zone or "UTC (assumed)" for rows, _ in parts)),
        "input_label": ", ".join(dict.fromkeys(rows.label or "end (assumed)" for rows, _ in parts)),
        "units": "".join(written),
    }
    arrays = {"forecast": point, **({"quantiles": by_level} if levels else {})}
    return _as_dataset(arrays, labels).assign_attrs({name: text for name, text in attrs.items() if text})


def _fill(layer: np.ndarray, places: tuple[np.ndarray, ...], values: np.ndarray) -> int | None:
    """Write the values into the layer. Return the position of a value that conflicts with another, if any."""
    before = layer[places]
    layer[places] = values
    clashes = (layer[places] != values) | (np.isfinite(before) & (before != values))
    return int(clashes.argmax()) if clashes.any() else None


def _from_store(dataset: xr.Dataset, origin: str) -> xr.Dataset:
    names = [str(name) for name in dataset.data_vars if {"horizon", "time"} <= set(dataset[name].coords)]
    if not names or dataset["horizon"].dtype.kind != "m" or dataset["time"].dtype.kind != "M":
        raise InputError(
            f"{origin} holds no forecasts by horizon and time. Give a table, or a file of forecasts "
            "that cyclogrid wrote."
        )
    names.sort(key=lambda name: name != "forecast")
    kinds = {"quantiles" if "quantile" in dataset[name].dims else "forecast": name for name in names[::-1]}
    first = dataset[kinds.get("forecast", names[0])]
    found = xr.Dataset({kind: dataset[name] for kind, name in kinds.items()})
    if "forecast" not in found:
        found["forecast"] = found["quantiles"].reindex(quantile=[0.5]).isel(quantile=0, drop=True)
    found = found.assign_coords({"method": str(first.name), "station": ""} | dict(found.coords))
    if found["time"].dims == ("horizon",):
        # One issue: each horizon has its own target.
        targets = xr.DataArray(found["time"].values, dims="time")
        own_target = xr.Variable(("horizon", "time"), np.eye(targets.size, dtype=bool))
        found = found.drop_vars("time").where(own_target).assign_coords(time=targets)
    found = found.expand_dims([dim for dim in DIMS if dim not in found.dims])
    found = found.transpose(*QUANTILE_DIMS, missing_dims="ignore")
    size = sum(array.size for array in found.values())
    if size > limits.MAX_FORECAST_VALUES // 10:
        found = found.chunk(station=max(1, found.sizes["station"] * 10_000_000 // size))
    arrays = {str(name): array.data.astype(np.float32) for name, array in found.items()}
    attrs = {name: first.attrs[name] for name in ("units", "step") if name in first.attrs}
    return _as_dataset(arrays, {str(dim): index for dim, index in found.indexes.items()}).assign_attrs(attrs)


def _as_dataset(arrays: Mapping[str, np.ndarray], labels: Mapping[str, Any]) -> xr.Dataset:
    dims = QUANTILE_DIMS if "quantiles" in arrays else DIMS
    coords = {
        dim: (dim, np.asarray(labels[dim]).astype(_TYPES[dim]), COORDINATE_ATTRS.get(dim)) for dim in dims
    }
    variables = {name: (DIMS if name == "forecast" else dims, array) for name, array in arrays.items()}
    return xr.Dataset(variables, coords)
