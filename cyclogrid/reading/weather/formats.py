"""Reads a table or an xarray Dataset of weather as rows, and notes what it states about each variable."""

import dataclasses
import fnmatch
import math
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.notes import Finding
from cyclogrid.core.sphere import nearest_stations
from cyclogrid.core.tasks import compute
from cyclogrid.reading.forecasts.rows import is_issue, is_lead, is_member, table_rows
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.columns import read_numbers
from cyclogrid.reading.schema.positions import parse_place
from cyclogrid.reading.schema.preamble import parse_preamble, parse_station_list
from cyclogrid.reading.schema.roles import list_columns
from cyclogrid.reading.schema.vocabulary import BRACKETS, role_of
from cyclogrid.reading.stores.stations import place_variables, sample_grid, station_ids
from cyclogrid.reading.stores.times import bounds_name, decode_times, is_time
from cyclogrid.reading.stores.variables import mask_invalid
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.tables.table import Table
from cyclogrid.reading.times.axis import usual_step
from cyclogrid.reading.weather.intervals import OVER_STEP, Field

KEYS = ["site", "member", "issue_time", "time"]
POSITION = ["latitude", "longitude"]
MAX_VARIABLES, MAX_VALUES = 100, 500_000_000
_SECOND = np.timedelta64(1, "s")
_ENDING = re.compile(r"_(member|previous_day)(\d+)")
_ISSUE_ATTRIBUTE = re.compile(r"(?i)(forecast_)?reference_(date|time)|init(ial)?_time|simulation_start_date")
_STATISTICS = {
    "instant": "instant|point",
    "mean": "avg|mean|average",
    "sum": "accum|sum",
    "maximum": "max",
    "minimum": "min",
}


@dataclasses.dataclass
class Runs:
    """Rows with the `KEYS` and a column for each of ``fields``. A site is a place that the source gives."""

    rows: pd.DataFrame
    fields: dict[str, Field]
    sites: pd.DataFrame = dataclasses.field(default_factory=lambda: pd.DataFrame(columns=POSITION))
    """The positions of the sites that have one."""
    findings: list[Finding] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Selection:
    """The stations with their `POSITION`, and the patterns of the variables to read. Empty means all."""

    stations: pd.DataFrame
    variables: Sequence[str] = ()

    def may_want(self, name: str) -> bool:
        """Whether to read a variable, whose name may yet be lengthened by a level."""
        patterns = self.variables or ["*"]
        return any(fnmatch.fnmatchcase(name, each) or each.startswith(f"{name}_") for each in patterns)

    def prefers_positions(self, ids: Sequence[str]) -> bool:
        """Open-Meteo numbers its places from zero, and such numbers would match stations only by chance."""
        is_placed = self.stations["latitude"].notna().any()
        return bool(is_placed and ids) and set(ids) == set(map(str, range(len(ids))))


def check_size(variables: int, values_of_each: float) -> None:
    if variables > MAX_VARIABLES:
        raise InputError(
            f"The weather has {variables} variables or more, and the limit is {MAX_VARIABLES}. Drop some, or "
            "choose in Python with cyclogrid.read_weather(..., variables=[...])."
        )
    if (values := int(variables * values_of_each)) > MAX_VALUES:
        raise InputError(
            f"At the stations the weather would hold {values:,} values or more, and the limit is "
            f"{MAX_VALUES:,}. Drop variables or times past your longest horizon, or use a coarser `step=`."
        )


