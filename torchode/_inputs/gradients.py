"""The derivatives of the user's functions, by autograd."""

import contextlib

import torch
from torch import Tensor


def derivatives(values: Tensor, x: Tensor) -> Tensor | None:
    """Of values (trials, n) or (trials, n, m), each of which depends on its own point of x alone.

    They are (trials, n, D) or (trials, n, m, D), or None if autograd does not know them.
    """
    if not values.requires_grad:
        return None
    if values.ndim == 2:
        return _gradient(values.sum(), x)
    sums = values.sum((0, 1))
    if len(sums) > 2:
        with contextlib.suppress(RuntimeError):  # Not every operation can be batched.
            rows = torch.eye(len(sums), dtype=sums.dtype, device=sums.device)
            (found,) = torch.autograd.grad(sums, x, rows, retain_graph=True, is_grads_batched=True)
            return found.permute(1, 2, 0, 3).contiguous()
    each = [_gradient(total, x) for total in sums]
    known = [gradient for gradient in each if gradient is not None]
    return torch.stack(known, 2) if each and len(known) == len(each) else None


def _gradient(total: Tensor, x: Tensor) -> Tensor | None:
    try:
        return torch.autograd.grad(total, x, retain_graph=True, allow_unused=True)[0]
    except NotImplementedError:  # An operation has no derivative.
        return None
