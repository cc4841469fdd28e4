"""Reads what is known in advance: public holidays, and the outages of plants. A model stores both as text."""

import contextlib
import json
import math
import os
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd
import pyarrow as pa

from cyclogrid.core.durations import DAY
from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import Finding, warn
from cyclogrid.core.paths import PathName, Url
from cyclogrid.reading.schema.units import megawatts, unit_in_heading
from cyclogrid.reading.schema.vocabulary import BRACKETS
from cyclogrid.reading.tables.cells import cell_texts, clean_identifier, parse_numbers
from cyclogrid.reading.tables.delimited import decode, transcode_utf16
from cyclogrid.reading.tables.formats import read_tables
from cyclogrid.reading.tables.sources import Opener, input_files, sources_in
from cyclogrid.reading.times.stamps import AmbiguousDatesError, Stamps, parse_stamps

type Holidays = PathName | Iterable[Any]
type Outages = PathName | pd.DataFrame
_OUTAGE_COLUMNS = ["station", "start", "end", "available"]
_COUNTRY = re.compile(r"([A-Za-z]{2,3})(?:-([\w ]+))?")
_DATE = re.compile(r"(?<!\d)(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})(?!\d)")


def read_holidays(source: Holidays) -> str:
    """Check a code such as ``AU-VIC`` and return it, or join the dates of a file or a list."""
    if isinstance(source, str) and _COUNTRY.fullmatch(source):
        holiday_dates(source, [2020])
        return source
    if isinstance(source, str | os.PathLike | Url):
        where, lines = str(source), _lines(source)
    else:
        where, lines = "The list of holidays", [str(day) for day in source]
    # A line without a digit is a header or a comment.
    lines = [line for line in lines if re.search(r"\d", line) and not line.startswith("#")]
    found = [_DATE.findall(line) for line in lines]
    dates = pd.DatetimeIndex(_parse_times([each[0] if len(each) == 1 else "" for each in found], where))
    if dates.empty or dates.hasnans:
        fault = f"has no single date in {lines[dates.isna().argmax()][:40]!r}" if lines else "holds no dates"
        raise InputError(f"{where} {fault}. Give `holidays=` one date on each line, like 2024-12-25.")
    return " ".join(dates.unique().sort_values().strftime("%Y-%m-%d"))


def _parse_times(texts: list[str], where: str) -> list[pd.Timestamp]:
    """Parse each text as a measurement's stamp is parsed. One without a four-digit year gives NaT.

    The rows are no regular series, so only a day past the 12th shows whether day or month comes first.
    """

    def parse(text: str, order: str | None) -> Stamps:
        cell = text if re.search(r"(?<![\d:+])\d{4}", text) else ""
        return parse_stamps({"time": pa.array([cell], pa.string())}, where, order)

    orders = set()
    for text in texts:
        with contextlib.suppress(AmbiguousDatesError):
            orders.add(parse(text, None).date_order)
    order = next(iter(shown)) if len(shown := orders - {None}) == 1 else None
    times = []
    for text in texts:
        try:
            stamps = parse(text, order)
        except AmbiguousDatesError:
            raise InputError(
                f"{where}: {text!r} may have the day or the month first. Write times like 2024-06-01."
            ) from None
        times.append(pd.Timestamp(stamps.times[0], tz="UTC" if stamps.zone else None))
    return times


def _lines(path: PathName) -> list[str]:
    with Opener() as opener:
        data = [opener.read(file) for each in input_files(path) for file in sources_in(each)]
    return [line for each in data for line in decode(transcode_utf16(each)).splitlines() if line.strip()]


def holiday_dates(holidays: str, years: Iterable[int]) -> pd.DatetimeIndex:
    """The dates that the text from `read_holidays` stands for. A code is looked up for these years."""
    if not (code := _COUNTRY.fullmatch(holidays)):
        return pd.DatetimeIndex(holidays.split())
    from holidays import country_holidays, list_supported_countries

    country, region = code[1].upper(), code[2]
    try:
        return pd.DatetimeIndex(
            sorted(country_holidays(country, subdiv=region and region.upper(), years=years))
        )
    except NotImplementedError:
        regions = list_supported_countries().get(country)
        cure = f"a region among {', '.join(regions)}" if regions else "an ISO code such as US or AU-VIC"
        raise InputError(
            f"The holidays of {holidays} are not known. Give `holidays=` {cure}, or a file."
        ) from None


def read_outages(source: Outages, zone: str, units: str) -> str:
    """The rows of ``station,start,end,available`` as JSON, in UTC and in the series' ``units``.

    Times without an offset are in ``zone``.
    """
    # A header alone says that no outage is planned.
    if source.empty if isinstance(source, pd.DataFrame) else _is_header(_lines(source)):
        return "[]"
    findings: list[Finding] = []
    rows = []
    for table in read_tables(source, "The DataFrame of outages", findings):
        names = [BRACKETS.sub("", name).lower().strip() for name in table.names]
        if not set(_OUTAGE_COLUMNS) <= set(names):
            raise InputError(f"{table.origin} needs the columns {', '.join(_OUTAGE_COLUMNS)} for `outages=`.")
        columns = table.fetch([names.index(name) for name in _OUTAGE_COLUMNS])
        stations, starts, ends, numbers = map(cell_texts, columns)
        available = parse_numbers(columns[-1], table.origin, table.separator)[0]
        available = available * _unit_factor(table.heading(names.index("available")), units, table.origin)
        times = dict(zip([*starts, *ends], _parse_times([*starts, *ends], table.origin), strict=True))
        for station, start, end, number, limit in zip(
            stations, starts, ends, numbers, available, strict=True
        ):
            if not (station or start or end or number):
                continue
            where = f"{table.origin}, the row of {station!r} from {start or 'the start'},"
            first = _in_utc(start, times[start], zone, where)
            last = _in_utc(end, times[end], zone, where, is_end=True)
            if not 0 <= limit < math.inf or (first and last and first >= last):
                raise InputError(
                    f"{where} needs an end after its start, and a number of 0 or more as available."
                )
            rows.append([clean_identifier(station), first, last, float(limit)])
        findings += table.warnings
    warn(findings)
    return json.dumps(rows)


def _is_header(lines: list[str]) -> bool:
    return len(lines) == 1 and "available" in lines[0].lower()


def _unit_factor(heading: str, units: str, where: str) -> float:
    """The factor from the unit in a heading to the series' ``units``, which are "1" if none was stated."""
    if not (stated := unit_in_heading(heading)) or stated == units:
        return 1
    if not (size := megawatts(stated)):
        raise InputError(f"{where} gives {heading}. Write it as a power, in the unit of the series.")
    return size / (megawatts(units) or size)


def _in_utc(text: str, time: pd.Timestamp, zone: str, where: str, *, is_end: bool = False) -> str | None:
    if not text:
        return None
    if pd.isna(time):
        raise InputError(f"{where} holds {text!r}. Write times like 2024-06-01 or 2024-06-01T13:00+02:00.")
    if is_end and time == time.normalize() and not re.search(r":|\dT\d", text):
        time += DAY  # A date stands for its whole day.
    if time.tz is None:
        time = time.tz_localize(zone, ambiguous=not is_end, nonexistent="shift_forward")
    return time.tz_convert(None).isoformat()
