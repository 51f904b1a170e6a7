"""Shared parameters, against curve_fit on the concatenated curves."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from benchmarks.curves import BOUNDS as SINUSOID_BOUNDS
from benchmarks.curves import TIMES, sinusoid
from benchmarks.million import decay
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, minimize

from torchode import fit

T = np.linspace(0, 5, 20)
BOUNDS = [(0, 10), (0.01, 10), (-5, 5)]
NAMES = ["amplitude", "rate", "offset"]


def make(count, shared, seed=0):
    random = np.random.default_rng(seed)
    truth = random.uniform([1, 0.5, 0], [3, 1.5, 1], (count, 3))
    truth[:, shared] = truth[0, shared]
    return truth, decay(T, *truth.T[..., None]) + random.normal(0, 0.05, (count, 20))


def assert_as_concatenated(fits, model, x, y, truth, shared, rtol=1e-4, **options):
    """Each curve's parameters and covariance are its part of the joint ones."""
    places = np.arange(truth.size).reshape(truth.shape)
    places[:, shared] = places[0, shared]
    first, places = np.unique(places, return_inverse=True)
    places, given = places.reshape(truth.shape), ~np.isnan(y)

    def joint(_, *p):
        return model(x, *np.array(p)[places].T[..., None])[given]

    params, covariance = curve_fit(joint, None, y[given], truth.ravel()[first], **options)
    errors = np.sqrt(covariance.diagonal())[places]
    scale = errors[:, :, None] * errors[:, None]
    assert_allclose((fits.params.numpy() - params[places]) / errors, 0, atol=10 * rtol)
    expected = covariance[places[:, :, None], places[:, None]]
    assert_allclose(fits.covariance.numpy() / scale, expected / scale, atol=10 * rtol)
    assert fits.success.all()


@pytest.mark.parametrize("shared", [[1], [0], [1, 2], [0, 2], [0, 1, 2]])
def test_parameters_and_errors_are_those_of_the_joint_fit(shared):
    truth, y = make(12, shared)
    y[3, 5:9] = np.nan
    fits = fit(decay, T, y, BOUNDS, shared=[NAMES[k] for k in shared], seed=0)
    assert_as_concatenated(fits, decay, T, y, truth, shared)
    assert (fits.params[:, shared] == fits.params[0, shared]).all()
    assert fits.dof.sum() - len(shared) == np.isfinite(y).sum() - 12 * (3 - len(shared)) - len(
        shared
    )


@pytest.mark.parametrize("search", [True, False])
def test_more_curves_than_the_pilot_with_sigma_and_only_a_guess(search):
    truth, y = make(60, [1])
    sigma = np.random.default_rng(1).uniform(0.02, 0.1, y.shape)
    options = {"p0": (1, 2, 0), "sigma": sigma, "absolute_sigma": True, "search": search}
    fits = fit(decay, T, y, shared="rate", seed=0, **options)
    assert_as_concatenated(fits, decay, T, y, truth, [1], sigma=sigma.ravel(), absolute_sigma=True)


def test_a_robust_loss_is_that_of_the_joint_fit():
    truth, y = make(6, [1])
    y[:, 7] += 1
    fits = fit(decay, T, y, BOUNDS, shared=["rate"], sigma=0.1, loss="soft_l1", seed=0)
    options = {"sigma": 0.1, "method": "trf", "loss": "soft_l1", "ftol": 1e-14}
    assert_as_concatenated(fits, decay, T, y, truth, [1], rtol=1e-3, **options)


def test_counts_share_a_rate_even_where_a_mean_touches_zero():
    counts = np.random.default_rng(0).poisson(decay(T, np.array([[9], [20], [14]]), 1.5, 0))
    fits = fit(
        decay, T, counts, [(0, 99), (0.1, 9), (-1, 1)], shared=["rate"], loss="poisson", seed=0
    )

    def surprise(p):  # With each curve's last mean in place of its offset.
        mean = decay(T, p[:3, None], p[3], p[4:, None] - p[:3, None] * np.exp(-5 * p[3]))
        return (mean - counts * np.log(mean)).sum()

    expected = minimize(
        surprise, [9, 20, 14, 1.5, 0.1, 0.1, 0.1], bounds=[(1e-9, None)] * 7, tol=1e-13
    )
    assert_allclose(fits.params[:, 0], expected.x[:3], rtol=1e-3)
    assert_allclose(fits["rate"], expected.x[3], rtol=1e-3)
    assert 0 <= fits.predict().min() < 1e-5


