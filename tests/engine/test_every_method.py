"""The engine's guarantees, for every method."""

import warnings

import pytest
import torch
from objectives import ALL_METHODS, Spy, assert_same, box, bumpy, sphere

import torchode
from torchode import Status, minimize
from torchode._methods import get_method

WITH_GRADIENTS = "memetic", "local"
WRAPPED = [torchode.Opposition(base, "centroid") for base in ("pso", "sade", "lshade", "auto")]
pytestmark = pytest.mark.parametrize(
    "method",
    [*ALL_METHODS, *WRAPPED],
    ids=lambda m: m if isinstance(m, str) else f"O-{type(m.base).__name__}",
)


def run(objective, bounds, method, **settings):
    defaults = {"seed": 0, "pop_size": 12, "max_evals": 480, "compile": False}
    return minimize(objective, bounds, method=method, **defaults | settings)


def test_a_trial_is_the_same_alone_as_in_a_batch_and_counts_are_exact(method):
    counted = torch.zeros(5, dtype=torch.int64)

    def counting(x, trial):
        counted[trial] += x.shape[1]
        return bumpy(x)

    target = torch.tensor([10, -3, -6, -8.9, -100], dtype=torch.float64)
    state = torch.get_rng_state()
    shared = {"pop_size": 13, "max_evals": 700}
    batch = run(counting, box(3), method, data=torch.arange(5), target=target, **shared)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(batch.nfev, counted)
    assert batch.nfev.max() <= 700
    assert len(batch.nfev.unique()) > 1
    assert torch.equal(batch.fun, bumpy(batch.x))
    assert torch.equal(batch.success, batch.fun <= target)
    for trial in (2, 4):
        alone = run(bumpy, box(3), method, first_trial=trial, target=target[trial], **shared)
        assert_same(batch, alone, slice(trial, trial + 1))


@pytest.mark.parametrize("constrained", [False, True])
def test_steps_neither_wait_for_the_device_nor_use_the_host(method, constrained):
    constraints = (lambda x: x) if constrained else None
    optimizer = torchode.Optimizer(
        box(3), method=method, trials=2, device="meta", constraints=constraints
    )
    for _ in range(3 if constrained else 10):
        x = optimizer.ask()
        optimizer.tell(sphere(x), gradients=2 * (x - 1) if method in WITH_GRADIENTS else None)
    assert optimizer.result().x.is_meta
    assert optimizer.result().x.shape == (2, 3)


def test_nan_and_infinity_rank_last_and_a_hopeless_trial_fails_alone(method):
    def holed(x, hopeless):
        value = torch.where(x[..., 0] < 0, torch.nan, sphere(x))
        return value.masked_fill(x[..., 1] < 0, torch.inf).masked_fill(hopeless[:, None], torch.nan)

    spy = Spy(holed)
    shared = {"pop_size": 40, "max_evals": 16_000, "target": 0.02}
    result = run(spy, box(2), method, data=torch.tensor([False, True]), **shared)
    assert result.status.tolist() == [Status.TARGET, Status.FAILED]
    assert result.nfev[1] < 11_000
    assert result.best.trial == 0
    assert spy.points.abs().max() <= 5
    assert_same(result, run(holed, box(2), method, data=torch.tensor([False]), **shared), slice(1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_points_stay_in_the_box_and_fixed_coordinates_are_held(method, dtype, device_with_float64):
    device = device_with_float64
    bounds = torch.tensor([(0.1, 0.3), (0.25, 0.25), (-1e-3, 0.7), (3, 1e9)], dtype=torch.float64)
    spy = Spy(lambda x: x[..., 0] - x[..., 2] + x[..., 3].log())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = run(spy, bounds, method, dtype=dtype, trials=2, device=device)
    points = spy.points.cpu().double()
    assert ((bounds[:, 0] <= points) & (points <= bounds[:, 1])).all()
    assert result.x.dtype == result.fun.dtype == dtype
    assert result.x.device == device


def test_the_result_is_never_worse_than_x0_on_a_bound(method):
    x0 = torch.tensor([5.0, -5.0], dtype=torch.float64)
    result = run(lambda x: (x != x0).any(-1).double(), box(2), method, x0=x0, max_evals=120)
    assert torch.equal(result.x[0], x0)


def test_an_objective_may_change_its_points(method):
    vandal = run(lambda x: x.sub_(1).square_().sum(-1), box(3), method, max_evals=120)
    assert_same(vandal, run(sphere, box(3), method, max_evals=120))


def test_a_plateau_is_not_convergence(method):
    result = run(
        lambda x: torch.ones_like(x[..., 0]), box(2, 100), method, pop_size=30, max_evals=900
    )
    assert result.status.tolist() == [Status.STALLED if method == "local" else Status.MAX_EVALS]


@pytest.mark.parametrize(("size", "dim"), [(4, 1), (101, 2), (1000, 2), (6, 1000)])
def test_extreme_sizes_work_or_name_the_minimum(method, size, dim):
    least = get_method(method).min_pop_size
    if size < least:
        with pytest.raises(ValueError, match=f"at least {least}"):
            run(sphere, box(dim), method, pop_size=size)
        size = least
    result = run(
        sphere, box(dim), method, pop_size=size, max_evals=5 * size + 150, trials=2, history=True
    )
    assert torch.equal(result.fun, sphere(result.x))
    assert (result.fun < result.history.fun[:, 0]).any()


def test_a_resumed_run_is_bit_identical(method, tmp_path):
    shared = {"trials": 3, "target": [-2, -8, -100], "history": True, "max_evals": 720}
    whole = run(bumpy, box(3), method, **shared)
    steps = 6 if method == "local" else 18  # One descent is soon over.
    for calls in (1, steps):
        with pytest.raises(KeyboardInterrupt):
            run(Spy(bumpy, calls), box(3), method, checkpoint=tmp_path / "run", **shared)
    spy = Spy(bumpy)
    resumed = run(spy, box(3), method, checkpoint=tmp_path / "run", **shared)
    assert_same(whole, resumed)
    assert torch.equal(whole.history.fun, resumed.history.fun)
    assert len(spy.points) < whole.nfev.sum() - 12 * (3 if method == "local" else 15)


def test_ask_and_tell_matches_minimize_with_all_features_at_once(method):
    def distance(x, centre):
        return (x - centre[:, None]).square().sum(-1)

    centres = torch.tensor([[1.2, 1.0], [-2.7, 0.0]], dtype=torch.float64)
    bounds = torch.tensor([box(2), box(2, 4)])
    shared = {
        "data": centres,
        "integrality": [True, False],
        "constraints": lambda x, centre: centre[:, None, 1:] + 0.5 - x[..., 1:],
        "pop_size": 24,
        "max_evals": 1440,
        "seed": 0,
    }
    optimizer = torchode.Optimizer(bounds, method=method, **shared)
    while not optimizer.done:
        x, centre = optimizer.ask(), centres[optimizer.active]
        gradients = 2 * (x - centre[:, None]) if method in WITH_GRADIENTS else None
        optimizer.tell(distance(x, centre), gradients=gradients)
    result = optimizer.result()
    assert_same(result, run(distance, bounds, method, **shared))
    assert result.x[:, 0].tolist() == [1, -3]
    assert result.x[:, 1].tolist() == pytest.approx([1.5, 0.5], abs=0.05)
    assert result.violation.tolist() == [0, 0]
