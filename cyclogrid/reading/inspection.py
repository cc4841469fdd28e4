"""The text of `cyclogrid inspect`: how each column is understood and why, and what the input is read as."""

import contextlib
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import collect_notes
from cyclogrid.core.paths import PathName, StorageOptions, storage
from cyclogrid.core.quantities import QUANTITIES
from cyclogrid.reading.assembly.measurements import Layout, find_layout, parse_layout
from cyclogrid.reading.assembly.parsing import lists_stations, open_tables
from cyclogrid.reading.assembly.segments import ParsedBatch
from cyclogrid.reading.metadata import describe
from cyclogrid.reading.networks import read, resolve_options
from cyclogrid.reading.options import Options
from cyclogrid.reading.providers.layouts import Provider
from cyclogrid.reading.schema.columns import written_unit
from cyclogrid.reading.schema.preamble import parse_preamble
from cyclogrid.reading.schema.roles import find_column, time_columns
from cyclogrid.reading.schema.units import unit_family, unit_in_heading
from cyclogrid.reading.schema.vocabulary import COVARIATES, MEASURES, column_key, group_by_role, role_of
from cyclogrid.reading.stores.opening import is_packed_store, open_store
from cyclogrid.reading.tables.cells import cell_texts
from cyclogrid.reading.tables.sources import Opener, input_files, is_store, sources_in
from cyclogrid.reading.tables.table import Table

_MOST_FILES, _MOST_ROWS, _MOST_CHOICES = 20, 5, 8
_HEADINGS = ("Column", "Role", "Unit", "Reason")
_ROLE_NAMES = {"clock": "time of day", "timezone": "time zone"}


def inspect_input(
    inputs: PathName | Iterable[PathName], *, storage_options: StorageOptions = None, **reading: Any
) -> str:
    """Explain how `read` understands these files with these keywords, also where it would refuse them."""
    with storage(storage_options), collect_notes(mute=True) as notes:
        paths = input_files(inputs)
        options = resolve_options(**{key: value for key, value in reading.items() if key != "step"})[0]
        sections, choices = _explain_files(paths, options)
        try:
            network = read(paths, **reading)
            facts = _aligned([(key.capitalize(), text) for key, text in describe(network).items()])
            sections += [f"Read as\n{facts}", _first_rows(network)]
        except InputError as error:
            sections.append(f"This input would be refused.\n  {error}")
            named = re.findall(r"`[^`]+=[^`]*`", str(error))
            if settling := dict.fromkeys(each for option in named for each in choices.get(option, [option])):
                sections.append("\n  ".join(["Options that may settle it", *settling]))
    return "\n\n".join([*sections, *(["\n  ".join(["Warnings", *notes])] if notes else [])])


def _explain_files(paths: Sequence[Any], options: Options) -> tuple[list[str], dict[str, list[str]]]:
    """Return a section for each distinct header, and the ways to fill in a message's options."""
    sections: dict[tuple[str, ...], str] = {}
    choices: dict[str, list[str]] = {}
    for number, found in enumerate(_open(paths, options)):
        if number == _MOST_FILES:
            sections[()] = (
                f"The columns of only the first {_MOST_FILES} files were examined. All files are read below."
            )
            break
        if isinstance(found, xr.Dataset):
            sections.setdefault(tuple(map(str, found.variables)), _explain_store(found))
        elif (key := tuple(found[0].names)) not in sections:
            sections[key] = _explain_table(*found, options)
            with contextlib.suppress(InputError):
                choices = _choices(found[0]) | choices
    return list(sections.values()), choices


def _open(paths: Sequence[Any], options: Options) -> Iterator[xr.Dataset | tuple[Table, Provider]]:
    """Open each store and table. One that cannot be opened is left for `read` to report."""
    with Opener() as opener:
        for path in paths:
            with contextlib.suppress(InputError):
                for source in [path] if is_store(path) else sources_in(path):
                    if source is path or is_packed_store(source):
                        yield open_store(source, decode_times=False)
                    else:
                        yield from open_tables(opener.read(source), source, options)


def _explain_store(dataset: xr.Dataset) -> str:
    rows = [("Variable", "Name suggests", "Unit", "Dimensions")]
    for name, array in dataset.variables.items():
        role = "time" if name == "time" else role_of(str(name))[0] or ""
        rows.append((str(name), role, str(array.attrs.get("units", "")), ", ".join(map(str, array.dims))))
    return f"{dataset.encoding['source']}\n{_aligned(rows)}"


