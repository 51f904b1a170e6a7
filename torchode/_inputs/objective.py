"""Calling the user's objective and constraints, and checking what they return."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchode._backends.devices import is_out_of_memory
from torchode._inputs import detection, errors
from torchode._inputs.errors import ONE_POINT, USE_DATA, ObjectiveError, RowMisuseError
from torchode._inputs.failures import EARLY_POINTS, Failures, NoValueError
from torchode._inputs.forms import Calling, Form, Way, call, call_at_once, single_calls
from torchode._inputs.mixing import TensorWatch
from torchode._inputs.returned import as_tensor, read_constraint_values, read_constraints_of_point
from torchode._inputs.row_misuse import RowsPicked, depends_on_place, rows_held_by
from torchode._problem import Problem
from torchode._tree import map_tensors

# A loop is long after so many points; or after so many seconds, unless the points are too few for
# a batch to help. Tuned.
_LONG_POINTS, _LONG_SECONDS, _FEW_POINTS = 20_000, 30.0, 1000
_HOW_TO_BATCH = (
    "{who} is called for one point at a time. It is much faster for a batch: take x as a tensor "
    "(trials, points, D), or each name as (trials, points), index with x[..., 0], reduce with "
    "sum(-1), use torch.where for `if`, and pass vectorized=True. For a slow function, use "
    "executor=. With vectorized=False, this is not said"
)


class UserFunction:
    """An objective, or constraints, as a function of points (trials, n, D) and the trials' data."""

    def __init__(
        self, function: Any, calling: Calling, way: Way | None, *, is_constraints: bool, trials: int
    ) -> None:
        """Without a `way`, the first call finds it."""
        self._who = "the constraints function" if is_constraints else "the objective"
        self.function, self.calling, self.way = function, calling, way
        self.failures = Failures(calling.catch)
        self.compiled: Callable[..., Any] | None = None
        self.spread: Callable[..., Tensor] | None = None  # Has workers make the calls.
        self._is_constraints, self._trials = is_constraints, trials
        self._probe_rows, self._watching, self._is_suspect = trials > 1, False, False
        self._width: int | None = None  # How many values the constraints give for a point.
        self._may_advise = calling.vectorized is None
        self._looped, self._seconds = 0, 0.0

    @property
    def may_take_batches(self) -> bool:
        return self.way is None or self.way.form is Form.BATCH

    def __call__(self, x: Tensor, data: Any = None, noise: Tensor | None = None) -> Tensor:
        """Values (trials, n), or for constraints (trials, n, m). A point that failed has NaN."""
        values = self._values(x, data, noise)
        self.failures.require_a_value(after=EARLY_POINTS)
        return values

    def note_failure(self, error: BaseException) -> None:
        self.failures.note(error)
        if self._trials == 1:  # Otherwise the points of another trial may yet succeed.
            self.failures.require_a_value(after=EARLY_POINTS)

    def _values(self, x: Tensor, data: Any, noise: Tensor | None) -> Tensor:
        if self.spread is not None:
            return (
                self._batch(x, data, noise)
                if self.may_take_batches
                else self.spread(self, x, data, noise)
            )
        if self.way is not None:
            return self.in_way(self.way, x, data, noise)
        self.way, values = detection.find_way(self, detection.Points(x, data, noise))
        self.failures.any_value |= self.way is not None and not self.way.form.is_loop
        return values

    def in_way(self, way: Way, x: Tensor, data: Any, noise: Tensor | None) -> Tensor:
        if way.form.is_loop:
            return self.loop(way.form, x, data, noise, {})
        try:
            values = self.in_form(way.form, x, data, noise)
        except Exception as error:
            if way.single is None and not self.is_caught(error):
                raise
            if way.single is not None and is_out_of_memory(error):
                raise
            failure = error
        else:
            self.failures.any_value = True
            return values
        if way.single is not None:  # If it fails there too, the error is the function's own.
            return self.loop(way.single, x, data, noise, {})
        return self._in_halves(way, failure, detection.Points(x, data, noise))

    def is_caught(self, error: Exception) -> bool:
        return isinstance(error, self.failures.catch) and not isinstance(error, ObjectiveError)

    def _in_halves(self, way: Way, failure: Exception, given: detection.Points) -> Tensor:
        """Find the points that made a batch fail."""
        trials, count = given.x.shape[:2]
        if trials * count == 1:
            self.note_failure(failure)
            return self._stacked([None], given.x).unflatten(0, (1, 1))
        axis = 0 if trials > 1 else 1
        middle, whole = given.x.shape[axis] // 2, slice(None)
        halves = [
            (half, whole) if axis == 0 else (whole, half)
            for half in (slice(middle), slice(middle, None))
        ]
        parts = [self.in_way(way, *given.part(*half)) for half in halves]
        return torch.cat(_equally_wide(parts) if self._is_constraints else parts, axis)

    def in_form(
        self, form: Form, x: Tensor, data: Any, noise: Tensor | None, watched: bool = False
    ) -> Tensor:
        """The values, or any error that there is."""
        if form is Form.BATCH:
            return self._batch(x, data, noise)
        if not form.is_loop:
            return self._checked(call_at_once(form, self.function, x, data, noise, watched), x)
        returned = [
            self._of_point(arguments, x, data)
            for arguments in single_calls(form, self.function, x, data, noise)
        ]
        if self._is_constraints and any(
            np.ndim(one) > 1 for one in returned if not isinstance(one, list | tuple)
        ):
            raise ObjectiveError(f"{self._who} returned a table for one point, and not a vector")
        return self._stacked(returned, x).unflatten(0, x.shape[:2])

    def watched_batch(self, x: Tensor, data: Any, noise: Tensor | None) -> tuple[Tensor, bool]:
        """The values of a batch of tensors, and whether they may depend on each other's points."""
        self._watching, self._is_suspect = not x.is_meta, False
        try:
            return self._batch(x, data, noise), self._is_suspect
        finally:
            self._watching = False

    def loop(
        self, form: Form, x: Tensor, data: Any, noise: Tensor | None, known: dict[int, Any]
    ) -> Tensor:
        """One point at a time, but for those whose numbers are `known`."""
        returned, began = [], time.monotonic()
        for number, arguments in enumerate(single_calls(form, self.function, x, data, noise)):
            if number in known:
                returned.append(known[number])
                continue
            try:
                returned.append(self._of_point(arguments, x, data))
                self.failures.any_value = True
            except Exception as error:
                if not self.is_caught(error):
                    raise
                returned.append(None)
                failure = error
            if returned[-1] is None:
                self.note_failure(failure)
        self._advise(len(returned), time.monotonic() - began)
        return self._stacked(returned, x).unflatten(0, x.shape[:2])

    def _of_point(self, arguments: tuple[Any, ...], x: Tensor, data: Any) -> Any:
        try:
            returned = call(*arguments)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            if self.is_caught(error):
                errors.check_gradient(error, self._who, x)
            else:
                self._explain(error, x, data, len(x), as_batch=False)
            raise
        if returned is None:
            raise NoValueError(f"{self._who} gave None; it must give numbers")
        # A function may write each of its results into the same array.
        return returned.copy() if isinstance(returned, np.ndarray) else returned

    def _advise(self, points: int, seconds: float) -> None:
        self._looped, self._seconds = self._looped + points, self._seconds + seconds
        is_slow = self._seconds > _LONG_SECONDS and self._looped > _FEW_POINTS
        if self._may_advise and (is_slow or self._looped > _LONG_POINTS):
            self._may_advise = False
            warnings.warn(_HOW_TO_BATCH.format(who=self._who), stacklevel=1)

    def _batch(self, x: Tensor, data: Any, noise: Tensor | None) -> Tensor:
        if self._probe_rows:
            self._probe_rows = False
            suspects = rows_held_by(self.function, self._trials)
            # Where two axes are equally long, a mix-up of them would not show either.
            if suspects or (len(x) > 1 and len(x) in x.shape[1:]):
                return self._first_row_apart(suspects if data is None else [], x, data, noise)
        try:
            returned = self._call_batch(x, data, noise)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            self._explain(error, x, data, self._trials, as_batch=True)
            raise
        return self._checked(returned, x)

    def _call_batch(self, x: Tensor, data: Any, noise: Tensor | None) -> Any:
        if self.spread is not None:
            return self.spread(self, x, data, noise)
        if not self._watching:
            return (self.compiled or call)(self.function, x, data, noise)
        with TensorWatch(x) as watch:
            returned = call(self.function, x, data, noise)
        self._is_suspect |= watch.is_suspect(returned)
        return returned

    def _explain(self, error: Exception, x: Tensor, data: Any, trials: int, as_batch: bool) -> None:
        if not is_out_of_memory(error):
            errors.explain(error, self._who, x, data, trials)
            if self.calling.vectorized is not None or isinstance(self.function, Problem):
                errors.doubt_the_form(error, x, as_batch)

    def _checked(self, returned: Any, x: Tensor) -> Tensor:
        if not self._is_constraints:
            values = as_tensor(returned, x, self._who)
            shape = values.shape
        else:
            values = read_constraint_values(returned, x, self._who)
            shape = values.shape[:-1]
        if shape == x.shape[:2]:
            return values
        wanted = f"({x.shape[0]}, {x.shape[1]}{', m' * self._is_constraints})"
        advice = "reduce over the last axis alone, as in x.sum(-1)"
        if values.ndim >= 2 and len(values) == self._trials != len(x):
            advice = USE_DATA
        single = (
            ONE_POINT
            if self.calling.vectorized
            else "a function of one point must return one value"
        )
        raise ObjectiveError(
            f"{self._who} returned shape {tuple(values.shape)} for x of shape {tuple(x.shape)}, "
            f"and it must return {wanted}: {advice}; {single}"
        )

    def _first_row_apart(
        self, suspects: list[Any], x: Tensor, data: Any, noise: Tensor | None
    ) -> Tensor:
        with RowsPicked(suspects) as first:
            values = self._batch(*_rows((x, data, noise), slice(0, 1))).clone()
        misused = False
        if len(x) > 1:
            with RowsPicked(suspects) as others:
                values = torch.cat([values, self._batch(*_rows((x, data, noise), slice(1, None)))])
            misused = first.picks != others.picks
        if misused or (
            first.leaves_doubt(x.shape[-1])
            and depends_on_place(self._batch, x, noise, self._trials)
        ):
            raise RowMisuseError(f"{self._who} picks rows by their place in the batch: {USE_DATA}")
        return values

    def _stacked(self, returned: list[Any], x: Tensor) -> Tensor:
        """What was returned for each point, or None, as (points,) or (points, m)."""
        if self._is_constraints:
            return self._stacked_constraints(returned, x)
        returned = [np.nan if one is None else one for one in returned]
        if all(isinstance(one, float) for one in returned):
            return x.new_tensor(returned)
        values = [as_tensor(one, x, self._who) for one in returned]
        for value in values:
            if value.numel() != 1:
                raise ObjectiveError(
                    f"the objective returned shape {tuple(value.shape)} for one point; it must "
                    "return a scalar"
                )
        return torch.stack([value.reshape(()) if value.ndim else value for value in values])

    def _stacked_constraints(self, returned: list[Any], x: Tensor) -> Tensor:
        rows = [
            None if one is None else read_constraints_of_point(one, x, self._who)
            for one in returned
        ]
        self._width = next((len(row) for row in rows if row is not None), self._width)
        # Until a point gives values, their number is unknown.
        failed = x.new_full((1 if self._width is None else self._width,), torch.nan)
        return torch.stack([failed if row is None else row for row in rows])


def _equally_wide(parts: list[Tensor]) -> list[Tensor]:
    """Where all points of a part have failed, one NaN stands for any number of constraints."""
    width = max(part.shape[2] for part in parts)
    return [part.expand(-1, -1, width) for part in parts]


def _rows(tree: Any, rows: slice | int) -> Any:
    return map_tensors(lambda tensor: tensor[rows], tree)


def require_callable(function: Any) -> None:
    if not callable(function):
        raise TypeError(
            f"the objective must be callable, but it is {function!r:.60}; for a benchmark, use "
            "functions.get(name)"
        )
