"""The explorer's views, without a browser: what they draw, the code that they offer, and what they lack."""

import html
import re
import secrets
import shutil

import numpy as np
import panel as pn
import pytest
import xarray as xr
from bokeh.models import GlyphRenderer, MultiChoice, Plot
from distributed import Client
from matplotlib.figure import Figure

import cyclogrid as cg
from tests.test_crossings import simulated

VIEWS = ("Record", "Cycle and weights", "Errors")
STUDY = {"methods": "cyclic_blend,network_regression", "horizons": "1h,3h", "report": False}


class Page:
    """An explorer as Bokeh draws it. The page follows the explorer's choice."""

    def __init__(self, explorer):
        self.explorer, self.root = explorer, pn.panel(explorer).get_root()

    @property
    def markup(self):
        return "\n".join(
            html.unescape(each.text)
            for each in self.root.references()
            if hasattr(each, "text") and isinstance(each.text, str)
        )

    @property
    def code(self):
        return [
            line
            for block in re.findall(r"<pre.*?>(.*?)</pre>", self.markup, re.S)
            for line in html.unescape(block).splitlines()
        ]

    def curve(self, label):
        plots = [plot for plot in self.root.select({"type": Plot}) if plot.legend]
        (item,) = (item for plot in plots for item in plot.legend.items if item.label.value == label)
        return item.renderers[0].data_source.data


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=7, days=50)


