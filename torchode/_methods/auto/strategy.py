"""An evolution strategy that learns the shape of its normal distribution, with opposite points.

The rates and weights are those of CMA-ES with negative weights (Hansen 2016, "The CMA evolution
strategy: a tutorial"). As in Beyer and Sendhoff (2017), "Simplify your covariance matrix adaptation
evolution strategy", it updates a square root of the covariance, so nothing is ever decomposed.
Each point comes with its opposite in the mean, 2 M - x.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._operators.products import column_sums, matrix_product
from torchode._operators.selection import ranking
from torchode._step import Step

_MOST_CORRELATED = 100  # Above this D, only the scale of each coordinate is learnt.
_WIDEST = 0.5  # The greatest step size, as a share of the box.
_MARGIN = 2.0  # Standard deviations by which the mean may leave the box.
_PENALTY = 1000.0  # A point 3% of the box outside it falls from the first rank to the last.


class Distribution(NamedTuple):
    """Points are `mean + width of the box * sigma * z @ shape`, for standard normal z."""

    mean: Tensor  # (trials, runs, 1, D)
    sigma: Tensor  # (trials, runs, 1, 1)
    shape: Tensor  # (trials, runs, D, D), or its diagonal (..., 1, D); columns have mean square 1
    path: Tensor  # (trials, runs, 1, D): a fading sum of the mean's moves in z
    wait: Tensor  # (trials, runs, 1, 1): evaluations to go before correlations are learnt too


class Rates(NamedTuple):
    """What follows from the population's size. As tensors, they let one graph serve all sizes."""

    weights: Tensor  # (trials, 1, Np): by rank; positive for the better half, then negative
    path: Tensor  # (trials, 1, 1, 1), as are the others
    sigma: Tensor
    rank_one: Tensor
    rank_mu: Tensor
    speedup: Tensor  # Of the scales of single coordinates, over the last two.


class StrategyState(NamedTuple):
    """Several runs for each trial, which know nothing of each other."""

    x: Tensor  # (trials, runs * Np, D): the last points
    cost: Tensor  # (trials, runs * Np)
    z: Tensor  # (trials, runs, pairs, D): the draws behind them, one for a point and its opposite
    y: Tensor  # (trials, runs, pairs, D): z @ shape
    distribution: Distribution
    rates: Rates


def round_distribution(mean: Tensor, sigma: Tensor) -> Distribution:
    """One that has learnt nothing yet, for means (trials, runs, D) and sigma (trials, runs, 1)."""
    dim, mean, sigma = mean.shape[2], mean.unsqueeze(2), sigma.unsqueeze(2)
    shape = torch.ones_like(mean)
    if dim <= _MOST_CORRELATED:
        shape = torch.diag_embed(shape.squeeze(2))
    # The wait is about a fifteenth of the time that learning correlations takes.
    wait = torch.zeros_like(sigma) + 2 * dim * dim
    return Distribution(mean, sigma, shape, torch.zeros_like(mean), wait)


def start(distribution: Distribution, size: int) -> StrategyState:
    """A state in which each run will offer `size` points."""
    mean = distribution.mean
    trials, runs, _, dim = mean.shape
    weights, *rates = _rates(size, dim)
    z = mean.new_zeros(trials, runs, math.ceil(size / 2), dim)
    return StrategyState(
        x=mean.repeat(1, 1, size, 1).flatten(1, 2),
        cost=mean.new_full((trials, runs * size), torch.inf),
        z=z,
        y=torch.zeros_like(z),
        distribution=distribution,
        rates=Rates(
            mean.new_tensor(weights).repeat(trials, 1, 1),
            *(mean.new_full((trials, 1, 1, 1), rate) for rate in rates),
        ),
    )


@functools.lru_cache(maxsize=256)
def _rates(size: int, dim: int) -> tuple[list[float], float, float, float, float, float]:
    raw = [math.log((size + 1) / 2 / rank) for rank in range(1, size + 1)]
    good, bad = [w for w in raw if w > 0], [-w for w in raw if w <= 0]
    mu, mu_bad = (sum(part) ** 2 / sum(w * w for w in part) for part in (good, bad))
    path = (mu + 2) / (dim + mu + 5)
    damping = 1 + path + 2 * max(0, math.sqrt((mu - 1) / (dim + 1)) - 1)
    rank_one = 2 / ((dim + 1.3) ** 2 + mu)
    rank_mu = min(1 - rank_one, 2 * (mu - 1.75 + 1 / mu) / ((dim + 2) ** 2 + mu))
    negative = min(1 + rank_one / rank_mu, 1 + 2 * mu_bad / (mu + 2))
    up, down = 1 / sum(good), -negative / sum(bad)
    weights = [w * up for w in good] + [w * down for w in bad]
    speedup = min((dim + 2) / 3, 1 / (rank_one + rank_mu)) - (dim <= _MOST_CORRELATED)
    return weights, path, path / damping, rank_one, rank_mu, speedup


def deviation(distribution: Distribution, step: Step) -> Tensor:
    """The standard deviation of each coordinate: (trials, runs, 1, D)."""
    return _variances(distribution.shape).sqrt() * distribution.sigma * _width(step)


