"""What holds for every problem: a true minimum, and all that the engine asks of an objective."""

import pickle
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torchode
from torchode import functions
from torchode.functions._tensors import per_dimension

# The other suites only give the plain functions another box or size.
GROUPS = ["plain", "moved", "cec2005", "cec2008", "sade2009", "code2014"]
every_group = pytest.mark.parametrize("group", GROUPS)
# These have no single minimiser, or one that holds only under constraints.
UNUSUAL = ["lennard-jones", "thomson"]
NAMES = [name for name in functions.names() if name not in UNUSUAL]
SUITES = [suite for suite in functions.suites() if suite != "cec2006"]
RECENT = ["cec2017", "cec2022"]
every_problem = pytest.mark.parametrize("group", [*GROUPS, "clusters", "cec2006", *RECENT])


def build(group, dim, **options):
    if group == "clusters":
        return [functions.get(name, 3 * dim) for name in UNUSUAL]
    if group in RECENT and dim:  # Hybrid functions split the coordinates in tenths.
        return functions.suite(group, 10 * (1 + dim // 10), **options)
    if group not in ("plain", "moved"):
        return functions.suite(group, dim, **options)
    options |= {"shift": group == "moved", "rotate": group == "moved"}
    return [resized(name, dim, **options) for name in NAMES]


def resized(name, dim, **options):
    try:
        return functions.get(name, dim, **options)
    except ValueError:
        return functions.get(name, **options)


problems = cache(build)


def sample(problem, *shape, dtype=torch.float64):
    """Points of the box, and a uniform draw for each."""
    rng = np.random.default_rng(0)
    x = rng.uniform(*problem.bounds.T.numpy(), (*shape, problem.dim))
    return torch.tensor(x, dtype=dtype), torch.tensor(rng.random(shape), dtype=dtype)


def rounding(problem):
    return 1e-12 * max(abs(problem.fmin), 1)


def assert_true_minimum(problem):
    lower, upper = problem.bounds.T
    assert not problem.bounded or ((lower <= problem.xmin) & (problem.xmin <= upper)).all()
    assert problem(problem.xmin) == pytest.approx(problem.fmin, abs=rounding(problem)), problem
    far, _ = sample(problem, 40)
    closeness = torch.tensor([1, 1e-2, 1e-4, 1e-6, 1e-8], dtype=torch.float64)[:, None, None]
    values = problem(problem.xmin + closeness * (far - problem.xmin))
    assert (values >= problem.fmin - rounding(problem)).all(), problem


@pytest.mark.parametrize("group", ["plain", "moved", *SUITES])
def test_fmin_is_reached_at_xmin_and_nothing_nearby_is_lower(group):
    for problem in build(group, None, noise=False):
        assert_true_minimum(problem)


@settings(max_examples=150)
@given(
    name=st.sampled_from(NAMES + [f"cec2005/f{k}" for k in range(1, 26)]),
    dim=st.integers(1, 12),
    shift=st.booleans(),
    rotate=st.booleans(),
    seed=st.integers(),
)
def test_the_minimum_stays_true_for_any_size_and_seed(name, dim, shift, rotate, seed):
    assert_true_minimum(resized(name, dim, shift=shift, rotate=rotate, seed=seed, noise=False))


@every_group
def test_a_search_does_not_go_below_fmin(group):
    for problem in problems(group, 2, noise=False):
        result = torchode.minimize(
            problem, method="code", trials=10, pop_size=30, max_evals=750, seed=0, compile=False
        )
        assert result.fun.min() >= problem.fmin - rounding(problem), problem


@pytest.mark.parametrize("name", ["schwefel-2.26", "michalewicz", "hosaki", "mccormick", "gulf"])
def test_moving_a_function_does_not_uncover_what_lies_outside_its_box(name):
    for seed in range(8):
        problem = resized(name, 2, shift=True, rotate=seed % 2 == 1, seed=seed)
        values = problem(sample(problem, 2000)[0])
        assert (values >= problem.fmin).all()


@pytest.mark.parametrize("group", [*GROUPS, *RECENT])
def test_values_are_finite_in_the_box_and_so_are_gradients_at_the_minimum(group):
    for problem in problems(group, 5):
        x = torch.cat([problem.xmin[None], sample(problem, 8)[0]]).requires_grad_()
        values = problem(x)
        values.sum().backward()
        assert values.isfinite().all(), problem
        assert x.grad.isfinite().all(), problem


@pytest.mark.parametrize("group", [*GROUPS, *RECENT])
def test_gradients_match_finite_differences(group):
    rough = {"weierstrass", "cec2005/f11", "code2014/f12", "sade2009/f14"}
    rough |= {f"{suite}/f{k}" for suite in ("cec2005", "code2014") for k in range(15, 26)}
    rough |= {f"cec2017/f{k}" for k in (17, 19, 20, 29, 30)} | {"cec2022/f7", "cec2022/f8"}
    for problem in problems(group, 5):
        if problem.name not in rough:
            x, noise = sample(problem, 1)
            x = (0.5 * (x + problem.xmin)).requires_grad_()
            [gradient] = torch.autograd.grad(problem(x, noise=noise), x)
            steps = 1e-7 * torch.eye(problem.dim, dtype=x.dtype)
            slopes = (problem(x + steps, noise=noise) - problem(x - steps, noise=noise)) / 2e-7
            assert (gradient - slopes).norm() <= 1e-4 * slopes.norm() + 1e-6, problem


@pytest.fixture(params=[1, 2])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


def assert_trials_are_independent(problem, trials, points, dtype):
    x, noise = sample(problem, trials, points, dtype=dtype)
    alone = [problem(x[k : k + 1].clone(), noise=noise[k : k + 1]) for k in range(trials)]
    assert torch.equal(problem(x, noise=noise), torch.cat(alone)), problem


@every_problem
@pytest.mark.parametrize(
    ("points", "dim", "dtype"),
    [(1, 17, torch.float64), (7, 17, torch.float32), (37, 5, torch.float64)],
)
def test_a_trial_gets_the_same_bits_alone_as_in_a_batch(group, points, dim, dtype):
    for problem in problems(group, dim):
        assert_trials_are_independent(problem, 3, points, dtype)


@pytest.mark.parametrize(
    ("name", "trials", "points", "dim"),
    [
        ("ackley", 19, 101, 101),
        ("ackley", 2, 1401, 101),
        ("griewank", 5, 7, 301),
        ("gulf", 5, 333, 3),
        ("cec2005/f11", 5, 301, 31),
        ("cec2017/f27", 3, 1101, 31),
        ("cec2017/f29", 3, 1001, 50),
    ],
)
@pytest.mark.usefixtures("threads")
def test_that_also_holds_across_blocks_and_threads(name, trials, points, dim):
    problem = functions.get(name, dim, shift=True, rotate=True)
    assert_trials_are_independent(problem, trials, points, torch.float64)


@every_problem
def test_any_float_type_and_device_gives_the_same_values(group, device):
    for problem in problems(group, 5):
        x, noise = sample(problem, 2, 3, dtype=torch.float32)
        exact = problem(x.double(), noise=noise.double())
        single = problem(x.to(device), noise=noise.to(device))
        assert single.dtype == torch.float32
        assert torch.allclose(single.cpu().double(), exact, rtol=0.02, atol=1e-4), problem
        assert problem(x.to(device).bfloat16()).dtype == torch.bfloat16


@every_problem
def test_problems_run_on_the_meta_device(group):
    for problem in problems(group, 5):
        x = torch.empty(2, 3, problem.dim, device="meta")
        values = problem(x, noise=x[..., 0])
        assert (values.shape, values.device.type) == ((2, 3), "meta")


@every_problem
def test_problems_pickle_and_leave_their_input_and_the_global_generator_alone(group):
    generator = torch.get_rng_state()
    for problem in build(group, 3):
        x, noise = sample(problem, 2, 3)
        values = problem(x, noise=noise)
        assert torch.equal(x, sample(problem, 2, 3)[0])
        assert torch.equal(pickle.loads(pickle.dumps(problem))(x, noise=noise), values)
    assert torch.equal(torch.get_rng_state(), generator)


@pytest.mark.parametrize("shape", [(), (4,), (2, 1, 3), (0,), (0, 3), (3, 0), (3, 9000)])
def test_points_may_have_any_leading_shape(shape):
    problem = functions.get("cec2005/f4", 30, rotate=True)
    x, noise = sample(problem, *shape)
    values = problem(x, noise=noise)
    assert values.shape == shape
    last = problem(x.reshape(-1, 30)[-5:], noise=noise.flatten()[-5:])
    torch.testing.assert_close(values.flatten()[-5:], last)


def test_a_first_call_in_inference_mode_does_not_break_later_gradients():
    problem = functions.get("sphere", 3, rotate=True)
    x = torch.ones(3, requires_grad=True)
    with torch.inference_mode():
        problem(x)
    problem(x).backward()
    torch.testing.assert_close(x.grad, 2 * x.detach())


def test_constants_made_in_inference_mode_serve_later_gradients_in_their_own_type():
    weights = per_dimension(lambda x: torch.arange(x.shape[-1], dtype=x.dtype))
    for dim, dtype in (3, torch.float32), (3, torch.float64), (4, torch.float64):
        x = torch.ones(dim, dtype=dtype, requires_grad=True)
        with torch.inference_mode():
            first = weights(x)
        assert weights(x) is first
        (first * x).sum().backward()
        torch.testing.assert_close(first, torch.arange(dim, dtype=dtype))
        torch.testing.assert_close(x.grad, first)


@pytest.mark.parametrize(
    "name",
    [
        "hartmann-6",
        "helical-valley",
        "paviani",
        "perm",
        "cec2005/f4",
        "cec2005/f24",
        pytest.param("cec2017/f29", marks=pytest.mark.slow),
        "thomson",
    ],
)
def test_one_graph_serves_any_number_of_trials(name):
    problem = resized(name, 3, shift=name not in UNUSUAL, rotate=name not in UNUSUAL)
    graphs = []

    def keep(graph, _):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    compiled = torch.compile(lambda x, noise: problem(x, noise=noise), backend=keep, fullgraph=True)
    for trials in (5, 7):
        x, noise = sample(problem, trials, 4)
        expected = problem(x, noise=noise)
        torch._dynamo.mark_dynamic(x, 0)
        torch._dynamo.maybe_mark_dynamic(noise, 0)
        torch.testing.assert_close(compiled(x, noise), expected)
    assert len(graphs) == 1


class Watch(TorchDispatchMode):
    """Records the operations that run, and the size of the largest tensor they make."""

    def __init__(self):
        super().__init__()
        self.operations, self.largest = set(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.operations.add(operation)
        if isinstance(result, torch.Tensor) and not operation.is_view:
            self.largest = max(self.largest, result.numel())
        return result


@pytest.mark.parametrize(("name", "trials"), [("code2014/f12", 30), ("code2014/f23", 3)])
def test_temporaries_do_not_grow_with_the_batch(name, trials):
    problem = functions.get(name)
    x, noise = sample(problem, trials, 1000)
    with Watch() as watch:
        problem(x, noise=noise)
    assert watch.largest <= 2 * 1000 * 100


def test_constants_are_copied_to_a_device_only_once():
    problem = functions.get("hartmann-6", shift=True, rotate=True)
    x = torch.empty(2, 3, 6, device="meta")
    for expect_copies in (True, False):
        with Watch() as watch:
            problem(x)
        assert (torch.ops.aten._to_copy.default in watch.operations) == expect_copies
