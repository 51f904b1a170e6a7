"""Steps that follow constraints: sequential quadratic programming in a trust region.

Each step minimizes a quadratic model under the constraints' linear models (Nocedal and Wright
2006, chapter 18). An equality is the two sides of its band. Every constraint is measured by the
distance to its boundary, so their scales do not matter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._local.curvature import Dense, dot
from torchode._local.descent import GROWTH, Descent, Region, Sample, longest, moved
from torchode._local.quadratic import Program, solve_program

MOST_COORDINATES = 200  # A step costs D cubed, many times over.
_MARGIN = 8  # Rounding errors by which a step aims inside a boundary.
_LEAST_PRICE = 1e-3  # Of a violation, against the objective's slope over the same distance.
_DAMPED = 0.2  # The least share of its curvature that the matrix keeps along a step (Powell 1978).
_NOISE_FLOOR = 10.0  # Tuned, in standard deviations: the reduction that noise in slopes predicts.
_CONFLICT = 1e4  # A multiplier so much above the objective's slope means that no step is feasible.


class _Sizes(NamedTuple):
    """What the models at a walker's point are measured by."""

    slope: Tensor  # (trials, walkers, 1), as is the next: the objective's steepest
    curvature: Tensor  # The greatest along a coordinate.
    lengths: Tensor  # (trials, walkers, m), as are the rest: a constraint's steepest slope
    flat: Tensor  # It has no slope, so no step can mend it.
    margin: Tensor  # By which the boundary is moved inwards, so that the last point is feasible.


def propose(descent: Descent, region: Region) -> tuple[Tensor, Tensor, Tensor]:
    """The next step (trials, walkers, D), its predicted reduction, and the multipliers."""
    here, sizes = descent.here, _sizes(descent, region)
    excess, jacobian = _constraints(here)
    excess = excess + sizes.margin
    step, multipliers = _solve_subproblem(descent, excess, sizes, region)
    after = excess + (jacobian * step.unsqueeze(2)).sum(3)
    relief = _relief(excess, after, multipliers, sizes)
    return step, relief - dot(here.gradient, step), multipliers


def _solve_subproblem(
    descent: Descent, excess: Tensor, sizes: _Sizes, region: Region
) -> tuple[Tensor, Tensor]:
    """The step and the multipliers. It works in radii, so that its errors shrink with the steps."""
    here, radius = descent.here, descent.radius
    assert isinstance(descent.curvature, Dense)
    assert descent.multipliers is not None
    dim, floats = here.x.shape[2], torch.finfo(here.x.dtype)
    force = (sizes.slope + radius * sizes.curvature).clamp(min=floats.tiny)
    matrix = descent.curvature.matrix * (radius / force).unsqueeze(3)
    matrix.diagonal(dim1=2, dim2=3).mul_(1 + floats.eps**0.5)  # Rounding may spoil it.
    far = 2 * dim  # No step changes a row by half as much.
    room = (-excess / sizes.lengths / radius).clamp(-far, far).masked_fill(sizes.flat, far)
    to_bounds = torch.stack([region.upper - here.x, here.x - region.lower])
    up, down = (to_bounds / region.scale / radius).clamp(max=1)
    rows = _constraints(here)[1] / sizes.lengths.unsqueeze(3)
    parts = matrix, here.gradient / force, rows, torch.cat([room, up, down], 2)
    guess = descent.multipliers * sizes.lengths / force

    program = Program._make(part.flatten(0, 1) for part in parts)
    z, found = solve_program(program, guess.flatten(0, 1))
    step = z.view_as(here.x).clamp(-down, up) * radius * region.smooth
    multipliers = found.reshape(room.shape) * (room < far) * force / sizes.lengths
    return step.nan_to_num(0), multipliers.nan_to_num(0, 0, 0)


