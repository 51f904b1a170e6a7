"""Sharing the points of each step among an executor's workers, for a few slow trials."""

import itertools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchode._inputs.gradients import derivatives
from torchode._inputs.objective import UserFunction
from torchode._inputs.plan import Plan
from torchode._parallel.workers import Parcel, check_executor, count_workers, submit
from torchode._tree import map_tensors


def shares_points(executor: Executor, plan: Plan, device: Any) -> bool:
    """Whether whole trials would leave workers idle. On a GPU, one takes a whole step at once."""
    check_executor(executor)
    on_cpu = plan.device.type == "cpu" and str(device).lower() in ("none", "cpu")
    workers = count_workers(executor)
    return on_cpu and (plan.trials == 1 if workers is None else 2 * plan.trials <= workers)


class PointSharing:
    """Calls a function on the workers, each of which gets some of the points of every trial."""

    _UNKNOWN_WORKERS = 16

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._workers = count_workers(executor) or self._UNKNOWN_WORKERS

    def __call__(self, user: UserFunction, x: Tensor, data: Any, noise: Tensor | None) -> Tensor:
        """The values (trials, n) at x (trials, n, D), with their gradient if x asks for it."""
        size = math.ceil(x.shape[1] / self._workers)
        parts = x.detach().split(size, 1)
        draws = itertools.repeat(None) if noise is None else noise.split(size, 1)
        task = partial(_evaluate, user.function, user.vectorized, x.requires_grad, data)
        futures = [
            submit(self._executor, partial(task, *map_tensors(torch.clone, part)), "cpu")
            for part in zip(parts, draws, strict=False)
        ]
        try:
            found = [future.result().open() for future in futures]
        finally:
            for future in futures:
                future.cancel()
        values = torch.cat([part for part, _ in found], 1)
        if all(gradient is None for _, gradient in found):
            return values
        pairs = zip(found, parts, strict=True)
        gradient = [torch.zeros_like(part) if one is None else one for (_, one), part in pairs]
        return _WithGradient.apply(x, values, torch.cat(gradient, 1))


def _evaluate(
    function: Callable[..., Any],
    vectorized: bool,
    wants_gradient: bool,
    data: Any,
    x: Tensor,
    noise: Tensor | None,
    device: Any,
) -> Parcel:
    user = UserFunction(function, is_constraints=False, vectorized=vectorized, trials=1)
    with torch.set_grad_enabled(wants_gradient):
        values = user(x.requires_grad_(wants_gradient), data, noise)
        return Parcel((values.detach(), derivatives(values, x) if wants_gradient else None))


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, values: Tensor, gradient: Tensor) -> Tensor:
        ctx.gradient = gradient
        return values.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        return weights.unsqueeze(2) * ctx.gradient, None, None
