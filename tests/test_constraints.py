"""Equalities, SciPy's constraint objects, and steps that follow a boundary."""

import numpy as np
import pytest
import scipy.optimize
import torch
from objectives import Spy, assert_same, box, sphere
from rehearsal.counting import Counter, as_on_a_gpu
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from torch.utils._python_dispatch import TorchDispatchMode

import torchode
from torchode import Optimizer, Problem, functions


def run(objective, bounds=None, **settings):
    defaults = {"trials": 3, "seed": 0, "compile": False}
    return torchode.minimize(objective, bounds, **defaults | settings)


def hs71(x):
    return x[..., 0] * x[..., 3] * x[..., :3].sum(-1) + x[..., 2]


def on_sphere(x):
    return x.square().sum(-1) - 40


def hs71_run(**settings):
    rules = {"constraints": lambda x: 25 - x.prod(-1), "equalities": on_sphere}
    return run(hs71, [(1, 5)] * 4, **rules | settings)


@pytest.mark.parametrize("method", ["auto", "memetic"])
@pytest.mark.parametrize(("whole", "best"), [(None, 17.0140), ([0, 0, 1, 1], 17.5323)])
def test_hock_schittkowski_71(method, whole, best):
    result = hs71_run(method=method, integrality=whole, target=best + 1e-4)
    assert result.success.all()
    assert result.fun.tolist() == pytest.approx([best] * 3, abs=1e-4)
    assert on_sphere(result.x).abs().max() <= 1e-6


class Random(torchode.Method):
    """A user's method, which knows nothing of constraints."""

    def ask(self, state, step):
        _, size, dim = state.x.shape
        towards_neighbour = state.x.roll(1, 1) - state.x
        return state.x + towards_neighbour * (0.5 + step.random.normal("step", size, dim)), state


@pytest.mark.parametrize("method", ["de", "code", "jde", "lshade", "pso", Random()])
@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_every_method_meets_equalities_of_any_scale(method, scale):
    result = run(
        sphere,
        box(3),
        method=method,
        equalities=lambda x: [scale * (x.sum(-1) - 1), x[..., 0] - x[..., 1].square()],
        pop_size=30,
        max_evals=9000,
    )
    assert (result.violation == 0).all()
    assert result.fun.median() < (2.5 if isinstance(method, Random) else 1.4)  # The least is 1.39.


def test_a_named_method_claims_success_only_at_the_users_tolerance():
    result = hs71_run(method="lshade", equality_tol=1e-8)
    assert result.success.all()
    assert on_sphere(result.x).abs().max() <= 1e-8
    assert result.fun.tolist() == pytest.approx([17.0140] * 3, abs=1e-3)


def test_an_equality_written_as_a_band_claims_no_success_on_a_wrong_point():
    result = hs71_run(
        constraints=lambda x: [25 - x.prod(-1), on_sphere(x).abs() - 1e-3],
        equalities=None,
        integrality=[0, 0, 1, 1],
        max_evals=8000,
    )
    assert not (result.success & (result.fun > 17.54)).any()
    assert result.fun.min() < 17.54


def one_point(x):
    assert isinstance(x, np.ndarray)
    assert x.shape == (4,)
    return x[1] + x[2]


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([[0, 1, 1, 0]], 1, 1),
        LinearConstraint(scipy.sparse.csr_array([[0, 1, 1, 0], [1, 0, 0, 0]]), [1, 0], [1, 0.5]),
        NonlinearConstraint(one_point, 1, 1),
        [Bounds(0.1, 0.9), NonlinearConstraint(one_point, -np.inf, 1)],
        [lambda x: x[..., 1] + x[..., 2] - 1, lambda x: 1 - x[..., 1] - x[..., 2]],
    ],
)
@pytest.mark.parametrize("method", ["auto", "memetic"])
def test_scipys_objects_and_lists_keep_their_meaning(constraints, method):
    goal = torch.tensor([0.2, 0.9, 0.5, 0.6], dtype=torch.float64)
    result = run(
        lambda x: (x - goal).square().sum(-1),
        [(0, 1)] * 4,
        constraints=constraints,
        method=method,
        max_evals=3000,
        trials=2,
    )
    assert result.success.all()
    assert result.fun.tolist() == pytest.approx([0.08] * 2, abs=1e-6)


