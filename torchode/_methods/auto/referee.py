"""When a run of a population is over. Each reason is one small test.

Costs are only compared with each other, so the objective's offset and scale do not matter.
Differences of infinite costs are NaN, for which every test here fails.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods import evidence
from torchode._methods.evidence import Endings, Tally
from torchode._operators.population import take
from torchode._operators.selection import ranking
from torchode._step import Step

_PATIENCE = 10  # Reviews.


class Log(NamedTuple):
    """What is remembered of each run from review to review. Each is (trials, runs)."""

    median: Tensor
    best_median: Tensor
    stalls: Tensor  # Reviews since that was bettered.
    votes: Tensor  # What its agreement counts for.
    horizon: Tensor  # The reviews that it gets to catch up with the best cost, at its pace.


class Look(NamedTuple):
    """The runs as they are now. Each is (trials, runs), except the point."""

    fittest: Tensor  # (trials, runs, D)
    least: Tensor
    median: Tensor
    distinct: Tensor  # The fittest and the median point differ.
    extent: Tensor  # How far its points still vary, in the units of `evidence.distance`.

    @property
    def spread(self) -> Tensor:
        return self.median - self.least

    @property
    def rounding(self) -> Tensor:
        return 8 * torch.finfo(self.least.dtype).eps * self.least.abs()


def new_log(like: Tensor, votes: float, horizon: float) -> Log:
    zero = torch.zeros_like(like)
    return Log(zero + torch.inf, zero + torch.inf, zero, zero + votes, zero + horizon)


def look_at(x: Tensor, cost: Tensor, reach: Tensor, step: Step) -> Look:
    """At points (trials, runs * Np, D), whose runs still vary by `reach` (trials, runs, D)."""
    trials, runs, dim = reach.shape
    cost = cost.reshape(trials * runs, -1)
    order = ranking(cost)
    picked = torch.stack([order[:, 0], order[:, order.shape[1] // 2]], 1)
    least, median = cost.gather(1, picked).view(trials, runs, 2).unbind(2)
    points = take(x.reshape(trials * runs, -1, dim), picked).view(trials, runs, 2, dim)
    fittest, middle = points.unbind(2)
    resolved = (reach - 2 * torch.finfo(x.dtype).eps * fittest.abs()).clamp(min=0)
    if step.integer is not None:  # One that nearly always rounds to the same number is at rest.
        resolved = resolved * ((resolved > 0.05) | ~step.integer)
    extent = (resolved / evidence.unit_at(fittest, step)).amax(2)
    return Look(fittest, least, median, (fittest != middle).any(2), extent)


def collapsed(look: Look, step: Step) -> Tensor:
    """Its points differ by far less than `tol` squared, which is what a cusp needs."""
    return look.extent <= (step.tol * step.tol / 100).unsqueeze(1)


def level(look: Look) -> Tensor:
    """Its costs differ by rounding alone. That is no news if the box clips all to one corner."""
    return look.distinct & ((look.spread <= look.rounding) | (look.least == look.median))


def stalled(log: Log) -> Tensor:
    """Its median has long stopped improving."""
    return log.stalls > _PATIENCE


def only_rounding_left(look: Look, tally: Tally) -> Tensor:
    """What stalls it is the objective's own rounding, and not a ridge or noise."""
    tight = look.extent <= torch.finfo(look.extent.dtype).eps ** 0.5
    return tight | (look.spread <= evidence.resolution(tally))


def hopeless(look: Look, log: Log, tally: Tally) -> Tensor:
    """Neither its spread nor its pace would take it to the best cost."""
    hope = log.horizon * (look.spread + (log.median - look.median).abs())
    return hope < look.least - tally.cost - tally.noise - look.rounding


def returned(look: Look, tally: Tally, step: Step) -> Tensor:
    """It has gathered where another run has already arrived."""
    gathered = look.extent * look.extent <= step.tol.unsqueeze(1)
    return gathered & evidence.returned(tally, look.fittest, look.least, step)


def review(look: Look, log: Log, tally: Tally, step: Step) -> tuple[Tensor, Endings, Log]:
    """Which runs are over, how they have ended, and the log brought up to date."""
    log = log._replace(stalls=(log.stalls + 1) * (look.median >= log.best_median))
    converged = (
        collapsed(look, step) | level(look) | (stalled(log) & only_rounding_left(look, tally))
    )
    arrived = converged | returned(look, tally, step)
    over = arrived | stalled(log) | hopeless(look, log, tally)
    # Next to a constraint, the median may be infeasible and say nothing about noise.
    telling = converged & (look.spread <= 1000 * look.least.abs())
    noise = torch.where(telling, 10 * look.spread + look.rounding, 0)
    cost = look.least.masked_fill(~over, torch.inf)
    log = log._replace(median=look.median, best_median=look.median.minimum(log.best_median))
    return over, Endings(look.fittest, cost, noise, log.votes * over, arrived), log


def restarted(log: Log, over: Tensor) -> Log:
    """The log with new runs in the places that `over` marks."""
    return log._replace(
        median=log.median.masked_fill(over, torch.inf),
        best_median=log.best_median.masked_fill(over, torch.inf),
        stalls=log.stalls * ~over,
    )
