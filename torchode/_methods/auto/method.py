"""`auto` itself: stepping the search whose turn it is, and restarting its runs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods.auto import referee, scan, strategy
from torchode._methods.auto.referee import Rules, Run, Tally
from torchode._methods.auto.strategy import Distribution, StrategyState
from torchode._methods.auto.timetable import Kind, Phase, _phases, phase_at, scout_size
from torchode._methods.base import Method, Population, State, Work
from torchode._methods.shade import SHADE, SHADEState
from torchode._operators.population import between, extent, fittest
from torchode._step import Clock, Step
from torchode._tree import where_trials

_REVIEW_EVERY = 8  # Steps; a multiple of it if the population is small for its D.
_USUAL_SIGMA = 0.2
_OPPOSITE_SIGMA = 0.02
_SCAN_ACCURACY = 0.003
# The range of a run's first step size, as shares of the box.
_SIGMAS = {
    Kind.SCOUT: (0.15, 0.3),
    Kind.WIDE: (_USUAL_SIGMA, _USUAL_SIGMA),
    Kind.NEAR: (0.003, 0.1),
}
# Runs that start from the best point are not independent of it, so they have little say.
_RULES = {
    Kind.SCOUT: Rules(votes=1, horizon=6, radius=3e-2, refines=True),
    Kind.DE: Rules(votes=2, horizon=100, radius=3e-2, refines=False),
    Kind.SCAN: Rules(votes=0, horizon=0, radius=0, refines=True),
    Kind.WIDE: Rules(votes=2, horizon=100, radius=1e-3, refines=False),
    Kind.NEAR: Rules(votes=0.25, horizon=100, radius=1e-4, refines=True),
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
    """The searches that are not running have a population of size 0."""

    es: StrategyState
    de: SHADEState
    scan: Population
    run: Run
    tally: Tally

    @property
    def running(self) -> State:
        return self.es if self.es.x.shape[1] else self.de if self.de.x.shape[1] else self.scan

    @property
    def x(self) -> Tensor:
        return self.running.x

    @property
    def cost(self) -> Tensor:
        return self.running.cost


@dataclass(frozen=True)
class Auto(Method):
    """The best general choice: restarts of an evolution strategy and of DE, taking turns.

    A trial converges when independent runs agree on the best point. The number of points in a
    step varies, unless `pop_size` is given. The method may improve between releases.
    """

    @property
    def _resizes(self) -> bool:
        return True

    @property
    def _eager_work(self) -> Work:
        return Work(launches=250, bytes_per_coordinate=1100)

    def _largest_population(self, pop_size: int, dim: int, budget: int) -> int:
        return max(pop_size, *(phase.first_size for phase in _phases(budget, dim, None)))

    def default_pop_size(self, dim: int, max_evals: int) -> int:
        return min(2 * scout_size(dim) + 1, max_evals)

    def start(self, x: Tensor, cost: Tensor, step: Step) -> AutoState:
        # In many dimensions, a wide first distribution holds nothing as good as its mean.
        sigma = torch.full_like(x[:, :1, :1], min(_USUAL_SIGMA, 0.6 / math.sqrt(x.shape[-1])))
        first = strategy.round_distribution(fittest(x, cost), sigma)
        idle = _idle(referee.new_tally(first, cost), step)
        return idle._replace(es=strategy.start(first, x.shape[1]))

    def ask(self, state: AutoState, step: Step) -> tuple[Tensor, AutoState]:
        if isinstance(state.running, StrategyState):
            points, es = strategy.ask(state.es, step)
            return points, state._replace(es=es)
        if isinstance(state.running, SHADEState):
            points, de = _DE.ask(state.de, step)
            return points, state._replace(de=de)
        return scan.ask(state.scan, step), state

    def tell(self, state: AutoState, points: Tensor, cost: Tensor, step: Step) -> AutoState:
        if isinstance(state.running, StrategyState):
            return state._replace(es=strategy.tell(state.es, points, cost, step))
        if isinstance(state.running, SHADEState):
            return state._replace(de=_DE.tell(state.de, points, cost, step))
        return state._replace(scan=scan.tell(state.scan, points, cost))

    def adopt(self, state: AutoState, chosen: Tensor, points: Tensor, cost: Tensor) -> AutoState:
        """Only DE has individuals that last, and so that others could replace."""
        if isinstance(state.running, SHADEState):
            return state._replace(de=_DE.adopt(state.de, chosen, points, cost))
        return state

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
        if phase.kind is Kind.SCAN or clock.nit % (_REVIEW_EVERY * math.ceil(dim / size)):
            return state
        over, state = _reviewed(state, phase, step, interrupted=False)
        return _restarted(over, phase, _resized(state, phase.size_at(clock.nfev)), step)


def _reviewed(
    state: AutoState, phase: Phase, step: Step, *, interrupted: bool
) -> tuple[Tensor, AutoState]:
    """Which runs are over, and the state with the referee's new records."""
    if isinstance(state.running, StrategyState):
        distribution = state.es.distribution
        reach = strategy.deviation(distribution, step)
    else:
        low, high = extent(state.x)
        width = step.upper - step.lower
        reach = _SCAN_ACCURACY * width if phase.kind is Kind.SCAN else (high - low) / 4
        sigma = (reach / width).nan_to_num(0.0).mean(-1, keepdim=True)
        distribution = strategy.round_distribution(low, sigma)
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
    if isinstance(state.running, SHADEState):
        return state._replace(de=_DE._keep_fittest(state.de, size))
    return state._replace(es=strategy.start(state.es.distribution, size))


