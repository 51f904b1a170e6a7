import functools
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from objectives import Spy, assert_same, box, sphere

import torchode
from torchode import Status

minimize = functools.partial(torchode.minimize, method="de", seed=0, max_evals=1000)


@pytest.mark.parametrize(
    ("objective", "shape"),
    [
        (lambda x: x.sum(), r"\(\)"),
        (lambda x: x[0], r"\(100, 2\)"),
        (lambda x: x.sum(-1, keepdim=True), r"\(3, 100, 1\)"),
        (lambda x: x.sum(-1).flatten(), r"\(300,\)"),
        (lambda x: 1.0, r"\(\)"),
    ],
)
def test_a_wrong_shape_is_shown_beside_the_right_one(objective, shape):
    with pytest.raises(ValueError, match=rf"shape {shape}.*\(3, 100\).*vectorized=False"):
        minimize(objective, box(2), trials=3, vectorized=True)


@pytest.mark.parametrize("objective", [lambda x: x * x, lambda x: x.sum(1), lambda x: x.square()])
def test_what_fits_no_form_is_shown_the_right_shape(objective):
    with pytest.raises(ValueError, match=r"must return \(3, 100\)"):
        minimize(objective, box(2), trials=3)


def test_a_wrong_axis_is_caught_even_where_the_sizes_coincide():
    with pytest.raises(ValueError, match="vectorized=False"):
        minimize(lambda x: x[0], box(5), trials=5, pop_size=5, vectorized=True)


def test_a_function_of_one_point_that_fails_on_a_batch_points_to_vectorized():
    with pytest.raises(IndexError, match="vectorized=False"):
        minimize(lambda x: x[0] ** 2 + x[1] ** 2, box(2), vectorized=True)


@pytest.mark.parametrize("returned", [None, "1", 1j])
def test_what_is_not_a_real_number_is_refused(returned):
    with pytest.raises(TypeError, match="numbers"):
        minimize(lambda x: returned, box(2), vectorized=False)


def test_closing_over_a_row_for_each_trial_points_to_data():
    centres = torch.rand(4, 1, 2, dtype=torch.float64)
    hidden = [[[[centres]]]]
    with pytest.raises(ValueError, match="data="):
        minimize(lambda x: sphere(x - centres), box(2), trials=4)
    with pytest.raises(ValueError, match="data="):
        minimize(lambda x: sphere(x - hidden[0][0][0][0]), box(2), trials=4, target=[9, 0, 0, 0])


def test_rows_picked_by_position_in_the_batch_are_not_paired_with_the_wrong_trials():
    centres = torch.tensor([0.0, 1.0, 2.0, 3.0], dtype=torch.float64).view(4, 1, 1)
    with pytest.raises(ValueError, match="data="):
        minimize(lambda x: sphere(x - centres[: len(x)]), box(2), trials=4, target=[9, 0, 0, 0])


CENTRES = torch.tensor([-3.0, 2.0], dtype=torch.float64).view(2, 1, 1)
ARRAY, LISTED = CENTRES.numpy(), [-3.0, 2.0]


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: sphere(x - CENTRES[: len(x)]),
        lambda x: torch.stack([sphere(x[i] - CENTRES[i]) for i in range(len(x))]),
        lambda x: torch.stack([sphere(a - b) for a, b in zip(x, CENTRES, strict=False)]),
        lambda x: torch.stack([sphere(a - b) for a, b in zip(x, LISTED, strict=False)]),
        torchode.from_numpy(lambda x: np.square(x - ARRAY[: len(x)]).sum(-1)),
    ],
)
def test_rows_paired_by_position_are_caught_in_any_form_and_on_workers(objective):
    with pytest.raises(ValueError, match="data="):
        minimize(objective, box(3), trials=2)
    with ThreadPoolExecutor(2) as executor, pytest.raises(ValueError, match="data="):
        minimize(objective, box(3), trials=2, executor=executor)


def test_shared_rows_and_noise_of_ones_own_are_not_taken_for_rows_of_trials():
    shifted = minimize(lambda x: sphere(x - LISTED[0]), box(3), trials=2)
    assert_same(shifted, minimize(lambda x: sphere(x + 3), box(3), trials=2))
    generator = torch.Generator().manual_seed(0)

    def noisy(x):
        return sphere(x - CENTRES[0]) + torch.rand(x.shape[:2], generator=generator)

    assert minimize(noisy, box(3), trials=2).nfev.tolist() == [1000, 1000]


def test_a_shared_tensor_may_happen_to_be_as_long_as_there_are_trials():
    weights = torch.ones(4, dtype=torch.float64)
    result = minimize(lambda x: sphere(x) * weights.mean(), box(2), trials=4)
    assert_same(result, minimize(sphere, box(2), trials=4))


@pytest.mark.parametrize("layer", [torch.nn.Linear(2, 1), lambda x: x @ torch.ones(2, 1)])
def test_float32_weights_point_to_dtype(layer):
    with pytest.raises(ValueError, match=r"dtype=torch\.float32"):
        minimize(lambda x: layer(x)[..., 0], box(2))


def test_values_that_carry_a_graph_are_not_kept():
    weight, graphs = torch.ones((), requires_grad=True), []

    def objective(x):
        with torch.enable_grad():
            saved = sphere(x)
            graphs.append(weakref.ref(saved))
            return saved * weight

    def count_alive(result):
        gc.collect()
        assert sum(graph() is not None for graph in graphs) <= 1
        assert not result.fun.requires_grad

    assert not minimize(objective, box(2), max_evals=500, callback=count_alive).fun.requires_grad


