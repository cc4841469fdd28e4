"""Users' own forecasts beside the built-in methods."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=3, days=60)


@pytest.fixture(scope="module")
def model(network):
    return cg.fit(network.sel(time="2023-03"), methods="cliper,persistence,blend", horizons="1h,3h")


@pytest.fixture(scope="module")
def mine(model, network):
    return cg.forecast(model, network).sel(method=["cliper"], time="2023-04").assign_coords(method=["mine"])


def test_a_table_is_scored_like_the_method_that_made_it(model, network, mine):
    table = mine.squeeze("method", drop=True).to_series().rename("mine").reset_index()
    table = table.rename(columns={"station": "unique_id", "time": "ds"})
    table["cutoff"] = table.ds - table.pop("horizon")
    scores = cg.backtest(model, network, forecasts=cg.read_forecasts(table))
    np.testing.assert_allclose(scores.rmse.sel(method="mine"), scores.rmse.sel(method="cliper"), rtol=1e-5)


def test_a_forecast_with_gaps_is_compared_on_the_shared_samples_only(model, network, mine):
    scores = cg.backtest(model, network, forecasts=mine.where(mine.time.dt.day < 10)).sel(method="mine")
    assert (abs(scores.skill) < 1e-6).all()
    assert ((scores.availability > 0.25) & (scores.availability < 0.35)).all()


def test_a_name_that_a_built_in_method_has_is_kept_apart(model, network, mine):
    scores = cg.backtest(model, network, forecasts=0.9 * mine.assign_coords(method=["cliper"]))
    assert (scores.mbe.sel(method="cliper (own)") < scores.mbe.sel(method="cliper")).all()


@pytest.mark.parametrize("method", ["cliper", "persistence", "blend"])
def test_an_honest_forecast_raises_no_suspicion(model, network, method):
    honest = cg.forecast(model, network).sel(method=[method]).assign_coords(method=["mine"])
    assert cg.backtest(model, network, forecasts=honest).skill.notnull().all()


@pytest.mark.parametrize(("hours", "message"), [(-1, "1h later"), (2, "2h earlier"), (-5, "5h later")])
def test_a_forecast_with_shifted_times_gets_a_warning(model, network, mine, hours, message):
    shifted = mine.sel(horizon=["3h"]).assign_coords(time=mine.time + pd.Timedelta(hours=hours))
    with pytest.warns(cg.InputWarning, match=f"shifted in time.*{message}"):
        cg.backtest(model, network, forecasts=shifted)


def test_a_forecast_that_has_seen_the_observation_gets_a_warning(model, network, mine):
    with pytest.warns(cg.InputWarning, match="better than a forecast could"):
        cg.backtest(model, network, forecasts=xr.zeros_like(mine) + network.ghi + 1)


def test_forecasts_for_other_stations_are_refused(model, network, mine):
    with pytest.raises(cg.InputError, match="same station identifiers"):
        cg.backtest(model, network, forecasts=mine.assign_coords(station=list("abc")))
