"""The scores: their formulas, and the table that Datasets, CSV files, figures and the report follow.

docs/scores.md defines each score and gives its source.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from cyclogrid.forecasting.phase import safe_divide
from cyclogrid.verify.sums import Errors, Sums

MIN_CRPS_LEVELS = 5
MAX_BINS, MIN_BIN_SAMPLES = 10, 100
LOWER, HIGHER = 1, -1

Kind = Literal["point", "capacity", "shared", "intervals", "decomposition", "ramps", "quantiles"]
Scores = dict[str, np.ndarray]


@dataclass(frozen=True)
class Score:
    label: str
    unit: Literal["measured", "squared", "share", "number"]
    """A share is stored as a fraction and shown in per cent."""
    worse: int = 0
    """`LOWER` if lower is better, `HIGHER` if higher is: the sign of a change for the worse."""
    kind: Kind = "point"
    """When it is computed, and where the report shows it."""
    dim: str | None = None
    """A dimension beyond method, horizon and station."""

    def attrs(self, measured_unit: str) -> dict[str, str]:
        squared = measured_unit if measured_unit == "1" else f"({measured_unit})^2"
        units = {"measured": measured_unit, "squared": squared}.get(self.unit, "1")
        return {"long_name": self.label, "units": units}


# Programs read scores.csv by position, so a new score goes after coverage_80.
SCORES: dict[str, Score] = {
    "n": Score("Scored samples", "number"),
    "rmse": Score("RMSE", "measured", LOWER),
    "mae": Score("MAE", "measured", LOWER),
    "mbe": Score("Mean bias", "measured"),
    "nrmse": Score("nRMSE", "share", LOWER),
    "nmae": Score("nMAE", "share", LOWER),
    "skill": Score("Skill", "share", HIGHER),
    "crps": Score("CRPS", "measured", LOWER, "quantiles"),
    "coverage_80": Score("Coverage of the 80 % interval", "share", 0, "quantiles"),
    "skill_low": Score("Low end of skill", "share", HIGHER, "intervals"),
    "skill_high": Score("High end of skill", "share", HIGHER, "intervals"),
    "rmse_over_capacity": Score("RMSE over capacity", "share", LOWER, "capacity"),
    "width_80": Score("Width of the 80 % interval", "measured", 0, "quantiles"),
    "pinball": Score("Pinball loss", "measured", LOWER, "quantiles", "quantile"),
    "frequency_below": Score("Share below", "share", 0, "quantiles", "quantile"),
    "correlation": Score("Correlation", "number", HIGHER),
    "availability": Score("Coverage", "share"),
    "shared_skill": Score("Skill on shared samples", "share", HIGHER, "shared"),
    "shared_rmse": Score("RMSE on shared samples", "measured", LOWER, "shared"),
    "shared_availability": Score("Shared samples", "share", 0, "shared"),
    "quantile_availability": Score("Samples with quantiles", "share", 0, "shared"),
    "skill_standard_error": Score("Error of skill", "share", 0, "intervals"),
    "nrmse_standard_error": Score("Error of nRMSE", "share", 0, "intervals"),
    "block_error": Score("Sum of squared errors", "squared", 0, "intervals", "block"),
    "block_reference_error": Score("The reference's squared errors", "squared", 0, "intervals", "block"),
    "type_1_bias": Score("Type 1 bias", "squared", LOWER, "decomposition"),
    "resolution": Score("Resolution", "squared", HIGHER, "decomposition"),
    "observed_variance": Score("Observed variance", "squared", 0, "decomposition"),
    "forecast_variance": Score("Forecast variance", "squared", 0, "decomposition"),
    "type_2_bias": Score("Type 2 bias", "squared", LOWER, "decomposition"),
    "discrimination": Score("Discrimination", "squared", HIGHER, "decomposition"),
    "ramp_pod": Score("Probability of detection", "share", HIGHER, "ramps"),
    "ramp_far": Score("False alarm ratio", "share", LOWER, "ramps"),
    "ramp_csi": Score("Critical success index", "share", HIGHER, "ramps"),
    "ramps": Score("Ramps observed", "number", 0, "ramps"),
    "mape": Score("MAPE", "share", LOWER),
}
# Beside skill, these can be ranked on the samples that all methods have, and with intervals.
ERROR_SCORES = ("rmse", "mae", "nrmse", "nmae", "mape")


def companions(name: str, score: Score) -> dict[str, Score]:
    """Describe the variables that may come with a score, for its intervals and its ranking."""
    labels = {
        f"shared_{name}": f"{score.label} on shared samples",
        f"{name}_low": f"Low end of {score.label}",
        f"{name}_high": f"High end of {score.label}",
        f"{name}_standard_error": f"Error of {score.label}",
        f"{name}_jackknife": f"{score.label} without each block of days",
    }
    return {key: replace(score, label=label) for key, label in labels.items()}


def own_scores(scores: xr.Dataset) -> list[str]:
    """Name the scores that came from ``metrics=``."""
    return [str(name) for name, array in scores.items() if "better" in array.attrs]


def score_names(*kinds: Kind) -> list[str]:
    return [name for name, score in SCORES.items() if score.kind in kinds]


def score_columns(scores: xr.Dataset) -> xr.Dataset:
    """Select the scores that make one table, with a row for each method, horizon and station.

    The pinball loss becomes its mean over the levels that the methods share. Scores on shared samples are
    left out where they only repeat the others.
    """
    names = [name for name, score in SCORES.items() if name in scores and score.dim is None]
    if (
        "shared_availability" not in scores
        or (scores["shared_availability"] == scores["availability"]).where(scores["n"] > 0, True).all()
    ):
        names = [name for name in names if name not in score_names("shared")]
    own = [name + end for name in own_scores(scores) for end in ("", "_low", "_high") if name + end in scores]
    columns = scores[names + own]
    if "pinball" in scores:
        shared = scores["pinball"].notnull() | scores["pinball"].isnull().all("quantile")
        shared = shared.all("method") if "method" in shared.dims else shared
        columns["pinball"] = scores["pinball"].where(shared).mean("quantile", keep_attrs=True)
    return columns


def ratio(numerator: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """Divide, with NaN where the divisor is not positive."""
    return safe_divide(numerator, divisor, np.nan)


def error_scores(sums: Sums, sample: str = "") -> Scores:
    """Compute the `ERROR_SCORES`, on the sample that the prefix ``shared_`` may name."""
    n, mean_observed = sums[f"{sample}n"], ratio(sums[f"{sample}observed"], sums[f"{sample}n"])
    rmse, mae = np.sqrt(ratio(sums[f"{sample}squared"], n)), ratio(sums[f"{sample}absolute"], n)
    return {
        "rmse": rmse,
        "mae": mae,
        "nrmse": ratio(rmse, mean_observed),
        "nmae": ratio(mae, mean_observed),
        "mape": ratio(sums[f"{sample}relative"], sums[f"{sample}nonzero"]),
    }


def point_scores(sums: Sums) -> Scores:
    """Compute the Solar Forecast Arbiter's deterministic metrics, and the RMSE skill score."""
    n = sums["n"]
    observed, forecast, covariance = _covariances(sums)
    varies = (observed > 1e-12 * ratio(sums["observed"], n) ** 2) & (forecast > 1e-6 * observed)
    return {
        "n": n.astype(np.int32),
        **error_scores(sums),
        "mbe": ratio(sums["error"], n),
        "skill": 1 - np.sqrt(ratio(sums["paired_squared"], sums["paired_reference"])),
        "correlation": ratio(covariance, np.sqrt(np.where(varies, observed * forecast, 0))).clip(-1, 1),
        "availability": ratio(n, sums["possible"]),
        **{f"shared_{name}": values for name, values in error_scores(sums, "shared_").items()},
        "shared_skill": 1 - np.sqrt(ratio(sums["shared_squared"], sums["shared_reference"])),
        "shared_availability": ratio(sums["shared_n"], sums["possible"]),
    }


