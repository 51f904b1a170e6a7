"""Calling the user's model for many parameter sets, in the fastest way that gives its values."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchode._backends.devices import moved
from torchode._fit.varied import Varied


class ModelError(ValueError):
    """The model returned something that is not a curve."""


@dataclass(frozen=True)
class Model:
    """A model, and how to call it. Pickled `Fits` hold one, so a new field needs a default."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    positional: int
    own_x: bool  # Whether x is (variables, curves, n), and not shared.
    several: bool
    in_numpy: bool = True
    axes: int = 0  # Of length 1 after a parameter's two batch axes, to broadcast against x.
    takes_varied: bool = False
    linear: tuple[int, ...] = ()  # Parameters in which, together, the model is linear.
    # A model may instead stack its values, each (curves, sets), along the "first" or "last" axis.
    stacks: str = ""
    is_complex: bool = False
    periodic: tuple[int, ...] = ()  # Parameters whose bounds span whole periods, as for a phase.

    @property
    def batched(self) -> bool:
        """If not, it is called for one set of parameters at a time, each a scalar."""
        return bool(self.axes or self.stacks)

    @property
    def _gets_varied(self) -> bool:
        """The compiler cannot trace those objects."""
        return self.takes_varied and not torch.compiler.is_dynamo_compiling()

    def __call__(self, x: Tensor, points: Tensor, n: int) -> Tensor:
        """`points` (curves, sets, P) -> (curves, sets, n). The values may be a view."""
        if torch.compiler.is_dynamo_compiling():
            return self._at_once(x, points, n)
        with np.errstate(all="ignore"):  # A box may have corners in which the model overflows.
            return self._at_once(x, points, n) if self.batched else self.one_by_one(x, points, n)

    def for_own_x(self) -> "Model":
        """For an x of each curve's own. Only calls one by one are known to be right for that."""
        return dataclasses.replace(self, own_x=True, axes=0, stacks="", takes_varied=False)

    def length_for(self, x: Tensor, point: Tensor) -> int:
        """How many values the model gives for a shared x. `point` is (1 or 0, P)."""
        if x.ndim == 1 or not len(point):
            return x[0].numel() if self.several else x.numel()
        return self.count_values(x, point[0])

    def count_values(self, x: Tensor, point: Tensor) -> int:
        """From one call, with one curve's x and parameters (P,)."""
        columns = point.clone().view(-1, *[1] * (self.axes and 2 + self.axes))
        with np.errstate(all="ignore"):
            returned = self._call(self._native(x.clone()), self._native(columns))
        return self._as_tensor(returned, point).numel()

    def variants(
        self, x: Tensor, points: Tensor, others: Tensor, changed: Sequence[int], n: int
    ) -> list[Tensor]:
        """The values at `points`, then with each `changed` parameter in turn as in `others`.

        Both are (curves, sets, P), and each of the values is (curves, sets, n).
        """
        if not self._gets_varied:
            every = _each_changed(points, others, changed)
            return list(self(x, every.flatten(1, 2), n).unflatten(1, every.shape[1:3]).unbind(1))
        pairs = enumerate(zip(self._columns(points), self._columns(others), strict=True))
        varied = [Varied(value, {k: other} if k in changed else {}) for k, (value, other) in pairs]
        with np.errstate(all="ignore"):
            found = self._call(self._batched_x(x, points), varied)
        each = [found.value, *(found.variants.get(k, found.value) for k in changed)]
        return [self._as_curves(one, points, n) for one in each]

    def _at_once(self, x: Tensor, points: Tensor, n: int) -> Tensor:
        x, columns = self._batched_x(x, points), self._columns(points)
        if self._gets_varied:  # Without variants, for the faster functions alone.
            found = self._call(x, [Varied(one, {}) for one in columns]).value
        else:
            found = self._call(x, columns)
        return self._as_curves(found, points, n)

    def _columns(self, points: Tensor) -> Any:
        """(P, curves, sets, 1, ...). Like x, it is a copy, which the model is free to change."""
        columns = points.permute(2, 0, 1).clone(memory_format=torch.contiguous_format)
        return self._native(columns.view(*columns.shape, *[1] * self.axes))

    def _batched_x(self, x: Tensor, points: Tensor) -> Any:
        if self.own_x:
            x = without_gaps(x)[:, :, None]  # (variables, curves, 1, n)
            if self.stacks:
                x = x.expand(-1, -1, points.shape[1], -1)
            x = x.movedim(-1, 1) if self.stacks == "first" else x
            x = x if self.several else x[0]
        elif self.stacks == "first":
            x = x[..., None, None]
        return self._native(x.clone())

    def one_by_one(self, x: Tensor, points: Tensor, n: int, strict: bool = False) -> Tensor:
        """As `curve_fit` calls it. Unless `strict`, arithmetic that fails gives NaN."""
        values = points.new_full((*points.shape[:2], n), torch.nan, dtype=self._dtype(points))
        for curve, sets in enumerate(self._native(points.clone())):
            mine, given, count = x, slice(None), n
            if self.own_x:
                mine = x[:, curve]
                if mine.isnan().any():
                    given = ~mine.isnan().any(0)  # type: ignore[assignment]
                    mine, count = mine[:, given], int(given.sum())  # type: ignore[attr-defined]
                mine = mine if self.several else mine[0]
            mine = self._native(mine)
            rows = self._native(values.new_full((len(sets), count), torch.nan))
            for place, one in enumerate(sets if count else ()):
                try:
                    returned = self._call(mine.copy() if self.in_numpy else mine.clone(), one)
                except (ArithmeticError, ValueError):  # What `math` raises in place of NaN.
                    if strict:
                        raise
                    continue
                rows[place] = self._one_curve(returned, points, count)
            values[curve, :, given] = self._as_tensor(rows, points)
        return values

    def _one_curve(self, returned: Any, like: Tensor, n: int) -> Any:
        if self.in_numpy and isinstance(returned, Tensor):
            raise TypeError("the model returned a tensor for NumPy arguments")
        plain = isinstance(returned, np.ndarray) and returned.dtype.kind == "f" and self.in_numpy
        values = returned if plain else self._native(self._as_tensor(returned, like))
        if math.prod(values.shape) not in (1, n):
            raise ModelError(
                f"the model returned shape {tuple(values.shape)} for a curve of {n} points; it "
                "must return one value for each point along the last axis of y"
            )
        return values.reshape(-1)

    def _native(self, tensor: Tensor) -> Any:
        return tensor.numpy(force=True) if self.in_numpy else tensor

    def _call(self, x: Any, parameters: Sequence[Any]) -> Any:
        if self.positional == len(self.names):
            return self.function(x, *parameters)
        by_name = zip(self.names[self.positional :], parameters[self.positional :], strict=True)
        return self.function(x, *parameters[: self.positional], **dict(by_name))

    def _dtype(self, like: Tensor) -> torch.dtype:
        return like.dtype.to_complex() if self.is_complex else like.dtype

    def _as_curves(self, returned: Any, points: Tensor, n: int) -> Tensor:
        values, batch = self._as_tensor(returned, points), points.shape[:2]
        if self.stacks == "first" or (self.stacks and isinstance(returned, list | tuple)):
            values = values.movedim(0, -1)
        if values.numel() == batch[0] * batch[1] * n:
            return values.reshape(*batch, n)  # A model of an image often ends in ravel().
        sizes = zip(reversed(values.shape), (n, *reversed(batch)), strict=False)
        if values.ndim > 3 or any(size not in (1, wanted) for size, wanted in sizes):
            raise ModelError(f"the model returned shape {tuple(values.shape)}, not {(*batch, n)}")
        return values.expand(*batch, n)

    def _as_tensor(self, returned: Any, like: Tensor) -> Tensor:
        listed = isinstance(returned, list | tuple)
        if listed and any(isinstance(one, np.ndarray | Tensor) for one in returned):
            parts = [self._as_tensor(one, like) for one in returned]
            returned = torch.stack(torch.broadcast_tensors(*parts))
        if not isinstance(returned, Tensor):
            array = np.asarray(returned)
            if array.dtype.kind not in "biufc":
                raise ModelError(f"the model returned {returned!r:.60}; it must return numbers")
            usable = array.flags.writeable and array.flags.c_contiguous
            returned = torch.from_numpy(array if usable else array.copy())
        if returned.is_complex() and not self.is_complex:
            raise ModelError(
                "the model returned complex numbers, but y is real; give a complex y, or return "
                "what was measured, such as the absolute value"
            )
        return moved(returned.detach(), like.device, self._dtype(like))


def _each_changed(points: Tensor, others: Tensor, changed: Sequence[int]) -> Tensor:
    """(curves, 1 + changed, sets, P): `points`, then with each parameter as in `others`."""
    if torch.compiler.is_dynamo_compiling():  # With symbolic sizes, it fails to write to a view.
        places = torch.arange(points.shape[2], device=points.device)
        return torch.stack([points, *(others.where(places == k, points) for k in changed)], 1)
    every = points[:, None].repeat(1, 1 + len(changed), 1, 1)
    for place, k in enumerate(changed, 1):
        every[:, place, :, k] = others[..., k]
    return every


def without_gaps(x: Tensor) -> Tensor:
    """(..., n) with each NaN replaced by the greatest number of its row."""
    gaps = x.isnan()
    return torch.where(gaps, x.masked_fill(gaps, -torch.inf).amax(-1, keepdim=True), x)
