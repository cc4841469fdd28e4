"""Wide tables, which have a column for each station, or a row for each day and a column for each hour."""

import dataclasses
import re
import statistics
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from cyclogrid.core.notes import Damage
from cyclogrid.core.quantities import quantity_for
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.roles import list_columns
from cyclogrid.reading.schema.units import parse_unit, states_unit, unit_family, unit_in_heading
from cyclogrid.reading.schema.vocabulary import BRACKETS, is_neutral, words
from cyclogrid.reading.tables.cells import cell_texts, clean_identifier
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.tables.table import Table

_ELECTRICAL = re.compile(
    r"\b(volts?|voltage|current|amps|freq|frequency|hz|[uvi](ac|dc|pv)\d*|power factor|pf|cos ?phi|soc|rpm)\b"
)
_NO_SERIES = re.compile(
    r"\b(holiday|feriado|festivo|ferie|feiertag|weekend|weekday|workday|day ?of ?week|dow|day ?type|week|dst|"
    r"season|price|cost|tariff|status|hdd|cdd|ean|mpan|nmi|cups|serial)\b|.* (flag|qc|quality)$|"
    r"(meter|device|logger|account|customer) (id|number)$"
)
_FILLER = re.compile(r"\b(is|public|bank|grid|line|phase|dc|pv|l\d|inv|inverter|battery|spot|eur|usd)\b")
_FLAG_ROWS = 24
_UNLIKE_SIZE, _SMALL = 20, 130  # temperatures, shares and calendar numbers stay below the second

_SLOT = re.compile(
    r"(?P<word>\D*?)(?:(?P<clock>\d\d?:\d\d)(?::00)?(?P<range> ?[-–] ?\d\d?:\d\d)?|(?P<number>\d{1,3})h?)"
)
_HOUR_WORD = re.compile(r"h|he|hr|hour(ending)?|hora|heure|stunde|uur")
_TIME_WORD = re.compile(rf"{_HOUR_WORD.pattern}|hh|qh|period|interval")
_LEAST_SLOTS = 6
_MIDNIGHT = re.compile(r"([ T]0?0:00(:00(\.0+)?)?| 12:00(:00)? AM)(Z|[-+][\d:]+)?$")
_SLOTS_IN_A_DAY = (24, 48, 96, 144, 288)


def station_in_heading(name: str, options: Options) -> str:
    name = clean_identifier(name)
    if name in options.listed_stations or not parse_unit(unit_in_heading(name)):
        return name
    if BRACKETS.search(name):
        return BRACKETS.sub("", name).strip()
    return name[: -len(unit_in_heading(name))].rstrip(" _,")


def alike_columns(table: Table, columns: list[int], variable: str | None, options: Options) -> list[int]:
    """Keep the columns whose names and units allow them to be stations, and report the others."""
    written = {index: unit_in_heading(table.heading(index)) for index in columns}
    # (A) and (V) may be provinces, unless they stand beside a known unit or on every column.
    sure = any(map(parse_unit, written.values())) or set(written.values()) == {"V"}
    stated = [index for index, text in written.items() if sure or (text != "V" and states_unit(text))]
    families = {index: family for index in stated if (family := unit_family(written[index]))}
    quantity, names = quantity_for(variable), table.names
    # A plant's output may be a share of its capacity.
    shares = quantity.has_capacity and list(families.values()).count("share") > len(columns) / 2
    own = quantity.unit_family
    if shares or not quantity.is_known:
        own = statistics.mode([*families.values()] or [own])
    unlisted = [i for i in columns if station_in_heading(names[i], options) not in options.listed_stations]
    electrical = [i for i in unlisted if families.get(i) == "electrical" or _is_called(names[i], _ELECTRICAL)]
    electrical = electrical if quantity.is_known or not variable else []
    unlike = {i: f"it is in {written[i]}" for i in unlisted if families.get(i, own) != own}
    unlike |= {
        i: "its name is no station's" for i in unlisted if i in electrical or _is_called(names[i], _NO_SERIES)
    }
    kept = [index for index in columns if index not in unlike]
    if 2 * len(families.keys() & kept) > len(kept):
        unlike |= {i: "it lacks the others' unit" for i in kept if i in unlisted and i not in families}
        kept = [index for index in columns if index not in unlike]
    # Volts and hertz mark the table of one device, whose other columns are no stations either.
    if not kept or (electrical and len(kept) > 1 and set(kept) <= set(unlisted)):
        raise UnreadableError(
            f"{table.origin} holds different quantities, not stations. Choose one of "
            f'{list_columns(table, kept or columns)} with `columns={{"value": "NAME"}}`.'
        )
    _pass_over(table, unlike)
    return kept


def find_flag_columns(table: Table, series: Mapping[int, np.ndarray], unlisted: Sequence[int]) -> list[int]:
    """Find and report the columns that are flags, and warn of those far smaller than the rest."""
    sizes = {
        i: np.nanmax(np.abs(values), initial=0) for i, values in series.items() if values.size >= _FLAG_ROWS
    }
    flags = [i for i in unlisted if sizes.get(i) == 1 and set(series[i][np.isfinite(series[i])]) == {0, 1}]
    if len(flags) == len(series) or not sizes:
        return []
    _pass_over(table, dict.fromkeys(flags, "it holds only 0 and 1"))
    usual = np.median([size for index, size in sizes.items() if index not in flags])
    small = [
        i for i in unlisted if i not in flags and 0 < sizes.get(i, 0) < min(_SMALL, usual / _UNLIKE_SIZE)
    ]
    if small := [index for index in small if not parse_unit(unit_in_heading(table.heading(index)))]:
        table.warnings.append(
            f"{table.origin}: {list_columns(table, small)} is far below the other stations. If "
            f'that is a sensor, declare it, as with `columns={{"temperature": "{table.names[small[0]]}"}}`.'
        )
    return flags


