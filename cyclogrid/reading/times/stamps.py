"""Parsing cells as dates and times of day, on the file's own clock."""

import datetime
import functools
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cyclogrid.core.errors import InputError
from cyclogrid.reading.schema.vocabulary import words
from cyclogrid.reading.tables.cells import factorize, is_text, parse_numbers
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.times.zones import ZONE_HOURS, elapsed_hours_to_utc

# Microseconds reach any year that a stray stamp may name.
INSTANT, SPAN = "datetime64[us]", "timedelta64[us]"
_NO_TIME = np.datetime64("NaT", "us")
_DAY_MICROSECONDS = 86400 * 10**6
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
_MONTH_NAMES = (
    "jan ene|feb fev|mar mrz maer|apr abr avr|may mai|jun juin|jul juil|aug ago aou|sep set|oct out okt|nov|"
    "dec dic dez"
)
_MONTHS = {name: n + 1 for n, names in enumerate(_MONTH_NAMES.split("|")) for name in names.split()}
_DATED_RANGE = r"^\d.{7,}?:\d\d[^/]*?(?: [-–] |/)(\d{1,4}[-/.]\d\d?[-/.][^(]*:\d\d[^(]*?)(?: ?\([A-Z]+\))?$"
_DURATION = r"/(PT\d{1,4}[HMS]|P\d\d?D)$"
_PERIODS_IN_A_DAY = np.array([24, 48, 96, 288])
_DATE_PARTS = ("year", "month", "day", "day_of_year")
_LETTER = "[A-Za-zäáéûç]"
_DATE_AND_REST = (
    rf"^(?:{_LETTER}{{2,}}\.?,? )??(?P<date>\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}|\d{{8}}|"
    r"\d\d? \d\d? \d{4}|\d{4} \d\d \d\d|\d{4}-\d{3}|\d{7}\b|"
    rf"\d\d?[-/. ]+(?:de )?{_LETTER}{{3,}}[-/., ]+(?:de )?\d{{2,4}}|{_LETTER}{{3,}}\.? \d\d?,? \d{{4}})"
    r"[Tt_,:\s\xa0]*(?P<rest>.*)$"
)

# A workbook shows a time of day, and 24:00, on a day near its epoch.
WORKBOOK_DAY = re.compile(r"^(1899-12-3\d|1900-01-01)[ T]?")
_CLOCK = re.compile(
    r"(?:(?P<hour>\d\d?)(?:[:h.](?P<minute>\d\d)?(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?|(?P<packed>\d{3,6}))?"
    rf"\s*(?:(?P<half>[ap])\.? ?m\.?|h|uhr)?\s*(?P<zone>{'|'.join(ZONE_HOURS)}|[a-z]{{2,4}}t(?= ?[+-]))?"
    # A zone's name may follow the offset, as in +0200 CEST and +02:00[Europe/Paris].
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?: ?[(\[]?[a-z][\w/ ]{2,}[)\]]?)?)?",
    re.IGNORECASE,
)
_ZEROS = str.maketrans("123456789", "0" * 9)
_USUAL_SHARE = 0.02
_RANGE = re.compile(r"(\d\d?)(?::(\d\d))? ?[-–] ?(\d\d?)(?::(\d\d))?")


class AmbiguousDatesError(InputError):
    """Day and month could be either way round."""


@dataclass
class Stamps:
    """Times, with NaT where a cell holds none. If the cells state a ``zone``, the times are in UTC."""

    times: np.ndarray
    zone: str | None = None
    date_order: str | None = None
    label: str | None = None  # "end" for ranges and numbered periods, "start" for days


