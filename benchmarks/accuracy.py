"""Errors of the closed-form methods on real data, beside the benchmarks and machine learning."""

from collections.abc import Iterable, Iterator

import pandas as pd
import xarray as xr

import cyclogrid as cg
from benchmarks.boosting import HORIZONS, boosted_forecast
from benchmarks.data import GEFCOM_ENDS, TEST, TRAIN, RealData
from cyclogrid.forecasting.methods import GROUPS

COLUMNS = ("Data", "Method", "Score", "Measured", "Target")
OURS = ["cyclic_regression", "network_regression"]
PAPERS_OPERATORS = [name for name in GROUPS["fast"] if name not in (*OURS, "cyclic_anomaly")]
NRMSE_TARGETS = {"cyclic_regression": (0.241, 0.323, 0.366), "network_regression": (0.231, 0.304, 0.352)}
CRPS_TARGETS, COVERAGE_TARGET, SURFRAD_TARGET = (0.52, 0.36, 0.26), (0.78, 0.82), 0.05
COVARIATE_TARGETS, LEARNED_SKY_TARGETS = (0.028, 0.025, 0.05), (0.255, 0.360, 0.418)
PVOD_TARGETS = (0.0645, 0.086, 0.104, 0.110, 0.110)
# The target, and the loss of the competition's winner.
GEFCOM_LOSSES = {"solar": (0.0127, 0.01213), "wind": (0.0383, 0.03734)}

Rows = Iterator[tuple[str, ...]]


def irradiance(data: RealData) -> Rows:
    network, where = data.southeast68, ("INMET irradiance", "nRMSE at 1, 3, 6 h")
    methods = ["simplified_blend", "cliper", "cyclic_anomaly", "ar", "elm", *OURS]
    nrmse = _means(network.sel(time=TRAIN), network, methods, horizons=HORIZONS).nrmse
    for name, values in zip(methods, nrmse.values, strict=True):
        limits = NRMSE_TARGETS.get(name)
        target = _judged(f"at most {_listed(limits, 'g')}", all(values <= limits)) if limits else ""
        yield where[0], f"`{name}`", where[1], _listed(values, ".4f"), target
    peer = cg.score(boosted_forecast(data)[0], network).nrmse.mean("station").values[0]
    target = _judged("above `network_regression`", all(peer > nrmse.values[-1]))
    yield where[0], "LightGBM, same inputs", where[1], _listed(peer, ".4f"), target


def quantiles(data: RealData) -> Rows:
    network, where = data.southeast68, ("INMET irradiance", "`network_regression`")
    methods = ["network_regression", "ch_peen"]
    means = _means(network.sel(time=TRAIN), network, methods, horizons=HORIZONS, quantiles=True)
    gain, coverage = 1 - means.crps.values[0] / means.crps.values[1], means.coverage_80.values[0]
    target = _judged(f"at least {_listed(CRPS_TARGETS, '.0%')}", all(gain >= CRPS_TARGETS))
    yield *where, "CRPS below `ch_peen`", _listed(gain, ".1%"), target
    low, high = COVERAGE_TARGET
    target = _judged(f"{low:.0%} to {high:.0%}", all((low <= coverage) & (coverage <= high)))
    yield *where, "coverage of the 80% interval", _listed(coverage, ".1%"), target


def covariates(data: RealData) -> Rows:
    network, methods = data.with_covariates, ["network_regression", "combined_regression"]
    without, combined = _means(network.sel(time=TRAIN), network, methods, horizons=HORIZONS).nrmse.values
    where, gain = ("INMET irradiance with covariates", "`combined_regression`"), 1 - combined / without
    yield *where, "nRMSE at 1, 3, 6 h", _listed(combined, ".4f"), ""
    target = _judged(f"at least {_listed(COVARIATE_TARGETS, '.1%')}", all(gain >= COVARIATE_TARGETS))
    yield *where, "nRMSE below `network_regression`", _listed(gain, ".2%"), target


def learned_sky(data: RealData) -> Rows:
    network, settings = data.southeast68, {"horizons": HORIZONS, "clear_sky": "learned"}
    nrmse = _means(network.sel(time=TRAIN), network, ["cliper"], **settings).nrmse.values[0]
    target = _judged(f"at most {_listed(LEARNED_SKY_TARGETS, '.3f')}", all(nrmse <= LEARNED_SKY_TARGETS))
    yield (
        "INMET irradiance",
        "`cliper`, learned clear sky",
        "nRMSE at 1, 3, 6 h",
        _listed(nrmse, ".4f"),
        target,
    )


