"""`backtest`: forecasting and scoring each block of stations in one task, so that no forecast is kept."""

import functools
import json
from collections.abc import Iterable

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from cyclogrid.core.blocks import is_lazy, map_stations
from cyclogrid.core.durations import Duration, Span
from cyclogrid.core.paths import StorageOptions
from cyclogrid.core.stage import stage
from cyclogrid.core.tasks import reread
from cyclogrid.forecasting.by_issue import pieces, with_history, without_ranks
from cyclogrid.forecasting.methods import METHODS
from cyclogrid.forecasting.model import methods_of, recipe_of, setup_of
from cyclogrid.forecasting.predicting import (
    apply_recipe,
    build_inputs,
    forecast,
    forecast_quantiles,
    make_forecaster,
)
from cyclogrid.forecasting.refitting import rolling_refit, target_times
from cyclogrid.forecasting.schedule import IssueTimes, Schedule, schedule_of
from cyclogrid.prepare.reference_curves import with_reference_curve
from cyclogrid.prepare.weather import Runs
from cyclogrid.reading.schedules import Outages
from cyclogrid.verify import alignment, block_scores, sanity_checks
from cyclogrid.verify.alignment import Forecasts
from cyclogrid.verify.block_scores import DEFAULT_RAMP_SIZE, Plan
from cyclogrid.verify.groups import GROUPINGS, By
from cyclogrid.verify.own_metrics import Metrics
from cyclogrid.verify.sums import Sums

_KEPT_OF_MODEL = ("training_start", "training_end", "period", "step", "refit", "window", "delivery")
# Scoring a span takes about as much memory as this many more horizons.
_OVERHEAD = 40


