"""When a run of a population is over. Each reason is one small test.

The first three are TolX, EqualFunValues and Stagnation of Hansen (2009), "Benchmarking a
BI-population CMA-ES on the BBOB-2009 function testbed". But costs are only compared with each
other, so the objective's offset and scale do not matter. Differences of infinite costs are NaN,
for which every test here fails.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods import evidence
from torchode._methods.evidence import Endings, Incumbent
from torchode._operators.population import take
from torchode._operators.selection import ranking
from torchode._step import Step

# Both are tuned. Reviews cost time, and a run that waits for one wastes evaluations.
_STEPS_TO_REVIEW = 8
_REVIEWS_TO_STAGNATE = 10


class Trend(NamedTuple):
    """What is remembered of each run from review to review. Each is (trials, runs)."""

    median: Tensor
    best_median: Tensor
    stalls: Tensor  # Reviews since that was bettered.
    votes: Tensor  # What its agreement counts for.
    horizon: Tensor  # The reviews that it gets to catch up with the best cost, at its pace.


class Statistics(NamedTuple):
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


def review_is_due(nit: int, size: int, dim: int) -> bool:
    """A run of fewer than D points is that much slower, and is reviewed that much more rarely."""
    return nit % (_STEPS_TO_REVIEW * math.ceil(dim / size)) == 0


def new_trend(like: Tensor, votes: float, horizon: float) -> Trend:
    return Trend(*(torch.full_like(like, one) for one in (math.inf, math.inf, 0, votes, horizon)))


def statistics_of(x: Tensor, cost: Tensor, deviation: Tensor, step: Step) -> Statistics:
    """Of points (trials, runs * Np, D), whose runs vary by `deviation` (trials, runs, D)."""
    trials, runs, dim = deviation.shape
    cost = cost.reshape(trials * runs, -1)
    order = ranking(cost)
    picked = torch.stack([order[:, 0], order[:, order.shape[1] // 2]], 1)
    least, median = cost.gather(1, picked).view(trials, runs, 2).unbind(2)
    points = take(x.reshape(trials * runs, -1, dim), picked).view(trials, runs, 2, dim)
    fittest, middle = points.unbind(2)
    resolved = (deviation - 2 * torch.finfo(x.dtype).eps * fittest.abs()).clamp(min=0)
    if step.integer is not None:  # One that nearly always rounds to the same number is at rest.
        resolved = resolved * ((resolved > 0.05) | ~step.integer)
    extent = (resolved / evidence.unit_at(fittest, step)).amax(2)
    return Statistics(fittest, least, median, (fittest != middle).any(2), extent)


def collapsed(runs: Statistics, step: Step) -> Tensor:
    """Its points differ by far less than `tol` squared, which is what a cusp needs."""
    return runs.extent <= (step.tol * step.tol / 100).unsqueeze(1)


def values_are_equal(runs: Statistics) -> Tensor:
    """Its costs differ by rounding alone. That is no news if the box clips all to one corner."""
    return runs.distinct & ((runs.spread <= runs.rounding) | (runs.least == runs.median))


def stagnated(trend: Trend) -> Tensor:
    """Its median has long stopped improving."""
    return trend.stalls > _REVIEWS_TO_STAGNATE


def only_rounding_left(runs: Statistics, incumbent: Incumbent) -> Tensor:
    """What holds it up is the objective's own rounding, and not a ridge or noise."""
    tight = runs.extent <= torch.finfo(runs.extent.dtype).eps ** 0.5
    return tight | (runs.spread <= evidence.resolution(incumbent))


def cannot_catch_up(runs: Statistics, trend: Trend, incumbent: Incumbent) -> Tensor:
    """Neither its spread nor its pace would take it to the best cost."""
    pace = (trend.median - runs.median).abs()
    lag = runs.least - incumbent.cost - incumbent.uncertainty - runs.rounding
    return trend.horizon * (runs.spread + pace) < lag


def returned(runs: Statistics, incumbent: Incumbent, step: Step) -> Tensor:
    """It has gathered where another run has already arrived."""
    gathered = runs.extent * runs.extent <= step.tol.unsqueeze(1)
    return gathered & evidence.returned(incumbent, runs.fittest, runs.least, step)


def review(
    runs: Statistics, trend: Trend, incumbent: Incumbent, step: Step
) -> tuple[Tensor, Endings, Trend]:
    """Which runs are over, how they have ended, and the trend brought up to date."""
    trend = trend._replace(stalls=(trend.stalls + 1) * (runs.median >= trend.best_median))
    at_rounding = stagnated(trend) & only_rounding_left(runs, incumbent)
    converged = collapsed(runs, step) | values_are_equal(runs) | at_rounding
    arrived = converged | returned(runs, incumbent, step)
    over = arrived | stagnated(trend) | cannot_catch_up(runs, trend, incumbent)
    # Next to a constraint, the median may be infeasible and say nothing about noise.
    telling = converged & (runs.spread <= 1000 * runs.least.abs())
    uncertainty = torch.where(telling, 10 * runs.spread + runs.rounding, 0)
    cost = runs.least.masked_fill(~over, torch.inf)
    trend = trend._replace(median=runs.median, best_median=runs.median.minimum(trend.best_median))
    return over, Endings(runs.fittest, cost, uncertainty, trend.votes * over, arrived), trend


def restarted(trend: Trend, over: Tensor) -> Trend:
    """The trend with new runs in the places that `over` marks."""
    return trend._replace(
        median=trend.median.masked_fill(over, torch.inf),
        best_median=trend.best_median.masked_fill(over, torch.inf),
        stalls=trend.stalls * ~over,
    )
