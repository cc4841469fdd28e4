"""Delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import re
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from cyclogrid.reading.schema.vocabulary import group_by_role
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.tables.table import HEAD_LINES, Row, Table, find_header, is_data, is_summary

_ESCAPED = re.compile("[\udc80-\udcff]")
_ESCAPED_RUN = re.compile("[\udc80-\udcff](?:[@-~]?[^\x00-\x7f]){3}")
_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

_FIRST_LOOK_LINES = 24
_HEAD_BYTES = 2**22
_NUMERIC_LINE = re.compile(rb"[^#]{0,80}?\d\d\D{0,3}\d\d")
_LINE = re.compile(rb"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+")
_SINGLE_QUOTED = re.compile(rb"""(?m)((?:^|[,;\t|]) *)'([^'"\n]*)'(?= *(?:[,;\t|]|\r?$))""")

# Rows of another length are damage while they are this rare, and the file's own style otherwise.
_RARE_SHARE, _RARE_COUNT = 0.05, 2
_MOST_SET_ASIDE = 10_000


def transcode_utf16(data: bytes) -> bytes:
    """Convert UTF-16 and UTF-32 to UTF-8, and drop any byte-order mark."""
    encoding = next((name for mark, name in _WIDE_MARKS.items() if data.startswith(mark)), None)
    even, odd = data[0:400:2], data[1:400:2]
    if encoding is None and odd.count(0) > 0.8 * len(odd) and not even.count(0):
        encoding = "utf-16-le"
    elif encoding is None and even.count(0) > 0.8 * len(even) and not odd.count(0):
        encoding = "utf-16-be"
    if encoding:
        data = data.decode(encoding, errors="replace").encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    return data


