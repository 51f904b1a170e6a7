"""The results of all trials, whether they are running, finished or yet to start."""

import bisect
import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchode._backends import mps
from torchode._engine.batch import Batch
from torchode._engine.point_log import PointLog, require_room_for_points
from torchode._inputs.plan import Plan
from torchode._result import Failed, History, Missed, Points, Result, Status
from torchode._tree import map_tensors

HISTORY_RECORDS = 500


class Entries(NamedTuple):
    """The fields of `Result` that are kept, each with one row a trial."""

    x: Tensor
    fun: Tensor
    violation: Tensor
    nfev: Tensor
    nit: Tensor
    status: Tensor
    missed: Tensor  # The number of the constraint with the greatest excess, or -1.


def _feasible_best(fun: Tensor, violation: Tensor) -> Tensor:
    return fun.masked_fill(violation > 0, torch.inf)


def _least_so_far(fun: Tensor) -> Tensor:
    """(trials, n) both."""
    return mps.or_on_the_cpu(lambda values: values.cummin(1).values, fun)


class ResultTable:
    """Writing to it twice does no harm, so an interrupted step may simply be repeated."""

    def __init__(self, plan: Plan) -> None:
        self._plan, device = plan, plan.device
        unknown = torch.full((plan.trials,), torch.inf, dtype=plan.dtype, device=device)
        zero = torch.zeros(plan.trials, dtype=torch.int64, device=device)
        x = unknown.new_full((plan.trials, plan.dim), torch.nan)
        violation = torch.zeros_like(unknown)
        self.entries = Entries(x, unknown, violation, zero, zero.clone(), zero.clone(), zero - 1)
        self.constraint_names: tuple[str, ...] = ()
        self.history: dict[int, Tensor] = {}  # Evaluations -> each trial's best value then.
        self.failed: Failed | None = None
        self._widths = plan.widest
        self.log: PointLog | None = None
        if plan.keeps_points or plan.combinations:
            require_room_for_points(plan)
            self.log = PointLog(plan)

    def write(self, batch: Batch) -> None:
        """Bring the entries of a batch's trials up to date."""
        best = batch.state.best
        x = batch.rounded(best.x.unsqueeze(1)).squeeze(1)
        missed = (
            torch.full_like(best.nit, -1) if best.outcome is None else best.outcome[:, 2].long()
        )
        status = best.status.clamp(min=Status.RUNNING)  # Between stages, a trial is running.
        new = Entries(x, *_value_and_violation(batch), best.nfev, best.nit, status, missed)
        for column, values in zip(self.entries, new, strict=True):
            column.index_put_((batch.trials.rows,), values)

    def note_history(self, batch: Batch, nfev_before: int) -> None:
        """Keep the step just made if it passes one of the marks, which are spaced by ratio."""
        if self._plan.combinations:  # The log has it all.
            return
        if batch.in_stages:
            self._note_at_own_counts(batch)
            return
        nfev = batch.clock.nfev
        if nfev_before and self._mark(nfev) == self._mark(nfev_before):
            return
        if nfev not in self.history:
            self.history[nfev] = torch.full_like(self.entries.fun, torch.inf)
        self.history[nfev][batch.trials.rows] = _best_if_feasible(batch)

    def _note_at_own_counts(self, batch: Batch) -> None:
        """Where the trials' counts differ, each writes its value at the next mark after its own."""
        marks, places, table = self._fixed_marks
        next_marks = torch.searchsorted(places, batch.state.best.nfev).clamp(max=len(marks) - 1)
        table[next_marks, batch.trials.rows] = _best_if_feasible(batch)
        reached = min(bisect.bisect_left(marks, batch.clock.nfev) + 1, len(marks))
        for place in range(len(self.history), reached):
            self.history[marks[place]] = table[place]

    @functools.cached_property
    def _fixed_marks(self) -> tuple[list[int], Tensor, Tensor]:
        """The marks, as numbers and as a tensor, and a table (marks, trials) for `history`."""
        saved, plan = sorted(self.history), self._plan
        spaced = np.geomspace(plan.pop_size, plan.budget, HISTORY_RECORDS - 1).round()
        passed = max(saved, default=0)
        marks = saved + sorted({int(mark) for mark in spaced if mark > passed})
        table = self.entries.fun.new_full((len(marks), plan.trials), torch.inf)
        for place, mark in enumerate(saved):
            self.history[mark] = table[place].copy_(self.history[mark])
        return marks, self.entries.nfev.new_tensor(marks), table

    def _mark(self, nfev: int) -> int:
        first, last = self._plan.pop_size, self._plan.budget
        return int((HISTORY_RECORDS - 2) * math.log(nfev / first) / math.log(last / first))

    def result(self) -> Result:
        """A copy of the entries as they stand."""
        entries, plan = map_tensors(torch.clone, self.entries), self._plan
        if plan.target is None:
            succeeded = (entries.status == Status.CONVERGED) | (entries.status == Status.EXHAUSTED)
        else:
            succeeded = entries.status == Status.TARGET
        if self.log is not None and plan.combinations:  # A point that came again does not count.
            entries = entries._replace(nfev=self.log.filled.clone())
        fields = entries._asdict()
        missed = fields.pop("missed")
        return Result(
            **fields,
            _missed=Missed(missed, self.constraint_names),
            success=succeeded & (entries.violation == 0),
            seed=plan.seed,
            first_trial=plan.first_trial,
            history=self._history(entries) if plan.history else None,
            points=self.log.points(entries.nfev) if self.log and plan.keeps_points else None,
            failed=self.failed,
            _widths=self._widths,
        )

    def _history(self, entries: Entries) -> History:
        if self.log is not None and self._plan.combinations:
            return _history_of(self.log.points(entries.nfev.clamp(min=1)), entries.nfev)
        marks = sorted(self.history)
        last_nfev = entries.nfev.unsqueeze(1)
        last = _feasible_best(entries.fun, entries.violation)
        nfev = last_nfev.new_tensor([*marks, self._plan.max_evals]).minimum(last_nfev)
        fun = torch.stack([*(self.history[mark] for mark in marks), last], dim=1)
        fun = _least_so_far(fun)  # Marks that a trial passed while polishing were not noted.
        return History(nfev, torch.where(nfev < last_nfev, fun, last.unsqueeze(1)))


def _history_of(points: Points, nfev: Tensor) -> History:
    fun = _feasible_best(points.fun, points.violation).nan_to_num(torch.inf, torch.inf, -torch.inf)
    marks = np.unique(np.geomspace(1, fun.shape[1], HISTORY_RECORDS).round()).astype(np.int64)
    counts = nfev.new_tensor(marks)
    best = _least_so_far(fun)[:, counts - 1].masked_fill(nfev[:, None] == 0, torch.inf)
    return History(counts.minimum(nfev[:, None]), best)


def _best_if_feasible(batch: Batch) -> Tensor:
    best = batch.state.best
    return best.cost if best.outcome is None else _feasible_best(*_value_and_violation(batch))


def _value_and_violation(batch: Batch) -> tuple[Tensor, Tensor]:
    best = batch.state.best
    if best.outcome is None:
        return best.cost, torch.zeros_like(best.cost)
    return best.outcome[:, 0], best.outcome[:, 1]
