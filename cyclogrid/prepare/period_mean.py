"""The mean that each station would have had over the whole period, had it no gaps.

A gap is expected to hold the station's usual clear-sky index or, without a clear sky, the mean of its phase.
That is corrected, five days at a time, by how the neighbours and the same season departed from their usual.
"""

import functools

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import map_stations
from cyclogrid.core.durations import DAY
from cyclogrid.core.network import DAYTIME_ZENITH, accepted, check_network, thinned, time_step, variable_name
from cyclogrid.core.solar import sites
from cyclogrid.core.sphere import nearest_stations

_WINDOW = 5 * DAY
_NEIGHBOURS = 8
_LEAST_SHARED_WINDOWS = 6
_STEEPEST = 1.5
_YEAR_DAYS, _SEASON_DAYS = 365.25, 20.0
# A season that no year has seen draws on the seasons beside it, and on the whole year with this weight.
_WHOLE_YEAR_WEIGHT = 1e-3
_TINY = 1e-12


def period_mean(network: xr.Dataset) -> xr.DataArray:
    """The whole period's mean by station, by day where there is a sun; lazy if the network is.

    For a complete record it is the plain mean. Flagged samples count as gaps.
    """
    network = thinned(check_network(network))
    name, step = variable_name(network), time_step(network)
    width = max(1, _WINDOW // step)
    series = network[[key for key in ("clear_sky", "zenith") if key in network]]
    sums = map_stations(functools.partial(_window_sums, width=width), series.assign(value=accepted(network)))
    whole = sums.chunk(station=-1) if sums.chunks else sums
    places = sites(network)
    neighbours, _ = nearest_stations(places["north"].values, places["east"].values, _NEIGHBOURS + 1)
    correction = xr.apply_ufunc(
        _gap_departure,
        *(whole[key].variable for key in ("departure", "seen", "unseen")),
        kwargs={"neighbours": neighbours.T, "window_days": width * step / DAY},
        input_core_dims=[["station", "window"]] * 3,
        output_core_dims=[["station"]],
        dask="parallelized",
        output_dtypes=[float],
    )
    measured = network[name].attrs
    long_name = f"{'daytime ' * ('zenith' in network)}mean {measured.get('long_name', name)}"
    mean = (whole["usual_mean"] + correction).rename(f"mean_{name}")
    return mean.assign_attrs(long_name=long_name, units=measured.get("units", "1"))


def _window_sums(block: xr.Dataset, width: int) -> xr.Dataset:
    """Compute ``usual_mean``, the mean with each gap at its usual value, and three sums for each window.

    ``departure`` sums the departures from the usual. ``seen`` and ``unseen`` sum the typical size of a
    departure over the samples and over the gaps. Each is divided by the number of samples in the period.
    """
    values = block["value"].values.astype(float)
    wanted = block["zenith"].values < DAYTIME_ZENITH if "zenith" in block else np.ones(values.shape, bool)
    seen = wanted & np.isfinite(values)
    values = np.where(seen, values, 0)
    times = block.indexes["time"]
    phase = pd.factorize(times - times.floor("D"))[0]
    usual, scale = np.empty_like(values), np.empty_like(values)
    for row, known in enumerate(seen):
        curve = block["clear_sky"].values[row].astype(float) if "clear_sky" in block else None
        if curve is not None and np.isfinite(curve[wanted[row]]).all() and curve[known].sum() > 0:
            usual[row] = scale[row] = curve * values[row].sum() / curve[known].sum()
        else:
            overall = values[row].sum() / max(1, known.sum())
            usual[row] = _ratio(np.bincount(phase, values[row]), np.bincount(phase, known), overall)[phase]
            scale[row] = (values[row] - usual[row])[known].std() if known.any() else 0
    count = np.where(seen.any(axis=1), wanted.sum(axis=1), np.nan)[:, np.newaxis]
    parts = {"departure": (values - usual, seen), "seen": (scale, seen), "unseen": (scale, wanted & ~seen)}
    starts = np.arange(0, times.size, width)
    sums = {
        key: (("station", "window"), np.add.reduceat(np.where(where, part, 0), starts, axis=1) / count)
        for key, (part, where) in parts.items()
    }
    filled = np.where(wanted & ~seen, usual, values)
    return xr.Dataset({**sums, "usual_mean": ("station", (filled / count).sum(axis=1))})


def _gap_departure(
    departure: np.ndarray, seen: np.ndarray, unseen: np.ndarray, neighbours: np.ndarray, window_days: float
) -> np.ndarray:
    """Estimate what the gaps add to the mean. A neighbour is weighted by how well it fits shared windows."""
    anomaly, cover = _ratio(departure, seen), _ratio(seen, seen + unseen)
    weights = np.zeros_like(anomaly) + _precision_weight(anomaly, cover)
    total = weights * _same_season(anomaly, cover, window_days)
    for rows in neighbours:
        shared, guide = cover * cover[rows], anomaly[rows]
        guide = guide - _weighted_mean(guide, shared)
        slope = _ratio(_weighted_mean(anomaly * guide, shared), _weighted_mean(guide**2, shared))
        estimate = _weighted_mean(anomaly, shared) + slope.clip(0, _STEEPEST) * guide
        eligible = (rows != np.arange(rows.size)) & (shared.sum(axis=1) >= _LEAST_SHARED_WINDOWS)
        weight = eligible[:, np.newaxis] * cover[rows] * _precision_weight(anomaly - estimate, shared)
        total += weight * estimate
        weights += weight
    return (_ratio(total, weights) * unseen).sum(axis=1)


def _precision_weight(error: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weight by the squared inverse variance, since the errors of neighbours are far from independent."""
    return (_weighted_mean(error**2, weights) + _TINY) ** -2


def _weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return _ratio((values * weights).sum(axis=1, keepdims=True), weights.sum(axis=1, keepdims=True))


def _same_season(anomaly: np.ndarray, cover: np.ndarray, window_days: float) -> np.ndarray:
    """A station's mean anomaly at that time of year."""
    days = np.arange(anomaly.shape[1]) * window_days
    apart = (days - days[:, np.newaxis] + _YEAR_DAYS / 2) % _YEAR_DAYS - _YEAR_DAYS / 2
    kernel = np.exp(-np.abs(apart) / _SEASON_DAYS) + _WHOLE_YEAR_WEIGHT
    return _ratio((anomaly * cover) @ kernel, cover @ kernel)


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom > 0)