def advance(
    descent: Descent, there: Sample, predicted: Tensor, region: Region, noise: Tensor | None
) -> tuple[Descent, Tensor]:
    """Move to `there` if it is better, or else shrink the radius; and say who moved.

    `predicted` is the reduction that `propose` gave, and `noise` that of the values, if any.
    """
    here, multipliers, sizes = descent.here, descent.multipliers, _sizes(descent, region)
    assert multipliers is not None
    excess, excess_there = _constraints(here)[0], _constraints(there)[0]
    step, fall = (there.x - here.x) / region.scale * region.smooth, here.value - there.value
    size = longest(step)
    gain = fall + _relief(excess + sizes.margin, excess_there + sizes.margin, multipliers, sizes)

    # A good step along a curved boundary leaves it a little, which the next one mends.
    mended = fall + dot(multipliers, excess - excess_there)
    outside = (excess_there / sizes.lengths).amax(2, keepdim=True)
    close = outside < 0.2 * size
    consistent = _is_consistent(multipliers, size, sizes)
    follows = consistent & close & (mended > -0.1 * dot(here.gradient, step).clamp(max=0))

    fresh, usable = here.value == torch.inf, there.value < torch.inf
    taken = ((gain > 0) | follows | fresh) & usable
    telling = consistent & (taken | close) & ~fresh
    longer = torch.maximum(GROWTH * size, descent.radius / 10)
    shorter = size / 4
    radius = torch.where(taken, longer.where((gain > predicted / 4) | follows, size), shorter)
    if noise is not None:  # Where it hides the objective, steps go on only to become feasible.
        floor = _NOISE_FLOOR * noise
        in_noise = (predicted < floor) & (gain > -floor) & (noise > 0)
        taken, telling = taken | (in_noise & usable), telling & ~in_noise
        radius = torch.where(in_noise, torch.where(outside > 0, 4 * outside, shorter), radius)
    return descent._replace(
        here=moved(taken, there, here),
        curvature=_damped_update(descent, there, step, telling),
        radius=radius.clamp(max=1),
        gain=torch.where(taken, gain.abs(), descent.gain),
    ), taken


def _is_consistent(multipliers: Tensor, size: Tensor, sizes: _Sizes) -> Tensor:
    """Whether a step of that `size` could meet the constraints' linear models."""
    # In float32 the program's rows give more, so a conflict shows in smaller multipliers.
    most = min(_CONFLICT, torch.finfo(size.dtype).eps ** -0.5)
    force = sizes.slope + size * sizes.curvature
    return (multipliers * sizes.lengths).amax(2, keepdim=True) < most * force


def _damped_update(descent: Descent, there: Sample, step: Tensor, chosen: Tensor) -> Dense:
    """BFGS for the Hessian of the Lagrangian (Nocedal and Wright 2006, procedure 18.2)."""
    here, curvature = descent.here, descent.curvature
    assert isinstance(curvature, Dense)
    assert descent.multipliers is not None
    turns = _constraints(there)[1] - _constraints(here)[1]
    bend = (turns * descent.multipliers.unsqueeze(3)).mT.contiguous().sum(3)
    change, expected = there.gradient - here.gradient + bend, curvature.times(step)
    surprise = change - expected
    lost = -dot(step, surprise) / dot(step, expected)  # The share of the curvature along the step.
    damping = (lost / (1 - _DAMPED)).clamp(min=1)
    return curvature.learn(step, expected + surprise / damping, chosen)


def nears_feasibility(before: Sample, after: Sample) -> Tensor:
    """Whether a step has halved the greatest violation, from a point that had a value."""
    old, new = (_constraints(sample)[0].amax(2, keepdim=True) for sample in (before, after))
    return (old > 0) & (new < old / 2) & (before.value < torch.inf)


def _constraints(sample: Sample) -> tuple[Tensor, Tensor]:
    assert sample.excess is not None
    assert sample.jacobian is not None
    return sample.excess, sample.jacobian


def _sizes(descent: Descent, region: Region) -> _Sizes:
    here, floats = descent.here, torch.finfo(descent.radius.dtype)
    slopes = _constraints(here)[1].abs()
    lengths = slopes.amax(3).clamp(min=floats.tiny)
    terms = (slopes * (here.x.abs() / region.scale).unsqueeze(2)).sum(3)
    return _Sizes(
        longest(here.gradient),
        descent.curvature.diagonal.amax(2, keepdim=True),
        lengths,
        flat=lengths == floats.tiny,
        margin=_MARGIN * floats.eps * terms,
    )


def _relief(before: Tensor, after: Tensor, multipliers: Tensor, sizes: _Sizes) -> Tensor:
    """By how much the penalty in a point's merit falls, from one excess to another."""
    least = (_LEAST_PRICE * sizes.slope / sizes.lengths).masked_fill(sizes.flat, 0)
    prices = (2 * multipliers + least).nan_to_num(0, 0, 0)
    return dot(prices, before.clamp(min=0) - after.clamp(min=0))
