"""`rank`: ordering methods on the stations, horizons and samples that they share."""

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import format_horizon
from cyclogrid.core.errors import InputError, unknown_name
from cyclogrid.core.notes import note
from cyclogrid.core.stage import stage
from cyclogrid.forecasting.model import provenance
from cyclogrid.verify.block_scores import SCORE_DIMS
from cyclogrid.verify.bootstrap import resample_network
from cyclogrid.verify.common_sample import common_cases, drop_unused
from cyclogrid.verify.metrics import HIGHER, SCORES, Score, companions, own_scores, ratio
from cyclogrid.verify.significance import holm_over_pairs

_ATTRS = {
    "rank": {"long_name": "place among the methods, 1 for the best"},
    "p_value": {"long_name": "p-value of the difference from the best, Holm-corrected"},
}
_HORIZONS_NAMED = 6
_FEW_SAMPLES = 10


@stage
def rank(scores: xr.Dataset, *, by: str | None = None, metric: str = "skill") -> xr.Dataset:
    """Rank methods by a mean score, on the stations, horizons and samples that they all have.

    So a forecast gains nothing by covering only the easy cases. Stations whose ``used`` coordinate is
    false are left out. Without a reference, the order is that of the RMSE.

    Parameters
    ----------
    scores : xarray.Dataset
        From `score`, `backtest` or ``scores.nc``, or a selection of them.
    by : str, optional
        Rank at each ``"horizon"`` among the methods that have it, or in each group that the scores are by.
    metric : str
        The score to rank by: a built-in one such as ``"mae"`` or ``"crps"``, or one from ``metrics=``.

    Returns
    -------
    xarray.Dataset
        On ``method``, best first: ``rank``, the score and ``availability``. Methods that are level share a
        rank, and one that shares nothing with the others has none. Scores made with ``intervals=True`` add
        a 95 % interval such as ``skill_low`` to ``skill_high``, and ``p_value``: from 0.05 up, the method
        cannot be told from the best. The attribute ``basis`` says what is shared, unless that is everything.

    Examples
    --------
    >>> import cyclogrid as cg
    >>> network = cg.simulate.network(stations=2, days=45, step="1h").compute()
    >>> model = cg.fit(network.sel(time="2022-01"), methods="persistence,cliper", horizons="3h")
    >>> cg.rank(cg.backtest(model, network))["method"].values.tolist()
    ['cliper', 'persistence']
    """
    if not isinstance(scores, xr.Dataset) or not (metric != "skill" or {"skill", "rmse"} <= set(scores)):
        raise InputError("A ranking needs the Dataset of scores that score or backtest gives.")
    known = [
        name for name, score in SCORES.items() if score.worse and score.kind not in ("shared", "intervals")
    ]
    choices = [name for name in (*known, *own_scores(scores)) if name in scores and name != "pinball"]
    if metric not in choices:
        raise unknown_name("score to rank by", str(metric), choices)
    others = [str(dim) for dim in scores[metric].dims if dim not in SCORE_DIMS]
    if by not in (None, "horizon", *others):
        raise unknown_name("way to rank", str(by), ["horizon", *others])
    if left := [dim for dim in others if dim != by]:
        raise InputError(
            f"These scores are by {left[0]}. Select one with .sel(), or rank with `by={left[0]!r}`."
        )
    scores = drop_unused(scores).compute()
    scores = scores.expand_dims([dim for dim in SCORE_DIMS if dim not in scores.dims]).transpose(
        *SCORE_DIMS, ...
    )
    if by:
        picks = [[number] if by == "horizon" else number for number in range(scores.sizes[by])]
        ranking = xr.concat([_rank_methods(scores.isel({by: pick}), metric) for pick in picks], by)
        ranking = ranking.transpose("method", by)
    overall = ranking.mean(by, keep_attrs=True) if by in others else _rank_methods(scores, metric)
    ranking = ranking.assign_attrs(overall.attrs) if by else overall
    labels = {dim: scores[dim].variable for dim in ranking.dims if dim in scores.coords}
    attrs = provenance(scores) | {name: scores.attrs[name] for name in ("reference",) if name in scores.attrs}
    order = np.argsort(overall["rank"].values, kind="stable")
    return ranking.assign_coords(labels).isel(method=order).assign_attrs(attrs)


