"""Count the calls of a dear model in one descent from p0, against those of curve_fit.

Each model integrates a differential equation or otherwise takes one set of parameters at a time.
The start is off by a random factor of about 1.5 in each parameter.
"""

import argparse
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import odeint, quad, solve_ivp
from scipy.optimize import curve_fit

import torchode

TIMES = np.linspace(0, 10, 25)


def logistic(t: Any, rate: float, capacity: float, start: float) -> Any:
    with warnings.catch_warnings(action="ignore"):  # A trial step may make it blow up.
        return odeint(lambda y, _: rate * y * (1 - y / capacity), start, t)[:, 0]


def chain(t: Any, first: float, second: float) -> Any:
    def change(_: float, y: Any) -> Any:
        return [-first * y[0], first * y[0] - second * y[1]]

    return solve_ivp(change, (0, t[-1]), [1, 0], t_eval=t, rtol=1e-6, atol=1e-9).y[1]


def debye(t: Any, scale: float, theta: float, offset: float) -> Any:
    integrals = [quad(lambda u: u**3 / math.expm1(u), 0, theta / (1 + one))[0] for one in t]
    return offset + scale * np.array(integrals)


MODELS = {
    "logistic": (logistic, (0.9, 2, 0.1)),
    "chain": (chain, (1.1, 0.3)),
    "debye": (debye, (0.5, 9, 0.2)),
}


class Effort(NamedTuple):
    calls: int
    cost: float


def compare(name: str, seed: int) -> tuple[Effort, Effort]:
    """Of `fit`, and of `curve_fit`."""
    (model, truth), random, calls = MODELS[name], np.random.default_rng(seed), []
    y = model(TIMES, *truth) + random.normal(0, 0.01, len(TIMES))
    p0 = truth * np.exp(random.normal(0, 0.4, len(truth)))

    def counted(t: Any, *params: float) -> Any:
        calls.append(1)
        return model(t, *params)

    def effort(params: Any) -> Effort:
        found = Effort(len(calls), ((model(TIMES, *params) - y) ** 2).sum())
        calls.clear()
        return found

    ours = effort(torchode.fit(counted, TIMES, y, p0=p0, search=False).params.numpy())
    return ours, effort(curve_fit(counted, TIMES, y, p0)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    args = parser.parse_args()
    print(f"{'':<10}{'fit':>6}{'curve_fit':>11}{'worst ratio':>13}{'as good':>9}")
    for name in MODELS:
        ours, theirs = np.transpose([compare(name, seed) for seed in range(args.seeds)], (1, 2, 0))
        worst, good = (ours[0] / theirs[0]).max(), np.mean(ours[1] <= theirs[1] * (1 + 1e-4))
        print(
            f"{name:<10}{ours[0].mean():>6.0f}{theirs[0].mean():>11.0f}{worst:>13.2f}{good:>9.0%}"
        )
