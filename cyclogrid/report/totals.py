"""The report's section on totals: the scores of each group's sum, and one week of it."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from cyclogrid import plot
from cyclogrid.plot.forecasts import central_intervals
from cyclogrid.plot.labels import shorten
from cyclogrid.plot.style import set_title
from cyclogrid.report.tables import make_table, side_by_side

MAX_GROUPS = 30
_SCORES = ("skill", "nrmse", "rmse", "mae", "mbe", "crps", "coverage_80", "width_80")
_PERIODS = {"all steps": "each step", "day": "the whole day"}


def tabulate_totals(totals: xr.Dataset) -> list[dict[str, Any]]:
    """For each group and period: its scores, best method first, and the table of them."""
    parts = []
    for group in totals["group"].values[:MAX_GROUPS]:
        for period in (period for period in _PERIODS if period in totals.indexes["period"]):
            scores = totals.sel(group=group, period=[period])
            scores = scores.sortby(scores["rmse"].squeeze("period")).transpose("method", "period")
            # The error of a day's sum is an energy.
            unit = {"units": f"{scores['rmse'].attrs['units']} × h"} if period == "day" else {}
            shown = [
                scores[name].assign_attrs(unit) for name in _SCORES if name in scores and scores[name].count()
            ]
            table = side_by_side(
                [make_table(score, [period]) for score in shown], f"Total “{group}”, {_PERIODS[period]}"
            )
            best = {
                str(name): values.values.item() for name, values in scores.isel(method=0).variables.items()
            }
            parts += [best | {"table": table}] * bool(shown)
    return parts


def draw_week(forecasts: xr.Dataset, part: dict[str, Any], attrs: dict[str, Any]) -> Figure:
    """Draw a group's best forecast of the stations that reported, from the middle of the test period."""
    names = [name for name in ("observed", "reported_forecast", "reported_quantiles") if name in forecasts]
    total = forecasts[names].sel({"group": part["group"], "method": part["method"]}).compute()
    total = total.stack(case=("horizon", "issue_time"), create_index=False).swap_dims(case="time")
    # The horizons are in order, so this keeps the latest forecast of each time.
    total = total.dropna("time", subset=["reported_forecast"]).drop_duplicates("time").sortby("time")
    total = total.drop_vars(["horizon", "issue_time"])
    measured = total["observed"].assign_attrs(forecasts["forecast"].attrs).expand_dims("station")
    observed = xr.Dataset({attrs["variable"]: measured}, attrs=attrs)
    start = total.indexes["time"][total.sizes["time"] // 2].normalize()
    if "quantile" in total.dims and central_intervals(total["reported_quantiles"]):
        figure = plot.fan_chart(total["reported_quantiles"], observed, start=start)
    else:
        figure = plot.series(total["reported_forecast"], observed, start=start)
    set_title(figure.axes[0], shorten(part["method"]), f"total “{shorten(part['group'])}”")
    return figure
