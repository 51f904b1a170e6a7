"""What a search returns."""

import collections
import enum
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Status(enum.IntEnum):
    """Why a trial stopped."""

    RUNNING = 0
    TARGET = 1
    CONVERGED = 2
    MAX_EVALS = 3
    MAX_TIME = 4
    STOPPED = 5
    FAILED = 6


class History(NamedTuple):
    """The best value against evaluations. A trial that has stopped repeats its last entry."""

    nfev: Tensor  # (trials, records)
    fun: Tensor  # (trials, records)


class Best(NamedTuple):
    """The best trial: the least violation, then the least value."""

    x: Tensor  # (D,)
    fun: float
    trial: int  # its number, counted from `first_trial`


class Missed(NamedTuple):
    """Which constraint each trial misses most."""

    number: Tensor  # (trials,): -1 for none
    names: tuple[str, ...]

    def commonest(self) -> str | None:
        number = self.number[self.number >= 0].cpu()
        if not len(number) or number.max() >= len(self.names):
            return None
        return collections.Counter(self.names[one] for one in number.tolist()).most_common(1)[0][0]


_REASONS = {
    Status.RUNNING: "still searching",
    Status.TARGET: "reached the target",
    Status.CONVERGED: "the search settled on one point",
    Status.MAX_EVALS: "the budget ran out first; raise max_evals to search longer",
    Status.MAX_TIME: "the time ran out first; raise max_time to search longer",
    Status.STOPPED: "ended early, by the callback or an exception",
    Status.FAILED: "the objective gave no finite value; check it and the bounds",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of every trial. Tensors always have the trial axis first."""

    x: Tensor  # (trials, D): the best point found
    fun: Tensor  # (trials,): the objective there
    nfev: Tensor  # (trials,): points evaluated
    nit: Tensor  # (trials,): steps after the first population; a jump is a step
    status: Tensor  # (trials,): values of Status
    success: Tensor  # (trials,): reached the target or, with none, converged at a feasible point
    violation: Tensor  # (trials,): the sum of the constraints' excesses; 0 where feasible
    seed: int
    first_trial: int = 0
    history: History | None = None
    _missed: Missed | None = None

    @property
    def best(self) -> Best:
        """The best trial's point, value and number."""
        row = 0
        if (found := self.fun < torch.inf).any():
            rows = (found & (self.violation == self.violation[found].min())).nonzero()[:, 0]
            row = int(rows[self.fun[rows].argmin()])
        return Best(self.x[row], self.fun[row].item(), self.first_trial + row)

    def __repr__(self) -> str:
        best, (trials, dim) = self.best, self.x.shape
        shown = ", ".join(f"{value:.6g}" for value in best.x[:6].tolist())
        lines = [
            f"Result of {trials} trial{'s' * (trials != 1)}, D = {dim}, seed {self.seed}",
            f"  success  {int(self.success.sum())} of {trials}",
            f"  best     {best.fun:.10g} (trial {best.trial}) at [{shown}{', ...' * (dim > 6)}]",
            f"  median   {self.fun.median().item():.10g} after {int(self.nfev.median()):,} "
            "evaluations",
        ]
        for status in Status:
            if count := int((self.status == status).sum()):
                lines.append(f"  status   {count} {status.name} ({_REASONS[status]})")
        if infeasible := int((self.violation > 0).sum()):
            lines.append(f"  no feasible point in {infeasible} of {trials}; see .violation")
            if name := self._missed and self._missed.commonest():
                lines.append(
                    f"  the constraint missed most is {name}; can it be met in the bounds?"
                )
        elif short := int(((self.status == Status.CONVERGED) > self.success).sum()):
            lines.append(f"  {short} settled above the target; lower tol, or try another method")
        return "\n".join(lines)
