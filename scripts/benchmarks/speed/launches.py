"""What a step would cost a GPU. These are counts, and need no GPU."""

from argparse import Namespace

from rehearsal import searches
from rehearsal.counting import Counter, as_on_a_gpu

import torchode

METHODS = "de", "ode", "code", "gno2de", "pso", "jde", "sade", "lshade", "jso", "lsrtde"
METHODS += "memetic", "auto"


def launches(options: Namespace) -> None:
    """Kernel launches for each step, and bytes moved for each coordinate: Rastrigin, D = 10."""
    settings = {"trials": 6, "max_evals": 9000, "seed": 0}
    print(
        f"{'':8}{'eager':>18}{'compiled':>18}\n{'method':8}" + f"{'launches':>10}{'bytes':>8}" * 2
    )
    with searches.own_process() as process:
        for method in METHODS:
            cells = ""
            for how in (False, True):
                search = searches.rastrigin, [(-5, 5)] * 10
                counts = process.submit(
                    searches.counted, *search, method=method, compile=how, **settings
                ).result()
                cells += f"{counts.launches:10.0f}{counts.bytes_per_coordinate:8.0f}"
            print(f"{method:8}{cells}", flush=True)
    with as_on_a_gpu(), Counter() as counter:
        many = {"method": "de", "trials": 5000, "max_evals": 2000, "compile": False}
        torchode.minimize(*search, **many)
    print(f"With 5,000 trials, eager DE takes {counter.launches / 20:.0f} launches a step.")
