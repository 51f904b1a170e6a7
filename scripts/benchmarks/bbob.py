"""Score methods on the 24 BBOB functions: the share of 51 targets, 1e2 to 1e-8, that they reach.

    python scripts/benchmark.py bbob auto jso minionpy:jSO --dim 10 --instances 1 2 3

Needs the `bench` extra. To see where opposition pays, a name such as `code+jso` puts centroid jumps
around a method.
"""

import argparse

import ioh
import numpy as np
import torch

import torchode

TARGETS = np.logspace(2, -8, 51)
BOX = (-5.0, 5.0)


def run_torchode(name: str, problems: list, options: argparse.Namespace) -> list[int]:
    """Run every problem as one trial of a batch. Returns the evaluations that each used."""

    def objective(x: torch.Tensor, numbers: torch.Tensor) -> torch.Tensor:
        pairs = zip(numbers.tolist(), x.tolist(), strict=True)
        return torch.from_numpy(np.array([problems[number](points) for number, points in pairs]))

    method: str | torchode.Method = name
    if name.startswith("code+"):
        method = torchode.Opposition(name.removeprefix("code+"), rule="centroid")
    targets = [problem.optimum.y + TARGETS[-1] for problem in problems]
    result = torchode.minimize(
        objective,
        [BOX] * options.dim,
        method=method,
        data=torch.arange(len(problems)),
        max_evals=options.evals,
        target=None if options.no_target else targets,
        seed=options.seed,
        compile=False,
    )
    return result.nfev.tolist()


def run_minionpy(name: str, problems: list, options: argparse.Namespace) -> list[int]:
    """Run minionpy's method of that name, with the published sizes."""
    import minionpy

    settings: dict[str, float] = {"x_tol": 0.0}
    if name == "LSHADE":
        settings |= {"population_size": 18 * options.dim}
    elif name == "SHADE":  # It has none: the nearest is L-SHADE that does not shrink.
        name = "LSHADE"
        settings |= dict.fromkeys(
            ["population_size", "minimum_population_size", "memory_size"], 100
        )
        settings |= {"archive_size_ratio": 1.0}
    for number, problem in enumerate(problems):
        minionpy.Minimizer(
            problem,
            [BOX] * options.dim,
            algo=name,
            maxevals=options.evals,
            callback=lambda _, problem=problem: error_of(problem) <= TARGETS[-1],
            seed=options.seed * len(problems) + number,
            options=settings,
        ).optimize()
    return [problem.state.evaluations for problem in problems]


def error_of(problem: ioh.problem.BBOB) -> float:
    return problem.state.current_best.y - problem.optimum.y


def report(name: str, options: argparse.Namespace) -> None:
    problems = [
        ioh.get_problem(function, instance, options.dim)
        for function in options.functions
        for instance in options.instances
    ]
    run = run_minionpy if name.startswith("minionpy:") else run_torchode
    used = np.array(run(name.removeprefix("minionpy:"), problems, options))
    reached = np.array([(error_of(problem) <= TARGETS).mean() for problem in problems])
    print(f"{name}: {reached.mean():.3f} of the targets, {used.mean():,.0f} evaluations a run")
    shares = reached.reshape(len(options.functions), -1).mean(1)
    print("   ", *(f"f{f}={share:.2f}" for f, share in zip(options.functions, shares, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("methods", nargs="*", default=["auto"])
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--evals", type=int, default=100_000, help="the budget of a run")
    parser.add_argument("--functions", type=int, nargs="+", default=range(1, 25))
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--no-target", action="store_true", help="let torchode's methods decide when to stop"
    )
    options = parser.parse_args()
    for name in options.methods:
        report(name, options)
