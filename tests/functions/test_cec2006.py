"""The constrained suite, against its report and against pygmo."""

import pickle

import numpy as np
import pytest
import torch

from torchode import functions

# Tables 3 and 4 of the report: dimension, inequalities, equalities and best known value.
REPORT = {
    1: (13, 9, 0, -15.0),
    2: (20, 2, 0, -0.8036191042),
    3: (10, 0, 1, -1.0005001000),
    4: (5, 6, 0, -30665.5386717834),
    5: (4, 2, 3, 5126.4967140071),
    6: (2, 2, 0, -6961.8138755802),
    7: (10, 8, 0, 24.3062090681),
    8: (2, 2, 0, -0.0958250415),
    9: (7, 4, 0, 680.6300573745),
    10: (8, 6, 0, 7049.2480205286),
    11: (2, 0, 1, 0.7499),
    12: (3, 1, 0, -1.0),
    13: (5, 0, 3, 0.0539415140),
    14: (10, 0, 3, -47.7648884595),
    15: (3, 0, 2, 961.7150222899),
    16: (5, 38, 0, -1.9051552586),
    17: (6, 0, 4, 8853.5396748064),
    18: (9, 13, 0, -0.8660254038),
    19: (15, 5, 0, 32.6555929502),
    20: (24, 6, 14, None),
    21: (7, 1, 5, 193.7245100700),
    22: (22, 1, 19, 236.4309755040),
    23: (9, 2, 4, -400.0551),
    24: (2, 2, 0, -5.5080132716),
}
every_number = pytest.mark.parametrize("number", REPORT)


def get(number):
    return functions.get(f"cec2006/g{number:02}")


def parts(problem, x):
    """The objective, the equalities and the inequalities, each as (..., m)."""
    rules = (problem.equalities, problem.constraints)
    return problem(x)[..., None], *(rule(x) if rule else x[..., :0] for rule in rules)


def everything(problem, x):
    return torch.cat(parts(problem, x), -1)


def sample(problem, *shape):
    rng = np.random.default_rng(0)
    return torch.tensor(rng.uniform(*problem.bounds.T.numpy(), (*shape, problem.dim)))


@pytest.mark.parametrize("number", sorted(set(REPORT) - {20}))
def test_the_best_known_point_is_feasible_and_has_the_published_value(number):
    problem = get(number)
    dim, inequalities, equalities, best = REPORT[number]
    value, h, g = parts(problem, problem.xmin)
    assert (problem.dim, len(g), len(h)) == (dim, inequalities, equalities)
    assert problem.fmin == pytest.approx(best, abs=2e-10, rel=0)
    assert value.item() == pytest.approx(best, abs=2e-10, rel=0)
    assert problem.equality_tol == 1e-4
    assert (g <= 1e-9).all()
    assert (h.abs() <= 1e-4 + 1e-9).all()
    assert torch.equal(problem.xmin, problem.xmin.clamp(*problem.bounds.T))


def test_g20_claims_no_minimum():
    problem = get(20)
    assert (problem.fmin, problem.xmin, problem.dim) == (None, None, 24)
    assert [part.shape[-1] for part in parts(problem, sample(problem))] == [1, 14, 6]


@every_number
def test_boxes_and_formulas_agree_with_pygmo(number):
    pygmo = pytest.importorskip("pygmo")
    problem, theirs = get(number), pygmo.problem(pygmo.cec2006(number))
    assert np.array_equal(problem.bounds.T, theirs.get_bounds())
    x = sample(problem, 100)
    expected = np.array([theirs.fitness(point) for point in x.numpy()])
    assert everything(problem, x).numpy() == pytest.approx(expected, rel=1e-10, abs=1e-10)


def test_the_rates_of_g17_jump_at_their_thresholds():
    problem = get(17)
    x = problem.xmin.repeat(4, 1)
    x[1, 1], x[2, 1], x[3, 0] = 100, 200, 300
    jumps = problem(x)[1:] - problem.fmin
    assert jumps.tolist() == pytest.approx([100, 200, 201.7845], abs=1e-3)


@every_number
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_values_and_slopes_are_finite_on_the_edges_of_the_box(number, dtype):
    problem = get(number)
    lower, upper = problem.bounds.T
    side = torch.tensor(np.random.default_rng(0).integers(3, size=(100, problem.dim)))
    edges = torch.where(side == 0, lower, torch.where(side == 1, upper, sample(problem, 100)))
    x = torch.cat([problem.bounds.T, edges]).to(dtype).requires_grad_()
    values = everything(problem, x)
    values.sum().backward()
    assert values.dtype == dtype
    assert values.isfinite().all()
    assert x.grad.isfinite().all()


@every_number
def test_slopes_match_finite_differences(number):
    problem = get(number)
    x, widths = sample(problem), problem.bounds.diff()[:, 0]
    slopes = torch.func.jacrev(lambda x: everything(problem, x))(x) * widths
    steps = 1e-6 * widths.diag()
    differences = (everything(problem, x + steps) - everything(problem, x - steps)).T / 2e-6
    assert ((slopes - differences).norm(dim=1) <= 1e-6 * differences.norm(dim=1) + 1e-9).all()


@every_number
def test_constraints_give_a_trial_the_same_bits_alone_and_after_pickling(number):
    problem = get(number)
    copy = pickle.loads(pickle.dumps(problem))
    for points, dtype in [(1, torch.float64), (7, torch.float32), (37, torch.float64)]:
        x = sample(problem, 5, points).to(dtype)
        alone = torch.cat([everything(copy, trial[None].clone()) for trial in x])
        assert torch.equal(everything(problem, x), alone)


def test_constraints_take_a_list_as_the_objective_does():
    assert get(6).constraints([15, 5]).tolist() == pytest.approx([0, -1.81])
