"""What columns are called in English, Spanish, Portuguese, French and German."""

import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence

from cyclogrid.core.quantities import DEFAULT_QUANTITY, QUANTITIES, quantity_for


@functools.cache
def _phrases(text: str) -> tuple[str, ...]:
    return tuple(phrase.strip() for phrase in text.split(","))


# Within a role, an earlier name wins over a later one.
NAMES = {
    "time": _phrases(
        "timestamp, datetime, date time, time stamp, date and time, ds, valid time, target time, "
        "period end, interval end, end time, time end, timestamp end, ob end time, hour ending, "
        "timestamp start, period start, interval start, "
        "start time, time start, hour beginning, observation time, obs time, measurement time, "
        "fecha hora, fecha y hora, data hora, data e hora, date heure, date et heure, horodatage, "
        "horodate, zeitstempel, zeitpunkt, datum zeit, datum uhrzeit, datum und uhrzeit, mess datum, "
        "date, fecha, data, datum, yyyymmdd, data medicao, "
        "settlement date, delivery date, trade date, trading date, opr date, opr dt, epoch, unix time, dt, ts"
    ),
    "clock": _phrases(
        "time, time of day, hora, heure, uhrzeit, zeit, horamin, hormin, hhmm, horario, hora medicao, "
        "tiempo, tempo, temps, hour, hours, hh, hr, stunde, he, opr hr, delivery hour"
    ),
    "period": _phrases("settlement period, trading period, half hour, period, periodo"),
    "timezone": _phrases("time zone, tz, utc offset, zona horaria, fuso horario, fuseau horaire, zeitzone"),
    "year": _phrases("year, yyyy, yr, ano, annee, jahr"),
    "month": _phrases("month, mes, mois, monat, mo"),
    "day": _phrases("day, dia, jour, tag, dy"),
    "day_of_year": _phrases("doy, day of year, jday, julian day"),
    "minute": _phrases("minute, minutes, minuto, min"),
    "station": _phrases(
        "src id, stn id, "
        "station id, stations id, station code, site id, site code, unique id, id station, id estacion, "
        "codigo estacion, codigo estacao, cd estacao, code station, num poste, numer sta, station number, "
        "stationsnummer, codigo, code, short name, indicativo, station, stn, site, estacion, estacao, "
        "standort, messstation, poste, id, location, sensor, location id, sensor id, series, zone, "
        "plant, plant id, zone id"
    ),
    "name": _phrases(
        "name, station name, site name, full name, full, nombre, nome, nom, stationsname, nom usuel, "
        "denominacion, ubicacion, observation station"
    ),
    "region": _phrases("region, regiao, state, uf, province, provincia, bundesland, estado, departement"),
    "latitude": _phrases("latitude, lat, latitud, breite, geobreite, breitengrad, geogr breite"),
    "longitude": _phrases(
        "longitude, lon, long, lng, longitud, lange, laenge, geolaenge, langengrad, geogr laenge"
    ),
    "altitude": _phrases(
        "altitude, alt, elevation, elev, altitud, altura, alti, hohe, hoehe, stationshoehe, stationshohe, "
        "height"
    ),
    "capacity": _phrases(
        "capacity, installed capacity, rated power, nominal power, peak power, capacidad, "
        "potencia instalada, puissance installee, nennleistung"
    ),
    "since": _phrases("von datum, valid from, date from, from date, since"),
    "value": _phrases("value, values, valor, valeur, wert, messwert, y, obs, observed, measurement"),
    "unit": _phrases("unit, units, unidad, unidades, unidade, unite, einheit, eenheid, uom"),
    "issue": _phrases(
        "issue time, cutoff, issued, issued at, issue, origin, forecast reference time, reference time, "
        "init time, run time"
    ),
    "horizon": _phrases("horizon, lead time, lead, leadtime, forecast period, horizonte, horizont"),
    "method": _phrases("method, model, modelo, modele, modell, methode, metodo"),
}


