"""Bringing a snapshot of an earlier format up to date."""

from collections.abc import Mapping
from typing import Any

import torch

from torchode._inputs.plan import Plan
from torchode._local.walkers import unknown_precision
from torchode._saving.keys import saved_tensors

Snapshot = tuple[dict[str, Any], dict[str, Any]]  # The tensors, and the header.


def up_to_date(snapshot: Mapping[str, Any], header: dict[str, Any], plan: Plan) -> Snapshot:
    tensors = dict(snapshot)
    if header["version"] < 2:
        tensors, header = _from_version_1(tensors, header, plan)
    if header["version"] < 3:
        tensors, header = _from_version_2(tensors, header, plan)
    if header["version"] < 4:
        tensors, header = _from_version_3(tensors, header)
    return tensors, header


def _from_version_3(snapshot: dict[str, Any], header: dict[str, Any]) -> Snapshot:
    """Version 3 knew neither names nor signs, and kept neither points nor failures."""
    added = {"parameters": None, "maximize": False, 'history="points"': False}
    settings = header["settings"] | added
    if _holds_auto(settings["method"]) and settings["integrality"] is not None:
        # Its stages were others then. The trials go on from their best points, with their counts.
        snapshot = {name: saved for name, saved in snapshot.items() if ".state." not in name}
        header = header | {"clocks": [[nit, nfev, 0] for nit, nfev, _ in header["clocks"]]}
    return snapshot, header | {"settings": settings, "remembers": False, "failed": None}


def _from_version_1(snapshot: dict[str, Any], header: dict[str, Any], plan: Plan) -> Snapshot:
    """Version 1 knew no equalities, and did not note which constraint a point misses most."""
    tensors = {**snapshot, "ledger.missed": torch.full_like(snapshot["ledger.nit"], -1)}
    for name, saved in snapshot.items():
        if name.endswith(".record.outcome"):
            tensors[name] = torch.nn.functional.pad(saved, (0, 1), value=-1)
    return tensors, header | {
        "settings": header["settings"] | {"equality_tol": plan.equality_tol},
        "constrained": bool(header["constrained"]),
        "equalities": False,
        "constraint_names": [],
    }


def _from_version_2(snapshot: dict[str, Any], header: dict[str, Any], plan: Plan) -> Snapshot:
    """Version 2 knew neither stages nor noise, and kept no state of a trial that had stopped."""
    settings = header["settings"]
    if _holds_auto(settings["method"]):
        # It was another search then. Its trials go on from their best points, with their counts.
        tensors = {name: saved for name, saved in snapshot.items() if ".state." not in name}
        if not plan.size_was_given:
            settings = settings | {"pop_size": plan.pop_size}
        size_was_given = plan.size_was_given
    else:
        tensors = snapshot | _new_in_memetic(snapshot)
        default = plan.method.default_pop_size(plan.dim, settings["max_evals"])
        size_was_given = settings["pop_size"] != default
    return tensors, header | {
        "settings": settings,
        "size_was_given": size_was_given,
        "clocks": [[nit, nfev, 0] for nit, nfev in header["clocks"]],
        "spent": 0,
    }


def _new_in_memetic(snapshot: dict[str, Any]) -> dict[str, Any]:
    added: dict[str, Any] = {}
    for name, x in snapshot.items():
        owner = name.removesuffix(".walkers.x")
        if owner == name or f"{owner}.tally.x" not in snapshot:
            continue
        added[f"{owner}.epochs"] = torch.zeros_like(snapshot[f"{owner}.stale"])
        if snapshot[f"{owner}.x"].shape != x.shape:  # Differences take more points than walkers.
            added |= saved_tensors(unknown_precision(x), f"{owner}.walkers.precision")
    return added


def _holds_auto(method: Any) -> bool:
    return isinstance(method, dict) and (
        method.get("class") == "Auto" or any(map(_holds_auto, method.values()))
    )
