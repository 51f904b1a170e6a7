"""Names, sizes and boxes, and what a mistake in them gets."""

import numpy as np
import pytest
import torch

from torchode import functions

SIZES = {
    "ode2008": 58,
    "ode-chapter": 15,
    "code2014": 24,
    "opsode2017": 15,
    "gno2de2012": 23,
    "cec2005": 25,
    "cec2006": 24,
    "cec2008": 7,
    "cec2017": 29,
    "cec2022": 12,
    "sade2009": 14,
}


def test_four_names_are_public():
    public = [name for name in vars(functions) if not name.startswith("_")]
    assert sorted(public) == ["get", "names", "suite", "suites"]


def test_suites_list_their_entries_in_order():
    assert functions.suites() == list(SIZES)
    for suite, size in SIZES.items():
        listed = [problem.name for problem in functions.suite(suite, 10)]
        pattern = "{}/g{:02}" if suite == "cec2006" else "{}/f{}"
        numbers = [1, *range(3, 31)] if suite == "cec2017" else range(1, size + 1)
        assert listed == [pattern.format(suite, number) for number in numbers]


@pytest.mark.parametrize(
    ("suite", "published"),
    [
        (
            "ode2008",
            "30 30 20 30 10 30 30 30 2 4 2 3 6 2 30 100 4 10 30 2 30 30 30 30 4 4 4 4 2 2 "
            "30 2 5 5 2 2 2 2 2 2 10 2 3 3 2 3 2 4 2 4 10 10 2 4 9 10 2 4",
        ),
        ("ode-chapter", "30 30 20 10 30 30 30 30 10 30 30 30 30 10 10"),
        ("gno2de2012", "30 " * 13 + "2 4 2 2 2 3 6 4 4 4"),
        ("opsode2017", "30 " * 10 + "4 4 2 2 2"),
        ("sade2009", "10 " * 14),
        ("code2014", "100 " * 24),
    ],
    ids=lambda text: text[:11],
)
def test_dimensions_are_those_of_the_papers(suite, published):
    assert [str(problem.dim) for problem in functions.suite(suite)] == published.split()


def test_a_suite_resizes_only_its_scalable_entries():
    dims = [problem.dim for problem in functions.suite("opsode2017", dim=20)]
    assert dims == [20] * 10 + [4, 4, 2, 2, 2]


def test_code2014_follows_the_order_of_its_first_table():
    sources = ["2008/f1", "2008/f2", *(f"2005/f{k}" for k in (2, 3, 4, 5))]
    sources += [f"2008/f{k}" for k in range(3, 8)]
    sources += [f"2005/f{k}" for k in (11, 12, 13, 14, 16, 17, 18, 19, 20, 21, 23, 24, 25)]
    for problem, name in zip(functions.suite("code2014", 6), sources, strict=True):
        source = functions.get(f"cec{name}", 6)
        assert torch.equal(problem.xmin, source.xmin)
        assert torch.equal(problem.bounds, source.bounds)
        assert (problem.fmin, problem.noisy) == (source.fmin, source.noisy)
        # The sphere needs no rotation.
        same = problem(np.full(6, 0.3)) == source(np.full(6, 0.3))
        assert same == (name == "2008/f1"), problem


@pytest.mark.parametrize(
    ("name", "dim", "box"),
    [
        ("ode2008/f4", 2, [[-2, 2]] * 2),
        ("gno2de2012/f5", 2, [[-30, 30]] * 2),
        ("sade2009/f3", 2, [[-100, 100]] * 2),
        ("ode2008/f20", None, [[-5, 10], [0, 15]]),
        ("gno2de2012/f17", None, [[-5, 15]] * 2),
        ("perm", 3, [[-3, 3]] * 3),
    ],
)
def test_each_paper_keeps_its_own_box(name, dim, box):
    assert functions.get(name, dim).bounds.tolist() == box


def test_problems_with_only_a_starting_range_have_their_minimum_outside_it():
    free = [p for suite in SIZES for p in functions.suite(suite, 10) if not p.bounded]
    expected = ["code2014/f24", "cec2005/f7", "cec2005/f25", "sade2009/f7", "sade2009/f8"]
    assert [problem.name for problem in free] == expected
    assert all((problem.xmin < problem.bounds[:, 0]).all() for problem in free)


@pytest.mark.parametrize(
    ("given", "name"),
    [("Rastrigin", "rastrigin"), ("ODE2008/F5", "ode2008/f5"), ("Shekel_5", "shekel-5")],
)
def test_case_and_separators_do_not_matter(given, name):
    assert functions.get(given).name == name


def test_numpy_and_float_whole_numbers_are_accepted():
    assert functions.get("sphere", np.int64(3), seed=np.uint8(1), shift=np.True_).dim == 3
    assert functions.get("sphere", 1e2).dim == 100


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("rastrign", {}, ValueError, "did you mean 'rastrigin'"),
        ("ode208/f1", {}, ValueError, "did you mean 'ode2008'"),
        ("ode2008/f59", {}, ValueError, "'ode2008/f1' to 'ode2008/f58'"),
        ("cec2005", {}, ValueError, "is a suite"),
        (5, {}, TypeError, "must be a string"),
        ("branin", {"dim": 3}, ValueError, "only for dim=2"),
        ("ode2008/f9", {"dim": 30}, ValueError, "only for dim=2"),
        ("rosenbrock", {"dim": 1}, ValueError, "at least 2"),
        ("cec2006/f1", {}, ValueError, "'cec2006/g01' to 'cec2006/g24'"),
        ("cec2006/g06", {"shift": True}, ValueError, "cannot be shifted or rotated"),
        ("thomson", {"rotate": True}, ValueError, "leave out shift and rotate"),
        ("lennard-jones", {"dim": 13}, ValueError, "multiple of 3, such as 12 or 15"),
        ("cec2017/f11", {"dim": 15}, ValueError, "multiple of 10, such as 10 or 20"),
        ("sphere", {"dim": 0}, ValueError, "at least 1"),
        ("sphere", {"dim": 2.5}, ValueError, "dim must be a whole number"),
        ("sphere", {"dim": float("inf")}, ValueError, "dim must be a whole number"),
        ("sphere", {"dim": "3"}, TypeError, "dim must be a whole number"),
        ("sphere", {"seed": None}, TypeError, "seed must be a whole number"),
        ("sphere", {"shift": [1.0, 2.0]}, TypeError, "shift must be True or False"),
    ],
)
def test_a_mistake_is_explained(name, options, error, message):
    with pytest.raises(error, match=message):
        functions.get(name, **options)


def test_a_misspelt_suite_gets_the_nearest_name():
    with pytest.raises(ValueError, match="did you mean 'cec2005'"):
        functions.suite("cec205")


def test_changing_one_problem_leaves_the_next_alone():
    for name in ("branin", "doubledip"):
        before = functions.get(name).xmin.clone()
        functions.get(name).xmin.zero_()
        assert torch.equal(functions.get(name).xmin, before)
