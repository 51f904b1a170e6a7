"""`minimize` finds out how a function is written, and never misreads it silently."""

import math
import random
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from objectives import box, squares
from scipy.optimize import rosen
from torch.testing import assert_close

import torchode
from torchode import Status, minimize
from torchode._inputs.forms import Calling
from torchode._inputs.objective import UserFunction

BRIEF = {"method": "de", "pop_size": 6, "max_evals": 30, "tol": 0, "seed": 0, "history": "points"}


def changes_its_argument(x):
    x -= 1
    x *= x
    return x.sum()


def penalized(x):
    """A batch passes until one of its points is near the edge."""
    return x[0] ** 2 + (100 if np.any(x > 4.9) else 0)


IN_NUMPY = {
    "first coordinate": lambda x: x[0],
    "last coordinate": lambda x: x[-1] ** 2,
    "sum": lambda x: x.sum(),
    "np.sum": lambda x: np.sum((x - 1) ** 2),
    "dot": lambda x: x @ x,
    "math": lambda x: math.cosh(x[0]) + len(x),
    "builtins": lambda x: max(x) + sum(x),
    "branch": lambda x: x[0] if x[0] > 0 else -2 * x[0],
    "rosen": rosen,
    "in place": changes_its_argument,
    "std": lambda x: x.std(),
    "centred, with an axis": lambda x: np.sum((x - np.mean(x)) ** 2, axis=-1),
    "centred, converted": lambda x: ((np.asarray(x) - np.asarray(x).mean()) ** 2).sum(-1),
    "last axis": lambda x: np.sum(x**2, axis=-1),
    "rare branch": penalized,
    "one element": lambda x: x[:1] ** 2,
}
IN_TORCH = {
    "torch.dot": lambda x: torch.dot(x - 1, x - 1),
    "item": lambda x: torch.sum(x * x).item(),
    "torch branch": lambda x: x.abs().sum() if x[0] > 0 else x.square().sum(),
    "torch in place": lambda x: x.sub_(1).square_().sum(),
    "centred": lambda x: (x - x.mean()).square().sum(-1),
    "from the first": lambda x: (x - x[0]).square().sum(-1),
    "rolled": lambda x: (x - 2 * x.roll(1)).square().sum(-1),
    "running sum": lambda x: x.cumsum(0).square().sum(-1),
}


def assert_read_as_written(name, trials, size, dim):
    function, to_point = (
        (IN_NUMPY[name], np.array) if name in IN_NUMPY else (IN_TORCH[name], torch.clone)
    )
    options = BRIEF | {"pop_size": size, "max_evals": 10 * size, "trials": trials}
    points = minimize(function, box(dim), **options).points
    as_given = (lambda x: x.numpy().copy()) if to_point is np.array else to_point
    expected = [np.asarray(function(as_given(x))).item() for x in points.x.flatten(0, 1)]
    assert_close(points.fun.flatten(), torch.tensor(expected, dtype=torch.float64))


@pytest.mark.parametrize(
    "shape", [(1, 6, 3), (4, 4, 4), (1, 4, 4), (2, 5, 2), (3, 6, 1), (1, 5, 1)], ids=str
)
@pytest.mark.parametrize("name", [*IN_NUMPY, *IN_TORCH])
def test_each_point_gets_the_value_that_it_has_alone(name, shape):
    assert_read_as_written(name, *shape)


@pytest.mark.parametrize("name", IN_TORCH)
def test_a_search_of_one_point_at_a_time_reads_it_as_written(name):
    function = UserFunction(IN_TORCH[name], Calling(), None, is_constraints=False, trials=1)
    for point in torch.tensor([[1.0, -2.0, 4.0], [-3.0, 0.5, 2.0]], dtype=torch.float64):
        assert float(function(point.view(1, 1, 3))) == pytest.approx(IN_TORCH[name](point.clone()))


@settings(max_examples=40)
@given(
    st.sampled_from([*IN_NUMPY, *IN_TORCH]), st.integers(1, 5), st.integers(4, 6), st.integers(1, 6)
)
def test_no_coincidence_of_sizes_misleads(name, trials, size, dim):
    assert_read_as_written(name, trials, size, dim)


