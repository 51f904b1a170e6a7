"""Bringing a snapshot of an earlier format up to date."""

from collections.abc import Mapping
from typing import Any

import torch

from torchode._inputs.plan import Plan


def from_version_1(
    snapshot: Mapping[str, Any], header: dict[str, Any], settings: dict[str, Any], plan: Plan
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Version 1 knew no equalities, and did not note which constraint a point misses most."""
    tensors = {**snapshot, "ledger.missed": torch.full_like(snapshot["ledger.nit"], -1)}
    for name, saved in snapshot.items():
        if name.endswith(".record.outcome"):
            tensors[name] = torch.nn.functional.pad(saved, (0, 1), value=-1)
    changed = {"equality_tol": settings["equality_tol"]}
    if _holds_auto(header["settings"]["method"]):
        # It was another search then. Its trials go on from their best points, with their counts.
        tensors = {name: saved for name, saved in tensors.items() if ".state." not in name}
        if not plan.size_was_given:
            changed["pop_size"] = settings["pop_size"]
    return tensors, header | {
        "settings": header["settings"] | changed,
        "constrained": bool(header["constrained"]),
        "equalities": False,
        "constraint_names": [],
    }


def _holds_auto(method: Any) -> bool:
    return isinstance(method, dict) and (
        method.get("class") == "Auto" or any(map(_holds_auto, method.values()))
    )