def parse_stamps(
    parts: dict[str, pa.Array], where: str, date_order: str | None, zone: str | None = None
) -> Stamps:
    """Parse ``time``, or year, month and day, with any ``clock``, ``minute`` or ``period`` column."""
    if "time" in parts:
        stamps = _parse_column(parts["time"], where, date_order)
    else:
        fields = {name: parse_numbers(parts[name], where)[0] for name in _DATE_PARTS if name in parts}
        year = fields["year"]
        if "day_of_year" in parts:
            days = fields["day_of_year"]
            days = _to_timedelta((np.where((days >= 1) & (days < 367), days, np.nan) - 1) * 86400)
            stamps = Stamps(_make_dates(year, np.ones_like(year), np.ones_like(year)) + days)
        else:
            stamps = Stamps(_make_dates(year, fields["month"], fields["day"]))
    timed = (stamps.times.view(np.int64) % _DAY_MICROSECONDS != 0) & ~np.isnat(stamps.times)
    if {"clock", "period"} & set(parts) and timed.mean() < 0.25:
        _add_time_of_day(stamps, parts, where, zone)
    elif not (timed.any() or stamps.zone or stamps.label) and _are_days(stamps.times, parts.get("time")):
        stamps.label = "start"
    return stamps


def _add_time_of_day(stamps: Stamps, parts: dict[str, pa.Array], where: str, zone: str | None) -> None:
    if "clock" in parts:
        texts, codes = factorize(parts["clock"])
        clocks = parse_times_of_day(texts.to_pylist(), np.bincount(codes), where, alone=True)
        elapsed, stamps.zone, stamps.label = clocks.times[codes], clocks.zone or stamps.zone, clocks.label
        if "minute" in parts and (elapsed > elapsed.astype("m8[h]")).mean() < 0.02:
            minutes = parse_numbers(parts["minute"], where)[0]
            # A column named "min" may as well hold a minimum.
            if (np.isin(minutes, np.arange(60)) | np.isnan(minutes)).mean() > 0.98:
                elapsed = elapsed + _to_timedelta(60 * np.where(minutes < 60, minutes, np.nan))
        too_late = elapsed >= np.timedelta64(25, "h")
    else:
        elapsed, stamps.label = _period_ends(parse_numbers(parts["period"], where)[0], where), "end"
        too_late = elapsed > np.timedelta64(24, "h")
    days = stamps.times
    counted = None if stamps.zone or zone in (None, "UTC") else elapsed_hours_to_utc(days, elapsed, str(zone))
    if counted is not None:
        stamps.times, stamps.zone = counted, zone
    else:
        stamps.times = days + elapsed
        if not stamps.zone:
            stamps.times[too_late] = _NO_TIME


def _period_ends(periods: np.ndarray, where: str) -> np.ndarray:
    """Convert periods that are numbered from 1 through each day to the times at which they end."""
    periods = np.where((periods >= 1) & (periods % 1 == 0), periods, np.nan)
    last = np.quantile(np.nan_to_num(periods), 0.995, method="nearest")
    fitting = _PERIODS_IN_A_DAY[np.abs(last / _PERIODS_IN_A_DAY - 1) < 0.05]
    if not fitting.size:
        raise UnreadableError(
            f"{where}: the periods run to {last:g}, and a day has 24, 48, 96 or 288. "
            "Give whole days, or a column with the time of day."
        )
    return _to_timedelta(periods * 86400 / fitting[0])


def _are_days(midnights: np.ndarray, cells: pa.Array | None) -> bool:
    """Whether midnights stand for whole days. A single one with its time may end an hourly series."""
    several = np.unique(midnights[~np.isnat(midnights)]).size > 1
    return several or cells is None or not (len(cells) and re.search(r":|\d{9}", str(cells[0])))


def states_zone(cells: pa.Array) -> bool:
    """Whether the cells are dates and times with their zone."""
    if not (is_text(cells) and len(cells)):
        return bool(getattr(cells.type, "tz", None))
    return bool(re.fullmatch(r"\d{4}-.*:\d\d:[\d.]+(Z|[-+]\d\d:?\d\d)", cells[0].as_py() or ""))


def looks_like_dates(cells: pa.Array) -> bool:
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return True
    texts = [text.strip() for text in cells.to_pylist() if text] if is_text(cells) else []
    dated = [text for text in texts if re.match(_DATE_AND_REST, text) and not WORKBOOK_DAY.match(text)]
    return 2 * len(dated) > len(texts)


