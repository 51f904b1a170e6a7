"""Solve the constrained problems of CEC 2006: as black boxes, with gradients, and with SciPy's DE.

As in the contest, a run is solved when it is feasible, with equalities met within 1e-4, and within
1e-4 of the best known value. Each cell has the runs solved and the median of their evaluations.
"""

import argparse
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.optimize import NonlinearConstraint, differential_evolution

import torchode
from torchode import Problem, functions

ACCURACY = 1e-4
# g20 has no known feasible point. g22 is left out of the contest's totals, as nobody solved it.
SOLVABLE = [f"g{number:02}" for number in range(1, 25) if number not in (20, 22)]
CONTESTANTS = "auto", "memetic", "scipy"


def run_torchode(problem: Problem, method: str, options: argparse.Namespace) -> list[int]:
    """The evaluations of each run that is solved."""
    result = torchode.minimize(
        problem,
        method=method,
        trials=options.trials,
        max_evals=options.evals,
        target=problem.fmin + ACCURACY,
        seed=options.seed,
    )
    return result.nfev[result.success].tolist()


def run_scipy(problem: Problem, seed: int, evals: int) -> list[int]:
    """The same for one run. Its generations are counted, and not the polish that follows them."""

    def on_columns(function: Callable[..., Any]) -> Callable[[np.ndarray], np.ndarray]:
        def call(x: np.ndarray) -> np.ndarray:
            found = function(torch.from_numpy(np.ascontiguousarray(x.T)))
            return (torch.stack(list(found), -1) if isinstance(found, list) else found).numpy().T

        return call

    limits = [(problem.constraints, -np.inf, 0), (problem.equalities, -ACCURACY, ACCURACY)]
    rules = [NonlinearConstraint(on_columns(g), *ends) for g, *ends in limits if g is not None]

    def solved(intermediate_result: Any) -> bool:
        found = intermediate_result
        return bool(found.maxcv <= 0 and found.fun <= problem.fmin + ACCURACY)

    size = 15 * problem.dim
    found = differential_evolution(
        on_columns(problem),
        np.asarray(problem.bounds),
        constraints=rules,
        maxiter=evals // size - 1,
        tol=0,
        callback=solved,
        vectorized=True,
        updating="deferred",
        rng=seed,
    )
    return [(found.nit + 1) * size] if solved(found) else []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--methods", nargs="+", default=CONTESTANTS, help="scipy, or any of torchode's")
    add("--problems", nargs="+", default=SOLVABLE)
    add("--trials", type=int, default=25)
    add("--evals", type=int, default=100_000)
    add("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="scipy")
    solved: dict[str, list[int]] = {method: [] for method in options.methods}
    print(f"{'':5}", *(f"{method:>14}" for method in options.methods))
    for name in options.problems:
        problem, cells = functions.get(f"cec2006/{name}"), []
        for method in options.methods:
            if method == "scipy":
                seeds = range(options.seed * options.trials, (options.seed + 1) * options.trials)
                used = [one for seed in seeds for one in run_scipy(problem, seed, options.evals)]
            else:
                used = run_torchode(problem, method, options)
            solved[method] += used
            cells.append(f"{len(used):5}{statistics.median(used or [np.nan]):9,.0f}")
        print(f"{name:5}", *cells, flush=True)
    for method, used in solved.items():
        share = len(used) / (options.trials * len(options.problems))
        print(f"{method}: {share:.1%} solved, at a median of {statistics.median(used or [0]):,.0f}")
