"""Running the cells of experiments, in this process or in several."""

import multiprocessing
import signal
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, replace
from typing import Self

import torch
from tqdm import tqdm

from .cells import Cell, Setup, run_cell
from .figures import Figure, Figures, Row, methods_of, read_published


@dataclass(frozen=True)
class Options:
    """What the user asked for. No `trials` means the paper's, and no `functions` all of them."""

    trials: int | None = None
    functions: tuple[str, ...] = ()
    shift: bool = False
    seed: int = 0
    device: str = "cpu"
    data_dir: str | None = None


@dataclass(frozen=True)
class Experiment:
    paper: str
    part: str
    title: str
    trials: int
    report: Callable[["Lab"], Iterable[str]]  # Tables and paragraphs.

    @property
    def name(self) -> str:
        return f"{self.paper}-{self.part}" if self.part else self.paper


def _start_worker() -> None:
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it at once, with no traceback.


class Lab:
    """Gives an experiment its figures. A cell that several experiments share is run once."""

    def __init__(self, options: Options, jobs: int = 1) -> None:
        self.options, self._jobs = options, jobs
        self.setup = Setup(1, options.shift, options.seed, options.device, options.data_dir)
        self._pool: ProcessPoolExecutor | None = None
        self._done: dict[tuple[Cell, Setup], list[Figure]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def report(self, experiment: Experiment) -> Iterator[str]:
        self.setup = replace(self.setup, trials=self.options.trials or experiment.trials)
        yield (
            f"== {experiment.name}: {experiment.title}\n"
            f"Trials: {self.setup.trials:,} (usually {experiment.trials:,}). "
            f"Seed: {self.setup.seed}. Published figures are in brackets."
            + "\nOur optima are shifted; the published figures are for the paper's own."
            * self.setup.shift
        )
        yield from experiment.report(self)

    def choose(self, rows: Iterable[Row]) -> list[Row]:
        """Those of the rows that the user asked for."""
        rows, wanted = list(rows), self.options.functions
        known = dict.fromkeys(row.function for row in rows)
        if missing := [name for name in wanted if name not in known]:
            raise ValueError(
                f"this experiment has no {', '.join(missing)}; choose from {', '.join(known)}"
            )
        return [row for row in rows if row.function in (wanted or known)]

    def published(self, *names: str) -> Figures:
        """The chosen rows of published tables."""
        figures = {row: found for name in names for row, found in read_published(name).items()}
        return {row: figures[row] for row in self.choose(figures)}

    def rerun(
        self,
        published: Figures,
        cell: Callable[[Row, str], Cell],
        methods: Sequence[str] | None = None,
    ) -> Figures:
        """Our figures for a published table. `cell` says how to run a method on a row."""
        methods = methods or methods_of(published)
        found = self.run(cell(row, method) for row in published for method in methods)
        return {row: {m: found[cell(row, m)][0] for m in methods} for row in published}

    def run(self, cells: Iterable[Cell]) -> dict[Cell, list[Figure]]:
        wanted = dict.fromkeys(cells)
        new = [cell for cell in wanted if (cell, self.setup) not in self._done]
        new.sort(key=lambda cell: -cell.work)  # So that no worker is left with a long one last.
        for cell, found in tqdm(self._each(new), total=len(new), leave=False, disable=None):
            self._done[cell, self.setup] = found
        return {cell: self._done[cell, self.setup] for cell in wanted}

    def _each(self, cells: list[Cell]) -> Iterator[tuple[Cell, list[Figure]]]:
        if self._jobs == 1:
            yield from ((cell, run_cell(cell, self.setup)) for cell in cells)
            return
        if self._pool is None:
            # Neither CUDA nor torch's threads survive a fork.
            context = multiprocessing.get_context("spawn")
            self._pool = ProcessPoolExecutor(self._jobs, context, _start_worker)
        futures = {self._pool.submit(run_cell, cell, self.setup): cell for cell in cells}
        for future in as_completed(futures):
            yield futures[future], future.result()
