"""Fitting methods to a network's training period."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import BLOCK_SAMPLES, blank_station, is_lazy, map_stations
from cyclogrid.core.durations import Duration
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import accepted, quantity_of
from cyclogrid.core.paths import PathName, StorageOptions
from cyclogrid.core.stage import stage
from cyclogrid.core.tasks import checkpoint, is_large, reread
from cyclogrid.forecasting.inputs import block_inputs, function_outputs, own_inputs, reads
from cyclogrid.forecasting.live_weather import weather_ranges
from cyclogrid.forecasting.methods import Methods, listed_methods, resolve_methods
from cyclogrid.forecasting.methods.block import SUM, Block, Method, Setup
from cyclogrid.forecasting.methods.climate import fit_climate
from cyclogrid.forecasting.methods.history import thin_evenly
from cyclogrid.forecasting.methods.own import OwnMethod
from cyclogrid.forecasting.methods.quantiles import DEFAULT_LEVELS, fit_error_quantiles
from cyclogrid.forecasting.methods.regression import ridge
from cyclogrid.forecasting.model import (
    add_coefficients,
    coefficients_of,
    describe_model,
    history_needed,
    method_of,
    methods_of,
    provenance,
    setup_of,
)
from cyclogrid.forecasting.phase import Cycle
from cyclogrid.forecasting.predicting import predict
from cyclogrid.forecasting.scenarios import add_error_ranks
from cyclogrid.forecasting.schedule import IssueTimes, plan_horizons
from cyclogrid.prepare.quality import trusted_neighbours
from cyclogrid.prepare.recipe import LEARNED, Recipe
from cyclogrid.prepare.reference_curves import learn_curve
from cyclogrid.prepare.weather import Runs, WeatherSource
from cyclogrid.reading.schedules import Holidays, Outages

MAX_LEVELS = 199
# A user's function that gives no quantiles is called at this many training times, to learn its errors.
ERROR_ISSUES = 2000

Levels = int | str | Iterable[float]


@stage
def fit(
    train: xr.Dataset,
    *,
    methods: Methods | None = None,
    horizons: Duration | Iterable[Duration] | None = None,
    period: Duration | None = None,
    quantiles: bool | Iterable[float] = False,
    levels: Levels | None = None,
    seed: int = 0,
    clear_sky: PathName | None = None,
    weather: Runs | None = None,
    weather_delay: Duration | None = None,
    weather_lead: Duration | None = None,
    holidays: Holidays | None = None,
    outages: Outages | None = None,
    issue_times: IssueTimes | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Fit methods to every station of a training period, lazily if it is lazy.

    A fit makes four passes over the data. Inside a `working_copy` it computes each at once and keeps it.

    Parameters
    ----------
    train : xarray.Dataset
        A network. If `quality_control` has flagged it, it is flagged anew from these samples alone, and
        the model will flag all later data with the same thresholds.
    methods : str or list, optional
        Names, the groups ``fast`` (the default), ``paper`` and ``all``, and your own methods from
        `from_estimator` and `from_function`. ``"package.module:name"`` imports one of those.
    horizons : str or list, optional
        A list, or a range such as ``"30min..6h"``. By default up to twelve, to six hours.
    period : str or timedelta, optional
        The length of the cycle. By default a day, and a week for load.
    quantiles : bool or list of float
        True for the levels 0.05, 0.10 … 0.95, or a list of levels.
    levels : int or list of float, optional
        A count of evenly spaced levels, or a list. It implies ``quantiles``.
    seed : int
        For the methods that draw random numbers.
    clear_sky : path or "learned", optional
        Files of clear-sky irradiance, such as McClear's; or a curve learned from the training data.
    weather : path or pandas.DataFrame, optional
        A weather model's runs, in any form that `read_weather` takes.
    weather_delay : str or timedelta, optional
        How long after its issue time a run is delivered.
    weather_lead : str or timedelta, optional
        How long before their time the ``weather_columns`` of `read`, or runs without issue times, are known.
    holidays : str, path or list of dates, optional
        Public holidays: a country and perhaps a region, such as ``"AU-VIC"``, or the dates themselves.
    outages : path or pandas.DataFrame, optional
        What plants can give in known spans of time: ``station``, ``start``, ``end`` and ``available``.
    issue_times : str or list, optional
        The times of day at which forecasts are issued, such as ``"11:00@Europe/Madrid"``. With
        ``horizons="next-day"``, each issue covers every step of that clock's next day.
    storage_options : dict, optional
        Options for fsspec, such as keys, if a path is a URL.

    Returns
    -------
    xarray.Dataset
        The model: coefficients, and in its attributes the recipe by which data are prepared for it.
        `save` stores it. Its ``status`` says which stations could not be fitted; their forecasts are NaN.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=20, step="1h")
    >>> cg.fit(network, methods="cliper,blend", horizons="1h,3h").cliper_weight.dims
    ('horizon', 'station')
    """
    runs = WeatherSource().updated(weather, weather_delay, weather_lead, train)
    recipe = Recipe.from_network(train, clear_sky=clear_sky, weather=runs, holidays=holidays, outages=outages)
    names, cycle = _methods_for(methods, train, recipe), Cycle.of(train, period)
    levels = _parse_levels(quantiles if levels is None else levels)
    leads, schedule = plan_horizons(horizons, issue_times, cycle.step)
    model = describe_model(train, recipe, names, Setup(recipe.variable, cycle, tuple(leads), levels, seed))
    train = recipe.apply(train, alone=True)
    if "flags" in train:
        train = train.assign(flags=checkpoint(train[["flags"]])["flags"])
    return add_error_ranks(fit_model(model.assign_attrs(schedule), train), train)


