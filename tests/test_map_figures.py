import socket

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cartopy import crs
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.text import Text

import cyclogrid as cg
from cyclogrid.plot.basemap import compound_path, read_outlines
from cyclogrid.simulate.stations import spanish_sites

WHITE = (1, 1, 1)


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("a map used the network"))


@pytest.fixture(scope="module")
def scores():
    """Simulated scores in Spain: `blend` wins in the north, and the first two stations are not used."""
    sites = spanish_sites(30, seed=0)
    labels = {"method": ["cliper", "blend"], "horizon": pd.to_timedelta(["1h", "3h"])}
    skill = xr.DataArray([[0, 0], [1, 2]], labels) * (sites.latitude - 40) / 50
    scores = xr.Dataset({"skill": skill, "rmse": (100 * (1 - skill)).assign_attrs(units="W m-2")})
    scores = scores.assign_coords(used=("station", np.arange(30) > 1))
    return scores.assign_attrs(simulated="true", source="A test", reference="cliper")


@pytest.fixture(scope="module")
def maps(scores):
    return cg.krige(scores)


def at_places(latitude, longitude, values):
    return xr.DataArray(
        values, {"latitude": ("station", latitude), "longitude": ("station", longitude)}, "station"
    )


def words(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text)).replace("\n", " ")


def surface(ax):
    return ax.findobj(ContourSet)[0]


def colours_at(figure, *places):
    """The drawn colour at each (longitude, latitude) of the first panel."""
    canvas, ax = FigureCanvasAgg(figure), figure.axes[0]
    canvas.draw()
    image = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    points = ax.projection.transform_points(crs.Geodetic(), *np.array(places, float).T)[:, :2]
    return [
        np.median(image[y - 2 : y + 3, x - 2 : x + 3], axis=(0, 1))
        for x, y in ax.transData.transform(points).astype(int)
    ]


def assert_on_the_page(figure):
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert min(drawn.min) >= 0 and (drawn.max <= figure.get_size_inches()).all()


def test_a_skill_map_says_what_it_shows(maps):
    figure = cg.plot.map(maps.sel({"method": "blend", "horizon": "3h"}))
    for phrase in (
        "blend, 3 h ahead",
        "Skill over cliper (%)",
        "Standard error (percentage points)",
        "28 stations (×: 2 left out)",
        "Leave-one-out RMSE",
        "Simulated data. Source: A test.",
    ):
        assert phrase in words(figure)
    assert "spatial structure" not in words(figure)
    assert_on_the_page(figure)


def test_skill_is_blue_above_zero_and_red_below_and_the_sea_is_blank(maps):
    figure = cg.plot.map(maps, method="blend")
    north, south, sea = colours_at(figure, (-4.5, 42.5), (-4.5, 37.5), (0.5, 39.6))
    assert north[2] > north[0] + 0.2 and south[0] > south[2] + 0.2
    assert tuple(sea) == WHITE
    assert maps.skill.sel(longitude=0.5, latitude=39.6, method="nearest").notnull().all()
    levels = surface(figure.axes[0]).levels
    assert levels[0] == pytest.approx(-levels[-1])


def test_stations_are_coloured_on_the_surfaces_scale_and_unused_ones_are_crossed(maps, scores):
    ax = cg.plot.map(maps, "rmse", method="blend", limits=(90, 110)).axes[0]
    *_, dots, crosses = ax.collections
    expected = scores.rmse.values[1, 0, 2:]
    np.testing.assert_allclose(dots.to_rgba(dots.get_array()), colormaps["viridis"]((expected - 90) / 20))
    assert surface(ax).get_clim() == (90, 110)
    unused = ax.projection.transform_points(crs.Geodetic(), scores.longitude[:2], scores.latitude[:2])
    np.testing.assert_allclose(crosses.get_offsets(), unused[:, :2], atol=1)


def test_a_methods_skill_against_itself_is_an_even_neutral_map(maps):
    figure = cg.plot.map(maps, method="cliper")
    assert "all with the same value" in words(figure)
    np.testing.assert_allclose(colours_at(figure, (-4.5, 42.5))[0], colormaps["RdBu"](0.5)[:3], atol=0.02)


def test_a_mean_of_measurements_is_not_titled_with_a_method(scores):
    maps = cg.krige(scores.assign(mean_ghi=10 * scores.latitude)).sel({"method": "blend", "horizon": "1h"})
    assert "blend" not in words(cg.plot.map(maps, "mean_ghi"))