@pytest.fixture(scope="module")
def results(network, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    cg.save(network, folder / "network.nc")
    cg.run_study(
        inputs=str(folder / "network.nc"), out=str(folder / "results"), train="2023-03", levels=9, **STUDY
    )
    return folder / "results"


def test_every_line_of_python_that_a_view_offers_draws_a_figure(results):
    page, lines = Page(explorer := cg.explore(results)), set()
    explorer.param.update(methods=["network_regression", "cyclic_blend"], score="mae", selected=["S1", "S2"])
    for explorer.view in VIEWS:
        lines |= set(page.code)
    called = {re.match(r"cg\.plot\.(\w+)", line)[1] for line in lines}
    assert called == {
        "map",
        "skill",
        "series",
        "fan_chart",
        "phase_statistics",
        "coefficients",
        "lead_time",
        "breakdown",
    }
    for line in lines:
        assert isinstance(eval(line, {"cg": cg, "explorer": explorer}), Figure), line


def test_a_study_without_its_input_shows_its_scores_and_says_why_there_is_no_series(results, tmp_path):
    shutil.copytree(results, tmp_path / "moved")
    study = tmp_path / "moved/study.toml"
    study.write_text(study.read_text().replace("network.nc", "gone.nc"))
    page = Page(explorer := cg.explore(tmp_path / "moved"))
    assert re.search(r"There is no series to show.*gone\.nc", page.markup)
    assert len(list(page.root.select({"type": Plot}))) == 2
    explorer.view = "Errors"
    expected = explorer.scores.nrmse.sel({"method": "cliper", "station": explorer.station})
    np.testing.assert_allclose(page.curve("cliper")["y"], 100 * expected)


def test_an_input_that_has_changed_since_the_study_is_pointed_out(network, results, tmp_path):
    shutil.copytree(results, tmp_path / "copy")
    cg.save(network.assign(ghi=network.ghi.copy(data=0.9 * network.ghi.values)), tmp_path / "network.nc")
    study = tmp_path / "copy/study.toml"
    study.write_text(study.read_text().replace(str(results.parent), str(tmp_path)))
    assert "reads differently" in Page(cg.explore(tmp_path / "copy")).markup
    assert "reads differently" not in Page(cg.explore(results)).markup


def test_the_ranking_follows_the_selected_stations_and_gains_intervals_on_request(results):
    page = Page(explorer := cg.explore(results))
    explorer.param.update(score="skill", selected=["S1", "S4", "S5"])
    (button,) = (each for each in page.root.references() if "intervals" in str(getattr(each, "label", "")))
    explorer.add_intervals()
    assert button not in page.root.references()
    scores = cg.backtest(explorer.model, explorer.network, intervals=True)
    expected = cg.rank(scores.sel(station=explorer.selected).isel(horizon=[0]))
    drawn = next(
        each.data_source.data
        for each in page.root.select({"type": GlyphRenderer})
        if "mean" in each.data_source.data
    )
    for column, name in {"mean": "skill", "low": "skill_low", "high": "skill_high"}.items():
        np.testing.assert_allclose(drawn[column], 100 * expected[name], atol=1e-3)


@pytest.mark.filterwarnings("ignore::cyclogrid.InputWarning")
@pytest.mark.parametrize("quantity", ["pv_power", "load", "temperature"])
def test_every_view_is_drawn_for_other_quantities_and_with_refits(quantity):
    network = simulated(quantity)[0]
    if quantity == "load":
        network = network.isel(station=[0]).reset_coords(drop=True)
    regression = "calendar_regression" if quantity == "load" else "cyclic_regression"
    model = cg.fit(network.sel(time="2022-01"), methods=["cliper", regression], horizons="2h")
    model = cg.rolling_refit(model, network, refit="7D") if quantity == "temperature" else model
    page = Page(explorer := cg.explore(network, model=model))
    drawn = page.curve("cliper")
    expected = cg.forecast(model, network).sel({"method": "cliper"}).isel(station=0, horizon=0)
    assert len(drawn["time"]) > 100
    np.testing.assert_allclose(drawn["value"], expected.sel(time=drawn["time"]), rtol=1e-4, atol=1e-4)
    on_top = 1 if quantity == "load" else 2
    for explorer.view, charts in zip(VIEWS, (1, 4, 3), strict=True):
        assert len(list(page.root.select({"type": Plot}))) == on_top + charts, page.markup


def test_forecasts_that_are_issued_once_a_day_are_joined_into_a_curve(network):
    model = cg.fit(network.sel(time="2023-03"), methods="cliper", horizons="1h..24h")
    scores = cg.backtest(model, network, issue_times="00:00")
    drawn = Page(cg.explore(network, model=model, scores=scores)).curve("cliper")
    times = xr.DataArray(drawn["time"].astype("M8[ns]"))
    horizons = ((times.dt.hour - 1) % 24 + 1) * np.timedelta64(1, "h")
    expected = cg.forecast(model, network).isel(method=0, station=0).sel(time=times, horizon=horizons)
    np.testing.assert_allclose(drawn["value"], expected, atol=0.01)


def test_a_long_record_without_a_model_keeps_its_spike_in_a_few_points(make_network):
    network = make_network(stations=1, days=60, step="5min")
    network.ghi.values[0, 7001] = 2500
    page = Page(cg.explore(cg.quality_control(network)))
    observed = page.curve("observed")["value"]
    assert len(observed) < network.sizes["time"] / 5 and observed.max() == 2500
    assert page.curve("beyond the limits")["value"].tolist() == [2500]


def test_only_the_chosen_station_is_forecast(network, tmp_path):
    class Zero:
        def fit(self, inputs, target, sample_weight=None):
            return self

        def predict(self, inputs):
            (tmp_path / secrets.token_hex()).touch()
            return np.zeros(len(inputs))

    model = cg.fit(
        network.sel(time="2023-03"), methods=[cg.from_estimator(Zero(), name="zero")], horizons="1h,3h"
    )
    explorer = cg.explore(network, model=model)
    before = set(tmp_path.iterdir())
    Page(explorer)
    assert len(set(tmp_path.iterdir()) - before) == 1


def test_a_cluster_computes_the_same_forecasts(network):
    model = cg.fit(network.sel(time="2023-03"), methods="network_regression", horizons="1h")
    with Client(
        processes=False,
        protocol="tcp",
        dashboard_address=None,
        host="127.0.0.1",
        threads_per_worker=1,
        n_workers=1,
    ):
        drawn = Page(cg.explore(network, model=model)).curve("network_regression")
    expected = cg.forecast(model, network).isel(method=0, horizon=0, station=0).sel(time=drawn["time"])
    np.testing.assert_allclose(drawn["value"], expected, atol=0.01)


def test_the_name_of_a_method_stays_text(network):
    model = cg.fit(network.sel(time="2023-03"), methods="cliper", horizons="1h")
    own = cg.forecast(model, network).assign_coords(method=["<img src=x>"])
    explorer = cg.explore(network, model=model, scores=cg.backtest(model, network, forecasts=own))
    explorer.methods = ["<img src=x>"]
    page = Page(explorer)
    assert "&lt;img src=x&gt;" in page.markup and "<img" not in page.markup
    assert "&lt;img src=x&gt;" in page.root.select_one({"type": MultiChoice}).options


def test_mistakes_are_named(network, results, tmp_path, monkeypatch):
    with pytest.raises(cg.InputError, match=r"has no scores\.nc"):
        cg.explore(tmp_path)
    with pytest.raises(cg.InputError, match="has its own model"):
        cg.explore(results, scores=cg.load(results / "scores.nc"))
    with pytest.raises(cg.InputError, match="must hold scores"):
        cg.explore(network, scores=network)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(cg.InputError, match=r"pip install.*explore"):
        cg.explore(network)
