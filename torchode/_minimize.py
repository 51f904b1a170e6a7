"""The main entry point."""

import math
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal

import torch

from torchode._engine.driver import Driver
from torchode._engine.evaluator import Evaluator
from torchode._engine.layer import as_layer
from torchode._engine.scheduler import Scheduler, engine_mode
from torchode._inputs.arguments import read_data, read_number
from torchode._inputs.plan import make_plan
from torchode._messages import read_flag
from torchode._methods.base import Method
from torchode._parallel.executors import Job, spread_trials
from torchode._parallel.points import PointSharing, shares_points
from torchode._problem import Problem
from torchode._result import Result
from torchode._saving.checkpoint import CheckpointFile


def minimize(
    objective: Callable[..., Any],
    bounds: Any = None,
    *,
    method: str | Method = "auto",
    trials: int | None = None,
    first_trial: int = 0,
    pop_size: int | None = None,
    max_evals: float | None = None,
    target: Any = None,
    tol: float | None = None,
    max_time: float | None = None,
    seed: int | None = None,
    data: Any = None,
    x0: Any = None,
    constraints: Any = None,
    equalities: Any = None,
    equality_tol: float | None = None,
    integrality: Any = None,
    polish: bool = False,
    differentiable: bool = False,
    vectorized: bool = True,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    compile: bool | Literal["auto"] = "auto",
    history: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
) -> Result:
    """Minimize an objective within a box, in many independent trials at once.

    After an error or Ctrl-C, the exception's `partial_result` holds the results so far.

    Args:
        objective: maps points `(trials, points, D)` to values `(trials, points)`, or a `Problem`.
        bounds: D pairs, SciPy's `Bounds`, or `(trials, D, 2)` for a box per trial.
        method: a name or a method object.
        trials: how many. By default the length of what is given per trial, such as `data`, else 1.
        first_trial: the number of the first, so that any slice of a batch can be rerun alone.
        pop_size: the number of individuals. The default depends on the method.
        max_evals: for each trial, and never exceeded. The default is 10,000 D.
        target: stop at a value at or below this; a number, or one for each trial.
        tol: stop when the population's extent falls to this share of the box, or of 1 + |x| if
            that is less; 0 turns that off. The default is 1e-6 without a target, and 0 with one.
        max_time: seconds, for the whole call.
        seed: with none, one is drawn and reported in the result.
        data: a tensor, or a tuple or dict of them, whose first axis is the trial. The objective is
            then called as `objective(x, data)`, with the rows of the trials that are in `x`.
        x0: `(D,)`, `(trials, D)` or `(1 or trials, guesses, D)`; it joins the first population.
        constraints: called like the objective, and returns `(trials, points, m)`. A point is
            feasible where all m values are at most 0. SciPy's `LinearConstraint` and
            `NonlinearConstraint` keep their meaning. A list may hold any of these.
        equalities: like `constraints`, but met where each value is within `equality_tol` of 0.
        equality_tol: by default 1e-6, or 1e-4 in float32.
        integrality: D booleans that mark the integer coordinates.
        polish: refine each trial's best point by a local descent, within the bounds and the budget.
            It uses autograd where the functions have gradients, and else differences.
        differentiable: let the result's `x` and `fun` carry gradients to the tensors in `data`.
        vectorized: False if the functions take one point `(D,)` at a time.
        device: by default that of the tensors given, else the CPU. "auto" takes a GPU if one has
            the float type.
        dtype: by default that of the tensors given, else float64.
        compile: use `torch.compile`. "auto" does so when the work repays it.
        history: record each trial's best value against its evaluations.
        callback: gets the current `Result` after each step; a true return stops the run.
        progress: show a bar. By default only for a long run on a terminal or in a notebook.
        checkpoint: a file to save to at intervals, and to resume from if it exists. With a larger
            `max_evals`, the trials that ran out of budget go on.
        executor: a `concurrent.futures.Executor` to spread the trials over or, if they are fewer
            than its workers, the points of each step.
    """
    seconds = math.inf if max_time is None else read_number(max_time, "max_time")
    progress = None if progress is None else read_flag(progress, "progress")
    differentiable = read_flag(differentiable, "differentiable")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, but it is {callback!r:.60}")
    if executor is not None and (callback is not None or checkpoint is not None):
        raise ValueError(
            "callback= and checkpoint= need all trials in this process; leave them or executor= "
            "out. For work that is both spread and resumable, use run_study"
        )
    with engine_mode():
        plan = make_plan(
            objective if isinstance(objective, Problem) else None,
            bounds,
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
            constraints=constraints,
            equalities=equalities,
            equality_tol=equality_tol,
            integrality=integrality,
            # Only the workers know which devices they have.
            device="cpu" if executor is not None and device is not None else device,
            dtype=dtype,
            compile=compile,
            history=history,
            polish=polish,
            differentiable=differentiable,
        )
        if equality_tol is not None and not plan.has_equalities:
            raise ValueError("equality_tol is given, but no equality; pass equalities=, or omit it")
        evaluator = Evaluator(plan, objective, vectorized, plan.trials)
        if executor is not None and not shares_points(executor, plan, device):
            job = Job(
                objective, vectorized, plan.trials, dtype is not None or plan.dtype_is_problems
            )
            result = spread_trials(executor, plan, job, device or plan.device, seconds, progress)
        else:
            scheduler, file = Scheduler(plan, keeps_spent=checkpoint is not None), None
            if checkpoint is not None:
                file = CheckpointFile(checkpoint, scheduler)
                scheduler, plan = file.scheduler, file.scheduler.plan
                evaluator = Evaluator(plan, objective, vectorized, plan.trials)
            if executor is not None:
                evaluator.objective.spread = PointSharing(executor)
            result = Driver(scheduler, evaluator, seconds, callback, file, progress).run()
    return as_layer(result, plan, evaluator, read_data(data)) if differentiable else result
