"""Parameters that all curves share.

J' J of the joint fit is an arrow: a block for each curve, and a border for the shared parameters.
As in bundle adjustment (Triggs et al. 2000, section 6.1), each curve's own parameters are
eliminated, so the time is linear in the number of curves. The shared ones descend on the Schur
complement, and after each of their steps every curve descends on its own (Ruhe and Wedin 1980).

Several values of the shared parameters can descend at once, each with its own group of curves.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._fit import descent, terms, uncertainty
from torchode._fit.conclusion import at_guess, finish_despite_noise, has_negative_mean, outcome
from torchode._fit.curves import Curves
from torchode._fit.job import Job
from torchode._fit.outcome import Outcome, Reason
from torchode._fit.search import evidence, starts
from torchode._fit.search.course import search
from torchode._fit.search.standing import Standing
from torchode._fit.uncertainty import Inverse
from torchode._local import levenberg_marquardt as lm
from torchode._local.levenberg_marquardt import Box, Iterate, Quadratic
from torchode._operators.products import matrix_product, solve
from torchode._tree import join_trials, map_tensors, put_trials, take_trials, where_trials

# All are tuned.
_PILOT, _MOST_PILOT, _FOR_EACH_PILOT = 24, 256, 100  # The curves on which the candidates compete.
_CANDIDATES = 9
_PILOT_STEPS, _STEPS = 30, 200
_TOLERANCE = 1e-8
_SEARCHES = 4  # Of every curve, at most.
_FOLLOWS = (
    1e-3  # Of a shared parameter's effect on a curve: an own one that undoes more follows it.
)
_RIDGE = 1e3  # In roundings, for own parameters that the data cannot tell apart.


class Joint(NamedTuple):
    """G groups of equally many curves, one group after another. S parameters are shared."""

    shared: Iterate  # (G, S): the sum of a group's costs, with its own parameters eliminated
    own: Iterate  # (curves, P): each curve at its minimum for its group's shared values
    response: Tensor  # (curves, P, S): how that minimum moves with the shared values
    noise: Tensor  # (curves,): as in `Curves`


def fit_jointly(block: Curves, job: Job, most_descents: int) -> Outcome:
    axes = list(job.shared)
    if job.search:
        values, agreed = _pilot_values(block, job, most_descents)
    else:
        assert block.guess is not None
        values, agreed = block.guess[:, axes].median(0, keepdim=True).values, True
    for _ in range(_SEARCHES):
        curves = _pinned(block, axes, values)
        standing = _searched(curves, job, most_descents) if job.search else at_guess(curves)
        usable = (standing.best.cost < torch.inf).nonzero()[:, 0]
        if not len(usable):
            return _failed(block, standing)
        curves, found = standing.of(block).take(usable), take_trials(standing, usable)
        joint, converged = _descend(curves, axes, found.best.x, 1, _STEPS)
        # A move that changes the mean curve by less than a variance opens no better minimum.
        gain = found.best.cost.sum() - joint.shared.cost
        if (
            not job.search
            or (gain <= _variance(curves, joint) * curves.total).all()
            or _is_exact(curves, joint)
        ):
            break
        values = joint.shared.x
        block = block._replace(guess=standing.best.x.index_copy(0, usable, joint.own.x))
    if curves.loss.name == "poisson" and has_negative_mean(curves, joint.own.x).any():
        for loss in curves.loss.stiffer(curves.y.dtype):
            joint, converged = _descend(curves._replace(loss=loss), axes, joint.own.x, 1, _STEPS)
    reason = found.reason.masked_fill(
        (found.reason == Reason.AGREED) & (not agreed), Reason.SEARCHED
    )
    reason = reason.masked_fill(~converged, Reason.NOT_CONVERGED)
    concluded = _conclude(curves._replace(noise=joint.noise), joint, found.starts, reason, job)
    return put_trials(_failed(block, standing), usable, concluded)


def _pinned(curves: Curves, axes: list[int], values: Tensor) -> Curves:
    """With the shared parameters fixed at `values` (curves or 1, S)."""

    def pinned(tensor: Tensor) -> Tensor:
        rows = max(len(tensor), len(values))
        tensor = tensor.expand(rows, -1).clone()
        tensor[:, axes] = values
        return tensor

    periodic = curves.box.periodic
    if periodic is not None:
        periodic = periodic.index_fill(1, torch.tensor(axes, device=periodic.device), False)
    return curves._replace(
        free=tuple(k for k in curves.free if k not in axes),
        box=curves.box._replace(
            lower=pinned(curves.box.lower), upper=pinned(curves.box.upper), periodic=periodic
        ),
        guess=None if curves.guess is None else pinned(curves.guess),
    )


def _searched(curves: Curves, job: Job, most_descents: int) -> Standing:
    """Each curve's own search, in the curves' order."""
    parts = []
    for first in range(0, curves.total, size := max(1, most_descents // 2)):
        for found in search(curves.take(slice(first, first + size)), job.seed, most_descents):
            parts.append(found._replace(rows=found.rows + first))
    standing = join_trials(parts)
    return take_trials(standing, standing.rows.argsort())


def _pilot_values(block: Curves, job: Job, most_descents: int) -> tuple[Tensor, bool]:
    """Shared values (1, S) that suit some of the curves best, and whether two starts led to them.

    The candidates are those of the curves when fitted alone. If one curve cannot tell them, they
    are at least spread over the values that it allows.
    """
    axes, device = list(job.shared), block.y.device
    size = min(block.total, max(_PILOT, min(block.total // _FOR_EACH_PILOT, _MOST_PILOT)))
    pilot = block.take(torch.arange(size, device=device) * block.total // size)
    alone = _searched(pilot, job, most_descents)
    pilot, x = alone.of(pilot), terms.in_order(alone.best, job.terms).x
    usable = (alone.best.cost < torch.inf).nonzero()[:, 0]
    if not len(usable):
        return x[:1, axes], False
    pilot, x = pilot.take(usable), x[usable]
    ranks = (2 * torch.arange(_CANDIDATES, device=device) + 1) * len(x) // (2 * _CANDIDATES)
    candidates = [x[x[:, axes[0]].argsort()[ranks]], x.median(0, keepdim=True).values]
    if pilot.guess is not None:  # The first wins a tie.
        candidates.insert(0, pilot.guess.median(0, keepdim=True).values)
    values = torch.cat(candidates)[:, axes]

    members = torch.arange(pilot.total, device=device).repeat(len(values))
    groups = pilot.take(members)
    curves = _pinned(groups, axes, values.repeat_interleave(pilot.total, 0))
    spread = starts.spread_starts(curves, job.seed, 1, 16, 32, 3, roughly=False)
    own = descent.race(curves, torch.cat([starts.inside(curves, x[members, None]), spread], 1)).best
    ends = _descend(groups, axes, own.x, len(values), _PILOT_STEPS)[0].shared
    rounding = pilot._replace(
        observations=pilot.observations.sum(),
        noise=pilot.noise.norm(),
        rounding=pilot.rounding.norm(),
    )
    reached = ~descent.clearly_below(ends.cost.min(), ends.cost, rounding)
    return ends.x[reached][:1], bool(reached.sum() > 1)


def _descend(
    curves: Curves, axes: list[int], x: Tensor, groups: int, steps: int
) -> tuple[Joint, Tensor]:
    """From `x` (curves, P). Also returns whether each group has come to rest."""
    box, size = _shared_box(curves.box, axes), curves.total // groups
    joint = _evaluated(curves, axes, x, groups)
    for _ in range(steps):
        curves, shared = curves._replace(noise=joint.noise), joint.shared
        proposal = lm.propose(shared, box)
        noise = curves.noise.square().view(groups, size).sum(1)
        # A share of one curve's cost, since the errors shrink with the number of curves.
        enough = max(_TOLERANCE / size, 100 * torch.finfo(x.dtype).eps) * shared.cost.abs() + noise
        at_rest = (proposal.decrement.abs() <= enough) | (shared.cost == torch.inf)
        if at_rest.all():
            break
        values = proposal.x.repeat_interleave(size, 0)
        change = values - joint.own.x[:, axes]
        x = joint.own.x + (joint.response * change[:, None]).sum(2)
        x = _better_start(_pinned(curves, axes, values), x, joint.own.x)
        there = _evaluated(curves, axes, x, groups)
        better = (there.shared.cost < shared.cost).repeat_interleave(size)
        own, response = where_trials(
            better, (there.own, there.response), (joint.own, joint.response)
        )
        shared = lm.accept(shared, proposal, Quadratic(*there.shared[1:4]))
        joint = Joint(shared, own, response, there.noise)
    return joint, at_rest


def _better_start(curves: Curves, predicted: Tensor, former: Tensor) -> Tensor:
    """After a long step, the linear prediction may leave the model's domain."""
    points = starts.inside(curves, torch.stack([predicted, former], 1))
    return points.take_along_dim(curves.costs(points).argmin(1)[:, None, None], 1)[:, 0]


