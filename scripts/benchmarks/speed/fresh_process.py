"""Measurements that need a new process each: peak memory, and the cost of compiling."""

import multiprocessing
import os
import sys
import tempfile
import time
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import torch

from benchmarks.speed.contestants import DIM, POP_SIZE, ours


class Usage(NamedTuple):
    seconds: float
    peak_bytes: int
    added_bytes: int  # Above the peak of a tiny search.


def _peak_bytes(device: str) -> int:
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device)
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _use(steps: int, cache: str, settings: dict[str, Any]) -> Usage:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    ours(compile=False, device=settings["device"], trials=1)(2)
    before, began = _peak_bytes(settings["device"]), time.perf_counter()
    ours(**settings)(steps)
    seconds, peak = time.perf_counter() - began, _peak_bytes(settings["device"])
    return Usage(seconds, peak, peak - before)


def _measure(steps: int, cache: str, **settings: Any) -> Usage:
    # A fork server's children do not inherit this process's own peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_use, steps, cache, settings).result()


def memory(options: Namespace) -> None:
    """Peak memory of eager runs, and what they add in multiples of the population's size."""
    print(f"{'method':8}{'trials':>8}{'D':>4}{'steps':>7}{'peak, MB':>10}{'factor':>8}")
    for method, trials, dim, steps in (
        ("de", 2000, DIM, 10),
        ("de", 2000, DIM, 100),
        ("de", 10_000, DIM, 10),
        ("code", 10_000, DIM, 4),
        ("de", 100_000, 10, 12),
        ("auto", 100_000, 10, 3),
    ):
        sizes = {"trials": trials, "dim": dim}
        used = _measure(steps, "", method=method, compile=False, device=options.device, **sizes)
        factor = used.added_bytes / (trials * POP_SIZE * dim * 8)
        print(f"{method:8}{trials:8}{dim:4}{steps:7}{used.peak_bytes / 1e6:10.0f}{factor:8.1f}")


def compile_choice(options: Namespace) -> None:
    """Seconds for 50 trials of DE in a new process, with the compiler's cache cold / warm."""
    print(f"{'steps':>7}{'eager':>8}{'compiled':>16}{'auto':>16}{'auto / the better':>20}")
    for steps in (20, 10_000, 40_000):
        seconds = {}
        for how in (False, True, "auto"):
            with tempfile.TemporaryDirectory() as cache:
                settings = {"compile": how, "device": options.device, "tol": 0}
                cold = _measure(steps, cache, **settings).seconds
                # A run that left the cache empty has no warm case of its own.
                warm = _measure(steps, cache, **settings).seconds if os.listdir(cache) else cold  # noqa: PTH208
                seconds[how] = cold, warm
        eager = seconds[False][0]
        ratios = [
            auto / min(eager, compiled)
            for auto, compiled in zip(seconds["auto"], seconds[True], strict=True)
        ]
        cells = [
            f"{cold:.2f} / {warm:.2f}" for cold, warm in (seconds[True], seconds["auto"], ratios)
        ]
        print(f"{steps:7}{eager:8.2f}{cells[0]:>16}{cells[1]:>16}{cells[2]:>20}", flush=True)
