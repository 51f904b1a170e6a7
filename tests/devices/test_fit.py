"""`fit` and its result on a device."""

import math
import pickle

import numpy as np
import pytest
import torch
from agreement import assert_close

from torchode import Log, fit

CPU = torch.device("cpu")
T = np.linspace(0, 2, 40)
BOX = [(0.0, 100.0), (0.1, 5.0)]
TRUTH = np.array([[60.0, 1.0], [40.0, 1.1], [80.0, 0.9]])
NOISE = np.random.default_rng(0).normal(0, 1, (3, 40))
CLEAN = TRUTH[:, :1] * np.exp(-TRUTH[:, 1:] * T)
Y = CLEAN + NOISE
GAPS = np.where(np.arange(120).reshape(3, 40) % 50 == 7, np.nan, Y)
ONE_DESCENT = {"p0": [50, 1.5], "search": False}

# The strictest of the three ways: a tensor that names no device goes astray.
by_default = pytest.mark.parametrize("place", ["default"], indirect=True)


def decay(t, amplitude, rate):
    return amplitude * torch.exp(-rate * t)


def numpy_decay(t, amplitude, rate):
    return amplitude * np.exp(-rate * np.asarray(t))


def decay_on(place):
    """A model that fails on tensors of any other device."""
    zeros = place.held([0.0])
    return lambda t, amplitude, rate: decay(t + zeros, amplitude, rate)


def fitted(place, model=decay, x=T, y=Y, bounds=BOX, **options):
    """With every NumPy array as a tensor."""

    def given(value):
        if not isinstance(value, np.ndarray):
            return value
        if value.dtype.kind == "c":
            return torch.complex(place.argument(value.real), place.argument(value.imag))
        return place.argument(value)

    options = {name: given(value) for name, value in options.items()}
    return fit(model, given(x), given(y), given(bounds), seed=0, **options, **place.options)


def assert_near(on_cpu, on_device, device):
    """For what comes from differences, which keep a third of the digits."""
    assert on_device.device == device
    tolerance = 3 * torch.finfo(on_cpu.dtype).eps ** (1 / 3)
    size = float(on_cpu.abs().nan_to_num(0, 0).max())
    torch.testing.assert_close(
        on_device.cpu(), on_cpu, rtol=tolerance, atol=tolerance * size / 100, equal_nan=True
    )


def assert_same_fits(on_cpu, on_device, device):
    assert on_cpu.success.any()
    for name in "params", "cost", "errors", "covariance":
        assert_near(getattr(on_cpu, name), getattr(on_device, name), device)
    for name in "at_bound", "undetermined", "dof", "success":
        assert_close(getattr(on_cpu, name), getattr(on_device, name), device)


def test_a_search_and_all_of_its_result_are_the_cpus(on_both, device):
    y = np.concatenate([GAPS, np.full((1, 40), np.nan)])

    def used(place):
        fits = fitted(place, decay_on(place), y=y, sigma=np.linspace(0.9, 1.1, 40))
        later = place.argument([2.5, 3.0])
        copy = pickle.loads(pickle.dumps(fits))
        lines = fits.predict(), copy.predict(later), fits["rate"], *fits.band(prediction=True)
        lines += copy.band(later, 0.5, prediction=True, sigma=place.argument([1.0, 2.0]))
        return fits, lines, fits.to_frame(), repr(fits)

    (on_cpu, lines, frame, text), (on_device, its_lines, its_frame, its_text) = on_both(used)
    assert_same_fits(on_cpu, on_device, device)
    np.testing.assert_allclose(on_device.params[:3].cpu(), TRUTH, rtol=0.05)
    assert_close(on_cpu.starts, on_device.starts, device)
    assert list(on_device.reason) == list(its_frame.reason) == ["agreed"] * 3 + ["empty"]
    assert (on_device.names, on_device.seed) == (("amplitude", "rate"), 0)
    for expected, found in zip(lines, its_lines, strict=True):
        assert_near(expected, found, device)
    np.testing.assert_allclose(its_frame.rate, frame.rate, rtol=1e-3)
    assert its_text.splitlines()[0] == text.splitlines()[0]


