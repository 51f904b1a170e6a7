"""Gradients through the optimum."""

import pytest
import torch
from agreement import assert_close
from objectives import beyond, box, distance

from torchode import minimize

CENTRES = [[0.5, -1.0], [2.0, 1.5]]
SETTINGS = {"method": "de", "pop_size": 8, "max_evals": 400, "tol": 0.5, "seed": 0}


def along_a_valley(x, centre):
    """Its Hessian is singular."""
    return (x - centre[:, None]).sum(-1).square()


def through_the_optimum(place, objective, **settings):
    """The gradient of the optimum's sum."""
    centres = place.argument(CENTRES).requires_grad_()
    settings = SETTINGS | settings | place.options
    result = minimize(objective, box(2), data=centres, differentiable=True, **settings)
    assert result.x.device == (torch.device("cpu") if "executor" in settings else place.device)
    result.x.sum().backward()
    return centres.grad.to(place.device)


@pytest.mark.parametrize(
    ("objective", "constraints", "place"),
    [
        (distance, None, "given"),
        (distance, None, "default"),
        (distance, beyond, "inferred"),
        (along_a_valley, None, "inferred"),
    ],
    indirect=["place"],
    ids=["given", "default", "constrained", "singular"],
)
def test_the_optimum_follows_the_centre_as_on_the_cpu(objective, constraints, on_both, device):
    on_cpu, on_device = on_both(
        lambda place: through_the_optimum(place, objective, constraints=constraints)
    )
    assert_close(on_cpu, on_device, device)
    assert_close(torch.ones_like(on_cpu), on_device, device)


@pytest.mark.parametrize("place", ["given", "inferred"], indirect=True)
def test_with_an_executor_the_function_gets_tensors_of_its_own_device(place, threads):
    weights = place.held([1.0, 3.0])

    def weighted(x, centre):
        return ((x - centre[:, None]).square() * weights).sum(-1)

    gradient = through_the_optimum(place, weighted, executor=threads)
    assert_close(torch.ones(2, 2, dtype=place.dtype), gradient, place.device)
