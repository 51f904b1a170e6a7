"""Solve the constrained problem g06, whose feasible region is a thin crescent.

A trial counts if it ends feasible and within 1e-4 of the minimum, as in the CEC-2006 contest.
The search is not told the minimum.
"""

import argparse

import torch
from torch import Tensor

import torchode

BOUNDS = [(13, 100), (0, 100)]
MINIMUM = -6961.81387558
TOLERANCE = 1e-4


def objective(x: Tensor) -> Tensor:
    return (x[..., 0] - 10) ** 3 + (x[..., 1] - 20) ** 3


def constraints(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    outside_one_circle = 100 - (a - 5) ** 2 - (b - 5) ** 2
    inside_another = (a - 6) ** 2 + (b - 5) ** 2 - 82.81
    return torch.stack([outside_one_circle, inside_another], dim=-1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--polish", action="store_true")
    result = torchode.minimize(
        objective, BOUNDS, constraints=constraints, **vars(parser.parse_args())
    )
    solved = (result.violation == 0) & (result.fun <= MINIMUM + TOLERANCE)
    print(result)
    print(f"{int(solved.sum())} of {len(solved)} trials ({solved.double().mean():.1%}) solve g06")
