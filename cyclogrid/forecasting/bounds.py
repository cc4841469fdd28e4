"""The physical limits of a block's forecasts at each station and time."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from cyclogrid.core.durations import DAY
from cyclogrid.core.errors import listed
from cyclogrid.core.network import quantity_of, time_step, variable_name
from cyclogrid.core.notes import note
from cyclogrid.core.quantities import Quantity, clip_to_physical_limits, quantity_for
from cyclogrid.core.solar import LONGEST_MIDDLE_STEP, MOST_TRANSMITTED, extraterrestrial
from cyclogrid.forecasting.methods.block import FITTED, Block
from cyclogrid.prepare.outages import PlantState
from cyclogrid.prepare.reference_curves import with_reference_curve

# Cold panels and bright cloud edges lift a plant this far above its clear-sky curve.
_ABOVE_CURVE = 1.2
# Twilight can give this much light, in W/m², even where the sun does not rise.
_TWILIGHT = 50
# A plant has outgrown its model if, on so many days, it passes its limit or its curve's energy by so much.
_OUTGROWN_DAYS, _PAST_LIMIT, _PAST_CURVE = 3, 1.1, 1.25


def clip_forecast(
    forecast: np.ndarray, block: Block, *, extrapolates: bool, out: np.ndarray | None
) -> np.ndarray:
    """Clip a forecast to the range of its quantity.

    A reference method, for which ``extrapolates`` is false, keeps the values of its formula, so that its
    scores are those of the literature. Only zero, a plant's capacity and its known outages limit it.
    """
    quantity, climate = quantity_for(block.setup.variable), block.climate
    limits = {"smallest": climate["smallest"].values[:, np.newaxis]} if extrapolates else {}
    if quantity.has_capacity:
        limits |= _plant_limits(block, extrapolates)
    elif quantity.has_clear_sky and extrapolates:
        limits["ceiling"] = _irradiance_ceiling(block, quantity)
    forecast = forecast.astype(block.values.dtype, copy=False)
    clipped = clip_to_physical_limits(forecast, quantity, out=out, **limits)
    if quantity.has_capacity and extrapolates:
        for row, state in enumerate(_plant_states(block)):
            for series, limit in zip(clipped[..., row, :], state.limits(block.lags), strict=True):
                np.minimum(series, limit, out=series, where=~np.isnan(limit))
    return clipped


def _irradiance_ceiling(block: Block, quantity: Quantity) -> np.ndarray:
    """The most that the atmosphere lets through under the highest sun of the last day."""
    from scipy.ndimage import maximum_filter1d

    above = extraterrestrial(block.times)
    if "zenith" not in block.inputs or block.cycle.step > LONGEST_MIDDLE_STEP:
        # Simulated series may be on any scale.
        return np.fmax(above, 2 * block.climate["mean"].values.max(axis=1, keepdims=True, initial=0))
    if not quantity.on_horizontal:
        return MOST_TRANSMITTED * above
    height = np.nan_to_num(np.cos(np.radians(block.inputs["zenith"].values)), nan=1)
    day = -(-DAY // block.cycle.step)
    highest = maximum_filter1d(height, day, origin=(day - 1) // 2, mode="constant", cval=1)
    return np.maximum(MOST_TRANSMITTED * above * highest, _TWILIGHT)


def _plant_limits(block: Block, extrapolates: bool) -> dict[str, np.ndarray]:
    """A plant is limited by its capacity, or else by the most that it has shown. It gives 0 in the dark."""
    top = block.climate["top"].values[:, np.newaxis] if "top" in block.climate else np.array(np.inf)
    limits = {"largest": top, "ceiling": top if extrapolates else np.array(np.inf)}
    if "capacity" in block.inputs:
        limits["capacity"] = block.inputs["capacity"].values[:, np.newaxis]
    if block.has_reference:
        limits["ceiling"] = np.fmax(limits["ceiling"], _ABOVE_CURVE * block.scaling.scale)
        limits["dark"] = (block.scaling.scale == 0) & ~block.daytime
    if "available" in block.inputs:
        available = block.inputs["available"].values
        limits["capacity"] = np.where(np.isnan(available), limits.get("capacity", np.nan), np.nan)
        limits["ceiling"] = np.where(np.isnan(available), limits["ceiling"], available)
    return limits


def is_held_back(block: Block) -> np.ndarray:
    """Mark the samples up to which a plant's own output shows that it is off or curtailed."""
    return np.array([state.off | state.curtailed for state in _plant_states(block)])


def _plant_states(block: Block) -> Iterator[PlantState]:
    # Models of the first release hold no top.
    inputs, tops = block.inputs, block.climate.get("top", block.climate["status"] * np.nan).values.tolist()
    # Output at a known limit must not be carried past the end of that limit.
    known = block.values >= 0.95 * inputs["available"].values if "available" in inputs else False
    for row, values in enumerate(np.where(known, np.nan, block.values)):
        zenith = inputs["zenith"].values[row] if "zenith" in inputs else None
        normal = block.scaling.scale[row] if block.has_reference else np.full(values.size, tops[row])
        yield PlantState(values, zenith, normal, tops[row], block.cycle.step)


def warn_if_outgrown(model: xr.Dataset, network: xr.Dataset) -> None:
    """Name the plants that have given plainly more than their model allows. This computes."""
    if "top" not in model or not quantity_of(network).has_capacity:
        return
    trained = model.indexes["refit"][-1] if "refit" in model.dims else model.attrs["training_end"]
    model = model.isel(refit=-1, missing_dims="ignore").reindex(station=network.indexes["station"])
    later = network.sel(time=slice(trained, None))
    if later.sizes["time"] < 2:
        return
    output, day = later[variable_name(later)].variable, max(1, DAY // time_step(later))

    def daily(series: xr.Variable) -> xr.Variable:
        return series.coarsen({"time": day}, "sum", boundary="pad")

    top, has_curve = model["top"].variable, "plane_weight" in model
    rating = model["capacity"].variable if "capacity" in model.coords else top * np.nan
    # Without a capacity, a PV plant that was fitted in winter may well pass its top in summer.
    limit = np.maximum(top, rating) if has_curve else np.fmax(top, rating)
    limit = np.fmax(limit, rating * later.variables.get("capacity_share", 1))
    above = daily(output > _PAST_LIMIT * limit) >= max(1, day // 12)
    if has_curve:
        curve = with_reference_curve(model, later)["clear_sky"].variable
        above = above | (daily(output.where(curve > 0)) > _PAST_CURVE * daily(curve) + 0.01 * day * top)
    days = above.sum("time").values * (model["status"].values == FITTED)
    if (outgrown := later.indexes["station"][days >= _OUTGROWN_DAYS]).size:
        note(
            f"The output of {listed(outgrown)} has outgrown the model, as after an extension or in a season "
            "that the training lacked. Fit again, with any new capacity in `outages=`."
        )
