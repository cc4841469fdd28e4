"""The maps of a study, made during the run or again from its scores."""

import numpy as np
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.atomic_write import atomic_write
from cyclogrid.core.durations import format_duration, parse_duration
from cyclogrid.core.errors import InputError, unknown_name
from cyclogrid.core.network import has_positions
from cyclogrid.core.notes import note
from cyclogrid.core.paths import as_path
from cyclogrid.spatial.surfaces import MIN_SITES, skill_sampling_error
from cyclogrid.study.settings import MAPPING, Settings
from cyclogrid.study.stages import Progress, output_path
from cyclogrid.study.study_files import FIGURE_FORMATS
from cyclogrid.verify import own_scores

_MAPPED_DIMS = {"method", "horizon", "station"}


def check_map_settings(network: xr.Dataset, settings: Settings) -> None:
    """Try the user's map settings on made-up values, so that a mistake shows before the backtest."""
    if not (settings.maps and settings.given(MAPPING) and has_positions(network)):
        return
    if np.unique(network.latitude + 1j * network.longitude, equal_nan=True).size > MIN_SITES:
        cg.krige(xr.zeros_like(network.latitude).rename("trial"), **settings.given(MAPPING))


def krige_scores(
    scores: xr.Dataset, settings: Settings, progress: Progress
) -> tuple[xr.Dataset | None, str | None]:
    """Return the maps, or else the reason why there are none."""
    if not settings.maps:
        return None, "Maps were switched off."
    if not has_positions(scores):
        return None, "The stations have no positions. Give them with `stations=` to get maps."
    if scores.sizes["station"] < MIN_SITES and not settings.given(MAPPING):
        return None, f"A map needs at least {MIN_SITES} stations."
    try:
        with progress.stage("Kriging"):
            return _krige(scores, _default_variables(scores), settings), None
    except InputError as error:
        note(f"No maps were made. {error}")
        return None, str(error)


def map_again(
    results: str, settings: Settings, variable: str | None, method: str | None, horizon: str | None
) -> None:
    """Krige a finished run's scores to a NetCDF grid or a picture."""
    source = as_path(results) / "scores.nc" if as_path(results).is_dir() else as_path(results)
    out, scores = output_path(settings, also_read=[source]), cg.load(source)
    if not {"skill", "method", "horizon", "station"} <= set(scores.variables):
        raise InputError(f"{source} holds no scores. Give the folder of a run, or its scores.nc.")
    is_picture = out.suffix.lower()[1:] in FIGURE_FORMATS
    names = [variable] if variable else ["skill"] if is_picture else _default_variables(scores)
    choices = [str(name) for name in scores.data_vars if set(scores[name].dims) <= _MAPPED_DIMS]
    if names[0] not in choices:
        raise unknown_name("variable", names[0], choices)
    maps = _krige(_select_surfaces(scores, method, horizon, single=is_picture), names, settings)
    if not is_picture:
        cg.save(maps, out)
        return
    with atomic_write(out) as temporary:
        cg.plot.map(maps, names[0]).savefig(temporary, dpi=200)


def _krige(scores: xr.Dataset, names: list[str], settings: Settings) -> xr.Dataset:
    errors = {"skill": skill_sampling_error(scores)} if "skill" in names and "block_error" in scores else {}
    errors |= {name: scores[key] for name in names if (key := f"{name}_standard_error") in scores}
    return cg.krige(scores[names], sampling_error=xr.Dataset(errors), **settings.given(MAPPING))


def _default_variables(scores: xr.Dataset) -> list[str]:
    names = [f"mean_{scores.attrs['variable']}", "skill", "nrmse"]
    further = [name for name in ("rmse_over_capacity", *own_scores(scores)) if name in scores]
    return [name for name in names if name in scores] + [name for name in further if scores[name].count()]


def _select_surfaces(scores: xr.Dataset, method: str | None, horizon: str | None, single: bool) -> xr.Dataset:
    """A picture shows one surface: by default the first horizon's, for the method with the best skill."""
    leads = scores.indexes["horizon"]
    if horizon is not None and parse_duration(horizon, "horizon") not in leads:
        raise unknown_name("horizon", horizon, map(format_duration, leads))
    if method is not None and method not in scores.indexes["method"]:
        raise unknown_name("method", method, scores.indexes["method"])
    if horizon is not None or single:
        scores = scores.sel(horizon=parse_duration(horizon) if horizon else leads[0])
    if method is None and single:
        method = str(cg.rank(scores)["method"].values[0])
    return scores if method is None else scores.sel({"method": method})
