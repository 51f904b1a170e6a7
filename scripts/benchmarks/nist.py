"""Fit NIST's nonlinear regression sets, and count the fits that reach the certified residual.

The sets are the .dat files of the Statistical Reference Datasets. Each parameter's box runs from
0 to three times the largest of its starting and certified values, with the certified sign. A fit
counts if its residual sum of squares is at most 1e-6 above the certified one, relatively.
"""

import argparse
import re
from collections.abc import Callable
from math import pi
from pathlib import Path

import torch
from torch import Tensor, atan, cos, exp, sin

import torchode

TOLERANCE = 1e-6


def polynomial(x: Tensor, *coefficients: Tensor | float) -> Tensor | float:
    constant, *rest = coefficients
    return constant + x * polynomial(x, *rest) if rest else constant


def rational(x: Tensor, *b: Tensor) -> Tensor:
    split = len(b) // 2 + 1
    return polynomial(x, *b[:split]) / polynomial(x, 1, *b[split:])


def decays(x: Tensor, *b: Tensor) -> Tensor:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def peaks(x: Tensor, *b: Tensor) -> Tensor:
    def peak(height: Tensor, centre: Tensor, width: Tensor) -> Tensor:
        return height * exp(-((x - centre) ** 2) / width**2)

    return b[0] * exp(-b[1] * x) + peak(*b[2:5]) + peak(*b[5:])


def seasons(x: Tensor, *b: Tensor) -> Tensor:
    def cycle(period: Tensor | float, even: Tensor, odd: Tensor) -> Tensor:
        angle = 2 * pi * x / period
        return even * cos(angle) + odd * sin(angle)

    return b[0] + cycle(12, *b[1:3]) + cycle(*b[3:6]) + cycle(*b[6:])


# Each takes the predictors, then the parameters.
MODELS: dict[str, Callable[..., Tensor]] = {
    "Bennett5": lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda x, b1, b2: b1 * (1 - exp(-b2 * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda x, b1, b2, b3: exp(-b1 * x) / (b2 + b3 * x)),
    "DanWood": lambda x, b1, b2: b1 * x**b2,
    "Eckerle4": lambda x, b1, b2, b3: b1 / b2 * exp(-0.5 * ((x - b3) / b2) ** 2),
    "ENSO": seasons,
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], peaks),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], decays),
    "MGH09": lambda x, b1, b2, b3, b4: b1 * (x**2 + x * b2) / (x**2 + x * b3 + b4),
    "MGH10": lambda x, b1, b2, b3: b1 * exp(b2 / (x + b3)),
    "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * exp(-x * b4) + b3 * exp(-x * b5),
    "Misra1b": lambda x, b1, b2: b1 * (1 - (1 + b2 * x / 2) ** -2),
    "Misra1c": lambda x, b1, b2: b1 * (1 - (1 + 2 * b2 * x) ** -0.5),
    "Misra1d": lambda x, b1, b2: b1 * b2 * x / (1 + b2 * x),
    "Nelson": lambda x1, x2, b1, b2, b3: b1 - b2 * x1 * exp(-b3 * x2),  # Of log y.
    "Rat42": lambda x, b1, b2, b3: b1 / (1 + exp(b2 - b3 * x)),
    "Rat43": lambda x, b1, b2, b3, b4: b1 / (1 + exp(b2 - b3 * x)) ** (1 / b4),
    "Roszman1": lambda x, b1, b2, b3, b4: b1 - b2 * x - atan(b3 / (x - b4)) / pi,
}


def read_table(lines: list[str]) -> Tensor:
    rows = [[float(word) for word in line.split()] for line in lines if line.strip()]
    return torch.tensor(rows, dtype=torch.float64)


def read_problem(path: Path) -> torchode.Problem:
    """A set's residual sum of squares, with the certified values as `fmin` and `xmin`."""
    text = path.read_text()
    parameters = read_table(re.findall(r"(?m)^\s*b\d+\s*=(.*)", text))[:, :3]
    certified = parameters[:, 2]  # The two columns before it are starting values.
    far_end = 3 * parameters.abs().amax(1) * certified.sign()
    y, *predictors = read_table(text.rpartition("Data:")[2].splitlines()[1:]).T.contiguous()
    response, model = y.log() if path.stem == "Nelson" else y, MODELS[path.stem]

    def residual(b: Tensor) -> Tensor:
        return (model(*predictors, *b.unsqueeze(-1).unbind(-2)) - response).square().sum(-1)

    return torchode.Problem(
        residual,
        torch.stack([far_end.clamp(max=0), far_end.clamp(min=0)], dim=1),
        name=path.stem,
        fmin=float(text.partition("Residual Sum of Squares:")[2].split()[0]),
        xmin=certified,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the .dat files")
    parser.add_argument("--sets", nargs="+", choices=MODELS, default=MODELS, metavar="NAME")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--trials", type=int, default=10, help="fits of each set")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--polish", action=argparse.BooleanOptionalAction, default=True)
    args = parser.parse_args()
    paths = [path for path in sorted(args.folder.glob("*.dat")) if path.stem in args.sets]
    if not paths:
        parser.error(f"{args.folder} holds none of these sets, such as {next(iter(args.sets))}.dat")

    print(f"{'set':<10}{'D':>2}{'reached':>9}{'median excess':>15}{'median nfev':>13}")
    total = 0
    for path in paths:
        problem = read_problem(path)
        result = torchode.minimize(
            problem, method=args.method, trials=args.trials, seed=args.seed, polish=args.polish
        )
        excess = result.fun / problem.fmin - 1
        reached = int((excess <= TOLERANCE).sum())
        total += reached
        print(
            f"{problem.name:<10}{problem.dim:>2}{reached:>9}{excess.median():>15.1e}"
            f"{result.nfev.median():>13,}",
            flush=True,
        )
    fits = len(paths) * args.trials
    print(f"{total} of {fits} fits ({total / fits:.1%}) reach the certified residual")
