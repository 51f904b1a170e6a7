"""Spreading the trials of a plan over an executor."""

import dataclasses
import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchode._engine.loop import attach_result
from torchode._engine.plan import Plan
from torchode._engine.progress import someone_is_watching
from torchode._engine.workers import submit
from torchode._methods.settings import for_trials
from torchode._result import Result
from torchode._tree import join_trials, map_tensors

_MOST_PARTS = 16  # Enough to balance the load, and few enough to keep each batch large.


def spread_trials(
    executor: Executor,
    minimize: Callable[..., Result],
    plan: Plan,
    max_time: float,
    progress: bool | None,
    device: Any,
    **shared: Any,
) -> Result:
    """Run slices of the trials as calls of `minimize`, each with the `shared` arguments."""
    from tqdm import tqdm

    if not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r:.60}")
    workers = getattr(executor, "_max_workers", None)
    size = math.ceil(plan.trials / (workers or _MOST_PARTS))
    parts = [range(plan.trials)[start : start + size] for start in range(0, plan.trials, size)]
    deadline = time.time() + max_time  # Parts may wait in a queue, on other machines.
    futures = [
        submit(
            executor,
            partial(_run_part, minimize, deadline, shared | _arguments(plan, rows)),
            device,
        )
        for rows in parts
    ]
    results: list[Result] = []
    shown = progress or (progress is None and someone_is_watching())
    try:
        for future in tqdm(futures, disable=not shown, delay=0 if progress else 2, unit="part"):
            results.append(future.result())
    except BaseException as error:
        for future in futures:
            future.cancel()
        if (unfinished := getattr(error, "partial_result", None)) is not None:
            results.append(unfinished)
        if results:
            attach_result(error, _join(results))
        raise
    return _join(results)


def _arguments(plan: Plan, rows: range) -> dict[str, Any]:
    # A slice that is not copied would be sent with all of its storage.
    per_trial = map_tensors(
        lambda tensor: tensor[rows.start : rows.stop].to("cpu", copy=True),
        {"bounds": plan.bounds, "target": plan.target, "data": plan.data, "x0": plan.x0},
    )
    same = ("pop_size", "max_evals", "tol", "seed", "polish", "compile", "history")
    return {
        **per_trial,
        **{name: getattr(plan, name) for name in same},
        "method": for_trials(plan.method, rows),
        "trials": len(rows),
        "first_trial": plan.first_trial + rows.start,
        "integrality": plan.integer,
        "dtype": plan.dtype,
        "progress": False,
    }


def _run_part(
    minimize: Callable[..., Result], deadline: float, arguments: dict[str, Any], device: Any
) -> Result:
    result = minimize(max_time=max(0.0, deadline - time.time()), device=device, **arguments)
    return map_tensors(Tensor.cpu, result)  # The caller may have no GPU.


def _join(results: list[Result]) -> Result:
    records = max((result.history.fun.shape[1] for result in results if result.history), default=0)

    def lengthen(column: Tensor) -> Tensor:
        return column[:, torch.arange(records).clamp(max=column.shape[1] - 1)]

    return join_trials(
        [
            dataclasses.replace(result, history=map_tensors(lengthen, result.history))
            for result in map_tensors(Tensor.cpu, results)
        ]
    )
