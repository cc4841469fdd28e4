"""The samples that a report shows beside the scores: a typical station, one week, and significance tests."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.network import scorable
from cyclogrid.core.notes import collect_notes
from cyclogrid.core.tasks import compute
from cyclogrid.forecasting.model import methods_of, setup_of
from cyclogrid.report import wilcoxon_can_decide
from cyclogrid.verify.alignment import match_forecasts
from cyclogrid.verify.backtesting import backtest_forecasts

WEEK = pd.Timedelta(days=7)


def report_samples(
    model: xr.Dataset, network: xr.Dataset, scores: xr.Dataset, forecasts: xr.Dataset | None
) -> dict[str, Any]:
    setup, own, issue_times = setup_of(model), None, scores.attrs.get("issue_times")
    over = functools.partial(backtest_forecasts, model, network, issue_times=issue_times)
    test = network.sel(time=slice(scores.attrs["test_start"], scores.attrs["test_end"]))
    testing = test.indexes["time"]
    if forecasts is not None:
        with collect_notes(mute=True):  # The backtest has given the same warnings.
            matched = match_forecasts(forecasts, test, testing, model.indexes["horizon"], methods_of(model))
        own = matched["forecast"]
    row = _typical_station(scores)
    station = network.isel(station=[row]).compute()
    week = _fullest_week(station, None if own is None else own.isel(station=row), testing)
    training = station.sel(time=slice(model.attrs["training_start"], model.attrs["training_end"]))
    samples: dict[str, Any] = {
        "statistics": cg.phase_statistics(training, period=setup.cycle.period, horizons=setup.horizons),
        "sample": _with_user_forecasts(over(week), own).isel(station=[row]),
    }
    if setup.quantiles:
        samples["sample_quantiles"] = over(week, quantiles=True).isel(station=[row])
    used = np.flatnonzero(scores["used"].values)
    has_test = "block_error" in scores or wilcoxon_can_decide(used.size, scores.sizes["method"])
    if used.size and not has_test:
        every = _with_user_forecasts(over(slice(testing[0], testing[-1])), own)
        samples["pairwise"] = cg.diebold_mariano(every.isel(station=used), network)
    return compute(samples)[0]


def _typical_station(scores: xr.Dataset) -> int:
    """Return the row of the station with the median error, among the used ones that have every method."""
    error = scores["rmse"].mean("horizon").values
    complete = np.isfinite(error).sum(axis=0) + scores.sizes["method"] * scores["used"].values
    rows = np.flatnonzero(complete == complete[np.isfinite(error).any(axis=0)].max())
    return int(rows[np.argsort(error[0, rows], kind="stable")[rows.size // 2]])


def _fullest_week(station: xr.Dataset, own: xr.DataArray | None, testing: pd.DatetimeIndex) -> slice:
    """Return the middle one of the weeks that have nearly the most samples."""
    present = scorable(station).sel(time=testing).notnull().values[0].astype(int)
    if own is not None:
        present *= 1 + 10 * own.notnull().any(["method", "horizon"]).values
    size = min(testing.size, max(7, WEEK // (testing[1] - testing[0])))
    counts = present[: present.size // size * size].reshape(-1, size).sum(axis=1)
    full = np.flatnonzero(counts >= 0.9 * counts.max())
    start = full[full.size // 2] * size
    return slice(testing[start], testing[start + size - 1])


def _with_user_forecasts(forecasts: xr.DataArray, own: xr.DataArray | None) -> xr.DataArray:
    if own is None:
        return forecasts
    parts = [forecasts, own.sel(time=forecasts.time).assign_coords(forecasts.station.coords)]
    return xr.concat(parts, "method", coords="minimal", compat="override", join="exact")
