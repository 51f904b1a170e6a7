"""Ao and Chi (2012), "Differential evolution using opposite point for global numerical
optimization".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchode._methods.base import Method, State
from torchode._methods.opposition import Opposition
from torchode._methods.settings import PerTrial, one_of, per_trial
from torchode._operators.crossover import binomial
from torchode._operators.mutation import current_to_best_1, draw_donors, rand_1
from torchode._operators.repair import reflect
from torchode._step import Step

# The share of individuals that take rand/1. The others take current-to-best/1.
_SHARE_OF_RAND = {"both": 0.5, "rand/1": 1.0, "current-to-best/1": 0.0}


@dataclass(frozen=True)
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
        a, b, c = draw_donors(x, 3, random)
        mutant = torch.where(  # Equation 13.
            random.chance("mutation", _SHARE_OF_RAND[self.mutation], size),
            rand_1(x, state.cost, self.F, a, b, c),
            current_to_best_1(x, state.cost, self.F, b, c),
        )
        CR = random.uniform("CR", size) * (1 - t * t * t)  # Equation 12.
        candidate = binomial(x, mutant, CR, random)
        # Equation 15. Its first branch stays outside the box, and so ends on the bound as well.
        reflected = random.chance("reflect", 1 / 3, size, dim)
        return torch.where(reflected, reflect(candidate, x, step), candidate), state

    def tell(self, state: State, points: Tensor, cost: Tensor, step: Step) -> State:
        return self.adopt(state, cost < state.cost, points, cost)  # Equation 10.


class GNO2DE(Opposition):
    """GNODE with a mirror image in the box after every generation.

    That pays only if the optimum lies at the centre of the box. The arguments are `GNODE`'s.
    """

    def __init__(self, mutation: str = "both", F: PerTrial = 0.5) -> None:
        super().__init__(GNODE(mutation, F), jump_rate=1.0, interval="box")
