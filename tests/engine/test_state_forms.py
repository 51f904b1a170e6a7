"""Every form that the state of `auto` and `memetic` takes in a released format keeps opening.

The files in state-forms/ must never be remade.
"""

import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch
from objectives import box, bumpy

import torchode
from torchode import minimize

FILES = sorted(Path(__file__).parent.glob("state-forms/format-*/*.ckpt"))
# Each word of a file's name adds to the call that made it. A callback stopped that call.
SETTINGS = {
    "auto": {"method": "auto"},
    "memetic": {"method": "memetic", "max_evals": 1500},
    "differences": {"method": torchode.Memetic(differences=True)},
    "opposed": {"method": torchode.Opposition("auto", "centroid")},
    "fixed": {"pop_size": 6},
    "d11": {"dim": 11, "max_evals": 600},
    "d17": {"dim": 17, "trials": 1},
    "d101": {"dim": 101, "trials": 1, "max_evals": 3400, "dtype": torch.float32},
    "inequality": {"constraints": lambda x: 0.5 - x[..., 1:2]},
    "equality": {"equalities": lambda x: x.sum(-1) - 1},
    "integer": {"integer": True},
}


def run(name, **extras):
    settings = {"dim": 2, "integer": False, "trials": 2, "max_evals": 6000}
    for word in name.split("-"):
        settings |= SETTINGS.get(word, {})
    dim = settings.pop("dim")
    integrality = [True] + [False] * (dim - 1) if settings.pop("integer") else None
    shared = {"integrality": integrality, "seed": 0, "tol": 0, "history": True}
    return minimize(bumpy, box(dim), **settings | shared | extras)


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_the_best_point_the_counts_and_the_history_go_on(file, tmp_path):
    saved, seen = safetensors.torch.load_file(file), []

    def stop_soon(result):
        seen.append(result)
        return len(seen) == 30

    result = run(file.stem, checkpoint=shutil.copy(file, tmp_path), callback=stop_soon)
    best = {
        key.removeprefix("batch.0.record."): tensor
        for key, tensor in saved.items()
        if key.startswith("batch.0.record.")
    }
    rows, first = saved["batch.0.rows"], seen[0]
    assert torch.equal(first.nit[rows], best["nit"] + 1)
    assert (first.nfev[rows] > best["nfev"]).all()
    assert (result.nfev[rows] > first.nfev[rows]).all()
    value, violation = best["outcome"].T[:2] if "outcome" in best else (best["cost"], 0)
    assert (first.violation[rows] <= violation).all()
    assert ((first.fun[rows] <= value) | (first.violation[rows] < violation)).all()
    assert torch.equal(result.fun, bumpy(result.x))

    marks = sorted(int(key.removeprefix("history.")) for key in saved if key.startswith("history."))
    values = torch.stack([saved[f"history.{mark}"] for mark in marks], 1).cummin(1).values
    passed = torch.tensor(marks) <= best["nfev"].min()
    count = int(passed.sum())
    assert result.history.nfev[0, :count].tolist() == marks[:count]
    assert torch.equal(result.history.fun[:, :count], values[:, :count])
