import io

import pytest
import torch
from objectives import assert_same, box, sphere

from torchode import Optimizer, Status, minimize

SETTINGS = {"method": "ode", "trials": 3, "seed": 0, "max_evals": 3000, "target": [1, 1e-3, -1]}


def finish(optimizer):
    while not optimizer.done:
        optimizer.tell(sphere(optimizer.ask()).numpy())
    return optimizer.result()


def test_active_names_the_trial_of_each_row():
    optimizer, seen = Optimizer(box(2), first_trial=10, **SETTINGS), []
    while not optimizer.done:
        x = optimizer.ask()
        assert len(x) == len(optimizer.active)
        seen.append(tuple(optimizer.active.tolist()))
        optimizer.tell(sphere(x).tolist())
    assert list(dict.fromkeys(seen)) == [(10, 11, 12), (11, 12), (12,)]
    assert len(optimizer.active) == 0


def test_mistakes_in_the_protocol_lose_nothing():
    optimizer = Optimizer(box(2), **SETTINGS)
    with pytest.raises(RuntimeError, match=r"ask\(\) before"):
        optimizer.tell(torch.zeros(3, 100))
    assert (optimizer.result().status == Status.RUNNING).all()
    first = optimizer.ask()
    optimizer.ask().zero_()
    assert torch.equal(optimizer.ask(), first)
    with pytest.raises(ValueError, match=r"shape \(100,\).*\(3, 100\)"):
        optimizer.tell(torch.zeros(100))
    assert_same(finish(optimizer), minimize(sphere, box(2), **SETTINGS))
    with pytest.raises(RuntimeError, match="every trial has stopped"):
        optimizer.ask()


def test_constraint_values_may_be_told():
    optimizer = Optimizer(box(2), **SETTINGS)
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(sphere(x), constraints=1.5 - x)
        if not optimizer.done:
            with pytest.raises(ValueError, match="every tell"):
                optimizer.tell(sphere(optimizer.ask()))
    expected = minimize(sphere, box(2), constraints=lambda x: 1.5 - x, **SETTINGS)
    assert_same(optimizer.result(), expected)


@pytest.mark.parametrize("steps", [0, 1, 12, 30])
def test_a_state_dict_survives_a_safe_round_trip_to_any_device(steps, device_with_float64):
    original = Optimizer(box(2), device=device_with_float64, **SETTINGS)
    for _ in range(steps):
        original.tell(sphere(original.ask()))
    state, file = original.state_dict(), io.BytesIO()
    expected = minimize(sphere, box(2), **SETTINGS)
    while not original.done:
        original.tell(sphere(original.ask()))
    torch.save(state, file)
    file.seek(0)
    restored = Optimizer(box(2), **SETTINGS | {"seed": None})
    restored.load_state_dict(torch.load(file, weights_only=True))
    assert_same(finish(restored), expected)
    assert restored.result().seed == 0


def test_a_foreign_state_is_refused_and_changes_nothing():
    optimizer = Optimizer(box(2), **SETTINGS)
    with pytest.raises(ValueError, match="different settings: bounds"):
        optimizer.load_state_dict(Optimizer(box(3), **SETTINGS).state_dict())
    with pytest.raises(ValueError, match="not a torchode checkpoint"):
        optimizer.load_state_dict({"weight": torch.zeros(1)})
    assert_same(finish(optimizer), minimize(sphere, box(2), **SETTINGS))
