"""The formats that pvlib reads: how each is recognized, read and handed to the general reader."""

import io
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclogrid.core.quantities import DEFAULT_QUANTITY, QUANTITIES
from cyclogrid.reading.options import Options
from cyclogrid.reading.providers.layouts import Provider
from cyclogrid.reading.schema.positions import FIELDS
from cyclogrid.reading.schema.vocabulary import column_key
from cyclogrid.reading.tables.delimited import decode, transcode_utf16
from cyclogrid.reading.tables.formats import parse_tables, table_from_frame
from cyclogrid.reading.tables.sources import UnreadableError
from cyclogrid.reading.tables.table import Table
from cyclogrid.reading.times.axis import TYPICAL_YEAR

# Columns under pvlib's names, indexed by time, and what the file says of its station.
type Content = tuple[pd.DataFrame, dict[str, Any]]

_MAY_BE_TYPICAL = (
    "files mostly hold a typical year, stitched from months of different years. Scores mean something only "
    "if these dates are the real ones."
)


@dataclass(frozen=True)
class Format:
    name: str
    credit: str
    heading: str  # a pattern for all that comes before the data
    row: str  # a pattern that each record of data matches
    read: Callable[[Any, str], Content]  # from pvlib.iotools and the file's text
    label: str
    timezone: str | None = None  # where the file does not state it
    irradiance_unit: str = "W/m²"
    without_ghi: str = "holds no global horizontal irradiance. Choose another quantity with `variable=`."
    caution: str = ""
    trace: str = ""  # a phrase that is still there when a spreadsheet has saved the file again
    needs_pvlib: bool = True  # or else the general reader finds its unit, zone and position


