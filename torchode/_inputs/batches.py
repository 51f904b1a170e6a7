"""Calling a function that takes a batch of tensors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchode._inputs.errors import USE_DATA, RowMisuseError
from torchode._inputs.forms import Inputs, call
from torchode._inputs.mixing import TensorWatch
from torchode._inputs.reader import Reader
from torchode._inputs.row_misuse import RowsPicked, depends_on_place, rows_held_by


class BatchCaller:
    """Its first call also checks that the function keeps no rows of its own for the trials."""

    def __init__(self, function: Any, reader: Reader) -> None:
        self._function, self._reader = function, reader
        self.stand_in: Callable[..., Any] | None = None  # For `call`: compiled, or on workers.
        self._probe_rows, self._watching, self._is_suspect = reader.trials > 1, False, False

    def __call__(self, x: Tensor, data: Any, noise: Tensor | None) -> Tensor:
        if self._probe_rows:
            self._probe_rows = False
            suspects = rows_held_by(self._function, self._reader.trials)
            # Where two axes are equally long, a mix-up of them would not show either.
            if suspects or (len(x) > 1 and len(x) in x.shape[1:]):
                return self._first_row_apart(
                    suspects if data is None else [], Inputs(x, data, noise)
                )
        try:
            returned = self._call(x, data, noise)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            self._reader.explain(error, x, data, as_batch=True)
            raise
        return self._reader.of_batch(returned, x)

    def watched(self, given: Inputs) -> tuple[Tensor, bool]:
        """The values, and whether they may depend on each other's points."""
        self._watching, self._is_suspect = not given.x.is_meta, False
        try:
            return self(*given), self._is_suspect
        finally:
            self._watching = False

    def _call(self, x: Tensor, data: Any, noise: Tensor | None) -> Any:
        if not self._watching:
            return (self.stand_in or call)(self._function, x, data, noise)
        with TensorWatch(x) as watch:
            returned = call(self._function, x, data, noise)
        self._is_suspect |= watch.is_suspect(returned)
        return returned

    def _first_row_apart(self, suspects: list[Any], given: Inputs) -> Tensor:
        x, _, noise = given
        with RowsPicked(suspects) as first:
            values = self(*given.part(slice(1))).clone()
        misused = False
        if len(x) > 1:
            with RowsPicked(suspects) as others:
                values = torch.cat([values, self(*given.part(slice(1, None)))])
            misused = first.picks != others.picks
        if misused or (
            first.leaves_doubt(x.shape[-1])
            and depends_on_place(self, x, noise, self._reader.trials)
        ):
            raise RowMisuseError(
                f"{self._reader.who} picks rows by their place in the batch: {USE_DATA}"
            )
        return values
