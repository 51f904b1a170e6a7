"""Time `method="local"` on small differentiable jobs, beside what people use for each.

All run on one core, and take turns. The first call of each contestant is not timed.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

import torchode

Contestant = Callable[[int], str]  # From a seed to a few words on the quality of its answer.

TORQUES, TICKS = [(-2, 2)] * 20, 10
RESTARTS, RAW_SAMPLES = 10, 512  # As in BoTorch's tutorials.


def race(title: str, ours: Contestant, peer: str, theirs: Contestant, seeds: list[int]) -> None:
    print(title)
    ours(seeds[0]), theirs(seeds[0])
    ratios = []
    for seed in seeds:
        seconds = []
        for name, contestant in ("torchode", ours), (peer, theirs):
            began = time.process_time()
            quality = contestant(seed)
            seconds.append(time.process_time() - began)
            print(f"  seed {seed}  {name:14}{1e3 * seconds[-1]:8.0f} ms  {quality}", flush=True)
        ratios.append(seconds[0] / seconds[1])
    print(f"  {statistics.median(ratios):.2f} times the time of {peer}, as a median\n")


def swing(angle: Tensor, speed: Tensor, torque: Tensor) -> tuple[Tensor, Tensor]:
    speed = speed + 0.05 * (10 * angle.sin() + 3 * torque)
    return angle + 0.05 * speed, speed


def cost_of_plan(plan: Tensor, angle: Tensor, speed: Tensor) -> Tensor:
    total = 0.01 * plan.square().sum(-1)
    for torque in plan.unbind(-1):
        angle, speed = swing(angle, speed, torque)
        total = total + angle**2 + 0.1 * speed**2
    return total


def controller(seeds: list[int]) -> None:
    def by_local(plan: Tensor, state: Any) -> Tensor:
        return torchode.minimize(cost_of_plan, TORQUES, method="local", x0=plan, args=state).x[0]

    def by_scipy(plan: Tensor, state: Any) -> Tensor:
        def value_and_slope(x: np.ndarray) -> tuple[float, np.ndarray]:
            point = torch.tensor(x, requires_grad=True)
            value = cost_of_plan(point, *state)
            return value.item(), torch.autograd.grad(value, point)[0].numpy()

        settings = {"jac": True, "bounds": TORQUES, "method": "L-BFGS-B"}
        return torch.tensor(scipy.optimize.minimize(value_and_slope, plan.numpy(), **settings).x)

    def steered(solve: Callable[..., Tensor]) -> Contestant:
        def run(seed: int) -> str:
            angle = np.random.default_rng(seed).uniform(0.2, 0.6)
            state = tuple(torch.tensor([angle, 0.0], dtype=torch.float64))
            plan, paid = torch.zeros(len(TORQUES), dtype=torch.float64), 0.0
            for _ in range(TICKS):
                plan = solve(plan, state)
                paid += float(cost_of_plan(plan, *state))
                state, plan = swing(*state, plan[0]), plan.roll(-1)
            return f"cost {paid:.8f}"

        return run

    title = f"A pendulum's {len(TORQUES)} torques, found anew from the last plan at {TICKS} ticks"
    race(title, steered(by_local), "L-BFGS-B", steered(by_scipy), seeds)


def rosenbrock(x: Tensor) -> Tensor:
    first, second = x[..., :-1], x[..., 1:]
    return (100 * (second - first.square()).square() + (1 - first).square()).sum(-1)


def multistart(seeds: list[int]) -> None:
    box = [(-5, 5)] * 10

    def starts(seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(-5, 5, (1000, len(box)))

    def at_minima(fun: np.ndarray) -> str:
        at_either = (fun < 1e-6) | (abs(fun - 3.986579112) < 1e-6)
        return f"{at_either.sum()} at a minimum, {(fun < 1e-6).sum()} at the lowest"

    def by_local(seed: int) -> str:
        return at_minima(torchode.minimize(rosenbrock, box, method="local", x0=starts(seed)).fun)

    def value_and_slope(x: np.ndarray) -> tuple[float, np.ndarray]:
        """Several times as quick as SciPy's `rosen` and `rosen_der`."""
        first, slope = x[:-1], np.zeros_like(x)
        valley, lack = x[1:] - first * first, 1 - first
        slope[:-1] = -400 * first * valley - 2 * lack
        slope[1:] += 200 * valley
        return 100 * valley @ valley + lack @ lack, slope

    def by_scipy(seed: int) -> str:
        settings = {"jac": True, "bounds": box, "method": "L-BFGS-B"}
        found = [scipy.optimize.minimize(value_and_slope, x, **settings) for x in starts(seed)]
        return at_minima(np.array([one.fun for one in found]))

    race("1,000 descents of Rosenbrock's function, D = 10", by_local, "L-BFGS-B", by_scipy, seeds)


def acquisition(seeds: list[int]) -> None:
    from botorch import acquisition, fit_gpytorch_mll, models, optim, test_functions
    from gpytorch.mlls import ExactMarginalLogLikelihood

    def improvement(seed: int, points: int) -> Any:
        torch.manual_seed(seed)
        x = torch.rand(30, 6, dtype=torch.float64)
        y = test_functions.Hartmann(negate=True)(x).unsqueeze(1)
        model = models.SingleTaskGP(x, y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if points == 1:
            return acquisition.LogExpectedImprovement(model, y.max())
        return acquisition.qLogExpectedImprovement(model, y.max())

    warnings.simplefilter("ignore")
    for points in 1, 4:
        functions = {seed: improvement(seed, points) for seed in seeds}

        def by_local(seed: int, points: int = points, functions: Any = functions) -> str:
            result = torchode.minimize(
                lambda x: functions[seed](x.view(-1, points, 6)).view(x.shape[:2]),
                [(0, 1)] * 6 * points,
                method="local",
                trials=RESTARTS,
                pop_size=RAW_SAMPLES // RESTARTS,
                maximize=True,
                seed=seed,
            )
            return f"value {result.best.fun:.6f}"

        def by_botorch(seed: int, points: int = points, functions: Any = functions) -> str:
            torch.manual_seed(seed)
            bounds = torch.tensor([[0.0] * 6, [1.0] * 6], dtype=torch.float64)
            _, value = optim.optimize_acqf(functions[seed], bounds, points, RESTARTS, RAW_SAMPLES)
            return f"value {float(value):.6f}"

        title = f"The expected improvement on Hartmann's function, D = 6, with q = {points}"
        race(title, by_local, "optimize_acqf", by_botorch, seeds)


JOBS = {job.__name__: job for job in (controller, multistart, acquisition)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    options = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)  # The idle threads of SciPy's BLAS would spin, and count against it.
    for name in options.jobs:
        JOBS[name](options.seeds)
