"""Fit 2,000 damped sinusoids in one call, against a loop over curve_fit started at the truth.

A curve is a exp(-d t) sin(w t + p) at 60 times from 0 to 4, with Gaussian noise. It counts as
fitted if its squared error is no greater than that of its true parameters. `fit` gets only the
bounds. Times are the process's CPU time on one thread, the least of three runs.
"""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import torchode

TIMES = np.linspace(0, 4, 60)
NOISE = 0.1
# Amplitude, decay, angular frequency and phase.
TRUE_RANGES = [(0.5, 3), (0.1, 1), (2, 25), (-math.pi, math.pi)]
BOUNDS = [(0, 5), (0, 2), (2, 25), (-math.pi, math.pi)]


def sinusoid(t: Any, amplitude: Any, decay: Any, frequency: Any, phase: Any) -> Any:
    return amplitude * np.exp(-decay * t) * np.sin(frequency * t + phase)


def torch_sinusoid(t: Any, amplitude: Any, decay: Any, frequency: Any, phase: Any) -> Any:
    return amplitude * torch.exp(-decay * t) * torch.sin(frequency * t + phase)


def make_curves(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The true parameters (count, 4) and the samples (count, 60)."""
    random = np.random.default_rng(seed)
    truth = random.uniform(*np.transpose(TRUE_RANGES), (count, 4))
    return truth, sinusoid(TIMES, *truth.T[..., None]) + random.normal(0, NOISE, (count, 60))


def squared_error(parameters: np.ndarray, samples: np.ndarray) -> np.ndarray:
    return ((sinusoid(TIMES, *parameters.T[..., None]) - samples) ** 2).sum(-1)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """What `work` returns, and the least of its CPU times on one thread."""
    torch.set_num_threads(1)
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        answer = work()
        seconds.append(time.process_time() - started)
    return answer, min(seconds)


def main() -> None:
    from scipy.optimize import curve_fit

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", help="also time `minimize` with this method, such as auto")
    args = parser.parse_args()
    truth, samples = make_curves(args.curves, args.seed)

    def loop() -> Any:
        return [curve_fit(sinusoid, TIMES, *one)[0] for one in zip(samples, truth, strict=True)]

    def fit(model: Callable[..., Any]) -> Any:
        return torchode.fit(model, TIMES, samples, BOUNDS, seed=args.seed).params.numpy()

    def minimize() -> Any:
        def error(points: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
            values = torch_sinusoid(torch.from_numpy(TIMES), *points[..., None].unbind(-2))
            return (values - rows[:, None]).square().sum(-1)

        found = torchode.minimize(error, BOUNDS, data=samples, method=args.method, seed=args.seed)
        return found.x.numpy()

    contestants = {
        "curve_fit from the truth": loop,
        "fit, the same NumPy model": lambda: fit(sinusoid),
        "fit, the model in torch": lambda: fit(torch_sinusoid),
    } | ({f"minimize, {args.method}": minimize} if args.method else {})
    print(f"{'':<28}{'fitted':>8}{'us a curve':>12}{'speed-up':>10}")
    baseline = None
    for name, work in contestants.items():
        found, seconds = timed(work, 1 if work is minimize else 3)
        baseline = baseline or seconds
        share = np.mean(squared_error(np.array(found), samples) <= squared_error(truth, samples))
        each = 1e6 * seconds / args.curves
        print(f"{name:<28}{share:>8.2%}{each:>12.0f}{baseline / seconds:>10.1f}", flush=True)
