"""Where a walker that has found its minimum starts its next descent."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods.base import Population
from torchode._operators.crossover import exponential
from torchode._operators.population import between, take
from torchode._step import Step

_FEWEST_MINIMA = 6  # Until so many distinct ones are known, every start is a random point.
_HOPS = 0.02, 0.2  # The least and the greatest, as shares of the box.
_RUN_GOES_ON = 0.7  # The chance that a run of coordinates takes in one more.
_MOVES = 6  # The first is no move at all: a random point.
ANYWHERE = 0
_ALWAYS = 0.25  # The share of the starts that goes to all moves alike, however they have fared.
_FADING = 0.97  # Of a move's record, each time that it is tried.


class Record(NamedTuple):
    """How the moves have fared of late: (trials, moves) each."""

    tries: Tensor
    successes: Tensor


def new_record(like: Tensor) -> Record:
    tries = like.new_ones(len(like), _MOVES)
    return Record(tries, tries / 2)


def noted(record: Record, move: Tensor, finished: Tensor, succeeded: Tensor) -> Record:
    """The record after some descents. The others are (trials, walkers, 1)."""
    made = finished & (move == torch.arange(_MOVES, device=move.device))
    tries = made.sum(1)
    kept = (1 - (1 - _FADING) * tries.to(record.tries.dtype)).clamp(min=0)
    return Record(record.tries * kept + tries, record.successes * kept + (made & succeeded).sum(1))


def next_starts(
    minima: Population, record: Record, count: int, step: Step, purpose: str = "move"
) -> tuple[Tensor, Tensor]:
    """Starts (trials, count, D) from `minima`, fittest first, and their moves (trials, count, 1)."""
    random, dim = step.random, minima.x.shape[2]
    known = (minima.cost < torch.inf).sum(1).view(-1, 1, 1)
    choice, reach, weight, *ranks = random.uniform(purpose, count, 6).unsqueeze(3).unbind(2)
    parent, a, b = (take(minima.x, (share * known).long().squeeze(2)) for share in ranks)
    share = random.uniform(f"{purpose} to", count, dim)
    anywhere = between(step.lower, step.upper, share)
    hop = _HOPS[0] * (math.log(_HOPS[1] / _HOPS[0]) * reach).exp() * (step.upper - step.lower)
    if step.integer is not None:
        hop = torch.where(step.integer, hop.clamp(min=1), hop)
    # A whole difference leads from one minimum of a lattice to another.
    difference = torch.where(weight < 0.25, a - b, (a - b) / 2)
    run = torch.full_like(reach, _RUN_GOES_ON)
    moved = (
        (parent + minima.x[:, :1]) / 2 + difference,  # DE/current-to-best/1.
        parent + difference,  # DE/rand/1.
        parent + hop * (2 * share - 1),  # As in basin hopping.
        exponential(parent, anywhere, run, random),  # One part of the point, anywhere.
        torch.where(share < reach, a, parent),  # Parts of two minima.
    )
    x, move = anywhere, _drawn(record, choice) * (known >= _FEWEST_MINIMA)
    for number, points in enumerate(moved, start=1):
        x = torch.where(move == number, points, x)
    return step.clip(x), move


def _drawn(record: Record, share: Tensor) -> Tensor:
    """A move for each uniform `share`, with chances that follow the rates of success."""
    rates = (record.successes + 0.02) / record.tries
    chances = _ALWAYS / _MOVES + (1 - _ALWAYS) * rates / rates.sum(1, keepdim=True)
    return (share > chances.cumsum(1)[:, None, :-1]).sum(2, keepdim=True)
