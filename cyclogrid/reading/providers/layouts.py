"""Descriptions of providers' tables, which give what their files leave unsaid."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cyclogrid.reading.schema.vocabulary import column_key
from cyclogrid.reading.tables.table import Table
from cyclogrid.reading.times.axis import snap_to_steady_hours
from cyclogrid.reading.times.zones import LOCAL


@dataclass(frozen=True)
class Provider:
    """One provider's layout. Columns are named by `column_key`; the general reader finds all the rest."""

    name: str = ""
    source: str = ""
    marks: tuple[set[str], ...] = ()  # a table with all the columns of any one set is this provider's
    measures: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # role, column, unit
    timezone: str | None = None
    label: str | None = None
    earlier_clock: tuple[str, int] | None = None  # until this date, stamps were so many hours ahead
    snapshots: bool = False  # a period is published again as it grows, with corrections
    day_in_name: str = ""  # finds year, month and day in the name of a file that holds only that day
    ignored: tuple[str, ...] = ()  # columns that are not what their names suggest
    only_rows: Mapping[str, float] = field(default_factory=dict)  # by a column's value; the rest are totals
    zone_by_longitude: bool = False  # its local time is that of the nearest 15 degrees
    filled_codes: tuple[str, ...] = ()  # in a value's quality column, where it was not measured
    solar_hours: bool = False  # its hours follow the sun, so their UTC stamps drift through the year

    def stale(self, times: np.ndarray, stem: str) -> np.ndarray:
        """Mark the rows that are left over from another day than the file's own."""
        match = re.match(self.day_in_name, stem) if self.day_in_name else None
        if not match:
            return np.zeros(times.size, bool)
        day = np.datetime64(f"{match[1]}-{match[2]}", "D") + np.timedelta64(int(match[3]) - 1, "D")
        return (times < day) | (times > day + np.timedelta64(1, "D"))

    def corrected(self, times: np.ndarray, table: Table) -> np.ndarray:
        if self.solar_hours:
            table.warnings.append(
                f"{self.name} gives hours of true solar time. Each is put at the nearest hour of a steady "
                "clock, up to 25 minutes away. For exact times, use its 10-minute files."
            )
            return snap_to_steady_hours(times)
        if self.earlier_clock is None:
            return times
        until, hours = self.earlier_clock
        return np.where(times < np.datetime64(until), times - np.timedelta64(hours, "h"), times)


_SIAR = "Sistema de Información Agroclimática para el Regadío (SIAR), Spain"
_DWD = "Deutscher Wetterdienst (DWD), Climate Data Center"
_SPANISH_SENSORS = {
    "wind_speed": {"velviento": "m/s"},
    "wind_direction": {"dirviento": "degree"},
    "temperature": {"tempmedia": "°C", "temperatura": "°C"},
    "humidity": {"humedadmedia": "%", "humedadrelativa": "%"},
    "rain": {"precipitacion": "mm"},
}

