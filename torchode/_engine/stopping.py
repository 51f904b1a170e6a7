"""Telling, every few steps, which trials have converged or failed."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._operators.population import spread
from torchode._step import Box, Step

STAGE_OVER = -1  # A status of the engine's own: the trial waits for its next stage.
_LEVEL_CHECKS = 4
_NEARLY = 0.99  # Of the way to a limit. A repair by the midpoint never quite gets there.
_FAIL_AFTER_EVALS = 5000
_FAIL_AFTER_STEPS = 16


class Watch(NamedTuple):
    """What tells the level floor of a basin from a plateau that a search starts on."""

    first_worst: Tensor  # (trials,): the greatest cost in the first population
    level_checks: Tensor  # (trials,): checks in a row that found all costs equal


def start_watch(cost: Tensor) -> Watch:
    return Watch(cost.amax(1), torch.zeros_like(cost[:, 0], dtype=torch.int64))


def is_due(nit: int) -> bool:
    """Every 8 steps at first. Later the gaps grow, but stay within a sixteenth of the run."""
    return nit % 8 == 0 and nit > 0 and nit % max(8, (1 << nit.bit_length()) // 32) == 0


def may_give_up(nfev: Tensor, nit: Tensor) -> Tensor:
    """Which trials, if they have no finite value so far, have had a fair chance."""
    return (nfev >= _FAIL_AFTER_EVALS) & (nit >= _FAIL_AFTER_STEPS)


def escaped(x: Tensor, cost: Tensor, box: Box) -> Tensor:
    """Which best points (trials, D) are nearly as far out as they may go, or cost -inf."""
    lower, upper, least, most = (end[:, 0] for end in box)
    below = (least < lower) & (lower - x >= _NEARLY * (lower - least))
    above = (most > upper) & (x - upper >= _NEARLY * (most - upper))
    return (below | above).any(1) | (cost == -torch.inf)


def collapsed(x: Tensor, cost: Tensor, watch: Watch, step: Step) -> tuple[Tensor, Watch]:
    """Which populations have shrunk to a point, or lie level on a floor they have descended to.

    The second case is an objective whose values no longer resolve the points, such as f + 1e6.
    """
    best, worst = cost.amin(1), cost.amax(1)
    rounding = 4 * torch.finfo(cost.dtype).eps * best.abs()
    level = (worst <= best + rounding) & (worst + rounding < watch.first_worst)
    watch = watch._replace(level_checks=(watch.level_checks + 1) * level)
    return (spread(x, step.lower, step.upper) <= step.tol) | (
        watch.level_checks >= _LEVEL_CHECKS
    ), watch
