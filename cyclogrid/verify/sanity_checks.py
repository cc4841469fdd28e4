"""Warnings for forecasts whose scores would mislead: shifted, in another unit, crossing or in sample."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from cyclogrid.core.blocks import is_lazy
from cyclogrid.core.durations import format_duration, parse_duration
from cyclogrid.core.errors import InputError, listed
from cyclogrid.core.network import accepted, scorable, time_step, variable_name
from cyclogrid.core.notes import note
from cyclogrid.core.relay import Home
from cyclogrid.core.tasks import checkpoint, compute
from cyclogrid.reading.schema.units import UNITS, Unit, parse_unit
from cyclogrid.verify.metrics import MIN_CRPS_LEVELS

# The attribute of forecasts that stated no unit. It holds their own interval, on which energy units depend.
UNIT_ASSUMED = "unit_assumed"
_STATIONS_CHECKED = 8
_MIN_SAMPLES = 50
_MAX_CLOCK_ERROR = pd.Timedelta(hours=14)
# A share of the error of persistence, and a share of the error without any shift.
_TOO_GOOD, _CLEARLY_BETTER = 0.25, 0.85
# A unit fits if its bias is under this share of the mean, and smaller by as much than the assumed unit's.
_UNIT_FITS = 0.2


def check_forecasts(forecasts: xr.Dataset, network: xr.Dataset, *, shift: bool) -> xr.Variable:
    """Warn of aligned forecasts that seem to be in another unit or, with ``shift``, at other times.

    Lazy data are not computed for this. The result is then a lazy flag, which warns when it is computed.
    """
    if not (shift or UNIT_ASSUMED in forecasts.attrs) or (sample := _sample(forecasts, network)) is None:
        return xr.Variable((), True)
    kept = checkpoint(sample, if_small=True)
    return _warn(_doubts, kept if kept is sample else kept.compute(), shift)


def check_quantiles(quantiles: xr.DataArray, other_levels: Iterable[float] = ()) -> xr.Variable:
    """Warn of quantiles that cross, and of methods that differ in their levels. See `check_forecasts`."""
    facts = []
    for method in quantiles.reset_coords(drop=True).transpose("method", ...):
        highest, crossed = method.isel(quantile=0, drop=True), False
        for level in range(1, method.sizes["quantile"]):
            values = method.isel(quantile=level, drop=True)
            crossed, highest = crossed | (values < highest - 1e-5 * abs(highest)), np.fmax(highest, values)
        given = method.notnull().any([dim for dim in method.dims if dim != "quantile"])
        facts.append(
            xr.Dataset({"given": given, "crossed": (crossed & highest.notnull()).sum(), "n": highest.count()})
        )
    return _warn(_quantile_doubts, xr.concat(facts, "method", coords="all"), list(other_levels))


def _quantile_doubts(facts: xr.Dataset, other_levels: list[float]) -> Iterator[str]:
    names, levels = facts.get_index("method"), facts["quantile"].values.astype(float).round(6)
    for name, crossed, count in zip(names, facts["crossed"].values, facts["n"].values, strict=True):
        if crossed:
            yield (
                f"The quantiles of {name!r} cross in {crossed:,} of {count:,} forecasts: a higher level has "
                "a lower value. They are scored as they are. Check their levels, or sort them."
            )
    sets = {frozenset(levels[given]) for given in facts["given"].values} | {frozenset(other_levels)}
    if len(sets := {each for each in sets if len(each) >= MIN_CRPS_LEVELS}) > 1:
        shared = sorted(frozenset.intersection(*sets))
        yield (
            f"The methods differ in their quantile levels, and the CRPS depends on them. It is compared on "
            f"the levels that they share ({listed(shared) or 'none'}), and is NaN for a "
            f"method that shares under {MIN_CRPS_LEVELS}. Fit with the same `levels=` to use them all."
        )


def warn_of_training(forecasts: xr.Dataset | xr.DataArray, times: pd.DatetimeIndex) -> None:
    """Warn if some of the targets that will be scored at ``times`` were in the model's training period."""
    if "training_end" not in forecasts.attrs:
        return
    start, end = (pd.Timestamp(forecasts.attrs[f"training_{side}"]) for side in ("start", "end"))
    targets = forecasts.indexes["time"].intersection(times)
    if seen := ((targets >= start) & (targets <= end)).sum():
        note(
            f"{seen:,} of the {targets.size:,} target times lie in the model's training period, which ends "
            f"at {end}, so the scores are too good. Select later observations, or use backtest."
        )


