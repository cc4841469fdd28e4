import numpy as np
import pandas as pd
import pytest
from pvlib.irradiance import get_extra_radiation

import cyclogrid as cg

NOON = "2023-05-10 12:00"
STUCK = ("stuck", "stuck_in_hindsight")
INTERPOLATED = ("interpolated", "interpolated_in_hindsight")


def span(start, end, step="1h"):
    return list(pd.date_range(start, end, freq=step))


def line(values):
    return np.linspace(values[0], values[-1], values.size)


@pytest.mark.parametrize("step", ["1min", "10min", "30min", "1h", "3h", "1D"])
def test_sound_data_get_no_flag_at_any_step(clean, step):
    assert not cg.quality_control(clean(stations=3, step=step))["flags"].any()


@pytest.mark.parametrize("step", ["10min", "1h"])
def test_a_cloudless_year_gets_no_flag_from_the_equator_to_the_poles(clean, step):
    places = {"latitude": [0.0, 37, 60, 71, 79, -78, -90], "longitude": [-78.0, -116, 10, 179, 12, -179, 0]}
    network = clean(stations=7, days=365, step=step)[["ghi"]]
    network = cg.add_sun(network.assign_coords({name: ("station", place) for name, place in places.items()}))
    assert not cg.quality_control(network.assign(ghi=network.clear_sky.round()))["flags"].any()


@pytest.mark.parametrize(
    ("meaning", "factor", "margin"), [("physical_limit", 1.5, 100), ("rare_limit", 1.2, 50)]
)
def test_the_upper_limits_are_those_of_the_bsrn(clean, plant, flagged, meaning, factor, margin):
    network = clean(step="1min")
    height = np.cos(np.radians(network.zenith.sel(time=NOON).item())) ** 1.2
    limit = factor * get_extra_radiation(pd.Timestamp(NOON)) * height + margin
    assert flagged(plant(network, NOON, NOON, limit - 1), meaning).empty
    assert list(flagged(plant(network, NOON, NOON, limit + 4), meaning)) == [pd.Timestamp(NOON)]


@pytest.mark.parametrize(("value", "bits"), [(-1.9, 0), (-3, 2), (-4.1, 3), (-np.inf, 3), (np.nan, 0)])
def test_the_lower_limits_are_those_of_the_bsrn(clean, plant, value, bits):
    network = plant(clean(), "2023-05-10 01:00", "2023-05-10 01:00", value)
    assert cg.quality_control(network)["flags"].sum() == bits


def test_the_limits_allow_for_a_sun_that_rises_late_in_the_interval(clean, flagged):
    network = clean(step="2h", days=120)
    twilight = (network.zenith > 90) & (network.zenith < 93)
    assert twilight.any()
    assert flagged(network.assign(ghi=network.ghi.where(~twilight, 70))).empty


def test_a_daily_mean_is_held_to_the_days_mean_limit(clean, plant, flagged):
    network = plant(clean(step="1D"), "2023-05-10", "2023-05-10", 900)
    assert list(flagged(network, "physical_limit")) == [pd.Timestamp("2023-05-10")]


def test_a_few_minutes_of_cloud_enhancement_are_kept(clean, plant, flagged):
    network, minutes = clean(step="1min"), slice(NOON, "2023-05-10 12:08")
    bright = 1.3 * network.clear_sky.sel(time=minutes).values[0]
    assert flagged(plant(network, minutes.start, minutes.stop, bright)).empty


@pytest.mark.parametrize("step", ["1min", "1h"])
@pytest.mark.parametrize("index", [0.08, 0.25])
def test_a_fully_overcast_week_is_kept(clean, plant, flagged, step, index):
    network = clean(step=step)
    dull = (index * network.clear_sky.sel(time=slice("2023-05-10", "2023-05-16")).values[0]).round()
    assert flagged(plant(network, "2023-05-10", "2023-05-16", dull)).empty
    verdict = cg.station_verdicts(cg.quality_control(network))
    assert (verdict.used.item(), verdict.reason.item()) == (True, "")


@pytest.mark.parametrize("value", [0, 180])
def test_a_stuck_run_is_flagged_from_its_fourth_sample_and_whole_in_hindsight(clean, plant, flagged, value):
    network = plant(clean(), "2023-05-10 09:00", "2023-05-10 15:00", value)
    assert list(flagged(network, "stuck")) == span(NOON, "2023-05-10 15:00")
    assert list(flagged(network)) == span("2023-05-10 09:00", "2023-05-10 15:00")


