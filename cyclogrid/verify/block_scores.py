"""Planning which scores to compute, and computing them for one block of stations."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.errors import InputError, unknown_name
from cyclogrid.core.network import accepted, clock, scorable, time_step, variable_name
from cyclogrid.forecasting.model import QUANTILE_ATTRS, provenance
from cyclogrid.forecasting.phase import delay, interval_starts
from cyclogrid.forecasting.schedule import Schedule
from cyclogrid.verify import bootstrap, metrics
from cyclogrid.verify.bootstrap import BLOCK
from cyclogrid.verify.common_sample import common_mask
from cyclogrid.verify.groups import GROUPINGS, MAX_GROUPS, By, calendar_numbers, resolve_groups
from cyclogrid.verify.metrics import SCORES, Score, Scores, ratio
from cyclogrid.verify.own_metrics import Metrics, check_metrics, score_series
from cyclogrid.verify.sums import Groups, Sums, Targets, point_sums, quantile_sums, ramp_sums, select_groups

SCORE_DIMS = ("method", "horizon", "station")
BREAKDOWN_SCORES = ("skill", "nrmse", "n")
DEFAULT_REFERENCE = "cliper"
DEFAULT_RAMP_SIZE = 0.2
# The grouping that crosses all those of ``by``.
_CROSSED = "by="
# Horizons are scored together up to this many values: enough to amortise a call, few enough for the cache.
_VALUES_AT_ONCE = 300_000


@dataclass(frozen=True)
class Plan:
    """What to score. It is the same for every block of stations and every span of time."""

    methods: Sequence[str]
    horizons: pd.Index
    schedule: Schedule
    clock: str
    reference: str | None
    by: Mapping[str, list]
    """The labels of the groupings that every score gets as dimensions."""
    breakdown: Mapping[str, list]
    """The labels of the groupings by which `BREAKDOWN_SCORES` are given too."""
    ramp_size: float | None
    """It asks for the diagnostics."""
    metrics: Metrics
    days: np.ndarray = field(default_factory=lambda: np.array([], "M8[D]"))
    """The days that are scored, if intervals are wanted."""
    jackknife: Sequence[str] = ()
    """The built-in scores, beside skill, whose ranking has intervals."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.by.values()))

    @property
    def blocks(self) -> int:
        return bootstrap.block_count(self.days.size)

    @property
    def sizes(self) -> dict[str, int]:
        """The groups on the last axis of the sums. Those that are on (time) alone come first."""
        sizes = {name: len(labels) for name, labels in self.breakdown.items()}
        calendar = {name: size for name, size in sizes.items() if name in GROUPINGS}
        blocks = {BLOCK: self.blocks * math.prod(self.shape)} if self.blocks else {}
        return calendar | blocks | sizes | ({_CROSSED: math.prod(self.shape)} if self.by else {})

    def select(self, sums: Sums, *, blocks: bool = False) -> Sums:
        """Give the sums an axis for each grouping of ``by``, and one for the blocks if they are wanted."""
        grouping, last = (BLOCK, [self.blocks]) if blocks else (_CROSSED if self.by else None, [])
        selected = select_groups(sums, self.sizes, grouping)
        return {name: each.reshape(*each.shape[:-1], *self.shape, *last) for name, each in selected.items()}


def choose_reference(reference: str | None, methods: Sequence[str]) -> str | None:
    if reference is not None and reference not in methods:
        raise unknown_name("reference method", reference, methods)
    return reference or (DEFAULT_REFERENCE if DEFAULT_REFERENCE in methods else None)


