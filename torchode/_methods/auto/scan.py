"""Moving one coordinate of the best point at a time, across the whole box.

It finds the few coordinates that other searches have left in the wrong basin. A brief scan moves
only the integers, all in the same step: their neighbours may be no nearer than any other value, as
when they number the options of a choice.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods.auto.search import Findings, Search
from torchode._methods.auto.stage import NEVER, Stage
from torchode._methods.base import Population
from torchode._operators.population import between, fittest, take
from torchode._operators.selection import ranking
from torchode._step import Step

ZOOMS = 3  # Tuned. Steps for each coordinate: one across the box, then closer to the best of those.
_CLOSER = 4  # Tuned. So many points take the place of each that is kept.


class ScanState(NamedTuple):
    x: Tensor  # (trials, Np, D): every row holds the best point so far
    cost: Tensor  # (trials, Np)
    turn: Tensor  # (trials, 1, 1): its steps so far; below 0 in a scan of the integers
    shares: Tensor  # (trials, Np, 1): where the last points lay along their coordinate, best first


class Scan(Search):
    def begin(self, stage: Stage, sample: Population, findings: Findings, step: Step) -> ScanState:
        size, best = stage.size, findings.best
        x, turn = best.x.repeat(1, size, 1), step.nfev.view(-1, 1, 1) // size * ZOOMS
        turn = turn - NEVER * stage.only_integers
        return ScanState(x, best.cost.repeat(1, size), turn, torch.zeros_like(x[..., :1]))

    def ask(self, state: ScanState, step: Step) -> tuple[Tensor, ScanState]:
        """Points that differ in one coordinate. The coordinates take turns."""
        (_, size, dim), zoom = state.x.shape, state.turn % ZOOMS
        places = torch.arange(size, device=zoom.device)
        jitter = step.random.uniform("scan")
        across = (places.unsqueeze(1) + jitter) / size
        # A sample must come near the floor of a better basin to beat one that has converged.
        offsets = (places.unsqueeze(1) % _CLOSER + jitter) / _CLOSER - 0.5
        around = state.shares[:, places // _CLOSER] + offsets / (
            size * _CLOSER ** (zoom - 1).relu()
        )
        shares = torch.where(zoom == 0, across, around).clamp(0, 1)
        moving = torch.arange(dim, device=zoom.device) == state.turn // ZOOMS % dim
        points = torch.where(moving, between(step.lower, step.upper, shares), state.x)
        if step.integer is not None:
            points = torch.where(state.turn < 0, _with_one_integer_moved(state.x, step), points)
        return points, state._replace(shares=shares)

    def tell(self, state: ScanState, points: Tensor, cost: Tensor, step: Step) -> ScanState:
        """Move to the best of the points, if it is better."""
        least = cost.amin(1, keepdim=True)
        better = least < state.cost
        return ScanState(
            torch.where(better.unsqueeze(-1), fittest(points, cost), state.x),
            torch.where(better, least, state.cost),
            state.turn + 1,
            take(state.shares, ranking(cost)),
        )


def _with_one_integer_moved(x: Tensor, step: Step) -> Tensor:
    """The integers share out the points x (trials, Np, D), and each spreads its own evenly."""
    assert step.integer is not None
    size, count = x.shape[1], step.integer.sum(2, keepdim=True)
    places = torch.arange(size, device=x.device).unsqueeze(1)
    turns = places + step.random.integers("first integer", x.shape[2])
    moving = step.integer & (step.integer.cumsum(2) - 1 == turns % count)
    each = (size + count - 1) // count
    shares = (places // count + step.random.uniform("scan")) / each
    return torch.where(moving, between(step.lower, step.upper, shares), x)
