"""The report of a station study: what it is given, its page, and the choice of its figures."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cyclogrid import plot
from cyclogrid.core.durations import format_horizon
from cyclogrid.core.quantities import quantity_for
from cyclogrid.forecasting.methods import METHODS
from cyclogrid.plot.forecasts import central_intervals
from cyclogrid.plot.labels import format_unit
from cyclogrid.plot.scores import group_means, groupings_of
from cyclogrid.plot.selection import Scores, method_names, natural_clock, own_methods, thin_horizons
from cyclogrid.plot.style import make_panels
from cyclogrid.report import tables
from cyclogrid.report.leaders import against_reference, compare_pairs, find_leaders, leading_spans
from cyclogrid.report.page import write_figures, write_page
from cyclogrid.report.quality import damage_lists, station_records
from cyclogrid.report.totals import draw_week, tabulate_totals
from cyclogrid.report.web_map import station_data
from cyclogrid.verify.common_sample import drop_unused, has_relative_errors, network_mean, stations_used
from cyclogrid.verify.metrics import own_scores
from cyclogrid.verify.ranking import rank

MAX_TABULATED_HORIZONS = 24
LEADING_METHODS, MAX_OWN_METHODS = 4, 8
MAX_DRAWN_METHODS = 30
Figures = Iterator[tuple[str, Figure]]


@dataclass(frozen=True)
class Contents:
    """Only ``scores`` is required. The report has no section for a part that is None."""

    scores: xr.Dataset
    breakdown: xr.Dataset | None = None
    """``nrmse_by_season``, ``skill_by_month`` and the like."""
    statistics: xr.Dataset | None = None
    maps: xr.Dataset | None = None
    no_map_reason: str | None = None
    left_out: xr.Dataset | None = None
    """The leave-one-out error of interpolation at each station."""
    forecast_day: xr.Dataset | None = None
    """One issue time's ``forecast`` on a grid and the values ``observed`` at the stations, by horizon."""
    network: xr.Dataset | None = None
    """The network may be lazy and large. Only the stations that are shown are computed."""
    sample: xr.DataArray | None = None
    """One station's forecasts for a week."""
    sample_quantiles: xr.DataArray | None = None
    pairwise: xr.Dataset | None = None
    """Diebold-Mariano tests, which take the place of Wilcoxon's where stations are few."""
    totals: xr.Dataset | None = None
    """The result of `score_totals` for ``total_forecasts``."""
    total_forecasts: xr.Dataset | None = None
    understood: Mapping[str, str] = field(default_factory=dict)
    """How the input was read, and the training and test periods."""
    settings: str = ""
    notes: Sequence[str] = ()