def from_table(table: Table, selection: Selection) -> Runs:
    found = table_rows(table, Options(), is_weather=True)
    if found.leads.dtype.kind != "m":
        raise UnreadableError(f"{table.origin} counts its leads in steps. Give them in hours, as lead_hours.")
    keys = pd.DataFrame({"site": found.stations, "member": found.members, "time": found.targets})
    keys["issue_time"], step = found.targets - found.leads, usual_step(np.unique(found.targets))[0]
    # Bare dates count as starts of days, but beside an issue time they are a run's midnights.
    if found.label == "start" and step is not None and (step < DAY or np.isnat(found.leads).all()):
        keys["time"] += step

    above = parse_place(parse_preamble(table.preamble), table.origin, "")
    for role in POSITION:
        column = found.roles.get(role, [None])[0]
        given = None if column is None else read_numbers(table, found.cells[column], column)
        keys[role] = above.get(role, np.nan) if given is None else given
    if (keys["site"] == "").all():
        keys["site"] = _site_names(keys[POSITION].to_numpy())
        if table.stem in selection.stations.index and keys["site"].nunique() == 1:
            keys["site"] = table.stem
    sites = keys.groupby("site", observed=True)[POSITION].first().dropna()
    above_header = parse_station_list(table.preamble).items()
    if places := {name: parse_place(fields, table.origin, name) for name, fields in above_header}:
        sites = pd.DataFrame(places.values(), list(places), POSITION).dropna()
    if selection.prefers_positions(sites.index.tolist()):
        names = dict(zip(sites.index, _site_names(sites.to_numpy()), strict=True))
        keys["site"], sites = keys["site"].map(names), sites.rename(names)

    # Open-Meteo gives members and older runs as further columns, told apart by the ends of their names.
    columns, fields = dict[tuple[int, int], dict[str, np.ndarray]](), {}
    for column in found.value_columns:
        values, heading = read_numbers(table, found.cells[column], column), table.heading(column)
        if values is not None and np.isfinite(values).any():
            ending = {kind: int(number) for kind, number in _ENDING.findall(heading)}
            name = BRACKETS.sub("", _ENDING.sub("", table.names[column])).strip() or heading
            layer = columns.setdefault((ending.get("member", 0), ending.get("previous_day", 0)), {})
            name = heading if name in layer else name
            units = "".join(re.findall(r"[(\[{](.*)[)\]}]", heading))
            layer[name], fields[name] = values, Field(units, heading=table.names[column])
    if not fields:
        raise UnreadableError(
            f"{table.origin} has no numbers among {list_columns(table)}. Add a column for each variable."
        )
    layers, has_older_runs = [], any(days for _, days in columns)
    for (member, days), layer in columns.items():
        # The bare column is the latest run, of which we know only that it came before its time.
        issued = keys["issue_time"].fillna(keys["time"]) if has_older_runs else keys["issue_time"]
        issued = issued - days * DAY
        layers.append(keys[KEYS].assign(member=keys["member"] + member, issue_time=issued).assign(**layer))
    return Runs(pd.concat(layers), fields, sites, table.warnings)


