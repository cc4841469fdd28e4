"""Gathers the files of a weather source, in any format, into one table of runs."""

import functools
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed, delayed

from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import Damage, Finding
from cyclogrid.core.paths import AnyPath, PathName, read_range
from cyclogrid.core.relay import OpenedFile, file_stamp, open_file
from cyclogrid.core.stores import DamagedError, local_copy
from cyclogrid.core.tasks import compute
from cyclogrid.reading.schema.units import parse_unit
from cyclogrid.reading.stores.opening import is_packed_store, open_store
from cyclogrid.reading.tables.formats import parse_tables, table_from_frame
from cyclogrid.reading.tables.sources import (
    Opener,
    TableSource,
    UnreadableError,
    input_files,
    is_store,
    sources_in,
)
from cyclogrid.reading.weather.formats import KEYS, Runs, Selection, check_size, from_dataset, from_table
from cyclogrid.reading.weather.grib import from_grib
from cyclogrid.reading.weather.intervals import Field

type Source = PathName | Sequence[PathName] | pd.DataFrame | xr.Dataset | xr.DataArray
# Past the range of any weather model, so such a row has a damaged stamp.
MAX_LEAD = pd.Timedelta(days=46)
_GRIB_REACH = 256


def read_runs(source: Source, selection: Selection) -> Runs:
    """Read the source's values on its own steps. The rows gain the columns of `_number_runs`."""
    if isinstance(source, pd.DataFrame):
        return _merge([from_table(table_from_frame(source, "The DataFrame of weather", ""), selection)])
    if isinstance(source, xr.Dataset | xr.DataArray):
        dataset = source if isinstance(source, xr.Dataset) else source.to_dataset(name=source.name or "value")
        return _merge(from_dataset(dataset, "The xarray object of weather", selection))
    files = [file for file in input_files(source) if file.suffix not in (".idx", ".index")]
    parts = [part for file in files for part in _unless_damaged(_open_file, file, selection)]
    results = compute(*(part for part in parts if isinstance(part, Delayed)))
    return _merge([part for each in (parts, *results) for part in each if not isinstance(part, Delayed)])


def _unless_damaged(read: Callable[[Any, Selection], Any], source: Any, selection: Selection) -> list[Any]:
    """A file that cannot be read costs only itself."""
    try:
        return read(source, selection)
    except (UnreadableError, DamagedError) as error:
        return [Damage("file", str(error), str(getattr(source, "path", source)))]


def _open_file(path: AnyPath, selection: Selection) -> list[Any]:
    """Read a store's cells now, block by block, and make a task for each other file."""

    def task(read: Callable[[Any, Selection], Any], source: Any) -> Delayed:
        return delayed(functools.partial(_unless_damaged, read, source, selection), name="read-weather")()

    if is_store(path):
        return _read_store(path, selection)
    file = open_file(path, file_stamp)
    if path.suffix not in (".csv", ".json") and _is_grib(file.run(read_range, file.path, 0, _GRIB_REACH)):
        return [task(_read_grib, file)]
    parts: list[Any] = []
    for member in sources_in(path):
        is_stored = is_packed_store(member)
        parts += _unless_damaged(_read_store, member, selection) if is_stored else [task(_read_bytes, member)]
    return parts


def _read_store(source: AnyPath | TableSource, selection: Selection) -> list[Runs]:
    with open_store(source, decode_times=False, decode_timedelta=False) as dataset:
        return from_dataset(dataset, str(source), selection)


def _read_grib(file: OpenedFile, selection: Selection) -> list[Runs]:
    def read() -> Runs:
        with local_copy(file.path) as local:
            return from_grib(local, str(file.path), selection)

    return [file.run(read)]


def _read_bytes(source: TableSource, selection: Selection) -> list[Runs]:
    with Opener() as opener:
        data = opener.read(source)
    if not _is_grib(data):
        return [from_table(table, selection) for table in parse_tables(data, str(source), source.stem)]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "unpacked.grib").write_bytes(data)
        return [from_grib(Path(folder, "unpacked.grib"), str(source), selection)]


def _is_grib(data: bytes) -> bool:
    # The eighth byte of a message is its edition. A bulletin's heading may stand before it.
    return re.search(rb"(?s)GRIB...[\x01\x02]", data[:_GRIB_REACH]) is not None


