"""Find the best method at each horizon, its lead, and whether that lead is significant."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.durations import format_horizon
from cyclogrid.plot.selection import method_names, own_methods
from cyclogrid.report.tables import relative_errors
from cyclogrid.verify.bootstrap import LEVEL
from cyclogrid.verify.common_sample import drop_unused, network_mean, on_common_stations, shared_skill
from cyclogrid.verify.significance import compare


@dataclass(frozen=True)
class PairwiseTests:
    """Tests of each method against each rival, as (horizon, method, rival) arrays."""

    test: str
    p_value: np.ndarray
    """If each station is tested separately, this is the largest p-value."""
    better: np.ndarray
    """1 if the method is significantly better, else 0; or the share of stations at which it is."""
    can_decide: bool


def wilcoxon_can_decide(stations: int, methods: int) -> bool:
    """Whether a method that wins at every station is significant after Holm's correction.

    >>> wilcoxon_can_decide(6, 2), wilcoxon_can_decide(7, 14), wilcoxon_can_decide(12, 14)
    (True, False, True)
    """
    return math.comb(methods, 2) * 2.0 ** (1 - stations) < LEVEL


def compare_pairs(scores: xr.Dataset, pairwise: xr.Dataset | None) -> PairwiseTests:
    """Test all pairs by the bootstrap if possible, else by Diebold-Mariano if given, else by Wilcoxon."""
    scores, dims = drop_unused(scores), ("horizon", "method", "rival")
    methods = scores["method"].values
    if "block_error" in scores:
        tests = compare(scores, test="bootstrap").transpose(*dims)
        p_value, ahead = tests["p_value"].values, tests["difference"].values > 0
        return PairwiseTests(
            "bootstrap", p_value, 1.0 * (p_value < LEVEL) * ahead, bool(np.isfinite(p_value).any())
        )
    if pairwise is None:
        p_value = compare(scores, test="wilcoxon", metric="skill")["p_value"].transpose(*dims).values
        skill = shared_skill(scores).transpose("horizon", "method", "station").values
        # The signed ranks give the direction, because one outlying station can reverse the mean.
        ahead = np.array([[_signed_ranks(row - rivals) > 0 for row in rivals] for rivals in skill])
        can_decide = wilcoxon_can_decide(scores.sizes["station"], methods.size)
        return PairwiseTests("wilcoxon", p_value, 1.0 * (p_value < LEVEL) * ahead, can_decide)
    labels = {dim: scores[dim].values for dim in ("horizon", "method", "station")}
    tests = pairwise[["p_value", "difference"]].reindex(labels | {"rival": methods}).compute()
    tests = tests.transpose(*dims, "station")
    p_value, tested = tests["p_value"].values, tests["p_value"].count("station").values
    better = ((p_value < LEVEL) & (tests["difference"].values < 0)).sum(axis=-1) / tested.clip(min=1)
    return PairwiseTests("diebold_mariano", np.fmax.reduce(p_value, axis=-1, initial=np.nan), better, True)


def _signed_ranks(differences: np.ndarray) -> np.ndarray:
    """Sum the signed ranks of the differences along the last axis, as Wilcoxon's test does."""
    differences = np.nan_to_num(differences)
    ordered = np.take_along_axis(differences, abs(differences).argsort(axis=-1), axis=-1)
    return (np.sign(ordered) * (ordered != 0).cumsum(axis=-1)).sum(axis=-1)


def find_leaders(scores: xr.Dataset, ranking: xr.Dataset, tests: PairwiseTests) -> list[dict[str, Any]]:
    """Describe the best method at each horizon. ``ranking`` lists the methods in the scores' order.

    ``lead`` is its skill minus the runner-up's, at the stations that they share. ``peers`` are the methods
    that the test cannot tell from it.
    """
    means = ranking.assign({name: network_mean(scores[name]) for name in (*relative_errors(scores), "rmse")})
    skill = on_common_stations(shared_skill(scores)).transpose("horizon", "method", "station").values
    methods, leaders = method_names(scores), []
    for row, horizon in enumerate(scores.indexes["horizon"]):
        table = means.isel(horizon=row, drop=True).to_dataframe().reset_index()
        order = table.dropna(subset=["rank", "skill"]).sort_values("rank", kind="stable").index
        if order.empty:
            continue
        best, second = order[0], order[:2][-1]
        margins = pd.Series(skill[row, best] - skill[row, second])
        undecided = (tests.p_value[row, best] >= LEVEL) & (tests.better[row, best] <= 0.5)
        contest = {
            "horizon": format_horizon(horizon),
            "runner_up": methods[second] if second != best else None,
            "lead": margins.mean(),
            "wins": (margins > 0).sum(),
            "stations": margins.count(),
            "p_value": tests.p_value[row, best, second],
            "significant": tests.better[row, best, second],
            "peers": [methods[rival] for rival in order[1:] if undecided[rival]],
        }
        leaders.append(table.loc[best].to_dict() | contest)
    return leaders


def against_reference(scores: xr.Dataset, tests: PairwiseTests) -> dict[str, dict[str, list[str]]]:
    """For each of the user's methods, the horizons at which it is significantly better, and worse."""
    methods, horizons = method_names(scores), scores.indexes["horizon"].map(format_horizon)
    if (reference := scores.attrs.get("reference")) not in methods:
        return {}
    better, column = tests.better > 0.5, methods.index(reference)
    return {
        name: {
            "better": list(horizons[better[:, row, column]]),
            "worse": list(horizons[better[:, column, row]]),
        }
        for row, name in enumerate(methods)
        if name in own_methods(scores) and row != column
    }


def leading_spans(leaders: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For each leading method: its horizons' leaders, those horizons in words, and its peers at them all."""
    spans: dict[str, dict[str, Any]] = {}
    for method, group in itertools.groupby(leaders, key=lambda leader: leader["method"]):
        run = list(group)
        first, last = run[0]["horizon"], run[-1]["horizon"]
        span = spans.setdefault(method, {"leaders": [], "words": [], "peers": run[0]["peers"]})
        span["leaders"] += run
        span["words"].append(f"at {first}" if first == last else f"from {first} to {last}")
        span["peers"] = [name for name in span["peers"] if all(name in each["peers"] for each in run)]
    return list(spans.values())
