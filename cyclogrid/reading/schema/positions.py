"""Reading stations' positions and capacities from a table, from columns or from lines above a header."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cyclogrid.core.errors import InputError
from cyclogrid.core.network import COORDINATE_ATTRS
from cyclogrid.core.notes import Damage
from cyclogrid.reading.schema.roles import joined_identifier, list_columns
from cyclogrid.reading.schema.units import looks_like_unit, megawatts, unit_in_heading
from cyclogrid.reading.schema.vocabulary import role_of, words
from cyclogrid.reading.tables.cells import cell_texts, clean_identifier, parse_identifiers, parse_number
from cyclogrid.reading.tables.table import Table

FIELDS = ("latitude", "longitude", "altitude", "name", "region", "capacity")
_PLAIN_DIGITS = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")
_FOOT = 0.3048
_HIGHEST = 30_000  # in feet, so no altitude in either unit is above it
_ANGLE = re.compile(
    r"(?P<before>[NSEWO])?\s*(?P<sign>[-+])?(?P<degrees>\d*\.?\d+(?:E[-+]?\d+)?)\s*(?:[°ºD:\s]|DEG\w*)?\s*"
    r"(?:(?P<minutes>\d+\.?\d*)\s*['′’M:\s]?\s*(?:(?P<seconds>\d+\.?\d*)\s*(?:[\"″”]|'')?)?)?\s*(?P<after>[NSEWO])?"
)

# The known FIELDS. Also "aliases", a listed station's other names, "groups", its texts in further columns
# such as an owner, and "fault", what could not be used.
Place = dict[str, Any]


def parse_positions(table: Table, roles: Mapping[str, list[int]]) -> dict[str, Place]:
    if not ({"latitude", "longitude"} <= set(roles) or "capacity" in roles):
        raise InputError(
            f"{table.origin} has no latitude and longitude among {list_columns(table)}. "
            "Give `stations=` a table with the columns station, latitude and longitude."
        )
    unknown = [index for index, name in enumerate(table.names) if role_of(name)[0] is None]
    columns = joined_identifier(table) or (roles.get("station") or roles.get("name") or unknown or [0])[:1]
    fields = {role: roles[role][0] for role in FIELDS if role in roles}
    others = [index for index in roles.get("station", []) if index not in columns]
    if "name" not in fields and others:
        fields["name"] = others[0]
    further = [
        i
        for i in range(len(table.names))
        if i not in (*columns, *(roles[r][0] for r in FIELDS if r in roles))
    ]
    wanted = list(range(len(table.names)))
    cells = dict(zip(wanted, table.fetch(wanted), strict=True))
    stations, codes = station_codes([cells[index] for index in columns])
    texts = {index: cell_texts(column) for index, column in cells.items()}
    places: dict[str, Place] = {}
    for row, code in enumerate(codes):
        station, written = stations[code], {role: texts[index][row] for role, index in fields.items()}
        if not station or station == table.names[columns[0]] or re.match(r"(?i)# |totals?$", station):
            continue
        place = parse_place(written, table.origin, station, table.names, table.separator)
        earlier = places.get(station, {})
        # Rows with the dates from which they hold are a station's history, and the last is its present.
        if "since" not in roles and (distance_degrees(earlier, place) > 0.01 or "twice" in earlier):
            fault = Damage("position", "it has two positions. Keep one row for it.", table.origin)
            place = {"fault": fault, "twice": True}
        aliases = [*(texts[index][row] for index in others), place.get("name", "")]
        groups = {table.names[index]: texts[index][row] for index in further}
        places[station] = place | {"aliases": aliases, "groups": groups}
    unplaced = [name for name, place in places.items() if not {"latitude", "capacity"} & set(place)]
    faulty = [name for name in unplaced if "fault" in places[name]]
    if 2 * len(faulty) > len(places):
        raise InputError(str(dataclasses.replace(places[faulty[0]]["fault"], station=faulty[0])))
    return places


def station_codes(columns: Sequence[pa.Array]) -> tuple[list[str], np.ndarray]:
    """Return the identifiers in one column, or in several joined by hyphens, and each row's index."""
    stations, codes = parse_identifiers(columns[0])
    for column in columns[1:]:
        more, inner = parse_identifiers(column)
        pairs, codes = np.unique_inverse(codes.astype(np.int64) * len(more) + inner)
        stations = [f"{stations[pair // len(more)]}-{more[pair % len(more)]}" for pair in pairs]
    return stations, codes


