import pytest

import torchode
from torchode import functions
from torchode._methods import METHODS


@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_a_shifted_sphere(method):
    problem = functions.get("sphere", dim=4, shift=True)
    result = torchode.minimize(
        problem, method=method, trials=5, max_evals=60_000, target=1e-6, seed=0, compile=False
    )
    assert result.success.all()