def _explain_table(table: Table, provider: Provider, options: Options) -> str:
    title = table.origin + (f", a file of {provider.name}" if provider.name else "")
    named, layout = group_by_role(table.names), None
    used = {
        index: role
        for role, columns in named.items()
        for index in columns
        if role not in (*MEASURES, "other")
    }
    with contextlib.suppress(InputError):
        if lists_stations(table, named):
            title += ", a list of stations"
        else:
            used |= {index: role for role, index in time_columns(table, named, options).items()}
            layout = find_layout(table, provider, options)
            parse_layout(layout, options, ParsedBatch())
    if layout:
        title += ", whose columns for the times of a day are stacked as 'value'" * (layout.table is not table)
        table, used = layout.table, _uses(layout)
    rows = [_HEADINGS]
    for index, name in enumerate(table.names):
        role = used.get(index)
        reason = _why_used(table, index, provider, options) if role else _why_not(table, index, layout)
        unit = written_unit(table, index) or (
            text if unit_family(text := unit_in_heading(table.heading(index))) else ""
        )
        if layout and index in layout.measured.columns:
            stated = (
                cell_texts(table.first_cells(layout.unit[0]))[0]
                if layout.unit
                else parse_preamble(table.preamble).get("unit", "")
            )
            unit = f"{options.units} (given)" if options.units else unit or stated or "not stated"
        reason = "its cells may mark estimated values" if role == "quality" else reason
        rows.append((name or "(no name)", _ROLE_NAMES.get(role or "", role or "passed over"), unit, reason))
    return f"{title}\n{_aligned(rows)}"


def _uses(layout: Layout) -> dict[int, str]:
    measured = layout.measured
    uses = {index: role for role, index in (layout.timing | layout.placing | layout.beside).items()}
    uses |= {layout.beside[name]: "weather" for name in layout.reading.weather_columns}
    uses |= {layout.beside[name]: f"covariate {name}" for name in layout.reading.covariates}
    for role, columns in {"station": layout.naming, "unit": layout.unit, "quality": layout.quality}.items():
        uses |= dict.fromkeys(columns, role)
    columns = [index for index in measured.columns if index not in layout.table.passed_over]
    return uses | dict.fromkeys(
        columns, f"{'station' if measured.stations else 'value'}: {measured.variable}"
    )


def _why_used(table: Table, index: int, provider: Provider, options: Options) -> str:
    name = table.names[index]
    given = [
        part for text in (*options.columns.values(), *options.covariates) for part in (text, *text.split("+"))
    ]
    if any(find_column(table, text) == index for text in given) or name in options.listed_stations:
        return "an option names it"
    if any(column_key(name) in columns for columns in provider.measures.values()):
        return f"{provider.name} documents it"
    if role_of(name)[0]:
        return "its name says so"
    return (
        "the legend describes it" if index in table.descriptions else "its name is unknown, and its cells fit"
    )


def _why_not(table: Table, index: int, layout: Layout | None) -> str:
    roles = layout.roles if layout else group_by_role(table.names)
    role = next((role for role, columns in roles.items() if index in columns), None)
    if index in table.passed_over:
        return table.passed_over[index]
    if role is None or role == "other":
        return "its name is unknown" if role is None else "its name says it is not the plain measurement"
    if layout and (role == layout.measured.variable or role in layout.beside or role not in MEASURES):
        return f"it looks like {_ROLE_NAMES.get(role, role)}, and is not needed"
    return f"it looks like {role}" + (
        f'; `covariates="{role}"` keeps it' if layout and role in COVARIATES else ""
    )


def _choices(table: Table) -> dict[str, list[str]]:
    """Map the open options in `read`'s messages to those that this table's columns allow."""
    roles = [role_of(name)[0] for name in table.names]
    free = [
        index
        for index, role in enumerate(roles)
        if role in (None, "other", "value", *MEASURES) and table.names[index]
    ]
    cells = (
        {index: cell_texts(column[:2000]) for index, column in zip(free, table.fetch(free), strict=True)}
        if free
        else {}
    )
    timing = [index for index in cells if any(re.search(r"\d[-:/]\d", text) for text in cells[index])]
    numeric = [index for index in cells if any(re.fullmatch(r"-?[\d.,]+", text) for text in cells[index])]
    numeric.sort(key=lambda index: roles[index] not in ("power", *QUANTITIES))
    worded = [index for index in cells if index not in (*numeric, *timing) and len(set(cells[index])) > 1]
    choices = {"`variable=`": [f'`variable="{name}"`' for name in QUANTITIES if name in roles]}
    for role, columns in {"value": numeric, "station": worded, "time": timing}.items():
        options = [
            json.dumps({role: table.names[index]}, ensure_ascii=False) for index in columns[:_MOST_CHOICES]
        ]
        choices[f'`columns={{"{role}": "NAME"}}`'] = [f"`columns={option}`" for option in options]
    return {named: found for named, found in choices.items() if found}


def _first_rows(network: xr.Dataset) -> str:
    """Show the first station, from its first value on."""
    first = (
        network.isel(station=0).drop_vars(["clear_sky", "zenith"], errors="ignore").reset_coords(drop=True)
    )
    series = [str(name) for name, array in first.data_vars.items() if array.dims == ("time",)]
    frame = first[series].to_dataframe()
    start = int(np.isfinite(frame[network.attrs["variable"]]).argmax())
    rows = [
        (f"{time:%Y-%m-%d %H:%M}", *(f"{value:g}" for value in row))
        for time, *row in frame[start : start + _MOST_ROWS].itertuples()
    ]
    title = f"First rows of station {network.station.values.tolist()[0]!r}"
    return f"{title}\n{_aligned([('End of interval (UTC)', *series), *rows])}"


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    # The last cell is not padded, since an option in it becomes shorter as a flag.
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths, strict=True)).rstrip() for row in rows)
