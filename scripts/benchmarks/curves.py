"""Fit 2,000 damped sinusoids in one call, against a loop over SciPy's vectorized DE.

A curve is a exp(-d t) sin(w t + p) at 60 times from 0 to 4, with Gaussian noise. It counts as
fitted if its squared error is no greater than that of its true parameters. Both optimizers run
with their defaults, and torchode's time includes any compiling.
"""

import argparse
import math
import time
from types import ModuleType
from typing import Any

import numpy as np
import torch
from scipy.optimize import differential_evolution

import torchode

TIMES = np.linspace(0, 4, 60)
NOISE = 0.1
# Amplitude, decay, angular frequency and phase.
TRUE_RANGES = [(0.5, 3), (0.1, 1), (2, 25), (-math.pi, math.pi)]
BOUNDS = [(0, 5), (0, 2), (2, 25), (-math.pi, math.pi)]


def curve(parameters: Any, library: ModuleType = np) -> Any:
    """(..., 4) -> (..., 60), in NumPy or in torch."""
    amplitude, decay, frequency, phase = (parameters[..., i, None] for i in range(4))
    t = library.asarray(TIMES)
    return amplitude * library.exp(-decay * t) * library.sin(frequency * t + phase)


def squared_error(parameters: Any, samples: Any, library: ModuleType = np) -> Any:
    return ((curve(parameters, library) - samples) ** 2).sum(-1)


def fit_with_torchode(samples: np.ndarray, args: argparse.Namespace) -> np.ndarray:
    result = torchode.minimize(
        lambda x, rows: squared_error(x, rows[:, None], torch),
        BOUNDS,
        data=samples,
        method=args.method,
        seed=args.seed,
        polish=args.polish,
    )
    print(f"torchode used {result.nfev.double().mean():,.0f} evaluations a curve")
    return result.fun.numpy()


def fit_with_scipy(samples: np.ndarray, args: argparse.Namespace) -> np.ndarray:
    def objective(x: np.ndarray, row: np.ndarray) -> np.ndarray:
        return squared_error(x.T, row)

    settings = {"vectorized": True, "updating": "deferred"}
    np.random.seed(args.seed)
    return np.array(
        [differential_evolution(objective, BOUNDS, (row,), **settings).fun for row in samples]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=2000)
    parser.add_argument("--scipy-curves", type=int, help="time SciPy on the first so many only")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--polish", action="store_true")
    args = parser.parse_args()

    random = np.random.default_rng(args.seed)
    truth = random.uniform(*np.transpose(TRUE_RANGES), (args.curves, 4))
    samples = curve(truth) + random.normal(0, NOISE, (args.curves, len(TIMES)))
    true_error = squared_error(truth, samples)

    seconds = {}
    for name, fit, part in (
        ("torchode", fit_with_torchode, samples),
        ("SciPy", fit_with_scipy, samples[: args.scipy_curves]),
    ):
        if len(part):
            started = time.perf_counter()
            error = fit(part, args)
            seconds[name] = (time.perf_counter() - started) / len(part)
            fitted = np.mean(error <= true_error[: len(part)])
            print(
                f"{name}: {fitted:.2%} of {len(part):,} fitted, {1e3 * seconds[name]:.2f} ms each"
            )
    if "SciPy" in seconds:
        print(f"torchode is {seconds['SciPy'] / seconds['torchode']:.1f} times as fast")
