"""Ao and Chi (2012), "Differential Evolution Using Opposite Point for Global Numerical
Optimization".
"""

from collections.abc import Iterator
from functools import partial

from .accuracy import as_errors, compare_means, values_table
from .cells import Cell
from .figures import Row, methods_of
from .lab import Experiment, Lab

SUITE = "gno2de2012"


def _cell(row: Row, method: str) -> Cell:
    """The settings of the paper's Tables 2 to 4."""
    if row.dim == 100:
        budget = {"f5": 5_000_000, "f8": 3_000_000}.get(row.function, 500_000)
    else:
        budget = {"f5": 1_000_000, "f8": 300_000}.get(row.function, 100_000)
    return Cell(SUITE, row, method, budget, settings=(("F", 0.6 if row.function == "f5" else 0.5),))


def _report(name: str, lab: Lab) -> Iterator[str]:
    published = lab.published(f"{SUITE}-{name}")
    methods = [method for method in methods_of(published) if method.startswith("gno")]
    ours = {
        row: {m: {**each, "evaluations": _cell(row, m).max_evals} for m, each in found.items()}
        for row, found in lab.rerun(published, _cell, methods).items()
    }
    yield values_table(ours, published, list(next(iter(published.values()))["gno2de"]))
    yield from compare_means(ours, as_errors(published, ours), factor=10)


EXPERIMENTS = [
    Experiment(SUITE, name, title, 30, partial(_report, name))
    for name, title in {
        "table5": "GNO2DE and GNODE, f1 to f13",
        "table6": "GNO2DE and GNODE, f14 to f23",
        "table7": "GNO2DE and its one-strategy forms, f1 to f13",
        "table8": "GNO2DE and its one-strategy forms, f14 to f23",
        "table9": "GNO2DE and quoted figures, f1 to f13",
        "table10": "GNO2DE and quoted figures, f14 to f23",
        "table11": "GNO2DE at D = 100",
    }.items()
]
