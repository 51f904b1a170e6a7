"""Blocks, executors, interruptions and the GPU's path: none of them changes a curve's fit."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from benchmarks import curves
from benchmarks.curves import BOUNDS, TIMES, sinusoid, torch_sinusoid
from hypothesis import given, settings
from hypothesis import strategies as st
from rehearsal.counting import Counter, as_on_a_gpu

from torchode import fit
from torchode._backends import devices
from torchode._fit import runner
from torchode._local import levenberg_marquardt as lm

Y = curves.make_curves(40, seed=2)[1]
Y[::7, 5:9] = np.nan


@pytest.fixture(scope="module")
def expected():
    return fit(sinusoid, TIMES, Y, BOUNDS, seed=0)


def assert_same(fits, expected, rows=slice(None), tolerance=0.0):
    for name in "params", "covariance", "cost", "starts":
        ours, theirs = getattr(fits, name), getattr(expected, name)[rows]
        torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance, equal_nan=True)


@settings(max_examples=5)
@given(rows=st.lists(st.integers(0, 39), min_size=1, max_size=9))
def test_a_curve_gets_the_same_bits_in_any_company(rows, expected):
    assert_same(fit(sinusoid, TIMES, Y[rows], BOUNDS, seed=0), expected, rows)


def test_a_drawn_seed_repeats_the_run_and_the_global_generators_are_left_alone():
    state = torch.get_rng_state()
    first = fit(sinusoid, TIMES, Y[:3], BOUNDS)
    assert_same(fit(sinusoid, TIMES, Y[:3], BOUNDS, seed=first.seed), first)
    assert torch.equal(state, torch.get_rng_state())


def test_threads_give_the_same_fits(expected, capsys):
    with ThreadPoolExecutor(2) as pool:
        fits = fit(sinusoid, TIMES, Y, BOUNDS, seed=0, executor=pool, progress=True)
    assert_same(fits, expected)
    assert "40/40" in capsys.readouterr().err


@pytest.mark.slow
def test_processes_give_the_same_fits_for_a_lambda(expected):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        fits = fit(lambda t, *p: sinusoid(t, *p), TIMES, Y, BOUNDS, seed=0, executor=pool)
    assert_same(fits, expected)


def test_ctrl_c_keeps_the_finished_curves(expected):
    calls, limit = [], float("inf")

    def model(t, *p):
        calls.append(1)
        if len(calls) >= limit:
            raise KeyboardInterrupt
        return sinusoid(t, *p)

    y = np.concatenate([Y, [np.cos(TIMES**3)]])  # The last takes longest.
    fit(model, TIMES, y, BOUNDS, seed=0)
    limit = 2 * len(calls) - 1
    with pytest.raises(KeyboardInterrupt) as caught:
        fit(model, TIMES, y, BOUNDS, seed=0)
    partial = caught.value.partial_result
    assert set(partial.reason) == {"agreed", "unfinished"}
    assert torch.equal(partial.params[partial.success], expected.params[partial.success[:-1]])


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_number_of_curves(monkeypatch):
    monkeypatch.setattr(runner, "_CPU_STATE", 2**12)
    devices.keep_freed_memory()
    peaks = []
    for copies in 16, 64:
        with Counter() as counter:
            fits = fit(torch_sinusoid, TIMES, np.tile(Y[1], (copies, 1)), BOUNDS, seed=0)
        peaks.append(counter.peak_bytes)
    assert fits.success.all()
    assert peaks[1] < 1.1 * peaks[0]


def test_results_that_cannot_fit_in_memory_are_refused():
    with as_on_a_gpu(1e9), pytest.raises(MemoryError, match="in slices"):
        fit(sinusoid, TIMES, np.broadcast_to(Y[1], (10**8, 60)), BOUNDS)


@pytest.mark.parametrize("model", [torch_sinusoid, sinusoid])
def test_the_gpus_path_gives_the_same_fits(model, expected):
    with as_on_a_gpu():
        assert_same(fit(model, TIMES, Y, BOUNDS, seed=0), expected, tolerance=1e-5)


@pytest.mark.slow
def test_on_a_card_that_is_too_small_the_work_is_halved():
    devices.keep_freed_memory()
    y = np.tile(Y[1], (300, 1))
    with as_on_a_gpu():
        with Counter() as unhindered:
            whole = fit(torch_sinusoid, TIMES, y, BOUNDS, seed=0)
        with Counter(most_bytes=unhindered.peak_bytes * 0.7):
            assert_same(fit(torch_sinusoid, TIMES, y, BOUNDS, seed=0), whole, tolerance=1e-9)


@pytest.mark.slow
def test_on_a_gpu_launches_and_waits_do_not_grow_with_the_number_of_curves():
    counts = []
    for copies in 2, 200:
        with as_on_a_gpu(), Counter() as counter:
            fit(torch_sinusoid, TIMES, np.tile(Y[1], (copies, 1)), BOUNDS, seed=0)
        counts.append((counter.launches, counter.waits))
    assert counts[0] == counts[1]
    assert counts[0][1] < counts[0][0] / 50


def test_a_step_never_reads_a_value():
    """Tensors on the meta device have none, and do not mix with the CPU's."""
    x = torch.empty(5, 3, device="meta")
    there = lm.Quadratic(x[:, 0], x, x[:, None] * x[..., None])
    iterate = lm.begin(x, there)
    with as_on_a_gpu():
        proposal = lm.propose(iterate, lm.Box(x[:1], x[:1], x[:1], x[:1] > 0, x[:1] > 0))
    assert all(field.is_meta for field in lm.accept(iterate, proposal, there))


def test_a_fit_runs_on_the_device_that_is_asked_for(device_with_float64, expected):
    device = device_with_float64
    fits = fit(torch_sinusoid, TIMES, Y, BOUNDS, seed=0, device=device)
    assert fits.params.device.type == fits.predict().device.type == device.type
    torch.testing.assert_close(fits.cost.cpu(), expected.cost)


@pytest.mark.slow
def test_a_fit_loads_nothing_heavy():
    program = """
import sys, torchode
repr(torchode.fit(lambda x, a: x**a, [1, 2, 3], [1, 4, 9.1], [(0, 5)]))
print([name for name in ("torch._dynamo", "matplotlib", "pandas", "scipy") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr
