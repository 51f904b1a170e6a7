"""`auto` itself: stepping the search whose turn it is, and handing over to the next."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods import evidence
from torchode._methods.auto import strategy
from torchode._methods.auto.climb import Climb, ClimbState
from torchode._methods.auto.descents import Descents
from torchode._methods.auto.evolution import Evolution, EvolutionState, Sampling
from torchode._methods.auto.runs import Runs, RunsState
from torchode._methods.auto.scan import Scan, ScanState
from torchode._methods.auto.search import Findings, Search
from torchode._methods.auto.timetable import Job, Kind, Phase, phase_at, phases, sample_size
from torchode._methods.base import Method, Population, State, Work
from torchode._methods.memetic.method import MemeticState, overtaken
from torchode._step import Clock, Step

_REVIEW_EVERY = 8  # Steps; a multiple of it if a run is small for its D.
_RESUMED_SIGMA = 0.003  # Of the box, from a best point that the strategy has not found itself.
_CAUTION_IN_FEW_DIMENSIONS = 2.0  # Up to D = 3, votes are cheap and narrow wells are common.

_SEARCHES: dict[type, Search] = {
    Population: Sampling(),
    MemeticState: Descents(),
    ClimbState: Climb(),
    RunsState: Runs(),
    EvolutionState: Evolution(),
    ScanState: Scan(),
}
_STATES = {
    Kind.DESCENTS: MemeticState,
    Kind.CLIMB: ClimbState,
    Kind.SCOUTS: RunsState,
    Kind.DE: EvolutionState,
    Kind.SCAN: ScanState,
    Kind.WIDE: RunsState,
    Kind.NEAR: RunsState,
}


class AutoState(NamedTuple):
    running: State  # Of the search whose turn it is.
    findings: Findings

    @property
    def search(self) -> Search:
        return _SEARCHES[type(self.running)]

    @property
    def x(self) -> Tensor:
        return self.running.x

    @property
    def cost(self) -> Tensor:
        return self.running.cost


@dataclass(frozen=True, repr=False)
class Auto(Method):
    """The best general choice: descents, an evolution strategy and DE, which take turns.

    A trial converges when independent runs agree on the best point. The number of points in a
    step varies, unless `pop_size` is given. The method may improve between releases.
    """

    @property
    def _resizes(self) -> bool:
        return True

    @property
    def _eager_work(self) -> Work:
        return Work(launches=300, bytes_per_coordinate=1100)

    @property
    def _meets_equalities(self) -> bool:
        return True

    def _largest_population(self, pop_size: int, dim: int, budget: int) -> int:
        # Descents also compare every pair of minima, which about doubles their memory.
        sizes = (
            one.runs * one.first_size * (2 if one.kind is Kind.DESCENTS else 1)
            for one in phases(Job(budget, dim))
        )
        return max(pop_size, *sizes)

    def default_pop_size(self, dim: int, max_evals: int) -> int:
        return sample_size(dim, max_evals)

    def start(self, x: Tensor, cost: Tensor, step: Step) -> AutoState:
        lead = strategy.round_distribution(x[:, :1], torch.full_like(x[:, :1, :1], _RESUMED_SIGMA))
        return AutoState(Population(x, cost), Findings(evidence.new_tally(x, cost, step), lead))

    def ask(self, state: AutoState, step: Step) -> tuple[Tensor, AutoState]:
        points, running = state.search.ask(state.running, step)
        return points, AutoState(running, state.findings)

    def tell(self, state: AutoState, points: Tensor, cost: Tensor, step: Step) -> AutoState:
        return AutoState(state.search.tell(state.running, points, cost, step), state.findings)

    def adopt(self, state: AutoState, chosen: Tensor, points: Tensor, cost: Tensor) -> AutoState:
        return AutoState(state.search.adopt(state.running, chosen, points, cost), state.findings)

    def _review_is_due(self, state: AutoState, clock: Clock) -> bool:
        if clock.nit % _REVIEW_EVERY or not state.search.reviewed:
            return False
        _, size, dim = state.x.shape
        slowness = math.ceil(dim * state.running.log.votes.shape[1] / size)
        return clock.nit % (_REVIEW_EVERY * slowness) == 0

    def _review(self, state: AutoState, step: Step) -> AutoState:
        return AutoState(*state.search.review(state.running, state.findings, step))

    def _converged(self, state: AutoState, step: Step) -> Tensor:
        caution = _CAUTION_IN_FEW_DIMENSIONS if state.x.shape[2] <= 3 else 1
        convinced = evidence.convinced(state.search.findings(*state).tally, step, caution)
        return (
            convinced > overtaken(state.running)
            if type(state.running) is MemeticState
            else convinced
        )

    def _between_steps(self, state: AutoState, step: Step, clock: Clock) -> AutoState:
        _, size, dim = state.x.shape
        fixed_size, (_, excess, equalities, *_) = clock.pop_size, step.evaluation
        job = Job(
            clock.budget,
            dim,
            fixed_size if clock.size_was_given else None,
            constrained=excess is not None,
            equalities=equalities is not None,
        )
        phase = phase_at(clock.nfev, job)
        if type(state.running) is Population or clock.nfev - size < phase.start:
            return _handed_over(state, phase, step)
        running = state.search.between_steps(state.running, phase, step, clock)
        return state if running is state.running else AutoState(running, state.findings)

    def _forms(self, state: AutoState, step: Step) -> Iterator[AutoState]:
        small = Phase(Kind.NEAR, 0, 1, 1, 4, 4)
        for search in _SEARCHES.values():
            with contextlib.suppress(ValueError):  # Descents refuse a D at which they never run.
                yield state._replace(running=search.begin(small, *state, step))


def _handed_over(state: AutoState, phase: Phase, step: Step) -> AutoState:
    findings, kind = state.search.end(state.running, state.findings, step), _STATES[phase.kind]
    if kind is EvolutionState and type(state.running) is not Population:
        kind = Population
    return AutoState(_SEARCHES[kind].begin(phase, state.running, findings, step), findings)
