import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.optimize import rosen
from torch import nn

import torchode

QUICK = {"method": "de", "pop_size": 20, "seed": 0, "compile": False}


@torchode.from_numpy
def decorated(x):
    return np.square(x).sum(-1)


@pytest.mark.parametrize("vectorized", [True, False])
def test_numpy_functions_get_arrays_and_give_the_result_of_their_torch_twins(vectorized):
    def objective(x, data):
        centre = data["centre"][:, None] if vectorized else data["centre"]
        return abs(x - centre).sum(-1)

    def constraints(x, data):
        return [1 - x[..., 0], x[..., 1] - 2]

    def only_arrays(function):
        def checked(x, data):
            assert type(x) is type(data["centre"]) is np.ndarray
            return function(x, data)

        return torchode.from_numpy(checked)

    def run(adapt):
        return torchode.minimize(
            adapt(objective),
            [[(-5, 5), (-5, 5)], [(-5, 5), (-5, 1.5)]],
            constraints=adapt(constraints),
            data={"centre": np.array([[0.0, 0.2], [3.0, 4.0]])},
            integrality=[False, True],
            vectorized=vectorized,
            max_evals=1000,
            **QUICK,
        )

    result = run(only_arrays)
    assert torch.equal(result.x, run(lambda function: function).x)
    assert result.x.numpy() == pytest.approx(np.array([[1, 0], [3, 1]]), abs=1e-3)


def test_a_numpy_function_serves_in_a_noisy_problem_and_keeps_the_float_type(device):
    def hum(x, noise):
        return np.square(x).sum(-1, dtype=np.float64) + np.asarray(noise)

    problem = torchode.Problem(torchode.from_numpy(hum), [(-1, 1)] * 2, noisy=True)
    x = torch.ones(3, 2, device=device)
    assert problem.name == "hum"
    torch.testing.assert_close(problem(x, noise=x[:, 0] / 2), x[:, 0] * 2.5)


@pytest.mark.parametrize("function", [torchode.from_numpy(rosen), decorated])
def test_numpy_functions_can_be_pickled(function):
    x = torch.tensor([0.5, 2.0])
    for _ in range(2):
        assert pickle.loads(pickle.dumps(function))(x) == function(x)


def test_from_numpy_refuses_what_is_no_function():
    with pytest.raises(TypeError, match="needs a function"):
        torchode.from_numpy(np.zeros(3))


INPUTS = torch.tensor([[0.0, 1], [1, 0], [1, 1], [2, -1]])


def misfit(model, targets=INPUTS @ torch.tensor([1.5, -0.5]) + 0.25):  # noqa: B008
    return (model(INPUTS).squeeze(-1) - targets).square().mean()


def test_a_float32_module_is_fitted_and_changes_only_when_written():
    model = nn.Linear(2, 1)
    problem = torchode.ModuleProblem(model, misfit, (-2, 2))
    before, weight = problem.read(), model.weight
    result = torchode.minimize(problem, trials=2, max_evals=600, polish=True, **QUICK)
    assert torch.equal(problem.read(), before)
    assert weight.grad is None
    problem.write(result)
    assert model.weight is weight
    assert [*weight[0].tolist(), model.bias.item()] == pytest.approx([1.5, -0.5, 0.25], abs=1e-5)
    assert misfit(model).item() == pytest.approx(result.best.fun, abs=1e-10)


def test_values_are_those_of_the_ordinary_model_with_tied_and_frozen_parameters_and_buffers():
    model = nn.Sequential(
        nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout(), nn.Linear(2, 2), nn.Linear(2, 1)
    )
    model[3].weight = model[0].weight
    model[4].requires_grad_(False).eval()
    saved = copy.deepcopy(model.state_dict())

    def loss(model):
        return misfit(model) + sum(parameter.square().sum() for parameter in model.parameters())

    problem = torchode.ModuleProblem(model, loss, (-1, 1))
    assert problem.dim == 6 + 4 + 2
    points = torch.linspace(-1, 1, 72, dtype=torch.float64).view(2, 3, 12)
    values = problem(points)
    torch.testing.assert_close(model.state_dict(), saved, rtol=0, atol=0)
    assert [part.training for part in model] == [True] * 4 + [False]
    for point, value in zip(points.flatten(0, 1), values.flatten(), strict=True):
        problem.write(point)
        torch.testing.assert_close(loss(model.eval()), value)
    assert torch.equal(model[4].weight, saved["4.weight"])


@pytest.mark.parametrize("how", [{}, {"vectorized": False}, {"executor": ThreadPoolExecutor(2)}])
def test_each_trial_fits_the_module_to_its_own_data(how):
    truth = np.array([[1.0, -1, 0], [0.5, 0.25, -1]])
    targets = truth[:, :2] @ INPUTS.numpy().T + truth[:, 2:]
    problem = pickle.loads(pickle.dumps(torchode.ModuleProblem(nn.Linear(2, 1), misfit, (-2, 2))))
    result = torchode.minimize(problem, data=targets, max_evals=400, polish=True, **QUICK, **how)
    assert result.x.numpy() == pytest.approx(truth, abs=1e-4)


def test_a_loss_that_cannot_be_batched_is_looped():
    def loss(model):
        return misfit(model) if model.bias > 0 else 2 * misfit(model)

    problem = torchode.ModuleProblem(nn.Linear(2, 1), loss, (-2, 2))
    with pytest.raises(RuntimeError, match="vectorized=False"):
        torchode.minimize(problem, vectorized=True, **QUICK)
    assert torchode.minimize(problem, max_evals=40, **QUICK).fun.isfinite()


def test_a_failed_search_is_not_written():
    problem = torchode.ModuleProblem(nn.Linear(2, 1), lambda m: misfit(m) * torch.nan, (-2, 2))
    before = problem.read()
    with pytest.raises(ValueError, match="no trial found a finite loss"):
        problem.write(torchode.minimize(problem, max_evals=40, **QUICK))
    with pytest.raises(ValueError, match="3 finite numbers"):
        problem.write(torch.zeros(4))
    assert torch.equal(problem.read(), before)


@pytest.mark.parametrize(
    ("module", "loss", "bounds", "message"),
    [
        (nn.Linear(2, 1), misfit, [(0, 1)] * 2, "2 pairs, but the module has 3"),
        (nn.Linear(2, 1), misfit, None, "bounds are required"),
        (nn.Linear(2, 1).requires_grad_(False), misfit, (0, 1), "no parameter"),
        (nn.Linear(2, 1, dtype=torch.cfloat), misfit, (0, 1), "complex"),
        (misfit, nn.Linear(2, 1), (0, 1), "needs an nn.Module"),
        (nn.Linear(2, 1), lambda model: model(INPUTS), (0, 1), r"shape \(4, 1\)"),
    ],
)
def test_a_wrong_module_problem_is_explained(module, loss, bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchode.minimize(torchode.ModuleProblem(module, loss, bounds), **QUICK)


@pytest.mark.parametrize(
    ("own", "given", "expected"),
    [
        (torch.float32, None, torch.float32),
        (torch.float64, None, torch.float64),
        (torch.bfloat16, None, torch.float32),
        (torch.float32, torch.float64, torch.float64),
    ],
)
def test_a_module_is_searched_in_its_own_float_type(own, given, expected):
    problem = torchode.ModuleProblem(
        nn.Linear(2, 1).to(own), lambda net: net.weight.square().sum(), (-1, 1)
    )
    x0 = torch.zeros(3, dtype=torch.float64)
    assert torchode.minimize(problem, max_evals=50, x0=x0, dtype=given).x.dtype == expected
