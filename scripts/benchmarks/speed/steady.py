"""Timings in this process, once everything has been compiled."""

import importlib.util
import statistics
import time
from argparse import Namespace
from functools import partial

import torch
from torch._dynamo.utils import counters

from benchmarks.speed import contestants
from benchmarks.speed.contestants import DIM, Contestant, ours
from torchode._backends.devices import resolve_dtype


def _race(entries: dict[str, tuple[Contestant, int]], repeats: int) -> dict[str, float]:
    """Each one's median nanoseconds a point. They take turns, so that drift affects all alike."""
    warm_up = {}
    times: dict[str, list[float]] = {name: [] for name in entries}
    for name, (run, _) in entries.items():
        began = time.perf_counter()
        run(3)
        warm_up[name] = time.perf_counter() - began
    for _ in range(repeats):
        for name, (run, steps) in entries.items():
            began = time.perf_counter()
            points = run(steps)
            times[name].append((time.perf_counter() - began) / points * 1e9)
    print(f"{'':36}{'first call, s':>14}{'ns a point':>12}{'least':>8}{'most':>8}")
    medians = {name: statistics.median(samples) for name, samples in times.items()}
    for name, samples in times.items():
        print(
            f"{name:36}{warm_up[name]:14.1f}{medians[name]:12.0f}"
            f"{min(samples):8.0f}{max(samples):8.0f}"
        )
    print()
    return medians


def peers(options: Namespace) -> None:
    """Rastrigin, D = 30, Np = 100: the whole of `minimize` beside its peers."""
    mine = partial(ours, device=options.device)
    dtype = resolve_dtype(None, torch.device(options.device), [])
    objective_alone = partial(contestants.objective_alone, options.device, dtype)
    rivals = {
        "SciPy, vectorized": (contestants.scipy_vectorized, 300),
        "pygmo, all cores": (contestants.pygmo_on_all_cores(), 1000),
    }
    if not options.eager and importlib.util.find_spec("evox"):
        rivals["EvoX, 50 trials, compiled"] = contestants.evox_compiled(options.device, dtype), 150
    batched = {
        f"{method.upper()}, 50 trials, {way}": (mine(method, compile=way == "compiled"), 500)
        for way in (["eager"] if options.eager else ["eager", "compiled"])
        for method in ("de", "ode", "code")
    }
    single, alone = "DE, 1 trial, eager", "pygmo, one core"
    others = {
        single: (mine("de", compile=False, trials=1), 2000),
        alone: (partial(contestants.pygmo_trial, seed=0), 2000),
        "the objective alone, 1 trial": (objective_alone(trials=1, compile=False), 2000),
        "the objective alone, 50 trials": (objective_alone(compile=False), 500),
    }
    if not options.eager:
        others["the objective alone, compiled"] = objective_alone(compile=True), 1000
    cost = _race(rivals | batched | others, options.repeats)
    fastest = min(rivals, key=cost.__getitem__)
    for name in batched:
        print(f"{name:36}{cost[fastest] / cost[name]:6.1f} times as fast as {fastest}")
    print(f"{single:36}{cost[alone] / cost[single]:6.1f} times as fast as {alone}")
    if options.eager:
        return

    before = counters["stats"]["unique_graphs"]
    for trials, seed, steps in ((1, 1, 20), (7, 2, 50), (500, 3, 10)):
        mine("de", compile=True, trials=trials, seed=seed)(steps)
    more = counters["stats"]["unique_graphs"] - before
    print(f"Graphs compiled for other seeds, budgets and numbers of trials: {more}")


def scaling(options: Namespace) -> None:
    """Eager DE at other sizes: the cost of a coordinate against the base case."""
    cases = {
        "50 trials, Np = 100, D = 30": {},
        "2,000 trials": {"trials": 2000},
        "Np = 1,000": {"pop_size": 1000},
        "D = 300": {"dim": 300},
    }
    entries = {
        name: (ours(compile=False, device=options.device, **sizes), 100)
        for name, sizes in cases.items()
    }
    cost = _race(entries, min(options.repeats, 3))
    base = next(iter(cost.values())) / DIM
    for name, sizes in cases.items():
        print(f"{name:36}{cost[name] / sizes.get('dim', DIM) / base:6.2f}")
