"""A table, and finding its header among title lines, units lines and comments."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from cyclogrid.core.notes import MOST_LISTED, Damage, Finding
from cyclogrid.reading.schema.units import looks_like_unit, parse_unit
from cyclogrid.reading.schema.vocabulary import group_by_role, role_of
from cyclogrid.reading.tables.sources import UnreadableError

HEAD_LINES = 1000
_CONVINCING_RUN = 6
_HEADER_REACH = 5
_DATE = re.compile(
    r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}|\d{8}|\d\d \d\d \d{4}\b|"
    r"\d\d?[- /.]+(de )?[^\W\d]{3,}[- /.,]+(de )?\d\d|"
    r"[^\W\d]{2,}\.?,? (\d\d?,? \d{4}|\d{1,4}[-/. ]\w+[-/. ]\d)"
)
_NUMBER = re.compile(r"[-+−]?[.,]?\d(?!.*[^\W\d]{4})")  # unlike "0=calm" in a legend
_SUMMARY = re.compile(
    r"(?i)#|((sub|grand )?tot\w+|sum|summe|s[ou]m+[ae]|gesamt\w*|mean|average|m[eé]dia|moyenne|mittel\w*|"
    r"m[aá]x|m[ií]n|m[aáií][xn]im\w+)\b"
)
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_KEY_ROLES = ("time", "clock", "year", "latitude")

Row = list[str]


@dataclass
class Table:
    """Named columns that are parsed only when asked for, and the lines above them."""

    origin: str
    stem: str
    names: list[str]
    fetch: Callable[[Sequence[int]], list[pa.Array]]
    units: list[str] = field(default_factory=list)
    preamble: list[Row] = field(default_factory=list)
    separator: str = ""
    sample: list[Row] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    lines: Callable[[], np.ndarray] | None = None  # each fetched row's line in the file
    descriptions: dict[int, str] = field(default_factory=dict)  # of columns, from a legend
    missing_codes: dict[int | None, float] = field(default_factory=dict)  # of a column, or of all
    passed_over: dict[int, str] = field(default_factory=dict)  # why a column is not taken as a station
    packed: tuple[int, ...] = ()  # when the file was written, as its zip records it

    def line_numbers(self, rows: np.ndarray) -> list[int | None]:
        return self.lines()[rows].tolist() if self.lines else [None] * len(rows)

    def report(self, kind: str, found: Sequence[tuple[int | None, str]]) -> None:
        """Record damage, given as pairs of a line number and what is wrong there."""
        self.warnings += [Damage(kind, detail, self.origin, line) for line, detail in found[:MOST_LISTED]]
        if (rest := len(found) - MOST_LISTED) > 0:
            self.warnings.append(Damage(kind, f"{rest:,} more are not listed.", self.origin, count=rest))

    def report_rows(self, kind: str, rows: np.ndarray, details: str | Sequence[str]) -> None:
        """Record damage in these rows, with one detail for all or one for each."""
        details = [details] * len(rows) if isinstance(details, str) else details
        self.report(kind, list(zip(self.line_numbers(rows), details, strict=True)))

    def where(self, index: int) -> str:
        return f"{self.origin}, column {self.names[index]!r}"

    def first_cells(self, index: int) -> pa.Array:
        """Get the top of a column, without parsing the whole file if a sample is at hand."""
        if self.sample:
            return pa.array([row[index] for row in self.sample if index < len(row)], pa.string())
        return self.fetch([index])[0][:50]

    def heading(self, index: int) -> str:
        """Join a column's name and its entry in the units line."""
        unit = self.units[index] if index < len(self.units) else ""
        return f"{self.names[index]} ({unit.strip('()[]')})" if unit else self.names[index]


def table_from_rows(rows: list[Row], origin: str, stem: str) -> Table:
    table, first = find_header(rows[:HEAD_LINES], origin, stem)
    kept = [i for i in range(first, len(rows)) if any(rows[i]) and not is_comment(rows[i])]
    body = [rows[index] for index in kept]

    def fetch(wanted: Sequence[int]) -> list[pa.Array]:
        return [pa.array([row[i] if i < len(row) else "" for row in body], pa.string()) for i in wanted]

    table.fetch, table.lines = fetch, lambda: np.add(kept, 1)
    return table


