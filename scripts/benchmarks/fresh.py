"""Time a user's whole script in a new process, imports included, beside the same job in SciPy.

Every setting is the default. Each script prints the share of its answers that are right.
"""

import argparse
import statistics

from benchmarks.speed.commands import run

# Right is a squared error no greater than that of the true parameters.
_SINUSOIDS = """
def model(t, a, d, w, p):
    return a * np.exp(-d * t) * np.sin(w * t + p)
t, box = np.linspace(0, 4, 60), [(0, 5), (0, 2), (2, 25), (-np.pi, np.pi)]
truth = random.uniform([0.5, 0.1, 2, -np.pi], [3, 1, 25, np.pi], (20_000, 4))
y = model(t, *truth.T[..., None]) + random.normal(0, 0.1, (20_000, 60))
def right(p):
    errors = [((model(t, *q.T[..., None]) - y) ** 2).sum(1) for q in (np.asarray(p), truth)]
    return (errors[0] <= errors[1]).mean()
"""
_FIT = "import torchode; print(right(torchode.fit(model, t, y, box, seed=seed).params))"
_CURVE_FIT = """
from scipy.optimize import curve_fit
print(right([curve_fit(model, t, row, p0)[0] for row, p0 in zip(y, truth)]))
"""
_RASTRIGIN = """
centre, box = random.uniform(-2.5, 2.5, {dim}), [(-5.12, 5.12)] * {dim}
def f(x):
    return ((x - centre) ** 2 - 10 * np.cos(2 * np.pi * (x - centre)) + 10).sum()
"""
_MINIMIZE = """
import torchode
result = torchode.minimize(torchode.from_numpy(f), box, vectorized=False, seed=seed)
print(float(result.best.fun < 1e-6))
"""
_EVOLUTION = """
from scipy.optimize import differential_evolution
print(float(differential_evolution(f, box, rng=seed).fun < 1e-6))
"""
JOBS = {
    "20,000 sinusoids": (_SINUSOIDS, _FIT, _CURVE_FIT),
    "Rastrigin, D = 20": (_RASTRIGIN.format(dim=20), _MINIMIZE, _EVOLUTION),
    "Rastrigin, D = 2": (_RASTRIGIN.format(dim=2), _MINIMIZE, _EVOLUTION),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    seeds = parser.parse_args().seeds
    print(f"{'':20}{'seconds':>9}{'right':>9}{'SciPy':>9}{'right':>9}")
    for name, (problem, *solvers) in JOBS.items():
        start = "import numpy as np; seed = {}; random = np.random.default_rng(seed)"
        turns = [
            [run("-c", start.format(seed) + problem + solver) for solver in solvers]
            for seed in seeds
        ]
        cells = ""
        for runs in zip(*turns, strict=True):
            share = statistics.mean(float(printed) for _, printed in runs)
            cells += f"{statistics.median(seconds for seconds, _ in runs):9.1f}{share:9.2%}"
        print(f"{name:20}{cells}", flush=True)
