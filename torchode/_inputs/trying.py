"""Trying a user's function in a way that it may not be written for."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchode._backends import devices

_FILTERS_IN_USE = threading.RLock()  # They are the process's, so threads must take turns.
OTHER_VALUES = "it returned other values than one by one, as a sum without an axis does"


@contextlib.contextmanager
def quietly(device: torch.device) -> Iterator[None]:
    """Without the warnings that a wrong guess provokes."""
    with _FILTERS_IN_USE, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if devices.kind_of(device) != "cpu":
            # NumPy takes tensors, with this warning, but not those of every device.
            warnings.filterwarnings("error", "__array_wrap__")
        yield


@contextlib.contextmanager
def without_warning(beginning: str) -> Iterator[None]:
    with _FILTERS_IN_USE, warnings.catch_warnings():
        warnings.filterwarnings("ignore", beginning)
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
