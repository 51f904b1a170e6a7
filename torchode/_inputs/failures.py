"""Points at which a user's function raised what `catch` names, or returned None."""

import dis
import functools
import os
import traceback
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np
import torch

from torchode._inputs.errors import ObjectiveError
from torchode._result import Failed

# Tuned: so many points must fail, and none succeed, to end the run. A function that works in a
# fifth of its box then passes 999 times in 1,000.
EARLY_POINTS = 32
_PACKAGES = Path(torch.__file__).parent, Path(np.__file__).parent, Path(__file__).parents[1]
_LIBRARIES = tuple(f"{folder}{os.sep}" for folder in _PACKAGES)

Catch = tuple[type[BaseException], ...]


class NoValueError(TypeError):
    """Stands for a None."""


def read_catch(catch: Any) -> Catch:
    kinds = () if catch is None else tuple(catch) if isinstance(catch, tuple | list) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"catch must be a kind of Exception, such as RuntimeError, or a tuple of them, not "
            f"{catch!r:.60}"
        )
    return kinds


class Failures:
    """Those of one function."""

    def __init__(self, catch: Catch, trials: int) -> None:
        self.catch: Catch = (*catch, NoValueError)
        self.count, self.any_value = 0, False
        self.first: BaseException | None = None
        self._trials = trials

    def catches(self, error: Exception) -> bool:
        return isinstance(error, self.catch) and not isinstance(error, ObjectiveError)

    def note(self, error: BaseException, count: int = 1) -> None:
        self.count, self.first = self.count + count, self.first or error
        if self._trials == 1:  # Otherwise the points of another trial may yet succeed.
            self.require_a_value(after=EARLY_POINTS)

    def require_a_value(self, after: int = 1) -> None:
        """Raise the first error, if so many points have failed and none has succeeded."""
        if self.first is not None and self.count >= after and not self.any_value:
            self.first.add_note(f"Each of the first {self.count:,} points failed.")
            raise self.first

    def added_to(self, earlier: Failed | None) -> Failed | None:
        if self.first is None:
            return earlier
        if earlier is None:
            return Failed(self.count, self._first_in_words)
        return Failed(self.count + earlier.points, earlier.first)

    @functools.cached_property
    def _first_in_words(self) -> str:
        if isinstance(self.first, NoValueError):
            return "it returned None"
        return traceback.format_exception_only(self.first)[0].strip()


def furthest(errors: list[Exception]) -> Exception:
    """Of a function's errors for several forms of argument, the one that is its own.

    A wrong form fails where it is first used, so this is the one that came last in the user's code.
    """

    def places(error: Exception) -> tuple[int, ...]:
        return tuple(entry.tb_lasti for entry in _users_part(error.__cause__ or error))

    def is_of_a_wrong_library(error: Exception) -> bool:
        return isinstance(error, TypeError | AttributeError) and not was_raised_on_purpose(error)

    if nones := [error for error in errors if isinstance(error, NoValueError)]:
        return nones[0]
    # The others are our own complaints about a result, which a wrong form may well give.
    raised = [error for error in errors if places(error)]
    if len(raised) < len(errors):
        raised = [error for error in raised if not is_of_a_wrong_library(error)]
    if not raised:
        return next(error for error in errors if not places(error))
    return max(raised, key=lambda error: (places(error), not is_of_a_wrong_library(error)))


def was_raised_on_purpose(error: Exception) -> bool:
    """By a `raise` in the user's code, and not by an operation that met the wrong shape."""
    entries = _entries(error)
    if not entries or entries[-1] not in _users_part(error):
        return False
    return dis.opname[entries[-1].tb_frame.f_code.co_code[entries[-1].tb_lasti]] == "RAISE_VARARGS"


def _entries(error: BaseException) -> list[TracebackType]:
    entries, entry = [], error.__traceback__
    while entry is not None:
        entries.append(entry)
        entry = entry.tb_next
    return entries


def _users_part(error: BaseException) -> list[TracebackType]:
    return [
        one for one in _entries(error) if not one.tb_frame.f_code.co_filename.startswith(_LIBRARIES)
    ]
