"""`Result.distinct`, against published minima and a search of all pairs."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from objectives import box

from torchode import Log, minimize
from torchode._grouping import leaders_of

# Himmelblau (1972), "Applied nonlinear programming".
MINIMA = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3.0, 2.0), (3.584428, -1.848126)]


def himmelblau(x):
    a, b = x.unbind(-1)
    return (a * a + b - 11).square() + (a + b * b - 7).square()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("method", ["local", "de"])
def test_any_method_lists_each_of_himmelblaus_minima_once(method, dtype):
    settings = {"method": method, "trials": 60, "pop_size": 1 if method == "local" else 30}
    result = minimize(himmelblau, box(2), seed=0, dtype=dtype, **settings)
    found = result.distinct()
    assert found.count.sum() == 60
    assert found.fun.tolist() == sorted(found.fun.tolist())
    assert found.fun[0] == result.best.fun
    errors, nearest = torch.cdist(found.x[found.success].float(), torch.tensor(MINIMA)).min(1)
    assert errors.max() < 1e-3
    assert len(nearest.unique()) == len(nearest) >= (4 if method == "local" else 3)


def wells(u):
    """Three within [0, 1], which get deeper to the right."""
    return torch.cos(6 * torch.pi * u) - u / 10


@pytest.mark.parametrize(
    ("bounds", "share"),
    [
        ((0, 1e-9), lambda x: x * 1e9),
        ((1e6, 1e6 + 1), lambda x: x - 1e6),
        (Log(1e-12, 1e-3), lambda x: (x.log10() + 12) / 9),
    ],
    ids=["tiny", "far", "by ratio"],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_units_and_the_sign_do_not_matter(bounds, share, sign):
    settings = {"method": "local", "trials": 40, "maximize": sign < 0, "seed": 0}
    found = minimize(lambda x: sign * wells(share(x[..., 0])), [bounds], **settings).distinct()
    assert share(found.x[:, 0]).tolist() == pytest.approx([5 / 6, 1 / 2, 1 / 6], abs=1e-3)


def test_failed_and_infeasible_trials_are_left_out_and_unfinished_ones_marked():
    def objective(x, kind):
        return (x - kind[:, None, None]).square().sum(-1).where(kind[:, None] != 0, torch.nan)

    def constraints(x, kind):
        return (kind[:, None] == 1) - 0.5 + 0 * x[..., 0]

    settings = {"method": "de", "pop_size": 4, "max_evals": 8, "target": [0, 0, 1e9, 0], "seed": 0}
    result = minimize(objective, box(1), data=torch.arange(4), constraints=constraints, **settings)
    found = result.distinct()
    assert dict(zip(found.fun.tolist(), found.success.tolist(), strict=True)) == {
        result.fun[2].item(): True,
        result.fun[3].item(): False,
    }
    nothing = minimize(objective, box(1), data=torch.zeros(4), **settings).distinct()
    assert nothing.x.shape == (0, 1)


def test_a_wide_tolerance_joins_all_also_after_an_executor():
    with ThreadPoolExecutor(2) as pool:
        result = minimize(himmelblau, box(2), method="local", trials=20, seed=0, executor=pool)
    assert len(result.distinct().x) == 4
    assert result.distinct(tol=10).count.tolist() == [20]
    with pytest.raises(ValueError, match="tol is -1; it must be"):
        result.distinct(-1)


def test_a_released_result_has_it_too():
    objects = pickle.loads((Path(__file__).parents[1] / "released" / "objects.pickle").read_bytes())
    assert objects["results"]["de"].distinct().count.tolist() == [1, 1]


@given(arrays(float, st.tuples(st.integers(1, 25), st.integers(1, 3)), elements=st.integers(0, 6)))
def test_each_point_follows_the_first_leader_within_reach(x):
    reach, expected = (x % 3) * 0.75, []
    for row, point in enumerate(x):
        near = (one for one in sorted(set(expected)) if (abs(point - x[one]) <= reach[one]).all())
        expected.append(next(near, row))
    assert leaders_of(x, reach).tolist() == expected
