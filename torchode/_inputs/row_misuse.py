"""Catching a function that keeps its own row for each trial, where it should be given `data=`.

Trials leave the batch as they finish, so such rows end up beside the wrong trials. A suspect's
first population is evaluated in two parts: then it fails at once, and not hours later. Where that
leaves doubt, one point is evaluated at several places in a batch.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchode._tree import map_tensors

_MOST_PLACES = 64
_ROW_TYPES = (Tensor, np.ndarray, float)
_EACH_ROW = "each"
_FIRST_ROWS = {_EACH_ROW, repr(0), repr(slice(1)), repr(slice(0, 1))}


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
        held = [function.__globals__.get(name) for name in _names_in(function.__code__)]
        held += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # It may still be empty.
                held.append(cell.cell_contents)
    elif isinstance(function, dict):
        held = list(function.values())
    elif isinstance(function, tuple | list):
        if len(function) == trials and all(isinstance(row, _ROW_TYPES) for row in function):
            return [function]
        held = [item for item in function if isinstance(item, Tensor | np.ndarray)]
    elif not (inspect.ismodule(function) or inspect.isclass(function)):
        held = list(getattr(function, "__dict__", {}).values())
    return [rows for item in held if depth for rows in rows_held_by(item, trials, depth - 1)]


def _names_in(code: CodeType) -> set[str]:
    """Also those in its comprehensions and inner functions."""
    inner = (_names_in(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*inner)


class RowsPicked(TorchFunctionMode):
    """Notes which rows of the suspects are picked by position, as in `y[: len(x)]` or `y[i]`."""

    def __init__(self, suspects: list[Any]) -> None:
        super().__init__()
        self.picks: set[str] = set()
        self._suspects = {id(suspect): suspect for suspect in suspects}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__getitem__ and id(args[0]) in self._suspects:
            first = args[1][0] if isinstance(args[1], tuple) and args[1] else args[1]
            if isinstance(first, int | slice):
                self.picks.add(repr(first))
        elif func in (Tensor.unbind, Tensor.tolist) and id(args[0]) in self._suspects:
            self.picks.add(_EACH_ROW)  # As `zip(x, y)` does.
        return func(*args, **(kwargs or {}))

    def leaves_doubt(self, dim: int) -> bool:
        """Whether a call for one trial may have taken a suspect's first row to be that trial's."""
        if self.picks and self.picks <= _FIRST_ROWS:
            return True
        # What is done with arrays and lists cannot be seen. D numbers are probably a point.
        return any(
            not isinstance(rows, Tensor) and (len(rows) != dim or np.ndim(rows[0]) > 0)
            for rows in self._suspects.values()
        )


def depends_on_place(
    function: Callable[..., Tensor], x: Tensor, noise: Tensor | None, trials: int
) -> bool:
    """Whether the first point of x has other values, repeatably, in other rows of a batch."""
    copies = map_tensors(
        lambda tensor: torch.cat([tensor[:1, :1]] * min(trials, _MOST_PLACES)), (x, None, noise)
    )
    values, rounding = function(*copies).clone(), torch.finfo(torch.float32).eps * 100
    if values.is_meta or torch.allclose(values, values[:1], rounding, 0, equal_nan=True):
        return False
    return torch.allclose(values, function(*copies), 0, 0, equal_nan=True)
