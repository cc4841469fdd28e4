"""Quality control: flags on samples, and verdicts on stations."""

from cyclogrid.prepare.quality.checks import quality_control, slow_clock
from cyclogrid.prepare.quality.thresholds import Thresholds
from cyclogrid.prepare.quality.verdicts import station_verdicts, trusted_neighbours

__all__ = ["Thresholds", "quality_control", "slow_clock", "station_verdicts", "trusted_neighbours"]
