"""What a round of `fit` would cost a GPU. These are counts, and need no GPU."""

from argparse import Namespace
from functools import partial

import numpy as np
from rehearsal import fits, searches

from benchmarks.curves import BOUNDS, TIMES, make_curves, torch_sinusoid
from torchode import fit

_DIFFERENT = 20  # Curves. A batch takes the steps of its hardest, so larger ones repeat these.


def fit_rounds(options: Namespace) -> None:
    """Kernel launches and reads by the host in `fit`: damped sinusoids of 60 points."""
    print(f"{'':16}{'a step':>18}{'the first round':>18}{'the whole fit':>18}")
    print(f"{'':8}{'curves':>8}{'launches':>10}{'bytes':>8}" + f"{'launches':>10}{'reads':>8}" * 2)
    different = make_curves(_DIFFERENT, seed=0)[1]
    batches = [np.tile(different, (copies, 1)) for copies in (1, 100)]
    calls = [partial(fit, torch_sinusoid, TIMES, y, BOUNDS, seed=0) for y in batches]
    with searches.own_process() as process:
        for name, how in ("eager", False), ("compiled", True):
            # The first call compiles.
            _, *found = process.submit(fits.counted, [calls[0], *calls], how).result()
            for y, (step, first, whole, values, *_) in zip(batches, found, strict=True):
                print(
                    f"{name:8}{len(y):8,}{step.launches:10,}{step.bytes_moved / values:8.0f}"
                    f"{first.launches:10,}{first.reads:8,}{whole.launches:10,}{whole.reads:8,}",
                    flush=True,
                )
    print("The bytes are those moved for each value of the model.")
