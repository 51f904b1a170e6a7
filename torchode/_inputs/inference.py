"""Differentiating a function that holds tensors from `torch.inference_mode`."""

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchode._tree import map_tensors


class OrdinaryTensors(TorchFunctionMode):
    """Autograd refuses to keep such a tensor for the backward pass, so operators get a copy."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        changes_its_first = name == "__setitem__" or (name.endswith("_") and name[:2] != "__")
        kept = int(changes_its_first or name in ("__get__", "__set__"))
        others, kwargs = map_tensors(_ordinary, (args[kept:], kwargs))
        return func(*args[:kept], *others, **kwargs)


def _ordinary(tensor: Tensor) -> Tensor:
    return tensor.detach().clone() if tensor.is_inference() else tensor
