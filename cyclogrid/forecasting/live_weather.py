"""Checks of the weather that a live forecast is given, against the weather that its model was fitted on."""

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY
from cyclogrid.core.errors import listed
from cyclogrid.core.network import time_step
from cyclogrid.core.notes import note
from cyclogrid.prepare.weather_variables import AT_NEIGHBOUR

_VARIABLE = "checked_variable"
_RANGES = {
    "weather_low": "1st percentile of the weather variable in training",
    "weather_high": "99th percentile of the weather variable in training",
    "weather_peak": "5th percentile of the weather variable's daily peak in training",
}


def weather_ranges(inputs: xr.Dataset) -> xr.Dataset:
    """Describe the training weather of a block of stations, for the model to store."""
    names = [name for name in inputs.indexes["weather_variable"] if AT_NEIGHBOUR not in name]
    training = inputs["weather"].sel(weather_variable=names, weather_time=slice(*inputs.time.values[[0, -1]]))
    values, day = training.values[:, :, 0], max(1, DAY // time_step(inputs))
    ranges = np.full((3, *values.shape[:2]), np.nan, np.float32)
    if values.size:
        peaks = np.fmax.reduceat(abs(values), np.arange(0, values.shape[-1], day), axis=-1)
        for cell in map(tuple, np.argwhere(np.isfinite(peaks).any(axis=-1))):
            ranges[:, *cell] = *np.nanquantile(values[cell], [0.01, 0.99]), np.nanquantile(peaks[cell], 0.05)
    variables = {
        name: (("station", _VARIABLE), array, {"long_name": long_name})
        for (name, long_name), array in zip(_RANGES.items(), ranges, strict=True)
    }
    return xr.Dataset(variables, {_VARIABLE: (_VARIABLE, names, {"long_name": "weather variable"})})


def check_weather(
    model: xr.Dataset, recent: xr.Dataset, issue: pd.Timestamp, targets: pd.DatetimeIndex
) -> xr.DataArray | None:
    """Warn of late runs and of blank or rescaled variables. Return each row's run, if runs have a time."""
    step = time_step(recent)
    times = pd.date_range(issue - DAY + step, max(targets[-1], issue + DAY), freq=step, unit="ns")
    runs = recent.drop_dims("time").reindex(weather_time=times).compute()
    delivered = runs["weather_lead"] >= xr.Variable("weather_time", np.asarray((times - issue) // step))
    values = runs["weather"].where(delivered)
    holds = values.notnull().any("weather_variable")
    newest = values.isel(weather_run=holds.argmax("weather_run"))
    covered = holds.any("weather_run").sel(weather_time=targets)
    if not covered.all():
        count = (~covered.all("station")).sum().item()
        note(
            f"At {issue}, no weather run had been delivered for {count} of the "
            f"{targets.size} horizons at {_stations(~covered.all('weather_time'))}. "
            "Those forecasts come from the stations alone. Give the latest run as `weather=`."
        )
    for name in newest.indexes["weather_variable"].intersection(model.indexes.get(_VARIABLE, [])):
        ranges = model[list(_RANGES)].sel({_VARIABLE: name})
        _check_variable(name, newest.sel(weather_variable=name), ranges, covered, DAY // step)

    if "weather_issue_time" not in runs or runs["weather_issue_time"].isnull().all():
        return None
    # A run that lacks the variable which the model leans on most gives way to the run before.
    for leading in (model[name] for name in model.data_vars if str(name).endswith("_leading")):
        leading = leading.rename(weather_input="weather_variable") == 1
        holds = (values.notnull() & leading).any("weather_variable")
    used = (
        runs["weather_issue_time"]
        .isel(weather_run=holds.argmax("weather_run"))
        .where(holds.any("weather_run"))
    )
    return xr.DataArray(
        used.sel(weather_time=targets).transpose(..., "station").values, dims=("horizon", "station")
    )


def _check_variable(
    name: str, values: xr.DataArray, ranges: xr.Dataset, covered: xr.DataArray, day: int
) -> None:
    low, high, peak = (ranges[name] for name in _RANGES)
    is_blank = low.notnull() & (
        2 * (values.isnull() & covered).sum("weather_time") > covered.sum("weather_time")
    )
    if is_blank.any():
        note(
            f"The weather's {name} is blank in the latest run at {_stations(is_blank)}. The forecast there "
            "takes it from an earlier run, or does without. Check the files of `weather=`."
        )
    # Judge the targets, and as many of the last known times as make a whole day.
    from_end = values.notnull()[..., ::-1].cumsum("weather_time")[..., ::-1]
    values = values.where((from_end <= day) | values.weather_time.isin(covered.weather_time))
    margin, count = (high - low).where(high > low) / 2, values.count("weather_time")
    is_outside = 4 * ((values < low - margin) | (values > high + margin)).sum("weather_time") > count
    is_shrunk = (count >= day) & (10 * abs(values).fillna(0).max("weather_time") < peak)
    if (changed := is_outside | is_shrunk).any():
        now, row = values.isel(station=changed.values), int(changed.values.argmax())
        note(
            f"The weather's {name} seems to have changed its unit or scale at {_stations(changed)}. It "
            f"runs from {now[0].min():.4g} to {now[0].max():.4g}, and in training it ran from {low[row]:.4g} "
            f"to {high[row]:.4g}. Do not trust the forecast there, and check the files of `weather=`."
        )


def _stations(marked: xr.DataArray) -> str:
    return listed(marked.station.values[marked.values])
