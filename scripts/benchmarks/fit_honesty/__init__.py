"""How often `fit` is right on models that people use, and how often it is wrong but `agreed`.

Each family has eight settings: few points and many, exact and noisy data, tight and lazy bounds.
The noise is 2% of a curve's range, or Poisson's. A fit is wrong if its cost is more than 1% above
that of SciPy's descent from the truth, and by more than 1e-10 of the data's sum of squares.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.special import xlogy

import torchode
from benchmarks.fit_honesty.families import FAMILIES, Family, Pairs

NOISE, CLEARLY, NEGLIGIBLE = 0.02, 0.01, 1e-10


class Setting(NamedTuple):
    name: str
    x: np.ndarray  # (n,)
    y: np.ndarray  # (curves, n)
    bounds: Pairs
    limit: np.ndarray  # (curves,): the highest cost that is right


def cost_of(family: Family, x: np.ndarray, y: np.ndarray, params: np.ndarray) -> float:
    """Of one curve, by no code of `fit`."""
    with np.errstate(all="ignore"):
        values = family.model(x, *params)
        if family.loss == "poisson":
            terms = 2 * (values - y + xlogy(y, y) - xlogy(y, values))
            cost = terms.sum() if (values >= 0).all() else np.inf
        else:
            cost = (abs(values - y) ** 2).sum()
    return np.inf if np.isnan(cost) else cost


def descend(
    family: Family, x: np.ndarray, y: np.ndarray, truth: np.ndarray, bounds: Pairs
) -> float:
    """The cost after a descent from the truth."""

    def residuals(params: np.ndarray) -> np.ndarray:
        return (family.model(x, *params) - y).view(float)

    def cost(params: np.ndarray) -> float:
        return cost_of(family, x, y, params)

    with warnings.catch_warnings(action="ignore"):
        if family.loss == "poisson":
            return minimize(cost, truth, method="Nelder-Mead", bounds=bounds).fun
        try:
            box = np.transpose(bounds)
            return cost(least_squares(residuals, truth, bounds=box, x_scale=abs(truth)).x)
        except ValueError:  # A difference has left the model's domain.
            return cost(truth)


def settings(family: Family, curves: int, seed: int) -> Iterator[Setting]:
    random = np.random.default_rng(seed)
    for points, noisy, lazy in itertools.product(family.points, (False, True), (False, True)):
        x, bounds = family.axis(points), family.lazy if lazy else family.tight
        truth = random.uniform(*np.transpose(family.truth), (curves, len(bounds)))
        y = family.model(x, *truth.T[..., None])
        least = np.zeros(curves)
        if noisy:
            y = with_noise(y, family.loss, random)
            least = np.array(
                [descend(family, x, *one, bounds) for one in zip(y, truth, strict=True)]
            )
        limit = (1 + CLEARLY) * least + NEGLIGIBLE * (abs(y) ** 2).sum(1)
        name = f"{points} points, {'noisy' if noisy else 'exact'}, {'lazy' if lazy else 'tight'}"
        yield Setting(name, x, y, bounds, limit)


def with_noise(y: np.ndarray, loss: str, random: np.random.Generator) -> np.ndarray:
    if loss == "poisson":
        return random.poisson(y).astype(float)
    noise = random.normal(size=y.shape)
    if np.iscomplexobj(y):
        noise = noise + 1j * random.normal(size=y.shape)
    return y + NOISE * np.ptp(y.real, axis=1, keepdims=True) * noise


class Score(NamedTuple):
    curves: int
    wrong: int
    agreed: int
    wrong_and_agreed: int
    starts: int
    seconds: float


def score(family: Family, setting: Setting, seed: int) -> Score:
    _, x, y, bounds, limit = setting
    started = time.process_time()
    fits = torchode.fit(family.model, x, y, bounds, loss=family.loss, seed=seed)
    seconds = time.process_time() - started
    costs = [cost_of(family, x, *one) for one in zip(y, fits.params.numpy(), strict=True)]
    wrong, agreed = costs > limit, fits.reason == "agreed"
    counts = wrong.sum(), agreed.sum(), (wrong & agreed).sum(), fits.starts.sum()
    return Score(len(y), *map(int, counts), seconds)


def total(scores: list[Score]) -> Score:
    return Score(*map(sum, zip(*scores, strict=True)))


def line(name: str, one: Score) -> str:
    return (
        f"{name:<28}{1 - one.wrong / one.curves:>8.2%}{one.agreed / one.curves:>8.1%}"
        f"{one.wrong_and_agreed:>16}{one.starts / one.curves:>8.0f}"
        f"{1e3 * one.seconds / one.curves:>12.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=250, help="in each setting")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=FAMILIES)
    parser.add_argument("--settings", action="store_true", help="print a line for each")
    args = parser.parse_args()
    print(f"{'':<28}{'right':>8}{'agreed':>8}{'wrongly agreed':>16}{'starts':>8}{'ms a curve':>12}")
    totals, _ = [], torchode.fit  # Loads the code, which is not to be timed.
    for name in args.families:
        family = FAMILIES[name]
        scores = {
            setting.name: score(family, setting, args.seed)
            for setting in settings(family, args.curves, args.seed)
        }
        totals.append(total(list(scores.values())))
        print(line(name, totals[-1]), flush=True)
        for setting, one in scores.items() if args.settings else ():
            print(line(f"  {setting}", one))
    every = total(totals)
    print(line("all", every))
    print(f"{every.wrong_and_agreed / every.agreed:.3%} of the {every.agreed:,} agreed are wrong")
