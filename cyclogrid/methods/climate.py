"""The training means that every method shares, and whether a station can be fitted at all."""

import numpy as np
import xarray as xr

from cyclogrid.methods.block import Block, Setup, labelled, station_mean

MIN_SAMPLES = 10
FITTED = 0
STATUS_REASONS = {
    "fitted": "",
    "no_data": "no usable data in the training period",
    "too_short": "less than one cycle of usable data in the training period",
    "all_zero": "every value in the training period is zero",
}


def fit_climate(inputs: xr.Dataset, setup: Setup) -> xr.Dataset:
    block = Block(inputs, xr.Dataset(), setup)
    mean, stand_in = block.by_phase.mean(block.values), station_mean(block.values)[:, np.newaxis]
    climate = {"status": _status(block)}
    if block.has_reference:
        index_mean = station_mean(block.index)
        reference_mean = np.nan_to_num(block.by_phase.mean(inputs["clear_sky"].values))
        stand_in = index_mean[:, np.newaxis] * reference_mean
        climate["index_mean"] = labelled(("station",), index_mean, "mean clear-sky index")
        climate["reference_mean"] = labelled(("station", "phase"), reference_mean, "mean reference curve")
    # A phase that was never observed, such as a night left blank, still needs a forecast.
    mean = np.where(np.isnan(mean), stand_in, mean)
    climate["mean"] = labelled(("station", "phase"), mean, "training mean")
    return xr.Dataset(climate)


def _status(block: Block) -> xr.Variable:
    count = np.isfinite(block.values).sum(axis=1)
    faults = [count == 0, count < max(MIN_SAMPLES, block.cycle.length), ~(abs(block.values) > 0).any(axis=1)]
    attrs = {
        "long_name": "whether the station could be fitted",
        "flag_values": np.arange(len(STATUS_REASONS), dtype=np.int8),
        "flag_meanings": " ".join(STATUS_REASONS),
    }
    return xr.Variable("station", np.select(faults, [1, 2, 3], FITTED).astype(np.int8), attrs)
