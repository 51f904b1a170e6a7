"""Comparing what a device has found with what the CPU has."""

import torch


def assert_close(on_cpu, on_device, device, atol=0.0):
    """To half of the digits, since rounding adds up, or else within `atol`."""
    assert on_device.device == device
    half = torch.finfo(on_cpu.dtype).eps ** 0.5 if on_cpu.is_floating_point() else 0
    torch.testing.assert_close(
        on_device.cpu(), on_cpu, rtol=half, atol=max(half, atol), equal_nan=True
    )


def assert_same_path(on_cpu, on_device, device):
    """For a search that is too short for rounding to have changed any of its decisions."""
    for field in ("x", "fun", "violation", "nfev", "nit", "status", "success"):
        assert_close(getattr(on_cpu, field), getattr(on_device, field), device)


def assert_same_answer(on_cpu, on_device, device):
    """For descents. They magnify rounding on the way, but end at the same minimum."""
    accuracy = 10 * torch.finfo(on_cpu.x.dtype).eps ** 0.4
    for field in ("x", "fun", "violation"):
        assert_close(getattr(on_cpu, field), getattr(on_device, field), device, accuracy)
