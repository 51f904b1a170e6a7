"""Limited-memory BFGS within bounds, for many points at once.

Each round evaluates one point for every trial, which is either a new step or the next try of that
trial's own line search. Sums run along the last axis alone, so a trial's path does not depend on
the batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._tree import where_trials

MEMORY = 16  # Steps.
_FIRST_STEP = 1e-3  # Of the scale.
_SUFFICIENT = 1e-4  # The share of the promised decrease that a step must deliver.
_BENT = 0.01  # The share of its slope that a step must lose to tell anything about curvature.
_GROWTH = 4.0  # Of the step, along a line that is not bent.
_PATIENCE = 24  # Rounds without a decrease.


class Sample(NamedTuple):
    """An evaluated point of each trial."""

    x: Tensor  # (trials, D)
    value: Tensor  # (trials, 1): NaN where the point must not be taken
    gradient: Tensor  # (trials, D): finite, and 0 in the coordinates that are held


class Curvature(NamedTuple):
    """What stands in for the inverse Hessian, in units that keep its numbers near 1."""

    x_unit: Tensor  # (trials, D)
    gradient_unit: Tensor  # (trials, 1)
    diagonal: Tensor  # (trials, D)
    steps: Tensor  # (trials, up to MEMORY, D): newest first, padded with zeros
    changes: Tensor  # The same shape: of the gradient over those steps.

    def scaled(self, gradient: Tensor) -> Tensor:
        return gradient * self.x_unit / self.gradient_unit


class Descent(NamedTuple):
    """Where each trial stands."""

    here: Sample
    lower: Tensor  # (trials, D)
    upper: Tensor
    curvature: Curvature
    length: Tensor  # (trials, 1): of the next try, as a multiple of the quasi-Newton step
    idle: Tensor  # (trials, 1): rounds since the value last fell


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def begin(here: Sample, lower: Tensor, upper: Tensor, scale: Tensor) -> Descent:
    """Start at `here`. `scale` (trials, D) is a guess at each coordinate's size, above 0."""
    steepest = (here.gradient * scale).abs().amax(-1, keepdim=True)
    nothing = here.x.new_zeros(len(scale), 0, scale.shape[1])
    curvature = Curvature(scale, steepest, torch.full_like(scale, _FIRST_STEP), nothing, nothing)
    idle = torch.zeros_like(here.value, dtype=torch.int64)
    return Descent(here, lower, upper, curvature, torch.ones_like(here.value), idle)


def propose(descent: Descent) -> tuple[Tensor, Tensor]:
    """The next points (trials, D), and which of them are worth evaluating (trials,)."""
    here, lower, upper, curvature, length, idle = descent
    gradient = curvature.scaled(here.gradient)
    plain = -curvature.diagonal * gradient
    # A coordinate that a plain step would take out of the box goes to its bound by itself.
    # Coupling it to the others would promise a decrease that clipping then takes away.
    reached = here.x + plain * curvature.x_unit
    free = (lower < reached) & (reached < upper) & (gradient != 0)
    direction = torch.where(free, -_apply_inverse(curvature, gradient, free), plain)
    x = (here.x + length * direction * curvature.x_unit).clamp(lower, upper)
    useful = x.isfinite().all(-1) & (x != here.x).any(-1) & (idle.squeeze(-1) < _PATIENCE)
    return x, useful


def _apply_inverse(curvature: Curvature, gradient: Tensor, free: Tensor) -> Tensor:
    """The two-loop recursion (Nocedal 1980), in the free coordinates alone."""
    steps, changes = curvature.steps * free.unsqueeze(1), curvature.changes * free.unsqueeze(1)
    product = _dot(steps, changes)
    weights = (1 / product).nan_to_num(0, 0, 0).clamp(min=0)
    pairs = list(zip(steps.unbind(1), changes.unbind(1), weights.unbind(1), strict=True))
    vector, shares = gradient * free, []
    for step, change, weight in pairs:
        shares.append(weight * _dot(step, vector))
        vector = vector - shares[-1] * change
    vector = vector * curvature.diagonal
    for step, change, weight in reversed(pairs):
        vector = vector + (shares.pop() - weight * _dot(change, vector)) * step
    return vector


def advance(descent: Descent, there: Sample) -> Descent:
    """Move to `there` if it is low enough, and otherwise prepare a shorter try."""
    here = descent.here
    step, rise = there.x - here.x, there.value - here.value
    slope, slope_there = _dot(here.gradient, step), _dot(there.gradient, step)
    rounding = torch.finfo(step.dtype).eps * here.value.abs()
    # Where rounding hides the decrease, the slopes still show it (Hager and Zhang 2005).
    hidden = (rise <= 1000 * rounding) & (slope_there.abs() <= -0.9 * slope)
    taken = (slope < 0) & ((rise <= _SUFFICIENT * slope) | hidden)

    bent = taken & (slope_there > (1 - _BENT) * slope)
    curvature, learnt = _learn(descent.curvature, step, there.gradient - here.gradient, bent)
    lowest_of_parabola = (slope / (2 * (slope - rise))).nan_to_num(0).clamp(0.1, 0.5)
    length = descent.length * torch.where(taken, _GROWTH, lowest_of_parabola)
    length = length.masked_fill(learnt, 1)
    idle = (descent.idle + 1).masked_fill(taken & (rise < -4 * rounding), 0)
    return descent._replace(
        here=where_trials(taken, there, here), curvature=curvature, length=length, idle=idle
    )


def _learn(old: Curvature, step: Tensor, change: Tensor, bent: Tensor) -> tuple[Curvature, Tensor]:
    """Remember the steps that `bent` marks, unless their numbers overflow; and say which were."""
    s, y = step / old.x_unit, old.scaled(change) * (step != 0)
    sy, ydy, sds = _dot(s, y), _dot(y, old.diagonal * y), _dot(s, s / old.diagonal)
    # The diagonal of a BFGS update, which finds each coordinate's scale (Gilbert and
    # Lemaréchal 1989).
    unexplained = (1 - s * s / old.diagonal / sds).clamp(min=torch.finfo(s.dtype).eps)
    diagonal = sy / (ydy * unexplained / old.diagonal + y * y)
    learnt = bent & (diagonal.isfinite() & (diagonal > 0)).all(-1, keepdim=True)

    def remembered(past: Tensor, newest: Tensor) -> Tensor:
        longer = torch.cat([newest.unsqueeze(1), past], 1)[:, :MEMORY]
        padded = torch.cat([past, torch.zeros_like(newest).unsqueeze(1)], 1)[:, :MEMORY]
        return where_trials(learnt, longer, padded)

    return old._replace(
        diagonal=torch.where(learnt, diagonal, old.diagonal),
        steps=remembered(old.steps, s),
        changes=remembered(old.changes, old.scaled(change)),
    ), learnt
