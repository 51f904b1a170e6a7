"""One step of a batch, as pure functions of tensors. These are what gets compiled."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._backends.kernels.switch import with_kernel
from torchode._methods.base import Method, State
from torchode._operators.population import between, take
from torchode._operators.selection import nan_last
from torchode._random import Stream
from torchode._result import Status
from torchode._step import Box, Step


class Fixed(NamedTuple):
    """What stays the same for a trial throughout."""

    method: Method  # With its per-trial settings as tensors.
    box: Box
    key: Tensor  # (trials, 4): of the random stream
    target: Tensor  # (trials,): NaN, which nothing reaches, if there is none
    budget: Tensor  # (trials,)
    tol: Tensor  # (trials,)


class BestSoFar(NamedTuple):
    """Each trial's best point and counts. A trial's row is frozen once it has stopped."""

    x: Tensor  # (trials, D)
    cost: Tensor  # (trials,)
    outcome: Tensor | None  # (trials, 2): the value and the violation, if there are constraints
    nfev: Tensor
    nit: Tensor
    status: Tensor


class Evaluation(NamedTuple):
    """What is known of the points of a step."""

    values: Tensor  # (trials, Np)
    violation: Tensor | None = None  # (trials, Np), if there are constraints
    gradient: Tensor | None = None  # (trials, Np, D), if the method uses gradients


def make_step(fixed: Fixed, nfev: Tensor, random: Stream) -> Step:
    return Step(random, fixed.box, nfev, fixed.budget, fixed.tol)


def _own_step(fixed: Fixed, best: BestSoFar, state: State) -> Step:
    """Compiled, the random numbers are drawn where they are used."""
    random = Stream(fixed.key, best.nit + 1, state.x.shape[1], state.x.dtype)
    return make_step(fixed, best.nfev, random)


def first_population(step: Step, size: int, x0: Tensor | None) -> Tensor:
    """Uniform points (trials, Np, D), the first of which is x0 (trials, D) if there is one."""
    x = between(step.lower, step.upper, step.random.uniform("start", size, step.lower.shape[-1]))
    if x0 is not None:
        x[:, 0] = x0
    return step.clip(x)


def start(fixed: Fixed, x: Tensor, evaluation: Evaluation, step: Step) -> tuple[BestSoFar, State]:
    """Take in the first population's evaluation."""
    values, violation, step.gradient = evaluation
    worst, zero = torch.full_like(fixed.target, torch.inf), torch.zeros_like(fixed.budget)
    outcome = None if violation is None else torch.stack([worst, worst], dim=-1)
    blank = BestSoFar(x[:, 0], worst, outcome, nfev=zero, nit=zero - 1, status=zero)
    cost = cost_of(values, violation)
    return _note(blank, fixed.target, x, cost, values, violation), fixed.method.start(x, cost, step)


def ask(
    fixed: Fixed, best: BestSoFar, state: State, step: Step | None = None
) -> tuple[Tensor, State]:
    """The next points (trials, Np, D), all inside the box."""
    step = step or _own_step(fixed, best, state)
    points, state = fixed.method.ask(state, step)
    return step.clip(points), state


def tell(
    fixed: Fixed,
    best: BestSoFar,
    state: State,
    points: Tensor,
    evaluation: Evaluation,
    step: Step | None = None,
) -> tuple[BestSoFar, State]:
    """Take in the evaluation of the points."""
    step = step or _own_step(fixed, best, state)
    values, violation, step.gradient = evaluation
    cost = cost_of(values, violation)
    state = fixed.method.tell(state, points, cost, step)
    return _note(best, fixed.target, points, cost, values, violation), state


def cost_of(values: Tensor, violation: Tensor | None) -> Tensor:
    """One number that ranks points: feasible by value, infeasible by violation, then NaN.

    Feasible values keep every bit up to 1e149 (1e17 in float32) and tie beyond. The range above
    holds the fourth root of the violation, which fits there whatever its size.
    """
    cost = nan_last(values)
    if violation is None:
        return cost
    ceiling, scale = _ceiling_and_scale(values.dtype)
    ranked = torch.where(violation > 0, violation.sqrt().sqrt() * scale, cost.clamp(max=ceiling))
    return torch.where(cost == torch.inf, cost, ranked)


def _ceiling_and_scale(dtype: torch.dtype) -> tuple[float, float]:
    return (2.0**497, 2.0**767) if dtype == torch.float64 else (2.0**57, 2.0**95)


def _note(
    best: BestSoFar,
    target: Tensor,
    points: Tensor,
    cost: Tensor,
    values: Tensor,
    violation: Tensor | None,
) -> BestSoFar:
    outcome = best.outcome
    if outcome is not None and violation is not None:
        target = target.clamp(max=_ceiling_and_scale(target.dtype)[0])  # Above it is infeasible.
    x, least, *counts = keep_best(
        best.x, best.cost, best.nfev, best.nit, best.status, target, points, cost
    )
    if outcome is not None and violation is not None:
        found = take(torch.stack([values, violation], dim=-1), cost.argmin(1))
        outcome = torch.where((least < best.cost).unsqueeze(1), found, outcome)
    return BestSoFar(x, least, outcome, *counts)


@with_kernel
def keep_best(
    x: Tensor,
    least: Tensor,
    nfev: Tensor,
    nit: Tensor,
    status: Tensor,
    target: Tensor,
    points: Tensor,
    cost: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The first five, which are fields of `BestSoFar`, after a step with these points."""
    running = status.logical_not()  # RUNNING is 0.
    newest, index = cost.min(1)
    improved = (newest < least) & running
    least = torch.where(improved, newest, least)
    return (
        torch.where(improved.unsqueeze(1), take(points, index), x),
        least,
        nfev.add(running, alpha=points.shape[1]),
        nit + running,
        status.masked_fill(least <= target, int(Status.TARGET)),
    )
