"""Time decays with one shared rate, or a known value for each, as their number grows.

A curve has 30 points, and its own amplitude and offset. "sparse SciPy" is least_squares on all the
curves at once, told the Jacobian's pattern and started at the truth. Times are CPU time on one
thread.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np

import torchode
from benchmarks.curves import timed

TIMES, RATE = np.linspace(0, 5, 30), 0.8
BOUNDS = {"amplitude": (0, 10), "rate": (0.01, 10), "offset": (-5, 5)}


def decay(t: Any, amplitude: Any, rate: Any, offset: Any, speed: Any) -> Any:
    return amplitude * np.exp(-rate * speed * t) + offset


def sparse_scipy(y: np.ndarray, own: np.ndarray) -> float:
    """The shared rate."""
    from scipy import optimize, sparse

    def residuals(p: np.ndarray) -> np.ndarray:
        return (decay(TIMES, p[1::2, None], p[0], p[2::2, None], 1) - y).ravel()

    blocks = sparse.kron(sparse.eye(len(y)), np.ones((len(TIMES), 2)))
    pattern = sparse.hstack([np.ones((y.size, 1)), blocks])
    return optimize.least_squares(residuals, [RATE, *own.ravel()], jac_sparsity=pattern).x[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    columns = "common box", "known value", "shared rate", "sparse SciPy"
    print(f"{'us a curve':<12}" + "".join(f"{name:>14}" for name in columns) + "  rates apart")
    for count in args.curves:
        random = np.random.default_rng(args.seed)
        own, speed = random.uniform([1, 0], [3, 1], (count, 2)), random.uniform(0.8, 1.25, count)
        noise = random.normal(0, 0.05, (count, len(TIMES)))
        y, each = (
            decay(TIMES, own[:, :1], RATE, own[:, 1:], s) + noise for s in (1, speed[:, None])
        )
        fit = partial(torchode.fit, decay, TIMES, seed=args.seed)
        runs = [
            timed(partial(fit, y, BOUNDS | {"speed": 1}), 2),
            timed(partial(fit, each, BOUNDS | {"speed": speed}), 2),
            timed(partial(fit, y, BOUNDS | {"speed": 1}, shared=["rate"]), 2),
            timed(partial(sparse_scipy, y, own)),
        ]
        joint, theirs = runs[2][0], runs[3][0]
        apart = abs(joint["rate"][0] - theirs) / joint.errors[0, 1]
        cells = "".join(f"{1e6 * seconds / count:>14.0f}" for _, seconds in runs)
        print(f"{count:<12,}{cells}  {apart:.0e} standard errors", flush=True)
