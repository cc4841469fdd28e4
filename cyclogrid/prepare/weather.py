"""Adds a weather model's runs to a network, on its stations and step.

``weather`` is on (station, weather_variable, weather_run, weather_time). For each time, ``weather_run``
counts the runs that cover it, the latest first, and ``weather_lead`` says how many steps before that time
each was delivered. The axis is the weather's own, so it reaches past the last measurement and outlasts
any cut of ``time``.
"""

import dataclasses
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import block_sizes, is_lazy
from cyclogrid.core.durations import DAY, HOUR, Duration, format_duration, parse_duration
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import time_step
from cyclogrid.core.notes import note
from cyclogrid.core.paths import as_path
from cyclogrid.prepare.weather_variables import (
    AT_NEIGHBOUR,
    add_neighbours,
    add_wind_speeds,
    encode_directions,
)
from cyclogrid.reading.tables.sources import input_files
from cyclogrid.reading.weather.formats import Selection, check_size
from cyclogrid.reading.weather.intervals import Field, Kind
from cyclogrid.reading.weather.runs import SPREAD, StationRuns, station_table
from cyclogrid.reading.weather.sources import MAX_LEAD, Source

Runs = Source
WEATHER = ("weather", "weather_lead", "weather_origin")
_STORED = ("path", "delay", "lead", "accumulated", "kinds")


