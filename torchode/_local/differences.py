"""Slopes from values alone: each walker's point, and beside it one more for each coordinate."""

import torch
from torch import Tensor

from torchode._local.descent import Descent, Region

MOST_COORDINATES = 2000  # A stencil holds D squared numbers.


def check_size(dim: int) -> None:
    if dim > MOST_COORDINATES:
        raise ValueError(
            f"the functions have no gradients, and differences serve up to {MOST_COORDINATES:,} "
            f"coordinates, not {dim:,}; write them in differentiable torch operations, or use the "
            "default method without a polish"
        )


def spacing(descent: Descent, x: Tensor, region: Region) -> Tensor:
    """How far from x (trials, walkers, D) to probe each coordinate, without leaving the bounds."""
    eps = torch.finfo(x.dtype).eps
    # It is short, since its bias hides the floor of a narrow valley, and it shrinks with the steps
    # for the last digits of a minimum; but never so far that rounding would drown it.
    share = (1e-3 * descent.radius).clamp(max=eps**0.63)
    if descent.multipliers is None:
        noise = eps * descent.here.value.abs().nan_to_num(0, 0, 0)
        least = (4 * noise / descent.curvature.diagonal).sqrt().nan_to_num(0)
        share = torch.maximum(share, least.clamp(max=eps ** (1 / 3)))
    else:
        share = torch.full_like(share, eps**0.5)
    distance = torch.maximum(share * region.scale, 64 * eps * x.abs())
    return torch.where(x + distance > region.upper, -distance, distance)


def stencil(x: Tensor, offsets: Tensor) -> Tensor:
    """Points (trials, walkers * (1 + D), D): each of x, then the same with one offset at a time."""
    return torch.cat([x.unsqueeze(2), x.unsqueeze(2) + torch.diag_embed(offsets)], 2).flatten(1, 2)


def slopes(values: Tensor, offsets: Tensor) -> Tensor:
    """Values (trials, walkers, 1 + D, m) at a stencil -> slopes (trials, walkers, m, D)."""
    return (values[:, :, 1:] - values[:, :, :1]).mT / offsets.unsqueeze(2)
