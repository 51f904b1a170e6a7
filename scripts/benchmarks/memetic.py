"""Run `memetic` on problems with gradients, beside SciPy's basin hopping or other methods.

    python scripts/benchmark.py memetic evaluations   # runs solved, and what they took
    python scripts/benchmark.py memetic time          # beside basin hopping, on one core
    python scripts/benchmark.py memetic suite         # the 2008 paper's functions, shifted

A run is solved within 1e-4 of the minimum. A value with its gradient is one evaluation.
"""

import argparse
import contextlib
import statistics
import time
from itertools import compress

import numpy as np
import torch
from scipy.optimize import basinhopping
from threadpoolctl import threadpool_limits

import torchode
from torchode import Problem, Result, functions

ACCURACY = 1e-4
PROBLEMS = {
    "rastrigin-30": ("rastrigin", 30),
    "rastrigin-100": ("rastrigin", 100),
    "atoms-13": ("lennard-jones", 39),
    "atoms-19": ("lennard-jones", 57),
    "atoms-26": ("lennard-jones", 78),
    "atoms-38": ("lennard-jones", 114),
    "rosenbrock-200": ("rosenbrock", 200),
    "charges-60": ("thomson", 180),
}


def problem_named(name: str, seed: int) -> Problem:
    function, dim = PROBLEMS[name]
    moved = function == "rastrigin"
    return functions.get(function, dim, shift=moved, rotate=moved, seed=seed)


def search(problem: Problem, trials: int, seed: int, evals: int, method: str = "memetic") -> Result:
    target = problem.fmin + ACCURACY
    return torchode.minimize(
        problem, method=method, trials=trials, max_evals=evals, target=target, seed=seed
    )


def hop(problem: Problem, seed: int, evals: int) -> bool:
    """Whether basin hopping, with L-BFGS-B in the box and the same gradients, solves it."""
    box, used, solved = np.asarray(problem.bounds), 0, False

    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal used, solved
        x = torch.tensor(point, requires_grad=True)
        value = problem(x)
        used, solved = used + 1, value.item() <= problem.fmin + ACCURACY
        if solved or used >= evals:
            raise StopIteration
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    start = np.random.default_rng(seed).uniform(*box.T)
    descent = {"method": "L-BFGS-B", "jac": True, "bounds": box}
    with contextlib.suppress(StopIteration):
        basinhopping(value_and_gradient, start, evals, minimizer_kwargs=descent, rng=seed)
    return solved


def show_evaluations(options: argparse.Namespace) -> None:
    print(f"{'':16}{'solved':>8}{'median':>9}")
    for name in options.problems:
        problem = problem_named(name, options.seed)
        result = search(problem, options.trials, options.seed, options.evals)
        print(f"{name:16}{int(result.success.sum()):8}{int(result.nfev.median()):9,}", flush=True)


def show_time(options: argparse.Namespace) -> None:
    threadpool_limits(1)  # The threads of SciPy's BLAS only slow its small products down.
    torch.set_num_threads(1)
    print(
        f"Seconds for each solved run\n{'':16}{'alone':>8}{'batch':>8}{'hopping':>9}{'solved':>8}"
    )
    seeds, rows = range(options.seed, options.seed + options.repeats), []
    for name in options.problems:
        problem, evals = problem_named(name, options.seed), options.evals
        clock, solved = [time.perf_counter()], []
        for runs in (
            (search(problem, 1, seed, evals).success for seed in seeds),
            (search(problem, options.trials, seed, evals).success.sum() for seed in seeds[:1]),
            (hop(problem, seed, evals) for seed in seeds),
        ):
            solved.append(int(sum(runs)))
            clock.append(time.perf_counter())
        # Where none is solved, count one, which gives a lower limit.
        rows.append(np.diff(clock) / np.maximum(solved, 1))
        alone, batch, hopping = rows[-1]
        print(f"{name:16}{alone:8.2f}{batch:8.3f}{hopping:9.2f}{solved[2]:5} of {len(seeds)}")
    alone, batch, hopping = map(statistics.geometric_mean, zip(*rows, strict=True))
    print(f"One trial is {hopping / alone:.1f} times as fast, and a batch {hopping / batch:.1f}")


def show_suite(options: argparse.Namespace) -> None:
    methods = "memetic", "auto", "ode"
    found: dict[str, list[Result]] = {method: [] for method in methods}
    print(f"{'':6}", *(f"{method:>14}" for method in methods))
    for number in range(1, 59):
        problem = functions.get(f"ode2008/f{number}", shift=True, seed=options.seed)
        for method, results in found.items():
            results.append(search(problem, options.trials, options.seed, options.evals, method))
        lasts = (results[-1] for results in found.values())
        cells = (f"{int(one.success.sum()):5}{int(one.nfev.median()):9,}" for one in lasts)
        print(f"f{number:<5}", *cells, flush=True)
    shared = [all(one.success.any() for one in row) for row in zip(*found.values(), strict=True)]
    for method, results in found.items():
        share = statistics.mean(float(one.success.double().mean()) for one in results)
        used = [int(one.nfev[one.success].median()) for one in compress(results, shared)]
        mean = statistics.geometric_mean(used)
        print(f"{method}: {share:.1%} solved; {mean:,.0f} evaluations on the {sum(shared)} of all")


def main() -> None:
    tasks = {"evaluations": show_evaluations, "time": show_time, "suite": show_suite}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("task", choices=tasks)
    usual = [name for name in PROBLEMS if name != "atoms-38"]
    add("--problems", nargs="+", choices=PROBLEMS, default=usual)
    add("--trials", type=int, default=20)
    add("--repeats", type=int, default=3, help="for time: runs of one trial, and of basin hopping")
    add("--evals", type=int, default=100_000)
    add("--seed", type=int, default=0)
    options = parser.parse_args()
    tasks[options.task](options)
