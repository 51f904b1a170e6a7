"""Whole commands, each in a new process with empty caches, by the clock on the wall."""

import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[3]
COMPARISON = "-m torchode run rastrigin --dim 10 --method de ode code --trials 50 --max-evals 1e6"

# It does not import torch, and its 150 trials share the given evaluations equally.
_PYGMO = """
import multiprocessing, sys, pygmo
def trial(seed):
    population = pygmo.population(pygmo.rastrigin(10), 100, seed=seed)
    steps = round(int(sys.argv[1]) / 150 / 100) - 1
    de = pygmo.de(gen=steps, F=0.5, CR=0.9, variant=7, ftol=0, xtol=0, seed=seed)
    pygmo.algorithm(de).evolve(population)
with multiprocessing.get_context("fork").Pool() as pool:
    pool.map(trial, range(150), 1)
"""
# The objective is a view, so all of the time is the engine's.
_ENGINE = """
import json, sys, time, torchode
from torchode._methods import METHODS
cost = dict.fromkeys(sys.argv[1:], float("nan"))
for method in filter(METHODS.__contains__, sys.argv[1:]):
    for evals in (1000, 20_000):
        began = time.perf_counter()
        result = torchode.minimize(
            lambda x: x[..., 0], [(-5, 5)] * 30, method=method, trials=50, max_evals=evals,
            tol=0, seed=0, compile=False,
        )
        cost[method] = (time.perf_counter() - began) / int(result.nfev.sum()) * 1e9
print(json.dumps(cost))
"""
_METHODS = "de ode code qode gnode gno2de pso opsode jde sade shade lshade jso lsrtde auto"


def run(*words: str, folder: Path = CHECKOUT, **variables: str) -> tuple[float, str]:
    """The seconds that `python WORDS` takes with the torchode in `folder`, and what it prints."""
    with tempfile.TemporaryDirectory() as cache:
        variables |= {"TORCHINDUCTOR_CACHE_DIR": cache, "PYTHONPATH": str(folder)}
        began = time.perf_counter()
        printed = subprocess.check_output(
            [sys.executable, *words], cwd=folder, env=os.environ | variables, text=True
        )
        return time.perf_counter() - began, printed


@contextlib.contextmanager
def _earlier(commit: str) -> Iterator[Path]:
    archive = subprocess.check_output(["git", "archive", commit], cwd=CHECKOUT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        run("-m", "compileall", "-q", "torchode", "functions", folder=Path(folder))
        yield Path(folder)


def readme(options: Namespace) -> None:
    """The README's comparison, beside pygmo making as many evaluations on all cores."""
    ratios = []
    for seed in range(min(options.repeats, 3)):
        flags = ["--json", "--seed", str(seed), "--device", options.device]
        ours, printed = run(*COMPARISON.split(), *flags)
        evaluations = sum(sum(row["nfev"]) for row in json.loads(printed)["results"])
        theirs, _ = run("-c", _PYGMO, str(evaluations))
        ratios.append(theirs / ours)
        print(f"{evaluations:,} evaluations: {ours:.1f} s, pygmo {theirs:.1f} s", flush=True)
    print(f"{statistics.median(ratios):.2f} times as fast as pygmo")


def engine(options: Namespace) -> None:
    """The engine's own nanoseconds a point: 50 trials, D = 30, eager, beside an earlier commit."""
    with _earlier(options.against) as earlier:
        turns = [
            [
                json.loads(run("-c", _ENGINE, *_METHODS.split(), folder=folder)[1])
                for folder in (CHECKOUT, earlier)
            ]
            for _ in range(min(options.repeats, 3))
        ]
    print(f"{'method':8}{'now':>8}{'over DE':>9}{options.against:>10}{'ratio':>8}")
    for method in _METHODS.split():
        over_de = statistics.median(costs[method] / costs["de"] for costs, _ in turns)
        now, then = (statistics.median(turn[side][method] for turn in turns) for side in (0, 1))
        print(f"{method:8}{now:8.0f}{over_de:9.1f}{then:10.0f}{then / now:8.1f}")


def busy(options: Namespace) -> None:
    """50 trials of CODE at D = 30, while another program keeps one core busy."""
    job = "-m torchode run rastrigin --dim 30 --method code --trials 50 --seed 0".split()  # noqa: SIM905
    ratios = []
    for _ in range(min(options.repeats, 3)):
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
            try:
                usual, single = run(*job)[0], run(*job, OMP_NUM_THREADS="1")[0]
            finally:
                other.kill()
        ratios.append(usual / single)
        print(f"{usual:.1f} s, and {single:.1f} s when held to one thread", flush=True)
    print(f"{statistics.median(ratios):.2f} times as long as on one thread")


def table4(options: Namespace) -> None:
    """Table IV of the 2008 paper, beside an earlier commit."""
    job = "scripts/reproduce.py", "ode2008-table4"
    with _earlier(options.against) as earlier:
        now, then = run(*job)[0], run(*job, folder=earlier)[0]
    print(f"{now:.0f} s, and {then:.0f} s at {options.against}: {then / now:.2f} times as fast")
