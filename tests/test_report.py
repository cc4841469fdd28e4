import base64
import html
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import cyclogrid as cg
from cyclogrid.report import Contents, stations, wilcoxon_can_decide, write_report
from cyclogrid.report.page import Picture


def made_scores(skill, count=20, **attrs):
    """Scores in which each method has the given skill at each horizon, give or take a little."""
    values = np.array(list(skill.values()), float)[..., np.newaxis]
    values = values + (values != 0) * np.random.default_rng(0).normal(0, 1e-4, (*values.shape[:2], count))
    dims = ("method", "horizon", "station")
    variables = {"nrmse": (dims, 0.3 * (1 - values)), "nmae": (dims, 0.2 * (1 - values))}
    variables |= {name: (dims, 100 * (1 - values), {"units": "W m-2"}) for name in ("rmse", "mae", "mbe")}
    return xr.Dataset(
        {**variables, "skill": (dims, values), "availability": (dims, np.ones_like(values))},
        {
            "method": list(skill),
            "horizon": pd.to_timedelta(np.arange(values.shape[1]) + 1, "h"),
            "station": [f"S{number}" for number in range(count)],
            "used": ("station", np.ones(count, bool)),
            "reason": ("station", np.full(count, "", object)),
        },
        {"reference": "cliper", "variable": "ghi", **attrs},
    )


def text_of(page, section):
    markup = re.search(rf'<section id="{section}">.*?</section>', page.read_text("utf-8"), re.DOTALL)[0]
    markup = re.sub(r"</t[dh]>", " ", markup)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup)).split())


@pytest.fixture
def write_without_figures(tmp_path, monkeypatch):
    """Figures take most of the time, and the words do not depend on them."""
    monkeypatch.setattr(stations, "write_figures", lambda *_: {})
    return lambda scores, **parts: write_report(Contents(scores, **parts), tmp_path)


@pytest.fixture
def answer(write_without_figures):
    return lambda scores, **parts: text_of(write_without_figures(scores, **parts), "answer")


def test_the_answer_says_which_method_is_best_where_by_how_much_and_how_surely(answer):
    text = answer(made_scores({"cliper": [0] * 4, "ar": [0.1, 0.2, 0.1, 0.3], "elm": [0.05, 0.1, 0.25, 0.1]}))
    assert "ar is best from 1 h to 2 h and at 4 h, with an RMSE 10.0 to 30.0 % below" in text
    assert "elm is best at 3 h, with an RMSE 25.0 % below that of the reference, cliper" in text
    assert "3 h elm 25.0 % 22.5 % 75.0 ar 15.00 points 20 of 20 yes, p < 0.001" in text


def test_a_lead_within_the_noise_is_not_called_significant(answer):
    scores = made_scores({"cliper": [0], "ar": [0.101], "elm": [0.1]})
    scores.skill[1, 0] += np.resize([0.05, -0.05], 20)
    assert "is not significant" in answer(scores)


def test_methods_that_differ_by_rounding_alone_are_level(answer):
    scores = made_scores({"cliper": [0, 0], "ar": [0.1, 0.1], "elm": [0.1, 0.1]})
    scores.skill[2] = scores.skill.values[1] + [[1e-7], [-1e-7]]
    assert re.search("ar is best at every horizon.* It is level with elm", answer(scores))


def test_a_lead_owed_to_one_wild_station_is_not_called_significant(answer):
    scores = made_scores({"cliper": [0], "ar": [0.1], "elm": [0.101]})
    scores.skill[1, 0, 0] = 0.9
    text = answer(scores)
    assert "ar is best" in text
    assert "no, the ranks favour the runner-up" in text


def test_a_reference_that_wins_is_said_to_be_unbeaten(answer):
    assert "no method beats the reference" in answer(made_scores({"persistence": [-0.5], "cliper": [0]}))


def test_a_station_that_is_left_out_is_named_with_its_reason_and_has_no_vote(answer):
    scores = made_scores({"cliper": [0], "ar": [0.1]})
    scores.skill[1, 0, 3], scores.used[3], scores.reason[3] = -50, False, "Stuck all year. One spike."
    text = answer(scores)
    assert "ar is best at 1 h, with an RMSE 10.0 % below" in text
    assert "1 of 20 stations left out of means and maps S3: Stuck all year. Quality control" in text


