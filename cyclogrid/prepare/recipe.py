"""The recipe: the preprocessing of a network before a method sees it (sun, outages, flags and weather).

A model stores its recipe. Fits, backtests, studies and live forecasts all apply it, so that the same data
give the same numbers by every route.
"""

import contextlib
import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from cyclogrid.core.durations import format_duration, parse_duration
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import check_network, clock, flag_bits, quantity_of, time_step, variable_name
from cyclogrid.core.notes import note
from cyclogrid.core.paths import PathName, as_path
from cyclogrid.core.solar import add_sun
from cyclogrid.prepare.outages import add_outages, without_held_hours
from cyclogrid.prepare.quality import Thresholds, quality_control
from cyclogrid.prepare.quality.flags import PHYSICAL_LIMIT, RARE_LIMIT
from cyclogrid.prepare.reference_curves import clear_sky_departure, is_built_in
from cyclogrid.prepare.weather import WeatherSource
from cyclogrid.reading import input_files
from cyclogrid.reading.clear_sky import read_clear_sky
from cyclogrid.reading.schedules import read_holidays, read_outages

# The network's own clear sky, or else the built-in one.
AS_READ = "as read"
LEARNED = "learned"


@dataclass(frozen=True)
class Recipe:
    variable: str
    units: str
    step: pd.Timedelta
    clock: str
    reading: Mapping[str, Any] = field(default_factory=dict)
    """The options with which the tables were read."""
    thresholds: Thresholds | None = None
    """None without quality control."""
    clear_sky: PathName = AS_READ
    """`AS_READ`, `LEARNED`, or the path of clear-sky files."""
    weather: WeatherSource = field(default_factory=WeatherSource)
    holidays: str | None = None
    outages: str | None = None
    """These two hold the text from `read_holidays` and `read_outages`, so a model needs neither file."""

    @classmethod
    def from_network(cls, network: xr.Dataset, **choices: Any) -> Recipe:
        """Record how this network was made, with those further ``choices`` that are not None."""
        variable = variable_name(check_network(network))
        return cls(
            variable,
            network[variable].attrs.get("units", "1"),
            time_step(network),
            clock(network),
            json.loads(network.attrs.get("reading_options", "{}")),
            (_thresholds_of(network) or Thresholds()) if "flags" in network else None,
        ).replace(**choices)

    @classmethod
    def from_model(cls, model: xr.Dataset) -> Recipe:
        attrs = model.attrs
        thresholds = Thresholds(**json.loads(attrs.get("quality_thresholds", "{}")))
        return cls(
            attrs["variable"],
            attrs["variable_units"],
            parse_duration(attrs["step"]),
            attrs["clock"],
            json.loads(attrs.get("reading_options", "{}")),
            thresholds if attrs["quality_controlled"] == "true" else None,
            attrs.get("clear_sky", AS_READ),
            WeatherSource(**json.loads(attrs.get("weather", "{}"))),
            attrs.get("holidays"),
            attrs.get("outages"),
        )

    @property
    def attrs(self) -> dict[str, str]:
        attrs = {
            "variable": self.variable,
            "variable_units": self.units,
            "step": format_duration(self.step),
            "clock": self.clock,
            "reading_options": json.dumps(self.reading),
            "quality_controlled": str(self.thresholds is not None).lower(),
            "quality_thresholds": self.thresholds.to_json() if self.thresholds else None,
            "clear_sky": str(self.clear_sky),
            "weather": self.weather.to_json(),
            "holidays": self.holidays,
            "outages": self.outages,
        }
        return {name: text for name, text in attrs.items() if text is not None}

    def replace(self, **choices: Any) -> Recipe:
        given = {key: value for key, value in choices.items() if value is not None}
        if given.get("clear_sky", LEARNED) not in (LEARNED, AS_READ):
            given["clear_sky"] = as_path(given["clear_sky"]).absolute()
        if "holidays" in given:
            given["holidays"] = read_holidays(given["holidays"])
        if "outages" in given:
            zone = self.reading.get("timezone") or "UTC"
            given["outages"] = read_outages(given["outages"], zone, self.units)
        return dataclasses.replace(self, **given)

    def apply(self, network: xr.Dataset, *, alone: bool = False) -> xr.Dataset:
        """Add what the network lacks of the sun, flags and weather. The result is lazy if the network is.

        ``alone`` is for training data. It flags them anew from themselves alone, since flags that were set
        on a longer record know what came later, and blanks the hours in which a plant was held back.
        """
        self.check(network)
        network = self._add_flags(self.add_known(network), alone)
        if alone and self.outages is not None:
            network = add_outages(network, self.outages, training=True)
        if alone and self.thresholds is not None and quantity_of(network).has_capacity:
            network = without_held_hours(network)
        if self.holidays and self.holidays[0].isdigit():
            _warn_of_years_without_holidays(self.holidays, network)
        return self.weather.added_to(network)

    def add_known(self, network: xr.Dataset) -> xr.Dataset:
        """Add what is known without a measurement: the sun, and the outages."""
        network = self.add_sun(network)
        return network if self.outages is None else add_outages(network, self.outages, training=False)

    def check(self, network: xr.Dataset) -> None:
        """Refuse data of another kind than the recipe's."""
        found = Recipe.from_network(network)
        if found.variable != self.variable:
            raise InputError(
                f"The model forecasts {self.variable}, and the data hold {found.variable}. "
                f'Read the data with `variable="{self.variable}"`.'
            )
        if found.units != self.units and "1" not in (found.units, self.units):
            raise InputError(
                f"The model was fitted on values in {self.units}, and the data are in {found.units}. "
                "Convert them, or fit a new model."
            )
        if found.step != self.step:
            step = format_duration(self.step)
            raise InputError(
                f"The model was fitted at a step of {step}, and the data have a step of "
                f'{format_duration(found.step)}. Read finer data with `step="{step}"`, or fit a new model.'
            )
        # Stamps that state their offset are right on any clock.
        if found.clock != self.clock and (found.clock != "UTC" or "zone_assumed" in network.attrs):
            raise InputError(
                f"The model follows the clock of {self.clock}, and the data were read on that of "
                f'{found.clock}. Read the data with `timezone="{self.clock}"`, or fit a new model.'
            )

    def add_sun(self, network: xr.Dataset) -> xr.Dataset:
        """Add the sun, with the clear sky from the recipe's files if it names any."""
        network = add_sun(network)
        in_place = network["clear_sky"].attrs.get("files") if "clear_sky" in network else None
        if str(self.clear_sky) in (AS_READ, LEARNED, in_place):
            return network
        # A stored model holds only the files' name. Where they are absent, the data may bring the curve.
        if isinstance(self.clear_sky, str) and not _exist(self.clear_sky):
            if "clear_sky" in network and not is_built_in(clear_sky_departure(network)):
                return network
            raise InputError(
                f"The model was fitted with the clear sky of {self.clear_sky}, which is not there. "
                'Give it again, with `clear_sky=` or `columns={"clear_sky": "NAME"}`.'
            )
        curve = read_clear_sky(network, self.clear_sky)
        return network.assign(clear_sky=curve.assign_attrs(files=str(self.clear_sky)))

    def _add_flags(self, network: xr.Dataset, alone: bool) -> xr.Dataset:
        if self.thresholds is None:
            return network
        if "flags" not in network:
            return quality_control(network, thresholds=self.thresholds)
        earlier = _thresholds_of(network)
        # Earlier flags may not have known of a change of capacity.
        same = earlier == self.thresholds and self.outages is None
        if earlier is None or (same and not alone):
            return network
        flags = quality_control(network, thresholds=self.thresholds)["flags"]
        # The limits look at no later sample, so they hold on any stretch of the record.
        kept = PHYSICAL_LIMIT | RARE_LIMIT if same else 0
        return network.assign(flags=flags.copy(data=(flags | flag_bits(network) & kept).data))


def _exist(files: str) -> bool:
    with contextlib.suppress(InputError):
        return bool(input_files(files))
    return False


def _warn_of_years_without_holidays(dates: str, network: xr.Dataset) -> None:
    # A few hours, which a zone or a label can move into another year, do not count.
    first, last = network.indexes["time"][[0, -1]] + pd.to_timedelta([1, -1], "D")
    if years := [year for year in range(first.year, last.year + 1) if f"{year}-" not in dates]:
        note(f"The holidays hold no date in {listed(years)}. Add those years to `holidays=`.")


def _thresholds_of(network: xr.Dataset) -> Thresholds | None:
    """The thresholds that set the flags, or None if the flags are the user's own."""
    recorded = network["flags"].attrs.get("thresholds")
    return None if recorded is None else Thresholds(**json.loads(recorded))