class RunningSums:
    """The sums over all training data so far. Each refit adds only the samples that follow ``until``."""

    def __init__(self) -> None:
        self.until = pd.Timestamp.min
        self._totals: dict[str, xr.Variable] = {}

    def add(self, key: str, sums: xr.Dataset) -> xr.Dataset:
        """Add the sums of the new samples to those under ``key``, and return the totals."""
        totals = {}
        for name, new in sums.items():
            earlier = self._totals.get(f"{key} {name}")
            totals[name] = new.data if earlier is None else new.data + earlier.data
            self._totals[f"{key} {name}"] = _as_variable(f"{key} {name}", totals[name], new.dims)
        return sums.copy(data=totals)

    def resume(self, key: str, inputs: xr.Dataset) -> xr.Dataset:
        """Give the inputs the sums that the blocks of this pass made last time."""
        earlier = {
            name.removeprefix(key): sums for name, sums in self._totals.items() if name.startswith(key)
        }
        return inputs.assign(earlier).assign_attrs(summed_until=self.until)

    def take(self, key: str, fitted: xr.Dataset) -> xr.Dataset:
        """Take over the blocks' new totals, and return the coefficients alone."""
        names = [str(name) for name in fitted if str(name).startswith(SUM)]
        self._totals |= {key + name: fitted[name].variable for name in names}
        return fitted.drop_vars(names)

    def keep(self, model: xr.Dataset) -> xr.Dataset:
        """Checkpoint the model and the sums together, since the same tasks make both."""
        kept = checkpoint(model.assign(self._totals), if_small=True)
        self._totals = {name: kept[name].variable for name in self._totals}
        return kept.drop_vars(list(self._totals))


def _as_variable(name: str, sums: np.ndarray, dims: Iterable[Any]) -> xr.Variable:
    return xr.Variable([dim if dim == "station" else f"{name} {dim}" for dim in dims], sums)


def fit_model(model: xr.Dataset, train: xr.Dataset, running: RunningSums | None = None) -> xr.Dataset:
    """Fit a model that holds only its settings, to prepared data. Each pass needs all of the one before."""
    # A small network's refit is one graph, since each checkpoint costs as much as a month's sums.
    keep = checkpoint if running is None else running.keep if is_large(train) else lambda data: data
    model = keep(_fit_trust_and_curve(model, train))
    # A learned curve changes the index of every earlier sample, so the blocks' sums are made anew.
    resumed = None if {"plane_weight", "sky_factor"} & set(model) else running
    again = reread(train, model)
    model = keep(_fit_blocks(fit_climate, own_inputs(model, again, accepted(again)), model, resumed))
    if "weather" in train:
        weather = train[["weather"]].assign_coords(time=train["time"].variable)
        model = add_coefficients(model, map_stations(weather_ranges, weather))
    if running is None:
        inputs = block_inputs(model, train, accepted(train), keep=True)
        model = keep(_fit_pooled(model, reread(inputs, model)))
    else:
        model = _add_to_regressions(model, train, running, keep)
        inputs = (block_inputs if _reads_all_inputs(model) else own_inputs)(model, train, accepted(train))
    for name in methods_of(model):
        if isinstance(method := method_of(model, name), OwnMethod) and method.fit_network:
            model = keep(add_coefficients(model, method.fit_network(reread(inputs, model), model), name))
    if setup_of(model).quantiles:
        times = train.indexes["time"][-BLOCK_SAMPLES:]
        issues = times[thin_evenly(times.size, ERROR_ISSUES)]
        outputs = function_outputs(model, train, accepted(train), issues, for_errors=True)
        inputs = inputs.assign(outputs.variables)
    model = keep(_fit_blocks(_fit_methods, reread(inputs, model), model, resumed))
    # Each coefficient carries the data's credit, so that a figure of it can show that.
    return model.assign(
        {name: array.assign_attrs(provenance(model)).variable for name, array in model.items()}
    )