def nearest_sites(positions: np.ndarray, stations: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each station's nearest row of ``positions``, and its distance in km, which is infinite if unknown."""
    north, east = stations[POSITION].to_numpy().T
    rows, km = nearest_stations(positions[:, 0], positions[:, 1], 1, to=(north, east))
    return rows[:, 0], km[:, 0]


def _site_names(positions: np.ndarray) -> np.ndarray:
    """Name sites by their latitude and longitude. One without a position gets a blank name."""
    codes, distinct = pd.factorize(positions[:, 0] + 1j * positions[:, 1])
    return np.array([*(f"{each.real:.4f},{each.imag:.4f}" for each in distinct), ""])[codes]


def from_dataset(dataset: xr.Dataset, origin: str, selection: Selection) -> list[Runs]:
    """Read each set of variables that share their times. Only the stations' cells are loaded."""
    bounds = {bounds_name(variable) for variable in dataset.variables.values()}
    clocks = {
        name: variable
        for name, variable in dataset.variables.items()
        if name not in bounds and (is_time(name, variable) or is_lead(str(name), variable.attrs))
    }
    dataset = dataset.set_coords([*clocks, *bounds & set(dataset), *place_variables(dataset).values()])
    dims = {dim for clock in clocks.values() for dim in clock.dims}
    names = [name for name, array in dataset.items() if dims & set(array.dims) or (array.ndim and not dims)]
    names = [name for name in names if dataset[name].dtype.kind in "fiu" and selection.may_want(str(name))]
    if not names:
        raise UnreadableError(f"{origin} has none of the variables along a time, among {listed(dataset)}.")
    series, sites = _at_sites(dataset.drop_vars(set(dataset) - set(names)), dims, origin, selection)
    check_size(len(series), max((array.size for array in series.values()), default=0))
    lazy = [mask_invalid(series[name].chunk().data, dataset.variables[name]) for name in series]

    parts: dict[Hashable, tuple[Runs, tuple[Any, ...], dict[Hashable, int]]] = {}
    for name, values in zip(series, compute(*lazy), strict=True):
        array = xr.Variable(series[name].dims, values)
        own = {key: clock for key, clock in clocks.items() if set(clock.dims) <= set(array.dims)}
        members = [key for key in (*array.dims, *dataset[name].coords) if is_member(str(key))][:1]
        if (layout := (*own, *members)) not in parts:
            issue, _, end = times = _times(dataset, own, origin)
            member = dataset[members[0]].variable if members else xr.Variable((), 0)
            keys = xr.Variable("site", sites.index.to_numpy()), member, issue, end
            sizes = {dim: size for key in keys for dim, size in key.sizes.items()}
            rows = {key: each.set_dims(sizes).values.ravel() for key, each in zip(KEYS, keys, strict=True)}
            parts[layout] = Runs(pd.DataFrame(rows), {}, sites.dropna()), times, sizes
        part, times, sizes = parts[layout]
        array = array.squeeze([dim for dim, size in array.sizes.items() if size == 1])
        field, levels = _field(dataset[name].attrs, *times), [dim for dim in array.dims if dim not in sizes]
        check_size(len(part.fields) + math.prod(array.sizes[dim] for dim in levels), 0)
        for level in np.ndindex(*(array.sizes[dim] for dim in levels)):
            at = dict(zip(levels, level, strict=True))
            endings = (str(dataset[dim].values[index]).removesuffix(".0") for dim, index in at.items())
            label = "_".join([str(name), *endings])
            part.rows[label], part.fields[label] = array[at].set_dims(sizes).values.ravel(), field
    return [part for part, *_ in parts.values()]


def _at_sites(
    dataset: xr.Dataset, time_dims: set[Hashable], origin: str, selection: Selection
) -> tuple[xr.Dataset, pd.DataFrame]:
    """Cut the data to the cells or series that a station may take, along the dimension ``site``."""
    stations, names = selection.stations, place_variables(dataset)
    first = dict.fromkeys(time_dims, 0)
    axes = [
        dataset.variables[names[role]].isel(first, "ignore").squeeze() for role in POSITION if role in names
    ]
    dims = {dim for axis in axes for dim in axis.dims}
    if len(dims) == 2:
        on_grid = dataset.drop_vars([name for name in dataset if not dims <= set(dataset[name].dims)])
        cells = sample_grid(on_grid, time_dims, stations.to_dict("index"), origin)
        assert cells is not None
        return cells.rename(station="site"), pd.DataFrame(np.nan, cells.station.values, POSITION)
    others = [dim for dim in dataset.dims if dim not in time_dims and not is_member(str(dim))]
    labelled = [
        dim for dim in others if dataset[dim].dtype.kind in "OSTU" or role_of(str(dim))[0] == "station"
    ]
    unplaced = {dim for dim in others if dataset.sizes[dim] > 1 and dim not in labelled}
    is_grid = {"x", "y"} <= set(others) or any(
        len(unplaced & set(each.dims)) > 1 for each in dataset.values()
    )
    if is_grid and not axes:
        raise UnreadableError(
            f"{origin} is a grid without latitudes and longitudes. Add them as coordinates."
        )
    dim = next(iter([*dims, *labelled]), None)
    size = dataset.sizes[dim] if dim else 1
    positions = np.full((size, 2), np.nan)
    positions[:, : len(axes)] = np.transpose([np.broadcast_to(axis.values, size) for axis in axes])
    ids = None if dim in names.values() else station_ids(dataset, dim, Options())
    ids = None if axes and selection.prefers_positions(ids or []) else ids
    kept = np.isin(ids or [""] * size, stations.filter(["region"]).reset_index()) | stations.empty
    kept[nearest_sites(positions, stations)[0]] = True
    sites = pd.DataFrame(
        positions[kept], np.array(ids)[kept] if ids else _site_names(positions[kept]), POSITION
    )
    series = dataset.reset_coords(drop=True).drop_vars([dim, "site"], errors="ignore")
    return (series.isel({dim: kept}).swap_dims({dim: "site"}) if dim else series), sites


def _times(
    dataset: xr.Dataset, clocks: dict[Hashable, xr.Variable], origin: str
) -> tuple[xr.Variable, xr.Variable | None, xr.Variable]:
    """The issue times, the starts of the windows if bounds give them, and the valid times."""
    dates = sorted(
        (name for name in clocks if is_time(name, clocks[name])), key=lambda name: -clocks[name].size
    )
    issues = [name for name in dates if is_issue(str(name), clocks[name].attrs)]
    leads = [name for name in clocks if name not in dates]
    if not issues and "time" in dates and ("valid_time" in dates or (leads and clocks[leads[0]].dims)):
        # As cfgrib has it: a time that does not change with the lead is that of the run.
        issues = ["time"] * (not leads or not set(clocks[leads[0]].dims) & set(clocks["time"].dims))
    targets = [name for name in dates if name not in issues]
    if not targets and not leads:
        raise UnreadableError(f"{origin} has no valid time and no lead. Add a coordinate named time or step.")
    name = (targets or leads)[0]
    end, start = _decode(name, clocks[name], clocks[name].attrs, origin), None
    if (bounds := dataset.variables.get(bounds_name(clocks[name]))) is not None:
        edges = _decode(name, bounds, clocks[name].attrs, origin)
        start, end = edges.min(edges.dims[-1:]), edges.max(edges.dims[-1:])
    if issues:
        issue = _decode(issues[0], clocks[issues[0]], clocks[issues[0]].attrs, origin)
    elif targets and leads:
        issue = end - _decode(leads[0], clocks[leads[0]], clocks[leads[0]].attrs, origin)
    else:
        issue = xr.Variable((), _issue_in_attributes({**dataset.attrs, **clocks[name].attrs}))
    if targets:
        return issue, start, end
    return issue, None if start is None else issue + start, issue + end


def _decode(name: Hashable, variable: xr.Variable, attrs: dict[Any, Any], origin: str) -> xr.Variable:
    flat = xr.Variable("flat", variable.data if variable.ndim == 1 else variable.values.ravel(), attrs)
    if is_time(name, flat):
        values = decode_times(xr.Dataset({name: flat}), str(name), origin).stamps
    elif flat.dtype.kind == "m":
        values = flat.values
    else:
        unit = attrs.get("units", "hours" if re.search("hour|fxx|fhr", str(name)) else "?")
        if pd.isna(size := pd.to_timedelta(f"1 {unit}", errors="coerce")):
            raise UnreadableError(f"{origin} does not give the unit of {name!r}. Give it the units 'hours'.")
        values = (pd.Index(flat.values.astype(float)) * size).values
    return xr.Variable(variable.dims, values.reshape(variable.shape))


def _issue_in_attributes(attrs: dict[Any, Any]) -> np.datetime64:
    texts = [text for key, text in attrs.items() if _ISSUE_ATTRIBUTE.fullmatch(key) and isinstance(text, str)]
    # For a series of analyses, wgrib2 writes the first of their dates.
    if not texts or "variable" in str(attrs.get("reference_time_description")):
        return np.datetime64("NaT", "us")
    found = pd.to_datetime([texts[0].replace("_", " ")], format="mixed", errors="coerce", utc=True)
    return found.tz_convert(None).values[0]


def _field(attrs: dict[Any, Any], issue: xr.Variable, start: xr.Variable | None, end: xr.Variable) -> Field:
    methods = str(attrs.get("cell_methods", ""))
    stated = [attrs.get(key) for key in ("GRIB_stepType", "Grib_Statistical_Interval_Type")]
    statistic = statistic_in(
        " ".join(map(str, [*stated, *re.findall(r"(?:time|step|period): (\w+)", methods)]))
    )
    windows: dict[float, float] | None = {} if OVER_STEP in methods else None
    if start is not None and statistic != "instant" and issue.notnull().all():
        pairs = ((each - issue).values.ravel() / _SECOND for each in (end, start))
        windows = dict(zip(*pairs, strict=True))
    description = " ".join(str(attrs.get(key, "")) for key in ("standard_name", "long_name")).strip()
    return Field(str(attrs.get("units", "")), statistic, windows, description)


def statistic_in(text: str) -> str | None:
    return next((name for name, words in _STATISTICS.items() if re.search(words, text.lower())), None)