@pytest.mark.parametrize(("step", "end"), [("1h", "14:00"), ("1min", "13:30")])
def test_a_short_repeat_is_kept(clean, plant, flagged, step, end):
    assert flagged(plant(clean(step=step), NOON, f"2023-05-10 {end}", 180)).empty


@pytest.mark.parametrize("step", ["1min", "15min", "1h"])
def test_a_gap_filled_with_a_rounded_line_is_flagged(clean, plant, flagged, step):
    start, end = "2023-05-10 07:00", "2023-05-10 15:00"
    network = plant(clean(step=step), start, end, lambda values: line(values).round(1))
    found, filled = set(flagged(network, *INTERPOLATED)), span(start, end, step)
    assert found >= set(filled[1:-1])
    assert len(found) < 1.05 * len(filled)


def test_signal_at_night_discredits_the_day_that_follows(clean, plant, flagged):
    network = plant(clean(), "2023-05-10 02:00", "2023-05-10 02:00", 150)
    assert list(flagged(network, "night_signal")) == [pd.Timestamp("2023-05-10 02:00")]
    assert set(flagged(network, "after_night_signal")) >= set(span("2023-05-10 03:00", "2023-05-10 19:00"))
    assert flagged(network).size <= 24


def test_signal_in_the_evening_discredits_the_day_before_it_only_in_hindsight(clean, plant, flagged):
    network = plant(clean(), "2023-05-10 23:00", "2023-05-10 23:00", 150)
    assert NOON in flagged(network, "before_night_signal")
    assert flagged(network, real_time=True)[0] == pd.Timestamp("2023-05-10 23:00")


def test_the_short_nights_of_a_northern_summer_are_checked_too(clean, plant, flagged):
    network = cg.add_sun(clean(days=60)[["ghi"]].assign_coords(latitude=("station", [53.0])))
    network = plant(network.assign(ghi=0.8 * network.clear_sky), "2023-06-21 01:00", "2023-06-21 01:00", 90)
    assert list(flagged(network, "night_signal")) == [pd.Timestamp("2023-06-21 01:00")]


def test_a_small_offset_at_night_costs_no_daytime_sample(clean, plant, flagged):
    network = plant(clean(), "2023-05-10 01:00", "2023-05-10 02:00", 15)
    assert list(flagged(network)) == span("2023-05-10 01:00", "2023-05-10 02:00")


@pytest.mark.parametrize(("step", "samples"), [("1h", 2), ("1h", -3), ("1h", 9), ("15min", -4)])
def test_the_days_of_a_clock_shift_are_flagged(clean, plant, flagged, step, samples):
    network = plant(clean(step=step), "2023-05-10", "2023-05-19", lambda values: np.roll(values, samples))
    noons = flagged(network, "clock_shift").intersection(span("2023-05-01 12:00", "2023-05-30 12:00", "1D"))
    assert list(noons) == span(NOON, "2023-05-19 12:00", "1D")


def test_shade_every_afternoon_is_no_clock_shift(clean, flagged):
    network = clean(step="15min")
    shaded = network.ghi.where(network.time.dt.hour < 14, 0.15 * network.ghi)
    assert flagged(network.assign(ghi=shaded)).empty


def test_a_fortnight_of_near_darkness_is_flagged_across_a_gap(clean, plant, flagged):
    network = plant(clean(), "2023-05-10", "2023-05-23", lambda values: 0.03 * values)
    plant(network, "2023-05-16", "2023-05-17", np.nan)
    days = flagged(network, "dark_spell").intersection(span("2023-05-01 12:00", "2023-05-30 12:00", "1D")).day
    assert list(days) == [*range(10, 16), *range(18, 24)]


def test_a_users_clear_sky_serves_where_there_is_no_position(clean, plant, flagged):
    network = clean().drop_vars(["latitude", "longitude", "zenith"])
    assert flagged(network).empty
    assert NOON in flagged(plant(network, "2023-05-10 02:00", "2023-05-10 02:00", 150))


def test_without_any_sun_a_spike_and_a_stuck_run_are_still_flagged(clean, plant, flagged):
    network = plant(clean()[["ghi"]].drop_vars(["latitude", "longitude"]), NOON, NOON, 3000)
    plant(network, "2023-05-12 09:00", "2023-05-12 14:00", 300)
    assert list(flagged(network)) == [pd.Timestamp(NOON), *span("2023-05-12 09:00", "2023-05-12 14:00")]


