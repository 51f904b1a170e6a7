"""The problems in the manual of SciPy's `differential_evolution`, with its results."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, differential_evolution, rosen

from torchode import minimize


def ackley(x):
    radius = np.sqrt((x[0] ** 2 + x[1] ** 2) / 2)
    ripple = (np.cos(2 * np.pi * x[0]) + np.cos(2 * np.pi * x[1])) / 2
    return 20 + np.e - 20 * np.exp(-0.2 * radius) - np.exp(ripple)


@pytest.mark.parametrize(
    ("function", "bounds", "options", "x"),
    [
        (rosen, [(0, 2)] * 5, {}, [1] * 5),
        (
            rosen,
            Bounds([0, 0], [2, 2]),
            {"constraints": LinearConstraint([[1, 1]], -np.inf, 1.9)},
            [0.96632622, 0.93367155],
        ),
        (ackley, [(-5, 5)] * 2, {}, [0, 0]),
    ],
)
def test_the_call_needs_only_another_name(function, bounds, options, x):
    result = minimize(function, bounds, seed=1, **options)
    assert result.success
    assert result.best.x.tolist() == pytest.approx(x, abs=1e-5)


@pytest.mark.slow
def test_the_examples_of_the_installed_scipy_run_as_they_stand():
    """Its docstring is run, with `minimize` behind SciPy's name and keywords."""
    import doctest
    from concurrent.futures import ProcessPoolExecutor
    from contextlib import nullcontext

    found = []

    def stand_in(function, bounds, *, constraints=None, workers=None, rng=None, **of_scipys_search):
        assert set(of_scipys_search) <= {"updating", "vectorized", "strategy", "polish"}
        with ProcessPoolExecutor(workers) if workers else nullcontext() as pool:
            best = minimize(
                function, bounds, constraints=constraints, executor=pool, seed=rng or 0
            ).best
        theirs = differential_evolution(function, bounds, constraints=constraints or (), seed=0)
        found.append((best.fun, theirs.fun))
        return best

    names = {}
    for example in doctest.DocTestParser().get_examples(differential_evolution.__doc__):
        exec(example.source, names)
        names["differential_evolution"] = stand_in
    assert len(found) >= 5
    assert all(ours <= theirs + 1e-8 for ours, theirs in found)
