"""Simulated plants, with the faults and the innocent plateaus of real ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import cyclogrid as cg


@pytest.fixture(params=[(1.0, True), (5000.0, False)], ids=["with a capacity", "without"])
def size(request):
    return request.param


def rated(network, size):
    capacity, stated = size
    return (capacity * network).assign_coords({"capacity": ("station", [capacity])} if stated else {})


@pytest.fixture
def pv(clean, size):
    """It clips for hours on most days, at 60 % of its capacity."""
    return rated((clean(step="15min").ghi / 1000).clip(max=0.6).to_dataset(name="pv_power"), size)


@pytest.fixture
def wind(other_quantity, size):
    network = other_quantity("wind_power")
    speed = lfilter([0.3], [1, -0.95], np.random.default_rng(0).normal(size=network.sizes["time"]))
    network.wind_power.values[0] = (0.4 + 0.4 * speed).clip(0, 0.9)
    return rated(network, size)


def test_clipping_and_an_inverters_draw_at_night_are_kept(pv, flagged, size):
    assert (pv.pv_power == pv.pv_power.max()).mean() > 0.1
    assert flagged(pv).empty
    assert flagged(pv.where(pv > 0, -0.004 * size[0])).empty


@pytest.mark.parametrize(("level", "end"), [(0.3, "2023-05-10 22:00"), (0.6, "2023-05-12 14:00")])
def test_a_pv_meter_is_stuck_if_it_holds_a_level_into_the_night(pv, plant, flagged, size, level, end):
    plant(pv, "2023-05-10 10:00", end, level * size[0])
    found = flagged(pv, "stuck", "stuck_in_hindsight")
    assert set(found) >= set(pd.date_range("2023-05-10 10:00", end, freq="15min"))
    assert end in flagged(pv, real_time=True)


@pytest.mark.parametrize("blank_nights", [False, True])
def test_weeks_of_outage_and_hours_of_curtailment_are_kept(pv, plant, flagged, size, blank_nights):
    plant(plant(pv, "2023-05-05 10:00", "2023-05-05 14:00", 0.3 * size[0]), "2023-05-10", "2023-05-23", 0)
    assert flagged(pv.where(cg.add_sun(pv).zenith < 90) if blank_nights else pv).empty


def test_power_at_night_discredits_the_day(pv, plant, flagged, size):
    found = flagged(plant(pv, "2023-05-10 01:00", "2023-05-10 01:00", 0.3 * size[0]))
    assert set(found.day) <= {10, 11} and "2023-05-10 12:00" in found


def test_a_plant_in_the_wrong_zone_is_told_so(pv):
    verdict = cg.station_verdicts(cg.quality_control(pv.roll(time=8)))
    assert not verdict.used.item()
    assert "2 h ahead" in verdict.reason.item() and "`timezone=`" in verdict.reason.item()


def test_days_of_calm_and_of_full_output_are_kept(wind, plant, flagged, size):
    plant(wind, "2023-05-10", "2023-05-18", 0)
    assert flagged(plant(wind, "2023-05-20", "2023-05-23", 0.9 * size[0])).empty


@pytest.mark.parametrize(("level", "end"), [(0.37, "2023-05-21"), (0.9, "2023-05-26")])
def test_a_wind_meter_is_stuck_soon_at_part_load_and_later_at_full(wind, plant, flagged, size, level, end):
    found = flagged(plant(wind, "2023-05-20", end, level * size[0]))
    assert set(found) >= set(pd.date_range("2023-05-20", f"{end} 23:00", freq="h"))
    assert found.size < 24 * 8


def test_a_level_that_a_wind_farm_has_kept_before_is_curtailment(wind, plant, flagged, size):
    plant(wind, "2023-05-18 03:00", "2023-05-18 08:00", 0.37 * size[0])
    assert flagged(plant(wind, "2023-05-20", "2023-05-22", 0.37 * size[0])).empty


@pytest.mark.parametrize(("share", "kept"), [(1.3, True), (1.6, False), (-0.02, True), (-0.5, False)])
def test_a_stated_capacity_sets_the_limits(wind, plant, flagged, size, share, kept):
    plant(wind, "2023-05-20 12:00", "2023-05-20 12:00", share * size[0])
    assert flagged(wind).empty == (kept or not size[1])
