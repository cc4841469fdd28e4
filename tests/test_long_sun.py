"""A very long record goes span by span, and gets the sun and the flags of one pass."""

import numpy as np

import cyclogrid as cg
from cyclogrid.core.network import in_time_spans
from cyclogrid.prepare.quality import checks


def test_spans_change_neither_the_sun_nor_a_flag(make_network, monkeypatch):
    network = make_network(stations=1, days=300)
    ghi = network.ghi.values[0]
    ghi[1700:1900], ghi[3400:3750], ghi[5300:5500] = 180, 0.02 * ghi[3400:3750], np.roll(ghi[5300:5500], 4)
    expected = cg.quality_control(network)
    monkeypatch.setitem(in_time_spans.__kwdefaults__, "steps", 1000)
    monkeypatch.setattr(checks, "_SPAN_STEPS", 1800)
    found = cg.quality_control(network[["ghi"]])
    np.testing.assert_allclose(found.clear_sky, expected.clear_sky, atol=1e-3)
    np.testing.assert_array_equal(found["flags"], expected["flags"])
