"""A job past a stated limit is refused before it takes the machine's memory."""

import subprocess
import sys

import pytest

PROGRAM = """
import resource
import numpy as np
import torch
import torchode

torch.set_num_threads(1)
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**31, mapped + 2**31))


def bowl(x):
    return (x * x).sum(-1)


def line(t, slope):
    return slope * t


def search(dim, objective=bowl, **settings):
    torchode.minimize(objective, [(-1, 1)] * dim, seed=0, **settings)


try:
    {call}
except (ValueError, MemoryError) as error:
    print(error)
"""
JOBS = {
    "search(5000, method='memetic', constraints=bowl)": "up to 200 coordinates",
    "search(50_000, torchode.from_numpy(bowl), method='memetic')": "up to 2,000",
    "search(1000, method='memetic', pop_size=10**7, max_evals=1e9)": "lower pop_size",
    "search(200, method='memetic', constraints=bowl, pop_size=20_000)": "lower pop_size",
    "search(3, constraints=lambda x: x[..., :1].expand(-1, -1, 10**7))": "constraint values",
    "search(3, method='de', equalities=lambda x: x[..., :1].expand(-1, -1, 10**4))": "10,000",
    "torchode.fit(lambda t, *p: t, np.ones(99), np.ones(99), [(0, 1)] * 65)": "64",
    "torchode.fit(line, *np.ones((2, 2**22 + 1)), [(0, 1)])": "4,194,304",
    "torchode.fit(line, np.ones(4), np.broadcast_to(1.0, (10**10, 4)), [(0, 1)])": "GB",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
@pytest.mark.parametrize("call", JOBS)
def test_a_job_past_a_limit_is_refused_under_a_cap_on_memory(call):
    command = [sys.executable, "-c", PROGRAM.format(call=call)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert JOBS[call] in done.stdout, done.stdout + done.stderr[-1000:]
