"""The answers, against SciPy's curve_fit, NIST's certified values and theory."""

import numpy as np
import pytest
import torch
from benchmarks import certified, curves, doses, spots
from benchmarks.million import decay
from benchmarks.nist import MODELS
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, minimize

from torchode import fit

T = np.linspace(0, 5, 30)
TRUTH, BOUNDS = (3, 1.2, 0.5), [(0, 10), (0.01, 20), (-5, 5)]
RANDOM = np.random.default_rng(0)
Y = decay(T, *TRUTH) + RANDOM.normal(0, 0.05, (4, 30))
SIGMA = RANDOM.uniform(0.02, 0.1, Y.shape)
CORRELATED = 0.05**2 * 0.6 ** abs(np.subtract.outer(range(30), range(30)))


def assert_as_scipy(fits, row, params, covariance, rtol=1e-4):
    errors = np.sqrt(covariance.diagonal())
    assert_allclose((fits.params[row].numpy() - params) / errors, 0, atol=10 * rtol)
    scale = np.outer(errors, errors)
    assert_allclose(fits.covariance[row].numpy() / scale, covariance / scale, atol=10 * rtol)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    ("sigma", "of_row_2"),
    [
        (None, None),
        (0.3, 0.3),
        (SIGMA[0], SIGMA[0]),
        (SIGMA, SIGMA[2]),
        (SIGMA[:, :1], SIGMA[2, 0]),
        (CORRELATED, CORRELATED),
    ],
)
def test_parameters_and_covariance_are_those_of_curve_fit(sigma, of_row_2, absolute):
    fits = fit(decay, T, Y, BOUNDS, sigma=sigma, absolute_sigma=absolute, seed=0)
    assert_as_scipy(fits, 2, *curve_fit(decay, T, Y[2], TRUTH, of_row_2, absolute))
    assert fits.success.all()


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_is_that_of_curve_fit(loss):
    y = Y.copy()
    y[:, [4, 17]] += 2
    fits = fit(decay, T, y, BOUNDS, sigma=0.1, loss=loss, seed=0)
    expected = curve_fit(decay, T, y[1], TRUTH, 0.1, method="trf", loss=loss, ftol=1e-14)
    assert_as_scipy(fits, 1, *expected, rtol=1e-3)
    assert_allclose(fits.params[1], TRUTH, atol=0.15)


def test_the_poisson_loss_maximizes_the_likelihood_also_with_zero_counts():
    counts = np.random.default_rng(1).poisson(decay(T, 20, 1.2, 0.7))
    assert (counts == 0).any()
    bounds = [(0, 100), (0.01, 20), (0, 5)]

    def surprise(p):
        return (decay(T, *p) - counts * np.log(decay(T, *p))).sum()

    expected = minimize(surprise, (20, 1.2, 0.7), method="Nelder-Mead", tol=1e-10).x
    assert_allclose(fit(decay, T, counts, bounds, loss="poisson", seed=0).params, expected, 1e-3)


def test_spots_scatter_as_theory_allows_and_their_intervals_cover():
    truth, counts = spots.make_spots(3000, seed=1)
    fits = fit(spots.spot, spots.PIXELS, counts, spots.BOUNDS, loss="poisson", seed=0)
    scatter, covered = spots.scatter_and_coverage(fits, truth)
    assert_allclose(scatter, 1, atol=0.05)
    assert_allclose(covered, 0.95, atol=0.015)


def test_sinusoids_need_no_start_and_most_need_little_effort():
    truth, y = curves.make_curves(500, seed=1)
    fits = fit(curves.sinusoid, curves.TIMES, y, curves.BOUNDS, seed=0)
    assert (fits.cost.numpy() <= curves.squared_error(truth, y)).all()
    assert fits.starts.median() == 2 < fits.starts.max()


@pytest.mark.parametrize("every", [40, pytest.param(1, marks=pytest.mark.slow)])
def test_measured_curves_reach_the_residual_of_a_dense_grid(every, reference_data):
    y = doses.read_responses(reference_data / "dose-response" / "sarcoma.tsv")[::every]
    fits = fit(doses.hill, doses.DOSES, y, doses.BOUNDS, seed=1)
    found = doses.residual_of(fits.params.numpy(), y)
    assert np.mean(found <= 1.001 * doses.grid_reference(y)) >= 0.99
    assert_allclose(fits.cost, found, rtol=1e-9)


QUICK = {"Misra1a", "Hahn1", "Thurber", "Gauss1", "MGH09", "Eckerle4"}


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in MODELS],
)
def test_nists_certified_residuals_and_errors(name, reference_data):
    found = certified.fit_set(reference_data / "nist" / f"{name}.dat", seed=0)
    assert found.holds(name), found


