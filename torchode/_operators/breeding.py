"""A mutation and then a crossover: DE's candidates (trials, Np, D), before any repair."""

from collections.abc import Callable

from torch import Tensor

from torchode._backends.kernels.switch import with_kernel
from torchode._operators.crossover import binomial
from torchode._operators.mutation import Mutation, mutate
from torchode._random import Stream


def breed(
    x: Tensor,
    cost: Tensor,
    mutation: Mutation,
    F: Tensor,
    CR: Tensor,
    random: Stream,
    crossover: Callable[..., Tensor] = binomial,
) -> Tensor:
    """F and CR are (trials, 1 or Np, 1)."""
    if crossover is binomial:
        return breed_binomially(x, cost, mutation, F, CR, random)
    return crossover(x, mutate(x, cost, mutation, F, random), CR, random)


@with_kernel
def breed_binomially(
    x: Tensor, cost: Tensor, mutation: Mutation, F: Tensor, CR: Tensor, random: Stream
) -> Tensor:
    """The usual case, which one kernel does in one pass."""
    return binomial(x, mutate(x, cost, mutation, F, random), CR, random)
