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
from torchode._step import Step

_MOST_CORRELATED = 100  # Above this D, only the scale of each coordinate is learnt.
_POINTS_PER_DRAW = 2  # A point and its opposite. With 1, all points are independent.
_WIDEST = 0.5  # The greatest step size, as a share of the box.
_MARGIN = 2.0  # Standard deviations by which the mean may leave the box.
_PENALTY = 1000.0  # A point 3% of the box outside it falls from the first rank to the last.


class Distribution(NamedTuple):
    """Points are `mean + width of the box * sigma * z @ shape`, for standard normal z."""

    mean: Tensor  # (trials, 1, D)
    sigma: Tensor  # (trials, 1, 1)
    shape: Tensor  # (trials, D, D), or its diagonal (trials, 1, D); columns have mean square 1
    path: Tensor  # (trials, 1, D): a fading sum of the mean's moves in z
    wait: Tensor  # (trials, 1, 1): evaluations to go before correlations are learnt too


class Rates(NamedTuple):
    """What follows from the population's size. As tensors, they let one graph serve all sizes."""

    weights: Tensor  # (trials, Np): by rank; positive for the better half, then negative
    path: Tensor  # (trials, 1, 1), as are the others
    sigma: Tensor
    rank_one: Tensor
    rank_mu: Tensor
    speedup: Tensor  # Of the scales of single coordinates, over the last two.


class StrategyState(NamedTuple):
    x: Tensor  # (trials, Np, D): the last points
    cost: Tensor  # (trials, Np)
    z: Tensor  # (trials, pairs, D): the draws behind them, one for a point and its opposite
    y: Tensor  # (trials, pairs, D): z @ shape
    distribution: Distribution
    rates: Rates


def round_distribution(mean: Tensor, sigma: Tensor) -> Distribution:
    """A distribution that has learnt nothing yet."""
    trials, _, dim = mean.shape
    shape = torch.ones_like(mean)
    if dim <= _MOST_CORRELATED:
        shape = torch.eye(dim, dtype=mean.dtype, device=mean.device).repeat(trials, 1, 1)
    # The wait is about a fifteenth of the time that learning correlations takes.
    wait = torch.full_like(sigma, 2 * dim * dim)
    return Distribution(mean, sigma, shape, torch.zeros_like(mean), wait)


