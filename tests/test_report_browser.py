import shutil

import numpy as np
import pytest
from PIL import Image

import cyclogrid as cg
from cyclogrid.report import Contents, write_report
from cyclogrid.study.sites import study_places

STATION = "</script><script>window.attacked=1</script>"
NAME = '"><img src=x onerror="window.attacked=1"> $\\x$ 東京'
METHOD = "<b onmouseover=window.attacked=1>{{7*7}}</b><!--"
REASON = "<iframe onload='window.attacked=1'></iframe> Reads high."


@pytest.fixture(scope="module")
def study(make_network, tmp_path_factory):
    """Ten simulated stations, of which the last is left out, with hostile text wherever users give text."""
    network = make_network(stations=10, days=45).assign_attrs(source=NAME, simulated="true")
    network = network.assign_coords(
        station=[STATION, *network.station.values[1:]],
        name=("station", [NAME] * 4 + ["SAO PAULO - MIRANTE"] + [NAME] * 5),
    )
    training = network.sel(time="2023-03")
    model = cg.fit(training, methods=["persistence", "cliper"], horizons="1h,3h", quantiles=True)
    forecast = cg.forecast(model, network)
    own = (0.8 * forecast.isel(method=[1]) + 0.2 * network.ghi).assign_coords(method=[METHOD])
    scores = cg.backtest(model, network, forecasts=own, breakdown=True, intervals=True).assign_coords(
        used=("station", [True] * 9 + [False]), reason=("station", [REASON] + [""] * 8 + [REASON])
    )
    # A slope across the map gives the surfaces something to show.
    slope = (scores.latitude - 40 + (scores.longitude + 3.5) / 2).variable / 20
    scores = scores.assign(nrmse=scores.nrmse + slope, skill=scores.skill * (1 + slope))
    scores["mean_ghi"] = network.ghi.mean("time")
    grouped = [name for name in scores if "_by_" in name]
    week = {"station": [STATION], "time": slice("2023-04-02", "2023-04-08")}
    maps = cg.krige(scores[["mean_ghi", "skill", "nrmse"]])
    return Contents(
        **study_places(model, network, scores, maps, None, tmp_path_factory.mktemp("places")),
        scores=scores.drop_vars(grouped),
        breakdown=scores[grouped].isel(station=slice(9)).mean("station", keep_attrs=True),
        statistics=cg.phase_statistics(training.isel(station=[0]), period="1D", horizons=["1h", "3h"]),
        maps=maps,
        network=network,
        sample=forecast.sel(week),
        sample_quantiles=cg.forecast_quantiles(model, network).sel(week),
        understood={NAME: NAME},
        settings=STATION,
        notes=[STATION],
    )


@pytest.fixture(scope="module")
def report(study, tmp_path_factory):
    return write_report(study, tmp_path_factory.mktemp("report"))


