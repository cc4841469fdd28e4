"""The table of all forecast methods."""

import functools
import pkgutil
from collections.abc import Iterable
from typing import Any

from cyclogrid.core.durations import DAY
from cyclogrid.core.errors import InputError, unknown_name
from cyclogrid.forecasting.methods import adaptive, autoregression, calendar, elm, quantiles, smoothing
from cyclogrid.forecasting.methods import operators as op
from cyclogrid.forecasting.methods.block import Method
from cyclogrid.forecasting.methods.estimators import from_estimator, is_estimator
from cyclogrid.forecasting.methods.own import OwnMethod
from cyclogrid.forecasting.methods.regression import combined, ridge, weather
from cyclogrid.forecasting.methods.regression.features import NETWORK_TERMS, OWN_TERMS, WINDOW
from cyclogrid.forecasting.methods.regression.index_forecast import regression_method

_reference = functools.partial(Method, extrapolates=False, from_sums=True)

# fmt: off
_OPERATORS = {
    "persistence": _reference("the latest value", op.fit_nothing, op.persistence),
    "cyclic_persistence": _reference("the value one cycle earlier", op.fit_nothing, op.cyclic_persistence),
    "smart_persistence": _reference(
        "the latest value over its reference curve", op.fit_smart_persistence, op.smart_persistence),
    "climatology": _reference("the mean of the target's phase", op.fit_nothing, op.climatology),
    "cliper": _reference("the latest index, drawn toward its mean", op.fit_cliper, op.cliper),
    "cyclic_cliper": _reference(
        "latest value and phase mean, least-squares weights", op.fit_cyclic_cliper, op.cyclic_cliper),
    "simplified_cliper": _reference(
        "latest value and phase mean, weighted by ρ", op.fit_simplified_cliper, op.cyclic_cliper),
    "blend": _reference("latest value and last cycle, one weight", op.fit_blend, op.blend),
    "cyclic_blend": _reference(
        "latest value and last cycle, least-squares weights", op.fit_cyclic_blend, op.blend),
    "cyclic_blend_printed": _reference(
        "the cyclic blend as the paper prints it", op.fit_cyclic_blend_printed, op.blend),
    "simplified_blend": _reference(
        "latest value and last cycle, weighted by (1 + ρ) / 2", op.fit_simplified_blend, op.blend),
    "cyclic_anomaly": Method(
        "phase mean plus the rescaled latest anomaly", op.fit_cyclic_anomaly, op.cyclic_anomaly,
        from_sums=True),
    "cyclic_regression": regression_method(
        "ridge regression on the station's own past", ridge.fit, ridge.predict_index, WINDOW + DAY,
        terms=OWN_TERMS),
    "network_regression": regression_method(
        "ridge regression on the past of the whole network", ridge.fit, ridge.predict_index, WINDOW + DAY,
        terms=NETWORK_TERMS, reads=("neighbours",)),
}
# These are in no group, since they are for data that not every network has.
_WITH_MORE_DATA = {
    "calendar_regression": calendar.METHOD,
    "weather_regression": regression_method(
        "ridge regression on a weather model's forecast", weather.fit, weather.predict_index, DAY,
        reads=("weather",)),
    "combined_regression": regression_method(
        "the network's past, covariates and weather together", combined.fit, combined.predict_index,
        WINDOW + DAY, terms=NETWORK_TERMS, reads=("neighbours", "sensors", "weather")),
}
_BENCHMARKS = {
    "ar": Method("autoregression on the index", autoregression.fit_ar, autoregression.ar),
    "elm": Method("extreme learning machine on the last 48 hours", elm.fit_elm, elm.elm, elm.WINDOW),
    "par": Method(
        "autoregression with coefficients for each phase", autoregression.fit_par, autoregression.par),
    "holt_winters": Method(
        "smoothed level, trend and season", smoothing.fit_holt_winters, smoothing.holt_winters, memory=None),
    "theta": Method("smoothed anomaly with a drift", smoothing.fit_theta, smoothing.theta, memory=None),
    "ch_peen": Method(
        "the phase's training values of the index, as an ensemble", quantiles.fit_ch_peen, quantiles.ch_peen,
        quantiles=quantiles.ch_peen_quantiles),
    "adaptive_anomaly": adaptive.METHOD,
}
# fmt: on

METHODS: dict[str, Method] = {**_OPERATORS, **_BENCHMARKS, **_WITH_MORE_DATA}

GROUPS = {
    "fast": list(_OPERATORS),
    "paper": [
        *("persistence", "cyclic_persistence", "smart_persistence", "cliper"),
        *("blend", "cyclic_blend", "simplified_blend", "ar", "elm"),
    ],
    "all": [*_OPERATORS, *_BENCHMARKS],
}


Methods = str | OwnMethod | Iterable[Any]


def listed_methods(methods: Methods) -> list[Any]:
    """The names, groups and users' methods that were asked for, one by one."""
    is_one = isinstance(methods, str) or not isinstance(methods, Iterable) or is_estimator(methods)
    items: Any = [methods] if is_one else methods
    parts = (map(str.strip, item.split(",")) if isinstance(item, str) else [item] for item in items)
    return [part for item in parts for part in item]


def resolve_methods(methods: Methods) -> dict[str, Method]:
    """The methods by name, in order and without repeats. ``package.module:name`` imports a user's own.

    >>> list(resolve_methods("cliper, blend,cliper"))
    ['cliper', 'blend']
    """
    chosen: dict[str, Method] = {}
    for item in listed_methods(methods):
        if isinstance(item, str) and ":" not in item:
            if item not in METHODS and item not in GROUPS:
                raise unknown_name("method", item, [*METHODS, *GROUPS])
            chosen |= {name: METHODS[name] for name in GROUPS.get(item, [item])}
            continue
        own = _own_method(item)
        if own.name in (*METHODS, *GROUPS) or chosen.setdefault(own.name, own) is not own:
            raise InputError(f"The name {own.name} belongs to another method. Give yours another `name=`.")
    if not chosen:
        raise InputError("No method was chosen. Name at least one, or a group: fast, paper or all.")
    return chosen


def _own_method(item: Any) -> OwnMethod:
    try:
        value = pkgutil.resolve_name(item) if isinstance(item, str) else item
    except Exception as error:
        raise InputError(
            f"Cannot import the method {item}: {type(error).__name__}: {error}. Write it as "
            "package.module:name, and install the package or put its folder on PYTHONPATH."
        ) from error
    if is_estimator(value):
        return from_estimator(value)
    if not isinstance(value, OwnMethod):
        raise InputError(
            f"{item!r} is not a method. Make one with cyclogrid.from_function or cyclogrid.from_estimator."
        )
    return value