def _from_path(reader: Callable[[Path], Content], text: str) -> Content:
    """Call a reader that takes only a path, which it opens in the system's encoding."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "download"
        path.write_text(text, encoding="ascii", errors="replace")
        return reader(path)


def _mask_flagged(frame: pd.DataFrame, *bad: int) -> pd.DataFrame:
    flagged = [name for name in frame if f"{name}_flag" in frame]
    return frame.assign(**{name: frame[name].mask(frame[f"{name}_flag"].isin(bad)) for name in flagged})


def _surfrad(iotools: Any, text: str) -> Content:
    frame, about = _from_path(iotools.read_surfrad, text)
    # The stations in the United States give their longitude westward in some years and eastward in others.
    if 24 < about["latitude"] < 50 and 65 < about["longitude"] < 125:
        about["longitude"] *= -1
    return _mask_flagged(frame, 1), about | {"station": about["name"], "altitude": about["elevation"]}


def _solrad(iotools: Any, text: str) -> Content:
    frame, about = _from_path(iotools.read_solrad, text)
    return _mask_flagged(frame, 1), about | {"station": about["station_name"]}


def _srml(iotools: Any, text: str) -> Content:
    # pvlib takes the interval from the first two rows and moves every stamp by it, so it gets dummy stamps.
    heading, *rows = [line.split("\t", 2) for line in text.splitlines()]
    lines = [
        "\t".join(heading),
        *(f"1\t{min(at + 1, 2)}\t{row[2]}" for at, row in enumerate([*rows, rows[0]])),
    ]
    frame = iotools.read_srml(io.StringIO("\n".join(lines)))[:-1]
    days, clocks = np.array([row[:2] for row in rows], int).T
    minutes = (days - 1) * 1440 + clocks // 100 * 60 + clocks % 100
    frame.index = pd.Timestamp(heading[1]) + pd.to_timedelta(minutes, "min")
    # Instruments of one kind are numbered, and the first stands for the station.
    frame.columns = frame.columns.str.replace(r"_\d$", "", regex=True)
    return frame.loc[:, ~frame.columns.duplicated()], {"station": text.split(maxsplit=1)[0]}


def _uscrn(iotools: Any, text: str) -> Content:
    text = re.sub(r"(?m)^[\0 ]+", "", text)  # after an outage, a record comes padded
    frame = iotools.read_crn(io.StringIO(text))
    about = frame[["latitude", "longitude"]].iloc[-1].to_dict() | {"station": text.split(maxsplit=1)[0]}
    return _mask_flagged(frame, 1, 3), about


def _bsrn(iotools: Any, text: str) -> Content:
    frame, about = iotools.read_bsrn(io.StringIO(text))
    return frame, about | {"station": about["station identification number"]}


def _solaranywhere(iotools: Any, text: str) -> Content:
    frame, about = _from_path(iotools.read_solaranywhere, text)
    if frame.index.diff().max() > pd.Timedelta(days=27) and frame.index.day.nunique() <= 12:
        raise ValueError("its dates are not written month first")
    return frame, about


def _nsrdb(iotools: Any, text: str) -> Content:
    frame, about = iotools.read_nsrdb_psm4(io.StringIO(text))
    return frame, about | {"station": about["Location ID"]}


def _midc(iotools: Any, text: str) -> Content:
    named = range(text[: text.index("\n")].count(",") + 1)  # rows may hold more columns than the header
    frame = iotools.read_midc(io.StringIO(text), raw_data=not text.startswith("DATE"), usecols=named)
    return frame.filter(like="["), {}


def _pvgis(iotools: Any, text: str) -> Content:
    frame, about = iotools.read_pvgis_hourly(io.StringIO(text), "json" if text.startswith("{") else "csv")
    inputs = about["inputs"]
    place = inputs.get("location", inputs)
    slope = inputs.get("mounting_system", {}).get("fixed", {}).get("slope", {}).get("value")
    parts = frame.filter(like="poa_")
    frame["poa"] = parts.sum(axis=1, min_count=parts.shape[1])
    if slope == 0 or inputs.get("Slope", "").startswith("0 deg"):
        frame["ghi"] = frame["poa"]
    return frame.rename(columns={"P": "pv_power"}), place | {"altitude": place["elevation"]}


def _tmy3(iotools: Any, text: str) -> Content:
    frame, about = iotools.read_tmy3(io.StringIO(text))
    return frame.replace(-9900, float("nan")), about | {"station": about["USAF"]}


def _epw(iotools: Any, text: str) -> Content:
    frame, about = iotools.read_epw(io.StringIO(text))
    codes = {"ghi": 9999, "dni": 9999, "dhi": 9999, "temp_air": 99.9, "relative_humidity": 999}
    codes |= {"wind_speed": 999, "wind_direction": 999}
    return frame.replace(codes, float("nan")), about | {"name": about["city"]}


_NOAA_ROW = r" *\d{4} +\d+ +\d\d? +\d\d? +\d\d? +\d\d? [-\d. ]+"
_DATED_ROW = r"\d\d?/\d\d?/\d{4}[ ,]\d\d?:\d\d,.*"
_TMY3_START = r"\d+,.*,[-\d.]+,[-\d.]+,[-\d.]+,[-\d.]+"

FORMATS = (
    Format(
        "SURFRAD",
        "NOAA Global Monitoring Laboratory, SURFRAD",
        r".*\n *[-\d.]+ +[-\d.]+ +[-\d.]+ m version +\d.*\n",
        _NOAA_ROW,
        _surfrad,
        "end",
        timezone="UTC",
    ),
    Format(
        "SOLRAD",
        "NOAA Global Monitoring Laboratory, SOLRAD",
        r".*\n *[-\d.]+ +[-\d.]+ +[-\d.]+ +-?\d\d?( +version +\d+)? *\n(?= \d{4} )",
        _NOAA_ROW,
        _solrad,
        "end",
        timezone="UTC",
    ),
    Format(
        "SRML",
        "University of Oregon, Solar Radiation Monitoring Laboratory",
        r"\d{5}\t(19|20)\d\d(\t\d{4}\t0)+\t*\n",
        r"\d{1,3}\t\d{1,4}\t[-\d.\t]+",
        _srml,
        "end",
        timezone="UTC-08:00",
        caution="files keep local standard time, which is taken as Pacific unless `timezone=` says "
        'otherwise. For a station on Mountain time, give `timezone="UTC-7"`.',
    ),
    Format(
        "USCRN",
        "NOAA National Centers for Environmental Information, U.S. Climate Reference Network",
        r"(?=[\s\0]*\d{5} \d{8} \d{4} \d{8} \d{4}( +\S+){18} *\n)",
        r"[\0 ]*\d{5} \d{8} \d{4} \d{8} \d{4} [-\d. RCU]+",
        _uscrn,
        "end",
        timezone="UTC",
    ),
    Format(
        "BSRN",
        "Baseline Surface Radiation Network (BSRN), World Radiation Monitoring Center",
        r"\*[CU]0001(?s:.*?)\n\*[CU]0100.*\n",
        r" +\d\d? +\d{1,4}( +[-\d.]+){8} *\n {8}( +[-\d.]+){11} *",
        _bsrn,
        "start",
        timezone="UTC",
    ),
    Format(
        "CAMS",
        "Copernicus Atmosphere Monitoring Service (CAMS), solar radiation service",
        r"(#.*\n)+# Observation period;.*\n",
        r"\d{4}-[-\dT:.]+/\d{4}-[-\dT:.]+;.*",
        lambda iotools, text: iotools.read_cams(io.StringIO(text), integrated=True, label="left"),
        "start",
        timezone="UTC",
        irradiance_unit="Wh/m²",
        without_ghi="holds McClear's clear sky and no measurements. Give it to `clear_sky=`.",
        trace="Summarization (integration) period",
    ),
    Format(
        "SolarAnywhere",
        "Clean Power Research, SolarAnywhere",
        _TMY3_START + r",.*Averaging Method: End of Period.*\nObservationTime\(LST\),.*\n",
        _DATED_ROW,
        _solaranywhere,
        "end",
        trace="Averaging Method: End of Period",
    ),
    Format(
        "NSRDB",
        "NREL, National Solar Radiation Database (NSRDB)",
        r"Source,Location ID,.*,Time Zone,Elevation,Local Time Zone.*\n"
        r"([^,]*,){7}(-?\d+,){2}-?\d+(,.*)?\nYear,Month,Day,Hour,Minute,.*\n",
        r"\d{4}(,\d\d?){4},[-\d.,eE]*",
        _nsrdb,
        "instant",
        trace="NSRDB",
        needs_pvlib=False,
    ),
    Format(
        "MIDC",
        "NREL, Measurement and Instrumentation Data Center (MIDC)",
        r"(DATE \(MM/DD/YYYY\)|[^,\n]*,Year,DOY),[ECMPH]ST,.*\[.*\n",
        _DATED_ROW + r"|\d+,\d{4},\d{1,3},\d{1,4},.*",
        _midc,
        "end",
    ),
    Format(
        "PVGIS",
        "European Commission, Joint Research Centre, PVGIS",
        r"Latitude \(decimal degrees\):(.*\n){3}Radiation database(.*\n)+?time,.*\n"
        r'|(?=\{\s*"inputs"(?s:.*)"hourly")',
        r"\d{8}:\d{4},[-\d.,]+|\A\{(?s:.*)",
        _pvgis,
        "instant",
        timezone="UTC",
        without_ghi="holds irradiance on a tilted or tracking plane, not on the horizontal. Download it with "
        'a slope of 0, or study it as it is with `variable="poa"`.',
    ),
    Format(
        "TMY3",
        "",
        _TMY3_START + r".*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),ETR.*\n",
        _DATED_ROW,
        _tmy3,
        "end",
        caution=_MAY_BE_TYPICAL,
    ),
    Format(
        "EPW",
        "",
        r"LOCATION,.*\nDESIGN CONDITIONS,(.*\n){7}",
        r"\d{4}(,\d\d?){4},.*",
        _epw,
        "start",  # pvlib moves the file's stamps from the end
        caution=_MAY_BE_TYPICAL,
    ),
)

# Files that are known by their start, and are no series to study.
REFUSED = {
    r" ?\d{5} .{22} \w\w +-?\d+ [NS] +\d+ +\d+ [EW] +\d+": TYPICAL_YEAR,  # TMY2
    r'Latitude \(decimal degrees\):(.*\n){3,4}month,year|\{\s*"inputs"(?s:.*)"months_selected"': TYPICAL_YEAR,
    _TMY3_START + r",.*Data Version.* Type: *(Typical|Average|Probability)": TYPICAL_YEAR,  # SolarAnywhere
    r"(#.*\n)+# Time reference: True solar time": (
        "is stamped in true solar time, which drifts against UTC. Download it in universal time (UT)."
    ),
}

_START_BYTES = 32_000
_COMPONENTS = [name for name, quantity in QUANTITIES.items() if quantity.has_clear_sky]
_IRRADIANCES = (*_COMPONENTS, "clear_sky", *(f"{name}_clear" for name in _COMPONENTS), "poa")
_OTHER_UNITS = {
    "temp_air": "°C",
    "wind_speed": "m/s",
    "wind_direction": "°",
    "relative_humidity": "%",
    "pressure": "hPa",
    "pv_power": "W",
}
_MEASURES = {name: name for name in _COMPONENTS} | {"wind_speed": "wind_speed", "temperature": "temp_air"}
# A record of BSRN's next kind, or PVGIS's legend.
_AFTER_THE_DATA = re.compile(r"^(\*[CU]\d{4}|[\w()]+: [A-Za-z\d])", re.MULTILINE)


def read_pvlib_format(data: bytes, origin: str, stem: str, options: Options) -> tuple[Table, Provider] | None:
    """Return the file's table and its provider, or None if pvlib has no reader for it."""
    start = _unix_lines(transcode_utf16(data[:_START_BYTES]).decode("latin-1"))
    for mark, reason in REFUSED.items():
        if re.match(mark, start):
            raise UnreadableError(f"{origin} {reason}")
    known = next((each for each in FORMATS if re.match(each.heading, start)), None)
    text, damaged = _split_damaged_records(data, known) if known else ("", [])
    if known is None or not text:
        return _read_resaved(data, start, origin, stem)
    frame, about = _read(known, text, origin)
    if _is_stitched(pd.DatetimeIndex(frame.index)):
        raise UnreadableError(f"{origin} {TYPICAL_YEAR}")

    frame = frame.rename(columns={"ghi_clear": "clear_sky"})
    units = dict.fromkeys(_IRRADIANCES, known.irradiance_unit) | _OTHER_UNITS
    if named_by_pvlib := [name for name in units if name in frame]:
        frame = frame[named_by_pvlib]
        default = DEFAULT_QUANTITY.name
        if default not in frame and options.variable in (None, default) and "value" not in options.columns:
            raise UnreadableError(f"{origin} {known.without_ghi}")
    frame = frame.astype(dict.fromkeys(frame.columns[frame.dtypes == "object"], "str"))
    table = table_from_frame(frame.rename_axis("timestamp"), origin, stem)
    table.units = [units.get(name, "") for name in table.names]
    table.preamble = [[field, _field(about[field])] for field in ("station", *FIELDS) if field in about]
    table.report("row", [(None, f"{line.strip()[:80]!r} is damaged or cut short.") for line in damaged])
    if known.caution:
        table.warnings.append(f"{known.name} {known.caution}")
    measures = {
        variable: {column_key(name): units[name]} for variable, name in _MEASURES.items() if name in frame
    }
    return table, Provider(
        known.name, known.credit, measures=measures, timezone=known.timezone, label=known.label
    )


