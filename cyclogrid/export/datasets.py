"""Saving a Dataset in the format that its file name asks for, and loading it again."""

from collections.abc import Hashable
from contextlib import suppress

import xarray as xr

from cyclogrid.core.atomic_write import atomic_store, atomic_write
from cyclogrid.core.blocks import station_chunks
from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import collect_damage, note, with_damage
from cyclogrid.core.paths import INCOMPLETE, PathName, StorageOptions, as_path
from cyclogrid.core.stage import stage
from cyclogrid.core.stores import VERSION_ATTRIBUTE, check_format_version, open_lazily
from cyclogrid.core.tasks import compute
from cyclogrid.export.conventions import from_cf, to_cf, write_band_names
from cyclogrid.export.netcdf import write_netcdf
from cyclogrid.export.tables import write_tidy
from cyclogrid.export.typeset import write_ranking

IN_MEMORY_BYTES = 64 * 2**20


@stage
def save(data: xr.Dataset | xr.DataArray, path: PathName, *, storage_options: StorageOptions = None) -> None:
    """Save a network, model, forecast, scores or maps as ``.nc``, ``.zarr`` or a tidy ``.csv``.

    A ranking can also be saved as a LaTeX (``.tex``) or Markdown (``.md``) table.
    Lazy data go to NetCDF and Zarr block by block. The file appears only once it is complete.

    Parameters
    ----------
    data
        Any result of cyclogrid, or a selection from one.
    path
        Its ending chooses the format. Maps in NetCDF get a file ``.aux.xml`` beside them, which names
        their bands for GDAL and QGIS.
    storage_options
        Options for fsspec, such as keys, if the path is a URL.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> import fsspec
    >>> cg.save(xr.Dataset({"rmse": ("station", [61.5])}, {"station": ["A"]}), "memory://scores.csv")
    >>> fsspec.filesystem("memory").read_text("scores.csv", "utf-8").split()
    ['station,rmse', 'A,61.5']
    """
    path = as_path(path)
    suffix = path.suffix.lower()
    if suffix not in (".nc", ".zarr", ".csv", ".tex", ".md"):
        raise InputError(
            f"Cannot tell a format from the name {path}. End it in .nc, .zarr or .csv, "
            "or for a ranking in .tex or .md (`out=`)."
        )
    dataset = _as_dataset(data)
    if _is_model(dataset):
        from cyclogrid.forecasting.model import storable

        dataset = storable(dataset)
    if suffix in (".tex", ".md"):
        write_ranking(dataset, path)
        return
    if suffix == ".csv":
        write_tidy(dataset, path)
        return
    if suffix == ".nc":
        with atomic_write(path) as file:
            dataset, lazy = _for_storing(dataset)
            write_netcdf(dataset, lazy, file)
        write_band_names(dataset, path)
        return
    from cyclogrid.export.zarr_writer import write_zarr  # Zarr is slow to import.

    with atomic_store(path) as store:
        dataset, lazy = _for_storing(dataset)
        _choose_zarr_chunks(dataset)
        write_zarr(dataset, lazy, store)


