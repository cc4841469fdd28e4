"""The data behind the explorer, and the numbers that it computes on demand for one station or one map."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.blocks import chunk_by_station
from cyclogrid.core.errors import InputError
from cyclogrid.core.network import check_network, variable_name
from cyclogrid.core.notes import collect_notes
from cyclogrid.core.paths import PathName, as_path
from cyclogrid.core.solar import add_sun
from cyclogrid.core.tasks import compute, persist
from cyclogrid.export import load
from cyclogrid.forecasting.model import methods_of, training_span
from cyclogrid.forecasting.predicting import apply_recipe
from cyclogrid.forecasting.statistics import phase_statistics
from cyclogrid.plot.maps import lacks_structure
from cyclogrid.prepare.period_mean import period_mean
from cyclogrid.prepare.reference_curves import with_reference_curve
from cyclogrid.spatial import krige
from cyclogrid.study.run import reopen_study
from cyclogrid.verify.backtesting import backtest, backtest_forecasts
from cyclogrid.verify.scoring import score

SCORE_DIMS = {"method", "horizon", "station"}
_WEIGHTS = ("weight", "pooled", "adjustment", "effect")


@dataclass
class Results:
    """A network, a model, scores and maps, any of which may be absent."""

    network: xr.Dataset | None = None
    model: xr.Dataset | None = None
    scores: xr.Dataset | None = None
    maps: xr.Dataset | None = None
    forecasts: xr.Dataset | None = None
    """The user's table of forecasts."""
    all_hours: bool = False
    caveat: str = ""
    """Why there is no series, or why it may not match the scores."""
    _kriged: dict[tuple[Any, ...], xr.Dataset] = field(default_factory=dict)

    @classmethod
    def of_network(cls, network: xr.Dataset, model: xr.Dataset | None, scores: xr.Dataset | None) -> Results:
        network = check_network(network)
        network = add_sun(network) if model is None else apply_recipe(model, network)
        network = persist(chunk_by_station(network))[0]
        results = cls(network, compute(model)[0])
        if scores is not None:
            results.scores = _checked(scores, "`scores=`")
        elif model is not None and network.indexes["time"][-1] > training_span(model).stop:
            results.scores = results.with_intervals()
        return results

    @classmethod
    def of_folder(cls, results: PathName) -> Results:
        folder = as_path(results)
        if not (folder / "scores.nc").is_file():
            raise InputError(f"{folder} has no scores.nc. Give the folder that `cyclogrid run` wrote.")
        scores = _checked(load(folder / "scores.nc"), str(folder / "scores.nc"))
        maps = compute(load(folder / "maps.nc"))[0] if (folder / "maps.nc").is_file() else None
        try:
            study = reopen_study(results)
        except InputError as error:
            return cls(scores=scores, maps=maps, caveat=f"There is no series to show. {error}")
        model, all_hours = compute(study.model)[0], study.settings.all_hours
        shown = cls(study.network, model, scores, maps, study.forecasts, all_hours)
        means = scores.get(f"mean_{variable_name(study.network)}")
        if means is not None and not np.allclose(
            shown.means.reindex_like(means), means, 1e-3, equal_nan=True
        ):
            shown.caveat = "The input reads differently now, so its series may not match the study's scores."
        return shown

    @property
    def described(self) -> xr.Dataset:
        """The Dataset that lists the stations, and whose attributes credit the data."""
        return next(data for data in (self.scores, self.network) if data is not None)

    @cached_property
    def means(self) -> xr.DataArray:
        assert self.network is not None
        return compute(period_mean(self.network))[0].rename(f"mean_{variable_name(self.network)}")

    @property
    def test(self) -> slice:
        """The period that was scored, or else all that follows the training."""
        if self.scores is not None and "test_start" in self.scores.attrs:
            return slice(*(pd.Timestamp(self.scores.attrs[f"test_{end}"]) for end in ("start", "end")))
        assert self.network is not None
        times = self.network.indexes["time"]
        after = times if self.model is None else times[times > training_span(self.model).stop]
        return slice(after[0] if after.size else times[-1], times[-1])

    @property
    def scoring(self) -> dict[str, Any]:
        """The keywords with which `backtest` made the scores."""
        kept = {name: self.described.attrs.get(name) for name in ("reference", "issue_times")}
        return kept | {"all_hours": self.all_hours, "test": f"{self.test.start}/{self.test.stop}"}

    @property
    def fitted(self) -> list[str]:
        return [] if self.model is None else methods_of(self.model)

    def with_intervals(self) -> xr.Dataset:
        """Backtest the model with intervals of skill. The stations keep their order and their verdicts."""
        assert self.model is not None and self.network is not None
        choices: dict[str, Any] = self.scoring | {"forecasts": self.forecasts, "intervals": True}
        scores = compute(backtest(self.model, self.network, **choices))[0]
        if self.scores is None:
            return scores
        return scores.reindex(station=self.scores.station).assign_coords(self.scores.station.coords)

    def surface(self, values: xr.DataArray) -> xr.DataArray:
        """The kriged map of one method's score at one horizon. The study's own is used if it has one."""
        labels = {dim: values[dim].values[()] for dim in ("method", "horizon") if dim in values.coords}
        if (key := (values.name, *labels.values())) not in self._kriged:
            with collect_notes(mute=True):
                stored = self.maps or xr.Dataset()
                self._kriged[key] = stored.sel(labels) if values.name in stored else krige(values)
        maps = self._kriged[key]
        if lacks_structure(float(maps[f"{values.name}_loo_rmse"]), float(maps[f"{values.name}_spread"])):
            raise InputError("Neighbours differ too much for a surface to be drawn.")
        return maps[values.name]

    def record(self, station: str) -> xr.Dataset:
        """The station's measurements, flags and clear sky, in memory."""
        network = self._around(station)[0].sel(station=[station])
        names = (variable_name(network), "flags", "clear_sky", "zenith")
        record = compute(network[[name for name in names if name in network]])[0]
        if self.model is None:
            return record
        model = self.model.isel(refit=-1, missing_dims="ignore", drop=True).sel(station=[station])
        return with_reference_curve(model, record)

    def statistics(self, record: xr.Dataset, horizon: pd.Timedelta | None) -> xr.Dataset:
        if self.model is None:
            return phase_statistics(record)
        training = record.sel(time=training_span(self.model))
        return phase_statistics(training, period=self.model.attrs["period"], horizons=horizon)

    def forecast(
        self, station: str, methods: list[str], horizon: pd.Timedelta, span: slice, *, quantiles: bool = False
    ) -> dict[str, xr.DataArray]:
        """Forecast the part of ``span`` that lies in the test period, with each method that can.

        If forecasts are issued only at some times, the results hold the other horizons too.
        """
        span, found = slice(max(span.start, self.test.start), min(span.stop, self.test.stop)), []
        (network, row), issues = self._around(station), self.scoring["issue_times"]
        if self.model is None or network.sel(time=span).sizes["time"] < 2:
            return {}
        fitted = [
            name for name in methods if name in self.fitted and ("quantile" in self.model or not quantiles)
        ]
        if fitted and horizon in self.model.indexes["horizon"]:
            model = self.model.sel({"method": fitted, "horizon": slice(None) if issues else [horizon]})
            # The study has given these warnings already.
            with collect_notes(mute=True):
                lazy = backtest_forecasts(model, network, span, quantiles=quantiles, issue_times=issues)
                found += list(compute(lazy.isel(station=row))[0])
        table = (self.forecasts or xr.Dataset()).get("quantiles" if quantiles else "forecast")
        if table is not None and station in table.station and horizon in table.indexes["horizon"]:
            found += list(compute(table.sel(station=station, time=span))[0])
        by_name = {str(each["method"].item()): each for each in found}
        return {name: by_name[name] for name in methods if name in by_name}

    def errors(
        self, record: xr.Dataset, methods: list[str], horizon: pd.Timedelta, groupings: tuple[str, ...]
    ) -> dict[str, xr.Dataset]:
        """Score one station by each grouping, such as the hour."""
        reference = self.scoring["reference"]
        named = list(dict.fromkeys(filter(None, [*methods, reference])))
        forecasts = self.forecast(record.station.item(), named, horizon, self.test)
        if not forecasts:
            raise InputError("Errors by hour and season need a model that has these methods.")
        parts = [each.sel(horizon=horizon).reset_coords(drop=True) for each in forecasts.values()]
        joined = xr.concat(parts, pd.Index(list(forecasts), name="method"), join="outer")
        joined = joined.expand_dims(horizon=[horizon], station=record.station.values)
        choices: dict[str, Any] = {
            "reference": reference if reference in forecasts else None,
            "all_hours": self.all_hours,
        }
        with collect_notes(mute=True):
            scores = {by: score(joined, record, by=by, **choices) for by in groupings}
        return {by: each.squeeze(["station", "horizon"]) for by, each in scores.items()}

    def weights(self, station: str, method: str, horizon: pd.Timedelta) -> xr.DataArray | None:
        """The method's weights at a station. The attribute ``sum_of`` names the model's variables."""
        names = [name for part in _WEIGHTS if (name := f"{method}_{part}") in (self.model or ())]
        if self.model is None or not names:
            return None
        model = self.model.isel(refit=-1, missing_dims="ignore").sel(station=station, horizon=horizon)
        total = sum((model[name] for name in names[1:]), model[names[0]]).reset_coords(drop=True)
        return (total if total.ndim else total.broadcast_like(model["phase"])).assign_attrs(sum_of=names)

    def _around(self, station: str) -> tuple[xr.Dataset, int]:
        """The network with the station in a block of its own, so that no other station is forecast."""
        if self.network is None or station not in self.network.indexes["station"]:
            raise InputError(self.caveat or f"The network has no station {station}.")
        row = self.network.indexes["station"].get_loc(station)
        edges = np.union1d(np.cumsum([0, *self.network.chunksizes["station"]]), [row, row + 1])
        return self.network.chunk(station=tuple(np.diff(edges).tolist())), row


def _checked(scores: xr.Dataset, name: str) -> xr.Dataset:
    if not isinstance(scores, xr.Dataset) or "rmse" not in scores or set(scores["rmse"].dims) != SCORE_DIMS:
        raise InputError(f"{name} must hold scores on (method, horizon, station), as backtest gives them.")
    return compute(scores)[0]
