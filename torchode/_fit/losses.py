"""What a misfit costs, in the form that a Gauss-Newton step needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchode._messages import unknown_name

_LEAST_COUNT = 1e-10  # A smaller expected count weighs as this one does.
_MARGIN = 100  # In softnesses. A mean ends below its margin by its Lagrange multiplier, about 1.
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


class Loss(NamedTuple):
    """A loss by name. The other fields are for Poisson's, which ends where a mean falls to 0.

    A descent cannot slide along such an edge. So a mean may cross it, at the quadratic penalty
    (margin - mean)**2 / softness, which is then stiffened until every mean is inside (Nocedal and
    Wright 2006, section 17.1).
    """

    name: str
    softness: float = 1e-3  # In counts. Tuned: low enough to tell minima apart.
    margin: float = 0.0

    def stiffer(self, dtype: torch.dtype) -> list["Loss"]:
        """Penalties that lead from this one to a mean just above 0."""
        last = (
            torch.finfo(dtype).eps ** 0.6
        )  # The normal equations then keep a third of the digits.
        between = [Loss(self.name, softness) for softness in (1e-5, 1e-7) if softness > last]
        return [*between, Loss(self.name, last, _MARGIN * last)]

    @property
    def exact(self) -> "Loss":
        """Without a penalty: what is reported, and what defines the covariance."""
        return Loss(self.name, 0.0)

    @property
    def is_robust(self) -> bool:
        return self.name in _ROBUST

    @property
    def is_convex(self) -> bool:
        return self.name not in ("cauchy", "arctan")


class Misfit(NamedTuple):
    """Half the cost's gradient is J' r, where J is the model's Jacobian times `factor`."""

    terms: Tensor  # (..., n): they add up to the cost
    residual: Tensor  # (..., n): r
    factor: Tensor | None  # (..., n); None stands for ones


def read_loss(loss: Any) -> Loss:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise unknown_name("loss", loss, LOSSES)
    return Loss(loss)


def misfit(
    loss: Loss, values: Tensor, y: Tensor, weight: Tensor | None, for_errors: bool = False
) -> Misfit:
    """Compare the model's `values` with `y`. `weight` is 1 / sigma, and 0 in a gap.

    With `for_errors`, `factor` is the one that defines the covariance, not the one for a step.
    """
    if loss.name == "poisson":
        parts = _deviance(loss.exact if for_errors else loss, values, y)
        return Misfit(*(part if weight is None else part * weight for part in parts))
    residual = values - y if weight is None else (values - y) * weight
    if loss.name == "squared":
        return Misfit(residual.square(), residual, weight)
    terms, slope, bend = _ROBUST[loss.name](residual.square())
    least = torch.finfo(y.dtype).eps
    factor = (bend if for_errors else torch.maximum(bend, _LEAST_BEND * slope)).clamp(min=least)
    factor = factor.sqrt()
    return Misfit(terms, residual * slope / factor, factor if weight is None else factor * weight)


def _deviance(loss: Loss, mean: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """2 (mean - y + y log(y / mean)), with Fisher's information 1 / mean as its curvature."""
    variance = mean.clamp(min=_LEAST_COUNT)
    excess = variance - counts
    # Through log1p, so that large counts do not cancel.
    terms = 2 * (excess - counts * (excess / counts.clamp(min=_LEAST_COUNT)).log1p())
    slope = excess / variance
    if loss.softness:
        shortfall = (loss.margin - mean).clamp(min=0)
        terms = terms + 2 * mean.clamp(max=0) + shortfall.square() / loss.softness
        slope = slope - shortfall / loss.softness
        penalized = (mean - loss.margin).clamp(min=loss.softness)
        variance = torch.where(counts == 0, penalized, variance)
    factor = variance.rsqrt()
    return terms, slope / factor, factor
