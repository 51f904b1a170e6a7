"""Rahnamayan et al. (2014), "Computing Opposition By Involving Entire Population"."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from .accuracy import compare_means, values_table
from .cells import Cell
from .figures import Figures, Row, methods_of
from .lab import Experiment, Lab
from .layout import beside, table
from .monte_carlo import monte_carlo

SUITE = "code2014"
_SUCCESS = 1e-5  # Table IV's value to reach.
_EQUAL_BUDGET = "code, 1e5"


def _large_cell(row: Row, method: str) -> Cell:
    cell = Cell(SUITE, row, method, 5000 * row.dim, 10 * row.dim)
    # For F11 the paper prints values and not errors.
    return replace(cell, minimum=0.0) if row.function == "f11" else replace(cell, accuracy=1e-8)


def _at_dimension_100(name: str, lab: Lab) -> Iterator[str]:
    published = lab.published(f"{SUITE}-{name}")
    ours = lab.rerun(published, _large_cell)
    measures = ["mean", "std", "best", "median", "worst"]
    yield values_table(ours, published, measures, as_errors=True)
    yield from compare_means(ours, published, factor=2)
    yield "The paper's rotations are not on record, so ours are others. F11's figures are values."


def _adaptive_cell(row: Row, method: str) -> Cell:
    """The paper gives CODE ten times the budget of the article that its rivals come from."""
    if method in ("sade", "jde"):
        return Cell("sade2009", row, method, 100_000, 50, accuracy=_SUCCESS)
    budget = 100_000 if method == _EQUAL_BUDGET else 100_000 * row.dim
    settings = (("F", 0.9),)
    return Cell("sade2009", row, "code", budget, 10 * row.dim, settings, accuracy=_SUCCESS)


def _against_adaptive(lab: Lab) -> tuple[Figures, Figures]:
    published = {
        row: {"code": known["code"], _EQUAL_BUDGET: known["code"], **known}
        for row, known in lab.published(f"{SUITE}-table4").items()
    }
    return lab.rerun(published, _adaptive_cell, ["code", _EQUAL_BUDGET, "sade", "jde"]), published


def adaptive_rivals(lab: Lab) -> Iterator[str]:
    ours, published = _against_adaptive(lab)
    yield values_table(ours, published, ["mean", "std", "sr"], as_errors=True)
    yield (
        f"Our trials stop at an error of {_SUCCESS:g}. CODE has 1e6 evaluations, as the paper "
        "states, and is run again with\nthe 1e5 of its rivals."
    )
    yield from compare_means(ours, published, factor=10, negligible=_SUCCESS)


def _totals(figures: Figures, methods: list[str], negligible: float) -> Counter[str]:
    """On how many functions each method has the least mean error, alone or not."""
    totals: Counter[str] = Counter()
    for found in figures.values():
        least = max(negligible, min(found[method]["mean"] for method in methods))
        totals.update(method for method in methods if found[method]["mean"] <= least)
    return totals


def ranking(lab: Lab) -> Iterator[str]:
    ours, published = _against_adaptive(lab)
    rivals = [method for method in methods_of(published) if not method.startswith("code")]
    mixed = {row: known | ours[row] for row, known in published.items()}
    for code in ("code", _EQUAL_BUDGET):
        methods = [code, *rivals]
        both = _totals(mixed, methods, _SUCCESS), _totals(published, methods, 0)
        lines = []
        for method in methods:
            ranks = (1 + len({n for n in each.values() if n > each[method]}) for each in both)
            total = beside(*(each[method] for each in both))
            lines.append({"method": method.upper(), "total": total, "rank": beside(*ranks)})
        yield table(lines)
    yield (
        "A total counts the functions with the least mean error. In ours, errors up to "
        f"{_SUCCESS:g} tie,\nand ADE and SDE take part with their published figures."
    )


EXPERIMENTS = [
    Experiment(SUITE, "monte-carlo", "which rule lands nearest", 10_000, monte_carlo),
    Experiment(SUITE, "table2", "F1 to F12 at D = 100", 30, partial(_at_dimension_100, "table2")),
    Experiment(SUITE, "table3", "F13 to F24 at D = 100", 30, partial(_at_dimension_100, "table3")),
    Experiment(SUITE, "table4", "CODE against adaptive DE", 30, adaptive_rivals),
    Experiment(SUITE, "table5", "the ranking from Table IV", 30, ranking),
]