@pytest.fixture
def page(browser, report, tmp_path):
    """The report, moved away from its folder. A console error or a request fails the test."""
    address, trouble = (tmp_path / "report.html").as_uri(), []
    shutil.copy(report, tmp_path)
    page = browser.new_page(offline=True, has_touch=True)
    page.set_default_timeout(60_000)
    page.on("console", lambda message: message.type in ("error", "warning") and trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on(
        "request", lambda sent: sent.url.startswith((tmp_path.as_uri(), "data:")) or trouble.append(sent.url)
    )
    page.goto(address)
    yield page
    page.close()
    assert trouble == []


def column(page, table, position):
    return page.locator(f"{table} tbody tr > :nth-child({position})").all_text_contents()


def numbers(texts):
    return [float(text.replace("−", "-")) for text in texts]


def test_the_figures_are_written_as_files_and_held_in_the_page(report):
    files = sorted(report.with_name("figures").iterdir())
    assert [path.stem for path in files] == [
        *("best_method_map", "breakdown", "fan_chart", "lead_time", "lead_time_absolute", "mean_map"),
        *("phase_statistics", "predictability_map", "reliability", "sample_week", "skill", "skill_map"),
        "violins",
    ]
    assert all(np.ptp(np.asarray(Image.open(path))) > 200 for path in files)
    assert report.read_text("utf-8").count("<figure") == len(files)


def test_the_page_opens_with_the_answer_and_is_whole_on_its_own(page):
    assert page.locator("section").first.get_attribute("id") == "answer"
    assert f"{METHOD}, your own forecast, is best at every horizon" in page.inner_text(".lead")
    assert page.evaluate("[...document.images].filter((image) => !image.naturalWidth).length") == 0
    targets = page.eval_on_selector_all("nav a", "(links) => links.map((link) => link.hash.slice(1))")
    assert targets == page.eval_on_selector_all("section", "(sections) => sections.map(({ id }) => id)")


def test_the_selectors_change_the_table_and_the_map(page, study):
    surfaces = {page.get_attribute("#surface", "href")}
    for selector, choice in (("#layer", "nRMSE"), ("#method", "persistence"), ("#horizon", "3 h")):
        page.select_option(selector, label=choice)
        surfaces.add(page.get_attribute("#surface", "href"))
    assert len(surfaces) == 4
    scores = study.scores.sel({"method": "persistence", "horizon": "3h"})
    np.testing.assert_allclose(numbers(column(page, "#station-table", 3)), 100 * scores.skill, atol=0.051)
    low, high = np.transpose([numbers(text.split(" to ")) for text in column(page, "#station-table", 4)])
    np.testing.assert_allclose([low, high], [100 * scores.skill_low, 100 * scores.skill_high], atol=0.051)
    page.locator("#map circle").nth(2).dispatch_event("pointerenter")
    assert f"nRMSE {100 * scores.nrmse.values[2]:.1f} %" in page.inner_text("#map-readout")


def test_the_map_has_north_up_and_the_stations_where_they_stand(page, study):
    used = study.scores.isel(station=slice(9))
    x, y = np.transpose(
        page.eval_on_selector_all(
            "#map circle", "(dots) => dots.map((d) => [d.cx, d.cy].map((c) => c.baseVal.value))"
        )
    )
    assert np.corrcoef(x, used.longitude)[0, 1] > 0.9999
    assert np.corrcoef(y, used.latitude)[0, 1] < -0.9999
    assert page.locator("#map .cross").count() == 1


def test_the_surface_in_the_page_is_the_kriged_one(page, study):
    page.select_option("#method", label="persistence")
    page.select_option("#layer", label="nRMSE")
    greens = page.evaluate("""async () => {
        const image = new Image();
        image.src = document.getElementById("surface").getAttribute("href");
        await image.decode();
        const canvas = new OffscreenCanvas(image.width, image.height).getContext("2d");
        canvas.drawImage(image, 0, 0);
        return [...canvas.getImageData(0, 0, image.width, image.height).data.filter((_, at) => at % 4 === 1)];
    }""")
    kriged = study.maps.nrmse.sel({"method": "persistence", "horizon": "1h"}).values[::-1].ravel()
    # Along viridis, green rises steadily.
    assert np.corrcoef(np.array(greens)[np.isfinite(kriged)], kriged[np.isfinite(kriged)])[0, 1] > 0.98


def test_a_score_without_spatial_structure_has_no_surface(page):
    page.select_option("#method", label="persistence")
    blank = page.get_attribute("#surface", "href")
    assert "only the stations are shown" in page.inner_text("#map-validation")
    page.select_option("#horizon", label="3 h")
    assert page.get_attribute("#surface", "href") == blank


def test_the_error_with_no_sensor_is_tabulated_by_distance(page, study):
    counts, errors = (numbers(column(page, "#distance-table", position)) for position in (2, 3))
    assert sum(counts) == 9
    assert np.average(errors, weights=counts) == pytest.approx(
        100 * study.left_out.nrmse.mean().item(), abs=0.06
    )


def test_the_forecast_map_steps_through_the_horizons_with_the_observations(page, study):
    surfaces = set()
    for step, time in enumerate(study.forecast_day.time.to_series()):
        page.locator("#day-step").fill(str(step))
        surfaces.add(page.get_attribute("#day-surface", "href"))
        assert f"{time:%Y-%m-%d %H:%M}" in page.inner_text("#day-caption")
        page.locator("#day-map circle").nth(2).dispatch_event("pointerenter")
        assert f"observed {study.network.ghi.sel(time=time)[2].item():,.0f}." in page.inner_text(
            "#day-readout"
        )
    assert len(surfaces) == 3


def test_the_station_table_sorts_both_ways_and_filters(page):
    page.select_option("#method", label="persistence")
    before = numbers(column(page, "#station-table", 3))
    for reverse in (False, True):
        page.locator("#station-table th button").nth(2).click()
        assert numbers(column(page, "#station-table", 3)) == sorted(before, reverse=reverse) != before
    page.locator("#find").evaluate("(box) => { box.value = 's7'; box.dispatchEvent(new Event('input')); }")
    assert column(page, "#station-table", 1) == ["S7"]


def test_the_tables_of_means_follow_their_selectors_and_sort(page, study):
    shown = "#breakdown-tables [data-choice]:visible"
    for label, choice in (("By", "hour"), ("Score", "nRMSE"), ("Horizon", "3 h")):
        page.locator("#breakdown-tables").get_by_label(label, exact=True).select_option(label=choice)
    noon = page.locator(f"{shown} thead th").all_text_contents().index("12")
    for _ in range(2):
        page.locator(f"{shown} thead button").nth(noon).click()
    expected = 100 * study.breakdown.nrmse_by_hour.sel(horizon="3h", hour=12).values
    np.testing.assert_allclose(numbers(column(page, shown, noon + 1)), np.sort(expected)[::-1], atol=0.051)


def test_hostile_names_stay_text(page):
    page.locator("#map circle").first.dispatch_event("pointerenter")
    assert page.text_content("#map-readout").startswith(f"{STATION} {NAME}")
    assert (column(page, "#station-table", 1)[0], column(page, "#station-table", 2)[0]) == (STATION, NAME)
    assert page.locator("#method option").first.text_content() == METHOD
    assert REASON in page.inner_text("#left-out")
    assert page.locator("b, iframe, [onerror], [onload], [onmouseover]").count() == 0
    assert page.evaluate("window.attacked") is None


def test_the_page_fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 700})
    page.eval_on_selector_all("details", "(all) => all.forEach((details) => { details.open = true; })")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def marked(page):
    """The number of the dot that is ringed, and the text beside it."""
    ring = [page.get_attribute("#map .chosen", name) for name in ("cx", "cy")]
    dots = page.eval_on_selector_all(
        "#map circle", "(all) => all.map((dot) => ['cx', 'cy'].map((name) => dot.getAttribute(name)))"
    )
    return dots.index(ring), page.text_content("#map .marks text")


