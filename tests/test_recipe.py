"""One recipe: every route gives the same numbers, and none lets the future in."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import cyclogrid as cg

TRAIN, TEST, ISSUE = "2023-03/2023-04-10", "2023-04-11/2023-04-19", "2023-04-17T11:00"
TRAINING = slice("2023-03", "2023-04-10")


@pytest.fixture(scope="module")
def faulty(make_network):
    """With a spike, a stuck sensor, and a dark spell that runs from the training into the test period."""
    network = make_network(stations=4, days=50, step="30min")
    network.ghi.loc["S0", "2023-04-17T11:00"] = 1330
    network.ghi.loc["S1", "2023-04-17T07:00":"2023-04-17T15:00"] = 321
    network.ghi.loc["S2", "2023-04-04":"2023-04-15"] *= 0.1
    return network[["ghi"]]


@pytest.fixture(scope="module")
def files(faulty, tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    table = faulty.ghi.to_series()
    table.tz_localize("UTC", level="time").to_csv(folder / "ghi.csv")
    table.loc[:, :ISSUE].tz_localize("UTC", level="time").to_csv(folder / "latest.csv")
    faulty[["latitude", "longitude", "altitude"]].to_dataframe().to_csv(folder / "sites.csv")
    return folder


@settings(max_examples=4)
@example("network_regression", "1h,3h", "1h", 1.6, "learned")
@given(
    method=st.sampled_from(["cyclic_blend", "cyclic_anomaly", "ar", "network_regression"]),
    horizons=st.sampled_from(["1h", "2h,26h"]),
    step=st.sampled_from([None, "1h"]),
    rare_factor=st.sampled_from([None, 1.2, 1.6]),
    clear_sky=st.sampled_from([None, "learned"]),
)
def test_python_a_study_and_a_live_forecast_agree(
    command, files, tmp_path_factory, method, horizons, step, rare_factor, clear_sky
):
    out, quality = tmp_path_factory.mktemp("routes"), {"rare_factor": rare_factor} if rare_factor else {}
    reading = {"stations": files / "sites.csv", "step": step}
    choices = {"methods": f"{method},cliper", "horizons": horizons, "clear_sky": clear_sky}

    network = cg.read(files / "ghi.csv", **reading).compute()
    network = cg.quality_control(network, thresholds=cg.Thresholds(**quality)) if quality else network
    model = cg.fit(network.sel(time=TRAINING), **choices)
    by_python = cg.backtest(model, network, test=TEST)

    periods = {"train": TRAIN, "test": TEST, "qc": bool(quality), "quality": quality}
    outputs = {"out": out, "maps": False, "report": False, "save_forecasts": True}
    by_study = cg.run_study(inputs=files / "ghi.csv", **reading, **choices, **periods, **outputs)
    np.testing.assert_allclose(by_study.nrmse, by_python.nrmse, atol=1e-6)

    command("fit --config {} --no-quantiles --out {}", out / "study.toml", out / "model.nc")
    command("forecast {} {} --out {}", out / "model.nc", files / "latest.csv", out / "live.nc")
    live = cg.load(out / "live.nc")
    assert live.issue_time == np.datetime64(ISSUE)
    backtest = cg.load(out / "forecasts.nc").forecast.sel(time=live.time, horizon=live.horizon)
    np.testing.assert_allclose(live.forecast, backtest.transpose(*live.forecast.dims), rtol=1e-4, atol=0.01)


def test_training_samples_are_flagged_from_training_samples_alone(faulty):
    whole, alone = cg.quality_control(faulty), cg.quality_control(faulty.sel(time=TRAINING))
    assert (whole["flags"] != alone["flags"]).any()
    models = [cg.fit(data.sel(time=TRAINING), methods="cliper,climatology") for data in (whole, alone)]
    xr.testing.assert_equal(*models)


def test_a_flag_set_with_hindsight_hides_no_input_but_a_flag_set_in_time_does(faulty):
    checked = cg.quality_control(faulty)
    model = cg.fit(checked.sel(time=TRAINING), methods="persistence", horizons="30min")
    forecast = cg.forecast(model, checked).squeeze().sel(station="S1")
    # The first sample of a stuck run looks sound when it arrives.
    assert checked["flags"].sel(station="S1", time="2023-04-17T07:00") != 0
    assert forecast.sel(time="2023-04-17T07:30") == 321
    assert forecast.sel(time="2023-04-17T15:30") != 321


def test_a_model_flags_raw_data_as_it_flagged_its_training_data(faulty):
    checked = cg.quality_control(faulty, thresholds=cg.Thresholds(rare_factor=1.6))
    model = cg.fit(checked.sel(time=TRAINING), methods="cliper", horizons="1h")
    expected = cg.backtest(model, checked)
    for data in (faulty, cg.quality_control(faulty)):
        xr.testing.assert_equal(cg.backtest(model, data), expected)


def test_a_users_own_flag_outlasts_the_new_flagging(faulty):
    checked = cg.quality_control(faulty).sel(time=TRAINING)
    checked["flags"].loc["S3"] |= 2**14
    assert cg.fit(checked, methods="cliper").status.values.astype(bool).tolist() == [
        False,
        False,
        False,
        True,
    ]


@pytest.mark.parametrize(
    "change", [lambda data: data.where(data.station != "S0"), lambda data: data.reindex(station=["S3", "S1"])]
)
def test_flags_survive_ordinary_xarray(faulty, change):
    checked = cg.quality_control(faulty)
    scores = [
        cg.backtest(cg.fit(data.sel(time=TRAINING), methods="cliper", horizons="1h"), data).sel(station="S1")
        for data in (checked, change(checked).astype(np.float32))
    ]
    xr.testing.assert_allclose(scores[0].rmse, scores[1].rmse)


@pytest.mark.parametrize("slow_from", ["2023-03-01", "2023-03-25", "2023-04-11"])
def test_a_neighbour_with_a_slow_clock_shows_no_station_its_future(make_network, slow_from):
    network = make_network(stations=3, days=75)
    twin = network.isel(station=[0]).assign_coords(station=["twin"])
    twin["ghi"] = twin.ghi.where(twin.time < np.datetime64(slow_from), twin.ghi.shift(time=-1).fillna(0))
    with_twin = xr.concat([network, twin], "station")
    model = cg.fit(with_twin.sel(time=TRAINING), methods="network_regression", horizons="1h")
    later = with_twin.sel(time=slice("2023-03-20", None))
    changed = later.copy(deep=True)
    changed.ghi.loc["twin", "2023-05-10T11:00"] *= 0.5
    before, after = (
        cg.forecast(model, data).sel(station="S0", time="2023-05-10") for data in (later, changed)
    )
    xr.testing.assert_equal(before, after)


def test_only_a_neighbour_that_the_verdicts_keep_is_listened_to(make_network):
    network = make_network(stations=3, days=50)
    network.ghi.loc["S2", :"2023-04-05"] = np.nan
    model = cg.fit(network.sel(time=TRAINING), methods="network_regression", horizons="1h")
    for neighbour, matters in (("S1", True), ("S2", False)):
        changed = network.copy(deep=True)
        changed.ghi.loc[neighbour, ISSUE] *= 0.5
        before, after = (cg.forecast(model, data).sel(station="S0") for data in (network, changed))
        assert before.equals(after) != matters


def test_a_model_is_never_given_another_clear_sky_in_silence(make_network):
    built_in = make_network(stations=2, days=50)
    own = built_in.assign(clear_sky=1.1 * built_in.clear_sky)
    plain, special = (cg.fit(data.sel(time=TRAINING), methods="cliper") for data in (built_in, own))
    for data in (built_in, built_in[["ghi"]]):
        with pytest.raises(cg.InputError, match="clear sky of your own"):
            cg.forecast_ahead(special, data, at=ISSUE)
    with pytest.warns(cg.InputWarning, match="own is not used"):
        live = cg.forecast_ahead(plain, own, at=ISSUE)
    xr.testing.assert_allclose(live, cg.forecast_ahead(plain, built_in, at=ISSUE))


def test_live_data_in_another_unit_or_on_an_unknown_clock_are_refused():
    times = pd.date_range("2023-01-01", periods=24 * 20, freq="h")
    table = pd.DataFrame({"time": times, "load": 1000 + 100 * np.sin(np.arange(times.size))})
    network = cg.read(table, timezone="America/New_York")
    model = cg.fit(network, methods="persistence")
    with pytest.raises(cg.InputError, match='timezone="America/New_York"'):
        cg.forecast_ahead(model, cg.read(table))
    with pytest.raises(cg.InputError, match="the data are in kW"):
        cg.forecast_ahead(model, network.assign(load=network["load"].assign_attrs(units="kW")))
