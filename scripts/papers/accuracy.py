"""Experiments that compare the final values after a fixed number of evaluations."""

import math
from collections.abc import Iterator, Sequence

from .figures import Figure, Figures
from .layout import ERROR, agreement, beside, label, number, table


def values_table(
    ours: Figures, published: Figures, measures: Sequence[str], *, as_errors: bool = False
) -> str:
    """A line for each row and method. A method that we did not run has its published figures."""
    lines = []
    for row, known in published.items():
        minimum = 0.0 if as_errors else next(iter(ours[row].values()))["minimum"]
        for method, figure in known.items():
            line = label(row) | {"method": method.upper()}
            for measure in measures:
                is_value = measure in ("mean", "best", "median", "worst")
                style = ",.0f" if measure == "evaluations" else ERROR
                style = ".8g" if is_value and minimum else style
                if method in ours[row]:
                    found = ours[row][method][measure] + minimum * is_value
                    line[measure] = beside(found, figure[measure], style)
                else:
                    line[measure] = f"[{number(figure[measure], style)}]"
            lines.append(line)
    return table(lines)


def as_errors(published: Figures, ours: Figures) -> Figures:
    """The means of a table that prints values, less the exact minima."""
    return {
        row: {m: {"mean": known[m]["mean"] - ours[row][m]["minimum"]} for m in ours[row]}
        for row, known in published.items()
    }


def _leaders(found: dict[str, Figure], floor: float) -> list[str]:
    errors = {method: figure["mean"] for method, figure in found.items()}
    return [method for method, error in errors.items() if error <= min(errors.values()) + floor]


def compare_means(
    ours: Figures, published_errors: Figures, factor: float, negligible: float = 1e-8
) -> Iterator[str]:
    """How many mean errors agree within a factor, and how often each method has the least."""
    verdicts = {}
    our_leaders, their_leaders = [], []
    for row, found in ours.items():
        known = {method: published_errors[row][method] for method in found}
        if any(math.isnan(figure["mean"]) for figure in known.values()):
            continue
        # A value is printed with only so many digits.
        floor = max(negligible, 1e-5 * abs(next(iter(found.values()))["minimum"]))
        our_leaders += _leaders(found, floor)
        their_leaders += _leaders(known, floor)
        for method in found:
            low, high = sorted(max(abs(each[method]["mean"]), floor) for each in (found, known))
            verdicts[row, method] = high <= factor * low
    claim = f"Mean error within a factor of {factor:g} of the paper's, or negligible in both"
    yield agreement(claim, verdicts)
    methods = list(next(iter(ours.values())))
    if len(methods) > 1:
        counts = [
            f"{m.upper()} {beside(our_leaders.count(m), their_leaders.count(m))}" for m in methods
        ]
        yield f"Rows with the least mean error, ties included: {', '.join(counts)}."
