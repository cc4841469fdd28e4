"""Recognizing units, and converting values to the network's."""

import dataclasses
import functools
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from cyclogrid.core.errors import InputError
from cyclogrid.core.quantities import quantity_for
from cyclogrid.reading.schema.vocabulary import UNIT_WORD, is_neutral, role_of

# The family of units that loads and plants share.
POWER = "load"


@dataclass(frozen=True)
class Unit:
    name: str
    quantity: str  # the `unit_family` of the quantities that it measures
    factor: float = 1.0
    offset: float = 0.0
    summed: bool = False  # an energy over the interval; the factor then gives joules or megajoules
    spellings: str = ""
    kept_in: str = ""  # what a plant's values are in once converted

    def scale(self, seconds: float) -> float:
        return self.factor / seconds if self.summed else self.factor

    def convert(self, values: np.ndarray, seconds: float) -> np.ndarray:
        return values * self.scale(seconds) + self.offset


UNITS = (
    Unit(
        "W/m²",
        "ghi",
        spellings="wattm2 wattsm2 wmeter2 wpersquaremeter wqm wsqm wattspersquaremeter wattspersquaremetre",
    ),
    Unit("kW/m²", "ghi", 1e3),
    Unit("kJ/m²", "ghi", 1e3, summed=True),
    Unit("Wh/m²", "ghi", 3600, summed=True, spellings="whrm2"),
    Unit("J/cm²", "ghi", 1e4, summed=True),
    Unit("MJ/m²", "ghi", 1e6, summed=True),
    Unit("kWh/m²", "ghi", 3.6e6, summed=True, spellings="kwhrm2"),
    Unit("J/m²", "ghi", summed=True, spellings="wsm2"),
    Unit("cal/cm²", "ghi", 41840, summed=True, spellings="ly langley"),
    Unit("MJ/m²/day", "ghi", 1e6 / 86400, spellings="mjm2d mjm2dia"),
    Unit("kWh/m²/day", "ghi", 1e3 / 24, spellings="kwhm2d kwhrm2day"),
    Unit("MJ/m²/h", "ghi", 1e6 / 3600, spellings="mjm2hr mjhr"),
    Unit("m/s", "wind_speed", spellings="ms1 mps msec meterssecond metressecond meterspersecond"),
    Unit("ft/s", "wind_speed", 0.3048, spellings="fps"),
    Unit("0.1 m/s", "wind_speed", 0.1),
    Unit("km/h", "wind_speed", 1 / 3.6, spellings="kmh1 kph kmhr kmph"),
    Unit("knots", "wind_speed", 1852 / 3600, spellings="kt kts kn knot"),
    Unit("mph", "wind_speed", 0.44704, spellings="mih mihr"),
    Unit(
        "°C", "temperature", spellings="degc oc celsius celcius degreec degreesc degreecelsius degreescelsius"
    ),
    Unit("0.1 °C", "temperature", 0.1),
    Unit("K", "temperature", offset=-273.15, spellings="kelvin degk"),
    Unit("°F", "temperature", 5 / 9, -160 / 9, spellings="degf of fahrenheit"),
    Unit("MW", "load"),
    Unit("kW", "load", 1e-3),
    Unit("GW", "load", 1e3),
    Unit("W", "load", 1e-6),
    Unit("MWh", "load", 3600, summed=True),
    Unit("kWh", "load", 3.6, summed=True),
    Unit("GWh", "load", 3.6e6, summed=True),
    Unit("Wh", "load", 3.6e-3, summed=True),
)
# Units of covariates. Their spellings are so short that they count only where such a unit is expected.
_SENSOR_UNITS = (
    Unit("hPa", "pressure", spellings="mb mbar millibar millibars"),
    Unit("Pa", "pressure", 0.01),
    Unit("kPa", "pressure", 10),
    Unit("0.1 hPa", "pressure", 0.1),
    Unit("mmHg", "pressure", 1.33322),
    Unit("inHg", "pressure", 33.8639),
    Unit("%", "share", spellings="percent pct %rh"),
    Unit("1", "share", 100, spellings="01 fraction"),
    Unit("octas", "share", 12.5, spellings="oktas"),
    Unit("degree", "angle", spellings="° deg degrees gr degfromn degreesfromnorth"),
    Unit("mm/h", "rain", spellings="mmh1 mmhr mmhour"),
    Unit("mm", "rain", 3600, summed=True, spellings="kgm2 lm2"),
    Unit("inch", "rain", 25.4 * 3600, summed=True, spellings="in inches"),
    Unit("V", "electrical", spellings="kv vac vdc volt volts a amp amps hz va kva var kvar kvarh mvar rpm"),
)


def _key(text: str) -> str:
    if text.strip() in ("°", "º"):
        return "°"
    # A wrong encoding leaves these of a superscript two.
    text = re.sub(r"(?<=m)[?\ufffd]+|Â²", "2", text.replace("Â°", "°"))
    return re.sub(r"[^a-z0-9%]", "", unicodedata.normalize("NFKD", text).lower())


def _by_key(units: tuple[Unit, ...]) -> dict[str, Unit]:
    return {key: unit for unit in units for key in (_key(unit.name), *unit.spellings.split())}


_BY_KEY, _SENSORS_BY_KEY = _by_key(UNITS), _by_key(_SENSOR_UNITS)


@functools.lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """Find the unit that a text names.

    >>> parse_unit("Kj/m²").name, parse_unit("W m-2").name, parse_unit("furlongs")
    ('kJ/m²', 'W/m²', None)
    """
    # Case is ignored elsewhere, but milliwatts are not megawatts.
    return None if text.strip().startswith("mW") else _BY_KEY.get(_key(text))


