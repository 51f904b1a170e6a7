"""Where a walker that has found its minimum starts its next descent."""

import math

import torch
from torch import Tensor

from torchode._methods.base import Population
from torchode._operators.crossover import binomial, exponential
from torchode._operators.population import between, centroid, extent, take
from torchode._step import Step

P = dict(
    hop=0.3,
    part=0.2,
    de=0.25,
    mean=0.2,
    opp=0.0,
    mm=0.0,
    lo=0.02,
    hi=0.2,
    few=4,
    bias=2,
    first=0.05,
    size=16,
    pat=10,
    grow=8,
    any=0.05,
    cr=0.5,
)


def next_starts(minima: Population, count: int, step: Step) -> tuple[Tensor, Tensor]:
    """Starts (trials, count, D), and which of them are independent of the `minima`, fittest first."""
    random, dim, width = step.random, minima.x.shape[2], step.upper - step.lower
    known = (minima.cost < torch.inf).sum(1).view(-1, 1, 1)
    move, reach, F, *ranks = random.uniform("move", count, 6).unsqueeze(3).unbind(2)
    parent, a, b = (
        take(minima.x, (share * known).long().squeeze(2))
        for share in (ranks[0] ** P["bias"], ranks[1], ranks[2])
    )
    share = random.uniform("restart", count, dim)
    anywhere = between(step.lower, step.upper, share)
    size = P["lo"] * (math.log(P["hi"] / P["lo"]) * reach).exp() * width
    if step.integer is not None:
        size = torch.where(step.integer, size.clamp(min=1), size)
    hop = parent + size * (2 * share - 1)
    weights = torch.arange(minima.x.shape[1], device=known.device).view(1, -1, 1) < known * 1
    mean = centroid(minima.x * weights) * minima.x.shape[1] / known.clamp(min=1)
    low, high = extent(torch.where(weights, minima.x, minima.x[:, :1]))
    F = torch.where(F < 0.5, 0.5, 1.0).to(F.dtype)
    moves = [
        (P["hop"], hop),
        (P["part"], exponential(parent, anywhere, torch.full_like(F, 0.7), random)),
        (P["de"], binomial(parent, parent + F * (a - b), reach.sqrt(), random)),
        (P["mean"], mean + reach * reach * (a - b)),
        (P["opp"], 2 * mean - parent),
        (P["mm"], low + high - parent),
    ]
    x, limit, total = anywhere, 0.0, sum(m[0] for m in moves) + P["any"]
    for weight, moved in moves:
        x = torch.where(move >= limit, moved, x)
        limit += weight / total
    independent = (move >= limit) | (known < P["few"])
    return step.clip(torch.where(independent, anywhere, x)), independent
