"""Cells to dates and times, as the file's own clock shows them."""

import functools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cyclogrid.errors import InputError
from cyclogrid.reading.cells import distinct, is_text, numbers
from cyclogrid.reading.vocabulary import words

# Microseconds reach any year that a stray stamp may name.
INSTANT, SPAN = "datetime64[us]", "timedelta64[us]"
_NO_TIME = np.datetime64("NaT", "us")
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
_MONTH_NAMES = (
    "jan ene|feb fev|mar mrz maer|apr abr avr|may mai|jun juin|jul juil|aug ago aou|sep set|oct out okt|nov|"
    "dec dic dez"
)
_MONTHS = {name: n + 1 for n, names in enumerate(_MONTH_NAMES.split("|")) for name in names.split()}
_LETTER = "[A-Za-zäáéûç]"
_DATE_AND_REST = (
    rf"^(?:{_LETTER}{{2,}}\.?,? )??(?P<date>\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}|\d{{8}}|"
    rf"\d\d?[-/. ]+(?:de )?{_LETTER}{{3,}}[-/., ]+(?:de )?\d{{2,4}}|{_LETTER}{{3,}}\.? \d\d?,? \d{{4}})"
    r"[Tt_,:\s\xa0]*(?P<rest>.*)$"
)
# A workbook shows a time of day, and 24:00, on a day near its epoch.
_WORKBOOK_DAY = re.compile(r"^(1899-12-3\d|1900-01-01)[ T]?")
_CLOCK = re.compile(
    r"(?:(?P<hour>\d\d?)(?:[:h.](?P<minute>\d\d)?(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?|(?P<packed>\d{3,6}))?"
    r"\s*(?:(?P<half>[ap])\.? ?m\.?|h|uhr)?\s*(?P<utc>z|utc?|gmt)?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)


class AmbiguousDatesError(InputError):
    """Day and month could be either way round."""


@dataclass
class Stamps:
    """Times with NaT where a cell is none. With a ``zone``, the cells stated it and the times are UTC."""

    times: np.ndarray
    zone: str | None = None
    date_order: str | None = None


def parse_stamps(parts: dict[str, pa.Array], where: str, date_order: str | None) -> Stamps:
    """Stamps from a ``time`` column or from year, month and day, with a ``clock`` and ``minute`` if any."""
    if "time" in parts:
        stamps = _from_column(parts["time"], where, date_order)
    else:
        year = _whole(parts["year"], where)
        if "day_of_year" in parts:
            days = _span((_whole(parts["day_of_year"], where) - 1) * 86400)
            stamps = Stamps(_dates(year, np.ones_like(year), np.ones_like(year)) + days)
        else:
            stamps = Stamps(_dates(year, _whole(parts["month"], where), _whole(parts["day"], where)))
    if "clock" in parts and not (stamps.times - stamps.times.astype("M8[D]") > np.timedelta64(0)).any():
        texts, codes = distinct(parts["clock"])
        seconds, zone = _clock_seconds(texts.to_pylist(), where, alone=True)
        stamps.times = stamps.times + _span(seconds)[codes]
        stamps.zone = zone or stamps.zone
        minutes = _whole(parts["minute"], where) if "minute" in parts else np.zeros(1)
        # A column named "min" may as well hold a minimum.
        if not np.nansum(seconds % 3600) and np.isin(minutes[np.isfinite(minutes)], np.arange(60)).all():
            stamps.times = stamps.times + _span(60 * minutes)
    return stamps


def looks_like_dates(cells: pa.Array) -> bool:
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return True
    texts = [text.strip() for text in cells.to_pylist() if text] if is_text(cells) else []
    dated = [text for text in texts if re.match(_DATE_AND_REST, text) and not _WORKBOOK_DAY.match(text)]
    return 2 * len(dated) > len(texts)


def _from_column(cells: pa.Array, where: str, date_order: str | None) -> Stamps:
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        times = cells.to_numpy(zero_copy_only=False).astype(INSTANT)
        return Stamps(times, getattr(cells.type, "tz", None))
    texts, codes = distinct(cells)
    stamps = _iso(texts) or _serial(texts, where) or _spelled(texts, where, date_order)
    stamps.times = stamps.times[codes]
    return stamps


def _iso(texts: pa.Array) -> Stamps | None:
    if not len(texts) or not re.match(r"\d{4}([-/])\d\d\1\d\d", texts[0].as_py()):
        return None
    if "/" in texts[0].as_py():
        texts = pc.replace_substring(texts, "/", "-")
    for zone in (None, "UTC"):
        try:
            texts[:1].cast(pa.timestamp("us", zone))  # a failing cast is slow on a whole column
            return Stamps(texts.cast(pa.timestamp("us", zone)).to_numpy(zero_copy_only=False), zone)
        except pa.ArrowInvalid:
            continue
    return None


def _serial(texts: pa.Array, where: str) -> Stamps | None:
    """Excel's day numbers, or Unix time in any unit."""
    sample = [text for text in texts[:50].to_pylist() if text[:1].isdigit()]
    if not sample or not all(re.fullmatch(r"\d+([.,]\d+)?(e\+?\d+)?", text) for text in sample):
        return None
    packed = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}"
    if 2 * sum(bool(re.fullmatch(packed, text)) for text in sample) > len(sample):
        return None
    values = numbers(pc.replace_substring(texts, ",", "."), where)[0]
    typical = np.nanmedian(values)
    if 10_000 < typical < 80_000:
        return Stamps(_EXCEL_EPOCH + _span(np.round(values * 86400)))
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 < typical / per_second < 4.2e9:
            return Stamps(np.datetime64(0, "us") + _span(np.round(values / per_second, 3)), "UTC")
    return None


