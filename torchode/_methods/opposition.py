"""Opposition around any method, and the DE variants that it gives.

Rahnamayan, Tizhoosh and Salama (2008), "Opposition-based differential evolution", and
Rahnamayan et al. (2014), "Computing opposition by involving entire population".
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchode._methods.base import Method, State
from torchode._methods.de import DE
from torchode._methods.settings import PerTrial, one_of, per_trial
from torchode._operators.opposites import RULES, Rule
from torchode._operators.population import extent, take
from torchode._operators.selection import match_for_union
from torchode._step import Clock, Step
from torchode._tree import where_trials

# What the jump rate is multiplied by.
_SCHEDULES = {
    "constant": lambda step: 1,
    "falling": lambda step: 1 - step.progress,
    "rising": lambda step: step.progress,
}


class OppositionState(NamedTuple):
    base: State
    jumping: Tensor  # (trials, 1, 1): the next points are opposites
    opening: Tensor  # (trials, 1, 1): they are those of the first population

    @property
    def x(self) -> Tensor:
        return self.base.x

    @property
    def cost(self) -> Tensor:
        return self.base.cost


@dataclass(frozen=True)
class Opposition(Method):
    """Start from the fittest of a population and its opposite, and jump so again now and then.

    Args:
        base: the method that makes the other steps, or its name.
        rule: "minmax", "centroid", "quasi" or "random", or a function
            `(x, lower, upper, random) -> opposite points`.
        jump_rate: the probability of a jump after each step of `base`, or one for each trial.
        schedule: the rate is "constant", "falling" to 0 over the budget, or "rising" from 0.
        interval: a jump mirrors within the "population"'s extent, or within the fixed "box".
    """

    base: Method
    rule: str | Rule = one_of("minmax", RULES, or_function=True)
    jump_rate: PerTrial = per_trial(0.3, 0, 1)
    schedule: str = one_of("constant", _SCHEDULES)
    interval: str = one_of("population", ("population", "box"))

    def __post_init__(self) -> None:
        from torchode._methods import get_method  # The table of names includes this class.

        super().__post_init__()
        object.__setattr__(self, "base", get_method(self.base))

    @property
    def min_pop_size(self) -> int:
        return self.base.min_pop_size

    @property
    def _resizes(self) -> bool:
        return self.base._resizes

    @property
    def _compile_gain(self) -> float:
        return 1.7 * self.base._compile_gain

    def default_pop_size(self, dim: int, max_evals: int) -> int:
        return self.base.default_pop_size(dim, max_evals)

    def start(self, x: Tensor, cost: Tensor, step: Step) -> OppositionState:
        everyone = torch.ones_like(x[:, :1, :1], dtype=torch.bool)
        return OppositionState(self.base.start(x, cost, step), everyone, everyone)

    def ask(self, state: OppositionState, step: Step) -> tuple[Tensor, OppositionState]:
        lower, upper = step.lower, step.upper
        if self.interval == "population":
            lower, upper = where_trials(state.opening, (lower, upper), extent(state.x))
        rule = RULES[self.rule] if isinstance(self.rule, str) else self.rule
        opposite = rule(state.x, lower, upper, step.random)
        candidate, asked = self.base.ask(state.base, step)
        base = where_trials(state.jumping, state.base, asked)
        return torch.where(state.jumping, opposite, candidate), state._replace(base=base)

    def tell(
        self, state: OppositionState, points: Tensor, cost: Tensor, step: Step
    ) -> OppositionState:
        # Equal costs sort quickly and keep their order, so trials that do not jump get equal ones.
        resting = ~state.jumping[:, 0]
        order = match_for_union(state.cost.masked_fill(resting, 0), cost.masked_fill(resting, 0))
        points, cost = take(points, order), cost.gather(1, order)
        jumped = self.base.adopt(state.base, cost < state.cost, points, cost)
        evolved = self.base.tell(state.base, points, cost, step)
        coin = step.random.chance("jump", self.jump_rate * _SCHEDULES[self.schedule](step))
        return OppositionState(
            where_trials(state.jumping, jumped, evolved),
            jumping=coin & ~state.jumping,
            opening=torch.zeros_like(state.opening),
        )

    def adopt(self, state: State, chosen: Tensor, points: Tensor, cost: Tensor) -> State:
        return state._replace(base=self.base.adopt(state.base, chosen, points, cost))

    def _between_steps(self, state: State, step: Step, clock: Clock) -> State:
        base = self.base._between_steps(state.base, step, clock)
        return state if base is state.base else state._replace(base=base)

    def _converged(self, state: State, step: Step) -> Tensor | None:
        return self.base._converged(state.base, step)


class ODE(Opposition):
    """DE with min-max opposition. It needs fewer evaluations than DE on most smooth problems.

    The arguments are those of `DE` and `Opposition`.
    """

    _RULE: ClassVar[str] = "minmax"

    def __init__(
        self,
        strategy: str = "rand/1/bin",
        F: PerTrial = 0.5,
        CR: PerTrial = 0.9,
        repair: str = "clip",
        jump_rate: PerTrial = 0.3,
        schedule: str = "constant",
    ) -> None:
        super().__init__(DE(strategy, F, CR, repair), self._RULE, jump_rate, schedule)


class CODE(ODE):
    """DE with centroid opposition. Its lead over DE and ODE grows with the dimension."""

    _RULE = "centroid"


class RDE(ODE):
    """ODE with random points in place of the opposites: a control, not a method to choose."""

    _RULE = "random"


class QODE(ODE):
    """DE with quasi-opposition, which pulls towards the centre and so jumps rarely."""

    _RULE = "quasi"

    def __init__(
        self,
        strategy: str = "rand/1/bin",
        F: PerTrial = 0.5,
        CR: PerTrial = 0.9,
        repair: str = "clip",
        jump_rate: PerTrial = 0.05,
        schedule: str = "constant",
    ) -> None:
        super().__init__(strategy, F, CR, repair, jump_rate, schedule)
