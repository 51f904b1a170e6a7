"""Moving one coordinate of a point at a time, across the whole box.

It finds the few coordinates that other searches have left in the wrong basin. Every row of its
population holds the same point, the best so far.
"""

import torch
from torch import Tensor

from torchode._methods.base import Population
from torchode._operators.population import between, fittest
from torchode._step import Step

_TURN = 2**24
_GOLDEN = 10_368_889  # Of a turn. Its multiples fill the circle evenly, however many are taken.


def start(x: Tensor, cost: Tensor, size: int) -> Population:
    """A state that will offer `size` variants of x (trials, 1, D), whose cost is (trials,)."""
    return Population(x.repeat(1, size, 1), cost.unsqueeze(1).repeat(1, size))


def ask(state: Population, step: Step) -> Tensor:
    """Points that differ in one coordinate. The coordinates take turns."""
    _, size, dim = state.x.shape
    turn = step.nfev.view(-1, 1, 1) // size
    number = turn // dim * size + torch.arange(size, device=turn.device).unsqueeze(-1)
    share = (number % _TURN * _GOLDEN % _TURN).to(state.x.dtype) / _TURN
    moving = torch.arange(dim, device=turn.device) == turn % dim
    return torch.where(moving, between(step.lower, step.upper, share), state.x)


def tell(state: Population, points: Tensor, cost: Tensor) -> Population:
    """Move to the best of the points, if it is better."""
    least = cost.amin(1, keepdim=True)
    better = least < state.cost
    return Population(
        torch.where(better.unsqueeze(-1), fittest(points, cost), state.x),
        torch.where(better, least, state.cost),
    )
