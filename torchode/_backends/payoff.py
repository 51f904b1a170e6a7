"""Whether compiling repays its cost: a model of the work, which never reads a clock.

So the same call makes the same choice, and gives the same bits, on every run.
"""

import math

import torch
from torch import Tensor

from torchode._engine import stopping
from torchode._engine.batch import Batch
from torchode._inputs.plan import DEFAULT_TOL, Plan

# A single trial of up to this many coordinates compiles as two, which is no faster than eager.
MOST_DOUBLED = 2**15

# Seconds for DE on two CPU cores. Only their ratios matter.
_COMPILING = 13.0
_SAVED_PER_COORDINATE = 8e-9
_SAVED_PER_POINT = 3e-8
_SAVED_PER_STEP = 5e-5


def _saving(plan: Plan, evaluations: float, steps: float) -> float:
    per_point = _SAVED_PER_POINT + _SAVED_PER_COORDINATE * plan.dim
    return (evaluations * per_point + steps * _SAVED_PER_STEP) * plan.method._compile_gain


def compiling_pays(plan: Plan, running: list[Batch], nfev: Tensor, compiled: bool) -> bool:
    """Whether the work that is left would save more than compiling costs, if it is not done yet."""
    clock, live = running[0].clock, sum(batch.trial_count for batch in running)
    lone_and_small = live == 1 and running[0].pop_size * plan.dim <= MOST_DOUBLED
    if lone_and_small or plan.device.type not in ("cpu", "cuda"):
        return False
    if compiled:
        return True
    waiting = int((nfev == 0).sum())
    left = plan.budget - clock.nfev
    most = _saving(plan, live * left + waiting * plan.budget, left / running[0].pop_size)
    if most < _COMPILING:
        return False
    if plan.target is None and plan.tol == 0:
        return True
    # Trials may stop long before their budget. Watch them for a while, then extrapolate.
    forgone = _saving(plan, int(nfev.sum()), clock.nit)
    if forgone < _COMPILING / 16:
        return False
    if forgone > 2 * _COMPILING:
        return True
    expected = _expected_evaluations(running[0], plan.tol or DEFAULT_TOL)
    evaluations = live * (expected - clock.nfev) + waiting * expected
    return _saving(plan, evaluations, (expected - clock.nfev) / running[0].pop_size) >= _COMPILING


def _expected_evaluations(batch: Batch, tol: float) -> float:
    """A trial's mean total, if its population goes on shrinking at the rate that it has so far."""
    spread = stopping.spread(batch.state.method.x, batch.step()).cpu().double()
    share_done = spread.log() / math.log(min(tol, 0.5))
    # One that has collapsed and still runs is stuck short of its target.
    shrinking = (share_done > 0) & (share_done < 2)
    total = torch.where(shrinking, batch.clock.nfev / share_done, torch.inf)
    return float(total.clamp(batch.clock.nfev, batch.clock.budget).mean())
