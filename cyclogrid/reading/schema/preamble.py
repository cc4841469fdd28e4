"""Reading the lines above a header: the station's facts, a legend of the columns, and remarks on time."""

import itertools
import re
from collections.abc import Iterator, Sequence

from cyclogrid.reading.schema.units import looks_like_unit, unit_in_heading
from cyclogrid.reading.schema.vocabulary import group_by_role, role_of, words
from cyclogrid.reading.tables.cells import parse_number
from cyclogrid.reading.tables.table import Row, Table
from cyclogrid.reading.times.zones import LOCAL, ZONE_IN_SENTENCE, parse_zone_field, zone_in_text

_ROLES = ("station", "name", "region", "latitude", "longitude", "altitude", "capacity", "timezone", "unit")
_OFFSET_FIELD = "utc_offset_seconds"
_POINT = re.compile(r"(-?\d+\.\d+)[,; ]+(-?\d+\.\d+)")
_KEY = re.compile(r"([^\W\d_][^\d:=;,\t]*)[:=]")
_COMMENTED_STATION = re.compile(r"(\d+):?\s+(-?\d+\.\d+)\s+(-?\d+\.\d+)\s+(-?\d+\.\d+)\s+(.*)")
_ABOUT_STAMPS = re.compile(r"(?i)\b(times?|(time ?)?stamps?|dates|horas?|heures?|zeit\w*)\b")
_ABOUT_THE_FILE = re.compile(
    r"(?i)creat|export|generat|download|issued|printed|updated|\b\d\d?:\d\d\b(?<![-+].....)"
)
_LABEL = re.compile(
    r"(?i)\b(?:(?P<start>beginning|start)|(?P<end>end)|(?P<instant>cent(?:er|re)|middle)) of "
    r"(?:the |each )?(?:\w+ )?(?:step|interval|period|hour)"
)
_LABEL_WORDS = {
    "start": {"start", "begin", "beginning", "from", "von", "van", "beginn", "debut", "inicio", "desde"},
    "end": {"end", "ending", "he", "to", "until", "bis", "tot", "ende", "fin", "fim", "hasta"},
}
_MISSING = re.compile(
    r"(?i)(?:missing|no[- _]?data|fill[ _]value|fehlwert)[^\d\n]{0,100}?(-\d+|9{3,})([.,]\d+)?\b"
)


def parse_preamble(preamble: list[Row]) -> dict[str, str]:
    """Find the station, its position and its zone in lines like ``Latitude: 40.4`` or ``Latitude;40,4``.

    >>> parse_preamble([["Station: Madrid"], ["lat=40", "4 lon=-3", "7"]])
    {'station': 'Madrid', 'latitude': '40,4', 'longitude': '-3,7'}
    """
    found: dict[str, list[tuple[int, str]]] = {}
    for name, value in _pairs(preamble):
        role, rank = role_of(name)
        value = value.strip(" ,;\t")
        # A unit in the name belongs to the number.
        value += f" {unit_in_heading(name)}" if value and role in ("altitude", "capacity") else ""
        if words(name) in ("location", "position", "coordinates") and (point := _POINT.fullmatch(value)):
            found |= {"latitude": [(0, point[1])], "longitude": [(0, point[2])]}
        # A list of units does not belong to one column.
        elif role in _ROLES and value and not (role == "unit" and "," in value):
            found.setdefault(role, []).append((rank, value.strip()))
    fields = {role: min(values, key=lambda pair: pair[0])[1] for role, values in found.items()}
    others = [value for _, value in found.get("station", []) if value != fields["station"]]
    if others:
        fields.setdefault("name", others[0])
    if "region" in found:
        # Lines run from the wider area to the narrower.
        fields["region"] = found["region"][-1][1]
    return fields


def offset_in_seconds(preamble: list[Row]) -> str | None:
    """Find the offset that a program states for all its stamps. LOCAL if its stations have different ones."""
    stated = {row[1] for row in preamble if len(row) == 2 and row[0] == _OFFSET_FIELD}
    for number, heading in enumerate(preamble):
        if _OFFSET_FIELD in heading[1:]:
            rows = [row for row in preamble[number + 1 :] if len(row) >= len(heading)]
            stated = {row[heading.index(_OFFSET_FIELD)] for row in rows}
    zones = {parse_zone_field(f"{parse_number(text) / 3600:+g}") for text in stated}
    return LOCAL if len(zones) > 1 else next(iter(zones), None)


