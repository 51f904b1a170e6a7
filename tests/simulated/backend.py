"""Registering the device with PyTorch. That cannot be undone, so it takes a process of its own."""

import functools

import torch

from simulated.tensor import SimulatedTensor, run
from torchode._backends import devices

aten = torch.ops.aten

# No tensor is among their arguments, so the subclass would never see them.
_FACTORIES = (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
    aten.eye.default,
    aten.eye.m,
    aten.linspace.default,
    aten.tril_indices.default,
    aten.triu_indices.default,
)


def install(kind):
    """The device, which torchode takes for one of `kind`: "cuda" or "mps".

    Every thread that differentiates on it must call this, and so must every worker process.
    """
    _register(kind)
    torch.autograd.set_multithreading_enabled(False)  # The device has no thread for `backward`.
    return torch.device("sim", 0)


@functools.cache
def _register(kind):
    from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

    _setup_privateuseone_for_python_backend("sim")
    SimulatedTensor.as_on_mps = kind == "mps"
    devices.kind_of = lambda device: kind if device.type == "sim" else device.type
    library = torch.library.Library("aten", "IMPL")
    for factory in _FACTORIES:
        library.impl(factory, functools.partial(run, factory), "PrivateUse1")
    library.impl("_copy_from", _copy_from, "PrivateUse1")
    return library  # Its operators last only as long as it does.


def _copy_from(source, destination, non_blocking=False):
    """`torch.tensor` copies by this, without asking the subclass."""
    return run(aten.copy_.default, destination, source)
