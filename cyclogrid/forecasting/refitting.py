"""Rolling refits: fitting a model again at intervals through a test period, as an operator would."""

import itertools

import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import is_lazy
from cyclogrid.core.durations import DAY, Duration, Span, format_duration, parse_duration, select_span
from cyclogrid.core.errors import InputError
from cyclogrid.core.stage import stage
from cyclogrid.core.tasks import checkpoint
from cyclogrid.forecasting.fitting import RunningSums, fit_model
from cyclogrid.forecasting.methods.block import FITTED
from cyclogrid.forecasting.model import for_stations, setup_of, training_span
from cyclogrid.forecasting.predicting import apply_recipe
from cyclogrid.prepare.recipe import Recipe

MAX_REFITS = 400
# Quality control of a refit's new samples sees this much of the record before them.
_QUALITY_MEMORY = 31 * DAY
# Judging which stations may be neighbours reads the whole record, so it waits until this share of it is new.
_REJUDGE_SHARE = 0.125


@stage
def rolling_refit(
    model: xr.Dataset,
    network: xr.Dataset,
    *,
    test: Span | None = None,
    refit: Duration | None = None,
    window: Duration | None = None,
) -> xr.Dataset:
    """Fit a model's methods again at intervals through a test period, lazily if the network is lazy.

    Parameters
    ----------
    model : xarray.Dataset
        From `fit`.
    network : xarray.Dataset
        The measurements of the training and test periods.
    test, refit, window
        As in `backtest`.

    Returns
    -------
    xarray.Dataset
        A model for `backtest` and `forecast`, with one fit for each ``refit``. That coordinate is the end of
        the fit's training data. Each fit makes the forecasts that are issued from then until the next.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=70, step="1h")
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper", horizons="1h")
    >>> rolling_refit(model, network, refit="monthly").cliper_weight.dims
    ('refit', 'horizon', 'station')
    """
    if refit is None:
        raise InputError(
            "`window=` is the span that each refit trains on. Give `refit=` too, such as monthly."
        )
    network = apply_recipe(model, network)
    model, targets = for_stations(model, network), target_times(model, network, test)
    cycle, first = setup_of(model).cycle, max(training_span(model).start, network.indexes["time"][0])
    span = None if window is None else parse_duration(window, "window")
    if span is not None and span < 2 * cycle.period:
        least = format_duration(2 * cycle.period)
        raise InputError(f"The window {format_duration(span)} is too short to fit on. Give at least {least}.")
    if targets[0] - first < 2 * cycle.period:
        raise InputError("A refit needs the training data too. Give the network from their start.")
    ends = _training_ends(targets, refit, cycle.step)
    planned, recipe = model.drop_vars(list(model)), Recipe.from_model(model)
    planned = planned.assign_attrs(training_stations=network.sizes["station"])
    # Sums that were made with other means do not subtract, and a new capacity rescales earlier samples.
    anew = span is not None or recipe.outages is not None
    checked = None if anew else _check_in_turn(recipe, network.sel(time=slice(first, None)), ends)
    running, fits, judged = RunningSums(), list[xr.Dataset](), first
    for end in ends:
        start = first if span is None else max(first, end - span + cycle.step)
        if checked is None:
            running, train = RunningSums(), recipe.apply(network.sel(time=slice(start, end)), alone=True)
        else:
            train = checked.sel(time=slice(end))
        plan = planned.assign_attrs(training_start=start.isoformat(), training_end=end.isoformat())
        if fits and "trusted" in fits[-1] and end - judged < _REJUDGE_SHARE * (end - start):
            plan["trusted"] = fits[-1]["trusted"]
        else:
            judged = end
        fit = fit_model(plan, train, running)
        fits.append(running.keep(_fill_from_earlier(fit, fits[-1]) if fits else fit))
        running.until = end
    labels = xr.DataArray(ends, dims="refit", name="refit", attrs={"long_name": "end of the training data"})
    stacked = xr.concat(fits, labels, data_vars="all", coords="minimal", compat="override", join="exact")
    if "error_rank" in model:
        stacked["error_rank"] = model["error_rank"].variable
    stacked.attrs["refit"] = refit if isinstance(refit, str) else format_duration(refit)
    return stacked.assign_attrs({"window": format_duration(span)} if span else {})


def target_times(model: xr.Dataset, network: xr.Dataset, test: Span | None) -> pd.DatetimeIndex:
    """The times of the ``test`` period, which by default is all that follows the training period."""
    times, trained_until = network.indexes["time"], training_span(model).stop
    targets = times[times > trained_until] if test is None else select_span(times, test, "test")
    if targets.empty or targets[0] <= trained_until:
        raise InputError(
            f"The model was trained until {trained_until}, and a test period must hold data that come "
            "after that. Choose periods that do not overlap, with the test last."
        )
    return targets


def _training_ends(targets: pd.DatetimeIndex, refit: Duration, step: pd.Timedelta) -> pd.DatetimeIndex:
    """The last time before the targets, then the last that is known as each month or span begins."""
    before = targets[0] - step
    if isinstance(refit, str) and refit.strip().lower() == "monthly":
        moments = pd.date_range(targets[0].normalize(), targets[-1], freq="MS", unit="ns")
    else:
        every = parse_duration(refit, "refit interval (or give monthly)")
        count = min((targets[-1] - targets[0]) // every, MAX_REFITS)
        moments = pd.date_range(targets[0], periods=count + 1, freq=every, unit="ns")
    ends = (before + (moments - before) // step * step).unique()
    ends = ends[(ends > targets[0]) & (ends < targets[-1])].insert(0, before)
    if moments.size > MAX_REFITS:
        raise InputError(
            f"That would be over {MAX_REFITS} refits. Give a longer `refit=` or a shorter `test=`."
        )
    return ends


def _check_in_turn(recipe: Recipe, network: xr.Dataset, ends: pd.DatetimeIndex) -> xr.Dataset:
    """Flag each refit's new samples once, from no data that follow that refit."""
    parts = [recipe.apply(network.sel(time=slice(ends[0])), alone=True)]
    for start, end in itertools.pairwise(ends):
        part = recipe.apply(network.sel(time=slice(start - _QUALITY_MEMORY, end)), alone=True)
        parts.append(part.sel(time=slice(start + recipe.step, None)))
    changed = [name for name in (recipe.variable, "flags") if name in parts[0]]
    series = {name: xr.Variable.concat([part[name].variable for part in parts], "time") for name in changed}
    checked = network.sel(time=slice(ends[-1])).assign(series)
    if not is_lazy(checked):
        return checked
    return checked.assign(checkpoint(checked[changed].chunk(time=-1)).data_vars)


def _fill_from_earlier(fit: xr.Dataset, earlier: xr.Dataset) -> xr.Dataset:
    """A station that sent too little to be fitted anew keeps its last coefficients."""
    is_new = fit["status"].variable == FITTED
    own = {name: array.variable for name, array in fit.data_vars.items() if "station" in array.dims}
    return fit.assign({name: new.where(is_new, earlier[name].variable) for name, new in own.items()})
