"""Runs of the evolution strategy side by side, each of which restarts by itself."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods import evidence
from torchode._methods.auto import referee, strategy
from torchode._methods.auto.referee import Log
from torchode._methods.auto.search import Findings, Search, anywhere
from torchode._methods.auto.strategy import Distribution, StrategyState
from torchode._methods.auto.timetable import Kind, Phase
from torchode._methods.base import State
from torchode._methods.evidence import Endings
from torchode._step import Clock, Step
from torchode._tree import map_tensors


class _Rules(NamedTuple):
    votes: float
    horizon: float
    least_sigma: float  # Of a run's first step size, as a share of the box.
    most_sigma: float


# Runs that start from the best point are not independent of it, so they have little say.
_RULES = {
    Kind.SCOUTS: _Rules(4, 10, 0.05, 0.3),
    Kind.WIDE: _Rules(evidence.POPULATION_VOTES, 100, 0.2, 0.2),
    Kind.NEAR: _Rules(0.5, 100, 0.003, 0.1),
}


class Starts(NamedTuple):
    """How new runs start. Each is (trials, 1, 1)."""

    least_sigma: Tensor
    log_range: Tensor  # Of the first step size.
    near: Tensor  # From the best point, and not from anywhere.


class RunsState(NamedTuple):
    strategy: StrategyState
    log: Log
    starts: Starts

    @property
    def x(self) -> Tensor:
        return self.strategy.x

    @property
    def cost(self) -> Tensor:
        return self.strategy.cost


class Runs(Search):
    reviewed = True

    def begin(self, phase: Phase, last: State, findings: Findings, step: Step) -> RunsState:
        """If the best point is where a run was cut short, the first run takes that up again."""
        rules, tally, one = _RULES[phase.kind], findings.tally, torch.ones_like(step.lower[..., :1])
        starts = Starts(
            one * rules.least_sigma,
            one * math.log(rules.most_sigma / rules.least_sigma),
            one * (phase.kind is Kind.NEAR) > 0,
        )
        fresh = _new_runs(starts, phase.runs, findings, step)
        resumes = (tally.agreed == 0) & (torch.arange(phase.runs, device=one.device) == 0)
        if phase.kind is Kind.WIDE or (phase.start == 0 and phase.runs > 1):
            resumes = resumes & False  # Its one run is too dear for that.
        lead = findings.lead._replace(mean=tally.x.unsqueeze(2))
        state = strategy.start(_where(resumes, lead, fresh), phase.first_size)
        return RunsState(state, referee.new_log(fresh.sigma[..., 0, 0], *rules[:2]), starts)

    def ask(self, state: RunsState, step: Step) -> tuple[Tensor, RunsState]:
        points, asked = strategy.ask(state.strategy, step)
        return points, state._replace(strategy=asked)

    def tell(self, state: RunsState, points: Tensor, cost: Tensor, step: Step) -> RunsState:
        return state._replace(strategy=strategy.tell(state.strategy, points, cost, step))

    def between_steps(self, state: State, phase: Phase, step: Step, clock: Clock) -> RunsState:
        size = phase.size_at(clock.nfev)
        if size * phase.runs == state.x.shape[1]:
            return state
        return state._replace(strategy=strategy.start(state.strategy.distribution, size))

    def review(
        self, state: RunsState, findings: Findings, step: Step
    ) -> tuple[RunsState, Findings]:
        over, endings, log = referee.review(_look(state, step), state.log, findings.tally, step)
        findings = _counted(findings, endings, state.strategy.distribution, step)
        fresh = _new_runs(state.starts, over.shape[1], findings, step)
        distribution = _where(over, fresh, state.strategy.distribution)
        return state._replace(
            strategy=state.strategy._replace(distribution=distribution),
            log=referee.restarted(log, over),
        ), findings

    def end(self, state: RunsState, findings: Findings, step: Step) -> Findings:
        look = _look(state, step)
        nothing = torch.zeros_like(look.least)
        endings = Endings(look.fittest, look.least, nothing, nothing, nothing.bool())
        return _counted(findings, endings, state.strategy.distribution, step)


def _look(state: RunsState, step: Step) -> referee.Look:
    reach = strategy.deviation(state.strategy.distribution, step).squeeze(2)
    return referee.look_at(state.x, state.cost, reach, step)


def _counted(findings: Findings, endings: Endings, runs: Distribution, step: Step) -> Findings:
    least, index = endings.cost.min(1, keepdim=True)
    best = map_tensors(
        lambda part: part.gather(1, index[..., None, None].expand_as(part[:, :1])), runs
    )
    lead = _where(least < findings.tally.cost, best, findings.lead)
    return Findings(evidence.count(findings.tally, endings, step), lead)


def _new_runs(starts: Starts, count: int, findings: Findings, step: Step) -> Distribution:
    share = step.random.uniform("restart sigma", count)
    mean = torch.where(starts.near, findings.tally.x, anywhere(count, step))
    fresh = strategy.round_distribution(mean, starts.least_sigma * (starts.log_range * share).exp())
    # The shape that was learnt there may suit the neighbouring minima too, or only that one.
    inherits = (starts.near & step.random.chance("restart shape", 0.5, count)).unsqueeze(3)
    return fresh._replace(shape=torch.where(inherits, findings.lead.shape, fresh.shape))


def _where(chosen: Tensor, first: Distribution, second: Distribution) -> Distribution:
    """`first` for the runs that `chosen` (trials, runs) marks."""
    return map_tensors(lambda a, b: torch.where(chosen[..., None, None], a, b), first, second)
