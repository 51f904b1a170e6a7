"""Starting from p0: with open bounds or none, and by one descent alone."""

import numpy as np
import pytest
from benchmarks import dear
from benchmarks.million import decay
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, curve_fit

from torchode import fit

T = np.linspace(0, 5, 50)
Y = decay(T, 2, 0.8, 0.5) + np.random.default_rng(0).normal(0, 0.02, (5, 50))
PARAMS, COVARIANCE = curve_fit(decay, T, Y[1], (2, 0.8, 0.5))
ERRORS = np.sqrt(COVARIANCE.diagonal())


@pytest.mark.parametrize("search", [True, False])
@pytest.mark.parametrize(
    ("bounds", "p0"),
    [
        (None, [1, 1, 0]),
        (None, {"offset": 0, "rate": 1, "amplitude": 1}),
        (None, np.tile([1, 1, 0], (5, 1)) + np.arange(5)[:, None] / 10),
        ([(-np.inf, np.inf)] * 3, [1, 1, 0]),
        ([(0, None), (1e-3, None), (None, 7)], [1, 1, 0]),
        ({"rate": (0, None)}, [1, 1, 0]),
        ({"rate": (0, 5)}, {"offset": 0, "rate": 1, "amplitude": 1}),
        ((0, np.inf), [1, 1, 0]),
        (Bounds(0, np.inf), [1, 1, 1]),
    ],
)
def test_bounds_may_be_open_or_absent(bounds, p0, search):
    fits = fit(decay, T, Y, bounds, p0=p0, search=search, seed=0)
    assert_allclose(fits.params[1], PARAMS, rtol=1e-5)
    assert_allclose(fits.errors[1], ERRORS, rtol=1e-4)
    assert set(fits.reason) == {"agreed" if search else "converged"}
    assert fits.success.all()


@pytest.mark.parametrize("p0", [(1, 1, 1), (0, 0, 0), (-1, -1, 5)])
@pytest.mark.parametrize(("size", "rate"), [(1e9, 1e-3), (1e-9, 1e3), (1e15, 1)])
def test_the_search_mends_a_guess_that_is_many_decades_off(p0, size, rate):
    units = np.array([size, rate, size])
    fits = fit(decay, T / rate, size * Y[1], p0=p0, seed=0)
    assert_allclose(fits.params.numpy() / units, PARAMS, rtol=1e-4)
    assert_allclose(fits.errors.numpy() / units, ERRORS, rtol=1e-3)


@pytest.mark.parametrize("size", [1e-6, 1e6, 1e12])
def test_one_descent_travels_to_an_amplitude_of_any_size(size):
    fits = fit(lambda t, a: a * np.exp(-t), T, size * np.exp(-T), p0=1, search=False)
    assert_allclose(fits.params, size)


def test_one_descent_stays_in_the_basin_of_its_start():
    def wave(t, frequency):
        return np.cos(frequency * t)

    fits = fit(wave, T, wave(T, 4), p0=1.5, search=False)
    assert_allclose(fits.params, curve_fit(wave, T, wave(T, 4), 1.5)[0], rtol=1e-3)
    assert fits.starts == 1
    assert_allclose(fit(wave, T, wave(T, 4), p0=1.5, seed=0).params.abs(), 4)


def test_a_known_value_needs_no_guess():
    fits = fit(decay, T, Y[1], {"offset": 0.5}, p0={"rate": 1, "amplitude": 1}, seed=0)
    expected = curve_fit(lambda t, a, k: decay(t, a, k, 0.5), T, Y[1])[0]
    assert_allclose(fits.params, [*expected, 0.5], rtol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", dear.MODELS)
def test_one_descent_takes_at_most_twice_the_calls_of_curve_fit(name):
    for seed in range(2):
        ours, theirs = dear.compare(name, seed)
        assert ours.calls <= 2 * theirs.calls
        assert ours.cost <= theirs.cost * (1 + 1e-4)
