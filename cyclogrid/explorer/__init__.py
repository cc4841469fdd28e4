"""The interactive explorer, for a notebook or a browser. It needs the extra ``explore``."""

import importlib.util
import socket
from collections.abc import Callable
from typing import TYPE_CHECKING

import xarray as xr

from cyclogrid.core.errors import InputError
from cyclogrid.core.paths import PathName, StorageOptions
from cyclogrid.core.stage import stage
from cyclogrid.explorer.results import Results

if TYPE_CHECKING:
    from cyclogrid.explorer.app import Explorer

_LOOPBACK = "127.0.0.1"


@stage
def explore(
    results: PathName | xr.Dataset,
    *,
    model: xr.Dataset | None = None,
    scores: xr.Dataset | None = None,
    storage_options: StorageOptions = None,
) -> "Explorer":  # noqa: UP037 (inspect.signature must work without Panel)
    """Open linked views of a study or a network: a map, a ranking, and one station's record and errors.

    Parameters
    ----------
    results : path or xarray.Dataset
        A study's folder, whose input is read and fitted again if it is still at hand. Or a network.
    model, scores : xarray.Dataset, optional
        For a network: the results of `fit` and `backtest`. A model without scores is backtested.
    storage_options : dict, optional
        The options of fsspec for a URL.

    Returns
    -------
    Explorer
        A notebook shows it as the last line of a cell. Its attributes ``network``, ``model``, ``scores`` and
        ``maps`` hold the data, and ``station``, ``methods``, ``horizon`` and ``score`` hold the choice.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> explorer = cg.explore(cg.simulate.network(stations=2, days=20, step="1h"))
    >>> explorer.station == explorer.network.station[0].item()
    True
    """
    _require_extra()
    from cyclogrid.explorer.app import Explorer
    from cyclogrid.explorer.notebook import load_scripts

    if isinstance(results, xr.Dataset):
        shown = Results.of_network(results, model, scores)
    elif model is not None or scores is not None:
        raise InputError("A results folder has its own model and scores. Give `model=` with a network.")
    else:
        shown = Results.of_folder(results)
    load_scripts()
    return Explorer(shown)


def serve(results: PathName, port: int, announce: Callable[[str], object]) -> None:
    """Serve a study's explorer to this machine alone, until the process is interrupted."""
    _require_extra()
    import panel as pn

    from cyclogrid.explorer.app import Explorer

    shown = Results.of_folder(results)
    try:
        # The page's origin must be named with its port, so a free one is found first.
        with socket.create_server((_LOOPBACK, port)) as trial:
            port = trial.getsockname()[1]
        # Each browser tab gets its own choice of station, and all share the data.
        server = pn.serve(
            lambda: Explorer(shown),
            port=port,
            address=_LOOPBACK,
            title="cyclogrid",
            show=False,
            start=False,
            verbose=False,
            websocket_origin=[f"{host}:{port}" for host in (_LOOPBACK, "localhost")],
        )
    except OSError as error:
        raise InputError(f"Cannot listen on port {port}: {error}. Choose another `port=`.") from None
    server.start()
    announce(f"http://{_LOOPBACK}:{server.port}/")
    server.io_loop.start()


def _require_extra() -> None:
    if not all(map(importlib.util.find_spec, ("panel", "holoviews"))):
        raise InputError('The explorer needs Panel and HoloViews. Run: pip install "cyclogrid[explore]"')
