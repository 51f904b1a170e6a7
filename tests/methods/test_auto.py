import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from objectives import Spy, assert_same, box, bumpy, sphere

from torchode import Optimizer, Status, functions, minimize
from torchode._engine import ask_tell
from torchode._methods.auto import timetable
from torchode._methods.auto.timetable import Kind, Phase
from torchode._methods.memetic.method import _stands_apart
from torchode._operators.products import matrix_product
from torchode._step import Evaluation


def run(objective, bounds=None, **settings):
    return minimize(objective, bounds, **{"trials": 8, "seed": 0, "compile": False} | settings)


@pytest.fixture
def brisk(monkeypatch):
    """A timetable that goes through every search, and a change of size, in about 100 steps."""

    def phases(job):
        shapes = dict.fromkeys(Kind, (1, 10, 10))
        shapes |= {Kind.DE: (1, 20, 12), Kind.WIDE: (1, 24, 12), Kind.SCOUTS: (2, 6, 6)}
        shapes[Kind.DESCENTS] = (2, job.dim + 1, job.dim + 1)
        return [
            Phase(kind, 200 * at, 200 * at + 200, *shapes[kind]) for at, kind in enumerate(Kind)
        ]

    monkeypatch.setattr(timetable, "phases", phases)
    return {"max_evals": 1400, "tol": 0}


@given(
    st.integers(4, 10**12),
    st.integers(1, 3000),
    st.none() | st.integers(4, 2000),
    st.sampled_from([(False, False), (True, False), (True, True)]),
)
def test_the_timetable_covers_the_budget_with_workable_sizes(budget, dim, fixed_size, kinds):
    phases = timetable.phases(timetable.Job(budget, dim, fixed_size, *kinds))
    assert (phases[0].start, phases[-1].end) == (0, budget)
    assert all(one.end == following.start for one, following in itertools.pairwise(phases))
    for phase in phases:
        first, last = phase.size_at(phase.start), phase.size_at(phase.end - 1)
        assert (2 if phase.kind is Kind.DESCENTS else 4) <= last <= first
        assert phase.runs * first <= (fixed_size or 2000)
        assert fixed_size in (None, last)
        assert len(phases) == 1 or phase.end - phase.start >= 2 * phase.runs * first


@settings(max_examples=20)
@given(st.integers(1, 60), st.integers(1, 60), st.sampled_from([torch.float32, torch.float64]))
def test_a_matrix_product_is_right_and_the_same_alone_as_in_a_batch(rows, dim, dtype):
    generator = torch.Generator().manual_seed(0)
    a, b = (torch.randn(7, n, dim, generator=generator, dtype=dtype) for n in (rows, dim))
    product = matrix_product(a, b)
    assert torch.allclose(product, a @ b, atol=1e-4)
    assert torch.equal(product[5:6], matrix_product(a[5:6].clone(), b[5:6].clone()))


@pytest.mark.parametrize(
    ("dim", "dtype"), [(1, torch.float64), (7, torch.float32), (41, torch.float64), (101, None)]
)
def test_a_trial_is_the_same_alone_as_in_a_batch_in_every_phase(brisk, dim, dtype):
    batch, alone = Spy(bumpy), Spy(bumpy)
    result = run(batch, box(dim), trials=5, dtype=dtype, **brisk)
    assert_same(result, run(alone, box(dim), trials=1, first_trial=3, dtype=dtype, **brisk), [3])
    assert all(torch.equal(a[3], b[0]) for a, b in zip(batch.seen, alone.seen, strict=True))
    assert (batch.points.abs() <= 5).all()


@pytest.mark.parametrize("calls", [1, 12, 35, 50, 65, 80, 95, 110])
def test_a_run_resumes_from_every_phase(brisk, calls, tmp_path):
    whole, rest = Spy(bumpy), Spy(bumpy)
    expected = run(whole, box(3), **brisk)
    with pytest.raises(KeyboardInterrupt):
        run(Spy(bumpy, calls), box(3), checkpoint=tmp_path / "run", **brisk)
    assert_same(expected, run(rest, box(3), checkpoint=tmp_path / "run", **brisk))
    assert torch.equal(whole.seen[-1], rest.seen[-1])


