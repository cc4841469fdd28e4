"""``adaptive_anomaly``, which has no training and no clear sky, beside ``cliper``, which has both."""

import cyclogrid as cg
from benchmarks import accuracy
from benchmarks.accuracy import Rows, _judged, _listed
from benchmarks.data import RealData

COLUMNS = accuracy.COLUMNS


def adaptive_anomaly(data: RealData) -> Rows:
    inforiego = cg.read(data.path("inforiego/2015"), stations=data.path("inforiego/stations.csv"))
    inforiego = inforiego.isel(station=inforiego.latitude.notnull().values).persist()
    cases = {
        "INMET irradiance": (data.southeast68, "2023", "1h,3h,6h", (0.249, 0.338, 0.390)),
        "InfoRiego from September": (inforiego, "2015-08", "30min,3h,6h", (0.229, 0.377, 0.442)),
        "SURFRAD irradiance": (data.surfrad, "2023", "15min,3h,6h", None),
    }
    for where, (network, trained, horizons, limits) in cases.items():
        model = cg.fit(network.sel(time=slice(trained)), methods="adaptive_anomaly,cliper", horizons=horizons)
        ours, cliper = cg.backtest(model, network).nrmse.mean("station").values
        score = f"nRMSE at {horizons.replace(',', ', ')}"
        target = _judged(f"at most {_listed(limits, 'g')}", all(ours <= limits)) if limits else ""
        yield where, "`adaptive_anomaly`", score, _listed(ours, ".4f"), target
        yield where, "`cliper`", score, _listed(cliper, ".4f"), _judged("aim: above it", all(cliper > ours))


CASES = (adaptive_anomaly,)
