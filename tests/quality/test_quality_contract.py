import json

import dask
import numpy as np
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.core.network import accepted, variable_name
from cyclogrid.plot.flags import make_carpet
from cyclogrid.prepare.quality.flags import MEANINGS, REAL_TIME

MEMORY_DAYS = 15


@pytest.fixture(scope="module", params=["15min", "1h", "3h", "no position", "wind_speed", "pv_power"])
def faulty(request, clean, other_quantity):
    """Sixty days with many faults at random places, overlapping each other and the nights."""
    if request.param == "wind_speed":
        network = other_quantity("wind_speed").isel(station=[0] * 4).assign_coords(station=list("ABCD"))
    elif request.param == "no position":
        network = clean(stations=4, days=60).drop_vars(["latitude", "longitude", "zenith"])
    elif request.param == "pv_power":
        network = clean(stations=4, days=60).drop_vars("clear_sky").rename(ghi="pv_power")
        network = network.assign_coords(capacity=("station", [1000, 1000, np.nan, np.nan]))
    else:
        network = clean(stations=4, days=60, step=request.param)
    random, day = np.random.default_rng(1), network.sizes["time"] // 60
    faults = [
        (3, lambda values: 180),
        (12, lambda values: 0),
        (14, lambda values: 0.02 * values),
        (8, lambda values: np.roll(values, day // 3)),
        (2, lambda values: np.linspace(100, 700, values.size)),
        (1, lambda values: random.uniform(-50, 2500, values.size)),
        (1, lambda values: np.nan),
    ]
    for series in network[variable_name(network)].values:
        for number in random.permutation(len(faults)):
            days, fault = faults[number]
            part = series[random.integers(45 * day) :][: days * day]
            part[:] = fault(part)
    return network


def real_time_flags(network):
    flags = cg.quality_control(network)["flags"]
    return flags.values & flags.real_time_mask


def test_the_planted_faults_set_the_flags_that_these_tests_rely_on(faulty):
    seen = np.bitwise_or.reduce(cg.quality_control(faulty)["flags"].values, axis=None)
    expected = {"ghi": sum(MEANINGS), "pv_power": 1023 - 2, "wind_speed": 1 + 4 + 8 + 64 + 128}
    assert seen == expected[variable_name(faulty)]


def test_changing_or_removing_later_data_changes_no_real_time_flag(faulty):
    expected, random = real_time_flags(faulty), np.random.default_rng(2)
    # Where a flag begins or ends, a look at the next sample would matter most.
    edges = np.flatnonzero(np.diff(cg.quality_control(faulty)["flags"].values).any(axis=0))
    for cut in random.choice(edges[edges > 2], 8) + random.integers(0, 3, 8):
        changed = faulty.copy(deep=True)
        later = changed[variable_name(changed)].values[:, cut:]
        later[:] = random.choice([np.nan, 0, 180, 3000], (4, 1))
        np.testing.assert_array_equal(real_time_flags(changed)[:, :cut], expected[:, :cut])
        np.testing.assert_array_equal(real_time_flags(faulty.isel(time=slice(cut))), expected[:, :cut])


@pytest.mark.parametrize("thresholds", [{}, {"run_hours": 72, "other_run_hours": 72, "calm_days": 14}])
def test_real_time_flags_remember_about_two_weeks_at_most(faulty, thresholds):
    def flags(network):
        return cg.quality_control(network, thresholds=cg.Thresholds(**thresholds), real_time=True)["flags"]

    expected, day = flags(faulty), faulty.sizes["time"] // 60
    for start in range(1, 44 * day, 7 * day + 1):
        recent = flags(faulty.isel(time=slice(start, None)))
        np.testing.assert_array_equal(
            recent[:, MEMORY_DAYS * day :], expected[:, start + MEMORY_DAYS * day :]
        )


def test_real_time_checking_gives_just_the_real_time_bits(faulty):
    whole, live = (cg.quality_control(faulty, real_time=choice)["flags"] for choice in (False, True))
    np.testing.assert_array_equal(live, whole & REAL_TIME)


@pytest.mark.parametrize("chunks", [{"station": 1}, {"station": 3, "time": 100}])
def test_flags_and_verdicts_do_not_depend_on_chunking(faulty, chunks):
    eager, lazy = cg.quality_control(faulty), cg.quality_control(faulty.chunk(chunks))
    xr.testing.assert_identical(lazy.compute(), eager)
    xr.testing.assert_identical(cg.station_verdicts(lazy), cg.station_verdicts(eager))


def test_raw_values_stay_and_flagged_ones_are_not_accepted(faulty):
    before = faulty.copy(deep=True)
    checked = cg.quality_control(faulty)
    xr.testing.assert_identical(
        checked.drop_vars("flags"), before.assign_attrs(variable=variable_name(before))
    )
    missing = before[variable_name(before)].isnull()
    np.testing.assert_array_equal(accepted(checked).isnull(), missing | (checked["flags"] != 0))
    assert not checked["flags"].where(missing, 0).any()


@pytest.mark.parametrize("cut", [0.3, 0.45, 0.6])
def test_blank_rows_before_and_after_a_record_change_no_flag(faulty, cut):
    day = faulty.sizes["time"] // 60
    rows = slice(int((12 + cut) * day), int((40 + cut) * day))
    record, name = faulty.isel(time=rows), variable_name(faulty)
    expected = cg.quality_control(record)["flags"]
    for padded in (record.reindex_like(faulty), faulty.assign({name: record[name]})):
        flags = cg.quality_control(padded)["flags"]
        np.testing.assert_array_equal(flags[:, rows], expected)
        assert flags.sum() == expected.sum()


def test_flags_that_became_floats_give_the_same_verdicts_and_a_picture(faulty):
    checked = cg.quality_control(faulty)
    masked = checked.where(checked.station != checked.station[0])
    reasons = cg.station_verdicts(masked).reason.values.tolist()
    assert reasons == ["No data.", *cg.station_verdicts(checked).reason.values[1:]]
    np.testing.assert_array_equal(*(make_carpet(each.isel(station=1)).codes for each in (masked, checked)))


@pytest.mark.parametrize(
    "fault", [np.nan, 0, 7, -1e30, 3e38, np.inf, "three samples", "nowhere", "latitude 95"]
)
@pytest.mark.parametrize("name", ["ghi", "pv_power", "wind_power", "load"])
def test_a_damaged_station_costs_only_itself(clean, name, fault):
    network = clean(stations=4)[["ghi"]].rename(ghi=name)
    if name in ("wind_power", "load"):
        network[name] += np.random.default_rng(0).uniform(1, 50, network[name].shape).astype(np.float32)
    expected = cg.quality_control(network.isel(station=slice(1, None)))
    if fault == "three samples":
        network[name][0, 3:] = np.nan
    elif isinstance(fault, str):
        network.latitude.values[0] = 95 if "95" in fault else np.nan
    else:
        network[name][0] = fault
    checked = cg.quality_control(network)
    xr.testing.assert_identical(checked.isel(station=slice(1, None)), expected)
    verdicts = cg.station_verdicts(checked)
    xr.testing.assert_identical(verdicts.isel(station=slice(1, None)), cg.station_verdicts(expected))
    harmless = fault in ("nowhere", "latitude 95") and name in ("wind_power", "load")
    assert verdicts.used[0] == harmless


def test_the_flags_record_their_thresholds_through_netcdf(clean, tmp_path):
    thresholds = cg.Thresholds(run_samples=np.int64(5), night_signal=30)
    cg.save(cg.quality_control(clean(), thresholds=thresholds), tmp_path / "network.nc")
    assert cg.Thresholds(**json.loads(cg.load(tmp_path / "network.nc")["flags"].thresholds)) == thresholds


def test_checking_twice_changes_nothing(faulty):
    checked = cg.quality_control(faulty)
    xr.testing.assert_identical(cg.quality_control(checked), checked)


def test_flags_give_the_same_verdicts_after_a_trip_through_netcdf(faulty, tmp_path):
    checked = cg.quality_control(faulty)
    cg.save(checked, tmp_path / "network.nc")
    loaded = cg.load(tmp_path / "network.nc")
    assert loaded["flags"].real_time_mask == REAL_TIME
    assert list(cg.station_verdicts(loaded).reason.values) == list(cg.station_verdicts(checked).reason.values)


def test_thousands_of_stations_are_checked_lazily_with_a_few_tasks_for_each_block():
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        flags = cg.quality_control(cg.simulate.network(stations=6800))["flags"].data
    assert flags.npartitions > 100
    assert len(flags.dask) < 25 * flags.npartitions
