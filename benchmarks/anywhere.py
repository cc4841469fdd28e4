"""Values at places with no sensor: a quarter of the stations is left out in turn, with all its history."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import cyclogrid as cg
from benchmarks.data import RealData
from cyclogrid.core.durations import split_periods
from cyclogrid.core.network import accepted, scorable
from cyclogrid.core.sphere import distances_km
from cyclogrid.spatial.field import from_index, to_index
from cyclogrid.spatial.places import places_of

COLUMNS = ("Network", "Case", "Kriged", "Within one standard error", "Nearest station", "Inverse distance")
HORIZONS = ("1h", "3h", "6h")

Rows = Iterator[tuple[str, ...]]


def anywhere_southeast(data: RealData) -> Rows:
    network = data.southeast68.compute()
    yield from left_out_rows("south-east Brazil", network)
    yield from left_out_rows("the same, random folds", network, seed=1)


def anywhere_inforiego(data: RealData) -> Rows:
    folder = data.path("inforiego")
    yield from left_out_rows("InfoRiego", checked(cg.read(folder / "2015", stations=folder / "stations.csv")))


def anywhere_north(data: RealData) -> Rows:
    yield from left_out_rows("northern Brazil", checked(cg.read(data.path("inmet-north"))))


def checked(network: xr.Dataset) -> xr.Dataset:
    """The flagged network, at the stations that a study would use."""
    network = cg.quality_control(network).compute()
    training, testing = split_periods(network.indexes["time"], None, None)
    periods = {"training": slice(training[0], training[-1]), "test": slice(testing[0], testing[-1])}
    used = cg.station_verdicts(network, periods=periods)["used"] & network.latitude.notnull()
    return network.isel(station=used.values)


def left_out_rows(label: str, network: xr.Dataset, seed: int | None = None) -> Rows:
    """Folds take every fourth station, or with a ``seed`` a random quarter."""
    count = network.sizes["station"]
    folds = (np.arange(count) if seed is None else np.random.default_rng(seed).permutation(count)) % 4
    results = pd.concat(frame for fold in range(4) for frame in _fold(network, folds == fold))
    for case, means in results.groupby("case", sort=False).mean().iterrows():
        cells = (f"{means[name]:{'.0%' if name == 'within' else '.3f'}}" for name in means.index)
        yield f"{label} ({count})", str(case), *("" if "nan" in cell else cell for cell in cells)


def _fold(network: xr.Dataset, out: np.ndarray) -> Iterator[pd.DataFrame]:
    training, testing = split_periods(network.indexes["time"], None, None)
    train, kept, sites = (
        slice(training[0], training[-1]),
        network.isel(station=~out),
        network.isel(station=out),
    )
    observed = scorable(sites).sel(time=testing)
    model = cg.fit(kept.sel(time=train), methods="network_regression", horizons=HORIZONS)
    forecasts = cg.forecast(model, kept).sel(time=testing).isel(method=0)
    cases = {"now": accepted(kept).sel(time=testing)} | {
        lead: forecasts.sel(horizon=lead) for lead in HORIZONS
    }

    def nrmse(estimate: xr.DataArray | np.ndarray) -> xr.DataArray:
        error = observed - estimate
        return np.sqrt((error**2).mean("time")) / observed.where(error.notnull()).mean("time")

    for case, values in cases.items():
        with warnings.catch_warnings(action="ignore", category=cg.InputWarning):  # Far sites count too.
            result = cg.interpolate(values, kept, to=sites, train=train, standard_error=True)
        estimate, error = result.reset_coords(drop=True).values()
        within = (abs(estimate - observed) <= error).where((estimate + observed).notnull()).mean("time")
        nearest, weighted = map(nrmse, _simple_estimates(values, kept, sites))
        scores = {"kriged": nrmse(estimate), "within": within, "nearest": nearest, "inverse": weighted}
        yield pd.DataFrame({"case": case, **scores})
    blanked = network.ghi.where(~(xr.Variable("station", out) & (network.time >= testing[0]).variable))
    filled = cg.fill_gaps(network.assign(ghi=blanked)).ghi.isel(station=out).sel(time=testing)
    yield pd.DataFrame({"case": "`fill_gaps`", "kriged": nrmse(filled)})


def _simple_estimates(values: xr.DataArray, kept: xr.Dataset, sites: xr.Dataset) -> list[np.ndarray]:
    """From the same index: that of the nearest station present, and weighted by inverse squared distance."""
    index = to_index(values.values, kept.clear_sky.sel(time=values.time).values).astype(float)
    distance = distances_km(places_of(sites).points, places_of(kept).points).clip(0.1)
    nearest = np.full((len(distance), index.shape[1]), np.nan)
    for rows in np.argsort(distance).T:
        nearest = np.where(np.isnan(nearest), index[rows], nearest)
    with np.errstate(invalid="ignore"):
        weighted = distance**-2 @ np.nan_to_num(index) / (distance**-2 @ np.isfinite(index))
    return [from_index(each, sites.clear_sky.sel(time=values.time).values) for each in (nearest, weighted)]


CASES = (anywhere_southeast, anywhere_inforiego, anywhere_north)
