"""A block of curves on the device, and the model's misfit to them."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchode._fit.data import Data, to_tensor
from torchode._fit.losses import Misfit, misfit
from torchode._fit.model import Model
from torchode._fit.outcome import Reason
from torchode._fit.parameters import Parameters
from torchode._local.levenberg_marquardt import Quadratic, Region, reach
from torchode._operators.products import matrix_product
from torchode._tree import join_trials, map_tensors

_GEOMETRIC_RATIO = 100  # Bounds of one sign that differ by this factor are searched by factors.


@dataclass(frozen=True)
class Curves:
    """Fields of one row hold for all curves."""

    model: Model
    loss: str
    room: int  # How many of the model's values to hold at one time.
    x: Tensor  # As `Model` takes it.
    whitening: Tensor | None  # (n, n)
    y: Tensor  # (curves, n): 0 in a gap
    weight: Tensor | None  # (curves, n): 1 / sigma, and 0 in a gap. None stands for ones.
    count: Tensor  # (curves,): the points that are not gaps
    size: Tensor  # (curves,): the norm of the weighted data, which sets their rounding error
    spread: Tensor  # (curves,): the same about their mean
    region: Region
    guess: Tensor | None  # (curves or 1, P)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def freedom(self) -> Tensor:
        """(curves,): points less free parameters."""
        return self.count - (self.region.lower < self.region.upper).sum(1)

    @property
    def rounding(self) -> Tensor:
        """(curves,): a cost that cannot be told from 0."""
        return (torch.finfo(self.y.dtype).eps * self.size).square()

    def take(self, rows: Tensor | slice) -> "Curves":
        def pick(tensor: Any) -> Any:
            if tensor is None:
                return None
            return tensor[rows] if isinstance(rows, slice) else tensor.index_select(0, rows)

        def pick_unless_shared(tensor: Any) -> Any:
            return tensor if tensor is None or tensor.shape[0] == 1 else pick(tensor)

        return Curves(
            self.model,
            self.loss,
            self.room,
            self._x_of(rows),
            self.whitening,
            pick(self.y),
            pick(self.weight),
            pick(self.count),
            pick(self.size),
            pick(self.spread),
            Region(*map(pick_unless_shared, self.region)),
            pick_unless_shared(self.guess),
        )

    def slices(self, sets: int) -> list[slice]:
        """Parts in which so many values for each point fit the room."""
        together = max(1, self.room // (sets * self.y.shape[1]))
        return [slice(start, start + together) for start in range(0, len(self), together)]

    def values(self, points: Tensor, rows: slice = slice(None)) -> Tensor:
        """The model at `points` (rows, sets, P): (rows, sets, n)."""
        values = self.model(self._x_of(rows), points, self.y.shape[1])
        return values if self.whitening is None else _whitened(values, self.whitening)

    def compare(
        self, points: Tensor, rows: slice = slice(None), for_errors: bool = False
    ) -> tuple[Tensor, Misfit]:
        """The values at `points` (rows, sets, P), and the misfit of each row's first set."""
        values, weight = self.values(points, rows), None
        if self.weight is not None:
            weight = self.weight[rows]
            values = values.masked_fill((weight == 0)[:, None], 0)  # It may be NaN in a gap.
        return values, misfit(self.loss, values[:, 0], self.y[rows], weight, for_errors)

    def quadratic(self, x: Tensor, curvature: Tensor | None = None) -> Quadratic:
        """The cost near `x` (curves, P), by forward differences that never leave the box."""
        lower, upper = self.region[:2]
        step = self.difference_steps(x, curvature, order=2)
        beside = torch.where(upper - x >= x - lower, x + step, x - step).clamp(lower, upper)
        parts = [self._products(x[rows], beside[rows], rows) for rows in self.slices(2)]
        cost, products = parts[0] if len(parts) == 1 else join_trials(parts)
        per_step = (1 / (beside - x)).nan_to_num(posinf=0)  # A fixed parameter has no step.
        curvature = products[:, 1:] * per_step[:, :, None] * per_step[:, None]
        usable = (cost + curvature.diagonal(dim1=1, dim2=2).sum(1)) < torch.inf
        return Quadratic(cost.where(usable, torch.inf), products[:, 0] * per_step, curvature)

    def _products(self, x: Tensor, beside: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """The cost, and the products (rows, 1 + P, P) of the residual and the differences."""
        y, weight = self.y[rows], None if self.weight is None else self.weight[rows]
        values, *others = self.model.around(self._x_of(rows), x, beside, y.shape[1])
        columns = y.new_empty(len(y), 1 + len(others), y.shape[1])
        for k, other in enumerate(others):
            torch.sub(other, values, out=columns[:, 1 + k])
        columns[:, 0] = values
        if self.whitening is not None:
            columns = _whitened(columns, self.whitening)
        if weight is not None:
            columns.masked_fill_((weight == 0)[:, None], 0)
        terms, columns[:, 0], factor = misfit(self.loss, columns[:, 0], y, weight)
        if factor is not None:
            columns[:, 1:] *= factor[:, None]
        return terms.sum(1), matrix_product(columns, columns[:, 1:].mT)

    def _x_of(self, rows: Tensor | slice) -> Tensor:
        return self.x[:, rows] if self.model.own_x else self.x

    def difference_steps(self, x: Tensor, curvature: Tensor | None, order: int) -> Tensor:
        """Steps (curves, P) that balance rounding against an error of the given order in them.

        Neither a parameter's value nor its box tells its scale: a peak may be narrow and far from
        0. So the scale is the change that moves the curve by its own spread, at a nearby point.
        """
        far, eps = reach(x, self.region), torch.finfo(x.dtype).eps
        if curvature is None:
            scale = blur = torch.where(self.region.linear, far, x.abs().clamp(1e-4 * far, far))
        else:
            per_unit = curvature.diagonal(dim1=1, dim2=2).rsqrt()
            scale = torch.fmin(self.spread[:, None] * per_unit, far)
            blur = scale * (self.size / self.spread)[:, None]
        rounding = eps * (blur + x.abs())
        step = (
            rounding.sqrt() * scale.sqrt() if order == 2 else rounding ** (1 / 3) * scale ** (2 / 3)
        )
        return torch.maximum(step, 4 * rounding)


def _whitened(values: Tensor, whitening: Tensor) -> Tensor:
    flat = values.reshape(1, -1, values.shape[-1])
    return matrix_product(flat, whitening[None]).view(values.shape)


def region_of(box: Tensor, model: Model, device: torch.device, dtype: torch.dtype) -> Region:
    lower, upper = (end.to(device, dtype).contiguous() for end in box.unbind(-1))
    linear = torch.tensor([[k in model.linear for k in range(box.shape[1])]], device=device)
    geometric = ((lower > 0) & (upper >= _GEOMETRIC_RATIO * lower)) | (
        (upper < 0) & (lower <= _GEOMETRIC_RATIO * upper)
    )
    geometric &= ~linear
    return Region(lower, upper, geometric if geometric.any() else None, linear)


def load(
    data: Data,
    parameters: Parameters,
    model: Model,
    loss: str,
    room: int,
    device: torch.device,
    dtype: torch.dtype,
) -> tuple[Curves, Tensor]:
    """The curves, and for each the `Reason` why it cannot be fitted, or else UNFINISHED."""
    x, y = data.x_on(device, dtype), to_tensor(data.y, device, dtype)
    sigma = y.new_ones(1, 1) if data.sigma is None else to_tensor(data.sigma, device, dtype)
    gap = y.isnan() | sigma.isnan() | (sigma == torch.inf)
    if model.own_x:
        gap |= x.isnan().any(0)
    elif x.ndim <= 1 + data.several and x.shape[-1] == y.shape[1]:
        gap |= x.isnan().view(-1, y.shape[1]).any(0)
    invalid = y.isinf() | (sigma <= 0) | ((y < 0) & (loss == "poisson"))
    constant = y.masked_fill(gap, torch.inf).amin(1) == y.masked_fill(gap, -torch.inf).amax(1)
    y, weight = y.masked_fill(gap, 0), (1 / sigma).expand_as(y).masked_fill(gap, 0)
    whitening = None if data.whitening is None else data.whitening.to(y)
    if whitening is not None:
        y = _whitened(y, whitening)
    typical = weight * y.clamp(min=1).rsqrt() if loss == "poisson" else weight
    relative = (typical / typical.amax(1, keepdim=True)).square()
    mean = (relative * y).sum(1, keepdim=True) / relative.sum(1, keepdim=True)
    size, spread = ((typical * part).square().sum(1).sqrt() for part in (y, y - mean))
    curves = Curves(
        model,
        loss,
        room,
        x,
        whitening,
        y,
        weight,
        (~gap).sum(1),
        size,
        torch.maximum(spread, torch.finfo(dtype).eps * size),
        region_of(parameters.box, model, device, dtype),
        map_tensors(lambda guess: guess.to(y), parameters.guess),
    )
    reason = torch.full_like(curves.count, Reason.UNFINISHED)
    for wrong, why in (  # A later line overrules an earlier one.
        (constant, Reason.CONSTANT),
        (gap.any(1) & (whitening is not None), Reason.CORRELATED_GAPS),
        (curves.freedom < 0, Reason.TOO_FEW_POINTS),
        ((invalid & ~gap).any(1), Reason.INVALID_DATA),
        (curves.count == 0, Reason.EMPTY),
    ):
        reason.masked_fill_(wrong, why)
    if data.sigma is None and not (gap.any(1) & (reason == Reason.UNFINISHED)).any():
        curves = dataclasses.replace(curves, weight=None)
    return curves, reason
