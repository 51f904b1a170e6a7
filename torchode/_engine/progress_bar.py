"""The progress bar of a search."""

import sys
import time

from torchode._engine.scheduler import Scheduler

QUIET_SECONDS = 2.0  # A bar that nobody asked for waits this long.
_REFRESH_SECONDS = 0.2


def someone_is_watching() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class ProgressBar:
    """Shows the share of the budget that is spent, or no longer needed by a finished trial."""

    def __init__(self, scheduler: Scheduler, wanted: bool | None) -> None:
        self._scheduler, self._bar, self._due = scheduler, None, 0.0
        if wanted or (wanted is None and someone_is_watching()):
            from tqdm import tqdm

            self._bar = tqdm(
                total=scheduler.plan.trials * scheduler.plan.budget,
                bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
                delay=0 if wanted else QUIET_SECONDS,
                leave=bool(wanted),
            )

    def update(self) -> None:
        if self._bar is None or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _REFRESH_SECONDS
        plan, running = self._scheduler.plan, self._scheduler.running
        finished = int(self._scheduler.results.entries.status.count_nonzero())
        spent = finished * plan.budget + sum(one.trial_count * one.clock.nfev for one in running)
        self._bar.set_postfix_str(f"{finished:,} of {plan.trials:,} trials done", refresh=False)
        self._bar.update(min(spent, self._bar.total) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._due = 0.0
            self.update()
            self._bar.close()
