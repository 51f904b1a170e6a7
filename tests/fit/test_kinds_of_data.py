"""Complex curves, durations, known values, terms that swap, and residuals without data."""

import datetime
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from benchmarks import arm
from benchmarks.fit_honesty.families import FAMILIES, randles_impedance, two_peaks
from benchmarks.million import decay
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from torchode import fit

T = np.linspace(0, 5, 21)
TRUTH, BOUNDS = (3, 1.2, 0.5), [(0, 10), (0.1, 8), (-5, 5)]
Y = decay(T, *TRUTH) + np.random.default_rng(0).normal(0, 0.01, (3, 21))


def joined(values):
    return np.concatenate([values.real, values.imag])


@pytest.mark.parametrize("form", ["array", "tensor", "frame", "rows", "own x"])
@pytest.mark.parametrize("sigma", [None, 2.0, 1 + 3j])
def test_a_complex_curve_is_its_two_parts_joined(form, sigma):
    w, truth = np.geomspace(0.1, 1e6, 25), (20, 300, 1e-5, 0.9, 40)
    noise = np.random.default_rng(0).normal(size=(2, 2, 25))
    y = randles_impedance(w, *truth) + noise[0] + 1j * noise[1]
    y[1, -1] = np.nan
    x, given = {
        "array": (w, y),
        "tensor": (w, torch.from_numpy(y)),
        "frame": (w, pd.DataFrame(y)),
        "rows": ([w, w[:-1]], [y[0], y[1, :-1]]),
        "own x": (np.stack([w * 1.01, w]), y),
    }[form]
    fits = fit(
        randles_impedance, x, given, FAMILIES["randles impedance"].tight, sigma=sigma, seed=0
    )
    params, covariance = curve_fit(
        lambda w, *p: joined(randles_impedance(w, *p)),
        *(w[:-1], joined(y[1, :-1]), truth, np.repeat([1, 3 if sigma == 1 + 3j else 1], 24)),
    )
    assert_allclose(fits.params[1], params, rtol=1e-5)
    assert_allclose(fits.errors[1], np.sqrt(covariance.diagonal()), rtol=1e-3)
    assert fits.dof.tolist() == [45, 43]
    assert_allclose(fits.predict(w)[1], randles_impedance(w, *params), rtol=1e-5)


def test_a_complex_model_in_torch_or_for_scalars_and_its_plot(tmp_path):
    y = 2 * np.exp((3j - 0.5) * T) + Y[0] - decay(T, *TRUTH)
    bounds = [(0, 9), (0, 9), (0, 9)]
    fits = fit(lambda t, a, k, w: a * torch.exp((1j * w - k) * t), T, y, bounds, seed=0)
    assert_allclose(fits.params, [2, 0.5, 3], atol=0.02)
    with pytest.warns(UserWarning, match="one set of parameters at a time"):
        slow = fit(lambda t, a, k, w: a * np.exp(complex(-k, w) * t), T, y, bounds, seed=0)
    assert_allclose(slow.params, fits.params, rtol=1e-5)
    (ax,) = fits.plot(tmp_path / "complex.svg").axes
    assert_allclose([ax.lines[0].get_ydata(), ax.lines[2].get_ydata()], [y.real, y.imag])


MILLISECONDS = np.rint(T * 1000).astype("timedelta64[ms]")
DURATIONS = {
    "numpy": MILLISECONDS,
    "nanoseconds": MILLISECONDS.astype("timedelta64[ns]"),
    "index": pd.to_timedelta(MILLISECONDS),
    "series": pd.Series(MILLISECONDS.astype("timedelta64[us]")),
    "frame": pd.DataFrame([MILLISECONDS] * 3),
    "python": [datetime.timedelta(seconds=one) for one in T],
    "pandas objects": list(pd.to_timedelta(MILLISECONDS)),
    "since a date": pd.Series(
        pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(MILLISECONDS)
    ).pipe(lambda t: t - t.min()),
}


@pytest.mark.parametrize("name", DURATIONS)
def test_durations_are_seconds(name):
    fits, expected = (fit(decay, x, Y, BOUNDS, seed=0) for x in (DURATIONS[name], T))
    assert_allclose(fits.params, expected.params)
    assert_allclose(fits.predict(DURATIONS[name]), expected.predict())


