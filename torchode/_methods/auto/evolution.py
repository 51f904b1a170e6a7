"""The DE of `auto`."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods import evidence, termination
from torchode._methods.auto.search import Findings, Search
from torchode._methods.auto.stage import Kind, Stage
from torchode._methods.base import Method, Population, State
from torchode._methods.de import DE
from torchode._methods.relaxed import Relaxed, RelaxedState
from torchode._methods.shade import SHADE, SHADEState
from torchode._methods.termination import Trend
from torchode._operators.population import extent
from torchode._step import Clock, Step
from torchode._tree import with_fields

_HORIZON = 1000  # Tuned, in reviews. DE gains slowly at first, so it is seldom given up.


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


class _Segments(DE):
    """DE/rand/1/exp with F = CR = 0.5, which changes short runs of neighbouring coordinates."""

    def ask(self, state: Population, step: Step) -> tuple[Tensor, Population]:
        half = torch.full_like(step.lower[..., :1], 0.5)
        return DE.ask(with_fields(self, {"F": half, "CR": half}), state, step)


_SEGMENTS = _Segments("rand/1/exp")
_PLAIN = _RankedSHADE()
_RELAXED = Relaxed(_PLAIN)
_METHOD_OF_STATE: dict[type, Method] = {
    Population: _SEGMENTS,
    SHADEState: _PLAIN,
    RelaxedState: _RELAXED,
}


class EvolutionState(NamedTuple):
    de: State
    trend: Trend
    ended: Tensor  # (trials,): 1 once it has

    @property
    def x(self) -> Tensor:
        return self.de.x

    @property
    def cost(self) -> Tensor:
        return self.de.cost

    @property
    def method(self) -> Method:
        return _METHOD_OF_STATE[type(self.de)]

    @property
    def strict(self) -> Tensor | bool:
        """Whether its costs are the true ones: (trials, 1)."""
        return self.de.tolerance == 0 if isinstance(self.de, RelaxedState) else True


class Evolution(Search):
    """One run, from the stage's sample."""

    reviewed = True

    def begin(
        self, stage: Stage, sample: Population, findings: Findings, step: Step
    ) -> EvolutionState:
        method: Method = _SEGMENTS if stage.kind is Kind.SEGMENTS else _PLAIN
        method = method if findings.equalities is None else _RELAXED
        trend = termination.new_trend(sample.cost[:, :1], evidence.POPULATION_VOTES, _HORIZON)
        ended = torch.zeros_like(sample.cost[:, 0])
        return EvolutionState(method.start(*sample, step), trend, ended)

    def ask(self, state: EvolutionState, step: Step) -> tuple[Tensor, EvolutionState]:
        points, de = state.method.ask(state.de, step)
        return points, state._replace(de=de)

    def tell(self, state: State, points: Tensor, cost: Tensor, step: Step) -> EvolutionState:
        return state._replace(de=state.method.tell(state.de, points, cost, step))

    def adopt(self, state: State, chosen: Tensor, points: Tensor, cost: Tensor) -> EvolutionState:
        return state._replace(de=state.method.adopt(state.de, chosen, points, cost))

    def between_steps(self, state: State, stage: Stage, step: Step, clock: Clock) -> EvolutionState:
        size = stage.size_at(clock.nit)
        de = state.method._between_steps(state.de, step, clock._replace(pop_size=size))
        return state if de is state.de else state._replace(de=de)

    def review(
        self, state: EvolutionState, findings: Findings, step: Step
    ) -> tuple[EvolutionState, Findings]:
        low, high = extent(state.x)
        cost = state.cost.where(state.cost.isfinite() & state.strict, torch.inf)
        run = termination.statistics_of(state.x, cost, (high - low) / 4, step)
        trend = termination.restarted(state.trend, run.median == torch.inf)
        over, endings, trend = termination.review(run, trend, findings.incumbent, step)
        incumbent = evidence.count(findings.incumbent, endings, step)
        state = EvolutionState(state.de, trend, state.ended + over.squeeze(1))
        return state, findings._replace(incumbent=incumbent)

    def runs_ended(self, state: EvolutionState) -> Tensor:
        return state.ended
