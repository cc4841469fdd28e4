import io
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text

import cyclogrid as cg
from cyclogrid.forecasting.methods import METHODS
from cyclogrid.plot.flags import MISSING_COLOUR, make_carpet
from cyclogrid.plot.style import method_colour
from cyclogrid.prepare.quality import flags

FITTED = ["cliper", "persistence", "cyclic_blend"]


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=3, days=60).assign_attrs(source="Clouds Ltd", simulated="true")


@pytest.fixture(scope="module")
def model(network):
    training = network.sel(time="2023-03")
    return cg.fit(training, methods=[*FITTED, "cyclic_regression"], horizons="1h,3h", quantiles=True)


@pytest.fixture(scope="module")
def forecast(model, network):
    return cg.forecast(model, network).sel({"method": FITTED})


@pytest.fixture(scope="module")
def quantiles(model, network):
    return cg.forecast_quantiles(model, network).sel({"method": FITTED})


def made_scores(methods=FITTED, stations=12, horizons=("1h", "2h", "3h")):
    """Errors that grow with the method's position, the horizon and the station's number."""
    sizes = len(methods), len(horizons), stations
    method, horizon, station = np.indices(sizes)
    nrmse = 0.2 + 0.01 * method + 0.02 * horizon + 0.001 * station
    return xr.Dataset(
        {"nrmse": (("method", "horizon", "station"), nrmse)},
        {
            "method": list(methods),
            "horizon": pd.to_timedelta(list(horizons)),
            "station": [f"S{number}" for number in range(stations)],
        },
    )


def lines(ax):
    return {line.get_label(): line for line in ax.get_lines()}


