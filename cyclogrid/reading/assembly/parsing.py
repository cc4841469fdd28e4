"""Parsing each file as measurements or as positions. A file that fails costs only itself."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pandas as pd

from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import Damage
from cyclogrid.core.quantities import QUANTITIES
from cyclogrid.reading.assembly.measurements import parse_measurements
from cyclogrid.reading.assembly.segments import ParsedBatch
from cyclogrid.reading.options import Options
from cyclogrid.reading.providers.layouts import Provider, recognize_provider
from cyclogrid.reading.providers.pvlib_formats import read_pvlib_format
from cyclogrid.reading.schema.positions import parse_positions
from cyclogrid.reading.schema.vocabulary import group_by_role, words
from cyclogrid.reading.tables.cells import factorize
from cyclogrid.reading.tables.formats import parse_tables, table_from_frame
from cyclogrid.reading.tables.sources import Opener, TableSource, UnreadableError
from cyclogrid.reading.tables.table import Table


def parse_sources(sources: Sequence[TableSource], options: Options) -> ParsedBatch:
    parsed = ParsedBatch()
    with Opener() as opener:
        for source in sources:
            with _record_problems(parsed, str(source)):
                for table, provider in open_tables(opener.read(source), source, options):
                    table.packed = source.packed
                    with _record_problems(parsed, table.origin):
                        _parse_table(table, provider, options, parsed)
    return parsed


def parse_frame(frame: pd.DataFrame, options: Options) -> ParsedBatch:
    parsed = ParsedBatch()
    table = table_from_frame(frame, "The DataFrame", "series")
    with _record_problems(parsed, table.origin):
        _parse_table(table, recognize_provider(table.names), options, parsed)
    return parsed


def open_tables(data: bytes, source: TableSource, options: Options) -> list[tuple[Table, Provider]]:
    if known := read_pvlib_format(data, str(source), source.stem, options):
        return [known]
    return [
        (table, recognize_provider(table.names)) for table in parse_tables(data, str(source), source.stem)
    ]


@contextmanager
def _record_problems(parsed: ParsedBatch, origin: str) -> Iterator[None]:
    try:
        yield
    except UnreadableError as error:
        parsed.warnings.append(Damage("file", str(error), origin))
    except InputError as error:
        # Without its traceback, which would keep the file's bytes alive.
        parsed.error = parsed.error or type(error)(str(error))


def _parse_table(table: Table, provider: Provider, options: Options, parsed: ParsedBatch) -> None:
    roles = group_by_role(table.names)
    if "issue" in roles or "horizon" in roles or "horizon minutes" in map(words, table.names):
        raise UnreadableError(
            f"{table.origin} holds forecasts, not measurements. Score it with `forecasts=`."
        )
    if not lists_stations(table, roles):
        parse_measurements(table, provider, options, parsed)
        parsed.warnings += table.warnings
    elif not options.listed_stations:
        try:
            parsed.positions |= parse_positions(table, roles)
        except InputError as error:
            raise UnreadableError(str(error)) from error
        parsed.warnings += table.warnings


def lists_stations(table: Table, roles: dict[str, list[int]]) -> bool:
    """Whether the table gives positions or capacities, and no measurements."""
    timed = bool({"time", "clock", "year"} & set(roles))
    if {*QUANTITIES, "value", "power"} & set(roles):
        return False
    if not {"latitude", "longitude"} <= set(roles):
        return "capacity" in roles and not timed
    if not timed:
        return True
    # A date of installation leaves one row for each place.
    latitudes = table.fetch(roles["latitude"][:1])[0]
    return 2 * len(factorize(latitudes)[0]) > len(latitudes)
