"""Abbas, Ahmad and Jabeen (2017), "OPMODE: Opposition based particle swarm optimization instilled
with differential evolution".
"""

from collections.abc import Iterator

from .accuracy import compare_means
from .cells import Cell
from .figures import Row
from .lab import Experiment, Lab
from .layout import ERROR, beside, label, table

SUITE = "opsode2017"
SWARM, _ITERATIONS = 30, 2000


def _cell(row: Row, method: str) -> Cell:
    start = 2 if method.startswith("o") else 1
    per_iteration = 2 if method.endswith("de") else 1
    return Cell(SUITE, row, method, SWARM * (start + per_iteration * _ITERATIONS), SWARM)


def swarms(lab: Lab) -> Iterator[str]:
    published = lab.published("opsode2017-table2")
    ours = lab.rerun(published, _cell)
    lines = []
    for row, found in ours.items():
        lines.append(label(row))
        for method, figure in found.items():
            known = published[row][method]["mean"]
            lines[-1][f"{method.upper()} mean"] = beside(figure["mean"], known, ERROR)
    yield table(lines)
    yield from compare_means(ours, published, factor=10)


EXPERIMENTS = [Experiment(SUITE, "table2", "PSO, OPSO, PSODE and OPSODE", 100, swarms)]
