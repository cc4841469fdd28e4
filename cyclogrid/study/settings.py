"""Every option, defined once. Flags, study-file keys and the manual's table are made from these fields."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any


def _option(group: str, value: str, text: str, default: Any = None, **facts: bool) -> Any:
    """``value`` names what the flag takes. ``recorded=False`` keeps the option out of results.

    A FILE is a path or a URL. In Python, an input may also be a pandas or xarray object.
    """
    return field(default=default, metadata={"group": group, "value": value, "help": text, **facts})


# fmt: off
@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a command. None stands for a default that depends on the data or the command."""

    inputs: list[Any] = field(default_factory=list)
    simulate: dict[str, Any] | None = None
    quality: dict[str, Any] = field(default_factory=dict)
    out: str | None = field(default=None, metadata={"value": "FILE", "recorded": False})
    given_in_python: list[str] = field(default_factory=list)
    """The settings of an earlier run that held objects, which its study file could not record."""

    stations: str | None = _option("Reading", "FILE", "A table of the stations' positions and capacities.")
    variable: str | None = _option(
        "Reading", "NAME",
        "ghi, dni, dhi, wind_speed, temperature, load, pv_power, wind_power, or a column's name.")
    columns: dict[str, str] | None = _option(
        "Reading", "ROLE=NAME",
        "The column of time, station, value, clear_sky, zenith or a sensor such as humidity. Repeatable.")
    units: str | None = _option("Reading", "UNIT", "The values' unit, such as W/m2 or kJ/m2.")
    cumulative: bool | None = _option("Reading", "", "The values are a meter's running total.")
    timezone: str | None = _option("Reading", "ZONE", "The stamps' zone, such as Europe/Madrid or UTC-3.")
    label: str | None = _option("Reading", "LABEL", "What a stamp marks: start, end or instant.")
    date_order: str | None = _option("Reading", "ORDER", "dmy or mdy, where the dates leave it open.")
    step: str | None = _option("Reading", "STEP", "Resample to this step, such as 1h.")
    covariates: str | None = _option(
        "Reading", "all|LIST", "The stations' other sensors to use, such as humidity,pressure, or columns.")
    weather_columns: str | None = _option(
        "Reading", "PATTERN", "Columns that hold a weather model's forecasts, such as 'nwp_*'.")

    select: list[str] | None = _option("Network", "LIST", "Only these stations, such as A701,A771.")
    source: str | None = _option("Network", "TEXT", "Whom to credit for the data, in every file and figure.")

    qc: bool = _option("Preparing", "", "Run quality control.", True)
    clear_sky: str | None = _option(
        "Preparing", "FILE|learned", "Clear-sky files such as McClear's, or a curve learned in training.")
    weather: str | None = _option(
        "Preparing", "FILE", "A weather model's runs: tables, GRIB, NetCDF, Zarr or Open-Meteo's files.")
    weather_delay: str | None = _option(
        "Preparing", "DURATION", "How long after its issue_time a run is delivered. Default: 0.")
    weather_lead: str | None = _option(
        "Preparing", "DURATION",
        "How long before their time the --weather-columns, or --weather with no issue time, are known.")
    holidays: str | list[Any] | None = _option(
        "Preparing", "COUNTRY|FILE", "Public holidays, such as US or AU-VIC, or a file of dates.")
    outages: str | None = _option(
        "Preparing", "FILE", "What a plant can give in known spans: station, start, end, available.")

    train: str | None = _option("Model", "SPAN", "The training period, such as 2022/2023.")
    period: str | None = _option("Model", "LENGTH", "The length of the cycle. Default: 1D, and 7D for load.")
    horizons: str | None = _option(
        "Model", "LIST", "1h,3h,6h, or 30min..6h, or next-day. Default: up to twelve, to 6h.")
    issue_times: str | None = _option(
        "Model", "LIST", "Issue at these times only: 00:00,12:00 in UTC, or 11:00@Europe/Madrid.")
    totals: str | None = _option(
        "Model", "all|COLUMN", "Also forecast the sum of all stations, or of each group in --stations.")
    methods: list[Any] | None = _option(
        "Model", "LIST",
        "Names, the groups fast, paper and all, or your own as module:name. Default: fast.")
    quantiles: bool | None = _option("Model", "", "Forecast quantiles too. Default: for fit and --totals.")
    levels: str | None = _option(
        "Model", "N|LIST", "Quantile levels: a count of evenly spaced ones, or a list. Implies --quantiles.")
    seed: int = _option("Model", "N", "The seed of all random draws.", 0)

    test: str | None = _option("Backtest", "SPAN", "The test period. Default: the last year.")
    refit: str | None = _option("Backtest", "monthly|DURATION", "Fit again this often in the test period.")
    window: str | None = _option("Backtest", "DURATION", "What a refit trains on. Default: all earlier data.")
    report: bool = _option("Backtest", "", "Write the report and its figures.", True)
    figures: str | None = _option("Backtest", "png|svg|pdf", "The format of figures/. Default: png.")
    maps: bool = _option("Backtest", "", "Krige maps of the scores.", True)
    save_forecasts: bool = _option("Backtest", "", "Write every test forecast too.", False)

    reference: str = _option("Scoring", "NAME", "The method that skill is measured against.", "cliper")
    metrics: dict[str, Any] | None = _option(
        "Scoring", "LIST", "Your own scores, each as module:function or NAME=module:function.")
    by: list[Any] | None = _option(
        "Scoring", "LIST", "Also split the scores by sky, season, month, hour or a column of --stations.")
    intervals: bool = _option("Scoring", "", "95 % intervals of skill, by a block bootstrap of days.", False)
    diagnostics: bool = _option(
        "Scoring", "", "The Murphy-Winkler decomposition and ramp scores. On with --forecasts.", False)
    ramp_size: float | None = _option(
        "Scoring", "SHARE", "A ramp, as a share of the clear sky, capacity or range. Default: 0.2.")
    all_hours: bool = _option("Scoring", "", "Score the night too.", False)

    forecasts: str | None = _option("Your forecasts", "FILE", "A table of forecasts to score.")
    forecasts_timezone: str | None = _option("Your forecasts", "ZONE", "Their zone. Default: --timezone.")
    forecasts_label: str | None = _option("Your forecasts", "LABEL", "Their label. Default: --label.")
    forecasts_step: str | None = _option(
        "Your forecasts", "STEP", "The interval that each is a mean over, if the table does not show it.")
    forecasts_units: str | None = _option("Your forecasts", "UNIT", "Their unit, if no heading gives it.")

    at: str | None = _option("Live", "TIME", "The issue time, in UTC. Default: the end of the data.")
    max_age: str | None = _option("Live", "DURATION", "Refuse data older than this.")
    grid: str | None = _option("Live", "FILE", "Also write the forecast on a grid.")

    sites: str | None = _option("Places", "FILE", "Also forecast at these: station, latitude, longitude.")

    grid_step: float | None = _option("Maps", "DEGREES", "The size of a cell.")
    bounds: list[float] | None = _option("Maps", "W,S,E,N", "The grid's edges in degrees.")
    regions: str | int | None = _option(
        "Maps", "NAME|N", "A variogram for each region: a station coordinate, or a number of clusters.")
    variogram: str | dict[str, Any] | None = _option("Maps", "MODEL", "exponential, spherical or gaussian.")
    max_distance: float | None = _option(
        "Maps", "KM", "Leave cells blank beyond this distance from a station.")
    engine: str | None = _option(
        "Maps", "NAME", "pykrige or batched. Default: PyKrige for single maps, batched for sets of maps.")

    workers: int | None = _option("Dask", "N", "Start a local cluster of N processes.", recorded=False)
    memory_limit: str | None = _option("Dask", "SIZE", "For each local worker, such as 2GiB.", recorded=False)
    scheduler: str | None = _option("Dask", "ADDRESS", "Join a running cluster.", recorded=False)

    def given(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}
# fmt: on


FIELDS = {item.name: item for item in dataclasses.fields(Settings)}


def names_in(group: str) -> tuple[str, ...]:
    return tuple(name for name, item in FIELDS.items() if item.metadata.get("group") == group)


READING, SCORING, MAPPING, DASK = map(names_in, ("Reading", "Scoring", "Maps", "Dask"))
_NOT_FOR_FIT = ("train", "qc", "totals", "methods")
FITTING = tuple(name for name in names_in("Model") + names_in("Preparing") if name not in _NOT_FOR_FIT)
GRID = ("grid_step", "bounds", "max_distance")
PATHS = tuple(name for name, item in FIELDS.items() if "FILE" in item.metadata.get("value", ""))
OUTPUTS = ("out", "grid")