def test_a_forecast_given_for_the_easy_stations_only_does_not_win_by_them(answer):
    scores = made_scores({"cliper": [0], "ar": [0.1], "mine": [0.3]}, user_methods='["mine"]')
    scores.skill[1, 0, :5] = 0.4
    scores.skill[2, 0, 5:], scores.availability[2, 0, 5:] = np.nan, 0
    text = answer(scores)
    assert "ar is best" in text
    assert re.search(r"mine (9\.99|10\.0\d) points 5 of 5", text)
    assert "mine ranks 2 of 3 methods" in text
    assert re.search(r"Coverage \(%\).* mine 25\.0", text)


@pytest.mark.parametrize("count", [6, 7])
def test_wilcoxon_can_decide_exactly_when_a_clean_sweep_is_significant(count, answer):
    scores = made_scores({"cliper": [0], "ar": [0.1], "elm": [0.2]}, count)
    significant = cg.compare(scores).p_value.values[2, 1, 0] < 0.05
    assert wilcoxon_can_decide(count, 3) == significant == (count == 7)
    assert ("too few stations" in answer(scores)) != significant


def test_one_station_is_judged_by_diebold_and_mariano(answer, make_network):
    network = make_network(stations=1, days=20)
    forecast = cg.forecast(cg.fit(network, methods=["persistence", "cliper"], horizons="3h"), network)
    text = answer(cg.score(forecast, network), pairwise=cg.diebold_mariano(forecast, network))
    assert "cliper is best" in text
    assert "yes, p < 0.001" in text
    assert "Diebold" in text


def test_the_source_is_credited_and_only_simulated_data_are_called_so(write_without_figures):
    scores = made_scores({"cliper": [0]}, source="The weather service")
    page = write_without_figures(scores).read_text("utf-8")
    assert "Source: The weather service." in page
    assert "simulated" not in page.lower()
    page = write_without_figures(scores.assign_attrs(simulated="true")).read_text("utf-8")
    assert "Simulated data" in re.search("<h1>.*</h1>", page)[0]


def test_the_reason_for_no_map_and_the_warnings_are_shown(write_without_figures):
    page = write_without_figures(
        made_scores({"cliper": [0]}), no_map_reason="Too few.", notes=["Skipped a.csv."]
    )
    assert "No map. Too few." in text_of(page, "stations")
    assert "1 warning Skipped a.csv." in text_of(page, "answer")


@pytest.mark.parametrize(("variable", "by_day"), [("dni", True), ("pv_power", True), ("wind_power", False)])
def test_the_page_says_when_only_daytime_is_scored(write_without_figures, variable, by_day):
    page = write_without_figures(made_scores({"cliper": [0]}, variable=variable))
    assert ("only daytime is scored" in page.read_text("utf-8").lower()) == by_day


