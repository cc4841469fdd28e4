"""``calendar_regression``: load from the calendar and the weather, corrected by that fit's recent errors.

Both are ridge regressions for each time of day on the local clock. Each is fitted with the weather and
without it, and the second pair serves the targets for which no weather is known.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import DAY, HOUR
from cyclogrid.forecasting.methods.adaptive import recent_mean
from cyclogrid.forecasting.methods.block import Block, Method, fitted_rows, labelled
from cyclogrid.forecasting.methods.quantiles import error_quantiles, fit_error_quantiles
from cyclogrid.forecasting.phase import delay, interval_starts
from cyclogrid.reading.schedules import holiday_dates

_TEMPERATURE = re.compile(r"(?i)^(?!.*(dew|soil|skin)).*(temp|t2m|2t|tmp|tas\b|dry.?bulb|^t$)")
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_TEMPERATURE_HOURS = (2, 8, 30, 100)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_ERROR_DAYS, _WEATHER_DAYS = 56, 10
# The weight that a time of day gives to the samples of the next, and the penalty, in each regression.
_OVERLAP, _PENALTY = 0.1, 0.5
_ERROR_OVERLAP, _ERROR_PENALTY = 0.6, 0.05
_FOLDS, _SEASON_WEEKS = 5, 48
# So many past days are compared. Their weight falls off over so many days, and deviations of temperature.
_SIMILAR_DAYS, _SIMILAR_AGE, _SIMILAR_WARMTH = 42, 25, 0.35

Terms = dict[str, np.ndarray]


def _error_means(day: int) -> dict[str, tuple[int, int, int]]:
    """Running means of the error: a time constant and a window, in samples that lie so many steps apart."""
    return {
        "last_8_weeks": (20 * day, _ERROR_DAYS * day, 1),
        "latest": (1, 1, 1),
        "last_day": (day, 4 * day, 1),
        "same_time_last_day": (1, 1, day),
        "same_time_last_days": (7, 28, day),
        "same_time_last_week": (1, 1, 7 * day),
        "same_time_last_weeks": (4, 7, 7 * day),
    }


_ERROR_TERMS = [*_error_means(1), "previous", "similar_days"]


class Calendar:
    """The calendar terms of a block's times, and the ``slot`` of the day in which each lies."""

    def __init__(self, block: Block) -> None:
        step, holidays = block.cycle.step, block.climate.attrs.get("holidays", "")
        starts = interval_starts(block.times, step, block.cycle.clock)
        local, width = starts + step / 2, max(step, HOUR / 4)
        date, self.slots = local.normalize(), max(1, DAY // width)
        self.slot = np.minimum((local - date) // width, self.slots - 1).to_numpy()
        self.hours = np.arange(self.slots) * (width / HOUR)
        dates = holiday_dates(holidays, range(date[0].year - 1, date[-1].year + 2))
        holiday, eve, after = ((date + days * DAY).isin(dates) for days in (0, 1, -1))
        # A holiday counts as a Sunday, and its own term holds the difference.
        weekday, day = np.where(holiday, 6, date.day_of_week), 100 * date.month.values + date.day.values
        self.day_off, christmas = weekday >= 5, (day >= 1224) | (day <= 102)
        in_january = pd.Timestamp("2020-01-15", tz=block.cycle.clock).utcoffset()
        self.terms: Terms = {
            "constant": np.ones(date.size),
            **{name: weekday == number for number, name in enumerate(_WEEKDAYS)},
            "holiday": holiday,
            "before_holiday": eve & ~self.day_off,
            "after_holiday": after & ~self.day_off,
            "bridge_day": (eve & (weekday == 0)) | (after & (weekday == 4)),
            "christmas_day": day == 1225,
            "new_years_day": day == 101,
            "christmas_week": christmas,
            "christmas_week_workday": christmas & ~self.day_off,
            "christmas_season_workday": ((day >= 1221) | (day <= 110)) & ~self.day_off,
            "clock_ahead_of_january": ((starts + step - block.times - in_january) / HOUR).to_numpy(),
        }
        for harmonic in (1, 2, 3):
            wave = np.exp(2j * np.pi * harmonic * date.day_of_year.values / 365.25)
            self.terms |= {f"annual_sine_{harmonic}": wave.imag, f"annual_cosine_{harmonic}": wave.real}


class Station:
    """One station's load and weather, scaled by the ``mean``, ``deviation`` and ``knot`` of its weather."""

    def __init__(self, block: Block, calendar: Calendar, row: int, fitted: xr.Dataset) -> None:
        self.block, self.calendar, self.row, self.fitted = block, calendar, row, fitted.isel(station=row)
        self.day, self.names = max(1, DAY // block.cycle.step), fitted["calendar_weather"].values.tolist()
        self.logarithmic, load = bool(self.fitted["logarithmic"]), block.values[row].astype(float)
        self.load = np.log(np.where(load > 0, load, np.nan)) if self.logarithmic else load

    def weather(self, lag: int) -> np.ndarray:
        mean, deviation = (self.fitted[name].values[:, np.newaxis] for name in ("mean", "deviation"))
        return ((_known_weather(self.block, self.row, self.names, lag) - mean) / deviation).clip(-5, 5)

    def terms(self, weather: np.ndarray) -> Terms:
        """The terms of the first regression. ``weather`` has the temperature first, or no variable at all."""
        terms, per_hour = dict(self.calendar.terms), HOUR / self.block.cycle.step
        if not len(weather):
            return terms
        now, name, last_day = weather[0], self.names[0], pd.Series(weather[0]).rolling(self.day, 1)
        means = [recent_mean(now, hours * per_hour, _WEATHER_DAYS * self.day) for hours in _TEMPERATURE_HOURS]
        curves = {
            name: now,
            **{f"{name}_mean_{h}h": m for h, m in zip(_TEMPERATURE_HOURS, means, strict=True)},
        }
        curves |= {f"{name}_highest_24h": last_day.max().values, f"{name}_lowest_24h": last_day.min().values}
        for label, curve in curves.items():
            terms[label] = curve
            for level, knot in zip(_KNOTS, self.fitted["knot"].values, strict=True):
                side, sign = ("above", 1) if level >= 0.5 else ("below", -1)
                terms[f"{label}_{side}_p{100 * level:.0f}"] = np.maximum(sign * (curve - knot), 0)
        factors = {key: terms[key] for key in ("annual_sine_1", "annual_cosine_1")}
        for label, curve in ((name, now), (f"{name}_mean_8h", means[1]), (f"{name}_extreme", abs(means[0]))):
            for key, factor in (factors | {"day_off": self.calendar.day_off}).items():
                terms[f"{label}_times_{key}"] = curve * factor
        terms["hot_spell"] = now.clip(min=0) * means[1].clip(min=0)
        terms["cold_spell"] = now.clip(max=0) * means[1].clip(max=0)
        for label, other in zip(self.names[1:], np.nan_to_num(weather[1:]), strict=True):
            terms |= {label: other, f"{label}_above_mean": other.clip(min=0)}
        return terms

    def design(self, weather: np.ndarray) -> np.ndarray:
        """The terms on (time, term), with NaN where the temperature is unknown."""
        return np.stack(list(self.terms(weather).values()), dtype=np.float32).T

    def expectations(
        self, effects: np.ndarray, fold: np.ndarray, variables: int
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """For each horizon: the first regression's load, and its errors that are known by then."""
        weather, cell = (
            self.weather(self.block.lags[0])[:variables],
            fold * self.calendar.slots + self.calendar.slot,
        )
        effects = effects.reshape(-1, effects.shape[-1])
        expected = _apply(effects, self.design(weather), cell)
        error, day, similar = self.load - expected, self.day, dict[int, np.ndarray]()
        # Each mean comes with a 1 where it had any sample.
        means = [
            (stride, np.array([recent_mean(each, scale, window, stride) for each in (error, 1 + 0 * error)]))
            for scale, window, stride in _error_means(day).values()
        ]
        for lag in self.block.lags:
            if variables and not np.array_equal(weather, known := self.weather(lag), equal_nan=True):
                weather, expected, similar = known, _apply(effects, self.design(known), cell), {}
            if (days := -(-lag // day)) not in similar:
                similar = {days: self._similar_days(error, np.nan_to_num(weather[:1]).sum(axis=0), days)}
            aged = [delay(mean, [-(-lag // stride) * stride], 0)[0] for stride, mean in means]
            (level, _), *others = *aged, delay(means[1][1], [lag + 1], 0)[0], similar[days]
            # The others are departures from the long mean, so that a lasting change of level is followed.
            yield expected, np.array([level, *(mean - share * level for mean, share in others)]).T

    def _similar_days(self, error: np.ndarray, warmth: np.ndarray, days_back: int) -> np.ndarray:
        """The mean error on recent days that were alike in temperature and work, and its weight."""
        day_off, sums = self.calendar.day_off, np.zeros((2, error.size))
        known = np.array([np.nan_to_num(error), np.isfinite(error)])
        for back in range(days_back * self.day, error.size, self.day)[:_SIMILAR_DAYS]:
            unlike = ((warmth[back:] - warmth[:-back]) / _SIMILAR_WARMTH) ** 2 + (
                day_off[back:] != day_off[:-back]
            )
            sums[:, back:] += known[:, :-back] * np.exp(-unlike - back / (_SIMILAR_AGE * self.day))
        return sums / (sums[1] + 0.3)

    def unscaled(self, forecast: np.ndarray) -> np.ndarray:
        return np.exp(forecast) if self.logarithmic else forecast


def fit(block: Block) -> xr.Dataset:
    calendar, fitted = Calendar(block), _fit_scales(block)
    blank = Station(block, calendar, 0, fitted)
    terms, shape = list(blank.terms(blank.weather(0))), (len(block.values), calendar.slots)
    # Errors are taken from fits that left their season out, so that they have a realistic size.
    fold = np.arange(block.times.size) // min(90 * blank.day, 1 + block.times.size // (2 * _FOLDS)) % _FOLDS
    forecast = np.full((block.lags.size, *block.values.shape), np.nan, block.values.dtype)
    for suffix, variables in _variants(fitted):
        effects, weights = (
            np.zeros((*shape, len(terms))),
            np.zeros((block.lags.size, *shape, len(_ERROR_TERMS))),
        )
        for row in fitted_rows(block):
            station = Station(block, calendar, row, fitted)
            design = station.design(station.weather(block.lags[0])[:variables])
            # Under a year of training cannot tell a season from a drift.
            if np.unique(block.times[np.isfinite(station.load)].day_of_year // 7).size < _SEASON_WEEKS:
                design[:, ["annual" in term for term in terms[: design.shape[1]]]] = 0
            by_fold = _fit_effects(station, design, fold)
            effects[row, :, : by_fold.shape[-1]] = by_fold[-1]
            for lead, (expected, errors) in enumerate(station.expectations(by_fold, fold, variables)):
                weights[lead, row] = _fit_error_weights(errors, station.load - expected, calendar)
                values = station.unscaled(expected + _apply(weights[lead, row], errors, calendar.slot))
                np.copyto(forecast[lead, row], values, where=np.isnan(forecast[lead, row]))
        dims = ("station", "calendar_hour", "calendar_term")
        fitted[f"effect{suffix}"] = labelled(dims, effects, "effect on the load, or on its logarithm")
        by_lead = ("horizon", "station", "calendar_hour", "calendar_error")
        fitted[f"error_weight{suffix}"] = labelled(by_lead, weights, "weight of a known error")
    fitted = fitted.assign_coords(
        calendar_hour=calendar.hours, calendar_term=terms, calendar_error=_ERROR_TERMS
    )
    return fitted.merge(fit_error_quantiles(forecast, block)) if block.setup.quantiles else fitted


def predict(fitted: xr.Dataset, block: Block) -> np.ndarray:
    calendar = Calendar(block)
    forecast = np.full((block.lags.size, *block.values.shape), np.nan, block.values.dtype)
    for row in fitted_rows(block):
        station = Station(block, calendar, row, fitted)
        for suffix, variables in _variants(fitted):
            if not np.isnan(forecast[:, row]).any():
                break
            effects, weights = (station.fitted[name + suffix].values for name in ("effect", "error_weight"))
            effects = effects if variables else effects[:, : len(calendar.terms)]
            for lead, (expected, errors) in enumerate(
                station.expectations(effects, 0 * calendar.slot, variables)
            ):
                values = station.unscaled(expected + _apply(weights[lead], errors, calendar.slot))
                np.copyto(forecast[lead, row], values, where=np.isnan(forecast[lead, row]))
    return forecast


def _variants(fitted: xr.Dataset) -> list[tuple[str, int]]:
    """The suffix of each pair of regressions, and how many weather variables it reads."""
    variables = fitted.sizes["calendar_weather"] * bool(fitted["calendar_weather"].values[0])
    return [("", variables), ("_without_weather", 0)][: 1 + bool(variables)]


def _fit_scales(block: Block) -> xr.Dataset:
    names = list(block.inputs.indexes.get("weather_variable", [""]))
    names.sort(key=lambda name: not _TEMPERATURE.search(name))
    stations = len(block.values)
    mean, deviation = np.zeros((stations, len(names))), np.full((stations, len(names)), np.nan)
    knots, logarithmic = np.zeros((stations, len(_KNOTS))), np.zeros(stations, np.int8)
    for row in fitted_rows(block):
        measured = np.isfinite(block.values[row])
        # Net load comes near zero or falls below it, and has no logarithm.
        low, usual = np.quantile(block.values[row, measured], [0.01, 0.5])
        logarithmic[row] = low > 0.1 * usual > 0
        weather = pd.DataFrame(_known_weather(block, row, names, block.lags[0])[:, measured].T)
        # Weather that covers little of the training gets no deviation, and so counts as unknown.
        spread = weather.std()
        mean[row], deviation[row] = (
            weather.mean(),
            spread.where((spread > 0) & (weather.count() > measured.sum() / 4)),
        )
        knots[row] = (weather[0].quantile(list(_KNOTS)) - mean[row, 0]) / deviation[row, 0]
    variables = {
        "logarithmic": labelled(("station",), logarithmic, "1 if the logarithm of the load is regressed"),
        "mean": labelled(("station", "calendar_weather"), mean, "training mean of the variable"),
        "deviation": labelled(
            ("station", "calendar_weather"), deviation, "training deviation of the variable"
        ),
        "knot": labelled(("station", "calendar_knot"), knots, "percentile of the temperature, in deviations"),
    }
    return xr.Dataset(variables, {"calendar_weather": names})


def _known_weather(block: Block, row: int, names: Sequence[str], lag: int) -> np.ndarray:
    """The variables on (name, time), each from the latest run that was delivered ``lag`` steps before."""
    known = np.full((len(names), block.times.size), np.nan, np.float32)
    if "weather" in block.inputs:
        runs = block.inputs[["weather", "weather_lead"]].isel(station=row)
        runs = runs.reindex(weather_variable=list(names), weather_time=block.times.values)
        for values, lead in zip(
            runs["weather"].values.swapaxes(0, 1), runs["weather_lead"].values, strict=True
        ):
            np.copyto(known, values, where=np.isnan(known) & (lead >= lag))
    return known


def _fit_effects(station: Station, design: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """The effects on (fold, slot, term): without each fold in turn, and last on all samples."""
    slot, slots = station.calendar.slot, station.calendar.slots
    load = pd.Series(np.where(np.isnan(design).any(axis=1), np.nan, station.load))
    # The mean of each slot is taken out first, so that the slots beside it do not blur the daily shape.
    means = load.groupby(slot).mean().reindex(range(slots)).fillna(load.mean()).to_numpy()
    target = load.to_numpy() - means[slot]
    penalty = np.diag(np.r_[1e-3, np.full(len(_WEEKDAYS), 0.02), np.full(design.shape[1] - 8, _PENALTY)])

    def solve(target: np.ndarray) -> np.ndarray:
        sums = _sums(design, target, fold * slots + slot, _FOLDS * slots)
        sums = _with_neighbours(sums.reshape(_FOLDS, slots, *sums.shape[1:]), _OVERLAP)
        sums = np.concatenate([sums.sum(axis=0) - sums, sums.sum(axis=0, keepdims=True)])
        return np.linalg.solve(sums[..., :-1] + penalty, sums[..., -1:])[..., 0]

    # Growth over the years is no effect of the calendar or the weather, so the second fit is spared it.
    error = pd.Series(target - _apply(solve(target)[-1], design, slot))
    drift = error.rolling(_ERROR_DAYS * station.day, min_periods=1, center=True).mean().to_numpy()
    effects = solve(target - drift)
    effects[..., 0] += means
    return effects


def _fit_error_weights(terms: np.ndarray, error: np.ndarray, calendar: Calendar) -> np.ndarray:
    """The first term has the weight 1, and the others are fitted to what it leaves."""
    target = error - terms[:, 0]
    sums = _with_neighbours(_sums(terms[:, 1:], target, calendar.slot, calendar.slots), _ERROR_OVERLAP)
    # The penalty follows the noise, which is small where the latest error nearly gives the next.
    noise = min(np.nansum(target**2), np.nansum((target - terms[:, 1]) ** 2))
    penalty = _ERROR_PENALTY * noise / calendar.slots + 1e-9 * np.nansum(terms**2) or 1
    weights = np.linalg.solve(sums[..., :-1] + penalty * np.eye(sums.shape[1]), sums[..., -1:])[..., 0]
    return np.pad(weights, [(0, 0), (1, 0)], constant_values=1)


def _sums(terms: np.ndarray, target: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """``Xᵀ[X y]`` for each group, over the samples whose target is known."""
    sums, known = np.zeros((groups, terms.shape[1], terms.shape[1] + 1)), np.flatnonzero(np.isfinite(target))
    for number, rows in pd.Index(known).groupby(group[known]).items():
        samples = np.column_stack([terms[rows], target[rows]])
        sums[number] = samples[:, :-1].T @ samples
    return sums


def _with_neighbours(sums: np.ndarray, overlap: float) -> np.ndarray:
    """Add to each slot's sums those of the others, with weights that fall around the clock."""
    slots = sums.shape[-3]
    apart = abs(np.subtract.outer(np.arange(slots), np.arange(slots)))
    return (overlap ** np.minimum(apart, slots - apart) @ sums.reshape(*sums.shape[:-2], -1)).reshape(
        sums.shape
    )


def _apply(coefficients: np.ndarray, terms: np.ndarray, group: np.ndarray) -> np.ndarray:
    products = (term * by_group[group] for term, by_group in zip(terms.T, coefficients.T, strict=True))
    return sum(products, np.zeros(group.size))


METHOD: Method = Method(
    "ridge regression on the calendar, the temperature and its own recent errors",
    fit,
    predict,
    memory=(_ERROR_DAYS + _WEATHER_DAYS + 7) * DAY,
    reads=("weather",),
    quantiles=lambda fitted, block: error_quantiles(fitted, predict(fitted, block), block),
)
