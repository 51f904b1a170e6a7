"""Weighing the evidence that the best point is the minimum: independent runs that end there.

Costs are only compared with each other, so the objective's offset and scale do not matter.
Differences of infinite costs are NaN, for which every test here fails.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._operators.cost import ceiling
from torchode._operators.population import take
from torchode._step import Step

_VOTES_NEEDED = 8.0  # A vote is one descent from a random point.
POPULATION_VOTES = 14.0  # Of a whole population's run. Two of them settle any doubt.
_MOST_DOUBT = 20.0  # Further votes that runs which ended elsewhere can make necessary.


class Tally(NamedTuple):
    """The best end of any run so far, and its votes. Each is (trials, 1), except the point."""

    x: Tensor  # (trials, 1, D)
    cost: Tensor
    noise: Tensor  # Costs that differ by less are equal.
    agreed: Tensor  # Votes of runs that came to this cost.
    differed: Tensor  # Votes of runs that ended elsewhere.
    ordinary: Tensor  # A cost that a quarter of the first population reached by luck.
    lucky: Tensor  # The least value in the first population.


class Endings(NamedTuple):
    """How some runs of each trial have ended. Each is (trials, runs), except the points."""

    x: Tensor  # (trials, runs, D)
    cost: Tensor  # Infinite for a run that goes on.
    noise: Tensor
    votes: Tensor  # 0 for a run that goes on, or that started from what others had found.
    arrived: Tensor  # It came to rest, and was not given up.


def new_tally(x: Tensor, cost: Tensor, step: Step) -> Tally:
    """The tally after a first population."""
    zero = torch.zeros_like(cost[:, :1])
    ordinary = cost.sort(dim=1).values[:, cost.shape[1] // 4, None].clone()
    lucky = step.evaluation.values.nan_to_num(torch.inf, torch.inf).amin(1, keepdim=True)
    return Tally(x[:, :1].clone(), zero + torch.inf, zero, zero + 0, zero + 0, ordinary, lucky)


def unit_at(x: Tensor, step: Step) -> Tensor:
    """Distances are shares of the box, or of 1 + |x| if that is less."""
    return torch.minimum(step.upper - step.lower, 1 + x.abs()).clamp(min=torch.finfo(x.dtype).tiny)


def distance(x: Tensor, point: Tensor, step: Step) -> Tensor:
    """From each of x (trials, n, D) to `point` (trials, 1, D), as the objective sees them."""
    apart = x - point
    if step.integer is not None:
        apart = torch.where(step.integer, x.round() - point.round(), apart)
    return (apart.abs() / unit_at(point, step)).amax(2)


def resolution(tally: Tally) -> Tensor:
    """A difference that is lost in the rounding of the whole way down to the best cost."""
    fall = (tally.lucky - tally.cost).clamp(min=0).nan_to_num(0, 0)
    return torch.finfo(fall.dtype).eps ** 0.85 * fall


def at_best(tally: Tally, x: Tensor, cost: Tensor, step: Step) -> Tensor:
    """Which of x (trials, n, D) are the best point: within `tol`, or on the same flat floor."""
    apart, tol = distance(x, tally.x, step), step.tol.unsqueeze(1)
    flat = cost - tally.cost <= resolution(tally) * torch.finfo(cost.dtype).eps ** -0.3
    return (apart <= tol) | (flat & (apart * apart <= 100 * tol))


def returned(tally: Tally, x: Tensor, cost: Tensor, step: Step) -> Tensor:
    """Which runs need not go on, since another has already arrived where they are."""
    return at_best(tally, x, cost, step) & (cost >= tally.cost) & (tally.agreed > 0)


def count(tally: Tally, endings: Endings, step: Step) -> Tally:
    """The tally with these runs' votes."""
    least, index = endings.cost.min(1, keepdim=True)
    noise = endings.noise * endings.arrived
    better, lead_noise = least < tally.cost, noise.gather(1, index)
    best = tally._replace(
        x=torch.where(better.unsqueeze(2), take(endings.x, index), tally.x),
        cost=torch.minimum(least, tally.cost),
        noise=torch.where(better, lead_noise, tally.noise),
    )
    floor = resolution(best)
    elsewhere = ~at_best(best, tally.x, tally.cost, step)
    overturned = elsewhere & (least < tally.cost - (lead_noise + tally.noise + floor))
    same_cost = endings.cost <= best.cost + noise + best.noise + floor
    same_point = at_best(best, endings.x, endings.cost, step)
    # A level stretch that random points reach as well is a plateau, and no minimum.
    agrees = endings.arrived & (same_cost | same_point) & (endings.cost + noise < tally.ordinary)
    dissent = tally.agreed * overturned + (endings.votes * ~agrees).sum(1, keepdim=True)
    best = best._replace(differed=tally.differed + dissent)
    votes = endings.votes.minimum(_votes_needed(best) / 2)  # No run decides alone.
    return best._replace(agreed=tally.agreed * ~overturned + (votes * agrees).sum(1, keepdim=True))


def _votes_needed(tally: Tally) -> Tensor:
    """Each run that ended elsewhere hints at smaller basins."""
    return _VOTES_NEEDED + (tally.differed / 2).clamp(max=_MOST_DOUBT)


def convinced(tally: Tally, step: Step, caution: float = 1.0) -> Tensor:
    """Which trials may stop: (trials,)."""
    needed = _votes_needed(tally) + (caution - 1) * _VOTES_NEEDED
    feasible = step.evaluation.excess is None or tally.cost <= ceiling(tally.cost.dtype)
    return ((tally.agreed >= needed) & feasible).squeeze(1)
