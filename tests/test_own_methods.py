"""Users' own methods. tests/test_method_table.py also runs them through the checks of every method."""

import os
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import cyclogrid as cg

TRAINING = slice("2023-03-01", "2023-03-25")
ISSUES = ["2023-03-27T09:00", "2023-03-28T12:00"]


def latest(past, ahead):
    return past.ghi.isel(time=-1, drop=True) + 0 * ahead.clear_sky


MINE = cg.from_function(latest, name="mine", context="3h")


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=3, days=30)


def fitted(network, *methods, **options):
    return cg.fit(network.sel(time=TRAINING), methods=methods, **{"horizons": "1h,3h"} | options)


def issued(model, network, predict=cg.forecast):
    """The forecasts from the first of the issue times."""
    values = predict(model, network, issue_times=ISSUES).compute()
    return values.sel(time=pd.Timestamp(ISSUES[0]) + values.horizon, horizon=values.horizon)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_function_gets_the_whole_networks_past_at_the_issue_times_only(network, lazy):
    calls = []

    def spy(past, ahead):
        calls.append((past.copy(deep=True), ahead))
        forecast = latest(past, ahead)
        past.ghi[:] = -1
        return forecast

    data = network.chunk(station=1) if lazy else network
    model = fitted(data, "persistence", cg.from_function(spy, context="2D")).compute()
    assert not calls
    forecast = issued(model, data)
    np.testing.assert_array_equal(forecast[1], forecast[0])
    assert [past.time[-1] for past, _ in calls] == pd.to_datetime(ISSUES).tolist()
    past, ahead = calls[0]
    xr.testing.assert_equal(past.ghi, network.ghi.sel(time=slice("2023-03-25T10:00", ISSUES[0])))
    assert set(ahead) == {"clear_sky", "zenith"}
    xr.testing.assert_equal(ahead.zenith, network.zenith.sel(time=slice("2023-03-27T10", "2023-03-27T12")))


def test_a_functions_own_quantiles_are_interpolated_and_its_errors_are_not_learned(network):
    calls = []

    def normal(past, ahead):
        calls.append(ahead.attrs["quantiles"])
        spread = xr.DataArray([12.8155, -12.8155], {"quantile": [0.9, 0.1]})
        return 100 + spread + 0 * ahead.clear_sky

    model = fitted(network.chunk(), cg.from_function(normal), levels=[0.05, 0.5, 0.9])
    model = model.drop_vars("error_rank").compute()
    assert calls == [(0.05, 0.5, 0.9)]
    np.testing.assert_allclose(issued(model, network), 100)
    quantiles = issued(model, network, cg.forecast_quantiles).isel(method=0, horizon=0, station=0)
    np.testing.assert_allclose(quantiles, [83.551, 100, 112.816], atol=0.01)


def test_a_functions_forecasts_are_kept_within_what_is_possible(network):
    wild = cg.from_function(lambda past, ahead: ahead.clear_sky * xr.DataArray([-1, 1, 99], dims="station"))
    values = issued(fitted(network, wild), network).isel(method=0, horizon=0).values
    assert values[0] == 0
    assert values[1] < values[2] < 1400


class Broken:
    def __init__(self, stage):
        self.stage = stage

    def fit(self, inputs, target):
        if self.stage == "fit":
            raise RuntimeError("out of order")

    def predict(self, inputs):
        return inputs


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (cg.from_function(lambda past, ahead: 1 / 0, name="bad"), "ZeroDivisionError"),
        (cg.from_function(lambda past, ahead: past.ghi, name="bad"), "wrong shape"),
        (cg.from_function(lambda past, ahead: np.zeros((3, 2)), name="bad"), "wrong shape"),
        (cg.from_function(lambda past, ahead: None, name="bad"), "wrong shape"),
        (cg.from_estimator(Broken("fit"), name="bad"), "out of order"),
        (cg.from_estimator(Broken("predict"), name="bad", pooled=True), "wrong shape"),
    ],
)
def test_a_method_that_fails_is_named_and_costs_only_itself(network, method, cause):
    with pytest.warns(cg.InputWarning, match=f"method bad failed.*{cause}"):
        scores = cg.backtest(fitted(network, "cliper", "blend", method), network)
    np.testing.assert_array_equal(scores.rmse[:2], cg.backtest(fitted(network, "cliper,blend"), network).rmse)
    assert scores.rmse[2].isnull().all()


class Spy:
    def fit(self, inputs, target, sample_weight):
        self.seen = inputs, target, sample_weight

    def predict(self, inputs):
        return np.zeros(len(inputs))