def counting(function, calls):
    def counted(x, *rest):
        calls.append(tuple(x.shape))
        return function(x, *rest)

    return counted


@pytest.mark.parametrize("trials", [1, 3])
def test_a_batch_function_is_called_as_if_that_had_been_said(trials):
    found, told = [], []
    guessed = minimize(counting(squares, found), box(2), trials=trials, **BRIEF)
    declared = minimize(counting(squares, told), box(2), trials=trials, vectorized=True, **BRIEF)
    assert found == told == [(trials, 6, 2)] * 5
    assert torch.equal(guessed.points.fun, declared.points.fun)


def test_a_batch_function_that_only_looks_like_mixing_stays_one():
    def softened(x):
        return (x - x.max()).exp().sum(-1).log() + x.max()

    calls = []
    minimize(counting(softened, calls), box(2), **BRIEF)
    assert calls[-4:] == [(1, 6, 2)] * 4


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    ("function", "trials"),
    [
        (lambda x: x[0].square().sum(-1)[None], 1),
        (lambda x: torch.stack([row.square().sum(-1) for row in x]), 3),
        (lambda x: torch.from_numpy(np.square(np.asarray(x)).sum(-1)), 3),
    ],
    ids=["one trial", "trial by trial", "converted"],
)
def test_a_batch_function_may_go_through_its_trials(function, trials, dim):
    options = BRIEF | {"trials": trials}
    found = minimize(function, box(dim), constraints=lambda x: 1 - function(x), **options)
    plain = minimize(squares, box(dim), constraints=lambda x: 1 - squares(x), **options)
    assert_close(found.points.fun, plain.points.fun)
    assert_close(found.points.violation, plain.points.violation)


@pytest.mark.parametrize(
    "function",
    [
        IN_TORCH["torch.dot"],
        IN_NUMPY["last axis"],
        rosen,
        lambda x: np.sin(x[0]) + x[1] ** 2,
        lambda x: np.sum(x[:, :, :2] ** 2, axis=2),
    ],
    ids=["vmap", "arrays", "rosen", "columns", "arrays alone"],
)
def test_whatever_can_be_batched_is(function):
    calls = []
    result = minimize(counting(function, calls), box(3), trials=20, **BRIEF | {"max_evals": 600})
    assert len(calls) < 100 + 15 < result.nfev.sum()


def test_a_mapped_function_keeps_its_gradients():
    def bowl(x, centre):
        return torch.dot(x - centre, x - centre)

    centres = torch.tensor([[1.0, 2], [0, -1], [3, 3]], dtype=torch.float64, requires_grad=True)
    options = {"data": centres, "method": "memetic", "differentiable": True, "seed": 0}
    found = minimize(bowl, box(2), **options)
    twin = minimize(lambda x, centre: squares(x - centre[:, None]), box(2), **options)
    assert found.nfev.tolist() == twin.nfev.tolist()
    found.x.sum().backward()
    assert_close(centres.grad, torch.ones_like(centres))


@pytest.mark.parametrize("name", ["math", "branch", "np.sum", "item", "torch branch"])
def test_finding_out_costs_a_few_calls(name):
    calls = []
    result = minimize(counting((IN_NUMPY | IN_TORCH)[name], calls), box(3), **BRIEF)
    assert result.nfev <= len(calls) <= result.nfev + 4


@pytest.mark.parametrize("draw", [random.random, np.random.rand, lambda: torch.rand(())])
def test_a_random_function_draws_anew_for_each_point(draw):
    points = minimize(lambda x: 0 * x.sum() + draw(), box(2), **BRIEF).points
    assert len(points.fun.unique()) == 30


