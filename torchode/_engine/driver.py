"""Running a search to its end: rounds of steps, the time limit, the callback and saving."""

import math
import time
from collections.abc import Callable
from typing import Any

from torchode._engine.batch import Batch
from torchode._engine.evaluator import Evaluator
from torchode._engine.polish import polish_next_trials
from torchode._engine.progress_bar import ProgressBar
from torchode._engine.scheduler import ROUND, Scheduler
from torchode._result import Result, Status
from torchode._saving.checkpoint import CheckpointFile


class Driver:
    """Drives a `Scheduler` with an objective."""

    def __init__(
        self,
        scheduler: Scheduler,
        evaluator: Evaluator,
        max_time: float,
        callback: Callable[[Result], Any] | None,
        checkpoint: CheckpointFile | None,
        progress: bool | None,
    ) -> None:
        self._scheduler, self._evaluator = scheduler, evaluator
        self._callback, self._checkpoint = callback, checkpoint
        self._deadline = time.monotonic() + max_time
        self._bar = ProgressBar(scheduler, progress)
        # Whoever may stop the run should find all trials equally far along.
        self._round = ROUND if callback is None and max_time == math.inf else 1

    def run(self) -> Result:
        try:
            stopped_by = self._search_until_stopped()
            if stopped_by == Status.RUNNING and self._scheduler.plan.polish:
                self._polish()
        except BaseException as error:
            self._salvage(error)
            raise
        finally:
            self._bar.close()
        result = self._scheduler.result(stopped_by)
        if self._checkpoint is not None:
            try:
                self._checkpoint.save()
            except OSError as error:
                attach_result(error, result)
                raise
        return result

    def _search_until_stopped(self) -> Status:
        scheduler = self._scheduler
        while self._unfinished:
            if scheduler.started < scheduler.plan.trials and scheduler.has_room():
                self._start_wave()
            else:
                self._make_round()
            if self._callback is not None and self._callback(scheduler.result()):
                return Status.STOPPED
            if self._unfinished and time.monotonic() >= self._deadline:
                self._sample_waiting_trials()
                return Status.MAX_TIME
        return Status.RUNNING

    @property
    def _unfinished(self) -> bool:
        return (
            bool(self._scheduler.running) or self._scheduler.started < self._scheduler.plan.trials
        )

    def _start_wave(self) -> None:
        """Evaluate the first population of as many waiting trials as there is room for."""
        for batch in self._scheduler.waiting():
            self._step(len(self._scheduler.batches), batch)
            batch.random.forget()
            if not self._scheduler.has_room():
                return

    def _sample_waiting_trials(self) -> None:
        """Give each trial that never got its turn the best point of its first population."""
        for batch in self._scheduler.waiting():
            self._scheduler.results.write(self._evaluator.step(batch, None))

    def _make_round(self) -> None:
        scheduler = self._scheduler
        scheduler.regroup()
        self._evaluator.compile(scheduler.compiled is not None)
        behind = min(batch.clock.nit for batch in scheduler.running)
        goal = behind - behind % self._round + self._round
        for place, batch in enumerate(scheduler.batches):
            while batch is not None and batch.clock.nit < goal:
                batch = self._step(place, batch)
            if batch is not None and len(scheduler.batches) > 1:
                batch.random.forget()
            if time.monotonic() >= self._deadline:
                return

    def _step(self, place: int, batch: Batch) -> Batch | None:
        left = self._scheduler.commit(
            place, batch, self._evaluator.step(batch, self._scheduler.compiled)
        )
        self._tend()
        return left

    def _tend(self) -> None:
        self._bar.update()
        if self._checkpoint is not None:
            self._checkpoint.save_if_due()

    def _polish(self) -> None:
        self._evaluator.compile(False)
        while self._scheduler.polished < self._scheduler.plan.trials:
            if time.monotonic() >= self._deadline:
                return
            polish_next_trials(self._scheduler, self._evaluator, self._deadline, self._save_last)
            self._tend()

    def _save_last(self) -> None:
        """Keep a polish that is cut short out of the file, so that a resumed run does it whole."""
        if self._checkpoint is not None:
            self._checkpoint.save()
            self._checkpoint = None

    def _salvage(self, error: BaseException) -> None:
        """Save, and hand over the results so far, without hiding what went wrong."""
        attach_result(error, self._scheduler.result(Status.STOPPED))
        if self._checkpoint is not None and self._scheduler.started:
            try:
                self._checkpoint.save()
                error.add_note(f"The same call will resume from {self._checkpoint.path}.")
            except OSError as failure:
                error.add_note(str(failure))


def attach_result(error: BaseException, result: Result) -> None:
    """Let the results so far travel with an exception."""
    vars(error)["partial_result"] = result
    note = "The results so far are in this exception's partial_result."
    if (
        not result.nfev.is_meta
        and result.nfev.any()
        and note not in getattr(error, "__notes__", ())
    ):
        error.add_note(note)