def ask(state: StrategyState, step: Step) -> tuple[Tensor, StrategyState]:
    """Points that may lie outside the box: the engine clips them."""
    _, runs, pairs, dim = state.z.shape
    z = step.random.normal("strategy", runs * pairs, dim).view_as(state.z)
    y = _transform(z, state.distribution.shape)
    away = y * (state.distribution.sigma * _width(step))
    x = state.distribution.mean + torch.cat([away, -away], 2)[:, :, : state.rates.weights.shape[2]]
    x = x.flatten(1, 2)
    return x, state._replace(x=x, z=z, y=y)


def tell(state: StrategyState, points: Tensor, cost: Tensor, step: Step) -> StrategyState:
    """Move and reshape the distributions towards the better points."""
    old, rates, z, width = state.distribution, state.rates, state.z, _width(step)
    (_, _, pairs, dim), tiny = z.shape, torch.finfo(z.dtype).tiny
    weights = _weights_by_rank(state, points, cost, step)
    # Opposites pull the mean against each other, but say the same about the shape.
    both = torch.nn.functional.pad(weights, (0, 2 * pairs - weights.shape[2]))
    good, bad = both.clamp(min=0), both.clamp(max=0)
    pull = (good[..., :pairs] - good[..., pairs:]).unsqueeze(2)
    stretch = (bad[..., :pairs] + bad[..., pairs:]) * dim / (z * z).sum(3).clamp(min=tiny)
    stretch = stretch + good[..., :pairs] + good[..., pairs:]
    move = _product(pull, z)
    mean = old.mean + _product(pull, state.y) * (old.sigma * width)

    # Scaled so that the path is standard normal if selection is blind.
    pull_squared = (pull * pull).sum(3, keepdim=True).clamp(min=tiny)
    renewal = (rates.path * (2 - rates.path) / pull_squared).sqrt()
    path = (1 - rates.path) * old.path + renewal * move
    blind_length = dim**0.5 * (1 - 1 / (4 * dim) + 1 / (21 * dim * dim))
    excess = (path * path).sum(3, keepdim=True).sqrt() / blind_length - 1
    sigma = old.sigma * (rates.sigma * excess).clamp(max=1).exp()

    shape = _reshaped(state, path, stretch.unsqueeze(3), weights.sum(2)[..., None, None])
    variances = _variances(shape)
    norm = variances.mean(3, keepdim=True).sqrt()
    sigma = (sigma * norm).clamp(tiny, _WIDEST)

    # From just outside the box, nearly all points land exactly on an active bound.
    inside = step.clip(mean.squeeze(2)).unsqueeze(2)
    margin = variances.sqrt() * (_MARGIN * sigma / norm) * width
    mean = mean.clamp(inside - margin, inside + margin)
    new = Distribution(mean, sigma, shape / norm, path, old.wait - weights.shape[2])
    return state._replace(x=points, cost=cost, distribution=new)


def _reshaped(state: StrategyState, path: Tensor, stretch: Tensor, total: Tensor) -> Tensor:
    """The shape, stretched along the path and along each pair by its weight (..., pairs, 1)."""
    shape, rates, dim = state.distribution.shape, state.rates, path.shape[3]
    directions = torch.cat([state.z, path], 2)
    weighted = torch.cat([state.z * (rates.rank_mu * stretch), path * rates.rank_one], 2)
    fading = rates.rank_one + rates.rank_mu * total
    # D scales can be learnt much faster than D^2 correlations (Ros and Hansen 2008).
    growth = rates.speedup * (_sums(weighted * directions) - fading) / 2
    if dim > _MOST_CORRELATED:
        return shape * growth.exp()
    # That would upset correlations, so it fades as they appear (after Akimoto and Hansen 2020).
    diagonal = shape.diagonal(dim1=2, dim2=3).unsqueeze(2)
    uncorrelated = (diagonal * diagonal / _variances(shape)).nan_to_num(0.0).mean(3, keepdim=True)
    growth = growth * (uncorrelated.log() * (20 + dim)).exp()
    learnt = _product(weighted.mT, torch.cat([state.y, _transform(path, shape)], 2))
    change = (learnt - fading * shape) * (state.distribution.wait <= 0)
    return (shape + change / 2) * growth.exp()


def _weights_by_rank(state: StrategyState, points: Tensor, cost: Tensor, step: Step) -> Tensor:
    """Each point's weight: (trials, runs, Np). The penalty keeps the bounds from attracting."""
    by_rank = state.rates.weights
    size = by_rank.shape[2]
    outside = (state.x - points) / (step.upper - step.lower).clamp(min=torch.finfo(cost.dtype).tiny)
    cost = cost.reshape(-1, size)
    rank = torch.searchsorted(cost.gather(1, ranking(cost)), cost)  # Equal for ties.
    order = ranking(rank + (outside * outside).sum(2).view_as(cost) * (_PENALTY * size))
    order = order.view(len(by_rank), -1, size)
    return torch.empty_like(order, dtype=cost.dtype).scatter(2, order, by_rank.expand_as(order))


def _width(step: Step) -> Tensor:
    return (step.upper - step.lower).unsqueeze(1)


def _product(a: Tensor, b: Tensor) -> Tensor:
    return matrix_product(a.flatten(0, 1), b.flatten(0, 1)).view(*a.shape[:3], b.shape[3])


def _sums(rows: Tensor) -> Tensor:
    return column_sums(rows.flatten(0, 1)).view(*rows.shape[:2], 1, rows.shape[3])


def _transform(z: Tensor, shape: Tensor) -> Tensor:
    return z * shape if shape.shape[2] == 1 else _product(z, shape)


def _variances(shape: Tensor) -> Tensor:
    return _sums(shape * shape)
