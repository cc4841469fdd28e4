"""Figures. Each function takes results, draws on ``ax`` or on a new figure, and returns the figure.

``metric`` names the score to show, and ``method``, ``station`` and ``horizon`` select one of each.
"""

from cyclogrid.plot.cycles import coefficients, phase_statistics
from cyclogrid.plot.distributions import box_plots, skill, violins
from cyclogrid.plot.flags import quality
from cyclogrid.plot.forecasts import fan_chart, series
from cyclogrid.plot.maps import best_method_map, map
from cyclogrid.plot.scores import breakdown, lead_time, reliability
from cyclogrid.plot.synthetic import indicator_trends, phase_traces

__all__ = [
    "best_method_map",
    "box_plots",
    "breakdown",
    "coefficients",
    "fan_chart",
    "indicator_trends",
    "lead_time",
    "map",
    "phase_statistics",
    "phase_traces",
    "quality",
    "reliability",
    "series",
    "skill",
    "violins",
]
