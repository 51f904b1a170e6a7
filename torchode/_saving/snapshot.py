"""A search as plain data: what `state_dict` returns and a checkpoint holds.

Version 1 is a flat dict. "header" is JSON text: the format, its version, the settings and each
batch's clock. All other values are CPU tensors: "ledger.*" for every trial, "history.<nfev>",
and "batch.<i>.*" for the running ones, named by their path in the method's state. Random streams
need no saving: they follow from the seed and the step.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchode._engine.ask_tell import Evaluation
from torchode._engine.batch import Batch, BatchState, gather_trials
from torchode._engine.scheduler import Scheduler
from torchode._inputs.plan import Plan
from torchode._methods.settings import describe
from torchode._problem import Problem
from torchode._tree import map_tensors, named_tensors

FORMAT, VERSION = "torchode-checkpoint", 1


def digest(tree: Any) -> str | None:
    """A fingerprint of the names, shapes and contents of a tree's tensors."""
    if tree is None:
        return None
    hashed = hashlib.sha256()
    for name, tensor in sorted(named_tensors(tree).items()):
        hashed.update(f"{name} {tuple(tensor.shape)} {tensor.dtype}".encode())
        flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
        hashed.update(flat.copy_(tensor.reshape(-1)).view(torch.uint8).numpy().data)
    return hashed.hexdigest()


def settings_of(plan: Plan) -> dict[str, Any]:
    """All that must be the same for a saved search to go on. Device and compiling may differ."""
    plain = ("trials", "first_trial", "pop_size", "max_evals", "tol", "seed", "polish", "history")
    arrays = {name: getattr(plan, name) for name in ("bounds", "target", "data", "x0")}
    arrays["integrality"] = plan.integer
    problem = plan.problem
    return {
        "method": json.loads(json.dumps(describe(plan.method))),
        "problem": problem and _describe_problem(problem),
        "dtype": str(plan.dtype),
        **{name: getattr(plan, name) for name in plain},
        **{name: digest(tree) for name, tree in arrays.items()},
    }


def _describe_problem(problem: Problem) -> list[Any]:
    # Generated instances may differ in their last bits between machines.
    minimum = [problem.fmin, None if problem.xmin is None else float(problem.xmin.sum())]
    rounded = [None if number is None else f"{number:.6g}" for number in minimum]
    return [problem.name, problem.instance, problem.noisy, problem.bounded, *rounded]


def take_snapshot(scheduler: Scheduler, settings: dict[str, Any]) -> dict[str, Any]:
    """`settings` comes from `settings_of`, which is too slow to repeat for every save."""
    running = scheduler.running
    tree = {
        "ledger": scheduler.results.entries,
        "history": scheduler.results.history,
        "batch": [{"rows": one.trials.rows, **_by_saved_name(one.state)} for one in running],
    }
    header = {
        "format": FORMAT,
        "version": VERSION,
        "settings": settings,
        "clocks": [[one.clock.nit, one.clock.nfev] for one in running],
        "constrained": scheduler.constrained,
        "compiling": scheduler.compiling,
        "started": scheduler.started,
        "polished": scheduler.polished,
    }
    tensors = {
        name: tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, tensor in named_tensors(tree).items()
    }
    return {"header": json.dumps(header), **tensors}


def _by_saved_name(state: BatchState) -> dict[str, Any]:
    return {"record": state.best, "state": state.method, "watch": state.watch}


def read_header(snapshot: Mapping[str, Any]) -> dict[str, Any]:
    try:
        header = json.loads(snapshot["header"])
        is_ours, newer = header["format"] == FORMAT, header["version"] > VERSION
    except (KeyError, TypeError, ValueError, IndexError):
        is_ours = False
    if not is_ours:
        raise ValueError("it is not a torchode checkpoint")
    if newer:
        raise ValueError(
            f"it has format version {header['version']}, newer than the version {VERSION} that "
            "this torchode reads; upgrade torchode"
        )
    return header


def restore(snapshot: Mapping[str, Any], fresh: Scheduler) -> Scheduler:
    """The saved search, for the same plan as `fresh`, which is left as it is."""
    header, plan = read_header(snapshot), fresh.plan
    try:
        if not plan.seed_was_given:
            plan = dataclasses.replace(plan, seed=header["settings"]["seed"])
        _check_same(header["settings"], settings_of(plan))
        if fresh.constrained is not None and header["constrained"] is not None:
            _check_same({"constraints": header["constrained"]}, {"constraints": fresh.constrained})
        return _rebuild(
            snapshot, header, Scheduler(plan, fresh.constrained, one_batch=fresh.one_batch)
        )
    except (KeyError, TypeError, IndexError, RuntimeError) as error:
        raise ValueError(f"it is damaged ({type(error).__name__}: {error})") from error


def _check_same(saved: dict[str, Any], current: dict[str, Any]) -> None:
    differences = []
    for name, now in current.items():
        then = saved[name]
        # Wrapping a problem in a plain function, say to count calls, changes nothing.
        if then != now and not (name == "problem" and None in (then, now)):
            unreadable = name in ("bounds", "target", "data", "x0", "integrality")
            differences.append(
                name if unreadable else f"{name} (saved {then!r:.200}, now {now!r:.200})"
            )
    if differences:
        raise ValueError(f"it was saved with different settings: {', '.join(differences)}")


def _rebuild(
    snapshot: Mapping[str, Any], header: dict[str, Any], scheduler: Scheduler
) -> Scheduler:
    plan = scheduler.plan

    def load(template: Any, path: str) -> Any:
        names = iter(named_tensors(template, path))

        def read(like: Tensor) -> Tensor:
            saved = snapshot[name := next(names)]
            if not isinstance(saved, Tensor) or (saved.dtype, saved.ndim) != (
                like.dtype,
                like.ndim,
            ):
                raise TypeError(f"{name} is not the kind of tensor that belongs there")
            return saved.to(plan.device, copy=True)

        return map_tensors(read, template)

    results = scheduler.results
    map_tensors(Tensor.copy_, results.entries, load(results.entries, "ledger"))
    for name in snapshot:
        if name.startswith("history."):
            results.history[int(name.removeprefix("history."))] = load(results.entries.fun, name)
    if header["constrained"] is not None:
        scheduler.constrained = header["constrained"]
    scheduler.started, scheduler.polished = header["started"], header["polished"]
    scheduler.compiling |= header["compiling"] and plan.compile == "auto"
    template = _blank_state(plan, bool(scheduler.constrained))
    for place, (nit, nfev) in enumerate(header["clocks"]):
        rows = snapshot[f"batch.{place}.rows"].cpu()
        span = range(int(rows[0]), int(rows[-1]) + 1)
        batch = Batch.of(plan, gather_trials(plan, span)).take((rows - span.start).to(plan.device))
        clock = batch.clock._replace(nit=nit, nfev=nfev)
        state = BatchState(*load(_by_saved_name(template), f"batch.{place}").values())
        scheduler.batches.append(
            batch._replace(clock=clock, state=state, pop_size=state.method.x.shape[1])
        )
    return scheduler


def _blank_state(plan: Plan, constrained: bool) -> Any:
    """One trial's state, made without the objective: it shows how the tensors nest."""
    batch = Batch.of(plan, gather_trials(plan, range(1)))
    offer = batch.ask()
    zeros = torch.zeros_like(offer.points[..., 0])
    flat = torch.zeros_like(offer.points) if plan.method._uses_gradients else None
    return batch.tell(offer, Evaluation(zeros, zeros if constrained else None, flat)).state
