"""`from_estimator`: a scikit-learn-style regressor, fitted on the regressions' inputs."""

import copy
import functools
import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from cyclogrid.core.blocks import is_lazy, map_stations
from cyclogrid.core.durations import DAY
from cyclogrid.core.errors import InputError
from cyclogrid.forecasting.methods.block import Block, labelled, setup_of
from cyclogrid.forecasting.methods.history import thin_evenly
from cyclogrid.forecasting.methods.own import OwnMethod, UserCode, as_task, reporting_failure
from cyclogrid.forecasting.methods.regression import weather
from cyclogrid.forecasting.methods.regression.features import WINDOW, relative_scale
from cyclogrid.forecasting.methods.regression.index_forecast import clip_index
from cyclogrid.forecasting.methods.regression.tables import feature_names, feature_tables

# A pooled fit takes about this many samples, or 450 MB. Each station is thinned evenly to its share.
MAX_POOLED_SAMPLES = 1_000_000
_LONG_NAMES = {"estimator": "fitted estimator", "trial": "estimator fitted without every fourth day"}

# Features, target, weight, and whether the sample is held out of the trial fit.
TrainingSet = Sequence[np.ndarray]


def from_estimator(estimator: Any, *, name: str | None = None, pooled: bool = False) -> OwnMethod:
    """Make a method from a regressor that has ``fit(X, y)`` and ``predict(X)``.

    A copy is fitted for each horizon. ``X`` is an array of the `features`, and ``y`` is the anomaly of the
    clear-sky index. If ``fit`` takes ``sample_weight``, it gets the square of the reference curve, so that
    the error is least in the measured unit.

    Parameters
    ----------
    estimator
        A regressor or a pipeline. It is not changed.
    name : str, optional
        Its name in results. By default that of its class.
    pooled : bool
        Fit one copy on the samples of all stations, in place of one copy for each station.

    Returns
    -------
    OwnMethod
        For ``methods=`` of `fit` and `run_study`. The model holds the copies as ``NAME_estimator``.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> from sklearn.linear_model import Ridge
    >>> network = cg.simulate.network(stations=2, days=20, step="1h").compute()
    >>> mine = from_estimator(Ridge(alpha=10), name="ridge", pooled=True)
    >>> cg.fit(network, methods=["cliper", mine], horizons="1h").ridge_estimator.item()
    Ridge(alpha=10)
    """
    if not is_estimator(estimator):
        raise InputError(
            f"{estimator!r} is not a regressor. Give an instance that has fit and predict, such as Ridge(). "
            "For a model that forecasts from a history, use cyclogrid.from_function."
        )
    name, code = type(estimator).__name__ if name is None else name, UserCode(estimator)
    return OwnMethod(
        f"{type(estimator).__name__} on the regressions' inputs, {'pooled' if pooled else 'by station'}",
        functools.partial(_fit_stations, name=name, code=code),
        functools.partial(_predict, name=name),
        WINDOW + DAY,
        reads=("neighbours", "sensors", "weather"),
        name=name,
        code=code,
        fit_network=functools.partial(_fit_network, name=name, code=code, pooled=pooled),
        held_out=functools.partial(_predict_held_out, name=name),
    )


def is_estimator(value: Any) -> bool:
    return hasattr(value, "fit") and hasattr(value, "predict") and not isinstance(value, type | OwnMethod)


def _fit_network(
    inputs: xr.Dataset, model: xr.Dataset, name: str, code: UserCode, pooled: bool
) -> xr.Dataset:
    """Learn how the weather is scaled, name the features, and fit the pooled copies."""
    shared = map_stations(_fit_weather, inputs, model) if "weather" in inputs else xr.Dataset()
    shared = shared.assign_coords({f"{name}_feature": feature_names(inputs, shared)})
    if not pooled:
        return shared
    kinds, fits = _kinds(model), []
    fit_copies = functools.partial(_fit_copies, name=name, code=code, kinds=kinds)
    job = functools.partial(_gather, name=name, most=MAX_POOLED_SAMPLES / model.sizes["station"])
    for lead in range(model.sizes["horizon"]):
        sets = map_stations(job, inputs, model.isel(horizon=[lead]), shared)["sets"]
        if is_lazy(sets):
            whole = sets.data.rechunk(-1).to_delayed(optimize_graph=False).item()
            fits.append(da.from_delayed(as_task(fit_copies)(whole), (len(kinds),), object))
        else:
            fits.append(fit_copies(sets.values))
    return shared.assign(_labelled(np.stack(fits), kinds))


def _fit_weather(inputs: xr.Dataset, model: xr.Dataset) -> xr.Dataset:
    return weather.fit_estimates(Block(inputs, model, setup_of(model)).latest_steps())


