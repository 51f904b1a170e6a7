"""Named parameters, ratios, open ends and small spaces of whole numbers."""

import itertools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from objectives import squares
from scipy.optimize import Bounds, LinearConstraint, curve_fit, rosen
from torch.testing import assert_close

import torchode
from torchode import Choice, Log, Optimizer, Problem, Status, minimize

KINDS = {"relu": 1, "tanh": 0, "gelu": 2}
SPACE = {"rate": Log(1e-6, 1), "layers": range(1, 9), "kind": Choice(*KINDS), "dropout": (0, 0.5)}


def train(rate, layers, kind, dropout):
    assert (type(rate), type(layers), type(dropout)) == (float, int, float)
    return (math.log10(rate) + 3) ** 2 + abs(layers - 4) + KINDS[kind] + (dropout - 0.1) ** 2


@pytest.mark.parametrize("seed", range(3))
def test_parameters_go_in_and_come_back_by_name(seed):
    result = minimize(train, SPACE, max_evals=600, seed=seed, history="points")
    params = result.best.params
    assert params == {
        "rate": pytest.approx(1e-3, rel=1e-3),
        "layers": 4,
        "kind": "tanh",
        "dropout": pytest.approx(0.1, abs=1e-3),
    }
    assert result.best.fun == train(**params)
    assert result.x[0].tolist() == [params["rate"], 4, 1, params["dropout"]]
    assert "layers=4, kind='tanh'" in repr(result)
    assert pickle.loads(pickle.dumps(result)).best.params == params
    frame = result.points.to_frame()
    assert list(frame) == ["trial", *SPACE, "fun", "violation"]
    assert frame.fun.tolist() == [train(**row) for row in frame[list(SPACE)].to_dict("records")]
    _, fun, trial = result.best
    assert (fun, trial) == (result.best.fun, 0)


@pytest.mark.parametrize(
    "options",
    [("a", "b", "c", "d"), (8, None, "x", 0.5), (min, max, sum, lambda one: 0)],
    ids=["text", "mixed", "functions"],
)
def test_the_order_of_a_choice_changes_nothing(options):
    def visits(listed):
        seen = []

        def cost(option, x):
            seen.append((options.index(option), x))
            return (seen[-1][0] * 3 % 4) + x * x

        minimize(cost, {"option": Choice(*listed), "x": (-1, 1)}, max_evals=80, seed=0)
        return seen

    assert visits(options) == visits(options[::-1]) == visits(options[1:] + options[:1])


@settings(max_examples=15)
@given(st.integers(-30, 30), st.floats(0, 20), st.sampled_from([torch.float64, torch.float32]))
def test_a_log_is_even_in_its_decades_and_never_left(first, decades, dtype):
    lower, upper = 10.0 ** (first / 2), 10.0 ** (first / 2 + 0.01 + decades)
    options = {"method": "de", "pop_size": 400, "max_evals": 1600, "history": "points", "seed": 0}
    x = minimize(
        lambda x: -(x[..., 0].log() - math.log(lower * upper) / 2).abs(),
        [Log(lower, upper)],
        dtype=dtype,
        **options,
    ).points.x.double()
    assert lower <= x.min() <= lower * (1 + 1e-6)
    assert upper * (1 - 1e-6) <= x.max() <= upper
    assert 160 < (x[0, :400] < math.sqrt(lower * upper)).sum() < 240


def test_a_range_may_have_a_step_and_a_guess_has_names():
    space = {"size": range(100, 0, -7), "kind": Choice("b", "a"), "rate": Log(1e-3, 1e3)}
    guesses = [{"size": 9, "kind": "a", "rate": 0.5}, {"rate": 1e3, "size": 100, "kind": "b"}]
    result = minimize(
        lambda size, **_: abs(size - 50), space, x0=guesses, max_evals=200, seed=0, history="points"
    )
    frame = result.points.to_frame()
    assert set(frame["size"]) <= set(space["size"])
    assert frame[list(space)][:2].to_dict("records") == [pytest.approx(one) for one in guesses]
    assert result.best.params["size"] == 51


