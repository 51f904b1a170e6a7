"""Reading the values and the constraints that a user's code gives, in any of their usual forms."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchode._backends.devices import moved


def as_tensor(returned: Any, like: Tensor, who: str) -> Tensor:
    """What a user's function gave, in the float type and on the device of `like`."""
    if not isinstance(returned, Tensor):
        returned = _from_others(returned, like, who)
    if returned.dtype == like.dtype and returned.device == like.device:
        return returned
    if returned.is_complex():
        raise TypeError(f"{who} gave complex numbers; give real ones, such as their abs()")
    return moved(returned, like.device, like.dtype)


def _from_others(returned: Any, like: Tensor, who: str) -> Tensor:
    if isinstance(returned, tuple | list) and returned and isinstance(returned[0], Tensor):
        return torch.stack([as_tensor(item, like, who) for item in returned])
    array = np.array(returned)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{who} gave {returned!r:.60}; it must give numbers")
    if np.ma.is_masked(returned):
        array = np.where(returned.mask, np.nan, array)
    return torch.from_numpy(array)


def holds_booleans(returned: Any) -> bool:
    if isinstance(returned, tuple | list):
        return any(map(holds_booleans, returned))
    return isinstance(returned, bool) or str(getattr(returned, "dtype", "")).endswith("bool")


def _as_excess(returned: Any, like: Tensor, who: str) -> Tensor:
    if holds_booleans(returned):  # As a number, True would mean that a constraint is broken.
        raise TypeError(
            f"{who} gave booleans for the constraints; give numbers that are at most 0 where "
            "they are met: for a <= b, give a - b"
        )
    return as_tensor(returned, like, who)


def read_constraint_values(returned: Any, x: Tensor, who: str) -> Tensor:
    """(trials, points, m), also from (trials, points), or from a sequence of either."""
    parts = returned if isinstance(returned, tuple | list) else ()
    if parts and all(getattr(part, "shape", ())[:2] == x.shape[:2] for part in parts):
        return torch.cat([read_constraint_values(part, x, who) for part in parts], -1)
    excess = _as_excess(returned, x, who)
    return excess.unsqueeze(-1) if excess.shape == x.shape[:2] else excess


def read_constraints_of_point(returned: Any, like: Tensor, who: str) -> Tensor:
    """(m,), from a number, a vector, or a sequence of either."""
    parts = returned if isinstance(returned, tuple | list) and returned else [returned]
    return torch.cat([_as_excess(part, like, who).flatten() for part in parts])
