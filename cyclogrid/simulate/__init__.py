"""Simulated data, for trying the package and for testing it at scale."""

from cyclogrid.simulate.stations import network

__all__ = ["network"]
