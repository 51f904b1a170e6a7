"""Fit up to a million decays, to see that time is linear in their number and spare memory flat.

Each size runs in a fresh process, on one thread. The spare memory is the rise of the process's
peak during the call, less the size of the results. It needs Linux or macOS.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch

import torchode
from benchmarks.curves import timed

TIMES = np.linspace(0, 5, 24)
BOUNDS = [(0, 100), (0.01, 100), (-10, 10)]


def decay(t: Any, amplitude: Any, rate: Any, offset: Any) -> Any:
    return offset + amplitude * np.exp(-rate * t)


def peak_bytes() -> int:
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def measure(count: int) -> tuple[float, float, float]:
    """Seconds, spare bytes, and the share that succeeded."""
    random, y = np.random.default_rng(0), np.empty((count, len(TIMES)))
    for start in range(0, count, 1000):  # In pieces, so that making them sets no peak.
        part = y[start : start + 1000]
        truth = random.uniform([1, 0.5, -1], [5, 2, 1], (len(part), 3))
        part[:] = decay(TIMES, *truth.T[..., None]) + random.normal(0, 0.05, part.shape)
    torchode.fit(decay, TIMES, y[:10], BOUNDS, seed=0)  # Loads the code.
    before = peak_bytes()
    fits, seconds = timed(lambda: torchode.fit(decay, TIMES, y, BOUNDS, seed=0))
    results = sum(one.nbytes for one in vars(fits).values() if isinstance(one, torch.Tensor))
    return seconds, peak_bytes() - before - results, float(fits.success.double().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, nargs="+", default=[30_000, 100_000, 1_000_000])
    args = parser.parse_args()
    print(f"{'curves':>10}{'seconds':>9}{'us a curve':>12}{'spare MB':>10}{'succeeded':>11}")
    for count in args.curves:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, spare, share = process.submit(measure, count).result()
        each = 1e6 * seconds / count
        print(
            f"{count:>10,}{seconds:>9.1f}{each:>12.1f}{spare / 1e6:>10.0f}{share:>11.2%}",
            flush=True,
        )