def _shared_box(box: Box, axes: list[int]) -> Box:
    return map_tensors(lambda field: field[:1, axes], box)


def _evaluated(curves: Curves, axes: list[int], x: Tensor, groups: int) -> Joint:
    """With the shared values of `x` (curves, P), and each curve's own descended from there."""
    pinned = _pinned(curves, axes, x[:, axes])
    own = lm.begin(x, pinned.quadratic(x))
    pinned, own, _ = finish_despite_noise(pinned, own, descent.FINAL_DAMPING)
    curves, own = curves._replace(noise=pinned.noise), descent.last_step(pinned, own)
    # The columns of the shared parameters are new, and their scales unknown: so twice.
    whole = curves.quadratic(own.x, curves.quadratic(own.x).curvature)
    own = lm.begin(own.x, whole)
    moves = ~lm.held_by_bounds(own, pinned.box)
    border = own.curvature[:, :, axes]
    response = -_solve_among(moves, own.curvature, border)
    gradient = own.gradient[:, axes] + (response * own.gradient[..., None]).sum(1)
    curvature = border[:, axes] + matrix_product(border.mT, response)
    sums = (part.unflatten(0, (groups, -1)).sum(1) for part in (own.cost, gradient, curvature))
    values = own.x.unflatten(0, (groups, -1))[:, 0, axes]
    return Joint(
        lm.begin(values, Quadratic(*sums), descent.FINAL_DAMPING), own, response, curves.noise
    )


