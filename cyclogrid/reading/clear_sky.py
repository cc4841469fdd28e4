"""Reads a network's clear sky from files, such as those of the CAMS McClear service."""

import functools
from collections.abc import Iterator
from contextlib import suppress

import dask
import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import block_sizes
from cyclogrid.core.durations import HOUR, format_duration
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import check_network, has_positions, quantity_of, time_step
from cyclogrid.core.notes import Damage, Finding, warn
from cyclogrid.core.paths import AnyPath, PathName, as_path
from cyclogrid.core.resampling import regrid_means
from cyclogrid.core.solar import add_sun, cos_zenith, sun_attrs
from cyclogrid.core.sphere import distances_km, unit_vectors
from cyclogrid.reading.networks import read
from cyclogrid.reading.tables.sources import input_files, is_store

REACH_KM = 10
# A clear sky rises a little faster than the cosine of the zenith angle.
_STEEPNESS = 1.25


def read_clear_sky(network: xr.Dataset, path: PathName) -> xr.DataArray:
    """Read the clear sky of a file or folder onto the network's stations and times, in W/m².

    A station takes the nearest series within `REACH_KM`. If a position is lacking, it takes the series with
    its own name. Where the files give nothing, it keeps the network's clear sky, and a warning says so.
    The files are read at once and in this process. A lazy network is not computed.
    """
    network, quantity = add_sun(check_network(network)), quantity_of(network)
    if not quantity.has_clear_sky:
        raise InputError(f"Clear-sky files go with irradiance, not {quantity.name}. Drop `clear_sky=`.")
    measured = network[quantity.name]
    values = np.full(measured.shape, np.nan, np.float32)
    nearest = np.full(network.sizes["station"], np.inf)
    findings: list[Finding] = []
    for sky in _skies(network, path, findings):
        distances = _distances_km(network, sky)
        for column in np.flatnonzero((distances <= REACH_KM).any(axis=0)):
            means = _regrid(sky[column], network)
            for row in np.flatnonzero(distances[:, column] <= REACH_KM):
                is_nearest = distances[row, column] <= nearest[row]
                better = np.isfinite(means) & (np.isnan(values[row]) | is_nearest)
                values[row, better], nearest[row] = means[better], min(nearest[row], distances[row, column])
    if not np.isfinite(values).any():
        period = "{:%Y-%m-%d} to {:%Y-%m-%d}".format(*network.indexes["time"][[0, -1]])
        lack = f"lies within {REACH_KM} km of a station" if np.isinf(nearest).all() else f"covers {period}"
        cause = f"Of its series, none {lack}. Download them for the stations and their period."
        cause = next((str(each) for each in findings if isinstance(each, Damage)), cause)
        raise InputError(f"{path} gives no clear sky for this network (`clear_sky=`). {cause}")

    given = xr.Variable(("station", "time"), values)
    given = given.chunk(station=block_sizes(network)) if measured.chunks else given
    warn([*findings, *_coverage_warnings(network, np.isnan(values), np.isinf(nearest), path)])
    given = given.fillna(network["clear_sky"].variable) if "clear_sky" in network else given
    attrs = sun_attrs(quantity)["clear_sky"] | {"comment": f"from {as_path(path).name}"}
    return xr.DataArray(given.data, measured.coords, given.dims, "clear_sky", attrs)


def _skies(network: xr.Dataset, path: PathName, findings: list[Finding]) -> Iterator[xr.DataArray]:
    """Read each file by itself, since downloads differ in step and period."""
    for file in input_files(path):
        try:
            with dask.config.set(scheduler="synchronous"):
                sky = _read_sky(file, network, findings).compute()
            if (step := time_step(sky)) > max(HOUR, time_step(network)):
                raise InputError(
                    f"its step of {format_duration(step)} hides the sun's course. Download a finer one."
                )
        except InputError as error:
            findings.append(Damage("file", str(error), str(file)))
        else:
            yield sky


def _read_sky(file: AnyPath, network: xr.Dataset, findings: list[Finding]) -> xr.DataArray:
    name = quantity_of(network).name
    read_sky = functools.partial(read, file, variable=name, columns={"value": "clear_sky"})
    with suppress(InputError):
        return read_sky()[name]
    if is_store(file) and has_positions(network):
        with suppress(InputError):  # It may be a grid.
            places = pd.DataFrame({key: network[key] for key in ("station", "latitude", "longitude")})
            return read_sky(stations=places)[name]
    irradiance = read(file, variable=name)[name]
    findings.append(f"{file} names no column as a clear sky, so its irradiance is taken for one.")
    return irradiance


def _distances_km(network: xr.Dataset, sky: xr.DataArray) -> np.ndarray:
    """The distance from each station to each series. Without positions, it is zero for the same name."""
    alike = network.station.values[:, np.newaxis] == sky.station.values
    by_name = np.where(alike | (alike.size == 1), 0, np.inf)
    if not (has_positions(network) and has_positions(sky)):
        return by_name
    distances = distances_km(
        *(unit_vectors(each.latitude.values, each.longitude.values) for each in (network, sky))
    )
    return np.where(np.isnan(distances), by_name, distances)


def _regrid(series: xr.DataArray, network: xr.Dataset) -> np.ndarray:

    def sun(cuts: np.ndarray) -> np.ndarray:
        middles = pd.DatetimeIndex(cuts[:-1] + np.diff(cuts) / 2)
        return cos_zenith(float(series.latitude), float(series.longitude), middles).clip(1e-4) ** _STEEPNESS

    return regrid_means(
        _edges(series), series.values, _edges(network), sun if has_positions(series) else None
    )


def _edges(data: xr.Dataset | xr.DataArray) -> np.ndarray:
    ends = data.time.values.astype("datetime64[ns]")
    return np.concatenate([ends[:1] - time_step(data).to_timedelta64(), ends])


def _coverage_warnings(
    network: xr.Dataset, lacking: np.ndarray, unmatched: np.ndarray, path: PathName
) -> list[str]:
    stations, times = network.station.values.tolist(), network.indexes["time"]
    for row in np.flatnonzero(lacking.any(axis=1) & ~unmatched & has_positions(network)):
        place, middles = network.isel(station=row), times - time_step(network) / 2
        lacking[row] &= ~(cos_zenith(float(place.latitude), float(place.longitude), middles) < 0)
    instead = "keep the clear sky that they had" if "clear_sky" in network else "have no clear sky"
    partly = [
        f"{stations[row]!r} ({lacking[row].sum():,} steps, {times[lacking[row]][0]:%Y-%m-%d} to "
        f"{times[lacking[row]][-1]:%Y-%m-%d})"
        for row in np.flatnonzero(lacking.any(axis=1) & ~unmatched)
    ]
    messages = []
    if unmatched.any():
        names = ", ".join(repr(stations[row]) for row in np.flatnonzero(unmatched))
        messages.append(
            f"{path} has no series within {REACH_KM} km of these stations, which {instead}: {names}."
        )
    if partly:
        messages.append(f"{path} does not cover these times, which {instead}: {listed(partly)}.")
    return messages