def _gather(inputs: xr.Dataset, model: xr.Dataset, shared: xr.Dataset, name: str, most: float) -> xr.Dataset:
    block = Block(inputs, model, setup_of(model)).latest_steps()
    sets = np.full(len(block.values), None)
    for row, _, samples in _training_sets(block, shared, shared[f"{name}_feature"].values.tolist()):
        rows = thin_evenly(len(samples[0]), most)
        sets[row] = tuple(column[rows] for column in samples)
    return xr.Dataset({"sets": ("station", sets)})


def _fit_stations(block: Block, shared: xr.Dataset, name: str, code: UserCode) -> xr.Dataset:
    if "estimator" in shared:
        return xr.Dataset()
    kinds, said = _kinds(block.climate), set[str]()
    copies = np.full((block.lags.size, len(block.values), len(kinds)), None)
    for row, lead, samples in _training_sets(block, shared, block.climate[f"{name}_feature"].values.tolist()):
        copies[lead, row] = _fit_copies([samples], name, code, kinds, said)
    return xr.Dataset(_labelled(copies, kinds))


def _kinds(model: xr.Dataset) -> tuple[str, ...]:
    """A flexible estimator's training errors are too small, so quantiles need a trial on other days."""
    return ("estimator", "trial") if "quantile" in model.coords else ("estimator",)


def _labelled(copies: np.ndarray, kinds: tuple[str, ...]) -> dict[str, xr.Variable]:
    dims = ("horizon", "station")[: copies.ndim - 1]
    return {kind: labelled(dims, copies[..., place], _LONG_NAMES[kind]) for place, kind in enumerate(kinds)}


def _is_held_out(block: Block) -> np.ndarray:
    return block.times.values.astype("datetime64[D]").astype(int) % 4 == 1


def _training_sets(
    block: Block, shared: xr.Dataset, names: list[str]
) -> Iterator[tuple[int, int, TrainingSet]]:
    anomaly, held_out = block.scaling.index - block.scaling.index_mean, _is_held_out(block)
    for row, lead, targets, table in feature_tables(block, shared, names, np.isfinite(anomaly)):
        weight = relative_scale(block, row)[targets] ** 2
        yield row, lead, (table, anomaly[row, targets], weight, held_out[targets])


def _fit_copies(
    sets: Any, name: str, code: UserCode, kinds: tuple[str, ...], said: set[str] | None = None
) -> np.ndarray:
    """Fit a copy of each kind on the stations' training sets. A copy that fails is None."""
    copies, sets = np.full(len(kinds), None), [each for each in sets if each is not None]
    if not sets:
        return copies
    table, target, weight, held_out = map(np.concatenate, zip(*sets, strict=True))
    with reporting_failure(name, set() if said is None else said):
        # The trial comes first and gets copies of its rows, since an estimator may change its input.
        for place in reversed(range(len(kinds))):
            rows = ~held_out if kinds[place] == "trial" else slice(None)
            estimator, keyword = copy.deepcopy(code.value), _weight_keyword(code.value)
            estimator.fit(table[rows], target[rows], **({keyword: weight[rows]} if keyword else {}))
            copies[place] = estimator
    return copies


def _weight_keyword(estimator: Any) -> str | None:
    """The keyword under which ``fit`` takes weights, looking into pipelines and searches."""
    parameters = inspect.signature(estimator.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    if steps := getattr(estimator, "steps", None):
        inner = _weight_keyword(steps[-1][1])
        return inner and f"{steps[-1][0]}__{inner}"
    wrapped = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return _weight_keyword(wrapped) if passes_on and is_estimator(wrapped) else None


def _predict(coefficients: xr.Dataset, block: Block, name: str, kind: str = "estimator") -> np.ndarray:
    scaling, said = block.scaling, set[str]()
    copies = coefficients[kind].values.reshape(block.lags.size, -1)
    names = block.climate[f"{name}_feature"].values.tolist()
    index = np.full((block.lags.size, *block.values.shape), np.nan, block.values.dtype)
    for row, lead, targets, table in feature_tables(block, coefficients, names, scaling.is_defined):
        if (estimator := copies[lead, row % copies.shape[1]]) is None:
            continue
        with reporting_failure(name, said):
            predicted = np.asarray(estimator.predict(table) if targets.size else [], float)
            if predicted.shape not in ((targets.size,), (targets.size, 1)):
                raise ValueError("predict gave the wrong shape. It must give one value for each row of X.")
            anomaly = np.zeros(block.times.size)
            anomaly[targets] = np.where(np.isinf(predicted), np.nan, predicted).ravel()
            index[lead, row] = clip_index(scaling.index_mean[row] + anomaly, block)
    return scaling.origin + index * scaling.scale


def _predict_held_out(coefficients: xr.Dataset, block: Block, name: str) -> np.ndarray:
    return np.where(_is_held_out(block), _predict(coefficients, block, name, "trial"), np.nan)
