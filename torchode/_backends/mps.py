"""Stand-ins for operators that Apple's GPU lacks in some of the supported versions of PyTorch.

The engine also writes rows by indexing and shifts bits by `bitwise_right_shift`, since MPS has
neither `index_copy` nor `>>` in PyTorch 2.4.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchode._backends import devices


def holds(tensor: Tensor) -> bool:
    return devices.kind_of(tensor.device) == "mps"


def or_on_the_cpu(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`function(*tensors)`, for work that is done once in a call and so may wait."""
    if not holds(tensors[0]):
        return function(*tensors)
    return function(*[tensor.cpu() for tensor in tensors]).to(tensors[0].device)


def scatter_max(base: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """`base` (trials, n), raised to the greatest `values` at `places`, both (trials, k)."""
    if not holds(base):
        return base.scatter_reduce(1, places, values, "amax")
    values, by_value = values.sort(dim=1)
    places, by_place = places.gather(1, by_value).sort(dim=1, stable=True)
    is_greatest = places != pad(places[:, 1:], (0, 1), value=-1)
    # The others go to a spare place at the end, which is then dropped.
    places = places.where(is_greatest, base.shape[1])
    greatest = pad(base, (0, 1)).scatter(1, places, values.gather(1, by_place))[:, :-1]
    return torch.maximum(base, greatest)
