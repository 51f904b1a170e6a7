"""Ask and tell: the engine, driven by the caller."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from torchode._engine.ask_tell import Evaluation
from torchode._engine.batch import Batch, Offer
from torchode._engine.evaluator import make_constraints
from torchode._engine.scheduler import Scheduler, engine_mode
from torchode._inputs.plan import make_plan
from torchode._inputs.returned import as_tensor, read_constraint_values, total_violation
from torchode._methods.base import Method
from torchode._problem import Problem
from torchode._result import Result
from torchode._saving import snapshot
from torchode._tree import map_tensors, take_trials


class Optimizer:
    """A search whose points you evaluate yourself, for example in an outside simulator.

    It visits the same points as `minimize`, whose arguments of the same names it shares.
    `bounds` may also be a `Problem`.

        while not optimizer.done:
            optimizer.tell(simulate(optimizer.ask()))
    """

    @engine_mode()
    def __init__(
        self,
        bounds: Any,
        *,
        method: str | Method = "auto",
        trials: int | None = None,
        first_trial: int = 0,
        pop_size: int | None = None,
        max_evals: float | None = None,
        target: Any = None,
        tol: float | None = None,
        seed: int | None = None,
        data: Any = None,
        x0: Any = None,
        constraints: Callable[..., Any] | None = None,
        integrality: Any = None,
        vectorized: bool = True,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        compile: bool | Literal["auto"] = "auto",
        history: bool = False,
    ) -> None:
        problem = bounds if isinstance(bounds, Problem) else None
        plan = make_plan(
            problem,
            None if problem else bounds,
            method=method,
            trials=trials,
            first_trial=first_trial,
            pop_size=pop_size,
            max_evals=max_evals,
            target=target,
            tol=tol,
            seed=seed,
            data=data,
            x0=x0,
            integrality=integrality,
            device=device,
            dtype=dtype,
            compile=compile,
            history=history,
        )
        self._constraints = make_constraints(constraints, vectorized, plan.trials)
        self._resume(Scheduler(plan, None if constraints is None else True, one_batch=True))

    def _resume(self, scheduler: Scheduler) -> None:
        scheduler.regroup()
        self._scheduler = scheduler
        self._batch: Batch | None = next(iter(scheduler.running or scheduler.waiting()), None)
        self._offer: Offer | None = None
        # On a GPU, finished trials stay in the batch for a while, so that its shapes are few.
        self._live = None if self._batch is None else self._batch.running_rows()

    def _of_live(self, tree: Any) -> Any:
        return tree if self._live is None else take_trials(tree, self._live)

    def _for_all(self, rows: Tensor, batch: Batch) -> Tensor:
        if self._live is None:
            return rows
        return rows.new_zeros(batch.trial_count, *rows.shape[1:]).index_copy_(0, self._live, rows)

    @property
    def done(self) -> bool:
        """Whether every trial has stopped."""
        return self._batch is None

    @property
    def active(self) -> Tensor:
        """The number of the trial in each row that `ask` returns: (running trials,)."""
        plan = self._scheduler.plan
        if self._batch is None:
            return torch.empty(0, dtype=torch.int64, device=plan.device)
        return self._of_live(self._batch.trials.rows) + plan.first_trial

    @engine_mode()
    def ask(self) -> Tensor:
        """The points to evaluate, (running trials, Np, D). Until `tell`, they stay the same."""
        if self._batch is None:
            raise RuntimeError(
                "every trial has stopped; check done before ask(), then use result()"
            )
        if self._offer is None:
            self._offer = self._batch.ask(self._scheduler.compiled)
        return self._of_live(self._batch.rounded(self._offer.points)).clone()

    @engine_mode()
    def tell(self, values: Any, constraints: Any = None) -> None:
        """Take the values, (running trials, Np), of the points that `ask` gave.

        `constraints`, (running trials, Np, m), is for constraint values that you compute too.
        After an error nothing has changed, so `tell` can be called again.
        """
        batch, offer, scheduler = self._batch, self._offer, self._scheduler
        if batch is None or offer is None:
            raise RuntimeError("no points are waiting for values; call ask() before each tell()")
        x = self._of_live(batch.rounded(offer.points))
        values = as_tensor(values, x, "the caller of tell").detach()
        _check_shape("values", values.shape, values.shape, x, "")
        violation = self._violation(x, self._of_live(batch.trials.data), constraints)
        evaluation = map_tensors(
            lambda rows: self._for_all(rows, batch), Evaluation(values, violation)
        )
        scheduler.commit(0, batch, batch.tell(offer, evaluation, scheduler.compiled))
        scheduler.constrained = violation is not None
        self._resume(scheduler)

    def _violation(self, x: Tensor, data: Any, told: Any) -> Tensor | None:
        parts = []
        if told is not None:
            parts.append(read_constraint_values(told, x, "the caller of tell"))
            _check_shape("constraints", parts[0].shape, parts[0].shape[:-1], x, ", m")
        if self._constraints is not None:
            parts.append(self._constraints(x, data))
        if self._scheduler.constrained not in (None, bool(parts)):
            raise ValueError("give constraints to every tell() of a search, or to none")
        return total_violation(torch.cat(parts, dim=-1).detach()) if parts else None

    @engine_mode()
    def result(self) -> Result:
        """The results so far. Trials that could go on have the status RUNNING."""
        return self._scheduler.result()

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state as of the last `tell`: CPU tensors and text, fit for `torch.save`."""
        return snapshot.take_snapshot(self._scheduler, snapshot.settings_of(self._scheduler.plan))

    @engine_mode()
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from the `state_dict` of an optimizer with the same settings, on any device."""
        try:
            scheduler = snapshot.restore(state, self._scheduler)
        except ValueError as error:
            raise ValueError(f"cannot load this state: {error}") from None
        self._resume(scheduler)


def _check_shape(
    name: str, got: torch.Size, leading: torch.Size, points: Tensor, rest: str
) -> None:
    if leading != points.shape[:2]:
        raise ValueError(
            f"tell got {name} of shape {tuple(got)}, but ask gave points of shape "
            f"{tuple(points.shape)}; they must be ({points.shape[0]}, {points.shape[1]}{rest})"
        )
