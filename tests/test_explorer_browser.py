"""The explorer in Chromium, from the shell and in JupyterLab. It may ask nothing of any other host."""

import contextlib
import os
import re
import secrets
import signal
import socket
import subprocess
import sys
import time

import nbformat
import numpy as np
import pandas as pd
import psutil
import pytest

import cyclogrid as cg

HOSTILE = "<script>window.attacked=1</script>"
NAME = '<img src=x onerror="window.attacked=1">'
# Bokeh draws on a canvas, so the tests ask its views where things are and what they hold.
VIEW_OF = """label => {
    const holds = view => view.model.type == "Figure" && view.model.below[0]?.axis_label == label;
    const children = view => [...view.children_views?.() ?? view.children()].filter(Boolean);
    const find = view => holds(view) ? view : children(view).map(find).find(Boolean);
    return [...Bokeh.index].filter(Boolean).map(find).findLast(view => view?.el.isConnected);
}"""
MAP, RECORD = "Longitude (°E)", "Time (UTC)"


@pytest.fixture(scope="module")
def study(make_network, tmp_path_factory):
    folder = tmp_path_factory.mktemp("explored")
    network = make_network(stations=6, days=50).assign_attrs(source=HOSTILE)
    names = ["Ávila", "León", NAME, "São Paulo", "Soria", "Toledo"]
    network = network.assign_coords(station=["S0", "S1", HOSTILE, "S3", "S4", "S5"], name=("station", names))
    cg.save(network, folder / "network.nc")
    choices = {"methods": "cliper,network_regression", "horizons": "1h,3h"}
    cg.run_study(
        inputs=str(folder / "network.nc"),
        out=str(folder / "results"),
        train="2023-03",
        report=False,
        **choices,
    )
    network = cg.quality_control(network)
    forecast = cg.forecast(cg.fit(network.sel(time="2023-03"), **choices), network)
    return folder, cg.load(folder / "results/scores.nc"), forecast


