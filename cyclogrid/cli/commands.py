"""The commands. Each turns its options into settings and hands them to `cyclogrid.study`."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, Any

import typer

from cyclogrid import __version__
from cyclogrid.cli.options import printable, showing_notes, with_settings
from cyclogrid.core.paths import as_path
from cyclogrid.study.settings import DASK, GRID, READING, Settings

Text = str | None
OutFolder = Annotated[Text, typer.Option(help="The folder to write.", metavar="DIR", show_default=False)]
OutFile = Annotated[Text, typer.Option(help="The file to write.", metavar="FILE", show_default=False)]
_INPUT = ("inputs", "config", "Reading", "Network")

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
fetch = typer.Typer(no_args_is_help=True, help="Download a network's public archives.")


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"cyclogrid {__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def cyclogrid(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Reference forecasts, scores and skill maps for station networks."""


def _study(settings: Settings) -> None:
    from cyclogrid.cli.console import ConsoleProgress, say, show_ranking
    from cyclogrid.study.run import run as run_study

    show_ranking(run_study(settings, ConsoleProgress()))
    say(f"Open {as_path(str(settings.out)) / 'report.html'}" if settings.report else f"Wrote {settings.out}")


def _write(job: Callable[..., None], settings: Settings, **more: Any) -> None:
    from cyclogrid.cli.console import ConsoleProgress, say

    job(settings=settings, progress=ConsoleProgress(), **more)
    say(f"Wrote {settings.out}")


@app.command()
@with_settings("qc", "Model", "Backtest", "Scoring", "Dask")
def demo(
    settings: Settings,
    out: OutFolder = "cyclogrid-demo",
    sites: Annotated[int, typer.Option(help="Stations to simulate.", metavar="N")] = 68,
    days: Annotated[int, typer.Option(help="Days to simulate.", metavar="N")] = 1096,
) -> None:
    """Run the whole study on a simulated network in Spain, offline."""
    simulate = {"stations": sites, "days": days, "seed": settings.seed}
    _study(dataclasses.replace(settings, simulate=simulate))


@app.command()
@with_settings(
    *_INPUT, "Preparing", "Model", "Backtest", "Scoring", "Your forecasts", "sites", "Maps", "Dask"
)
def run(settings: Settings, out: OutFolder = None) -> None:
    """Run the whole study on your files: check, fit, score, map and report."""
    _study(settings)


@app.command()
@with_settings("inputs", "config", "Reading")
def inspect(settings: Settings) -> None:
    """Show how each column of your files is understood, and why. This writes nothing."""
    from cyclogrid.reading import inspect_input

    typer.echo(printable(inspect_input(settings.inputs, **settings.given(READING))))


@app.command()
@with_settings(*_INPUT, "clear_sky", "Dask")
def ingest(settings: Settings, out: OutFile = None) -> None:
    """Read your files into one network, as .nc or .zarr."""
    from cyclogrid.study.operations import store_network

    _write(store_network, settings)


@app.command()
@with_settings(*_INPUT, "Preparing", "Model", "Dask")
def fit(settings: Settings, out: OutFile = None) -> None:
    """Fit a model, by default on all the data and with quantiles, and save it as .nc."""
    from cyclogrid.study.operations import fit_and_save

    _write(fit_and_save, settings)


@app.command()
@with_settings(
    *_INPUT,
    "qc",
    "clear_sky",
    "weather",
    "holidays",
    "outages",
    "issue_times",
    "totals",
    "methods",
    "quantiles",
    "Live",
    "sites",
    *GRID,
    "Dask",
)
def forecast(
    settings: Settings,
    model: Annotated[str, typer.Argument(help="A model from `cyclogrid fit`.", show_default=False)],
    out: OutFile = None,
    horizons: Annotated[Text, typer.Option(help="Some of the model's, or next-day.", metavar="LIST")] = None,
) -> None:
    """Forecast the next horizons from the latest data, as .csv or .nc."""
    from cyclogrid.study.operations import forecast_and_save

    _write(forecast_and_save, settings, path=model, horizons=horizons)


@app.command("map")
@with_settings("Maps")
def map_scores(
    settings: Settings,
    results: Annotated[str, typer.Argument(help="A run's folder, or its scores.nc.", show_default=False)],
    out: OutFile = None,
    variable: Annotated[Text, typer.Option(help="skill, nrmse, mean_ghi, ...", metavar="NAME")] = None,
    method: Annotated[Text, typer.Option(help="Default for a picture: the best.", metavar="NAME")] = None,
    horizon: Annotated[Text, typer.Option(help="Default for a picture: the first.", metavar="LEAD")] = None,
) -> None:
    """Map a finished run again, as a .nc grid or a .png, .svg or .pdf picture."""
    from cyclogrid.study.mapping import map_again

    map_again(results, settings, variable, method, horizon)
    typer.echo(printable(f"Wrote {settings.out}"))


@app.command()
@with_settings("Dask")
def explore(
    settings: Settings,
    results: Annotated[str, typer.Argument(help="A run's folder.", show_default=False)],
    port: Annotated[int, typer.Option(help="0 takes any free port.", metavar="N", min=0, max=65535)] = 5006,
) -> None:
    """Explore a finished run in your browser. The server listens on this machine only."""
    from cyclogrid.core.cluster import dask_scheduler
    from cyclogrid.explorer import serve

    with dask_scheduler(**settings.given(DASK)):
        serve(results, port, announce=lambda url: typer.echo(f"Open {url} and press Ctrl-C to stop."))


@app.command()
@with_settings("methods", "seed", "report", "figures", "Dask")
def synthetic(
    settings: Settings,
    out: OutFolder = "cyclogrid-synthetic",
    series: Annotated[int, typer.Option(help="Series to draw.", metavar="N")] = 100,
    length: Annotated[int, typer.Option(help="Samples in each series.", metavar="N")] = 5000,
) -> None:
    """Repeat the paper's Monte Carlo study on simulated series."""
    from cyclogrid.cli.console import ConsoleProgress, say, show_ranking
    from cyclogrid.study.synthetic import run_synthetic

    show_ranking(run_synthetic(settings, ConsoleProgress(), series, length), over="series")
    say(f"Wrote {settings.out}")


@app.command("methods")
def list_methods() -> None:
    """List the forecast methods and their groups."""
    from cyclogrid.forecasting.methods import GROUPS, METHODS

    for name, method in METHODS.items():
        groups = ", ".join(group for group, names in GROUPS.items() if name in names and group != "all")
        typer.echo(f"{name:<21} {groups:<12} {method.summary}")


@fetch.command()
def inmet(
    years: Annotated[str, typer.Option(help="Such as 2024 or 2022/2024.", metavar="SPAN")],
    out: Annotated[str, typer.Option(help="The folder to write.", metavar="DIR")],
    base_url: Annotated[Text, typer.Option(help="A mirror of the archives.", metavar="URL")] = None,
    refresh: Annotated[bool, typer.Option("--refresh", help="Download again what is already there.")] = False,
) -> None:
    """Download the yearly archives of Brazil's INMET, about 100 MB each."""
    from cyclogrid.reading.providers.fetch import fetch_inmet

    with showing_notes():
        for path in fetch_inmet(years, out, base_url=base_url, refresh=refresh, progress=True):
            typer.echo(printable(path))


app.add_typer(fetch, name="fetch")
