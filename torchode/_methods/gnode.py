"""Ao and Chi (2012), "Differential evolution using opposite point for global numerical
optimization".
"""

from dataclasses import dataclass

from torch import Tensor

from torchode._methods.base import Method, State
from torchode._methods.opposition import Opposition
from torchode._methods.settings import PerTrial, one_of, per_trial
from torchode._operators.breeding import breed
from torchode._operators.mutation import MUTATIONS, Mutation, current_to_best_1
from torchode._operators.repair import reflect_some
from torchode._step import Step
from torchode._tree import choose

# The share of individuals that take rand/1. The others take current-to-best/1.
_SHARE_OF_RAND = {"both": 0.5, "rand/1": 1.0, "current-to-best/1": 0.0}
# It takes the same difference as rand/1 would.
_TO_BEST = Mutation(lambda x, cost, F, a, b, c: current_to_best_1(x, cost, F, b, c), 3, "x*xbc")


@dataclass(frozen=True, repr=False)
class GNODE(Method):
    """DE with two mutations, and a random crossover rate that falls to 0 over the budget.

    Args:
        mutation: "rand/1", "current-to-best/1", or "both" for a coin flip by each individual.
        F: the weight of the differences, or one for each trial.
    """

    mutation: str = one_of("both", _SHARE_OF_RAND)
    F: PerTrial = per_trial(0.5, 0, 2)

    def ask(self, state: State, step: Step) -> tuple[Tensor, State]:
        x, random, t = state.x, step.random, step.progress
        _, size, dim = x.shape
        CR = random.uniform("CR", size) * (1 - t * t * t)  # Equation 12.
        candidate = choose(  # Equation 13.
            breed(x, state.cost, MUTATIONS["rand/1"], self.F, CR, random),
            breed(x, state.cost, _TO_BEST, self.F, CR, random),
            random.chance("mutation", _SHARE_OF_RAND[self.mutation], size).squeeze(-1),
        )
        # Equation 15. Its first branch stays outside the box, and so ends on the bound as well.
        reflected = random.chance("reflect", 1 / 3, size, dim)
        return reflect_some(candidate, reflected, step), state

    def tell(self, state: State, points: Tensor, cost: Tensor, step: Step) -> State:
        return self.adopt(state, cost < state.cost, points, cost)  # Equation 10.


class GNO2DE(Opposition):
    """GNODE with a mirror image in the box after every generation.

    That pays only if the optimum lies at the centre of the box. The arguments are `GNODE`'s.
    """

    def __init__(self, mutation: str = "both", F: PerTrial = 0.5) -> None:
        super().__init__(GNODE(mutation, F), jump_rate=1.0, interval="box")