def plan_scores(
    network: xr.Dataset,
    methods: Sequence[str],
    horizons: pd.Index,
    times: pd.DatetimeIndex,
    *,
    all_hours: bool,
    schedule: Schedule | None = None,
    reference: str | None = None,
    intervals: bool = False,
    ramp_size: float | None = None,
    by: By | None = None,
    breakdown: By | None = None,
    metrics: Metrics | None = None,
    clear_sky: xr.DataArray | None = None,
) -> tuple[Plan, xr.Dataset]:
    """Check the options for forecasts whose targets are ``times``, and select what scoring needs."""
    if ramp_size is not None and not (ramp_size > 0 and isinstance(horizons, pd.TimedeltaIndex)):
        raise InputError("Ramps need horizons, and a positive size such as `ramp_size=0.2`.")
    clear_sky = network.get("clear_sky") if clear_sky is None else clear_sky
    crossed, beside = (resolve_groups(each, network, clear_sky) for each in (by, breakdown))
    if crossed and (beside or ramp_size):
        raise InputError(
            f"Diagnostics and a breakdown are for a whole period, not by {next(iter(crossed))}. Leave out "
            "`by=`, and select the period from the observations."
        )
    plan = Plan(
        methods,
        horizons,
        schedule or Schedule(time_step(network)),
        clock(network),
        choose_reference(reference, methods),
        {name: labels for name, (labels, _) in crossed.items()},
        {name: labels for name, (labels, _) in beside.items()},
        ramp_size,
        check_metrics(metrics, network),
    )
    if (count := math.prod(plan.shape)) > MAX_GROUPS:
        raise InputError(f"`by=` makes {count:,} groups, and the limit is {MAX_GROUPS:,}. Cross fewer.")
    if intervals:
        plan = _with_intervals(plan, network.indexes["time"].intersection(times), network.sizes["station"])
    observed = accepted(network) if all_hours else scorable(network)
    observed = observed.astype(np.result_type(observed.dtype, np.float32), copy=False)
    numbers = {f"group {name}": each for name, (_, each) in (crossed | beside).items() if each is not None}
    observations = observed.to_dataset(name="observed").assign(numbers)
    if ramp_size is not None and "clear_sky" in network:
        observations["clear_sky"] = network["clear_sky"].variable
    return plan, observations.reset_coords("capacity") if "capacity" in network.coords else observations


def _with_intervals(plan: Plan, times: pd.DatetimeIndex, stations: int) -> Plan:
    sizes = {
        "methods": len(plan.methods),
        "horizons": plan.horizons.size,
        "stations": stations * math.prod(plan.shape),
    }
    is_small = bootstrap.check_interval_size(times, **sizes) <= bootstrap.MAX_BLOCK_SUMS // 10
    days = pd.unique(interval_starts(times, plan.schedule.step, plan.clock).values.astype("M8[D]"))
    return replace(plan, days=np.sort(days), jackknife=metrics.ERROR_SCORES if is_small else ())


def _number_groups(observations: xr.Dataset, plan: Plan) -> dict[str, Groups]:
    """Number each sample's group, for each grouping of `Plan.sizes`."""
    starts = interval_starts(observations.indexes["time"], plan.schedule.step, plan.clock)
    sizes = observations["observed"].sizes

    def number(name: str) -> np.ndarray:
        if f"group {name}" in observations:
            return observations[f"group {name}"].variable.set_dims(sizes).values
        return calendar_numbers(name, starts)

    numbers = {name: number(name) for name in plan.breakdown}
    if plan.blocks:
        numbers[BLOCK] = bootstrap.blocks_of_days(starts, plan.days)
    if plan.by:
        parts = [np.broadcast_to(number(name), tuple(sizes.values())) for name in plan.by]
        crossed = np.where(
            np.min(parts, axis=0) < 0, -1, np.ravel_multi_index(parts, plan.shape, mode="clip")
        )
        numbers[_CROSSED] = crossed
        if plan.blocks:
            numbers[BLOCK] = np.where(crossed < 0, -1, crossed * plan.blocks + numbers[BLOCK])
    return {name: (numbers[name], size) for name, size in plan.sizes.items()}


