"""The kernels on Intel's interface to OpenMP, the only one on Windows, with a team played here."""

import ctypes
import platform
import sys

import pytest
import torch

from torchode._backends.kernels import openmp, switch
from torchode._backends.kernels.status import native

pytestmark = pytest.mark.skipif(native is None, reason="the kernels are not built")

POINTER = ctypes.c_void_p
Task = ctypes.CFUNCTYPE(None, POINTER, POINTER, POINTER)
Fork = ctypes.CFUNCTYPE(None, POINTER, ctypes.c_int32, Task, POINTER)
Count = ctypes.CFUNCTYPE(ctypes.c_int)
EXCHANGE = getattr(torch.Tensor, "__dlpack_c_exchange_api__", None)


@pytest.mark.skipif(
    (sys.platform, platform.machine()) == ("darwin", "arm64"),
    reason="there a callback cannot stand in for a function of variable arguments",
)
@pytest.mark.parametrize("size", [1, 2, 5], ids=["smaller", "as asked for", "larger"])
def test_a_team_of_any_size_does_every_trial(monkeypatch, size):
    x = torch.randn(7, 50, 50, generator=torch.Generator().manual_seed(size), dtype=torch.float64)
    expected, members = native.matrix_product(x, x), []

    def fork(location, argument_count, task, job):
        for member in range(size):
            members.append(member)
            task(None, None, job)

    functions = Fork(fork), Count(lambda: members[-1]), Count(lambda: size)
    addresses = [ctypes.cast(function, POINTER).value for function in functions]
    try:
        with monkeypatch.context() as patch:
            patch.setattr(switch, "openmp_addresses", lambda: (0, *addresses))
            patch.setattr(torch, "get_num_threads", lambda: 2)
            switch.connect(EXCHANGE)
        assert torch.equal(native.matrix_product(x, x), expected)
    finally:
        switch.connect(EXCHANGE)
    assert len(members) == size


@pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="PyTorch has no OpenMP")
def test_the_threads_of_torch_are_found():
    gnu_fork, intel_fork, *counts = openmp.openmp_addresses()
    assert gnu_fork or intel_fork
    assert all(counts)