@by_default
def test_the_plot_draws_the_cpus_lines(on_both, tmp_path):
    def drawn(place):
        figure = fitted(place, **ONE_DESCENT).plot(tmp_path / "fits.svg", curves=[1])
        return [line.get_xydata() for line in figure.axes[0].lines]

    for expected, found in zip(*on_both(drawn), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3)


def two_decays(t, slow, fast):
    return 30 * (torch.exp(-slow * t) + torch.exp(-fast * t))


def redundant(t, amplitude, gain, rate):
    return decay(t, amplitude * gain, rate)


def turning(t, amplitude, rate):
    return torch.complex(decay(t, amplitude, rate), amplitude * t)


def pulse(t, end):
    return 10 * (t < end)


def branching(t, amplitude, rate):
    return decay(t, amplitude, rate if rate > 0 else 0)


CASES = {
    **{
        loss: {"loss": loss, "sigma": 1.0, **ONE_DESCENT}
        for loss in ("soft_l1", "huber", "cauchy", "arctan")
    },
    "poisson": {"loss": "poisson", "y": np.random.default_rng(0).poisson(CLEAN), **ONE_DESCENT},
    "covariance": {"sigma": 0.5 ** abs(T[:, None] - T) ** 0.1, **ONE_DESCENT},
    "open bounds": {"bounds": None, "p0": np.array([50.0, 1.5])},
    "Log": {"bounds": {"amplitude": (0, 100), "rate": Log(1e-3, 10)}},
    "own boxes": {"bounds": np.array([BOX, BOX, [BOX[0], (1.0, 5.0)]]), **ONE_DESCENT},
    "known values": {"bounds": {"amplitude": TRUTH[:, 0], "rate": (0.1, 5)}},
    "own x": {"x": T * [[1], [1.1], [1.2]], **ONE_DESCENT},
    "shared": {"shared": ["rate"], **ONE_DESCENT},
    "terms": {
        "model": two_decays,
        "y": 30 * (np.exp(-0.5 * T) + np.exp(-4 * T)) + NOISE,
        "bounds": [(0, 9)] * 2,
        "terms": [("slow",), ("fast",)],
        "p0": [3, 1],
        "search": False,
    },
    "complex": {"model": turning, "y": Y + 1j * (TRUTH[:, :1] * T + NOISE), **ONE_DESCENT},
    "NumPy": {"model": numpy_decay},
}


@by_default
@pytest.mark.parametrize("case", CASES)
def test_each_kind_of_fit_is_the_cpus(case, on_both, device):
    on_cpu, on_device = on_both(lambda place: fitted(place, **CASES[case]))
    assert_same_fits(on_cpu, on_device, device)
    with device:
        ends = on_device.band(prediction=True)
    for expected, found in zip(on_cpu.band(prediction=True), ends, strict=True):
        assert_near(expected, found, device)


@by_default
def test_parameters_that_the_data_cannot_tell_apart_are_marked(on_both, device):
    options = {"bounds": None, "p0": [9, 5, 1], "search": False}
    on_cpu, on_device = on_both(lambda place: fitted(place, redundant, **options))
    assert on_device.undetermined.tolist() == [[True, True, False]] * 3
    assert_near(on_cpu.errors, on_device.errors, device)


@by_default
def test_a_search_for_shared_values_is_the_cpus(on_both, device):
    assert_same_fits(*on_both(lambda place: fitted(place, y=Y[:2], shared=["rate"])), device)


@by_default
def test_evolution_finds_the_edge_of_a_model_without_slopes(place):
    y = 10 * (T < 1.2) + NOISE[:2]
    ends = place.run(lambda place: fitted(place, pulse, y=y, bounds=BOX[1:]))["end"].cpu().numpy()
    assert ((T[T < 1.2].max() < ends) & (ends <= T[T >= 1.2].min())).all()


