"""A wrapper of ``xarray.Dataset.sel`` that makes ``.sel(method="cliper")`` select a forecast method.

Programs written for earlier releases need it. The package itself writes ``.sel({"method": ...})``.

xarray takes ``method`` for a way of inexact matching and ignores other values, so every method's numbers
would pass for one method's. A subclass cannot mend that, since many operations return plain objects.
Only calls that xarray would ignore or reject behave differently.
"""

import functools
from typing import Any

import xarray as xr

_INEXACT_MATCHING = (None, "nearest", "pad", "ffill", "backfill", "bfill")


def enable_selection_by_method() -> None:
    plain = xr.Dataset.sel

    @functools.wraps(plain)
    def sel(self: xr.Dataset, indexers: Any = None, method: Any = None, *args: Any, **options: Any) -> Any:
        if "method" in self.coords and not (isinstance(method, str | None) and method in _INEXACT_MATCHING):
            labelled = self if self["method"].ndim else self.expand_dims("method")
            self, method = plain(labelled, {"method": method}, drop=options.get("drop", False)), None
        return plain(self, indexers, method, *args, **options)

    xr.Dataset.sel = sel  # type: ignore[method-assign]
