"""The regressions on covariates and on weather, timed beside LightGBM on the same inputs."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import cyclogrid as cg
from benchmarks import speed
from benchmarks.boosting import HORIZONS, boosted_forecast, boosted_quantiles
from benchmarks.data import GEFCOM_ENDS, TEST, TRAIN, RealData
from benchmarks.speed import Rows, _row, _timed
from cyclogrid.prepare.weather import WeatherSource

COLUMNS = speed.COLUMNS
DECILES = np.arange(1, 10) / 10


def combined_speed(data: RealData) -> Rows:
    network = data.with_covariates

    def ours() -> xr.DataArray:
        with threadpool_limits(1):
            model = cg.fit(network.sel(time=TRAIN), methods="combined_regression", horizons=HORIZONS)
            return cg.forecast(model, network.sel(time=slice("2023-11-29", None))).sel(time=TEST).compute()

    (forecast, seconds), (boosted, peer_seconds) = _timed(ours), boosted_forecast(data, "combined_regression")
    errors = [cg.score(values, network).nrmse.mean("station").values[0] for values in (forecast, boosted)]
    agreement = "nRMSE " + " against ".join(", ".join(f"{error:.4f}" for error in row) for row in errors)
    yield _row("`combined_regression`, 3 horizons", "LightGBM", seconds, peer_seconds, 20, agreement)


def weather_speed(data: RealData) -> Rows:
    (power, runs), (trained, _) = data.gefcom("wind"), GEFCOM_ENDS["wind"]
    farms = WeatherSource().updated(runs, train=power).added_to(power.chunk(station=5)).persist()
    test = farms.isel(time=farms.time > np.datetime64(trained))

    def ours() -> tuple[xr.Dataset, np.ndarray]:
        with threadpool_limits(1):
            train = farms.sel(time=slice(trained))
            model = cg.fit(train, methods="weather_regression", horizons="1h", levels=DECILES).compute()
            return model, cg.forecast_quantiles(model, test).values[0, 0]

    (model, quantiles), seconds = _timed(ours)
    boosted, peer_seconds = boosted_quantiles(model, farms.compute())
    levels, errors = (
        DECILES[:, np.newaxis, np.newaxis],
        test.wind_power.values - np.array([quantiles, boosted]),
    )
    loss, peer_loss = np.nanmean(np.maximum(levels * errors, (levels - 1) * errors), axis=(1, 2, 3))
    agreement = f"pinball loss {loss:.5f} against {peer_loss:.5f}"
    yield _row("`weather_regression`, 10 farms, 9 levels", "LightGBM", seconds, peer_seconds, 20, agreement)


CASES = (combined_speed, weather_speed)
