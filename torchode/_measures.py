"""The measures by which the opposition papers compare methods. An undefined one is NaN."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Measures(NamedTuple):
    """One method on one function, over its trials."""

    trials: int
    nfc: float  # number of function calls: the mean over the successful trials
    sr: float  # success rate
    sp: float  # success performance: NFC / SR
    error_mean: float
    error_std: float
    error_best: float
    error_median: float
    error_worst: float


def measure(nfev: np.ndarray, success: np.ndarray, error: np.ndarray) -> Measures:
    """Summarize the trials; each argument is `(trials,)`."""
    sr = float(success.mean())
    nfc = float(nfev[success].mean()) if sr else math.nan
    with np.errstate(all="ignore"):
        mean, median = float(error.mean()), float(np.median(error))
    return Measures(
        trials=len(nfev),
        nfc=nfc,
        sr=sr,
        sp=nfc / sr if sr else math.nan,
        error_mean=mean,
        error_std=standard_deviation(error),
        error_best=float(error.min()),
        error_median=median,
        error_worst=float(error.max()),
    )


class Feasibility(NamedTuple):
    """How well the trials met the constraints."""

    fr: float  # feasible rate: the share of the trials that found a feasible point
    violation_mean: float


def measure_feasibility(violation: np.ndarray) -> Feasibility:
    """`violation` is `(trials,)`, and 0 where a trial found a feasible point."""
    return Feasibility(float((violation == 0).mean()), float(violation.mean()))


def standard_deviation(values: np.ndarray) -> float:
    """The sample deviation, also of errors such as 1e-200 whose squares underflow."""
    if len(values) < 2 or not np.isfinite(values).all():
        return math.nan
    return statistics.stdev(values.tolist())


def acceleration_rate(baseline: Measures, method: Measures) -> float:
    """AR: above 1 where the method needs fewer evaluations than the baseline."""
    return baseline.nfc / method.nfc


def default_baseline(methods: Sequence[str]) -> str:
    """DE, as in the papers; without it, the first method."""
    return "de" if "de" in methods else methods[0]
