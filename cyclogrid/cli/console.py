"""What a command prints: progress bars, the summary of its input, and the ranking."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cyclogrid.cli.options import printable
from cyclogrid.core.durations import format_duration
from cyclogrid.study.stages import Progress
from cyclogrid.verify.common_sample import has_relative_errors, network_mean, stations_used
from cyclogrid.verify.ranking import rank

_HORIZONS_SHOWN, _STATIONS_NAMED = 3, 8
_LEVEL = 0.05


def say(text: object = "") -> None:
    Console(soft_wrap=True).print(Text(printable(text)))


class ConsoleProgress(Progress):
    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.monotonic()
        with super().stage(name):
            yield
        Console(stderr=True).print(
            f"{name:<26} {time.monotonic() - start:.1f} s", style="dim", highlight=False
        )

    def summary(self, facts: Mapping[str, str]) -> None:
        for name, value in facts.items():
            say(f"  {name[:1].upper() + name[1:] + ':':<24} {value}")


def show_ranking(scores: xr.Dataset, over: str = "stations") -> None:
    """Print the mean nRMSE at a few horizons, best skill first, and the stations that were left out."""
    used = stations_used(scores)
    simulated = "simulated " * (scores.attrs.get("simulated") == "true")
    over = over.removesuffix("s") if over == "stations" and used.sum() == 1 else over
    say()
    if used.any():
        say(f"Mean nRMSE over {used.sum()} {simulated}{over}, and skill over {scores.attrs['reference']}:")
        ranking = rank(scores)
        Console().print(_ranking(ranking, network_mean(scores["nrmse"]).where(has_relative_errors(scores))))
        if ranking.attrs["basis"]:
            say(ranking.attrs["basis"])
        if "p_value" in ranking and (ranking["p_value"][1:] >= _LEVEL).any():
            say("~ is not significantly worse than the best. The intervals are 95 % confidence intervals.")
    left_out = np.flatnonzero(~used)
    if left_out.size:
        say(f"Left out of means and maps ({left_out.size} of {used.size}, see stations.csv):")
    for row in left_out[:_STATIONS_NAMED]:
        first_sentence = str(scores["reason"].values[row]).split(". ")[0].removesuffix(".")
        say(f"  {scores.station.values[row]}: {first_sentence}.")
    if "source" in scores.attrs:
        say(f"Data: {scores.attrs['source']}")


def _ranking(ranking: xr.Dataset, nrmse: xr.DataArray) -> Table:
    scored = nrmse.dropna("horizon", how="all").indexes["horizon"]
    # The interval takes the room of a horizon.
    count = min(scored.size, _HORIZONS_SHOWN - ("p_value" in ranking))
    shown = scored[np.linspace(0, scored.size - 1, count).astype(int)]
    rows = ranking.to_dataframe()
    columns = {
        format_duration(lead): nrmse.sel(horizon=lead).to_series()[rows.index].map("{:.3f}".format)
        for lead in shown
    }
    columns["mean skill"] = rows["skill"].map("{:+.1%}".format)
    if "p_value" in rows:
        columns["interval"] = [
            ("" if row.skill_low == row.skill_high else f"{row.skill_low:+.1%} to {row.skill_high:+.1%} ")
            + ("~" if place and row.p_value >= _LEVEL else " ")
            for place, row in enumerate(rows.itertuples())
        ]
    if (rows["availability"] < 0.9995).any():
        columns["coverage"] = rows["availability"].map("{:.0%}".format)
    table = Table("method", box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    table.columns[0].no_wrap = True
    for heading in columns:
        table.add_column(heading, justify="right")
    for name, *cells in zip(rows.index, *columns.values(), strict=True):
        table.add_row(Text(printable(name)), *("-" if "nan" in cell else cell for cell in cells))
    return table