def _merge(parts: Sequence[Runs | Damage]) -> Runs:
    findings: list[Finding] = [part for part in parts if isinstance(part, Damage)]
    if not (read := [part for part in parts if isinstance(part, Runs)]):
        raise InputError(str(findings[0]) if findings else "The weather holds no data files. Check the path.")
    findings += [finding for part in read for finding in part.findings]
    fields: dict[str, Field] = {}
    for label, field in (item for part in read for item in part.fields.items()):
        first = fields.setdefault(label, field)
        if len({parse_unit(first.units), parse_unit(field.units)} - {None}) > 1:
            raise InputError(
                f"The weather gives {label} in {first.units} and in {field.units}. Use one unit."
            )
        if first.windows is not None:
            first.windows |= field.windows or {}
    check_size(len(fields), sum(len(part.rows) for part in read))
    rows = pd.concat([part.rows for part in read], ignore_index=True).dropna(how="all", subset=list(fields))
    rows = _drop_conflicts(_drop_stray_times(rows.astype({"site": str}), findings), findings)
    plain = [label.partition("__")[0] for label in fields]
    names = {
        label: name if plain.count(name) == 1 else label for label, name in zip(fields, plain, strict=True)
    }
    sites = pd.concat([part.sites for part in read]).astype(float)
    fields = {names[label]: field for label, field in fields.items()}
    return Runs(
        _number_runs(rows.rename(columns=names), fields), fields, sites[~sites.index.duplicated()], findings
    )


def _drop_stray_times(rows: pd.DataFrame, findings: list[Finding]) -> pd.DataFrame:
    lead, zero = rows["time"] - rows["issue_time"], 0 * HOUR
    if (lead == zero).all() and rows["time"].nunique() > 1:
        rows, lead = rows.assign(issue_time=pd.NaT), lead * np.nan  # an analysis, such as ERA5
    sound = lead.between(zero, MAX_LEAD) | rows["issue_time"].isna()
    sound &= rows["time"].dt.year.between(1900, 2200)
    if not sound.any() or ((lead < zero).any() and not (lead > zero).any()):
        raise InputError(
            f"The weather has no value within {MAX_LEAD.days} days after its issue time. "
            "Check that the issue times and the times are not swapped."
        )
    if not sound.all():
        detail = f"The weather for {rows['time'][~sound].iloc[0]} is before its run, or too long after it."
        findings.append(Damage("stray time", detail, count=int((~sound).sum())))
    return rows[sound].astype({"issue_time": "M8[ns]", "time": "M8[ns]"})


def _drop_conflicts(rows: pd.DataFrame, findings: list[Finding]) -> pd.DataFrame:
    """Merge rows with the same keys. Where they give a variable two different values, it is missing."""
    repeated = rows.duplicated(KEYS, keep=False)
    if not repeated.any():
        return rows
    groups = rows[repeated].groupby(KEYS, dropna=False)
    lowest, highest = groups.min(), groups.max()
    clashes = lowest.index[(lowest < highest).any(axis=1)]
    if clashes.size:
        site, _, issue, time = clashes[0]
        run = "" if pd.isna(issue) else f" in the run of {issue}"
        problem = f"The weather has different values for station {site!r} at {time}{run}"
        if 2 * clashes.size > lowest.index.size + (~repeated).sum():
            raise InputError(
                f"{problem}, as for most times. Add a station column or the issue times, or keep one model."
            )
        findings.append(Damage("two values", f"{problem}. Keep one.", count=clashes.size))
    return pd.concat([rows[~repeated], lowest.where(lowest == highest).reset_index()])


def _number_runs(rows: pd.DataFrame, fields: Mapping[str, Field]) -> pd.DataFrame:
    """Sort the rows into series along time. Add each one's number as ``_run``, and its start as ``_origin``.

    A series is usually a run. But where runs give only one value a day, and the times are closer than that,
    the values of each lead form a series. That lead is added as ``_lead``.
    """
    lead = rows["time"] - rows["issue_time"]
    leads, times = (np.diff(np.sort(each.dropna().unique().to_numpy())) for each in (lead, rows["time"]))
    by_lead = (
        (leads >= DAY).all() and (times < DAY).any() and not any(each.windows for each in fields.values())
    )
    rows = rows.assign(_lead=lead.where(np.full(len(rows), by_lead)))
    run = rows.groupby([*KEYS[:2], "_lead" if by_lead else "issue_time"], dropna=False).ngroup()
    rows = rows.assign(_run=run).sort_values(["_run", "time"], ignore_index=True)
    midnight = rows.groupby("_run")["time"].transform("first").dt.ceil("D") - DAY
    return rows.assign(_origin=midnight if by_lead else rows["issue_time"].fillna(midnight))
