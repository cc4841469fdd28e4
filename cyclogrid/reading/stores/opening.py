"""Opening NetCDF and Zarr input: from paths, from members of a zip, and from xarray objects."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import Damage, Finding
from cyclogrid.core.paths import AnyPath
from cyclogrid.core.stores import check_format_version, open_lazily, open_stored
from cyclogrid.reading.options import Options
from cyclogrid.reading.schema.positions import Place
from cyclogrid.reading.stores.cf_decode import Store, decode_stores
from cyclogrid.reading.tables.sources import Opener, TableSource, UnreadableError

type Stored = AnyPath | TableSource | xr.Dataset | xr.DataArray


def is_packed_store(source: TableSource) -> bool:
    """Say whether the source is NetCDF in a zip, as ERA5 is delivered, or compressed."""
    return bool(re.search(r"(?i)\.(nc4?|cdf|netcdf)(\.(gz|bz2|xz))?$", source.member or source.path.name))


def open_stores(
    items: Iterable[Stored], options: Options, listed: Mapping[str, Place]
) -> tuple[list[Store], list[Finding]]:
    """Return the stores that can be read, and findings on all that had to be left out."""
    stores: list[Store] = []
    findings: list[Finding] = []
    for item in items:
        origin = "The xarray object" if isinstance(item, xr.Dataset | xr.DataArray) else str(item)
        try:
            if isinstance(item, xr.Dataset | xr.DataArray):
                stores += decode_stores(item, origin, "series", options, listed)
            else:
                dataset = open_store(item, decode_times=False)
                stores += decode_stores(dataset, origin, item.stem, options, listed)
        except UnreadableError as error:
            findings.append(Damage("file", str(error), origin))
        except (RuntimeError, OSError) as error:
            # The NetCDF library finds damage only when it reads that part.
            findings.append(
                Damage("file", f"{origin} is damaged ({error}). Fetch or write it again.", origin)
            )
    if grids := [store.reading.origin for store in stores if store.from_grid]:
        taken = {station for store in stores for station in store.places}
        detail = "it lies outside the grid, and is left out. Check its position (`stations=`)."
        findings += [
            Damage("position", detail, grids[0], station=name) for name in listed if name not in taken
        ]
    return stores, [*findings, *(finding for store in stores for finding in store.warnings)]


def open_store(source: AnyPath | TableSource, **decoding: Any) -> xr.Dataset:
    decoding = {"decode_timedelta": xr.coders.CFTimedeltaCoder()} | decoding
    try:
        if isinstance(source, TableSource):
            dataset = open_stored(source.file, functools.partial(_unpacked, source), **decoding)
        else:
            dataset = open_lazily(source, **decoding)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise UnreadableError(
            f"{source} is not a whole NetCDF file or Zarr store ({str(error)[:120]}). Write it again."
        ) from error
    check_format_version(dataset.attrs, source)
    dataset.encoding["source"] = str(source)
    return dataset


def _unpacked(source: TableSource) -> bytes:
    with Opener() as opener:
        return opener.read(source)