def test_an_objective_may_reuse_its_output_buffer():
    buffer = torch.empty(1, 100, dtype=torch.float64)
    assert_same(minimize(lambda x: buffer.copy_(sphere(x)), box(2)), minimize(sphere, box(2)))


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_comes_through_with_the_results_so_far(error):
    spy = Spy(sphere, fail_at=4, error=error)
    with pytest.raises(error, match="on purpose") as caught:
        minimize(spy, box(2))
    partial = caught.value.partial_result
    assert (partial.nfev.item(), partial.status.item()) == (400, Status.STOPPED)
    assert partial.fun.item() == sphere(spy.points).min()


def test_an_exception_in_the_first_call_also_has_results():
    with pytest.raises(ConnectionError) as caught:
        minimize(Spy(sphere, 0, ConnectionError), box(2), trials=3, history=True)
    assert caught.value.partial_result.nfev.tolist() == [0, 0, 0]


def test_an_exception_of_the_users_own_class_keeps_it():
    class SolverError(RuntimeError):
        pass

    def objective(x):
        raise SolverError("expected scalar type Double but found Float")

    with pytest.raises(SolverError, match="dtype="):
        minimize(objective, box(2))


@pytest.mark.parametrize("objective", [lambda x: np.sum(x**2), lambda x: np.mean(x, axis=-1)])
def test_numpy_code_that_fails_on_tensors_points_to_from_numpy(objective):
    with pytest.raises(TypeError, match="from_numpy"):
        minimize(objective, box(2), vectorized=True)


@pytest.mark.parametrize("vectorized", [True, False])
def test_masked_values_rank_last(vectorized):
    root = torchode.from_numpy(lambda x: np.ma.sqrt(x[..., 0]))
    assert 0 <= minimize(root, box(1), vectorized=vectorized).x.item() < 0.1


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("adapt", [lambda function: function, torchode.from_numpy])
@pytest.mark.parametrize("feasible", [lambda x: x[..., 0] > 2, lambda x: [x[..., 0], x > 2]])
def test_constraints_that_are_booleans_are_refused(feasible, adapt, vectorized):
    with pytest.raises(TypeError, match="at most 0"):
        minimize(sphere, box(2), constraints=adapt(feasible), vectorized=vectorized)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_list_of_constraints_may_mix_single_ones_and_vectors(vectorized):
    run = functools.partial(minimize, sphere, box(2), pop_size=10, max_evals=200)
    listed = run(constraints=lambda x: [x[..., 0] - 4, 2 - x], vectorized=vectorized)
    assert_same(listed, run(constraints=lambda x: torch.cat([x[..., :1] - 4, 2 - x], -1)))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_infinite_target_is_reached_by_the_first_feasible_finite_value(dtype):
    run = functools.partial(minimize, target=torch.inf, dtype=dtype, pop_size=10)
    feasible = run(sphere, box(2), constraints=lambda x: sphere(x) - 0.01)
    assert feasible.success.item()
    assert 10 < feasible.nfev.item() < 1000
    assert run(lambda x: sphere(x) * torch.nan, box(2)).status.item() == Status.FAILED


def test_one_point_at_a_time_gives_the_same_search():
    data = {"centre": np.array([[0, 1], [2, 3]], ">f8"), "limit": torch.tensor([0.5, 0.0]).double()}
    batched = minimize(
        lambda x, data: sphere(x - data["centre"][:, None]),
        box(2),
        constraints=lambda x, data: (x[..., 0] - data["limit"][:, None], -x[..., 1]),
        data=data,
    )
    single = minimize(
        lambda x, data: float(sphere(x - data["centre"])),
        box(2),
        constraints=lambda x, data: [x[0] - data["limit"], -1.0 * float(x[1])],
        data=data,
        vectorized=False,
    )
    assert_same(batched, single)


def test_an_impossible_constraint_reports_the_least_violation_and_no_success():
    result = minimize(sphere, box(1), constraints=lambda x: (x - 2).abs() + 1, max_evals=20_000)
    assert result.violation.item() == pytest.approx(1, abs=1e-4)
    assert result.fun.item() == pytest.approx(1, abs=1e-3)
    assert not result.success.item()
    assert "no feasible point" in repr(result)


def test_an_infeasible_point_does_not_reach_the_target():
    result = minimize(sphere, box(1), constraints=lambda x: 3 - x, target=1)
    assert result.status.item() == Status.MAX_EVALS
    assert result.fun.item() >= 4


def test_every_integer_of_the_box_is_equally_likely_at_first():
    spy = Spy(sphere)
    minimize(spy, [(-0.5, 2.9), (0, 1)], integrality=[True, False], pop_size=3000, max_evals=3000)
    values, counts = spy.points[:, 0].unique(return_counts=True)
    assert values.tolist() == [0, 1, 2]
    assert counts.min() > 900


def test_noise_comes_from_each_trials_own_stream():
    noisy = torchode.Problem(lambda x, noise: sphere(x) + noise, box(2), noisy=True)
    batch = minimize(noisy, trials=3)
    assert_same(batch, minimize(noisy, first_trial=2), slice(2, 3))
    assert (batch.fun > sphere(batch.x)).all()


def test_an_unbounded_problem_is_searched_beyond_its_starting_range():
    problem = torchode.Problem(sphere, [(1.5, 9)] * 2, bounded=False)
    assert minimize(problem, max_evals=8000).fun.item() < 1e-6