def words(figure):
    return " ".join(text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text")))


def test_every_listed_figure_exists():
    assert all(callable(getattr(cg.plot, name)) for name in cg.plot.__all__)


def test_no_two_methods_share_a_colour():
    assert len({method_colour(name) for name in METHODS}) == len(METHODS)


def test_lead_time_draws_the_mean_of_the_used_stations_in_percent():
    scores = made_scores(stations=3).assign_coords(used=("station", [True, False, True]))
    scores.nrmse[:, :, 1] = 9
    figure = cg.plot.lead_time(scores)
    (ax,) = figure.axes
    np.testing.assert_allclose(lines(ax)["persistence"].get_xydata(), [[1, 21.1], [2, 23.1], [3, 25.1]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Lead time (h)", "nRMSE (%)")
    assert "Mean over 2 stations; 1 left out" in words(figure)


def test_a_method_keeps_its_colour_whatever_it_is_drawn_with(forecast, network):
    figures = [
        cg.plot.lead_time(made_scores()),
        cg.plot.lead_time(made_scores(["elm", "mine", "cliper"])),
        cg.plot.series(forecast, network),
    ]
    assert len({to_hex(lines(figure.axes[0])["cliper"].get_color()) for figure in figures}) == 1


def test_the_names_of_twenty_methods_neither_overlap_nor_leave_the_figure():
    scores = made_scores(METHODS)
    scores.nrmse[:] = 0.3
    figure = cg.plot.lead_time(scores)
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) == len(METHODS) >= 20
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


@pytest.mark.parametrize(
    ("draw", "limits", "label"),
    [(cg.plot.lead_time, "get_ylim", "cyclic_blend ↑ 900"), (cg.plot.violins, "get_xlim", "900 →")],
)
def test_a_wild_method_is_named_with_its_value_and_does_not_stretch_the_scale(draw, limits, label):
    scores = made_scores()
    scores.nrmse[2] = 9
    ax = draw(scores).axes[0]
    assert getattr(ax, limits)()[1] < 30
    assert label in [text.get_text() for text in ax.texts]


def test_violins_span_the_stations_at_the_papers_horizons_with_the_best_on_top():
    scores = made_scores(horizons=[f"{30 * step}min" for step in range(1, 13)]).isel(method=[2, 0, 1])
    axes = cg.plot.violins(scores).axes
    assert [ax.get_title() for ax in axes] == ["30 min ahead", "2 h ahead", "4 h ahead", "6 h ahead"]
    assert [label.get_text() for label in axes[0].get_yticklabels()] == FITTED
    assert axes[0].yaxis_inverted()
    (bodies,) = [drawn for drawn in axes[0].collections if isinstance(drawn, PolyCollection)]
    np.testing.assert_allclose(bodies.get_paths()[0].get_extents().intervalx, [20, 21.1])


def test_few_stations_are_dots_and_not_violins():
    ax = cg.plot.violins(made_scores(stations=3), horizons="2h").axes[0]
    np.testing.assert_allclose(ax.get_lines()[0].get_xdata(), [22, 22.1, 22.2])


def test_breakdown_by_month_draws_each_months_score(forecast, network):
    scores = cg.score(forecast, network, by="month")
    (ax,) = cg.plot.breakdown(scores, horizon="3h").axes
    expected = scores.nrmse.sel({"method": "cliper", "horizon": "3h", "month": [3, 4]}).mean("station")
    np.testing.assert_allclose(lines(ax)["cliper"].get_ydata()[:2], 100 * expected)
    assert [label.get_text() for label in ax.get_xticklabels()][:2] == ["Mar", "Apr"]


def test_a_day_that_spans_midnight_in_utc_is_drawn_in_one_piece():
    scores = made_scores().expand_dims(hour=range(24))
    (ax,) = cg.plot.breakdown(scores.where((scores.hour > 21) | (scores.hour < 2))).axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["22", "23", "00", "01"]


def test_series_draws_the_chosen_forecast_over_the_accepted_observations(forecast, network):
    flagged = network.assign(flags=xr.zeros_like(network.ghi, np.int16))
    flagged["flags"].loc["S1", "2023-04-02 12:00"] = flags.STUCK
    figure = cg.plot.series(forecast, flagged, station="S1", horizon="3h", start="2023-04-02", length="1D")
    drawn, day = lines(figure.axes[1]), {"station": "S1", "time": "2023-04-02"}
    expected = forecast.sel({"method": "persistence", "horizon": "3h", **day})
    np.testing.assert_array_equal(drawn["persistence"].get_ydata(), expected)
    observed = network.ghi.sel(day)
    np.testing.assert_array_equal(drawn["observed"].get_ydata(), observed.where(observed.time.dt.hour != 12))


def test_a_fans_band_runs_between_its_two_quantiles(quantiles, network):
    ax = cg.plot.fan_chart(quantiles, network, method="cyclic_blend", start="2023-04-02", length="1D").axes[0]
    bands = {band.get_label(): band for band in ax.collections}
    chosen = quantiles.sel({"method": "cyclic_blend", "horizon": "1h", "station": "S0", "time": "2023-04-02"})
    edges = chosen.sel(quantile=[0.1, 0.9], method="nearest").values
    assert set(bands["80 % interval"].get_paths()[0].vertices[:, 1]) == set(edges.ravel().tolist())


def test_reliability_draws_observed_frequency_against_level(quantiles, network):
    scores = cg.score_quantiles(quantiles, network)
    diagram, departure = cg.plot.reliability(scores, horizon="3h").axes
    frequency = 100 * scores.frequency_below.sel({"method": "cliper", "horizon": "3h"}).mean("station")
    levels = 100 * scores["quantile"].values
    np.testing.assert_allclose(diagram.get_lines()[1].get_xydata(), np.column_stack([levels, frequency]))
    np.testing.assert_allclose(lines(departure)["cliper"].get_ydata(), frequency - levels)


def test_phase_statistics_leave_the_nights_correlation_blank(network):
    statistics = cg.phase_statistics(network, period="1D", horizons=["1h"])
    level, memory = cg.plot.phase_statistics(statistics, station="S2").axes
    station = statistics.sel(station="S2")
    np.testing.assert_allclose(lines(level)["mean"].get_ydata(), station["mean"])
    correlation = lines(memory)["1 h"].get_ydata()
    assert np.isnan(correlation[2])
    assert correlation[12] == station.correlation.values[0, 12]


def test_coefficients_show_a_stations_weights_by_horizon_and_phase(model):
    weights = model.cyclic_blend_weight
    ax = cg.plot.coefficients(weights, station="S1").axes[0]
    np.testing.assert_allclose(ax.images[0].get_array(), weights.sel(station="S1").transpose("horizon", ...))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["1 h", "3 h"]


def test_regression_coefficients_are_named_and_on_a_scale_centred_on_zero(model):
    ax = cg.plot.coefficients(model.cyclic_regression_pooled).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == model.cyclic_feature.values.tolist()
    low, high = ax.images[0].get_clim()
    assert low == -high < 0


def test_the_quality_picture_puts_flags_and_gaps_at_their_day_and_hour(make_network):
    network = make_network(stations=1, days=10)
    network["flags"] = xr.zeros_like(network.ghi, np.int16)
    network["flags"].loc[:, "2023-03-04 10:00":"2023-03-04 12:00"] = flags.STUCK
    network.ghi.loc[:, "2023-03-07 15:00"] = np.nan
    ax = cg.plot.quality(network).axes[0]
    colours = ax.images[0].get_array()
    # The record's first interval ends at midnight, so the picture starts on 28 February.
    assert np.argwhere(colours[..., 2] - colours[..., 0] > 0.2).tolist() == [[9, 4], [10, 4], [11, 4]]
    assert to_hex(colours[14, 7]) == MISSING_COLOUR
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["missing (1)", "stuck (3)"]


def test_one_flag_in_years_of_minutes_still_shows_in_a_picture_of_bounded_size():
    times = pd.date_range("2020", "2024", freq="1min")
    station = xr.Dataset(
        {"load": ("time", np.ones(times.size)), "flags": ("time", np.zeros(times.size, int))}
    )
    station = station.assign_coords(time=times)
    clean = make_carpet(station).codes
    station["flags"][1_000_000] = flags.PHYSICAL_LIMIT
    assert clean.size < 110_000
    assert (make_carpet(station).codes != clean).any()


def test_figures_credit_the_source_and_say_when_data_are_simulated(network, model, forecast, quantiles):
    figures = [
        cg.plot.lead_time(cg.score(forecast, network)),
        cg.plot.violins(cg.score(forecast, network).skill),
        cg.plot.fan_chart(quantiles, network),
        cg.plot.coefficients(model.cyclic_blend_weight.assign_attrs(model.attrs)),
        cg.plot.quality(network),
    ]
    for figure in figures:
        assert "Simulated data. Source: Clouds Ltd." in figure.get_supxlabel()


def test_figures_draw_on_the_axes_given_and_leave_the_others_alone():
    figure = Figure()
    left, middle, right = figure.subplots(1, 3)
    assert cg.plot.lead_time(made_scores(), ax=left) is figure
    assert cg.plot.violins(made_scores(), ax=right) is figure
    assert "cliper" in lines(left)
    assert not middle.has_data()
    assert [ax.get_position().x0 > middle.get_position().x1 for ax in figure.axes[2:]] == [True] * 3


def test_a_name_that_looks_like_mathematics_is_drawn_as_text():
    picture = io.StringIO()
    cg.plot.lead_time(made_scores([r"$\frac$", "_mine"])).savefig(picture, format="svg")
    assert "_mine" in picture.getvalue()
    assert "frac" in picture.getvalue()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda scores: cg.plot.lead_time(scores, metric="nrsme"), "Did you mean 'nrmse'"),
        (lambda scores: cg.plot.violins(scores, horizons="5h"), "Choose from: 1h, 2h, 3h"),
        (lambda scores: cg.plot.lead_time(scores.expand_dims(month=[1, 2])), "Select one value"),
        (cg.plot.breakdown, "by='month'"),
        (cg.plot.reliability, "quantiles=True"),
        (cg.plot.coefficients, "one variable of the model"),
    ],
)
def test_a_wrong_request_names_its_cure(draw, message):
    with pytest.raises(cg.InputError, match=message):
        draw(made_scores())


