"""Time the default method beside SciPy's DE on everyday problems, each with its defaults.

The functions are shifted, and both libraries run on one core. A run is solved within 1e-6.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import differential_evolution

import torchode

ACCURACY = 1e-6


def sphere(z: Any, lib: Any) -> Any:
    return (z * z).sum(-1)


def rosenbrock(z: Any, lib: Any) -> Any:
    first, second = z[..., :-1] + 1, z[..., 1:] + 1
    return (100 * (second - first * first) ** 2 + (1 - first) ** 2).sum(-1)


def ackley(z: Any, lib: Any) -> Any:
    funnel = lib.exp(-0.2 * lib.sqrt((z * z).mean(-1)))
    return 20 + np.e - 20 * funnel - lib.exp(lib.cos(2 * np.pi * z).mean(-1))


def rastrigin(z: Any, lib: Any) -> Any:
    return (z * z - 10 * lib.cos(2 * np.pi * z) + 10).sum(-1)


EDGES = {sphere: 5.12, rosenbrock: 5.0, ackley: 32.0, rastrigin: 5.12}


def race(
    function: Callable[..., Any], dim: int, seed: int, one_point: bool
) -> tuple[float, bool, int, float, bool]:
    """Our seconds, whether we solve it and our steps; then SciPy's seconds and whether it does."""
    edge = EDGES[function]
    shift, box = (
        np.random.default_rng(seed).uniform(-edge / 2, edge / 2, dim),
        [(-edge, edge)] * dim,
    )
    centre = torch.from_numpy(shift)

    def in_numpy(x: np.ndarray) -> Any:
        return function(x.T - shift, np)

    ours = partial(torchode.minimize, lambda x: function(x - centre, torch))
    theirs = partial(differential_evolution, in_numpy, vectorized=True, updating="deferred")
    if one_point:
        ours = partial(torchode.minimize, torchode.from_numpy(in_numpy), vectorized=False)
        theirs = partial(differential_evolution, in_numpy)
    began = time.process_time()
    result = ours(box, seed=seed)
    between = time.process_time()
    other = theirs(box, rng=seed)
    solved, steps = result.best.fun < ACCURACY, int(result.nit) + 1
    return between - began, solved, steps, time.process_time() - between, other.fun < ACCURACY


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 5, 10, 20])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--one-point", action="store_true", help="NumPy functions of one point")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(f"{'':16}{'ms':>8}{'solved':>8}{'steps':>7}{'SciPy ms':>10}{'solved':>8}{'ratio':>7}")
    ratios = []
    for function in EDGES:
        for dim in options.dims:
            runs = [race(function, dim, seed, options.one_point) for seed in options.seeds]
            ours, solved, steps, theirs, also = map(statistics.mean, np.array(runs).T.tolist())
            ratios.append(ours / theirs)
            print(
                f"{function.__name__:12}{dim:4}{1e3 * ours:8.0f}{solved:8.0%}{steps:7.0f}"
                f"{1e3 * theirs:10.0f}{also:8.0%}{ratios[-1]:7.2f}",
                flush=True,
            )
    print(f"{statistics.geometric_mean(ratios):.2f} times SciPy's time, as a geometric mean")