def _methods_for(methods: Methods | None, train: xr.Dataset, recipe: Recipe) -> dict[str, Method]:
    """Where they apply, ``fast`` and ``all`` include the methods for load, covariates and weather."""
    asked = listed_methods("fast" if methods is None else methods)
    has_weather = recipe.weather.accumulated is not None or bool(train.attrs.get("weather_columns"))
    if "fast" in asked or "all" in asked:
        asked += ["calendar_regression"] * quantity_of(train).follows_local_clock
        asked += ["weather_regression"] * has_weather
        asked += ["combined_regression"] * (has_weather or bool(train.attrs.get("covariates")))
    return resolve_methods(asked)


def _parse_levels(levels: Levels) -> tuple[float, ...]:
    """Parse quantile levels.

    >>> _parse_levels(3), _parse_levels("0.9,0.1"), _parse_levels(False)
    ((0.25, 0.5, 0.75), (0.1, 0.9), ())
    """
    if isinstance(levels, bool):
        return DEFAULT_LEVELS if levels else ()
    items: Any = levels.split(",") if isinstance(levels, str) else levels
    if str(levels).isdigit():
        count = min(int(str(levels)), MAX_LEVELS + 1)
        items = np.arange(1, count + 1) / (count + 1) if count else [0]
    with contextlib.suppress(TypeError, ValueError):
        chosen = tuple(sorted({round(float(level), 6) for level in items}))
        if len(chosen) <= MAX_LEVELS and all(0 < level < 1 for level in chosen):
            return chosen
    raise InputError(
        f"Cannot use {levels!r} as quantile levels. Give a count up to {MAX_LEVELS}, or as many levels "
        "that lie between 0 and 1, such as 0.1,0.5,0.9."
    )


def _fit_trust_and_curve(model: xr.Dataset, train: xr.Dataset) -> xr.Dataset:
    recipe = Recipe.from_model(model)
    model = add_coefficients(model, learn_curve(train, learned=recipe.clear_sky == LEARNED))
    if "trusted" in model or not reads(model, "neighbours"):
        return model
    trusted = trusted_neighbours(train, recipe.thresholds)
    attrs = {"long_name": "1 if other stations may use this one as a neighbour"}
    return model.assign(trusted=xr.Variable("station", trusted.data.astype(np.int8), attrs))


def _fit_blocks(
    fit_block: Callable[[Block], xr.Dataset],
    inputs: xr.Dataset,
    model: xr.Dataset,
    running: RunningSums | None,
) -> xr.Dataset:
    """Add to the model the coefficients that ``fit_block`` gives for each block of stations."""
    key = f"{fit_block.__name__} "
    inputs = inputs if running is None else running.resume(key, inputs)
    fitted = _map_blocks(functools.partial(_fit_block, fit_block=fit_block), inputs, model)
    return add_coefficients(model, fitted if running is None else running.take(key, fitted))


def _fit_block(inputs: xr.Dataset, model: xr.Dataset, fit_block: Callable[[Block], xr.Dataset]) -> xr.Dataset:
    if inputs.sizes["time"] > BLOCK_SAMPLES and inputs.sizes["station"] > 1:
        # Each long record has its own latest steps.
        return map_stations(functools.partial(_fit_block, fit_block=fit_block), inputs, model)
    block = Block(inputs, model, setup_of(model))
    fitted = fit_block(block)
    for name, sums in block.sums.items() if "summed_until" in inputs.attrs else ():
        fitted[SUM + name] = _as_variable(SUM + name, sums, (*range(sums.ndim - 2), "station", "phase"))
    return fitted