def test_the_intervals_of_skill_lie_within_the_scale(make_network):
    network = make_network(stations=2, days=45)
    model = cg.fit(network.sel(time="2023-03"), methods="cliper,smart_persistence", horizons="1h,3h")
    ax = cg.plot.lead_time(cg.backtest(model, network, intervals=True), metric="skill").axes[0]
    ends = np.concatenate([bars.get_segments() for bars in ax.collections])[..., 1]
    assert ax.get_ylim()[0] < ends.min() < ends.max() < ax.get_ylim()[1]


@pytest.mark.parametrize(
    ("name", "units", "label"),
    [
        ("dni", "W m-2", "DNI (W/m²)"),
        ("pv_power", "kW", "Photovoltaic power (kW)"),
        ("rain_rate", "", "Rain rate"),
    ],
)
def test_a_quantity_is_labelled_from_the_table_in_its_own_unit(name, units, label):
    values = xr.DataArray(
        np.ones((1, 48)), {"station": ["A"], "time": pd.date_range("2020", periods=48, freq="h")}
    )
    network = values.assign_attrs(units=units).to_dataset(name=name)
    assert cg.plot.quality(network).axes[1].get_ylabel() == label


def test_a_figure_shows_in_a_notebook_without_changing_how_other_figures_show(monkeypatch):
    from IPython.core.formatters import DisplayFormatter

    formatter = DisplayFormatter()
    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(display_formatter=formatter))
    assert "image/png" in formatter.format(cg.plot.lead_time(made_scores()))[0]
    assert "image/png" not in formatter.format(Figure())[0]


