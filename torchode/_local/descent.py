"""What all descents share. Tensors are (trials, walkers, ...): each trial has several at once.

A descent evaluates one point in each round, which is either a new step or a shorter try at the
last one. Sums run along the last axis alone, so a walker's path does not depend on the batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._local.curvature import Curvature

GROWTH = 3.0  # A step may be so many times as long as the one before.


class Region(NamedTuple):
    """Where the walkers of a trial may go. Each is (trials, 1, D)."""

    lower: Tensor
    upper: Tensor
    scale: Tensor  # A guess at each coordinate's size, above 0. Steps and slopes are shares of it.
    smooth: Tensor  # The coordinate is neither fixed nor an integer.


class Sample(NamedTuple):
    """An evaluated point of each walker. Slopes are finite, and 0 where a coordinate is held."""

    x: Tensor  # (trials, walkers, D)
    value: Tensor  # (trials, walkers, 1): infinite where the point must not be taken
    gradient: Tensor  # (trials, walkers, D)
    excess: Tensor | None = None  # (trials, walkers, m): of the constraints that are followed
    jacobian: Tensor | None = None  # (trials, walkers, m, D)


class Descent(NamedTuple):
    """Where each walker stands. One that is yet to start has an infinite value."""

    here: Sample
    curvature: Curvature
    radius: Tensor  # (trials, walkers, 1), as are the next two: the limit on a step
    stretch: Tensor  # Of the next step, along a line that has shown no curvature.
    gain: Tensor  # Of the last step that was taken.
    multipliers: Tensor | None = None  # (trials, walkers, m)


def longest(step: Tensor) -> Tensor:
    return step.abs().amax(-1, keepdim=True)


def moved(taken: Tensor, there: Sample, here: Sample) -> Sample:
    """`there` for the walkers that `taken` (trials, walkers, 1) marks, else `here`."""
    excess, jacobian = there.excess, there.jacobian
    if excess is not None and here.excess is not None:
        excess = torch.where(taken, excess, here.excess)
    if jacobian is not None and here.jacobian is not None:
        jacobian = torch.where(taken.unsqueeze(3), jacobian, here.jacobian)
    return Sample(
        torch.where(taken, there.x, here.x),
        torch.where(taken, there.value, here.value),
        torch.where(taken, there.gradient, here.gradient),
        excess,
        jacobian,
    )
