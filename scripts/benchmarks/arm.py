"""Find a robot arm's joint angles for 1,000 targets, against a loop over SciPy's least_squares.

The arm turns about its base, and has three links in a vertical plane. Every target can be reached.
SciPy starts each from the pose of rest, within the same limits. Times are CPU time on one thread.
"""

import argparse
from typing import Any

import numpy as np

import torchode
from benchmarks.curves import timed

BOUNDS = [(-np.pi, np.pi), (0, np.pi), (-2.6, 0), (-2, 2)]
REST = (0, 1, -1, 0)
REACHED = 1e-6


def miss(target: Any, base: Any, shoulder: Any, elbow: Any, wrist: Any) -> Any:
    upper, fore, hand = shoulder, shoulder + elbow, shoulder + elbow + wrist
    out = np.cos(upper) + 0.8 * np.cos(fore) + 0.3 * np.cos(hand)
    up = np.sin(upper) + 0.8 * np.sin(fore) + 0.3 * np.sin(hand)
    return np.array([out * np.cos(base), out * np.sin(base), up]) - target


def make_targets(count: int, seed: int) -> np.ndarray:
    angles = np.random.default_rng(seed).uniform(*np.transpose(BOUNDS), (count, 4))
    return miss(0, *angles.T).T


def main() -> None:
    from scipy.optimize import least_squares

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    targets, box = make_targets(args.targets, args.seed), np.transpose(BOUNDS)

    def loop() -> np.ndarray:
        def solve(target: np.ndarray) -> np.ndarray:
            return least_squares(lambda angles: miss(target, *angles), REST, bounds=box).x

        return np.array([solve(target) for target in targets])

    def fit() -> np.ndarray:
        return torchode.fit(miss, targets, None, BOUNDS, seed=args.seed).params.numpy()

    print(f"{'':<16}{'reached':>8}{'us a target':>13}")
    for name, work, repeats in ("least_squares", loop, 1), ("fit", fit, 3):
        angles, seconds = timed(work, repeats)
        reached = np.mean(np.linalg.norm(miss(targets.T, *angles.T), axis=0) < REACHED)
        print(f"{name:<16}{reached:>8.1%}{1e6 * seconds / len(targets):>13,.0f}")
