"""Chronos-2, a pretrained foundation model, beside cyclogrid's methods on INMET's irradiance.

It runs through `cg.from_function`, with the clear sky as a known covariate. The first run downloads it.
"""

import functools
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import cyclogrid as cg
from benchmarks.data import TEST, TRAIN, RealData

COLUMNS = ("Method", "nRMSE at 1, 3, 6 h", "Skill, 95 % interval", "CRPS, W/m²", "80 % interval covers")
HORIZONS = "1h,3h,6h"
OURS = ["cliper", "cyclic_regression", "network_regression"]
CONTEXTS = ("7D", "14D", "28D", "56D")
TRIAL_ISSUES, TEST_ISSUES = 18, 36

Rows = Iterator[tuple[str, ...]]


@functools.cache
def _pipeline():
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


class Chronos:
    """Forecasts each station alone, or all of them ``across`` one batch, in which they share information."""

    def __init__(self, across: bool) -> None:
        self.across, self.answers = across, {}

    def quantiles(self, past: xr.Dataset, ahead: xr.Dataset) -> xr.DataArray:
        # A call is slow, and the mean and the quantiles are scored as two methods.
        if (key := (past.time.values[-1], past.ghi.shape)) not in self.answers:
            series = [
                {"target": ghi, "past_covariates": {"sky": before}, "future_covariates": {"sky": after}}
                for ghi, before, after in zip(
                    past.ghi.values, past.clear_sky.values, ahead.clear_sky.values, strict=True
                )
            ]
            answers = _pipeline().predict(series, ahead.sizes["time"], cross_learning=self.across)
            self.answers[key] = np.concatenate(answers)
        levels = {"quantile": _pipeline().quantiles}
        return xr.DataArray(self.answers[key], levels, ("station", "quantile", "time"))

    def mean(self, past: xr.Dataset, ahead: xr.Dataset) -> xr.DataArray:
        """The RMSE rewards the mean, where the median would put the model at a disadvantage."""
        return self.quantiles(past, ahead).integrate("quantile") / np.ptp(_pipeline().quantiles)


ALONE, ACROSS = Chronos(across=False), Chronos(across=True)


def issue_times(year: str, count: int) -> pd.DatetimeIndex:
    """Days spread through the year, at hours from which all three targets fall by day."""
    days = pd.date_range(f"{year}-01-05", f"{year}-12-27", count).normalize()
    return days + pd.to_timedelta(10 + np.arange(count) % 6, "h")


def chronos(data: RealData) -> Rows:
    network = data.southeast68.compute()
    context, trials = _choose_context(network.isel(station=slice(None, None, 4)).sel(time=TRAIN))
    for name, nrmse in trials.items():
        yield f"Chronos-2 on 2023, context {name}", f"{nrmse:.4f}, over all three", "", "", ""
    methods = [
        cg.from_function(getattr(model, output), name=f"Chronos-2 {setup} {output}", context=context)
        for setup, model in (("alone", ALONE), ("across", ACROSS))
        for output in ("mean", "quantiles")
    ]
    issues, train = issue_times(TEST, TEST_ISSUES), network.sel(time=TRAIN)
    model = cg.fit(train, methods=[*OURS, *methods], horizons=HORIZONS)
    scores = cg.backtest(model, network, issue_times=issues, intervals=True)
    # Left lazy, the ranks that only scenarios need are dropped before they cost a hundred calls.
    model = cg.fit(train.chunk(), methods=[*OURS, *methods[1::2]], horizons=HORIZONS, quantiles=True)
    model = model.drop_dims("training_issue").compute()
    spread = cg.backtest(model, network, issue_times=issues).mean(["station", "horizon"])
    spread = spread.reindex({"method": scores["method"]})
    for name, row in cg.rank(scores).to_pandas().iterrows():
        nrmse, own = scores.nrmse.sel({"method": name}).mean("station").values, spread.sel({"method": name})
        skill = f"{row.skill:.1%} ({row.skill_low:.1%} to {row.skill_high:.1%}), p = {row.p_value:.3f}"
        errors = ", ".join(f"{value:.3f}" for value in nrmse)
        yield name, errors, skill, f"{own.crps.item():.1f}", f"{own.coverage_80.item():.0%}"


def _choose_context(train: xr.Dataset) -> tuple[str, pd.Series]:
    methods = [cg.from_function(ALONE.mean, name=context, context=context) for context in CONTEXTS]
    model = cg.fit(train.sel(time="2022"), methods=methods, horizons=HORIZONS)
    scores = cg.backtest(model, train, issue_times=issue_times("2023", TRIAL_ISSUES))
    nrmse = scores.nrmse.mean(["station", "horizon"]).to_series()
    return nrmse.idxmin(), nrmse


def chronos_cost(data: RealData) -> Rows:
    """CPU seconds for one station and issue time, on one core. Loading the model is not counted."""
    import torch

    network, issues = data.southeast68.compute(), issue_times(TEST, 1)
    torch.set_num_threads(1)
    _pipeline()
    with threadpool_limits(1):
        method = cg.from_function(Chronos(across=True).mean, context="14D")
        model = cg.fit(network.sel(time=TRAIN), methods=[method], horizons=HORIZONS)
        start = time.process_time()
        cg.backtest(model, network, issue_times=issues)
        theirs = (time.process_time() - start) / issues.size
        start = time.process_time()
        cg.backtest(cg.fit(network.sel(time=TRAIN), methods=OURS[-1], horizons=HORIZONS), network)
        ours = (time.process_time() - start) / network.time.sel(time=TEST).size
    for name, seconds in (("Chronos-2, context 14D", theirs), (f"{OURS[-1]}, with its fit", ours)):
        yield name, f"{seconds / network.sizes['station']:.2g} CPU seconds a forecast", "", "", ""


CASES = (chronos, chronos_cost)
