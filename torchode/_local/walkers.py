"""The state of descents that go side by side, for the polish, `memetic` and `auto` alike.

A step of theirs is `learning.points`, `learning.tell` and `planning.plan`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._local import curvature, noise, probing
from torchode._local.descent import Descent, Region, Sample
from torchode._local.noise import NoiseModel
from torchode._local.probing import Probe
from torchode._step import Box

FIRST_RADIUS = 0.05  # Tuned, as a share of the box. A longer first step skips narrow basins.
_UNFINISHED = 10.0  # Tuned: what may be left to gain, in predicted reductions.
_NOISE_MARGIN = 6.0  # Derived: the least of a thousand values is 3 deviations low, and so twice.


class Precision(NamedTuple):
    """What walkers that take differences know of the noise. Tensors are (trials, walkers, 1)."""

    model: NoiseModel
    probe: Probe
    level: Tensor  # What the model gives for the value at which the walker stands.
    flat: Tensor  # Most points of the last stencil had the same value as its centre.
    retaking: Tensor  # The next stencil lies at the walker's own point again.
    scaling: Tensor  # The same, and it is wide, to show the curvature along each coordinate.


class Walkers(NamedTuple):
    """Each is (trials, walkers, D), or (trials, walkers, 1)."""

    x: Tensor  # The point to evaluate next.
    descent: Descent
    cost: Tensor  # The least on the way so far.
    first_cost: Tensor
    predicted_reduction: Tensor  # Of the step to x.
    negligible_steps: Tensor  # In a row, in which nothing that matters was gained or predicted.
    failed_steps: Tensor  # Since the cost last fell.
    stride: Tensor | None  # How far the integer coordinates are probed, if there are any.
    nudge: Tensor | None  # What those probes have shown to be worth adding to the next step.
    precision: Precision | None  # None if the slopes are exact.

    @property
    def by_differences(self) -> bool:
        return self.precision is not None

    @property
    def constrained(self) -> bool:
        return self.descent.multipliers is not None

    @property
    def noise(self) -> Tensor:
        """Of the value where each stands. It is 0 unless it exceeds the float type's rounding."""
        return torch.zeros_like(self.cost) if self.precision is None else self.precision.level

    @property
    def uncertainty(self) -> Tensor:
        """By how much the cost of a walker that has finished may differ from its minimum."""
        rounding = 8 * torch.finfo(self.cost.dtype).eps * self.cost.abs()
        predicted = self.predicted_reduction.abs()
        if self.precision is None:
            return (_UNFINISHED * predicted + rounding).nan_to_num(0, 0, 0)
        # With noise, what is predicted at the end is itself mostly noise.
        unfinished = torch.where(self.noise > 0, predicted, _UNFINISHED * predicted)
        return (unfinished + rounding + _NOISE_MARGIN * self.noise).nan_to_num(0, 0, 0)


def region_of(box: Box, integer: Tensor | None) -> Region:
    """The whole box, with its widths for scales."""
    width = box.upper - box.lower
    wide = width > 0
    smooth = wide if integer is None else wide & ~integer
    return Region(box.lower_limit, box.upper_limit, width.where(wide, 1), smooth)


def unknown_precision(x: Tensor) -> Precision:
    """For walkers at x (trials, walkers, D)."""
    flags = (torch.zeros_like(x[..., :1], dtype=torch.bool) for _ in range(3))
    return Precision(noise.exact(x[..., :1]), probing.idle(x), torch.zeros_like(x[..., :1]), *flags)


def start(
    x: Tensor,
    radius: float,
    *,
    dense: bool,
    by_differences: bool,
    constraints: int | None,
    integers: bool = False,
) -> Walkers:
    """Walkers at x that have evaluated nothing, and that follow so many `constraints`."""
    zero = torch.zeros_like(x[..., :1])
    here = Sample(x, zero + torch.inf, torch.zeros_like(x))
    if constraints is not None:
        jacobian = x.new_zeros(*x.shape[:2], constraints, x.shape[2])
        here = here._replace(excess=jacobian[..., 0].clone(), jacobian=jacobian)
    descent = Descent(
        here,
        curvature.blank(x, dense or constraints is not None),
        radius=zero + radius,
        stretch=zero + 1,
        gain=zero + torch.inf,
        multipliers=None if here.excess is None else here.excess.clone(),
    )
    return Walkers(
        x.clone(),
        descent,
        cost=zero + torch.inf,
        first_cost=zero + torch.inf,
        predicted_reduction=zero + torch.inf,
        negligible_steps=zero,
        failed_steps=zero.clone(),
        stride=torch.ones_like(x) if integers else None,
        nudge=torch.zeros_like(x) if integers else None,
        precision=unknown_precision(x) if by_differences else None,
    )


def restart(walkers: Walkers, chosen: Tensor, x: Tensor) -> Walkers:
    """Put the `chosen` walkers at x, to begin anew. They keep what they know of the noise."""
    old, precision = walkers.descent, walkers.precision
    here = old.here._replace(value=old.here.value.masked_fill(chosen, torch.inf))
    if precision is not None:
        precision = precision._replace(
            probe=probing.abandoned(precision.probe, chosen),
            retaking=precision.retaking & ~chosen,
            scaling=precision.scaling & ~chosen,
        )
    return walkers._replace(
        x=torch.where(chosen, x, walkers.x),
        descent=old._replace(here=here, radius=old.radius.masked_fill(chosen, FIRST_RADIUS)),
        cost=walkers.cost.masked_fill(chosen, torch.inf),
        first_cost=walkers.first_cost.masked_fill(chosen, torch.inf),
        precision=precision,
    )
