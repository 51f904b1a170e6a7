"""Folding a point's value and constraints into the one number that methods compare: its cost."""

import torch
from torch import Tensor

from torchode._operators.selection import nan_last


def total_violation(excess: Tensor | None) -> Tensor | None:
    """(trials, points, m) -> (trials, points). A constraint that is NaN counts as not met."""
    if excess is None:
        return None
    return excess.clamp(min=0).contiguous().sum(-1).nan_to_num(torch.inf, torch.inf)


def cost_of(values: Tensor, violation: Tensor | None) -> Tensor:
    """One number that ranks points: feasible by value, infeasible by violation, then NaN.

    Feasible values keep every bit up to 1e149 (1e17 in float32) and tie beyond. The range above
    holds the fourth root of the violation, which fits there whatever its size.
    """
    cost = nan_last(values)
    if violation is None:
        return cost
    scale = 2.0**767 if values.dtype == torch.float64 else 2.0**95
    feasible = cost.clamp(max=ceiling(values.dtype))
    ranked = torch.where(violation > 0, violation.sqrt().sqrt() * scale, feasible)
    return torch.where(cost == torch.inf, cost, ranked)


def ceiling(dtype: torch.dtype) -> float:
    """The greatest cost of a feasible point, where there are constraints."""
    return 2.0**497 if dtype == torch.float64 else 2.0**57