def _idle(tally: Tally, step: Step) -> AutoState:
    """A state in which no search runs."""
    best = tally.best
    return AutoState(
        es=strategy.start(best.found_by, 0),
        de=_new_de(0, step),
        scan=scan.start(best.found_by.mean, best.cost, 0),
        run=referee.new_run(best.cost),
        tally=tally,
    )


def _begin(phase: Phase, state: AutoState, step: Step) -> AutoState:
    """Start a phase. If the best run so far was cut short, the strategy takes it up again."""
    tally, size, idle = state.tally, phase.first_size, _idle(state.tally, step)
    if phase.kind is Kind.DE:
        return idle._replace(de=_new_de(size, step))
    if phase.kind is Kind.SCAN:
        return idle._replace(scan=scan.start(tally.best.found_by.mean, tally.best.cost, size))
    resume = ~tally.best.settled
    if phase.kind is Kind.WIDE:  # Its one run is too dear, unless no run has ever finished.
        resume = resume & (tally.agreed + tally.differed == 0)
    distribution = where_trials(resume, tally.best.found_by, _new_distribution(phase, state, step))
    return idle._replace(es=strategy.start(distribution, size))


def _restarted(over: Tensor, phase: Phase, state: AutoState, step: Step) -> AutoState:
    """Give the trials that `over` marks a new run."""
    fresh = state._replace(run=referee.new_run(state.tally.agreed))
    if phase.kind is Kind.DE:
        fresh = fresh._replace(de=_new_de(state.x.shape[1], step))
    else:
        distribution = _new_distribution(phase, state, step)
        fresh = fresh._replace(es=state.es._replace(distribution=distribution))
    return where_trials(over, fresh, state)


def _anywhere(size: int, step: Step) -> Tensor:
    share = step.random.uniform("restart", size, step.lower.shape[-1])
    return between(step.lower, step.upper, share)


def _new_de(size: int, step: Step) -> SHADEState:
    """Random parents that are never evaluated: their first children replace them."""
    x = _anywhere(size, step)
    return _DE.start(x, x.new_full(x.shape[:2], torch.inf), step)


def _new_distribution(phase: Phase, state: AutoState, step: Step) -> Distribution:
    least, most = _SIGMAS[phase.kind]
    if phase.kind is Kind.SCOUT:  # In more dimensions, only a narrower run stays where it starts.
        least *= min(max((4 / state.x.shape[-1]) ** 2, 0.07), 1)
    sigma = least * (math.log(most / least) * step.random.uniform("restart sigma")).exp()
    if phase.kind is Kind.WIDE:
        return strategy.round_distribution(_anywhere(1, step), sigma)
    best = state.tally.best.found_by
    if phase.kind is Kind.SCOUT:
        # If the last run set a record on a bound, try the opposite bound: it may be an angle's.
        blocked = referee.on_bound(best.mean, step)
        opposite = torch.where(blocked, step.lower + step.upper - best.mean, best.mean)
        mirror = blocked.flatten(1).any(1) & (state.cost.amin(1) <= state.tally.best.cost)
        start = opposite, torch.full_like(sigma, _OPPOSITE_SIGMA)
        return strategy.round_distribution(
            *where_trials(mirror, start, (_anywhere(1, step), sigma))
        )
    fresh = strategy.round_distribution(best.mean, sigma)
    # The shape that was learnt there may suit the neighbouring minima too, or only that one.
    inherits = step.random.chance("restart shape", 0.5)
    return fresh._replace(shape=torch.where(inherits, best.shape, fresh.shape))
