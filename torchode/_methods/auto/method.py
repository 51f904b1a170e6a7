"""`auto` itself: stepping the search whose turn it is, and restarting its runs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods.auto import referee, strategy
from torchode._methods.auto.referee import Rules, Run, Tally
from torchode._methods.auto.strategy import Distribution, StrategyState
from torchode._methods.auto.timetable import Kind, Phase, phase_at, scout_size
from torchode._methods.base import Method
from torchode._methods.shade import SHADE, SHADEState
from torchode._operators.population import between, extent, fittest
from torchode._step import Clock, Step
from torchode._tree import where_trials

_REVIEW_EVERY = 8  # Steps; a multiple of it if the population is small for its D.
_USUAL_SIGMA = 0.2
# The range of a run's first step size, as shares of the box.
_SIGMAS = {
    Kind.SCOUT: (0.02, 0.3),
    Kind.WIDE: (_USUAL_SIGMA, _USUAL_SIGMA),
    Kind.NEAR: (0.003, 0.1),
}
_RULES = {
    Kind.SCOUT: Rules(votes=1, promise=0.1, thorough=False),
    Kind.DE: Rules(votes=2, promise=0.01, thorough=True),
    Kind.WIDE: Rules(votes=2, promise=0.01, thorough=True),
    Kind.NEAR: Rules(votes=0, promise=0.01, thorough=False),  # Its runs are not independent.
}


@dataclass(frozen=True)
class _RankedSHADE(SHADE):
    """SHADE with a short memory, for which all successes count alike."""

    _CELLS = 6

    def _elite_size(self, size: int, step: Step) -> Tensor | int:
        return torch.sym_max(2, (15 * size + 50) // 100)

    def _weights(self, parent_cost: Tensor, cost: Tensor) -> Tensor:
        return (cost < parent_cost).to(cost.dtype)


_DE = _RankedSHADE()


class AutoState(NamedTuple):
    """The search that is not running has a population of size 0."""

    de: SHADEState
    es: StrategyState
    run: Run
    tally: Tally

    @property
    def runs_de(self) -> bool:
        return self.de.x.shape[1] > 0

    @property
    def x(self) -> Tensor:
        return self.de.x if self.runs_de else self.es.x

    @property
    def cost(self) -> Tensor:
        return self.de.cost if self.runs_de else self.es.cost


@dataclass(frozen=True)
class Auto(Method):
    """The best general choice: restarts of an evolution strategy and of DE, taking turns.

    A trial converges when independent runs agree on the best point. The number of points in a
    step varies, unless `pop_size` is given. The method may improve between releases.
    """

    @property
    def _resizes(self) -> bool:
        return True

    def default_pop_size(self, dim: int, max_evals: int) -> int:
        return min(2 * scout_size(dim) + 1, max_evals)

    def start(self, x: Tensor, cost: Tensor, step: Step) -> AutoState:
        sigma = torch.full_like(x[:, :1, :1], _USUAL_SIGMA)
        first = strategy.round_distribution(fittest(x, cost), sigma)
        tally = referee.new_tally(first, cost)
        es = strategy.start(first, x.shape[1])
        return AutoState(_new_de(0, step), es, referee.new_run(cost[:, 0]), tally)

    def ask(self, state: AutoState, step: Step) -> tuple[Tensor, AutoState]:
        if state.runs_de:
            points, de = _DE.ask(state.de, step)
            return points, state._replace(de=de)
        points, es = strategy.ask(state.es, step)
        return points, state._replace(es=es)

    def tell(self, state: AutoState, points: Tensor, cost: Tensor, step: Step) -> AutoState:
        if state.runs_de:
            return state._replace(de=_DE.tell(state.de, points, cost, step))
        return state._replace(es=strategy.tell(state.es, points, cost, step))

    def adopt(self, state: AutoState, chosen: Tensor, points: Tensor, cost: Tensor) -> AutoState:
        if state.runs_de:
            return state._replace(de=_DE.adopt(state.de, chosen, points, cost))
        return state._replace(es=super().adopt(state.es, chosen, points, cost))

    def _converged(self, state: AutoState, step: Step) -> Tensor:
        return referee.convinced(state.tally, step)

    def _between_steps(self, state: AutoState, step: Step, clock: Clock) -> AutoState:
        _, size, dim = state.x.shape
        given = clock.pop_size != max(self.default_pop_size(dim, clock.budget), self.min_pop_size)
        before, phase = (
            phase_at(nfev, clock.budget, dim, clock.pop_size if given else None)
            for nfev in (clock.nfev - size, clock.nfev)
        )
        if clock.nit == 0:
            return _resized(state, phase.size_at(clock.nfev))
        if phase != before:
            _, state = _reviewed(state, before, step, interrupted=True)
            return _begin(phase, state, step)
        if clock.nit % (_REVIEW_EVERY * math.ceil(dim / size)):
            return state
        over, state = _reviewed(state, phase, step, interrupted=False)
        return _restarted(over, phase, _resized(state, phase.size_at(clock.nfev)), step)


def _reviewed(
    state: AutoState, phase: Phase, step: Step, *, interrupted: bool
) -> tuple[Tensor, AutoState]:
    """Which runs are over, and the state with the referee's new records."""
    if state.runs_de:
        low, high = extent(state.x)
        reach = (high - low) / 4
        sigma = (reach / (step.upper - step.lower)).nan_to_num(0.0).mean(-1, keepdim=True)
        distribution = strategy.round_distribution(low, sigma)
    else:
        distribution = state.es.distribution
        reach = strategy.deviation(distribution, step)
    over, run, tally = referee.review(
        state.x,
        state.cost,
        distribution,
        reach,
        state.run,
        state.tally,
        _RULES[phase.kind],
        interrupted,
        step,
    )
    return over, state._replace(run=run, tally=tally)