@dataclass(frozen=True)
class WeatherSource:
    """The part of a recipe that says where the weather comes from, and when each run may be used."""

    path: str | list[str] | None = None
    delay: str | None = None
    lead: str | None = None
    accumulated: Sequence[str] | None = None
    """None if there are no runs. Models without ``kinds`` list their sums since the run began here."""
    kinds: Mapping[str, Sequence[str]] | None = None
    """Each variable's `Kind`. It is found in training, since one live run may not show it."""
    given: Any = field(default=None, compare=False, repr=False)
    """The source as the caller gave it, or the `StationRuns` that were read from it."""
    live: tuple[pd.Timestamp, pd.Timestamp, pd.Timestamp] | None = None

    def updated(
        self,
        runs: Source | None,
        delay: Duration | None = None,
        lead: Duration | None = None,
        train: xr.Dataset | None = None,
    ) -> WeatherSource:
        """A copy with the arguments that are not None. With ``train``, the runs are read for a fit."""
        source = dataclasses.replace(self, delay=_text(delay, self.delay), lead=_text(lead, self.lead))
        if runs is None:
            if delay is not None and self.accumulated is None:
                raise InputError(
                    "`weather_delay=` is the delay of a weather model's runs. Give `weather=` too."
                )
            return source
        source = dataclasses.replace(source, path=_path_of(runs), given=runs)
        if train is None:
            return source
        weather = StationRuns.read(runs, Selection(station_table(train)))
        is_dated = weather.runs.rows["issue_time"].notna()
        if lead is not None and is_dated.all():
            note(
                "The weather states its issue times, so `weather_lead=` has no effect. See `weather_delay=`."
            )
        if delay is not None and not is_dated.any():
            note("The weather states no issue time, so `weather_delay=` has no effect. See `weather_lead=`.")
        kinds = weather.find_kinds(weather.runs.fields)
        return dataclasses.replace(source, accumulated=(), kinds=kinds, given=weather)

    def as_of(self, issue: pd.Timestamp, last_target: pd.Timestamp, now: pd.Timestamp) -> WeatherSource:
        """The source for a live forecast, which may use what has come by ``now`` although the meters lag."""
        return dataclasses.replace(self, live=(issue, last_target, now))

    def added_to(self, network: xr.Dataset) -> xr.Dataset:
        if "weather" in network:
            return network
        if self.accumulated is None:
            if self.lead is not None and not network.attrs.get("weather_columns"):
                note("The data have no `weather_columns=`, so `weather_lead=` has no effect.")
            return add_weather_columns(network, lead=self.lead)
        if network.attrs.get("weather_columns"):
            raise InputError("`weather=` and `weather_columns=` exclude each other. Give one of them.")
        if self.given is None and not _exists(self.path):
            note("The model was fitted with a weather model, and gets no `weather=`, so it does without.")
            return network
        weather, kinds = self._read(network)
        times, rows = network.indexes["time"], weather.runs.rows
        near = rows["issue_time"].fillna(rows["time"]).between(times[0] - MAX_LEAD, times[-1] + MAX_LEAD)
        if not (near & (rows["time"] >= times[0] - DAY) & rows["site"].isin(weather.stations["site"])).any():
            note(
                f"The weather covers {rows['time'].min()} to {rows['time'].max()}, and the measurements "
                f"{times[0]} to {times[-1]}, so it is not used. Give runs of the same period."
            )
            return network
        weather = StationRuns(dataclasses.replace(weather.runs, rows=rows[near]), weather.stations)
        rows = weather.on_step(kinds, time_step(network), times[0])
        return _add_runs(network, rows, self._steps_ahead(rows, time_step(network)))

    def to_json(self) -> str | None:
        stored = {name: getattr(self, name) for name in _STORED if getattr(self, name) is not None}
        return json.dumps(stored) if stored else None

    def _read(self, network: xr.Dataset) -> tuple[StationRuns, dict[str, Kind]]:
        known = {name: Kind(*kind) for name, kind in (self.kinds or {}).items()}
        if isinstance(self.given, StationRuns):
            return self.given, known
        source = self.path if self.given is None else self.given
        weather = StationRuns.read(source, Selection(station_table(network), list(known)))
        runs = weather.runs
        if self.kinds is not None:
            names = [name for name in runs.fields if name.removesuffix(SPREAD) in known]
            return weather, weather.find_kinds(names or runs.fields, known)
        # Earlier releases took each column by its whole heading, and converted no unit.
        headings = {name: each.heading or name for name, each in runs.fields.items()}
        runs.rows, runs.fields = runs.rows.rename(columns=headings), dict.fromkeys(headings.values(), Field())
        sums = dict.fromkeys(self.accumulated or (), Kind("sum", "run"))
        return weather, {name: sums.get(name, Kind("instant")) for name in runs.fields}

    def _steps_ahead(self, rows: pd.DataFrame, step: pd.Timedelta) -> np.ndarray:
        """How many steps before its time each row is known."""
        delivered = rows["issue_time"] + _delay(self.delay)
        lead = None if self.lead is None else parse_duration(self.lead, "weather lead")
        if self.live:
            issue, last_target, now = self.live
            # Runs from after the last target show an archive that is being replayed.
            if not (rows["issue_time"] > last_target).any():
                delivered = delivered.mask(delivered.between(issue, now), issue)
            if lead is None or issue + lead < last_target:
                delivered = delivered.fillna((rows["time"] - (lead or step)).clip(upper=issue))
        if lead is not None:
            delivered = delivered.fillna(rows["time"] - lead)
        if delivered.isna().any():
            raise InputError(
                "The weather states no issue time. Add one, or give `weather_lead=`: how long before their "
                "time its values are known."
            )
        return ((rows["time"] - delivered) // step).to_numpy()


def _text(span: Duration | None, default: str | None) -> str | None:
    return default if span is None else span if isinstance(span, str) else format_duration(span)


def _path_of(source: Any) -> Any:
    if isinstance(source, pd.DataFrame | xr.Dataset | xr.DataArray):
        return None
    return (
        list(map(_path_of, source)) if isinstance(source, list | tuple) else str(as_path(source).absolute())
    )


def _exists(path: str | list[str] | None) -> bool:
    try:
        return bool(path and input_files(path))
    except InputError:
        return False


def _add_runs(network: xr.Dataset, rows: pd.DataFrame, ahead: np.ndarray) -> xr.Dataset:
    times = pd.date_range(rows["time"].min(), rows["time"].max(), freq=time_step(network), unit="ns")
    column, station = times.get_indexer(rows["time"]), rows["station"].to_numpy()
    rank, lead = _ranks(column, ahead)
    names = rows.columns.drop(["station", "issue_time", "time"])
    check_size(1, names.size * network.sizes["station"] * lead.size)
    # Runs that are delivered within one step share a rank. The rows are in order, so the newest stays.
    variables = {}
    for name, values in encode_directions({name: rows[name].to_numpy() for name in names}).items():
        known = np.isfinite(values)
        variables[name] = np.full((network.sizes["station"], *lead.shape), np.nan, np.float32)
        variables[name][station[known], rank[known], column[known]] = values[known]
    issued = np.full(lead.shape, "NaT", "M8[ns]")
    np.fmax.at(issued, (rank, column), rows["issue_time"].to_numpy("M8[ns]"))
    dims, attrs = ("weather_run", "weather_time"), {"long_name": "start of the weather model's run"}
    return _attach(network, variables, lead, times).assign(weather_issue_time=(dims, issued, attrs))


def add_weather_columns(network: xr.Dataset, *, lead: Duration | None) -> xr.Dataset:
    """The network with its weather columns as one run, whose values are known ``lead`` before their time."""
    names = network.attrs.get("weather_columns", "").split()
    if not names:
        return network
    if lead is None:
        raise InputError(
            "The weather columns need `weather_lead=`: how long before their time they are known."
        )
    steps = parse_duration(lead, "weather lead") // time_step(network)
    check_size(len(names), network.sizes["station"] * network.sizes["time"])
    columns = network[names].transpose("station", "time")
    variables = encode_directions({name: columns[name].data[:, np.newaxis] for name in names})
    rest = network.drop_vars(names).copy()
    del rest.attrs["weather_columns"]
    return _attach(rest, variables, np.full((1, network.sizes["time"]), steps), network.indexes["time"])


def warn_of_lacking_weather(network: xr.Dataset, wanted: Iterable[str]) -> None:
    if not network["weather_lead"].sel(weather_time=slice(*network.indexes["time"][[0, -1]])).size:
        note("The weather has no run for the period in use. For a fit, it must cover the training.")
    given = network.indexes["weather_variable"]
    if lacking := [name for name in wanted if name not in given and AT_NEIGHBOUR not in name]:
        note(f"The weather lacks {listed(lacking)}, which the model was fitted with. Keep the same columns.")


def _delay(delay: Duration | None) -> pd.Timedelta:
    is_zero = not delay or (isinstance(delay, str) and set(filter(str.isdigit, delay)) == {"0"})
    return 0 * HOUR if delay is None or is_zero else parse_duration(delay, "weather delay")


def _ranks(column: np.ndarray, ahead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's rank among the deliveries for its time, latest first, and the leads on (rank, time)."""
    span = np.ptp(ahead) + 1
    pairs, pair_of = np.unique(column * span + ahead - ahead.min(), return_inverse=True)
    columns = pairs // span
    ranks = np.arange(pairs.size) - np.searchsorted(columns, columns)
    lead = np.full((ranks.max() + 1, columns[-1] + 1), np.nan)
    lead[ranks, columns] = pairs % span + ahead.min()
    return ranks[pair_of], lead


def _attach(
    network: xr.Dataset, variables: dict[str, np.ndarray], lead: np.ndarray, times: pd.DatetimeIndex
) -> xr.Dataset:
    variables, origin = add_neighbours(add_wind_speeds(variables), network)
    dims = ("station", "weather_variable", "weather_run", "weather_time")
    values = np.stack([array.astype(np.float32, copy=False) for array in variables.values()], axis=1)
    weather = xr.Dataset(
        {
            "weather": (dims, values, {"long_name": "forecast of the weather model"}),
            "weather_lead": (dims[2:], lead.astype(np.float32), {"long_name": "steps since delivery"}),
            "weather_origin": (dims[:2], origin, {"long_name": "code of the station that it is for"}),
        },
        {"weather_variable": list(variables), "weather_time": times.values},
    )
    if is_lazy(network, weather):
        weather = weather.chunk(dict.fromkeys(dims, -1) | {"station": block_sizes(network)})
    return network.assign(weather)
