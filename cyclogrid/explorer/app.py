"""The explorer's page: one choice of station, methods, horizon and score, and the views that follow it."""

import functools
import html
import re
from collections.abc import Callable
from typing import Any

import holoviews as hv
import pandas as pd
import panel as pn
import param
import xarray as xr

from cyclogrid.core.durations import format_horizon
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import time_step
from cyclogrid.explorer import charts, notebook, snippets
from cyclogrid.explorer.results import SCORE_DIMS, Results
from cyclogrid.plot.forecasts import horizon_or_latest
from cyclogrid.plot.labels import number, score_axis, stations_note, worse_direction
from cyclogrid.plot.selection import fold, method_names, natural_clock, select_variable, station_table
from cyclogrid.plot.style import is_simulated
from cyclogrid.report.tables import relative_errors
from cyclogrid.verify.ranking import rank

_SPANS = {"Whole record": None, "Month": "30D", "Week": "7D", "Day": "1D"}
_GROUPINGS = ("hour", "season")
_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width"}


def _text(*sentences: str, name: str = "") -> pn.pane.HTML:
    return pn.pane.HTML(html.escape(" ".join(sentences)), css_classes=[name] * bool(name), **_WIDE)


def _charts(*elements: Any, least: int = 300) -> pn.FlexBox:
    panes = [pn.pane.HoloViews(each, backend="bokeh", linked_axes=False, **_WIDE) for each in elements]
    return pn.FlexBox(*(pn.Column(pane, styles={"flex": f"1 1 {least}px"}) for pane in panes), **_WIDE)


def _python(*lines: str) -> pn.pane.HTML:
    code = html.escape("\n".join(lines))
    block = f"<pre style='white-space: pre-wrap; user-select: all'>{code}</pre>"
    return pn.pane.HTML(f"<details><summary>Python</summary>{block}</details>", **_WIDE)


def _or_reason(view: Callable[[Explorer], Any]) -> Callable[[Explorer], Any]:
    """A view that cannot be drawn says why, and the others go on."""

    @functools.wraps(view)
    def call(explorer: Explorer) -> Any:
        try:
            return view(explorer)
        except InputError as error:
            return _text(str(error))

    return call