def parse_place(
    fields: Mapping[str, str], origin: str, station: str, headings: Sequence[str] = (), separator: str = ""
) -> Place:
    # The latitude shows which mark is the decimal one. Without it, a table parted by commas has points.
    decimal = re.search("[.,]", fields.get("latitude", ""))
    thousands = {".": ",", ",": "."}[decimal[0]] if decimal else "," if separator == "," else ""
    place: Place = {role: clean_identifier(fields[role]) for role in ("name", "region") if fields.get(role)}
    for role in ("latitude", "longitude", "altitude"):
        text = clean_identifier(fields.get(role, "")).translate(_PLAIN_DIGITS).strip()
        text = _ungroup(text, thousands) if role == "altitude" else text
        if not re.search(r"\d", text) or re.fullmatch(r"-999+([.,]\d*)?|#.*", text):
            continue
        value = _parse_metres(text) if role == "altitude" else parse_angle(text.replace(",", "."))
        if value is None or re.search({"latitude": "[EWO]$", "longitude": "[NS]$"}.get(role, "^$"), text):
            detail = f"cannot read {fields[role][:40]!r} as its {role}. Write it as a decimal number."
            place["fault"] = Damage("position", detail, origin, station=station)
            continue
        heading = next((words(name) for name in headings if role_of(name)[0] == role), "")
        if role == "altitude" and re.search(r"\b(ft|feet)$", heading):
            value *= _FOOT
        elif role != "altitude" and re.search(r"\b(w|west|s|south)$", heading):
            value = -abs(value)
        place[role] = value
    if re.search(r"\d", fields.get("capacity", "")):
        heading = next((name for name in headings if role_of(name)[0] == "capacity"), "")
        place |= _parse_capacity(
            _ungroup(fields["capacity"], thousands), unit_in_heading(heading), origin, station
        )
    if place.get("latitude") == place.get("longitude") == 0:
        del place["latitude"], place["longitude"]  # what programs write when none was entered
    return check_place(place, origin, station)


def _ungroup(text: str, mark: str) -> str:
    """Remove the spaces, and the given mark, where they part a number's thousands."""
    grouped = re.match(rf"[1-9]\d{{0,2}}([\s'’{mark}]\d{{3}})+(?!\d)", text)
    return re.sub(r"\D", "", grouped[0]) + text[grouped.end() :] if grouped else text


def _parse_capacity(text: str, unit: str, origin: str, station: str) -> Place:
    """Parse a capacity: ``capacity_mw`` if it has a unit, or else ``capacity``, in the series' unit."""
    amount, suffix = re.split(r"\s*(?=[^\W\deE])|$", text, maxsplit=1)
    size, unit = parse_number(amount), suffix or unit
    if not size > 0 or (looks_like_unit(unit) and not megawatts(unit)):
        detail = f"cannot read {f'{amount} {unit}'.strip()[:40]!r} as its capacity. Write it like 1250 kW."
        return {"fault": Damage("position", detail, origin, station=station)}
    scale = megawatts(unit)
    return {"capacity": math.nan if scale else size, "capacity_mw": size * (scale or math.nan)}


def check_place(place: Place, origin: str, station: str) -> Place:
    """Wrap the longitude to ±180°, and replace an impossible position with a fault."""
    latitude, longitude = place.get("latitude", 0), place.get("longitude", 0)
    possible = abs(latitude) <= 90 and -180 <= longitude <= 360
    if not possible:
        swapped = "They look swapped. " if abs(longitude) <= 90 and abs(latitude) <= 180 else ""
        detail = (
            f"there is no place at latitude {latitude:g} and longitude {longitude:g}. "
            f"{swapped}Give a latitude from -90 to 90 and a longitude from -180 to 360, in degrees."
        )
        place = place | {"fault": Damage("position", detail, origin, station=station)}
    if not possible or ("fault" in place and not {"latitude", "longitude"} <= set(place)):
        return {role: value for role, value in place.items() if role not in ("latitude", "longitude")}
    return place | ({"longitude": round(longitude - 360, 10)} if longitude > 180 else {})