@pytest.mark.parametrize(
    ("name", "value"), [("wind_speed", -1), ("wind_speed", 99), ("temperature", 85), ("load", np.inf)]
)
def test_an_impossible_value_of_another_quantity_is_flagged(other_quantity, plant, flagged, name, value):
    assert list(flagged(plant(other_quantity(name), NOON, NOON, value))) == [pd.Timestamp(NOON)]


def test_limits_in_celsius_are_not_applied_to_kelvin(other_quantity, flagged):
    network = other_quantity("temperature") + 273
    network.temperature.attrs["units"] = "K"
    assert flagged(network).empty


@pytest.mark.parametrize("name", ["wind_speed", "temperature", "load"])
def test_another_quantity_can_be_stuck_or_interpolated(other_quantity, plant, flagged, name):
    network = plant(other_quantity(name), "2023-05-10", "2023-05-12", 3.33)
    plant(network, "2023-05-20 06:00", "2023-05-20 23:00", line)
    assert list(flagged(network, *STUCK)) == span("2023-05-10", "2023-05-12 23:00")
    assert set(flagged(network, *INTERPOLATED)) >= set(span("2023-05-20 07:00", "2023-05-20 22:00"))


@pytest.mark.parametrize("step", ["1h", "1D"])
@pytest.mark.parametrize(("name", "units"), [("load", "MW"), ("load", "kW"), ("heat_demand", "MW")])
@pytest.mark.parametrize("fault", [0, lambda values: 1e-4 * values], ids=["zero", "residue"])
def test_a_meter_that_shows_nothing_for_weeks_is_dead(
    other_quantity, plant, flagged, name, units, step, fault
):
    network = other_quantity(name).isel(time=slice(None, None, 24 if step == "1D" else 1))
    network[name].attrs["units"] = units
    plant(network, "2023-05-10", "2023-05-30", fault)
    assert list(flagged(network)) == span("2023-05-10", "2023-05-30 23:00", step)


def test_a_dead_load_meter_is_hidden_from_forecasts(other_quantity, plant, flagged):
    network = plant(other_quantity("load"), "2023-05-10", "2023-05-30", 0)
    assert list(flagged(network, real_time=True)) == span("2023-05-10", "2023-05-30 23:00")


def test_a_dropout_of_load_to_zero_is_flagged_unless_zero_is_usual(other_quantity, plant, flagged):
    network = plant(other_quantity("load"), "2023-05-10 04:00", "2023-05-10 05:00", 0)
    assert list(flagged(network, real_time=True)) == span("2023-05-10 04:00", "2023-05-10 05:00")
    assert flagged(network.where(network.time.dt.hour > 2, 0)).empty
    net_load = other_quantity("load") - other_quantity("load").median()
    assert flagged(plant(net_load, "2023-05-10 04:00", "2023-05-10 05:00", 0)).empty


def test_weeks_without_rain_are_no_dead_gauge(other_quantity, plant, flagged):
    rain = (other_quantity("rain") - 7).clip(min=0)
    assert flagged(plant(rain, "2023-05-10", "2023-05-30", 0)).empty


def test_days_of_calm_are_kept_but_weeks_of_it_are_a_seized_anemometer(other_quantity, plant, flagged):
    network = other_quantity("wind_speed")
    assert flagged(plant(network, "2023-05-10", "2023-05-14", 0)).empty
    assert list(flagged(plant(network, "2023-05-10", "2023-05-24", 0))) == span(
        "2023-05-10", "2023-05-24 23:00"
    )


def test_a_threshold_is_a_setting(clean, plant, flagged):
    network = plant(clean(), NOON, "2023-05-10 14:00", 180)
    assert flagged(network, thresholds=cg.Thresholds(run_samples=3)).size == 3


@pytest.mark.parametrize(
    "mistake",
    [
        {"usable_fraction": 80},
        {"run_samples": 4.5},
        {"run_hours": "2h"},
        {"scale_high": np.nan},
        {"night_offset": 99},
        {"calm_days": 60},
    ],
)
def test_an_impossible_threshold_is_named(mistake):
    with pytest.raises(cg.InputError, match=next(iter(mistake))):
        cg.Thresholds(**mistake)