def check_scored(scores: xr.Dataset) -> None:
    """Refuse a study's scores if they rest on no sample, and say why."""
    if scores["n"].any():
        return
    reasons = [f"For instance {name}: {text}" for name, text in scores["reason"].to_series().items() if text]
    cause = f"{' '.join(reasons[:1])} Check `train=` and `test=`, and how the files were understood."
    if "issue_times" in scores.attrs and (scores["usable_fraction"] > 0).any():
        cause = (
            f"The forecasts issued at {scores.attrs['issue_times']} are all for the night or for gaps. "
            "Choose other `issue_times=` or `horizons=`, or score the night too with `all_hours=True`."
        )
    raise InputError(f"No station could be scored. {cause.strip()}")


def _warn(doubts: Callable[..., Iterator[str]], data: xr.Dataset, option: Any) -> xr.Variable:
    home = Home()

    def tell(computed: xr.Dataset) -> np.bool_:
        for message in doubts(computed, option):
            home.call(note, message)
        return np.True_

    return xr.Variable((), da.from_delayed(delayed(tell)(data), (), bool) if is_lazy(data) else tell(data))


def infer_unit(forecasts: xr.Dataset, network: xr.Dataset, interval: pd.Timedelta) -> str:
    """Name the unit that the measurements were converted from, if the forecasts' level shows it too."""
    ours = parse_unit(network[variable_name(network)].attrs.get("units", "1"))
    original = parse_unit(network.attrs.get("input_units", ""))
    if not (ours and original and original != ours) or (sample := _sample(forecasts, network)) is None:
        return ""
    fitting = [units for *_, units in _fitting_units(compute(sample)[0], interval)]
    if not fitting or not all(original in units for units in fitting):
        return ""
    note(
        f"Your forecasts state no unit. Their level is that of {original.name}, the unit of the measured "
        f"files, so they are converted from it to {ours.name}. State it with `read_forecasts(units=)`."
    )
    return original.name


def _sample(forecasts: xr.Dataset, network: xr.Dataset) -> xr.Dataset | None:
    """Pair forecasts and measurements at a few stations: in memory, those with the most forecasts."""
    stations = forecasts.indexes["station"].intersection(network.indexes["station"])
    if "forecast" not in forecasts or stations.empty:
        return None
    forecast = forecasts["forecast"].sel(station=stations).reset_coords(drop=True)
    if not is_lazy(forecast):
        stations = stations[np.argsort(-forecast.count(["method", "horizon", "time"]).values)]
    network = network.sel(station=stations[:_STATIONS_CHECKED]).reset_coords(drop=True)
    forecast = forecast.reindex(station=network.station.values, time=network.time.values)
    series = {"forecast": forecast, "observed": accepted(network), "scorable": scorable(network)}
    return xr.Dataset(series, attrs=forecasts.attrs).transpose(..., "station", "time")


