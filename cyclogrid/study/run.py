"""The whole study: from files to scores, maps and a report."""

import dataclasses
import re
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.cluster import dask_scheduler
from cyclogrid.core.durations import format_duration, format_span, select_span, split_periods
from cyclogrid.core.errors import InputError, unknown_name
from cyclogrid.core.network import has_positions, time_step, variable_name
from cyclogrid.core.notes import collect_notes
from cyclogrid.core.paths import PathName, StorageOptions, as_path, storage
from cyclogrid.core.progress import is_notebook
from cyclogrid.core.stage import stage
from cyclogrid.core.tasks import checkpoint, compute, deferred, persist, working_copy
from cyclogrid.export import write_score_tables, write_table
from cyclogrid.forecasting.bounds import warn_if_outgrown
from cyclogrid.forecasting.methods import METHODS, resolve_methods
from cyclogrid.forecasting.model import methods_of, unfitted_reasons
from cyclogrid.forecasting.predicting import apply_recipe
from cyclogrid.forecasting.schedule import plan_horizons
from cyclogrid.forecasting.totals import station_groups, warn_of_short_totals
from cyclogrid.prepare.period_mean import period_mean
from cyclogrid.study import stages
from cyclogrid.study.mapping import check_map_settings, krige_scores
from cyclogrid.study.settings import DASK, MAPPING, SCORING, Settings
from cyclogrid.study.sites import read_sites, study_places
from cyclogrid.study.stages import Progress
from cyclogrid.study.study_files import DATA, as_toml, load_settings
from cyclogrid.verify import (
    align_forecasts,
    backtest_forecasts,
    check_interval_size,
    check_scored,
    longer_interval,
)
from cyclogrid.verify.alignment import as_dataset
from cyclogrid.verify.groups import GROUPINGS, resolve_groups

Keep = Callable[..., xr.Dataset]
_GROUPS_SHOWN = 8


@stage
def run_study(config: Any = None, *, storage_options: StorageOptions = None, **options: Any) -> xr.Dataset:
    """Do what ``cyclogrid run`` does, and return the scores. In a notebook, also show the ranking.

    The work runs on the active Dask client if there is one.

    Parameters
    ----------
    config : path or xarray.Dataset, optional
        A study file, or a network to take as the input.
    storage_options : dict, optional
        Options for fsspec, such as keys, if a path is a URL.
    **options
        The study file's keys, such as ``inputs``, ``out`` and ``methods``. They override it. An input may be
        a pandas or xarray object in place of a file, and ``methods``, ``metrics`` and ``by`` take objects.

    Returns
    -------
    xarray.Dataset
        The scores, as written to ``scores.nc`` in the folder ``out``.

    Examples
    --------
    >>> import tempfile
    >>> import cyclogrid as cg
    >>> simulated = {"stations": 2, "days": 30, "step": "1h"}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     scores = cg.run_study(simulate=simulated, out=out, methods="blend", maps=False, report=False)
    >>> scores.method.values.tolist()
    ['blend', 'cliper']
    """
    if isinstance(config, DATA):
        config, options = None, {"inputs": config, **options}
    scores = run(load_settings(config, options), Progress())
    if is_notebook() and scores["used"].any():
        from IPython.display import display

        display(
            cg.rank(scores)
            .to_dataframe()
            .style.format(precision=3, escape="html")
            .format_index(escape="html")
        )
    return scores


