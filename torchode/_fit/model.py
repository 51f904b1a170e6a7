"""Calling the user's model for many parameter sets, in the fastest way that gives its values."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchode._backends import devices
from torchode._fit.varied import Varied


class ModelError(ValueError):
    """The model returned something that is not a curve."""


@dataclass(frozen=True)
class Model:
    """A model, and how to call it."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    positional: int
    own_x: bool  # Whether x is (variables, curves, n), and not shared.
    several: bool
    in_numpy: bool = True
    axes: int = 0  # Of length 1, after a parameter's two batch axes. With 0, it is a scalar.
    takes_varied: bool = False
    linear: tuple[int, ...] = ()  # Parameters in which, together, the model is linear.

    def __call__(self, x: Tensor, points: Tensor, n: int) -> Tensor:
        """`points` (curves, sets, P) -> (curves, sets, n). The values may be a view."""
        with np.errstate(all="ignore"):  # A box may have corners in which the model overflows.
            return self._at_once(x, points, n) if self.axes else self.one_by_one(x, points, n)

    def for_own_x(self) -> "Model":
        """For an x of each curve's own. Only calls one by one are known to be right for that."""
        return dataclasses.replace(self, own_x=True, axes=0, takes_varied=False)

    def length_for(self, x: Tensor, point: Tensor) -> int:
        """How many values the model gives for a shared x. `point` is (1 or 0, P)."""
        usual = x[0].numel() if self.several else x.numel()
        if x.ndim == 1 or not len(point):
            return usual
        columns = point[0].clone().view(-1, *[1] * (self.axes and 2 + self.axes))
        with np.errstate(all="ignore"):
            returned = self._call(self._native(x.clone()), self._native(columns))
        return _as_tensor(returned, point).numel()

    def around(self, x: Tensor, point: Tensor, beside: Tensor, n: int) -> list[Tensor]:
        """Values (curves, n) at `point` (curves, P), then with each parameter as in `beside`."""
        if not self.takes_varied:
            points = point[:, None].repeat(1, 1 + point.shape[1], 1)
            points[:, 1:].diagonal(dim1=1, dim2=2).copy_(beside)
            return list(self(x, points, n).unbind(1))
        pairs = zip(self._columns(point[:, None]), self._columns(beside[:, None]), strict=True)
        varied = [Varied(value, {k: other}) for k, (value, other) in enumerate(pairs)]
        with np.errstate(all="ignore"):
            found = self._call(self._batched_x(x), varied)
        each = (found.variants.get(k, found.value) for k in range(-1, len(varied)))
        return [_as_curves(one, point[:, None], n)[:, 0] for one in each]

    def _at_once(self, x: Tensor, points: Tensor, n: int) -> Tensor:
        columns = self._columns(points)
        if self.takes_varied:  # Without variants, for the faster functions alone.
            found = self._call(self._batched_x(x), [Varied(one, {}) for one in columns]).value
        else:
            found = self._call(self._batched_x(x), columns)
        return _as_curves(found, points, n)

    def _columns(self, points: Tensor) -> Any:
        """(P, curves, sets, 1, ...). Like x, it is a copy, which the model is free to change."""
        columns = points.permute(2, 0, 1).clone(memory_format=torch.contiguous_format)
        return self._native(columns.view(*columns.shape, *[1] * self.axes))

    def _batched_x(self, x: Tensor) -> Any:
        if self.own_x:
            x = without_gaps(x)[:, :, None]
            x = x if self.several else x[0]
        return self._native(x.clone())

    def one_by_one(self, x: Tensor, points: Tensor, n: int, strict: bool = False) -> Tensor:
        """As `curve_fit` calls it. Unless `strict`, arithmetic that fails gives NaN."""
        values = points.new_full((*points.shape[:2], n), torch.nan)
        for curve, sets in enumerate(self._native(points.clone())):
            mine, given, count = x, slice(None), n
            if self.own_x:
                given = ~x[:, curve].isnan().any(0)  # type: ignore[assignment]
                mine = x[:, curve, given] if self.several else x[0, curve, given]
                count = mine.shape[-1]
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
            values[curve, :, given] = torch.as_tensor(rows).to(values)
        return values

    def _one_curve(self, returned: Any, like: Tensor, n: int) -> Any:
        if self.in_numpy and isinstance(returned, Tensor):
            raise TypeError("the model returned a tensor for NumPy arguments")
        plain = isinstance(returned, np.ndarray) and returned.dtype.kind == "f" and self.in_numpy
        values = returned if plain else self._native(_as_tensor(returned, like))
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


def without_gaps(x: Tensor) -> Tensor:
    """(..., n) with each NaN replaced by the greatest number of its row."""
    gaps = x.isnan()
    return torch.where(gaps, x.masked_fill(gaps, -torch.inf).amax(-1, keepdim=True), x)