def _map_blocks(job: Callable[..., xr.Dataset], inputs: xr.Dataset, model: xr.Dataset) -> xr.Dataset:
    """Call `map_stations` for a result that has no time, whose shape a few cycles are enough to show."""
    if not is_lazy(inputs, model):
        return map_stations(job, inputs, model)
    short = inputs.isel(time=slice(max(2, setup_of(model).cycle.length)))
    return map_stations(job, inputs, model, template=job(blank_station(short), blank_station(model)))


def _regressions(model: xr.Dataset) -> list[str]:
    return [name for name in methods_of(model) if method_of(model, name).terms]


def _fit_pooled(model: xr.Dataset, inputs: xr.Dataset) -> xr.Dataset:
    for name, sums in _network_sums(inputs, model).items():
        model = _solve_pooled(model, name, sums)
    return model


def _add_to_regressions(
    model: xr.Dataset, train: xr.Dataset, running: RunningSums, keep: Callable[[xr.Dataset], xr.Dataset]
) -> xr.Dataset:
    """Add the new samples to the regressions' sums, and solve for the network and for each station."""
    if not (names := _regressions(model)):
        return model
    regressions = model.sel({"method": names})
    if running.until > train.indexes["time"][0]:
        reach = model.indexes["horizon"].max() + history_needed(regressions)
        train = train.sel(time=slice(running.until - reach, None))
    inputs = block_inputs(regressions, train, accepted(train))
    inputs = inputs.assign_attrs(summed_until=running.until)
    for name, new in _network_sums(inputs, model).items():
        model = keep(_solve_pooled(model, name, running.add(f"{name} network", new)))
        own = _map_blocks(functools.partial(_station_sums, name=name), inputs, model)
        sums, pooled = running.add(f"{name} stations", own), coefficients_of(model, name)
        model = add_coefficients(model, map_stations(ridge.solve_stations, sums, pooled), name)
    return model


def _reads_all_inputs(model: xr.Dataset) -> bool:
    """Whether a refit needs the neighbours, covariates or weather of the samples that are already summed."""
    methods = [method_of(model, name) for name in methods_of(model)]
    return "quantile" in model.coords or any("weather" in method.reads for method in methods)


def _network_sums(inputs: xr.Dataset, model: xr.Dataset) -> dict[str, xr.Dataset]:
    """Sum each regression's normal equations. Those with fewer terms take a part of the largest one's."""
    if not (names := _regressions(model)):
        return {}
    widest = max(names, key=lambda name: len(method_of(model, name).reads))
    sums = _map_blocks(functools.partial(_pooled_sums, name=widest), inputs, model).drop_dims("station")
    terms = {name: list(method_of(model, name).terms) for name in names if name != widest}
    rows = {name: sums.indexes["term"].get_indexer(own) for name, own in terms.items()}
    return {widest: sums} | {name: sums.isel(term=own, other_term=own) for name, own in rows.items()}


def _pooled_sums(inputs: xr.Dataset, model: xr.Dataset, name: str) -> xr.Dataset:
    method = method_of(model, name)
    return ridge.pooled_sums(Block(inputs, model, setup_of(model)), method.terms, "sensors" in method.reads)


def _station_sums(inputs: xr.Dataset, model: xr.Dataset, name: str) -> xr.Dataset:
    return ridge.station_sums(Block(inputs, model, setup_of(model)), coefficients_of(model, name))


def _solve_pooled(model: xr.Dataset, name: str, sums: xr.Dataset) -> xr.Dataset:
    """Add to the model a regression's coefficients that the whole network shares."""
    dim = name.replace("regression", "feature")
    solve = functools.partial(ridge.solve_pooled, setup=setup_of(model), dim=dim)
    if not is_lazy(sums):
        return add_coefficients(model, solve(sums), name)
    template = solve(blank_station(sums).fillna(0)).chunk()
    return add_coefficients(model, sums.map_blocks(solve, template=template), name)


def _fit_methods(block: Block) -> xr.Dataset:
    model, latest, fitted = block.climate, block.latest_steps(), xr.Dataset()
    for name in methods_of(model):
        method, shared = method_of(model, name), coefficients_of(model, name)
        data = block if method.from_sums or method.terms else latest
        own = method.fit(data, shared) if method.terms or isinstance(method, OwnMethod) else method.fit(data)
        if block.setup.quantiles and not method.quantiles:
            if isinstance(method, OwnMethod) and method.held_out:
                forecast = method.held_out(shared.assign(own), latest)
            else:
                forecast = predict(name, add_coefficients(model, own, name), latest)
            own = own.merge(fit_error_quantiles(forecast, latest))
        fitted = add_coefficients(fitted, own, name)
    return fitted
