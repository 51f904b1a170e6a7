"""The gradients of the user's objective, by autograd."""

from typing import Any

import torch
from torch import Tensor

from torchode._inputs.objective import NO_GRADIENT, ObjectiveError, UserFunction


def evaluate_with_gradient(
    objective: UserFunction, x: Tensor, data: Any, noise: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Values (trials, n) and gradients (trials, n, D), or an error if there are none."""
    with torch.enable_grad():
        x = x.detach().clone().requires_grad_()
        values = objective(x, data, noise)
        try:
            (gradient,) = torch.autograd.grad(values.sum(), x)
        except RuntimeError as error:
            raise ObjectiveError(NO_GRADIENT) from error
    return values.detach(), gradient
