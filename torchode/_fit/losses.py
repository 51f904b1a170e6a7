"""What a misfit costs, in the form that a Gauss-Newton step needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchode._messages import unknown_name

_LEAST_COUNT = 1e-10  # A smaller expected count weighs as this one does.
_LEAST_BEND = 0.3  # Of the slope. An outlier's own curvature is 0 or less, which gives no step.

# Of z, the squared residual: rho, rho' and rho' + 2 z rho'', as in SciPy's least_squares.
_ROBUST: dict[str, Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]] = {
    "soft_l1": lambda z: (2 * z / ((1 + z).sqrt() + 1), (1 + z).rsqrt(), (1 + z).rsqrt() / (1 + z)),
    "huber": lambda z: (
        torch.where(z <= 1, z, 2 * z.sqrt() - 1),
        z.clamp(min=1).rsqrt(),
        (z <= 1).to(z),
    ),
    "cauchy": lambda z: (z.log1p(), 1 / (1 + z), (1 - z) / (1 + z).square()),
    "arctan": lambda z: (z.atan(), 1 / (1 + z * z), (1 - 3 * z * z) / (1 + z * z).square()),
}
LOSSES = ("squared", "poisson", *_ROBUST)


class Misfit(NamedTuple):
    """Half the cost's gradient is J' r, where J is the model's Jacobian times `factor`."""

    terms: Tensor  # (..., n): they add up to the cost
    residual: Tensor  # (..., n): r
    factor: Tensor | None  # (..., n); None stands for ones


def read_loss(loss: Any) -> str:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise unknown_name("loss", loss, LOSSES)
    return loss


def misfit(
    loss: str, values: Tensor, y: Tensor, weight: Tensor | None, for_errors: bool = False
) -> Misfit:
    """Compare the model's `values` with `y`. `weight` is 1 / sigma, and 0 in a gap.

    With `for_errors`, `factor` is the one that defines the covariance, not the one for a step.
    """
    if loss == "poisson":
        expected = values.clamp(min=_LEAST_COUNT)
        # The deviance, through log1p so that large counts do not cancel.
        excess = expected - y
        terms = 2 * (excess - y * (excess / y.clamp(min=_LEAST_COUNT)).log1p())
        terms = terms.masked_fill(values < 0, torch.inf)
        factor = expected.rsqrt()  # J' J is then Fisher's information.
        if weight is not None:
            terms, factor = terms * weight, factor * weight
        return Misfit(terms, (values - y) * factor, factor)
    residual = values - y if weight is None else (values - y) * weight
    if loss == "squared":
        return Misfit(residual.square(), residual, weight)
    terms, slope, bend = _ROBUST[loss](residual.square())
    least = torch.finfo(y.dtype).eps
    factor = (bend if for_errors else torch.maximum(bend, _LEAST_BEND * slope)).clamp(min=least)
    factor = factor.sqrt()
    return Misfit(terms, residual * slope / factor, factor if weight is None else factor * weight)
