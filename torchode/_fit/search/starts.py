"""Choosing where descents start: all over the box, and near the best fit so far."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchode._fit.curves import Curves
from torchode._fit.search import samples
from torchode._fit.search.evidence import profile_directions
from torchode._fit.search.projection import best_of_cells, best_of_own_cells
from torchode._local.levenberg_marquardt import Box, Iterate, reach

# All are tuned.
_FEWER = 4  # Times fewer samples, if each curve must evaluate them, or at first along one axis.
_UNBATCHED = 8  # Times fewer again, for a model that takes one set at a time.
_MOST_VALUES = 2**22  # In a cell. Very long curves get fewer samples, the same on every device.
_SOLUTIONS = 256  # Of other curves, that are ranked.
_TOWARDS_A_BOUND = 0.9  # The share of the way that a hop may go. On a bound, many models are flat.


def inside(curves: Curves, points: Tensor) -> Tensor:
    """`points` (curves, count, P), moved into their curves' boxes."""
    return points.clamp(curves.box.lower[:, None], curves.box.upper[:, None])


def spread_starts(
    curves: Curves, seed: int, number: int, cells: int, each: int, count: int, roughly: bool
) -> Tensor:
    """The best sample of each of the `count` best cells of round `number`: (curves, count, P).

    If `roughly`, curves with nearly the same known values rank the samples by one table.
    """
    members = _groups(curves, roughly)
    shares_table = members.shape[1] > 1 or _have_one_table(curves)
    if not shares_table or (number == 0 and len(curves.nonlinear) == 1):
        each //= _FEWER
    each = _affordable(curves, each)
    dim = curves.box.lower.shape[1]
    drawn = samples.draw(seed, number, cells, each, dim, tuple(curves.nonlinear))
    in_box = partial(samples.place, drawn, widening=number)
    return _best_starts(curves, members, in_box, cells * each, count)


