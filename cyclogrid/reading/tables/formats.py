"""Opening tables in any file format."""

import datetime
import io
import json
import re
from typing import Any

import pandas as pd
import pyarrow as pa

from cyclogrid.core.notes import Damage, Finding
from cyclogrid.core.paths import PathName
from cyclogrid.reading.schema.vocabulary import group_by_role
from cyclogrid.reading.tables.delimited import decode, parse_delimited, transcode_utf16
from cyclogrid.reading.tables.sources import Opener, UnreadableError, input_files, sources_in
from cyclogrid.reading.tables.table import Table, table_from_rows

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_tables(
    source: PathName | list[PathName] | pd.DataFrame, frame_name: str, findings: list[Finding]
) -> list[Table]:
    """Open the tables of a DataFrame, or of files, folders, patterns and zips.

    Messages call a DataFrame ``frame_name``. An unreadable file is added to ``findings`` and skipped, and is
    an error only if no table is left.
    """
    if isinstance(source, pd.DataFrame):
        return [table_from_frame(source, frame_name, "")]
    tables, errors = [], []
    with Opener() as opener:
        for file in [file for path in input_files(source) for file in sources_in(path)]:
            try:
                tables += parse_tables(opener.read(file), str(file), file.stem)
            except UnreadableError as error:
                errors.append(error)
                findings.append(Damage("file", str(error), str(file)))
    if not tables:
        raise errors[0]
    return tables


def parse_tables(data: bytes, origin: str, stem: str) -> list[Table]:
    """Tell a file's format by its content, and return its table, or one for each sheet of a workbook."""
    if data.startswith(b"PAR1"):
        return [_parse_parquet(data, origin, stem)]
    if data.startswith(_WORKBOOK_MARKS):
        return _parse_workbook(data, origin, stem)
    data = transcode_utf16(data)
    start = data[:4096].lstrip()
    if not start:
        raise UnreadableError(f"{origin} is empty. Remove it or fetch it again.")
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", start.rstrip(b"\0"))) > len(start) / 20:
        raise UnreadableError(
            f"{origin} is not a table. Give CSV, Excel, Parquet or JSON, or NetCDF outside any archive."
        )
    if start.startswith(b"{") or (start.startswith(b"[") and start[1:].lstrip().startswith((b"{", b"]"))):
        return _parse_json(decode(data), origin, stem)
    # Loggers pad with NUL, and old programs close a file with Ctrl-Z.
    return [parse_delimited(data.replace(b"\0", b"").rstrip(b"\x1a"), origin, stem)]


def table_from_frame(frame: pd.DataFrame, origin: str, stem: str) -> Table:
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([" ".join(map(str, levels)) for levels in frame.columns], axis=1)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    names = [str(name).strip() for name in frame.columns]
    return Table(origin, stem, names, lambda wanted: [_to_arrow(frame.iloc[:, index]) for index in wanted])


def _to_arrow(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    try:
        cells = pa.array(column, from_pandas=True)
    except pa.ArrowInvalid, pa.ArrowTypeError:
        cells = pa.array(["" if pd.isna(value) else _as_text(value) for value in column])
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    return cells.cast(pa.string()) if pa.types.is_null(cells.type) else cells


def _parse_parquet(data: bytes, origin: str, stem: str) -> Table:
    try:
        return table_from_frame(pd.read_parquet(io.BytesIO(data)), origin, stem)
    except (pa.ArrowException, OSError) as error:
        raise UnreadableError(f"{origin} is not a whole Parquet file. Write it again.") from error


def _parse_workbook(data: bytes, origin: str, stem: str) -> list[Table]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            name: book.get_sheet_by_name(name, load_merged_cells=False).to_python()
            for name in book.sheet_names
        }
    except CalamineError as error:
        raise UnreadableError(
            f"{origin} is not a whole workbook ({error}). Save it again, or unpack it if it is an archive."
        ) from error
    tables = {}
    for name, rows in sheets.items():
        try:
            texts = [[_as_text(cell) for cell in row] for row in rows]
            tables[name] = table_from_rows(texts, f"{origin} (sheet {name})", name)
        except UnreadableError:
            continue
    if not tables:
        raise UnreadableError(f"{origin} has no sheet with a header row and data below it. Add them.")
    for name, table in tables.items():
        if len(tables) == 1 or name.isdigit():
            table.stem = stem
    return list(tables.values())


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"  # a workbook's precision
    if isinstance(cell, datetime.timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return str(cell).strip()


def _parse_json(text: str, origin: str, stem: str) -> list[Table]:
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError:
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        found = _find_frames(document, {})
    except (ValueError, RecursionError) as error:
        raise UnreadableError(f"{origin} is not whole JSON ({error}). Fetch it again.") from error
    if not found:
        raise UnreadableError(f"{origin} holds no list of records. Write one object for each row.")
    tables = []
    for number, (frame, around) in enumerate(found):
        table = table_from_frame(frame, origin, stem if len(found) == 1 else f"{stem}_{number}")
        table.preamble = [
            [key, str(item)] for key, item in around.items() if isinstance(item, str | float | int)
        ]
        units = around["units"] if isinstance(around.get("units"), dict) else {}
        table.units = [str(units.get(name, "")).removeprefix("iso8601") for name in table.names]
        tables.append(table)
    return tables


def _find_frames(node: Any, around: dict[str, Any]) -> list[tuple[pd.DataFrame, dict[str, Any]]]:
    """Find the longest list of records or object of columns, with the fields of the objects around it.

    A list of objects that each hold such a series gives one frame for each.
    """
    if isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
        timed = {"time", "clock"} & set(group_by_role(list(node[0])))
        if not timed and any(len(frame) > 1 for frame, _ in _find_frames(node[0], around)):
            return [found for item in node for found in _find_frames(item, around)]
        nested = any(isinstance(item, dict) for item in node[0].values())
        return [(pd.json_normalize(node) if nested else pd.DataFrame(node), around)]
    if not isinstance(node, dict):
        return []
    around = around | node
    choices = [
        _find_frames(item, around | ({"units": node[f"{key}_units"]} if f"{key}_units" in node else {}))
        for key, item in node.items()
    ]
    lists = {key: item for key, item in node.items() if item and isinstance(item, list)}
    columns = {key: item for key, item in lists.items() if not isinstance(item[0], dict | list)}
    if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
        choices.append([(pd.DataFrame(columns), around)])
    return max(choices, key=lambda found: sum(len(frame) for frame, _ in found), default=[])
