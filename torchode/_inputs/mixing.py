"""Seeing whether a function, given a batch, mixes its points.

A function of one point may take a batch without complaint, and even return the right shape:
`x - x.mean()` then centres on the mean of all points.
"""

import contextlib
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchode._inputs.trying import without_warning
from torchode._tree import named_tensors

_REDUCTIONS = {"sum", "mean", "prod", "amax", "amin", "max", "min", "std", "var", "median", "norm"}
_ALONG_AN_AXIS = _REDUCTIONS | {"cumsum", "cumprod", "softmax", "sort", "flip", "unbind", "diff"}
_MAY_ACT_ON_AN_AXIS = _ALONG_AN_AXIS | {"__getitem__", "roll"}


class TensorWatch(TorchFunctionMode):
    """Follows the tensors that come from a batch of points, at no cost in calls."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self._batch, self._points = x.shape[:2], x.shape[:2].numel()
        # By id: a tensor that comes from x, and whether it is mixed. An id may be used again.
        self._followed = {id(x): (weakref.ref(x), False)}
        self._left_for_numpy = False
        self._until_exit = contextlib.ExitStack()

    def __exit__(self, *exception: Any) -> None:
        self._until_exit.close()
        super().__exit__(*exception)

    def is_suspect(self, returned: Any) -> bool:
        """Whether the result may depend on several points at once."""
        mixed = (self._is_mixed(one) for one in named_tensors(returned).values())
        return self._left_for_numpy or any(mixed)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not torch.compiler.is_compiling():
            self._follow(getattr(func, "__name__", ""), args, kwargs or {}, result)
        return result

    def _follow(self, name: str, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        first, mixed = None, False
        for one in _tensors((*args, *kwargs.values())):
            if (is_mixed := self._is_mixed(one)) is not None:
                first = one if first is None else first
                mixed |= is_mixed
        if first is None:
            return
        if name == "__array__" and not self._left_for_numpy:
            self._left_for_numpy = True
            # NumPy warns of being given a tensor, which the user did not ask for.
            self._until_exit.enter_context(without_warning("__array_wrap__"))
        if name in _MAY_ACT_ON_AN_AXIS and first.shape[:2] == self._batch:
            mixed |= _acts_on_first_axis(name, args, kwargs)
        for one in _tensors((result,)):
            self._followed[id(one)] = weakref.ref(one), mixed or 0 < one.numel() < self._points

    def _is_mixed(self, tensor: Tensor) -> bool | None:
        """None if it does not come from x."""
        entry = self._followed.get(id(tensor))
        return entry[1] if entry is not None and entry[0]() is tensor else None


def _tensors(parts: Iterable[Any]) -> list[Tensor]:
    found = []
    for part in parts:
        if isinstance(part, Tensor):
            found.append(part)
        elif isinstance(part, (tuple, list, dict)):
            found += _tensors(part.values() if isinstance(part, dict) else part)
    return found


def _acts_on_first_axis(name: str, args: Any, kwargs: dict[str, Any]) -> bool:
    """For one point, that axis holds the coordinates."""
    if name == "__getitem__":
        first = args[1][0] if isinstance(args[1], tuple) and args[1] else args[1]
        return isinstance(first, int | list) or (isinstance(first, slice) and first != slice(None))
    after = 2 if name == "roll" else 1
    axis = kwargs.get("dim", kwargs.get("dims", args[after] if len(args) > after else None))
    is_first = isinstance(axis, int | tuple | list) and axis in (0, (0,), [0])
    return (name == "roll" and (axis is None or is_first)) or (name in _ALONG_AN_AXIS and is_first)


class WatchedArray(np.ndarray):
    """An array of points that raises where a result is too small to have a number for each.

    Values at a few points would not show it: a branch on `(x > 4).any()` is rarely taken.
    """

    points = 0

    @classmethod
    def of(cls, array: np.ndarray, points: int) -> "WatchedArray":
        if 0 < array.size < points:
            raise ValueError("the function reduces over all points")
        watched = array.view(cls)
        watched.points = points
        return watched

    def __array_finalize__(self, source: Any) -> None:
        self.points = getattr(source, "points", 0)

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
        return self._through(getattr(ufunc, method), arguments, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return self._through(function, arguments, options)

    def __getitem__(self, index: Any) -> Any:
        return self.of(np.asarray(self.view(np.ndarray)[_plain(index)]), self.points)

    def _through(self, function: Any, arguments: Any, options: Any) -> Any:
        result = function(*_plain(arguments), **_plain(options))
        is_numeric = isinstance(result, np.ndarray | np.generic)
        return self.of(np.asarray(result), self.points) if is_numeric else result


def _plain(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _plain(value) for key, value in tree.items()}
    if type(tree) in (tuple, list):
        return type(tree)(map(_plain, tree))
    return tree.view(np.ndarray) if isinstance(tree, WatchedArray) else tree
