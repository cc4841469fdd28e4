"""`read_weather`: gives each station a weather model's runs, on one step."""

import dataclasses
import fnmatch
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY, HOUR, Duration, parse_duration
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import COORDINATE_ATTRS, time_step
from cyclogrid.core.notes import note, warn
from cyclogrid.core.paths import PathName, StorageOptions
from cyclogrid.core.stage import stage
from cyclogrid.reading.networks import read_positions
from cyclogrid.reading.options import split_names
from cyclogrid.reading.schema.variables import is_direction
from cyclogrid.reading.weather.formats import KEYS, POSITION, Runs, Selection, check_size, nearest_sites
from cyclogrid.reading.weather.intervals import (
    OVER_STEP,
    RESETS,
    ClearSky,
    Kind,
    Samples,
    clear_sky_at,
    find_kind,
    interval_values,
    to_step,
    units_of,
)
from cyclogrid.reading.weather.sources import Source, read_runs

SPREAD = "_spread"
_FAR_KM = 50
_STATIONS_INSPECTED = 10


@stage
def read_weather(
    source: Source,
    *,
    stations: PathName | pd.DataFrame | xr.Dataset | None = None,
    step: Duration | None = None,
    variables: str | Iterable[str] | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Read a weather model's runs at the stations, as the methods get them.

    Sums and running means become means over the step that ends at ``time``, and a warning names them.
    Only the stations' cells of a grid are kept. The result may be given to `fit` as ``weather=``.

    Parameters
    ----------
    source
        Files, folders, patterns or URLs of tables, GRIB, NetCDF or Zarr; a DataFrame; or an xarray object.
    stations
        A table of positions, or a network. A grid needs it. By default the source's own places.
    step
        The step to move the values to. By default that of the network, or else the source's own steps.
    variables
        The names or patterns, such as ``u1*``, of the variables to read. By default all.
    storage_options
        Options for fsspec, such as keys, if a path is a URL.

    Returns
    -------
    xarray.Dataset
        The source's variables on (station, issue_time, lead), with the coordinate ``time``. An ensemble gives
        its mean, and its standard deviation as ``NAME_spread``. A source that states no issue time is one run
        whose ``issue_time`` is NaT.

    Examples
    --------
    >>> table = pd.DataFrame({"issue_time": "2024-06-01", "lead_hours": [0, 6], "t2m": [280, 286]})
    >>> read_weather(table, step="2h").t2m.values.ravel().tolist()
    [280.0, 282.0, 284.0, 286.0]
    """
    places = stations if stations is None or isinstance(stations, xr.Dataset) else read_positions(stations)
    interval, origin = None if step is None else parse_duration(step, "step"), None
    if places is not None and "time" in places.dims:
        interval, origin = interval or time_step(places), places.indexes["time"][0]
    patterns = split_names(variables)
    weather = StationRuns.read(source, Selection(station_table(places), patterns))
    fields = weather.runs.fields
    names = [name for name in fields if any(fnmatch.fnmatchcase(name, each) for each in patterns or "*")]
    if not names:
        raise InputError(f"The weather has only {listed(fields)}. Check `variables=`.")
    kinds = weather.find_kinds(names)
    rows = weather.on_step(kinds, interval, origin)
    rows = rows[rows[names].notna().any(axis=1)]

    # The leads of a source without issue times count from its first time.
    first = rows["time"].where(rows["issue_time"].isna()).min()
    run, issues = pd.factorize(rows["issue_time"], sort=True, use_na_sentinel=False)
    lead, leads = pd.factorize(rows["time"] - rows["issue_time"].fillna(first), sort=True)
    dims, shape = ("station", "issue_time", "lead"), (len(weather.stations), issues.size, leads.size)
    check_size(len(names), math.prod(shape))
    coords = {
        "station": ("station", weather.stations.index.to_numpy(str)),
        "issue_time": ("issue_time", issues, {"standard_name": "forecast_reference_time"}),
        "lead": ("lead", leads, {"standard_name": "forecast_period"}),
        "time": (dims[1:], np.add.outer(issues.fillna(first).values, leads.values), COORDINATE_ATTRS["time"]),
    }
    for name, values in weather.stations[POSITION].dropna(axis=1, how="all").items():
        coords[name] = "station", values.to_numpy(), COORDINATE_ATTRS[name]
    dataset = xr.Dataset(coords=coords)
    for name in rows.columns.drop(["station", "issue_time", "time"]):
        dataset[name] = dims, np.full(shape, np.nan, np.float32), weather.attrs(name, kinds, interval)
        dataset[name].values[rows["station"], run, lead] = rows[name]
    return dataset


def station_table(places: xr.Dataset | None) -> pd.DataFrame:
    """The stations' `POSITION`, NaN where unknown, and their region if they have one."""
    if places is None:
        return pd.DataFrame(columns=POSITION, dtype=float)
    columns = {name: places[name].values for name in (*POSITION, "region") if name in places.coords}
    return pd.DataFrame(dict.fromkeys(POSITION, np.nan) | columns, places.indexes["station"].astype(str))


@dataclasses.dataclass
class StationRuns:
    """A source's runs on its own steps, and the stations with the ``site`` that serves each, or NaN."""

    runs: Runs
    stations: pd.DataFrame

    @classmethod
    def read(cls, source: Source, selection: Selection) -> StationRuns:
        runs, stations = read_runs(source, selection), selection.stations
        warn(runs.findings)
        sites = pd.Index(runs.rows["site"].unique())
        stations = runs.sites.reindex(sites) if stations.empty else stations
        return cls(runs, stations.assign(site=_match_sites(stations, sites, runs.sites)))

    def find_kinds(self, names: Iterable[str], known: Mapping[str, Kind] | None = None) -> dict[str, Kind]:
        """Find what each variable's values stand for. What training has shown is ``known`` already."""
        kinds, changed = {}, dict[str, list[str]]()
        stations = list(itertools.islice(self._each_station(HOUR / 2), _STATIONS_INSPECTED))
        for name in names:
            field, earlier = self.runs.fields[name], (known or {}).get(name)
            is_stated = field.windows is not None or (earlier and earlier.reset == "stated")
            if earlier and not is_stated and field.statistic in (None, earlier.statistic):
                kinds[name] = earlier
                continue
            inspected = [(_samples(rows, name), sky) for _, rows, sky in stations if rows[name].notna().any()]
            is_plain = not inspected or self._is_direction(name)
            kinds[name] = kind = Kind("instant") if is_plain else find_kind(name, field, inspected)
            if not earlier and (text := _conversion(kind, field.windows)):
                changed.setdefault(text, []).append(name)
        if changed:
            lists = "; ".join(f"{listed(names, 20)} ({text})" for text, names in changed.items())
            note(f"These weather variables were turned into means over each step: {lists}.")
        return kinds

    def attrs(self, name: str, kinds: Mapping[str, Kind], step: pd.Timedelta | None) -> dict[str, str]:
        base = name if name in kinds else name.removesuffix(SPREAD)
        kind, field = kinds[base], self.runs.fields[base]
        statistic = "mean" if kind.statistic == "sum" or (kind.sun and step) else kind.statistic
        text = _conversion(kind, field.windows)
        attrs = {
            "long_name": f"{'' if name == base else 'ensemble spread of '}{field.description or base}",
            "units": units_of(kind, field)[0],
            "cell_methods": "time: point" if statistic == "instant" else f"time: {statistic} {OVER_STEP}",
            "comment": text and f"from {text}",
        }
        return {key: text for key, text in attrs.items() if text}

    def on_step(
        self, kinds: Mapping[str, Kind], step: pd.Timedelta | None, origin: pd.Timestamp | None
    ) -> pd.DataFrame:
        """Rows of ``station`` (a position), ``issue_time``, ``time`` and the variables, in that order.

        The steps end at ``origin`` plus whole steps, or else count from each run's start.
        """
        every, frames = self.runs.rows, []
        in_members = [name for name in kinds if every["member"][every[name].notna()].nunique() > 1]
        in_members = [name for name in in_members if not self._is_direction(name)]
        for station, rows, clear_sky in self._each_station(min(step or HOUR, HOUR / 2)):
            frame = rows if step is None else _targets(rows, step, origin, len(kinds) * len(self.stations))
            columns, wanted = {}, _samples(frame)
            for name, kind in kinds.items():
                samples, field = _samples(rows, name), self.runs.fields[name]
                if self._is_direction(name):
                    samples = samples._replace(value=np.exp(1j * np.radians(samples.value)))
                columns[name] = values = np.full(len(frame), np.nan, samples.value.dtype)
                if samples.value.size and step is None:
                    values[rows[name].notna()] = interval_values(samples, kind, field)[1]
                elif samples.value.size and step is not None:
                    seconds = int(step.total_seconds())
                    values[:] = to_step(samples, kind, field, wanted, seconds, clear_sky)
            frame = frame[KEYS[2:]].assign(**columns)
            if rows["member"].nunique() > 1:
                members = frame.groupby(KEYS[2:], dropna=False)
                spread = members[in_members].std().add_suffix(SPREAD)
                frame = pd.concat([members.mean(), spread], axis=1).reset_index()
            for name in filter(self._is_direction, kinds):
                frame[name] = np.degrees(np.angle(frame[name])).round(4) % 360
            narrow = dict.fromkeys(frame.columns[2:], np.float32)
            frames.append(frame.astype(narrow).assign(station=station).sort_values(KEYS[2:]))
        return pd.concat(frames, ignore_index=True)

    def _is_direction(self, name: str) -> bool:
        field = self.runs.fields[name]
        return is_direction(name) or (
            field.units.lower().startswith("deg") and is_direction(field.description)
        )

    def _each_station(self, step: pd.Timedelta) -> Iterator[tuple[int, pd.DataFrame, ClearSky | None]]:
        """Yield each served station's position in the table, its site's rows, and its clear sky."""
        rows = self.runs.rows
        first, last = rows["_origin"].min().floor("D") - DAY, rows["time"].max() + DAY
        edges, of_site = pd.date_range(first, last, freq=max(step, HOUR / 12)), rows.groupby("site").indices
        for row, (site, *position) in enumerate(self.stations[["site", *POSITION]].to_numpy()):
            if site in of_site:
                yield row, rows.iloc[of_site[site]], clear_sky_at(position[0], position[1], edges)


def _conversion(kind: Kind, windows: Mapping[float, float] | None) -> str:
    """Say in words what a variable was, if its values had to be changed."""
    overlapping = len(set((windows or {}).values())) < len(windows or {})
    if not (kind.statistic == "sum" or (kind.statistic == "mean" and (overlapping or kind.reset in RESETS))):
        return ""
    told = {"step": "over each step", "stated": "over the windows that the file states"}.get(kind.reset)
    return f"{kind.statistic}s {told or f'{RESETS[kind.reset]}, as the values show'}"


def _samples(rows: pd.DataFrame, name: str = "_run") -> Samples:
    known = rows[name].notna().to_numpy()
    origin, time = (
        rows[key].to_numpy("M8[ns]").view(np.int64)[known] // 10**9 for key in ("_origin", "time")
    )
    return Samples(rows["_run"].to_numpy()[known], origin, time, rows[name].to_numpy(float)[known])


def _targets(
    rows: pd.DataFrame, step: pd.Timedelta, origin: pd.Timestamp | None, series: int
) -> pd.DataFrame:
    """The ends of the steps that each run reaches, with its issue time for each."""
    last = rows.drop_duplicates("_run", keep="last")
    begins = last["_origin"] if origin is None else origin + (last["_origin"] - origin) // step * step
    counts = ((last["time"] - begins) // step + 1).to_numpy()
    check_size(1, series * counts.sum() / rows["member"].nunique())
    run = np.repeat(np.arange(counts.size), counts)
    targets = last[["_run", "_origin", "_lead", "issue_time"]].iloc[run].reset_index(drop=True)
    targets["time"] = begins.to_numpy()[run] + (np.arange(run.size) - run.searchsorted(run)) * step.to_numpy()
    return targets.assign(issue_time=(targets["time"] - targets["_lead"]).fillna(targets["issue_time"]))


def _match_sites(stations: pd.DataFrame, sites: pd.Index, positions: pd.DataFrame) -> pd.Series:
    """Give each station the site with its name or its region's, else the nearest, else the only one."""
    found = pd.Series(stations.index.where(stations.index.isin(sites)), stations.index, object)
    if "region" in stations:
        found = found.fillna(stations["region"].where(stations["region"].isin(sites)))
    positions, unmatched = positions[positions.index.isin(sites)], found.isna().to_numpy()
    if len(positions):
        rows, km = nearest_sites(positions.to_numpy(), stations)
        found = found.fillna(pd.Series(positions.index[rows], stations.index)[np.isfinite(km)])
        if (far := unmatched & np.isfinite(km) & (km > _FAR_KM)).any():
            note(
                f"The weather of {listed(stations.index[far])} is that of a place up to "
                f"{km[far].max():.0f} km away. Check the positions."
            )
    if sites.size == 1 and (sites[0] == "" or len(positions)):
        found = found.fillna(sites[0])
    if found.isna().all():
        raise InputError(
            f"The weather is for the stations {listed(sites)}, and the measurements are of "
            f"{listed(stations.index)}. Give the weather a station column with the same identifiers."
        )
    if found.isna().any():
        note(f"The weather holds nothing for {listed(found.index[found.isna()])}, so it is not used there.")
    return found