def _resized(state: AutoState, size: int) -> AutoState:
    if size == state.x.shape[1]:
        return state
    if state.runs_de:
        return state._replace(de=_DE._keep_fittest(state.de, size))
    return state._replace(es=strategy.start(state.es.distribution, size))


def _begin(phase: Phase, state: AutoState, step: Step) -> AutoState:
    """Start a phase. If the best run so far was cut short, the strategy takes it up again."""
    tally, run = state.tally, referee.new_run(state.tally.agreed)
    if phase.kind is Kind.DE:
        idle = strategy.start(state.es.distribution, 0)
        return AutoState(_new_de(phase.first_size, step), idle, run, tally)
    resume = ~tally.best.settled
    if phase.kind is Kind.WIDE:  # Its one run is too dear, unless no run has ever finished.
        resume = resume & (tally.agreed + tally.differed == 0)
    distribution = where_trials(resume, tally.best.found_by, _new_distribution(phase, tally, step))
    return AutoState(_new_de(0, step), strategy.start(distribution, phase.first_size), run, tally)


def _restarted(over: Tensor, phase: Phase, state: AutoState, step: Step) -> AutoState:
    """Give the trials that `over` marks a new run."""
    fresh = state._replace(run=referee.new_run(state.tally.agreed))
    if state.runs_de:
        fresh = fresh._replace(de=_new_de(state.x.shape[1], step))
    else:
        distribution = _new_distribution(phase, state.tally, step)
        fresh = fresh._replace(es=state.es._replace(distribution=distribution))
    return where_trials(over, fresh, state)


def _anywhere(size: int, step: Step) -> Tensor:
    share = step.random.uniform("restart", size, step.lower.shape[-1])
    return between(step.lower, step.upper, share)


def _new_de(size: int, step: Step) -> SHADEState:
    """Random parents that are never evaluated: their first children replace them."""
    x = _anywhere(size, step)
    return _DE.start(x, x.new_full(x.shape[:2], torch.inf), step)


def _new_distribution(phase: Phase, tally: Tally, step: Step) -> Distribution:
    least, most = _SIGMAS[phase.kind]
    sigma = least * (math.log(most / least) * step.random.uniform("restart sigma")).exp()
    if phase.kind is not Kind.NEAR:
        return strategy.round_distribution(_anywhere(1, step), sigma)
    best = tally.best.found_by
    fresh = strategy.round_distribution(best.mean, sigma)
    # The shape that was learnt there may suit the neighbouring minima too, or only that one.
    inherits = step.random.chance("restart shape", 0.5)
    return fresh._replace(shape=torch.where(inherits, best.shape, fresh.shape))
