"""Reading the published figures. Each file in `published` names its source at the top."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    function: str  # The paper's own number, such as "f5".
    dim: int


Figure = Mapping[str, float]  # By measure. One that is missing or undefined is NaN.
Figures = dict[Row, dict[str, Figure]]  # By row and then by method.


def read_published(name: str) -> Figures:
    text = (Path(__file__).parent / "published" / f"{name}.csv").read_text(encoding="utf-8")
    figures: Figures = {}
    for line in csv.DictReader(line for line in text.splitlines() if not line.startswith("#")):
        row, method = Row(line.pop("function"), int(line.pop("dim"))), line.pop("method")
        figures.setdefault(row, {})[method] = {
            measure: float(value) if value else math.nan for measure, value in line.items()
        }
    return figures


def methods_of(figures: Figures) -> list[str]:
    return list(next(iter(figures.values())))


def only(figures: Figures, *methods: str) -> Figures:
    return {row: {method: found[method] for method in methods} for row, found in figures.items()}