# The first that fits a column's name wins, so the more particular come first.
MEASURES = {
    "clear_sky": _phrases(
        "clear sky ghi, clearsky ghi, ghi clear, ghi clearsky, ghi cs, ghics, ghic, clear sky, clearsky, "
        "mcclear, cielo despejado, cielo claro, ceu claro, ceu limpo, ciel clair, klarer himmel"
    ),
    "zenith": _phrases(
        "zenith angle, zenith, sza, cenital, cenit, zenital, zenite, zenithal, zenit, zenitwinkel"
    ),
    "dni": _phrases("dni, bni, direct normal, beam normal, directa normal, direta normal"),
    "dhi": _phrases(
        "dhi, diffuse horizontal, diffuse horiz, diffuse irradiance, diffuse radiation, "
        "radiacion difusa, radiacao difusa, rayonnement diffus, diffusstrahlung, diffuse, dif"
    ),
    "ghi": _phrases(
        "ghi, global horizontal, global horiz, radiacion global, radiacao global, rayonnement global, "
        "globalstrahlung, global radiation, global irradiance, global solar, solar irradiance, "
        "shortwave downward, irradiance, irradiancia, irradiation, irradiacion, irradiacao, solar radiation, "
        "radiation, radiacion, radiacao, rayonnement, eclairement, strahlung, einstrahlung, "
        "sonneneinstrahlung, solarstrahlung, dw solar, swdown, swd, rsds, ssrd, sw in, srad, solar rad, "
        "sol rad, slrw, pyranometer, insolation, glo, global, solar"
    ),
    "wind_direction": _phrases(
        "wind direction, winddirection, wind dir, wdir, wd, dir viento, direccion viento, "
        "direccion del viento, vento direcao, direcao do vento, direction du vent, windrichtung"
    ),
    "wind_gust": _phrases("wind gust, gust, vento rajada, racha, rafale, windboe"),
    "wind_speed": _phrases(
        "wind speed, windspeed, wspd, wind spd, "
        "velocidad viento, velocidad del viento, vel viento, vento velocidade, "
        "velocidade vento, velocidade do vento, vel vento, vitesse du vent, vitesse vent, "
        "windgeschwindigkeit, ws, wind, viento, vento, vent"
    ),
    "dew_point": _phrases(
        "dew point, dewpoint, dew pnt, temp dew, ponto de orvalho, punto de rocio, taupunkt"
    ),
    "temperature": _phrases(
        "air temperature, temp air, air temp, air tmp, temperatura do ar, lufttemperatur, temp media, "
        "temperature, temperatura, temperatur, airtc, tair, t2m, temp"
    ),
    "humidity": _phrases(
        "relative humidity, rel humidity, rel hum, humidity, rh, humedad, umidade, humidite, feuchte"
    ),
    "pressure": _phrases("station pressure, pressure, presion, pressao, pression, luftdruck"),
    "rain": _phrases("rain, rainfall, precipitation, precip, precipitacion, precipitacao, niederschlag"),
    "cloud_cover": _phrases("cloud cover, cloudiness, nubosidad, nebulosidade, nebulosite"),
    "pv_power": _phrases("pv power, solar power, pv generation, solar generation, pv output"),
    "wind_power": _phrases("wind power, wind generation"),
    "load": _phrases(
        "load, demand, carga, demanda, consumo, consommation, charge, last, verbrauch, netzlast"
    ),
    "power": _phrases("active power, ac power, power, generation, production, potencia, puissance, leistung"),
}
# A quantity that is new in the table of quantities is found by its name and its long name.
MEASURES |= {
    name: (name.replace("_", " "), each.long_name)
    for name, each in QUANTITIES.items()
    if name not in MEASURES
}
_SENSORS = {
    "wind_direction": "degree",
    "wind_gust": "m s-1",
    "dew_point": "degC",
    "humidity": "%",
    "pressure": "hPa",
    "rain": "mm h-1",
    "cloud_cover": "%",
}
# The sensors that can be kept beside the measurement, and the units to which they are converted.
COVARIATES = {
    name: _SENSORS.get(name) or QUANTITIES[name].units
    for name in MEASURES
    if name in _SENSORS or (name in QUANTITIES and QUANTITIES[name].unit_label)
}
_CLEAR = re.compile(r"\b(clear ?sky|clear|cs|clr|mcclear)\b")