def write_report(contents: Contents, folder: str | Path, figures: str = "png") -> Path:
    """Write ``report.html`` and ``figures/``, in the format given, and return the page's path."""
    folder, every = Path(folder), contents.scores.compute().sortby("horizon")
    if contents.network is not None and "capacity" in contents.network.coords:
        every.coords["capacity"] = contents.network["capacity"].sel(station=every["station"].values).variable
    overall = rank(every)
    every = every.sel({"method": overall["method"].values})
    # With fixed issue times, some horizons fall wholly at night.
    scores = every.dropna("horizon", how="all", subset=["rmse"]) if every["rmse"].count() else every
    scores = scores.sel(horizon=thin_horizons(scores.indexes["horizon"], MAX_TABULATED_HORIZONS).values)
    tested = scores.isel(method=slice(MAX_DRAWN_METHODS))
    ranking = rank(scores, by="horizon").sel({"method": overall["method"].values})
    tests = compare_pairs(scores, contents.pairwise)
    best, own, horizon = find_leaders(scores, ranking, tests), own_methods(scores), typical_horizon(scores)
    quantity = quantity_for(scores.attrs.get("variable", "value"))
    methods = method_names(scores)
    totals = [] if contents.totals is None else tabulate_totals(contents.totals)
    # These keys change nothing for a single series.
    settings = re.sub(r"(?m)^(maps|neighbour\w+) = .*\n", "", contents.settings)
    return write_page(
        "report.html",
        folder,
        title=f"Forecasts of {quantity.long_name}",
        contents=contents,
        settings=settings if scores.sizes["station"] == 1 else contents.settings,
        attrs=scores.attrs,
        quantity=quantity,
        unit=format_unit(scores["rmse"].attrs),
        methods=methods,
        tested_methods=method_names(tested),
        summaries={name: METHODS[name].summary for name in methods if name in METHODS and name not in own},
        own=own,
        relative=has_relative_errors(scores),
        errors=tables.relative_errors(scores),
        horizons=[format_horizon(lead) for lead in scores.indexes["horizon"]],
        horizon_count=every.sizes["horizon"],
        first_horizon=horizon,
        leaders=best,
        totals=totals,
        against_reference=against_reference(scores, tests),
        spans=leading_spans(best),
        overall=overall.to_pandas().reset_index().to_dict("records"),
        basis=overall.attrs["basis"],
        tests=tests,
        means=tables.tabulate_by_horizon(
            scores, [*tables.scores_of("point", "capacity", "shared"), *own_scores(scores)], ranking
        ),
        quantile_means=tables.tabulate_by_horizon(scores, tables.scores_of("quantiles")),
        decomposition=tables.tabulate_by_horizon(scores, tables.scores_of("decomposition")),
        ramps=tables.tabulate_by_horizon(scores, tables.scores_of("ramps")),
        coverage=tables.tabulate_by_horizon(scores.sel({"method": own}), ["availability"]) if own else {},
        breakdown={} if contents.breakdown is None else tables.tabulate_by_group(contents.breakdown, tested),
        records=station_records(scores, contents.network),
        leave_one_out=tables.summarise_leave_one_out(contents.left_out),
        damage=damage_lists(contents.network),
        used_count=int(stations_used(scores).sum()),
        reference=scores.attrs.get("reference"),
        rmse_digits=tables.choose_decimals(np.array([leader["rmse"] for leader in best])),
        stations=station_data(scores, contents.maps, contents.forecast_day, horizon=horizon),
        figures=write_figures(_figures(contents, every, overall, totals), folder, figures),
    )