def parse_unit_like(text: str, standard: str) -> Unit | None:
    """Find the unit that a text names, if it measures the same thing as the ``standard`` one."""
    unit, known = (parse_unit(each) or _SENSORS_BY_KEY.get(_key(each)) for each in (text, standard))
    return unit if unit and known and unit.quantity == known.quantity else None


def unit_family(text: str) -> str | None:
    """Say what a unit measures, whether it is the measurement's or a sensor's; None if it is unknown."""
    unit = parse_unit(text) or _SENSORS_BY_KEY.get(_key(text))
    return unit.quantity if unit else None


def states_unit(text: str) -> bool:
    """Whether a text in brackets is surely a unit. A letter or two may as well be a province or a sensor."""
    return looks_like_unit(text, by_symbols=True) or text in ("V", "kV", "Hz", "Volts", "Amps", "rpm")


def is_energy(unit: Unit | None) -> bool:
    known = parse_unit(unit.name) if unit else None
    return bool(known and known.summed)


def megawatts(text: str) -> float | None:
    """Give a unit of power in megawatts. A capacity's unit may be written like kWp or MWac."""
    unit = parse_unit_like(re.sub(r"(?i)(?<=w)[ _]?(p|peak|ac|dc|e)$", "", text), "MW")
    return unit.factor if unit and not unit.summed else None


def standard_unit(variable: str) -> Unit | None:
    """Return the unit to which a variable is converted. A plant has none, since it keeps its files' unit."""
    quantity = quantity_for(variable)
    family = [unit for unit in UNITS if unit.quantity == quantity.unit_family]
    return family[0] if family and not quantity.has_capacity else None


@functools.lru_cache(maxsize=1024)
def unit_in_heading(heading: str, like: str = "") -> str:
    """Find the unit in a heading, in brackets or as its last words. ``like`` is the kind expected.

    >>> [unit_in_heading(text) for text in ("Radiation [J/cm2]", "ghi_kj_m2", "AEP_MW", "Site C")]
    ['J/cm2', 'kj m2', 'MW', '']
    """
    bracketed = [text.strip() for text in re.findall(r"[(\[{]([^()\[\]{}]*)", heading)]
    parts = re.split(r"[\s_,]+", re.sub(r"[(\[{].*", "", heading).strip())
    endings = [" ".join(parts[start:]) for start in range(1, len(parts))]
    endings += [heading] if heading.lower() in ("kw", "mw", "kwh", "mwh") else []
    phrases = [phrase.strip() for text in bracketed for phrase in re.split("[,;] | at ", text)]
    inner = [re.sub(r"^(in|en|em) ", "", phrase) for phrase in phrases]
    for text in (*bracketed, *inner, *(end for end in endings if len(_key(end)) > 1 or "°" in end)):
        if parse_unit_like(text, like) if like else parse_unit(text):
            return text
    unknown = [text for text in bracketed if looks_like_unit(text)]
    if all(parts):
        unknown += [
            end for end in endings if "/" in (word := end.split()[0]) or UNIT_WORD.fullmatch(word.lower())
        ]
    return (unknown or bracketed or [""])[0]


def looks_like_unit(text: str, *, by_symbols: bool = False) -> bool:
    """Whether a text is meant as a unit, known or not. With ``by_symbols``, a plain word is not.

    >>> [looks_like_unit(text) for text in ("ft/min", "Beaufort", "furlongs", "10 m", "avg", "CMP22")]
    [True, True, True, False, False, False]
    """
    if parse_unit(text) or re.search(r"[^\W\d] ?/ ?[^\W\d]|[²^%°]|\bx ?10|\b0\.0*1\b", text):
        return True
    if any(UNIT_WORD.fullmatch(word.lower()) for word in re.findall(r"\w+", text)):
        return True
    return not by_symbols and text.islower() and not is_neutral(text) and role_of(text)[0] is None


def resolve_unit(quantity: str, given: str | None, written: str, where: str) -> Unit | None:
    """Take the unit that the user has ``given``, or else the one ``written`` in the file, or None."""
    kind, is_plant = quantity_for(quantity).unit_family, quantity_for(quantity).has_capacity
    stated = unit_family(written) if states_unit(written) else None
    # A heading may leave out "per m²", so power and irradiance do not plainly differ.
    if (
        quantity_for(quantity).is_known
        and stated not in (None, kind, "share")
        and {stated, kind} != {POWER, "ghi"}
    ):
        raise InputError(
            f"{where} is in {written}, which is no unit of {quantity}. "
            'Choose another column with `columns={"value": "NAME"}`, or another quantity with `variable=`.'
        )
    text = given or written
    unit = parse_unit(text)
    if unit is not None and unit.quantity == kind and is_plant:
        power = unit.name.removesuffix("h")
        return dataclasses.replace(unit, factor=unit.factor / _BY_KEY[_key(power)].factor, kept_in=power)
    if unit is not None and unit.quantity == kind:
        return unit
    if standard_unit(kind) is None or (is_plant and _key(text) in ("1", "%", "pu")):
        return Unit(text, quantity) if text else None
    if given or looks_like_unit(written):
        choices = ", ".join(unit.name for unit in UNITS if unit.quantity == kind)
        raise InputError(
            f"{where}: {text!r} is not a known unit of {quantity}. "
            f"Give `units=` one of {choices}, or name another quantity with `variable=`."
        )
    return None
