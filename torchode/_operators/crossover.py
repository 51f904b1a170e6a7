"""DE's crossovers. Parents and mutants are (trials, Np, D); CR is (trials, 1 or Np, 1)."""

import torch
from torch import Tensor

from torchode._random import Stream


def binomial(parent: Tensor, mutant: Tensor, CR: Tensor, random: Stream) -> Tensor:
    """Each coordinate comes from the mutant with probability CR, and one of them always does."""
    _, size, dim = parent.shape
    return torch.where(random.chance_but_one("crossover", CR, size, dim), mutant, parent)


def exponential(parent: Tensor, mutant: Tensor, CR: Tensor, random: Stream) -> Tensor:
    """A run of coordinates, which wraps around and goes on with probability CR, is the mutant's."""
    _, size, dim = parent.shape
    distance = torch.arange(dim, device=parent.device) - random.integers("forced", dim, size)
    distance = torch.where(distance < 0, distance + dim, distance)
    # The run covers distance k with probability CR**k: one draw settles its length.
    covered = random.uniform("crossover", size).log() < distance * CR.log()
    return torch.where(covered | (distance == 0), mutant, parent)


CROSSOVERS = {"bin": binomial, "exp": exponential}
