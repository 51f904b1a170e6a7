"""Hints for the compiler, which change nothing in an eager run."""

import torch
from torch import Tensor


def stored(tensor: Tensor) -> Tensor:
    """Make the compiler keep a small tensor, which it would recompute for each coordinate."""
    if torch.compiler.is_dynamo_compiling():
        return tensor.as_strided(tensor.shape, tensor.stride())
    return tensor


def diagonal_of(matrices: Tensor) -> Tensor:
    """(..., n, n) -> (..., n). A graph for any size must be told that the two axes are equal."""
    if torch.compiler.is_dynamo_compiling():
        torch._check(matrices.shape[-1] == matrices.shape[-2])
    return matrices.diagonal(dim1=-2, dim2=-1)
