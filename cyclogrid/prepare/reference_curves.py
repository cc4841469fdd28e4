"""Learning a station's clear sky or a PV plant's curve, and giving new data the model's curve."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import is_lazy, map_stations
from cyclogrid.core.durations import DAY
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import (
    has_positions,
    in_time_spans,
    quantity_of,
    scorable,
    time_step,
    variable_name,
)
from cyclogrid.core.notes import note
from cyclogrid.core.quantities import Quantity
from cyclogrid.core.solar import SunPath, add_sun, placed_sites, site_blocks, sites, sun_path
from cyclogrid.core.sphere import unit_vectors

MIN_CLEAR_SKY = 10.0
# A curve is fitted to the end of a longer record, which bounds the memory.
_MOST_STEPS = 600_000

# The learned clear sky.
_SKY_QUANTILE = 0.9
_BANDS = 5
_LEAST_CELL_SAMPLES = 10
# A sensor that was dead for a season must not bring the curve to zero.
_LEAST_FACTOR = 0.1
_TROPIC = np.radians(23.45)

# A plant's curve. Tilts and azimuths are in degrees, and an azimuth counts from the equator toward the east.
_PLANES = [(0, 0), *((tilt, azimuth) for tilt in (20, 40, 60) for azimuth in (-90, -45, 0, 45, 90))]
_ALBEDO = 0.2
_EXPECTILE = 0.95
_ROUNDS = 12
_RIDGE = 1e-4
_LEAST_PLANT_SAMPLES = 30
_TOP_QUANTILE = 0.998
# A plant clips if this share of its samples lie near its top while the planes would give well more.
_CLIPPED_SHARE, _NEAR_TOP, _WELL_MORE = 0.005, 0.98, 1.03

_POSITION = ("latitude", "longitude", "altitude")
DEPARTURE = "clear_sky_departure"
_SAMPLE_STATIONS, _SAMPLE_DAYS = 8, 7
# A departure between these two may be a resampled or rounded copy of the built-in curve.
_BUILT_IN, _OTHER = 0.002, 0.01


def learn_curve(train: xr.Dataset, *, learned: bool) -> xr.Dataset:
    """Fit what a model stores of its reference curve. A PV plant without a curve always learns one."""
    quantity, train = quantity_of(train), train.isel(time=slice(-_MOST_STEPS, None))
    if quantity.has_plant_curve and (learned or ("clear_sky" not in train and has_positions(train))):
        power = scorable(add_sun(train)) / train.get("capacity_share", 1)
        plants = power.to_dataset(name="power").assign(sites(train))
        return map_stations(_fit_plant_curve, plants)
    kept = xr.Dataset()
    if learned:
        sky = _with_clear_sky(train)
        index = scorable(sky) / sky["clear_sky"].where(sky["clear_sky"] > MIN_CLEAR_SKY)
        kept = map_stations(partial(_fit_sky_factor, quantity=quantity), index.to_dataset(name="index"))
    return kept.assign({DEPARTURE: clear_sky_departure(train).variable}) if "clear_sky" in train else kept


def with_reference_curve(model: xr.Dataset, network: xr.Dataset) -> xr.Dataset:
    """The network with the curve that the model learned as its ``clear_sky``, if it learned one."""
    stations = network.indexes["station"]
    if "plane_weight" in model:
        fitted = model[["plane_weight", "plant_ceiling"]].reindex(station=stations)
        curve = map_stations(partial(in_time_spans, function=_plant_curve), site_blocks(network), fitted)
        curve["clear_sky"] = curve["clear_sky"] * network.get("capacity_share", 1)
    elif "sky_factor" in model:
        factors = model[["sky_factor"]].reindex(station=stations, fill_value=1)
        sky = _with_clear_sky(network)[["clear_sky"]]
        curve = map_stations(partial(in_time_spans, function=_learned_sky), sky, factors)
    else:
        return network
    units = network[variable_name(network)].attrs.get("units", "1")
    learned = curve["clear_sky"].assign_attrs(long_name="learned clear-sky curve", units=units)
    return network.assign(clear_sky=learned.variable)


def reference_floor(model: xr.Dataset, network: xr.Dataset) -> xr.Variable:
    """For each station, the value of the curve below which the index is undefined."""
    if "plane_weight" in model:
        # The weights are in the plant's unit for each W/m².
        return MIN_CLEAR_SKY * model["plane_weight"].variable.sum("plane")
    floor = MIN_CLEAR_SKY if quantity_of(network).has_clear_sky else 0
    return xr.Variable("station", np.full(network.sizes["station"], floor, np.float32))


def _with_clear_sky(network: xr.Dataset) -> xr.Dataset:
    if not quantity_of(network).has_clear_sky:
        raise InputError(
            f"A clear sky is learned for irradiance only, not for {variable_name(network)}. "
            "Leave out `clear_sky=`; a PV plant gets a curve of its own."
        )
    network = add_sun(network)
    if "clear_sky" not in network:
        raise InputError("A learned clear sky needs the stations' positions. Give them with `stations=`.")
    return network


def _fit_sky_factor(block: xr.Dataset, quantity: Quantity) -> xr.Dataset:
    """Fit a high quantile of the clear-sky index, which takes in shade, tilt and calibration.

    There is one for each station, band of solar declination and time of day. A band with too few samples
    borrows from the bands beside it, and a time of day with none gets 1.
    """
    phases = max(1, round(DAY / time_step(block)))
    season, phase = _season_and_phase(block, phases)
    cells = [season.round().clip(0, _BANDS - 1).astype(int), phase]
    index = pd.DataFrame(block["index"].values.T).groupby(cells)
    high = index.quantile(_SKY_QUANTILE).where(index.count() >= _LEAST_CELL_SAMPLES)
    every_cell = pd.MultiIndex.from_product([range(_BANDS), range(phases)])
    by_band = pd.DataFrame(high.reindex(every_cell).to_numpy().reshape(_BANDS, -1))
    factor = by_band.ffill().bfill().fillna(1).clip(_LEAST_FACTOR, quantity.max_index).to_numpy(np.float32)
    attrs = {"long_name": "learned clear sky over the model's", "units": "1"}
    factor = factor.reshape(_BANDS, phases, -1).transpose(2, 0, 1)
    return xr.Dataset({"sky_factor": (("station", "sky_band", "sky_phase"), factor, attrs)})


def _learned_sky(block: xr.Dataset, parameters: xr.Dataset) -> xr.Dataset:
    factor = parameters["sky_factor"].transpose("station", "sky_band", "sky_phase").values
    season, phase = _season_and_phase(block, factor.shape[2])
    season = season.clip(0, _BANDS - 1)
    below, above = (factor[:, band.astype(int), phase] for band in (np.floor(season), np.ceil(season)))
    curve = block["clear_sky"] * (below + season % 1 * (above - below)).astype(np.float32)
    return curve.drop_attrs(deep=False).to_dataset(name="clear_sky")


def _season_and_phase(block: xr.Dataset, phases: int) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's declination, as a number that is whole in the middle of a band, and its UTC phase."""
    from pvlib.solarposition import declination_spencer71

    middle = block.indexes["time"] - time_step(block) / 2
    declination = declination_spencer71(middle.day_of_year.to_numpy())
    season = (declination / _TROPIC + 1) / 2 * _BANDS - 0.5
    return season, np.asarray((middle - middle.floor("D")) * phases // DAY)


def _fit_plant_curve(block: xr.Dataset) -> xr.Dataset:
    """Fit a PV plant's output under a clear sky as a weighted sum of the irradiance on sixteen planes.

    The weights are NaN for a plant with no position or hardly any output. The ceiling is the level at
    which a plant clips; for others, the higher of capacity and top output, or NaN with no capacity.
    """
    weights = np.full((block.sizes["station"], len(_PLANES)), np.nan)
    ceilings = np.full(block.sizes["station"], np.nan)
    for row, site in placed_sites(block):
        power = block["power"].values[row].astype(float)
        # An outage says nothing of the plant's shape.
        producing = np.isfinite(power) & (power > 0)
        if producing.sum() < _LEAST_PLANT_SAMPLES:
            continue
        planes = _plane_irradiance(sun_path(block.indexes["time"]), *site)[:, producing]
        top = np.quantile(power[producing], _TOP_QUANTILE)
        share = np.minimum(power[producing] / top, 1)
        shape = _upper_envelope(planes.astype(float), share)
        clips = np.mean((share > _NEAR_TOP) & (shape @ planes > _WELL_MORE)) > _CLIPPED_SHARE
        weights[row], ceilings[row] = top * shape, top if clips else np.maximum(top, block.rating.values[row])
    return xr.Dataset(
        {
            "plane_weight": (("station", "plane"), weights, {"long_name": "output for each W/m² on a plane"}),
            "plant_ceiling": ("station", ceilings, {"long_name": "highest output under a clear sky"}),
        }
    )


def _upper_envelope(planes: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Fit non-negative weights by expectile regression. ``share`` is the output over its top, capped at 1."""
    from scipy.optimize import nnls

    pull = np.ones(share.size)
    for _ in range(_ROUNDS):
        gram = (planes * pull) @ planes.T
        root = np.linalg.cholesky(gram + (_RIDGE * gram.diagonal().mean() + 1e-9) * np.eye(len(gram)))
        weights = nnls(root.T, np.linalg.solve(root, planes @ (pull * share)))[0]
        curve = weights @ planes
        # Output at the top only shows that the sun gave at least as much.
        pull = np.where(share > curve, _EXPECTILE, (1 - _EXPECTILE) * ((curve < 1) | (share <= _NEAR_TOP)))
    return weights


def _plant_curve(block: xr.Dataset, fitted: xr.Dataset) -> xr.Dataset:
    curve = np.full((block.sizes["station"], block.sizes["time"]), np.nan, np.float32)
    for row, site in placed_sites(block):
        weights = fitted["plane_weight"].isel(station=row).values
        if not np.isnan(weights.sum()):
            planes = _plane_irradiance(sun_path(block.indexes["time"]), *site)
            curve[row] = np.fmin(weights @ planes, fitted["plant_ceiling"].values[row])
    return xr.Dataset({"clear_sky": (("station", "time"), curve)}, {"time": block.time.variable})


def _plane_irradiance(path: SunPath, latitude: float, longitude: float, altitude: float) -> np.ndarray:
    """Clear-sky irradiance on (plane, time), with a uniform sky and ground."""
    lit, sky = path.clear_sky(latitude, longitude, altitude)
    equator = latitude - np.copysign(90, latitude)
    frame = unit_vectors(np.array([latitude, equator, 0]), np.array([longitude, longitude, longitude + 90]))
    up, equatorward, eastward = frame @ path.direction[:, lit]
    planes = []
    for tilt, azimuth in np.radians(_PLANES):
        downhill = np.cos(azimuth) * equatorward + np.sin(azimuth) * eastward
        direct = sky["dni"] * np.maximum(np.cos(tilt) * up + np.sin(tilt) * downhill, 0)
        sky_view = (1 + np.cos(tilt)) / 2
        light = direct + sky_view * sky["dhi"] + (1 - sky_view) * _ALBEDO * sky["ghi"]
        planes.append(path.interval_means(lit, np.nan_to_num(light)))
    return np.array(planes)


def clear_sky_departure(network: xr.Dataset) -> xr.DataArray:
    """The relative distance of the network's clear sky from the built-in one, or NaN if there is none.

    A sample of the values is compared, because attributes may not survive arithmetic or other programs.
    """
    attrs = {"long_name": "distance of the training clear sky from the built-in one", "units": "1"}
    quantity = quantity_of(network)
    if not (quantity.has_clear_sky and has_positions(network)):
        return xr.DataArray(np.nan, attrs=attrs)
    placed = np.flatnonzero((network.latitude + network.longitude).notnull())[:_SAMPLE_STATIONS]
    steps = max(2, _SAMPLE_DAYS * DAY // time_step(network))
    sample = network[[quantity.name, "clear_sky"]].isel(station=placed, time=slice(-steps, None))
    built_in = add_sun(sample.drop_vars("clear_sky"))["clear_sky"]
    distance, total = abs(sample["clear_sky"].fillna(0) - built_in).sum(), built_in.sum()
    return (distance / total.where(total > 0)).drop_attrs().assign_attrs(attrs)


def is_built_in(departure: xr.DataArray | float) -> bool:
    return bool(departure < _BUILT_IN)


def match_clear_sky(model: xr.Dataset, network: xr.Dataset) -> xr.Dataset:
    """If the model was fitted with the built-in clear sky, give the network that one, at the same sites."""
    if not (has_positions(model) and "clear_sky" in network):
        return network
    found = clear_sky_departure(network)
    if not is_built_in(model.get(DEPARTURE, found)):
        return network
    placed = match_positions(model, network)
    positions = [name for name in _POSITION if name in placed]
    if found > _OTHER:
        note("The model was fitted with the built-in clear sky, so the data's own is not used.")
    elif all(placed[name].variable.equals(network.variables.get(name)) for name in positions):
        return network
    return add_sun(placed.drop_vars("clear_sky"))


def match_positions(model: xr.Dataset, network: xr.Dataset) -> xr.Dataset:
    positions = {name: model[name].variable for name in _POSITION if name in model.coords}
    return network.drop_vars(_POSITION, errors="ignore").assign_coords(positions)


def check_clear_sky(model: xr.Dataset, network: xr.Dataset) -> None:
    """Refuse the built-in clear sky in place of the model's own. Lazy data are not computed for this."""
    if DEPARTURE not in model or "clear_sky" not in network:
        return
    is_own = not is_lazy(model[DEPARTURE], network["clear_sky"]) and model[DEPARTURE] > _OTHER
    if is_own and is_built_in(clear_sky_departure(network)):
        raise InputError(
            "The model was fitted with a clear sky of your own, and these data have only the built-in one. "
            "Give yours as you did for the fit "
            '(`columns={"clear_sky": "NAME"}` or `clear_sky=`), or fit a new model.'
        )
