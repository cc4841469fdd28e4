"""The lines of Python that draw the explorer's views as figures. They run beside a variable ``explorer``."""

from typing import Any

import pandas as pd
import xarray as xr

from cyclogrid.core.durations import format_duration

_NETWORK, _MODEL, _SCORES = "explorer.network", "explorer.model", "explorer.scores"


def _call(function: str, *expressions: str, **keywords: Any) -> str:
    """Write a call, without the keywords that are None or false.

    >>> _call("plot.series", "forecast", station="A701", horizon=pd.Timedelta("3h"), clock=None)
    "cg.plot.series(forecast, station='A701', horizon='3h')"
    """
    given = {
        name: format_duration(value) if isinstance(value, pd.Timedelta) else value
        for name, value in keywords.items()
    }
    arguments = [*expressions, *(f"{name}={value!r}" for name, value in given.items() if value)]
    return f"cg.{function}({', '.join(arguments)})"


def mean_map() -> str:
    return _call("plot.map", _call("krige", "explorer.means"))


def score_map(score: str, is_stored: bool, **choice: Any) -> str:
    maps = "explorer.maps" if is_stored else _call("krige", f"{_SCORES}[{score!r}]")
    return _call("plot.map", maps, repr(score), **choice)


def ranking(stations: list[str], metric: str, horizon: pd.Timedelta) -> str:
    scores = f"{_SCORES}.sel(station={stations!r})" if stations else _SCORES
    return _call("plot.skill", _call("rank", scores, by="horizon", metric=metric), horizon=horizon)


def record(station: str) -> str:
    return _call("plot.quality", _NETWORK, station=station)


def forecasts(methods: list[str], span: slice, *, quantiles: bool = False, **choice: Any) -> str:
    stage, plot = ("forecast_quantiles", "plot.fan_chart") if quantiles else ("forecast", "plot.series")
    values = _call(stage, f"{_MODEL}.sel({ {'method': methods} })", _NETWORK)
    length = (span.stop - span.start).ceil("min")
    return _call(plot, values, _NETWORK, **choice, start=str(span.start), length=length)


def cycle(model: xr.Dataset | None, horizon: pd.Timedelta | None, **choice: Any) -> str:
    statistics = _call("phase_statistics", _NETWORK)
    if model is not None:
        training = f"{_NETWORK}.sel(time=slice({model.training_start!r}, {model.training_end!r}))"
        statistics = _call("phase_statistics", training, period=model.attrs["period"], horizons=horizon)
    return _call("plot.phase_statistics", statistics, **choice)


def weights(model: xr.Dataset | None, names: list[str], station: str) -> str:
    last = ".isel(refit=-1)" if model is not None and "refit" in model.dims else ""
    return _call(
        "plot.coefficients", " + ".join(f"{_MODEL}[{name!r}]{last}" for name in names), station=station
    )


def lead_time(station: str, methods: list[str], metric: str) -> str:
    return _call(
        "plot.lead_time", f"{_SCORES}.sel({ {'station': station, 'method': methods} })", metric=metric
    )


def by_group(station: str, methods: list[str], scoring: dict[str, Any], **choice: Any) -> str:
    scores = _call("backtest", _MODEL, _NETWORK, **scoring)
    return _call("plot.breakdown", f"{scores}.sel({ {'station': station, 'method': methods} })", **choice)
