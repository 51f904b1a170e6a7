"""Invariants across methods and features in combination."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from objectives import ALL_METHODS, assert_same

from torchode import Status, minimize
from torchode._backends.kernels import switch
from torchode._engine.ask_tell import cost_of

TRIALS = 3


def landscape(x, data):
    moved = x - data["centre"][:, None]
    value = (moved.square() - torch.cos(5 * moved)).sum(-1)
    return value.masked_fill(torch.sin(40 * x[..., 0]) > data["holes"][:, None], torch.nan)


def half_space(x, data):
    return (data["centre"][:, None] - x)[..., :1]


@st.composite
def searches(draw):
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**30)))
    dim = draw(st.integers(1, 5))
    lower, width, share = torch.rand(3, TRIALS, dim, generator=generator, dtype=torch.float64)
    lower = (lower * 20 - 10).round(decimals=draw(st.sampled_from([0, 3])))
    width = 1 + width * draw(st.sampled_from([1, 1000]))
    holes = torch.full((TRIALS,), draw(st.sampled_from([2, 0.5])))
    per_trial = {
        "bounds": torch.stack([lower, lower + width], dim=-1),
        "data": {"centre": lower + 1.2 * share * width, "holes": holes},
        "x0": draw(st.sampled_from([None, lower])),
        "target": draw(st.sampled_from([None, torch.tensor([1e3, 1.0, -1e3])])),
    }
    shared = {
        "method": draw(st.sampled_from(ALL_METHODS)),
        "pop_size": draw(st.integers(6, 19)),
        "max_evals": draw(st.integers(19, 400)),
        "seed": draw(st.integers(0, 2**64)),
        "integrality": draw(st.none() | st.lists(st.booleans(), min_size=dim, max_size=dim)),
        "constraints": draw(st.sampled_from([None, half_space])),
        "dtype": draw(st.sampled_from([torch.float64, torch.float32])),
        "polish": draw(st.booleans()),
        "tol": draw(st.sampled_from([None, 0, 0.1])),
    }
    return per_trial, shared


@settings(max_examples=120)
@given(searches(), st.integers(0, TRIALS - 1))
def test_invariants_hold_for_any_combination(search, trial):
    per_trial, shared = search
    bounds, counted = per_trial["bounds"], torch.zeros(TRIALS, dtype=torch.int64)
    integer = torch.tensor(shared["integrality"] or [False] * bounds.shape[1])

    def watched(x, data):
        lower, upper = bounds[data["row"]].unsqueeze(1).unbind(-1)
        assert ((lower <= x) & (x <= upper)).all()
        assert torch.equal(x[..., integer], x[..., integer].round())
        counted[data["row"]] += x.shape[1]
        return landscape(x, data)

    data = per_trial["data"] | {"row": torch.arange(TRIALS)}
    result = minimize(watched, **per_trial | {"data": data}, **shared, history=True)
    assert torch.equal(result.nfev, counted)
    assert result.nfev.max() <= shared["max_evals"]
    assert (result.status != Status.RUNNING).all()
    assert (result.history.fun[:, 1:] <= result.history.fun[:, :-1]).all()

    found = result.status != Status.FAILED
    data = {name: tensor.to(shared["dtype"]) for name, tensor in per_trial["data"].items()}
    assert torch.equal(result.fun[found], landscape(result.x[:, None], data)[found, 0])
    if shared["constraints"]:
        excess = half_space(result.x[:, None], data).flatten().clamp(min=0)
        assert torch.equal(result.violation[found], excess[found])

    rows = slice(trial, trial + 1)
    own = {name: part[rows] for name, part in per_trial.items() if torch.is_tensor(part)}
    own["data"] = {name: tensor[rows] for name, tensor in per_trial["data"].items()}
    assert_same(result, minimize(landscape, first_trial=trial, **own, **shared), rows)


@given(
    st.sampled_from([torch.float32, torch.float64]),
    st.floats(-(2.0**56), 2.0**56, width=32),
    st.floats(2.0**-149, 2.0**120, width=32),
)
def test_cost_ranks_feasible_then_less_violation_then_nan(dtype, value, violation):
    values = torch.tensor([value, -1e30, -1e35, torch.nan], dtype=dtype)
    cost = cost_of(values, torch.tensor([0, violation, 2 * violation, 0], dtype=dtype))
    assert cost[0] == value
    assert (cost.diff() > 0).all()


def on_a_curve(x, data):
    return (x - data["centre"][:, None]).square().sum(-1) - 0.25


@pytest.mark.slow
@settings(max_examples=40)
@given(
    searches(),
    st.sampled_from(["auto", "memetic", "lsrtde", "code"]),
    st.sampled_from([None, on_a_curve]),
    st.sampled_from(["resumed", "spread", "points shared", "without kernels"]),
)
def test_the_way_of_running_a_search_does_not_change_it(search, method, equalities, way):
    per_trial, shared = search
    shared |= {
        "method": method,
        "equalities": equalities,
        "max_evals": shared["max_evals"] // 4 + 19,
    }
    if method in ("auto", "memetic"):
        del shared["pop_size"]
    run = partial(minimize, landscape, **per_trial, **shared, compile=False)
    expected = run()
    if way == "resumed":
        with TemporaryDirectory() as folder:
            run(checkpoint=Path(folder, "run"), callback=lambda now: now.nit.max() >= 2)
            result = run(checkpoint=Path(folder, "run"))
    elif way == "without kernels":
        with mock.patch.object(switch, "enabled", False):
            result = run()
    else:
        with ThreadPoolExecutor(2 if way == "spread" else 2 * TRIALS) as pool:
            result = run(executor=pool)
    assert_same(expected, result)
    assert (result.violation[result.success] == 0).all()