def test_data_and_args_follow_the_point_and_args_stay_as_they_are():
    marker, centres = {"weight": 2}, np.array([[1.0, 2], [-3, 0]])

    def distance(x, centre, options, label):
        assert options is marker
        assert label == "a"
        return options["weight"] * np.linalg.norm(x - centre) ** 2

    def inside(x, centre):  # It has no use for the args.
        return x[1] - 1.5

    result = minimize(
        distance, box(2), data=centres, args=(marker, "a"), constraints=inside, seed=0
    )
    assert_close(result.x, torch.tensor([[1, 1.5], [-3, 0]]).double(), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: 1 - x[0],
        lambda x: [1 - x[0], x[1] - 4],
        lambda x: np.array([1 - x[0], x[1] - 4]),
        lambda x: 1 - x[:1],
        lambda x: math.exp(1 - x[0]) - 1,
        lambda x: 1 - x[..., 0],
    ],
)
def test_constraints_are_found_out_by_themselves(constraint):
    result = minimize(squares, box(2), constraints=constraint, method="memetic", seed=0)
    assert_close(result.x[0], torch.tensor([1.0, 0]).double(), atol=1e-5, rtol=0)


class SimulatorError(Exception):
    def __init__(self, code, text):
        super().__init__(f"{code}: {text}")


def raises_late(x):
    total = float(np.sum(x))
    raise ValueError(f"no mesh for {total > 99}")


def has_a_typo(x):
    return math.sqrt(abs(x[0])) + x.summ()


def batch_with_a_typo(x):
    first = x[:, :, 0].square()
    return first + missing  # noqa: F821


@pytest.mark.parametrize(
    ("function", "kind", "words"),
    [
        (raises_late, ValueError, "^no mesh for False$"),
        (has_a_typo, AttributeError, "summ"),
        (batch_with_a_typo, NameError, "missing"),
        (lambda x: float(x[7]), IndexError, "7"),
    ],
)
def test_the_users_own_error_comes_through_as_it_is(function, kind, words):
    with pytest.raises(kind, match=words) as caught:
        minimize(function, box(3), **BRIEF)
    assert type(caught.value) is kind
    assert caught.value.__context__ is None


def test_a_passing_error_of_a_batch_function_is_not_taken_for_a_wrong_guess():
    calls = []

    def flaky(x):
        calls.append(1)
        if len(calls) == 1:
            raise ConnectionError("the simulator went away")
        return squares(x)

    with pytest.raises(ConnectionError, match="went away"):
        minimize(flaky, box(2), **BRIEF)


def test_a_function_may_refuse_a_batch_with_an_error_of_its_own():
    def checked(x):
        if x.ndim != 1:
            raise SimulatorError(3, "one point, please")
        return float(x @ x)

    assert minimize(checked, box(2), **BRIEF).nfev == 30


def test_a_long_loop_says_once_how_to_make_it_fast():
    def count(**options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            minimize(lambda x: math.hypot(*x.tolist()), box(2), method="de", tol=0, **options)
        return ["vectorized=True" in str(warning.message) for warning in caught]

    assert count(max_evals=45_000) == [True]
    assert count(max_evals=2000) == count(max_evals=25_000, vectorized=False) == []


def fragile_point(x):
    if x[0] < 0:
        raise SimulatorError(7, "the mesh did not converge")
    return float(np.sum((x - 1) ** 2))


def fragile_batch(x):
    if (x[:, :, 0] < 0).any():
        raise SimulatorError(7, "the mesh did not converge")
    return squares(x - 1)


def fragile_for_both(x):
    if (x[..., 0] < 0).any():
        raise SimulatorError(7, "the mesh did not converge")
    return squares(x - 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (fragile_point, {"catch": SimulatorError}, "did not converge"),
        (fragile_point, {"catch": Exception, "trials": 2}, "did not converge"),
        (
            fragile_point,
            {"catch": Exception, "executor": ThreadPoolExecutor(3)},
            "did not converge",
        ),
        (
            fragile_point,
            {"catch": Exception, "executor": ThreadPoolExecutor(2), "trials": 4},
            "did not converge",
        ),
        (fragile_batch, {"catch": (KeyError, SimulatorError), "trials": 2}, "did not converge"),
        (fragile_batch, {"catch": SimulatorError, "vectorized": True}, "did not converge"),
        (fragile_for_both, {"catch": SimulatorError}, "did not converge"),
        (lambda x: None if x[0] < 0 else float((x - 1) @ (x - 1)), {}, "returned None"),
    ],
)
def test_a_point_that_fails_ranks_last_and_is_counted(function, options, words, seed):
    result = minimize(
        function, box(2), **BRIEF | {"max_evals": 120, "pop_size": 12, "seed": seed} | options
    )
    failed = result.points.x[..., 0] < 0
    assert torch.equal(result.points.fun.isnan(), failed)
    assert result.failed.points == failed.sum() > 0
    assert words in result.failed.first
    assert f"failed   {result.failed.points} point" in repr(result)
    assert (result.x[:, 0] >= 0).all()


