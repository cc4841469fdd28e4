"""A user's own method: how it is named, how it travels to workers, and what its failure costs."""

import contextlib
import functools
import operator
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
from dask.delayed import delayed

from cyclogrid.core.errors import InputError
from cyclogrid.core.notes import collect_notes, note
from cyclogrid.core.relay import Home
from cyclogrid.forecasting.methods.block import Block, Method


class UserCode:
    """A user's estimator or function. Each process unpickles it once, so whatever it loads stays loaded."""

    def __init__(self, value: Any, pickled: bytes | str | None = None) -> None:
        self._value, self._pickled, self._token = value, pickled, uuid.uuid4().hex
        # Few models are safe to call from two threads at once.
        self.lock = threading.RLock()

    @property
    def value(self) -> Any:
        """Unpickled on first use, where a module that the worker lacks fails this method alone."""
        if isinstance(self._pickled, str):
            raise pickle.PicklingError(self._pickled)
        with self.lock:
            if self._value is None and self._pickled is not None:
                self._value = pickle.loads(self._pickled)
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return _received, (self._pickled or cloudpickle.dumps(self._value),)
        except Exception as error:
            # The reason travels in its place, so that the other methods still run.
            return _received, (f"it cannot be sent to a worker: {error}",)

    def __deepcopy__(self, memo: dict[int, Any]) -> UserCode:
        return self

    def __dask_tokenize__(self) -> str:
        return self._token


@functools.lru_cache(maxsize=8)
def _received(pickled: bytes | str) -> UserCode:
    return UserCode(None, pickled)


@dataclass(frozen=True, kw_only=True, repr=False)
class OwnMethod(Method):
    """What `from_estimator` and `from_function` make. Its ``fit`` also takes what ``fit_network`` gave."""

    name: str
    code: UserCode
    is_function: bool = False
    fit_network: Callable[[xr.Dataset, xr.Dataset], xr.Dataset] | None = None
    """A first step of the fit, from all stations' inputs and the model to coefficients."""
    held_out: Callable[[xr.Dataset, Block], np.ndarray] | None = None
    """Forecasts of training targets that were left out of a fit, whose errors give the quantiles."""

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip() or set(self.name) & set(",:/"):
            raise InputError(f"Cannot call a method {self.name!r}. Give a `name=` without , : or /.")

    def __repr__(self) -> str:
        return f"<method {self.name}: {self.summary}>"


@contextlib.contextmanager
def reporting_failure(name: str, said: set[str]) -> Iterator[None]:
    """Turn an error in a user's code into a warning, unless ``said`` shows that its kind has had one."""
    try:
        yield
    except Exception as error:
        if (kind := type(error).__name__) not in said:
            said.add(kind)
            note(f"Your method {name} failed, so some or all of its forecasts are blank. {kind}: {error}")


def as_task(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `dask.delayed`, but the function is sent to each worker once, and its warnings come back."""
    job = delayed(functools.partial(_relay_notes, Home(), function), traverse=False)
    return functools.partial(delayed(operator.call), job)


def _relay_notes(home: Home, function: Callable[..., Any], *arguments: Any) -> Any:
    with collect_notes(mute=True) as notes:
        result = function(*arguments)
    for message in notes:
        home.call(note, message)
    return result
