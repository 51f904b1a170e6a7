"""Running Levenberg-Marquardt: a race of several starts for each curve, and the winner's finish."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchode._backends import devices
from torchode._fit.curves import Curves
from torchode._local import levenberg_marquardt as lm
from torchode._local.levenberg_marquardt import Proposal, Walkers
from torchode._tree import map_tensors, take_trials, where_trials

SAME_COST = 1e-4  # Two minima whose costs differ by less than this share are equally good.
_RACE_TOLERANCE, _RACE_STEPS = 1e-6, 40
_FINAL_TOLERANCE, _FINAL_STEPS = 1e-8, 1000
_FINAL_DAMPING = 1e-7  # So low that a long, flat valley shows in the hope.
_PATIENCE, _GRACE = 30, 2  # A start gives up if so many steps like its next would not catch up.
_NEAR = 0.1  # Of the reach: farther apart than this, two walkers have not met.
_ALIKE = 0.05  # Of the data's variance: two curves that differ by less are nearly the same.
_GPU_LOOK = 8  # Steps between looks at which walkers are done.

# Given the step's number, the live rows, their curves, walkers and proposals: which are done.
Judge = Callable[[int, Tensor, Curves, Walkers, Proposal], Tensor]


def _descend(curves: Curves, walkers: Walkers, done: Tensor, steps: int, judge: Judge) -> Walkers:
    """Step until all are done. `curves` has a row for each walker."""
    every = map_tensors(torch.clone, walkers)
    rows = torch.arange(len(done), device=done.device)
    look = 1 if devices.kind_of(done.device) == "cpu" else _GPU_LOOK
    for step in range(steps + 1):
        proposal = lm.propose(walkers, curves.region)
        done = done | judge(step, rows, curves, walkers, proposal) | (step == steps)
        if (step % look == 0 or step == steps) and len(ended := done.nonzero()[:, 0]):
            places = rows.index_select(0, ended)
            for column, values in zip(every, walkers, strict=True):
                column.index_copy_(0, places, values.index_select(0, ended))
            if len(ended) == len(rows):
                break
            live = (~done).nonzero()[:, 0]
            rows, done = rows.index_select(0, live), done.index_select(0, live)
            walkers = Walkers(*(field.index_select(0, live) for field in walkers))
            proposal = Proposal(*(field.index_select(0, live) for field in proposal))
            curves = curves.take(live)
        there = curves.quadratic(proposal.x, walkers.curvature)
        moved = lm.accept(walkers, proposal, there)
        # On a GPU, one that is done waits for the next look.
        walkers = moved if look == 1 else where_trials(done, walkers, moved)
    return every


def _at_rest(curves: Curves, walkers: Walkers, proposal: Proposal, tolerance: float) -> Tensor:
    tolerance = max(tolerance, torch.finfo(walkers.cost.dtype).eps)
    enough = tolerance * walkers.cost + curves.rounding
    # A hope below 0 comes from a matrix that rounding has made singular: more damping mends it.
    return (proposal.hope.abs() <= enough) | (walkers.cost == torch.inf)


def race(
    curves: Curves, starts: Tensor, holder: Walkers, hasty: bool = False
) -> tuple[Walkers, Tensor]:
    """Descend from `starts` (curves, count, P), against the best fit so far.

    Returns the new best, and (curves, 1 + count) flags for those that reached it, the holder first.
    If `hasty`, two starts agree as soon as they head for nearly the same curve.
    """
    total, count, dim = starts.shape
    numbers = torch.arange(total, device=starts.device)
    owners = numbers.repeat_interleave(count)
    runners = curves.take(owners)
    x = starts.flatten(0, 1)
    walkers = lm.begin(x, runners.quadratic(x))
    # The standings have a place for each curve's holder, and then one for each of its starts.
    places = torch.arange(len(x), device=x.device) + owners + 1
    costs = torch.cat([holder.cost[:, None], walkers.cost.view(total, count)], 1)
    points = torch.cat([holder.x[:, None], starts], 1).view(-1, dim)
    follows = torch.arange(len(points), device=x.device)
    running = torch.ones_like(follows, dtype=torch.bool)

    def judge(step: int, rows: Tensor, live: Curves, now: Walkers, proposal: Proposal) -> Tensor:
        place, owner = places[rows], owners[rows]
        costs.view(-1).index_copy_(0, place, now.cost)
        points.index_copy_(0, place, proposal.x if hasty else now.x)
        leader = (costs.argmin(1) + numbers * (1 + count))[owner]
        behind = now.cost - costs.view(-1)[leader]
        met = (behind > 0) & _meets(live, now, proposal, points.index_select(0, leader), hasty)
        follows.index_copy_(0, place, leader.where(met & running[place], follows[place]))
        done = met | _at_rest(live, now, proposal, _RACE_TOLERANCE)
        if step >= _GRACE:
            done |= _PATIENCE * proposal.hope.abs() < behind
        running.index_copy_(0, place, running[place] & ~done)
        return done

    walkers = _descend(runners, walkers, ~running[places], _RACE_STEPS, judge)
    least, winner = walkers.cost.view(total, count).min(1)
    # The holder keeps a tie, so that of two equivalent fits the one from p0 is returned.
    beaten = least + 100 * curves.rounding < holder.cost * (1 - 10 * _RACE_TOLERANCE)
    best = where_trials(beaten, take_trials(walkers, numbers * count + winner), holder)
    for _ in range(3):  # A leader may itself have met another.
        follows = follows[follows]
    level = best.cost * (1 + SAME_COST) + 100 * curves.rounding
    reached = costs.view(-1)[follows].view(total, -1)
    return best, (reached <= level[:, None]) & (reached < torch.inf)


def _meets(
    curves: Curves, walkers: Walkers, proposal: Proposal, leader: Tensor, hasty: bool
) -> Tensor:
    """Whether the next step ends within about a standard error of the leader."""
    apart = proposal.x - leader
    variance = (walkers.cost - proposal.promise) / curves.count
    if hasty:
        variance = torch.maximum(variance, _ALIKE * curves.spread.square())
    misfit = (apart.square() * walkers.curvature.diagonal(dim1=1, dim2=2)).sum(1)
    return (misfit < variance) & (apart.abs() <= _NEAR * lm.reach(leader, curves.region)).all(1)


def finish(curves: Curves, best: Walkers) -> tuple[Walkers, Tensor]:
    """Descend to full precision. Also returns whether each curve has converged."""
    hopes = torch.zeros_like(best.cost)

    def judge(step: int, rows: Tensor, live: Curves, now: Walkers, proposal: Proposal) -> Tensor:
        hopes.index_copy_(0, rows, proposal.hope)
        # One that is still going creeps along a valley, in which more digits mean nothing.
        return _at_rest(live, now, proposal, _FINAL_TOLERANCE * (1 if step < 5 else 10))

    best = lm.begin(best.x, lm.Quadratic(*best[1:4]), _FINAL_DAMPING)
    best = _descend(curves, best, best.cost == torch.inf, _FINAL_STEPS, judge)
    converged = ~(hopes > _RACE_TOLERANCE * best.cost + curves.rounding)
    # The last step is too short to change the derivatives, so it takes only the model's values.
    last = lm.propose(best, curves.region).x
    cost = torch.cat(
        [curves.compare(last[rows, None], rows)[1].terms.sum(1) for rows in curves.slices(2)]
    )
    better = cost < best.cost
    return best._replace(
        x=last.where(better[:, None], best.x), cost=cost.where(better, best.cost)
    ), converged
