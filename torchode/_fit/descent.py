"""Running Levenberg-Marquardt: a race of several starts for each curve, and the winner's finish."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchode._backends import devices
from torchode._backends.branching import may_have_any
from torchode._fit.curves import Curves
from torchode._local import levenberg_marquardt as lm
from torchode._local.levenberg_marquardt import Iterate, Proposal
from torchode._operators.products import matrix_product
from torchode._tree import map_tensors, take_trials, where_trials

# The tolerances are shares of the cost. All is tuned; `last_step` follows the final one.
_RACE_TOLERANCE, _RACE_STEPS = 1e-6, 30
_FINAL_TOLERANCE, _FINAL_STEPS = 1e-7, 1000
_SAME_COST = 1e-4  # Two minima that differ by less are equally good.
_STALL = 1e-4  # A descent has stalled if one parameter alone promises more.
_STEEP = 1e-2  # A descent does not rest while one parameter promises more, unless a step fails.
FINAL_DAMPING = 1e-7  # So low that a long, flat valley shows in the decrement.
# A finish that needs a step at all may converge slowly. Its tolerance is then of one point's cost.
_SLOW_TOLERANCE = 1e-6
_RESOLUTIONS = 100  # By so many of its noise levels, a cost may be off.
_PATIENCE, _GRACE = 30, 2  # A start gives up if so many steps like its next would not catch up.
_NEAR = 0.1  # Of the reach: farther apart than this, two descents have not met.
_GPU_LOOK = 8  # Steps between looks at which descents are done.

# Given the step's number, the live rows, their curves, iterates and proposals: which are done.
StoppingRule = Callable[[int, Tensor, Curves, Iterate, Proposal], Tensor]


def clearly_below(cost: Tensor, other: Tensor, curves: Curves) -> Tensor:
    """Whether `cost` is that of a better minimum than `other`. Both are (curves,)."""
    return _highest_equal(cost, curves) < other


def _highest_equal(cost: Tensor, curves: Curves) -> Tensor:
    return cost + _SAME_COST * cost.abs() + _uncertainty(cost, curves)


def _uncertainty(cost: Tensor, curves: Curves) -> Tensor:
    """Rounding errors add up beyond the estimate from the data. Measured noise does not."""
    return _RESOLUTIONS * curves.rounding.square() + 4 * curves.resolution(cost)


def has_stalled(curves: Curves, best: Iterate) -> Tensor:
    """Whether the slopes say that it is no minimum: noise, a kink or an edge stopped the steps."""
    allowed = _STALL * best.cost.abs() + 10 * _uncertainty(best.cost, curves)
    return lm.steepest_reduction(best, curves.box) > allowed


def _descend(curves: Curves, iterate: Iterate, steps: int, is_done: StoppingRule) -> Iterate:
    """Step until all are done. `curves` has a row for each descent."""
    every = map_tensors(torch.clone, iterate)
    done = iterate.cost == torch.inf
    rows = torch.arange(len(done), device=done.device)
    look = 1 if devices.kind_of(done.device) == "cpu" else _GPU_LOOK
    for step in range(steps + 1):
        proposal = lm.propose(iterate, curves.box)
        done = done | is_done(step, rows, curves, iterate, proposal) | (step == steps)
        if (step % look == 0 or step == steps) and len(ended := done.nonzero()[:, 0]):
            places = rows.index_select(0, ended)
            for column, values in zip(every, iterate, strict=True):
                column.index_copy_(0, places, values.index_select(0, ended))
            if len(ended) == len(rows):
                break
            live = (~done).nonzero()[:, 0]
            rows, done = rows.index_select(0, live), done.index_select(0, live)
            iterate = Iterate(*(field.index_select(0, live) for field in iterate))
            proposal = Proposal(*(field.index_select(0, live) for field in proposal))
            curves = curves.take(live)
        moved = lm.accept(iterate, proposal, curves.quadratic(proposal.x, iterate.curvature))
        # On a GPU, one that is done waits for the next look.
        iterate = moved if look == 1 else where_trials(done, iterate, moved)
    return every


def _at_rest(
    curves: Curves, iterate: Iterate, proposal: Proposal, tolerance: Tensor | float
) -> Tensor:
    eps = torch.finfo(iterate.cost.dtype).eps
    enough = (tolerance + eps) * iterate.cost.abs() + curves.noise.square()
    # A decrement below 0 comes from a matrix that rounding has made singular: damping mends it.
    return proposal.decrement.abs() <= enough


class Race(NamedTuple):
    best: Iterate  # (curves, ...)
    reached: Tensor  # (curves, starts): which of them arrived at the best minimum


def race(curves: Curves, starts: Tensor, greedy: Tensor | None = None) -> Race:
    """Descend from `starts` (curves, count, P). Of equally good ends, the first start's wins.

    A descent stops early if it joins its curve's leader or cannot catch up. Of a curve that is
    `greedy` (curves,), only the descent with the best first step goes on.
    """
    total, count, _ = starts.shape
    numbers = torch.arange(total, device=starts.device)
    owners, firsts = numbers.repeat_interleave(count), numbers * count
    runners, x = curves.take(owners), starts.flatten(0, 1)
    iterate = lm.begin(x, runners.quadratic(x))
    costs, points = iterate.cost.clone(), x.clone()
    joined = torch.arange(len(x), device=x.device)  # Each one's leader, or itself.
    running = costs < torch.inf
    only_one = torch.zeros_like(running) if greedy is None else greedy[owners]
    all_greedy = not may_have_any(~only_one)

    def least_of(values: Tensor) -> Tensor:
        """For each descent, the place of its curve's least value."""
        return (firsts + values.view(total, count).argmin(1))[owners]

    def is_done(step: int, rows: Tensor, live: Curves, now: Iterate, proposal: Proposal) -> Tensor:
        done = _at_rest(live, now, proposal, _RACE_TOLERANCE)
        if step == 0:
            predicted = (now.cost - proposal.predicted_reduction).nan_to_num(torch.inf, torch.inf)
            done |= only_one & (rows != least_of(predicted))
        if all_greedy:
            return done
        costs.index_copy_(0, rows, now.cost)
        points.index_copy_(0, rows, now.x)
        leader = least_of(costs)[rows]
        behind = (now.cost - costs[leader]).masked_fill(only_one[rows], 0)
        joins = (behind > 0) & _meets(live, now, proposal, points.index_select(0, leader))
        joined.index_copy_(0, rows, leader.where(joins & running[rows], joined[rows]))
        done |= joins
        if step >= _GRACE:
            done |= _PATIENCE * proposal.decrement.abs() < behind
        running.index_copy_(0, rows, running[rows] & ~done)
        return done

    iterate = _descend(runners, iterate, _RACE_STEPS, is_done)
    least, winner = iterate.cost.view(total, count).min(1)
    tie = least + 10 * _RACE_TOLERANCE * least.abs() + _uncertainty(least, curves)
    winner = winner.masked_fill(iterate.cost[firsts] <= tie, 0)
    for _ in range(3):  # A leader may itself have joined another.
        joined = joined[joined]
    ends = iterate.cost[joined].view(total, count)
    reached = (ends <= _highest_equal(least, curves)[:, None]) & (ends < torch.inf)
    return Race(take_trials(iterate, firsts + winner), reached)


