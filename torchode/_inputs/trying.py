"""Trying a user's function in a way that it may not be written for."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchode._backends import devices

OTHER_VALUES = "it returned other values than one by one, as a sum without an axis does"


@contextlib.contextmanager
def quietly(device: torch.device) -> Iterator[None]:
    """Without the warnings that a wrong guess provokes."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if devices.kind_of(device) != "cpu":
            # NumPy takes tensors, with this warning, but not those of every device.
            warnings.filterwarnings("error", "__array_wrap__")
        yield


def why_not(expected: Tensor, call: Callable[[], Tensor]) -> str | None:
    """None if `call` gives the `expected` values (..., n), and else what it did instead."""
    try:
        values = call()
    except Exception as error:
        if devices.is_out_of_memory(error):
            raise
        first_line = str(error).partition("\n")[0].rstrip(".")
        return f"it raised {type(error).__name__}: {first_line:.200}"
    known = expected.isfinite()
    expected, values = expected.where(known, 0), values.where(known, 0)
    # A function in float32 may round a batch differently, whatever type it returns.
    eps = max(torch.finfo(values.dtype).eps ** 0.5, 10 * torch.finfo(torch.float32).eps)
    slack = eps * expected.abs().amax(-1, keepdim=True)
    return None if ((values - expected).abs() <= slack).all() else OTHER_VALUES


def likeliest_cause(errors: list[Exception]) -> Exception:
    """Of the errors with NumPy's arrays and with tensors, the one that is the user's own."""
    # A TypeError or an AttributeError most likely says that the library was the wrong one.
    cause = min(errors, key=lambda one: isinstance(one, TypeError | AttributeError))
    for other in errors:
        if str(other) != str(cause):
            cause.add_note(f"With the other of NumPy and torch, it raised {other!r:.200}")
    return cause