@stage
def backtest(
    model: xr.Dataset,
    network: xr.Dataset,
    *,
    test: Span | None = None,
    reference: str | None = None,
    forecasts: Forecasts | None = None,
    by: By | None = None,
    metrics: Metrics | None = None,
    breakdown: bool | By = False,
    intervals: bool = False,
    issue_times: IssueTimes | None = None,
    diagnostics: bool = False,
    ramp_size: float = DEFAULT_RAMP_SIZE,
    all_hours: bool = False,
    refit: Duration | None = None,
    window: Duration | None = None,
    weather: Runs | None = None,
    outages: Outages | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Score a model over a test period, lazily if the network is lazy.

    The result is that of `score` on `forecast`, and of `score_quantiles` if there are quantiles, without
    the memory that all those forecasts would take.

    Parameters
    ----------
    model : xarray.Dataset
        From `fit`.
    network : xarray.Dataset
        The measurements of the test period and of the days before it.
    test : str or slice, optional
        A span such as ``"2024"``. By default all that follows the training period.
    forecasts : xarray.DataArray or xarray.Dataset, optional
        Your own, from `read_forecasts`, to be scored beside the model's.
    breakdown : bool or list
        Add skill, nRMSE and the count by season, month and hour, or by each of a list of groupings. Unlike
        ``by``, this gives variables such as ``skill_by_month`` beside those of the whole period.
    issue_times : str or list, optional
        Issue forecasts at these times only: ``"00:00,12:00"`` in UTC, ``"11:00@Europe/Madrid"``, or a list
        of timestamps. By default at the model's, or else at those of your own forecasts, or at every step.
    refit : "monthly" or str or timedelta, optional
        Fit the model's methods again this often. The network must then hold the training period too.
    window : str or timedelta, optional
        The span that each refit trains on. By default all from the start of the training period.
    reference, by, metrics, intervals, diagnostics, ramp_size, all_hours
        As in `score`.
    weather, outages, storage_options
        As in `forecast`.

    Returns
    -------
    xarray.Dataset
        The scores of docs/scores.md, on (method, horizon, station).

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=1, days=45, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="cliper", horizons="6h")
    >>> cg.backtest(model, network, issue_times="06:00").n.item()
    14
    """
    if outages is not None:
        model = model.assign_attrs(outages=recipe_of(model, outages=outages).outages)
    network = apply_recipe(model, network, weather=weather)
    schedule = schedule_of(model, issue_times)
    targets, horizons = target_times(model, network, test), model.indexes["horizon"]
    if refit is not None or window is not None:
        model = rolling_refit(model, network, test=test, refit=refit, window=window)
    network = with_history(model, network, targets[0], targets[-1])
    tested = network.sel(time=slice(targets[0], None))
    attrs = {"test_start": targets[0].isoformat(), "test_end": targets[-1].isoformat()}
    attrs |= {name: model.attrs[name] for name in _KEPT_OF_MODEL if name in model.attrs}
    own, methods, extras = xr.Dataset(), methods_of(model), {}
    if forecasts is not None:
        sanity_checks.warn_of_training(forecasts, targets)
        aligned = alignment.align_forecasts(forecasts, network)
        own = alignment.match_forecasts(aligned, tested, targets, horizons, taken=methods)
        extras["checked"] = sanity_checks.check_forecasts(aligned, network, shift=True)
        if "quantiles" in own:
            extras["ordered"] = sanity_checks.check_quantiles(own["quantiles"], setup_of(model).quantiles)
        if schedule is None:
            schedule, extras["issued"] = _own_schedule(own, targets, horizons)
        names = own["method"].values.tolist()
        methods += names
        attrs |= {"user_methods": json.dumps(names), "alignment": own.attrs["alignment"]}
    schedule = schedule or Schedule(setup_of(model).cycle.step)
    schedule.check(targets)
    attrs |= {"issue_times": str(schedule)} if str(schedule) else {}
    issues = schedule.between(targets[0] - horizons.max(), targets[-1])
    model, inputs = build_inputs(without_ranks(model), network, issues)
    plan, observations = block_scores.plan_scores(
        tested,
        methods,
        horizons,
        targets,
        all_hours=all_hours,
        schedule=schedule,
        reference=reference,
        intervals=intervals,
        ramp_size=ramp_size if diagnostics else None,
        by=by,
        breakdown=(list(GROUPINGS) if breakdown else None) if isinstance(breakdown, bool) else breakdown,
        metrics=metrics,
        clear_sky=None if by is None and isinstance(breakdown, bool) else _clear_sky(model, tested),
    )
    job = functools.partial(_backtest_block, plan=plan)
    scores = map_stations(job, reread(inputs, model), model, reread(observations.assign(extras), model), own)
    method = xr.Variable("method", methods, model["method"].attrs)
    scores = scores.assign_coords(method=method, horizon=model["horizon"].variable)
    return block_scores.describe_scores(scores, network, plan).assign_attrs(attrs)


def backtest_forecasts(
    model: xr.Dataset,
    network: xr.Dataset,
    test: Span | None,
    *,
    quantiles: bool = False,
    issue_times: IssueTimes | None = None,
) -> xr.DataArray:
    """Return the forecasts that `backtest` scores, with NaN for those that are not issued."""
    network = apply_recipe(model, network)
    targets = target_times(model, network, test)
    schedule, horizons = schedule_of(model, issue_times), model.indexes["horizon"]
    network = with_history(model, network, targets[0], targets[-1])
    issues = schedule.between(targets[0] - horizons.max(), targets[-1]) if schedule else None
    values = (forecast_quantiles if quantiles else forecast)(model, network, issue_times=issues)
    values = values.sel(time=slice(targets[0], None))
    if schedule is None or not schedule.next_day:
        return values
    issued = xr.Variable(("horizon", "time"), schedule.issued(targets, horizons))
    return values.where(issued).assign_attrs(values.attrs)


def _own_schedule(
    own: xr.Dataset, targets: pd.DatetimeIndex, horizons: pd.Index
) -> tuple[Schedule | None, xr.Variable]:
    """Return the schedule of a user's forecasts unless they are lazy, and a mask of those that were due."""
    given, dims = alignment.has_forecast(own).any("method").data, ("horizon", "time")
    if is_lazy(own):
        mask = delayed(alignment.infer_issued)(given, targets, horizons)
        return None, xr.Variable(dims, da.from_delayed(mask, given.shape, bool))
    issued = xr.Variable(dims, np.array(alignment.infer_issued(given, targets, horizons)))
    return alignment.infer_schedule(given, targets, horizons), issued


