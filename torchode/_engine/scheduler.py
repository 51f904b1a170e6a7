"""All trials of a plan: which wait, which run in which batch, and which have finished."""

import contextlib
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch

from torchode._backends import devices
from torchode._backends.branching import count_marked
from torchode._backends.payoff import Outlook, compiles_method, compiling_pays
from torchode._backends.sizing import Sizing
from torchode._engine import ask_tell, stopping
from torchode._engine.batch import Batch, Compiled, gather_trials
from torchode._engine.results import HISTORY_RECORDS, ResultTable
from torchode._inputs.plan import Plan
from torchode._operators.population import spread
from torchode._result import Result, Status
from torchode._tree import named_tensors

if TYPE_CHECKING:
    from torchode._backends.compiler import Compiler

ROUND = 32  # Steps between looks at the masks on a GPU, and between changes of batch on a CPU.


@contextlib.contextmanager
def engine_mode() -> Iterator[None]:
    """Record no graph, yet leave a polish or an objective free to ask for gradients."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class Scheduler:
    """The engine's state between steps. `minimize` and `Optimizer` both drive one of these.

    Every change is one assignment, so Ctrl-C at any moment leaves a state that can be saved.
    """

    def __init__(self, plan: Plan, *, one_batch: bool = False) -> None:
        """With `one_batch`, all trials are one batch, and their status is read at every step."""
        self.plan, self.one_batch = plan, one_batch
        # Whether there are constraints, and equalities. An ask/tell caller may add to the plan's.
        self.constrained, self.has_equalities = bool(plan.rules), plan.has_equalities
        self._sizing = Sizing(
            plan, one_batch, 2 * plan.dim + 16 + 5 * HISTORY_RECORDS * plan.history
        )
        self.capacity = self._sizing.capacity
        devices.keep_freed_memory()
        self.results = ResultTable(plan)
        self.batches: list[Batch | None] = []  # None is a batch whose trials have all finished.
        self.compiling = plan.compile is True
        self.started = self.polished = 0  # Trials.
        self.compiled: Compiled | None = None

    @functools.cached_property
    def compiler(self) -> "Compiler":
        from torchode._backends.compiler import Compiler  # Loading PyTorch's compiler is slow.

        return Compiler(self.plan)

    @property
    def running(self) -> list[Batch]:
        return [batch for batch in self.batches if batch is not None]

    @functools.cached_property
    def _prompt(self) -> bool:
        """Whether a trial leaves its batch in the very step in which it finishes."""
        return devices.kind_of(self.plan.device) == "cpu"

    def waiting(self) -> Iterator[Batch]:
        """The trials that have not started, in batches."""
        rows = range(self.started, self.plan.trials)
        for size in self._sizing.shares(len(rows), self.plan.pop_size):
            yield Batch.of(self.plan, gather_trials(self.plan, rows[:size]))
            rows = rows[size:]

    def has_room(self) -> bool:
        """Whether more trials may start. They do in waves, so that all batches keep in step."""
        running = self.running
        if not running:
            return True
        held = sum(tensor.nbytes for tensor in named_tensors(running[-1].state).values())
        return running[0].clock.nit == 0 and self._sizing.has_room(held * len(running))

    def commit(self, place: int, batch: Batch, after: Batch) -> Batch | None:
        """Accept a step of the batch at `place`, and return what is left of it."""
        if self.plan.history:
            self.results.note_history(after, batch.clock.nfev)
        left = self._without_finished(after)
        started = self.started + (batch.trial_count if batch.state is None else 0)
        self.batches[place : place + 1], self.started = [left], started
        return left

    def _without_finished(self, batch: Batch) -> Batch | None:
        nit, exhausted = batch.clock.nit, batch.exhausted
        watched = self._prompt or self.one_batch
        may_have_changed = self.plan.target is not None or stopping.is_due(nit)
        if not (exhausted or (may_have_changed if watched else nit % ROUND == 0)):
            return batch
        status = batch.state.best.status
        if exhausted or status.is_meta:  # The meta device has shapes, but no values.
            finished = batch.trial_count * exhausted
        else:
            finished = count_marked(status)
        # On a GPU each new shape costs a new CUDA graph, so wait until half of the batch is idle.
        if finished == 0 or not (self._prompt or 2 * finished >= batch.trial_count):
            return batch
        self.results.write(batch)
        if finished == batch.trial_count:
            return None
        return batch.take((status == Status.RUNNING).nonzero().squeeze(1))

    def set_aside(self, place: int) -> None:
        """Let a batch hold only its state while others have their turns."""
        if (batch := self.batches[place]) is not None:
            batch.random.forget()
        self._sizing.tidy(place, self.plan.pop_size if batch is None else batch.pop_size)

    def regroup(self) -> None:
        """Between rounds: even out the batches, and see whether compiling now pays."""
        joined: list[Batch] = []
        for batch in (part for whole in self.running for part in self._parts_of(whole)):
            last = joined[-1] if joined else None
            if (
                last is not None
                and last.clock == batch.clock
                and last.trial_count + batch.trial_count <= self.capacity(batch.pop_size)
            ):
                joined[-1] = last.join(batch)
            else:
                joined.append(batch)
        self.batches = [*joined]
        if not joined:
            return
        due = all(one.clock.nit % ROUND == 0 and one.state.method is not None for one in joined)
        if self.plan.compile == "auto" and due:
            self.compiling = compiling_pays(self.plan, self._outlook(), self.compiling)
        if not self.compiling:
            self.compiled = None
        elif self.compiled is None and compiles_method(self.plan):
            fast = self.compiler.for_method
            self.compiled = Compiled(fast(ask_tell.ask), fast(ask_tell.tell), fast(ask_tell.review))

    def _outlook(self) -> Outlook:
        running = self.running
        first = running[0]
        return Outlook(
            first.clock,
            first.pop_size,
            batches=len(running),
            live=sum(batch.trial_count for batch in running),
            waiting=self.plan.trials - self.started,
            evaluations=self._evaluations,
            spread=lambda: spread(first.state.method.x, *first.trials.fixed.box[:2]),
        )

    def _evaluations(self) -> int:
        """Of all trials so far."""
        nfev = self.results.entries.nfev.clone()
        for batch in self.running:
            nfev[batch.trials.rows] = batch.state.best.nfev
        return int(nfev.sum())

    def _parts_of(self, batch: Batch) -> list[Batch]:
        """The batch itself, unless it has outgrown its room."""
        parts = self._sizing.parts(batch.trial_count, batch.pop_size)
        if parts < 2:
            return [batch]
        rows = torch.arange(batch.trial_count, device=self.plan.device)
        return [batch.take(part) for part in rows.chunk(parts)]

    def make_room(self, trials: int) -> None:
        """After a batch of so many trials has run out of memory, have later ones half as large."""
        self._sizing.halve(trials)
        for batch in self.running:
            batch.random.forget()

    def result(self, unfinished: Status = Status.RUNNING) -> Result:
        """The results so far, with `unfinished` as the status of the trials that could go on."""
        for batch in self.running:
            self.results.write(batch)
        result = self.results.result()
        result.status.masked_fill_(result.status == Status.RUNNING, unfinished)
        return result