# One word gives a column its role only if it is one of these, or if the name's other words are harmless.
_DISTINCTIVE = frozenset(
    _phrases(
        "ghi, ghics, clearsky, mcclear, zenith, dni, dhi, swdown, rsds, ssrd, globalstrahlung, windspeed, "
        "wspd, winddirection, windgeschwindigkeit, windrichtung, lufttemperatur, dewpoint"
    )
)
_NEUTRAL_WORD = re.compile(
    r"avg|ave|average|mean|media|medio|moyenne|mittel|smp|tot|total|sum|actual|measured|meas|obs|observed|"
    r"raw|value|valor|hourly|hly|horaria|daily|interval|inst|surface|air|aire|ar|ambient|outdoor|outside|"
    r"relative|relativa|rel|atmospheric|atmosferica|barometric|solar|solaire|global|horizontal|incoming|"
    r"shortwave|electric|electrical|electricity|electrica|system|output|ac|in|at|of|de|del|do|du|en|"
    r"sensor|height|min|[a-z]|\d+(m|min|h)?"
)
UNIT_WORD = re.compile(
    r"[kmgt]?(w|wh|whr|j|va|var)(p|ac|dc)?(c?m2)?|c?m2|km(h|hr|ph)|mph|[mf]ps|ms|kts?|knots?|ft|beaufort|bft|"
    r"btu|k?lux|lx|langleys?|[uμ]mol|deg(rees?)?[cfk]?|celsius|fahrenheit|kelvin|[hk]pa|mbar|mm|pct|percent"
)
# Words that make a column something other than the plain measurement.
_QUALIFIERS = frozenset(
    _phrases(
        "max, maximum, maxima, min, minimum, minima, peak, std, sd, stdev, flag, flags, qc, quality, count, "
        "diffuse, difusa, diffus, direct, directa, direta, direkte, dni, dhi, bni, bhi, net, neta, uv, par, "
        "reflected, upward, longwave, heat, tilted, poa, gti, toa, top, pot, extraterrestrial, index, "
        "direction, direccion, direcao, dir, gust, rajada, racha, rafale, dew, orvalho, rocio, rosee, chill, "
        "soil, suelo, water, module, panel, battery, forecast, fcst, nwp, theoretical, accumulated, "
        "cumulative, azimuth, elevation, angle, time, noon, cos, uncertainty"
    )
)
_IGNORED_WORDS = frozenset(
    _phrases(
        "utc, gmt, ut, local, lst, deg, degrees, dd, decimal, m, n, e, w, s, masl, asl, wgs84, etrs89, ed50, "
        "ddmmss, sss"
    )
)
_MODELLED = re.compile(r"\b(modell?ed|simulated|estimated|predicted|expected|satellite)\b")
_OUTPUT = re.compile(
    r"produ[ckz]|genera[tc]|yield|export|inje[ck]t|ertrag|erzeug|einspeis|\b(pv|solar|wind)\b"
)
BRACKETS = re.compile(r"[(\[{].*[)\]}]")


@functools.lru_cache(maxsize=4096)
def words(name: str) -> str:
    """Strip a name of its case, accents and punctuation.

    >>> words(" Radiación_Global "), words("windSpeed")
    ('radiacion global', 'wind speed')
    """
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold()))


_RANKS = {
    phrase.replace(" ", ""): (role, rank)
    for role, names in NAMES.items()
    for rank, phrase in enumerate(names)
}
# These count only as a whole name, since "Consumption A" and "Consumption B" are stations. They rank last.
_RANKS |= dict.fromkeys(["consumption", "usage", "energyconsumed", "energyconsumption"], ("load", 99))
_RANKS |= dict.fromkeys(["energyproduced", "energygenerated", "energyproduction"], ("power", 99))


