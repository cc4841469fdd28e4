"""The Monte Carlo study: its scores, files, figures and page."""

import re

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import cyclogrid as cg
from cyclogrid.plot.style import method_colour
from cyclogrid.study import synthetic
from cyclogrid.study.stages import Progress
from cyclogrid.study.study_files import load_settings

SETTINGS = {"length": 600, "seed": 4, "methods": "persistence,simplified_blend,ar"}


def run_synthetic(out, series=100, length=5000, **options):
    return synthetic.run_synthetic(load_settings(None, {"out": out, **options}), Progress(), series, length)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("synthetic")


@pytest.fixture(scope="module")
def scores(folder):
    return run_synthetic(folder, series=8, **SETTINGS)


def test_a_series_can_be_drawn_again_from_its_row_and_is_scored_on_its_last_third(scores, folder):
    row = pd.read_csv(folder / "series.csv").iloc[5]
    series = cg.simulate.paper_series(length=600, **row[["period_steps", "smoothing_steps", "seed"]])
    values = series.ghi.values[0]
    by_hand = np.sqrt(np.mean((values[397:-3] - values[400:]) ** 2)) / values[400:].mean()
    assert scores.nrmse.sel(
        {"method": "persistence", "horizon": "3h", "station": row.station}
    ).item() == pytest.approx(by_hand)
    assert row.variation == pytest.approx(series.variation.item())


def test_the_files_hold_the_scores_and_the_reference_always_runs(scores, folder):
    saved = cg.load(folder / "scores.nc")
    xr.testing.assert_equal(saved, scores)
    assert saved.attrs["simulated"] == "true"
    assert (saved.skill.sel({"method": "cliper"}) == 0).all()
    np.testing.assert_allclose(pd.read_csv(folder / "scores.csv").nrmse, scores.nrmse.values.ravel())
    pairs = pd.read_csv(folder / "significance.csv")
    np.testing.assert_allclose(
        pairs.mann_whitney_p, cg.compare(scores, test="mann_whitney").p_value.values.ravel()
    )


def test_series_depend_on_the_seed_and_not_on_their_number_or_the_scheduler(scores, tmp_path):
    with dask.config.set(scheduler="synchronous"):
        fewer = run_synthetic(tmp_path, series=2, report=False, **SETTINGS)
    xr.testing.assert_equal(fewer, scores.isel(station=slice(2)))
    other = run_synthetic(tmp_path, series=2, report=False, **{**SETTINGS, "seed": 5})
    assert not set(other.seed.values) & set(fewer.seed.values)
    assert not (tmp_path / "report.html").exists()


def test_the_page_is_self_contained_names_the_best_method_and_says_simulated(scores, folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    best = scores.nrmse.mean(["horizon", "station"]).idxmin("method").item()
    assert f"{best}</span> has the lowest nRMSE" in page
    assert f"{cg.compare(scores, test='kruskal_wallis').statistic[0].item():.1f}" in page
    assert "Simulated data" in page
    assert re.findall(r'src="(.{10})', page) == ["data:image"] * 3
    assert len(list(folder.glob("figures/*.png"))) == 3


def test_one_series_of_the_least_length_runs_every_method(tmp_path):
    scores = run_synthetic(tmp_path, series=1, length=synthetic.MIN_LENGTH, methods="all")
    assert scores.nrmse.notnull().all()
    assert "at least two series" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_failed_run_leaves_the_earlier_results(scores, folder, monkeypatch):
    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    def fill_the_disk(*arguments):
        raise OSError(28, "No space left on device")

    before = contents()
    monkeypatch.setattr(synthetic, "_write_report", fill_the_disk)
    with pytest.raises(cg.InputError, match="No space left"):
        run_synthetic(folder, series=1, **SETTINGS)
    assert contents() == before


@pytest.mark.parametrize(
    ("setting", "message"),
    [({"series": 0}, "series=0"), ({"length": 50}, "from 300"), ({"methods": "thetta"}, "mean 'theta'")],
)
def test_a_mistake_is_refused_before_anything_is_written(tmp_path, setting, message):
    with pytest.raises(cg.InputError, match=message):
        run_synthetic(tmp_path / "out", **setting)
    assert not (tmp_path / "out").exists()


def test_box_plots_put_each_median_beside_its_method(scores):
    figure = cg.plot.box_plots(scores)
    assert [ax.get_title() for ax in figure.axes] == [f"{steps} h ahead" for steps in (1, 3, 6, 9)]
    names = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    medians = [line.get_xdata()[0] for line in figure.axes[0].lines if len(set(line.get_ydata())) == 2]
    np.testing.assert_allclose(
        medians, 100 * scores.nrmse.sel({"method": names, "horizon": "1h"}).median("station")
    )


def test_an_indicator_trend_is_the_cubic_through_the_scores(scores):
    def cubic(variation):
        return 1 + (variation - 1) ** 3

    planted = xr.ones_like(scores.nrmse.sel({"method": ["ar"]})) * cubic(scores.variation)
    figure = cg.plot.indicator_trends(planted.rename("nrmse"), horizons="3h")
    (trend,) = (line for line in figure.axes[0].lines if line.get_label() == "ar")
    np.testing.assert_allclose(trend.get_ydata()[1:-1], 100 * cubic(trend.get_xdata()[1:-1]))
    assert trend.get_color() == method_colour("ar")


def test_indicator_trends_say_what_station_scores_lack(scores):
    with pytest.raises(cg.InputError, match="no indicators"):
        cg.plot.indicator_trends(scores.drop_vars("variation"))


def test_phase_traces_show_the_chosen_station_and_horizon_in_the_given_axes(make_network):
    network = make_network(stations=2, days=10)
    forecast = cg.forecast(cg.fit(network, methods="cliper,blend", horizons="1h,2h"), network)
    ax = Figure().add_subplot()
    figure = cg.plot.phase_traces(
        forecast, network, cg.phase_statistics(network), station="S1", horizon="2h", ax=ax
    )
    (trace,) = (line for panel in figure.axes for line in panel.lines if line.get_label() == "blend")
    np.testing.assert_array_equal(
        trace.get_ydata(), forecast.sel({"method": "blend", "station": "S1", "horizon": "2h"})[-72:]
    )
