"""Every point that each trial has evaluated, in order."""

import torch
from torch import Tensor

from torchode._backends.devices import require_memory
from torchode._inputs.plan import Plan
from torchode._operators.cost import total_violation
from torchode._result import Points
from torchode._step import Evaluation

_COPIES = 4  # Of the log, while a result or a checkpoint is made from it.


def require_room_for_points(plan: Plan) -> None:
    require_memory(
        _COPIES * plan.trials * _capacity(plan) * (plan.dim + 2) * plan.dtype.itemsize,
        plan.device,
        f"keeping {_capacity(plan):,} points for each of {plan.trials:,} trials",
        "lower max_evals or trials, or use history=True",
    )


def _capacity(plan: Plan) -> int:
    return min(plan.max_evals, plan.combinations or plan.max_evals)


class PointLog:
    """Writing to it twice does no harm, so an interrupted step may simply be repeated."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._capacity = plan, _capacity(plan)
        self.filled = torch.zeros(plan.trials, dtype=torch.int64, device=plan.device)
        self.columns: dict[str, Tensor] = {}  # Each is (trials, 1 + capacity, ...).
        for name, shape in (("x", (plan.dim,)), ("values", ()), ("violation", ())):
            self._column(name, shape)

    def _column(self, name: str, shape: tuple[int, ...]) -> Tensor:
        if name not in self.columns:
            # On a CPU, memory that is never written is never taken. The last place takes overflow.
            size = self._plan.trials, self._capacity + 1, *shape
            self.columns[name] = torch.empty(size, dtype=self._plan.dtype, device=self._plan.device)
        return self.columns[name]

    def note(self, rows: Tensor, places: Tensor, x: Tensor, found: Evaluation) -> None:
        """For x (trials, n, D) of the trials `rows` (trials,), at `places` (trials, n)."""
        violation = total_violation(found.excess)
        new = {"x": x, "values": found.values, "violation": violation}
        if violation is None:
            new["violation"] = torch.zeros_like(found.values)
        elif self._plan.combinations:  # A point that comes again needs them.
            new |= {"excess": found.excess, "equalities": found.equalities}
        places = places.clamp(max=self._capacity)
        for name, values in new.items():
            if values is not None:
                self._column(name, values.shape[2:])[rows[:, None], places] = values
        ends = (places.amax(1) + 1).clamp(max=self._capacity)
        self.filled = self.filled.index_put((rows,), ends.maximum(self.filled[rows]))

    def note_after(self, rows: Tensor, nfev: Tensor, x: Tensor, found: Evaluation) -> None:
        """For trials `rows` that had evaluated `nfev` points: (trials,) each."""
        self.note(rows, nfev[:, None] + torch.arange(x.shape[1], device=x.device), x, found)

    def up_to(self, counts: Tensor) -> dict[str, Tensor]:
        """A copy of each trial's first `counts` (trials,) entries, with NaN after them."""
        length = 0 if counts.is_meta else int(counts.max())
        beyond = torch.arange(length, device=counts.device) >= counts[:, None]
        return {
            name: column[:, :length].masked_fill(
                beyond.view(*beyond.shape, *[1] * (column.ndim - 2)), torch.nan
            )
            for name, column in self.columns.items()
        }

    def points(self, nfev: Tensor) -> Points:
        found = self.up_to(nfev)
        return Points(found["x"], found["values"], found["violation"], self._plan.first_trial)

    def saved(self) -> dict[str, Tensor]:
        return self.up_to(self.filled) | {"filled": self.filled}

    def load(self, saved: dict[str, Tensor]) -> None:
        self.filled = saved["filled"].to(self.filled, copy=True)
        for name, values in saved.items():
            if name != "filled":
                self._column(name, values.shape[2:])[:, : values.shape[1]] = values
