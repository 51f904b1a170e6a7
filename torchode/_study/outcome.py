"""What a cell is called and what it found. Plain data: neither needs torch or the user's code."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchode._measures import Feasibility, Measures, measure, measure_feasibility


@dataclass(frozen=True)
class Heading:
    """A cell's place in the tables. No two cells of a study share one."""

    function: str
    dim: int
    shift: bool
    rotate: bool
    method: str

    @property
    def problem(self) -> str:
        """The function with its dimension and variant, in words."""
        variant = ", shifted" * self.shift + ", rotated" * self.rotate
        return f"{self.function} (D = {self.dim}{variant})"

    def __str__(self) -> str:
        return f"{self.method} on {self.problem}"


@dataclass(frozen=True, eq=False)
class Outcome:
    """The trials of a finished cell."""

    settings: dict[str, Any]
    environment: dict[str, str]
    seconds: float
    x: np.ndarray  # (trials, D)
    fun: np.ndarray  # (trials,)
    nfev: np.ndarray  # (trials,)
    success: np.ndarray  # (trials,)
    status: np.ndarray  # (trials,): names of Status
    curve: np.ndarray  # (4, points): evaluations, and the three quartiles of the best value there
    violation: np.ndarray | None = None  # (trials,), if the problem has constraints

    @property
    def fmin(self) -> float | None:
        return self.settings["fmin"]

    @property
    def target(self) -> float | None:
        return self.settings["target"]

    @property
    def error(self) -> np.ndarray:
        """How far each trial ended above the minimum or, where that is unknown, above 0.

        It is infinite for a trial that found no feasible point, whose value may be lower than any.
        """
        return np.where(self.violations > 0, np.inf, self.fun - (self.fmin or 0.0))

    @property
    def violations(self) -> np.ndarray:
        """Each trial's violation, which is 0 where there are no constraints."""
        return np.zeros(len(self.fun)) if self.violation is None else self.violation

    @property
    def feasibility(self) -> Feasibility:
        return measure_feasibility(self.violations)

    @property
    def measures(self) -> Measures:
        return measure(self.nfev, self.success, self.error)


def any_constrained(outcomes: Mapping[Any, Outcome]) -> bool:
    """Only then do tables have columns for feasibility."""
    return any(outcome.violation is not None for outcome in outcomes.values())