def _spelled(texts: pa.Array, where: str, date_order: str | None) -> Stamps:
    split = pc.extract_regex(texts, _DATE_AND_REST)
    dates, date_codes = distinct(pc.struct_field(split, "date"))
    clocks, clock_codes = distinct(pc.struct_field(split, "rest"))
    seconds, zone = _clock_seconds(clocks.to_pylist(), where, alone=False)
    days, order = _days(dates, where, date_order)
    return Stamps(days[date_codes] + _span(seconds)[clock_codes], zone, order)


def _days(texts: pa.Array, where: str, order: str | None) -> tuple[np.ndarray, str | None]:
    fields = np.array([_date_fields(text) for text in texts.to_pylist()], float).reshape(-1, 4)
    year, second, first, open_order = fields.T
    readings = {"dmy": _dates(year, second, first)}
    if not (open_order == 1).any():
        return readings["dmy"], None
    readings["mdy"] = np.where(open_order == 1, _dates(year, first, second), readings["dmy"])
    if order:
        return readings[order], order

    def disorder(days: np.ndarray) -> tuple[int, int]:
        valid = np.unique(days[~np.isnat(days)])
        return np.isnat(days).sum(), (np.diff(valid) != np.timedelta64(1, "D")).sum()

    faults = {name: disorder(days) for name, days in readings.items()}
    best = min(faults, key=lambda name: faults[name])
    if faults["dmy"] != faults["mdy"]:
        return readings[best], best
    if np.array_equal(*readings.values(), equal_nan=True):
        return readings[best], None
    example = texts[int(np.argmax((open_order == 1) & (first != second)))].as_py()
    raise AmbiguousDatesError(
        f"{where}: {example!r} may have the day or the month first, and both give as regular a series. "
        "Give --date-order dmy or mdy, or write dates like 2024-01-31."
    )


@functools.lru_cache(maxsize=2**14)
def _date_fields(text: str) -> tuple[float, float, float, bool]:
    """Year, month and day, taking the day to come first, and whether it might not."""
    if len(text) == 8 and text.isdigit():
        return int(text[:4]), int(text[4:6]), int(text[6:]), False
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


def _dates(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    days = months.astype("M8[D]") + np.where(valid, day - 1, 0).astype(np.int64).astype("m8[D]")
    return np.where(valid & (days.astype("M8[M]") == months), days.astype(INSTANT), _NO_TIME)


def _clock_seconds(texts: list[str], where: str, *, alone: bool) -> tuple[np.ndarray, str | None]:
    """Seconds after midnight, less any stated offset from UTC."""
    if alone:
        texts = [_without_workbook_day(text) for text in texts]
    if alone and any(re.fullmatch(r"\d*[.,]\d+", text) for text in texts):
        numeric = pd.to_numeric(np.array([text.replace(",", ".") for text in texts], object), errors="coerce")
        fractional = numeric[np.isfinite(numeric)] % 1
        if fractional.any() and not all(re.fullmatch(r"\d\d?\.[0-5]\d|\D*", text) for text in texts):
            return np.round(numeric * (86400 if np.nanmax(numeric) <= 1 else 3600)), None
    matches = [_CLOCK.fullmatch(text) for text in texts]
    packed = max((len(match["packed"] or "") for match in matches if match), default=0)
    seconds = np.array([_seconds(match, packed) if match else np.nan for match in matches])
    zoned = [bool(match["utc"] or match["sign"]) for match in matches if match and match[0]]
    if any(zoned) and not all(zoned):
        raise InputError(f"{where}: some times state their zone and some do not. Write them all alike.")
    return seconds, "UTC" if any(zoned) else None


def _without_workbook_day(text: str) -> str:
    if text.startswith("1900-01-01") and not text[10:].strip(" T0:"):
        return "24:00"
    return _WORKBOOK_DAY.sub("", text) or ("0" if text else "blank")


def _seconds(match: re.Match[str], packed: int) -> float:
    digits = match["packed"] or (match["hour"] if packed and not match["minute"] else None)
    if digits:
        digits = digits.zfill(6 if packed > 4 else 4)
        hour, minute, second = int(digits[:2]), int(digits[2:4]), float(digits[4:] or 0)
    else:
        hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
        second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    if hour > 24 or minute > 59 or second > 60:
        return np.nan
    offset = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    return 3600 * hour + 60 * minute + second - (-offset if match["sign"] == "-" else offset)


def _whole(cells: pa.Array, where: str) -> np.ndarray:
    return numbers(cells, where)[0]


def _span(seconds: np.ndarray) -> np.ndarray:
    return np.round(np.where(np.abs(seconds) < 1e12, seconds, np.nan) * 1e6).astype(SPAN)