def _solve_among(chosen: Tensor, matrix: Tensor, sides: Tensor) -> Tensor:
    """Solve with the `chosen` (curves, P) rows and columns alone. The other unknowns are 0."""
    scale = matrix.diagonal(dim1=1, dim2=2).rsqrt().nan_to_num(0, 0) * chosen
    scaled = matrix * scale[:, :, None] * scale[:, None]
    scaled.diagonal(dim1=1, dim2=2).fill_(1 + _RIDGE * torch.finfo(matrix.dtype).eps)
    return (solve(scaled, sides * scale[..., None]) * scale[..., None]).nan_to_num(0, 0, 0)


def _variance(curves: Curves, joint: Joint) -> Tensor:
    """(1,): of the weighted residuals of one group."""
    shared = joint.shared.x.shape[1]
    freedom = (curves.freedom + shared).sum() - shared
    return joint.shared.cost / freedom.clamp(min=0)


def _is_exact(curves: Curves, joint: Joint) -> bool:
    return bool(evidence.is_exact(curves, joint.own).all())


def _conclude(curves: Curves, joint: Joint, count: Tensor, reason: Tensor, job: Job) -> Outcome:
    best = terms.in_order(joint.own, job.terms)
    cost = curves._replace(loss=curves.loss.exact).costs(best.x[:, None])[:, 0]
    best, variance = best._replace(cost=cost), _variance(curves, joint).expand(curves.total)
    return outcome(
        curves, best, _inverse(curves, best, list(job.shared)), variance, count, reason, job
    )


def _inverse(curves: Curves, best: Iterate, axes: list[int]) -> Inverse:
    """Each curve's part of the inverse of the joint J' J, by blocks (Triggs et al., appendix B)."""
    steps = curves.difference_steps(best.x, best.curvature, central=True)
    parts = [
        _eliminated(curves.take(rows), best.x[rows], steps[rows], axes)
        for rows in curves.slices(1 + 2 * best.x.shape[1])
    ]
    own, response, roots, errors = join_trials(parts)
    columns = roots.permute(2, 0, 1).flatten(1)[None]  # (1, S, curves * S)
    shared = uncertainty.pseudo_inverse(columns, errors.norm(dim=0, keepdim=True))
    matrix = own.matrix + response @ shared.matrix @ response.mT
    # An own parameter is lost with a shared one if it makes up for that.
    length = best.diagonal.sqrt()
    share = response.abs() * length[..., None] / length[:, None, axes]
    follows = ((share > _FOLLOWS) & shared.lost).any(2)
    lost = own.lost | follows
    lost[:, axes] = shared.lost
    return Inverse(matrix, lost)


def _eliminated(
    curves: Curves, x: Tensor, steps: Tensor, axes: list[int]
) -> tuple[Inverse, Tensor, Tensor, Tensor]:
    """What each curve adds to the joint inverse.

    Returns:
        The inverse for its own parameters alone. Their response (curves, P, S) to the shared ones,
        with ones for those. A root R (curves, S, S) whose R' R is its Schur complement. And the
        errors (curves, S) of R's columns.
    """
    columns, errors = uncertainty.jacobian(curves, x, steps)
    border = columns[:, axes]
    columns[:, axes] = 0
    own = uncertainty.pseudo_inverse(columns, errors)
    response = -own.matrix @ (columns @ border.mT)
    remainder = border + response.mT @ columns
    root = torch.linalg.qr(torch.nn.functional.pad(remainder, (0, len(axes))).mT, mode="r").R
    response[:, axes] = torch.eye(len(axes)).to(response)
    return own, response, root, (response.abs() * errors[..., None]).sum(1)


def _failed(block: Curves, standing: Standing) -> Outcome:
    blank = Outcome.blank(block.total, standing.best.x.shape[1], block.y.device, block.y.dtype)
    reason = torch.full_like(blank.reason, Reason.MODEL_NOT_FINITE)
    return blank._replace(starts=standing.starts, reason=reason)
