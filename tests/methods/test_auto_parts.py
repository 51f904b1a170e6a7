"""The parts of `auto`, each for what it alone achieves."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from objectives import Spy, box, sphere

from torchode import Optimizer, functions, minimize
from torchode._local import noise
from torchode._methods.auto import quadratic_model, ratio, schedule, turn
from torchode._methods.auto.schedule import Task
from torchode._methods.auto.search import Findings
from torchode._methods.auto.stage import NEVER, Kind, Scale, Stage
from torchode._methods.base import Population
from torchode._methods.evidence import Incumbent
from torchode._step import Box, Step

X = torch.zeros(1, 1, 2, dtype=torch.float64)


def one(value):
    return X.new_tensor([[value]])


def step_in(bounds, tol=1e-6):
    ends = torch.tensor(bounds, dtype=torch.float64).T[:, None, None]
    return Step(None, Box(*ends, *ends), None, None, X.new_tensor([tol]))


@pytest.fixture
def only(monkeypatch):
    """Runs `auto` with one kind of stage alone."""

    def run(stage, *arguments, **settings):
        monkeypatch.setattr(schedule, "stage_at", lambda number, task: stage)
        return minimize(*arguments, **{"trials": 8, "seed": 0, "tol": 0} | settings)

    return run


@given(
    st.integers(1, 3000),
    st.none() | st.integers(4, 2000),
    st.booleans(),
    st.sampled_from([(False, False), (True, False), (True, True)]),
)
def test_every_stage_is_workable_and_has_an_end(dim, fixed_size, has_start, constraints):
    task = Task(dim, fixed_size, has_start, False, *constraints)
    for stage in itertools.islice(schedule.stages(task), 60):
        assert stage.kind in schedule.kinds_for(dim, task.constrained)
        assert 0 < stage.patience <= NEVER
        assert 0 < stage.limit < NEVER
        assert stage.runs * stage.size <= 2000
        assert fixed_size in (None, stage.runs * stage.size_at(10**6))
        assert stage.size_at(10**6) >= (2 if stage.kind in (Kind.DESCENTS, Kind.SURROGATE) else 4)


@pytest.mark.parametrize("dim", [2, 10, 60])
def test_a_longer_run_continues_a_shorter_one_and_little_of_a_budget_is_left(dim):
    problem = functions.get("rastrigin", dim, shift=True)
    spies = {budget * dim: Spy(problem) for budget in (10, 40, 300)}
    for budget, spy in spies.items():
        minimize(spy, problem.bounds, max_evals=budget, tol=0, seed=0)
        assert 0.6 * budget < len(spy.points) <= budget
    *shorter, longest = (spy.points for spy in spies.values())
    assert all(torch.equal(points, longest[: len(points)]) for points in shorter)


def findings(cost=1.0, votes=0.0, floor=0.0, rippled=False):
    incumbent = Incumbent(X, one(1), one(0), one(votes), one(0), one(5), one(2))
    model = noise.exact(one(0)[None])._replace(floor=one(floor)[None])
    flag = torch.tensor([rippled])
    return Findings(Population(X, one(cost)), incumbent, None, model, None, flag, *[None] * 3)


def after(stage, costs, ended=0, **state):
    """Whether a turn is over after steps of 10 points, with these best costs."""
    current = turn.begin(stage, findings(), torch.tensor([False]))
    for cost in costs:
        now, runs_ended = findings(cost, **state), torch.tensor([ended])
        current = turn.after_step(current, now, 10, runs_ended, step_in(box(2)))
        current = turn.after_record(current, now, torch.tensor([True]))
        current = turn.judged(current, now, runs_ended)
    return bool(current.over)


def test_a_turn_lasts_while_it_gains():
    stage = Stage(Kind.SCAN, 10, patience=30)
    assert after(stage, [1, 1, 1])
    assert not after(stage, [1, 1, 0.9, 0.9, 0.9, 0.8, 0.8, 0.8])


def test_an_independent_vote_prolongs_a_turn_and_that_of_a_whole_population_ends_it():
    stage = Stage(Kind.DESCENTS, 10, patience=20)
    assert not after(stage, [1, 1], votes=1)
    assert after(stage, [1, 1], votes=0.1)
    assert after(stage, [1], votes=14, ended=torch.inf)
    assert not after(stage, [1], ended=torch.inf)


def test_what_rounding_or_noise_explains_is_no_gain():
    stage = Stage(Kind.SCAN, 10, patience=30)
    assert after(stage, [1, 1, 1 - 1e-15])
    assert after(stage, [1, 1, 0.999], floor=1e-3)
    assert not after(stage, [1, 1, 0.99], floor=1e-3)


def test_a_vote_is_a_gain_if_the_trial_may_stop():
    stage = Stage(Kind.SCAN, 10, patience=30)
    assert not after(stage, [1, 1, 1], votes=1)
    assert after(stage._replace(may_stop=False), [1, 1, 1], votes=1)


def test_patience_waits_for_slow_runs_but_the_limit_does_not():
    stage = Stage(Kind.NEAR, 10, patience=10, least_runs=2, limit=40)
    assert not after(stage, [1, 1, 1], ended=1)
    assert after(stage, [1], ended=2)
    assert after(stage, [0.9, 0.8, 0.7, 0.6])


def test_a_turn_may_end_with_its_first_run_or_on_ripples():
    stage = Stage(Kind.DESCENTS, 10)
    assert not after(stage, [1], ended=1, rippled=True)
    assert after(stage._replace(one_run=True), [1], ended=1)
    assert after(stage._replace(unless_rippled=True), [1], rippled=True)


@pytest.mark.parametrize(("name", "rippled"), [("ackley", True), ("rosenbrock", False)])
def test_ripples_are_told_from_a_smooth_valley(name, rippled):
    problem = functions.get(name, 12, shift=True)
    optimizer = Optimizer(problem, trials=10, seed=0)
    for _ in range(4):
        optimizer.tell(problem(optimizer.ask()))
    found = [batch.state.method.findings.rippled for batch in optimizer._scheduler.running]
    assert torch.cat(found).tolist() == [rippled] * 10


@pytest.mark.parametrize("dim", [1, 3, 6])
def test_the_model_of_a_quadratic_is_that_quadratic(dim):
    generator = torch.Generator().manual_seed(dim)
    z, root = (torch.randn(2, rows, dim, generator=generator).double() for rows in (60, dim))
    truth = quadratic_model.Quadratic(root[:, :1] / 4, root @ root.mT + torch.eye(dim))
    cost = 7 + truth(z)
    cost[:, :5] = torch.inf
    model = quadratic_model.fit(z, cost)
    assert torch.allclose(model.hessian, truth.hessian, atol=0.02)
    newton = -torch.linalg.solve(truth.hessian, truth.gradient.mT).mT
    assert torch.allclose(quadratic_model.minimum_within(model, 10.0), newton, atol=0.01)


def test_the_models_minimum_keeps_to_the_radius_even_on_a_saddle():
    saddle = quadratic_model.Quadratic(X + 0.3, torch.diag(X.new_tensor([-1, 1]))[None])
    found = quadratic_model.minimum_within(saddle, 2.0)
    assert found.norm() <= 2
    assert saddle(found) < -0.1  # Newton's step leads to the saddle, at 0.


def test_the_model_solves_a_rotated_ellipsoid_within_20_d_evaluations():
    axes = torch.linalg.qr(torch.randn(4, 4, generator=torch.Generator().manual_seed(0))).Q
    matrix = axes.double() * torch.logspace(0, 2, 4)

    def ellipsoid(x):
        return ((x - 1) @ matrix).square().sum(-1)

    assert minimize(ellipsoid, box(4), trials=10, max_evals=80, seed=0).fun.median() < 1e-6


def test_the_climb_lengthens_steps_that_rounding_hides(only):
    def coarse(x):
        return (sphere(x) / 20).round() * 20

    x0 = [-4.0] * 10
    result = only(Stage(Kind.CLIMB, 8), coarse, [(-5, 5)] * 10, x0=x0, max_evals=600)
    assert result.fun.median() <= 20


def test_the_scan_puts_each_coordinate_in_its_best_basin(only):
    problem = functions.get("rastrigin", 10, shift=True)
    assert only(Stage(Kind.SCAN, 48), problem, max_evals=3000).fun.max() < 0.5


def test_segments_solve_what_ties_neighbours_together(only):
    def chain(x):
        z = x[..., 1:] + x[..., :-1] / 4 - 1
        return (z.square() + 10 * (1 - (6.283185307179586 * z).cos())).sum(-1)

    segments, scan = (
        only(stage, chain, box(8), max_evals=14_000).fun.median()
        for stage in (Stage(Kind.SEGMENTS, 20, sample=1), Stage(Kind.SCAN, 48))
    )
    assert segments < min(1, scan / 2)


BOUNDS = [(0, 1e13), (1e-9, 1), (-1e-2, 0), (-1e6, 1e5), (-5, 5), (1, 100), (0, 0)]


@pytest.mark.parametrize(
    ("scale", "applies"),
    [(Scale.LINEAR, []), (Scale.EVIDENT, [1]), (Scale.BY_RATIO, [0, 1, 2, 3])],
)
def test_only_wide_bounds_are_warped_and_the_warp_is_undone(scale, applies):
    step = step_in(BOUNDS)
    warp = ratio.warp_for(step, scale)
    assert warp.applies.flatten().nonzero().flatten().tolist() == applies
    seen = step.lower + torch.linspace(0, 1, 21).double().view(1, -1, 1) * (step.upper - step.lower)
    x = ratio.to_objective(seen, warp, step)
    assert torch.equal(x[:, [0, -1]], seen[:, [0, -1]])
    assert (x.diff(dim=1) >= 0).all()
    assert (
        (ratio.to_search(x, warp, step) - seen).abs() <= 1e-12 * (step.upper - step.lower)
    ).all()
    if applies:
        assert 1e-5 < x[0, 10, 1] < 1e-4


def test_an_ordinary_box_calls_for_ratios_only_near_its_zero():
    def is_called_for(bounds, best):
        step = step_in([bounds])
        return ratio.is_called_for(ratio.warp_for(step, Scale.BY_RATIO), one(best)[None], step)

    assert not is_called_for((0, 1), 0.3)
    assert is_called_for((0, 1), 1e-5)
    assert is_called_for((0, 1e9), 3e8)
