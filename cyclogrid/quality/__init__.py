"""Quality control: flags on samples, and verdicts on stations."""

from cyclogrid.quality.control import quality_control
from cyclogrid.quality.thresholds import Thresholds
from cyclogrid.quality.verdicts import station_verdicts

__all__ = ["Thresholds", "quality_control", "station_verdicts"]