def _doubts(sample: xr.Dataset, shift: bool) -> Iterator[str]:
    assumed = sample.attrs.get(UNIT_ASSUMED)
    for method, level, observed, units in _fitting_units(sample, parse_duration(assumed)) if assumed else ():
        if units:
            yield (
                f"The forecast {method!r} states no unit and is taken to be in that of the data, but its "
                f"mean is {level:.4g} where the observed one is {observed:.4g}. Is it in "
                f"{' or '.join(unit.name for unit in units)}? State it with `read_forecasts(units=)`."
            )
    step = time_step(sample)
    for method in sample["forecast"].transpose("method", "horizon", ...) if shift else ():
        method = method.dropna("horizon", how="all")
        series = method.values
        if np.isfinite(series).sum(axis=0).max(initial=0) == 1:
            # Each horizon of a bid is one hour of the day, where a bias looks like a shift. So join them.
            series = np.fmax.reduce(series, keepdims=True)
        for forecast, horizon in zip(series, method.indexes["horizon"], strict=False):
            if fault := _find_shift(forecast, sample["observed"].values, horizon // step, step):
                yield (
                    f"The forecast {method['method'].item()!r} at {format_duration(horizon)} looks shifted "
                    f"in time: {fault}. Check that its times are the targets, and their time zone and label."
                )
                break


def _fitting_units(
    sample: xr.Dataset, interval: pd.Timedelta
) -> Iterator[tuple[str, float, float, list[Unit]]]:
    """Yield each method, its mean, the observed mean, and the other units that would make those agree."""
    ours, seconds = parse_unit(sample["observed"].attrs.get("units", "1")), interval.total_seconds()
    for forecast in sample["forecast"].transpose("method", ...):
        both = forecast.notnull() & sample["scorable"].notnull()
        if ours is None or both.sum() < _MIN_SAMPLES:
            continue
        level, observed = (float(each.where(both).mean()) for each in (forecast, sample["scorable"]))
        margin = _UNIT_FITS * float(abs(sample["scorable"]).where(both).mean())
        misfits = {
            unit: abs((unit.convert(np.array(level), seconds) - ours.offset) / ours.scale(seconds) - observed)
            for unit in UNITS
            if unit.quantity == ours.quantity
        }
        limit = min(margin, abs(level - observed) - margin)
        yield forecast["method"].item(), level, observed, [unit for unit in misfits if misfits[unit] < limit]


def _find_shift(forecast: np.ndarray, observed: np.ndarray, lag: int, step: pd.Timedelta) -> str | None:
    """Say how a forecast matches the observations at some lag better than an honest one could, if it does.

    Any forecast may resemble the values that were known when it was issued, so that is no fault.
    """

    def error(values: np.ndarray, shift: int) -> float:
        """RMSE against the observation ``shift`` steps after the target, where the forecast is scored."""
        difference = values - np.roll(observed, -shift, axis=1)[scored]
        difference = difference[np.isfinite(difference)]
        return float(np.sqrt(np.mean(difference**2))) if difference.size >= _MIN_SAMPLES else np.inf

    scored = np.isfinite(forecast + observed)
    if scored.sum() < _MIN_SAMPLES:
        return None
    values, reach = forecast[scored], _MAX_CLOCK_ERROR // step
    stride = max(1, pd.Timedelta(minutes=30) // step)
    shifts = sorted({*range(-4, 5), -lag, lag, -lag - 1, *range(-reach, reach + 1, stride)}, key=abs)
    errors = {shift: error(values, shift) for shift in shifts}
    day = max(1, pd.Timedelta(days=1) // step)
    naive = min(error(observed[scored], -lag), error(observed[scored], -day * -(-lag // day)))
    if errors[0] < _TOO_GOOD * naive and errors[0] < _TOO_GOOD * error(observed[scored], -1):
        return "it matches the observation better than a forecast could, as if it had seen it"
    best = min(errors, key=lambda shift: errors[shift])
    repeats_a_known_value = best == -lag or (
        -lag < best < 0 and errors[best] > _TOO_GOOD * naive and errors[0] < naive
    )
    if best == 0 or repeats_a_known_value or errors[best] > _CLEARLY_BETTER * errors[0]:
        return None
    side = "later" if best > 0 else "earlier"
    gap = format_duration(abs(best) * step)
    return f"its RMSE is {errors[0]:.3g}, but {errors[best]:.3g} against the observation {gap} {side}"