@functools.lru_cache(maxsize=4096)
def role_of(name: str) -> tuple[str | None, int]:
    """Return the role that a name suggests, and the name's rank among those for that role."""
    if re.search(r"\w[?\ufffd]+\w", name):
        # A letter with an accent was lost to a wrong encoding.
        pattern = re.sub("0+", ".{1,2}", words(re.sub("[?\ufffd]", "0", name.lower())).replace(" ", ""))
        name = next((known for known in _RANKS if re.fullmatch(pattern, known)), name)
    bare = words(BRACKETS.sub(" ", name)).split()
    if "".join(bare) in _RANKS:
        return _RANKS["".join(bare)]
    core = _RANKS.get("".join(word for word in bare if word not in _IGNORED_WORDS))
    if core and core[0] in ("time", "clock", "issue", "latitude", "longitude", "altitude"):
        return core
    if _CLEAR.search(words(name)):
        component = role_of(_CLEAR.sub("", words(name)))[0]
        if quantity_for(component).has_clear_sky and component != DEFAULT_QUANTITY.name:
            return f"clear_sky_{component}", 0
    return _measure_in(bare, words(name).split())


def _measure_in(bare: list[str], every: list[str]) -> tuple[str | None, int]:
    """Find the quantity in a name. ``bare`` are its words outside brackets, and ``every`` all of them."""
    qualifiers = _QUALIFIERS.intersection(every) - (
        {"min"} if re.search(r"(\d |\d|ft |m )min\b", " ".join(every)) else set()
    )
    joined = "".join(bare)
    for role, phrases in MEASURES.items():
        text = f" {' '.join(every if role == 'clear_sky' else bare)} "
        for rank, phrase in enumerate(phrases):
            if phrase.replace(" ", "") == joined:
                return ("other", 0) if qualifiers - set(bare) else (role, rank)
            if f" {phrase} " in text:
                if qualifiers - set(phrase.split()):
                    return "other", 0
                if " " in phrase or phrase in _DISTINCTIVE or is_neutral(text.replace(f" {phrase} ", " ")):
                    return role, rank
    return None, 0


def is_neutral(text: str) -> bool:
    """Whether the words only say how a quantity was measured, and leave it what it is."""
    return all(_NEUTRAL_WORD.fullmatch(word) or UNIT_WORD.fullmatch(word) for word in words(text).split())


def is_qualified(name: str) -> bool:
    return role_of(name)[0] == "other" or (
        role_of(name)[0] is None and bool(_QUALIFIERS & set(words(name).split()))
    )


def is_output(name: str) -> bool:
    """Whether a name speaks of energy that is produced, which is never a load."""
    return bool(_OUTPUT.search(words(name)))


def group_by_role(names: Sequence[str]) -> dict[str, list[int]]:
    """List for each role the indices of the names that suggest it, the likeliest first."""
    found: dict[str, list[int]] = {}
    for index in sorted(range(len(names)), key=lambda index: role_of(names[index])[1]):
        if role := role_of(names[index])[0]:
            found.setdefault(role, []).append(index)
    return found


def best_matches(names: Sequence[str], columns: Sequence[int], role: str) -> list[int]:
    """Keep the columns whose names suggest the role most strongly, and measured rather than modelled ones."""
    best = min((role_of(names[index])[1] for index in columns), default=0)
    tied = [index for index in columns if role_of(names[index])[1] == best]
    tied = [index for index in tied if not _MODELLED.search(words(names[index]))] or tied
    return [index for index in tied if words(BRACKETS.sub("", names[index])) == words(role)] or tied


@functools.lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """Strip a column's name of its unit, case, accents, spaces and punctuation."""
    return words(BRACKETS.sub("", name)).replace(" ", "")


def clear_sky_columns(names: Sequence[str], roles: Mapping[str, list[int]], variable: str) -> list[int]:
    """Find an irradiance's own clear sky. A plain "clear sky" is the global one if the table has that."""
    plain, default = roles.get("clear_sky", []), DEFAULT_QUANTITY.name
    if variable == default:
        return plain
    unclaimed = [i for i in plain if default not in roles and not re.search("ghi|glob", words(names[i]))]
    return roles.get(f"clear_sky_{variable}", unclaimed)