@pytest.mark.parametrize("pooled", [False, True])
def test_an_estimator_gets_the_features_the_anomaly_and_the_weights(network, pooled):
    spy = Spy()
    model, train = fitted(network, cg.from_estimator(spy, pooled=pooled)), network.sel(time=TRAINING)
    inputs, target, weight = model.Spy_estimator.sel(horizon="3h").values.flat[0].seen
    stations = slice(None if pooled else 1)
    day = ((train.zenith < 85) & (train.clear_sky > 10)).values[stations]
    table = cg.features(model, train).sel(horizon="3h")
    np.testing.assert_array_equal(inputs, table.values[stations][day])
    anomaly = (train.ghi / train.clear_sky).clip(0, 2) - table.sel(feature="target_mean")
    np.testing.assert_allclose(target, anomaly.values[stations][day], atol=1e-5)
    np.testing.assert_allclose(
        weight, ((train.clear_sky / model.typical_scale) ** 2).values[stations][day], 1e-5
    )
    assert not hasattr(spy, "seen")


def test_the_last_step_of_a_pipeline_gets_the_weights(network):
    model = fitted(network, cg.from_estimator(make_pipeline(StandardScaler(), Spy()), pooled=True))
    assert model.Pipeline_estimator.values[0][-1].seen[2].std() > 0


def test_the_features_times_the_coefficients_give_the_regressions_forecast(network):
    model, noon = fitted(network, "network_regression"), {"time": "2023-03-28T12:00"}
    inputs = cg.features(model, network.chunk(station=2)).sel(noon).compute()
    group = inputs.sel(feature="time_of_day", drop=True).astype(int)
    weights = model.network_regression_pooled.isel(phase_group=group) + model.network_regression_adjustment
    index = inputs.sel(feature="target_mean") + xr.dot(
        inputs.rename(feature="network_feature"), weights, dim="network_feature"
    )
    np.testing.assert_allclose(
        index * network.clear_sky.sel(noon), cg.forecast(model, network).sel(noon)[0], 1e-4
    )


def test_the_intervals_of_an_estimator_that_learns_by_heart_are_not_too_narrow(make_network):
    network, tree = (
        make_network(stations=2, days=120),
        cg.from_estimator(DecisionTreeRegressor(random_state=0)),
    )
    model = cg.fit(network.isel(time=slice(24 * 90)), methods=tree, horizons="1h", levels=[0.1, 0.9])
    assert 0.65 < cg.backtest(model, network).coverage_80.mean() < 0.95


def test_both_kinds_are_refitted(network):
    model = fitted(network, "persistence", MINE, Ridge(), horizons="3h")
    fixed, refitted = (cg.backtest(model, network, refit=refit).rmse for refit in (None, "3D"))
    np.testing.assert_allclose(refitted[1], refitted[0])
    assert (refitted[2] != fixed[2]).all()
    assert (refitted[2] < refitted[0]).all()


def test_a_method_is_imported_by_its_module_and_name(network):
    assert fitted(network, f"cliper,{__name__}:MINE").method.values.tolist() == ["cliper", "mine"]


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("no_such_package.module:mine", "Cannot import"),
        (latest, "from_function"),
        (Ridge, "from_estimator"),
        (cg.from_function(latest, name="cliper"), "belongs to another"),
        (cg.from_function(latest, name="mine"), "belongs to another"),
    ],
)
def test_what_is_no_method_is_refused(network, method, message):
    with pytest.raises(cg.InputError, match=message):
        fitted(network, MINE, method)


def test_a_network_that_lacks_the_models_neighbours_gets_a_warning(network):
    model = fitted(network, "network_regression")
    for cut in (model, model.isel(station=[0])):
        with pytest.warns(cg.InputWarning, match="fitted on 3 stations and the data hold 1"):
            cg.forecast(cut, network.isel(station=[0]))


def test_a_model_that_has_lost_a_dimension_is_refused_with_the_cure(network):
    with pytest.raises(cg.InputError, match="Select with a list"):
        cg.forecast(fitted(network, "cliper").sel(horizon="3h"), network)


def test_a_model_of_users_methods_alone_is_not_saved(network, tmp_path):
    with pytest.raises(cg.InputError, match="cannot store mine"):
        cg.save(fitted(network, MINE), tmp_path / "model.nc")


def test_a_study_on_workers_loads_a_model_once_on_each_and_reports_a_failure(network, tmp_path):
    from distributed import Client

    class Large:
        weights = None

        def __call__(self, past, ahead):
            if self.weights is None:
                self.weights = 1
                (tmp_path / f"loaded-{os.getpid()}-{id(self)}").touch()
            return self.weights * past.ghi.isel(time=-1, drop=True) + 0 * ahead.clear_sky

    lock = threading.Lock()
    methods = [
        "persistence",
        cg.from_function(Large(), context="1h"),
        cg.from_estimator(Ridge(), pooled=True),
        cg.from_function(lambda past, ahead: lock, name="unsendable"),
    ]
    options = {
        "test": "2023-03-26/",
        "horizons": "1h",
        "issue_times": "09:00,11:00,13:00,15:00",
        "maps": False,
    }
    with (
        Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None),
        pytest.warns(cg.InputWarning, match="method unsendable failed.*cannot be sent"),
    ):
        scores = cg.run_study(inputs=network, out=tmp_path / "out", methods=methods, report=False, **options)
    np.testing.assert_allclose(scores.rmse[1], scores.rmse[0])
    assert scores.rmse[2].notnull().all()
    assert len(list(tmp_path.glob("loaded-*"))) == 1
