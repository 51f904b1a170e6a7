"""From a snapshot's tensors back to the results and the batches."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchode._engine import ask_tell, stopping
from torchode._engine.ask_tell import BestSoFar
from torchode._engine.batch import Batch, BatchState, gather_trials
from torchode._engine.scheduler import Scheduler
from torchode._operators.cost import cost_of
from torchode._result import Failed, Status
from torchode._saving.keys import saved_tensors
from torchode._step import Evaluation
from torchode._tree import Tree, map_tensors, take_trials


def rebuild(snapshot: Mapping[str, Any], header: dict[str, Any], scheduler: Scheduler) -> None:
    """Fill a fresh scheduler. If its budget is larger than the saved one, spent trials go on."""
    plan, results = scheduler.plan, scheduler.results
    extended = plan.max_evals > header["settings"]["max_evals"]
    entries = _load(results.entries, "ledger", snapshot)
    if "unpolished.x" in snapshot:
        unpolished = _load(results.entries, "unpolished", snapshot)
        # A longer search is polished at its own end, as if the shorter had never been.
        entries, scheduler.unpolished = (unpolished, None) if extended else (entries, unpolished)
    map_tensors(Tensor.copy_, results.entries, entries)
    for name in snapshot:
        if name.startswith("history."):
            results.history[int(name.removeprefix("history."))] = _load(entries.fun, name, snapshot)
    if results.log is not None:
        logged = (name for name in snapshot if name.startswith("points."))
        results.log.load({name.removeprefix("points."): snapshot[name] for name in logged})
    results.failed = header["failed"] and Failed(*header["failed"])
    if header["started"]:
        scheduler.constrained = header["constrained"]
        scheduler.has_equalities = header["equalities"]
    results.constraint_names = tuple(header["constraint_names"])
    scheduler.started = header["started"]
    scheduler.polished = 0 if extended else header["polished"]
    scheduler.compiling |= header["compiling"] and plan.compile == "auto"

    batches = [
        _saved_batch(scheduler, snapshot, f"batch.{place}", clock)
        for place, clock in enumerate(header["clocks"])
    ]
    if extended:
        batches += _without_state(scheduler, batches)
    going_on = len(batches) if extended else len(batches) - header["spent"]
    scheduler.spent = batches[going_on:]
    for batch in batches[:going_on]:
        results.write(batch)
        scheduler.admit(batch)


def _load(template: Tree, path: str, snapshot: Mapping[str, Any]) -> Tree:
    names = iter(saved_tensors(template, path))

    def read(like: Tensor) -> Tensor:
        saved = snapshot[name := next(names)]
        if not isinstance(saved, Tensor) or (saved.dtype, saved.ndim) != (like.dtype, like.ndim):
            raise TypeError(f"{name} is not the kind of tensor that belongs there")
        return saved.to(like.device, copy=True)

    return map_tensors(read, template)


def _empty_batch(scheduler: Scheduler, rows: Tensor) -> Batch:
    plan, rows = scheduler.plan, rows.cpu()
    span = range(int(rows.min()), int(rows.max()) + 1)
    batch = Batch.of(plan, gather_trials(plan, span)).take((rows - span.start).to(plan.device))
    return batch.with_equalities() if scheduler.has_equalities else batch


def _saved_batch(
    scheduler: Scheduler, snapshot: Mapping[str, Any], path: str, clock: list[int]
) -> Batch:
    batch, (nit, nfev, stage) = _empty_batch(scheduler, snapshot[f"{path}.rows"]), clock
    saved = {name for name in snapshot if name.startswith(f"{path}.state.")}
    state = _load(_template(scheduler, f"{path}.state", saved), path, snapshot)
    size = state.method.x.shape[1] if saved else batch.pop_size
    batch = batch._replace(state=state, pop_size=size)
    return batch.at(batch.clock._replace(nit=nit, nfev=nfev, stage=stage))


def _without_state(scheduler: Scheduler, batches: list[Batch]) -> list[Batch]:
    """The spent trials of which only the result was kept. They begin anew, from their points."""
    spent = scheduler.results.entries.status == Status.MAX_EVALS
    for batch in batches:
        spent[batch.trials.rows] = False
    rows = spent.nonzero().squeeze(1)
    if len(rows) == 0:
        return []
    x, fun, violation, nfev, nit, status, missed = take_trials(scheduler.results.entries, rows)
    cost, outcome = fun, None
    if scheduler.constrained:
        cost = cost_of(fun.unsqueeze(1), violation.unsqueeze(1)).squeeze(1)
        outcome = torch.stack([fun, violation, missed.to(fun.dtype)], 1)
    best = BestSoFar(x, cost, outcome, nfev, nit, torch.zeros_like(status))
    state = BatchState(best, None, stopping.start_watch(cost.unsqueeze(1)))
    batch = _empty_batch(scheduler, rows)._replace(state=state)
    return [batch.at(batch.clock._replace(nit=int(nit.max()), nfev=int(nfev.max())))]


def _template(scheduler: Scheduler, path: str, saved: set[str]) -> BatchState:
    """One trial's state, made without the objective: it shows how the `saved` tensors nest."""
    batch = _empty_batch(scheduler, torch.tensor([0], device="cpu"))
    x, _, step = batch.ask()
    zeros = x.new_zeros(*x.shape[:2], 2)
    evaluation = Evaluation(
        zeros[..., 0],
        zeros if scheduler.constrained else None,
        zeros[..., :1] if scheduler.has_equalities else None,
        torch.zeros_like(x),
        x.new_zeros(*zeros.shape, x.shape[2]) if scheduler.constrained else None,
    )
    best, first, cost = ask_tell.start(batch.trials.fixed, None, x, evaluation, step)
    for state in batch.trials.fixed.method._forms(first, step) if saved else [None]:
        if saved_tensors(state, path).keys() == saved:
            return BatchState(best, state, stopping.start_watch(cost))
    raise KeyError(f"the tensors of {path} are not those of this method")