@contextlib.contextmanager
def server(*command, folder, **environment):
    """Starts a server on a free port, and stops it as Ctrl-C would."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with (folder / "server.log").open("w+") as log:
        words = [sys.executable, "-m", *command, "--port", str(port)]
        process = psutil.Popen(words, cwd=folder, env=os.environ | environment, stdout=log, stderr=log)
        try:
            until(lambda: process.poll() is not None or listening(process))
            assert listening(process) == [("127.0.0.1", port)], (folder / "server.log").read_text()
            yield f"http://127.0.0.1:{port}"
        finally:
            children = process.children(recursive=True) if process.poll() is None else []
            process.send_signal(signal.SIGINT)
            with contextlib.suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                process.wait(20)
            for each in [process, *children]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()


def listening(process):
    return [tuple(each.laddr) for each in process.net_connections() if each.status == psutil.CONN_LISTEN]


def until(condition, seconds=60):
    end = time.monotonic() + seconds
    while not (met := condition()):
        assert time.monotonic() < end, "The page did not get there."
        time.sleep(0.1)
    return met


@contextlib.contextmanager
def opened(browser, origin, path="/"):
    page, outside = browser.new_page(viewport={"width": 1500, "height": 1500}), []
    page.set_default_timeout(60_000)
    page.route(
        lambda url: not url.startswith(origin),
        lambda route: (outside.append(route.request.url), route.abort()),
    )
    page.goto(origin + path)
    yield page
    assert page.evaluate("window.attacked") is None
    assert not outside, " ".join(outside)
    page.close()


def ask(page, chart, question):
    return page.evaluate(
        f"label => {{ const view = window.Bokeh && ({VIEW_OF})(label); return view && ({question}) }}", chart
    )


def pixel(page, chart, x, y):
    corner = "view.canvas_view.el.getBoundingClientRect()"
    return ask(
        page,
        chart,
        f"[{corner}.x + view.frame.x_scale.compute({x}), {corner}.y + view.frame.y_scale.compute({y})]",
    )


def drawn(page, method):
    item = f"view.model.below.find(each => each.items)?.items.find(item => item.label.value == '{method}')"
    columns = f"['time', 'value'].map(name => [...{item}?.renderers[0].data_source.data[name] ?? []])"
    times, values = ask(page, RECORD, columns) or ([], [])
    return pd.Series(values, pd.to_datetime(times, unit="ms"), float)


def shows(page, study, station, hours):
    """Waits until the page shows this station's scores and forecasts, and returns the forecasts' times."""
    _, scores, forecast = study
    chosen = {"station": station, "horizon": pd.Timedelta(hours=hours)}
    for method, value in scores.nrmse.sel(chosen).to_series().items():
        page.locator(
            ".scores", has_text=re.compile(f"{hours} h ahead.*{method} {100 * value:.2f}")
        ).wait_for()
    expected = forecast.sel(chosen).sel({"method": "network_regression"}).to_series()

    def times_if_equal():
        values = drawn(page, "network_regression")
        return values.size and np.allclose(values, expected[values.index], atol=0.01) and list(values.index)

    return until(times_if_equal)


def use(page, study):
    """Clicks a station, changes the horizon, zooms in and searches."""
    shows(page, study, "S0", 1)
    extent = "[view.frame.x_range.start, view.frame.x_range.end]"
    at_first = ask(page, MAP, extent)
    place = study[1].sel(station=HOSTILE)
    spot = pixel(page, MAP, place.longitude.item(), place.latitude.item())
    page.mouse.move(*spot, steps=3)
    page.locator(".bk-tooltip-content", has_text=NAME).wait_for()
    page.mouse.click(*spot)
    page.get_by_role("heading", name=f"{HOSTILE} {NAME}").wait_for()
    shows(page, study, HOSTILE, 1)

    page.get_by_label("Horizon").select_option(label="3 h")
    week = shows(page, study, HOSTILE, 3)
    assert len(week) > 7 * 24
    assert until(lambda: ask(page, MAP, extent)) == pytest.approx(at_first)

    page.mouse.move(*pixel(page, RECORD, week[len(week) // 2].value / 1e6, 300), steps=3)
    heights = ask(page, RECORD, extent.replace("x_", "y_"))
    # The page asks for new data only once the wheel rests.
    until(lambda: page.mouse.wheel(0, -300) or np.ptp(ask(page, RECORD, extent)) < 5 * 3600e3)
    for _ in range(5):
        page.mouse.wheel(0, -300)
    until(lambda: 0 < drawn(page, "network_regression").size < 72)
    assert np.ptp(ask(page, RECORD, extent)) == pytest.approx(4 * 3600e3, rel=0.01)
    assert ask(page, RECORD, extent.replace("x_", "y_")) == heights
    assert len(shows(page, study, HOSTILE, 3)) < 72

    page.get_by_placeholder("Name, then Enter").press_sequentially("sao pau")
    page.keyboard.press("Enter")
    assert len(shows(page, study, "S3", 3)) < 72


def test_from_the_shell(browser, study):
    with (
        server("cyclogrid", "explore", "results", folder=study[0]) as origin,
        opened(browser, origin) as page,
    ):
        use(page, study)
    assert "Traceback" not in (study[0] / "server.log").read_text()


def test_in_jupyterlab(browser, study, tmp_path):
    cell = nbformat.v4.new_code_cell('import cyclogrid as cg\ncg.explore("results")')
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=[cell], metadata=kernel), study[0] / "explore.ipynb")
    token = secrets.token_hex()
    lab = ["jupyterlab", "-y", "--no-browser", "--allow-root", "--ip=127.0.0.1", "--expose-app-in-browser"]
    # JupyterLab itself would look for news and updates.
    lab += ["--LabApp.news_url=", "--LabApp.extension_manager=readonly"]
    lab += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    homes = {name: str(tmp_path / name) for name in ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "IPYTHONDIR")}
    with (
        server(*lab, folder=study[0], JUPYTER_TOKEN=token, **homes) as origin,
        opened(browser, origin, f"/lab/tree/explore.ipynb?token={token}") as page,
    ):
        page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget?.sessionContext?.kernelDisplayStatus == 'idle'"
        )
        page.evaluate("() => { jupyterapp.commands.execute('notebook:run-all-cells') }")
        use(page, study)
