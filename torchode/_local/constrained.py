"""Steps that follow constraints: sequential quadratic programming in a trust region.

Each step minimizes a quadratic model under the constraints' linear models (Nocedal and Wright
2006, chapter 18). An equality is the two sides of its band. Every constraint is measured by the
distance to its boundary, so their scales do not matter.
"""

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


def propose(descent: Descent, region: Region) -> tuple[Tensor, Tensor, Tensor]:
    """The next step (trials, walkers, D), its predicted reduction, and the multipliers."""
    here, radius, (excess, jacobian) = descent.here, descent.radius, _constraints(descent.here)
    assert isinstance(descent.curvature, Dense)
    dim, limits, lengths = here.x.shape[2], torch.finfo(here.x.dtype), _lengths(jacobian)
    # The program is in units of the radius, so that its errors shrink with the steps.
    force = longest(here.gradient) + radius * longest(descent.curvature.diagonal)
    force = force.clamp(min=limits.tiny)
    room = (-_aimed(here, region) / lengths / radius).nan_to_num(0).clamp(-2 * dim, 2 * dim)
    up, down = (
        (way / region.scale / radius).nan_to_num(1).clamp(max=1).where(region.smooth, 1)
        for way in (region.upper - here.x, here.x - region.lower)
    )
    matrix = descent.curvature.within(region.smooth) * (radius / force).unsqueeze(3)
    matrix.diagonal(dim1=2, dim2=3).add_(limits.eps**0.5)
    parts = (
        matrix,
        here.gradient / force,
        jacobian / lengths.unsqueeze(3),
        torch.cat([room, up, down], 2),
    )
    z, multipliers = solve_program(Program._make(part.flatten(0, 1) for part in parts))
    step = z.view_as(here.x).clamp(-down, up) * radius * region.smooth
    within_reach = (room < 2 * dim) & (lengths > limits.tiny)
    multipliers = (multipliers.reshape(excess.shape) * force / lengths).where(within_reach, 0)
    predicted = _predicted_reduction(here, step, _prices(here, multipliers), region)
    return step, predicted, multipliers.nan_to_num(0, 0, 0)


def advance(
    descent: Descent, there: Sample, region: Region, noise: Tensor
) -> tuple[Descent, Tensor]:
    """Move to `there` if it is better, or else shrink the radius; and say who moved."""
    here, curvature, multipliers = descent.here, descent.curvature, descent.multipliers
    assert isinstance(curvature, Dense)
    assert multipliers is not None
    (excess, jacobian), (excess_there, jacobian_there) = _constraints(here), _constraints(there)
    step = (there.x - here.x) / region.scale * region.smooth
    size, prices, lengths = longest(step), _prices(here, multipliers), _lengths(jacobian)
    relief = _aimed(here, region).clamp(min=0) - _aimed(there, region).clamp(min=0)
    gain = here.value - there.value + dot(prices, relief)
    predicted = _predicted_reduction(here, step, prices, region)
    # A good step along a curved boundary leaves it a little, which the next one mends.
    mended = here.value - there.value + dot(multipliers, excess - excess_there)
    outside = (excess_there / lengths).amax(2, keepdim=True)
    close = outside < 0.2 * size
    slope = longest(here.gradient) + size * longest(curvature.diagonal)
    consistent = (multipliers * lengths).amax(2, keepdim=True) < _CONFLICT * slope
    follows = consistent & close & (mended > -0.1 * dot(here.gradient, step).clamp(max=0))
    started = here.value < torch.inf
    # Where noise hides the objective, steps go on only to make the point feasible.
    in_noise = (predicted < _NOISE_FLOOR * noise) & (gain > -_NOISE_FLOOR * noise) & (noise > 0)
    taken = ((gain > 0) | follows | in_noise | ~started) & (there.value < torch.inf)

    bend = ((jacobian_there - jacobian) * multipliers.unsqueeze(3)).mT.contiguous().sum(3)
    change, expected = there.gradient - here.gradient + bend, curvature.times(step)
    seen, foreseen = dot(step, change), dot(step, expected)
    trusted = ((1 - _DAMPED) * foreseen / (foreseen - seen)).where(seen < _DAMPED * foreseen, 1)
    change = expected + trusted * (change - expected)
    telling = consistent & started & (taken | close) & ~in_noise

    longer = torch.maximum(GROWTH * size, descent.radius / 10)
    radius = torch.where(
        taken & ~in_noise, longer.where((gain > predicted / 4) | follows, size), size / 4
    )
    radius = torch.where(in_noise & (outside > 0), 4 * outside, radius)
    return descent._replace(
        here=moved(taken, there, here),
        curvature=curvature.learn(step, change, telling),
        radius=radius.clamp(max=1),
        gain=torch.where(taken, gain.abs(), descent.gain),
    ), taken


def nears_feasibility(before: Sample, after: Sample) -> Tensor:
    """Whether a step has halved the greatest violation, from a point that had a value."""
    if before.excess is None or after.excess is None:
        return torch.zeros_like(before.value, dtype=torch.bool)
    old, new = before.excess.amax(2, keepdim=True), after.excess.amax(2, keepdim=True)
    return (old > 0) & (new < old / 2) & (before.value < torch.inf)


def _constraints(sample: Sample) -> tuple[Tensor, Tensor]:
    assert sample.excess is not None
    assert sample.jacobian is not None
    return sample.excess, sample.jacobian


def _lengths(jacobian: Tensor) -> Tensor:
    return jacobian.abs().amax(3).clamp(min=torch.finfo(jacobian.dtype).tiny)


def _aimed(sample: Sample, region: Region) -> Tensor:
    """The excess over boundaries that are moved inwards, so that the last point is feasible."""
    excess, jacobian = _constraints(sample)
    terms = (jacobian.abs() * (sample.x.abs() / region.scale).unsqueeze(2)).sum(3)
    return excess + _MARGIN * torch.finfo(excess.dtype).eps * terms


def _prices(here: Sample, multipliers: Tensor) -> Tensor:
    """What a unit of each constraint's excess costs in the merit of a point."""
    lengths = _lengths(_constraints(here)[1])
    least = (_LEAST_PRICE * longest(here.gradient) / lengths).where(
        lengths > torch.finfo(lengths.dtype).tiny, 0
    )
    return (2 * multipliers + least).nan_to_num(0, 0, 0)


def _predicted_reduction(here: Sample, step: Tensor, prices: Tensor, region: Region) -> Tensor:
    """The decrease of the merit, if the objective and the constraints were linear."""
    excess = _aimed(here, region)
    after = excess + (_constraints(here)[1] * step.unsqueeze(2)).sum(3)
    return dot(prices, excess.clamp(min=0) - after.clamp(min=0)) - dot(here.gradient, step)