def start(distribution: Distribution, size: int) -> StrategyState:
    """A state that will offer `size` points."""
    mean = distribution.mean
    trials, _, dim = mean.shape
    weights, *rates = _rates(max(size, 4), dim)
    z = mean.new_zeros(trials, math.ceil(size / _POINTS_PER_DRAW), dim)
    return StrategyState(
        x=mean.repeat(1, size, 1),
        cost=mean.new_full((trials, size), torch.inf),
        z=z,
        y=torch.zeros_like(z),
        distribution=distribution,
        rates=Rates(
            mean.new_tensor(weights[:size]).repeat(trials, 1),
            *(torch.full_like(distribution.sigma, rate) for rate in rates),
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
    """The standard deviation of each coordinate: (trials, 1, D)."""
    return _variances(distribution.shape).sqrt() * distribution.sigma * (step.upper - step.lower)


def ask(state: StrategyState, step: Step) -> tuple[Tensor, StrategyState]:
    """Points that may lie outside the box: the engine clips them."""
    _, pairs, dim = state.z.shape
    z = step.random.normal("strategy", pairs, dim)
    y = _transform(z, state.distribution.shape)
    pair, sign = _pairing(state.cost)
    scale = state.distribution.sigma * (step.upper - step.lower)
    x = state.distribution.mean + (y * scale).index_select(1, pair) * sign.unsqueeze(-1)
    return x, state._replace(x=x, z=z, y=y)


def tell(state: StrategyState, points: Tensor, cost: Tensor, step: Step) -> StrategyState:
    """Move and reshape the distribution towards the better points."""
    old, rates, z = state.distribution, state.rates, state.z
    dim, tiny = z.shape[-1], torch.finfo(z.dtype).tiny
    weights = _weights_by_rank(state, points, cost, step)
    good, bad = weights.clamp(min=0), weights.clamp(max=0)
    pair, sign = _pairing(cost)

    def by_pair(values: Tensor) -> Tensor:
        return torch.zeros_like(z[..., 0]).index_add(1, pair, values)

    # Opposites pull the mean against each other, but say the same about the shape.
    pull = by_pair(good * sign)
    stretch = by_pair(good) + by_pair(bad) * dim / (z * z).sum(-1).clamp(min=tiny)
    move = column_sums(pull.unsqueeze(-1) * z)
    mean = old.mean + _transform(move, old.shape) * old.sigma * (step.upper - step.lower)

    # Scaled so that the path is standard normal if selection is blind.
    pull_squared = (pull * pull).sum(1).view(-1, 1, 1).clamp(min=tiny)
    path = (1 - rates.path) * old.path + (
        rates.path * (2 - rates.path) / pull_squared
    ).sqrt() * move
    blind_length = dim**0.5 * (1 - 1 / (4 * dim) + 1 / (21 * dim * dim))
    excess = (path * path).sum(-1, keepdim=True).sqrt() / blind_length - 1
    sigma = old.sigma * (rates.sigma * excess).clamp(max=1).exp()

    shape = _reshaped(state, path, stretch.unsqueeze(-1), weights.sum(1).view(-1, 1, 1))
    norm = _variances(shape).mean(-1, keepdim=True).sqrt()
    sigma = (sigma * norm).clamp(tiny, _WIDEST)
    new = Distribution(mean, sigma, shape / norm, path, old.wait - cost.shape[1])

    # From just outside the box, nearly all points land exactly on an active bound.
    inside, margin = step.clip(mean), _MARGIN * deviation(new, step)
    new = new._replace(mean=mean.clamp(inside - margin, inside + margin))
    return state._replace(x=points, cost=cost, distribution=new)


def _reshaped(state: StrategyState, path: Tensor, stretch: Tensor, total: Tensor) -> Tensor:
    """The shape, stretched along the path and along each pair by its weight (trials, pairs, 1)."""
    shape, rates, dim = state.distribution.shape, state.rates, path.shape[-1]
    directions = torch.cat([state.z, path], 1)
    weighted = directions * torch.cat([rates.rank_mu * stretch, rates.rank_one], 1)
    fading = rates.rank_one + rates.rank_mu * total
    # D scales can be learnt much faster than D^2 correlations (Ros and Hansen 2008).
    growth = rates.speedup * (column_sums(weighted * directions) - fading) / 2
    if dim > _MOST_CORRELATED:
        return shape * growth.exp()
    # That would upset correlations, so it fades as they appear (after Akimoto and Hansen 2020).
    diagonal = shape.diagonal(dim1=1, dim2=2).unsqueeze(1)
    uncorrelated = (diagonal * diagonal / _variances(shape)).nan_to_num(0.0).mean(-1, keepdim=True)
    growth = growth * (uncorrelated.log() * (20 + dim)).exp()
    learnt = matrix_product(weighted.mT, torch.cat([state.y, _transform(path, shape)], 1))
    change = (learnt - fading * shape) * (state.distribution.wait <= 0)
    return (shape + change / 2) * growth.exp()


def _weights_by_rank(state: StrategyState, points: Tensor, cost: Tensor, step: Step) -> Tensor:
    """Each point's weight: (trials, Np). The penalty keeps the box's faces from attracting."""
    size = cost.shape[1]
    width = (step.upper - step.lower).clamp(min=torch.finfo(cost.dtype).tiny)
    outside = (state.x - points) / width
    rank = torch.searchsorted(cost.sort(dim=1).values, cost.contiguous())  # Equal for ties.
    order = (rank + (outside * outside).sum(-1) * (_PENALTY * size)).argsort(dim=1, stable=True)
    return torch.zeros_like(cost).scatter(1, order, state.rates.weights)


def _pairing(cost: Tensor) -> tuple[Tensor, Tensor]:
    """For each of Np points, the number of its draw and the sign that it gives it."""
    point = torch.arange(cost.shape[1], device=cost.device)
    return point // _POINTS_PER_DRAW, (1 - 2 * (point % _POINTS_PER_DRAW)).to(cost.dtype)


def _transform(z: Tensor, shape: Tensor) -> Tensor:
    return z * shape if shape.shape[1] == 1 else matrix_product(z, shape)


def _variances(shape: Tensor) -> Tensor:
    return column_sums(shape * shape)
