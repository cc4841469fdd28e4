"""Notes on the input: doubts about data that were kept, and damage that had to be left out.

Each note is shown as a warning. It is also a value that stays with the result, whatever the warning filters.
"""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import PurePath
from typing import NamedTuple

import pandas as pd
import xarray as xr

from cyclogrid.core.errors import InputWarning, listed, redact

KINDS = {
    "file": "Skipped files",
    "row": "Skipped rows that are damaged",
    "cell": "Cells that are not numbers, and count as missing",
    "stray time": "Skipped rows whose date does not belong",
    "between steps": "Skipped rows that fall between the steps",
    "two values": "Times with two different values, which count as missing",
    "snapshot": "Files replaced by a later snapshot",
    "station": "Skipped stations",
    "stored values": "Stations whose stored values are damaged, and count as missing",
    "counter": "Skipped stations that do not fit `cumulative=`",
    "meter": "Intervals that a meter's total does not give, and that count as missing",
    "step": "Skipped series with another step than the network's",
    "position": "Stations whose position or capacity is in doubt",
    "sensor": "Skipped series of further sensors",
}
ATTRIBUTE, NOTES_ATTRIBUTE = "damage", "input_notes"
MOST_LISTED = 5000  # of each kind
_COLUMNS = ["kind", "file", "line", "station", "detail"]
_MOST_NAMED = 4
_MOST_DOUBTS = 20


@dataclass(frozen=True)
class Damage:
    """A part of the input that was left out. It may stand for ``count`` rows, cells or times."""

    kind: str
    detail: str
    file: str = ""
    line: int | None = None
    station: str = ""
    count: int = 1

    def __str__(self) -> str:
        file = "" if self.detail.startswith(self.file) else self.file
        where = [file, self.line and f"line {self.line}", self.station and f"station {self.station!r}"]
        return ": ".join(filter(None, [", ".join(str(part) for part in where if part), self.detail]))


# A text is a doubt about data that were kept.
type Finding = Damage | str


class _Collector(NamedTuple):
    notes: list[str]
    show: Callable[[str], object] | None


_collectors: ContextVar[tuple[_Collector, ...]] = ContextVar("collectors", default=())
_damage: ContextVar[tuple[list[Damage], ...]] = ContextVar("damage", default=())


def note(message: str) -> None:
    """Warn about the input, and add the message to every enclosing `collect_notes` block."""
    message, collectors = redact(message), _collectors.get()
    showing = next((each for each in reversed(collectors) if each.show), None)
    is_new = showing is None or message not in showing.notes
    for collector in collectors:
        if message not in collector.notes:
            collector.notes.append(message)
    if showing is None or showing.show is None:
        warnings.warn(message, InputWarning, stacklevel=3)
    elif is_new:
        showing.show(message)


@contextmanager
def collect_notes(mute: bool = False, show: Callable[[str], object] | None = None) -> Iterator[list[str]]:
    """Yield a list that receives each distinct note.

    ``show`` is called with each in place of the warning. With ``mute``, nothing outside the block hears them.
    """
    collector = _Collector([], (lambda _: None) if mute else show)
    token = _collectors.set((collector,) if mute else (*_collectors.get(), collector))
    try:
        yield collector.notes
    finally:
        _collectors.reset(token)


def note_damage(damage: Damage) -> None:
    """Report damage that shows only when lazy data are computed."""
    for found in _damage.get():
        found.append(damage)
    note(damage.detail)


@contextmanager
def collect_damage() -> Iterator[list[Damage]]:
    """Yield a list that receives what `note_damage` reports, from threads and from workers."""
    found: list[Damage] = []
    token = _damage.set((*_damage.get(), found))
    try:
        yield found
    finally:
        _damage.reset(token)


def notes_of(*results: xr.Dataset | xr.DataArray | None) -> list[str]:
    """List the distinct notes that are stored with these results."""
    stored = [result.attrs.get(NOTES_ATTRIBUTE, "[]") for result in results if result is not None]
    return list(dict.fromkeys(message for text in stored for message in json.loads(text)))


def warn(findings: Iterable[Finding]) -> None:
    """Make one note for each kind of damage, and one for each doubt."""
    distinct = list(dict.fromkeys(findings))
    doubts = [finding for finding in distinct if isinstance(finding, str)]
    if len(doubts) > _MOST_DOUBTS:
        doubts[_MOST_DOUBTS:] = [f"{len(doubts) - _MOST_DOUBTS} more warnings about the input are not shown."]
    for message in [*map(_summary, _by_kind(distinct)), *doubts]:
        note(message)


def with_damage(network: xr.Dataset, findings: Iterable[Finding]) -> xr.Dataset:
    """Add the damage to the list that the network keeps in its attributes."""
    rows = json.loads(network.attrs.get(ATTRIBUTE, "[]"))
    for alike in _by_kind(dict.fromkeys(findings)):
        listed, rest = alike[:MOST_LISTED], alike[MOST_LISTED:]
        if rest:
            listed.append(Damage(rest[0].kind, f"{sum(each.count for each in rest):,} more are not listed."))
        found = [[getattr(each, column) for column in _COLUMNS] for each in listed]
        known = set(map(tuple, rows))
        rows += [row for row in found if tuple(row) not in known]
    return network.assign_attrs({ATTRIBUTE: json.dumps(rows)}) if rows else network


def damage_table(network: xr.Dataset) -> pd.DataFrame:
    """List the rows, cells, stations and files that `read` had to leave out.

    Parameters
    ----------
    network
        A network from `read`, or from `load`, since the list is saved with it.

    Returns
    -------
    pandas.DataFrame
        The columns ``kind``, ``file``, ``line``, ``station`` and ``detail``; no rows for sound input.
        After 5,000 entries of one kind, a last one counts the rest.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> table = pd.DataFrame({"time": pd.date_range("2024", periods=3, freq="h"), "load": [5, "6x", 7]})
    >>> with warnings.catch_warnings(action="ignore"):
    ...     damage_table(cg.read(table)).kind.tolist()
    ['cell']
    """
    table = pd.DataFrame(json.loads(network.attrs.get(ATTRIBUTE, "[]")), columns=_COLUMNS)
    return table.astype(dict.fromkeys(_COLUMNS, "str") | {"line": "Int64"})


def _by_kind(findings: Iterable[Finding]) -> list[list[Damage]]:
    groups: dict[str, list[Damage]] = {kind: [] for kind in KINDS}
    for finding in findings:
        if isinstance(finding, Damage):
            groups[finding.kind].append(finding)
    return [group for group in groups.values() if group]


def _short(file: str) -> str:
    return PurePath(file.rsplit(" in ", 1)[0] if file.lower().endswith(".zip") else file).name


def _summary(alike: list[Damage]) -> str:
    first = alike[0]
    text = f"{KINDS[first.kind]} ({sum(each.count for each in alike):,}). {first}"
    others = list(dict.fromkeys(each.station or _short(each.file) for each in alike))[1:]
    if others:
        text += f" Also: {listed(others, _MOST_NAMED)}."
    return text + (" See damage.csv, or cyclogrid.damage_table." if len(alike) > 1 else "")
