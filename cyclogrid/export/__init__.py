"""Results to CF NetCDF, Zarr and CSV, written whole or not at all, and back."""

from cyclogrid.export.datasets import load, save
from cyclogrid.export.tables import write_score_tables, write_table

__all__ = ["load", "save", "write_score_tables", "write_table"]