def gefcom(data: RealData) -> Rows:
    for track, (limit, winner) in GEFCOM_LOSSES.items():
        (network, weather), (trained, last) = data.gefcom(track), GEFCOM_ENDS[track]
        settings = {"methods": "weather_regression", "horizons": "1h..24h", "levels": 99, "weather": weather}
        model = cg.fit(network.sel(time=slice(trained)), **settings)
        scores = cg.backtest(
            model, network.sel(time=slice(last)), issue_times="00:00", refit="monthly", all_hours=True
        ).compute()
        assert scores.n.sum() > 0.99 * 8760 * network.sizes["station"]
        loss = scores.pinball.weighted(scores.n).mean().item()
        target = _judged(f"at most {limit}", loss <= limit) + f"; the winner had {winner}"
        yield f"GEFCom2014 {track}", "`weather_regression`", "pinball loss, all hours", f"{loss:.5f}", target


def pvod(data: RealData) -> Rows:
    network, methods = (
        data.pvod,
        ["cliper", "network_regression", "weather_regression", "combined_regression"],
    )
    settings = {"horizons": "15min,1h,3h,6h,24h", "weather_lead": "24h"}
    errors = _means(
        network.sel(time=slice("2019-02")), network, methods, **settings
    ).rmse_over_capacity.values
    target = _judged(f"at most {_listed(PVOD_TARGETS, 'g')}", all(errors[-1] <= PVOD_TARGETS))
    for name, values in zip(methods, errors, strict=True):
        score = "RMSE over capacity at 15 min, 1, 3, 6, 24 h"
        yield "PVOD", f"`{name}`", score, _listed(values, ".4f"), target * (name == methods[-1])


def surfrad(data: RealData) -> Rows:
    network = data.surfrad
    model = cg.fit(network.sel(time="2023"), methods="cliper,cyclic_regression", horizons="15min")
    published = cg.read_forecasts(data.path("surfrad/published-forecasts.csv.gz"))
    skill = cg.backtest(model, network, test=TEST, forecasts=published).skill.mean("station").squeeze()
    for name, value in skill.to_series().drop(["cliper", "CLIPER"]).sort_values().items():
        ours = name in OURS
        target = _judged(f"at least {SURFRAD_TARGET:.1%}", value >= SURFRAD_TARGET) if ours else ""
        label = f"`{name}`" if ours else f"{name}, published"
        yield "SURFRAD", label, "skill over `cliper` at 15 min", f"{value:.2%}", target


def wind(data: RealData) -> Rows:
    return _against_the_paper("INMET wind", data.wind.sel(time=TRAIN), data.wind, "1D")


def aep(data: RealData) -> Rows:
    last_year = data.load.indexes["time"][-1] - pd.DateOffset(years=1)
    return _against_the_paper("AEP load", data.load.sel(time=slice(last_year)), data.load, "7D")


def _against_the_paper(where: str, train: xr.Dataset, network: xr.Dataset, period: str) -> Rows:
    methods, score = [*PAPERS_OPERATORS, "cyclic_regression"], "nRMSE at 1 to 6 h"
    nrmse = _means(train, network, methods, horizons="1h..6h", period=period).nrmse.values
    best, ours = nrmse[:-1].min(axis=0), nrmse[-1]
    yield where, "best operator of the paper", score, _listed(best, ".3f"), ""
    yield where, "`cyclic_regression`", score, _listed(ours, ".3f"), _judged("lower", all(ours < best))


def _means(train: xr.Dataset, network: xr.Dataset, methods: list[str], **settings: object) -> xr.Dataset:
    model = cg.fit(train, methods=methods, **settings).compute()
    return cg.backtest(model, network).compute().mean("station")


def _listed(values: Iterable[float], style: str) -> str:
    return ", ".join(format(value, style) for value in values)


def _judged(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else 'missed'}"


CASES = (irradiance, quantiles, covariates, learned_sky, gefcom, pvod, surfrad, wind, aep)