def decode(data: bytes) -> str:
    """Decode UTF-8. Any other byte is read as Windows-1252, since files often mix the two."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape")
    for escape in set(_ESCAPED.findall(text)):
        byte = escape.encode(errors="surrogateescape")
        text = text.replace(escape, byte.decode("cp1252", errors="ignore") or byte.decode("latin-1"))
    return text


def is_other_code_page(data: bytes) -> bool:
    """Whether bytes outside UTF-8 come in runs, as in Cyrillic or Asian text and never in Western."""
    return not data.isascii() and bool(_ESCAPED_RUN.search(data.decode(errors="surrogateescape")))


def parse_delimited(data: bytes, origin: str, stem: str) -> Table:
    lines = _read_head(data)
    if (
        (head := b"".join(lines)).count(b"'") >= len(lines)
        and b'"' not in head
        and _SINGLE_QUOTED.search(head)
    ):
        data = _SINGLE_QUOTED.sub(rb'\1"\2"', data)
        lines = _read_head(data)
    texts = [decode(line).rstrip("\r\n") for line in lines]
    separator = _detect_separator(texts)
    rows = [split_line(text, separator) for text in texts]
    table, first = find_header(rows, origin, stem)
    sample = [row for row in rows[first:][:_FIRST_LOOK_LINES] if is_data(row)] or [rows[first]]
    # A quoted cell with a line break may begin a line earlier.
    first -= all(text.count('"') % 2 for text in texts[first - 1 : first + 1])
    body = data[sum(map(len, lines[:first])) :]
    garbled = any(map(is_other_code_page, lines))
    if not body.isascii():
        garbled, body = garbled or is_other_code_page(body), decode(body).encode()
    if separator == " ":
        body = re.sub(rb"(?m)^ +| +(?=\r?$)", b"", re.sub(rb"[ \t]+", b" ", body))
    width = statistics.mode(map(len, sample))
    table.separator, table.sample = separator, [row for row in sample if len(row) == width]
    if _spaced_name_column(table) is not None:
        width = len(table.names)
    elif width == len(table.names) + 1 and all(row[-1] for row in table.sample):
        _name_extra_column(table)
    elif all(any(row[len(table.names) :]) for row in table.sample):
        raise _too_many_cells(table, table.sample[0])
    table.fetch = Body(body, width, rows[:first], table).columns
    if garbled:
        table.warnings.append(
            f"{origin} is neither Unicode nor Western European text, so names in it may be garbled. "
            "Save it as UTF-8."
        )
    return table


def _read_head(data: bytes) -> list[bytes]:
    """Take enough lines to get past the header and see some data."""
    lines: list[bytes] = []
    numeric = 0
    for match in _LINE.finditer(data, 0, _HEAD_BYTES):
        lines.append(match[0])
        line = match[0][:200]
        # Counted while they run on, since titles and legends hold numbers too.
        numeric = numeric + 1 if _NUMERIC_LINE.match(line) else numeric if line.isspace() else 0
        if numeric >= _FIRST_LOOK_LINES or len(lines) >= HEAD_LINES:
            break
    return lines


def _detect_separator(lines: list[str]) -> str:
    last = [line for line in lines if line.strip() and not line.startswith("#")][-20:]
    last = [re.sub(r'"[^"]*"', "", line) if '"' in line else line for line in last]
    shares = {mark: sum(mark in line for line in last) for mark in "\t;|,"}
    most = max(shares.values())
    if 3 * most < len(last):
        return " "
    mark = next(mark for mark, share in shares.items() if share >= 0.7 * most)
    if mark != ",":
        return mark
    # Commas that the header lacks are decimal marks in columns parted by spaces.
    worded = [line for line in lines if re.search(r"[^\W\d]{2}", line)]
    return " " if worded and not any("," in line for line in worded) else mark


def _spaced_name_column(table: Table) -> int | None:
    """Find the column of names in a table parted by spaces, where one name may spread over several cells."""
    return group_by_role(table.names).get("name", [None])[0] if table.separator == " " else None


def _name_extra_column(table: Table) -> None:
    """Name a column that the header lacks: the time in a stamp that a space has split, or R's row names."""
    clocks = [i for i, cell in enumerate(table.sample[0]) if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", cell)]
    if table.separator == " " and clocks:
        at, name = clocks[0], "time of day"
    elif all(row[0] == str(number) for number, row in enumerate(table.sample, 1)):
        at, name = 0, ""
    else:
        raise _too_many_cells(table, table.sample[0])
    table.names.insert(at, name)
    table.units.insert(at, "")


@dataclass
class Body:
    """The UTF-8 text below a header, in which most rows have ``width`` cells.

    Arrow parses it if it can. Ragged text is parsed line by line.
    """

    text: bytes
    width: int
    above: list[Row]
    table: Table

    def columns(self, wanted: Sequence[int]) -> list[pa.Array]:
        # Arrow takes a quote after a space for text.
        regular = max(wanted) < self.width and b' "' not in self.text[:4096]
        return (regular and self._parse_with_arrow(wanted)) or self._parse_by_line(wanted)

    def _parse_with_arrow(self, wanted: Sequence[int]) -> list[pa.Array] | None:
        aside: dict[int, Row] = {}

        def set_aside(row: Any) -> str:
            aside[row.number - 1] = split_line(row.text, self.table.separator)
            return "error" if len(aside) > _MOST_SET_ASIDE else "skip"

        chosen = list(dict.fromkeys(map(str, wanted)))
        try:
            parsed = pyarrow.csv.read_csv(
                pa.BufferReader(self.text),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(self.width))), use_threads=False, block_size=2**24
                ),
                pyarrow.csv.ParseOptions(delimiter=self.table.separator, invalid_row_handler=set_aside),
                pyarrow.csv.ConvertOptions(
                    include_columns=chosen, column_types=dict.fromkeys(chosen, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        count = parsed.num_rows + len(aside)
        if b'"' in self.text and self._has_stray_quote(count):
            return None
        if aside:
            lines = self._filled_lines()
            last = max(set(range(max(0, count - len(aside) - 1), count)) - set(aside), default=0)
            misfits = {int(lines[index]): row for index, row in aside.items()}
            if self._keep_sound_lines(misfits, self.width, parsed.num_rows, int(lines[last])):
                return None
        self.table.lines = lambda: np.delete(self._filled_lines(), list(aside))
        return [parsed[str(index)].combine_chunks() for index in wanted]

    def _parse_by_line(self, wanted: Sequence[int]) -> list[pa.Array]:
        table = self.table
        lines = enumerate(self.text.splitlines(), len(self.above) + 1)
        rows = {number: split_line(line.decode(), table.separator) for number, line in lines}
        rows = {number: row for number, row in rows.items() if any(row) and not row[0].startswith("#")}
        named = _spaced_name_column(table)
        for row in rows.values():
            if named is not None and (surplus := len(row) - len(table.names)) > 0:
                spread = slice(named, named + surplus + 1)
                row[spread] = [" ".join(row[spread])]
        width = max(Counter(map(len, rows.values())).most_common(1), default=(0, 0))[0]
        misfits = {n: row for n, row in rows.items() if len(row) != width or any(row[len(table.names) :])}
        fitting = rows.keys() - misfits
        kept = sorted(fitting | self._keep_sound_lines(misfits, width, len(fitting), max(fitting, default=0)))
        if not kept:
            raise UnreadableError(f"{table.origin} holds no rows of data. Remove it or fetch it again.")
        table.lines = lambda: np.array(kept)
        return [pa.array([rows[n][i] if i < len(rows[n]) else "" for n in kept], pa.string()) for i in wanted]

    def _keep_sound_lines(
        self, misfits: Mapping[int, Row], width: int, fitting: int, last_fitting: int
    ) -> set[int]:
        """Report the damaged lines among those with an unusual number of cells, and return the others."""
        table = self.table
        rows = {n: row for n, row in misfits.items() if any(row) and row not in self.above}
        rows = {n: row for n, row in rows.items() if not is_summary(row[0]) or row[0] in self._first_cells}
        data = {number for number, row in rows.items() if is_data(row)}
        long = {number for number in data if any(rows[number][len(table.names) :])}
        short = {number for number in data if len(rows[number]) < width}
        rare = max(_RARE_COUNT, _RARE_SHARE * fitting)
        if long and _spaced_name_column(table) is not None:
            return data
        if len(long) > min(fitting, 4 * rare):
            raise _too_many_cells(table, rows[min(long)])
        damaged = long | (short if len(short) <= rare else set())
        # Text below the last row is a footer, and text between rows is what is left of one.
        damaged |= {number for number in rows.keys() - data if number < last_fitting}
        faults = {n: f"should have {width} cells, not {len(rows[n])}" for n in sorted(damaged)}
        end = max(misfits, default=0)
        unfinished = end > last_fitting and end in rows and not self.text.endswith((b"\n", b"\r"))
        if unfinished and len(rows[end]) < width and (end in data or rows[end][0] in self._first_cells):
            faults[end] = "ends the file, which is cut short. Fetch it again"
        texts = {number: table.separator.join(rows[number])[:80] for number in faults}
        table.report("row", [(number, f"{texts[number]!r} {fault}.") for number, fault in faults.items()])
        return data - faults.keys()

    @property
    def _first_cells(self) -> set[str]:
        """The first cells of the rows at the top and the bottom of the data."""
        lines = self.text[-4096:].splitlines()[-3:-1]
        last = [split_line(line.decode(errors="ignore"), self.table.separator) for line in lines]
        return {row[0] for row in (*self.table.sample, *last) if len(row) == self.width}

    def _has_stray_quote(self, rows: int) -> bool:
        """Whether a quote that is never closed has swallowed the rows below it."""
        if self.text.count(b'"') % 2:
            return True
        if rows >= self.text.count(b"\n") + (not self.text.endswith(b"\n")) > 1:
            return False
        lines = self.text.splitlines()
        odd = [index for index, line in enumerate(lines) if line.count(b'"') % 2]
        inside = [lines[a + 1] for a, b in zip(odd[::2], odd[1::2], strict=True) if b > a + 1]
        following = [split_line(line.decode(), self.table.separator) for line in inside]
        return any(len(row) >= self.width and is_data(row) for row in following)

    def _filled_lines(self) -> np.ndarray:
        """Number the lines that Arrow counts as rows."""
        text = self.text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n"
        ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
        return len(self.above) + 1 + np.flatnonzero(np.diff(ends, prepend=-1) > 1)


def split_line(line: str, separator: str) -> Row:
    if separator == " ":
        line = re.sub(r"\s+", " ", line.strip())
    if '"' not in line:
        return list(map(str.strip, line.split(separator)))
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _too_many_cells(table: Table, row: Row) -> UnreadableError:
    return UnreadableError(
        f"{table.origin} has more cells than column names in the row {table.separator.join(row)[:80]!r}. "
        f"Name every column, and put quotes around numbers and names that hold a {table.separator!r}."
    )
