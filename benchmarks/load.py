"""``calendar_regression`` on real load, beside LightGBM. Observed temperature stands in for its forecast."""

import numpy as np
import pandas as pd
import xarray as xr

import cyclogrid as cg
from benchmarks import accuracy
from benchmarks.accuracy import Rows, _judged, _listed
from benchmarks.data import RealData

COLUMNS = accuracy.COLUMNS
HOURS = (24, 168)
# The file, its zone and holidays, the first local hour of the test, and the targets and aims of MAPE in %.
SYSTEMS = {
    "Victoria": ("victoria", "Australia/Melbourne", "AU-VIC", "2014-01-01", (2.35, 2.85), (2.1, 2.6)),
    "GEFCom2012, ten zones": ("gefcom2012", "UTC", "US", "2007-07-01", (4.5, 5.1), (4.2, 4.8)),
}
BOOSTING = {"objective": "l1", "learning_rate": 0.05, "num_leaves": 31, "seed": 0, "verbose": -1}


def load_accuracy(data: RealData) -> Rows:
    for where, (name, zone, holidays, start, targets, aims) in SYSTEMS.items():
        path, score = data.path(f"load/{name}.csv.gz"), "MAPE in % at 24, 168 h"
        network = cg.read(path, variable="load", timezone=zone, weather_columns="temperature").compute()
        training = network.time < np.datetime64(start)
        observed = network["load"].where(~training & (network["load"] > 0))

        def mape(forecast: xr.DataArray, observed: xr.DataArray = observed) -> np.ndarray:
            return 100 * abs(forecast / observed - 1).mean("time").mean("station").values.ravel()

        settings = {"methods": "calendar_regression", "horizons": "24h,168h", "holidays": holidays}
        model = cg.fit(network.sel(time=training), weather_lead="168h", levels=[0.1, 0.9], **settings)
        ours = mape(cg.forecast(model, network))
        target = _judged(f"at most {_listed(targets, 'g')}", all(ours <= targets))
        aim = _judged(f"aim {_listed(aims, 'g')}", all(ours <= aims))
        yield where, "`calendar_regression`", score, _listed(ours, ".2f"), f"{target}; {aim}"
        low, high = cg.forecast_quantiles(model, network).transpose("quantile", ...)
        inside = ((low <= observed) & (observed <= high)).where(observed.notnull()).mean(["station", "time"])
        yield (
            where,
            "`calendar_regression`",
            "coverage of the 80% interval",
            _listed(inside.values[0], ".0%"),
            "",
        )
        bare = network[["load"]].assign_attrs(weather_columns="")
        errors = mape(cg.forecast(cg.fit(bare.sel(time=training), **settings), bare))
        yield where, "`calendar_regression`, no temperature", score, _listed(errors, ".2f"), ""
        boosted = [
            [_boosted(network.isel(station=row), zone, holidays, training.values, lag) for lag in HOURS]
            for row in range(network.sizes["station"])
        ]
        peer = mape(xr.DataArray(np.array(boosted), dims=("station", "horizon", "time")))
        target = _judged("above `calendar_regression`", all(peer > ours))
        yield where, "LightGBM, same inputs", score, _listed(peer, ".2f"), target


def _boosted(station: xr.Dataset, zone: str, code: str, training: np.ndarray, lag: int) -> np.ndarray:
    """Trees on calendar, temperature and past load. Held-out training weeks set their number."""
    import holidays
    import lightgbm

    local = (
        (station.indexes["time"] - pd.Timedelta("1h")).tz_localize("UTC").tz_convert(zone).tz_localize(None)
    )
    days_off = pd.DatetimeIndex(list(holidays.country_holidays(*code.split("-"), years=range(2004, 2016))))
    load, warmth = (
        np.log(station["load"].where(station["load"] > 0).to_series()),
        station.temperature.to_series(),
    )
    level = load.ewm(halflife=14 * 24).mean().shift(lag)
    # Trees cannot follow growth, so the load and its past are taken relative to the recent level.
    past = [load.shift(lag), load.shift(lag + 1), load.rolling(24, 1).mean().shift(lag), load.shift(168)]
    past += [pd.concat([load.shift(lag + 24 * n) for n in range(7)], axis=1).mean(axis=1)]
    past += [pd.concat([load.shift(168 * n) for n in range(1, 5)], axis=1).mean(axis=1)]
    columns = [each - level for each in past] + [local.hour, local.day_of_week, local.day_of_year]
    columns += [(local.normalize() + pd.Timedelta(days=shift)).isin(days_off) for shift in (-1, 0, 1)]
    columns += [warmth, warmth.rolling(24, 1).max(), warmth.rolling(24, 1).min(), warmth.shift(lag)]
    columns += [warmth.ewm(span=2 * hours).mean() for hours in (2, 8, 30, 100)]
    columns += [warmth.ewm(halflife=14 * 24).mean().shift(lag), warmth.shift(168)]
    inputs, target = np.column_stack(columns).astype(float), (load - level).to_numpy()
    known = training & np.isfinite(target)
    held = known & (np.arange(target.size) // (14 * 24) % 5 == 0)
    kept, valid, whole = (
        lightgbm.Dataset(inputs[rows], target[rows]) for rows in (known & ~held, held, known)
    )
    stop = lightgbm.early_stopping(50, verbose=False)
    trees = lightgbm.train(BOOSTING, kept, 2000, valid_sets=[valid], callbacks=[stop]).best_iteration
    return np.exp(level.to_numpy() + lightgbm.train(BOOSTING, whole, trees).predict(inputs))


CASES = (load_accuracy,)