@stage
def load(path: PathName, *, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open a NetCDF file or Zarr store that `save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path
        The ``.nc`` file or ``.zarr`` store. Other programs' station data are opened with `read`.
    storage_options
        Options for fsspec, such as keys, if the path is a URL.

    Returns
    -------
    xarray.Dataset
        What was saved: in memory up to 64 MiB, and lazy above that.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(xr.Dataset({"rmse": 61.5}), f"{folder}/scores.nc")
    ...     float(load(f"{folder}/scores.nc").rmse)
    61.5
    """
    path = as_path(path)
    foreign = (
        f"{path} is not a complete NetCDF file or Zarr store written by cyclogrid. "
        "Give a .nc or .zarr result; station data are opened with cyclogrid.read."
    )
    try:
        stored = open_lazily(path, decode_timedelta=xr.coders.CFTimedeltaCoder(decode_via_units=False))
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(foreign) from error
    with stored:
        if VERSION_ATTRIBUTE not in stored.attrs:
            raise InputError(foreign)
        check_format_version(stored.attrs, path)
        loaded = from_cf(stored.compute() if stored.nbytes <= IN_MEMORY_BYTES else _chunk_stored(stored))
    with suppress(InputError):
        if (path.parent / INCOMPLETE).is_file():
            note(
                f"A run is replacing the files in {path.parent}, or was stopped while it did. "
                "They may not belong together."
            )
    if not _is_model(loaded):
        return loaded
    # The methods are slow to import, and only a model needs them.
    from cyclogrid.forecasting.migrations import upgrade_model

    return upgrade_model(loaded, int(stored.attrs[VERSION_ATTRIBUTE]))


def _is_model(dataset: xr.Dataset) -> bool:
    return "training_end" in dataset.attrs and "phase" in dataset.coords


def _as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    if not isinstance(data, xr.DataArray):
        raise InputError(f"Only an xarray Dataset or DataArray can be saved, not a {type(data).__name__}.")
    dataset = data.to_dataset(name=data.name or "value")
    return dataset.assign_attrs(
        {key: data.attrs[key] for key in ("source", "simulated") if key in data.attrs}
    )


def _for_storing(dataset: xr.Dataset) -> tuple[xr.Dataset, list[Hashable]]:
    """Return the data with CF metadata, and name the variables that are left to be written block by block."""
    is_large = dataset.nbytes > IN_MEMORY_BYTES
    lazy = [
        name for name, array in dataset.items() if is_large and array.chunks and array.dtype.kind in "fiub"
    ]
    with collect_damage() as damage:
        (rest,) = compute(dataset.drop_vars(lazy))
    dataset = dataset.assign_coords(rest.coords).assign(rest.compute().data_vars)
    return to_cf(with_damage(dataset, damage)), lazy


def _largest(dataset: xr.Dataset) -> xr.DataArray:
    return max(dataset.data_vars.values(), key=lambda array: array.size, default=xr.DataArray())


def _default_chunks(array: xr.DataArray) -> tuple[int, ...]:
    return station_chunks(array.sizes["station"], array.size // array.sizes["station"])


def _chunk_stored(stored: xr.Dataset) -> xr.Dataset:
    largest = _largest(stored)
    if "station" not in largest.dims:
        chunks = {dim: -1 if dim in largest.dims[-2:] else 1 for dim in largest.dims}
    elif "chunks" in largest.encoding:
        # A Zarr chunk is read whole, so blocks follow the stored chunks.
        chunks = {"station": largest.encoding["preferred_chunks"]["station"]}
    else:
        chunks = {"station": _default_chunks(largest)}  # type: ignore[dict-item]
    lazy = stored.chunk({**dict.fromkeys(stored.dims, -1), **chunks})
    return lazy.assign_coords({name: coord.variable.compute() for name, coord in stored.coords.items()})


def _choose_zarr_chunks(dataset: xr.Dataset) -> None:
    """Give the blocks one size, so that each covers whole chunks and no two tasks write the same file."""
    largest = _largest(dataset)
    sizes = {dim: max(chunks) for dim, chunks in largest.variable.chunksizes.items()}
    if "station" in largest.dims and largest.size and not sizes:
        sizes = {"station": _default_chunks(largest)[0]}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "U":
            # Text of fixed width is not in the Zarr specification.
            variable.encoding["dtype"] = object
        elif name in dataset.data_vars and variable.size:
            block = {dim: sizes.get(dim, size) for dim, size in variable.sizes.items()}
            if variable.chunks:
                variable.data = variable.chunk(block).data
            split = ("method", "horizon", "quantile") if variable.nbytes > IN_MEMORY_BYTES else ()
            variable.encoding["chunks"] = tuple(1 if dim in split else size for dim, size in block.items())
