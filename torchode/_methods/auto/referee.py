"""Judging runs: when one is over, and when enough of them agree for a trial to stop.

Costs are only compared with each other, so the objective's offset and scale do not matter.
Differences of infinite costs are NaN, for which every test here fails.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods.auto.strategy import Distribution
from torchode._operators.population import take
from torchode._step import Step
from torchode._tree import where_trials

_PATIENCE = 10  # Reviews without a better median, after which a run has stalled.
_SAME_BASIN = 1e-2  # Distances are shares of the box, or of 1 + |x| if that is less.
_VOTES_NEEDED = 3.0
_VOTES_AT_LAST = 1.25  # When the budget is nearly used up, any second run that agrees will do.
_FORGIVEN = 2.0  # Votes of runs that ended elsewhere, which raise no doubt yet.
_MOST_DOUBT = 5.0  # Further votes that runs which ended elsewhere can make necessary.
_BOUND_DOUBT = 2.0  # Further votes for a point on a bound: the box makes minima of its own.


class Rules(NamedTuple):
    """How the runs of a phase are judged."""

    votes: float  # What a run's agreement counts for.
    horizon: float  # The least number of reviews that a run gets to catch up, at its present pace.
    radius: float  # Within this distance of the best point, it has found that point again.
    refines: bool  # It goes on there if no run has converged yet.


class Run(NamedTuple):
    """What is remembered of the current run from review to review. Each is (trials,)."""

    median: Tensor
    best_median: Tensor
    stalls: Tensor
    age: Tensor  # In reviews.


class Best(NamedTuple):
    """The best that earlier runs have found."""

    found_by: Distribution  # Its mean is the point.
    cost: Tensor  # (trials,), as are the others
    noise: Tensor  # Costs that differ by less are equal.
    settled: Tensor  # A run has converged there.


class Tally(NamedTuple):
    """The evidence that the best point is the minimum."""

    best: Best
    agreed: Tensor  # (trials,), as are the others: votes of runs that came to the best point
    differed: Tensor  # Votes of runs that ended elsewhere.
    slowest: Tensor  # The greatest age at which a run has set a record.
    ordinary: Tensor  # A cost that a quarter of the first population reached by luck.
    lucky: Tensor  # The least cost in the first population.


def new_run(like: Tensor) -> Run:
    unknown = torch.full_like(like, torch.inf)
    return Run(unknown, unknown.clone(), torch.zeros_like(like), torch.zeros_like(like))


def new_tally(found_by: Distribution, cost: Tensor) -> Tally:
    """The tally after a first population, which has `cost` (trials, Np)."""
    least, zero = cost.amin(1), torch.zeros_like(cost[:, 0])
    ordinary = cost.sort(dim=1).values[:, cost.shape[1] // 4].clone()
    best = Best(found_by, least, noise=zero, settled=zero.bool())
    return Tally(
        best,
        agreed=zero.clone(),
        differed=zero.clone(),
        slowest=zero.clone(),
        ordinary=ordinary,
        lucky=least.clone(),
    )


def on_bound(x: Tensor, step: Step) -> Tensor:
    """Which coordinates of x (trials, 1, D) are free to move, and have stopped at a bound."""
    return torch.minimum(x - step.lower, step.upper - x).abs() < 1e-6 * (step.upper - step.lower)


def _trust(step: Step) -> float:
    """1 up to D = 4, then falling fast: a few runs cover a small space, and not a large one."""
    return min(max((4 / step.lower.shape[-1]) ** 4, 0.03), 1)


def convinced(tally: Tally, step: Step) -> Tensor:
    """Which trials may stop. Disagreement calls for more votes, until the budget runs out."""
    doubt = (tally.differed - _FORGIVEN * _trust(step)) / 2
    needed = _VOTES_NEEDED + doubt.clamp(0, _MOST_DOUBT - 4 * _trust(step))
    needed = needed + _BOUND_DOUBT * on_bound(tally.best.found_by.mean, step).flatten(1).any(1)
    needed = needed.masked_fill(step.progress.flatten() > 0.95, _VOTES_AT_LAST)
    return tally.best.settled & (tally.agreed >= needed)


def review(
    x: Tensor,
    cost: Tensor,
    distribution: Distribution,
    reach: Tensor,
    run: Run,
    tally: Tally,
    rules: Rules,
    interrupted: bool,
    step: Step,
) -> tuple[Tensor, Run, Tally]:
    """Which runs are over, (trials,), and the records brought up to date.

    The population x (trials, Np, D) stems from `distribution`, and still varies by `reach`
    (trials, 1, D). `interrupted` says that the phase ends here.
    """
    best, eps = tally.best, torch.finfo(cost.dtype).eps
    ranked, order = cost.sort(dim=1, stable=True)
    middle = cost.shape[1] // 2
    least, median = ranked[:, 0], ranked[:, middle]
    better_half = take(x, order[:, : middle + 1])
    fittest = better_half[:, :1]
    spread, rounding = median - least, 8 * eps * least.abs()
    unit = torch.minimum(step.upper - step.lower, 1 + fittest.abs())
    unit = unit.clamp(min=torch.finfo(x.dtype).tiny)

    def length(difference: Tensor) -> Tensor:
        return (difference.abs() / unit).amax((1, 2))

    # Has it converged? Points that the box has clipped to one corner are level without that.
    extent = length((reach - 2 * eps * fittest.abs()).clamp(min=0))
    distinct = (fittest != better_half[:, -1:]).flatten(1).any(1)
    level = distinct & ((spread <= rounding) | (least == median))
    stalls = (run.stalls + 1) * (median >= run.best_median)
    stalled, tight = stalls > _PATIENCE, extent <= eps**0.5
    only_rounding = tight | (spread <= eps * (tally.lucky - least))
    converged = (extent <= step.tol * step.tol) | level | (stalled & only_rounding)
    # Next to a constraint, the median may be infeasible and say nothing about noise.
    noise = torch.where(converged & (spread <= 1000 * least.abs()), 10 * spread + rounding, 0)

    # How does it compare with the best run?
    lag, margin = least - best.cost, noise + best.noise
    ahead = lag < -margin
    # If the way to the best point was a long valley, a follower needs as long.
    horizon = tally.slowest.clamp(min=rules.horizon)
    hopeless = rules.horizon * spread + horizon * (run.median - median).abs() < lag - margin
    # Each run that ended elsewhere hints at smaller basins, and a cusp may hide any number.
    radius = (rules.radius * _trust(step) / (1 + tally.differed) ** 2).maximum(step.tol)
    smooth = best.noise <= 100 * eps * (best.cost.abs() + tally.lucky - best.cost)
    returned = smooth & ~ahead & (length(better_half - best.found_by.mean) < radius)
    if rules.refines:
        returned = returned & best.settled
    # A level stretch that random points reach as well is a plateau, not a minimum.
    arrived = converged & (lag <= margin) & (tight | (least < tally.ordinary))
    over = converged | stalled | hopeless | returned

    # A run that was resumed inherits the votes for the point at which it was interrupted.
    ended = over | interrupted
    leads = ended & ahead
    distance = length(fittest - best.found_by.mean)
    moved = leads & (best.settled | (distance > _SAME_BASIN))
    agrees = returned | arrived
    if not rules.refines:  # Having found a new basin, it leaves the rest to a later run.
        agrees = agrees | (leads & ~over & (extent < rules.radius))
    differs = over & ~agrees
    finding = Best(distribution._replace(mean=fittest), least, noise, best.settled)
    best = where_trials(ended & (lag < 0), finding, best)
    tally = tally._replace(
        slowest=tally.slowest.maximum(run.age * leads),
        best=best._replace(settled=torch.where(leads, arrived, best.settled | arrived)),
        agreed=tally.agreed * ~moved + rules.votes * agrees,
        differed=tally.differed + tally.agreed * moved + rules.votes * differs,
    )
    return over, Run(median, median.minimum(run.best_median), stalls, run.age + 1), tally