def _rank_methods(scores: xr.Dataset, metric: str) -> xr.Dataset:
    has_shared = f"shared_{metric}" in scores
    score = scores[f"shared_{metric}" if has_shared else metric]
    is_higher = (
        SCORES[metric].worse == HIGHER if metric in SCORES else scores[metric].attrs["better"] == "higher"
    )
    merit = score if is_higher else -score
    if metric == "skill" and score.isnull().all():
        rmse = scores["shared_rmse" if "shared_rmse" in scores else "rmse"]
        merit = -rmse / rmse.max("method").where(lambda worst: worst > 0, 1)
    if "n" in scores:
        # The one sample of a day's 25th hour must not weigh as much as a year of another horizon.
        merit = merit.where(
            scores["n"].max("method") >= min(_FEW_SAMPLES, scores["n"].values.max(initial=0) / 10)
        )
    shared = common_cases(merit.values.reshape(len(merit), -1)).reshape(merit.shape[1:])

    def mean(score: xr.DataArray) -> np.ndarray:
        return ratio(score.values[:, shared].sum(axis=-1), shared.sum())

    standing = pd.Series(mean(merit))
    # Rounded, so that methods that differ by floating-point noise alone are level.
    behind = (standing.max() - standing) / (1 if metric == "skill" else abs(standing.max()) or 1e-9)
    places = behind.round(4).rank(method="min").to_numpy()
    columns = {"rank": places, metric: mean(score)}
    if ("block_error" if metric == "skill" else f"{metric}_jackknife") in scores:
        draws = resample_network(scores, shared, metric)
        columns[f"{metric}_low"], columns[f"{metric}_high"] = draws.interval()
        columns["p_value"] = holm_over_pairs(draws.differences()[1])[np.argsort(places, kind="stable")[0]]
    if "availability" in scores:
        columns["availability"] = scores["availability"].mean(["horizon", "station"]).values
    share = (
        "shared_availability"
        if has_shared
        else "quantile_availability"
        if metric == "crps"
        else "availability"
    )
    coverage = pd.Series(mean(scores[share]) if share in scores else places * 0)[places > 0]
    if coverage.max() - coverage.min() > 0.01:
        note(f"The methods differ in the samples that their {metric} rests on, so the ranking may mislead.")
    entry = SCORES.get(metric, Score(metric, "number"))
    entries = companions(metric, entry) | {metric: entry} | SCORES
    units = {"units": scores[metric].attrs.get("units", "1")}
    attrs = {
        name: each.attrs("1") | (units if name.startswith(metric) else {}) for name, each in entries.items()
    } | _ATTRS
    variables = {name: ("method", column, attrs[name]) for name, column in columns.items()}
    basis = _describe_basis(scores, shared, np.isfinite(merit.values).any(axis=0))
    return xr.Dataset(
        variables, attrs={"title": "Ranking of forecast methods", "basis": basis, "metric": metric}
    )


def _describe_basis(scores: xr.Dataset, shared: np.ndarray, scored: np.ndarray) -> str:
    """Say what the methods share, if that is less than all. Both masks are on (horizon, station)."""
    limits = []
    if (leads := shared.any(axis=1)).sum() < scored.any(axis=1).sum():
        named = ", ".join(map(format_horizon, scores["horizon"].values[leads]))
        count = f"{leads.sum()} of the {leads.size} horizons"
        limits.append(f"{count} ({named})" if leads.sum() <= _HORIZONS_NAMED else count)
    if (stations := shared.any(axis=0).sum()) < scored.any(axis=0).sum():
        limits.append(f"{stations:,} of the {shared.shape[1]:,} stations")
    if "shared_availability" in scores and shared.any():
        share = scores["shared_availability"].max("method").values[shared].mean()
        limits += [f"{100 * share:.3g} % of the samples"] * bool(share < 0.9995)
    return f"Ranked on what the methods share: {'; '.join(limits)}." if limits else ""
