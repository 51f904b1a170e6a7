"""Quasi-Newton steps within bounds."""

import torch
from torch import Tensor

from torchode._local.curvature import dot
from torchode._local.descent import GROWTH, Descent, Region, Sample, longest, moved

_SUFFICIENT = 1e-4  # The share of the promised decrease that a step must deliver.
_BENT = 0.01  # The share of its slope that a step must lose to tell anything about curvature.
_TELLING = 3.0  # A try that rises by less than so many promised decreases still teaches.


def propose(descent: Descent, region: Region) -> tuple[Tensor, Tensor]:
    """The next step (trials, walkers, D), and the decrease that it promises."""
    (x, _, gradient, *_), curvature, radius, stretch, *_ = descent
    plain = -gradient / curvature.diagonal
    # A coordinate that a plain step would take out of the box goes to its bound by itself.
    # Coupling it to the others would promise a decrease that clipping then takes away.
    reached = x + plain.clamp(-radius, radius) * region.scale
    free = (region.lower < reached) & (reached < region.upper) & region.smooth
    step = torch.where(free, curvature.newton_step(gradient, free), plain)
    step = torch.where(dot(gradient, step) < 0, step, plain)  # Rounding may spoil the matrix.
    step = step.clamp((region.lower - x) / region.scale, (region.upper - x) / region.scale).where(
        ~free, step
    )
    step = (step * torch.minimum(stretch, radius / longest(step))).nan_to_num(0, 0, 0)
    return step, -dot(gradient, step)


def advance(descent: Descent, there: Sample, region: Region) -> tuple[Descent, Tensor]:
    """Move to `there` if it is low enough, or else prepare a shorter try; and say who moved."""
    here = descent.here
    step, rise = (there.x - here.x) / region.scale * region.smooth, there.value - here.value
    slope, slope_there, size = dot(here.gradient, step), dot(there.gradient, step), longest(step)
    taken = rise < (_SUFFICIENT * slope).clamp(max=0)
    bent = slope_there > (1 - _BENT) * slope
    change = (there.gradient - here.gradient) * (step != 0)
    radius = torch.where(
        taken,
        torch.maximum(GROWTH * size, descent.radius / 2),
        size * _lowest_share(slope, slope_there, rise),
    )
    return Descent(
        moved(taken, there, here),
        descent.curvature.learn(step, change, bent & (rise < -_TELLING * slope)),
        radius.clamp(max=1),
        stretch=torch.where(taken > bent, GROWTH * descent.stretch, 1),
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