def _is_called(name: str, pattern: re.Pattern[str]) -> bool:
    """Whether the name is one of these words and little else, unlike "Holiday Park"."""
    rest, count = pattern.subn("", words(BRACKETS.sub("", name)))
    return bool(count) and is_neutral(_FILLER.sub("", rest))


def _pass_over(table: Table, reasons: Mapping[int, str]) -> None:
    table.passed_over |= reasons
    for index, reason in reasons.items():
        detail = (
            f"this column is not taken as a station, since {reason}. If it is one, list it in `stations=`."
        )
        table.warnings.append(Damage("station", detail, table.origin, station=table.names[index]))


def find_day_columns(
    table: Table, timing: Mapping[str, int], long: bool, options: Options
) -> tuple[dict[int, str], str | None] | None:
    """Find columns such as h1 to h24 or 00:00 to 23:30. Return their times of day and their label."""
    by_word: dict[str, dict[int, re.Match[str]]] = {}
    for index, name in enumerate(table.names):
        if name not in options.listed_stations and (slot := _SLOT.fullmatch(BRACKETS.sub("", name).strip())):
            by_word.setdefault(words(slot["word"]).replace(" ", ""), {})[index] = slot
    word, slots = max(by_word.items(), key=lambda item: len(item[1]), default=("", {}))
    if len(slots) < _LEAST_SLOTS or not _holds_days(table, timing):
        return None
    if all(slot["clock"] for slot in slots.values()):
        times = {index: slot["clock"] + (slot["range"] or "") for index, slot in slots.items()}
        if re.match("0?0:00", times[min(times)]):
            return times, "instant" if options.cumulative else "start"
        times = {index: re.sub("^0?0:00$", "24:00", time) for index, time in times.items()}
        return times, "end" if "24:00" in times.values() else None
    numbers = {index: int(slot["number"] or -1) for index, slot in slots.items()}
    first, last = min(numbers.values()), max(numbers.values())
    # A day on which summer time ends has an hour more.
    count = next(
        (n for n in _SLOTS_IN_A_DAY if last + 1 - first in (n, n + n // 24) and first in (0, 1)), None
    )
    of_time = _TIME_WORD.fullmatch(word)
    # Hours may cover only the daylight, but H1 to H12 are more likely households.
    households = word == "h" and first <= 1 and last <= 20
    if count is None and _HOUR_WORD.fullmatch(word) and 0 <= first <= last <= 24 and not households:
        count = 24
    if count is None or not (of_time or (len(numbers) >= count and (long or word in ("", "p", "q")))):
        return None
    if not (of_time or long):
        table.warnings.append(
            f"{table.origin}: the {len(slots)} numbered columns are taken as the times of each day. "
            "If they are stations, list them in `stations=`."
        )
    minutes = {index: number * 1440 // count for index, number in numbers.items()}
    label = "start" if first == 0 else "end" if last >= count else None
    return {index: f"{at // 60}:{at % 60:02}" for index, at in minutes.items()}, label


def _holds_days(table: Table, timing: Mapping[str, int]) -> bool:
    texts = cell_texts(table.first_cells(timing["time"])) if "time" in timing else []
    return not any(re.search(r":|\d{9}|^\d+[.,]\d+$", _MIDNIGHT.sub("", text)) for text in texts)


def stack_days(table: Table, times: Mapping[int, str]) -> Table:
    """Stack the columns of a day's times as two, "time of day" and "value"."""
    cells = table.fetch(range(len(table.names)))
    others = [index for index in range(len(cells)) if index not in times]
    values = np.array([cell_texts(cells[index]) for index in times], object).T
    kept = np.ones(values.shape, bool)
    # Blanks after the 23rd hour are left out, so that the length of a day shows a change of the clock.
    if count := max((n for n in _SLOTS_IN_A_DAY if n <= len(times)), default=0):
        last_hour = count - count // 24
        kept[:, last_hour:] = values[:, last_hour:] != ""
        kept[values[:, last_hour - 1] == "", :count] = True
    # Spreadsheets write empty rows as separators alone.
    kept[~(np.array([cell_texts(cells[index]) for index in others]) != "").any(axis=0)] = False
    days, slots = np.nonzero(kept)
    columns = [cells[index].take(days) for index in others]
    columns += [pa.array(list(times.values())).take(slots), pa.array(values[kept], pa.string())]
    headings = [table.heading(index) for index in times]
    unit = next((text for text in map(unit_in_heading, headings) if states_unit(text)), "")
    lines = table.lines
    return dataclasses.replace(
        table,
        names=[*(table.names[index] for index in others), "time of day", "value"],
        units=[*([*table.units, *[""] * len(cells)][index] for index in others), "", unit],
        fetch=lambda wanted: [columns[index] for index in wanted],
        sample=[],
        lines=(lambda: lines()[days]) if lines else None,
        descriptions={},
    )
