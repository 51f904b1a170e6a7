"""A device beside the CPU, as a Markdown table for a bug report. It needs no peer."""

import platform
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchode
from benchmarks.speed.contestants import rastrigin
from torchode._backends import devices
from torchode._backends.kernels.status import DESCRIPTION

Job = Callable[..., Tensor]  # From `device`, `dtype` and `compile` to a cost for each trial.


def _search(
    method: str, trials: int, dim: int, evals: int, constraints: Any, **where: Any
) -> Tensor:
    settings = {"trials": trials, "max_evals": evals, "tol": 0, "seed": 0, "progress": False}
    box = [(-5.12, 5.12)] * dim
    return torchode.minimize(
        rastrigin, box, method=method, constraints=constraints, **settings, **where
    ).fun


def _decay(t: Tensor, height: Tensor, rate: Tensor) -> Tensor:
    return height * torch.exp(-rate * t)


def _fit(curves: int, dtype: torch.dtype, **where: Any) -> Tensor:
    random = {"generator": torch.Generator().manual_seed(0), "dtype": dtype}
    t = torch.linspace(0, 4, 50, dtype=dtype)
    y = _decay(t, *(1 + torch.rand(2, curves, 1, **random)))
    y += 0.01 * torch.randn(y.shape, **random)
    return torchode.fit(_decay, t, y, [(0, 5)] * 2, seed=0, progress=False, **where).cost


def jobs(trials: int, evals: int) -> dict[str, Job]:
    """Descents get a tenth of the evaluations, since their steps are narrow."""

    def above_a_plane(x: Tensor) -> Tensor:
        return 1 - x.sum(-1)

    return {
        "de, D = 30": partial(_search, "de", trials, 30, evals, None),
        "code, D = 30": partial(_search, "code", trials, 30, evals, None),
        "lshade, D = 10": partial(_search, "lshade", trials, 10, evals, None),
        "auto, D = 10": partial(_search, "auto", trials, 10, evals // 10, None),
        "memetic, D = 10": partial(_search, "memetic", trials, 10, evals // 10, None),
        "memetic, constrained": partial(_search, "memetic", trials, 10, evals // 50, above_a_plane),
        f"fit, {20 * trials:,} curves": partial(_fit, 20 * trials),
    }


def _cells(job: Job, **where: Any) -> str:
    """The seconds of a first call and of a second, and the median cost; or the error."""
    seconds = []
    try:
        for _ in range(2):
            began = time.perf_counter()
            median = float(job(**where).cpu().median())  # It waits for the device.
            seconds.append(time.perf_counter() - began)
    except Exception as error:
        message = str(error).partition("\n")[0].replace("|", "/")
        return f"| | {type(error).__name__}: {message:.200}"
    return f"{seconds[0]:.2f} | {seconds[1]:.2f} | {median:.6g}"


def name_of(device: torch.device) -> str:
    if device.type == "cuda":
        return f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}"
    return str(device)


def report(options: Namespace) -> None:
    """Whole calls on the device and on the CPU. Their median costs should be about the same."""
    device = torch.device(options.device)
    dtype = devices.resolve_dtype(None, device, [])
    ways = [("cpu", False), (device, False)] if device.type != "cpu" else [("cpu", False)]
    ways += [(device, True)] if device.type == "cuda" else []
    print(f"- torchode {torchode.__version__} ({DESCRIPTION}), torch {torch.__version__}")
    print(f"- Python {platform.python_version()} on {platform.platform()}")
    print(f"- {name_of(device)}, {dtype}, {options.trials:,} trials, {options.evals:,} evaluations")
    print("\n| Job | Where | First call, s | Second, s | Median cost |\n|---|---|--:|--:|--:|")
    for name, job in jobs(options.trials, options.evals).items():
        for place, compiled in ways:
            cells = _cells(job, device=place, dtype=dtype, compile=compiled)
            print(f"| {name} | {place}{', compiled' * compiled} | {cells} |", flush=True)
