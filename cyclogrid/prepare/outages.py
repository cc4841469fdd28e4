"""A plant's outages, curtailment and changes of capacity: from a user's table, or from its output.

These are states of the plant and no faults of its meter. So they set no flag, and their hours are scored.
Training leaves them out, and they limit the forecasts.
"""

import functools
import json

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import map_stations
from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import accepted, quantity_of, time_step, variable_name
from cyclogrid.core.notes import note
from cyclogrid.core.solar import site_blocks
from cyclogrid.prepare.quality.runs import held_for, latest_position

_DIMS = ("station", "time")
# A plant is off once it has stayed below this share of its peak for so long. PV counts a high sun only.
_NOTHING, _OFF_IN_SUN, _OFF_IN_WIND, _HIGH_SUN = 0.005, 8 * HOUR, 48 * HOUR, 80.0
# It is curtailed once it has kept within 1 % for so long, at between these shares of what it could give.
_FLAT, _PLATEAU, _PLATEAU_SAMPLES, _LOWEST, _HIGHEST = 0.01, 3 * HOUR, 4, 0.05, 0.9
# A limit is over when the output passes it by this share, or has not reached it for so long.
_EXCESS, _FORGOTTEN = 0.03, 6 * DAY


def add_outages(network: xr.Dataset, outages: str, *, training: bool) -> xr.Dataset:
    """Add ``available``, NaN outside the spans, and ``capacity_share``, the size over the stated one.

    For ``training``, the spans with a limit are blanked, and the rest is scaled to the plant's last size.
    """
    name, rows = (
        variable_name(network),
        pd.DataFrame(json.loads(outages), columns=["id", "start", "end", "limit"]),
    )
    if not quantity_of(network).has_capacity:
        raise InputError(
            f'`outages=` is for plants, not for {name}. Give `variable="pv_power"` or wind_power.'
        )
    rows["number"] = network.indexes["station"].astype(str).get_indexer(rows["id"])
    if training and (rows["number"] < 0).any():
        note(f"The outages name {listed(rows['id'][rows['number'] < 0].unique())}, which the data lack.")
    plants = site_blocks(network).assign(number=("station", np.arange(network.sizes["station"])))
    known = map_stations(functools.partial(_known_block, rows=rows), plants)
    available, share, limited = (known[key].variable for key in ("available", "capacity_share", "limited"))
    if training:
        values, last = network[name].variable, share.isel(time=-1).set_dims(share.sizes)
        network = network.assign({name: values.copy(data=(values * last / share).where(~limited).data)})
        available, share = available.where(share == last), last
    return network.assign(available=available, capacity_share=share)


def _known_block(plants: xr.Dataset, rows: pd.DataFrame) -> xr.Dataset:
    middle = plants.indexes["time"] - time_step(plants) / 2
    available = np.full((plants.sizes["station"], middle.size), np.nan, np.float32)
    share, limited = np.ones_like(available), np.zeros(available.shape, bool)
    for row, (number, rating) in enumerate(
        zip(plants["number"].values, plants["rating"].values, strict=True)
    ):
        # Lasting changes come first, so that a later or a shorter span can override them.
        own = rows[rows["number"] == number].sort_values(
            ["end", "start"], ascending=[False, True], na_position="first"
        )
        for start, end, limit in own[["start", "end", "limit"]].itertuples(index=False):
            span = (
                row,
                middle.slice_indexer(
                    *(None if pd.isna(time) else pd.Timestamp(time) for time in (start, end))
                ),
            )
            if limit > 0 and rating > 0 and (pd.isna(start) or (limit >= rating * share[span]).all()):
                share[span], available[span], limited[span] = limit / rating, limit, False
            else:
                limited[span], available[span] = (
                    True,
                    limit if pd.isna(end) else np.fmin(available[span], limit),
                )
        # A limit that nearly always holds is the plant's normal state.
        limited[row] &= (limited[row].mean() < 0.75) | (available[row] == 0)
    return xr.Dataset(
        {
            "available": (_DIMS, available, {"long_name": "most that the plant can give"}),
            "capacity_share": (_DIMS, share, {"long_name": "capacity over the stated one", "units": "1"}),
            "limited": (_DIMS, limited),
        }
    )


def without_held_hours(train: xr.Dataset) -> xr.Dataset:
    """Blank the hours in which a plant's own output shows that it was off or curtailed."""
    plants = train[["zenith"] if "zenith" in train else []].assign(output=accepted(train))
    template = xr.Dataset({"held": (_DIMS, np.empty((1, train.sizes["time"]), bool))})
    values, held = train[variable_name(train)], map_stations(_held_block, plants, template=template)["held"]
    return train.assign({values.name: values.where(~held.variable).assign_attrs(values.attrs)})


