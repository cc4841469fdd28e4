"""The table of quantities: all that the package knows about a measured variable from its name.

Other modules ask this table for a property and never test a name, so a new quantity is one entry here.
"""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

# A plant that gave more than this share of its stated capacity has outgrown it.
ABOVE_CAPACITY = 1.05


class BsrnLimit(NamedTuple):
    """An upper limit of ``factor · S · cos(zenith)^exponent + margin``, where S is the sun above the air."""

    factor: float
    exponent: float
    margin: float


@dataclass(frozen=True)
class Quantity:
    """One row of the table. The defaults describe a variable of which nothing is known."""

    name: str
    long_name: str
    units: str = ""
    standard_name: str | None = None
    unit_label: str = ""
    """`units` as a message writes them."""
    converts_as: str | None = None
    """The quantity whose units a file may use for this one."""

    follows_sun: bool = False
    """It is zero in the dark, and it is scored by day only."""
    follows_local_clock: bool = False
    """Its cycle follows the local clock, with summer time, and not UTC."""
    period: str = "1D"
    has_capacity: bool = False
    """It is a plant's output: it keeps the unit of its files, and the plant's capacity limits it."""
    clear_sky: Literal["ghi", "dni", "dhi"] | None = None
    """The component of pvlib's clear sky that is its reference curve."""
    clear_sky_standard_name: str | None = None
    max_index: float = 2.0
    """The highest ratio to the reference curve that is believed."""
    driver: Literal["irradiance", "wind"] | None = None
    """The variable of a weather model that explains most of it."""

    floor: Literal["zero", "none", "if_never_negative", "if_seen"] = "if_seen"
    """Whether zero bounds it: always, never, if it has not been negative, or if zero is its least value."""
    on_horizontal: bool = True
    """An irradiance falls on level ground, so the sun's height limits it. Otherwise it faces the sun."""
    kriged_as: Literal["clear_sky_index", "anomaly"] = "anomaly"

    stuck_check: Literal["radiometer", "pv", "turbines", "anemometer", "any_value", "nonzero"] = "nonzero"
    bsrn_limits: tuple[BsrnLimit, BsrnLimit] | None = None
    """The physically possible and the extremely rare limit."""
    valid_range: tuple[str | float, str | float] | None = None
    """Fixed limits in `units` or in shares of capacity, as numbers or as fields of `Thresholds`."""
    zero_is_natural: bool = False
    """A long spell at zero is no sign of a dead meter."""
    zero_under_cloud: bool = False
    """Cloud can hold this irradiance at zero for days."""
    peaks_at_clear_sky: bool = False
    """Its brightest hours lie near the clear sky, so they show a sensor that reads high or low."""
    daylight: float = 100.0
    """The level in W/m² that its clear sky passes soon after sunrise."""

    @property
    def attrs(self) -> dict[str, str]:
        attrs = {"long_name": self.long_name, "units": self.units, "standard_name": self.standard_name}
        return {key: text for key, text in attrs.items() if text and self.is_known}

    @property
    def is_known(self) -> bool:
        return self.name in QUANTITIES

    @property
    def label(self) -> str:
        """The short name on a figure's axis."""
        return self.clear_sky.upper() if self.clear_sky else self.long_name

    @property
    def unit_family(self) -> str:
        return self.converts_as or self.name

    @property
    def has_clear_sky(self) -> bool:
        return self.clear_sky is not None

    @property
    def has_plant_curve(self) -> bool:
        """Whether its reference curve is fitted to each plant's own output."""
        return self.follows_sun and self.has_capacity

    @property
    def non_negative(self) -> bool:
        return self.floor == "zero"

    def lower_bound(self, smallest: np.ndarray | float = np.nan) -> np.ndarray:
        """Zero or minus infinity, given the smallest value that was measured."""
        bounded = {"zero": True, "none": False, "if_never_negative": smallest >= 0, "if_seen": smallest == 0}
        return np.where(bounded[self.floor], 0, -np.inf)


