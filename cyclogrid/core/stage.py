"""The decorator of the public functions, which gives them all the same behaviour around their work."""

import functools
import json
from collections.abc import Callable
from typing import Any, cast

import xarray as xr

from cyclogrid.core.cluster import watch_cluster
from cyclogrid.core.notes import NOTES_ATTRIBUTE, collect_damage, collect_notes, notes_of, with_damage
from cyclogrid.core.paths import storage
from cyclogrid.core.progress import progress_bar


def stage[**Arguments, Result](function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a public function.

    Its keyword ``storage_options`` applies to every URL that the call meets. A cluster that fails gives a
    clear error, a notebook shows a progress bar, and the call's notes are stored in the result's attributes.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with (
            storage(cast(Any, options.get("storage_options"))),
            collect_notes() as notes,
            collect_damage() as damage,
            watch_cluster(),
            progress_bar(function.__name__, implicit=True),
        ):
            result: Any = function(*arguments, **options)
        if notes and isinstance(result, xr.Dataset | xr.DataArray):
            kept = json.dumps(list(dict.fromkeys([*notes_of(result), *notes])), ensure_ascii=False)
            result = result.assign_attrs({NOTES_ATTRIBUTE: kept})
        if damage and isinstance(result, xr.Dataset):
            result = with_damage(result, damage)
        return cast(Result, result)

    return call
