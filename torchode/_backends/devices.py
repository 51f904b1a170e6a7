"""Choosing the device and the float type, and asking how much memory there is."""

import contextlib
import ctypes
import functools
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchode._backends.host_memory import host_memory

_GPUS: dict[str, Any] = {"cuda": torch.cuda, "mps": torch.backends.mps}
_OUT_OF_MEMORY = "out of memory", "can't allocate memory", "not enough memory"


def kind_of(device: torch.device) -> str:
    """Every choice that depends on the device asks here, so a CPU can rehearse a GPU's path."""
    return device.type


def resolve_device(device: Any, float32: bool = False) -> torch.device:
    """The device that the caller means. None is the CPU.

    "auto" is a GPU that can keep the float type, and Apple's can only if that is `float32`.
    """
    if isinstance(device, str):
        device = device.strip().lower()
    if device == "auto":
        kinds = list(_GPUS) if float32 else ["cuda"]
        device = next((kind for kind in kinds if _GPUS[kind].is_available()), "cpu")
    try:
        chosen = torch.device("cpu" if device is None else device)
        if chosen.type not in _GPUS or _GPUS[chosen.type].is_available():
            return torch.empty(0, device=chosen).device
    except (RuntimeError, TypeError, AssertionError, ImportError):
        pass
    raise ValueError(
        f'the device {str(device)!r} is not available; use device="auto" to take a GPU only '
        'where there is one, or device="cpu"'
    )


def resolve_dtype(dtype: Any, device: torch.device, given: list[Tensor]) -> torch.dtype:
    """The float type asked for, else the widest of the `given` tensors, else the device's best."""
    on_apple = kind_of(device) == "mps"
    if dtype is None:
        seen = {tensor.dtype for tensor in given if tensor.is_floating_point()}
        narrow = on_apple or (seen and torch.float64 not in seen)
        return torch.float32 if narrow else torch.float64
    if not isinstance(dtype, torch.dtype):
        with contextlib.suppress(TypeError):
            dtype = getattr(torch, np.dtype(dtype).name, dtype)
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype is {dtype}; use dtype=torch.float64 or dtype=torch.float32")
    if on_apple and dtype == torch.float64:
        raise ValueError('Apple\'s GPU has no float64; use dtype=torch.float32 or device="cpu"')
    return dtype


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`tensor.to(device, dtype)`. In one step from MPS to float64, that errs or gives zeros."""
    if kind_of(tensor.device) == "mps":
        return tensor.to(device).to(dtype)
    return tensor.to(dtype).to(device)


def memory_limit(device: torch.device) -> float:
    """The most bytes that this process could still take on `device`, as far as that is known."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return host_memory()


def require_memory(needed: float, device: torch.device, what: str, fix: str) -> None:
    """Refuse at once what could only end in swapping or a kill."""
    if needed > 2**26 and needed > (limit := memory_limit(device)):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {device} offers "
            f"{limit / 1e9:,.1f} GB; {fix}"
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA and NumPy have classes for that. Other allocators say it in words."""
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(words in str(error) for words in _OUT_OF_MEMORY)


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each step's temporaries to the system and faulting them back in.

    It raises its thresholds to fit the largest block, up to 32 MB, that it has seen freed.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def return_freed_memory() -> None:
    """Give the unused pages inside glibc's heap back to the system."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