def run(settings: Settings, progress: Progress) -> xr.Dataset:
    resolve_methods(settings.methods or "fast")
    metrics = {name: stages.import_named(metric) for name, metric in (settings.metrics or {}).items()}
    with (
        dask_scheduler(**settings.given(DASK)),
        stages.staged_results(out := stages.output_path(settings, stages.RESULT_FILES)) as folder,
        working_copy(out),
        collect_notes() as notes,
    ):
        study = fit_study(settings, progress, checkpoint)
        model, network = study.model, study.network
        with progress.stage("Forecasting and scoring"):
            tested = select_span(network.indexes["time"], str(study.settings.test), "test")
            warn_if_outgrown(model, network.sel(time=slice(tested[-1])))
            by = [*(GROUPINGS if settings.report else ()), *(settings.by or ())]
            scores, breakdown = _compute_scores(
                study.backtest(breakdown=by, metrics=metrics or None), network
            )
            in_input_order = scores.sel(station=study.stations)
            _save_scores(in_input_order, network, folder)
        if settings.save_forecasts:
            with progress.stage("Saving forecasts"):
                _save_forecasts(model, network, scores, folder)
        totals: dict[str, Any] = {}
        if settings.totals is not None:
            with progress.stage("Adding up totals"):
                totals = _save_totals(study, folder)
            progress.summary(_summarise_totals(totals["totals"]))
        maps, no_map_reason = krige_scores(in_input_order, settings, progress)
        for name, result in (("maps.nc", maps), ("breakdown.nc", breakdown)):
            if result is not None:
                cg.save(result, folder / name)
        places = {}
        if has_positions(network) and (settings.report or study.sites is not None):
            with progress.stage("Trying other places"):
                places = study_places(model, network, scores, maps, study.sites, folder)
        study_file = as_toml(study.settings)
        (folder / "study.toml").write_text(study_file, encoding="utf-8")
        if settings.report:
            with progress.stage("Writing the report"):
                # Matplotlib is slow to load, so a study without a report does not import it.
                from cyclogrid.report import Contents, write_report
                from cyclogrid.study.report_samples import report_samples

                contents = Contents(
                    scores=scores,
                    breakdown=breakdown,
                    maps=maps,
                    no_map_reason=no_map_reason,
                    network=network,
                    understood=study.summary,
                    settings=study_file,
                    **report_samples(model, network, scores, study.forecasts),
                    **places,
                    **totals,
                    notes=notes,
                )
                write_report(contents, folder, **settings.given(("figures",)))
    return in_input_order


@dataclasses.dataclass(frozen=True)
class Study:
    """A study whose input has been read and prepared, and whose model has been fitted."""

    settings: Settings
    """With every default that the data decide."""
    network: xr.Dataset
    stations: pd.Index
    """The stations in the input's order."""
    summary: dict[str, str]
    verdicts: xr.Dataset
    model: xr.Dataset
    forecasts: xr.Dataset | None
    """The user's own."""
    sites: xr.Dataset | None

    def backtest(self, **overrides: Any) -> xr.Dataset:
        """Return the lazy scores, with each station's verdict. One that could not be fitted is not used."""
        names = tuple(name for name in ("test", *SCORING) if name not in ("metrics", "by"))
        choices: dict[str, Any] = self.settings.given(names) | {"forecasts": self.forecasts}
        choices["diagnostics"] |= self.forecasts is not None
        scores = cg.backtest(self.model, self.network, **choices | overrides)
        scores = scores.assign_coords({name: array.variable for name, array in self.verdicts.items()})
        faults, reasons = unfitted_reasons(self.model), scores["reason"].values.astype(object)
        for row in np.flatnonzero(scores["used"].values & (faults != "")):
            reasons[row] = f"Not fitted: {faults[row]}. {reasons[row]}".strip()
        used, reason = scores["used"].variable, scores["reason"].variable
        return scores.assign_coords(
            used=used.copy(data=used.values & (faults == "")), reason=reason.copy(data=reasons)
        )


def reopen_study(results: PathName, storage_options: StorageOptions = None) -> Study:
    """Read and fit the study of a results folder again, and keep it in memory. This writes nothing.

    The folder may come from anyone, so no module is imported: a user's own methods and scores are left out.
    """

    def keep(data: xr.Dataset, sort: bool = False) -> xr.Dataset:
        return persist(data)[0]

    with storage(storage_options), collect_notes(mute=True):
        if not (config := as_path(results) / "study.toml").is_file():
            raise InputError(f"{as_path(results)} has no study.toml, so the input of its study is not known.")
        settings = load_settings(config, {})
        methods = [name for name in settings.methods or () if not stages.is_import(name)]
        # A reference of the user's own has gone with the other methods.
        is_known = settings.reference in methods or settings.forecasts is not None
        reference = settings.reference if is_known else Settings.reference
        try:
            unused: dict[str, Any] = dict.fromkeys(("metrics", "sites", "totals", *MAPPING))
            study = fit_study(
                dataclasses.replace(settings, methods=methods, reference=reference, **unused),
                Progress(),
                keep,
            )
        except InputError as error:
            raise InputError(f"The input of this study cannot be read again. {error}") from None
        return dataclasses.replace(study, network=keep(study.network), model=keep(study.model))


