"""Every method, with and without constraints."""

import numpy as np
import pytest
import torch
from agreement import assert_close, assert_same_answer, assert_same_path
from objectives import ALL_METHODS, box, bumpy, distance
from scipy.optimize import LinearConstraint, NonlinearConstraint

from torchode import Memetic, Status, minimize

DESCENDING = "auto", "memetic", "local"
CENTRES = [[0.5, -1.0], [2.0, 1.5]]


def searched(place, objective, dim=2, **settings):
    bounds = place.argument(np.array(box(dim), dtype=float))
    return minimize(objective, bounds, seed=0, compile=False, **settings, **place.options)


def bowl(x, centre):
    away = x - centre[:, None]
    return away.square().sum(-1) + away.prod(-1) / 2 + 1


@pytest.mark.parametrize("method", [name for name in ALL_METHODS if name not in DESCENDING])
def test_a_population_takes_the_cpus_path(method, on_both, device):
    settings = {"method": method, "trials": 2, "pop_size": 8, "max_evals": 80, "history": True}
    on_cpu, on_device = on_both(lambda place: searched(place, bumpy, 3, **settings))
    assert_same_path(on_cpu, on_device, device)
    assert_close(on_cpu.history.fun, on_device.history.fun, device)


@pytest.mark.parametrize("method", [*DESCENDING, Memetic(differences=True)], ids=str)
def test_descents_end_at_the_cpus_minimum(method, on_both, device):
    on_cpu, on_device = on_both(
        lambda place: searched(
            place, bowl, method=method, data=place.argument(CENTRES), max_evals=70
        )
    )
    assert_same_answer(on_cpu, on_device, device)
    assert (on_device.x.cpu() - torch.tensor(CENTRES)).abs().max() < 1e-2


@pytest.mark.parametrize("place", ["default"], indirect=True)
def test_every_search_of_the_default_method_runs(on_both, brisk, device):
    settings = {"trials": 2, "max_evals": brisk["max_evals"], "tol": 0}
    on_cpu, on_device = on_both(
        lambda place: searched(place, lambda x: (x - 1).square().sum(-1), **settings)
    )
    assert_same_answer(on_cpu, on_device, device)
    assert (on_device.nfev.cpu() > 850).all()


@pytest.mark.parametrize("place", ["default"], indirect=True)
def test_a_descent_in_many_coordinates_ends_at_the_cpus_minimum(on_both, device):
    settings = {"method": "memetic", "pop_size": 1, "max_evals": 8}
    on_cpu, on_device = on_both(
        lambda place: searched(place, lambda x: (x - 1).square().sum(-1), 20, **settings)
    )
    assert_same_answer(on_cpu, on_device, device)


def test_trials_stop_one_by_one_as_on_the_cpu(on_both, device):
    settings = {"method": "de", "pop_size": 8, "max_evals": 800, "target": [1e-1, 1e-2, 1e-3, 50]}
    on_cpu, on_device = on_both(
        lambda place: searched(place, lambda x: x.abs().sum(-1), **settings)
    )
    assert_same_path(on_cpu, on_device, device)
    assert (on_cpu.status == Status.TARGET).all()
    assert len(on_cpu.nfev.unique()) == 4


CONSTRAINTS = {
    "function": {"constraints": lambda x, centre: x.sum(-1) + 1},
    "equality": {"equalities": lambda x, centre: x[..., 0] - x[..., 1]},
    "scipy": {
        "constraints": [
            LinearConstraint([[1, 1]], -np.inf, -1),
            NonlinearConstraint(lambda x: x @ x, 0, 20),
        ]
    },
}


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_a_constrained_population_takes_the_cpus_path(kind, on_both, device):
    settings = {"method": "code", "pop_size": 8, "max_evals": 80} | CONSTRAINTS[kind]
    on_cpu, on_device = on_both(
        lambda place: searched(place, distance, data=place.argument(CENTRES), **settings)
    )
    assert_same_path(on_cpu, on_device, device)


@pytest.mark.parametrize(
    ("method", "kind", "evals", "place"),
    [
        ("memetic", "function", 36, "given"),
        ("local", "equality", 36, "default"),
        ("auto", "scipy", 45, "inferred"),
    ],
    indirect=["place"],
)
def test_constrained_descents_end_at_the_cpus_minimum(method, kind, evals, on_both, device):
    settings = {"method": method, "max_evals": evals} | CONSTRAINTS[kind]
    on_cpu, on_device = on_both(
        lambda place: searched(place, bowl, data=place.argument(CENTRES), **settings)
    )
    assert_same_answer(on_cpu, on_device, device)
    assert (on_device.violation.cpu() == 0).all()


@pytest.mark.parametrize(
    ("gradients", "constraints", "place"),
    [(True, {}, "given"), (False, {}, "default"), (True, CONSTRAINTS["function"], "inferred")],
    indirect=["place"],
    ids=["autograd", "differences", "constrained"],
)
def test_the_polish_ends_at_the_cpus_minimum(gradients, constraints, on_both, device):
    def objective(x, centre):
        return bowl(x if gradients else x.detach(), centre)

    settings = {"method": "de", "pop_size": 8, "max_evals": 400, "tol": 0.5, "polish": True}
    on_cpu, on_device = on_both(
        lambda place: searched(
            place, objective, data=place.argument(CENTRES), **settings, **constraints
        )
    )
    assert_same_answer(on_cpu, on_device, device)
