"""How often a method solves the fixed-size functions, shifted, and claims success where it has not.

The search is not told the minimum. A run is solved within 1e-6 of it, relative to 1 + |minimum|.
"""

import argparse

import torchode
from torchode import functions
from torchode.functions._plain import PLAIN


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--trials", type=int, default=10, help="for each shift")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the shifts")
    options = parser.parse_args()
    names = [name for name, entry in PLAIN.items() if entry.min_dim is None]
    runs, solved, wrong = options.trials * len(options.seeds), 0, 0
    print(f"{'':18}{'solved':>7}{'success':>8}{'wrongly':>8}{'evaluations':>12}{'steps':>7}")
    for name in names:
        counts = [0] * 5
        for seed in options.seeds:
            problem = functions.get(name, shift=True, seed=seed)
            result = torchode.minimize(
                problem, method=options.method, trials=options.trials, seed=seed
            )
            right = result.fun - problem.fmin <= 1e-6 * (1 + abs(problem.fmin))
            found = right, result.success, result.success & ~right, result.nfev, result.nit
            counts = [count + int(one.sum()) for count, one in zip(counts, found, strict=True)]
        solved, wrong = solved + counts[0], wrong + counts[2]
        print(
            f"{name:18}{counts[0]:7}{counts[1]:8}{counts[2]:8}{counts[3] // runs:12,}"
            f"{counts[4] // runs:7}",
            flush=True,
        )
    runs *= len(names)
    print(f"{solved / runs:.1%} of {runs} runs solved, {wrong / runs:.1%} claim success wrongly")
