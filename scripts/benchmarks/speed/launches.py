"""What a step would cost a GPU. These are counts, and need no GPU."""

from argparse import Namespace

from rehearsal import searches
from rehearsal.counting import Counter, as_on_a_gpu
from torch import Tensor

import torchode
from benchmarks.speed.fit_launches import fit_rounds
from torchode._methods import METHODS

_SEARCH = searches.rastrigin, [(-5, 5)] * 10


def above_a_plane(x: Tensor) -> Tensor:
    return 1 - x.sum(-1)


def launches(options: Namespace) -> None:
    """For each step on Rastrigin, D = 10: launches, reads by the host, and bytes a coordinate."""
    cases = {name: {"method": name} for name in METHODS}
    for name in "de", "memetic":
        cases[f"{name}, constrained"] = {"method": name, "constraints": above_a_plane}
    settings = {"trials": 6, "max_evals": 9000, "seed": 0}
    print(f"{'':22}{'eager':>26}{'compiled':>26}")
    print(f"{'method':22}" + f"{'launches':>10}{'reads':>8}{'bytes':>8}" * 2)
    with searches.own_process() as process:
        for name, case in cases.items():
            cells = ""
            for how in (False, True):
                task = process.submit(searches.counted, *_SEARCH, compile=how, **settings, **case)
                launched, reads, moved, _ = task.result()
                cells += f"{launched:10.0f}{reads:8.2f}{moved:8.0f}"
            print(f"{name:22}{cells}", flush=True)
    with as_on_a_gpu(), Counter() as counter:
        torchode.minimize(*_SEARCH, method="de", trials=5000, max_evals=2000, compile=False)
    print(f"With 5,000 trials, eager DE takes {counter.launches / 20:.0f} launches a step.\n")
    fit_rounds(options)
