"""Named parameters, choices and ratios."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from objectives import squares
from scipy.optimize import LinearConstraint, curve_fit
from torch.testing import assert_close

import torchode
from torchode import Choice, Log, Optimizer, Problem, minimize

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


@pytest.mark.parametrize("seed", range(5))
def test_the_best_option_is_found_wherever_it_sorts(seed):
    costs = dict(zip("abcdefghijkl", np.random.default_rng(seed).permutation(12), strict=True))
    space = {"option": Choice(*costs), "x": (-5, 5), "y": (-5, 5)}
    result = minimize(
        lambda option, x, y: costs[option] + x * x + y * y, space, max_evals=150, seed=seed
    )
    assert result.fun < 0.01
