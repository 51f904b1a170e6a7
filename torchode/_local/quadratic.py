"""Small quadratic programs, many at once, by Mehrotra's (1992) interior-point method.

It takes the same number of iterations for all, and solves no system larger than D by D.
"""

import torch
from torch import Tensor

from torchode._operators.products import matrix_product, solve

_ITERATIONS = 16
_TO_BOUNDARY = 0.995


def solve_quadratic(
    matrix: Tensor, gradient: Tensor, rows: Tensor, limits: Tensor, give: Tensor
) -> tuple[Tensor, Tensor]:
    """The z (n, D) of least `gradient @ z + z @ matrix @ z / 2` with `rows @ z <= limits`.

    `rows` is (n, m, D), and all numbers should be about 1. Each limit yields by `give` (m,) times
    its multiplier, so limits that conflict are met as nearly as they can be. The multipliers
    (n, m) are returned too.
    """
    columns = rows.mT.contiguous()
    z, slack = torch.zeros_like(gradient), limits.clamp(min=1)
    multipliers = torch.ones_like(limits)
    for _ in range(_ITERATIONS):
        weights = 1 / (slack / multipliers + give)
        system = matrix + matrix_product(columns, rows * weights.unsqueeze(2))
        pull = gradient + _times(z, matrix) + _times(multipliers, rows)
        overshoot = _times(z, columns) - limits - give * multipliers

        def direction(aim: Tensor | float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            """Newton's step towards `slack * multipliers = aim`, and the share of it that fits."""
            wanted = aim / multipliers  # noqa: B023
            side = -(pull + _times(weights * (overshoot + wanted), rows))  # noqa: B023
            dz = solve(system, side.unsqueeze(2)).squeeze(2)  # noqa: B023
            growth = weights * (_times(dz, columns) + overshoot + wanted)  # noqa: B023
            widening = wanted - slack - slack * growth / multipliers  # noqa: B023
            steepest = torch.minimum(widening / slack, growth / multipliers)  # noqa: B023
            share = _TO_BOUNDARY / (-steepest.amin(1, keepdim=True)).clamp(min=_TO_BOUNDARY)
            return dz, widening, growth, share

        _, widening, growth, share = direction(0.0)
        gap = (slack * multipliers).mean(1, keepdim=True)
        left = ((slack + share * widening) * (multipliers + share * growth)).mean(1, keepdim=True)
        aim = left * (left / gap).square() - share * widening * growth
        dz, widening, growth, share = direction(aim)
        sound = (dz.sum(1, keepdim=True) * share).isfinite() & (gap > torch.finfo(z.dtype).eps / 8)
        z = torch.where(sound, z + share * dz, z)
        slack = torch.where(sound, slack + share * widening, slack)
        multipliers = torch.where(sound, multipliers + share * growth, multipliers)
    return z, multipliers


def _times(vector: Tensor, matrix: Tensor) -> Tensor:
    return matrix_product(vector.unsqueeze(1), matrix).squeeze(1)
