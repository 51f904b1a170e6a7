"""Checking what a user's function returns, and saying what is wrong in its own terms."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchode._backends.devices import is_out_of_memory
from torchode._inputs import errors
from torchode._inputs.errors import ONE_POINT, USE_DATA, ObjectiveError
from torchode._inputs.returned import as_tensor, read_constraint_values, read_constraints_of_point


class Reader:
    """For the objective, or for one function of constraints."""

    def __init__(
        self, is_constraints: bool, trials: int, form_was_named: bool, is_problem: bool
    ) -> None:
        """`trials` is the number in the user's call."""
        self.who = "the constraints function" if is_constraints else "the objective"
        self.is_constraints, self.trials, self._form_was_named = (
            is_constraints,
            trials,
            form_was_named,
        )
        self._is_problem = is_problem  # It always hands over tensors.
        self._width = 1  # Of the constraints. Until a point gives any, one NaN stands for all.

    def explain(self, error: Exception, x: Tensor, data: Any, as_batch: bool) -> None:
        """Raise a clearer error, or add a note to this one, where the cause is a usual one."""
        if not is_out_of_memory(error):
            errors.explain(error, self.who, x, data, self.trials if as_batch else len(x))
            if self._form_was_named or self._is_problem:
                errors.doubt_the_form(error, x, as_batch and self._form_was_named)

    def of_batch(self, returned: Any, x: Tensor) -> Tensor:
        """Values (trials, n), or for constraints (trials, n, m)."""
        read = read_constraint_values if self.is_constraints else as_tensor
        values = read(returned, x, self.who)
        if values.shape[: -1 if self.is_constraints else None] == x.shape[:2]:
            return values
        wanted = f"({x.shape[0]}, {x.shape[1]}{', m' * self.is_constraints})"
        advice = "reduce over the last axis alone, as in x.sum(-1)"
        if values.ndim >= 2 and len(values) == self.trials != len(x):
            advice = USE_DATA
        single = ONE_POINT if self._form_was_named else "for one point, return one value"
        raise ObjectiveError(
            f"{self.who} returned shape {tuple(values.shape)} for x of shape {tuple(x.shape)}, "
            f"and it must return {wanted}: {advice}; {single}"
        )

    def of_points(self, returned: list[Any], x: Tensor) -> Tensor:
        """The same from what was returned for each point, or None for one that failed."""
        stack = self._constraints if self.is_constraints else self._values
        return stack(returned, x).unflatten(0, x.shape[:2])

    def _values(self, returned: list[Any], x: Tensor) -> Tensor:
        returned = [np.nan if one is None else one for one in returned]
        if all(isinstance(one, float) for one in returned):
            return x.new_tensor(returned)
        values = [as_tensor(one, x, self.who) for one in returned]
        for value in values:
            if value.numel() != 1:
                raise ObjectiveError(
                    f"the objective returned shape {tuple(value.shape)} for one point; it must "
                    "return a scalar"
                )
        return torch.stack([value.reshape(()) if value.ndim else value for value in values])

    def _constraints(self, returned: list[Any], x: Tensor) -> Tensor:
        rows = [
            None if one is None else read_constraints_of_point(one, x, self.who) for one in returned
        ]
        self._width = next((len(row) for row in rows if row is not None), self._width)
        failed = x.new_full((self._width,), torch.nan)
        return torch.stack([failed if row is None else row for row in rows])