def test_what_catch_does_not_name_comes_through():
    with pytest.raises(SimulatorError):
        minimize(fragile_point, box(2), catch=KeyError, **BRIEF)
    with pytest.raises(TypeError, match="kind of Exception"):
        minimize(fragile_point, box(2), catch="RuntimeError")


@pytest.mark.parametrize("max_evals", [12, 10_000])
@pytest.mark.parametrize(
    "options", [{}, {"vectorized": False}, {"executor": ThreadPoolExecutor(2)}]
)
def test_if_every_early_point_fails_the_error_is_raised(max_evals, options):
    calls = []
    with pytest.raises(ValueError, match="no mesh") as caught:
        minimize(
            counting(lambda x: raises_late(np.asarray(x[0])), calls),
            box(2),
            catch=ValueError,
            max_evals=max_evals,
            **options,
        )
    assert "points failed" in caught.value.__notes__[0]
    assert len(calls) < 120


def test_a_forgotten_return_is_named():
    with pytest.raises(TypeError, match="gave None"):
        minimize(lambda x: None, box(2))


def test_a_constraint_that_fails_is_not_met():
    def limit(x):
        return [math.sqrt(x[0]) - 2, 1 - x[1]]

    result = minimize(
        lambda x: squares(x + 1),
        box(2),
        constraints=limit,
        catch=ValueError,
        x0=[1, 2],
        seed=0,
        max_evals=3000,
    )
    assert_close(result.x[0], torch.tensor([0.0, 1]).double(), atol=0.02, rtol=0)
    assert "math domain error" in result.failed.first or "nonnegative" in result.failed.first


def test_a_maximum_is_reported_in_the_functions_own_sign(tmp_path):
    def hill(x):
        return 7 - squares(x - 1)

    seen, options = [], BRIEF | {"max_evals": 1200, "pop_size": 20, "trials": 3}
    result = minimize(hill, box(2), maximize=True, target=6.99, callback=seen.append, **options)
    twin = minimize(lambda x: -hill(x), box(2), target=-6.99, **options)
    assert (result.status == Status.TARGET).all()
    assert torch.equal(result.fun, -twin.fun)
    assert torch.equal(result.history.fun, -twin.history.fun)
    assert_close(result.points.fun, hill(result.points.x), equal_nan=True)
    assert result.best.fun == result.fun.max() == seen[-1].best.fun >= 6.99
    (ax,) = torchode.plot(result, tmp_path / "up.svg").axes
    assert ax.lines[0].get_ydata()[-1] > 6.9
    (ax,) = torchode.plot(result, tmp_path / "error.svg", fmin=7).axes
    assert 0 < ax.lines[0].get_ydata()[-1] < 0.1


def test_a_trial_whose_points_all_fail_does_not_end_the_others():
    result = minimize(
        lambda x: None if x[0] < 0 else x[0], [[(-2, -1)], [(1, 2)]], method="de", max_evals=200
    )
    assert result.status.tolist() == [Status.FAILED, Status.MAX_EVALS]


@pytest.mark.filterwarnings("error")
def test_a_wrong_guess_leaves_no_warning():
    assert minimize(lambda x: np.cos(x[0]) + x[1] ** 2, box(2), **BRIEF).nfev == 30
