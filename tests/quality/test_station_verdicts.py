import re

import numpy as np
import pandas as pd
import pytest

import cyclogrid as cg

PERIODS = {"training": slice(None, "2023-05-20"), "test": slice("2023-05-21", None)}


def verdict(network, **options):
    """The first station's verdict. The others have no fault, and must be found sound."""
    verdicts = cg.station_verdicts(cg.quality_control(network), **options)
    assert verdicts.used[1:].all()
    assert not any(verdicts.reason.values[1:])
    return verdicts.used.values[0], verdicts.reason.values[0]


def test_a_sound_network_is_used_without_remark():
    verdicts = cg.station_verdicts(cg.quality_control(cg.simulate.network(stations=30, days=400, step="1h")))
    assert verdicts.used.all()
    assert set(verdicts.reason.values) == {""}
    assert verdicts.usable_fraction.min() > 0.97


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (np.nan, "No data."),
        (0, "Every value is zero."),
        (lambda values: np.where(np.isin(np.arange(values.size), [10, 11, 12]), values, np.nan), "Too few"),
        (np.inf, "beyond the limits|stuck"),
    ],
    ids=["no data", "all zeros", "three samples", "infinite"],
)
def test_a_hopeless_station_gets_a_reason_and_the_others_finish(clean, plant, fault, reason):
    used, text = verdict(plant(clean(stations=3), None, None, fault))
    assert not used
    assert re.search(reason, text)


def test_zeros_at_night_alone_are_no_data(clean):
    network = clean()
    assert verdict(network.assign(ghi=0 * network.ghi.where(network.zenith > 90))) == (False, "No data.")


def test_the_polar_night_is_a_reason_and_no_fault(clean, plant):
    network = plant(clean(stations=2)[["ghi"]], None, None, 0)
    network.latitude.values[0] = -85
    used, reason = verdict(network)
    assert not used
    assert "polar night" in reason


def test_a_station_without_a_position_among_others_is_named(clean):
    network = clean(stations=2)[["ghi"]]
    network.latitude.values[0] = np.nan
    assert verdict(network) == (False, "No position, so day cannot be told from night (`stations=`).")


def test_each_period_needs_enough_usable_daytime(clean, plant):
    network = plant(clean(stations=2), "2023-05-22", "2023-05-28", np.nan)
    assert verdict(network)[0]
    assert verdict(network, periods=PERIODS, thresholds=cg.Thresholds(usable_fraction=0.2))[0]
    used, reason = verdict(network, periods=PERIODS)
    assert not used
    assert "in the test period, and 40 % are needed: 70 % lost to missing data" in reason
    assert cg.station_verdicts(network, periods=PERIODS).usable_fraction[0] == pytest.approx(0.3, abs=0.01)


def test_half_a_record_missing_is_no_fault_but_a_third_of_it_flagged_is(clean, plant):
    assert verdict(plant(clean(), "2023-05-10", "2023-05-24", np.nan)) == (True, "")
    used, reason = verdict(plant(clean(), "2023-05-10", "2023-05-19", lambda values: values + 100))
    assert not used
    assert re.match(r"Faulty, with over 20 % of its daytime samples flagged: \d+ % lost to signal at", reason)


@pytest.mark.parametrize("empty", list(PERIODS))
def test_a_station_with_data_in_one_period_only_is_left_out(clean, plant, empty):
    network = plant(clean(stations=2), PERIODS[empty].start, PERIODS[empty].stop, np.nan)
    used, reason = verdict(network, periods=PERIODS)
    assert not used
    assert f"Under 1 % of daytime samples are usable in the {empty} period" in reason


def test_gaps_at_night_cost_nothing(clean):
    network = clean()
    network["ghi"] = network.ghi.where(network.zenith < 90)
    assert cg.station_verdicts(cg.quality_control(network)).usable_fraction == 1


def test_without_flags_only_completeness_counts(clean, plant):
    verdicts = cg.station_verdicts(plant(clean(), None, None, 180))
    assert (verdicts.used.item(), verdicts.reason.item()) == (True, "")


