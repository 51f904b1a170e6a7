"""Choosing where descents start: the best sample in each of several cells of the box.

Only the parameters in which the model is not linear are sampled. The others are solved for, so
an amplitude or an offset costs no samples, however wide its bounds are.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchode._fit.curves import Curves
from torchode._local.levenberg_marquardt import Region
from torchode._operators.products import matrix_product
from torchode._random import Stream, trial_keys
from torchode._tree import join_trials

_DECADES = 4  # Sampled below a bound's magnitude, or below 1, where the box includes 0.
_SHARE_BY_DECADES = 0.75  # Of the coordinates, in those samples that have any such.
_TABLES = 16  # The sampled curves of one cell may take so many times the room.


class Samples(NamedTuple):
    """Points of the unit cube. They depend on the seed alone, so all curves share them."""

    unit: Tensor  # (cells, samples, P)
    by_decades: Tensor  # (cells, samples, P): where the magnitude is uniform, not the value


def draw(seed: int, stage: int, cells: int, each: int, dim: int, sampled: list[int]) -> Samples:
    """A shifted Sobol sequence, cut into `cells` (a power of 2) along the `sampled` axes."""
    key = trial_keys(seed, torch.zeros(1, dtype=torch.int64))
    random = Stream(key, torch.tensor(stage), 1, torch.float64)
    count, axes = cells * each, sampled or [0]
    sobol = torch.quasirandom.SobolEngine(len(axes)).draw(count, dtype=torch.float64)
    unit = random.uniform("others", count, dim)[0]
    unit[:, axes] = (sobol + random.uniform("shift", 1, len(axes))[0]) % 1
    by_decades = random.chance("decades", _SHARE_BY_DECADES, count, dim)[0]
    # Each quarter of the sequence fills the cube by itself. At first, the box is taken at its word.
    by_decades[: count // 4 * (2 if stage else 3)] = False
    order = torch.arange(count)[None]
    for cut in range(cells.bit_length() - 1):
        ranks = unit[order, axes[cut % len(axes)]].argsort(dim=1, stable=True)
        order = order.gather(1, ranks).view(2 * len(order), -1)
    return Samples(unit[order], by_decades[order])


def place(samples: Samples, region: Region, more_decades: float = 0) -> Tensor:
    """The samples in each box: (curves or 1, cells, samples, P)."""
    lower, upper = region.lower[:, None, None], region.upper[:, None, None]
    unit = samples.unit.to(lower)
    one_sign = (lower > 0) | (upper < 0)
    near, far = lower.abs().log(), upper.abs().log()
    between = lower.sign() * (near + unit * (far - near)).exp()
    # Around 0, each sign that the box has takes an equal part of the unit interval.
    signed = torch.where(lower == 0, unit, torch.where(upper == 0, unit - 1, 2 * unit - 1))
    end = torch.where(signed < 0, lower, upper)
    decades = _DECADES + more_decades + end.abs().log10().clamp(min=0)
    around_zero = end * 10 ** (decades * (signed.abs() - 1))
    points = torch.where(
        samples.by_decades.to(lower.device),
        torch.where(one_sign, between, around_zero),
        lower + unit * (upper - lower),
    )
    return points.clamp(lower, upper)


def sampled_axes(curves: Curves) -> list[int]:
    region = curves.region
    return ((region.lower < region.upper) & ~region.linear).any(0).nonzero()[:, 0].tolist()


def spread_starts(
    curves: Curves, seed: int, stage: int, cells: int, each: int, count: int
) -> Tensor:
    """The best sample of each of the `count` best cells: (curves, count, P)."""
    shared = len(curves.region.lower) == 1 and not curves.model.own_x
    dim, axes = curves.region.lower.shape[1], sampled_axes(curves)
    each = _affordable(curves, each if axes else 1)
    samples = draw(seed, stage, cells, each, dim, axes)

    def choose(part: Curves) -> Tensor:
        points = place(samples, part.region, more_decades=stage)
        cost, points = _best_of_cells(
            part, points if shared else points.expand(len(part), -1, -1, -1)
        )
        best = cost.argsort(dim=1, stable=True)[:, :count]
        return points.gather(1, best[..., None].expand(-1, -1, dim))

    if shared:
        return choose(curves)
    return torch.cat([choose(curves.take(rows)) for rows in curves.slices(cells * each // 4 + 1)])


def axis_starts(
    curves: Curves, best: Tensor, seed: int, stage: int, cells: int, each: int
) -> Tensor:
    """Starts that differ from `best` (curves, P) in one sampled parameter: (curves, count, P).

    They mend a fit that has one part wrong, such as a peak in the wrong place.
    """
    dim, axes = best.shape[1], sampled_axes(curves)
    if not axes:
        return best[:, None][:, :0]
    each = _affordable(curves, each)
    line = draw(seed, stage, cells, each, 1, [0])
    moved = torch.eye(dim, dtype=torch.bool, device=best.device)[axes, None, None]
    found = []
    for rows in curves.slices(len(axes) * cells * each // 4 + 1):
        part = curves.take(rows)
        along = place(line, part.region, more_decades=stage)[:, None]
        points = torch.where(moved, along, best[rows, None, None, None]).flatten(1, 2)
        found.append(_best_of_cells(part, points)[1])
    return torch.cat(found)


def _affordable(curves: Curves, each: int) -> int:
    """Fewer samples for very long curves. The limit is the same on every device."""
    return max(1, min(each, 2**22 // (curves.y.shape[1] * (1 + len(curves.model.linear)))))


def _best_of_cells(curves: Curves, points: Tensor) -> tuple[Tensor, Tensor]:
    """`points` (curves or 1, cells, samples, P) -> (curves, cells) and (curves, cells, P)."""
    per_cell = points[:, 0, :, 0].numel() * curves.y.shape[1] * (1 + len(curves.model.linear))
    groups = points.split(max(1, _TABLES * curves.room // per_cell), 1)
    costs, starts = zip(*(_best_of_group(curves, group) for group in groups), strict=True)
    return torch.cat(costs, 1), torch.cat(starts, 1)


def _best_of_group(curves: Curves, points: Tensor) -> tuple[Tensor, Tensor]:
    _, cells, each, dim = points.shape
    linear, (lower, upper) = list(curves.model.linear), curves.region[:2]
    # The model is base + sum of share * basis, where a share of 1 moves from `origin` to `far`.
    origin = torch.zeros_like(lower).clamp(lower, upper)
    far = torch.where(upper - origin >= origin - lower, upper, lower)
    corners = points.flatten(1, 2)[:, None].repeat(1, 1 + len(linear), 1, 1)
    for k, axis in enumerate(linear):
        corners[..., axis] = origin[:, axis, None, None]
        corners[:, 1 + k, :, axis] = far[:, axis, None]
    values = curves.values(corners.flatten(1, 2)).unflatten(1, (-1, cells * each)).mT.contiguous()
    base, bases = values[:, 0], values[:, 1:] - values[:, :1]  # (curves or 1, [L,] n, samples)
    huge = torch.finfo(values.dtype).max ** 0.45  # Finite, so that it counts for nothing in a gap.
    base = base.where(values.sum(1).abs() < huge, huge)
    bases = bases.where(base[:, None] != huge, 0).unbind(1)
    has_base = not linear or bool(base.any())
    ends = [((end - origin) / (far - origin)).nan_to_num() for end in (lower, upper)]
    least, most = torch.minimum(*ends)[:, linear], torch.maximum(*ends)[:, linear]

    def best_for(rows: slice) -> tuple[Tensor, Tensor]:
        def mine(tensor: Tensor) -> Tensor:
            return tensor if len(tensor) == 1 else tensor[rows]

        y = curves.y[rows]
        weight = torch.ones_like(y[:1]) if curves.weight is None else curves.weight[rows].square()
        tables = mine(base) if has_base else None, [mine(basis) for basis in bases]
        cost, shares = _least_squares(y, weight, *tables, mine(least), mine(most))
        cost, best = cost.nan_to_num_(torch.inf, torch.inf, torch.inf).view(-1, cells, each).min(2)
        index = best[:, :, None, None].expand(-1, -1, 1, dim)
        found = mine(points).expand(len(y), -1, -1, -1).gather(2, index)[:, :, 0]
        for axis, share in zip(linear, shares, strict=True):
            chosen = share.view(-1, cells, each).gather(2, best[..., None])[..., 0].nan_to_num()
            found[..., axis] = mine(origin)[:, axis, None] + chosen * mine(far - origin)[:, [axis]]
        return cost, found.clamp(mine(lower)[:, None], mine(upper)[:, None])

    together = max(1, curves.room // (2 * cells * each))
    return join_trials([best_for(slice(k, k + together)) for k in range(0, len(curves), together)])


def _least_squares(
    y: Tensor, weight: Tensor, base: Tensor | None, bases: list[Tensor], least: Tensor, most: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """The sum of squares of every curve at every sample, and the shares: each (curves, samples).

    This is Gauss's elimination with tables for numbers. Each share is clamped as it is found,
    which is not always the best within the bounds, but is good enough for a start.
    """
    weighted, floor = weight * y, torch.finfo(y.dtype)
    cost = (weighted * y).sum(1, keepdim=True)
    sides = [_dot(weighted, basis) for basis in bases]
    if base is not None:
        cost = cost - 2 * _dot(weighted, base) + _dot(weight, base * base)
        sides = [side - _dot(weight, base * one) for side, one in zip(sides, bases, strict=True)]
    count = len(bases)
    matrix = {(i, j): _dot(weight, bases[i] * bases[j]) for j in range(count) for i in range(j + 1)}
    for i in range(count):  # A ridge, for bases that vanish or coincide.
        matrix[i, i] = matrix[i, i] * (1 + 1e3 * floor.eps) + floor.tiny**0.5
    for k in range(count):
        for i in range(k + 1, count):
            factor = matrix[k, i] / matrix[k, k]
            sides[i] = sides[i] - factor * sides[k]
            for j in range(i, count):
                matrix[i, j] = matrix[i, j] - factor * matrix[k, j]
    shares: dict[int, Tensor] = {}
    for k in reversed(range(count)):
        wanted = free = sides[k] / matrix[k, k]
        for j, share in shares.items():
            wanted = wanted - matrix[k, j] / matrix[k, k] * share
        shares[k] = wanted.clamp_min(least[:, k, None]).clamp_max_(most[:, k, None])
        excess = (shares[k] - wanted).square_().mul_(matrix[k, k])
        cost = excess.sub_(sides[k] * free).add_(cost)
    return cost, [shares[k] for k in range(count)]


def _dot(rows: Tensor, table: Tensor) -> Tensor:
    """(curves or 1, n) and (curves or 1, n, samples) -> (curves or 1, samples)."""
    if len(table) == 1:
        return matrix_product(rows[None], table)[0]
    return matrix_product(rows.expand(len(table), -1)[:, None], table)[:, 0]
