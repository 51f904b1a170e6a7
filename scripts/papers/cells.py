"""A cell is one method on one function: a batch of trials, and the unit of parallel work."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

import torchode
from torchode import functions
from torchode._measures import measure
from torchode._methods import get_method

from .figures import Figure, Row

# So small that only a population whose points, or values, differ by rounding alone is given up.
_STUCK = 1e-300

_problem = cache(functions.get)


@dataclass(frozen=True)
class Cell:
    """What to run.

    Attributes:
        settings: of the method, as pairs of a name and a value.
        jump_rates: a sweep. The trials are run at each of these rates, all in one batch.
        accuracy: stop at an error of at most this. With None, spend the whole budget.
        minimum: what errors are measured from, if not the function's exact minimum.
        shift: with None, as the options say.
        expected_evals: for each trial. It only guides the order of cells.
    """

    suite: str
    row: Row
    method: str
    max_evals: int
    pop_size: int = 100
    settings: tuple[tuple[str, Any], ...] = ()
    jump_rates: tuple[float, ...] = ()
    accuracy: float | None = None
    minimum: float | None = None
    shift: bool | None = None
    expected_evals: float | None = field(default=None, compare=False)

    @property
    def work(self) -> float:
        """In coordinates, for one trial. A point itself costs about as much as ten."""
        evaluations = (self.expected_evals or self.max_evals) * max(1, len(self.jump_rates))
        return evaluations * (self.row.dim + 10)


@dataclass(frozen=True)
class Setup:
    """What all cells of an experiment share."""

    trials: int
    shift: bool = False
    seed: int = 0
    device: str = "cpu"
    data_dir: str | None = None


def run_cell(cell: Cell, setup: Setup) -> list[Figure]:
    """The figures of a cell: one set, or one for each jump rate of a sweep."""
    problem = _problem(
        f"{cell.suite}/{cell.row.function}",
        cell.row.dim,
        shift=setup.shift if cell.shift is None else cell.shift,
        seed=setup.seed,
        data_dir=setup.data_dir,
    )
    minimum = (problem.fmin or 0.0) if cell.minimum is None else cell.minimum
    settings, parts = dict(cell.settings), max(1, len(cell.jump_rates))
    if cell.jump_rates:
        settings["jump_rate"] = np.repeat(cell.jump_rates, setup.trials)
    result = torchode.minimize(
        problem,
        method=get_method(cell.method, **settings),
        trials=setup.trials * parts,
        pop_size=cell.pop_size,
        max_evals=cell.max_evals,
        target=None if cell.accuracy is None else minimum + cell.accuracy,
        tol=0 if cell.accuracy is None or problem.noisy else _STUCK,
        seed=setup.seed,
        device=setup.device,
        progress=False,
    )
    nfev, success, value = (
        tensor.cpu().numpy().reshape(parts, -1)
        for tensor in (result.nfev, result.success, result.fun)
    )
    return [_figure(*part, minimum) for part in zip(nfev, success, value, strict=True)]


def _figure(nfev: np.ndarray, success: np.ndarray, value: np.ndarray, minimum: float) -> Figure:
    """NFC, SR and SP, and the mean, std, best, median and worst of the final error."""
    measures = measure(nfev, success, value - minimum)._asdict()
    return {name.removeprefix("error_"): x for name, x in measures.items()} | {"minimum": minimum}
