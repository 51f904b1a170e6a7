"""Each formula against a literal, one-point transcription of its definition in the literature."""

from itertools import accumulate, pairwise
from math import atan, cos, e, exp, floor, hypot, inf, log, pi, prod, sin, sqrt, tan

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar, rosen

from torchode import functions


def numbered(x):
    return enumerate(x, start=1)


def squares(x):
    return sum(v**2 for v in x)


def levy(*x):
    chain = sum((a - 1) ** 2 * (1 + sin(3 * pi * b) ** 2) for a, b in pairwise(x))
    return sin(3 * pi * x[0]) ** 2 + chain + (x[-1] - 1) ** 2 * (1 + sin(2 * pi * x[-1]) ** 2)


def levy_montalvo(*x):
    y = [1 + (v + 1) / 4 for v in x]
    chain = sum((a - 1) ** 2 * (1 + 10 * sin(pi * b) ** 2) for a, b in pairwise(y))
    return pi / len(x) * (10 * sin(pi * y[0]) ** 2 + chain + (y[-1] - 1) ** 2)


def penalty(x, a):
    return sum(100 * (v - a) ** 4 if v > a else 100 * (-v - a) ** 4 if v < -a else 0 for v in x)


def goldstein_price(a, b):
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def gulf(a, b, c):
    u = [25 + (-50 * log(i / 100)) ** (2 / 3) for i in range(1, 100)]
    return squares(exp(-(abs(v - b) ** c) / a) - i / 100 for i, v in numbered(u))


def helical_valley(a, b, c):
    theta = atan(b / a) / (2 * pi) + (0.5 if a < 0 else 0)
    return 100 * ((b - 10 * theta) ** 2 + (hypot(a, b) - 1) ** 2) + c**2


def odd_square(*x):
    offsets = np.subtract(x, [1, 1.3, 0.8, -0.4, -1.3, 1.6, -0.2, -0.6, 0.5, 1.4])
    d, r = hypot(*offsets), sqrt(10) * max(abs(offsets))
    return -(1 + 0.2 * d / (r + 0.01)) * cos(pi * r) * exp(-r / (2 * pi))


def tripod(a, b):
    p, q = a >= 0, b >= 0
    return q * (1 + p) + abs(a + 50 * q * (1 - 2 * p)) + abs(b + 50 * (1 - 2 * q))


def zakharov(*x):
    weighted = sum(0.5 * i * v for i, v in numbered(x))
    return squares(x) + weighted**2 + weighted**4


def wood(a, b, c, d):
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def weierstrass(*x):
    return sum(
        0.5**k * (cos(2 * pi * 3**k * (v + 0.5)) - cos(pi * 3**k)) for v in x for k in range(21)
    )


def rastrigin(*x):
    return sum(v**2 - 10 * cos(2 * pi * v) + 10 for v in x)


