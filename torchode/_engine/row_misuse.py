"""Catching a function that keeps its own row for each trial, where it should be given `data=`.

Trials leave the batch as they finish, so such rows end up beside the wrong trials. A suspect's
first population is evaluated in two parts: then it fails at once, and not hours later.
"""

import contextlib
import functools
import inspect
from typing import Any

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchode._tree import named_tensors


def rows_held_by(function: Any, trials: int, depth: int = 3) -> list[Any]:
    """The arrays with one row for each trial that a function can be seen to hold."""
    if isinstance(function, Tensor | np.ndarray):
        return [function] if function.shape[:1] == (trials,) else []
    held: list[Any] = []
    if isinstance(function, functools.partial):
        held = [function.func, *function.args, *function.keywords.values()]
    elif inspect.ismethod(function):
        held = [function.__self__]
    elif inspect.isfunction(function):
        with contextlib.suppress(ValueError):  # A closure's cell may still be empty.
            seen = inspect.getclosurevars(function)
            held = [*seen.nonlocals.values(), *seen.globals.values()]
        held += function.__defaults__ or ()
    elif isinstance(function, dict | tuple):
        held = list(named_tensors(function).values())
    elif not (inspect.ismodule(function) or inspect.isclass(function)):
        held = list(getattr(function, "__dict__", {}).values())
    return [rows for item in held if depth for rows in rows_held_by(item, trials, depth - 1)]


class RowsPicked(TorchFunctionMode):
    """Notes which rows of the suspects are picked by position, as in `y[: len(x)]` or `y[i]`."""

    def __init__(self, suspects: list[Any]) -> None:
        super().__init__()
        self.picks: set[str] = set()
        self._suspects = {id(suspect) for suspect in suspects}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__getitem__ and id(args[0]) in self._suspects:
            first = args[1][0] if isinstance(args[1], tuple) and args[1] else args[1]
            if isinstance(first, int | slice):
                self.picks.add(repr(first))
        return func(*args, **(kwargs or {}))
