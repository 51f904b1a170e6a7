"""Reading `x`, `y` and `sigma`. Large arrays stay as they are, and are converted in blocks."""

import dataclasses
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

MOST_POINTS = 2**22  # In one curve.
_COMPARED = 2**20  # Numbers at a time.
_Y_FORMS = "(..., n) numbers, a DataFrame with a curve in each row, or a list of rows"

Array = Any  # A tensor, or a NumPy array of any real type, which may be masked.


@dataclass(frozen=True)
class Data:
    """The curves, flattened to one axis."""

    y: Array  # (curves, n)
    shared_x: Array | None  # Of any shape, as the model takes it.
    own_x: tuple[Array, ...]  # Otherwise each variable: (curves or 1, n).
    several: bool  # Whether the variables of `own_x` are stacked for the model.
    sigma: Array | None  # (curves or 1, n or 1)
    whitening: Tensor | None  # (n, n): makes correlated noise independent, from the right.
    shape: tuple[int, ...]  # Of y, without its last axis.
    labels: Any  # A pandas index, or None.

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Any) -> "Data":
        """Some of the curves, by a slice or a NumPy array of their numbers."""
        y = self.y[rows]
        return dataclasses.replace(
            self,
            y=y,
            own_x=tuple(take_rows(variable, rows) for variable in self.own_x),
            sigma=take_rows(self.sigma, rows),
            shape=(len(y),),
            labels=None,
        )

    def x_on(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        """The shared x, or else (variables, curves, n)."""
        if self.shared_x is not None:
            return to_tensor(self.shared_x, device, dtype)
        return torch.stack([to_tensor(v, device, dtype).expand(self.y.shape) for v in self.own_x])


def take_rows(array: Any, rows: Any) -> Any:
    """An array of one row holds for all curves."""
    return array if array is None or len(array) == 1 else array[rows]


def to_tensor(array: Array, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A contiguous copy, with NaN for what is masked."""
    if not isinstance(array, Tensor):
        array = torch.from_numpy(np.ma.filled(array.astype(np.float64, order="C"), np.nan))
    return array.to(device, dtype, copy=True, memory_format=torch.contiguous_format)


def read_data(x: Any, y: Any, sigma: Any) -> Data:
    labels = y.index if _is_pandas(y, "DataFrame") else None
    lengths = _unequal_lengths(y)
    y = as_array(y, "y")
    if y.ndim == 0 or math.prod(y.shape) == 0:
        raise ValueError(f"y has shape {tuple(y.shape)}; give {_Y_FORMS}")
    if y.shape[-1] > MOST_POINTS:
        raise ValueError(
            f"a curve has {y.shape[-1]:,} points, and the limit is {MOST_POINTS:,}; average "
            "neighbouring points"
        )
    for name, other in (("x", x), ("sigma", sigma)):
        for one in other if isinstance(other, tuple) and name == "x" else [other]:
            if lengths and _unequal_lengths(one) not in (None, lengths):
                raise ValueError(
                    f"the rows of {name} and y differ in length; give one value a point"
                )
    shape = tuple(y.shape)
    variables = read_x(x, shape[:-1], shape[-1])
    noise = _read_sigma(sigma, shape)
    return Data(y.reshape(-1, shape[-1]), *variables, *noise, shape[:-1], labels)


def read_x(
    x: Any, curves: tuple[int, ...], n: int | None
) -> tuple[Array | None, tuple[Array, ...], bool]:
    """The fields `shared_x`, `own_x` and `several` of `Data`. With n=None, any length will do."""
    several = isinstance(x, tuple) and len(x) > 0 and not np.isscalar(x[0])
    variables = [as_array(one, "x") for one in (x if several else [x])]
    shapes = [tuple(one.shape) for one in variables]
    own = [bool(curves) and one[:-1] == curves and n in (None, one[-1]) for one in shapes]
    if any(own):
        length = shapes[own.index(True)][-1]
        if all(mine or one == (length,) for mine, one in zip(own, shapes, strict=True)):
            variables = [one.reshape(-1, length) for one in variables]
            if not all(map(rows_are_equal, variables)):
                return None, tuple(variables), several
            variables, shapes = [one[0] for one in variables], [(length,)]
    fits = n is None or n in shapes[0] or math.prod(shapes[0]) == n
    if len(set(shapes)) > 1 or not fits:
        raise ValueError(
            f"x has shape {' and '.join(map(str, shapes))}, and y has {(*curves, n)}; give x as "
            f"({n or 'n'},) for all curves or shaped like y, with the points along y's last axis"
        )
    copies = [to_tensor(one, torch.device("cpu"), torch.float64) for one in variables]
    return torch.stack(copies) if several else torch.atleast_1d(copies[0]), (), several


def rows_are_equal(array: Array) -> bool:
    together = max(1, _COMPARED // max(1, math.prod(array.shape[1:])))
    blocks = (array[start : start + together] for start in range(0, len(array), together))
    return all(not np.ma.is_masked(block) and bool((block == array[0]).all()) for block in blocks)


def _read_sigma(sigma: Any, shape: tuple[int, ...]) -> tuple[Array | None, Tensor | None]:
    if sigma is None:
        return None, None
    sigma, n = as_array(sigma, "sigma"), shape[-1]
    given = tuple(sigma.shape)
    if given in ((), (1,), (n,), (1, n)):
        if (sigma <= 0).any():
            raise ValueError("sigma must be above 0; to leave a point out, make its y NaN")
        return sigma.reshape(1, -1), None
    if given in (shape, shape[:-1], (*shape[:-1], 1)):
        return sigma.reshape(math.prod(shape[:-1]), -1), None
    if given != (n, n):
        raise ValueError(
            f"sigma has shape {given}, and y has {shape}; give one number, {(n,)} for all curves, "
            f"{(*shape[:-1], 1)} or {shape} for each, or a covariance matrix {(n, n)}"
        )
    matrix = to_tensor(sigma, torch.device("cpu"), torch.float64)
    root, failed = torch.linalg.cholesky_ex(matrix)
    if failed or not torch.allclose(matrix, matrix.T, atol=1e-9 * float(matrix.abs().max())):
        raise ValueError(
            f"a sigma of shape {given} is a covariance matrix, and must be symmetric and positive "
            "definite; for independent points give their standard deviations"
        )
    return None, torch.linalg.inv(root).T.contiguous()


def as_array(numbers: Any, name: str) -> Array:
    """Real numbers in a regular shape, without a copy if possible. Short rows end in NaN."""
    if isinstance(numbers, Tensor) and not numbers.is_complex():
        return numbers.detach()
    try:
        if _is_pandas(numbers, "DataFrame") or _is_pandas(numbers, "Series"):
            if "M" in [getattr(kind, "kind", "") for kind in np.atleast_1d(numbers.dtypes)]:
                raise TypeError("got dates")
            return numbers.to_numpy(dtype=np.float64, na_value=np.nan)
        if lengths := _row_lengths(numbers):
            return _padded([as_array(row, name) for row in numbers], max(lengths))
        array = numbers if np.ma.isMaskedArray(numbers) else np.asarray(numbers)
        if array.dtype.kind not in "biufO" or numbers is None:
            raise TypeError(f"got {'None' if numbers is None else array.dtype.name}")
        return array.astype(np.float64) if array.dtype.kind == "O" else array
    except (TypeError, ValueError, RuntimeError) as error:
        advice = "; move text columns to the index" if _is_pandas(numbers, "DataFrame") else ""
        raise ValueError(f"{name} must hold real numbers ({error}){advice}") from None


def _padded(rows: list[Array], length: int) -> np.ndarray:
    table = np.full((len(rows), length, *rows[0].shape[1:]), np.nan)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = to_tensor(row, torch.device("cpu"), torch.float64).numpy()
    return table


def _row_lengths(numbers: Any) -> list[int] | None:
    """None unless this is a list of rows."""
    listed = isinstance(numbers, list | tuple) or getattr(numbers, "dtype", None) == np.dtype("O")
    try:
        return [len(row) for row in numbers if not isinstance(row, str)] if listed else None
    except TypeError:
        return None


def _unequal_lengths(numbers: Any) -> list[int] | None:
    lengths = _row_lengths(numbers)
    return lengths if lengths and len(set(lengths)) > 1 else None


def _is_pandas(value: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))