def test_the_forecast_map_of_plants_has_its_surface_and_dots_in_one_unit(write_without_figures):
    scores = made_scores({"cliper": [0]}, count=9, variable="pv_power")
    scores.rmse.attrs["units"] = "MW"
    place = {"latitude": 40 + np.arange(9) // 3, "longitude": np.arange(9) % 3}
    scores = scores.assign_coords({name: ("station", values) for name, values in place.items()})
    maps, steps = cg.krige(scores[["nrmse"]], grid_step=0.5), pd.to_timedelta([0, 1], "h")
    surface = (xr.DataArray([0.3, 0.6], {"horizon": steps}) + 0 * maps.latitude * maps.longitude).drop_attrs()
    day = xr.Dataset(
        {
            "forecast": surface.assign_attrs(units="1"),
            "observed": (("horizon", "station"), np.full((2, 9), 10.0)),
        },
        {"time": ("horizon", pd.Timestamp("2020") + steps), "method": "cliper"},
    )
    hours = xr.DataArray(np.ones(48), {"time": pd.date_range("2020", periods=48, freq="h")})
    network = (
        (scores.latitude * hours).to_dataset(name="pv_power").assign_coords(capacity=0 * scores.latitude + 20)
    )
    page = write_without_figures(scores, maps=maps, forecast_day=day, network=network)
    shown = json.loads(re.search('id="station-data">(.*?)</script>', page.read_text("utf-8"))[1])["map"][
        "day"
    ]
    assert (shown["low"], shown["high"]) == (30, 60)
    assert set(np.frombuffer(base64.b64decode(shown["observed"]), "<f4")) == {50}
    assert "Power (% of capacity)" in text_of(page, "anywhere")


def test_thousands_of_stations_give_a_page_of_bounded_size(write_without_figures):
    scores = made_scores({f"m{number}": [number / 100] * 12 for number in range(5)}, count=6800)
    page = write_without_figures(scores)
    assert page.stat().st_size < 6e6
    assert "only some methods and horizons" in text_of(page, "stations")


def test_one_method_at_one_horizon_and_station_has_a_report(tmp_path):
    page = write_report(Contents(made_scores({"cliper": [0]}, count=1)), tmp_path)
    assert "cliper is the only method with a score at 1 h." in text_of(page, "answer")


def test_a_network_with_every_station_left_out_has_a_report(tmp_path):
    scores = made_scores({"cliper": [0, 0], "ar": [0.1, 0.1]}, count=3)
    scores.used[:], scores.reason[:] = False, "No data."
    assert "every station was left out" in text_of(write_report(Contents(scores), tmp_path), "answer")


def test_errors_are_in_their_unit_if_a_station_has_no_relative_error(tmp_path, monkeypatch):
    labels = []
    monkeypatch.setattr(
        "cyclogrid.report.page.draw_figure",
        lambda figure, path: labels.append(figure.axes[0].get_ylabel()) or Image.new("RGB", (1, 1)),
    )
    scores = made_scores({"cliper": [0, 0]}, count=2)
    scores.nrmse[..., 0] = np.nan
    page = write_report(Contents(scores), tmp_path)
    assert labels[:2] == ["RMSE (W/m²)", "MAE (W/m²)"]
    assert "nRMSE" not in text_of(page, "answer") + text_of(page, "scores")


def test_a_record_of_decades_is_pictured_with_its_years(write_without_figures):
    times = pd.date_range("1990", "2020", freq="6h", unit="ns")
    network = xr.Dataset(
        {"load": (("station", "time"), [np.ones(times.size)])}, {"station": ["S0"], "time": times}
    )
    page = write_without_figures(made_scores({"cliper": [0]}, count=1), network=network)
    assert re.search(r'left:20\.\d+%">1996<', page.read_text("utf-8"))


def test_intervals_are_shown_with_skill_and_say_which_methods_cannot_be_told_apart(
    write_without_figures, make_network
):
    network = make_network(stations=2, days=60)
    model = cg.fit(network.sel(time="2023-03"), methods="persistence,cliper,ar", horizons="3h")
    mine = (
        cg.forecast(model, network).sel({"method": ["cliper", "ar"]}).assign_coords(method=["mine", "twin"])
    )
    mine = mine + np.random.default_rng(0).normal(0, 1, mine.shape)
    scores = cg.backtest(
        model, network, forecasts=mine, intervals=True, diagnostics=True, reference="persistence"
    )
    page, best = write_without_figures(scores), cg.rank(scores).isel(method=0)
    interval = f"({100 * best.skill_low:.1f} to {100 * best.skill_high:.1f})"
    assert interval in text_of(page, "answer") and interval in text_of(page, "scores")
    peers = re.search(r"cannot tell it apart from ([^.]*)", text_of(page, "answer"))[1]
    assert "persistence" not in peers
    assert "Type 1 bias (W²/m⁴)" in text_of(page, "scores") and "Critical success" in text_of(page, "scores")


def test_a_horizon_that_falls_at_night_is_left_out_of_the_page(tmp_path, make_network):
    network = make_network(stations=2, days=40)
    model = cg.fit(network.sel(time="2023-03"), methods="persistence,cliper", horizons="1h,12h")
    page = write_report(Contents(cg.backtest(model, network, issue_times="12:00")), tmp_path)
    assert "issued at 12:00 UTC" in text_of(page, "answer")
    assert "12 h" not in text_of(page, "scores")


def test_a_method_that_wins_at_every_station_is_named_in_place_of_its_map(tmp_path, monkeypatch):
    monkeypatch.setattr(stations, "write_figures", lambda *_: {"best_method_map": Picture("data:,", 9, 9)})
    scores = made_scores({"cliper": [0], "ar": [0.2], "elm": [0.1]})
    sentence = "ar has the highest skill at every station in use, 1 h ahead"
    assert sentence in text_of(write_report(Contents(scores), tmp_path), "places")
    scores.skill.loc[{"method": "elm", "station": "S3"}] = 0.3
    assert sentence not in text_of(write_report(Contents(scores), tmp_path), "places")


def visible_text(page):
    markup = re.sub(r"<(script|style)\b.*?</\1>", "", page.read_text("utf-8"), flags=re.DOTALL)
    return html.unescape(re.sub(r"<[^>]*>", " ", markup))


def test_the_terms_are_defined_before_the_answer(answer):
    text = answer(made_scores({"cliper": [0], "ar": [0.1]}))
    assert (
        text.index("Skill is the share") < text.index("nRMSE is the RMSE divided") < text.index("is best at")
    )


def test_each_own_model_has_a_sentence_against_the_reference(answer):
    scores = made_scores({"cliper": [0, 0], "good": [0.1, 0.1], "mixed": [0.1, -0.3], "same": [0, 0]})
    text = answer(scores)
    assert "good has an RMSE 10.0 % below that of the reference, cliper. It is significantly better" in text
    assert "mixed has an RMSE 10.0 % above" in text
    assert "It is significantly better at 1 h. It is significantly worse at 2 h." in text
    assert re.search(
        "same has the same RMSE as the reference, cliper. The difference is not significant", text
    )


def test_own_models_are_in_the_sample_week_however_they_rank(tmp_path, monkeypatch, make_network):
    drawn = {}
    monkeypatch.setattr(
        "cyclogrid.report.page.draw_figure",
        lambda figure, path: drawn.update({path.stem: figure}) or Image.new("RGB", (1, 1)),
    )
    network = make_network(stations=1, days=7)
    scores = made_scores({"cliper": [0], "ar": [0.3], "elm": [0.2], "theta": [0.1], "mine": [-1]}, count=1)
    sample = network.ghi.expand_dims(method=scores["method"].values, horizon=scores.indexes["horizon"])
    page = write_report(Contents(scores, network=network, sample=sample), tmp_path)
    assert [ax.get_lines()[1].get_label() for ax in drawn["sample_week"].axes] == [
        "ar",
        "elm",
        "cliper",
        "mine",
    ]
    assert "cyclogrid explore" in text_of(page, "sample")


def test_plants_are_judged_by_their_error_over_capacity(write_without_figures):
    scores = made_scores({"cliper": [0]}, count=9, variable="pv_power")
    place = {"latitude": 40 + np.arange(9) // 3, "longitude": np.arange(9) % 3}
    scores = scores.assign(rmse_over_capacity=scores.nrmse / 3).assign_coords(
        {name: ("station", values) for name, values in place.items()}
    )
    page = write_without_figures(
        scores, maps=cg.krige(scores[["nrmse", "rmse_over_capacity"]], grid_step=0.5)
    )
    data = json.loads(re.search('id="station-data">(.*?)</script>', page.read_text("utf-8"))[1])
    assert list(data["scores"])[:2] == ["skill", "rmse_over_capacity"]
    np.testing.assert_allclose(
        np.frombuffer(base64.b64decode(data["scores"]["rmse_over_capacity"]["values"]), "<f4"), 10
    )
    assert list(data["map"]["layers"]) == ["rmse_over_capacity", "nrmse"]
    assert "1 h cliper 0.0 % 10.0 % 30.0 %" in text_of(page, "answer")


def test_seasons_have_sample_counts_and_no_month_of_one_sample(write_without_figures, make_network):
    # In China it is day at 00:00 UTC on 1 March, which ends an interval of February.
    network = make_network(stations=1, days=75, start="2023-02-01").drop_vars(["clear_sky", "zenith"])
    network = cg.add_sun(network.assign_coords(longitude=("station", [130.0])))
    network["ghi"] = network.clear_sky * np.random.default_rng(0).uniform(0.5, 1, network.sizes["time"])
    model = cg.fit(network.sel(time="2023-02"), methods="cliper", horizons="1h")
    scores = cg.backtest(model, network, test="2023-03/", breakdown=True)
    counts = scores.n_by_month.values.ravel()
    assert counts[1] == 1
    grouped = [name for name in scores if "_by_" in name]
    text = text_of(write_without_figures(scores.drop_vars(grouped), breakdown=scores[grouped]), "breakdown")
    assert "Feb" not in text and "Method Mar Apr" in text
    assert f"Samples per station {counts[2]:.0f} {counts[3]:.0f}" in text
    assert "Only daytime is scored" in text


def test_a_study_of_one_load_series_has_mape_and_no_word_of_maps_sky_or_neighbours(tmp_path):
    times = pd.date_range("2023", periods=24 * 60, freq="h")
    load = 100 + 20 * np.sin(times.hour / 24 * 2 * np.pi) + np.random.default_rng(0).normal(0, 3, times.size)
    pd.DataFrame({"time": times, "load": load}).to_csv(tmp_path / "town.csv", index=False)
    options = {"variable": "load", "units": "MW", "timezone": "UTC", "label": "end", "horizons": "1h"}
    methods = "smart_persistence,network_regression"
    scores = cg.run_study(inputs=[tmp_path / "town.csv"], out=tmp_path / "out", methods=methods, **options)
    page = tmp_path / "out" / "report.html"
    assert not re.findall(r"(?i)\bmaps?\b|\bsky|neighbour", visible_text(page).replace(str(tmp_path), ""))
    assert f"{100 * scores.mape.min().item():.2f} %" in text_of(page, "answer")


@pytest.mark.parametrize(
    ("mended", "verdict"), [("2024", "this is not over"), ("2023-06", "seems to be over")]
)
def test_a_station_that_reads_low_is_plotted_against_neighbours_and_clear_sky(
    mended, verdict, write_without_figures, make_network
):
    network = make_network(stations=5, days=180, noise=0.02)
    network = network.assign_coords(latitude=40 + network.latitude / 100, longitude=network.longitude / 100)
    network = cg.add_sun(network.drop_vars(["clear_sky", "zenith"]))
    factor = xr.where((network.station == "S0") & (network.time < np.datetime64(mended)), 0.67, 1)
    noise = np.random.default_rng(0).normal(1, 0.01, network.ghi.shape)
    network = cg.quality_control(network.assign(ghi=network.clear_sky * factor * noise))
    scores = made_scores({"cliper": [0]}, count=5).assign_coords(cg.station_verdicts(network).data_vars)
    page = write_without_figures(scores, network=network)
    assert verdict in text_of(page, "quality") and "Check the calibration factor" in text_of(page, "quality")
    for kind, level in (("own", 67), ("neighbours", 100)):
        first = re.search(rf'<path class="{kind}" d="M\S+ -([\d.]+)h0', page.read_text("utf-8"))[1]
        assert float(first) == pytest.approx(level, abs=3)


def test_the_page_holds_no_password_or_token(write_without_figures):
    url = "https://me:s3cret@example.org/a.csv?token=s3cret"
    scores = made_scores({"cliper": [0]}, source=url)
    page = write_without_figures(
        scores, understood={"input": url}, settings=f'inputs = ["{url}"]', notes=[url]
    )
    assert "s3cret" not in page.read_text("utf-8")
    assert "https://example.org/a.csv" in text_of(page, "settings")


@pytest.mark.parametrize(("kind", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_figures_are_written_for_print_and_the_page_stays_whole(kind, start, tmp_path):
    page = write_report(Contents(made_scores({"cliper": [0], "ar": [0.1]}, count=2)), tmp_path, figures=kind)
    files = list((tmp_path / "figures").iterdir())
    assert {path.name for path in files} == {f"skill.{kind}", f"violins.{kind}"}
    assert all(path.read_bytes().startswith(start) for path in files)
    assert page.read_text("utf-8").count("data:image/png") == 2


def test_own_scores_and_groups_are_tabulated(write_without_figures, make_network):
    network = make_network(stations=2, days=40)
    model = cg.fit(network.sel(time="2023-03"), methods="persistence,cliper", horizons="1h,3h")
    metrics = {"worst": lambda forecast, observation: abs(forecast - observation).max("time")}
    scores = cg.backtest(model, network, metrics=metrics, breakdown=["sky"])
    grouped = [name for name in scores if "_by_" in name]
    page = write_without_figures(scores.drop_vars(grouped), breakdown=scores[grouped])
    expected = scores.worst.sel({"method": "cliper"}).mean("station").values
    assert f"cliper {expected[0]:.1f} {expected[1]:.1f}" in text_of(page, "scores")
    assert "broken" in text_of(page, "breakdown")


def test_totals_have_a_section_with_their_scores_and_a_week(tmp_path, monkeypatch, make_network):
    drawn = {}
    monkeypatch.setattr(
        "cyclogrid.report.page.draw_figure",
        lambda figure, path: drawn.update({path.stem: figure}) or Image.new("RGB", (1, 1)),
    )
    network = make_network(stations=2, days=45)
    gate = {"horizons": "next-day", "issue_times": "11:00@Europe/Madrid"}
    model = cg.fit(network.sel(time="2023-03"), methods="cliper", quantiles=True, **gate)
    forecasts = cg.forecast_totals(model, network)
    totals = cg.score_totals(forecasts)
    page = write_report(
        Contents(made_scores({"cliper": [0]}, count=2), totals=totals, total_forecasts=forecasts), tmp_path
    )
    text, day = text_of(page, "totals"), totals.sel(period="day").squeeze()
    assert f"interval holds {100 * day.coverage_80:.0f} % of the observed totals" in text
    assert f"{day.n:.0f} days scored. On average 2.0 of the 2 stations reported." in text
    times, observed = drawn["total_week"].axes[0].get_lines()[0].get_data()
    np.testing.assert_allclose(observed, network.ghi.sel(time=times).sum("station"), rtol=1e-5)