def _meets(curves: Curves, iterate: Iterate, proposal: Proposal, leader: Tensor) -> Tensor:
    """Whether the next step ends within about a standard error of the leader."""
    apart = proposal.x - leader
    variance = (iterate.cost - proposal.predicted_reduction) / curves.observations
    alike = (apart * matrix_product(apart[:, None], iterate.curvature)[:, 0]).sum(1) < variance
    return alike & (apart.abs() <= _NEAR * lm.reach(leader, curves.box)).all(1)


def finish(curves: Curves, best: Iterate, damping: float = FINAL_DAMPING) -> tuple[Iterate, Tensor]:
    """Descend to full precision. Also returns whether each curve has come to rest."""
    decrements = torch.zeros_like(best.cost)

    def is_done(step: int, rows: Tensor, live: Curves, now: Iterate, proposal: Proposal) -> Tensor:
        decrements.index_copy_(0, rows, proposal.decrement)
        tolerance: Tensor | float = _FINAL_TOLERANCE
        if step > 0:
            tolerance = (_SLOW_TOLERANCE / live.observations).clamp(min=_FINAL_TOLERANCE / 100)
        at_rest = _at_rest(live, now, proposal, tolerance)
        if step < _RACE_STEPS and may_have_any(at_rest):
            at_rest &= ~_is_held_back(live, now)
        return at_rest

    best = _descend(curves, lm.restart(best, damping), _FINAL_STEPS, is_done)
    still_falling = decrements > _RACE_TOLERANCE * best.cost.abs() + curves.noise.square()
    return best, ~still_falling


def _is_held_back(curves: Curves, iterate: Iterate) -> Tensor:
    """Whether only the brake keeps the steps short, as for a start that is many decades off."""
    promised = lm.steepest_reduction(iterate, curves.box, braked=False)
    steep = promised > _STEEP * iterate.cost.abs() + _uncertainty(iterate.cost, curves)
    return steep & ~lm.last_step_failed(iterate)


def last_step(curves: Curves, best: Iterate) -> Iterate:
    """After `finish`, a step is too short to change the derivatives, and takes only one value."""
    x = lm.propose(best, curves.box).x
    cost = curves.costs(x[:, None])[:, 0]
    better = cost < best.cost
    return best._replace(x=x.where(better[:, None], best.x), cost=cost.where(better, best.cost))
