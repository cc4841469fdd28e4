"""Ordinary kriging of station values onto a grid, on great-circle distance."""

from cyclogrid.kriging.maps import krige

__all__ = ["krige"]