def _parse_column(cells: pa.Array, where: str, date_order: str | None) -> Stamps:
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        times = cells.to_numpy(zero_copy_only=False).astype(INSTANT)
        return Stamps(times, getattr(cells.type, "tz", None))
    texts, codes = factorize(cells)
    top = texts[:5].to_pylist()
    ranges = any(re.match(_DATED_RANGE, text) for text in top)
    length = next((found[1] for text in top if (found := re.search(_DURATION, text))), None)
    if ranges or length:
        texts = pc.replace_substring_regex(texts, *((_DATED_RANGE, r"\1") if ranges else (f"/{length}$", "")))
    stamps = (
        _parse_iso(texts)
        or _parse_serial(texts, where)
        or _parse_text(texts, np.bincount(codes), where, date_order)
    )
    stamps.times = (stamps.times + np.timedelta64(pd.Timedelta(length or 0), "us"))[codes]
    stamps.label = "end" if ranges or length else stamps.label
    return stamps


def _parse_iso(texts: pa.Array) -> Stamps | None:
    if not re.match(r"\d{4}([-/])\d\d\1\d\d", texts[0].as_py()):
        return None
    if re.search(r" \d\d:\d\d-\d", texts[0].as_py()):
        return None  # may be a range of hours
    if "/" in texts[0].as_py():
        texts = pc.replace_substring(texts, "/", "-")
    for zone in (None, "UTC"):
        try:
            texts[:1].cast(pa.timestamp("us", zone))  # a failing cast is slow on a whole column
            return Stamps(texts.cast(pa.timestamp("us", zone)).to_numpy(zero_copy_only=False), zone)
        except pa.ArrowInvalid:
            continue
    return None


def _parse_serial(texts: pa.Array, where: str) -> Stamps | None:
    """Parse Excel's day numbers, or Unix time in any unit."""
    sample = [text for text in texts[:50].to_pylist() if text[:1].isdigit()]
    if not sample or not all(re.fullmatch(r"\d+([.,]\d+)?(e\+?\d+)?", text) for text in sample):
        return None
    packed = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}"
    if 2 * sum(bool(re.fullmatch(packed, text)) for text in sample) > len(sample):
        return None
    values = parse_numbers(pc.replace_substring(texts, ",", "."), where)[0]
    typical = np.nanmedian(values)
    if 10_000 < typical < 80_000:
        return Stamps(_EXCEL_EPOCH + _to_timedelta(np.round(values * 86400)))
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 < typical / per_second < 4.2e9:
            return Stamps(np.datetime64(0, "us") + _to_timedelta(np.round(values / per_second, 3)), "UTC")
    return None


def _parse_text(texts: pa.Array, counts: np.ndarray, where: str, date_order: str | None) -> Stamps:
    split = pc.extract_regex(texts, _DATE_AND_REST)
    dates, date_codes = factorize(pc.struct_field(split, "date"))
    rests, clock_codes = factorize(pc.struct_field(split, "rest"))
    clocks = parse_times_of_day(rests.to_pylist(), np.bincount(clock_codes, counts), where, alone=False)
    days, order = _parse_dates(dates, where, date_order)
    return Stamps(days[date_codes] + clocks.times[clock_codes], clocks.zone, order, clocks.label)