@pytest.fixture(scope="module")
def named(network):
    """The first station has only the zeros of its nights."""
    names = ["Nowhere", "SÃO PAULO - MIRANTE", "Sao Paulo - Interlagos"]
    ghi = network.ghi.where((network.station != "S0") | (network.ghi == 0))
    return network.assign(ghi=ghi).assign_coords(name=("station", names), longitude=("station", [-120.0] * 3))


@pytest.mark.parametrize(
    ("station", "shown"), [(None, "S1"), ("S0", "S0"), ("sao paulo mirante", "S1"), ("Interlagos", "S2")]
)
def test_a_station_is_chosen_by_name_and_by_default_has_data(station, shown, named, forecast, quantiles):
    figures = [
        cg.plot.quality(named, station=station),
        cg.plot.series(forecast, named, station=station),
        cg.plot.fan_chart(quantiles, named, station=station),
        cg.plot.phase_statistics(cg.phase_statistics(named, horizons="1h"), station=station),
    ]
    assert [f"Station {shown} (" in figure.axes[0].get_title("left") for figure in figures] == [True] * 4


@pytest.mark.parametrize(
    ("station", "message"), [("São Paulo", r"S1 \(SÃO.*S2"), ("Nowere", "mean 'Nowhere'")]
)
def test_a_name_that_fits_no_station_or_several_is_refused(station, message, named):
    with pytest.raises(cg.InputError, match=message):
        cg.plot.quality(named, station=station)


def test_the_default_week_has_data(forecast, network):
    late = network.assign(ghi=network.ghi.where(network.time >= np.datetime64("2023-03-15")))
    assert "2023-03-15 to 2023-03-21" in cg.plot.series(forecast, late).axes[-1].get_xlabel()


def test_figures_follow_the_users_size_and_fonts():
    style = {"figure.figsize": (5, 3), "font.size": 7, "axes.titlesize": 13, "lines.linewidth": 3}
    with matplotlib.rc_context(style):
        figure = cg.plot.lead_time(made_scores().isel(station=0))
    (ax,) = figure.axes
    assert tuple(figure.get_size_inches()) == (5, 3)
    assert lines(ax)["cliper"].get_linewidth() == 3
    sizes = {text.get_text(): text.get_fontsize() for text in figure.findobj(Text) if text.get_text()}
    assert sizes.pop("Station S0") == 13
    assert max(sizes.values()) == 7


@pytest.mark.parametrize(("draw", "limits"), [(cg.plot.lead_time, "get_ylim"), (cg.plot.violins, "get_xlim")])
def test_clipping_can_be_switched_off(draw, limits):
    scores = made_scores()
    scores.nrmse[2] = 9
    assert getattr(draw(scores, clip=False).axes[0], limits)()[1] > 900


