"""Letting a kernel stand in for the tensor code that defines it."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch.compiler import is_dynamo_compiling
from torch.utils.dlpack import to_dlpack

from torchode._backends import devices
from torchode._backends.kernels import calls
from torchode._backends.kernels.status import native

Operator = TypeVar("Operator", bound=Callable[..., Any])

enabled = native is not None


def with_kernel(definition: Operator) -> Operator:
    """Try the kernel of the same name first. It declines all but plain CPU tensors that fit it."""
    if native is None:
        return definition
    name = definition.__name__
    kernel = getattr(calls, name, None) or getattr(native, name)

    @functools.wraps(definition)
    def operator(*arguments: Any) -> Any:
        if not is_dynamo_compiling() and enabled and (result := kernel(*arguments)) is not None:
            return result
        return definition(*arguments)

    return cast(Operator, operator)


def runs_on(device: torch.device) -> bool:
    """Whether the steps of a search on `device` use the kernels."""
    return enabled and devices.kind_of(device) == "cpu"


def _openmp_of_torch() -> tuple[int, ...]:
    """The addresses of three functions. Without them, the kernels use one thread."""
    try:
        library = ctypes.CDLL(torch._C.__file__)  # A look-up also searches what it links to.
        functions = library.GOMP_parallel, library.omp_get_thread_num, library.omp_get_num_threads
    except (OSError, AttributeError):
        return 0, 0, 0
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)


def connect(exchange: Any) -> None:
    """`exchange` is DLPack's table of C functions, or None for the capsules of older PyTorch."""
    capsules = to_dlpack, torch._C._from_dlpack
    native.connect(torch.Tensor, exchange, *capsules, torch.get_num_threads, _openmp_of_torch())


if native is not None:
    connect(getattr(torch.Tensor, "__dlpack_c_exchange_api__", None))