def _as_curves(returned: Any, points: Tensor, n: int) -> Tensor:
    values, batch = _as_tensor(returned, points), points.shape[:2]
    if values.numel() == batch.numel() * n:
        return values.reshape(*batch, n)  # A model of an image often ends in ravel().
    return values.expand(*batch, n)


def _as_tensor(returned: Any, like: Tensor) -> Tensor:
    if not isinstance(returned, Tensor):
        array = np.asarray(returned)
        if array.dtype.kind not in "biufc":
            raise ModelError(f"the model returned {returned!r:.60}; it must return numbers")
        usable = array.flags.writeable and array.flags.c_contiguous
        returned = torch.from_numpy(array if usable else array.copy())
    if returned.is_complex():
        raise ModelError(
            "the model returned complex numbers; join the real and imaginary parts into one "
            "curve, in the model and in y"
        )
    return returned.detach().to(like)


def adapt(model: Model, x: Tensor, points: Tensor, n: int) -> Model:
    """Find how to call the model, by trying it on `points` (curves, sets, P).

    One call for each set defines its values. A call for all at once must give the same, which it
    would not if the model summed over x, say, and so over the whole batch.
    """
    on_cpu = devices.kind_of(x.device) == "cpu"
    slow, errors = [], []
    expected: Tensor | None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if not on_cpu:  # NumPy takes tensors, with this warning, but not those of every device.
            warnings.filterwarnings("error", "__array_wrap__")
        for in_numpy in (on_cpu, not on_cpu):
            single = dataclasses.replace(model, in_numpy=in_numpy)
            try:
                expected = single.one_by_one(x, points, n)
                if expected.isnan().all():
                    single.one_by_one(x, points, n, strict=True)
                slow.append(single)
            except Exception as error:
                errors.append(error)
                expected = _sets_alone(single, x, points, n)
            for axes in range(1, 2 if model.own_x else x.ndim + 1):
                fast = dataclasses.replace(single, axes=axes)
                if expected is not None and _gives(expected, partial(fast, x, points, n)):
                    return _with_varied(fast, x, points, n)
    if slow:
        return min(slow, key=lambda one: not one.in_numpy)
    # A TypeError or an AttributeError most likely says that the library was the wrong one.
    cause = min(errors, key=lambda one: isinstance(one, TypeError | AttributeError))
    for other in errors:
        if str(other) != str(cause):
            cause.add_note(f"With the other of NumPy and torch, the model raised {other!r:.200}")
    raise cause


def _sets_alone(model: Model, x: Tensor, points: Tensor, n: int) -> Tensor | None:
    """The values of a model that takes no scalars, from batches of one set."""
    model = dataclasses.replace(model, axes=1)
    try:
        rows = [
            torch.cat(
                [model(x[:, [k]] if model.own_x else x, one[None, None], n) for one in sets], 1
            )
            for k, sets in enumerate(points)
        ]
    except Exception:
        return None
    return torch.cat(rows)


def _with_varied(model: Model, x: Tensor, points: Tensor, n: int) -> Model:
    x = x.repeat_interleave(points.shape[1], 1) if model.own_x else x
    arguments = x, points.flatten(0, 1), points.roll(1, 1).flatten(0, 1), n
    faster = dataclasses.replace(model, takes_varied=True)
    expected = torch.stack(model.around(*arguments))
    return faster if _gives(expected, lambda: torch.stack(faster.around(*arguments))) else model


def _gives(expected: Tensor, call: Callable[[], Tensor]) -> bool:
    try:
        values = call()
    except Exception as error:
        if devices.is_out_of_memory(error):
            raise
        return False
    known = expected.isfinite()
    expected, values = expected.where(known, 0), values.where(known, 0)
    slack = torch.finfo(values.dtype).eps ** 0.5 * expected.abs().amax(-1, keepdim=True)
    return bool(((values - expected).abs() <= slack).all())


def find_linear(model: Model, x: Tensor, points: Tensor, n: int, free: list[int]) -> Model:
    """Note the parameters in which the model is linear, whatever the others are.

    Between two sets that differ only in those, the values are on a straight line.
    """
    other, share = points.roll(1, 1), 0.375
    here = model(x, points, n)
    linear: list[int] = []
    tolerance = 1e3 * torch.finfo(points.dtype).eps
    for candidate in free:
        moved = torch.zeros_like(points, dtype=torch.bool)
        moved[..., [*linear, candidate]] = True
        there = model(x, other.where(moved, points), n)
        between = model(x, points.lerp(other, share).where(moved, points), n)
        known = (here + there + between).isfinite()
        change, bend, size = (
            part.where(known, 0).abs().amax(-1)
            for part in (there - here, between - here.lerp(there, share), here.abs() + there.abs())
        )
        if (bend <= tolerance * size).all() and (change > 100 * tolerance * size).any():
            linear.append(candidate)
    return dataclasses.replace(model, linear=tuple(linear))