def test_a_stuck_sensor_is_blamed_and_not_the_night_signal_that_it_causes(clean, plant):
    used, reason = verdict(plant(clean(), "2023-05-10", "2023-05-19", 180))
    assert not used
    assert re.search(
        r"flagged: 3\d % lost to stuck readings.*Stuck at 180 W/m² on 10 days \(2023-05-10 to", reason
    )


def test_a_spike_is_noted_with_its_size_and_date(clean, plant):
    network = plant(clean(), "2023-05-10 12:00", "2023-05-10 12:00", 2500)
    assert verdict(network) == (True, "1 value beyond the limits, reaching 2500 W/m², on 2023-05-10.")


@pytest.mark.parametrize(("samples", "size"), [(2, "1 h ahead"), (-6, "3 h behind")])
def test_a_clock_shift_is_noted_with_its_size_and_dates(clean, plant, samples, size):
    network = plant(clean(step="30min"), "2023-05-10", "2023-05-19", lambda values: np.roll(values, samples))
    assert f"Clock about {size} from 2023-05-10 to 2023-05-19." in verdict(network)[1]


def test_a_shift_of_one_step_is_noted_and_rejects_nothing(clean, plant, flagged):
    network = plant(clean(), "2023-05-06", "2023-05-19", lambda values: np.roll(values, 1))
    assert "Clock about 1 h ahead from 2023-05-06 to 2023-05-19" in verdict(network)[1]
    assert flagged(network, "clock_shift").empty


def test_a_record_in_the_wrong_zone_points_to_the_option(clean, plant):
    used, reason = verdict(plant(clean(), None, None, lambda values: np.roll(values, -3)))
    assert not used
    assert "3 h behind" in reason
    assert "`timezone=`" in reason


@pytest.mark.parametrize(("stations", "against"), [(1, "clear sky."), (30, "clear sky and its neighbours.")])
@pytest.mark.parametrize(("scale", "kept"), [(0.7, False), (0.85, True), (1.3, False)])
def test_a_scaled_sensor_is_measured_and_left_out_if_far_off(clean, plant, stations, against, scale, kept):
    used, reason = verdict(
        plant(clean(stations=stations, days=120), None, None, lambda values: scale * values)
    )
    size, direction, source = re.match(
        r"Reads about (\d+) % (high|low) throughout, against (.*)", reason
    ).groups()
    assert used == kept
    assert 1 + {"high": 1, "low": -1}[direction] * int(size) / 100 == pytest.approx(scale, abs=0.03)
    assert source.startswith(against)


def test_a_change_of_calibration_is_dated_and_counts_against_its_period(clean, plant):
    network = plant(clean(stations=30, days=180), "2023-08-15", None, lambda values: 0.7 * values)
    used, reason = verdict(network, periods={"test": slice("2023-08-15", None)})
    date = re.match(r"Calibration changes: reads about \d+ % low from about ([\d-]+),", reason)[1]
    assert abs(pd.Timestamp(date) - pd.Timestamp("2023-08-15")).days <= 10
    assert not used
    assert verdict(network, periods={"training": slice(None, "2023-08-01")})[0]


def test_a_sensor_far_below_its_neighbours_is_found_without_a_cloudless_day(clean, plant):
    network = clean(stations=30, days=120)
    network.ghi.values *= np.random.default_rng(0).uniform(0.7, 1, network.ghi.shape).astype(np.float32)
    verdicts = cg.station_verdicts(
        cg.quality_control(plant(network, None, None, lambda values: 0.3 * values))
    )
    assert verdicts.used.values.tolist() == [False] + [True] * 29
    assert re.match(r"Reads about [67]\d % low throughout", verdicts.reason.values[0])


def test_haze_that_the_neighbours_share_is_no_fault(clean):
    network = clean(stations=30, days=120)
    assert verdict(network.assign(ghi=0.7 * network.ghi)) == (True, "")


@pytest.mark.parametrize("period", [slice("2030", None), slice("soon", None), "2023"])
def test_an_unusable_period_is_named(clean, period):
    with pytest.raises(cg.InputError, match="test period"):
        cg.station_verdicts(clean(), periods={"test": period})
