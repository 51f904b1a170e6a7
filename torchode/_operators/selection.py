"""Choosing survivors from a population and as many challengers."""

import torch
from torch import Tensor


def match_for_union(cost: Tensor, challenger_cost: Tensor) -> Tensor:
    """Give each individual a challenger, such that the duels leave the Np fittest of the union.

    The best challenger meets the worst individual, the second best the second worst, and so on.
    Survivors thus keep their places, and whatever a method holds for them. All are (trials, Np).
    """
    worst_first = cost.argsort(dim=1, descending=True, stable=True)
    best_first = challenger_cost.argsort(dim=1, stable=True)
    return torch.empty_like(best_first).scatter(1, worst_first, best_first)
