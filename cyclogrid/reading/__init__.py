"""Reading files, tables and xarray objects as a network."""

from cyclogrid.reading.forecasts import read_forecasts
from cyclogrid.reading.inspection import inspect_input
from cyclogrid.reading.metadata import describe
from cyclogrid.reading.networks import fill_nights_with_zero, read, read_positions
from cyclogrid.reading.tables.sources import input_files

__all__ = [
    "describe",
    "fill_nights_with_zero",
    "input_files",
    "inspect_input",
    "read",
    "read_forecasts",
    "read_positions",
]
