"""Running a search to its end: rounds of steps, the time limit, the callback and saving."""

import math
import time
from collections.abc import Callable
from typing import Any

from torchode._engine.batch import Batch
from torchode._engine.evaluator import Evaluator
from torchode._engine.polish import polish_next_trials
from torchode._engine.progress_bar import ProgressBar
from torchode._engine.scheduler import ROUND, Search
from torchode._result import Result, Status
from torchode._saving.checkpoint import CheckpointFile


class Loop:
    """Drives a `Search` with an objective."""

    def __init__(
        self,
        search: Search,
        evaluator: Evaluator,
        max_time: float,
        callback: Callable[[Result], Any] | None,
        checkpoint: CheckpointFile | None,
        progress: bool | None,
    ) -> None:
        self._search, self._evaluator = search, evaluator
        self._callback, self._checkpoint = callback, checkpoint
        self._deadline = time.monotonic() + max_time
        self._bar = ProgressBar(search, progress)
        # Whoever may stop the run should find all trials equally far along.
        self._round = ROUND if callback is None and max_time == math.inf else 1

    def run(self) -> Result:
        try:
            stopped_by = self._search_until_stopped()
            if stopped_by == Status.RUNNING and self._search.plan.polish:
                self._polish()
        except BaseException as error:
            self._salvage(error)
            raise
        finally:
            self._bar.close()
        result = self._search.result(stopped_by)
        if self._checkpoint is not None:
            try:
                self._checkpoint.save()
            except OSError as error:
                attach_result(error, result)
                raise
        return result

    def _search_until_stopped(self) -> Status:
        search = self._search
        while self._unfinished:
            if search.started < search.plan.trials and search.has_room():
                self._start_wave()
            else:
                self._make_round()
            if self._callback is not None and self._callback(search.result()):
                return Status.STOPPED
            if self._unfinished and time.monotonic() >= self._deadline:
                self._sample_waiting_trials()
                return Status.MAX_TIME
        return Status.RUNNING

    @property
    def _unfinished(self) -> bool:
        return bool(self._search.running) or self._search.started < self._search.plan.trials

    def _start_wave(self) -> None:
        """Evaluate the first population of as many waiting trials as there is room for."""
        for batch in self._search.waiting():
            self._step(len(self._search.batches), batch)
            batch.random.forget()
            if not self._search.has_room():
                return

    def _sample_waiting_trials(self) -> None:
        """Give each trial that never got its turn the best point of its first population."""
        for batch in self._search.waiting():
            self._search.ledger.write(self._evaluator.step(batch, None))

    def _make_round(self) -> None:
        search = self._search
        search.regroup()
        self._evaluator.compile(search.compiled is not None)
        behind = min(batch.clock.nit for batch in search.running)
        goal = behind - behind % self._round + self._round
        for place, batch in enumerate(search.batches):
            while batch is not None and batch.clock.nit < goal:
                batch = self._step(place, batch)
            if batch is not None and len(search.batches) > 1:
                batch.random.forget()
            if time.monotonic() >= self._deadline:
                return

    def _step(self, place: int, batch: Batch) -> Batch | None:
        left = self._search.commit(place, batch, self._evaluator.step(batch, self._search.compiled))
        self._tend()
        return left

    def _tend(self) -> None:
        self._bar.update()
        if self._checkpoint is not None:
            self._checkpoint.save_if_due()

    def _polish(self) -> None:
        self._evaluator.compile(False)
        while self._search.polished < self._search.plan.trials:
            if time.monotonic() >= self._deadline:
                return
            polish_next_trials(self._search, self._evaluator, self._deadline, self._save_last)
            self._tend()

    def _save_last(self) -> None:
        """Keep a polish that is cut short out of the file, so that a resumed run does it whole."""
        if self._checkpoint is not None:
            self._checkpoint.save()
            self._checkpoint = None

    def _salvage(self, error: BaseException) -> None:
        """Save, and hand over the results so far, without hiding what went wrong."""
        attach_result(error, self._search.result(Status.STOPPED))
        if self._checkpoint is not None and self._search.started:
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
