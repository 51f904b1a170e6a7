"""Levenberg-Marquardt steps within a box, for many least-squares problems at once.

The damping follows Nielsen (1999), "Damping parameter in Marquardt's method". A step is
`propose`, an evaluation by the caller, and `accept`. Nothing here waits for the device.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._operators.products import matrix_product, solve

_FIRST_DAMPING = 3e-3
_FASTEST_RELIEF = 0.1  # The factor on the damping after a step that did all that it promised.
_GEOMETRIC_REACH = 3.0  # E-folds that count as the width of a geometric coordinate.
_LINEAR_STIFFNESS = 1e-3  # The quadratic is exact in a linear coordinate, which needs no brake.
_PINNED = 1e20  # On the diagonal, this decides a coordinate's step whatever the others do.


class Region(NamedTuple):
    """Where the walkers may go. Each field is (walkers or 1, D)."""

    lower: Tensor
    upper: Tensor
    geometric: Tensor | None  # Coordinates of one sign that move by factors, if there are any.
    linear: Tensor  # Coordinates in which the residuals are linear.


class Quadratic(NamedTuple):
    """The cost near a point: cost + 2 gradient . step + step . curvature . step."""

    cost: Tensor  # (walkers,): infinite where anything is not finite
    gradient: Tensor  # (walkers, D): J' r
    curvature: Tensor  # (walkers, D, D): J' J


class Walkers(NamedTuple):
    """The best point of each descent so far."""

    x: Tensor  # (walkers, D)
    cost: Tensor
    gradient: Tensor
    curvature: Tensor
    damping: Tensor  # (walkers,)
    growth: Tensor  # (walkers,): the factor on the damping if the next step fails


class Proposal(NamedTuple):
    x: Tensor  # (walkers, D): within the region
    promise: Tensor  # (walkers,): the fall in cost that the quadratic predicts at `x`
    hope: Tensor  # (walkers,): the same if no new bound were in the way; 0 at a minimum


def begin(x: Tensor, there: Quadratic, damping: float = _FIRST_DAMPING) -> Walkers:
    cost = there.cost
    return Walkers(x, *there, torch.full_like(cost, damping), torch.full_like(cost, 4.0))


def propose(walkers: Walkers, region: Region) -> Proposal:
    """The damped step. A coordinate that meets a bound stays there, and the others adapt."""
    x, lower, upper = walkers.x, region.lower, region.upper
    tiny = torch.finfo(x.dtype).tiny
    # Marquardt's scale alone would let a coordinate that has no effect leap across the box.
    brake = (walkers.cost.sqrt()[:, None] / reach(x, region).clamp(min=tiny)).square()
    scale = (walkers.curvature.diagonal(dim1=1, dim2=2) + brake + tiny).rsqrt()
    curvature = walkers.curvature * scale[:, :, None] * scale[:, None]
    downhill = -walkers.gradient * scale
    damping = walkers.damping[:, None] * torch.where(region.linear, _LINEAR_STIFFNESS, 1.0).to(x)

    def step_with(pinned: Tensor, sides: Tensor) -> Tensor:
        matrix = curvature.clone()
        matrix.diagonal(dim1=1, dim2=2).add_(damping.masked_fill(pinned, _PINNED))
        return solve(matrix, sides[..., None])[..., 0]

    held = ((x <= lower) & (downhill <= 0)) | ((x >= upper) & (downhill >= 0))
    downhill = downhill.masked_fill(held, 0)
    step = step_with(held, downhill).masked_fill(held, 0)
    hope = (step * (downhill + damping * step)).sum(1)

    free = _moved(x, step * scale, region)
    stopped = free.clamp(lower, upper)
    pinned = held | (stopped != free)
    to_bound = (_distance(x, stopped, region) / scale).masked_fill(held, 0)
    step = step_with(pinned, torch.where(pinned, _PINNED * to_bound, downhill))
    new = torch.where(pinned, stopped, _moved(x, step * scale, region).clamp(lower, upper))
    bend = matrix_product(step[:, None], curvature)[:, 0]
    promise = (step * (2 * downhill - bend)).sum(1)
    return Proposal(torch.where(new.isnan(), x, new), promise, hope)


def accept(walkers: Walkers, proposal: Proposal, there: Quadratic) -> Walkers:
    """Move where the cost fell, and damp by how well the quadratic foretold it."""
    better = there.cost < walkers.cost
    kept = 2 * ((walkers.cost - there.cost) / proposal.promise).nan_to_num().clamp(0, 1) - 1
    factor = torch.where(better, (1 - kept**3).clamp(min=_FASTEST_RELIEF), walkers.growth)
    eps = torch.finfo(factor.dtype).eps
    return Walkers(
        torch.where(better[:, None], proposal.x, walkers.x),
        torch.where(better, there.cost, walkers.cost),
        torch.where(better[:, None], there.gradient, walkers.gradient),
        torch.where(better[:, None, None], there.curvature, walkers.curvature),
        (walkers.damping * factor).clamp(4 * eps, _PINNED),
        torch.where(better, 4.0, 2 * walkers.growth),
    )


def reach(x: Tensor, region: Region) -> Tensor:
    """The length of a long step from `x` in each coordinate: (walkers or 1, D)."""
    width = region.upper - region.lower
    if region.geometric is None:
        return width
    return torch.where(region.geometric, _GEOMETRIC_REACH * x.abs(), width)


def _moved(x: Tensor, step: Tensor, region: Region) -> Tensor:
    if region.geometric is None:
        return x + step
    return torch.where(region.geometric, x * (step / _nonzero(x, region)).exp(), x + step)


def _distance(x: Tensor, to: Tensor, region: Region) -> Tensor:
    """The step that `_moved` turns into `to`."""
    if region.geometric is None:
        return to - x
    ratio = _nonzero(to, region) / _nonzero(x, region)
    return torch.where(region.geometric, x * ratio.log(), to - x)


def _nonzero(x: Tensor, region: Region) -> Tensor:
    """Ones in place of the other coordinates: exp and log are slow on what they cannot take."""
    assert region.geometric is not None
    return torch.where(region.geometric, x, 1.0)
