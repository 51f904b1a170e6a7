"""A search as plain data: what `state_dict` returns and a checkpoint holds.

It is a flat dict. "header" is JSON text: the format, its version, the settings and each batch's
clock. All other values are CPU tensors, named as `keys` says:

- "ledger.*": every trial's result, and "unpolished.*" the same before a polish.
- "history.<nfev>", and "points.*" for the log of every point, where one is kept.
- "batch.<i>.*": the running trials, and after them those that ran out of budget. Where the
  method's state is missing, it starts afresh from each trial's best point.

Random streams need no saving: they follow from the seed and the clock.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import torch

from torchode._engine.scheduler import Scheduler
from torchode._inputs.plan import Plan
from torchode._methods.settings import describe
from torchode._problem import Problem
from torchode._saving import migration
from torchode._saving.keys import saved_tensors
from torchode._saving.rebuilding import rebuild
from torchode._tree import named_tensors

FORMAT, VERSION = "torchode-checkpoint", 4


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
    """All that must be the same for a saved search to go on, but that `max_evals` may rise."""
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
        "parameters": plan.translation.described(),
        "maximize": plan.translation.maximize,
        'history="points"': plan.keeps_points,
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
    batches = [*scheduler.running, *scheduler.spent]
    tree: dict[str, Any] = {
        "ledger": scheduler.results.entries,
        "unpolished": scheduler.unpolished,
        "history": scheduler.results.history,
        "points": scheduler.results.log and scheduler.results.log.saved(),
    }
    for place, batch in enumerate(batches):
        tree |= {f"batch.{place}": batch.state, f"batch.{place}.rows": batch.trials.rows}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "settings": settings,
        "size_was_given": scheduler.plan.size_was_given,
        "clocks": [[one.clock.nit, one.clock.nfev, one.clock.stage] for one in batches],
        "spent": len(scheduler.spent),
        "constrained": scheduler.constrained,
        "equalities": scheduler.has_equalities,
        "constraint_names": scheduler.results.constraint_names,
        "compiling": scheduler.compiling,
        "started": scheduler.started,
        "polished": scheduler.polished,
        "remembers": bool(scheduler.plan.combinations),
        "failed": scheduler.results.failed,
    }
    tensors = {
        name: tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, tensor in saved_tensors(tree).items()
    }
    return {"header": json.dumps(header), **tensors}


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
        snapshot, header = migration.up_to_date(snapshot, header, plan)
        plan = _with_saved_defaults(plan, header)
        _check_same(header["settings"], settings_of(plan))
        saved = {"constraints": header["constrained"], "equalities": header["equalities"]}
        now = {"constraints": bool(plan.rules), "equalities": plan.has_equalities}
        if header["started"]:  # An ask/tell caller may tell those that its plan lacks.
            _check_same(
                saved, {name: has for name, has in now.items() if has or not fresh.one_batch}
            )
        scheduler = Scheduler(plan, one_batch=fresh.one_batch, keeps_spent=True)
        rebuild(snapshot, header, scheduler)
    except (KeyError, TypeError, IndexError, RuntimeError) as error:
        raise ValueError(f"it is damaged ({type(error).__name__}: {error})") from error
    return scheduler


def _with_saved_defaults(plan: Plan, header: dict[str, Any]) -> Plan:
    """What the caller has left open is as it was, even where the default is now another."""
    saved = header["settings"]
    if not plan.seed_was_given:
        plan = dataclasses.replace(plan, seed=saved["seed"])
    if not (plan.size_was_given or header["size_was_given"]):
        plan = dataclasses.replace(plan, pop_size=saved["pop_size"])
    if plan.combinations and not header["remembers"]:
        plan = dataclasses.replace(plan, combinations=0, budget=min(plan.budget, plan.max_evals))
    if plan.dtype_is_problems and saved["dtype"] == str(torch.float64) != str(plan.dtype):
        plan = dataclasses.replace(plan, dtype=torch.float64, equality_tol=saved["equality_tol"])
    return plan


def _check_same(saved: dict[str, Any], current: dict[str, Any]) -> None:
    differences = []
    for name, now in current.items():
        then = saved[name]
        # Wrapping a problem in a plain function, say to count calls, changes nothing.
        wrapped = name == "problem" and None in (then, now)
        raised = name == "max_evals" and now > then
        if then != now and not (wrapped or raised):
            unreadable = name in ("bounds", "target", "data", "x0", "integrality")
            differences.append(
                name if unreadable else f"{name} (saved {then!r:.200}, now {now!r:.200})"
            )
    if differences:
        listed = ", ".join(differences)
        hint = "; max_evals may only be raised" if "max_evals (" in listed else ""
        raise ValueError(f"it was saved with different settings: {listed}{hint}")