def test_a_step_copies_no_matrix_or_limit_from_the_host():
    from_host = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            from_host.extend(one for one in args if isinstance(one, torch.Tensor) and one.is_cpu)
            return func(*args, **kwargs or {})

    rules = [LinearConstraint([[1, 2], [3, 4]], [0, 1], [2, 5]), Bounds(-1, 1)]
    optimizer = Optimizer(box(2), method="de", constraints=rules, device="meta")
    optimizer.tell(sphere(optimizer.ask()))
    with Watch():
        optimizer.tell(sphere(optimizer.ask()))
    assert not [one for one in from_host if one.ndim]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"constraints": {"type": "ineq", "fun": sum}}, "NonlinearConstraint"),
        ({"constraints": LinearConstraint([[1, 1, 1]], 0, 1)}, "3 columns"),
        ({"constraints": NonlinearConstraint(sum, 0, 1, keep_feasible=True)}, "keep_feasible"),
        ({"constraints": NonlinearConstraint(sum, 2, 1)}, "lower must come first"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], 1)}, "limits for 2"),
        ({"equalities": NonlinearConstraint(sum, 0, 1)}, "as constraints="),
        ({"equality_tol": 1e-3}, "no equality"),
        ({"equalities": sphere, "equality_tol": -1}, "0 or more"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(sphere, box(2), **settings)


def test_a_trial_without_a_feasible_point_names_the_constraint_that_it_misses_most(tmp_path):
    rules = {"constraints": [sphere, lambda x: [x[..., 0] - 9, 7 - x[..., 0] / 1e-2 + 1e3]]}
    for _ in range(2):  # The second time, it is read from the file.
        result = run(sphere, box(2), max_evals=500, checkpoint=tmp_path / "run", **rules)
        assert not result.success.any()
        assert "no feasible point in 3 of 3" in repr(result)
        assert "missed most is value 1 of constraints[1]" in repr(result)


@pytest.mark.parametrize("wrap", [lambda function: function, torchode.from_numpy])
def test_the_polish_slides_along_an_active_constraint_and_counts_its_points(wrap):
    spy = Spy(wrap(lambda x: (x * x).sum(-1) - 1))
    result = run(
        lambda x: x.sum(-1), box(4, 1), method="de", constraints=spy, max_evals=2000, polish=True
    )
    assert result.fun.tolist() == pytest.approx([-2] * 3, abs=1e-9)
    assert (result.violation == 0).all()
    assert len(spy.points) == result.nfev.sum()


@pytest.mark.parametrize("method", ["auto", "lshade"])
def test_equalities_that_are_told_given_or_a_problems_own_are_the_same(method, tmp_path):
    shared = {"method": method, "trials": 3, "seed": 0, "max_evals": 900}
    expected = run(hs71, [(1, 5)] * 4, equalities=on_sphere, equality_tol=1e-3, **shared)
    problem = Problem(hs71, [(1, 5)] * 4, equalities=on_sphere, equality_tol=1e-3)
    assert_same(expected, run(problem, **shared))
    optimizer = Optimizer([(1, 5)] * 4, equality_tol=1e-3, **shared)
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(hs71(x), equalities=on_sphere(x))
        if optimizer.result().nit[0] == 4:
            state, optimizer = (
                optimizer.state_dict(),
                Optimizer([(1, 5)] * 4, equality_tol=1e-3, **shared),
            )
            optimizer.load_state_dict(state)
    assert_same(expected, optimizer.result())
    alone = run(problem, **shared | {"trials": 1, "first_trial": 2})
    assert_same(expected, alone, slice(2, 3))


@pytest.mark.parametrize("name", ["g05", "g07", "g10", "g14", "g21", "g23"])
@pytest.mark.parametrize("method", ["auto", "memetic"])
def test_the_published_optima_of_cec_2006_are_reached(name, method):
    problem = functions.get(f"cec2006/{name}")
    result = run(problem, method=method, target=problem.fmin + 1e-4, max_evals=20_000, trials=2)
    assert result.success.all()


@pytest.mark.slow
def test_a_step_that_follows_constraints_is_under_600_operations_on_a_gpu():
    def launches(steps):
        rules = {"constraints": lambda x: 1 - x.sum(-1), "pop_size": 2, "tol": 0}
        with as_on_a_gpu(), Counter() as counter:
            run(sphere, box(3), method="memetic", max_evals=2 * (1 + steps), **rules)
        return counter.launches

    # The first steps are left out, since random numbers are drawn ever further ahead.
    assert (launches(30) - launches(22)) / 8 < 600


def test_a_start_without_a_value_is_replaced_at_the_next_step():
    spy = Spy(lambda x: sphere(x) * torch.nan)
    run(spy, box(2), method="memetic", constraints=sphere, pop_size=1, trials=1, max_evals=10)
    assert len(spy.points[1:].unique(dim=0)) == 9