PROVIDERS = (
    Provider(
        "INMET",
        "Instituto Nacional de Meteorologia (INMET), automatic stations",
        marks=({"radiacaoglobal", "ventovelocidadehoraria"}, {"radiacaoglobal", "data", "horautc"}),
        measures={
            "ghi": {"radiacaoglobal": "kJ/m²"},
            "wind_speed": {"ventovelocidadehoraria": "m/s"},
            "wind_gust": {"ventorajadamaxima": "m/s"},
            "wind_direction": {"ventodirecaohoraria": "degree"},
            "temperature": {"temperaturadoarbulbosecohoraria": "°C"},
            "dew_point": {"temperaturadopontodeorvalho": "°C"},
            "humidity": {"umidaderelativadoarhoraria": "%"},
            "pressure": {"pressaoatmosfericaaoniveldaestacaohoraria": "hPa"},
            "rain": {"precipitacaototalhorario": "mm"},
        },
        timezone="UTC",
        label="end",
        snapshots=True,
    ),
    Provider(
        "InfoRiego",
        "InfoRiego, Instituto Tecnológico Agrario de Castilla y León (ITACyL)",
        marks=({"codigo", "ubicacion", "fecha", "hora", "radiacion"},),
        measures={"ghi": {"radiacion": "W/m²"}, **_SPANISH_SENSORS},
        timezone="UTC",
        label="end",
        day_in_name=r"(20\d\d)(0[1-9]|1[0-2])([0-3]\d)_RedClima",
    ),
    Provider(
        "SIAR",
        _SIAR,
        marks=({"fecha", "horamin", "radiacion"}, {"fecha", "hormin", "radiacion"}),
        measures={"ghi": {"radiacion": "W/m²"}, **_SPANISH_SENSORS},
    ),
    Provider(
        "SIAR",
        _SIAR,
        marks=({"fecha", "radiacion", "tempmedia", "tempmax", "velviento"},),
        measures={"ghi": {"radiacion": "MJ/m²"}, **_SPANISH_SENSORS},
    ),
    Provider(
        "KNMI",
        "Royal Netherlands Meteorological Institute (KNMI)",
        marks=({"stn", "yyyymmdd"},),
        measures={
            "ghi": {"q": "J/cm²"},
            "wind_speed": {"fh": "0.1 m/s", "fg": "0.1 m/s"},
            "wind_gust": {"fx": "0.1 m/s"},
            "temperature": {"t": "0.1 °C", "tg": "0.1 °C"},
            "dew_point": {"td": "0.1 °C"},
            "humidity": {"u": "%", "ug": "%"},
            "pressure": {"p": "0.1 hPa", "pg": "0.1 hPa"},
        },
        timezone="UTC",
        label="end",
        ignored=("rh", "dd", "n", "y"),  # rain, direction and cloud hold codes among their numbers
    ),
    Provider(
        "DWD",
        _DWD,
        marks=tuple({"stationsid", "messdatum", column} for column in ("gs10", "ff10", "tt10")),
        measures={
            "ghi": {"gs10": "J/cm²"},
            "dhi": {"ds10": "J/cm²"},
            "wind_speed": {"ff10": "m/s"},
            "wind_direction": {"dd10": "degree"},
            "temperature": {"tt10": "°C"},
            "humidity": {"rf10": "%"},
            "pressure": {"pp10": "hPa"},
        },
        earlier_clock=("2000-01-01", 1),
        timezone="UTC",
        label="end",
    ),
    Provider(
        "DWD",
        _DWD,
        marks=({"stationsid", "messdatum", "fglberg"},),
        measures={"ghi": {"fglberg": "J/cm²"}, "dhi": {"fdlberg": "J/cm²"}},
        timezone="UTC",
        label="end",
        ignored=("zenit",),  # of the solar hour, not of the steady one
        solar_hours=True,
    ),
    Provider(
        "DWD",
        _DWD,
        marks=({"stationsid", "messdatum", "f", "d"}, {"stationsid", "messdatum", "tttu"}),
        measures={"wind_speed": {"f": "m/s"}, "temperature": {"tttu": "°C"}, "humidity": {"rftu": "%"}},
        timezone="UTC",
        label="end",
    ),
    Provider(
        "MIDAS",
        "Met Office MIDAS Open",
        marks=({"obendtime", "obhourcount", "srcid"},),
        measures={"ghi": {"glbliradamt": "kJ/m²"}},
        timezone="UTC",
        only_rows={"obhourcount": 1},
    ),
    Provider(
        "NASA POWER",
        "NASA Langley Research Center, POWER project",
        marks=({"year", "allskysfcswdwn"}, {"year", "mo", "dy"}),
        label="start",
        zone_by_longitude=True,
    ),
    Provider(
        "FLUXNET",
        "FLUXNET",
        marks=tuple({"timestampstart", "timestampend", name} for name in ("swinf", "swin", "taf", "wsf")),
        measures={
            "ghi": {"swinf": "W/m²", "swin": "W/m²"},
            "wind_speed": {"wsf": "m/s", "ws": "m/s"},
            "temperature": {"taf": "°C", "ta": "°C"},
            "pressure": {"paf": "kPa", "pa": "kPa"},
            "rain": {"pf": "mm", "p": "mm"},
        },
        timezone=LOCAL,
        filled_codes=("1", "2", "3"),
    ),
    Provider(
        "PVOD",
        "PVOD, Yao et al. (2021)",
        marks=({"lmdtotalirrad", "nwpglobalirrad", "power"},),
        measures={
            "pv_power": {"power": "MW"},
            "ghi": {"lmdtotalirrad": "W/m²"},
            "dhi": {"lmddiffuseirrad": "W/m²"},
            "temperature": {"lmdtemperature": "°C"},
            "pressure": {"lmdpressure": "hPa"},
        },
        timezone="UTC",
    ),
)


def recognize_provider(names: list[str]) -> Provider:
    keys = set(map(column_key, names))
    return next((each for each in PROVIDERS if any(mark <= keys for mark in each.marks)), Provider())
