"""Which method is best at each horizon, by how much, and whether by more than chance."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cyclogrid.plot.labels import horizon_text
from cyclogrid.plot.selection import network_mean, used_only
from cyclogrid.verify.significance import compare

LEVEL = 0.05


@dataclass(frozen=True)
class Evidence:
    """Tests of each method against each rival, as (horizon, method, rival) arrays."""

    test: str
    p_value: np.ndarray
    """For tests at each station, the largest."""
    better: np.ndarray
    """1 where the method is significantly better, 0 where it is not; the share of stations if each is tested."""
    can_decide: bool


@dataclass(frozen=True)
class Leader:
    """The best method at one horizon; ``lead`` is its mean skill minus the runner-up's."""

    horizon: str
    method: str
    skill: float
    nrmse: float
    rmse: float
    availability: float
    runner_up: str | None = None
    lead: float = math.nan
    wins: int = 0
    stations: int = 0
    p_value: float = math.nan
    significant: float = 0.0


def ranked(scores: xr.Dataset) -> xr.Dataset:
    """The scores with the best method first, by mean skill over stations and horizons."""
    skill = network_mean(scores["skill"]).mean("horizon").values
    return scores.isel(method=np.argsort(-skill, kind="stable"))


def wilcoxon_can_decide(stations: int, methods: int) -> bool:
    """Whether a method that wins at every station is significant after Holm's correction.

    >>> wilcoxon_can_decide(6, 2), wilcoxon_can_decide(7, 14), wilcoxon_can_decide(12, 14)
    (True, False, True)
    """
    return math.comb(methods, 2) * 2.0 ** (1 - stations) < LEVEL


def weigh_evidence(scores: xr.Dataset, pairwise: xr.Dataset | None) -> Evidence:
    """Diebold-Mariano's tests if they are given, else Wilcoxon's on the stations' skill."""
    scores, dims = used_only(scores), ("horizon", "method", "rival")
    methods = scores["method"].values
    if pairwise is None:
        p_value = compare(scores, test="wilcoxon", metric="skill")["p_value"].transpose(*dims).values
        skill = scores["skill"].transpose("horizon", "method", "station").values
        # The direction is that of the ranks, which one wild station cannot turn as it can the mean.
        ahead = np.array([[_signed_ranks(row - rivals) > 0 for row in rivals] for rivals in skill])
        can_decide = wilcoxon_can_decide(scores.sizes["station"], methods.size)
        return Evidence("wilcoxon", p_value, ((p_value < LEVEL) & ahead).astype(float), can_decide)
    if "station" not in pairwise.dims:
        pairwise = pairwise.expand_dims("station")
    labels = {
        "method": methods,
        "rival": methods,
        **{dim: scores[dim].values for dim in ("horizon", "station")},
    }
    tests = pairwise[["p_value", "difference"]].compute().reindex(labels).transpose(*dims, "station")
    p_value, tested = tests["p_value"].values, tests["p_value"].count("station").values
    better = ((p_value < LEVEL) & (tests["difference"].values < 0)).sum(axis=-1) / tested.clip(min=1)
    return Evidence("diebold_mariano", np.fmax.reduce(p_value, axis=-1, initial=np.nan), better, True)


def _signed_ranks(differences: np.ndarray) -> np.ndarray:
    """Along the last axis, the ranks of the positive differences minus those of the negative."""
    differences = np.nan_to_num(differences)
    ordered = np.take_along_axis(differences, abs(differences).argsort(axis=-1), axis=-1)
    return (np.sign(ordered) * (ordered != 0).cumsum(axis=-1)).sum(axis=-1)


def leaders(scores: xr.Dataset, evidence: Evidence) -> list[Leader]:
    """The best method at each horizon that has a skill."""
    names = ["skill", "nrmse", "rmse", "availability"]
    means = {name: network_mean(scores[name]).transpose("horizon", "method").values for name in names}
    skill = used_only(scores["skill"]).transpose("horizon", "method", "station").values
    methods, found = scores["method"].values.tolist(), []
    for row, horizon in enumerate(scores.indexes["horizon"]):
        order = np.argsort(-means["skill"][row], kind="stable")[: np.isfinite(means["skill"][row]).sum()]
        if not order.size:
            continue
        best = order[0]
        facts = {name: float(values[row, best]) for name, values in means.items()}
        for second in order[1:2]:
            margins = skill[row, best] - skill[row, second]
            facts |= {
                "runner_up": methods[second],
                "lead": facts["skill"] - means["skill"][row, second],
                "wins": int((margins > 0).sum()),
                "stations": int(np.isfinite(margins).sum()),
                "p_value": evidence.p_value[row, best, second],
                "significant": evidence.better[row, best, second],
            }
        found.append(Leader(horizon_text(horizon), methods[best], **facts))  # type: ignore[arg-type]
    return found


def reigns(best: list[Leader]) -> list[list[Leader]]:
    """Runs of neighbouring horizons at which the same method is best."""
    return [list(run) for _, run in itertools.groupby(best, key=lambda leader: leader.method)]
