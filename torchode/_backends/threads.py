"""Using PyTorch's CPU threads only where they pay.

Threads wait for each other after every operation. If another program takes a core from one of
them, all stand still until it gets that core back, which is far slower than doing without it.
"""

import math
import sys
import threading
import time

import torch

_WINDOW = 0.025  # Seconds over which a pace is measured: several turns of the system's scheduler.
_CROWDED = 60  # Preemptions a second.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 4.0  # Seconds until the next try, after one that did not pay.


def _preemptions() -> int:
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_nivcsw


class ThreadGovernor:
    """Tries fewer threads while they are being preempted, and keeps the faster count.

    It never exceeds the count that it found, and on an idle machine it changes that only for
    work that the caller calls `light`.
    """

    def __init__(self, on_cpu: bool) -> None:
        self._most = self._threads = self._in_use = torch.get_num_threads()
        # The count is the process's, so only one thread may govern it.
        main = threading.current_thread() is threading.main_thread()
        self._active = on_cpu and main and self._most > 1
        self._light = False
        self._rival: tuple[int, float] | None = None  # The count before a try, and its pace.
        self._pause, self._next_try = _FIRST_PAUSE, 0.0
        self._open_window()

    def expect(self, light: bool) -> None:
        """Say whether the next steps are too small to share."""
        if self._active and light != self._light:
            self._light, self._rival = light, None
            self._open_window()

    def note(self, points: int) -> None:
        """Count a finished step."""
        self._points += points
        now = time.monotonic()
        if now >= self._due:
            seconds = now - self._began
            crowded = (_preemptions() - self._preempted) > max(2, _CROWDED * seconds)
            self._judge(seconds / self._points, crowded, now)
            self._open_window()

    def close(self) -> None:
        self._use(self._most)

    def _judge(self, pace: float, crowded: bool, now: float) -> None:
        if self._rival is not None:
            (threads, rival_pace), self._rival = self._rival, None
            if pace > rival_pace or (crowded and self._threads > threads):
                self._threads, self._next_try = threads, now + self._pause
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            elif not crowded or self._threads == 1:
                self._next_try = now + self._pause
        elif now >= self._next_try:
            other = max(1, self._threads * 3 // 4) if crowded and self._threads > 1 else self._most
            if other != self._threads:
                self._rival, self._threads = (self._threads, pace), other

    def _open_window(self) -> None:
        self._points, self._due = 0, math.inf
        if self._active:
            self._use(1 if self._light else self._threads)
        if self._active and not self._light:
            self._preempted, self._began = _preemptions(), time.monotonic()
            self._due = self._began + _WINDOW

    def _use(self, threads: int) -> None:
        if threads != self._in_use:
            self._in_use = threads
            torch.set_num_threads(threads)
