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
from torchode._inputs.space import whole_numbers
from torchode._operators.cost import cost_of
from torchode._result import Status
from torchode._step import Evaluation
from torchode._tree import put_trials, take_trials, where_trials

_AT_ONCE = 32  # Points in a step of the last sweep, between chances to save.

Evaluate = Callable[[Tensor, Any, None], Evaluation]


class Visited:
    def __init__(self, plan: Plan, log: PointLog, evaluate: Evaluate) -> None:
        self._plan, self._log, self._evaluate = plan, log, evaluate
        # A point's code is a number with a digit for each coordinate. All are (trials, 1, D).
        least, sizes = (part[:, None] for part in whole_numbers(plan.bounds))
        parts = least.to(plan.dtype), sizes.long(), sizes.cumprod(2).long() // sizes.long()
        self._least, self._sizes, self._strides = (part.to(plan.device) for part in parts)
        self._totals = self._sizes.prod(2)[:, 0]
        self._places = torch.full((plan.trials, plan.combinations), -1, device=plan.device)
        x = log.up_to(log.filled)["x"]
        rows, places = (~x[..., 0].isnan()).nonzero().unbind(1)
        self._places[rows, self._codes(slice(None), x)[rows, places]] = places

    def _codes(self, rows: Tensor | slice, x: Tensor) -> Tensor:
        digits = (x - self._least[rows]).nan_to_num().long().clamp(min=0)
        return (digits.minimum(self._sizes[rows] - 1) * self._strides[rows]).sum(2)

    def evaluation(self, rows: Tensor, running: Tensor, x: Tensor, data: Any) -> Evaluation:
        """At x (trials, n, D), of which only the new points are evaluated, as the budget allows."""
        codes = self._codes(rows, x)
        new = (self._places[rows[:, None], codes] < 0) & _comes_first(codes) & running[:, None]
        places = self._log.filled[rows, None] + new.cumsum(1) - 1
        new &= places < self._plan.max_evals
        counts = new.sum(1)
        for count in counts[counts > 0].unique().tolist():  # A call takes as many from each trial.
            some = (counts == count).nonzero()[:, 0]
            at = some[:, None], new[some].nonzero()[:, 1].view(-1, count)
            found = self._evaluate(x[at], take_trials(data, some), None)
            self._log.note(rows[some], places[at], x[at], found)
            self._places[rows[some, None], codes[at]] = places[at]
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
        verdict = verdict.masked_fill(count >= self._totals[batch.trials.rows], Status.EXHAUSTED)
        verdict = verdict.masked_fill((verdict > 0) & (best.cost == torch.inf), Status.FAILED)
        return batch.with_status(best.status.where(best.status == Status.TARGET, verdict))

    def sweep(self, entries: Entries) -> Iterator[None]:
        """After the search, visit what is left where that is the lesser part, or it gave no answer.

        The best point is then certain. This pauses after each evaluation.
        """
        plan, count = self._plan, self._log.filled
        nearly_all = (entries.status == Status.CONVERGED) & (2 * count >= self._totals)
        wanted = nearly_all | (entries.status == Status.MAX_EVALS)
        rows = (wanted & (self._totals <= plan.max_evals)).nonzero()[:, 0]
        if not len(rows):
            return
        trials = take_trials(gather_trials(plan, range(plan.trials)), rows)
        everyone = torch.ones_like(rows, dtype=torch.bool)
        for codes in torch.arange(plan.combinations, device=plan.device).split(_AT_ONCE):
            x = self._least[rows] + codes[:, None] // self._strides[rows] % self._sizes[rows]
            self.evaluation(rows, everyone, x, trials.data)
            yield
        best = self._best(rows, take_trials(entries, rows))
        reached = (best.fun <= trials.fixed.target) & (best.violation == 0)
        best = best._replace(status=torch.where(reached, int(Status.TARGET), int(Status.EXHAUSTED)))
        for column, values in zip(entries, put_trials(entries, rows, best), strict=True):
            column.copy_(values)

    def _best(self, rows: Tensor, so_far: Entries) -> Entries:
        log = take_trials(self._log.up_to(self._log.filled), rows)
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
