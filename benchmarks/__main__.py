"""Run the chosen cases, and print a Markdown table for each group."""

import argparse
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks import (
    accuracy,
    adaptive,
    anywhere,
    cluster,
    fleet,
    foundation,
    growth,
    learning,
    load,
    scale,
    speed,
)
from benchmarks.data import RealData

GROUPS = {
    group.__name__.removeprefix("benchmarks."): group
    for group in (
        accuracy,
        adaptive,
        load,
        fleet,
        anywhere,
        foundation,
        speed,
        learning,
        scale,
        cluster,
        growth,
    )
}
LIBRARIES = ("numpy", "pandas", "xarray", "dask", "pvlib", "pykrige")


def main() -> None:
    names = [case.__name__ for group in GROUPS.values() for case in group.CASES]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join([*GROUPS, *names])}")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    options = parser.parse_args()
    if unknown := set(options.cases) - {*GROUPS, *names}:
        parser.error(f"unknown case {unknown.pop()}; choose from {', '.join([*GROUPS, *names])}")

    warnings.filterwarnings("ignore", module="pvlib")
    memory = psutil.virtual_memory().total / 2**30
    print(
        f"{os.cpu_count()} {platform.machine()} cores, {memory:.0f} GiB, Python {platform.python_version()}"
    )
    print(", ".join(f"{name} {version(name)}" for name in LIBRARIES))
    data, wanted = RealData(options.data), set(options.cases or GROUPS)
    for name, group in GROUPS.items():
        cases = [case for case in group.CASES if {name, case.__name__} & wanted]
        if cases:
            print(f"\n| {' | '.join(group.COLUMNS)} |\n{'|---' * len(group.COLUMNS)}|")
        for case in cases:
            for row in case(data):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
