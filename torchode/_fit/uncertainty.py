"""Covariances as `curve_fit` defines them, and marks where a standard error would mislead."""

import torch
from torch import Tensor

from torchode._fit.curves import Curves
from torchode._local.levenberg_marquardt import Walkers
from torchode._operators.products import solve
from torchode._tree import join_trials

_TRUSTED = 1e-5  # The relative error that forward differences may leave in a covariance.
_VISIBLE = 100  # Roundings of the curve. A smaller difference is not a derivative.


def quick_inverse(curves: Curves, best: Walkers) -> tuple[Tensor, Tensor]:
    """The inverse of J' J, (curves, P, P), and for which curves it can be trusted."""
    free = (curves.region.lower < curves.region.upper).expand_as(best.x)
    scale = best.curvature.diagonal(dim1=1, dim2=2).rsqrt().where(free, 0)
    outer = scale[:, :, None] * scale[:, None]
    identity = torch.diag_embed(torch.ones_like(scale))
    inverse = solve(best.curvature * outer + torch.diag_embed((~free).to(scale)), identity)
    inflation = inverse.diagonal(dim1=1, dim2=2)
    # How much of a column is rounding, and how much the inverse magnifies that.
    step = curves.difference_steps(best.x, best.curvature, order=2)
    noise = (curves.rounding.sqrt()[:, None] * scale / step).where(free, 0)
    trusted = ((inflation > 0) & (noise * inflation.sqrt() < _TRUSTED)).all(1)
    return inverse * outer, trusted


def covariance_of(curves: Curves, best: Walkers, absolute: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The covariance (curves, P, P), and the marks `at_bound` and `undetermined` (curves, P)."""
    inverse, trusted = quick_inverse(curves, best)
    if curves.loss not in ("squared", "poisson"):  # Their steps use another curvature.
        trusted = torch.zeros_like(trusted)
    lost = torch.zeros_like(best.x, dtype=torch.bool)
    if len(rows := (~trusted & (best.cost < torch.inf)).nonzero()[:, 0]):
        inverse[rows], lost[rows] = _careful_inverse(
            curves.take(rows), best.x[rows], best.curvature[rows]
        )
    if not absolute:
        inverse *= (best.cost / curves.freedom.clamp(min=0))[:, None, None]
    lower, upper = curves.region[:2]
    free = lower < upper
    error = inverse.diagonal(dim1=1, dim2=2).sqrt()
    width = upper - lower
    if curves.region.geometric is not None:
        by_factors = best.x.abs() * (upper / lower).log().abs()
        width = torch.where(curves.region.geometric, by_factors, width)
    at_bound = free & ((best.x <= lower) | (best.x >= upper))
    undetermined = free & (lost | ~(error < width))
    marked = at_bound | undetermined
    inverse = inverse.masked_fill(marked[:, :, None] | marked[:, None], torch.nan)
    inverse.diagonal(dim1=1, dim2=2).masked_fill_(marked, torch.inf)
    inverse = inverse.masked_fill(~(free[:, :, None] & free[:, None]), 0)
    return (inverse + inverse.mT) / 2, at_bound, undetermined


def _careful_inverse(curves: Curves, x: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """By central differences and singular values. Also flags what lies in the null space."""
    dim, eps = x.shape[1], torch.finfo(x.dtype).eps
    step = curves.difference_steps(x, curvature, order=3)
    above, below = ((x + way * step).clamp(*curves.region[:2]) for way in (1, -1))
    points = x[:, None].repeat(1, 1 + 2 * dim, 1)
    points[:, 1 : 1 + dim].diagonal(dim1=1, dim2=2).copy_(above)
    points[:, 1 + dim :].diagonal(dim1=1, dim2=2).copy_(below)

    def invert(rows: slice) -> tuple[Tensor, Tensor]:
        values, (_, _, factor) = curves.compare(points[rows], rows, for_errors=True)
        if factor is not None:
            values = values * factor[:, None]
        columns = (values[:, 1 : 1 + dim] - values[:, 1 + dim :]).nan_to_num(0, 0, 0)
        length = columns.square().sum(2).sqrt()
        visible = length > _VISIBLE * eps * values[:, 0].square().sum(1, keepdim=True).sqrt()
        scale = (1 / length).where(visible, 0)
        # Zeros below give even a curve of fewer points than parameters all its singular values.
        jacobian = torch.nn.functional.pad(columns * scale[..., None], (0, dim)).mT
        _, singular, directions = torch.linalg.svd(jacobian, full_matrices=False)
        null = (singular < eps**0.5)[..., None]
        lost = directions.square().where(null, 0).sum(1) > 100 * eps**0.5
        root = (directions / singular[..., None]).masked_fill(null, 0)
        root = root * (scale * (above - below)[rows])[:, None]
        return (root[..., None] * root[:, :, None]).sum(1), lost

    return join_trials([invert(rows) for rows in curves.slices(1 + 2 * dim)])