@pytest.mark.slow
def test_every_search_traces_whole_and_runs_on_meta(brisk):
    def step(fixed, record, state):
        points, state = ask_tell.ask(fixed, record, state)
        return ask_tell.tell(fixed, record, state, points, Evaluation(sphere(points)))

    optimizer = Optimizer(box(3), trials=2, max_evals=1400, device="meta")
    traced, searches = torch.compile(step, backend="eager", fullgraph=True), set()
    while len(searches) < 6:
        optimizer.tell(sphere(optimizer.ask()))
        record, state = optimizer._batch.state[:2]
        if type(state.running) not in searches:
            searches.add(type(state.running))
            assert traced(optimizer._batch.trials.fixed, record, state)[1].x.is_meta


def test_a_given_population_size_is_kept_throughout():
    spy = Spy(bumpy)
    run(spy, box(2), pop_size=31, max_evals=20_000, tol=0, trials=1)
    assert {x.shape[1] for x in spy.seen} == {31}


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e6)])
def test_an_easy_problem_ends_early_whatever_its_scale_and_offset(scale, offset):
    result = run(lambda x: scale * sphere(x) + offset, box(4))
    assert result.success.all()
    assert result.nit.max() <= 24
    assert (result.x - 1).abs().max() < (1e-4 if offset else 1e-10)


def quartic(x):
    return sphere(x).square()


def test_a_looser_tolerance_ends_sooner_and_none_uses_the_budget():
    loose, usual, none = (run(quartic, box(4), tol=tol, max_evals=9000) for tol in (1e-2, None, 0))
    assert loose.nfev.sum() < usual.nfev.sum()
    assert usual.fun.max() < loose.fun.max() < 1e-4
    assert (none.status == Status.MAX_EVALS).all()


def test_an_ill_conditioned_rotated_valley_is_learnt():
    axes = torch.linalg.qr(torch.randn(8, 8, generator=torch.Generator().manual_seed(0))).Q
    stretch = axes.double() * torch.logspace(0, 4, 8)
    result = run(lambda x: ((x - 1) @ stretch).square().sum(-1), box(8), target=1e-6)
    assert result.success.all()
    assert result.nit.max() < 100


@pytest.mark.parametrize("dim", [30, 120])
def test_badly_scaled_coordinates_take_few_steps(dim):
    scales = torch.logspace(0, 6, dim)
    result = run(lambda x: (scales * (x - 1).square()).sum(-1), box(dim), target=1e-6, trials=2)
    assert result.success.all()
    assert result.nit.max() < 300


@pytest.mark.parametrize("name", ["rastrigin", "schwefel-2.26"])
def test_many_minima_do_not_end_the_search(name):
    problem = functions.get(name, dim=5, shift=True)
    assert run(problem, target=problem.fmin + 1e-8).success.all()


def test_the_well_of_easoms_plateau_is_found():
    assert (run(functions.get("easom"), trials=4).fun < -0.999999).all()


def test_equal_minima_in_different_places_agree():
    result = run(lambda x: (x.square() - 4).square().sum(-1), box(3))
    assert result.success.all()
    assert result.nfev.max() < 25_000


def test_an_angle_is_not_left_on_the_wrong_bound():
    result = run(lambda x: -torch.cos(x - 3.1).sum(-1), box(1, math.pi), trials=200)
    assert (result.x - 3.1).abs().max() < 1e-6


def test_an_active_bound_is_reached_exactly():
    result = run(sphere, [(-5, 0.5), (-5, 5), (2, 5)])
    assert result.success.all()
    assert (result.x[:, [0, 2]] - torch.tensor([0.5, 2])).abs().max() < 1e-12


def test_a_minimum_beside_the_corner_of_a_generous_box_is_found():
    assert run(sphere, [(0, 1e6)] * 2, trials=30).fun.max() < 1e-12


def test_integer_and_fixed_coordinates_converge():
    result = run(
        lambda x: sphere(x - 0.3), [*box(4, 20), (2, 2)], integrality=[True, True] + [False] * 3
    )
    assert result.success.all()
    assert (result.x - torch.tensor([1, 1, 1.3, 1.3, 2])).abs().max() < 1e-6


