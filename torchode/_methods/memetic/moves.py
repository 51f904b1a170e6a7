"""Where a walker that has found its minimum starts its next descent."""

import math

import torch
from torch import Tensor

from torchode._methods.base import Population
from torchode._operators.crossover import exponential
from torchode._operators.population import between, take
from torchode._step import Step

_FEWEST_MINIMA = 6  # Until so many distinct ones are known, every start is a random point.
_HOPS = 0.02, 0.2  # The least and the greatest, as shares of the box.
_RUN_GOES_ON = 0.7  # The chance that a run of coordinates takes in one more.


def next_starts(
    minima: Population, count: int, step: Step, purpose: str = "move"
) -> tuple[Tensor, Tensor]:
    """Starts (trials, count, D), and which of them owe nothing to the `minima`, fittest first."""
    random, dim = step.random, minima.x.shape[2]
    known = (minima.cost < torch.inf).sum(1).view(-1, 1, 1)
    move, reach, weight, ranks = random.uniform(purpose, count, 6).split([1, 1, 1, 3], 2)
    parent, a, b = take(minima.x, (ranks * known).long()).unbind(2)
    share = random.uniform(f"{purpose} to", count, dim)
    anywhere = between(step.lower, step.upper, share)
    hop = _HOPS[0] * (math.log(_HOPS[1] / _HOPS[0]) * reach).exp() * (step.upper - step.lower)
    if step.integer is not None:
        hop = torch.where(step.integer, hop.clamp(min=1), hop)
    # A whole difference leads from one minimum of a lattice to another.
    whole = a - b
    difference = torch.where(weight < 0.25, whole, whole / 2)
    run = torch.full_like(reach, _RUN_GOES_ON)
    shares_and_moves = (
        (0.28, (parent + minima.x[:, :1]) / 2 + difference),  # DE/current-to-best/1.
        (0.12, parent + difference),  # DE/rand/1.
        (0.18, parent + hop * (2 * share - 1)),  # As in basin hopping.
        (0.32, exponential(parent, anywhere, run, random)),  # One part of the point, anywhere.
        (0.05, torch.where(share < reach, a, parent)),  # Parts of two minima.
    )
    x, limit = anywhere, 0.0
    for chance, moved in shares_and_moves:
        x, limit = torch.where(move >= limit, moved, x), limit + chance
    independent = (move >= limit) | (known < _FEWEST_MINIMA)
    return step.clip(torch.where(independent, anywhere, x)), independent
