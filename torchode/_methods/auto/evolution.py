"""The DE of `auto`, and the uniform sample that it starts from."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods import evidence
from torchode._methods.auto import referee
from torchode._methods.auto.referee import Log
from torchode._methods.auto.search import Findings, Search, anywhere
from torchode._methods.auto.timetable import Phase
from torchode._methods.base import Method, Population, State
from torchode._methods.relaxed import Relaxed, RelaxedState
from torchode._methods.shade import SHADE
from torchode._operators.population import extent
from torchode._step import Clock, Step

_HORIZON = 1000


@dataclass(frozen=True, repr=False)
class _RankedSHADE(SHADE):
    """SHADE with a short memory, for which all successes count alike. It shrinks to `pop_size`."""

    _CELLS = 6

    def _elite_size(self, size: int, step: Step) -> Tensor | int:
        return torch.sym_max(2, (15 * size + 50) // 100)

    def _weights(self, parent_cost: Tensor, cost: Tensor) -> Tensor:
        return (cost < parent_cost).to(cost.dtype)

    def _between_steps(self, state: State, step: Step, clock: Clock) -> State:
        return self._keep_fittest(state, clock.pop_size)


_PLAIN = _RankedSHADE()
_RELAXED = Relaxed(_PLAIN)


class Sampling(Search):
    """One step of uniform points. The first population is such a step too."""

    def begin(self, phase: Phase, last: State, findings: Findings, step: Step) -> Population:
        x = anywhere(phase.first_size, step)
        return Population(x, torch.full_like(x[..., 0], torch.inf))

    def ask(self, state: Population, step: Step) -> tuple[Tensor, Population]:
        return state.x, state

    def tell(self, state: Population, points: Tensor, cost: Tensor, step: Step) -> Population:
        return Population(points, cost)


class EvolutionState(NamedTuple):
    de: State
    log: Log

    @property
    def x(self) -> Tensor:
        return self.de.x

    @property
    def cost(self) -> Tensor:
        return self.de.cost

    @property
    def method(self) -> Method:
        return _RELAXED if isinstance(self.de, RelaxedState) else _PLAIN

    @property
    def strict(self) -> Tensor | bool:
        """Whether its costs are the true ones: (trials, 1)."""
        return self.de.tolerance == 0 if isinstance(self.de, RelaxedState) else True


class Evolution(Search):
    reviewed = True

    def begin(self, phase: Phase, last: State, findings: Findings, step: Step) -> EvolutionState:
        method = _PLAIN if step.evaluation.equalities is None else _RELAXED
        log = referee.new_log(last.cost[:, :1], evidence.POPULATION_VOTES, _HORIZON)
        return EvolutionState(method.start(last.x, last.cost, step), log)

    def ask(self, state: EvolutionState, step: Step) -> tuple[Tensor, EvolutionState]:
        points, de = state.method.ask(state.de, step)
        return points, state._replace(de=de)

    def tell(self, state: State, points: Tensor, cost: Tensor, step: Step) -> EvolutionState:
        return state._replace(de=state.method.tell(state.de, points, cost, step))

    def adopt(self, state: State, chosen: Tensor, points: Tensor, cost: Tensor) -> EvolutionState:
        return state._replace(de=state.method.adopt(state.de, chosen, points, cost))

    def between_steps(self, state: State, phase: Phase, step: Step, clock: Clock) -> EvolutionState:
        size = phase.size_at(clock.nfev)
        de = state.method._between_steps(state.de, step, clock._replace(pop_size=size))
        return state if de is state.de else state._replace(de=de)

    def review(
        self, state: EvolutionState, findings: Findings, step: Step
    ) -> tuple[EvolutionState, Findings]:
        """A new run has random parents that are never evaluated: their children replace them."""
        low, high = extent(state.x)
        cost = state.cost.where(state.cost.isfinite() & state.strict, torch.inf)
        look = referee.look_at(state.x, cost, (high - low) / 4, step)
        log = referee.restarted(state.log, look.median == torch.inf)
        over, endings, log = referee.review(look, log, findings.tally, step)
        unknown = torch.full_like(cost, torch.inf)
        state = self.adopt(state, over.expand_as(cost), anywhere(cost.shape[1], step), unknown)
        tally = evidence.count(findings.tally, endings, step)
        return state._replace(log=referee.restarted(log, over)), findings._replace(tally=tally)

    def end(self, state: EvolutionState, findings: Findings, step: Step) -> Findings:
        cost = state.cost.where(state.cost.isfinite() & state.strict, torch.inf)
        return super().end(Population(state.x, cost), findings, step)
