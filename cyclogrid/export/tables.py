"""CSV tables that programs and spreadsheets both read safely."""

import math
import re
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.atomic_write import atomic_write
from cyclogrid.core.errors import InputError
from cyclogrid.core.paths import PathName
from cyclogrid.verify.metrics import score_columns

MAX_ROWS = 50_000_000
_ROWS_AT_ONCE = 500_000
_LABELS = ("method", "horizon", "quantile", "station", "issue_time", "time")
_STATION_COLUMNS = ("name", "latitude", "longitude", "used", "usable_fraction", "reason")
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_table(frame: pd.DataFrame, path: PathName) -> None:
    """Write a UTF-8 CSV file, with the frame's index if it has a name.

    Booleans are ``true`` and ``false``, times are ISO 8601 in UTC, and a duration column ``x`` becomes
    ``x_minutes``. Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    _write([frame], path)


def write_score_tables(scores: xr.Dataset, folder: Path) -> None:
    """Write ``scores.csv`` and ``stations.csv`` into a folder."""
    write_tidy(score_columns(scores), folder / "scores.csv")
    columns = {name: scores[name].values if name in scores.coords else None for name in _STATION_COLUMNS}
    table = pd.DataFrame(columns, scores.indexes["station"]).round({"usable_fraction": 4})
    write_table(table, folder / "stations.csv")


def write_tidy(dataset: xr.Dataset, path: PathName) -> None:
    """Write a row for each combination of the dimensions, and a column for each variable."""
    # Neither sums kept for the intervals of skill nor a map's projection belong in the table.
    dataset = dataset.drop_dims(["block", "start_end"], errors="ignore").drop_vars("crs", errors="ignore")
    dataset = _spread_quantiles(dataset)
    dims = max((variable.dims for variable in dataset.data_vars.values()), key=len, default=())
    misfits = [str(name) for name, variable in dataset.data_vars.items() if set(variable.dims) - set(dims)]
    if misfits or not dims:
        raise InputError(
            f"{path} would be one table, and {', '.join(misfits) or 'the data'} cannot share its rows. "
            "Select variables with the same dimensions, or save as .nc."
        )
    rows = math.prod(dataset.sizes[dim] for dim in dims)
    if rows > MAX_ROWS:
        raise InputError(
            f"{path} would have {rows:,} rows, and the limit for CSV is {MAX_ROWS:,}. Save as .nc or .zarr."
        )
    kept = [name for name in _LABELS if name in dataset.coords and set(dataset[name].dims) <= set(dims)]
    labels = [*(name for name in kept if not dataset[name].dims), *dims]
    labels += [name for name in kept if name not in labels]
    if "issue_time" in labels:
        # Forecasts read best place by place, each from its issue time onward.
        ranks = {"method": -1, "issue_time": 1, "time": 2, "horizon": 3, "quantile": 4}
        labels.sort(key=lambda name: ranks.get(str(name), 0))
    dataset = dataset.drop_vars(set(dataset.coords) - set(labels))
    dataset = dataset.assign_coords({dim: dataset[dim] for dim in dims}).compute()
    frames = _frames(dataset, [name for name in labels if name in dims])
    _write((frame.reset_index()[[*labels, *dataset.data_vars]] for frame in frames), path)


def _spread_quantiles(dataset: xr.Dataset) -> xr.Dataset:
    """Give each quantile a column where only some variables have quantiles, as in scores."""
    if all("quantile" in variable.dims for variable in dataset.data_vars.values()):
        return dataset
    columns: dict[Hashable, xr.DataArray] = {}
    for name, variable in dataset.data_vars.items():
        if "quantile" in variable.dims:
            for level in variable["quantile"].values:
                prefix = "q" if name == "quantiles" else f"{name}_"
                columns[f"{prefix}{level:g}"] = variable.sel(quantile=level, drop=True)
        else:
            columns[name] = variable
    return xr.Dataset(columns)


def _frames(dataset: xr.Dataset, dims: list[Hashable], depth: int = 0) -> Iterator[pd.DataFrame]:
    """Yield the table in pieces, since its labels take far more memory than its values."""
    inner = math.prod(dataset.sizes[dim] for dim in dims[depth + 1 :])
    stride = max(1, _ROWS_AT_ONCE // max(1, inner))
    for start in range(0, max(1, dataset.sizes[dims[depth]]), stride):
        piece = dataset.isel({dims[depth]: slice(start, start + stride)})
        if inner > _ROWS_AT_ONCE:
            yield from _frames(piece, dims, depth + 1)
        else:
            yield piece.to_dataframe(dim_order=dims)


def _write(frames: Iterable[pd.DataFrame], path: PathName) -> None:
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(frames):
            flat = frame.reset_index(drop=not any(frame.index.names))
            columns = pd.concat([_cells(column) for _, column in flat.items()], axis=1)
            # With this line ending, a lone carriage return in a text is quoted too and cannot start a row.
            columns.to_csv(file, index=False, header=number == 0, lineterminator="\r\n")


def _cells(column: pd.Series) -> pd.Series:
    column = column.rename(_cell(str(column.name)))
    if column.dtype.kind in "fiu":
        return column
    codes, distinct = pd.factorize(column)
    if column.dtype.kind == "m":
        column = column.rename(f"{column.name}_minutes")
        texts = [f"{minutes:.12g}" for minutes in distinct / pd.Timedelta(minutes=1)]
    elif column.dtype.kind == "M":
        times = pd.to_datetime(distinct, utc=True).tz_localize(None)
        unit = "s" if (times == times.floor("s")).all() else "us"
        texts = np.datetime_as_string(times.values, unit, "UTC").tolist()  # type: ignore[call-overload]
    else:
        texts = [_cell(value) for value in distinct]
    # Missing values have the code -1, which picks the last text.
    return pd.Series(np.array([*texts, ""], object)[codes], name=column.name, dtype=object)


def _cell(value: object) -> str:
    text = str(value)
    if isinstance(value, bool | np.bool_):
        return text.lower()
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
