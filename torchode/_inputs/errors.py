"""Misfits between a user's function and the search, and the usual causes of its errors."""

import re
from typing import Any

import torch
from torch import Tensor

from torchode._inputs.arguments import is_list_of_rows

ONE_POINT = "for a function of one point, (D,) -> scalar, pass vectorized=False"
USE_DATA = (
    "if it uses a tensor with one row for each trial, pass that tensor as data=, because x holds "
    "only the trials that are running"
)


class ObjectiveError(ValueError, RuntimeError):
    """A misfit between a user's function and the search. It may stand in for torch's error."""


class NoGradientError(ObjectiveError):
    """A function has failed because its points asked for a gradient."""


class RowMisuseError(ObjectiveError):
    """A function keeps its own row for each trial."""


def check_gradient(error: Exception, who: str, x: Tensor) -> None:
    if x.requires_grad and re.search(r"requires grad|doesn't require grad", str(error)):
        raise NoGradientError(f"{who} cannot be differentiated ({error})") from error


def explain(error: Exception, who: str, x: Tensor, data: Any, trials: int) -> None:
    """Raise a clearer error where the cause is one of the usual ones. `trials` are all of them."""
    text = str(error)
    check_gradient(error, who, x)
    if re.search(r"(?i)(dtype|scalar type|input type).*(double.*float|float.*double)", text):
        other = torch.float32 if x.dtype == torch.float64 else torch.float64
        advice = f"the points are {x.dtype}; if its own tensors are not, pass dtype={other}"
    elif re.search(r"same device|two devices|Placeholder storage", text):
        advice = f"the points are on {x.device}; if its own tensors are not, name theirs in device="
    elif (
        len(x) != trials
        and re.search(r"size|shape|broadcast", text)
        and re.search(rf"\b{trials}\b", text)
    ):
        advice = USE_DATA
    else:
        if is_list_of_rows(data) and "tuple" in text:
            error.add_note(
                f"data is a tuple of {len(data)} tensors, each with a row for every trial; if "
                "each item is one trial's row, stack them with numpy.stack or torch.stack"
            )
        return
    if type(error).__module__ != "builtins":  # The caller may be waiting for that very class.
        error.add_note(advice)
        return
    raise ObjectiveError(f"{who} failed ({text}): {advice}") from error


def doubt_the_form(error: Exception, x: Tensor, as_batch: bool) -> None:
    """Where the caller has named the form, note that it may be the wrong one."""
    text = str(error)
    if re.search(r"argument.*'(axis|out)'|axis=|numpy", text):
        error.add_note("x is a tensor; wrap NumPy code in torchode.from_numpy")
    if as_batch and re.search(
        r"(?i)scalar|unpack|ambiguous|out of bounds|one element|size of tensor", text
    ):
        error.add_note(f"x has shape (trials, points, D) = {tuple(x.shape)}; {ONE_POINT}")