def test_names_work_with_data_args_constraints_and_workers():
    def cost(width, wanted, height, weight):
        return weight * (width - wanted) ** 2 + (height - 3) ** 2

    space = {"width": Log(0.1, 10), "height": range(6)}
    constraints = [lambda height: height - 2, LinearConstraint([[1, 0]], ub=4)]
    options = {
        "data": np.array([2.0, 7]),
        "args": (3,),
        "constraints": constraints,
        "seed": 0,
        "max_evals": 2000,
    }
    result = minimize(cost, space, **options)
    assert_close(result.x, torch.tensor([[2.0, 2], [4, 2]]).double(), atol=1e-4, rtol=0)
    with ThreadPoolExecutor(2) as pool:
        assert torch.equal(minimize(cost, space, executor=pool, **options).x, result.x)


def test_names_may_be_tensors_with_gradients():
    space = {"a": Log(1e-3, 1e3), "b": (-1, 1)}
    result = minimize(
        lambda a, b: (a - 20) ** 2 + b.abs() ** 2, space, vectorized=True, method="memetic", seed=0
    )
    assert result.best.params == pytest.approx({"a": 20, "b": 0}, abs=1e-6)


def test_an_optimizer_asks_by_name_and_visits_the_same_points():
    options = {"max_evals": 200, "seed": 1, "maximize": True, "history": "points"}
    optimizer = Optimizer(SPACE, **options)

    def score(**params):
        return None if params["layers"] == 8 else -train(**params)

    while not optimizer.done:
        optimizer.tell([[score(**params) for params in row] for row in optimizer.ask()])
    expected = minimize(score, SPACE, **options)
    assert optimizer.result().points.to_frame().equals(expected.points.to_frame())
    assert optimizer.result().best.params == expected.best.params


def test_gradients_that_are_told_are_in_the_users_units_and_sign():
    options = {"method": "memetic", "maximize": True, "x0": [1.0, 1.0], "seed": 0, "max_evals": 60}
    bounds, centre = [Log(1e-3, 1e3), (0, None)], torch.tensor([20.0, 300])
    optimizer = Optimizer(bounds, **options)
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(-squares(x - centre), gradients=-2 * (x - centre))
    assert_close(
        optimizer.result().x, minimize(lambda x: -squares(x - centre), bounds, **options).x
    )


@pytest.mark.parametrize(
    ("bounds", "options", "words"),
    [
        ({"a": ["x", "y"]}, {}, "Choice"),
        ({"a": 3}, {}, "a is 3"),
        ({"a": range(0)}, {}, "empty"),
        ({"a": (2, 1)}, {}, "bounds of a"),
        ({1: (0, 1)}, {}, "names as its keys"),
        ({"a": (0, 1)}, {"integrality": [True]}, "as a range"),
        ({"a": (0, 1)}, {"x0": {"b": 0}}, "every parameter"),
        ({"a": (0, 1)}, {"x0": {"a": 2}}, "in a.*outside"),
        ({"a": range(0, 9, 2)}, {"x0": {"a": 3}}, "not one of its own"),
        ({"a": Choice("x")}, {"x0": {"a": "y"}}, "give one of"),
        ({"a": Choice("x", "y")}, {"vectorized": True}, "leave out vectorized"),
        ([Choice(1, 2)], {}, "needs a name"),
        ([Log(1, 9)], {"integrality": [True]}, "plain pair"),
        ([(0, None)], {}, "or give x0"),
        ([(0, None)], {"x0": [-1]}, "outside its bounds"),
        ([(0, None)], {"x0": [1], "integrality": [True]}, "plain pair"),
        ([(0, math.nan)], {"x0": [1]}, "None if open"),
        ([(0, 1)], {"args": 3}, r"write \(a,\)"),
        ([(0, 1)], {"history": "all"}, '"points"'),
        (None, {}, "or else x0"),
    ],
)
def test_a_space_that_makes_no_sense_is_refused_with_the_fix(bounds, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(lambda *x, **names: 0, bounds, **options)


def test_a_log_and_a_choice_check_themselves():
    with pytest.raises(ValueError, match="not their logarithms"):
        Log(-5, -1)
    with pytest.raises(TypeError, match=r"Choice\(\*options\)"):
        Choice(["a", "b"])
    with pytest.raises(ValueError, match="bounds of a search itself"):
        Problem(squares, [Log(1, 2)])


def test_fit_takes_a_log_for_a_pair():
    def decay(t, a, tau):
        return a * np.exp(-t / tau)

    t = np.linspace(0, 5e-6, 30)
    y = decay(t, 2, 1e-6) + np.random.default_rng(0).normal(0, 0.01, 30)
    for bounds in [Log(1e-3, 1e3), Log(1e-15, 1e3)], {"tau": Log(1e-15, 1e3), "a": (0, 9)}:
        fits = torchode.fit(decay, t, y, bounds, seed=0)
        assert fits.params.numpy() == pytest.approx(curve_fit(decay, t, y, (2, 1e-6))[0], rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "cmaes", "memetic"])
