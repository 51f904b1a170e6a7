"""Sums and matrix products that give a trial the same bits alone and in any batch."""

import torch
from torch import Tensor

_MOST_TERMS = 2**18  # Held at once, so that they stay in the cache.


def column_sums(rows: Tensor) -> Tensor:
    """(trials, n, D) -> (trials, 1, D)."""
    # Only along the last axis is the order of a sum the same for every number of trials.
    return rows.mT.contiguous().sum(-1).unsqueeze(1)


def matrix_product(a: Tensor, b: Tensor) -> Tensor:
    """(trials, n, k) @ (trials, k, m). On a CPU, `@` rounds by alignment and number of threads."""
    if a.device.type != "cpu":
        return a @ b
    rows, columns = a.contiguous().unsqueeze(2), b.mT.contiguous().unsqueeze(1)
    if torch.compiler.is_dynamo_compiling() or a.numel() * b.shape[2] <= _MOST_TERMS:
        return (rows * columns).sum(-1)
    together = max(1, _MOST_TERMS // (a[0].numel() * b.shape[2]))
    parts = zip(rows.split(together), columns.split(together), strict=True)
    return torch.cat([(some_rows * their_columns).sum(-1) for some_rows, their_columns in parts])
