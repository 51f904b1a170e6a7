"""Calling the user's objective and constraints, and checking what they return."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchode._backends.devices import is_out_of_memory
from torchode._inputs.arguments import is_list_of_rows
from torchode._inputs.returned import as_tensor, read_constraint_values, read_constraints_of_point
from torchode._inputs.row_misuse import RowsPicked, depends_on_place, rows_held_by
from torchode._messages import read_flag
from torchode._tree import map_tensors

_ONE_POINT = "for a function of one point, (D,) -> scalar, pass vectorized=False"
_USE_DATA = (
    "if it uses a tensor with one row for each trial, pass that tensor as data=, because x holds "
    "only the trials that are running"
)


class ObjectiveError(ValueError, RuntimeError):
    """A misfit between a user's function and the search. It may stand in for torch's error."""


class NoGradientError(ObjectiveError):
    """A function has failed because its points asked for a gradient."""


class UserFunction:
    """An objective, or constraints, as a function of points (trials, n, D) and the trials' data."""

    def __init__(
        self, function: Any, *, is_constraints: bool, vectorized: bool, trials: int
    ) -> None:
        self._who = "the constraints function" if is_constraints else "the objective"
        if not callable(function):
            raise TypeError(
                f"{self._who} must be callable, but it is {function!r:.60}; for a benchmark, use "
                "functions.get(name)"
            )
        self.function, self.vectorized = function, read_flag(vectorized, "vectorized")
        self.compiled: Callable[..., Any] | None = None
        self.spread: Callable[..., Tensor] | None = None  # Has workers make the calls.
        self._is_constraints, self._trials = is_constraints, trials
        self._probe_rows = vectorized and trials > 1

    def __call__(self, x: Tensor, data: Any = None, noise: Tensor | None = None) -> Tensor:
        """Values (trials, n), or for constraints (trials, n, m)."""
        if self._probe_rows:
            self._probe_rows = False
            suspects = rows_held_by(self.function, self._trials)
            # Where two axes are equally long, a mix-up of them would not show either.
            if suspects or (len(x) > 1 and len(x) in x.shape[1:]):
                return self._first_row_apart(suspects if data is None else [], x, data, noise)
        try:
            returned = self._call(x, data, noise)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            if not is_out_of_memory(error):
                self._explain(error, x, data)
            raise
        if not self._is_constraints:
            values = as_tensor(returned, x, self._who)
            shape = values.shape
        else:
            values = read_constraint_values(returned, x, self._who)
            shape = values.shape[:-1]
        if shape != x.shape[:2]:
            wanted = f"({x.shape[0]}, {x.shape[1]}{', m' * self._is_constraints})"
            advice = f"reduce over the last axis alone, as in x.sum(-1); {_ONE_POINT}"
            if values.ndim >= 2 and len(values) == self._trials != len(x):
                advice = f"{_USE_DATA}; {_ONE_POINT}"
            raise ObjectiveError(
                f"{self._who} returned shape {tuple(values.shape)} for x of shape "
                f"{tuple(x.shape)}, and it must return {wanted}: {advice}"
            )
        return values

    def _first_row_apart(
        self, suspects: list[Any], x: Tensor, data: Any, noise: Tensor | None
    ) -> Tensor:
        with RowsPicked(suspects) as first:
            values = self(*_rows((x, data, noise), slice(0, 1))).clone()
        misused = False
        if len(x) > 1:
            with RowsPicked(suspects) as others:
                values = torch.cat([values, self(*_rows((x, data, noise), slice(1, None)))])
            misused = first.picks != others.picks
        if misused or (
            first.leaves_doubt(x.shape[-1]) and depends_on_place(self, x, noise, self._trials)
        ):
            raise ObjectiveError(f"{self._who} picks rows by their place in the batch: {_USE_DATA}")
        return values

    def _call(self, x: Tensor, data: Any, noise: Tensor | None) -> Any:
        if self.spread is not None:
            return self.spread(self, x, data, noise)
        if self.vectorized:
            return (self.compiled or call)(self.function, x, data, noise)
        takes_numpy = getattr(self.function, "takes_numpy", None)
        function, returned = takes_numpy or self.function, []
        for trial in range(len(x)):
            given = _rows((x, () if data is None else (data,), noise), trial)
            if takes_numpy:  # Converted once, for all points.
                given = map_tensors(lambda tensor: tensor.numpy(force=True), given)
            points, row, draws = given
            for place, point in enumerate(points):
                copy = point.copy() if takes_numpy else point.clone()
                keywords = {} if draws is None else {"noise": draws[place, ...]}
                returned.append(_unshared(function(copy, *row, **keywords)))
        return self._stacked(returned, x).unflatten(0, x.shape[:2])

    def _stacked(self, returned: list[Any], x: Tensor) -> Tensor:
        """What was returned for each point, as (points,) or (points, m)."""
        if self._is_constraints:
            return torch.stack([read_constraints_of_point(one, x, self._who) for one in returned])
        if all(isinstance(one, float) for one in returned):
            return x.new_tensor(returned)
        values = [as_tensor(one, x, self._who) for one in returned]
        for value in values:
            if value.numel() != 1:
                raise ObjectiveError(
                    f"the objective returned shape {tuple(value.shape)} for one point; with "
                    "vectorized=False it must return a scalar"
                )
        return torch.stack([value.reshape(()) if value.ndim else value for value in values])

    def _explain(self, error: Exception, x: Tensor, data: Any) -> None:
        """Raise a clearer error where the cause is one of the usual ones."""
        text = str(error)
        if x.requires_grad and re.search(r"requires grad|doesn't require grad", text):
            raise NoGradientError(f"{self._who} cannot be differentiated ({text})") from error
        if re.search(r"(?i)(dtype|scalar type|input type).*(double.*float|float.*double)", text):
            other = torch.float32 if x.dtype == torch.float64 else torch.float64
            advice = f"the points are {x.dtype}; if its own tensors are not, pass dtype={other}"
        elif (
            len(x) != self._trials
            and re.search(r"size|shape|broadcast", text)
            and re.search(rf"\b{self._trials}\b", text)
        ):
            advice = _USE_DATA
        else:
            if is_list_of_rows(data) and "tuple" in text:
                error.add_note(
                    f"data is a tuple of {len(data)} tensors, each with a row for every trial; if "
                    "each item is one trial's row, stack them with numpy.stack or torch.stack"
                )
            if re.search(r"argument.*'(axis|out)'|axis=|numpy", text):
                error.add_note("x is a tensor; wrap NumPy code in torchode.from_numpy")
            if self.vectorized and re.search(
                r"(?i)scalar|unpack|ambiguous|out of bounds|one element|size of tensor", text
            ):
                error.add_note(f"x has shape (trials, points, D) = {tuple(x.shape)}; {_ONE_POINT}")
            return
        if type(error).__module__ != "builtins":  # The caller may be waiting for that very class.
            error.add_note(advice)
            return
        raise ObjectiveError(f"{self._who} failed ({text}): {advice}") from error


def _rows(tree: Any, rows: slice | int) -> Any:
    return map_tensors(lambda tensor: tensor[rows], tree)


def _unshared(returned: Any) -> Any:
    """A function may write each of its results into the same array."""
    return returned.copy() if isinstance(returned, np.ndarray) else returned


def call(function: Callable[..., Any], x: Tensor, data: Any, noise: Tensor | None) -> Any:
    """Call a user's function on a copy of x, which it is free to change."""
    x = x if getattr(function, "_built_in", False) else x.clone()
    arguments = (x,) if data is None else (x, data)
    return function(*arguments) if noise is None else function(*arguments, noise=noise)
