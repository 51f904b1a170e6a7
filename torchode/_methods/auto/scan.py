"""Moving one coordinate of the best point at a time, across the whole box.

It finds the few coordinates that other searches have left in the wrong basin.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods.auto.search import Findings, Search
from torchode._methods.auto.timetable import Phase
from torchode._methods.base import State
from torchode._operators.population import between, fittest
from torchode._step import Step

_TURN = 2**24
_GOLDEN = 10_368_889  # Of a turn. Its multiples fill the circle evenly, however many are taken.


class ScanState(NamedTuple):
    x: Tensor  # (trials, Np, D): every row holds the best point so far
    cost: Tensor  # (trials, Np)
    turn: Tensor  # (trials, 1, 1): its steps so far


class Scan(Search):
    def begin(self, phase: Phase, last: State, findings: Findings, step: Step) -> ScanState:
        size, tally = phase.first_size, findings.tally
        turn = step.nfev.view(-1, 1, 1) // size
        return ScanState(tally.x.repeat(1, size, 1), tally.cost.repeat(1, size), turn)

    def ask(self, state: ScanState, step: Step) -> tuple[Tensor, ScanState]:
        """Points that differ in one coordinate. The coordinates take turns."""
        (_, size, dim), turn = state.x.shape, state.turn
        number = turn // dim * size + torch.arange(size, device=turn.device).unsqueeze(-1)
        share = (number % _TURN * _GOLDEN % _TURN).to(state.x.dtype) / _TURN
        moving = torch.arange(dim, device=turn.device) == turn % dim
        return torch.where(moving, between(step.lower, step.upper, share), state.x), state

    def tell(self, state: ScanState, points: Tensor, cost: Tensor, step: Step) -> ScanState:
        """Move to the best of the points, if it is better."""
        least = cost.amin(1, keepdim=True)
        better = least < state.cost
        return ScanState(
            torch.where(better.unsqueeze(-1), fittest(points, cost), state.x),
            torch.where(better, least, state.cost),
            state.turn + 1,
        )