def test_a_missing_duration_is_a_gap_and_bounds_may_be_durations():
    x = pd.Series(MILLISECONDS).mask(T == 1)
    ends = pd.Timedelta("900ms"), np.timedelta64(1, "m")
    fits = fit(
        lambda t, a, tau, c: decay(t, a, 1 / tau, c), x, Y[0], [(0, 9), ends, (-5, 5)], seed=0
    )
    assert (fits.dof, fits["tau"]) == (17, 0.9)


DATES = pd.date_range("2020-01-01", periods=21)


@pytest.mark.parametrize(
    "x",
    [
        DATES,
        DATES.to_numpy(),
        pd.Series(DATES),
        pd.Series(DATES.tz_localize("UTC")),
        DATES.tz_localize("UTC"),
        list(DATES.date),
        DATES.to_period(),
    ],
)
def test_dates_need_a_start(x):
    with pytest.raises(ValueError, match="subtract a start"):
        fit(decay, x, Y, BOUNDS)


def heated(t, a, k, kelvin):
    return a * np.exp(-k * t * (kelvin / 300) ** 8)


@pytest.mark.parametrize("form", [np.array, list, pd.Series, torch.tensor])
def test_each_curve_may_have_a_known_value(form):
    random = np.random.default_rng(0)
    kelvin = random.uniform(250, 350, 200)
    y = heated(T, 2, 0.7, kelvin[:, None]) + random.normal(0, 0.01, (200, 21))
    fits = fit(heated, T, y, {"a": (0, 9), "k": (0, 9), "kelvin": form(kelvin)}, seed=0)
    assert_allclose(fits["kelvin"], kelvin)
    for row in kelvin.argmin(), kelvin.argmax():
        params, covariance = curve_fit(
            lambda t, a, k, row=row: heated(t, a, k, kelvin[row]), T, y[row], (2, 1)
        )
        assert_allclose(fits.params[row, :2], params, rtol=1e-5)
        assert_allclose(fits.errors[row], [*np.sqrt(covariance.diagonal()), 0], rtol=1e-4)


def test_known_values_take_about_as_many_of_the_models_values_as_a_common_box():
    def values_for(kelvin):
        sizes = []

        def counted(t, a, k, kelvin):
            values = heated(np.asarray(t), *map(np.asarray, (a, k, kelvin)))
            sizes.append(values.size)
            return values

        fit(counted, t, y, {"a": (0, 9), "k": (0, 9), "kelvin": kelvin}, seed=0)
        return sum(sizes)

    t, random = np.linspace(0, 5, 30), np.random.default_rng(0)
    y = heated(t, 2, 0.7, 300) + random.normal(0, 0.01, (5000, 30))
    assert values_for(random.uniform(280, 320, 5000)) < 1.5 * values_for(300)


def test_two_values_for_two_curves_stay_bounds_with_a_warning():
    bounds = {"amplitude": (0, 9), "rate": (0, 9), "offset": np.array([0.4, 0.6])}
    with pytest.warns(UserWarning, match=r"\(values, values\)"):
        assert_allclose(fit(decay, T, Y[:2], bounds, seed=0)["offset"], 0.5, atol=0.02)
    known = bounds | {"offset": (bounds["offset"],) * 2}
    assert fit(decay, T, Y[:2], known, seed=0)["offset"].tolist() == [0.4, 0.6]


PEAKS = [("c1", "a1", "w1"), ("c2", "a2", "w2")]
PEAK_BOUNDS = FAMILIES["two peaks"].tight
X = np.linspace(0, 10, 60)


