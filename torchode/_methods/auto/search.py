"""What `auto` needs of each of its searches."""

import abc
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods import evidence
from torchode._methods.auto.strategy import Distribution
from torchode._methods.auto.timetable import Phase
from torchode._methods.base import State
from torchode._methods.evidence import Endings, Tally
from torchode._operators.population import between
from torchode._step import Clock, Step


class Findings(NamedTuple):
    """What the searches hand on to each other."""

    tally: Tally
    lead: Distribution  # Of the strategy's last run that set a record. It has one run.


class Search(abc.ABC):
    """Pure functions of a state, as in a `Method`."""

    reviewed = False  # Whether it needs `review` every few steps.

    @abc.abstractmethod
    def begin(self, phase: Phase, last: State, findings: Findings, step: Step) -> State:
        """Its state at the start of a phase. `last` has the `x` and `cost` of the step before."""

    @abc.abstractmethod
    def ask(self, state: State, step: Step) -> tuple[Tensor, State]: ...

    @abc.abstractmethod
    def tell(self, state: State, points: Tensor, cost: Tensor, step: Step) -> State: ...

    def adopt(self, state: State, chosen: Tensor, points: Tensor, cost: Tensor) -> State:
        """Most searches have no individuals that last, and so that others could replace."""
        return state

    def between_steps(self, state: State, phase: Phase, step: Step, clock: Clock) -> State:
        return state

    def review(self, state: State, findings: Findings, step: Step) -> tuple[State, Findings]:
        """Count the runs that are over, and start others."""
        return state, findings

    def findings(self, state: State, findings: Findings) -> Findings:
        """Those so far, if the search keeps them itself."""
        return findings

    def end(self, state: State, findings: Findings, step: Step) -> Findings:
        """The findings when its phase is over. What is cut short may set a record, but not vote."""
        return findings._replace(tally=with_record(findings.tally, state.x, state.cost, step))


def with_record(tally: Tally, x: Tensor, cost: Tensor, step: Step) -> Tally:
    """The tally, if one of x (trials, n, D) is better than its point."""
    nothing = torch.zeros_like(cost)
    return evidence.count(tally, Endings(x, cost, nothing, nothing, nothing.bool()), step)


def anywhere(count: int, step: Step) -> Tensor:
    """Uniform points: (trials, count, D)."""
    share = step.random.uniform("restart", count, step.lower.shape[-1])
    return between(step.lower, step.upper, share)
