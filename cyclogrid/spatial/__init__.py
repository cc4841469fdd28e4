"""Ordinary kriging on great-circle distance: maps of station values, and series at other places."""

from cyclogrid.spatial.gaps import fill_gaps
from cyclogrid.spatial.interpolation import cross_validate, interpolate
from cyclogrid.spatial.maps import krige
from cyclogrid.spatial.places import grid_around, read_places
from cyclogrid.spatial.surfaces import skill_sampling_error

__all__ = [
    "cross_validate",
    "fill_gaps",
    "grid_around",
    "interpolate",
    "krige",
    "read_places",
    "skill_sampling_error",
]
