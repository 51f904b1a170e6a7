"""Slopes from values alone: each walker's point, and beside it one more for each coordinate."""

import torch
from torch import Tensor

from torchode._local.curvature import dot
from torchode._local.descent import Descent, Region
from torchode._local.noise import NoiseModel

MOST_COORDINATES = 2000  # A stencil holds D squared numbers.

# All are tuned.
_INTERVAL_FACTOR = 4.0  # Above the optimal 1.7, since most of the bias is taken out again.
WIDEST = 0.03  # A wider one sees more through noise, and less of a narrow basin.
_SHARE_OF_RADIUS = 1e-3  # So that the interval shrinks for the last digits of a minimum at 0.
_AMPLE = 30.0  # Times the best interval for one rounding error, since a formula makes many.
_USUAL_POWER = 0.63  # Of eps. Below its root, as bias hides the floor of a narrow valley.


def check_size(dim: int) -> None:
    if dim > MOST_COORDINATES:
        raise ValueError(
            f"the functions have no gradients, and differences serve up to {MOST_COORDINATES:,} "
            f"coordinates, not {dim:,}; write them in differentiable torch operations, or use the "
            "default method without a polish"
        )


def intervals(descent: Descent, noise: NoiseModel, region: Region) -> Tensor:
    """How far to step in each coordinate, as shares of the scale: (trials, walkers, D).

    The error of a forward difference is least at a multiple of sqrt(noise / curvature): Moré and
    Wild (2012), "Estimating derivatives of noisy simulations", ACM Trans. Math. Softw. 38.
    """
    value, curvature = descent.here.value, descent.curvature.diagonal
    eps = torch.finfo(value.dtype).eps
    if descent.multipliers is None:
        if_exact = _for_exact_values(descent, region)
    else:  # The constraints' slopes count too, and their curvatures are unknown.
        if_exact = torch.full_like(curvature, eps**0.5)
    if not noise.may_be_noisy:
        return if_exact
    # Until a descent has a value and a curvature, the size at the last estimate stands for both.
    started = value < torch.inf
    level = noise.at(torch.where(started, value, noise.measured_at))
    curvature = torch.where(started, curvature, noise.measured_at)
    if_noisy = _INTERVAL_FACTOR * (level / curvature).sqrt().nan_to_num(0)
    return torch.maximum(if_exact, if_noisy.clamp(max=WIDEST))


def _for_exact_values(descent: Descent, region: Region) -> Tensor:
    """Short, for little bias; but never so short that rounding would drown the difference."""
    (x, value, gradient, *_), curvature = descent.here, descent.curvature.diagonal
    eps = torch.finfo(value.dtype).eps
    of_value = eps * value.abs().nan_to_num(0, 0, 0)
    least = (4 * of_value / curvature).sqrt().nan_to_num(0).clamp(max=eps ** (1 / 3))
    # Near a minimum of 0, the rounding of x counts for more than that of the value.
    of_x = eps * dot(gradient.abs(), x.abs() / region.scale)
    ample = _AMPLE * ((of_value + of_x) / curvature).sqrt().where(value.isfinite(), torch.inf)
    usual = (_SHARE_OF_RADIUS * descent.radius).clamp(max=eps**_USUAL_POWER)
    return torch.maximum(least, torch.minimum(usual, ample.nan_to_num(torch.inf)))


def offsets(intervals: Tensor, x: Tensor, region: Region) -> Tensor:
    """The intervals as distances that x can resolve, and that do not leave the bounds."""
    distance = torch.maximum(intervals * region.scale, 64 * torch.finfo(x.dtype).eps * x.abs())
    return torch.where(x + distance > region.upper, -distance, distance)


def stencil(x: Tensor, offsets: Tensor) -> Tensor:
    """Points (trials, walkers, 1 + D, D): each of x, then the same with one offset at a time."""
    return torch.cat([x.unsqueeze(2), x.unsqueeze(2) + torch.diag_embed(offsets)], 2)


def slopes(values: Tensor, offsets: Tensor) -> Tensor:
    """Values (trials, walkers, 1 + D, m) at a stencil -> slopes (trials, walkers, m, D)."""
    return (values[:, :, 1:] - values[:, :, :1]).mT / offsets.unsqueeze(2)