DEFINITIONS = {
    "ackley": lambda *x: (
        20
        + e
        - 20 * exp(-0.2 * sqrt(squares(x) / len(x)))
        - exp(sum(cos(2 * pi * v) for v in x) / len(x))
    ),
    "alpine": lambda *x: sum(abs(v * sin(v) + 0.1 * v) for v in x),
    "aluffi-pentini": lambda a, b: 0.25 * a**4 - 0.5 * a**2 + 0.1 * a + 0.5 * b**2,
    "beale": lambda a, b: squares(c - a * (1 - b**k) for k, c in numbered([1.5, 2.25, 2.625])),
    "becker-lago": lambda a, b: (abs(a) - 5) ** 2 + (abs(b) - 5) ** 2,
    "bohachevsky-1": lambda a, b: (
        a**2 + 2 * b**2 - 0.3 * cos(3 * pi * a) - 0.4 * cos(4 * pi * b) + 0.7
    ),
    "bohachevsky-2": lambda a, b: a**2 + 2 * b**2 - 0.3 * cos(3 * pi * a) * cos(4 * pi * b) + 0.3,
    "branin": lambda a, b: (
        (b - 5.1 * a**2 / (4 * pi**2) + 5 * a / pi - 6) ** 2 + 10 * (1 - 1 / (8 * pi)) * cos(a) + 10
    ),
    "cigar": lambda first, *rest: first**2 + 100_000 * squares(rest),
    "colville": wood,
    "dekkers-aarts": lambda a, b: 1e5 * a**2 + b**2 - hypot(a, b) ** 4 + 1e-5 * hypot(a, b) ** 8,
    "different-powers": lambda *x: sum(abs(v) ** (i + 1) for i, v in numbered(x)),
    "easom": lambda a, b: -cos(a) * cos(b) * exp(-((a - pi) ** 2) - (b - pi) ** 2),
    "eggcrate": lambda a, b: a**2 + b**2 + 25 * (sin(a) ** 2 + sin(b) ** 2),
    "exponential": lambda *x: -exp(-0.5 * squares(x)),
    "function-15": lambda *x: sum(0.2 * v**2 + 0.1 * v**2 * sin(2 * v) for v in x[:-1]),
    "goldstein-price": goldstein_price,
    "griewank": lambda *x: squares(x) / 4000 - prod(cos(v / sqrt(i)) for i, v in numbered(x)) + 1,
    "gulf": gulf,
    "helical-valley": helical_valley,
    "hosaki": lambda a, b: (1 - 8 * a + 7 * a**2 - 7 * a**3 / 3 + a**4 / 4) * b**2 * exp(-b),
    "hyperellipsoid": lambda *x: sum(i * v**2 for i, v in numbered(x)),
    "inverted-cosine-wave": lambda *x: (
        -sum(
            exp(-q / 8) * cos(4 * sqrt(q))
            for q in (a**2 + b**2 + a * b / 2 for a, b in pairwise(x))
        )
    ),
    "levy": levy,
    "levy-montalvo": levy_montalvo,
    "matyas": lambda a, b: 0.26 * (a**2 + b**2) - 0.48 * a * b,
    "mccormick": lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
    "michalewicz": lambda *x: -sum(sin(v) * sin(i * v**2 / pi) ** 20 for i, v in numbered(x)),
    "miele-cantrell": lambda a, b, c, d: (
        (exp(a) - b) ** 4 + 100 * (b - c) ** 6 + tan(c - d) ** 4 + a**8
    ),
    "neumaier-2": lambda *x: squares(
        b - sum(v**k for v in x) for k, b in numbered([8, 18, 44, 114])
    ),
    "odd-square": odd_square,
    "pathological": lambda *x: sum(
        0.5 + (sin(hypot(10 * a, b)) ** 2 - 0.5) / (1 + 0.001 * (a**2 - 2 * a * b + b**2) ** 2)
        for a, b in pairwise(x)
    ),
    "paviani": lambda *x: sum(log(v - 2) ** 2 + log(10 - v) ** 2 for v in x) - prod(x) ** 0.2,
    "penalized-1": lambda *x: levy_montalvo(*x) + penalty(x, 10),
    "penalized-2": lambda *x: 0.1 * levy(*x) + penalty(x, 5),
    "periodic": lambda a, b: 1 + sin(a) ** 2 + sin(b) ** 2 - 0.1 * exp(-(a**2) - b**2),
    "perm": lambda *x: squares(
        sum((i**k + 0.5) * ((v / i) ** k - 1) for i, v in numbered(x)) for k, _ in numbered(x)
    ),
    "powell": lambda a, b, c, d: (
        (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4
    ),
    "quartic": lambda *x: sum(i * v**4 for i, v in numbered(x)),
    "rastrigin": rastrigin,
    "rosenbrock": lambda *x: rosen(np.array(x)),
    "salomon": lambda *x: 1 - cos(2 * pi * hypot(*x)) + 0.1 * hypot(*x),
    "schaffer-2": lambda *x: squares(x) ** 0.25 * (1 + sin(50 * squares(x) ** 0.1) ** 2),
    "schaffer-6": lambda *x: 0.5 + (sin(hypot(*x)) ** 2 - 0.5) / (1 + 0.01 * squares(x) ** 2),
    "schwefel-1.2": lambda *x: squares(accumulate(x)),
    "schwefel-2.21": lambda *x: max(map(abs, x)),
    "schwefel-2.22": lambda *x: sum(map(abs, x)) + prod(map(abs, x)),
    "schwefel-2.26": lambda *x: -sum(v * sin(sqrt(abs(v))) for v in x),
    "six-hump-camel": lambda a, b: 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4,
    "sphere": lambda *x: squares(x),
    "step": lambda *x: squares(floor(v + 0.5) for v in x),
    "three-hump-camel": lambda a, b: 2 * a**2 - 1.05 * a**4 + a**6 / 6 + a * b + b**2,
    "tripod": tripod,
    "weierstrass": weierstrass,
    "wood": wood,
    "zakharov": zakharov,
}


@pytest.mark.parametrize("name", DEFINITIONS)
def test_values_follow_the_definition_far_from_the_minimum_and_near_it(name):
    problem = functions.get(name)
    far = np.random.default_rng(0).uniform(*problem.bounds.T.numpy(), (12, problem.dim))
    points = np.vstack([far, 0.02 * far + 0.98 * problem.xmin.numpy()])
    expected = [DEFINITIONS[name](*point) for point in points.tolist()]
    assert problem(points).tolist() == pytest.approx(expected, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "dim", "published", "tolerance"),
    [
        ("hartmann-3", None, -3.86278214782076, 1e-13),
        ("hartmann-6", None, -3.32236801141551, 1e-13),
        ("six-hump-camel", None, -1.03162845348988, 1e-13),
        ("shekel-5", None, -10.1531996790582, 1e-12),
        ("shekel-7", None, -10.4029405668187, 1e-12),
        ("shekel-10", None, -10.5364098166920, 1e-12),
        ("kowalik", None, 3.07485987806e-4, 1e-14),
        ("foxholes", None, 0.998004, 1e-6),
        ("michalewicz", 2, -1.8013, 1e-4),
        ("michalewicz", 5, -4.687658, 1e-6),
        ("michalewicz", 10, -9.660151715641, 1e-11),
        ("schwefel-2.26", 30, -12569.487, 1e-3),
        ("doubledip", 2, -29.5661590627, 1e-10),
        ("doubledip", 10, -156.392820682, 1e-9),
        ("doubledip", 100, -1557.38841317, 1e-8),
        ("doubledip", 1000, -14865.5900598, 1e-7),
    ],
)
def test_computed_minima_agree_with_known_values(name, dim, published, tolerance):
    assert functions.get(name, dim).fmin == pytest.approx(published, rel=0, abs=tolerance)