def find_header(rows: Sequence[Row], origin: str, stem: str) -> tuple[Table, int]:
    """Return a table that has its names, units and preamble but no cells yet, and its first row of data."""
    first = _first_data_row(rows)
    if first is None:
        raise UnreadableError(f"{origin} holds no table with rows of data. Remove it or fetch it again.")
    above = [index for index in range(first) if any(rows[index])]
    widths = sorted(sum(map(bool, row)) for row in rows[first : first + _CONVINCING_RUN] if is_data(row))
    width = widths[(len(widths) - 1) // 2] if widths else sum(map(bool, rows[first]))
    nearest = above[-_HEADER_REACH:]
    earlier_data = max((index for index in nearest[:-1] if is_data(rows[index])), default=-1)
    candidates = [i for i in nearest if i > earlier_data and 2 * sum(map(bool, rows[i])) >= width]
    if not candidates:
        raise UnreadableError(f"{origin} has no header row. Add a first line that names the columns.")

    def merit(index: int) -> tuple[bool, bool, int, int]:
        row = _strip_comment_mark(rows[index])
        known = sum(role_of(cell)[0] is not None for cell in row)
        return len(row) >= width, not _is_units_line(row) or known > 1, known, index

    chosen = max(candidates, key=merit)
    names = _strip_comment_mark(rows[chosen])
    for other in {chosen - 1, chosen + 1} & set(candidates):
        if _continues(names, rows[other]):
            lines = (_strip_comment_mark(rows[index]) for index in sorted((chosen, other)))
            names = [" ".join(parts).strip() for parts in zip(*lines, strict=True)]
    names = [name.translate(_WIDE_BRACKETS) for name in names]
    below = [index for index in above if index > chosen]
    units = next((_strip_comment_mark(rows[index]) for index in below if _is_units_line(rows[index])), [])
    # What is left of a first row is data too, so that it is named as damage.
    first = next(
        (i for i in below if re.search(r"\d{4}", "".join(rows[i])) and not is_comment(rows[i])), first
    )
    preamble = [_strip_comment_mark(rows[index]) for index in above if index < chosen]
    return Table(origin, stem, names, lambda _: [], units, preamble), first


def _continues(names: Row, row: Row) -> bool:
    """Whether a line beside the header is its second half, without which names would repeat."""
    repeated = len(set(filter(None, names))) < sum(map(bool, names))
    return repeated and len(row) == len(names) and not _is_units_line(row)


def is_comment(row: Row) -> bool:
    return row[0].startswith("#") and not (len(row) > 1 and re.fullmatch(r"#\w+", row[0]) and _has_date(row))


def is_summary(text: str) -> bool:
    """Whether a row that begins with this text is a comment, a total or the like."""
    return bool(_SUMMARY.match(text))


def is_data(row: Row) -> bool:
    if not any(row) or is_comment(row):
        return False
    if _has_date(row) and not row[0].endswith(":") and role_of(row[0])[0] not in _KEY_ROLES:
        return True
    numbers = sum(bool(_NUMBER.match(cell)) for cell in row)
    return numbers >= 2 and not any(role_of(cell)[0] in _KEY_ROLES for cell in row if cell[:1].isalpha())


def _has_date(row: Row) -> bool:
    return any(map(_DATE.match, row))


def _first_data_row(rows: Sequence[Row]) -> int | None:
    """Find the start of the first long run of data rows, or else of the longest and latest one."""
    start = _after_station_list(rows)
    filled = (index for index, row in enumerate(rows) if index >= start and any(row) and not is_comment(row))
    runs = []
    for data, run in itertools.groupby(filled, lambda index: is_data(rows[index])):
        indices = list(itertools.islice(run, _CONVINCING_RUN))
        if data:
            runs.append((len(indices), indices[0]))
            if len(indices) == _CONVINCING_RUN:
                break
    if not runs:
        return None
    first = max(runs)[1]
    # A remark or an incomplete row may interrupt the data; only a header ends the search upward.
    for index in range(first - 1, -1, -1):
        if is_data(rows[index]):
            first = index
        elif any(role_of(cell.lstrip("# "))[0] for cell in rows[index]) and sum(map(bool, rows[index])) > 1:
            break
    # Stations with numbers for names make a header look like data, but it has no date.
    headed = any(role_of(cell.lstrip("# "))[0] in _KEY_ROLES for row in rows[:first] for cell in row)
    if not headed and not _has_date(rows[first]) and any(map(_has_date, rows[first + 1 : first + 2])):
        return first + 1
    return first


def _after_station_list(rows: Sequence[Row]) -> int:
    """Find where the series begin, if a table of positions and an empty line come before them."""
    blank = next((index for index, row in enumerate(rows[:-1]) if not any(row)), None)
    if blank is None or any(map(_has_date, rows[:blank])):
        return 0
    timed = {"time", "clock"} & set(group_by_role(rows[blank + 1]))
    return blank if timed and "latitude" in group_by_role(rows[0]) else 0


def _is_units_line(row: Row) -> bool:
    cells = [cell.strip("#()[] ") for cell in row]
    unnamed = [cell for cell in cells if re.fullmatch(r"[^\s(\[_]{1,15}", cell) and not role_of(cell)[0]]
    return any(map(parse_unit, cells)) or any(looks_like_unit(cell, by_symbols=True) for cell in unnamed)


def _strip_comment_mark(row: Row) -> Row:
    return [row[0].lstrip("# "), *row[1:]]
