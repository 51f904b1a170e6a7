"""Functions and spaces of every form, and what is read from a result."""

import pickle

import numpy as np
import pytest
import torch
from agreement import assert_close, assert_same_path
from objectives import box, bumpy
from scipy.optimize import rosen

import torchode
from torchode import Choice, Log, minimize

SHORT = {"method": "de", "trials": 2, "pop_size": 6, "max_evals": 30, "seed": 0}
BOX = [[-2.0, 2.0]] * 3


def searched(place, objective, **settings):
    return minimize(objective, place.argument(BOX), **SHORT | settings, **place.options)


def of_one_tensor(x):
    return torch.dot(x, x) + x[0]


def with_a_branch(x):
    return x.square().sum() if x[0] > 0 else x.abs().sum()


def with_gaps(x):
    if x[0] > 1:
        raise ArithmeticError("too far")
    return float(np.dot(x, x))


@pytest.mark.parametrize(
    ("objective", "settings"),
    [
        (rosen, {}),
        (lambda x: np.square(x).sum(axis=-1), {}),
        (torchode.from_numpy(rosen), {"vectorized": False}),
        (of_one_tensor, {}),
        (with_a_branch, {}),
        (with_gaps, {"catch": ArithmeticError}),
        (bumpy, {"maximize": True, "integrality": [True, False, False], "x0": [1, 0.5, 0]}),
    ],
    ids=["scipy", "arrays", "from_numpy", "vmap", "loop", "catch", "maximize"],
)
def test_a_function_of_any_form_takes_the_cpus_path(objective, settings, on_both, device):
    assert_same_path(*on_both(lambda place: searched(place, objective, **settings)), device)


def test_open_ends_and_ratios_take_the_cpus_path(on_both, device):
    bounds = [(0, None), (None, None), Log(1e-3, 1)]
    on_cpu, on_device = on_both(
        lambda place: minimize(
            bumpy, bounds, x0=place.argument([1, -2, 0.1]), **SHORT, **place.options
        )
    )
    assert_same_path(on_cpu, on_device, device)


@pytest.mark.parametrize("rate", [Log(1e-3, 1), range(2)], ids=["mixed", "small"])
def test_named_parameters_and_their_table_are_the_cpus(rate, device, dtype):
    def score(rate, layers, kind):
        return rate + abs(layers - 3) + len(kind)

    space = {"rate": rate, "layers": range(1, 6), "kind": Choice("relu", "sigmoid")}
    settings = SHORT | {"history": "points", "dtype": dtype}
    on_cpu = minimize(score, space, **settings)
    with device:
        on_device = minimize(score, space, device=device, **settings)
    assert_same_path(on_cpu, on_device, device)
    assert_close(on_cpu.points.x, on_device.points.x, device)
    assert_close(on_cpu.history.fun, on_device.history.fun, device)
    assert on_device.best.params == pytest.approx(on_cpu.best.params)
    assert on_device.points.to_frame().kind.tolist() == on_cpu.points.to_frame().kind.tolist()


def test_a_result_prints_plots_and_pickles(on_both, device):
    def call(place):
        result = searched(place, bumpy, history=True, constraints=lambda x: x[..., 0] + 3)
        return result, repr(result)

    (on_cpu, printed), (on_device, printed_there) = on_both(call)
    assert printed_there.split("\n")[-2:] == printed.split("\n")[-2:]
    assert_same_path(on_cpu, pickle.loads(pickle.dumps(on_device)), device)
    assert_close(on_cpu.best.x, on_device.best.x, device)


def test_a_plot_shows_the_cpus_curve(on_both, tmp_path):
    def curve(place):
        figure = torchode.plot(searched(place, bumpy, history=True), tmp_path / "curve.svg")
        return figure.axes[0].lines[0].get_ydata()

    np.testing.assert_allclose(*on_both(curve), rtol=1e-4)


def test_a_callback_and_a_progress_bar_see_every_step(place, capsys):
    seen = []
    place.run(lambda place: searched(place, bumpy, callback=seen.append, progress=True))
    assert [int(result.nfev[0]) for result in seen] == [6, 12, 18, 24, 30]
    assert "2 of 2 trials done" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["rastrigin", "noisy-quartic"])
def test_a_shifted_and_rotated_problem_takes_the_cpus_path(name, device, dtype):
    def call(**options):
        problem = torchode.functions.get(name, 3, shift=True, rotate=True)
        return minimize(problem, dtype=dtype, **SHORT, **options)

    on_cpu = call()
    with device:
        assert_same_path(on_cpu, call(device=device), device)


def test_a_module_on_the_device_is_searched_and_written(on_both, device):
    def trained(place):
        model = torch.nn.Linear(2, 1, device=place.device, dtype=place.dtype)
        inputs = place.held([[1.0, 2.0], [3.0, -1.0]])
        problem = torchode.ModuleProblem(model, lambda model: model(inputs).abs().sum(), (-1, 1))
        x0 = place.argument([0.5] * 3)
        problem.write(minimize(problem, x0=x0, **SHORT, **place.options))
        return problem.read()

    assert_close(*on_both(trained), device)


def test_a_function_that_holds_tensors_elsewhere_is_told_to_name_the_device(device, dtype):
    with device:
        centre = torch.ones(2, dtype=dtype)
        with pytest.raises(ValueError, match=r"the points are on cpu.*device="):
            minimize(lambda x: (x - centre).square().sum(-1), box(2), **SHORT)