@settings(max_examples=12)
@given(st.integers(-9, 6), st.integers(-12, 12), st.sampled_from([0, 1e-12]), st.integers(0, 99))
def test_bounds_may_span_many_decades(rate_decade, size_decade, lowest, seed):
    rate, size = 3 * 10.0**rate_decade, 10.0**size_decade
    t, y = T / rate, size * Y[0]
    bounds = [(0, 1e14), (lowest, 1e8 if lowest else 1e4 * rate), (-1e14, 1e14)]
    fits, (params, covariance) = fit(decay, t, y, bounds, seed=seed), curve_fit(decay, T, Y[0])
    units = np.array([size, rate, size])
    assert_allclose(fits.params.numpy() / units, params, rtol=1e-4)
    assert_allclose(fits.errors.numpy() / units, np.sqrt(covariance.diagonal()), rtol=1e-3)


def test_a_narrow_peak_far_from_zero_has_the_errors_that_it_has_at_zero():
    def peak(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2))

    y, far = peak(T, 2, 2.2, 0.7) + Y[0] - decay(T, *TRUTH), 1.7e9
    fits = fit(peak, T + far, y, [(0, 10), (far, far + 5), (0.1, 3)], seed=0)
    params, covariance = curve_fit(peak, T, y, (2, 2.2, 0.7))
    assert_allclose(fits.params.numpy() - [0, far, 0], params, atol=1e-4)
    assert_allclose(fits.errors, np.sqrt(covariance.diagonal()), rtol=1e-2)


def test_a_parameter_on_a_bound_is_marked_and_has_no_small_error():
    fits = fit(decay, T, Y[0], [(0, 10), (0.01, 1), (-5, 5)], seed=0)
    assert fits["rate"] == 1
    assert fits.at_bound.tolist() == fits.errors.isinf().tolist() == [False, True, False]
    assert "at bound" in repr(fits)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(
    ("model", "lost"),
    [
        (lambda t, a, b, k, c: a * b * np.exp(-k * t) + c, [True, True, False, False]),
        (lambda t, a, b, k, c: a * np.exp(-(k + b) * t) + c, [False, True, True, False]),
        (lambda t, a, b, k, c: a * np.exp(-k * t) + c, [False, True, False, False]),
    ],
)
def test_what_the_data_cannot_tell_is_marked_even_without_noise(model, lost, noise):
    y = Y[0] if noise else decay(T, *TRUTH)
    fits = fit(model, T, y, [(0.1, 9), (0.1, 9), (0.1, 9), (-5, 5)], seed=0)
    assert fits.undetermined.tolist() == fits.errors.isinf().tolist() == lost
    assert_allclose(fits["c"], curve_fit(decay, T, y, TRUTH)[0][2], rtol=1e-4)


def test_a_fixed_parameter_costs_no_degree_of_freedom():
    fits = fit(decay, T, Y, {"offset": 0.5, "rate": (0.01, 20), "amplitude": (0, 10)}, seed=0)
    params, covariance = curve_fit(lambda t, a, k: decay(t, a, k, 0.5), T, Y[3], TRUTH[:2])
    assert_allclose(fits.params[3], [*params, 0.5], rtol=1e-5)
    assert_allclose(fits.errors[3], [*np.sqrt(covariance.diagonal()), 0], rtol=1e-4)
    assert fits.dof.tolist() == [28] * 4
    assert not fits.at_bound.any()


def test_as_many_points_as_parameters_give_no_errors():
    fits = fit(decay, T[::10], Y[0, ::10], BOUNDS, seed=0)
    assert fits.cost < 1e-20
    assert fits.errors.isinf().all()


def test_p0_chooses_among_equal_fits_but_does_not_trap():
    def wave(t, frequency):
        return np.cos(frequency * t)

    fits = fit(wave, T, [wave(T, 4)] * 3, [(-9, 9)], p0=[[3.9], [-3.9], [0.5]], seed=0)
    assert_allclose(fits.params[:2, 0], [4, -4])
    assert_allclose(fits.params[2].abs(), 4)


def test_a_model_without_useful_derivatives_gets_the_global_search():
    def stairs(t, first, second, third):
        return 1.0 * (t > first) + 2.0 * (t > second) + 4.0 * (t > third)

    t = np.linspace(0, 1, 200)
    y = stairs(t, 0.2, 0.7, 0.45) + np.random.default_rng(0).normal(0, 0.05, 200)
    fits = fit(stairs, t, y, [(0, 1)] * 3, seed=0)
    assert_allclose(fits.params, [0.2, 0.7, 0.45], atol=0.006)
    assert fits.starts > 100


def test_float32_tensors_give_a_float32_fit():
    fits = fit(decay, T, torch.tensor(Y, dtype=torch.float32), BOUNDS, seed=0)
    assert fits.params.dtype == torch.float32
    assert_as_scipy(fits, 0, *curve_fit(decay, T, Y[0], TRUTH), rtol=3e-3)
