"""Lennard-Jones clusters and Thomson's charges."""

import itertools
import math

import numpy as np
import pytest
import torch

from torchode import functions

both = pytest.mark.parametrize("name", ["lennard-jones", "thomson"])


def icosahedron():
    """Its 12 corners, at distance 1 from the origin."""
    golden = (1 + math.sqrt(5)) / 2
    corners = [(0, a, b * golden) for a in (-1, 1) for b in (-1, 1)]
    return np.vstack([np.roll(corners, k, 1) for k in range(3)]) / math.hypot(1, golden)


def truncated_octahedron():
    """The 38 sites of a face-centred cubic lattice that lie nearest to one of its holes."""
    sites = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    return 0.78 * sites[(sites.sum(1) % 2 == 1) & ((sites**2).sum(1) <= 5)]


def descend(problem, start):
    x = torch.tensor(start).flatten().requires_grad_()
    solver = torch.optim.LBFGS(
        [x], max_iter=300, tolerance_change=1e-14, line_search_fn="strong_wolfe"
    )

    def energy():
        solver.zero_grad()
        value = problem(x)
        value.backward()
        return value

    solver.step(energy)
    return x.detach()


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("lennard-jones", np.eye(3)),
        ("lennard-jones", np.vstack([np.zeros(3), 1.1 * icosahedron()])),
        ("lennard-jones", truncated_octahedron()),
        ("thomson", 0.3 * icosahedron()),
        ("thomson", np.random.default_rng(0).uniform(-0.5, 0.5, (9, 3))),
    ],
)
def test_fmin_has_enough_digits_for_the_default_target(name, start):
    problem = functions.get(name, start.size)
    x = descend(problem, start)
    assert problem(x).item() == pytest.approx(problem.fmin, abs=1e-9, rel=0)
    assert (x.abs() < problem.bounds[:, 1]).all()


def test_minima_are_the_published_ones_or_absent():
    published = {13: -44.326801, 19: -72.659782, 26: -108.315616, 38: -173.928427, 55: -279.24847}
    for atoms, energy in published.items():
        assert round(functions.get("lennard-jones", 3 * atoms).fmin, 6) == energy
    assert functions.get("thomson", 180).fmin == 1543.830400976
    assert functions.get("lennard-jones", 300).fmin is None


def test_the_box_grows_with_the_cluster():
    ends = [functions.get("lennard-jones", 3 * n).bounds[0, 1].item() for n in (13, 26, 104)]
    assert ends == [2, 2.5, 4]


@both
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_particles_that_coincide_have_a_finite_energy_and_slope(name, dtype):
    problem = functions.get(name, 12)
    x = torch.stack([torch.zeros(12), torch.ones(12)]).to(dtype).requires_grad_()
    values = problem(x)
    values.sum().backward()
    assert (values.isfinite() & (values > problem.fmin)).all()
    assert x.grad.isfinite().all()


@both
def test_first_and_second_derivatives_are_right(name):
    x = torch.tensor(icosahedron()[:4].reshape(1, 12), requires_grad=True)
    assert torch.autograd.gradcheck(functions.get(name, 12), x)
    assert torch.autograd.gradgradcheck(functions.get(name, 12), x)


@both
def test_a_trial_gets_the_same_gradient_alone_as_in_a_batch(name):
    problem = functions.get(name, 39)
    x = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (5, 3, 39)))
    gradient = torch.func.grad(lambda x: problem(x).sum())
    assert torch.equal(gradient(x), torch.cat([gradient(trial[None]) for trial in x]))
