"""The simulated device refuses and counts what it claims to, or the other tests would be empty."""

import pytest
import simulated
import torch

from torchode._backends import devices


@pytest.fixture
def x(device):
    if device.type != "sim":
        pytest.skip("a real device needs no such proof")
    return torch.tensor([[2.0, 1.0], [1.0, 3.0]], device=device)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(2),
        lambda x: torch.stack([x[0, 0], torch.tensor(1.0)]),
        lambda x: torch.ones(2)[x[0].long() - 1],
        lambda x: torch.ones(2).add_(x[0]),
        lambda x: x.numpy(),
    ],
)
def test_it_refuses_to_mix_with_the_cpu(mistake, x):
    with pytest.raises((RuntimeError, TypeError), match="device"):
        mistake(x)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.double(),
        lambda x: x.to("cpu", torch.float64),
        lambda x: x.long() >> 1,
        lambda x: x.cummin(0),
        lambda x: torch.linalg.eigh(x),
        lambda x: torch.linalg.pinv(x, hermitian=True),
        lambda x: torch.linalg.solve(x, x),
    ],
)
def test_only_as_apples_gpu_it_refuses_what_that_lacks(call, x):
    if devices.kind_of(x.device) != "mps":
        assert call(x) is not None
        return
    with pytest.raises((TypeError, NotImplementedError), match="MPS"):
        call(x)


@pytest.mark.parametrize("in_inference_mode", [False, True])
@pytest.mark.parametrize(
    ("call", "waits"),
    [
        (lambda x: (x * 2).sum(0), 0),
        (lambda x: x[0, 0].item(), 1),
        (lambda x: bool(x.any()), 1),
        (lambda x: x.tolist(), 1),
        (lambda x: x[x > 1], 1),
        (lambda x: x[[1, 0]], 1),
        (lambda x: x.new_tensor([1.0, 2.0]), 1),
    ],
)
def test_it_counts_each_wait(call, waits, in_inference_mode, x):
    with torch.inference_mode(in_inference_mode), simulated.counting() as counts:
        call(x)
    assert counts.waits == waits
