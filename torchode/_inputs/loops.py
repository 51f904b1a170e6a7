"""Calling a function for one point at a time."""

import time
import warnings
from typing import Any

import numpy as np
from torch import Tensor

from torchode._inputs.errors import ObjectiveError, check_gradient
from torchode._inputs.failures import Failures, NoValueError
from torchode._inputs.forms import Form, Inputs, call, single_calls
from torchode._inputs.reader import Reader

# A loop is long after so many points; or after so many seconds, unless the points are too few for
# a batch to help. Tuned.
_LONG_POINTS, _LONG_SECONDS, _FEW_POINTS = 20_000, 30.0, 1000
_HOW_TO_BATCH = (
    "{who} is called for one point at a time. It is much faster for a batch: take x as a tensor "
    "(trials, points, D), or each name as (trials, points), index with x[..., 0], reduce with "
    "sum(-1), use torch.where for `if`, and pass vectorized=True. For a slow function, use "
    "executor=. With vectorized=False, this is not said"
)


class Looper:
    def __init__(self, function: Any, reader: Reader, failures: Failures, may_advise: bool) -> None:
        self._function, self._reader, self._failures = function, reader, failures
        self._may_advise, self._points, self._seconds = may_advise, 0, 0.0

    def __call__(self, form: Form, given: Inputs, known: dict[int, Any]) -> Tensor:
        """The values, with NaN where a point fails. Those `known` by number are not asked for."""
        returned, began = [], time.monotonic()
        for number, arguments in enumerate(single_calls(form, self._function, *given)):
            returned.append(known[number] if number in known else self._or_none(arguments, given))
        self._advise(len(returned), time.monotonic() - began)
        return self._reader.of_points(returned, given.x)

    def strictly(self, form: Form, given: Inputs) -> Tensor:
        """For trying a form: nothing is caught, and a point's constraints must be a vector."""
        returned = [
            self._of_point(one, given) for one in single_calls(form, self._function, *given)
        ]
        if self._reader.is_constraints and any(getattr(one, "ndim", 0) > 1 for one in returned):
            raise ObjectiveError(f"{self._reader.who} returned a table for one point")
        return self._reader.of_points(returned, given.x)

    def _or_none(self, arguments: tuple[Any, ...], given: Inputs) -> Any:
        try:
            returned = self._of_point(arguments, given)
        except Exception as error:
            if not self._failures.catches(error):
                raise
            failure = error
        else:
            self._failures.any_value = True
            return returned
        self._failures.note(failure)  # It may raise the first error, which is not to be chained.
        return None

    def _of_point(self, arguments: tuple[Any, ...], given: Inputs) -> Any:
        try:
            returned = call(*arguments)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            if self._failures.catches(error):
                check_gradient(error, self._reader.who, given.x)
            else:
                self._reader.explain(error, given.x, given.data, as_batch=False)
            raise
        if returned is None:
            raise NoValueError(f"{self._reader.who} gave None; it must give numbers")
        # A function may write each of its results into the same array.
        return returned.copy() if isinstance(returned, np.ndarray) else returned

    def _advise(self, points: int, seconds: float) -> None:
        self._points, self._seconds = self._points + points, self._seconds + seconds
        is_slow = self._seconds > _LONG_SECONDS and self._points > _FEW_POINTS
        if self._may_advise and (is_slow or self._points > _LONG_POINTS):
            self._may_advise = False
            warnings.warn(_HOW_TO_BATCH.format(who=self._reader.who), stacklevel=1)
