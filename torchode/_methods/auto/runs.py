"""Runs of CMA-ES side by side, each of which restarts by itself."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._methods import evidence, termination
from torchode._methods.auto.search import Findings, Search
from torchode._methods.auto.stage import Kind, Stage
from torchode._methods.base import Population
from torchode._methods.cmaes import strategy
from torchode._methods.cmaes.strategy import Distribution, StrategyState
from torchode._methods.evidence import STRATEGY_VOTES
from torchode._methods.termination import Trend
from torchode._operators.population import anywhere
from torchode._step import Clock, Step
from torchode._tree import map_tensors, where_rows

_MOST_CORRELATED = 100  # Tuned. Above this D, correlations take too long to learn.
_OPTIONS = {"mirrored": True, "accelerated": True}


class _Rules(NamedTuple):
    """All are tuned."""

    near: bool  # It starts from the best point, and not from anywhere.
    least_sigma: float  # A run's first step size lies between these shares of the box.
    most_sigma: float
    votes: float  # One that starts near the best point owes something to it, so it has less say.
    horizon: float = 100  # Reviews in which to catch up. Fewer give up more runs that start slowly.


_RULES = {
    # Its step size is a share of the climb's last length, and not of the box.
    Kind.REFINE: _Rules(near=True, least_sigma=1, most_sigma=1, votes=0.1),
    Kind.BROAD: _Rules(near=True, least_sigma=0.15, most_sigma=0.15, votes=STRATEGY_VOTES),
    Kind.SCOUTS: _Rules(
        near=False, least_sigma=0.05, most_sigma=0.3, votes=STRATEGY_VOTES, horizon=10
    ),
    Kind.WIDE: _Rules(near=False, least_sigma=0.2, most_sigma=0.2, votes=STRATEGY_VOTES),
    Kind.NEAR: _Rules(near=True, least_sigma=0.002, most_sigma=0.07, votes=0.1),
}


class Starts(NamedTuple):
    """How new runs start. Each is (trials, 1, 1)."""

    least_sigma: Tensor
    log_range: Tensor  # Of the first step size.
    near: Tensor  # From the best point, and not from anywhere.


class RunsState(NamedTuple):
    strategy: StrategyState
    trend: Trend
    starts: Starts
    ended: Tensor  # (trials,): the number of runs

    @property
    def x(self) -> Tensor:
        return self.strategy.x

    @property
    def cost(self) -> Tensor:
        return self.strategy.cost


def isotropic(mean: Tensor, sigma: Tensor) -> Distribution:
    """It learns the coordinates' scales first, for a fifteenth of the time correlations take."""
    dim = mean.shape[2]
    return strategy.isotropic(mean, sigma, full=dim <= _MOST_CORRELATED, delay=2 * dim * dim)


class Runs(Search):
    reviewed = True

    def begin(self, stage: Stage, sample: Population, findings: Findings, step: Step) -> RunsState:
        rules, like = _RULES[stage.kind], step.lower[..., :1]
        unit = findings.length if stage.kind is Kind.REFINE else torch.ones_like(like)
        starts = Starts(
            unit * rules.least_sigma,
            torch.full_like(like, math.log(rules.most_sigma / rules.least_sigma)),
            torch.full_like(like, rules.near, dtype=torch.bool),
        )
        fresh = _new_runs(starts, stage.runs, findings, step)
        trend = termination.new_trend(fresh.sigma[..., 0, 0], rules.votes, rules.horizon)
        ended = torch.zeros_like(like[:, 0, 0])
        return RunsState(strategy.start(fresh, stage.size, **_OPTIONS), trend, starts, ended)

    def ask(self, state: RunsState, step: Step) -> tuple[Tensor, RunsState]:
        points, asked = strategy.ask(state.strategy, step)
        return points, state._replace(strategy=asked)

    def tell(self, state: RunsState, points: Tensor, cost: Tensor, step: Step) -> RunsState:
        return state._replace(strategy=strategy.tell(state.strategy, points, cost, step))

    def between_steps(self, state: RunsState, stage: Stage, step: Step, clock: Clock) -> RunsState:
        size = stage.size_at(clock.nit)
        if size * stage.runs == state.x.shape[1]:
            return state
        smaller = strategy.start(state.strategy.distribution, size, **_OPTIONS)
        return state._replace(strategy=smaller)

    def review(
        self, state: RunsState, findings: Findings, step: Step
    ) -> tuple[RunsState, Findings]:
        old, incumbent = state.strategy.distribution, findings.incumbent
        deviation = strategy.deviation(old, step).squeeze(2)
        runs = termination.statistics_of(state.x, state.cost, deviation, step)
        over, endings, trend = termination.review(runs, state.trend, incumbent, step)
        findings = findings._replace(
            incumbent=evidence.count(incumbent, endings, step),
            lead=_new_lead(old, runs.least, findings),
        )
        fresh = _new_runs(state.starts, over.shape[1], findings, step)
        return RunsState(
            state.strategy._replace(distribution=where_rows(over, fresh, old)),
            termination.restarted(trend, over),
            state.starts,
            state.ended + over.sum(1),
        ), findings

    def runs_ended(self, state: RunsState) -> Tensor:
        return state.ended


def _new_lead(runs: Distribution, cost: Tensor, findings: Findings) -> Distribution:
    """That of the runs which has the least `cost` (trials, runs), if it beats the incumbent."""
    least, index = cost.min(1, keepdim=True)
    best = map_tensors(
        lambda part: part.gather(1, index[..., None, None].expand_as(part[:, :1])), runs
    )
    return where_rows(least < findings.incumbent.cost, best, findings.lead)


def _new_runs(starts: Starts, count: int, findings: Findings, step: Step) -> Distribution:
    share = step.random.uniform("restart sigma", count)
    mean = torch.where(starts.near, findings.best.x, anywhere(count, step))
    fresh = isotropic(mean, starts.least_sigma * (starts.log_range * share).exp())
    # The covariance that was learnt there may suit the neighbouring minima too, or only that one.
    inherits = (starts.near & step.random.chance("restart shape", 0.5, count)).unsqueeze(3)
    return fresh._replace(root=torch.where(inherits, findings.lead.root, fresh.root))
