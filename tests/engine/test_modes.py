"""A search inside `torch.inference_mode` or `torch.autocast`, as in a served or trained model."""

import pytest
import torch
from objectives import assert_same, beyond, box, bumpy, distance
from rehearsal.counting import as_on_a_gpu

from torchode import ModuleProblem, Optimizer, minimize

DESCENDING = {
    "memetic": {"method": "memetic", "max_evals": 40},
    "polish": {"method": "de", "pop_size": 8, "max_evals": 300, "polish": True},
}


@pytest.mark.parametrize("how", DESCENDING)
@pytest.mark.parametrize("constrained", [False, True])
def test_tensors_from_inference_mode_do_not_stop_the_gradients(how, constrained):
    def search():
        weights, scales = torch.tensor([[1.0, 2.0], [0.0, 3.0]]), torch.tensor([[1.0], [2.0]])
        return minimize(
            lambda x, scale, shift: (x @ weights - shift).square().sum(-1) * scale,
            torch.tensor(box(2), dtype=torch.float32),
            data=scales,
            args=(torch.ones(2),),
            constraints=(lambda x, scale: x @ weights[0] * scale) if constrained else None,
            seed=0,
            **DESCENDING[how],
        )

    with torch.inference_mode():
        inside = search()
    assert_same(inside, search())


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_module_that_was_made_in_inference_mode_is_differentiated(wrapped):
    def search():
        torch.manual_seed(0)
        model, inputs = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Tanh()), torch.ones(2)
        if wrapped:
            problem = ModuleProblem(model, lambda model: model(inputs).square().sum(), (-1, 1))
            return minimize(problem, seed=0, **DESCENDING["memetic"])
        settings = DESCENDING["memetic"] | {"dtype": torch.float32, "seed": 0}
        return minimize(lambda x: model(x).square().sum(-1), box(2), **settings)

    with torch.inference_mode():
        inside = search()
    assert_same(inside, search())


def test_an_optimizer_takes_gradients_and_constraints_in_inference_mode():
    def search():
        normal = torch.tensor([1.0, 2.0], dtype=torch.float64)
        optimizer = Optimizer(
            box(2), constraints=lambda x: x @ normal + 1, seed=0, **DESCENDING["memetic"]
        )
        while not optimizer.done:
            x = optimizer.ask()
            optimizer.tell(x.square().sum(-1), gradients=2 * x)
        return optimizer.result()

    with torch.inference_mode():
        inside = search()
    assert_same(inside, search())


def test_a_layer_gives_its_value_in_inference_mode():
    def search():
        centres = torch.tensor([[0.5, -1.0]])
        settings = DESCENDING["polish"] | {"data": centres, "constraints": beyond, "seed": 0}
        return minimize(distance, box(2), differentiable=True, **settings)

    with torch.inference_mode():
        inside = search()
    assert_same(inside, search())


@pytest.mark.parametrize("constraints", [beyond, [beyond, beyond]], ids=["once", "singular"])
def test_the_constrained_layer_keeps_its_precision_under_autocast(constraints):
    centres = torch.tensor([[0.5, -1.0], [2.0, 1.5]], requires_grad=True)
    settings = DESCENDING["polish"] | {"data": centres, "constraints": constraints, "seed": 0}
    with torch.autocast("cpu"):
        result = minimize(distance, box(2), differentiable=True, **settings)
        result.x.sum().backward()
    torch.testing.assert_close(centres.grad, torch.ones(2, 2))


@pytest.mark.parametrize("method", ["cmaes", "auto"])
def test_autocast_reaches_the_objective_and_not_the_search(method):
    seen = set()

    def objective(x):
        seen.add((x @ x.mT).dtype)
        return bumpy(x)

    settings = {"method": method, "max_evals": 40, "dtype": torch.float32, "seed": 0}
    with as_on_a_gpu():
        expected = minimize(bumpy, box(3), **settings)
        with torch.autocast("cpu"):
            assert_same(minimize(objective, box(3), **settings), expected)
    assert seen == {torch.bfloat16}
