"""Run the contest of CEC 2017 on its official instances, which minionpy's package holds.

    python scripts/benchmark.py cec2017 ranks     # the methods of scripts/studies/cec2017.toml
    python scripts/benchmark.py cec2017 time      # L-SRTDE beside minionpy's, both on all cores
    python scripts/benchmark.py cec2017 errors    # L-SRTDE beside its authors' results, at D = 30

Each is that study file with a few keys changed, and runs one process on each core.
"""

import argparse
import contextlib
import multiprocessing
import os
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import minionpy
import numpy as np
import torch

import torchode

STUDY = Path(__file__).parents[1] / "studies" / "cec2017.toml"
OFFICIAL = Path(minionpy.__file__).with_name("cec_input_data")
# The mean errors that Stanovov and Semenkin (2024) give for D = 30, in the official numbering.
PUBLISHED = {1: 0, 3: 0, 4: 58.8, 5: 2.31, 7: 38.1, 8: 2.35, 9: 0, 10: 288, 21: 202, 22: 100}
ALL_FUNCTIONS = range(1, 31)  # minionpy's driver always runs these, with the withdrawn f2.


def run(study: dict[str, Any], folder: str, cores: int) -> torchode.Study:
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    with ProcessPoolExecutor(cores, context, torch.set_num_threads, (1,)) as pool:
        return torchode.run_study(study, folder, executor=pool)


def mean_errors(found: torchode.Study) -> np.ndarray:
    """For each cell. The contest counts an error below 1e-8 as 0."""
    trials = found.trials
    errors = trials.error.where(~trials.success, 0)
    return errors.groupby([trials.function, trials.method], sort=False).mean().to_numpy()


def show_ranks(study: dict[str, Any], folder: str, cores: int) -> None:
    found = run(study, folder, cores)
    print(found.table("ranks"))
    print("Share of the trials that reached the target:")
    print(found.summary.groupby("method", sort=False).sr.mean().round(3).to_string(header=False))


def show_errors(study: dict[str, Any], folder: str, cores: int) -> None:
    names = [f"cec2017/f{number}" for number in PUBLISHED]
    found = run(study | {"methods": "lsrtde", "functions": names, "dim": 30}, folder, cores)
    print(f"{'':4}{'torchode':>10}{'authors':>10}")
    for (number, theirs), ours in zip(PUBLISHED.items(), mean_errors(found), strict=True):
        print(f"f{number:<3}{ours:10.3g}{theirs:10.3g}")


def errors_of_torchode(study: dict[str, Any], folder: str, cores: int) -> np.ndarray:
    return mean_errors(run(study | {"methods": "lsrtde"}, folder, cores))


def errors_of_minionpy(study: dict[str, Any], _: str, cores: int) -> np.ndarray:
    budget = study["max_evals_per_dim"] * study["dim"]
    settings = {"max_evals": budget, "nthreads": cores, "dump_results": False}
    with _without_output():
        found = minionpy.benchmark("cec", study["trials"], study["dim"], "LSRTDE", **settings)
    return np.mean(found.results, 0) - 100 * np.array(ALL_FUNCTIONS)


CONTESTANTS = {"torchode": errors_of_torchode, "minionpy": errors_of_minionpy}


def show_time(
    study: dict[str, Any], folder: str, cores: int, only: str | None, numbers: Sequence[int]
) -> None:
    study = study | {"functions": [f"cec2017/f{number}" for number in numbers]}
    print(f"{len(numbers)} functions, {study['trials']} trials, D = {study['dim']}, {cores} cores")
    print("torchode ends a trial at the target; minionpy's driver is not told of it.")
    print(f"{'':10}{'seconds':>9}{'CPU seconds':>13}{'median of the mean errors':>27}", flush=True)
    seconds = {}
    for name in [only] if only else CONTESTANTS:
        started, used = time.perf_counter(), sum(os.times()[:4])
        errors = CONTESTANTS[name](study, folder, cores)
        wall, cpu = time.perf_counter() - started, sum(os.times()[:4]) - used
        print(f"{name:10}{wall:9.1f}{cpu:13.1f}{np.median(errors):27.3g}", flush=True)
        seconds[name] = np.array([wall, cpu])
    if not only:
        wall, cpu = seconds["minionpy"] / seconds["torchode"]
        print(f"{wall:.2f} times as fast as minionpy, and {cpu:.2f} by CPU seconds")


@contextlib.contextmanager
def _without_output() -> Iterator[None]:
    """minionpy's C++ prints a line for each run."""
    sys.stdout.flush()
    kept = os.dup(1)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(kept, 1)
            os.close(kept)


def main() -> None:
    study = tomllib.loads(STUDY.read_text("utf-8")) | {"data_dir": str(OFFICIAL)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=("ranks", "time", "errors"))
    parser.add_argument("--trials", type=int, default=study["trials"])
    parser.add_argument("--dim", type=int, default=study["dim"], choices=(10, 30, 50, 100))
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    parser.add_argument("--out", help="for ranks: keep the study here, so that it can resume")
    parser.add_argument("--only", choices=CONTESTANTS, help="for time: one of the two")
    parser.add_argument(
        "--functions",
        type=int,
        nargs="+",
        choices=ALL_FUNCTIONS,
        metavar="NUMBER",
        help="for time --only torchode: some of the 30",
    )
    options = parser.parse_args()
    if options.functions and (options.task, options.only) != ("time", "torchode"):
        parser.error("--functions is for time --only torchode; minionpy's driver runs all 30")
    if options.out and options.task != "ranks":
        parser.error("--out is for ranks; the other tasks always start afresh")
    study |= {"trials": options.trials, "dim": options.dim}
    with tempfile.TemporaryDirectory() as scratch:
        if options.task == "ranks":
            show_ranks(study, options.out or scratch, options.cores)
        elif options.task == "time":
            numbers = options.functions or ALL_FUNCTIONS
            show_time(study, scratch, options.cores, options.only, numbers)
        else:
            show_errors(study, scratch, options.cores)