def _best_starts(
    curves: Curves, members: Tensor, in_box: Callable[[Box], Tensor], size: int, count: int
) -> Tensor:
    """`in_box` gives `size` samples for each box: (boxes, cells, samples, P)."""
    starts = curves.y.new_empty(curves.total, count, curves.box.lower.shape[1])
    for some in members.split(max(1, curves.room // size)):
        points = in_box(curves.take(some[:, some.shape[1] // 2]).box)
        cost, points = best_of_cells(curves, some, points.expand(len(some), -1, -1, -1))
        best = cost.argsort(dim=1, stable=True)[:, :count]
        starts[some.flatten()] = points.take_along_dim(best[..., None], 1)
    return inside(curves, starts)


def _have_one_table(curves: Curves) -> bool:
    return len(curves.box.lower) == len(curves.box.typical) == 1 and not curves.model.own_x


def _groups(curves: Curves, roughly: bool) -> Tensor:
    """Rows (groups, size) that share a table of the model's values. The last may be repeated."""
    rows = torch.arange(curves.total, device=curves.y.device)
    if _have_one_table(curves):
        return curves.observations.argsort(stable=True)[None]  # Those without gaps come together.
    box = curves.box
    ends = torch.stack(torch.broadcast_tensors(box.lower, box.upper, box.typical))
    differ = (ends != ends[:, :1]).any(0).any(0)
    if not roughly or curves.model.own_x or (differ & box.free.any(0)).any():
        return rows[:, None]
    # So many groups that their tables cost ever less beside the curves, and are ever more exact.
    size = math.ceil(4 * math.sqrt(curves.total))
    for known in box.lower.expand(curves.total, -1)[:, differ].unbind(1):
        rows = rows[known[rows].argsort(stable=True)]
    return torch.cat([rows, rows[-1:].expand(-curves.total % size)]).view(-1, size)


def _affordable(curves: Curves, each: int) -> int:
    if not curves.nonlinear:
        return 1
    each = each if curves.model.batched else each // _UNBATCHED
    return max(1, min(each, _MOST_VALUES // (curves.y.shape[1] * (1 + len(curves.model.linear)))))


def profile_starts(curves: Curves, best: Iterate, errors: tuple[float, ...]) -> Tensor:
    """Starts so many standard `errors` to each side in each nonlinear parameter: (curves, -1, P).

    They find a rival that lies just beyond a kink or a low ridge.
    """
    directions = profile_directions(curves, best)
    hops = torch.cat([way * multiple * directions for multiple in errors for way in (1, -1)], 1)
    x, box = best.x[:, None], curves.box
    longest = (hops.abs() / reach(best.x, box)[:, None])[..., curves.nonlinear].nan_to_num(0)
    hops = hops / longest.amax(2, keepdim=True).clamp(min=1)
    least, most = (_TOWARDS_A_BOUND * (end[:, None] - x) for end in (box.lower, box.upper))
    return inside(curves, best_of_own_cells(curves, (x + hops.clamp(least, most))[:, :, None])[1])


def axis_starts(
    curves: Curves, best: Tensor, seed: int, number: int, cells: int, each: int
) -> Tensor:
    """Starts that differ from `best` (curves, P) in one nonlinear parameter: (curves, -1, P).

    They mend a fit that has one part wrong, such as a peak in the wrong place.
    """
    line = samples.draw(seed, number, cells, _affordable(curves, each), 1, (0,))
    axes = len(curves.nonlinear)
    moved = torch.eye(best.shape[1], dtype=torch.bool, device="cpu")[curves.nonlinear]
    repeated = samples.Samples(*(part.repeat(axes, 1, 1) for part in line))
    return _partly_resampled(curves, best, repeated, moved.repeat_interleave(cells, 0), number)


def plane_starts(
    curves: Curves, best: Tensor, seed: int, number: int, count: int, each: int
) -> Tensor:
    """Starts that differ from `best` in two nonlinear parameters, such as a centre and a width."""
    dim, each = best.shape[1], _affordable(curves, each)
    # Neighbours first, since a term's parameters are mostly listed together.
    pairs = sorted(itertools.combinations(curves.nonlinear, 2), key=lambda pair: pair[1] - pair[0])
    moved = torch.zeros(count, dim, dtype=torch.bool, device="cpu")
    for mask, pair in zip(moved, itertools.cycle(pairs)):
        mask[list(pair)] = True
    drawn = samples.draw(seed, number, 1, count * each, dim, tuple(curves.nonlinear))
    in_cells = samples.Samples(*(part.view(count, each, dim) for part in drawn))
    return _partly_resampled(curves, best, in_cells, moved, number)


def _partly_resampled(
    curves: Curves, best: Tensor, drawn: samples.Samples, moved: Tensor, number: int
) -> Tensor:
    """The best of each cell, in which the `moved` (cells, P) parameters alone are as `drawn`."""
    found, moved = [], moved.to(best.device)
    for rows in curves.slices(drawn.unit[..., 0].numel() // 16 + 1):
        part = curves.take(rows)
        anywhere = samples.place(drawn, part.box, widening=number)
        points = torch.where(moved[:, None], anywhere, best[rows, None, None])
        found.append(best_of_own_cells(part, points)[1])
    return inside(curves, torch.cat(found))


def borrowed_starts(curves: Curves, solutions: Tensor, count: int) -> Tensor:
    """From each of `count` parts of other curves' `solutions` (any, P), the one that fits best."""
    members = _groups(curves, roughly=True)
    cells = min(count, len(solutions))
    most = _SOLUTIONS if members.shape[1] > 1 else _SOLUTIONS // _FEWER
    each = min(_affordable(curves, most // cells), len(solutions) // cells)
    chosen = torch.arange(cells * each, device=solutions.device) * len(solutions) // (cells * each)
    points = solutions[chosen].view(1, cells, each, -1)

    def within(box: Box) -> Tensor:
        return points.clamp(box.lower[:, None, None], box.upper[:, None, None])

    return _best_starts(curves, members, within, cells * each, cells)