@pytest.mark.parametrize("shared", [None, ["c1", "c2"]])
def test_terms_come_back_in_order_with_their_errors(shared):
    random = np.random.default_rng(0)
    truth = random.uniform([0.5, 3, 0.4, 0.5, 7, 0.8, 0], [2, 3, 0.6, 2, 7, 1, 0.2], (20, 7))
    y = two_peaks(X, *truth.T[..., None]) + random.normal(0, 0.01, (20, 60))
    fits = fit(two_peaks, X, y, PEAK_BOUNDS, terms=PEAKS, shared=shared, seed=0)
    assert_allclose(fits.params, truth, atol=0.05)
    if shared is None:
        unordered = fit(two_peaks, X, y, PEAK_BOUNDS, seed=0)
        row = int((unordered["c1"] > unordered["c2"]).nonzero()[0])
        assert_allclose(
            fits.covariance[row],
            curve_fit(two_peaks, X, y[row], truth[row])[1],
            rtol=1e-2,
            atol=1e-9,
        )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"terms": [("c1", "a1"), ("c2", "a2")]}, "values change when the terms swap"),
        ({"terms": [("c1", "a1", "w1"), ("c2", "a2")]}, "equal length"),
        ({"terms": [("c1", "a1"), ("c2", "a1")]}, "twice"),
        ({"terms": [("c1",), ("c3",)]}, "unknown parameter 'c3'"),
        ({"terms": 2}, "a tuple of names for each"),
        ({"bounds": [(0, 6), *PEAK_BOUNDS[1:]]}, "a1 and a2 cannot swap"),
        ({"shared": ["w1", "w2"]}, "shared parameter first"),
    ],
)
def test_terms_that_cannot_swap_are_refused(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(two_peaks, X, np.sin(X), **{"bounds": PEAK_BOUNDS, "terms": PEAKS} | change)


def reach(a, b):
    return np.cos(a) + np.cos(a + b), np.sin(a) + np.sin(a + b)


MISSES = {
    "array": lambda target, a, b: np.array(reach(a, b)) - target,
    "list": lambda target, a, b: [reach(a, b)[0] - target[0], reach(a, b)[1] - target[1]],
    "last axis": lambda target, a, b: np.stack(reach(a, b), axis=-1) - target,
    "torch": lambda target, a, b: (
        torch.stack([a.cos() + (a + b).cos(), a.sin() + (a + b).sin()]) - target
    ),
    "longer": lambda target, a, b: [*(np.array(reach(a, b)) - target), 0.0],
}


@pytest.mark.filterwarnings("error:the model is called")
@pytest.mark.parametrize("name", MISSES)
def test_residuals_need_no_data(name):
    targets = np.array([[1, 1], [0.3, -1.2], [0, 0.5], [3, 4], [np.nan, 1]])
    fits = fit(MISSES[name], targets, None, [(-4, 4)] * 2, seed=0)
    assert_allclose(np.transpose(reach(*fits.params.numpy().T))[:3], targets[:3], atol=1e-9)
    assert_allclose(fits.cost[3], (5 - 2) ** 2, rtol=1e-6)
    assert fits.success.tolist() == [True] * 4 + [False]
    assert_allclose(fits.predict()[3, :2], [-1.8, -2.4], atol=1e-3)


@pytest.mark.parametrize("search", [True, False])
def test_an_arm_with_more_joints_than_residuals_reaches_its_targets(search):
    targets = arm.make_targets(40, seed=0)
    fits = fit(arm.miss, targets, None, arm.BOUNDS, p0=arm.REST, search=search, seed=0)
    assert (fits.cost < 1e-16).double().mean() >= (1 if search else 0.7)


def test_one_system_of_equations_needs_no_x():
    fits = fit(lambda _, u, v: [u * u - 2, math.pi - u * v], None, None, p0=(1, 1), seed=0)
    assert_allclose(fits.params, [2**0.5, math.pi / 2**0.5])


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda t, a, k, c: decay(t, a, k, c) if k > 1 else t, "truth value of an array"),
        (lambda t, a, k, c: decay(t, a, math.sqrt(k), c), "raised TypeError"),
        (
            lambda t, a, k, c: c + a * np.exp(-k * t) / np.exp(-k * t).max() * np.mean(k / k + k),
            "other values",
        ),
    ],
)
def test_a_model_that_cannot_be_batched_gets_one_warning_with_the_cause(model, cause):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(model, T, Y[:2], BOUNDS, seed=0)
    (warning,) = caught
    assert all(words in str(warning.message) for words in (cause, "broadcasts", "search=False"))
    assert warning.filename == __file__