def fit_study(settings: Settings, progress: Progress, keep: Keep) -> Study:
    network, stations = _read_checked(settings, progress, keep)
    forecasts = None
    if settings.forecasts is not None:
        with progress.stage("Reading your forecasts"):
            forecasts = _read_forecasts(settings, network)
        if (step := longer_interval(forecasts, network)) is not None:
            settings = dataclasses.replace(settings, step=step)
            network, stations = _read_checked(settings, progress, keep)
        _check_against_times(network, settings)
        forecasts = align_forecasts(forecasts, network)
        progress.summary({"your forecasts": forecasts.attrs["alignment"]})
    settings = _with_references(settings, forecasts)
    check_map_settings(network, settings)
    sites = read_sites(settings.sites, network)
    training, testing = split_periods(network.indexes["time"], settings.train, settings.test)
    periods = {"training": training, "test": testing}
    spans = {f"{role} period": format_span(times).replace("/", " to ") for role, times in periods.items()}
    summary = cg.describe(network) | spans
    progress.summary(spans)

    with progress.stage("Checking quality" if settings.qc else "Checking completeness"):
        network = stages.prepare_network(network, settings)
        if settings.qc:
            network = network.assign(flags=keep(network[["flags"]])["flags"])
        # With refits, a station that joins after the training period is fitted later.
        judged = {"test": testing} if settings.refit else periods
        slices = {role: slice(times[0], times[-1]) for role, times in judged.items()}
        verdicts = cg.station_verdicts(network, periods=slices, thresholds=cg.Thresholds(**settings.quality))
    with progress.stage("Fitting"):
        # Refits replace this first fit, and keep only the ranks of its errors for the quantiles.
        with deferred() if settings.refit and not settings.quantiles else nullcontext():
            model = stages.fit_network(network, training, settings)
        network = apply_recipe(model, network, weather=settings.weather)
        if refits := settings.given(("refit", "window")):
            model = cg.rolling_refit(model, network, test=format_span(testing), **refits)
    # A user's own method is recorded as it was given, and not by its name.
    given = [item for item in settings.methods or () if stages.is_import(item) or not isinstance(item, str)]
    own = {name: item for item in given for name in resolve_methods([item])}
    settings = dataclasses.replace(
        settings,
        train=format_span(training),
        test=format_span(testing),
        period=model.attrs["period"],
        methods=[own.get(name, name) for name in methods_of(model)],
        horizons=model.attrs.get("delivery") or ",".join(map(format_duration, model.indexes["horizon"])),
    )
    return Study(settings, network, stations, summary, verdicts, model, forecasts, sites)


def _read_checked(settings: Settings, progress: Progress, keep: Keep) -> tuple[xr.Dataset, pd.Index]:
    def check_and_persist(network: xr.Dataset) -> xr.Dataset:
        # The user's forecasts may yet change the step, so with them the check comes later.
        if settings.forecasts is None:
            _check_against_times(network, settings)
        return keep(network, sort=True)

    return stages.read_network(settings, progress, check_and_persist)


def _read_forecasts(settings: Settings, network: xr.Dataset) -> xr.Dataset:
    source: Any = settings.forecasts
    if isinstance(source, xr.Dataset | xr.DataArray):
        return as_dataset(source)
    return cg.read_forecasts(
        source,
        timezone=settings.forecasts_timezone or settings.timezone,
        label=settings.forecasts_label or settings.label,
        date_order=settings.date_order,
        step=settings.forecasts_step,
        units=settings.forecasts_units,
        quantiles=True,
        network=network,
    )


def _check_against_times(network: xr.Dataset, settings: Settings) -> None:
    """Refuse settings that do not suit the time axis before a large network takes minutes to persist."""
    _, testing = split_periods(network.indexes["time"], settings.train, settings.test)
    horizons, _ = plan_horizons(settings.horizons, settings.issue_times, time_step(network))
    if settings.totals is not None:
        with collect_notes(mute=True):
            station_groups(network, settings.totals)
    resolve_groups(
        [name for name in settings.by or () if isinstance(name, str) and name != "sky"], network, None
    )
    if settings.intervals:
        methods, stations = resolve_methods(settings.methods or "fast"), network.sizes["station"]
        check_interval_size(testing, methods=len(methods), horizons=horizons.size, stations=stations)


