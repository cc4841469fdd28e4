"""Reference forecasts, scores and skill maps for station networks."""

__version__ = "0.1.0"
