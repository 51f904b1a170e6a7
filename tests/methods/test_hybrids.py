"""A built-in method inside a user's own, written as the manual says."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pytest
import torch
from objectives import box, sphere

import torchode
from torchode._methods import METHODS, get_method

OPTIONS = {"trials": 3, "pop_size": 20, "max_evals": 4000, "seed": 0}


class Alternate(torchode.Method):
    """DE for most individuals, and a small step from the best for the others."""

    def ask(self, state, step):
        _, size, dim = state.x.shape
        candidates, state = torchode.DE("best/1/bin", F=0.7).ask(state, step)
        best = state.x.take_along_dim(state.cost.argmin(1)[:, None, None], 1)
        nearby = best + state.x.std(1, keepdim=True) * step.random.normal("step", size, dim)
        return torch.where(step.random.chance("local", 0.2, size), nearby, candidates), state


def test_a_method_made_on_the_spot_works_inside_another():
    assert torchode.minimize(
        sphere, box(4), method=Alternate(), target=1e-8, **OPTIONS
    ).success.all()


class Held(NamedTuple):
    x: torch.Tensor
    cost: torch.Tensor
    inner: Any


def holding(inner):
    class Holder(torchode.Method):
        def start(self, x, cost, step):
            state = inner.start(x, cost, step)
            return Held(state.x, state.cost, state)

        def ask(self, state, step):
            points, asked = inner.ask(state.inner, step)
            return points, state._replace(inner=asked)

        def tell(self, state, points, cost, step):
            told = inner.tell(state.inner, points, cost, step)
            return Held(told.x, told.cost, told)

    return Holder()


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"auto"}))
def test_each_method_keeps_its_state_inside_another(name):
    result = torchode.minimize(
        sphere, box(3), method=holding(get_method(name)), target=1e-3, **OPTIONS
    )
    assert result.success.all()


def test_inside_another_de_is_the_same_search():
    inside, alone = (
        torchode.minimize(sphere, box(3), method=one, **OPTIONS)
        for one in (holding(torchode.DE()), "de")
    )
    assert torch.equal(inside.x, alone.x)


def test_a_setting_for_each_trial_follows_the_trials_in_a_field():
    @dataclass(frozen=True)
    class Outer(torchode.Method):
        inner: torchode.Method = field(default_factory=torchode.DE)

        def ask(self, state, step):
            return self.inner.ask(state, step)

    swept, options = torchode.DE(F=[0.4, 0.6, 0.9]), OPTIONS | {"target": 1e-6}
    inside, alone = (
        torchode.minimize(sphere, box(3), method=one, **options) for one in (Outer(swept), swept)
    )
    assert torch.equal(inside.x, alone.x)
    with pytest.raises(TypeError, match="dataclass field"):
        torchode.minimize(sphere, box(3), method=holding(swept), **options)


def test_auto_says_why_it_cannot_run_inside_another():
    with pytest.raises(TypeError, match="in stages"):
        torchode.minimize(sphere, box(3), method=holding(get_method("auto")), **OPTIONS)
