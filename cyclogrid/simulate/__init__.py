"""Simulated data, for trying the package, testing it at scale and repeating the paper."""

from cyclogrid.simulate.paper import paper_series
from cyclogrid.simulate.stations import network

__all__ = ["network", "paper_series"]
