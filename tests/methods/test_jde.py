import pytest
import torch
from methods.stepping import Stepper, share

import torchode
from torchode import functions


def test_a_tenth_of_the_winners_take_a_new_F_and_independently_a_new_CR():
    search = Stepper(torchode.JDE(), trials=200)
    search.ask()
    state = search.tell(search.state.cost)  # A tie is a win.
    new_F, new_CR = state.F != 0.5, state.CR != 0.9
    assert share(new_F) == pytest.approx(0.1, abs=0.01)
    assert share(new_CR) == pytest.approx(0.1, abs=0.01)
    assert share(new_F & new_CR) == pytest.approx(0.01, abs=0.004)
    assert state.F[new_F].aminmax() == pytest.approx((0.1, 1), abs=0.01)
    assert state.CR[new_CR].aminmax() == pytest.approx((0, 1), abs=0.01)


def test_only_winners_keep_what_they_tried():
    search = Stepper(torchode.JDE(tau_F=1, tau_CR=1), dim=400)
    before = search.state
    crossed = (search.ask() != before.x).double().mean(-1)
    wins = (torch.arange(50) % 2 == 0).expand(20, 50)
    after = search.tell(torch.where(wins, 0, torch.inf).double())
    assert torch.equal(after.F[..., 0] != before.F[..., 0], wins)
    assert torch.equal(after.CR[~wins], before.CR[~wins])
    torch.testing.assert_close(after.CR[..., 0][wins], crossed[wins], atol=0.11, rtol=0)


def test_it_solves_a_separable_problem_that_fixed_settings_do_not():
    problem = functions.get("rastrigin", dim=10, shift=True)
    shared = {"trials": 5, "pop_size": 50, "max_evals": 25_000, "target": 1e-6, "seed": 0}
    assert torchode.minimize(problem, method="jde", compile=False, **shared).success.all()
    assert not torchode.minimize(problem, method="de", compile=False, **shared).success.any()
