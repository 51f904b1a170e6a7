"""Experiments that count the evaluations needed to reach a value."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from .cells import Cell
from .figures import Figure, Figures, Row, methods_of
from .lab import Lab
from .layout import COUNT, RATE, agreement, beside, label, mean, table

BUDGET, ACCURACY = 10**6, 1e-8  # The protocol of the 2008 paper and of the chapter.


def race(suite: str, row: Row, method: str, **changes: Any) -> Cell:
    return replace(Cell(suite, row, method, BUDGET, accuracy=ACCURACY), **changes)


def rerun_race(lab: Lab, suite: str, published: Figures, **changes: Any) -> Figures:
    def cell(row: Row, method: str) -> Cell:
        known = published[row][method]
        expected = known["sr"] * known["nfc"] + (1 - known["sr"]) * BUDGET if known["sr"] else None
        return race(suite, row, method, expected_evals=expected, **changes)

    return lab.rerun(published, cell)


def nfc(figure: Figure) -> float:
    """For ranking: a method that never succeeds comes last."""
    return figure["nfc"] if figure["sr"] else math.inf


def sp(figure: Figure) -> float:
    return figure["nfc"] / figure["sr"] if figure["sr"] else math.inf


def wins(figures: Figures, method: str, rival: str, by: Callable[[Figure], float] = nfc) -> int:
    return sum(by(found[method]) < by(found[rival]) for found in figures.values())


def _acceleration(found: dict[str, Figure], method: str) -> float:
    return found["de"]["nfc"] / found[method]["nfc"]


def rows_table(ours: Figures, published: Figures, *, with_sp: bool = False) -> str:
    lines = []
    for row, found in ours.items():
        line, known = label(row), published[row]
        for method, figure in found.items():
            name = method.upper()
            line[f"{name} NFC"] = beside(figure["nfc"], known[method]["nfc"])
            line[f"{name} SR"] = beside(figure["sr"], known[method]["sr"], RATE)
            if with_sp:
                line[f"{name} SP"] = beside(sp(figure), sp(known[method]))
            elif method != "de":
                rates = _acceleration(found, method), _acceleration(known, method)
                line[f"{name} AR"] = beside(*rates, RATE)
        lines.append(line)
    return table(lines)


def _totals(figures: Figures, method: str) -> dict[str, float]:
    rates = [found[method]["sr"] for found in figures.values()]
    return {
        "mean SR": mean(rates),
        "unsolved": rates.count(0),
        "faster than DE": wins(figures, method, "de"),
        "slower than DE": wins(figures, "de", method),
        "mean AR": mean(_acceleration(found, method) for found in figures.values()),
    }


def summary(ours: Figures, published: Figures) -> str:
    """Totals over the rows. The published ones are computed from the published rows."""
    lines = []
    for method in methods_of(ours):
        known, line = _totals(published, method), {"method": method.upper()}
        for name, total in _totals(ours, method).items():
            line[name] = beside(total, known[name], RATE if name.startswith("mean") else COUNT)
        lines.append(line)
    return table(lines)


def nfc_agreement(ours: Figures, published: Figures) -> str:
    verdicts = {
        (row, method): abs(figure["nfc"] / published[row][method]["nfc"] - 1) <= 0.15
        for row, found in ours.items()
        for method, figure in found.items()
        if min(figure["sr"], published[row][method]["sr"]) >= 0.9
    }
    return agreement("NFC within 15% of the paper, where both SR are at least 0.9", verdicts)


def compare(ours: Figures, published: Figures, *, with_sp: bool = False) -> Iterator[str]:
    yield rows_table(ours, published, with_sp=with_sp)
    yield nfc_agreement(ours, published)
    yield summary(ours, published)
