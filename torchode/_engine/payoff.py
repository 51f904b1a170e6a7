"""Whether compiling repays its cost: a model of the work, which never reads a clock.

So the same call makes the same choice, and gives the same bits, on every run.
"""

import math

import torch
from torch import Tensor

from torchode._engine import stopping
from torchode._engine.batch import Batch
from torchode._engine.plan import DEFAULT_TOL, Plan

# Seconds on two CPU cores. All grow with the method's complexity, so only their ratios matter.
_COMPILING = 12.0
_SAVED_PER_COORDINATE = 8e-9
_SAVED_PER_POINT = 3e-8
_SAVED_PER_STEP = 2e-5


def _saving(plan: Plan, evaluations: float, steps: float) -> float:
    per_point = _SAVED_PER_POINT + _SAVED_PER_COORDINATE * plan.dim
    return evaluations * per_point + steps * _SAVED_PER_STEP


def compiling_pays(plan: Plan, running: list[Batch], nfev: Tensor) -> bool:
    """Whether the work that is left would save more than compiling costs."""
    if plan.device.type not in ("cpu", "cuda"):
        return False
    clock, live = running[0].clock, sum(batch.trial_count for batch in running)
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
    spread = stopping.spread(batch.progress.state.x, batch.step()).cpu().double()
    share_done = spread.log() / math.log(min(tol, 0.5))
    # One that has collapsed and still runs is stuck short of its target.
    shrinking = (share_done > 0) & (share_done < 2)
    total = torch.where(shrinking, batch.clock.nfev / share_done, torch.inf)
    return float(total.clamp(batch.clock.nfev, batch.clock.budget).mean())
