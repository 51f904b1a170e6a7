"""Rahnamayan, Tizhoosh and Salama, the book chapter "Opposition-Based Differential Evolution"."""

from collections.abc import Iterator

from .figures import Figures, methods_of
from .lab import Experiment, Lab
from .layout import beside, table
from .speed import compare, race, rerun_race, sp, wins

SUITE = "ode-chapter"

# Section 5.2 lists these by the function numbers of the 2008 paper; here they are the chapter's.
_BUDGETS = {
    f"f{number}": budget
    for budget, numbers in [
        (200_000, (1, 2, 3, 5, 7, 8, 11)),
        (500_000, (4, 9, 10, 13)),
        (50_000, (6, 12, 14, 15)),
    ]
    for number in numbers
}


def _least_sp(ours: Figures, published: Figures) -> str:
    def count(figures: Figures, method: str) -> int:
        return sum(
            found[method]["sr"] > 0 and sp(found[method]) == min(map(sp, found.values()))
            for found in figures.values()
        )

    counts = [
        f"{m.upper()} {beside(count(ours, m), count(published, m))}" for m in methods_of(ours)
    ]
    return f"Functions with the least SP: {', '.join(counts)}."


def random_points(lab: Lab) -> Iterator[str]:
    published = lab.published("ode-chapter-table4")
    ours = rerun_race(lab, SUITE, published)
    yield from compare(ours, published, with_sp=True)
    yield _least_sp(ours, published)


def _schedules(lab: Lab) -> tuple[Figures, Figures]:
    published = lab.published("ode-chapter-table5")
    ours = lab.rerun(
        published, lambda row, method: race(SUITE, row, method, max_evals=_BUDGETS[row.function])
    )
    return ours, published


def varying_jump_rate(lab: Lab) -> Iterator[str]:
    ours, published = _schedules(lab)
    yield from compare(ours, published, with_sp=True)
    yield _least_sp(ours, published)


def pairwise(lab: Lab) -> Iterator[str]:
    both = _schedules(lab)
    methods = methods_of(both[0])
    lines, totals = [], {}
    for method in methods:
        counts = {rival: [wins(each, method, rival, sp) for each in both] for rival in methods}
        counts["total"] = totals[method] = [
            sum(each) for each in zip(*counts.values(), strict=True)
        ]
        entries = {rival.upper(): beside(*count) for rival, count in counts.items()}
        lines.append({"method": method.upper()} | entries)
    yield f"Functions on which the row's method has a lower SP than the column's\n{table(lines)}"
    ours, theirs = (
        ", ".join(sorted(methods, key=lambda method: -totals[method][side])).upper()
        for side in (0, 1)
    )
    yield (
        f"Ranking: {ours} [{theirs}].\nThe published counts are taken from Table 5. Table 6 itself "
        "has 12 to 3 for ODE against TVJR2."
    )


EXPERIMENTS = [
    Experiment(SUITE, "table4", "DE, ODE and RDE", 50, random_points),
    Experiment(SUITE, "table5", "falling and rising jump rates", 50, varying_jump_rate),
    Experiment(SUITE, "table6", "Table 5's methods, pair by pair", 50, pairwise),
]
