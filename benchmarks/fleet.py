"""Probabilistic forecasts of a fleet's total, for each hour and for the whole day."""

from collections.abc import Iterator

import xarray as xr

import cyclogrid as cg
from benchmarks.data import GEFCOM_ENDS, RealData

COLUMNS = ("Data", "Method", "Total", "Score", "Measured", "Reach", "Aim")
PERIODS = {"all steps": "hour", "day": "day"}
# The CRPS of the wind farms' mean power as a share of capacity, to reach and to aim for.
CRPS_TARGETS = {"all steps": (0.039, 0.037), "day": (0.0215, 0.020)}
COVERAGE_TARGETS = ((0.75, 0.85), (0.78, 0.82))

Rows = Iterator[tuple[str, ...]]


def wind_fleet(data: RealData) -> Rows:
    """Train on 2012, and issue at 00:00 for the hours 1 to 24 of each day of 2013."""
    (network, weather), (trained, last) = data.gefcom("wind"), GEFCOM_ENDS["wind"]
    settings = {"horizons": "1h..24h", "issue_times": "00:00", "quantiles": True, "weather": weather}
    methods = "weather_regression,combined_regression"
    model = cg.fit(network.sel(time=slice(trained)), methods=methods, **settings).compute()
    totals = cg.forecast_totals(model, network.sel(time=slice(last)))
    for method, scores in cg.score_totals(totals).groupby("method"):
        where = ("GEFCom2014 wind", f"`{method}`")
        for period, hours in (("all steps", 1), ("day", 24)):
            crps = scores.crps.sel(period=period).item() / (hours * network.sizes["station"])
            targets = (_judged(f"at most {limit}", crps <= limit) for limit in CRPS_TARGETS[period])
            yield *where, PERIODS[period], "CRPS of the mean power", f"{crps:.4f}", *targets
        yield from _coverage(where, scores)


def solar_fleet(data: RealData) -> Rows:
    """Train on 2020 and 2021, and bid at 11:00 local time for each next day of 2022."""
    network = cg.read(
        data.path("calgary/production.csv.gz"),
        stations=data.path("calgary/stations.csv"),
        variable="pv_power",
        columns={"value": "kWh"},
        units="kWh",
        timezone="America/Edmonton",
        label="start",
    )
    network = cg.quality_control(network.sel(time=slice("2020", "2022")).compute())
    settings = {"horizons": "next-day", "issue_times": "11:00@America/Edmonton", "quantiles": True}
    model = cg.fit(network.sel(time=slice("2021")), methods="network_regression", **settings)
    return _coverage(("Calgary", "`network_regression`"), cg.score_totals(cg.forecast_totals(model, network)))


def _coverage(where: tuple[str, str], scores: xr.Dataset) -> Rows:
    for period, name in PERIODS.items():
        share = scores.coverage_80.sel(period=period).item()
        targets = (
            _judged(f"{low:.0%} to {high:.0%}", low <= share <= high) for low, high in COVERAGE_TARGETS
        )
        yield *where, name, "coverage of the 80% interval", f"{share:.1%}", *targets


def _judged(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else 'missed'}"


CASES = (wind_fleet, solar_fleet)
