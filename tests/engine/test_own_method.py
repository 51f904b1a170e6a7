"""Mistakes in a user's own method that would otherwise pass silently."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pytest
import torch
from objectives import box, sphere

from torchode import Method, Opposition, minimize


class Walkers(NamedTuple):
    x: torch.Tensor
    cost: torch.Tensor
    extra: Any


@dataclass(frozen=True)
class Walk(Method):
    reach: Any = 1.0
    make_extra: Any = torch.zeros_like

    def start(self, x, cost, step):
        return Walkers(x, cost, self.make_extra(cost))

    def ask(self, state, step):
        return state.x + self.reach * step.random.normal("move", *state.x.shape[1:]), state


@pytest.mark.parametrize("wrap", [lambda method: method, Opposition])
@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Walk(reach=torch.ones(3)), "reach of .* is a tensor"),
        (Walk(make_extra=lambda cost: 0), "extra is a plain number"),
        (Walk(make_extra=lambda cost: cost[0]), r"extra is of shape \(100,\)"),
        (Walk(make_extra=lambda cost: cost.sum()), r"extra is of shape \(\)"),
    ],
)
def test_what_cannot_follow_its_trial_is_refused(method, message, wrap):
    with pytest.raises(TypeError, match=message):
        minimize(sphere, box(3), method=wrap(method), trials=2, max_evals=200)