def _clear_sky(model: xr.Dataset, network: xr.Dataset) -> xr.DataArray | None:
    """A plant's clear-sky curve is in the model."""
    return with_reference_curve(model.isel(refit=0, missing_dims="ignore", drop=True), network).get(
        "clear_sky"
    )


def _backtest_block(
    inputs: xr.Dataset, model: xr.Dataset, observations: xr.Dataset, own: xr.Dataset, plan: Plan
) -> xr.Dataset:
    # The observations are those of the inputs' last times.
    times, steps = inputs.indexes["time"], observations.sizes["time"]
    first = (times[-1] - times[0]) // plan.schedule.step + 1 - steps
    given = dict(zip(own["method"].values.tolist(), own["forecast"].values, strict=True)) if own else {}

    def sum_span(span: slice) -> Iterable[Sums]:
        predict = make_forecaster(inputs, model, targets=slice(first + span.start, first + span.stop))
        # A user's method may leave gaps, as a table of forecasts may.
        users = {name: predict(name) for name in methods_of(model) if name not in METHODS}
        return block_scores.sum_points(observations.isel(time=span), plan, users | given, predict)

    # Sums add up over the spans of a long record. The other kinds of score need it whole.
    spans = next(pieces(1, slice(0, steps), plan.horizons.size + _OVERHEAD))[1]
    spans = [slice(0, steps)] if own or plan.ramp_size or plan.metrics else spans
    sums = functools.reduce(
        lambda total, more: list(map(_add, total, more, strict=True)), map(sum_span, spans)
    )
    scores = block_scores.score_points(sums, observations, plan)
    rows = _score_quantiles(inputs, model, observations, plan, first) if "quantile" in model.coords else {}
    for name, quantiles in zip(given, own["quantiles"].values, strict=True) if "quantiles" in own else ():
        levels = own["quantile"].values
        rows[name] = block_scores.score_levels(
            block_scores.sum_quantiles(observations, plan, quantiles, levels), levels, plan
        )
    if rows:
        joined = xr.concat(list(rows.values()), pd.Index(list(rows), name="method"), join="outer")
        scores.update(block_scores.add_crps(joined.reindex({"method": plan.methods}).drop_vars("method")))
    return scores


def _score_quantiles(
    inputs: xr.Dataset, model: xr.Dataset, observations: xr.Dataset, plan: Plan, first: int
) -> dict[str, xr.Dataset]:
    levels, sizes = model["quantile"].values, observations.sizes
    parts: dict[str, list[xr.Dataset]] = {name: [] for name in methods_of(model)}
    for rows, spans in pieces(
        sizes["station"], slice(0, sizes["time"]), (plan.horizons.size + 4) * levels.size
    ):
        totals: dict[str, Sums] = {}
        for span in spans:
            targets, observed = (
                slice(first + span.start, first + span.stop),
                observations.isel(station=rows, time=span),
            )
            predict = make_forecaster(
                inputs.isel(station=rows), model.isel(station=rows), quantiles=True, targets=targets
            )
            for name in parts:
                sums = block_scores.sum_quantiles(observed, plan, predict(name), levels)
                totals[name] = _add(totals[name], sums) if name in totals else sums
        for name, collected in parts.items():
            collected.append(block_scores.score_levels(totals[name], levels, plan))
    return {name: xr.concat(collected, "station") for name, collected in parts.items()}


def _add(first: Sums, second: Sums) -> Sums:
    return {name: first[name] + second[name] for name in first}
