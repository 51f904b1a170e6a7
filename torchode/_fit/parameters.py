"""Reading the parameters: their names from the model, their bounds, and `p0`."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchode._fit.data import rows_are_equal, take_rows
from torchode._inputs.bounds import as_float64
from torchode._messages import unknown_name

MOST_PARAMETERS = 64
_FORMS = "a (lower, upper) pair for each parameter, in a list or in a dict by name"


class Parameters(NamedTuple):
    names: tuple[str, ...]  # In the order of the model's arguments.
    positional: int  # So many are passed by position, and the rest by name.
    box: Tensor  # (curves or 1, P, 2), float64 on the CPU
    guess: Tensor | None  # (curves or 1, P); a row with a NaN is no guess

    def take(self, rows: Any) -> "Parameters":
        return self._replace(box=take_rows(self.box, rows), guess=take_rows(self.guess, rows))


def read_parameters(
    model: Callable[..., Any], bounds: Any, p0: Any, curves: tuple[int, ...]
) -> Parameters:
    if bounds is None:
        raise ValueError(f"bounds are required: give {_FORMS}. They may be wide, as in (0, 1e6)")
    arguments = _arguments_of(model)
    if isinstance(bounds, Mapping):
        names = _names_in(bounds, arguments)
        box = _joined([_pair(bounds[name], name, curves) for name in names])
    else:
        box = _listed_box(bounds, arguments, curves)
        names = _first_names(box.shape[1], arguments)
    if not 0 < len(names) <= MOST_PARAMETERS:
        raise ValueError(
            f"there are {len(names)} parameters, and fit takes 1 to {MOST_PARAMETERS}; for more, "
            "give the sum of squares to minimize"
        )
    _refuse(~box.isfinite().all(-1), box, names, "both ends must be finite, but may be wide")
    _refuse(box[..., 0] > box[..., 1], box, names, "the lower end must come first")
    box = box[:1].clone() if rows_are_equal(box) else box
    positional = len(names)
    if isinstance(bounds, Mapping) and not _takes_any(arguments):
        in_place = [one.name for one in arguments if one.kind < one.VAR_POSITIONAL]
        positional = sum(names[: k + 1] == tuple(in_place[: k + 1]) for k in range(len(in_place)))
        positional = min(positional, len(names))
    return Parameters(names, positional, box, _read_guess(p0, names, box, curves))


def _arguments_of(model: Callable[..., Any]) -> list[inspect.Parameter]:
    """Those after x."""
    if not callable(model):
        raise TypeError(f"model must be a function model(x, a, b, ...), not {model!r:.60}")
    unnamed = [inspect.Parameter("p", inspect.Parameter.VAR_POSITIONAL)]
    try:
        # np.vectorize and nn.Module hide the function that has the names.
        inner = getattr(model, "pyfunc", getattr(model, "forward", model))
        arguments = list(inspect.signature(inner).parameters.values())
    except (TypeError, ValueError):
        return unnamed
    return unnamed if _takes_any(arguments[:1]) else arguments[1:]


def _takes_any(arguments: list[inspect.Parameter]) -> bool:
    return any(one.kind == one.VAR_POSITIONAL for one in arguments)


def _names_in(bounds: Mapping[Any, Any], arguments: list[inspect.Parameter]) -> tuple[str, ...]:
    named = [one for one in arguments if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    known = [one.name for one in named]
    others = [name for name in bounds if name not in known]
    for name in others:
        if len(named) == len(arguments) or not isinstance(name, str):
            raise unknown_name("parameter", name, known)
    if missing := [
        one.name for one in named if one.default is one.empty and one.name not in bounds
    ]:
        raise ValueError(f"bounds has no entry for {', '.join(missing)}; give {_FORMS}")
    return (*(name for name in known if name in bounds), *others)


def _first_names(count: int, arguments: list[inspect.Parameter]) -> tuple[str, ...]:
    named = [one for one in arguments if one.kind < one.VAR_POSITIONAL]
    names = [one.name for one in named]
    for rest in (one.name for one in arguments if one.kind == one.VAR_POSITIONAL):
        names += [f"{rest}{k}" for k in range(count - len(named))]
    if not sum(one.default is one.empty for one in named) <= count <= len(names):
        raise ValueError(
            f"bounds has {count} pairs, but after x the model takes {len(names)} arguments "
            f"({', '.join(names)}); write it as model(x, a, b, ...), and give {_FORMS}"
        )
    return tuple(names[:count])


def _listed_box(bounds: Any, arguments: list[inspect.Parameter], curves: tuple[int, ...]) -> Tensor:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.stack(np.broadcast_arrays(np.atleast_1d(bounds.lb), bounds.ub), axis=-1)
        if len(bounds) == 1:  # SciPy's two numbers hold for every parameter.
            bounds = bounds.repeat(max(1, sum(one.default is one.empty for one in arguments)), 0)
    box = as_float64(bounds, "bounds")
    if box.ndim < 2 or box.shape[-1] != 2 or tuple(box.shape[:-2]) not in ((), (1,), curves):
        advice = f"give {_FORMS}, or shape {(*curves, 'P', 2)} for a box for each curve"
        if box.ndim == 2 and len(box) == 2:
            advice = "turn curve_fit's (lower, upper) into pairs with list(zip(lower, upper))"
        raise ValueError(f"bounds have shape {tuple(box.shape)}; {advice}")
    return box.reshape(math.prod(box.shape[:-2]), *box.shape[-2:])


def _pair(ends: Any, name: str, curves: tuple[int, ...]) -> Tensor:
    """(curves or 1, 2). One number fixes the parameter."""
    what = f"the bounds of {name}"
    if not isinstance(ends, tuple | list):
        ends = as_float64(ends, what)
        ends = (ends, ends) if ends.ndim == 0 else ends.unbind(-1)
    if len(ends) != 2:
        raise ValueError(f"{what} must be (lower, upper), each a number or one for each curve")
    return _joined([_for_curves(end, what, curves) for end in ends])


def _for_curves(numbers: Any, what: str, curves: tuple[int, ...]) -> Tensor:
    values = as_float64(numbers, what)
    if tuple(values.shape) not in ((), curves):
        raise ValueError(
            f"{what}: got shape {tuple(values.shape)}; give a number, or {curves} for each curve"
        )
    return values.reshape(-1)


def _joined(columns: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*columns), 1) if columns else torch.empty(1, 0, 2)


def _read_guess(
    p0: Any, names: tuple[str, ...], box: Tensor, curves: tuple[int, ...]
) -> Tensor | None:
    if p0 is None:
        return None
    if isinstance(p0, Mapping):
        if set(p0) != set(names):
            raise ValueError(f"p0 must name every parameter and no other: {', '.join(names)}")
        guess = _joined([_for_curves(p0[name], f"p0 of {name}", curves) for name in names])
    else:
        guess = torch.atleast_1d(as_float64(p0, "p0"))
        if tuple(guess.shape) not in ((len(names),), (*curves, len(names))):
            raise ValueError(
                f"p0 has shape {tuple(guess.shape)}; give {(len(names),)} for all curves, or "
                f"{(*curves, len(names))} for each"
            )
        guess = guess.reshape(-1, len(names))
    lower, upper = box.unbind(-1)
    # A float32 copy of a bound counts as on it, whichever way it was rounded.
    outside = ((guess < lower) & (guess != lower.float())) | (
        (guess > upper) & (guess != upper.float())
    )
    outside &= lower < upper
    _refuse(outside, box.expand(len(outside), -1, -1), names, "move p0 inside them, or widen them")
    return guess


def _refuse(wrong: Tensor, box: Tensor, names: tuple[str, ...], reason: str) -> None:
    if wrong.any():
        row, column = wrong.nonzero()[0].tolist()
        where = names[column] + f" for curve {row}" * (len(box) > 1)
        raise ValueError(f"the bounds of {where} are {tuple(box[row, column].tolist())}: {reason}")
