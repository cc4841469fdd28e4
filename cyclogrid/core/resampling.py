"""Moving interval means to other intervals, with the sun's position worked out anew for them."""

import functools
from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import map_stations
from cyclogrid.core.network import accepted, check_network, has_positions, quantity_of, time_step
from cyclogrid.core.solar import LONGEST_MIDDLE_STEP, add_sun, cos_zenith, sites

EPOCH = np.datetime64(0, "s")
# A longer interval needs this share of its samples, or its mean would lean to one end.
_LEAST_COVERAGE = 0.75


def resample(network: xr.Dataset, step: pd.Timedelta, *, origin: np.datetime64 = EPOCH) -> xr.Dataset:
    """Average the accepted measurements, clear sky and zenith over a multiple of the network's step.

    The new intervals end at ``origin`` plus whole steps. The result is lazy if the network is.
    """
    network, quantity = check_network(network), quantity_of(network)
    own, longer = time_step(network).to_timedelta64(), step.to_timedelta64()
    first, last = longer_ends(network.time.values[[0, -1]], own, longer, origin)
    ends = xr.Variable("time", np.arange(first, last + longer, longer), network.time.attrs)
    recomputed = "zenith" in network and quantity.follows_sun and has_positions(network) and ends.size > 1
    series = network[[name for name in ("clear_sky", "zenith") if name in network]]
    series = series.assign({quantity.name: accepted(network)})
    average = functools.partial(_resample_block, ends=ends, step=longer, sunlit=quantity.follows_sun)
    blank = np.empty((1, ends.size), np.float32)
    template = xr.Dataset(dict.fromkeys(series, (("station", "time"), blank)), {"time": ends})
    means = map_stations(average, series, xr.Dataset(sites(network)), template=template)
    means = means.assign({name: means[name].assign_attrs(series[name].attrs) for name in series})
    means.attrs = dict(network.attrs)
    if recomputed:
        means["zenith"] = add_sun(means.drop_vars("zenith"))["zenith"].fillna(means["zenith"])
    return means


def longer_ends(
    ends: np.ndarray, step: np.timedelta64, longer: np.timedelta64, origin: np.datetime64 = EPOCH
) -> np.ndarray:
    """The end of the longer interval that holds the middle of each shorter one."""
    return origin - (origin - (ends - step // 2)) // longer * longer


def interval_means(
    ends: np.ndarray,
    values: np.ndarray,
    step: np.timedelta64,
    longer: np.timedelta64,
    *,
    origin: np.datetime64 = EPOCH,
    sun_at: tuple[float, float] | None = None,
    angle: Literal["zenith", "direction"] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The ends and means of the longer intervals that are over and have enough of their samples.

    ``ends`` are in order, and ``values`` has no gap. For a series that follows the sun, ``sun_at`` is its
    latitude and longitude: the samples that it lacks at night count as zeros. A wind direction is averaged
    on the circle, and a zenith angle as `add_sun` does it.
    """
    means = functools.partial(interval_means, ends, step=step, longer=longer, origin=origin)
    if angle == "direction":
        (slots, east), (_, north) = means(np.sin(np.radians(values))), means(np.cos(np.radians(values)))
        return slots, np.degrees(np.arctan2(east, north)).round(3) % 360
    if angle == "zenith" and longer > LONGEST_MIDDLE_STEP:
        light = np.maximum(np.cos(np.radians(values)), 0)
        (slots, plain), (_, weight), (_, weighted) = means(values), means(light), means(light**2)
        height = weighted / np.where(weight > 0, weight, 1)
        return slots, np.where(weight > 0, np.degrees(np.arccos(height.clip(max=1))), plain)
    per_slot = int(longer // step)
    slots, groups = np.unique_inverse(longer_ends(ends, step, longer, origin))
    totals, counts = np.bincount(groups, values), np.bincount(groups)
    absent = (slots[counts < per_slot, np.newaxis] - step * np.arange(per_slot)).ravel()
    absent = absent[~np.isin(absent, longer_ends(ends, step, step, origin))]
    if absent.size and sun_at is not None:
        dark = cos_zenith(*sun_at, pd.DatetimeIndex(absent - step // 2)) < 0
        np.add.at(counts, np.searchsorted(slots, absent[dark]), 1)
    enough = counts >= _LEAST_COVERAGE * per_slot
    if longer_ends(ends[-1:] + step, step, longer, origin)[0] == slots[-1]:
        enough[-1] &= counts[-1] >= per_slot  # The last interval is not over yet.
    return slots[enough], (totals / counts)[enough]


def regrid_means(
    edges: np.ndarray,
    means: np.ndarray,
    new_edges: np.ndarray,
    shape: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Turn means between ``edges`` into means between ``new_edges``, and conserve their integral.

    Time is the last axis of ``means``. An interval that is split is shared out evenly, or in proportion to
    ``shape(cuts)``, a positive curve's means between the cuts. A new interval not fully covered is NaN.

    >>> regrid_means(np.array([0, 2, 4]), np.array([1.0, 3.0]), np.array([0, 1, 3, 5]))
    array([ 1.,  2., nan])
    """
    cuts = np.union1d(edges, new_edges)
    lengths = np.diff(cuts).astype(float)
    # The pieces before and after the series come from a blank interval at either end.
    source = edges.searchsorted(cuts[1:])
    pieces = np.pad(means, [(0, 0)] * (means.ndim - 1) + [(1, 1)], constant_values=np.nan)[..., source]
    if shape is not None:
        curve, (_, starts, group) = shape(cuts), np.unique(source, return_index=True, return_inverse=True)
        curve_means = np.add.reduceat(curve * lengths, starts, axis=-1) / np.add.reduceat(lengths, starts)
        pieces = pieces * curve / curve_means[..., group]
    bounds = cuts.searchsorted(new_edges)
    sums = np.add.reduceat((pieces * lengths)[..., : bounds[-1]], bounds[:-1], axis=-1)
    return sums / np.add.reduceat(lengths[: bounds[-1]], bounds[:-1])


def _resample_block(
    block: xr.Dataset, places: xr.Dataset, ends: xr.Variable, step: np.timedelta64, sunlit: bool
) -> xr.Dataset:
    times, own, first = block.time.values, time_step(block).to_timedelta64(), ends.values[0]
    result = xr.Dataset(coords={"time": ends})
    for name, series in block.items():
        averaged = np.full((block.sizes["station"], ends.size), np.nan, np.float32)
        for row, values in enumerate(series.values):
            present, place = np.isfinite(values), (places.north.values[row], places.east.values[row])
            if not present.any():
                continue
            sun_at = place if sunlit and name != "zenith" else None
            angle: Literal["zenith"] | None = "zenith" if name == "zenith" else None
            slots, means = interval_means(
                times[present], values[present], own, step, origin=first, sun_at=sun_at, angle=angle
            )
            averaged[row, (slots - first) // step] = means
        result[name] = ("station", "time"), averaged
    return result
