"""Descents from start to end: the points that they need, and when each has found its minimum.

It picks the kind of step and the source of slopes, for the polish, `memetic` and `auto` alike.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._local import constrained, curvature, differences, quasi_newton
from torchode._local.descent import Descent, Region, Sample, longest
from torchode._step import Box, Evaluation

_QUIET_ROUNDS = 2  # In a row, in which nothing is gained or promised that would matter.
_PATIENCE = 15  # Rounds without a better cost.
_ROUGHLY = 3e-3  # A minimum that lags behind the best is wanted to this share of its lag.


class Walkers(NamedTuple):
    """Each is (trials, walkers, D), or (trials, walkers, 1)."""

    x: Tensor  # The point to evaluate next.
    descent: Descent
    cost: Tensor  # The least on the way so far.
    first_cost: Tensor
    promise: Tensor  # Of the step to x.
    quiet: Tensor  # Rounds, as is the next.
    idle: Tensor
    stride: Tensor | None  # How far the integer coordinates are probed, if there are any.
    nudge: Tensor | None  # What those probes have shown to be worth adding to the next step.

    @property
    def noise(self) -> Tensor:
        """By how much the cost of a walker that has finished may be above its minimum."""
        rounding = 8 * torch.finfo(self.cost.dtype).eps * self.cost.abs()
        return (10 * self.promise.abs() + rounding).nan_to_num(0, 0, 0)


def region_of(box: Box, integer: Tensor | None) -> Region:
    """The whole box, with its widths for scales."""
    width = box.upper - box.lower
    wide = width > 0
    smooth = wide if integer is None else wide > integer
    return Region(box.lower_limit, box.upper_limit, width.where(wide, 1), smooth)


def start(
    x: Tensor, radius: float, *, dense: bool, constraints: int | None, integers: bool = False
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
    probes = (torch.ones_like(x), torch.zeros_like(x)) if integers else (None, None)
    cost, first_cost, promise = (zero + torch.inf for _ in range(3))
    return Walkers(x.clone(), descent, cost, first_cost, promise, zero, zero.clone(), *probes)


def restart(walkers: Walkers, chosen: Tensor, x: Tensor, radius: Tensor | float) -> Walkers:
    """Put the `chosen` walkers at x, to begin anew."""
    old = walkers.descent
    here = old.here._replace(value=old.here.value.masked_fill(chosen, torch.inf))
    return walkers._replace(
        x=torch.where(chosen, x, walkers.x),
        descent=old._replace(here=here, radius=torch.where(chosen, radius, old.radius)),
        cost=walkers.cost.masked_fill(chosen, torch.inf),
    )


def points(walkers: Walkers, region: Region, by_differences: bool) -> Tensor:
    """What to evaluate: (trials, walkers, D), or 1 + D times as many points."""
    if not by_differences:
        return walkers.x
    offsets = differences.spacing(walkers.descent, walkers.x, region)
    offsets = offsets.where(region.smooth, 0 if walkers.stride is None else walkers.stride)
    return differences.stencil(walkers.x, offsets)


def tell(
    walkers: Walkers, points: Tensor, cost: Tensor, evaluation: Evaluation, region: Region
) -> Walkers:
    """Take in the evaluation of `points`. `plan` must follow."""
    (trials, count, dim), old = walkers.x.shape, walkers.descent
    cost = cost.reshape(trials, count, dim + 1 if evaluation.gradient is None else 1)
    there = _sample(old, points, cost, evaluation, region)
    kind = quasi_newton if there.excess is None else constrained
    descent, taken = kind.advance(old, there, region)

    fresh = old.here.value == torch.inf
    stiffness = (longest(there.gradient) / old.radius).nan_to_num(1, 1)
    descent = descent._replace(
        curvature=descent.curvature.reset(fresh, stiffness.where(stiffness > 0, 1)),
        radius=torch.where(fresh, old.radius, descent.radius),
        stretch=descent.stretch.masked_fill(fresh, 1),
    )
    own = cost[..., :1]
    walkers = walkers._replace(
        descent=descent,
        cost=torch.minimum(walkers.cost, own),
        first_cost=torch.where(fresh, own, walkers.first_cost),
        idle=(walkers.idle + 1) * (own >= walkers.cost),
    )
    if walkers.stride is not None and evaluation.gradient is None:
        walkers = _probed(walkers, walkers.stride, (cost[..., 1:] < own) > region.smooth, taken)
    return walkers


def _sample(
    descent: Descent, points: Tensor, cost: Tensor, evaluation: Evaluation, region: Region
) -> Sample:
    values, excess, gradient, jacobian = cost, None, evaluation.gradient, None
    if descent.multipliers is not None:
        assert evaluation.excess is not None
        if evaluation.excess.shape[2] != descent.multipliers.shape[2]:
            raise ValueError("the constraints must give the same number of values at every step")
        values, jacobian = evaluation.values.reshape(cost.shape), evaluation.jacobian
        excess = evaluation.excess.reshape(*cost.shape, descent.multipliers.shape[2])
    if gradient is None:
        around = points.reshape(*cost.shape, descent.here.x.shape[2])
        points = around[:, :, 0]
        offsets = around[:, :, 1:].diagonal(dim1=2, dim2=3) - points
        gradient = differences.slopes(values.unsqueeze(3), offsets).squeeze(2)
        if excess is not None:
            jacobian = differences.slopes(excess, offsets)
        else:  # The curvature's share in a difference would hide the floor of a narrow valley.
            known = descent.curvature.diagonal * (descent.gain < torch.inf)
            gradient = gradient - known * (offsets / region.scale) / (2 * region.scale)
    # Where a derivative does not exist, as at a cusp, the other coordinates can still move.
    scale, value = region.scale * region.smooth, values[..., :1]
    gradient = (gradient * scale).nan_to_num(0, 0, 0)
    if excess is None or jacobian is None:
        return Sample(points, value, gradient)
    excess = excess[:, :, 0]
    usable = (value + excess.amax(2, keepdim=True).clamp(min=0)) < torch.inf
    jacobian = (jacobian * scale.unsqueeze(2)).nan_to_num(0, 0, 0)
    excess = excess.nan_to_num(0).clamp(min=-(torch.finfo(excess.dtype).max ** 0.5))
    return Sample(points, value.where(usable, torch.inf), gradient, excess, jacobian)


def _probed(walkers: Walkers, stride: Tensor, better: Tensor, taken: Tensor) -> Walkers:
    """A stride that pays doubles. One that does not turns round, and halves."""
    nudge = stride * (better & taken)
    shorter = -stride.sign() * (stride.abs() / 2).clamp(min=1)
    return walkers._replace(stride=torch.where(nudge != 0, 2 * stride, shorter), nudge=nudge)


def plan(
    walkers: Walkers, region: Region, rival: Tensor | float, finest: Tensor | float
) -> tuple[Walkers, Tensor, Tensor]:
    """Choose each walker's next point. Also say which have finished, and which of those have
    arrived at a minimum and were not given up: (trials, walkers, 1) each.

    One whose cost lags behind `rival` finishes early. So does one whose step is below `finest`,
    as a share of its scale or of 1 + |x| if that is less.
    """
    descent, here = walkers.descent, walkers.descent.here
    eps = torch.finfo(here.x.dtype).eps
    lag = (here.value - rival).clamp(min=0).nan_to_num(0, 0)
    if here.excess is None:
        step, promise = quasi_newton.propose(descent, region)
    else:
        step, promise, multipliers = constrained.propose(descent, region)
        descent = descent._replace(multipliers=multipliers)
    x = (here.x + step * region.scale).clamp(region.lower, region.upper)

    negligible = torch.maximum(16 * eps * here.value.abs(), _ROUGHLY * lag)
    last_gain = descent.gain * (walkers.idle == 0)
    calm = torch.maximum(promise, last_gain.nan_to_num(0)) <= negligible
    unit = torch.minimum(region.scale, 1 + x.abs())
    still = ((x - here.x).abs() <= finest * unit + eps * x.abs()).all(2, keepdim=True)
    if here.excess is not None:  # The last, short steps are those that make a point feasible.
        settled = (here.excess.amax(2, keepdim=True) <= 0) | (lag > 0)
        calm, still = calm & settled, still & settled
    if walkers.nudge is not None and walkers.stride is not None:
        x = (x + walkers.nudge).clamp(region.lower, region.upper)
        probing = (walkers.nudge != 0) | (walkers.stride.abs() > 1)
        calm, still = (calm | still) > probing.any(2, keepdim=True), torch.zeros_like(still)
    quiet = (walkers.quiet + 1) * calm
    if here.excess is None and walkers.nudge is None:  # After a good step, the promise is sound.
        quiet = quiet + _QUIET_ROUNDS * ((walkers.idle == 0) & (promise < _ROUGHLY / 100 * lag))
    lost = (walkers.idle >= _PATIENCE) | (here.value.abs() == torch.inf)
    arrived = (quiet >= _QUIET_ROUNDS) | still
    walkers = walkers._replace(x=x, descent=descent, promise=promise, quiet=quiet * ~arrived)
    return walkers, arrived | lost, arrived
