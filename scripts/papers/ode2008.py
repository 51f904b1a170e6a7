"""Rahnamayan, Tizhoosh and Salama (2008), "Opposition-Based Differential Evolution"."""

import math
from collections import Counter
from collections.abc import Iterator

from . import accuracy
from .cells import Cell
from .figures import Figure, Figures, Row, only, read_published
from .lab import Experiment, Lab
from .layout import RATE, beside, label, mean, number, table
from .speed import compare, race, rerun_race, sp, summary

SUITE = "ode2008"
_JUMP_RATES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)

# The minima, as rounded in the literature, that account for the paper's figures.
_ROUNDED_MINIMA = {
    "f12": -3.86278,
    "f28": -10.5,
    "f35": -0.3523,
    "f40": -24771.09375,
    "f51": -1.0,
    "f52": -45.778,
    "f56": 0.1,
}


def _table4(lab: Lab) -> Figures:
    return only(lab.published("ode2008-table6"), "de", "ode")


def de_against_ode(lab: Lab) -> Iterator[str]:
    published = _table4(lab)
    yield from compare(rerun_race(lab, SUITE, published), published)
    yield "The paper prints a mean AR of 1.44: it gives f24 an AR of 1.78, where its NFC give 4.10."


def dimension(lab: Lab) -> Iterator[str]:
    published = lab.published("ode2008-table5")
    ours = rerun_race(lab, SUITE, published)
    yield from compare(ours, published)
    for heading, first in ("At half the dimension", 0), ("At twice the dimension", 1):
        rows = list(published)[first::2]
        halves = ({row: figures[row] for row in rows} for figures in (ours, published))
        yield f"{heading}\n{summary(*halves)}"


def random_points(lab: Lab) -> Iterator[str]:
    published = lab.published("ode2008-table6")
    yield from compare(rerun_race(lab, SUITE, published), published)


def _variants(lab: Lab, variants: dict[str, tuple[Figures, dict]]) -> Iterator[str]:
    """Table IV again with each set of changes, and then the summaries side by side."""
    summaries = []
    for heading, (published, changes) in variants.items():
        *details, totals = compare(rerun_race(lab, SUITE, published, **changes), published)
        yield from (heading, *details)
        summaries.append(f"{heading}\n{totals}")
    yield from summaries


def population_size(lab: Lab) -> Iterator[str]:
    tables = {
        50: lab.published("ode2008-table12"),
        100: _table4(lab),
        200: lab.published("ode2008-table13"),
    }
    return _variants(lab, {f"Np = {n}": (each, {"pop_size": n}) for n, each in tables.items()})


def strategies(lab: Lab) -> Iterator[str]:
    variants: dict[str, tuple[Figures, dict]] = {"rand/1/bin": (_table4(lab), {})}
    for strategy in ("rand/1/exp", "rand/2/exp", "rand/2/bin"):
        published = lab.published(f"ode2008-{strategy.replace('/', '-')}")
        variants[strategy] = published, {"settings": (("strategy", strategy),)}
    return _variants(lab, variants)


def jump_rate(lab: Lab) -> Iterator[str]:
    published = lab.published("ode2008-table9")
    sweeps = {row: race(SUITE, row, "ode", jump_rates=_JUMP_RATES) for row in published}
    found = lab.run([*sweeps.values(), *(race(SUITE, row, "de") for row in published)])
    lines, pairs = [], []
    for row, sweep in sweeps.items():
        costs = dict(zip(_JUMP_RATES, map(sp, found[sweep]), strict=True))
        best = min(costs, key=costs.__getitem__) if min(costs.values()) < math.inf else math.nan
        pairs.append((best, published[row]["ode"]["jump_rate"]))
        lines.append(
            label(row)
            | {"SP of DE": number(sp(found[race(SUITE, row, "de")][0]), ",.0f")}
            | {f"Jr = {rate}": number(cost, ",.0f") for rate, cost in costs.items()}
            | {"best Jr": beside(*pairs[-1], ".1f")}
        )
    yield table(lines)
    gaps = [abs(ours - theirs) for ours, theirs in pairs if not math.isnan(ours - theirs)]
    yield (
        f"The best rate is the paper's on {sum(gap < 0.05 for gap in gaps)} of {len(gaps)} "
        f"functions, and within 0.1 of it on {sum(gap < 0.15 for gap in gaps)}.\n"
        f"Mean best rate: {beside(*map(mean, zip(*pairs, strict=True)), RATE)}."
    )


def _t_test(ode: Figure, rival: Figure, rival_trials: float) -> str:
    """How ODE's mean compares with a rival's, by Welch's test at the 0.05 level."""
    from scipy import stats

    if abs(ode["mean"] - rival["mean"]) <= 1e-14 * abs(ode["minimum"]):
        return "level"
    test = stats.ttest_ind_from_stats(
        *(ode["mean"], ode["std"], ode["trials"]),
        *(rival["mean"], rival["std"], rival_trials),
        equal_var=False,
    )
    return ("better" if test.statistic < 0 else "worse") if test.pvalue < 0.05 else "level"


def fixed_budget(lab: Lab) -> Iterator[str]:
    published = lab.published("ode2008-table10")

    def cell(row: Row, method: str) -> Cell:
        generations, pop_size = int(published[row][method]["generations"]), 10 * row.dim
        return Cell(SUITE, row, method, generations * pop_size, pop_size)

    ours = lab.rerun(published, cell, ["de", "ode"])
    yield accuracy.values_table(ours, published, ["mean", "std"])
    yield from accuracy.compare_means(ours, accuracy.as_errors(published, ours), factor=10)
    lines = []
    for rival in ("de", "fade"):
        verdicts: Counter[str] = Counter()
        for row, found in ours.items():
            ode, known = found["ode"], published[row][rival]
            figure = found.get(rival, {**known, "mean": known["mean"] - ode["minimum"]})
            verdicts[_t_test(ode, figure, figure.get("trials", 100))] += 1
        better = sum(known[rival]["differs"] for known in published.values())
        theirs = {"better": better, "level": len(published) - better, "worse": 0}
        counts = {name: beside(verdicts[name], count) for name, count in theirs.items()}
        lines.append({"ODE by t-test against": rival.upper()} | counts)
    yield table(lines)


def rounded_minima(lab: Lab) -> Iterator[str]:
    figures = read_published("ode2008-table6")
    rows = lab.choose(row for row in figures if row.function in _ROUNDED_MINIMA)
    published = {row: figures[row] for row in rows}

    def cell(row: Row, method: str) -> Cell:
        return race(SUITE, row, method, minimum=_ROUNDED_MINIMA[row.function])

    yield from compare(lab.rerun(published, cell), published)


EXPERIMENTS = [
    Experiment(SUITE, "table4", "series 1, DE against ODE", 50, de_against_ode),
    Experiment(SUITE, "table5", "series 2, half and twice the dimension", 50, dimension),
    Experiment(SUITE, "table6", "series 3, random points for opposites", 50, random_points),
    Experiment(SUITE, "table7", "series 4, population size; Tables XII, XIII", 50, population_size),
    Experiment(SUITE, "table8", "series 5, strategies; Tables I, II", 50, strategies),
    Experiment(SUITE, "table9", "series 6, the best jump rate", 50, jump_rate),
    Experiment(SUITE, "table10", "series 7, a fixed budget against FADE", 100, fixed_budget),
    Experiment(SUITE, "rounded", "rows of Table VI, aiming at rounded minima", 50, rounded_minima),
]
