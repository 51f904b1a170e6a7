"""A search as plain data: what `state_dict` returns and a checkpoint holds.

It is a flat dict. "header" is JSON text: the format, its version, the settings and each
batch's clock. All other values are CPU tensors: "ledger.*" for every trial, "history.<nfev>",
and "batch.<i>.*" for the running ones, named by their path in the method's state. Where that
is missing, the method starts afresh from each trial's best point. Random streams
need no saving: they follow from the seed and the step.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchode._engine import ask_tell, stopping
from torchode._engine.batch import Batch, BatchState, gather_trials
from torchode._engine.scheduler import Scheduler
from torchode._inputs.plan import Plan
from torchode._methods.settings import describe
from torchode._problem import Problem
from torchode._saving import migration
from torchode._step import Evaluation
from torchode._tree import map_tensors, named_tensors

FORMAT, VERSION = "torchode-checkpoint", 2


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
    arrays["x0"] = None if plan.x0 is None else plan.x0.squeeze(1)
    problem = plan.problem
    return {
        "method": json.loads(json.dumps(describe(plan.method))),
        "problem": problem and _describe_problem(problem),
        "dtype": str(plan.dtype),
        "equality_tol": plan.equality_tol,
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
        "equalities": scheduler.has_equalities,
        "constraint_names": scheduler.results.constraint_names,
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
        settings = settings_of(plan)
        if header["version"] == 1:
            snapshot, header = migration.from_version_1(snapshot, header, settings, plan)
        _check_same(header["settings"], settings)
        saved = {"constraints": header["constrained"], "equalities": header["equalities"]}
        now = {"constraints": bool(plan.rules), "equalities": plan.has_equalities}
        if header["started"]:  # An ask/tell caller may tell those that its plan lacks.
            _check_same(
                saved, {name: has for name, has in now.items() if has or not fresh.one_batch}
            )
        return _rebuild(snapshot, header, Scheduler(plan, one_batch=fresh.one_batch))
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
    if header["started"]:
        scheduler.constrained, scheduler.has_equalities = (
            header["constrained"],
            header["equalities"],
        )
    results.constraint_names = tuple(header["constraint_names"])
    scheduler.started, scheduler.polished = header["started"], header["polished"]
    scheduler.compiling |= header["compiling"] and plan.compile == "auto"
    for place, (nit, nfev) in enumerate(header["clocks"]):
        path, rows = f"batch.{place}", snapshot[f"batch.{place}.rows"].cpu()
        span = range(int(rows[0]), int(rows[-1]) + 1)
        batch = Batch.of(plan, gather_trials(plan, span)).take((rows - span.start).to(plan.device))
        saved = {name for name in snapshot if name.startswith(f"{path}.state.")}
        template = _template(scheduler, f"{path}.state", saved)
        state = BatchState(*load(_by_saved_name(template), path).values())
        size = state.method.x.shape[1] if saved else min(plan.pop_size, plan.budget - nfev)
        batch = batch.with_equalities() if scheduler.has_equalities else batch
        clock = batch.clock._replace(nit=nit, nfev=nfev)
        scheduler.batches.append(batch._replace(clock=clock, state=state, pop_size=size))
    return scheduler


def _template(scheduler: Scheduler, path: str, saved: set[str]) -> BatchState:
    """One trial's state, made without the objective: it shows how the `saved` tensors nest."""
    batch = Batch.of(scheduler.plan, gather_trials(scheduler.plan, range(1)))
    batch = batch.with_equalities() if scheduler.has_equalities else batch
    x, _, step = batch.ask()
    zeros = x.new_zeros(*x.shape[:2], 2)
    evaluation = Evaluation(
        zeros[..., 0],
        zeros if scheduler.constrained else None,
        zeros[..., :1] if scheduler.has_equalities else None,
        torch.zeros_like(x),
    )
    best, first, cost = ask_tell.start(batch.trials.fixed, None, x, evaluation, step)
    for state in batch.trials.fixed.method._forms(first, step) if saved else [None]:
        if named_tensors(state, path).keys() == saved:
            return BatchState(best, state, stopping.start_watch(cost))
    raise KeyError(f"the tensors of {path} are not those of this method")
