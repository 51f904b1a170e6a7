"""Going downhill from the best point, where there are too many coordinates for a gradient.

The ranks of a few random probes give a direction. The next step tries three lengths along it, so
the scale that works is found within a few steps, whatever D is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods.auto.search import Findings, Search
from torchode._methods.auto.timetable import Phase
from torchode._methods.base import State
from torchode._operators.population import fittest
from torchode._operators.products import matrix_product
from torchode._operators.selection import ranking
from torchode._step import Step

_FIRST_LENGTH = 0.01  # Of the box, in each coordinate.
_LENGTHS = 3  # Each is twice the one before.
_PROBES_REACH = 0.6  # Of the length.
_MOMENTUM = 0.9  # The share that stays of a direction that has paid.


class ClimbState(NamedTuple):
    x: Tensor  # (trials, Np, D): every row holds the best point so far
    cost: Tensor  # (trials, Np)
    direction: Tensor  # (trials, 1, D): its coordinates have a mean square of about 1
    length: Tensor  # (trials, 1, 1)
    probes: Tensor  # (trials, Np - 3, D): standard normal


class Climb(Search):
    def begin(self, phase: Phase, last: State, findings: Findings, step: Step) -> ClimbState:
        size, tally = phase.first_size, findings.tally
        x, length = tally.x.repeat(1, size, 1), torch.full_like(tally.x[..., :1], _FIRST_LENGTH)
        probes = torch.zeros_like(x[:, _LENGTHS:])
        return ClimbState(x, tally.cost.repeat(1, size), torch.zeros_like(tally.x), length, probes)

    def ask(self, state: ClimbState, step: Step) -> tuple[Tensor, ClimbState]:
        probes = step.random.normal("probes", *state.probes.shape[1:])
        ahead = state.direction
        moves = torch.cat([ahead / 2, ahead, 2 * ahead, ahead + _PROBES_REACH * probes], 1)
        points = state.x + moves * (state.length * (step.upper - step.lower))
        return points, state._replace(probes=probes)

    def tell(self, state: ClimbState, points: Tensor, cost: Tensor, step: Step) -> ClimbState:
        on_line, which = cost[:, :_LENGTHS].min(1, keepdim=True)
        paid = on_line < state.cost[:, :1]
        growth = (0.3 * which.to(cost.dtype) - 0.2).where(paid, -0.3).exp()
        length = (state.length * growth.unsqueeze(2)).clamp(max=1)
        length = length.masked_fill(length < torch.finfo(cost.dtype).eps / 100, _FIRST_LENGTH)

        count = state.probes.shape[1]
        scores = (count - 1) / 2 - torch.arange(count, dtype=cost.dtype, device=cost.device)
        scores = scores / (count * (count * count - 1) / 12) ** 0.5 if count > 1 else scores + 1
        order = ranking(cost[:, _LENGTHS:])
        weights = torch.empty_like(order, dtype=cost.dtype).scatter(
            1, order, scores.expand_as(order)
        )

        kept = _MOMENTUM * state.direction * paid.unsqueeze(2)
        least = cost.amin(1, keepdim=True)
        better = least < state.cost
        return ClimbState(
            torch.where(better.unsqueeze(2), fittest(points, cost), state.x),
            torch.where(better, least, state.cost),
            kept + (1 - _MOMENTUM**2) ** 0.5 * matrix_product(weights.unsqueeze(1), state.probes),
            length,
            state.probes,
        )