@pytest.mark.parametrize("where", [1e6, 1e-6, -300])
@pytest.mark.parametrize("bounds", [None, [(-1e3, None), (-np.inf, np.inf)]], ids=["none", "some"])
def test_a_search_travels_from_x0_to_a_minimum_of_any_size(bounds, where, method):
    result = minimize(lambda x: squares(x / where - 1), bounds, x0=[1, 1], method=method, seed=0)
    assert_close(result.x, torch.full_like(result.x, where), rtol=1e-4, atol=0)
    assert result.success.all()


def test_a_finite_end_holds_beside_an_open_one():
    result = minimize(
        lambda x: squares(x + 3),
        Bounds([0.1, -np.inf], [np.inf, -5]),
        x0=[7, -9],
        seed=0,
        history="points",
    )
    assert_close(result.x[0], torch.tensor([0.1, -5], dtype=torch.float64))
    assert result.points.x[0, :, 0].min() >= 0.1
    assert result.points.x[0, :, 1].max() <= -5
    assert result.success.all()


def test_each_trial_has_the_scale_of_its_own_start_and_replays_alone():
    starts = torch.tensor([[1e-9, 2e-9], [1.0, 0], [1e9, -1e9]], dtype=torch.float64)
    sizes = starts.abs().amax(1, keepdim=True)

    def bowl(x, size):
        return squares(x / size[:, None] - 3)

    options = {"method": "shade", "seed": 0, "max_evals": 6000}
    result = minimize(bowl, x0=starts, data=sizes, **options)
    assert_close(result.x, 3 * sizes.expand(3, 2), rtol=1e-3, atol=0)
    assert torch.equal(
        minimize(bowl, x0=starts[2:], data=sizes[2:], first_trial=2, **options).x, result.x[2:]
    )
    with ThreadPoolExecutor(2) as pool:
        assert torch.equal(
            minimize(bowl, x0=starts, data=sizes, executor=pool, **options).x, result.x
        )


def test_a_maximum_with_open_ends_is_a_layer():
    centre = torch.tensor([[50.0, -2]], dtype=torch.float64, requires_grad=True)
    result = minimize(
        lambda x, c: c.sum(1, True) - squares(x - 2 * c[:, None]),
        x0=[1, 1],
        data=centre,
        maximize=True,
        differentiable=True,
        method="memetic",
        seed=0,
    )
    (result.x.sum() + result.fun.sum()).backward()
    assert_close(centre.grad, torch.full_like(centre, 3))


@pytest.mark.parametrize("method", ["auto", "cmaes", "memetic", "lshade"])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] + x[1] ** 2,
        lambda x: -np.log1p(x @ x),
        lambda x: -np.exp(np.minimum(x[0], 1e3)) + x[1] ** 2,
    ],
    ids=["line", "logarithm", "overflow"],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_function_that_falls_without_end_says_so(function, method):
    result = minimize(function, x0=[1, 1], method=method, seed=0)
    assert result.status == Status.UNBOUNDED
    assert not result.success
    assert "give that end a bound" in repr(result)


def test_scipys_start_for_rosenbrock_needs_no_bounds():
    assert minimize(rosen, x0=[1.3, 0.7, 0.8, 1.9, 1.2], seed=0, max_evals=2000).fun < 1e-12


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


@pytest.mark.parametrize("seed", range(5))
def test_the_best_option_is_found_wherever_it_sorts(seed):
    costs = dict(zip("abcdefghijkl", np.random.default_rng(seed).permutation(12), strict=True))
    space = {"option": Choice(*costs), "x": (-5, 5), "y": (-5, 5)}
    result = minimize(
        lambda option, x, y: costs[option] + x * x + y * y, space, max_evals=150, seed=seed
    )
    assert result.fun < 0.01
