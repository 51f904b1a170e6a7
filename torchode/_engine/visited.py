"""A small space of whole numbers, in which no trial evaluates a point twice.

A method that offers a point again is told its known value, and so searches as it otherwise would.
Looking the points up waits for a GPU.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchode._engine.ask_tell import outcome_of
from torchode._engine.batch import Batch, gather_trials
from torchode._engine.point_log import PointLog
from torchode._engine.results import Entries
from torchode._inputs.plan import Plan
from torchode._operators.cost import cost_of
from torchode._result import Status
from torchode._step import Evaluation
from torchode._tree import put_trials, take_trials, where_trials

_AT_ONCE = 32  # Points in a step of the last sweep, between chances to save.

Evaluate = Callable[[Tensor, Any, None], Evaluation]


class Visited:
    def __init__(self, plan: Plan, log: PointLog, evaluate: Evaluate) -> None:
        self._plan, self._log, self._evaluate = plan, log, evaluate
        lower, upper = plan.bounds[0].unbind(1)
        sizes = (upper.floor() - lower.ceil() + 1).long().clamp(min=1)
        least = torch.where(lower == upper, lower, lower.ceil())  # A fixed one need not be whole.
        # A point's code is a number with a digit for each coordinate.
        parts = least.to(plan.dtype), sizes, sizes.cumprod(0) // sizes
        self._least, self._sizes, self._strides = (part.to(plan.device) for part in parts)
        self._places = torch.full((plan.trials, plan.combinations), -1, device=plan.device)
        x = log.up_to(log.filled)["x"]
        rows, places = (~x[..., 0].isnan()).nonzero().unbind(1)
        self._places[rows, self._codes(x[rows, places])] = places

    def _codes(self, x: Tensor) -> Tensor:
        digits = (x - self._least).nan_to_num().long().clamp(min=0).minimum(self._sizes - 1)
        return (digits * self._strides).sum(-1)

    def evaluation(self, rows: Tensor, running: Tensor, x: Tensor, data: Any) -> Evaluation:
        """At x (trials, n, D), of which only the new points are evaluated, as the budget allows."""
        codes = self._codes(x)
        new = (self._places[rows[:, None], codes] < 0) & _comes_first(codes) & running[:, None]
        places = self._log.filled[rows, None] + new.cumsum(1) - 1
        trial, point = (new & (places < self._plan.max_evals)).nonzero().unbind(1)
        if len(trial):
            # Trials have different numbers of new points, so each point is a row, if need be.
            is_rectangular = len(rows) == 1 or len(trial) == codes.numel()
            shape = (len(rows), -1) if is_rectangular else (-1, 1)
            points = x[trial, point].unflatten(0, shape)
            found = self._evaluate(
                points, data if is_rectangular else take_trials(data, trial), None
            )
            self._log.note(rows[trial].view(shape), places[trial, point].view(shape), points, found)
            self._places[rows[trial], codes[trial, point]] = places[trial, point]
        return self._known(rows, self._places[rows[:, None], codes])

    def _known(self, rows: Tensor, places: Tensor) -> Evaluation:
        """NaN for a place of -1."""

        def looked_up(name: str) -> Any:
            if name not in self._log.columns:
                return None
            values = self._log.columns[name][rows[:, None], places]
            return values.masked_fill(
                (places < 0).view(*places.shape, *[1] * (values.ndim - 2)), torch.nan
            )

        return Evaluation(*map(looked_up, ("values", "excess", "equalities")))

    def stopped(self, batch: Batch) -> Batch:
        """With the trials marked that have seen every point, or as many as they may."""
        best, count = batch.state.best, self._log.filled[batch.trials.rows]
        verdict = best.status.masked_fill(count >= self._plan.max_evals, Status.MAX_EVALS)
        verdict = verdict.masked_fill(count >= self._plan.combinations, Status.EXHAUSTED)
        verdict = verdict.masked_fill((verdict > 0) & (best.cost == torch.inf), Status.FAILED)
        return batch.with_status(best.status.where(best.status == Status.TARGET, verdict))

    def sweep(self, entries: Entries) -> Iterator[None]:
        """After the search, visit what is left where that is the lesser part, or it gave no answer.

        The best point is then certain. This pauses after each evaluation.
        """
        plan, count = self._plan, self._log.filled
        nearly_all = (entries.status == Status.CONVERGED) & (2 * count >= plan.combinations)
        rows = (nearly_all | (entries.status == Status.MAX_EVALS)).nonzero()[:, 0]
        if plan.combinations > plan.max_evals or not len(rows):
            return
        trials = take_trials(gather_trials(plan, range(plan.trials)), rows)
        everyone = torch.ones_like(rows, dtype=torch.bool)
        for codes in torch.arange(plan.combinations, device=plan.device).split(_AT_ONCE):
            x = self._least + codes[:, None] // self._strides % self._sizes
            self.evaluation(rows, everyone, x.expand(len(rows), -1, -1), trials.data)
            yield
        best = self._best(rows, take_trials(entries, rows))
        reached = (best.fun <= trials.fixed.target) & (best.violation == 0)
        best = best._replace(status=torch.where(reached, int(Status.TARGET), int(Status.EXHAUSTED)))
        for column, values in zip(entries, put_trials(entries, rows, best), strict=True):
            column.copy_(values)

    def _best(self, rows: Tensor, so_far: Entries) -> Entries:
        log = {
            name: column[rows, : self._plan.combinations]
            for name, column in self._log.columns.items()
        }
        least, place = cost_of(log["values"], log["violation"]).min(1)
        own = torch.arange(len(rows), device=rows.device), place
        best = so_far._replace(
            x=log["x"][own], fun=log["values"][own], violation=log["violation"][own]
        )
        if "excess" in log:
            missed = outcome_of(log["values"], log["violation"], log["excess"], place)[:, 2]
            best = best._replace(missed=missed.long())
        return where_trials(least < cost_of(so_far.fun, so_far.violation), best, so_far)


def _comes_first(codes: Tensor) -> Tensor:
    """(trials, n): no earlier point of the trial has the same code."""
    ordered, order = codes.sort(dim=1, stable=True)
    first = ordered.diff(dim=1, prepend=ordered[:, :1] - 1) != 0
    return torch.empty_like(first).scatter_(1, order, first)