class Explorer(pn.viewable.Viewer):
    """The page. It follows its parameters, which its widgets or your own code may set."""

    station: Any = param.Selector()
    methods = param.ListSelector([])
    horizon: Any = param.Selector()
    score: Any = param.Selector()
    selected = param.List([], doc="The stations that are ranked. All are, if it is empty.")
    view: Any = param.Selector(objects=["Record", "Cycle and weights", "Errors"])

    def __init__(self, results: Results) -> None:
        super().__init__()
        self._results = results
        self.network, self.model, self.maps = results.network, results.model, results.maps
        self._stations = station_table(results.described).set_index("station")
        try:
            self._map: charts.StationMap | None = charts.StationMap(results.described)
        except InputError:  # The stations have no valid positions.
            self._map = None
        self._map_limits = self._map.limits if self._map else []
        self._span: slice | None = None
        self._offer_choices()

    @property
    def scores(self) -> xr.Dataset | None:
        return self._results.scores

    @property
    def means(self) -> xr.DataArray:
        """Each station's mean over the record."""
        return self._results.means

    def _offer_choices(self) -> None:
        """Start with the reference and the best other method, at the first station that is in use."""
        self.param.station.objects = list(self._stations.index)
        self.station = self._stations["used"].idxmax()
        if (fitted := self.model if self.scores is None else self.scores) is None:
            return
        self.param.methods.objects = method_names(fitted)
        self.param.horizon.objects = {format_horizon(each): each for each in fitted.indexes["horizon"]}
        self.horizon, self.methods = fitted.indexes["horizon"][0], method_names(fitted)[:1]
        if (scores := self.scores) is None:
            return
        names = [str(name) for name in scores if set(scores[name].dims) == SCORE_DIMS]
        names = [name for name in names if not re.search("^shared_|_(low|high)$", name)]
        self.param.score.objects = {score_axis(select_variable(scores, name))[1]: name for name in names}
        self.score = [*relative_errors(scores), "rmse"][0]
        reference = [name for name in method_names(scores) if name == scores.attrs.get("reference")]
        self.methods = reference + [name for name in method_names(rank(scores)) if name not in reference][:1]

    def __panel__(self) -> pn.Column:
        attrs = self._results.described.attrs
        credit = "The data are simulated." if is_simulated(attrs) else attrs.get("source", "")
        following = functools.partial(pn.param.ParamMethod, loading_indicator=True, **_WIDE)
        top = []
        if self._map is not None:
            top.append(pn.Column(following(object=self._map_view), width=570))
        if self.scores is not None:
            top.append(pn.Column(following(object=self._ranking_view), styles={"flex": "1 1 360px"}))
        return pn.Column(
            self._controls(),
            pn.FlexBox(*top, **_WIDE),
            pn.param.ParamMethod(object=self._station_scores, **_WIDE),
            pn.widgets.RadioButtonGroup.from_param(self.param.view, label=""),
            following(object=self._station_view),
            _text(credit),
            **_WIDE,
        )

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> Any:
        return notebook.render(self.__panel__())

    def _controls(self) -> pn.FlexBox:
        labels = {f"{station} {name}".strip(): station for station, name in self._stations["name"].items()}
        search = pn.widgets.TextInput(label="Find a station", placeholder="Name, then Enter", width=150)
        stations = pn.widgets.Select.from_param(self.param.station, options=labels, width=230)

        def find(text: str) -> None:
            """The same text again goes on to the next station that matches."""
            found = [station for label, station in labels.items() if fold(text) in fold(label)]
            search.label = f"Find a station ({len(found)} found)" if text else "Find a station"
            if text and found:
                after = found.index(self.station) + 1 if self.station in found else 0
                self.station = found[after % len(found)]

        search.param.watch(lambda _: find(search.value_input or ""), "enter_pressed")
        controls = [search, stations]
        if self.horizon is not None:
            controls.append(pn.widgets.Select.from_param(self.param.horizon, width=90))
        if self.score is not None:
            controls.append(pn.widgets.Select.from_param(self.param.score, width=190))
        if self.horizon is not None:
            # This widget alone would read its labels as HTML.
            methods = {html.escape(name): name for name in self.param.methods.objects}
            controls.append(pn.widgets.MultiChoice.from_param(self.param.methods, options=methods, width=360))
        return pn.FlexBox(*controls, **_WIDE)

    @property
    def _score(self) -> xr.DataArray:
        if self.scores is None or not self.methods:
            raise InputError("Choose a method." if self.scores else "There are no scores. Give `model=`.")
        return select_variable(self.scores, self.score).sel({"method": self.methods})

    @param.depends("methods", "horizon", "score")
    @_or_reason
    def _map_view(self) -> pn.Column:
        assert self._map is not None
        if self.scores is None:
            values, title, line = self.means, "Each station's mean.", snippets.mean_map()
        else:
            values = self._score.isel(method=-1).sel(horizon=self.horizon)
            title = f"{self.methods[-1]}, {format_horizon(self.horizon)} ahead."
            is_stored = self.score in (self.maps or ())
            line = snippets.score_map(self.score, is_stored, method=self.methods[-1], horizon=self.horizon)
        notes = [title, "Click a station to select it."]
        if not self._stations["used"].all():
            notes.append("Triangles were left out of the study.")
        try:
            surface = self._results.surface(values)
        except InputError as error:
            surface = None
            notes.append(str(error))

        dots = self._map.dots(values, self.selected)
        hv.streams.Selection1D(source=dots).add_subscriber(self._select)
        hv.streams.RangeXY(source=dots).add_subscriber(functools.partial(self._remember_limits, dots))
        ring = hv.DynamicMap(self._map.ring, streams={"station": self.param.station})
        layers = self._map.framed(self._map.backdrop(values, surface) * dots * ring, self._map_limits)
        chart = pn.pane.HoloViews(layers, backend="bokeh", linked_axes=False)
        return pn.Column(_text(*notes), chart, _python(line))

    def _select(self, index: list[int]) -> None:
        assert self._map is not None
        stations = self._map.table["station"].iloc[index].tolist()
        if len(stations) == 1:
            self.param.update(station=stations[0], selected=[])
        else:
            self.selected = stations

    def _remember_limits(self, dots: hv.Points, x_range: Any, y_range: Any) -> None:
        # When it first draws a map, HoloViews reports the extent of the dots, which is no zoom.
        if x_range and y_range and tuple(x_range) != dots.range("longitude"):
            self._map_limits = [x_range, y_range]

    @param.depends("methods", "horizon", "score", "selected")
    @_or_reason
    def _ranking_view(self) -> pn.Column:
        assert self.scores is not None
        metric = self.score if worse_direction(self.scores[self.score]) else "skill"
        scores = self.scores.sel(station=self.selected or slice(None), horizon=[self.horizon])
        table, score = rank(scores, metric=metric), select_variable(scores, metric)
        notes = [stations_note(score), table.attrs["basis"]]
        if f"{metric}_low" in table:
            notes.append("Bars are 95 % intervals.")
        if self._map is not None and not self.selected:
            notes.append("Draw a box on the map to rank fewer.")
        view = pn.Column(_text(*notes), _charts(charts.ranking(table, score, self.methods)), **_WIDE)
        if "block_error" not in scores and self.model is not None:
            view.append(pn.widgets.Button(label="Compute 95 % intervals", on_click=self.add_intervals))
        view.append(_python(snippets.ranking(self.selected, metric, self.horizon)))
        return view

    def add_intervals(self, click: Any = None) -> None:
        """Backtest the model again, to give the ranking its intervals."""
        assert self.scores is not None
        fresh = self._results.with_intervals()
        added = fresh.drop_vars(list(self.scores), errors="ignore").reindex_like(self.scores)
        self._results.scores = self.scores.merge(added, compat="override", combine_attrs="drop_conflicts")
        self.param.trigger("selected")

    @param.depends("station", "methods", "horizon", "score")
    def _station_scores(self) -> pn.Column:
        row = self._stations.loc[self.station]
        sentences = [row["reason"], "" if self.network is None else self._results.caveat]
        if self.scores is not None and self.methods:
            values = self._score.sel(station=self.station, horizon=self.horizon)
            factor, label = score_axis(values)
            each = (f"{name} {number(factor * value, 2)}" for name, value in values.to_series().items())
            sentences.insert(0, f"{label}, {format_horizon(self.horizon)} ahead: {', '.join(each)}.")
        title = html.escape(f"{self.station} {row['name']}".strip())
        heading = pn.pane.HTML(f"<h3 style='margin: 0'>{title}</h3>")
        return pn.Column(heading, _text(*sentences, name="scores"), **_WIDE)

    @param.depends("station", "methods", "horizon", "score", "view")
    @_or_reason
    def _station_view(self) -> pn.Column:
        """Only the view on screen is computed."""
        views = (self._record_view, self._cycle_view, self._errors_view)
        return pn.Column(*views[self.param.view.objects.index(self.view)](), **_WIDE)

    def _record_view(self) -> list[Any]:
        results, station, methods, horizon = self._results, self.station, self.methods, self.horizon
        record, code = results.record(station), pn.Column(**_WIDE)
        times, step = record.indexes["time"], time_step(record)
        whole = slice(times[0], times[-1])
        if self._span is None:
            week = min(max(pd.Timedelta("7D"), 60 * step), charts.MAX_SAMPLES // 2 * step)
            self._span = _centred(results.test, week) if methods else whole

        def forecast(names: list[str], span: slice, quantiles: bool = False) -> dict[str, xr.DataArray]:
            found = results.forecast(station, names, horizon, span, quantiles=quantiles)
            return {name: horizon_or_latest(values, horizon) for name, values in found.items()}

        def draw(x_range: tuple[Any, Any]) -> hv.Overlay:
            self._span = span = slice(*(pd.Timestamp(end).floor("s") for end in x_range))
            padded = slice(span.start - step, span.stop + step)
            is_short = record.sel(time=padded).sizes["time"] <= charts.MAX_SAMPLES
            forecasts = forecast(methods, padded) if is_short else {}
            band = forecast(methods[-1:], padded, quantiles=True).get(methods[-1]) if forecasts else None
            # In a notebook, a pane that is changed in place would fetch its styles from the internet.
            code[:] = [_python(*self._record_lines(span, list(forecasts), band is not None))]
            return charts.record(record, padded, methods, forecasts, band)

        def chart(span: slice) -> pn.FlexBox:
            limits = (span.start.to_datetime64(), span.stop.to_datetime64())
            zoomable = hv.DynamicMap(draw, streams=[hv.streams.RangeX(x_range=limits)])
            return _charts(charts.styled(zoomable, xlim=limits, ylim=charts.value_limits(record)))

        def zoom(click: Any) -> None:
            length = _SPANS[click.obj.label]
            holder[:] = [chart(_centred(self._span or whole, pd.Timedelta(length)) if length else whole)]

        holder = pn.Column(chart(self._span), **_WIDE)
        buttons = [pn.widgets.Button(label=name, on_click=zoom, variant="outline") for name in _SPANS]
        return [pn.Row(*buttons, _text("Drag to move in time, and scroll to zoom."), **_WIDE), holder, code]

    def _record_lines(self, span: slice, shown: list[str], has_band: bool) -> list[str]:
        fitted = [name for name in shown if name in self._results.fitted]
        if not fitted:
            return [snippets.record(self.station)]
        line = functools.partial(snippets.forecasts, span=span, station=self.station, horizon=self.horizon)
        if has_band and self.methods[-1] in fitted:
            return [line(fitted), line(fitted[-1:], quantiles=True)]
        return [line(fitted)]

    def _cycle_view(self) -> list[Any]:
        statistics = self._results.statistics(self._results.record(self.station), self.horizon)
        drawn, clock = charts.cycle(statistics), natural_clock(statistics)
        lines = [snippets.cycle(self.model, self.horizon, station=self.station, clock=clock)]
        for method in self.methods:
            if (weights := self._results.weights(self.station, method, self.horizon)) is not None:
                drawn.append(charts.weights(weights, method))
                lines.append(snippets.weights(self.model, weights.attrs["sum_of"], self.station))
        return [_charts(*drawn, least=450), _python(*lines)]

    def _errors_view(self) -> list[Any]:
        station, results, reason = self.station, self._results, ""
        drawn = [charts.lead_time(self._score.sel(station=station))]
        lines = [snippets.lead_time(station, self.methods, self.score)]
        try:
            errors = results.errors(results.record(station), self.methods, self.horizon, _GROUPINGS)
        except InputError as error:
            errors, reason = {}, str(error)
        for by, scores in errors.items():
            metric = self.score if self.score in scores else "rmse"
            methods = [name for name in self.methods if name in scores.indexes["method"]]
            drawn.append(charts.by_group(scores.sel({"method": methods}), by, metric))
            if fitted := [name for name in methods if name in results.fitted]:
                scoring = results.scoring | {"by": by}
                lines.append(snippets.by_group(station, fitted, scoring, metric=metric, horizon=self.horizon))
        return [_charts(*drawn), _text(reason), _python(*lines)]


def _centred(span: slice, length: pd.Timedelta) -> slice:
    middle = span.start + (span.stop - span.start) / 2
    return slice(middle - length / 2, middle + length / 2)
