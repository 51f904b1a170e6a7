"""The forms in which a function may take its points, and calling it in each."""

import enum
import functools
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchode._inputs.mixing import WatchedArray
from torchode._tree import map_tensors


class Form(enum.Enum):
    BATCH = "tensors (trials, points, D)"
    ARRAY_BATCH = "arrays (trials, points, D)"
    COLUMNS = "an array (D, points), as SciPy's vectorized functions take"
    MAPPED = "one tensor (D,), batched by vmap"
    POINT = "one tensor (D,)"
    ARRAY_POINT = "one array (D,)"

    @functools.cached_property
    def is_loop(self) -> bool:
        return self in (Form.POINT, Form.ARRAY_POINT)


class Inputs(NamedTuple):
    """The arguments of a call for (trials, n) points."""

    x: Tensor
    data: Any
    noise: Tensor | None

    def part(self, trials: slice, points: slice = slice(None)) -> "Inputs":
        noise = None if self.noise is None else self.noise[trials, points]
        data = map_tensors(lambda rows: rows[trials], self.data)
        return Inputs(self.x[trials, points], data, noise)

    def one(self, number: int) -> "Inputs":
        trial, place = divmod(number, self.x.shape[1])
        return self.part(slice(trial, trial + 1), slice(place, place + 1))


class Way(NamedTuple):
    """How to call a function."""

    form: Form
    single: Form | None = None  # The form that defines its values, if that is another.


class Calling(NamedTuple):
    """What the caller has said of the functions."""

    vectorized: bool | None = None
    args: tuple[Any, ...] = ()
    catch: tuple[type[BaseException], ...] = ()
    gave_tensors: bool = False  # Then a function that takes both gets tensors, and not arrays.
    in_inference_mode: bool = False

    def way(self, has_names: bool = False) -> Way | None:
        """None if it is to be found out."""
        if self.vectorized:
            return Way(Form.BATCH)
        if has_names:
            return Way(Form.POINT if self.gave_tensors else Form.ARRAY_POINT)
        return None if self.vectorized is None else Way(Form.POINT)


def is_one_point(x: Tensor) -> bool:
    """Of a batch (trials, n, D)."""
    trials, count, _ = x.shape
    return trials * count == 1


def call(function: Callable[..., Any], x: Any, data: Any, noise: Any) -> Any:
    """Call a user's function on a copy of x, which it is free to change."""
    if not getattr(function, "_built_in", False):
        x = x.clone() if isinstance(x, Tensor) else x.copy()
    arguments = (x,) if data is None else (x, data)
    return function(*arguments) if noise is None else function(*arguments, noise=noise)


def call_at_once(
    form: Form, function: Any, x: Tensor, data: Any, noise: Tensor | None, watched: bool = False
) -> Any:
    """For all of x (trials, n, D), by vmap or as arrays.

    If `watched`, NumPy code that may mix the points raises.
    """
    if form is Form.MAPPED:
        return _mapped(function, x, data, noise)
    function, (trials, count, dim) = for_arrays(function), x.shape
    points, data, draws = _as_arrays((x, data, noise))
    if form is Form.COLUMNS:
        points, draws = points.reshape(-1, dim).T, None if draws is None else draws.reshape(-1)
    returned = call(
        function, WatchedArray.of(points, trials * count) if watched else points, data, draws
    )
    parts = returned if isinstance(returned, tuple | list) else [returned]
    if watched and not all(isinstance(part, WatchedArray) for part in parts):
        raise ValueError("the function made another kind of array, which cannot be watched")
    if form is Form.ARRAY_BATCH:
        return returned
    columns = np.concatenate([np.atleast_2d(part) for part in parts])
    if columns.shape[1:] != (trials * count,):
        raise ValueError(f"the function gave shape {columns.shape} for {trials * count} columns")
    values = columns.T.reshape(trials, count, -1)
    return values[..., 0] if len(columns) == 1 else values


def _mapped(function: Any, x: Tensor, data: Any, noise: Tensor | None) -> Tensor:
    def of_point(point: Tensor, row: Any, draw: Tensor | None) -> Tensor:
        returned = call(function, point, row, draw)
        parts = returned if isinstance(returned, tuple | list) else [returned]
        values = torch.cat([part.reshape(-1) for part in parts])
        return values[0] if len(values) == 1 else values

    data_axis, noise_axis = (None if one is None else 0 for one in (data, noise))
    of_trial = torch.func.vmap(of_point, (0, None, noise_axis))
    return torch.func.vmap(of_trial, (0, data_axis, noise_axis))(x, data, noise)


def single_calls(
    form: Form, function: Any, x: Tensor, data: Any, noise: Tensor | None
) -> Iterator[tuple[Any, ...]]:
    """The arguments of `call` for each point of x (trials, n, D), in order."""
    in_numpy = form is Form.ARRAY_POINT or hasattr(function, "takes_numpy")
    function = for_arrays(function) if in_numpy else function
    for trial in range(len(x)):
        given = map_tensors(itemgetter(trial), (x, data, noise))
        points, row, draws = _as_arrays(given) if in_numpy else given  # Once, for all points.
        for place, point in enumerate(points):
            yield function, point, row, None if draws is None else draws[place, ...]


def for_arrays(function: Any) -> Any:
    return getattr(function, "takes_numpy", function)


def _as_arrays(tree: Any) -> Any:
    return map_tensors(lambda tensor: tensor.numpy(force=True), tree)