def _read_resaved(data: bytes, start: str, origin: str, stem: str) -> tuple[Table, Provider] | None:
    """Handle a provider's file that a spreadsheet has changed, which must not be read as a plain table."""
    known = next((each for each in FORMATS if each.trace and each.trace in start), None)
    if known is None:
        return None
    if known.needs_pvlib:
        raise UnreadableError(
            f"{origin} looks like a file of {known.name} that holds no data or was changed, as by a "
            "spreadsheet. Give it as it was downloaded."
        )
    return parse_tables(data, origin, stem)[0], Provider(known.name, known.credit, label=known.label)


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _field(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _split_damaged_records(data: bytes, known: Format) -> tuple[str, list[str]]:
    """Split off the damaged lines, which pvlib would fail on or misread, and return both parts."""
    text = _unix_lines(decode(transcode_utf16(data)))
    heading = re.match(known.heading, text)
    body = _AFTER_THE_DATA.split(text[heading.end() :], maxsplit=1)[0] if heading else ""
    records = re.compile(f"^(?:{known.row})$", re.MULTILINE)
    found = [match[0] for match in records.finditer(body)]
    if not (heading and found):
        return "", []
    widths = [record.count(",") + record.count(";") or len(record.split()) for record in found]
    usual = Counter(widths).most_common(1)[0][0]
    whole = [record for record, width in zip(found, widths, strict=True) if width == usual]
    damaged = [record for record, width in zip(found, widths, strict=True) if width != usual]
    damaged += [line for line in records.sub("", body).splitlines() if line.strip("\0\x1a ")]
    return heading[0] + "\n".join(whole) + "\n", damaged


def _read(known: Format, text: str, origin: str) -> tuple[pd.DataFrame, dict[str, object]]:
    from pvlib import iotools

    try:
        return known.read(iotools, text)
    # pvlib checks nothing, so a damaged heading fails wherever its text is first used.
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise UnreadableError(
            f"{origin} starts like a file of {known.name} but cannot be read as one "
            f"({str(error).splitlines()[0][:80]}). Fetch it again, and do not save it from a spreadsheet."
        ) from error


def _is_stitched(times: pd.DatetimeIndex) -> bool:
    """Whether the year changes from one month to the next, other than at New Year."""
    adjacent = (np.abs(np.diff(times.day_of_year)) <= 2) & (times.day[1:] == 1)
    return bool((adjacent & (np.diff(times.year) != 0)).any())