def test_a_map_of_noise_says_so(scores):
    noise = scores.rmse[0, 0].copy(data=np.random.default_rng(1).normal(size=30))
    figure = cg.plot.map(cg.krige(noise))
    assert "Little or no spatial structure" in words(figure) and "Standard error" not in words(figure)
    assert not any(len(path) for path in surface(figure.axes[0]).get_paths())


def test_a_surface_without_values_says_so(scores):
    maps = cg.krige(scores.where(scores["method"] == "cliper"))
    figure = cg.plot.map(maps, method="blend")
    assert "28 without a value): too few for a surface" in words(figure)
    assert_on_the_page(figure)


def test_land_is_coloured_alike_on_both_sides_of_the_date_line():
    random = np.random.default_rng(0)
    latitude, longitude = random.uniform(65, 69, 30), random.uniform(172, 186, 30)
    figure = cg.plot.map(cg.krige(at_places(latitude, (longitude + 180) % 360 - 180, latitude)))
    west, middle, east, gulf = colours_at(figure, (179.5, 67.3), (180, 67.3), (-179.5, 67.3), (-178, 64.8))
    np.testing.assert_allclose([west, east], [middle, middle], atol=0.08)
    assert np.ptp(middle) > 0.2 and tuple(gulf) == WHITE
    assert "180°" in words(figure)


@pytest.mark.parametrize(
    "bounds", [(-116, 34, -78, 48), (-72, -45, -70, -20), (-180, -60, 180, 70), (-180, -89, 180, -66)]
)
def test_wide_tall_global_and_polar_maps_hold_their_stations_and_fit_the_page(bounds):
    longitude, latitude = np.random.default_rng(0).uniform(bounds[:2], bounds[2:], (7, 2)).T
    figure = cg.plot.map(cg.krige(at_places(latitude, longitude, latitude)))
    assert_on_the_page(figure)
    ax = figure.axes[0]
    dots = ax.collections[-2].get_offsets()
    assert ax.viewLim.count_contains(np.asarray(dots)) == 7


def test_a_map_is_saved_as_png_svg_and_pdf(maps, tmp_path):
    figure = cg.plot.map(maps, method="blend", standard_error=False)
    for suffix, start in {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}.items():
        figure.savefig(tmp_path / f"map.{suffix}")
        assert (tmp_path / f"map.{suffix}").read_bytes().startswith(start)


def test_maps_go_on_the_users_axes(maps):
    figure = Figure(layout="constrained")
    plain, projected = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2, projection=crs.PlateCarree())
    assert cg.plot.map(maps, method="blend", horizon="1h", ax=plain) is figure
    assert cg.plot.map(maps, method="blend", horizon="3h", ax=projected) is figure
    figure.draw_without_rendering()
    assert "blend, 1 h ahead" in words(figure) and "blend, 3 h ahead" in words(figure)
    assert projected.viewLim.contains(-3.7, 40.4) and projected.viewLim.width < 20


@pytest.mark.parametrize("metric", ["rmse", "skill"])
def test_the_best_method_is_shown_at_each_station(scores, metric):
    figure = cg.plot.best_method_map(scores, metric=metric, horizon="3h")
    northern = int((scores.latitude[2:] > 40).sum())
    for phrase in (f"blend ({northern})", f"cliper ({28 - northern})", "left out (2)", "3 h ahead"):
        assert phrase in words(figure)
    assert_on_the_page(figure)


def test_mistakes_are_named(maps, scores):
    with pytest.raises(cg.InputError, match="Did you mean 'skill'"):
        cg.plot.map(maps, "skil")
    with pytest.raises(cg.InputError, match="Unknown method 'ar'"):
        cg.plot.map(maps, method="ar")
    with pytest.raises(cg.InputError, match="whole Dataset"):
        cg.plot.map(maps.skill)
    with pytest.raises(cg.InputError, match="lowest and the highest"):
        cg.plot.map(maps, limits=(1, 0))
    with pytest.raises(cg.InputError, match="`stations=`"):
        cg.plot.best_method_map(scores.drop_vars("latitude"))


def test_land_reaches_the_corners_of_an_inland_map():
    land = compound_path(read_outlines((113.0, 36.0, 117.0, 40.0)).land)
    assert land.contains_points([(113.01, 36.01), (113.01, 39.99), (116.99, 36.01), (116.99, 39.99)]).all()
