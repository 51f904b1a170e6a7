"""Sorting out a batch: which trials go on in it, move to the next stage, or stop."""

from typing import NamedTuple

import numpy as np
import torch

from torchode._engine.batch import Batch
from torchode._engine.stopping import STAGE_OVER
from torchode._result import Status


class Departures(NamedTuple):
    """Where the trials of a batch are bound."""

    staying: Batch | None
    ahead: list[Batch]  # At the start of a later stage.
    spent: list[Batch]  # They could go on, but cannot pay for their next step.
    with_finished: list[Batch]  # Whole: to note all results is quicker than to pick some out.


def sort_out(batch: Batch) -> Departures:
    """On a GPU, this waits."""
    staying, spent, finished, passing = _split(batch)
    departures = Departures(staying, [], spent, finished)
    while passing is not None:  # A trial passes straight through a stage that is of no use to it.
        beginning, spent, finished, passing = _split(passing.next_stage().checked().paused())
        departures.ahead.extend([beginning] if beginning else [])
        departures.spent.extend(spent)
        departures.with_finished.extend(finished)
    return departures


def _split(batch: Batch) -> tuple[Batch | None, list[Batch], list[Batch], Batch | None]:
    """The trials that stay, are spent, include the finished, and have ended their stage."""
    best = batch.state.best
    if best.status.is_meta:  # It has no values, so only the end of the budget ends it.
        return None, [batch], [], None
    status, nfev = torch.stack([best.status, best.nfev]).cpu().numpy()  # The one wait.
    running, passing = status == Status.RUNNING, status == STAGE_OVER
    used = nfev if batch.in_stages else np.full_like(nfev, batch.clock.nfev)
    can_pay = used + batch.pop_size <= batch.clock.budget
    groups = running & can_pay, running & ~can_pay, passing
    staying, spent, passing_on = (_part(batch, marked) for marked in groups)
    with_finished = [batch] if (~running & ~passing).any() else []
    if staying is not None:
        most = int(used[running & can_pay].max())
        staying = staying._replace(clock=staying.clock._replace(nfev=most))
    return staying, [spent] if spent else [], with_finished, passing_on


def _part(batch: Batch, marked: np.ndarray) -> Batch | None:
    rows = np.flatnonzero(marked)
    if len(rows) == 0:
        return None
    if len(rows) == len(marked):
        return batch
    return batch.take(torch.from_numpy(rows).to(batch.trials.rows.device))