@pytest.mark.parametrize("clock", ["solar", "UTC-8", "America/Los_Angeles"])
def test_cycles_move_to_solar_or_local_time(clock, named, model):
    statistics = cg.phase_statistics(named, horizons="1h")
    peaks = []
    for each in (None, clock):
        hours, means = lines(cg.plot.phase_statistics(statistics, clock=each).axes[0])["mean"].get_data()
        assert (np.diff(hours) > 0).all()
        peaks.append(hours[means.argmax()])
    assert peaks[1] == peaks[0] - 8
    weights = model.cyclic_blend_weight.assign_coords(longitude=named.longitude.variable)
    plain, moved = (cg.plot.coefficients(weights, clock=each).axes[0].images[0] for each in (None, clock))
    np.testing.assert_array_equal(moved.get_array(), np.roll(plain.get_array(), -8, axis=1))
    by_hour = made_scores().expand_dims(hour=[20]).assign_coords(longitude=-120)
    assert cg.plot.breakdown(by_hour, clock=clock).axes[0].get_xticklabels()[0].get_text() == "12"


def test_a_record_and_a_week_move_to_solar_time(named, forecast):
    plain, moved = (
        cg.plot.quality(named, clock=each).axes[0].images[0].get_array() for each in (None, "solar")
    )
    assert moved.sum(axis=(1, 2)).argmin() == plain.sum(axis=(1, 2)).argmin() - 8
    label = cg.plot.series(forecast, named, start="2023-04-02", clock="solar").axes[-1].get_xlabel()
    assert label.startswith("Target time (solar time), 2023-04-01")
    with pytest.raises(cg.InputError, match="`clock=`"):
        cg.plot.quality(named, clock="local")


def test_skill_is_drawn_with_its_interval_and_own_methods_are_marked(forecast, network):
    scores = cg.score(
        forecast.assign_coords(method=["cliper", "persistence", "mine"]), network, intervals=True
    )
    ranking = cg.rank(scores, by="horizon")
    expected = ranking.sel(horizon="3h").sortby("rank")
    for given in (scores, ranking):
        ax = cg.plot.skill(given, horizon="3h", clip=False).axes[0]
        weights = {label.get_text(): label.get_fontweight() for label in ax.get_yticklabels()}
        assert list(weights) == expected["method"].values.tolist()
        assert [name for name in weights if weights[name] == "bold"] == ["mine"]
        np.testing.assert_allclose([lines(ax)[name].get_xdata()[0] for name in weights], 100 * expected.skill)
        ends = [bars.get_segments()[0][:, 0] for bars in ax.collections]
        np.testing.assert_allclose(ends, 100 * np.column_stack([expected.skill_low, expected.skill_high]))
    assert lines(cg.plot.skill(scores, own="cliper").axes[0])["cliper"].get_marker() == "D"


def test_own_scores_and_groups_are_drawn(forecast, network):
    def worst(forecast, observation):
        return abs(forecast - observation).max("time")

    scores = cg.score(forecast, network, metrics={"worst": worst}, by="sky")
    ax = cg.plot.breakdown(scores, metric="worst", clip=False).axes[0]
    skies = [label.get_text() for label in ax.get_xticklabels()]
    expected = scores.worst.sel({"method": "cliper", "horizon": "1h", "sky": skies}).mean("station")
    np.testing.assert_allclose(lines(ax)["cliper"].get_ydata(), expected)
    ranking = cg.rank(scores.sel(sky="broken"), metric="worst")
    assert [label.get_text() for label in cg.plot.skill(ranking).axes[0].get_yticklabels()] == list(
        ranking["method"].values
    )


def test_a_rare_group_of_the_users_is_drawn_but_a_sliver_of_a_month_is_not():
    for by, groups, shown in (("storm", ["calm", "storm"], 2), ("month", [3, 2], 1)):
        scores = made_scores().expand_dims({by: groups})
        scores["n"] = xr.ones_like(scores.nrmse) * xr.DataArray([1000, 1], {by: groups})
        assert len(cg.plot.breakdown(scores).axes[0].get_xticklabels()) == shown
