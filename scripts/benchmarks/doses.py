"""Fit 7,320 measured dose-response curves, against a loop over curve_fit with the same bounds.

The file is sarcoma.tsv, of Lee et al. (doi:10.1038/s44320-023-00004-7). A fit counts if its
residual is within 0.1% of the best known: the least of all contestants' and of a dense grid's.
The grid shares no code with `fit`. It covers potency and slope, solves exactly for top and
bottom within their bounds, and then zooms in. Times are CPU time on one thread.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import torchode
from benchmarks.curves import timed

NANOMOLAR = [0.17, 0.51, 1.52, 4.57, 13.72, 41.15, 123.5, 370.4, 1111, 3333, 10000]
DOSES = np.log10(NANOMOLAR) - 9
BOUNDS = [(3, 12), (0.01, 10), (0, 5), (0, 5)]
TOLERANCE = 1e-3


def hill(dose: Any, potency: Any, slope: Any, top: Any, bottom: Any) -> Any:
    return bottom + (top - bottom) / (1 + 10 ** (slope * (dose + potency)))


def read_responses(path: Path) -> np.ndarray:
    """(curves, 11), without the untreated control, which has no logarithm."""
    return np.genfromtxt(path, delimiter="\t", skip_header=1, usecols=range(2, 13), comments=None)


def _residuals(y: np.ndarray, given: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The least residual (curves, nodes) of top * upper + bottom * (1 - upper) within the bounds.

    `upper` is (curves or 1, 11, nodes). The minimum is inside the square or on one of its sides.
    """
    lower, most = 1 - upper, BOUNDS[2][1]
    uu, ul, ll = ((given[:, None] @ t)[:, 0] for t in (upper**2, upper * lower, lower**2))
    uy, ly = ((y[:, None] @ t)[:, 0] for t in (upper, lower))

    def cost(top: Any, bottom: Any) -> np.ndarray:
        return top * (top * uu + 2 * bottom * ul - 2 * uy) + bottom * (bottom * ll - 2 * ly)

    with np.errstate(all="ignore"):
        top = ((uy * ll - ly * ul) / (uu * ll - ul**2)).clip(0, most)
        least = cost(top, ((ly - top * ul) / ll).clip(0, most))
        for end in (0, most):
            least = np.fmin(least, cost(((uy - end * ul) / uu).clip(0, most), end))
            least = np.fmin(least, cost(end, ((ly - end * ul) / ll).clip(0, most)))
    return least + (y**2).sum(1, keepdims=True)


def grid_reference(responses: np.ndarray) -> np.ndarray:
    """The least residual of each curve on a 361 x 40 grid, refined around the best in 3 bands."""
    low, high = np.array([3, -2.0]), np.array([12, 1.0])  # Potency, and log10 of the slope.
    nodes = np.stack(np.meshgrid(np.linspace(3, 12, 361), np.linspace(-2, 1, 40)), -1).reshape(
        -1, 2
    )
    around = np.stack(np.meshgrid(*[np.linspace(-1, 1, 5)] * 2), -1).reshape(-1, 2)

    def shape(points: np.ndarray) -> np.ndarray:
        return hill(DOSES[:, None], points[:, None, :, 0], 10 ** points[:, None, :, 1], 1, 0)

    y, given = np.nan_to_num(responses), np.isfinite(responses) * 1.0
    table, bands = shape(nodes[None]), np.split(np.arange(len(nodes)), [361 * 28, 361 * 35])
    centres = np.empty((len(bands), len(y), 2))
    for k in range(0, len(y), 4):
        costs = _residuals(y[k : k + 4], given[k : k + 4], table)
        centres[:, k : k + 4] = [nodes[band[costs[:, band].argmin(1)]] for band in bands]
    best = np.full(len(y), np.inf)
    for centre in centres:
        for zoom in range(16):
            points = (centre[:, None] + around * [0.05, 0.1] * 0.7**zoom).clip(low, high)
            costs = _residuals(y, given, shape(points))
            centre, best = points[np.arange(len(y)), costs.argmin(1)], np.fmin(best, costs.min(1))
    return best


def residual_of(parameters: np.ndarray, responses: np.ndarray) -> np.ndarray:
    squares = (hill(DOSES, *parameters.T[..., None]) - responses) ** 2
    return np.where(np.isnan(parameters).any(1), np.inf, np.nansum(squares, 1))


def loop_over_curve_fit(responses: np.ndarray) -> np.ndarray:
    """Each starts in the middle of the doses, with slope 1 and its own first and last values."""
    from scipy.optimize import curve_fit

    found = np.full((len(responses), 4), np.nan)
    for row, y in zip(found, responses, strict=True):
        x, y = DOSES[np.isfinite(y)], y[np.isfinite(y)]
        try:
            with warnings.catch_warnings(action="ignore"):
                start = [7.5, 1, *y[[0, -1]].clip(0, 5)]
                row[:] = curve_fit(hill, x, y, start, bounds=np.transpose(BOUNDS))[0]
        except (RuntimeError, ValueError, IndexError):
            continue
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="sarcoma.tsv")
    parser.add_argument("--every", type=int, default=15, help="the loop fits one curve in so many")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    responses, some = read_responses(args.file), slice(None, None, args.every)

    fits, ours = timed(lambda: torchode.fit(hill, DOSES, responses, BOUNDS, seed=args.seed), 2)
    looped, theirs = timed(lambda: loop_over_curve_fit(responses[some]))
    ours, theirs = ours / len(responses), theirs / len(looped)
    mine, loops = residual_of(fits.params.numpy(), responses), residual_of(looped, responses[some])
    grid = grid_reference(responses)
    best = np.fmin(grid, mine)
    best[some] = np.fmin(best[some], loops)
    print(f"{'':<12}{'curves':>8}{'at the best':>13}{'us a curve':>12}")
    for name, found, known, seconds in (
        ("fit", mine, best, ours),
        ("curve_fit", loops, best[some], theirs),
    ):
        share = np.mean(found <= known * (1 + TOLERANCE))
        print(f"{name:<12}{len(found):>8,}{share:>13.2%}{1e6 * seconds:>12,.0f}")
    print(f"the grid alone is at the best in {np.mean(grid <= best * (1 + TOLERANCE)):.2%}")
    print(
        f"fit is {theirs / ours:.1f} times as fast, with {fits.starts.double().mean():.1f} starts"
    )
