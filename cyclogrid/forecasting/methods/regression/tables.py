"""The regressions' inputs as tables with a row for each target, for users and their estimators."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from cyclogrid.core.durations import HOUR
from cyclogrid.forecasting.methods.block import Block, fitted_rows
from cyclogrid.forecasting.methods.regression import weather
from cyclogrid.forecasting.methods.regression.covariates import sensor_terms
from cyclogrid.forecasting.methods.regression.design import Design
from cyclogrid.forecasting.methods.regression.features import NETWORK_TERMS, OWN_TERMS, PRODUCT

# The regressions have coefficients for each hour and station. A table has these columns instead.
_TIME, _PLACE = ("time_of_day", "day_of_cycle"), ("latitude", "longitude")


def feature_names(inputs: xr.Dataset, coefficients: xr.Dataset) -> list[str]:
    """The terms that the inputs allow, then the time and place, then the weather that has coefficients."""
    terms = [*(NETWORK_TERMS if "neighbours" in inputs else OWN_TERMS)]
    terms += sensor_terms(inputs.indexes.get("sensor", []))
    terms.sort(key=lambda term: PRODUCT in term)
    place = _PLACE if "neighbours" in inputs else ()
    return list(dict.fromkeys([*terms, *_TIME, *place, *coefficients.indexes.get("weather_input", [])]))


def feature_tables(
    block: Block, coefficients: xr.Dataset, names: list[str], wanted: np.ndarray
) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
    """Yield each station's row, horizon's position, ``wanted`` targets, and table on (target, feature)."""
    terms, runs = names[: names.index(_TIME[0])], weather.estimates(coefficients, block, block.lags)
    of_weather = coefficients.indexes.get("weather_input")
    for row in fitted_rows(block):
        design, cases = Design(block, slice(row, row + 1), terms, wanted[[row]]), next(runs, None)
        order = np.argsort(design.targets)
        targets = design.targets[order]
        known = [
            block.time_of_day[row, targets] * (block.cycle.step / HOUR),
            (block.phase[targets] - 1) % block.cycle.length // block.cycle.day,
            *(block.inputs["position"].values[row] if _PLACE[0] in names else ()),
        ]
        for lead, matrix in enumerate(design.matrices(np.ones(targets.size))):
            table = np.zeros((targets.size, len(names)), np.float32)
            table[:, : len(terms)] = matrix.T[order]
            for column, values in enumerate(known, len(terms)):
                table[:, column] = values
            if cases is not None and of_weather is not None:
                first, case = len(terms) + len(known), cases.case_of[lead, targets]
                columns = of_weather.get_indexer(names[first:])
                table[case >= 0, first:] = cases.inputs[np.ix_(case[case >= 0], columns)]
            yield row, lead, targets, table