def _held_block(plants: xr.Dataset) -> xr.Dataset:
    from scipy.ndimage import maximum_filter1d

    step, held = time_step(plants), np.zeros(plants["output"].shape, bool)
    for row, values in enumerate(plants["output"].values):
        output, zenith = np.nan_to_num(values), plants["zenith"].values[row] if "zenith" in plants else None
        normal = maximum_filter1d(output, max(1, 30 * DAY // step))
        held[row] = PlantState(
            values, zenith, normal, float(np.quantile(output, 0.999)), step
        ).held_in_hindsight
    return xr.Dataset({"held": (_DIMS, held)})


class PlantState:
    """Finds where one plant was held back: off, or curtailed to a level below its ``normal`` output."""

    def __init__(
        self,
        values: np.ndarray,
        zenith: np.ndarray | None,
        normal: np.ndarray,
        peak: float,
        step: pd.Timedelta,
    ) -> None:
        from scipy.ndimage import maximum_filter1d

        def highest(series: np.ndarray) -> np.ndarray:
            series = np.where(np.isnan(series), np.inf, series)
            return maximum_filter1d(
                series, self.run, origin=(self.run - 1) // 2, mode="constant", cval=np.inf
            )

        self.values, self.step, self.nothing = values, step, _NOTHING * peak
        self.run = max(_PLATEAU_SAMPLES, _PLATEAU // step)
        flat = highest(values) + highest(-values) <= _FLAT * values
        self.curtailed = (
            flat & (values > _LOWEST * peak) & (values < _HIGHEST * highest(np.nan_to_num(normal)))
        )
        # Nights and gaps neither prove an outage nor end it.
        self.seen = ~np.isnan(values) & (True if zenith is None else zenith < _HIGH_SUN)
        self.off_run = max(2, (_OFF_IN_WIND if zenith is None else _OFF_IN_SUN) // step)
        self.off = np.zeros_like(flat)
        self.off[self.seen] = held_for(values[self.seen] <= self.nothing, self.off_run) & (peak > 0)

    @property
    def held_in_hindsight(self) -> np.ndarray:
        off = self.off.copy()
        off[self.seen] = _with_run_before(off[self.seen], self.off_run)
        # The dawns and nights within an outage belong to it.
        off |= off[latest_position(self.seen)] & (self.values <= self.nothing)
        return off | _with_run_before(self.curtailed, self.run)

    def limits(self, lags: np.ndarray) -> np.ndarray:
        """The limit that is expected to hold at each target, on (lag, time), or NaN if there is none.

        A state is carried as far ahead as it has lasted, and to any horizon once it has lasted a day.
        Curtailment at the same time on two days is expected again, until it is passed at any such time.
        """
        size, day = self.values.size, max(1, DAY // self.step)
        limits = np.full((len(lags), size), np.nan, np.float32)
        if not (self.off.any() or self.curtailed.any()):
            return limits
        limit, last, first = self._standing(self.values, self.off | self.curtailed, _FORGOTTEN // self.step)
        lasted = last - first + np.where(self.off[last], self.off_run, self.run)

        def by_day(series: np.ndarray) -> np.ndarray:
            return np.pad(series, (0, -size % day)).reshape(-1, day)

        held = by_day(_with_run_before(self.curtailed, self.run))
        daily, last, first = (
            each.ravel()[:size] for each in self._standing(by_day(self.values), held, _FORGOTTEN.days)
        )
        daily[(last == first) | (self.run > day)] = np.nan
        last_held = last * day + np.arange(size) % day
        last_passed = latest_position(
            np.append(np.zeros(day, bool), self._passes(self.values[day:], daily[:-day]))
        )
        for row, lag in zip(limits, lags, strict=True):
            row[lag:] = np.where(lasted >= min(lag, day), limit, np.nan)[: max(0, size - lag)]
            # A plateau is known only once its run is complete.
            target = np.arange(back := -(-(lag + self.run - 1) // day) * day, size)
            target = target[last_passed[target - lag] < last_held[target - back]]
            row[target] = np.fmin(row[target], daily[target - back])
        return limits

    def _standing(self, values: np.ndarray, held: np.ndarray, memory: int) -> tuple[np.ndarray, ...]:
        """Along the first axis: the limit that stands, and where it was last and first reached."""
        last = latest_position(held)
        level = np.where(last >= 0, np.take_along_axis(values, last, axis=0).clip(min=0), np.nan)
        before = np.concatenate([level[:1] * np.nan, level[:-1]])
        passed = self._passes(values, before)
        stands = (last >= latest_position(passed)) & (latest_position(np.ones_like(held)) - last <= memory)
        goes_on = np.roll(stands, 1, axis=0) & ~np.isnan(before) & ~passed & ~self._passes(before, level)
        return np.where(stands, level, np.nan), last, latest_position(held & ~goes_on)

    def _passes(self, values: np.ndarray, limit: np.ndarray) -> np.ndarray:
        return values > (1 + _EXCESS) * limit + self.nothing


def _with_run_before(ends: np.ndarray, length: int) -> np.ndarray:
    """Mark the whole runs of ``length`` samples that have these ends."""
    return ~held_for(~ends[::-1], length, at_start=True)[::-1]
