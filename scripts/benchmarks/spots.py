"""Locate 100,000 Gaussian spots in 7 x 7 Poisson counts, and hold the errors to theory.

Each spot has its own centre within a pixel of the middle, a width of 1 to 1.4 pixels, a peak of
100 to 300 counts and a background of 5 to 20. The scatter is the root mean square of the errors
in units of each spot's Cramer-Rao bound, which comes from analytic derivatives at the truth.
"""

import argparse
from typing import Any

import numpy as np

import torchode
from benchmarks.curves import timed

PIXELS = tuple(axis.ravel() for axis in np.mgrid[:7, :7].astype(float))
TRUE_RANGES = [(100, 300), (2, 4), (2, 4), (1, 1.4), (5, 20)]
BOUNDS = [(0, 1e4), (0, 6), (0, 6), (0.3, 4), (0, 1e3)]


def spot(pixels: Any, peak: Any, row: Any, column: Any, width: Any, background: Any) -> Any:
    squared = (pixels[0] - row) ** 2 + (pixels[1] - column) ** 2
    return background + peak * np.exp(-squared / (2 * width**2))


def make_spots(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The true parameters (count, 5) and the counts (count, 49)."""
    random = np.random.default_rng(seed)
    truth = random.uniform(*np.transpose(TRUE_RANGES), (count, 5))
    return truth, random.poisson(spot(PIXELS, *truth.T[..., None]))


def cramer_rao(truth: np.ndarray) -> np.ndarray:
    """The least standard deviation of an unbiased estimate: (count, 5)."""
    peak, row, column, width, background = truth.T[..., None]
    down, across = (PIXELS[0] - row) / width, (PIXELS[1] - column) / width
    bell = np.exp(-(down**2 + across**2) / 2)
    slopes = [peak * bell * factor / width for factor in (down, across, down**2 + across**2)]
    jacobian = np.stack([bell, *slopes, np.ones_like(bell)], 1)
    information = (jacobian / (background + peak * bell)[:, None]) @ jacobian.transpose(0, 2, 1)
    return np.sqrt(np.linalg.inv(information).diagonal(axis1=1, axis2=2))


def scatter_and_coverage(fits: torchode.Fits, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each (5,). An interval that is not finite counts as a miss."""
    miss, errors = fits.params.numpy() - truth, fits.errors.numpy()
    bound = np.concatenate([cramer_rao(part) for part in np.array_split(truth, 20)])
    covered = (abs(miss) <= 1.96 * errors) & np.isfinite(errors)
    return np.sqrt(np.mean((miss / bound) ** 2, 0)), covered.mean(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spots", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    truth, counts = make_spots(args.spots, args.seed)
    fits, seconds = timed(
        lambda: torchode.fit(spot, PIXELS, counts, BOUNDS, loss="poisson", seed=args.seed)
    )
    print(f"{'':<12}{'scatter / bound':>16}{'95% covers':>12}")
    for name, scatter, covered in zip(fits.names, *scatter_and_coverage(fits, truth), strict=True):
        print(f"{name:<12}{scatter:>16.3f}{covered:>12.2%}")
    succeeded = int(fits.success.sum())
    print(f"{succeeded:,} of {args.spots:,} succeeded, {args.spots / seconds:,.0f} a second")
