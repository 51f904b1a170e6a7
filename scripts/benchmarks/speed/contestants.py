"""DE/rand/1/bin on Rastrigin, in torchode and in its peers.

Each contestant is a function of the number of steps that returns the points it evaluated.
"""

import math
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchode
from torchode._messages import import_extra

Contestant = Callable[[int], int]

DIM, POP_SIZE, TRIALS, EDGE = 30, 100, 50, 5.12
F, CR = 0.5, 0.9


def rastrigin(x: Tensor) -> Tensor:
    return (x * x - 10 * torch.cos(2 * math.pi * x) + 10).sum(-1)


def ours(
    method: str = "de",
    *,
    compile: Any,
    device: str,
    trials: int = TRIALS,
    pop_size: int = POP_SIZE,
    dim: int = DIM,
    seed: int = 0,
    **settings: Any,
) -> Contestant:
    def run(steps: int) -> int:
        result = torchode.minimize(
            rastrigin,
            [(-EDGE, EDGE)] * dim,
            method=method,
            trials=trials,
            pop_size=pop_size,
            max_evals=steps * pop_size,
            seed=seed,
            device=device,
            compile=compile,
            progress=False,
            **settings,
        )
        return int(result.nfev.sum())

    return run


def scipy_vectorized(steps: int) -> int:
    points = 0

    def objective(x: np.ndarray) -> np.ndarray:  # (D, points)
        nonlocal points
        points += x.shape[1]  # SciPy's own nfev counts the calls.
        return (x * x - 10 * np.cos(2 * np.pi * x) + 10).sum(0)

    import_extra("scipy.optimize", "bench").differential_evolution(
        objective,
        [(-EDGE, EDGE)] * DIM,
        strategy="rand1bin",
        mutation=F,
        recombination=CR,
        init=np.random.default_rng(0).uniform(-EDGE, EDGE, (POP_SIZE, DIM)),
        maxiter=steps - 1,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    return points


def pygmo_trial(steps: int, seed: int) -> int:
    pygmo = import_extra("pygmo", "bench")
    population = pygmo.population(pygmo.rastrigin(DIM), POP_SIZE, seed=seed)
    rand_1_bin = pygmo.de(gen=steps - 1, F=F, CR=CR, variant=7, ftol=0, xtol=0, seed=seed)
    return pygmo.algorithm(rand_1_bin).evolve(population).problem.get_fevals()


def pygmo_on_all_cores() -> Contestant:
    """All C++, its own Rastrigin included, with one worker process a core."""
    import_extra("pygmo", "bench")
    cores = os.cpu_count() or 1
    pool = ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"))
    trials = 4 * cores  # Its cost does not depend on the number, as long as no core idles.
    return lambda steps: sum(pool.map(pygmo_trial, [steps] * trials, range(trials)))


def evox_compiled(device: str, dtype: torch.dtype) -> Contestant:
    """Its workflow's step, vmapped over the trials and compiled."""
    core, algorithms, workflows = (
        import_extra(f"evox.{part}", "bench") for part in ("core", "algorithms", "workflows")
    )

    class Rastrigin(core.Problem):  # type: ignore[name-defined]
        def evaluate(self, population: Tensor) -> Tensor:
            return rastrigin(population)

    def make_workflow() -> Any:
        edge = torch.full((DIM,), EDGE)
        de = algorithms.DE(POP_SIZE, -edge, edge, differential_weight=F, cross_probability=CR)
        return workflows.StdWorkflow(de, Rastrigin())

    def in_dtype(function: Callable[[], Any]) -> Any:
        # EvoX takes its float type and device from torch's defaults.
        usual = torch.get_default_dtype()
        torch.set_default_dtype(dtype)
        try:
            if device == "cpu":
                return function()
            with torch.device(device):
                return function()
        finally:
            torch.set_default_dtype(usual)

    trials = in_dtype(lambda: [make_workflow() for _ in range(TRIALS)])
    parameters, buffers = torch.func.stack_module_state(trials)
    step = core.compile(core.vmap(core.use_state(trials[0].step), randomness="different"))

    def run(steps: int) -> int:
        state = {name: tensor.detach().clone() for name, tensor in (parameters | buffers).items()}
        with torch.no_grad():
            for _ in range(steps):
                state = step(state)
        float(state["algorithm.fit"].min())  # Waits for the device.
        return steps * TRIALS * POP_SIZE

    return lambda steps: in_dtype(lambda: run(steps))


def objective_alone(
    device: str, dtype: torch.dtype, *, compile: bool, trials: int = TRIALS
) -> Contestant:
    """What no optimizer can avoid: the objective on a batch."""
    objective = torch.compile(rastrigin) if compile else rastrigin
    x = torch.linspace(-EDGE, EDGE, trials * POP_SIZE * DIM, device=device, dtype=dtype)
    x = x.view(trials, POP_SIZE, DIM)

    def run(steps: int) -> int:
        for _ in range(steps):
            values = objective(x)
        float(values.min())
        return steps * values.numel()

    return run
