import itertools

import numpy as np
import pytest
import torch
from objectives import assert_same, box, sphere
from scipy import optimize, stats

from torchode import DE, Optimizer, minimize

FORMULAS = {
    "rand/1": (3, lambda x, best, d: d[0] + 0.3 * (d[1] - d[2])),
    "rand/2": (5, lambda x, best, d: d[0] + 0.3 * (d[1] - d[2]) + 0.3 * (d[3] - d[4])),
    "best/1": (2, lambda x, best, d: best + 0.3 * (d[0] - d[1])),
    "best/2": (4, lambda x, best, d: best + 0.3 * (d[0] - d[1]) + 0.3 * (d[2] - d[3])),
    "current-to-best/1": (2, lambda x, best, d: x + 0.3 * (best - x) + 0.3 * (d[0] - d[1])),
}


def first_generation(method, dim, **settings):
    optimizer = Optimizer(box(dim), method=method, seed=0, **settings)
    parents = optimizer.ask()
    optimizer.tell(sphere(parents))
    return parents, optimizer.ask()


@pytest.mark.parametrize("mutation", FORMULAS)
def test_each_mutant_follows_its_formula_with_distinct_donors(mutation):
    parents, mutants = first_generation(DE(f"{mutation}/bin", F=0.3, CR=1), 4, pop_size=6)
    count, formula = FORMULAS[mutation]
    x, best = parents[0].numpy(), parents[0, sphere(parents).argmin()].numpy()
    for target, mutant in enumerate(mutants[0].numpy()):
        choices = itertools.permutations(np.delete(x, target, axis=0), count)
        assert any(np.allclose(formula(x[target], best, d).clip(-5, 5), mutant) for d in choices)


@pytest.mark.parametrize("rate", [0, 0.6, 1])
def test_binomial_crossover_takes_one_coordinate_and_a_share_of_the_rest(rate):
    parents, children = first_generation(DE(CR=rate), 11, trials=50)
    changed = (parents != children).double()
    assert changed.sum(-1).min() >= 1
    assert changed.mean((0, 1)).tolist() == pytest.approx([(1 + 10 * rate) / 11] * 11, abs=0.03)


@pytest.mark.parametrize("rate", [0, 0.6, 1])
def test_exponential_crossover_takes_one_run_of_geometric_length(rate):
    parents, children = first_generation(DE("rand/1/exp", CR=rate), 6, trials=50)
    changed = parents != children
    assert ((changed & ~changed.roll(1, -1)).sum(-1) <= 1).all()
    at_least = [(changed.sum(-1) > k).double().mean().item() for k in range(6)]
    assert at_least == pytest.approx([rate**k for k in range(6)], abs=0.03)


def test_each_repair_moves_only_what_left_the_box_and_where_it_should():
    def children(repair):
        return first_generation(DE(F=0.9, repair=repair), 5, trials=20)[1]

    parents, clipped = first_generation(DE(F=0.9), 5, trials=20)
    out = clipped.abs() == 5
    assert out.sum() > 1000
    for repair in ("redraw", "reflect", "midpoint"):
        assert torch.equal(children(repair)[~out], clipped[~out])
    assert torch.equal(children("midpoint")[out], (parents + clipped)[out] / 2)
    assert stats.kstest(children("redraw")[out], stats.uniform(-5, 10).cdf).pvalue > 1e-4
    # Twice the weight of a small F gives the unrepaired mutant by extrapolation.
    near, far = (first_generation(DE(F=F), 5, trials=20)[1] for F in (0, 1e-6))
    unrepaired = near + (far - near) * 0.9e6
    assert torch.allclose(children("reflect")[out], (2 * clipped - unrepaired)[out], atol=1e-6)


def test_a_candidate_that_ties_replaces_its_parent():
    optimizer = Optimizer(box(3), method=DE(F=0, CR=1), seed=0)
    for _ in range(60):  # With F = 0 the candidates are copies, so accepted ties lose variety.
        x = optimizer.ask()
        optimizer.tell(torch.zeros(x.shape[:2]))
    assert len(x[0].unique(dim=0)) < 20


def test_a_sweep_in_one_batch_equals_separate_runs():
    shared = {"seed": 0, "max_evals": 1000}
    sweep = minimize(
        sphere, box(4), method=DE(F=[0.4, 0.8], CR=torch.tensor([0.25, 0.75])), **shared
    )
    alone = minimize(sphere, box(4), method=DE(F=0.8, CR=0.75), first_trial=1, **shared)
    assert_same(sweep, alone, slice(1, 2))


@pytest.mark.parametrize(
    "strategy", ["rand1bin", "rand1exp", "rand2bin", "best2exp", "currenttobest1bin"]
)
def test_progress_matches_scipys_de(strategy):
    theirs = [
        optimize.differential_evolution(
            lambda x: np.square(x - 1).sum(0),
            box(6),
            strategy=strategy,
            mutation=0.7,
            recombination=0.8,
            popsize=5,
            init="random",
            maxiter=39,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=seed,
        ).fun
        for seed in range(20)
    ]
    method = DE(strategy, F=0.7, CR=0.8, repair="redraw")
    ours = minimize(
        sphere, box(6), method=method, pop_size=30, max_evals=1200, trials=200, seed=0, tol=0
    )
    assert stats.mannwhitneyu(theirs, ours.fun).pvalue > 1e-3