def typical_horizon(scores: xr.Dataset) -> int:
    """The index of the horizon for figures that show only one: the middle one of the best method."""
    scored = np.flatnonzero(network_mean(scores["skill"].isel(method=0)).notnull().values)
    return int(scored[(scored.size - 1) // 2]) if scored.size else 0


def _figures(contents: Contents, scores: xr.Dataset, ranking: xr.Dataset, totals: list[dict]) -> Figures:
    """Draw every figure that the contents allow. ``scores`` lists the best method first."""
    if ranking["skill"].count() > 1:
        single = {"horizon": scores["horizon"].values[0]} if scores.sizes["horizon"] == 1 else {}
        shown = ranking.isel(method=slice(MAX_DRAWN_METHODS)).assign_coords(single)
        yield "skill", plot.skill(shown, own=set(own_methods(scores)) & set(method_names(shown)))
    if drop_unused(scores["rmse"]).notnull().any():
        horizon = scores.indexes["horizon"][typical_horizon(scores)]
        yield from _score_figures(scores.isel(method=slice(MAX_DRAWN_METHODS)))
        yield from _map_figures(contents, scores, horizon)
        yield from _breakdown_figure(contents, scores, horizon)
        yield from _sample_figures(contents, scores, horizon)
    if totals and contents.total_forecasts is not None:
        yield "total_week", draw_week(contents.total_forecasts, totals[0], scores.attrs)
    if contents.statistics is not None:
        clock = natural_clock(contents.statistics)
        yield "phase_statistics", plot.phase_statistics(contents.statistics, clock=clock)


def _score_figures(scores: xr.Dataset) -> Figures:
    errors = tables.relative_errors(scores)
    root_mean_square = next(name for name in [*errors, "rmse"] if name != "mape")
    absolute = "mape" if "mape" in errors else "nmae" if root_mean_square == "nrmse" else "mae"
    if scores.sizes["horizon"] > 1:
        yield "lead_time", plot.lead_time(scores, metric=root_mean_square)
        yield "lead_time_absolute", plot.lead_time(scores, metric=absolute)
    if drop_unused(scores).sizes["station"] > 1 or scores.sizes["horizon"] == 1:
        yield "violins", plot.violins(scores, metric=root_mean_square)
    if "frequency_below" in scores:
        able = scores.dropna("method", how="all", subset=["frequency_below"])
        shown = {*_best_methods(scores, able, LEADING_METHODS, with_own=True), "ch_peen"}
        yield "reliability", plot.reliability(able.isel(method=able.indexes["method"].isin(shown)))


def _map_figures(contents: Contents, scores: xr.Dataset, horizon: np.timedelta64) -> Figures:
    if (maps := contents.maps) is None:
        return
    if (mean := f"mean_{scores.attrs.get('variable')}") in maps:
        yield "mean_map", plot.map(maps, mean)
    for error in [name for name in tables.relative_errors(scores) if name in maps][:1]:
        best = _best_methods(scores, maps, 1)[0]
        figure = plot.map(maps, error, method=best, horizon=horizon, standard_error=False)
        yield "predictability_map", figure
    if "skill" in maps:
        rivals = [name for name in _best_methods(scores, maps, 2) if name != scores.attrs.get("reference")]
        if rivals:
            yield "skill_map", plot.map(maps, "skill", method=rivals[0], horizon=horizon)
    if scores.sizes["method"] > 1 and scores["skill"].notnull().any():
        yield "best_method_map", plot.best_method_map(scores, metric="skill", horizon=horizon)


def _breakdown_figure(contents: Contents, scores: xr.Dataset, horizon: np.timedelta64) -> Figures:
    if contents.breakdown is None:
        return
    methods = _best_methods(scores, scores, LEADING_METHODS, with_own=True)
    shown = contents.breakdown.sel({"method": methods, "horizon": horizon})
    metric = "nrmse" if has_relative_errors(scores) else "skill"
    groupings = [
        by for by in groupings_of(shown) if by != "season" and group_means(shown, by, metric).sizes[by] > 2
    ]
    if groupings:
        figure, axes = make_panels(None, len(groupings), 1, size=(8.5, 0.6 + 2.6 * len(groupings)))
        for by, ax in zip(groupings, axes, strict=True):
            plot.breakdown(shown.assign_attrs(scores.attrs), by=by, metric=metric, clip=False, ax=ax)
        yield "breakdown", figure


def _sample_figures(contents: Contents, scores: xr.Dataset, horizon: np.timedelta64) -> Figures:
    if contents.network is None or contents.sample is None:
        return
    labels = {dim: np.atleast_1d(contents.sample[dim].values) for dim in ("station", "time")}
    week = contents.network.sel(labels).compute()
    shown = contents.sample.sel({"method": _best_methods(scores, contents.sample, 2, with_own=True)})
    yield "sample_week", plot.series(shown, week, horizon=horizon)
    if (fans := contents.sample_quantiles) is not None and central_intervals(fans):
        method = _best_methods(scores, fans, 1)[0]
        yield "fan_chart", plot.fan_chart(fans, week, method=method, horizon=horizon)


def _best_methods(scores: xr.Dataset, data: Scores, count: int, *, with_own: bool = False) -> list[str]:
    """The ``count`` best methods among those that the data hold, the reference, and perhaps the user's."""
    held = [name for name in method_names(scores) if name in data.indexes["method"]]
    always = [scores.attrs.get("reference"), *own_methods(scores)[: MAX_OWN_METHODS * with_own]]
    return [name for rank, name in enumerate(held) if rank < count or name in always]
