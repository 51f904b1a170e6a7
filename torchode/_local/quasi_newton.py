"""Quasi-Newton steps within bounds."""

import torch
from torch import Tensor

from torchode._local.curvature import dot
from torchode._local.descent import GROWTH, Descent, Region, Sample, longest, moved

_SUFFICIENT_DECREASE = 1e-4  # Cited: c1 of the Wolfe conditions (Nocedal and Wright 2006, 3.6a).
_CURVATURE_CONDITION = 0.99  # Tuned: their c2. A step that keeps more of its slope is lengthened.
_MOST_TELLING_RISE = 3.0  # Tuned, in predicted reductions. A try that rises more teaches nothing.


def propose(descent: Descent, region: Region) -> tuple[Tensor, Tensor]:
    """The next step (trials, walkers, D), and the reduction that its slope predicts."""
    (x, _, gradient, *_), curvature, radius, stretch, *_ = descent
    plain = -gradient / curvature.diagonal
    # A coordinate that a plain step would take out of the box goes to its bound by itself.
    # Coupling it to the others would predict a reduction that clipping then takes away.
    reached = x + plain.clamp(-radius, radius) * region.scale
    free = (region.lower < reached) & (reached < region.upper) & region.smooth
    step = torch.where(free, curvature.newton_step(gradient, free), plain)
    step = torch.where(dot(gradient, step) < 0, step, plain)  # Rounding may spoil the matrix.
    to_bounds = step.clamp((region.lower - x) / region.scale, (region.upper - x) / region.scale)
    step = torch.where(free, step, to_bounds)
    step = (step * torch.minimum(stretch, radius / longest(step))).nan_to_num(0, 0, 0)
    return step, -dot(gradient, step)


def step_accepted(rise: Tensor, slope: Tensor, noise: Tensor) -> Tensor:
    """Armijo's condition, relaxed by the noise (Berahas, Byrd and Nocedal 2019)."""
    return rise < (_SUFFICIENT_DECREASE * slope).clamp(max=0) + 2 * noise


def curvature_seen(slope: Tensor, slope_there: Tensor, slope_noise: Tensor | float) -> Tensor:
    """Wolfe's curvature condition, by more than the slopes' errors (Shi et al. 2022).

    "A noise-tolerant quasi-Newton algorithm for unconstrained optimization", SIAM J. Optim. 32.
    """
    return slope_there > _CURVATURE_CONDITION * slope + slope_noise


def advance(
    descent: Descent, there: Sample, region: Region, noise: Tensor, intervals: Tensor | None
) -> tuple[Descent, Tensor]:
    """Move to `there` if it is low enough, or else prepare a shorter try; and say who moved.

    `noise` is that of the values, and `intervals` are those of the differences, if any.
    """
    here = descent.here
    step, rise = (there.x - here.x) / region.scale * region.smooth, there.value - here.value
    slope, slope_there, size = dot(here.gradient, step), dot(there.gradient, step), longest(step)
    taken = step_accepted(rise, slope, noise)
    slope_noise: Tensor | float = 0.0
    if intervals is not None:  # Four values, each with its error, go into a change of slope.
        in_intervals = (step / intervals).nan_to_num(0, 0, 0)
        slope_noise = 2 * noise * dot(in_intervals, in_intervals).sqrt()
    bent = curvature_seen(slope, slope_there, slope_noise)
    change = (there.gradient - here.gradient) * (step != 0)
    radius = torch.where(
        taken,
        torch.maximum(GROWTH * size, descent.radius / 2),
        size * _lowest_share(slope, slope_there, rise),
    )
    return Descent(
        moved(taken, there, here),
        descent.curvature.learn(step, change, bent & (rise < -_MOST_TELLING_RISE * slope)),
        radius.clamp(max=1),
        stretch=torch.where(taken & ~bent, GROWTH * descent.stretch, 1),
        gain=torch.where(taken, -rise, descent.gain),
    ), taken


def _lowest_share(slope: Tensor, slope_there: Tensor, rise: Tensor) -> Tensor:
    """Where on a step that failed the value may be least (Moré and Thuente 1994, case 1)."""
    parabola = slope / (2 * (slope - rise))
    ratio, middle = slope_there / slope, 1 + (slope_there - 3 * rise) / slope
    root = (middle * middle - ratio).sqrt()
    cubic = 1 - (ratio - root - middle) / (ratio - 1 - 2 * root)
    return (
        torch.where(cubic < parabola, cubic, (cubic + parabola) / 2).nan_to_num(0).clamp(0.1, 0.5)
    )
