"""A weather model's runs, from tables, GRIB, NetCDF and Zarr."""

from cyclogrid.reading.weather.runs import read_weather

__all__ = ["read_weather"]
