"""The user's objective or constraints, in whichever form they are written."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchode._backends.devices import is_out_of_memory
from torchode._inputs import detection
from torchode._inputs.batches import BatchCaller
from torchode._inputs.failures import EARLY_POINTS, Failures
from torchode._inputs.forms import Calling, Form, Inputs, Way, call_at_once, is_one_point
from torchode._inputs.inference import OrdinaryTensors
from torchode._inputs.loops import Looper
from torchode._inputs.reader import Reader
from torchode._problem import Problem


class UserFunction:
    """An objective, or constraints, as a function of points (trials, n, D) and the trials' data."""

    def __init__(
        self, function: Any, calling: Calling, way: Way | None, *, is_constraints: bool, trials: int
    ) -> None:
        """Without a `way`, the first call finds it. `trials` is the number in the user's call."""
        self.function, self.calling, self.way = function, calling, way
        self.takes_a_batch_of_one = False  # That says nothing yet of a batch of several points.
        is_left_open = calling.vectorized is None
        self.reader = Reader(
            is_constraints, trials, not is_left_open, isinstance(function, Problem)
        )
        self.failures = Failures(calling.catch, trials)
        self.batch = BatchCaller(function, self.reader)
        self.loop = Looper(function, self.reader, self.failures, may_advise=is_left_open)
        self.compiled: Callable[..., Any] | None = None
        self.spread: Callable[..., Tensor] | None = None  # Has workers make the calls.

    @property
    def may_take_batches(self) -> bool:
        return self.way is None or self.way.form is Form.BATCH

    def __call__(self, x: Tensor, data: Any = None, noise: Tensor | None = None) -> Tensor:
        """Values (trials, n), or for constraints (trials, n, m). A point that failed has NaN."""
        if self.calling.in_inference_mode and torch.is_grad_enabled():
            with OrdinaryTensors():
                return self._values(x, data, noise)
        return self._values(x, data, noise)

    def _values(self, x: Tensor, data: Any, noise: Tensor | None) -> Tensor:
        self.batch.stand_in = self.compiled if self.spread is None else self._on_workers
        if self.spread is not None:
            values = (
                self.batch(x, data, noise)
                if self.may_take_batches
                else self.spread(self, x, data, noise)
            )
        elif self.way is not None:
            values = self.in_way(self.way, Inputs(x, data, noise))
        elif self.takes_a_batch_of_one and is_one_point(x):
            values = self.in_way(Way(Form.BATCH), Inputs(x, data, noise))
        else:
            self.way, values = detection.find_way(self, Inputs(x, data, noise))
        self.failures.require_a_value(after=EARLY_POINTS)
        return values

    def _on_workers(self, function: Any, x: Tensor, data: Any, noise: Tensor | None) -> Tensor:
        assert self.spread is not None
        return self.spread(self, x, data, noise)

    def in_form(self, form: Form, given: Inputs, watched: bool = False) -> Tensor:
        """The values, or any error that there is."""
        if form is Form.BATCH:
            return self.batch(*given)
        if form.is_loop:
            return self.loop.strictly(form, given)
        return self.reader.of_batch(call_at_once(form, self.function, *given, watched), given.x)

    def in_way(self, way: Way, given: Inputs) -> Tensor:
        if way.form.is_loop:
            return self.loop(way.form, given, {})
        try:
            values = self.in_form(way.form, given)
        except Exception as error:
            can_loop = way.single is not None and not is_out_of_memory(error)
            if not (can_loop or self.failures.catches(error)):
                raise
            failure = error
        else:
            self.failures.any_value = True
            return values
        if way.single is not None:  # If it fails there too, the error is the function's own.
            return self.loop(way.single, given, {})
        return self._in_halves(way, failure, given)

    def _in_halves(self, way: Way, failure: Exception, given: Inputs) -> Tensor:
        """Find the points that made a batch fail."""
        trials, count = given.x.shape[:2]
        if trials * count == 1:
            self.failures.note(failure)
            return self.reader.of_points([None], given.x)
        axis = 0 if trials > 1 else 1
        middle = given.x.shape[axis] // 2
        halves = slice(middle), slice(middle, None)
        pieces = [given.part(half) if axis == 0 else given.part(slice(1), half) for half in halves]
        parts = [self.in_way(way, piece) for piece in pieces]
        if self.reader.is_constraints:  # One NaN may stand for all of a point's.
            parts = [part.expand(-1, -1, max(one.shape[2] for one in parts)) for part in parts]
        return torch.cat(parts, axis)


def require_callable(function: Any) -> None:
    if not callable(function):
        raise TypeError(
            f"the objective must be callable, but it is {function!r:.60}; for a benchmark, use "
            "functions.get(name)"
        )
