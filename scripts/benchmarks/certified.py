"""Fit NIST's 27 regression sets with `fit`, and compare residuals and errors with the certified.

There are no starting values. Each box runs from 0 to `--width` times the largest of a parameter's
starting and certified values, with the certified sign. A residual counts if it is within 1e-6 of
the certified one, and the errors if all agree to three digits. Lanczos1's residual is 1e-25, so
rounding leaves two digits of it, and of its errors.
"""

import argparse
import re
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchode
from benchmarks.curves import timed
from benchmarks.nist import MODELS, read_table


class Agreement(NamedTuple):
    residual: float  # The relative difference from the certified value.
    errors: float  # The largest such among the standard errors.
    starts: int

    def holds(self, name: str) -> bool:
        limits = (1e-2, 1e-2) if name == "Lanczos1" else (1e-6, 1e-3)
        return self.residual <= limits[0] and self.errors <= limits[1]


def fit_set(path: Path, seed: int, width: float = 3) -> Agreement:
    text, model = path.read_text(), MODELS[path.stem]
    table = read_table(re.findall(r"(?m)^\s*b\d+\s*=(.*)", text))
    values, errors = table[:, 2], table[:, 3]
    far_end = width * table[:, :3].abs().amax(1) * values.sign()
    y, *x = read_table(text.rpartition("Data:")[2].splitlines()[1:]).T.contiguous()
    fits = torchode.fit(
        lambda x, *b: model(*x, *b),
        tuple(x),
        y.log() if path.stem == "Nelson" else y,
        torch.stack([far_end.clamp(max=0), far_end.clamp(min=0)], dim=1),
        seed=seed,
    )
    residual = float(text.partition("Residual Sum of Squares:")[2].split()[0])
    difference = _in_order(path.stem, fits.params, fits.errors) / _in_order(
        path.stem, values, errors
    )
    return Agreement(
        abs(float(fits.cost) / residual - 1), float((difference - 1).abs().max()), int(fits.starts)
    )


def _in_order(name: str, values: Tensor, errors: Tensor) -> Tensor:
    """The errors, with terms that a model can exchange sorted by their rate, centre or period."""
    terms = {
        "Lanc": [[1, 0], [3, 2], [5, 4]],
        "Gaus": [[3, 2, 4], [6, 5, 7]],
        "ENSO": [[3, 4, 5], [6, 7, 8]],
        "MGH17": [[3, 1], [4, 2]],
    }
    groups = next((groups for start, groups in terms.items() if name.startswith(start)), [])
    errors, source = errors.clone(), errors
    for to, group in zip(
        groups, sorted(groups, key=lambda one: float(values[one[0]])), strict=True
    ):
        errors[to] = source[group]
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the .dat files")
    parser.add_argument("--seeds", type=int, default=5, help="fits of each set")
    parser.add_argument("--width", type=float, default=3)
    args = parser.parse_args()
    paths = [path for path in sorted(args.folder.glob("*.dat")) if path.stem in MODELS]
    if not paths:
        parser.error(f"{args.folder} holds none of the sets, such as Misra1a.dat")
    print(f"{'set':<10}{'agree':>6}{'residual':>10}{'errors':>9}{'starts':>8}{'ms a fit':>10}")
    total = 0
    for path in paths:
        found, seconds = timed(
            lambda path=path: [fit_set(path, seed, args.width) for seed in range(args.seeds)]
        )
        total += (agree := sum(one.holds(path.stem) for one in found))
        residual, errors, starts = map(max, zip(*found, strict=True))
        each = 1e3 * seconds / args.seeds
        print(f"{path.stem:<10}{agree:>6}{residual:>10.0e}{errors:>9.0e}{starts:>8}{each:>10.0f}")
    print(f"{total} of {len(paths) * args.seeds} fits have the certified residual and errors")
