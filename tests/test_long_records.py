"""A long record is worked through in spans, which must not change the results."""

import numpy as np
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.forecasting import predicting, statistics


@pytest.mark.parametrize("kind", ["irradiance", "load"])
def test_spans_give_the_results_of_the_whole_record(make_network, monkeypatch, kind):
    network = make_network(stations=2, days=75)
    network.ghi[0, 690:720] = np.nan
    if kind == "load":
        network = (network.ghi + 50).to_dataset(name="load").assign_attrs(clock="Europe/Madrid")
    methods = (
        "smart_persistence,cliper,cyclic_cliper,blend,cyclic_blend_printed,cyclic_anomaly,network_regression"
    )

    def results():
        model = cg.fit(network, methods=methods, horizons="1h,30h", period="1D")
        return cg.forecast(model, network), cg.phase_statistics(network.chunk(), horizons="2h").compute()

    whole = results()
    monkeypatch.setattr(statistics, "SPAN_STEPS", 500)
    for module in (statistics, predicting):
        monkeypatch.setattr(module, "BLOCK_SAMPLES", 1000)
    for in_spans, expected in zip(results(), whole, strict=True):
        xr.testing.assert_allclose(in_spans, expected, rtol=1e-4, atol=0.01)
