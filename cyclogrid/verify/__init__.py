"""Scores, intervals, rankings and significance tests."""

from cyclogrid.verify.alignment import align_forecasts, longer_interval, match_forecasts
from cyclogrid.verify.backtesting import backtest_forecasts
from cyclogrid.verify.bootstrap import check_interval_size
from cyclogrid.verify.metrics import own_scores, score_columns
from cyclogrid.verify.sanity_checks import check_scored

__all__ = [
    "align_forecasts",
    "backtest_forecasts",
    "check_interval_size",
    "check_scored",
    "longer_interval",
    "match_forecasts",
    "own_scores",
    "score_columns",
]