def _horizon_parts(
    observations: xr.Dataset,
    plan: Plan,
    groups: Mapping[str, Groups],
    positions: np.ndarray | None,
    at_once: int,
) -> Iterator[tuple[slice, Targets]]:
    """Yield runs of horizons that have the same targets, of about ``at_once`` values each."""
    observed, times = observations["observed"].values, observations.indexes["time"]
    positions = np.arange(times.size) if positions is None else positions
    issued = (
        observations["issued"].values
        if "issued" in observations
        else plan.schedule.issued(times, plan.horizons)
    )
    if not issued.all():
        for lead, mask in enumerate(issued):
            yield slice(lead, lead + 1), Targets(np.where(mask, observed, np.nan), positions, groups)
        return
    targets = Targets(observed, positions, groups)
    size = max(1, at_once // max(1, targets.observed.size))
    for lead in range(0, len(plan.horizons), size):
        yield slice(lead, lead + size), targets


def sum_points(
    observations: xr.Dataset,
    plan: Plan,
    given: Mapping[str, np.ndarray],
    predict: Callable[[str], np.ndarray] | None = None,
    positions: np.ndarray | None = None,
) -> Iterator[Sums]:
    """Yield each method's sums on (horizon, station, group), so that few forecasts are in memory at once.

    Forecasts are on (horizon, station, time), at the observations' times or else at ``positions``.
    ``predict`` makes those that are not ``given``. Only the given ones can have gaps of their own, so they
    decide the common sample.
    """

    def forecast_of(method: str) -> np.ndarray:
        return given[method] if method in given or predict is None else predict(method)

    groups = _number_groups(observations, plan)
    parts = list(_horizon_parts(observations, plan, groups, positions, _VALUES_AT_ONCE))
    forecast = forecast_of(plan.reference) if plan.reference else None
    references = [None if forecast is None else targets.errors(forecast[leads]) for leads, targets in parts]
    common = [_common_sample(targets, [each[leads] for each in given.values()]) for leads, targets in parts]
    ramps = _ramp_limits(observations, plan.horizons, plan.ramp_size) if plan.ramp_size else None
    for method in plan.methods:
        forecast, rows = None if method == plan.reference and not plan.metrics else forecast_of(method), []
        for (leads, targets), reference, shared in zip(parts, references, common, strict=True):
            errors = reference if forecast is None else targets.errors(forecast[leads])
            assert errors is not None
            sums = point_sums(errors, reference, shared)
            if ramps is not None:
                sums |= ramp_sums(errors, *ramps[:, leads]) | metrics.conditional_variances(errors)
            rows.append(dict(zip(sums, np.broadcast_arrays(*sums.values()), strict=True)))
            if plan.metrics and forecast is not None:
                shared = shared if reference is None else shared & reference.present
                rows[-1] |= _own_scores(forecast[leads], observations, targets, shared, groups, plan)
        forecast = None
        yield {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}


def _own_scores(
    forecast: np.ndarray,
    observations: xr.Dataset,
    targets: Targets,
    shared: np.ndarray,
    groups: Mapping[str, Groups],
    plan: Plan,
) -> Scores:
    """Call the user's functions for each horizon and station, with the scored samples in order of time."""
    values, order = np.take(forecast, targets.positions, axis=-1), np.argsort(targets.columns)
    present, shared = np.isfinite(values) & targets.scorable, np.broadcast_to(shared, values.shape)
    group, block = (
        np.broadcast_to(groups.get(name, (0, 1))[0], observations["observed"].shape)
        for name in (_CROSSED, BLOCK)
    )
    rows = []
    for lead, station in np.ndindex(values.shape[:-1]):
        samples = order[present[lead, station, order]]
        columns = targets.columns[samples]
        series = {"forecast": values[lead, station, samples], "observed": targets.observed[station, samples]}
        series["block"] = block[station, columns] % max(1, plan.blocks)
        pair = xr.Dataset(
            {name: ("time", each) for name, each in series.items()},
            {"time": observations.indexes["time"][columns]},
        )
        counts = (math.prod(plan.shape), plan.blocks)
        rows.append(
            score_series(plan.metrics, pair, shared[lead, station, samples], group[station, columns], *counts)
        )
    shape = (*values.shape[:-1], *plan.shape)
    return {
        f"own {name}": np.reshape([row[name] for row in rows], shape + first.shape[1:])
        for name, first in rows[0].items()
    }


def score_points(sums_by_method: Iterable[Sums], observations: xr.Dataset, plan: Plan) -> xr.Dataset:
    rows = [_scores_from_sums(sums, plan) for sums in sums_by_method]
    scores = xr.Dataset()
    for name in rows[0]:
        values = np.stack([row[name] for row in rows])
        dims = (*SCORE_DIMS, *plan.by, name.partition("_by_")[2] or BLOCK)
        scores[name] = (dims[: values.ndim], values)
    if "capacity" in observations:
        scores["rmse_over_capacity"] = scores["rmse"] / observations["capacity"].where(lambda size: size > 0)
    return scores


def _scores_from_sums(sums: Sums, plan: Plan) -> Scores:
    scores = {name.removeprefix("own "): sums.pop(name) for name in list(sums) if name.startswith("own ")}
    whole = plan.select(sums)
    scores |= metrics.point_scores(whole) | (metrics.diagnostic_scores(whole) if plan.ramp_size else {})
    if plan.blocks:
        blocks = plan.select(sums, blocks=True)
        scores |= bootstrap.interval_scores(blocks)
        replicates = metrics.error_scores(bootstrap.without_each_block(blocks), "shared_")
        scores |= {f"{name}_jackknife": replicates[name].astype("f4") for name in plan.jackknife}
        for name in plan.metrics:
            interval = bootstrap.jackknife_interval(
                scores[name], scores[f"{name}_jackknife"], scores["block_error"]
            )
            scores |= dict(
                zip((f"{name}_low", f"{name}_high", f"{name}_standard_error"), interval, strict=True)
            )
    in_every_group = metrics.point_scores(sums) if plan.breakdown else {}
    for grouping in plan.breakdown:
        values = select_groups(in_every_group, plan.sizes, grouping)
        scores |= {f"{name}_by_{grouping}": values[name].astype("f4") for name in BREAKDOWN_SCORES}
    return scores


def sum_quantiles(
    observations: xr.Dataset,
    plan: Plan,
    quantiles: np.ndarray,
    levels: np.ndarray,
    positions: np.ndarray | None = None,
) -> Sums:
    """Add up one method's quantiles on (horizon, quantile, station, time), to ([quantile], horizon, ...)."""
    plan = replace(plan, breakdown={})
    parts = _horizon_parts(observations, plan, _number_groups(observations, plan), positions, 0)
    rows = [quantile_sums(targets.errors(quantiles[leads.start]), levels) for leads, targets in parts]
    return {name: np.stack([row[name] for row in rows], axis=-3) for name in rows[0]}


def score_levels(sums: Sums, levels: np.ndarray, plan: Plan) -> xr.Dataset:
    """Score one method's quantiles. `add_crps` completes this once the methods are joined."""
    plan, dims = replace(plan, breakdown={}), ("horizon", "station", *plan.by, "quantile")
    scores = xr.Dataset(
        {
            name: (dims[: each.ndim], each)
            for name, each in metrics.quantile_scores(plan.select(sums)).items()
        },
        {"quantile": ("quantile", levels.astype(float).round(6), QUANTILE_ATTRS)},
    )
    if plan.jackknife:
        replicates = metrics.quantile_scores(bootstrap.without_each_block(plan.select(sums, blocks=True)))
        scores["pinball_jackknife"] = ((*dims[:-1], BLOCK, "quantile"), replicates["pinball"])
    return scores


def add_crps(scores: xr.Dataset) -> xr.Dataset:
    for name in {"pinball", "pinball_jackknife"} & set(map(str, scores)):
        loss = scores[name].variable
        scores[name.replace("pinball", "crps")] = xr.apply_ufunc(
            metrics.crps,
            loss.chunk({"method": -1}) if loss.chunks else loss,
            kwargs={"levels": scores["quantile"].values},
            input_core_dims=[["method", "quantile"]],
            output_core_dims=[["method"]],
            dask="parallelized",
            output_dtypes=[float],
        ).transpose("method", ...)
    return scores.drop_vars("pinball_jackknife", errors="ignore")


def _common_sample(targets: Targets, forecasts: Sequence[np.ndarray]) -> np.ndarray:
    presence = (np.isfinite(np.take(forecast, targets.positions, axis=-1)) for forecast in forecasts)
    shared = common_mask(presence, targets.scorable)
    return targets.scorable if (shared == targets.scorable).all() else shared


def _ramp_limits(observations: xr.Dataset, horizons: pd.Index, size: float) -> np.ndarray:
    """Return the values ``size`` scales below and above the one at the issue time, for each horizon.

    Where the scale is a clear sky, the sun's own rise and fall is no ramp.
    """
    observed = observations["observed"].values
    scale = (np.fmax.reduce(observed, axis=-1) - np.fmin.reduce(observed, axis=-1))[:, np.newaxis]
    if "clear_sky" in observations:
        scale = observations["clear_sky"].values
    elif "capacity" in observations:
        capacity = observations["capacity"].values[:, np.newaxis]
        scale = np.where(capacity > 0, capacity, scale)
    latest = delay(ratio(observed, scale), horizons // time_step(observations))
    return np.stack([latest - size, latest + size]) * np.where(scale > 0, scale, np.nan)


def describe_scores(scores: xr.Dataset, network: xr.Dataset, plan: Plan) -> xr.Dataset:
    """Order the scores, and give them their names, units and provenance."""
    variable = variable_name(network)
    origin = provenance(network) | ({"reference": plan.reference} if plan.reference else {})
    entries = SCORES | {name: Score(name, "number") for name in plan.metrics}
    derived = {key: each for pair in entries.items() for key, each in metrics.companions(*pair).items()}
    for name, array in scores.data_vars.items():
        entry = (derived | entries)[str(name).partition("_by_")[0]]
        array.attrs = entry.attrs(network[variable].attrs.get("units", "1")) | origin
    for name, function in plan.metrics.items():
        scores[name].attrs["better"] = getattr(function, "better", "lower")
    attrs: dict[str, object] = {"title": "Forecast scores", "variable": variable, "clock": clock(network)}
    if plan.ramp_size is not None:
        scale = "capacity" if "capacity" in network.coords else "observed range"
        attrs |= {"ramp_size": plan.ramp_size, "ramp_scale": "clear sky" if "clear_sky" in network else scale}
    labels = {name: (name, each, {"long_name": name}) for name, each in {**plan.by, **plan.breakdown}.items()}
    order = [name for name in entries if name in scores] + [name for name in scores if name not in entries]
    return scores[order].assign_coords(labels).assign_attrs(origin | attrs)
