"""What `auto` needs of each of its searches."""

import abc
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._local.noise import NoiseModel
from torchode._methods.auto.stage import Stage
from torchode._methods.base import Population, State
from torchode._methods.cmaes.strategy import Distribution
from torchode._methods.evidence import Incumbent
from torchode._step import Clock, Step


class Findings(NamedTuple):
    """What the searches hand on to each other."""

    best: Population  # The one best point that any search has evaluated.
    incumbent: Incumbent
    lead: Distribution  # Of the last run of CMA-ES that set a record. It has one run.
    noise: NoiseModel  # Each is (trials, 1, 1).
    spread: Tensor  # (trials,): the median cost of the first population, less its least
    rippled: Tensor  # (trials,): the first descent's slopes told only of one of very many minima
    length: Tensor  # (trials, 1, 1): of the climb's last step that paid, as a share of the box
    excess: Tensor | None  # (trials, m): of one point. It tells how many constraints there are.
    equalities: Tensor | None  # (trials, p)


class Search(abc.ABC):
    """Pure functions of a state, as in a `Method`."""

    reviewed = False  # Whether it needs `review` every few steps.

    @abc.abstractmethod
    def begin(self, stage: Stage, sample: Population, findings: Findings, step: Step) -> State:
        """Its first state, from the stage's sample. Without one, `sample` is the best point."""

    @abc.abstractmethod
    def ask(self, state: State, step: Step) -> tuple[Tensor, State]: ...

    @abc.abstractmethod
    def tell(self, state: State, points: Tensor, cost: Tensor, step: Step) -> State: ...

    def adopt(self, state: State, chosen: Tensor, points: Tensor, cost: Tensor) -> State:
        """Most searches have no individuals that last, and so that others could replace."""
        return state

    def between_steps(self, state: State, stage: Stage, step: Step, clock: Clock) -> State:
        return state

    def review(self, state: State, findings: Findings, step: Step) -> tuple[State, Findings]:
        """Count the runs that are over, and start others."""
        return state, findings

    def report(self, state: State, findings: Findings) -> Findings:
        """The findings with what the last step has added, other than the best point."""
        return findings

    def runs_ended(self, state: State) -> Tensor:
        """How many have come to their end: (trials,)."""
        return torch.zeros_like(state.cost[:, 0])
