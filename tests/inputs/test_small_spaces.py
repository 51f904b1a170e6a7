"""Small spaces of whole numbers, in which no point is evaluated twice."""

import itertools

import numpy as np
import pytest
import torch
from objectives import squares

from torchode import Choice, Optimizer, Problem, Status, minimize

SMALL = {"a": range(8), "b": range(2, 26, 2), "c": Choice("w", "x", "y", "z")}
TABLE = dict(
    zip(
        itertools.product(SMALL["a"], SMALL["b"], "wxyz"),
        np.random.default_rng(0).random(384).tolist(),
        strict=True,
    )
)


def look_up(calls):
    def value(a, b, c):
        calls.append((a, b, c))
        return TABLE[a, b, c]

    return value


@pytest.mark.parametrize("method", ["auto", "de", "lshade", "cmaes", "memetic"])
def test_no_point_of_a_small_space_is_evaluated_twice(method):
    calls = []
    result = minimize(look_up(calls), SMALL, method=method, tol=0, seed=0, history="points")
    assert len(calls) == len(set(calls)) == result.nfev == 384
    assert result.best.fun == min(TABLE.values()) == TABLE[tuple(result.best.params.values())]
    assert result.status == Status.EXHAUSTED
    assert result.success
    assert result.points.fun[0].tolist() == [TABLE[point] for point in calls]
    nfev, fun = (part[0].tolist() for part in result.history)
    assert fun == [min(TABLE[point] for point in calls[:count]) for count in nfev]


def test_the_budget_counts_new_points_also_across_a_checkpoint(tmp_path):
    calls, options = [], {"seed": 0, "tol": 0, "checkpoint": tmp_path / "run"}
    result = minimize(look_up(calls), SMALL, max_evals=100, **options)
    assert (len(set(calls)), int(result.nfev), result.status) == (100, 100, Status.MAX_EVALS)
    result = minimize(look_up(calls), SMALL, max_evals=1000, **options)
    assert len(calls) == len(set(calls)) == result.nfev == 384


def test_trials_of_a_batch_function_remember_their_own_points_and_constraints():
    seen = []

    def bowl(x, centre):
        seen.extend(
            (*row.tolist(), *point)
            for row, points in zip(centre, x, strict=True)
            for point in points.tolist()
        )
        return squares(x - centre[:, None])

    centres = torch.tensor([[0.2, 4], [3, 3.4], [-9, 1]]).double()
    options = {"integrality": True, "constraints": lambda x, _: x.sum(-1) - 5, "tol": 0, "seed": 0}
    result = minimize(bowl, [(-2, 5)] * 2, data=centres, **options)
    assert result.x.tolist() == [[0, 4], [2, 3], [-2, 1]]
    assert len(seen) == len(set(seen)) == result.nfev.sum() == 3 * 64


def test_a_published_method_searches_a_small_space_as_it_would_a_large_one():
    options = {"method": "de", "pop_size": 8, "max_evals": 400, "integrality": True, "seed": 3}
    optimizer, offered = Optimizer([(0, 40)] * 2, **options), []
    while not optimizer.done:
        offered += map(tuple, optimizer.ask()[0].tolist())
        optimizer.tell(squares(optimizer.ask() - 7.3))
    points = minimize(lambda x: squares(x - 7.3), [(0, 40)] * 2, history="points", **options).points
    assert list(map(tuple, points.x[0].tolist())) == list(dict.fromkeys(offered))


def test_a_noisy_problem_is_evaluated_again():
    problem = Problem(lambda x, noise: squares(x) + noise, [(0, 3)] * 2, noisy=True)
    assert minimize(problem, integrality=True, method="de", max_evals=500, tol=0).nfev == 500
