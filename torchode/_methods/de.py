"""Differential evolution (Storn and Price 1997), as Rahnamayan et al. (2008) run it."""

import re
from dataclasses import dataclass

from torch import Tensor

from torchode._messages import unknown_name
from torchode._methods.base import Method, State
from torchode._methods.settings import PerTrial, as_bound, one_of, per_trial
from torchode._operators.breeding import breed
from torchode._operators.crossover import CROSSOVERS
from torchode._operators.mutation import MUTATIONS
from torchode._operators.repair import REPAIRS
from torchode._step import Step

_STRATEGIES = {
    f"{mutation}/{crossover}": (MUTATIONS[mutation], CROSSOVERS[crossover])
    for mutation in MUTATIONS
    for crossover in CROSSOVERS
}


def _find_strategy(name: str) -> str:
    """Accept the usual spellings: "rand/1/bin", "DE/rand/1/bin" and SciPy's "rand1bin"."""

    def letters(text: str) -> str:
        return re.sub(r"^de|[-/_ ]", "", text.lower()).replace("tobest1", "tobest")

    for strategy in _STRATEGIES:
        if letters(strategy) == letters(str(name)):
            return strategy
    raise unknown_name("strategy", name, _STRATEGIES)


@dataclass(frozen=True, repr=False)
class DE(Method):
    """Classic generational DE: the baseline of every comparison.

    Args:
        strategy: a mutation (rand/1, rand/2, best/1, best/2 or current-to-best/1) and a
            crossover (bin or exp), joined by a slash.
        F: the weight of the difference, or one for each trial.
        CR: the crossover rate, or one for each trial.
        repair: what happens to a coordinate outside the box: clip, redraw, reflect or midpoint.
    """

    strategy: str = "rand/1/bin"
    F: PerTrial = per_trial(0.5, 0, 2)
    CR: PerTrial = per_trial(0.9, 0, 1)
    repair: str = one_of("clip", REPAIRS)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "strategy", _find_strategy(self.strategy))

    @property
    def min_pop_size(self) -> int:
        mutation, _ = _STRATEGIES[self.strategy]
        return mutation.donors + 1

    def ask(self, state: State, step: Step) -> tuple[Tensor, State]:
        mutation, crossover = _STRATEGIES[self.strategy]
        F, CR = as_bound(self.F, state.x), as_bound(self.CR, state.x)
        candidate = breed(state.x, state.cost, mutation, F, CR, step.random, crossover)
        return REPAIRS[self.repair](candidate, state.x, step), state
