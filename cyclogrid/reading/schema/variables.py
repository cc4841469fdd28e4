"""Choosing the column of the measured variable, and those of the covariates and the weather."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cyclogrid.core.errors import unknown_name
from cyclogrid.core.network import COMPANIONS, COORDINATE_ATTRS
from cyclogrid.core.notes import Damage, Finding
from cyclogrid.core.quantities import DEFAULT_QUANTITY, QUANTITIES, quantity_for
from cyclogrid.reading.options import Options
from cyclogrid.reading.providers.layouts import Provider
from cyclogrid.reading.schema.roles import find_column, list_columns, quantity_named, weather_indices
from cyclogrid.reading.schema.units import (
    POWER,
    Unit,
    looks_like_unit,
    parse_unit,
    parse_unit_like,
    unit_in_heading,
)
from cyclogrid.reading.schema.vocabulary import (
    BRACKETS,
    COVARIATES,
    MEASURES,
    best_matches,
    column_key,
    group_by_role,
    is_output,
    is_qualified,
    role_of,
    words,
)
from cyclogrid.reading.schema.wide import alike_columns, station_in_heading
from cyclogrid.reading.tables.cells import is_text, parse_numbers
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.tables.table import Table
from cyclogrid.reading.times.stamps import looks_like_dates

BOOKKEEPING = re.compile(
    r"|unnamed \d+|index|level \d|record|row|eor|comments?|notes?|remarks?|flags?|qc|quality"
)
_DIRECTION = re.compile(
    r"dire[ck]|richt|(^|wind| )(dir|wd|wdir)(\d+m?[ns]?)?$|(^| )\d*(wdir|wind ?dir|wd|mwd|dd)\d*m?( |$)"
)
_NO_DIRECTION = re.compile(r"direct(?!ion)|dire[ck]t[ae]|direta|std")

# By their names in the network: the column, and the unit that it states.
type SideColumns = dict[str, tuple[int, Unit | None]]


@dataclass
class ValueColumns:
    """The measured variable and its column. A wide table has a column for each of its ``stations``."""

    variable: str
    columns: list[int]
    stations: list[str] = field(default_factory=list)
    assumed: bool = False  # only a unit of power suggests a load, so the values must bear it out


def find_value_columns(
    table: Table,
    roles: dict[str, list[int]],
    provider: Provider,
    options: Options,
    taken: list[int],
    long: bool,
) -> ValueColumns:
    variable, wanted = options.variable, quantity_named(options.variable)
    if "value" in options.columns:
        return _name_variable(table, roles, roles["value"][0], wanted or variable, options)
    if variable and (index := find_column(table, variable)) is not None and wanted not in provider.measures:
        return _name_variable(table, roles, index, wanted or variable, options)
    # In a wide table, a heading as short as DS or Y is a station.
    known = {index for indices in roles.values() for index in indices if len(table.names[index]) > 2}
    known |= {*taken, *weather_indices(table.names, options)}
    rest = [
        i for i, name in enumerate(table.names) if i not in known and not BOOKKEEPING.fullmatch(words(name))
    ]
    if len(rest) > 1 and not long:
        rest = [i for i in rest if i > max(taken) + 3 or not looks_like_dates(table.first_cells(i))]
    if variable is None:
        wanted = _default_quantity(table, roles, provider, rest, options)
    columns = roles.get(wanted or variable or "")
    if not columns and quantity_for(wanted).unit_family == POWER:
        is_plant = quantity_for(wanted).has_capacity
        columns = [index for index in roles.get("power", []) if is_plant or not is_output(table.names[index])]
    if columns:
        if len(best := best_matches(table.names, columns, wanted or "")) > 1:
            raise UnreadableError(
                f"{table.origin} has several columns of {wanted or variable}: {list_columns(table, best)}. "
                'Choose one with `columns={"value": "NAME"}`.'
            )
        return _name_variable(table, roles, best[0], wanted or variable, options)
    measures = [i for role in (*MEASURES, "other") for i in roles.get(role, []) if i in known]
    measures = [i for i in measures if i not in (*roles.get("clear_sky", []), *roles.get("zenith", []))]
    alone = long or len(table.names) == len(taken) + 1 + len(options.sensors) + ("unit" in roles)
    if "value" in roles and not set(roles) & set(QUANTITIES) - set(options.sensors) and alone:
        return _name_variable(table, roles, roles["value"][0], wanted or variable, options)
    undeclared = [i for i in measures if not any(i in roles.get(role, []) for role in options.sensors)]
    if len(undeclared) == 1 and not rest and variable is None:
        return _name_variable(table, roles, undeclared[0], None, options)
    units = [parse_unit(unit_in_heading(table.heading(index))) for index in rest]
    mixed = len({unit.quantity for unit in units if unit}) > 1 and not variable
    # With nothing said of its quantity, only a table of times and numbers alone is taken for a wide one.
    unsaid = len(rest) > 1 and not (
        long or variable or options.units or any(units) or options.listed_stations
    )
    wordy = [_holds_words(table, index) for index in rest[:20]] if len(rest) > 1 and not long else []
    worded = 2 * sum(wordy) > len(wordy) or (unsaid and ("region" in roles or any(wordy)))
    # A sensor suggests one site's table, unless it is declared or the other columns are known to be stations.
    sensors = {index: role for role in COVARIATES for index in roles.get(role, []) if index in measures}
    listed = sum(station_in_heading(table.names[index], options) in options.listed_stations for index in rest)
    shared = not long and (listed > 1 or (wanted == "load" and len(rest) > 1))
    blocking = [i for i in measures if not (i in sensors and (shared or sensors[i] in options.sensors))]
    if blocking or mixed or worded or not rest or (long and len(rest) > 1) or provider.name:
        problem = f"no column of {variable}" if variable else "no column that is clearly the measurement"
        wide = bool(variable) and len(rest) > len(measures) and not (long or provider.name)
        raise UnreadableError(
            f"{table.origin} has {problem} among {list_columns(table)}. "
            'Choose one with `variable=` or `columns={"value": "NAME"}`.'
            + " If its columns are stations, list them in `stations=`."
            * wide
        )
    if len(rest) > 1:
        rest = alike_columns(table, rest, wanted or variable, options)
    stations = [station_in_heading(table.names[index], options) for index in rest]
    if len(rest) == 1 and (long or stations[0] not in options.listed_stations):
        return _name_variable(table, roles, rest[0], wanted or variable, options)
    if listed < 2 and any(role not in options.sensors for role in sensors.values()):
        table.warnings.append(
            f"{table.origin}: {list_columns(table, rest)} are taken as stations, and "
            f"{list_columns(table, list(sensors))} as weather, which `covariates=` keeps."
        )
    stated = parse_unit(options.units or unit_in_heading(table.heading(rest[0])))
    if not (wanted or variable) and stated and stated.quantity == POWER:
        return ValueColumns("load", rest, stations, assumed=True)
    return ValueColumns(
        wanted or variable or (stated.quantity if stated else DEFAULT_QUANTITY.name), rest, stations
    )


def _default_quantity(
    table: Table, roles: dict[str, list[int]], provider: Provider, rest: list[int], options: Options
) -> str | None:
    """Choose irradiance, or else the only known quantity if no column of unknown meaning could be meant."""
    present = [quantity for quantity in QUANTITIES if quantity in roles]
    declared = [quantity for quantity in present if quantity in options.sensors]
    if len(declared) < len(present) or {"power", "value"} & set(roles):
        present = [quantity for quantity in present if quantity not in declared]
    elif len(declared) == 1:
        return declared[0]
    for quantity in (*list(provider.measures)[:1], DEFAULT_QUANTITY.name):
        if quantity in present:
            return quantity
    if any(quantity_for(name).has_capacity for name in present):
        present = [name for name in present if not quantity_for(name).has_clear_sky]
    if len(present) != 1 or ("power" in roles and not quantity_for(present[0]).has_capacity):
        return None
    words_of_it = set(words(table.names[roles[present[0]][0]]).split())
    others = [
        index for index in roles.get("other", []) if not words_of_it & set(words(table.names[index]).split())
    ]
    unexplained = [index for index in (*rest, *others) if _holds_numbers(table, index)]
    is_clear = provider.name or quantity_for(present[0]).follows_local_clock or not unexplained
    return present[0] if is_clear else None


def _holds_words(table: Table, index: int) -> bool:
    return not _holds_numbers(table, index) and bool(parse_numbers(table.first_cells(index), table.origin)[1])


def _holds_numbers(table: Table, index: int) -> bool:
    cells = table.first_cells(index)
    return not is_text(cells) or any(re.match(r"[-+]?[.,]?\d", cell or "") for cell in cells.to_pylist())


def _name_variable(
    table: Table, roles: dict[str, list[int]], index: int, variable: str | None, options: Options
) -> ValueColumns:
    name = table.names[index]
    role = next((role for role in MEASURES if index in roles.get(role, [])), None) or role_of(name)[0]
    if role is None and index in table.descriptions:
        role = role_of(table.descriptions[index])[0]
    unit = parse_unit(options.units or unit_in_heading(table.heading(index)))
    by_unit = unit.quantity if unit else None
    if (
        by_unit
        and by_unit != quantity_for(variable).unit_family
        and options.variable not in (None, *QUANTITIES)
    ):
        variable = options.variable  # "Solar (kW)" is no irradiance
    role = "power" if role is None and by_unit == POWER and is_output(name) else role
    if variable is None and role in QUANTITIES:
        variable = role
    elif variable is None and role not in MEASURES and by_unit == POWER and not is_qualified(name):
        return ValueColumns("load", [index], assumed=True)
    elif variable is None and role not in MEASURES and not is_qualified(name):
        sunlit = role == "value" or {"clear_sky", "zenith"} & set(options.columns)
        variable = by_unit or (DEFAULT_QUANTITY.name if sunlit else None)
    if variable is None and role == "power":
        table.warnings.append(
            f"Column {name!r} is read as a series of no known kind. If it is a plant's output or a load, "
            'say so with `variable="pv_power"`, wind_power or load.'
        )
    variable = variable or name
    if is_direction(variable):
        table.warnings.append(f"{name!r} is a direction, and forecasts and scores take 359 for far from 1.")
    if variable.isidentifier():
        return ValueColumns(variable, [index])
    # "GHI (max)" must not come to be called ghi.
    key = column_key(variable)
    return ValueColumns(words(variable).replace(" ", "_") if key in QUANTITIES else key or "value", [index])


def find_side_columns(
    names: Sequence[str],
    headings: Sequence[str],
    options: Options,
    variable: str,
    origin: str,
    warnings: list[Finding],
    roles: Mapping[str, list[int]] | None = None,
) -> tuple[SideColumns, SideColumns]:
    """Find the covariates and the weather columns that the options ask for, as far as the table has them."""
    as_written = [(index, _written_unit(heading)) for index, heading in enumerate(headings)]
    weather = {safe_variable_name(names[i]): as_written[i] for i in weather_indices(names, options)}
    if roles is None:
        declared = {role: options.columns[role] for role in options.sensors}
        roles = group_by_role(names) | {r: [names.index(n)] for r, n in declared.items() if n in names}
    covariates: SideColumns = {}
    asked = [name for each in options.covariates for name in (COVARIATES if each == "all" else [each])]
    for name in dict.fromkeys([*asked, *options.sensors]):
        if name not in COVARIATES:
            covariates |= {
                safe_variable_name(name): as_written[i]
                for i, n in enumerate(names)
                if words(n) == words(name)
            }
        elif name != variable and (columns := best_matches(names, roles.get(name, []), name)):
            written = unit_in_heading(headings[columns[0]], like=COVARIATES[name])
            unit = parse_unit_like(written, COVARIATES[name])
            if len(columns) > 1:
                choices = ", ".join(repr(names[index]) for index in columns)
                fault = f"{name} may be any of {choices}. Name one in `covariates=`."
            elif unit is None and looks_like_unit(written):
                fault = f"{written!r} in {names[columns[0]]!r} is not a known unit of {name}. Convert it."
            else:
                covariates[name] = (columns[0], unit)
                continue
            warnings.append(Damage("sensor", fault, origin))
    weather.pop(variable, None)
    return {name: found for name, found in covariates.items() if name not in (variable, *weather)}, weather


def safe_variable_name(column: str) -> str:
    """Turn a column's name into one that NetCDF accepts and that no other part of a network has."""
    name = column if column.isidentifier() else words(BRACKETS.sub("", column)).replace(" ", "_")
    taken = name in ("", "value", "filled", "capacity", *COMPANIONS, *COORDINATE_ATTRS)
    return f"column_{name}" if taken else name


def report_absent_covariates(found: Sequence[str], options: Options, variable: str) -> list[Finding]:
    asked = dict.fromkeys([*options.covariates, *options.sensors])
    absent = [name for name in asked if safe_variable_name(name) not in (*found, variable, "all")]
    faults = [
        f"The input has no {name}."
        if name in COVARIATES
        else str(unknown_name("covariate", name, COVARIATES))
        for name in absent
    ]
    if options.covariates == ("all",) and not found:
        faults.append(f"The input has none of {', '.join(COVARIATES)}. Name columns in `covariates=`.")
    return [Damage("sensor", fault) for fault in faults]


def is_direction(name: str) -> bool:
    """Whether a series is an angle around the compass, of which 350 and 10 average to north."""
    return bool(_DIRECTION.search(words(name))) and not _NO_DIRECTION.search(words(name))


def _written_unit(heading: str) -> Unit | None:
    written = unit_in_heading(heading)
    return Unit(written, "") if looks_like_unit(written) else None
