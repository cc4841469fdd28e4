"""The paper's synthetic series: half a sine wave in each cycle, times smoothed noise."""

import math
import numbers

import numpy as np
import pandas as pd
import xarray as xr

from cyclogrid.core.errors import InputError
from cyclogrid.core.quantities import QUANTITIES
from cyclogrid.simulate.stations import check_count

MAX_LENGTH = 1_000_000
PEAK = 1000.0
NOISE_LIMITS = (0.2, 1.1)
INDICATORS = {
    "variation": {"long_name": "coefficient of variation", "units": "1"},
    "mean_absolute_step": {"long_name": "mean absolute step", "units": "W m-2"},
    "trend_rmse": {"long_name": "RMSE against the trend", "units": "W m-2"},
    "autocorrelation": {"long_name": "lag-1 autocorrelation", "units": "1"},
}
_PARAMETERS = {
    "period_steps": {"long_name": "steps in a cycle", "units": "1"},
    "smoothing_steps": {"long_name": "steps over which the noise is averaged", "units": "1"},
}
# Phases count from this instant, so the wave rises from phase 0 whatever its period.
_START = "1970-01-05"


def paper_series(
    *,
    length: int = 5000,
    period_steps: int = 40,
    smoothing_steps: int = 10,
    amplitude: float = 0.5,
    seed: int = 0,
) -> xr.Dataset:
    """One simulated series by the paper's Algorithm 1, as a network of one station.

    The trend ``1000·max(0, sin(2πt/T))`` is ``clear_sky``. ``ghi`` is the trend times ``amplitude`` times
    noise, which is drawn from N(1, 1), clipped to [0.2, 1.1] and averaged over the last ``smoothing_steps``.
    A step is called an hour, so the default series is fitted with ``period="40h"``. The paper's four
    indicators of the whole series are station coordinates: ``variation``, ``mean_absolute_step``,
    ``trend_rmse`` and ``autocorrelation``.

    Parameters
    ----------
    length : int
        The number of samples, up to a million.
    period_steps, smoothing_steps, amplitude
        ``T``, the steps in a cycle, and the two settings of the noise.
    seed : int
        The same seed gives the same series.

    Examples
    --------
    >>> series = paper_series(length=240, period_steps=24)
    >>> series.ghi.shape, float(series.clear_sky.max())
    ((1, 240), 1000.0)
    """
    check_count("length", length, 3, MAX_LENGTH)
    check_count("period_steps", period_steps, 3, length)
    check_count("smoothing_steps", smoothing_steps, 1, length)
    check_count("seed", seed, 0, 2**63 - 1)
    if not isinstance(amplitude, numbers.Real) or not 0 < amplitude < math.inf:
        raise InputError(
            f"Cannot simulate with amplitude={amplitude!r}. Give a positive number, such as 0.5."
        )

    phase = np.arange(length) % period_steps
    trend = np.where(2 * phase < period_steps, PEAK * np.sin(2 * np.pi * phase / period_steps), 0)
    # The draws start early, so that the first samples are averages of as many as the others.
    draws = np.random.default_rng(seed).normal(1, 1, length + smoothing_steps - 1).clip(*NOISE_LIMITS)
    sums = np.concatenate([[0], draws.cumsum()])
    values = amplitude * trend * ((sums[smoothing_steps:] - sums[:-smoothing_steps]) / smoothing_steps)
    anomaly = values - values.mean()
    described = {
        "period_steps": period_steps,
        "smoothing_steps": smoothing_steps,
        "variation": values.std() / values.mean(),
        "mean_absolute_step": abs(np.diff(values)).mean(),
        "trend_rmse": np.sqrt(np.mean((values - trend) ** 2)),
        "autocorrelation": (anomaly[1:] @ anomaly[:-1]) / (anomaly @ anomaly),
    }
    attrs = _PARAMETERS | INDICATORS
    dims = ("station", "time")
    return xr.Dataset(
        {
            "ghi": (dims, values[np.newaxis], {**QUANTITIES["ghi"].attrs, "comment": "simulated"}),
            "clear_sky": (dims, trend[np.newaxis], {"long_name": "periodic trend", "units": "W m-2"}),
        },
        {
            "station": ["synthetic"],
            "time": pd.date_range(_START, periods=length, freq="h", unit="ns"),
            **{name: ("station", [value], attrs[name]) for name, value in described.items()},
        },
        {"title": "Simulated periodic series", "source": source(seed), "simulated": "true"},
    )


def source(seed: int) -> str:
    return f"Algorithm 1 of Voyant et al. (arXiv 2602.18949), simulated by cyclogrid with seed {seed}"
