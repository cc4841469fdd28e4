"""Figures. Each function takes results, draws on ``ax`` or on a new figure, and returns the figure."""

import importlib
from typing import Any

_HOMES = {
    "lead_time": "scores",
    "violins": "scores",
    "breakdown": "scores",
    "series": "forecasts",
    "fan_chart": "forecasts",
    "reliability": "forecasts",
    "phase_statistics": "cycles",
    "coefficients": "cycles",
    "quality": "flags",
    "map": "maps",
    "best_method_map": "maps",
    "phase_traces": "synthetic",
    "indicator_trends": "synthetic",
    "box_plots": "synthetic",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
