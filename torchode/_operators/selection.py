"""Choosing survivors from a population and as many challengers."""

import torch
from torch import Tensor


def match_for_union(cost: Tensor, challenger_cost: Tensor) -> Tensor:
    """Give each individual a challenger, such that the duels leave the Np fittest of the union.

    The best challenger meets the worst individual, the second best the second worst, and so on.
    Survivors thus keep their places, and whatever a method holds for them. All are (trials, Np).
    """
    orders = torch.stack([-cost, challenger_cost], dim=1).argsort(dim=2, stable=True)
    worst_first, best_first = orders.unbind(1)
    return torch.empty_like(best_first).scatter(1, worst_first, best_first)
