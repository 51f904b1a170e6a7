"""Small quadratic programs, many at once, by Mehrotra's (1992) interior-point method.

It solves no system larger than D by D, and limits that conflict do it no harm.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._backends.branching import count_if_free
from torchode._operators.products import matrix_product, solve

_ITERATIONS = 16
_TO_BOUNDARY = 0.995


class Program(NamedTuple):
    """Find the z (n, D) of least `gradient @ z + z @ matrix @ z / 2`. All numbers are about 1."""

    matrix: Tensor  # (n, D, D)
    gradient: Tensor  # (n, D)
    rows: Tensor  # (n, m, D)
    limits: Tensor  # (n, m + 2 D): on `rows @ z`, then on z, then on -z

    def limited(self, z: Tensor) -> Tensor:
        return torch.cat([(self.rows * z.unsqueeze(1)).sum(2), z, -z], 1)

    def force(self, multipliers: Tensor) -> Tensor:
        """The transpose of `limited`."""
        of_rows, up, down = self.split(multipliers)
        return matrix_product(of_rows.unsqueeze(1), self.rows).squeeze(1) + up - down

    def split(self, each: Tensor) -> tuple[Tensor, ...]:
        _, count, dim = self.rows.shape
        return each.split_with_sizes((count, dim, dim), 1)


class _Iterate(NamedTuple):
    z: Tensor
    slack: Tensor
    multipliers: Tensor


def solve_program(program: Program) -> tuple[Tensor, Tensor]:
    """The solution, and the multipliers (n, m) of the rows."""
    eps, count = torch.finfo(program.limits.dtype).eps, program.rows.shape[1]
    # A row yields a little to its multiplier, so rows that conflict are met as nearly as can be.
    give = torch.zeros_like(program.limits[0])
    give[:count] = eps**0.6
    now = _Iterate(
        torch.zeros_like(program.gradient),
        program.limits.clamp(min=1),
        torch.ones_like(program.limits),
    )
    for _ in range(_ITERATIONS):
        gap = (now.slack * now.multipliers).mean(1, keepdim=True)
        unsolved = gap > eps**0.9
        if count_if_free(unsolved) == 0:
            break
        after = _next(program, now, gap, give)
        sound = unsolved & after.z.sum(1, keepdim=True).isfinite()
        now = _Iterate._make(new.where(sound, old) for new, old in zip(after, now, strict=True))
    return now.z, now.multipliers[:, :count]


def _next(program: Program, now: _Iterate, gap: Tensor, give: Tensor) -> _Iterate:
    z, slack, multipliers = now
    ratio = slack / multipliers
    weights = (ratio + give).reciprocal()
    of_rows, up, down = program.split(weights)
    system = program.matrix + matrix_product(program.rows.mT, program.rows * of_rows.unsqueeze(2))
    system.diagonal(dim1=1, dim2=2).add_(up + down)
    pull = program.gradient + matrix_product(z.unsqueeze(1), program.matrix).squeeze(1)
    overshoot = program.limited(z) - program.limits - give * multipliers

    def direction(aim: Tensor | float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Newton's step towards `slack = aim`, and the share of it that keeps both positive."""
        pressure = weights * (overshoot + aim)
        back = solve(system, (pull + program.force(multipliers + pressure)).unsqueeze(2)).squeeze(2)
        growth = pressure - weights * program.limited(back)
        widening = aim - slack - ratio * growth
        steepest = torch.minimum(widening / slack, growth / multipliers).amin(1, keepdim=True)
        return back, widening, growth, -_TO_BOUNDARY / steepest.clamp(max=-_TO_BOUNDARY)

    _, widening, growth, share = direction(0.0)
    left = ((slack + share * widening) * (multipliers + share * growth)).mean(1, keepdim=True)
    product = left * (left / gap).square() - share * widening * growth
    back, widening, growth, share = direction(product / multipliers)
    return _Iterate(z - share * back, slack + share * widening, multipliers + share * growth)