_irradiance = functools.partial(
    Quantity,
    units="W m-2",
    unit_label="W/m²",
    converts_as="ghi",
    follows_sun=True,
    driver="irradiance",
    floor="zero",
    kriged_as="clear_sky_index",
    stuck_check="radiometer",
    zero_is_natural=True,
)
_plant = functools.partial(
    Quantity,
    units="MW",
    converts_as="load",
    has_capacity=True,
    floor="zero",
    valid_range=("plant_minimum", "plant_maximum"),
    zero_is_natural=True,
)
# The BSRN limits are those of Long and Dutton, BSRN Global Network recommended QC tests, V2.0.
_TABLE = (
    _irradiance(
        "ghi",
        "global horizontal irradiance",
        clear_sky="ghi",
        standard_name="surface_downwelling_shortwave_flux_in_air",
        clear_sky_standard_name="surface_downwelling_shortwave_flux_in_air_assuming_clear_sky",
        bsrn_limits=(BsrnLimit(1.5, 1.2, 100), BsrnLimit(1.2, 1.2, 50)),
        peaks_at_clear_sky=True,
    ),
    _irradiance(
        "dni",
        "direct normal irradiance",
        clear_sky="dni",
        standard_name="surface_direct_along_beam_shortwave_flux_in_air",
        bsrn_limits=(BsrnLimit(1, 0, 0), BsrnLimit(0.95, 0.2, 10)),
        on_horizontal=False,
        zero_under_cloud=True,
    ),
    _irradiance(
        "dhi",
        "diffuse horizontal irradiance",
        clear_sky="dhi",
        standard_name="surface_diffuse_downwelling_shortwave_flux_in_air",
        clear_sky_standard_name="surface_diffuse_downwelling_shortwave_flux_in_air_assuming_clear_sky",
        bsrn_limits=(BsrnLimit(0.95, 1.2, 50), BsrnLimit(0.75, 1.2, 30)),
        # Bright cloud scatters several times as much light as a clear sky does.
        max_index=10.0,
        daylight=20.0,
    ),
    Quantity(
        "wind_speed",
        "wind speed",
        "m s-1",
        "wind_speed",
        unit_label="m/s",
        driver="wind",
        floor="zero",
        stuck_check="anemometer",
        valid_range=(0, "wind_maximum"),
        zero_is_natural=True,
    ),
    Quantity(
        "temperature",
        "air temperature",
        "degC",
        "air_temperature",
        unit_label="°C",
        floor="none",
        stuck_check="any_value",
        valid_range=("temperature_minimum", "temperature_maximum"),
        zero_is_natural=True,
    ),
    Quantity(
        "load",
        "electric load",
        "MW",
        follows_local_clock=True,
        period="7D",
        floor="if_never_negative",
        stuck_check="any_value",
    ),
    _plant("pv_power", "photovoltaic power", follows_sun=True, driver="irradiance", stuck_check="pv"),
    _plant("wind_power", "wind power", driver="wind", stuck_check="turbines"),
)
QUANTITIES = {quantity.name: quantity for quantity in _TABLE}
# The quantity that a file is taken to hold when nothing says otherwise.
DEFAULT_QUANTITY = QUANTITIES["ghi"]


def quantity_for(name: object) -> Quantity:
    """The table's entry for a variable's name, or an entry that assumes nothing."""
    return QUANTITIES.get(str(name)) or Quantity(str(name), str(name))


def clip_to_physical_limits(
    values: np.ndarray,
    quantity: Quantity,
    *,
    smallest: np.ndarray | float = np.nan,
    largest: np.ndarray | float = np.nan,
    capacity: np.ndarray | float = np.nan,
    ceiling: np.ndarray | float = np.nan,
    dark: np.ndarray | bool = False,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Clip forecasts or estimates to what the quantity can be. NaN stays NaN.

    The keywords broadcast against ``values``, and NaN in them means unknown. ``smallest`` and ``largest``
    were measured. A plant is limited by its ``capacity``, or by ``largest`` if that is plainly higher.
    ``ceiling`` is the limit where no capacity is known. What follows the sun is zero where it is ``dark``.

    >>> clip_to_physical_limits(np.array([-1.0, 20, 70]), quantity_for("wind_power"), capacity=50)
    array([ 0., 20., 50.])
    """
    if quantity.has_capacity:
        rating = np.where(largest > ABOVE_CAPACITY * capacity, largest, capacity)
        ceiling = np.where(capacity > 0, rating, ceiling)
    if quantity.follows_sun and np.any(dark):
        ceiling = np.where(dark, 0, ceiling)
    # NumPy compares with a row much faster than with one number.
    floor = quantity.lower_bound(smallest) + np.zeros(values.shape[-1:])
    clipped = np.maximum(values, floor, out=out, dtype=values.dtype)
    if not np.isnan(ceiling).all():
        np.minimum(clipped, np.where(np.isnan(ceiling), np.inf, ceiling), out=clipped)
    return clipped