def parse_station_list(preamble: list[Row]) -> dict[str, dict[str, str]]:
    """Parse a table of positions, or lines of number, longitude, latitude, altitude and name as KNMI's."""
    roles = group_by_role(preamble[0]) if preamble else {}
    if len(preamble) > 2 and {"station", "latitude", "longitude"} <= set(roles):
        rows = [row for row in preamble[1:] if len(row) == len(preamble[0])]
        return {row[roles["station"][0]]: {role: row[at[0]] for role, at in roles.items()} for row in rows}
    lines = [" ".join(row).strip() for row in preamble]
    if not any(re.match(r"STN\s+LON.*LAT.*ALT", line) for line in lines):
        return {}
    matches = filter(None, map(_COMMENTED_STATION.fullmatch, lines))
    order = ("longitude", "latitude", "altitude", "name")
    return {match[1]: dict(zip(order, match.groups()[1:], strict=True)) for match in matches}


def _pairs(preamble: list[Row]) -> Iterator[tuple[str, str]]:
    for row, following in itertools.pairwise([*preamble, []]):
        if row[1:2] == ["G"]:  # BADC-CSV's mark of an attribute of the whole file
            yield row[0], " ".join(row[2:])
            continue
        # A cell such as ",69" keeps its value once the cells are joined by commas.
        line = ",".join(re.sub(r"^([-+−]?),(?=\d)", r"\g<1>0,", cell) for cell in row if cell)[:1000]
        line = re.sub(r"(?<=[:=]) +,(?=\d)", " 0,", line)
        line = re.sub(r"(?i)(location: *(?=latitude))?\b(latitude|longitude) +(?=-?\d)", r"\2:", line)
        keys = list(_KEY.finditer(line))
        if keys:
            starts = [_key_start(key, first=key is keys[0]) for key in keys]
            for key, start, end in zip(keys, starts, [*starts[1:], len(line)], strict=True):
                yield line[start : key.end(1)], line[key.end() : end]
        elif {"latitude", "longitude"} <= {role_of(cell)[0] for cell in row} and not re.search(
            r",-?\d", line
        ):
            yield from zip(row, following, strict=False)
        else:
            yield from zip(row[::2], row[1::2], strict=False)


def _key_start(key: re.Match[str], *, first: bool) -> int:
    """Find where a field's name begins, since words of the previous value may stand before it."""
    starts = [word.start() for word in re.finditer(r"\S+", key[1])]
    known = [start for start in starts if role_of(key[1][start:])[0]]
    if first:
        return key.start()
    # A lone N or W belongs to the angle before it.
    known = [start for start in known if not re.match(r"[NSEWm] ", key[1][start:])]
    return key.start() + (known[0] if known else starts[-1])


def read_legend(table: Table) -> None:
    """Give the table the descriptions, units and codes for missing values that stand above its header."""
    columns = {name: index for index, name in enumerate(table.names) if name}
    for line in _lines(table):
        # BADC-CSV puts an attribute's name before the column's.
        entry = re.match(r"(?:long_name,)?([^\s,;:=]+)\s*(?:[-–=:,;]\s*|\s)(\S.*)", line)
        index = columns.get(entry[1]) if entry else None
        if entry and index is not None and not _ABOUT_THE_FILE.search(entry[2]):
            table.descriptions.setdefault(index, entry[2])
        if code := _MISSING.search(line):
            table.missing_codes[index] = float(code[1] + (code[2] or "").replace(",", "."))


def described_unit(table: Table, column: int) -> str:
    """Find the unit in a column's legend: in brackets, or after its last comma."""
    description = table.descriptions.get(column, "")
    last = description.rpartition(",")[2] if "," in description else ""
    texts = (unit_in_heading(description), last)
    return next((text for text in texts if looks_like_unit(text, by_symbols=True)), "")


def zone_in_sentences(table: Table, timing: Sequence[int]) -> str | None:
    """Find the zone that the lines about the stamps name. Its letters count only in capitals."""
    named = [found[0] for line in _about_stamps(table, timing) for found in ZONE_IN_SENTENCE.finditer(line)]
    zones = set(map(zone_in_text, named)) - {None}
    if len(zones - {LOCAL}) == 1 and "UTC" not in zones:
        zones.discard(LOCAL)  # "local time, UTC+1"
    return LOCAL if len(zones) > 1 else min(zones, default=None, key=str)


def stated_label(table: Table, timing: Sequence[int]) -> str | None:
    heading = set(words(" ".join(table.names[index] for index in timing)).split())
    for label, marks in _LABEL_WORDS.items():
        if heading & marks:
            return label
    found = _LABEL.search("\n".join(_about_stamps(table, timing)))
    return found.lastgroup if found else None


def _about_stamps(table: Table, timing: Sequence[int]) -> list[str]:
    """Collect the legends of the time columns, and other lines about times that describe no column."""
    described = tuple(table.descriptions.values())
    others = [line for line in _lines(table) if _ABOUT_STAMPS.search(line) and not line.endswith(described)]
    own = [table.descriptions[index] for index in timing if index in table.descriptions]
    return [*own, *(line for line in others if not _ABOUT_THE_FILE.search(line))]


def _lines(table: Table) -> list[str]:
    mark = " " if table.separator == " " else ","
    return [mark.join(filter(None, row))[:1000] for row in table.preamble]