def test_the_michalewicz_minimum_matches_a_scan_of_each_coordinate():
    grid = np.linspace(0, pi, 20_001)
    total = 0
    for i in range(1, 41):

        def term(v, i=i):
            return -np.sin(v) * np.sin(i * v**2 / pi) ** 20

        k = term(grid).argmin()
        total += minimize_scalar(term, bracket=tuple(grid[k - 1 : k + 2]), tol=1e-12).fun
    assert functions.get("michalewicz", 40).fmin == pytest.approx(total, abs=1e-11)


def test_the_rounded_transistor_solution_leaves_its_known_residual():
    value = functions.get("price-transistor")([0.9, 0.45, 1, 2, 8, 8, 5, 1, 2])
    assert value == pytest.approx(1.79e-7, rel=0.01)


def test_foxholes_are_numbered_along_the_first_coordinate():
    values = functions.get("foxholes")([[-16, -32], [-32, -16], [32, 32]])
    assert values.tolist() == pytest.approx([1 / (0.002 + 1 / j) for j in (2, 6, 25)], rel=1e-4)


def test_paviani_is_infinite_on_its_edges_and_beyond():
    points = torch.full((5, 10), 5.0)
    points[:, 0] = torch.tensor([2, 10, 1, 11, -3])
    assert functions.get("paviani")(points).tolist() == [inf] * 5


def test_the_helical_valley_is_defined_on_its_axis():
    values = functions.get("helical-valley")([[0, 1, 0], [-0.0, 1, 0], [0, -1, 0], [0, 0, 0]])
    assert values.tolist() == pytest.approx([225, 225, 225, 100])


def test_the_weierstrass_recurrence_stays_accurate_where_it_is_least_stable():
    points = 0.5 / 3 ** np.arange(8)[:, None] + np.geomspace(1e-14, 1e-3, 40)
    values = functions.get("weierstrass", 1)(points[..., None]).numpy()
    assert values == pytest.approx(np.vectorize(weierstrass)(points), rel=0, abs=1e-10)


def test_the_sade_schwefel_function_has_a_parabola_beyond_its_box():
    problem = functions.get("sade2009/f12", 2)
    expected = 2 * 418.9828872724338 - 100 * sin(10) + 0.001 * 200**2
    assert problem([100, -700]) == pytest.approx(expected)


def test_the_noncontinuous_rastrigin_rounds_far_offsets_to_halves():
    problem = functions.get("sade2009/f11", 3)
    value = problem(problem.xmin + torch.tensor([0.3, 0.8, -1.3], dtype=torch.float64))
    assert value == pytest.approx(rastrigin(0.3, 1, -1.5))
