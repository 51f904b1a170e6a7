"""Score methods on the BBOB functions when their values are rounded or noisy, beside pycma.

    python scripts/benchmark.py imprecise auto pycma --dim 10 --instances 1 2 3

Each minimum is lifted to 1. The score is the share of 26 targets, from 1e2 to 1e-3 above it, that
the true value of the returned point reaches. No method is told the minimum. Needs the `bench`
extra.
"""

import argparse
import itertools
from collections.abc import Callable

import ioh
import numpy as np
import torch

import torchode

TARGETS = np.logspace(2, -3, 26)
BOX = (-5.0, 5.0)
Flaw = Callable[[np.ndarray, np.random.Generator], np.ndarray]
FLAWS: dict[str, Flaw] = {
    "float32": lambda values, rng: values.astype(np.float32).astype(np.float64),
    "decimals": lambda values, rng: values.round(5),
    "noise": lambda values, rng: values * (1 + 1e-3 * rng.standard_normal(values.shape)),
}


class Imprecise:
    """One function, whose values are seen through a flaw."""

    def __init__(self, problem: ioh.problem.BBOB, flaw: Flaw, seed: int) -> None:
        self.problem, self.flaw = problem, flaw
        meta = problem.meta_data
        self.rng = np.random.default_rng([seed, meta.problem_id, meta.instance])

    def errors(self, points: list) -> np.ndarray:
        return np.array(self.problem(points)) - self.problem.optimum.y

    def __call__(self, points: list) -> np.ndarray:
        return self.flaw(1 + self.errors(points), self.rng)


def run_torchode(name: str, functions: list[Imprecise], dim: int, evals: int, seed: int) -> list:
    """The point that each run returns. Every function is one trial of a batch."""

    def objective(x: torch.Tensor, numbers: torch.Tensor) -> torch.Tensor:
        pairs = zip(numbers.tolist(), x.tolist(), strict=True)
        return torch.from_numpy(np.array([functions[number](points) for number, points in pairs]))

    numbers = torch.arange(len(functions))
    settings = {"method": name, "max_evals": evals, "seed": seed, "compile": False}
    return torchode.minimize(objective, [BOX] * dim, data=numbers, **settings).x.tolist()


def run_pycma(function: Imprecise, dim: int, evals: int) -> list[float]:
    """The best point of CMA-ES with IPOP restarts, set up as in Hansen's BBOB experiments."""
    import cma

    best, least, size = [0.0] * dim, np.inf, 4 + int(3 * np.log(dim))
    while evals >= size:
        seed = int(function.rng.integers(1, 2**31))
        options = {"bounds": list(BOX), "popsize": size, "seed": seed, "verbose": -9}
        run = cma.CMAEvolutionStrategy(function.rng.uniform(-4, 4, dim), 2, options)
        while evals >= size and not run.stop():
            points = run.ask()
            run.tell(points, function([point.tolist() for point in points]).tolist())
            evals -= size
        if run.result.fbest < least:
            best, least = run.result.xbest.tolist(), run.result.fbest
        size *= 2
    return best


def scores(name: str, flaw: Flaw, evals: int, options: argparse.Namespace) -> np.ndarray:
    """The score on each of the 24 functions."""
    functions = [
        Imprecise(ioh.get_problem(number, instance, options.dim), flaw, options.seed)
        for number, instance in itertools.product(range(1, 25), options.instances)
    ]
    if name == "pycma":
        points = [run_pycma(function, options.dim, evals) for function in functions]
    else:
        points = run_torchode(name, functions, options.dim, evals, options.seed)
    errors = np.array([one.errors([x]) for one, x in zip(functions, points, strict=True)])
    return (errors <= TARGETS).reshape(24, -1).mean(1)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("methods", nargs="*", default=["auto", "pycma"])
    add("--dim", type=int, default=10)
    add("--budgets", type=int, nargs="+", default=[100, 600], help="evaluations, divided by D")
    add("--flaws", nargs="+", choices=FLAWS, default=list(FLAWS))
    add("--instances", type=int, nargs="+", default=[1, 2, 3])
    add("--seed", type=int, default=0)
    add("--each", action="store_true", help="show the score on each function too")
    options = parser.parse_args()
    for budget, flaw, name in itertools.product(options.budgets, options.flaws, options.methods):
        found = scores(name, FLAWS[flaw], budget * options.dim, options)
        print(f"{budget:5} D  {flaw:10}{name:8}{found.mean():.3f}", flush=True)
        if options.each:
            print("   ", *(f"f{number}={score:.2f}" for number, score in enumerate(found, 1)))