@by_default
def test_curves_that_the_model_does_not_suit_go_through_the_later_rounds(on_both, device):
    def wave(t, rate, frequency, phase):
        return decay(t, 1, rate) * torch.sin(frequency * t + phase)

    y = np.exp(-T) * np.sin([[5], [6]] * T) + T / 10
    box = [(0, 3), (1, 9), (-math.pi, math.pi)]
    on_cpu, on_device = on_both(lambda place: fitted(place, wave, y=y, bounds=box))
    assert on_device.starts.min() > 50
    assert_near(on_cpu.cost, on_device.cost, device)


@by_default
def test_a_model_that_takes_one_set_at_a_time_is_fitted_too(on_both, device):
    assert_same_fits(
        *on_both(lambda place: fitted(place, branching, y=Y[0], **ONE_DESCENT)), device
    )


@by_default
def test_residuals_without_data_are_brought_to_zero(place):
    def miss(square, root):
        return root * root - square

    squares = np.array([[2.0], [9.0]])
    fits = place.run(lambda place: fitted(place, miss, squares, None, [(0, 5)]))
    assert_near(torch.tensor([math.sqrt(2), 3], dtype=place.dtype), fits["root"], place.device)


@pytest.mark.parametrize("case", ["Log", "covariance", "shared", "terms", "NumPy", "own x"])
def test_without_tensors_a_fit_stays_on_the_cpu_whatever_the_default(case, device):
    problem = {"model": decay, "x": T, "y": Y, "bounds": BOX, "seed": 0} | CASES[case]
    with device:
        fits = fit(**problem)
        lower, _ = fits.band(prediction=True)
    expected = fit(**problem)
    assert torch.equal(fits.params, expected.params)
    assert torch.equal(lower, expected.band(prediction=True)[0])


@pytest.mark.parametrize("name", ["sigma", "p0", "bounds"])
def test_any_tensor_shows_the_device(name, device, dtype):
    options = {"sigma": np.ones(40), "bounds": BOX} | ONE_DESCENT
    options[name] = torch.tensor(options[name], dtype=dtype).to(device)
    assert fit(decay, T, Y[0], **options).params.device == device


def test_tensors_of_the_device_can_be_fitted_on_the_cpu_in_float64(device):
    x, y = (torch.tensor(one, dtype=torch.float32) for one in (T, Y))
    options = {"device": "cpu", "dtype": torch.float64, "seed": 0}
    expected = fit(decay, x, y, BOX, sigma=x + 1, **options)
    x, y = x.to(device), y.to(device)
    for curves in y, list(y):
        assert torch.equal(fit(decay, x, curves, BOX, sigma=x + 1, **options).cost, expected.cost)


@pytest.mark.parametrize(
    ("pool", "place"),
    [("threads", "given"), ("threads", "default"), ("processes", "inferred")],
    indirect=["place"],
)
def test_with_an_executor_the_model_gets_tensors_of_its_own_device(pool, place, request):
    executor = request.getfixturevalue(pool)
    fits = place.run(
        lambda place: fitted(place, decay_on(place), y=Y[:2], executor=executor, **ONE_DESCENT)
    )
    expected = fit(decay, T, Y[:2], BOX, dtype=place.dtype, **ONE_DESCENT)
    assert_same_fits(expected, fits, place.device)
    assert_near(expected.predict(), fits.predict(), place.device)


def test_workers_choose_the_float_type_that_their_device_has(device, dtype, threads):
    fits = fit(decay, T, Y[0], BOX, device=device, executor=threads, **ONE_DESCENT)
    assert fits.params.dtype == dtype
    assert fits.success


@pytest.mark.parametrize("place", ["inferred"], indirect=True)
def test_in_inference_mode_the_fits_are_the_same(on_both, device):
    def inferring(place):
        with torch.inference_mode():
            return fitted(place, decay_on(place), **ONE_DESCENT)

    assert_same_fits(*on_both(inferring), device)
