"""The weights and learning rates of CMA-ES, which follow from the population's size and D.

Equation numbers are those of Hansen (2016), "The CMA evolution strategy: a tutorial".
"""

import functools
import math
from typing import NamedTuple

from torch import Tensor


class Rates(NamedTuple):
    """As tensors, they let one graph serve all sizes. Each is (trials, 1, 1, 1), but the first."""

    weights: Tensor  # (trials, 1, Np): by rank; positive for the better half, then negative
    c_sigma: Tensor  # Of the step size's path.
    d_sigma: Tensor  # The step size's damping.
    c_c: Tensor  # Of the covariance's path.
    c_1: Tensor  # Of the rank-one update.
    c_mu: Tensor  # Of the rank-mu update.
    diagonal_speedup: Tensor  # Of the single coordinates' scales, as a multiple of the last two.


def default_size(dim: int) -> int:
    """Equation 48."""
    return 4 + int(3 * math.log(dim))


def rates_for(size: int, mean: Tensor, *, full: bool, accelerated: bool) -> Rates:
    """For the trials of `mean` (trials, runs, 1, D), with a `full` matrix or only its diagonal."""
    trials, dim = mean.shape[0], mean.shape[3]
    weights, *rates = _defaults(size, dim)
    c_1, c_mu = rates[-2:]
    # D scales can be learnt much faster than D^2 correlations: Ros and Hansen (2008), "A simple
    # modification in CMA-ES achieving linear time and space complexity". A full matrix has made
    # one such update already.
    speedup = min((dim + 2) / 3, 1 / (c_1 + c_mu)) - full if accelerated or not full else 0.0
    return Rates(
        mean.new_tensor(weights).repeat(trials, 1, 1),
        *(mean.new_full((trials, 1, 1, 1), rate) for rate in (*rates, speedup)),
    )


def _effective_mass(weights: list[float]) -> float:
    return sum(weights) ** 2 / sum(weight * weight for weight in weights)


@functools.lru_cache(maxsize=256)
def _defaults(size: int, dim: int) -> tuple[list[float], float, float, float, float, float]:
    """Table 1."""
    raw = [math.log((size + 1) / 2 / rank) for rank in range(1, size + 1)]  # 49
    positive, negative = [w for w in raw if w > 0], [w for w in raw if w <= 0]
    mu_eff = _effective_mass(positive)

    c_sigma = (mu_eff + 2) / (dim + mu_eff + 5)  # 55
    d_sigma = 1 + c_sigma + 2 * max(0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1)
    c_c = (4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim)  # 56
    c_1 = 2 / ((dim + 1.3) ** 2 + mu_eff)  # 57
    # With the 1/4 that pycma adds, so that it stays above 0 in the smallest populations.
    c_mu = min(1 - c_1, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((dim + 2) ** 2 + mu_eff))  # 58

    without_decay = 1 + c_1 / c_mu  # 50
    moderate = 1 + 2 * _effective_mass(negative) / (mu_eff + 2)  # 51
    positive_definite = (1 - c_1 - c_mu) / (dim * c_mu)  # 52
    negative_sum = min(without_decay, moderate, positive_definite)
    weights = [w / sum(positive) for w in positive]  # 53
    weights += [negative_sum * w / -sum(negative) for w in negative]
    return weights, c_sigma, d_sigma, c_c, c_1, c_mu
