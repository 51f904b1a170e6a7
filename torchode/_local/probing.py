"""Measuring the noise in the course of a descent, with the points of its stencil.

As in Berahas, Byrd and Nocedal (2019), "Derivative-free optimization of noisy functions via
quasi-Newton methods", SIAM J. Optim. 29, a descent that fails estimates the noise and recovers.
Tensors are (trials, walkers, ...).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._local import noise
from torchode._local.descent import Region, Sample

# Spacings are shares of the scale. A small one keeps kinks and ripples out of the line, and a large
# one gets across the steps of rounded values. The factor is Moré and Wild's (2011); all else tuned.
_FINEST, _USUAL, _WIDEST, _WIDER = 1e-10, 1e-6, 0.02, 100.0


class Probe(NamedTuple):
    """Values along a line from the walker's point. In few dimensions they take several steps."""

    spacing: Tensor  # (trials, walkers, 1): 0 for a walker that is not probing
    taken: Tensor  # (trials, walkers, 1): the number of values so far
    values: Tensor  # (trials, walkers, SAMPLES)

    @property
    def active(self) -> Tensor:
        return self.spacing > 0


def idle(x: Tensor) -> Probe:
    """For walkers at x (trials, walkers, D)."""
    zero = torch.zeros_like(x[..., :1])
    return Probe(zero, zero.long(), x.new_zeros(*x.shape[:2], noise.SAMPLES))


def begun(probe: Probe, chosen: Tensor, rounded: Tensor) -> Probe:
    """The `chosen` walkers begin a line. It is longer where the values seem `rounded`."""
    eps = torch.finfo(probe.spacing.dtype).eps
    first = torch.full_like(probe.spacing, _FINEST).masked_fill(rounded, _USUAL).clamp(min=64 * eps)
    return probe._replace(spacing=torch.where(chosen, first, probe.spacing))


def abandoned(probe: Probe, chosen: Tensor) -> Probe:
    return probe._replace(spacing=probe.spacing * ~chosen, taken=probe.taken * ~chosen)


def points(probe: Probe, x: Tensor, region: Region) -> Tensor:
    """The next 1 + D points of each line: (trials, walkers, 1 + D, D)."""
    places = torch.arange(x.shape[2] + 1, device=x.device)
    # Unequal components, so that the line is unlikely to follow a level set.
    components = 0.5 + (noise.GOLDEN * places[1:].to(x.dtype)) % 0.5
    inwards = torch.where(x - region.lower > region.upper - x, -components, components)
    stride = inwards * probe.spacing * region.scale * region.smooth
    multiples = noise.positions(((probe.taken + places) % noise.SAMPLES).to(x.dtype))
    return x.unsqueeze(2) + multiples.unsqueeze(3) * stride.unsqueeze(2)


def rounding_of_points(probe: Probe, values: Tensor, here: Sample, region: Region) -> Tensor:
    """How much the `values` of a line may scatter merely because the coordinates are floats."""
    along_line = (values[..., 1:] - values[..., :-1]).abs().amax(2, keepdim=True) / probe.spacing
    slopes = here.gradient.abs() + along_line
    errors = torch.finfo(values.dtype).eps * here.x.abs() / region.scale * region.smooth
    return 8 * (slopes * errors).sum(2, keepdim=True)


def tell(probe: Probe, values: Tensor) -> tuple[Probe, Tensor]:
    """Take in the values (trials, walkers, 1 + D) at `points`, and say who has a whole line."""
    source = torch.arange(noise.SAMPLES, device=values.device) - probe.taken
    new = values.gather(2, source.clamp(0, values.shape[2] - 1))
    line = torch.where(source >= 0, new, probe.values)
    taken = probe.taken + values.shape[2] * probe.active
    complete = taken >= noise.SAMPLES

    wider = _WIDER * probe.spacing
    again = complete & noise.spacing_too_small(line) & (wider <= _WIDEST)
    done = complete & ~again
    spacing = torch.where(again, wider, probe.spacing).masked_fill(done, 0)
    return Probe(spacing, taken.masked_fill(complete, 0), line), done
