"""Bringing a snapshot of an earlier format up to date."""

from collections.abc import Mapping
from typing import Any

import torch


def from_version_1(
    snapshot: Mapping[str, Any], header: dict[str, Any], settings: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Version 1 knew no equalities, and did not note which constraint a point misses most."""
    tensors = {**snapshot, "ledger.missed": torch.full_like(snapshot["ledger.nit"], -1)}
    for name, saved in snapshot.items():
        if name.endswith(".record.outcome"):
            tensors[name] = torch.nn.functional.pad(saved, (0, 1), value=-1)
    return tensors, header | {
        "settings": header["settings"] | {"equality_tol": settings["equality_tol"]},
        "constrained": bool(header["constrained"]),
        "equalities": False,
        "constraint_names": [],
    }
