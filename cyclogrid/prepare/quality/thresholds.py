"""The settings of quality control."""

import json
import math
import numbers
from dataclasses import asdict, dataclass, fields

from cyclogrid.core.errors import InputError
from cyclogrid.core.quantities import BsrnLimit

_SIGNED = ("physical_minimum", "rare_minimum", "temperature_minimum", "temperature_maximum", "plant_minimum")
# The upper bounds on runs keep the history that a live forecast needs within two weeks.
_RANGES = {
    "run_samples": (3, 24),
    "run_hours": (0, 72),
    "other_run_hours": (0, 72),
    "calm_days": (1, 14),
    "dark_index": (0, 1),
    "dark_days": (1, math.inf),
    "night_zenith": (90, 180),
    "clock_shift_days": (1, math.inf),
    "scale_low": (0, 0.99),
    "scale_high": (1.01, math.inf),
    "scale_change": (0.01, math.inf),
    "neighbours": (1, 100),
    "usable_fraction": (0, 1),
    "faulty_fraction": (0, 1),
}
_ORDERED = (
    ("temperature_minimum", "temperature_maximum"),
    ("night_offset", "night_signal"),
    ("plant_minimum", "plant_maximum"),
)


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """The thresholds of every check. Irradiances are in W/m².

    Parameters
    ----------
    **thresholds : float or int
        Any of the fields below; the manual's page on quality control explains each with its check.

    Examples
    --------
    >>> Thresholds(usable_fraction=0.9).usable_fraction
    0.9
    """

    # The BSRN limits of GHI run from the minimum to factor · S · cos(zenith)^1.2 + margin.
    physical_minimum: float = -4.0
    physical_factor: float = 1.5
    physical_margin: float = 100.0
    rare_minimum: float = -2.0
    rare_factor: float = 1.2
    rare_margin: float = 50.0

    run_hours: float = 2.0
    run_samples: int = 4
    run_minimum: float = 20.0
    line_tolerance: float = 1.0

    night_zenith: float = 100.0
    night_offset: float = 10.0
    night_signal: float = 60.0

    # Clock shifts: noted from so many minutes, and rejected if they also reach so many steps.
    clock_shift_minutes: float = 40.0
    clock_shift_steps: float = 1.5
    clock_shift_days: int = 3

    # A dark spell: so many days on which no sample passes this share of clear sky.
    dark_index: float = 0.15
    dark_days: int = 10

    # A sensor's scale, as a ratio to clear sky and to its neighbours.
    scale_low: float = 0.78
    scale_high: float = 1.2
    scale_change: float = 0.12
    neighbours: int = 8
    neighbour_kilometres: float = 300.0

    # Quantities other than irradiance; wind in m/s and temperature in °C.
    other_run_hours: float = 48.0
    wind_calm: float = 1.0
    calm_days: float = 10.0
    wind_maximum: float = 75.0
    temperature_minimum: float = -90.0
    temperature_maximum: float = 60.0

    # A plant's output, as a share of its capacity.
    plant_minimum: float = -0.1
    plant_maximum: float = 1.5

    # In each period: the share of daytime that a station needs, and of its samples that may be flagged.
    usable_fraction: float = 0.4
    faulty_fraction: float = 0.2
    usable_samples: int = 10

    def bsrn_limits(self, physical: BsrnLimit, rare: BsrnLimit) -> list[BsrnLimit]:
        """A quantity's own limits, with any factor or margin that the user has changed."""

        def choose(name: str, own: float) -> float:
            return own if getattr(self, name) == getattr(Thresholds, name) else float(getattr(self, name))

        return [
            BsrnLimit(choose(f"{kind}_factor", factor), exponent, choose(f"{kind}_margin", margin))
            for kind, (factor, exponent, margin) in (("physical", physical), ("rare", rare))
        ]

    def to_json(self) -> str:
        return json.dumps(asdict(self), default=lambda number: number.item())

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value, whole = field.name, getattr(self, field.name), field.type is int
            least, most = _RANGES.get(name, (-math.inf if name in _SIGNED else 0, math.inf))
            numeric = isinstance(value, numbers.Integral if whole else numbers.Real)
            if isinstance(value, bool) or not numeric or not least <= value <= most:
                bounds = f" from {least} to {most}" if most < math.inf else f" of at least {least}"
                raise InputError(
                    f"The quality threshold {name} cannot be {value!r}. "
                    f"Give a {'whole ' * whole}number{bounds * (name not in _SIGNED)}."
                )
        for lower, upper in _ORDERED:
            if getattr(self, lower) > getattr(self, upper):
                raise InputError(f"The quality threshold {lower} exceeds {upper}. Change one of them.")
