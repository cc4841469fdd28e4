"""`score_totals`: scoring the sums of groups of stations."""

import numpy as np
import xarray as xr

from cyclogrid.core.durations import format_horizon
from cyclogrid.core.errors import InputError
from cyclogrid.core.stage import stage
from cyclogrid.forecasting.model import provenance
from cyclogrid.forecasting.totals import warn_of_short_totals
from cyclogrid.verify import metrics
from cyclogrid.verify.block_scores import choose_reference
from cyclogrid.verify.sums import Targets, point_sums, quantile_sums

_POINT_SCORES = ("rmse", "mae", "mbe", "nrmse", "nmae", "skill")


@stage
def score_totals(totals: xr.Dataset, *, reference: str | None = None) -> xr.Dataset:
    """Score forecasts of totals against the stations that reported. Lazy totals are computed.

    Where a station has no accepted measurement, it is left out of both the forecast and the observed sum.

    Parameters
    ----------
    totals : xarray.Dataset
        From `forecast_totals`.
    reference : str, optional
        The method that ``skill`` is measured against, by default ``cliper``.

    Returns
    -------
    xarray.Dataset
        Scores on (method, group, period). The periods are the whole delivery ``day``, ``all steps``
        together, and each horizon. ``reported`` is the mean count of the stations that reported.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=3, days=30, step="1h").compute()
    >>> model = cg.fit(network.sel(time=slice("2022-01-20")), methods="cliper", horizons="1h,3h")
    >>> cg.score_totals(cg.forecast_totals(model, network)).period.values.tolist()
    ['all steps', '1 h', '3 h']
    """
    if not isinstance(totals, xr.Dataset) or not {"method", "group", "horizon"} <= set(totals.dims):
        raise InputError("These are no totals. Give what forecast_totals returns, with all its dimensions.")
    totals = totals.compute().transpose("method", ..., "group", "horizon", "issue_time")
    warn_of_short_totals(totals)
    reference = choose_reference(reference, totals["method"].values.tolist())
    periods = ["all steps", *map(format_horizon, totals.indexes["horizon"])]
    scores = _score_sums(totals, "", reference)
    if "day_observed" in totals:
        day = _score_sums(totals, "day_", reference).isel(period=[0])
        scores, periods = xr.concat([day, scores], "period"), ["day", *periods]
    attrs = provenance(totals) | {
        name: totals.attrs[name] for name in ("variable", "totals", "issue_times") if name in totals.attrs
    }
    for name, array in scores.items():
        entry = metrics.SCORES.get(str(name), metrics.Score("Stations that reported", "number"))
        array.attrs = entry.attrs(totals["forecast"].attrs.get("units", "1"))
    labels = {name: totals[name].variable for name in ("method", "group", "group_size")}
    comment = "The errors of a day are those of its sum over time, so their unit is multiplied by hours."
    attrs |= {"title": "Scores of totals", "comment": comment} | (
        {"reference": reference} if reference else {}
    )
    return scores.assign_coords(labels | {"period": xr.Variable("period", periods)}).assign_attrs(attrs)


def _score_sums(totals: xr.Dataset, prefix: str, reference: str | None) -> xr.Dataset:
    """Score all samples together, and then each horizon's."""
    horizons, issues = 1 if prefix else totals.sizes["horizon"], totals.sizes["issue_time"]

    def flat(name: str) -> np.ndarray:
        values = totals[prefix + name].values
        return values.reshape(*values.shape[: -1 if prefix else -2], horizons * issues)

    samples = np.arange(horizons * issues)
    observed = np.where(flat("scored"), flat("observed"), np.nan)
    targets = Targets(observed, samples, {"horizon": (samples // issues, horizons)})
    errors = dict(zip(totals["method"].values, map(targets.errors, flat("reported_forecast")), strict=True))
    counts = targets.total(flat("reported")[:, targets.columns] * targets.scorable)
    rows = []
    for number, own in enumerate(errors.values()):
        point = metrics.point_scores(point_sums(own, errors.get(reference), targets.scorable))
        row = {"n": point["n"], "reported": metrics.ratio(counts, targets.possible)}
        row |= {name: point[name] for name in _POINT_SCORES}
        if "quantiles" in totals:
            levels = totals["quantile"].values
            spread = metrics.quantile_scores(
                quantile_sums(targets.errors(flat("reported_quantiles")[number]), levels)
            )
            row["crps"] = metrics.crps(spread["pinball"][..., np.newaxis, :], levels)[..., 0]
            row |= {name: spread[name] for name in ("coverage_80", "width_80")}
        rows.append(row)
    return xr.Dataset(
        {name: (("method", "group", "period"), [row[name] for row in rows]) for name in rows[0]}
    )
