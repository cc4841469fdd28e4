"""The stages that the commands share: check the output, then read, prepare and fit as the settings say."""

import pkgutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.atomic_write import refuse_overwriting, staged_folder
from cyclogrid.core.blocks import chunk_by_station, is_lazy
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import flag_bits, quantity_of
from cyclogrid.core.notes import note
from cyclogrid.core.paths import AnyPath, PathName, as_path
from cyclogrid.core.progress import progress_bar
from cyclogrid.prepare.quality.flags import MEANINGS
from cyclogrid.prepare.recipe import Recipe
from cyclogrid.reading import input_files
from cyclogrid.study.settings import FITTING, OUTPUTS, PATHS, READING, Settings
from cyclogrid.study.study_files import HEADER

RESULT_FILES = (
    *("scores.nc", "scores.csv", "ranking.csv", "stations.csv", "damage.csv", "breakdown.nc"),
    *("maps.nc", "maps.nc.aux.xml", "forecasts.nc", "quantiles.nc", "sites.nc", "left_out.csv"),
    *("totals.csv", "totals.nc"),
    *("report.html", "figures", "study.toml"),
)


class Progress:
    """Shows a bar for each stage of a study. The console's subclass also prints times and summaries."""

    def stage(self, name: str) -> AbstractContextManager[object]:
        return progress_bar(name)

    def summary(self, facts: Mapping[str, str]) -> None:
        pass


def output_path(
    settings: Settings, names: Iterable[str] = ("",), also_read: Iterable[PathName] = ()
) -> AnyPath:
    """Return the output's path, and refuse it if one of the ``names`` under it is also an input."""
    if settings.out is None:
        raise InputError("No output was named. Give `out=`, or set the key out in the study file.")
    out, files = as_path(settings.out), [item for item in settings.inputs if isinstance(item, str)]
    others = settings.given(tuple(name for name in PATHS if name not in OUTPUTS)).values()
    sources = [*also_read, *(path for path in others if isinstance(path, str))]
    refuse_overwriting([out / name for name in names], [*sources, *(input_files(files) if files else [])])
    return out


def staged_results(out: AnyPath) -> AbstractContextManager[Path]:
    """Open a hidden folder for a study's files, which appear in ``out`` together once all are complete."""
    if out.is_file():
        raise InputError(f"{out} is a file, and a study writes a folder. Choose another `out=`.")
    study = out / "study.toml"
    if study.is_file() and not study.read_bytes().startswith(HEADER.encode()):
        raise InputError(f"The run would overwrite your study file {study}. Choose another folder (`out=`).")
    # An object store has no folders to be in the way.
    for name in RESULT_FILES if isinstance(out, Path) else ():
        if (out / name).exists() and (out / name).is_dir() != (name == "figures"):
            raise InputError(f"{out / name} is in the way of a result. Move it, or choose another `out=`.")
    return staged_folder(out, RESULT_FILES)


def import_named(item: Any) -> Any:
    """Import what a text such as ``package.module:name`` names. Anything else is returned as it is."""
    if not isinstance(item, str):
        return item
    try:
        return pkgutil.resolve_name(item)
    except Exception as error:
        raise InputError(
            f"Cannot import {item}: {type(error).__name__}: {error}. Write package.module:name, for a "
            "module that is installed or lies in the current folder."
        ) from error


def is_import(item: Any) -> bool:
    return isinstance(item, str) and ":" in item


def read_network(
    settings: Settings, progress: Progress, persist: Callable[[xr.Dataset], xr.Dataset]
) -> tuple[xr.Dataset, pd.Index]:
    """Read or simulate the network, and ``persist`` it so that later stages do not parse the files again.

    Return it with its stations in the input's order, since persisting reorders a large network.
    """
    if settings.simulate is None and not settings.inputs:
        raise InputError("No input was given. Name files, folders or zips, or set inputs in the study file.")
    with progress.stage("Reading" if settings.simulate is None else "Simulating"):
        if settings.simulate is not None:
            network = cg.simulate.network(**settings.simulate)
        else:
            network = cg.read(settings.inputs, **settings.given(READING))
        network = network.assign_attrs(settings.given(("source",)))
        if settings.select is not None:
            network = _select_stations(network, settings.select)
        network = network if is_lazy(network) else chunk_by_station(network)
        stations = network.indexes["station"]
        network = persist(network)
    progress.summary(cg.describe(network))
    return network, stations


def _select_stations(network: xr.Dataset, stations: list[str]) -> xr.Dataset:
    known = network.indexes["station"]
    absent = [station for station in stations if station not in known]
    if absent or not stations:
        raise InputError(
            f"The input lacks the selected stations {listed(absent)}. Give `select=` identifiers "
            f"from the data, such as {', '.join(known[:3])}."
        )
    return chunk_by_station(network.isel(station=known.isin(stations)))


def prepare_network(network: xr.Dataset, settings: Settings) -> xr.Dataset:
    """Add the clear sky and the flags, lazily. Samples that the user has flagged stay rejected."""
    network = Recipe.from_network(network, **settings.given(("clear_sky", "outages"))).add_known(network)
    if not settings.qc:
        return without_quality_control(network)
    return cg.quality_control(network, thresholds=cg.Thresholds(**settings.quality))


def without_quality_control(network: xr.Dataset) -> xr.Dataset:
    """Drop the flags of an earlier quality control, and blank the samples that the user has flagged."""
    if "flags" not in network:
        return network
    built_in = sum(MEANINGS) if "thresholds" in network["flags"].attrs else 0
    values = network[quantity_of(network).name]
    values = values.where(flag_bits(network) & ~built_in == 0).assign_attrs(values.attrs)
    return network.drop_vars("flags").assign({values.name: values})


def fit_network(network: xr.Dataset, training: pd.DatetimeIndex, settings: Settings) -> xr.Dataset:
    train = network.sel(time=slice(training[0], training[-1]))
    model = cg.fit(train, methods=settings.methods, **settings.given(FITTING))
    if "reference_mean" not in model:
        _warn_of_missing_clear_sky(model, network)
    return model


def _warn_of_missing_clear_sky(model: xr.Dataset, network: xr.Dataset) -> None:
    """Without a clear sky the reference is too easy to beat, and the night is scored too."""
    quantity, means = quantity_of(network), model["mean"].compute()
    is_dark = (abs(means) < 0.01 * means.max("phase")).mean("phase") > 0.25
    if quantity.follows_sun:
        cause = f"The {'plant' if quantity.has_capacity else 'irradiance'} has no clear sky"
        cure = "Give the stations' positions with `stations=`, or name another quantity with `variable=`."
    elif is_dark.mean() >= 0.5 and model.attrs["period"] == "1D":
        cause = (
            f"The series {quantity.name} is dark for part of each day, like solar power, but has no clear sky"
        )
        cure = 'If it is a PV plant\'s, give `variable="pv_power"` and its position.'
    else:
        return
    note(f"{cause}, so cliper works on the raw series and skill over it is inflated. {cure}")
