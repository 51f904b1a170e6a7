"""Hints for the compiler, which change nothing in an eager run."""

import torch
from torch import Tensor


def stored(tensor: Tensor) -> Tensor:
    """Make the compiler keep a small tensor, which it would recompute for each coordinate."""
    if torch.compiler.is_dynamo_compiling():
        return tensor.as_strided(tensor.shape, tensor.stride())
    return tensor
