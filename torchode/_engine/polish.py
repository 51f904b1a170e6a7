"""Refining each trial's best point with the objective's gradient, once the search has ended."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchode._engine.batch import gather_trials
from torchode._engine.evaluator import Evaluator
from torchode._engine.results import Entries
from torchode._engine.scheduler import Scheduler
from torchode._inputs.plan import Plan
from torchode._inputs.returned import total_violation
from torchode._local import quasi_newton
from torchode._local.quasi_newton import Sample
from torchode._random import Stream
from torchode._result import Status
from torchode._tree import map_tensors, take_trials, where_trials

# A search that ends early leaves more than the reserve. Up to this much of it may be used.
_AMPLE_EVALS = 3000


class Working(NamedTuple):
    """The trials of a block that are still being polished."""

    rows: Tensor  # (trials,): places in the block
    movable: Tensor  # (trials, D)
    last_nfev: Tensor  # (trials,): the count at which each must stop
    key: Tensor  # (trials, 4): of the random stream
    data: Any


def next_to_polish(scheduler: Scheduler) -> range:
    """The next block of the results' rows."""
    return range(scheduler.polished, scheduler.plan.trials)[
        : scheduler.capacity(quasi_newton.MEMORY)
    ]


def polish_trials(
    rows: range,
    scheduler: Scheduler,
    evaluator: Evaluator,
    deadline: float,
    on_deadline: Callable[[], None],
) -> None:
    """Polish the block that `next_to_polish` names, and advance `scheduler.polished`.

    At the `deadline`, on the monotonic clock, it calls `on_deadline` and then keeps what it has
    gained so far.
    """
    block = map_tensors(lambda column: column[rows.start : rows.stop], scheduler.results.entries)
    polished = map_tensors(torch.clone, block)
    for _ in _polish(scheduler.plan, rows, polished, evaluator):
        if time.monotonic() >= deadline:
            on_deadline()
            break

    def write() -> None:
        map_tensors(Tensor.copy_, block, polished)
        scheduler.polished = rows.stop

    try:
        write()
    except KeyboardInterrupt:
        write()  # A block that is half written could be neither repeated nor skipped.
        raise


def _polish(plan: Plan, rows: range, best: Entries, evaluator: Evaluator) -> Iterator[None]:
    """Improve `best` in place, pausing after each evaluation."""
    trials = gather_trials(plan, rows)
    low, high, lower, upper = (end.squeeze(1) for end in trials.fixed.box)
    movable = low < high
    if plan.integer is not None:
        movable &= ~plan.integer.to(plan.device)
    allowance = max(_AMPLE_EVALS, plan.max_evals - plan.budget)
    last_nfev = (best.nfev + allowance).clamp(max=plan.max_evals)
    everyone = Working(trials.rows - rows.start, movable, last_nfev, trials.fixed.key, trials.data)

    width = torch.where(movable, high - low, 1)
    yield from _descend(evaluator, everyone, (lower, upper, width), best)
    # Generous bounds say nothing about a coordinate's scale, so start again from its own size.
    size = torch.where(best.x != 0, best.x.abs().minimum(width), width)
    yield from _descend(evaluator, everyone, (lower, upper, size), best)

    reached = (best.fun <= trials.fixed.target) & (best.violation == 0) & (best.fun < torch.inf)
    best.status.masked_fill_(reached, Status.TARGET)


def _descend(
    evaluator: Evaluator, working: Working, region: tuple[Tensor, Tensor, Tensor], best: Entries
) -> Iterator[None]:
    """Go downhill from `best`. `region` is the lower and upper bounds and the scale."""
    # This leaves out failed trials, and those that cannot afford a gradient and then a step.
    wanted = best.fun.isfinite() & working.movable.any(-1) & (best.nfev + 2 <= working.last_nfev)
    if not wanted.any():
        return
    working, x, region = _keep(wanted, (working, best.x.clone(), region))
    descent = quasi_newton.begin(_evaluate(evaluator, working, x, best), *region)
    while True:
        yield
        x, wanted = quasi_newton.propose(descent)
        wanted &= best.nfev[working.rows] < working.last_nfev
        if not wanted.any():
            return
        working, descent, x = _keep(wanted, (working, descent, x))
        descent = quasi_newton.advance(descent, _evaluate(evaluator, working, x, best))


def _keep(wanted: Tensor, tree: Any) -> Any:
    return tree if wanted.all() else take_trials(tree, wanted.nonzero().squeeze(1))


def _evaluate(evaluator: Evaluator, working: Working, x: Tensor, best: Entries) -> Sample:
    """Evaluate one point (trials, D) for each working trial, and note it in `best`."""
    old, points, noise = take_trials(best, working.rows), x.unsqueeze(1), None
    if evaluator.noisy:
        noise = Stream(working.key, old.nfev, 1, x.dtype).uniform("polish noise").squeeze(-1)
    value, gradient = _value_and_gradient(evaluator, points, working.data, noise)
    violation = old.violation
    if evaluator.constraints is not None:
        violation = total_violation(evaluator.constraints(points, working.data).detach())[:, 0]
        value = value.masked_fill(violation > old.violation, torch.nan)

    found = old._replace(x=x, fun=value, violation=violation)
    new = where_trials(value < old.fun, found, old)._replace(nfev=old.nfev + 1)
    for column, values in zip(best, new, strict=True):
        column.index_copy_(0, working.rows, values)
    # Where a derivative does not exist, as at a cusp, the other coordinates can still move.
    gradient = torch.where(working.movable & gradient.isfinite(), gradient, 0)
    return Sample(x, value.unsqueeze(1), gradient)


def _value_and_gradient(
    evaluator: Evaluator, points: Tensor, data: Any, noise: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Points (trials, 1, D) -> (trials,) and (trials, D)."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        values = evaluator.objective(points, data, noise)
        gradient = torch.zeros_like(points)
        if values.requires_grad:  # A function of one point may return a constant on some branch.
            (gradient,) = torch.autograd.grad(values.sum(), points, materialize_grads=True)
    return values.detach()[:, 0], gradient[:, 0].contiguous()