def find_swapped_positions(places: Mapping[str, Place]) -> list[str]:
    """Find stations far outside the network that would lie in it with latitude and longitude swapped."""
    names = [name for name, place in places.items() if {"latitude", "longitude"} <= set(place)]
    if len(names) < 4:
        return []
    points = np.array([[places[name]["latitude"], places[name]["longitude"]] for name in names])
    written, exchanged = (np.abs(each - np.median(points, 0)).max(1) for each in (points, points[:, ::-1]))
    reach = 2 * np.quantile(written, 0.75, method="lower") + 1
    return [names[index] for index in np.flatnonzero((written > 3 * reach) & (exchanged < reach))]


def parse_angle(text: str) -> float | None:
    """Parse degrees from a decimal number, or from degrees, minutes and seconds.

    >>> parse_angle("3°42'W"), parse_angle("391530000N"), parse_angle("-0 30 00")
    (-3.7, 39.2583333333, -0.5)
    """
    text = re.sub(r"^(\d{2,3})(\d\d)(\d\d)(\d{3}|)(?=[NSEWO]$)", r"\1 \2 \3.\4", text.upper())
    match = _ANGLE.fullmatch(text)
    if not match:
        return None
    minutes, seconds = float(match["minutes"] or 0), float(match["seconds"] or 0)
    if minutes >= 60 or seconds > 60:
        return None
    sign = -1 if match["sign"] == "-" or (match["before"] or match["after"]) in ("S", "W", "O") else 1
    return sign * round(float(match["degrees"]) + minutes / 60 + seconds / 3600, 10)


def distance_degrees(first: Place, second: Place) -> float:
    """Return the larger of the differences in latitude and longitude; NaN if a position is unknown."""
    north, east = (first.get(role, math.nan) - second.get(role, math.nan) for role in FIELDS[:2])
    return max(abs(north), abs((east + 180) % 360 - 180))


def match_stations(stations: Iterable[str], listed: Mapping[str, Place]) -> dict[str, str]:
    """Find each station's entry in a positions table, ignoring case and leading zeros, or by an alias."""
    loose: dict[str, set[str]] = {}
    aliases: dict[str, set[str]] = {}
    for name, place in listed.items():
        loose.setdefault(words(name).lstrip("0"), set()).add(name)
        for alias in filter(None, place.get("aliases", ())):
            aliases.setdefault(words(alias).lstrip("0"), set()).add(name)
    spellings = {name: words(name).lstrip("0") for name in stations}
    matches = {n: {n} if n in listed else loose.get(s) or aliases.get(s, set()) for n, s in spellings.items()}
    return {name: min(entries) for name, entries in matches.items() if len(entries) == 1}


def station_coordinates(stations: Sequence[str], places: Mapping[str, Place]) -> dict[str, Any]:
    coords: dict[str, Any] = {"station": ("station", np.array(stations, str), COORDINATE_ATTRS["station"])}
    known = {role for station in stations for role in places.get(station, {})}
    known |= {"latitude", "longitude", "altitude"} if known & {"latitude", "longitude"} else set()
    for role in (*FIELDS, "capacity_mw"):
        if role in known:
            blank = "" if role in ("name", "region") else np.nan
            values = np.array([places.get(station, {}).get(role, blank) for station in stations])
            coords[role] = ("station", values, COORDINATE_ATTRS.get(role))
    return coords


def _parse_metres(text: str) -> float | None:
    match = re.fullmatch(r"([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)[.,]?\s*(m\w*|ft|feet)?\.?( .*)?", text)
    if not match or not abs(value := parse_number(match[1])) < _HIGHEST:
        return None
    return value * (_FOOT if match[2] in ("ft", "feet") else 1)
