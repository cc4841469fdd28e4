"""``weather_regression``: forecasts the index from a weather model alone, with one fit for all horizons."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.core.errors import InputError
from cyclogrid.forecasting.methods.block import Block, fitted_rows, labelled
from cyclogrid.forecasting.methods.history import thin_evenly
from cyclogrid.forecasting.methods.quantiles import fit_ch_peen
from cyclogrid.forecasting.methods.regression.features import relative_scale
from cyclogrid.forecasting.methods.regression.index_forecast import IndexForecast, clip_index, fit_spread
from cyclogrid.forecasting.methods.regression.nwp_runs import (
    OTHER_INPUTS,
    TRANSFORMS,
    InputScaler,
    NwpRuns,
    WeatherInputs,
)
from cyclogrid.forecasting.methods.regression.rbf import FOLDS, RbfRegression
from cyclogrid.forecasting.methods.regression.spread import Spread
from cyclogrid.reading.weather.runs import SPREAD

# A longer training period is thinned evenly.
MAX_SAMPLES = 30_000
MIN_SAMPLES = 50
# Cross-validation folds are spells of up to two weeks, shortened so that the record has at least ten.
_FOLD_DAYS, _LEAST_SPELLS = 14, 10
_INPUT, _FOLD = "weather_input", "left_out_fold"
_LAYOUT = {
    "origin": ((_INPUT,), "code of the neighbour that the input is from"),
    "lowest": ((_INPUT,), "lowest value that is taken for sound"),
    "highest": ((_INPUT,), "highest value that is taken for sound"),
    "treatment": ((_INPUT,), "what is done to the variable"),
    "leading": ((_INPUT,), "whether the variable is also read beside the target"),
    "mean": ((_INPUT,), "training mean of the input"),
    "deviation": ((_INPUT,), "training deviation of the input"),
    "relevance": ((_INPUT,), "weight of the standardised input in the distance to a bump"),
    "centre": (("bump", _INPUT), "standardised inputs at the centre of the bump"),
    "intercept": ((_FOLD,), "constant of the index"),
    "slope": ((_FOLD, _INPUT), "index for each deviation of the input"),
    "height": ((_FOLD, "bump"), "index that the bump adds at its centre"),
}


class Estimates(NamedTuple):
    """One station's forecast of the index, and its inputs, for each case of `NwpRuns`."""

    row: int
    case_of: np.ndarray
    """The case on (lag, time), and -1 where no run had been delivered."""
    estimate: np.ndarray
    inputs: np.ndarray
    ensemble_spread: np.ndarray
    """The standardised spread of each variable of an ensemble, on (variable, case)."""


def fit(block: Block) -> xr.Dataset:
    if "weather" not in block.inputs:
        raise InputError(
            "weather_regression needs a weather model's forecasts. Give `weather=`, or `weather_columns=` "
            "with `weather_lead=`."
        )
    return fit_estimates(block, with_spread=bool(block.setup.quantiles)).merge(fit_ch_peen(block))