def _with_references(settings: Settings, forecasts: xr.Dataset | None) -> Settings:
    """Add the reference methods. The horizons and quantiles default to those of the user's forecasts."""
    methods = settings.methods or ["fast"]
    known = [*METHODS, *resolve_methods(methods), *([] if forecasts is None else forecasts["method"].values)]
    if settings.reference not in known:
        raise unknown_name("reference method", settings.reference, dict.fromkeys(map(str, known)))
    horizons, levels, quantiles = settings.horizons, settings.levels, settings.levels or settings.quantiles
    if forecasts is not None:
        horizons = horizons or ",".join(map(format_duration, forecasts.indexes["horizon"]))
        if "quantiles" in forecasts and not levels and quantiles is not False:
            quantiles = levels = ",".join(map(str, forecasts["quantile"].values))
    if quantiles is None and settings.totals is not None:
        quantiles = True
    references = [name for name in (settings.reference, quantiles and "ch_peen") if name in METHODS]
    chosen: dict[str, Any] = {"horizons": horizons, "levels": levels, "quantiles": bool(quantiles)}
    return dataclasses.replace(settings, methods=[*methods, *references], **chosen)


def _compute_scores(scores: xr.Dataset, network: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Return the scores with each station's mean, and the network's means by season and the like."""
    grouped = [str(name) for name in scores.data_vars if re.match("(n|skill|nrmse)_by_", str(name))]
    for name in grouped:
        used = scores[name].where(scores["used"])
        count = used.count("station")
        mean = used.sum("station") / count.where(count > 0)
        scores[name] = mean.astype(used.dtype).assign_attrs(scores[name].attrs)
    scores[f"mean_{variable_name(network)}"] = period_mean(network).variable
    scores = compute(scores)[0]
    check_scored(scores)
    groups = [name.partition("_by_")[2] for name in grouped]
    return scores.drop_dims(set(groups)), scores[grouped] if grouped else None


def _save_totals(study: Study, folder: Path) -> dict[str, xr.Dataset]:
    settings = study.settings
    forecasts = cg.forecast_totals(study.model, study.network, **settings.given(("totals", "test")))
    warn_of_short_totals(forecasts := compute(forecasts)[0])
    scores = cg.score_totals(
        forecasts, reference=settings.reference if settings.reference in forecasts["method"] else None
    )
    cg.save(forecasts, folder / "totals.nc")
    cg.save(scores, folder / "totals.csv")
    return {"totals": scores, "total_forecasts": forecasts}


def _summarise_totals(scores: xr.Dataset) -> dict[str, str]:
    """Name the best method for the first few groups, over the whole day if there is such a score."""
    table, lines = scores.isel(period=0, group=slice(_GROUPS_SHOWN)).to_dataframe().dropna(subset="rmse"), {}
    for group, rows in table.reset_index().groupby("group"):
        best = rows.loc[rows["rmse"].idxmin()]
        lines[f"total {group}, {best['period']}"] = f"nRMSE {best['nrmse']:.3f} with {best['method']}"
    return lines


def _save_scores(scores: xr.Dataset, network: xr.Dataset, folder: Path) -> None:
    cg.save(scores, folder / "scores.nc")
    write_score_tables(scores, folder)
    if scores["used"].any():
        cg.save(cg.rank(scores, by="horizon"), folder / "ranking.csv")
    if len(damage := cg.damage_table(network)):
        write_table(damage, folder / "damage.csv")


def _save_forecasts(model: xr.Dataset, network: xr.Dataset, scores: xr.Dataset, folder: Path) -> None:
    test = slice(scores.attrs["test_start"], scores.attrs["test_end"])
    issued = partial(backtest_forecasts, model, network, test, issue_times=scores.attrs.get("issue_times"))
    cg.save(issued().rename("forecast"), folder / "forecasts.nc")
    if "quantile" in model.coords:
        cg.save(issued(quantiles=True).rename("quantiles"), folder / "quantiles.nc")