def test_float32_converges():
    result = run(sphere, box(6), dtype=torch.float32)
    assert result.success.all()
    assert result.fun.max() < 1e-10


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_tip_of_g06s_thin_crescent_is_found(dtype):
    def constraints(x):
        inner, outer = ((x - x.new_tensor([a, 5])).square().sum(-1) for a in (5, 6))
        return torch.stack([100 - inner, outer - 82.81], -1)

    result = run(
        lambda x: ((x - x.new_tensor([10, 20])) ** 3).sum(-1),
        [(13, 100), (0, 100)],
        constraints=constraints,
        target=-6961.8,
        dtype=dtype,
    )
    assert result.success.all()


def test_rosenbrock_takes_few_calls_and_no_trial_settles_for_its_local_minimum():
    spy = Spy(problem := functions.get("rosenbrock", dim=5, shift=True))
    result = run(spy, problem.bounds)
    assert result.success.all()
    assert result.fun.max() < 1e-10
    assert len(spy.seen) <= 500


def test_success_is_never_claimed_because_the_budget_runs_out():
    problem = functions.get("rastrigin", dim=8, shift=True, rotate=True)
    result = run(problem, max_evals=6000, trials=20)
    assert (result.fun > 0.5).sum() >= 10
    assert not (result.success & (result.fun > 0.5)).any()


def test_kinks_and_steps_are_left_to_the_populations():
    assert run(lambda x: (x - 1).abs().amax(-1), box(5), target=1e-8, trials=3).success.all()
    assert run(lambda x: sphere((3 * x).floor()), box(5), target=0, trials=3).success.all()


def test_with_integers_it_stops_soon_after_it_has_the_answer():
    scale, centre = torch.logspace(0, 6, 12), torch.arange(12.0) - 6
    result = run(
        lambda x: (scale * (x - centre).square()).sum(-1),
        box(12, 10),
        integrality=[True, False] * 6,
        history=True,
    )
    first = (result.history.fun > 1e-5).sum(1, keepdim=True)
    assert result.success.all()
    assert (result.nfev / result.history.nfev.gather(1, first)[:, 0]).median() < 2


@pytest.mark.parametrize("distance", [1e-1, 1e-5])
def test_a_warm_start_in_many_dimensions_finds_the_scale_that_works(distance):
    directions = torch.randn(5000, 8, generator=torch.Generator().manual_seed(0)).double() / 70

    def loss(x):
        return (x @ directions - distance).square().mean(-1) / distance**2

    assert run(loss, box(5000, 1), x0=[0.0] * 5000, max_evals=1500, trials=1).fun < 1e-6


def test_several_guesses_join_the_first_population():
    spy, guesses = Spy(sphere), torch.tensor([[[0.0, 1], [2, 3], [4, 5]]], dtype=torch.float64)
    run(spy, box(2), x0=guesses, trials=3, max_evals=40)
    assert torch.equal(spy.seen[0][:, :3], guesses.expand(3, 3, 2))
    with pytest.raises(ValueError, match="5 guesses"):
        run(sphere, box(2), x0=torch.zeros(1, 5, 2), pop_size=4)


@pytest.mark.parametrize("dim", [2, 4, 6])
def test_with_many_minima_in_few_dimensions_it_stops_by_itself(dim):
    result = run(functions.get("rastrigin", dim, shift=True, seed=1))
    assert result.success.sum() >= 7
    assert result.fun.max() < 1e-8


def test_it_waits_for_the_slow_valley_of_kowaliks_function():
    problem = functions.get("kowalik", shift=True, seed=21)
    result = run(problem, trials=12)
    assert (result.success & (result.fun > problem.fmin + 1e-6)).sum() <= 1


def test_a_minimum_that_stands_apart_is_told_from_one_among_many():
    cost = torch.tensor(
        [[0, 9, 9.1, 9.2, 9.5, 10], [0, 1, 1.1, 2, 2, 3], [0, 9, 9, *[math.inf] * 3]]
    )
    assert _stands_apart(cost).flatten().tolist() == [True, False, False]