def fit_estimates(block: Block, *, with_spread: bool = False) -> xr.Dataset:
    names = block.inputs.indexes["weather_variable"].tolist()
    inputs, stations = [*names, *OTHER_INPUTS], len(block.values)
    blank = (*InputScaler.blank(len(inputs)), *RbfRegression.blank(len(inputs)))
    arrays = [np.repeat(array[np.newaxis], stations, axis=0) for array in blank]
    fold_days = np.ones(stations, np.int32)
    runs, spreads = NwpRuns(block, block.lags), dict[tuple[int, ...], Spread]()
    for row in fitted_rows(block):
        origin = np.pad(block.inputs["weather_origin"].values[row], (0, len(OTHER_INPUTS)))
        terms, observed = WeatherInputs(runs, row, names, origin), block.scaling.index[row]
        measured = np.isfinite(observed[runs.targets])
        scaler = terms.fit_scaler(np.flatnonzero(measured))
        cases = np.flatnonzero(measured & terms.has_weather(scaler))
        if cases.size < MIN_SAMPLES:
            continue
        times = block.times[np.unique(runs.targets[cases])]
        fold_days[row] = np.clip(times.normalize().nunique() // _LEAST_SPELLS, 1, _FOLD_DAYS)
        hours = times.size * min(1, block.cycle.step / HOUR)
        cases = cases[thin_evenly(cases.size, MAX_SAMPLES)]
        targets, values = runs.targets[cases], terms.standardise(scaler, cases)
        weight, fold = relative_scale(block, row)[targets], _fold(block.times[targets], fold_days[row])
        rbf = RbfRegression.fit(values, observed[targets], weight * hours / weight.sum(), fold)
        for array, fitted in zip(arrays, (*scaler, *rbf), strict=True):
            array[row] = fitted
        if with_spread:
            index = clip_index(rbf.predict(values, fold), block)
            spreads[row,] = fit_spread(IndexForecast(row, 0, targets, index, values.T), block)
    coefficients = xr.Dataset(
        {
            name: labelled(("station", *dims), array, long_name)
            for (name, (dims, long_name)), array in zip(_LAYOUT.items(), arrays, strict=True)
        },
        {_INPUT: (_INPUT, inputs, {"long_name": "input of the weather regression"})},
    )
    coefficients["treatment"].attrs |= {
        "flag_values": np.arange(3, dtype=np.int8),
        "flag_meanings": TRANSFORMS,
    }
    last = np.full(stations, block.times[-1].timestamp())
    coefficients["trained_until"] = labelled(("station",), last, "end of training, in seconds since 1970")
    coefficients["fold_days"] = labelled(("station",), fold_days, "days in a row that share a fold")
    if with_spread:
        return coefficients.merge(Spread.to_dataset(spreads, {"station": stations}, inputs, "weather"))
    return coefficients


def predict_index(coefficients: xr.Dataset, block: Block) -> Iterator[IndexForecast]:
    for row, case_of, index, inputs, _ in estimates(coefficients, block, block.lags):
        for lead, cases in enumerate(case_of):
            targets = np.flatnonzero(cases >= 0)
            yield IndexForecast(row, lead, targets, index[cases[targets]], inputs[cases[targets]].T)


def estimates(coefficients: xr.Dataset, block: Block, lags: np.ndarray) -> Iterator[Estimates]:
    """Yield the forecasts of each fitted station, or nothing if there is no weather.

    Targets in the training period get out-of-fold forecasts. The quantiles and ``combined_regression``
    are fitted to these, and so see errors of a realistic size.
    """
    if "weather" not in block.inputs or "height" not in coefficients:
        return
    runs, names = NwpRuns(block, lags), weather_variables(coefficients)
    arrays = {name: coefficients[name].values for name in _LAYOUT}
    times = block.times[runs.targets]
    in_ensemble = [names.index(name) for name in ensemble_spreads(coefficients)]
    for row in fitted_rows(block):
        scaler = InputScaler(*(arrays[name][row] for name in InputScaler._fields))
        rbf = RbfRegression(*(arrays[name][row] for name in RbfRegression._fields))
        terms = WeatherInputs(runs, row, names, scaler.origin)
        terms.mask_outliers(scaler)
        usable = terms.has_weather(scaler) & (block.scaling.scale[row, runs.targets] > 0)
        cases = np.flatnonzero(usable)
        seen = times[cases] <= pd.Timestamp(coefficients["trained_until"].values[row], unit="s")
        fold = np.where(seen, _fold(times[cases], max(1, coefficients["fold_days"].values[row])), FOLDS)
        inputs = terms.standardise(scaler, cases)
        parts = np.array_split(np.arange(cases.size), 1 + cases.size // MAX_SAMPLES)
        index = np.concatenate([rbf.predict(inputs[part], fold[part]) for part in parts])
        number = np.append(np.where(usable, usable.cumsum() - 1, -1), -1)
        yield Estimates(row, number[runs.case_of], clip_index(index, block), inputs, inputs[:, in_ensemble].T)


def weather_variables(model: xr.Dataset) -> list[str]:
    return list(model.indexes.get(_INPUT, []))[: -len(OTHER_INPUTS)]


def ensemble_spreads(model: xr.Dataset) -> list[str]:
    return [name for name in weather_variables(model) if name.endswith(SPREAD)]


def _fold(times: pd.DatetimeIndex, days: int) -> np.ndarray:
    return (times.values - np.datetime64(0, "s")) // (int(days) * DAY).to_timedelta64() % FOLDS