def label_of(study, station):
    skill = study.scores.skill.sel({"method": METHOD, "horizon": "1h"})[station].item()
    return station, f"S{station}: {100 * skill:.1f} %"


def test_a_station_that_is_found_or_clicked_is_marked_with_its_value(page, study):
    for text, station in (("S7", 7), ("São Paulo", 4)):
        page.fill("#find", text)
        assert marked(page) == label_of(study, station)
    page.fill("#find", "")
    assert page.locator("#map .chosen").count() == 0
    page.locator("#station-table tbody tr").nth(3).click()
    assert marked(page) == label_of(study, 3)


def test_the_keyboard_reaches_every_station(page, study):
    page.focus("#map")
    reached = set()
    for _ in range(10):
        page.keyboard.press("ArrowRight")
        reached.add(page.text_content("#map-readout"))
    assert len(reached) == 10
    page.focus("#station-table th:last-child button")
    for key in ["Tab", *["ArrowUp"] * 9, "ArrowDown", "ArrowDown"]:
        page.keyboard.press(key)
    assert marked(page) == label_of(study, 2)


def test_on_a_phone_a_tapped_value_is_in_view_and_wide_tables_say_that_they_scroll(page, study):
    page.set_viewport_size({"width": 360, "height": 700})
    page.locator("#map circle").nth(5).tap()
    assert marked(page) == label_of(study, 5)
    box = page.locator("#map .marks text").bounding_box()
    assert 0 <= box["x"] <= 360 - box["width"] and 0 <= box["y"] <= 700 - box["height"]
    hint = page.locator("#anywhere .table-tools span")
    hint.wait_for(state="visible")
    page.set_viewport_size({"width": 1400, "height": 700})
    hint.wait_for(state="hidden")


def test_after_back_the_pictures_match_the_menus(page, tmp_path):
    page.select_option("#method", label="persistence")
    page.select_option("#layer", label="nRMSE")
    page.locator("#scores").get_by_label("Score", exact=True).first.select_option("rmse")
    surface = page.get_attribute("#surface", "href")
    (tmp_path / "other.html").write_text("Another page")
    page.goto((tmp_path / "other.html").as_uri())
    page.go_back()
    page.locator("#scores [data-choice=rmse]").wait_for(state="visible")
    assert page.input_value("#method") == "persistence"
    assert page.get_attribute("#surface", "href") == surface


def test_a_clipped_colour_scale_is_marked(page):
    assert page.inner_text("#clipped") == ""
    # Ten stations are too few to clip, so the scale is narrowed by hand.
    page.evaluate("webMap.layers.skill.high.fill(1); drawMap()")
    assert page.inner_text("#scale-ticks > :last-child") == "≥ 1.0"
    assert "The scale is clipped" in page.inner_text("#clipped")


def test_a_table_copies_as_plain_rows_of_numbers(page, study):
    page.evaluate(
        "addEventListener('copy', (event) => { window.copied = event.clipboardData.getData('text/plain'); })"
    )
    page.locator("#scores [data-choice=skill]").get_by_text("Copy table").click()
    rows = [line.split("\t") for line in page.evaluate("window.copied").splitlines()]
    ranking = cg.rank(study.scores, by="horizon")
    assert rows[0] == ["Method", "1 h", "3 h"]
    assert [row[0] for row in rows[1:]] == ranking["method"].values.tolist()
    np.testing.assert_allclose(
        [list(map(float, row[1:])) for row in rows[1:]], 100 * ranking.skill, atol=0.051
    )