def test_parameters_that_no_single_curve_can_tell():
    def arrhenius(t, a, log_rate, energy, kelvin):
        return a * np.exp(-t * np.exp(log_rate - energy / kelvin))

    kelvin, random = np.linspace(280, 340, 9), np.random.default_rng(0)
    truth = np.column_stack([random.uniform(1, 2, 9), [13] * 9, [4000] * 9])
    y = arrhenius(T, *truth.T[..., None], kelvin[:, None]) + random.normal(0, 0.02, (9, 20))
    bounds = {"a": (0, 10), "log_rate": (0, 40), "energy": (0, 2e4), "kelvin": kelvin}
    fits = fit(arrhenius, T, y, bounds, shared=["log_rate", "energy"], seed=0)
    fits.params, fits.covariance = fits.params[:, :3], fits.covariance[:, :3, :3]
    assert_as_concatenated(
        fits, lambda t, *p: arrhenius(t, *p, kelvin[:, None]), T, y, truth, [1, 2]
    )


def test_a_shared_frequency_is_found_among_many_minima():
    random = np.random.default_rng(0)
    truth = random.uniform([0.2, 0.1, 17, -3], [0.6, 0.5, 17, 3], (40, 4))
    y = sinusoid(TIMES, *truth.T[..., None]) + random.normal(0, 0.2, (40, 60))
    fits = fit(sinusoid, TIMES, y, SINUSOID_BOUNDS, shared=["frequency"], seed=0)
    assert abs(fits["frequency"][0] - 17) < 4 * fits.errors[0, 2] < 0.2
    assert fits.cost.sum() < ((y - sinusoid(TIMES, *truth.T[..., None])) ** 2).sum()


def test_a_curve_with_fewer_points_than_parameters_borrows_the_shared_one():
    truth, y = make(8, [1])
    y[2, 1:-1], y[5] = np.nan, np.nan
    fits = fit(decay, T, y, BOUNDS, shared=["rate"], seed=0)
    assert fits.success.tolist() == [row != 5 for row in range(8)]
    assert_allclose(fits.params[2], truth[2], atol=0.15)


def test_own_parameters_at_their_bounds_stay_there():
    _, y = make(10, [1])
    bounds = [(0, 10), (0.01, 10), (0.3, 5)]
    fits = fit(decay, T, y, bounds, shared=["rate"], seed=0)
    held = fits.at_bound[:, 2].numpy()
    assert 0 < held.sum() < 10

    def joint(_, k, *own):
        return decay(T, np.array(own[:10])[:, None], k, np.array(own[10:])[:, None]).ravel()

    lower = [0] * 11 + [0.3] * 10
    expected = curve_fit(joint, None, y.ravel(), [1] * 21, bounds=(lower, 10), ftol=1e-14)[0]
    assert_allclose(fits["rate"], expected[0], rtol=1e-5)


def test_a_shared_factor_that_own_ones_make_up_for_is_undetermined():
    def scaled(t, gain, a, k, c):
        return gain * a * np.exp(-k * t) + c

    fits = fit(scaled, T, make(5, [1])[1], [(0.5, 2), *BOUNDS], shared=["gain", "k"], seed=0)
    assert fits.undetermined.tolist() == [[True, True, False, False]] * 5


def test_a_model_in_float32_has_the_errors_of_the_exact_one():
    truth, y = make(8, [1])
    fits = fit(lambda t, a, k, c: np.float32(decay(t, a, k, c)), T, y, BOUNDS, shared=["k"], seed=0)
    assert_as_concatenated(fits, decay, T, y, truth, [1], rtol=2e-3)


def test_the_calls_of_the_model_hardly_grow_with_the_number_of_curves():
    def calls_for(count):
        calls = []

        def counted(t, a, k, c):
            calls.append(1)
            return decay(t, a, k, c)

        truth, y = make(count, [1])
        fits = fit(counted, T, y, BOUNDS, shared=["k"], seed=0)
        assert abs(fits["k"][0] - truth[0, 1]) < 4 * fits.errors[0, 1]
        return len(calls)

    assert calls_for(3000) < 2 * calls_for(30)


def test_what_cannot_be_shared_is_refused():
    y = make(3, [1])[1]
    with pytest.raises(ValueError, match="did you mean 'rate'"):
        fit(decay, T, y, BOUNDS, shared=["rat"])
    with pytest.raises(ValueError, match="bounds differ between the curves"):
        fit(decay, T, y, {"rate": (0, [1, 2, 3])}, p0=(1, 1, 1), shared=["rate"])
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="leave out executor"):
        fit(decay, T, y, BOUNDS, shared=["rate"], executor=pool)
