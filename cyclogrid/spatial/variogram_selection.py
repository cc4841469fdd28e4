"""Selecting a variogram for each surface and subregion by leave-one-out cross-validation."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.errors import InputError
from cyclogrid.spatial.kriging import MAX_SITES_AT_ONCE, Kriging, Sites, distance_to_nearest, local_weights
from cyclogrid.spatial.variograms import Variogram

MAX_LEFT_OUT = 1000
MAX_REGIONS = 50
MIN_REGION_SITES = 15


class Selection(NamedTuple):
    variogram: np.ndarray  # (region, surface): a position among the candidates
    sill: np.ndarray  # (region, surface)
    held_out_error: np.ndarray  # (region, left-out site, surface), by a variogram selected without that site


class _CrossValidation(NamedTuple):
    error: np.ndarray  # (left-out site, surface)
    variance: np.ndarray  # (left-out site,): for a sill of one
    loss_without: np.ndarray  # (region, left-out site, surface): the others' squared errors


def validation_sites(count: int) -> np.ndarray:
    """Pick the sites to leave out in turn: all of them, or a fixed sample of a large network."""
    return np.sort(np.random.default_rng(0).permutation(count)[:MAX_LEFT_OUT])


def select_variograms(
    sites: Sites,
    values: np.ndarray,
    variograms: Sequence[Variogram],
    cv_weights: np.ndarray,
    least_nugget: np.ndarray,
) -> Selection:
    """Select the variogram with the least leave-one-out error, for each region and column of ``values``.

    ``cv_weights`` (region, left-out site) says how much each error counts for a region. The sill is set so
    that the kriging variance matches those errors on average. A variogram is skipped if its nugget then
    falls short of the surface's ``least_nugget``. The least of many errors is optimistic, so each site is
    also predicted with the variogram that the other sites select (nested cross-validation).
    """
    shape = (len(cv_weights), values.shape[1])
    best, sill, least = np.zeros(shape, int), np.zeros(shape), np.full(shape, np.inf)
    held_out = np.zeros((*cv_weights.shape, shape[1]))
    least_without = np.full(held_out.shape, np.inf)
    trials = _cross_validate_locally if len(sites) > MAX_SITES_AT_ONCE else _cross_validate
    for position, trial in enumerate(trials(sites, values, variograms, cv_weights)):
        # A Gaussian model of very long range is not a valid variogram on a sphere.
        if position and trial.variance.min() <= 0:
            continue
        loss = cv_weights @ trial.error**2
        fitted = (cv_weights / trial.variance) @ trial.error**2 / cv_weights.sum(axis=1, keepdims=True)
        allowed = (fitted * variograms[position].nugget_share >= least_nugget) | (position == 0)
        better = allowed & (loss < least)
        best[better], least[better] = position, loss[better]
        sill[better] = variograms[position].sill or fitted[better]
        better_without = allowed[:, None] & (trial.loss_without < least_without)
        np.copyto(held_out, trial.error, where=better_without)
        np.copyto(least_without, trial.loss_without, where=better_without)
    return Selection(best, sill, held_out)


def _cross_validate(
    sites: Sites, values: np.ndarray, variograms: Sequence[Variogram], cv_weights: np.ndarray
) -> Iterator[_CrossValidation]:
    """With Q the inverse kriging matrix and a = Qz, leaving out site i gives the error eᵢ = aᵢ / Qᵢᵢ.

    Leaving out j as well gives it the error (aⱼ − Qᵢⱼ eᵢ) / (Qⱼⱼ − Qᵢⱼ² / Qᵢᵢ), in which zᵢ has no part.
    """
    for variogram in variograms:
        precision = Kriging(sites, variogram).precision
        diagonal = precision.diagonal()
        dual = precision @ values
        error = dual / diagonal[:, None]
        divisor = diagonal - precision**2 / diagonal[:, None]
        np.fill_diagonal(divisor, np.inf)
        weight = cv_weights[:, None, :] / divisor**2
        loss_without = (
            weight @ dual**2
            - 2 * error * ((weight * precision) @ dual)
            + error**2 * (weight * precision**2).sum(axis=-1, keepdims=True)
        )
        yield _CrossValidation(error, 1 / diagonal, loss_without)


def _cross_validate_locally(
    sites: Sites, values: np.ndarray, variograms: Sequence[Variogram], cv_weights: np.ndarray
) -> Iterator[_CrossValidation]:
    """A site's error has no part in its own selection, though its value still predicts its neighbours."""
    left_out = validation_sites(len(sites))
    solved = local_weights(sites, sites.points[left_out], variograms, skip_nearest=True)
    for variogram, (weights, variance) in zip(variograms, solved, strict=True):
        variance += variogram.nugget_share * (sites.noise[left_out] - 1)
        error = values[left_out] - weights @ values
        loss_without = (cv_weights @ error**2)[:, None] - cv_weights[:, :, None] * error**2
        yield _CrossValidation(error, variance, loss_without)


def label_regions(regions: str | int | None, stations: xr.Dataset, points: np.ndarray) -> np.ndarray:
    """Name each station's region, from a coordinate or by k-means clustering."""
    if regions is None:
        return np.full(len(points), "")
    if isinstance(regions, str):
        if regions not in stations.coords or stations[regions].dims != ("station",):
            raise InputError(
                f"The stations have no coordinate {regions!r} to take regions from. "
                "Add it, or give a number of clusters as `regions=`."
            )
        given = stations[regions].values
        labels = np.where(pd.isna(given), "", given.astype(str))
        if (count := np.unique(labels).size) > MAX_REGIONS:
            raise InputError(
                f"The coordinate {regions!r} names {count} regions, and the limit is {MAX_REGIONS}. "
                "Give a number of clusters as `regions=`."
            )
        return labels
    if not (np.issubdtype(type(regions), np.integer) and 0 < regions <= MAX_REGIONS):
        raise InputError(
            f"Cannot use {regions!r} as `regions=`. Give a station coordinate's name, "
            f"or a number of clusters from 1 to {MAX_REGIONS}."
        )
    return np.char.add("cluster ", (_clusters(points, int(regions)) + 1).astype(str))


def _clusters(points: np.ndarray, count: int) -> np.ndarray:
    from scipy.cluster.vq import kmeans2, vq

    # Sorted and distinct, so that the clusters do not depend on the stations' order.
    places = np.unique(points, axis=0)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # An empty cluster does no harm.
        centres, _ = kmeans2(places, min(count, len(places)), iter=30, minit="++", seed=0)
    return vq(points, centres)[0]


def region_cv_weights(left_out_regions: np.ndarray, count: int) -> np.ndarray:
    """Mark the sites whose errors select each region's variogram: its own, or all if it has too few."""
    members = left_out_regions == np.arange(count)[:, None]
    return (members | (members.sum(axis=1, keepdims=True) < MIN_REGION_SITES)).astype(float)


def region_shares(regions: list[np.ndarray], targets: np.ndarray, width_km: float) -> np.ndarray:
    """Weigh each region's map at each target. It fades out where another is ``width_km`` nearer."""
    distance = np.array([distance_to_nearest(points, targets) for points in regions])
    lag = np.minimum((distance - distance.min(axis=0)) / width_km, 1)
    share = (1 - lag**2) ** 2
    return share / share.sum(axis=0)