def _covariances(sums: Sums) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the variances of observation and forecast and their covariance, from the error's moments."""
    names = ("observed", "observed_squared", "error", "squared", "product")
    mean = {name: ratio(sums[name], sums["n"]) for name in names}
    observed = mean["observed_squared"] - mean["observed"] ** 2
    with_error = mean["product"] - mean["error"] * mean["observed"]
    return observed, observed + 2 * with_error + mean["squared"] - mean["error"] ** 2, observed + with_error


def quantile_scores(sums: Sums) -> Scores:
    """Compute the pinball loss (Gneiting 2011), and the scores of reliability and sharpness.

    The sums by level have that axis first, and the scores have it last.
    """
    pinball, below = (np.moveaxis(ratio(sums[name], sums["n_by_level"]), 0, -1) for name in ("loss", "below"))
    return {
        "coverage_80": ratio(sums["inside"], sums["intervals"]),
        "width_80": ratio(sums["width"], sums["intervals"]),
        "quantile_availability": ratio(sums["n_by_level"].max(axis=0), sums["possible"]),
        "pinball": pinball,
        "frequency_below": below,
    }


def crps(pinball: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Integrate twice the pinball loss on (..., method, level) by trapezoids (Gneiting and Ranjan 2011).

    The sum depends on the levels, so it takes those that the methods share. A method with which they would
    share under five gets NaN.
    """
    cases = pinball.reshape(-1, *pinball.shape[-2:])
    integrals = np.full(cases.shape[:-1], np.nan)
    patterns, kind = np.unique(np.isfinite(cases), axis=0, return_inverse=True)
    for number, given in enumerate(patterns):
        shared, rows = np.ones(levels.size, bool), kind.ravel() == number
        for own in sorted(given, key=np.count_nonzero, reverse=True):
            shared = shared & own if (shared & own).sum() >= MIN_CRPS_LEVELS else shared
        if shared.sum() >= MIN_CRPS_LEVELS:
            # There is no loss at the levels 0 and 1.
            knots = np.r_[0, levels[shared], 1]
            integrals[rows] = cases[rows][..., shared] @ (knots[2:] - knots[:-2])
    return integrals.reshape(pinball.shape[:-1])


def diagnostic_scores(sums: Sums) -> Scores:
    """Compute Murphy and Winkler's two decompositions of the squared error, and the scores of ramps."""
    observed, forecast, _ = _covariances(sums)
    mse, hits = ratio(sums["squared"], sums["n"]), sums["hits"]
    return {
        "observed_variance": observed,
        "forecast_variance": forecast.clip(0),
        "resolution": sums["resolution"],
        "discrimination": sums["discrimination"],
        "type_1_bias": (mse - observed + sums["resolution"]).clip(0),
        "type_2_bias": (mse - forecast.clip(0) + sums["discrimination"]).clip(0),
        "ramps": sums["ramps"].astype(np.int32),
        "ramp_pod": ratio(hits, sums["ramps"]),
        "ramp_far": ratio(sums["ramps_forecast"] - hits, sums["ramps_forecast"]),
        "ramp_csi": ratio(hits, sums["ramps"] + sums["ramps_forecast"] - hits),
    }


def conditional_variances(errors: Errors) -> Sums:
    """Compute Var E(observation | forecast) and its converse. Unlike the sums, they need the whole series."""
    observed = errors.targets.observed
    forecast = observed + errors.values
    return {
        "resolution": _explained_variance(observed, forecast, errors.present),
        "discrimination": _explained_variance(forecast, observed, errors.present),
    }


def _explained_variance(values: np.ndarray, given: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Split the range of ``given`` into equal bins, fit a line in each, and return the fit's variance.

    With a line rather than a mean in each bin, the terms of a decomposition add up exactly. Few
    samples get few bins, or the lines would follow the noise.
    """
    values, given, present = np.broadcast_arrays(values, given, present)
    explained = np.full((*values.shape[:-1], 1), np.nan)
    for row in np.ndindex(values.shape[:-1]):
        y, x = (series[row][present[row]].astype(np.float64) for series in (values, given))
        if not y.size:
            continue
        parts = np.clip(y.size // MIN_BIN_SAMPLES, 1, MAX_BINS)
        place = (x - x.min()) * (parts / (np.ptp(x) or 1))
        bins = np.minimum(place.astype(int), parts - 1)
        x, y = place - bins, y - y.mean()
        count = np.bincount(bins).clip(1)
        sum_x, sum_y, sum_xx, sum_xy = (np.bincount(bins, term) for term in (x, y, x * x, x * y))
        spread = sum_xx - sum_x**2 / count
        by_slopes = safe_divide((sum_xy - sum_x * sum_y / count) ** 2, spread * (spread > 1e-9 * count))
        explained[row] = (sum_y**2 / count + by_slopes).sum() / y.size
    return explained