def _parse_dates(texts: pa.Array, where: str, order: str | None) -> tuple[np.ndarray, str | None]:
    fields = np.array([_date_fields(text) for text in texts.to_pylist()], float).reshape(-1, 4)
    year, second, first, open_order = fields.T
    readings = {"dmy": _make_dates(year, second, first)}
    if not (open_order == 1).any():
        return readings["dmy"], None
    readings["mdy"] = np.where(open_order == 1, _make_dates(year, first, second), readings["dmy"])
    if order:
        return readings[order], order

    def disorder(days: np.ndarray) -> int:
        valid = np.unique(days[~np.isnat(days)])
        return 2 * np.isnat(days).sum() + (np.diff(valid) != np.timedelta64(1, "D")).sum()

    faults = {name: disorder(days) for name, days in readings.items()}
    best = min(faults, key=lambda name: faults[name])
    if all(re.fullmatch(r"(\d\d[-/]\d\d[-/]\d\d)?", text) for text in texts.to_pylist()):
        year_first = _make_dates(2000 + first, second, year % 100)
        if disorder(year_first) < faults[best]:
            return year_first, None
    if faults["dmy"] != faults["mdy"]:
        return readings[best], best
    if np.array_equal(readings["dmy"], readings["mdy"], equal_nan=True):
        return readings[best], None
    example = texts[int(np.argmax((open_order == 1) & (first != second)))].as_py()
    raise AmbiguousDatesError(
        f"{where}: {example!r} may have the day or the month first, and both give as regular a series. "
        'Give `date_order="dmy"` or mdy, or write dates like 2024-01-31.'
    )


@functools.lru_cache(maxsize=2**14)
def _date_fields(text: str) -> tuple[float, float, float, bool]:
    """Return the year, month and day, taking the day to come first, and whether the month might."""
    if len(text) == 8 and text.isdigit():
        return int(text[:4]), int(text[4:6]), int(text[6:]), False
    if ordinal := re.fullmatch(r"((?:19|20)\d\d)-?([0-3]\d\d)", text):
        day = datetime.date(int(ordinal[1]), 1, 1) + datetime.timedelta(int(ordinal[2]) - 1)
        return day.year if day.year == int(ordinal[1]) else np.nan, day.month, day.day, False
    parts = re.findall(r"\d+", text)
    if len(parts) == 3 and len(parts[0]) == 4:
        return int(parts[0]), int(parts[1]), int(parts[2]), False
    if len(parts) < 2 or len(parts[-1]) not in (2, 4):
        return np.nan, np.nan, np.nan, False
    year = int(parts[-1]) + (0 if len(parts[-1]) == 4 else 2000 if int(parts[-1]) < 70 else 1900)
    if len(parts) == 3:
        return year, int(parts[1]), int(parts[0]), "." not in text
    name = max(re.findall("[a-z]+", words(text)), key=len, default="")
    return year, _MONTHS.get(name[:4], _MONTHS.get(name[:3], np.nan)), int(parts[0]), False


