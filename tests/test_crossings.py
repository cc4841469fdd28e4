"""Features hold where they cross: every quantity, at every stage, lazy or in memory, by every route."""

import functools
import warnings

import numpy as np
import pandas as pd
import pvlib
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import cyclogrid as cg

CAPACITY = 50.0
# The unit, the least and most that is possible, and whether night gives zero. None is taken from the package.
FACTS = {
    "ghi": ("W m-2", 0, 1420, True),
    "dni": ("W m-2", 0, 1420, True),
    "dhi": ("W m-2", 0, 1420, True),
    "pv_power": ("MW", 0, CAPACITY, True),
    "wind_power": ("MW", 0, CAPACITY, False),
    "wind_speed": ("m s-1", 0, 40, False),
    "temperature": ("degC", -25, 5, False),
    "load": ("MW", 100, 1000, False),
    "river_level": ("m", 1, 9, False),
}
TRAIN, TEST = slice(None, "2022-02-09"), slice("2022-02-10", None)
FIT = {"methods": "cyclic_regression,cliper", "horizons": "1h,3h"}
ISSUE = pd.Timestamp("2022-02-14 10:00")


@functools.cache
def simulated(quantity):
    sun = cg.simulate.network(stations=5, days=50, step="1h").compute()
    index = (sun.ghi / sun.clear_sky.where(sun.clear_sky > 20)).clip(0, 1.2)
    weather = index.to_pandas().interpolate(axis=1, limit_direction="both").to_numpy()
    weather = weather + np.random.default_rng(0).normal(0, 0.02, weather.shape)
    split = pvlib.irradiance.erbs(sun.ghi.values, sun.zenith.values, sun.time.dt.dayofyear.values)
    values = {
        "ghi": sun.ghi.values,
        "dni": split["dni"],
        "dhi": split["dhi"],
        "pv_power": (sun.ghi.values / 15).clip(0, CAPACITY),
        "wind_power": (70 * weather - 15).clip(0, CAPACITY),
        "wind_speed": (12 * weather - 2).clip(0),
        "temperature": 10 * weather - 16,
        "load": 400 + 200 * weather,
        "river_level": 3 + 3 * weather,
    }[quantity].astype("f4")
    values[0, 600:680] = np.nan
    attrs = {"units": FACTS[quantity][0]}
    data = xr.Dataset({quantity: (("station", "time"), values, attrs)}, sun.coords, {"simulated": "true"})
    if quantity.endswith("_power"):
        data = data.assign_coords(capacity=("station", np.full(5, CAPACITY), attrs))
    return cg.read(data, variable=quantity).compute(), sun.zenith.reset_coords(drop=True)


def site_beside(network):
    place = {name: network[name].values[1] + 0.01 for name in ("latitude", "longitude", "altitude")}
    return pd.DataFrame(
        [{"station": "site", **place} | ({"capacity": CAPACITY} if "capacity" in network else {})]
    )


def by_python(network, stage):
    network = cg.quality_control(network)
    if stage == "fill gaps":
        return cg.fill_gaps(network)[network.attrs["variable"]]
    model = cg.fit(network.sel(time=TRAIN), **FIT)
    if stage == "score":
        return cg.backtest(model, network).rmse
    forecast = cg.forecast(model, network).sel(time=TEST)
    if stage == "forecast":
        return forecast
    return cg.interpolate(forecast, network, to=site_beside(network), train=TRAIN)


def by_study(network, stage, folder, command):
    site_beside(network).to_csv(folder / "sites.csv", index=False)
    options = {"forecast": {"save_forecasts": True}, "interpolate": {"sites": str(folder / "sites.csv")}}
    cg.save(network, folder / "network.nc")
    scores = cg.run_study(
        inputs=str(folder / "network.nc"),
        out=str(folder / "out"),
        train=f"2022/{TRAIN.stop}",
        maps=False,
        report=False,
        **FIT | options.get(stage, {}),
    )
    if stage == "score":
        return scores.rmse
    stored = cg.load(folder / "out" / {"forecast": "forecasts.nc", "interpolate": "sites.nc"}[stage])
    return stored["forecast"] if isinstance(stored, xr.Dataset) else stored


def by_live(network, stage, folder, command):
    cg.save(network, folder / "network.nc")
    cg.save(network.sel(time=slice(ISSUE)), folder / "latest.nc")
    site_beside(network).to_csv(folder / "sites.csv", index=False)
    flags = f"--train 2022/{TRAIN.stop} --methods {FIT['methods']} --horizons {FIT['horizons']}"
    command(f"fit {{}} {flags} --out {{}}", folder / "network.nc", folder / "model.nc")
    files = (folder / name for name in ("model.nc", "latest.nc", "sites.csv", "ahead.nc"))
    command("forecast {} {} --sites {} --out {}", *files)
    ahead = cg.load(folder / "ahead.nc")["forecast"]
    return ahead.sel(station=["site"]) if stage == "interpolate" else ahead.drop_sel(station="site")


ROUTES = {"study": by_study, "live": by_live}
# A live forecast has nothing to be scored against yet, and only Python fills gaps.
CROSSINGS = [
    *((stage, "python") for stage in ("forecast", "score", "interpolate", "fill gaps")),
    *((stage, "study") for stage in ("forecast", "score", "interpolate")),
    *((stage, "live") for stage in ("forecast", "interpolate")),
]


@settings(max_examples=24)
@given(quantity=st.sampled_from(list(FACTS)), crossing=st.sampled_from(CROSSINGS), is_lazy=st.booleans())
@example(quantity="temperature", crossing=("interpolate", "study"), is_lazy=False)
@example(quantity="pv_power", crossing=("fill gaps", "python"), is_lazy=True)
@example(quantity="wind_power", crossing=("interpolate", "live"), is_lazy=False)
@example(quantity="dni", crossing=("forecast", "live"), is_lazy=True)
def test_units_are_right_values_are_possible_and_routes_agree(
    quantity, crossing, is_lazy, tmp_path_factory, command
):
    (stage, route), (units, least, most, is_dark_at_night) = crossing, FACTS[quantity]
    with warnings.catch_warnings(action="ignore", category=cg.InputWarning):
        network, zenith = simulated(quantity)
        expected = by_python(network, stage)
        network = network.chunk(station=2) if is_lazy else network
        if route == "python":
            result = by_python(network, stage).compute()
        else:
            result = ROUTES[route](network, stage, tmp_path_factory.mktemp("crossing"), command)

    assert result.attrs["units"] == units
    assert result.notnull().all()
    if stage == "score":
        assert 0 < result.min() <= result.max() < (most - least) / 2
    else:
        assert least <= result.min() < result.max() <= most
    if is_dark_at_night and "time" in result.dims:
        is_night = zenith.min("station").sel(time=result.time) > 105
        assert result.where(is_night).max() == pytest.approx(0, abs=1e-3 * most)

    expected = expected.sel({dim: result[dim].values for dim in result.dims if dim != "time"})
    if route == "live":
        expected = expected.sel(time=ISSUE + expected.horizon)
    # A live forecast fits the kriging covariance on all its history, the others on the training period.
    tolerance = 0.02 if crossing == ("interpolate", "live") else 1e-4
    np.testing.assert_allclose(result, expected.transpose(*result.dims), atol=tolerance * (most - least))
