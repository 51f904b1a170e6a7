"""Searches from x0, with open ends or no bounds."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from objectives import squares
from scipy.optimize import Bounds, rosen
from torch.testing import assert_close

from torchode import Status, minimize


@pytest.mark.parametrize("method", ["auto", "cmaes", "memetic"])
@pytest.mark.parametrize("where", [1e6, 1e-6, -300])
@pytest.mark.parametrize("bounds", [None, [(-1e3, None), (-np.inf, np.inf)]], ids=["none", "some"])
def test_a_search_travels_from_x0_to_a_minimum_of_any_size(bounds, where, method):
    result = minimize(lambda x: squares(x / where - 1), bounds, x0=[1, 1], method=method, seed=0)
    assert_close(result.x, torch.full_like(result.x, where), rtol=1e-4, atol=0)
    assert result.success.all()


def test_a_finite_end_holds_beside_an_open_one():
    result = minimize(
        lambda x: squares(x + 3),
        Bounds([0.1, -np.inf], [np.inf, -5]),
        x0=[7, -9],
        seed=0,
        history="points",
    )
    assert_close(result.x[0], torch.tensor([0.1, -5], dtype=torch.float64))
    assert result.points.x[0, :, 0].min() >= 0.1
    assert result.points.x[0, :, 1].max() <= -5
    assert result.success.all()


def test_each_trial_has_the_scale_of_its_own_start_and_replays_alone():
    starts = torch.tensor([[1e-9, 2e-9], [1.0, 0], [1e9, -1e9]], dtype=torch.float64)
    sizes = starts.abs().amax(1, keepdim=True)

    def bowl(x, size):
        return squares(x / size[:, None] - 3)

    options = {"method": "shade", "seed": 0, "max_evals": 6000}
    result = minimize(bowl, x0=starts, data=sizes, **options)
    assert_close(result.x, 3 * sizes.expand(3, 2), rtol=1e-3, atol=0)
    assert torch.equal(
        minimize(bowl, x0=starts[2:], data=sizes[2:], first_trial=2, **options).x, result.x[2:]
    )
    with ThreadPoolExecutor(2) as pool:
        assert torch.equal(
            minimize(bowl, x0=starts, data=sizes, executor=pool, **options).x, result.x
        )


def test_a_maximum_with_open_ends_is_a_layer():
    centre = torch.tensor([[50.0, -2]], dtype=torch.float64, requires_grad=True)
    result = minimize(
        lambda x, c: c.sum(1, True) - squares(x - 2 * c[:, None]),
        x0=[1, 1],
        data=centre,
        maximize=True,
        differentiable=True,
        method="memetic",
        seed=0,
    )
    (result.x.sum() + result.fun.sum()).backward()
    assert_close(centre.grad, torch.full_like(centre, 3))


@pytest.mark.parametrize("method", ["auto", "cmaes", "memetic", "lshade"])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] + x[1] ** 2,
        lambda x: -np.log1p(x @ x),
        lambda x: -np.exp(np.minimum(x[0], 1e3)) + x[1] ** 2,
    ],
    ids=["line", "logarithm", "overflow"],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_function_that_falls_without_end_says_so(function, method):
    result = minimize(function, x0=[1, 1], method=method, seed=0)
    assert result.status == Status.UNBOUNDED
    assert not result.success
    assert "give that end a bound" in repr(result)


def test_scipys_start_for_rosenbrock_needs_no_bounds():
    assert minimize(rosen, x0=[1.3, 0.7, 0.8, 1.9, 1.2], seed=0, max_evals=2000).fun < 1e-12