def _make_dates(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    days = months.astype("M8[D]") + np.where(valid, day - 1, 0).astype(np.int64).astype("m8[D]")
    return np.where(valid & (days.astype("M8[M]") == months), days.astype(INSTANT), _NO_TIME)


def _to_timedelta(seconds: np.ndarray) -> np.ndarray:
    return np.round(np.where(np.abs(seconds) < 1e12, seconds, np.nan) * 1e6).astype(SPAN)


def parse_times_of_day(texts: list[str], counts: np.ndarray, where: str, *, alone: bool) -> Stamps:
    """Parse times of day as the time since midnight, less any stated offset.

    ``counts`` says how many rows hold each text, so that a few damaged ones do not decide how all are read.
    ``alone`` says that the texts are a column of their own, in which 25:00 is a time too.
    """
    shapes = [text.translate(_ZEROS) for text in texts]
    rows: Counter[str] = Counter()
    for shape, count in zip(shapes, counts.tolist(), strict=True):
        rows[shape] += count
    least = min(_USUAL_SHARE * rows.total(), max(rows.values()))
    clocks = _parse_clocks(tuple(texts), tuple(rows[shape] >= least for shape in shapes), alone)
    if clocks is None:
        raise UnreadableError(f"{where}: some times state their zone and some do not. Write them all alike.")
    return clocks


@functools.lru_cache(maxsize=16)  # the files of a network mostly share their times of day
def _parse_clocks(texts: Sequence[str], is_usual: Sequence[bool], alone: bool) -> Stamps | None:
    usual = np.array(is_usual)
    if (ends := _parse_ranges(texts, usual)) is not None:
        return Stamps(_to_timedelta(ends), label="end")
    if alone:
        texts = [_strip_workbook_day(text) for text in texts]
        if (seconds := _parse_fractions(texts, usual)) is not None:
            return Stamps(_to_timedelta(seconds))
    matches = [_CLOCK.fullmatch(text) for text in texts]
    common = [match for match in itertools.compress(matches, usual) if match and match[0]]
    packed = max((len(match["packed"] or "") for match in common), default=0)
    zoned = {_is_zoned(match) for match in common}
    if len(zoned) > 1:
        return None
    alike = [match if match and (not match[0] or {_is_zoned(match)} >= zoned) else None for match in matches]
    seconds = np.array([_to_seconds(match, packed, 24 + alone) if match else np.nan for match in alike])
    return Stamps(_to_timedelta(seconds), "UTC" if True in zoned else None)


def _is_zoned(match: re.Match[str]) -> bool:
    return bool(match["zone"] or match["sign"])


def _parse_ranges(texts: Sequence[str], usual: np.ndarray) -> np.ndarray | None:
    """Parse ranges such as 10:00-11:00. Their constant length tells them from times with an offset."""
    matches = [_RANGE.fullmatch(text) for text in texts]
    if sum(map(bool, itertools.compress(matches, usual))) < 2:
        return None
    fields = np.array([match.groups("0") if match else ["nan"] * 4 for match in matches], float)
    starts, ends = (fields.reshape(-1, 2, 2) @ [3600, 60]).T
    lengths = (ends - starts) % 86400
    alike = lengths == np.nanmedian(lengths)
    ends = np.where(alike, starts + lengths, np.nan)
    return ends if alike.sum() > 0.8 * np.isfinite(lengths).sum() else None


def _parse_fractions(texts: Sequence[str], usual: np.ndarray) -> np.ndarray | None:
    """Parse decimal hours, a spreadsheet's fractions of a day, or times written like 10.30."""
    common = list(itertools.compress(texts, usual))
    if not any(re.fullmatch(r"\d*[.,]\d+", text) for text in common):
        return None
    numeric = pd.to_numeric(np.array([text.replace(",", ".") for text in texts], object), errors="coerce")
    numeric = np.where(np.abs(numeric) <= 2400, numeric, np.nan)
    if all(re.fullmatch(r"\d\d?[.,][0-5]\d|\D*", text) for text in common):
        minutes = np.round(numeric % 1 * 100)
        # Half past is .30 on a clock and .50 in decimal hours.
        decimal = set(minutes[usual & np.isfinite(minutes)]) == {0, 50}
        seconds = 3600 * (numeric // 1) + minutes * (36 if decimal else 60)
    elif (largest := np.nanmax(numeric[usual], initial=0)) > 24 and not np.nansum(numeric[usual] % 1):
        seconds = 3600 * (numeric // 100) + 60 * (numeric % 100)
    else:
        seconds = np.round(numeric * (86400 if largest <= 1 else 3600))
    return np.where((seconds >= 0) & (seconds <= 86400), seconds, np.nan)


def _strip_workbook_day(text: str) -> str:
    if text.startswith("1900-01-01") and not text[10:].strip(" T0:"):
        return "24:00"
    return WORKBOOK_DAY.sub("", text) or ("0" if text else "blank")


def _to_seconds(match: re.Match[str], packed: int, last_hour: int) -> float:
    digits = match["packed"] or (match["hour"] if packed and not match["minute"] else None)
    if digits:
        if len(digits) > (6 if packed > 4 else 4 if packed else 2):
            return np.nan
        digits = digits.zfill(6 if packed > 4 else 4)
        hour, minute, second = int(digits[:2]), int(digits[2:4]), float(digits[4:] or 0)
    else:
        hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
        second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    if hour > last_hour or minute > 59 or second > 60:
        return np.nan
    if match["sign"]:
        offset = int(f"{match['sign']}1") * (3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0))
    else:
        offset = round(3600 * ZONE_HOURS[(match["zone"] or "z").lower()])
    return 3600 * hour + 60 * minute + second - offset
