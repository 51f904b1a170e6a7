import math
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from objectives import Spy, assert_same, box, sphere
from scipy.optimize import Bounds

import torchode
from torchode import DE, minimize


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": None}, "bounds are required"),
        ({"bounds": [(0, 1), (0, math.inf)]}, "coordinate 1.*finite"),
        ({"bounds": [(math.nan, 1)]}, "coordinate 0.*finite"),
        ({"bounds": [(0, 1), (None, 1)]}, "coordinate 1.*finite"),
        ({"bounds": [(0, 1), (0, 1), (2, 1)]}, "coordinate 2.*lower end"),
        ({"bounds": [[(0, 1)], [(2, 1)]]}, "coordinate 0 of row 1"),
        ({"bounds": (0, 1)}, r"shape \(2,\)"),
        ({"bounds": [(0, 1, 2)]}, r"shape \(1, 3\)"),
        ({"bounds": []}, r"shape \(0,\)"),
        ({"bounds": [(0, 1), (0,)]}, "regular shape"),
        ({"bounds": [(-1e308, 1e308)]}, "coordinate 0.*rescale"),
        ({"bounds": [(0.2, 0.8)], "integrality": [True]}, "coordinate 0.*whole number"),
        ({"integrality": [True]}, "2 booleans"),
        ({"integrality": [0, 2]}, "2 booleans"),
        ({"x0": [0, 6]}, "coordinate 1, outside"),
        ({"x0": [math.nan, 0]}, "coordinate 0, outside"),
        ({"x0": [0, 0, 0]}, r"shape \(3,\)"),
        ({"method": "cod"}, "did you mean 'code'"),
        ({"method": DE("rand/2/bin"), "pop_size": 5}, "at least 6"),
        ({"method": DE(F=[0.5, 0.6]), "trials": 3}, "F is given for 2 trials"),
        ({"method": "de", "max_evals": 99}, "at least 100"),
        ({"max_evals": 1000.5}, "whole number"),
        ({"max_evals": math.inf}, "whole number"),
        ({"trials": 0}, "at least 1"),
        ({"trials": 2**33}, "at most"),
        ({"first_trial": -1}, "at least 0"),
        ({"seed": -1}, "at least 0"),
        ({"tol": -1}, "0 or more"),
        ({"max_time": math.nan}, "0 or more"),
        ({"target": math.nan}, "NaN"),
        ({"target": [0, 0], "trials": 3}, "target is given for 2 trials"),
        ({"data": torch.zeros(4), "trials": 3}, "data is given for 4 trials"),
        ({"data": (torch.zeros(4), torch.zeros(5))}, "same first axis"),
        ({"dtype": torch.float16}, "dtype=torch.float64"),
        ({"device": "gpu"}, 'device="auto"'),
        ({"device": "cuda:99"}, 'device="auto"'),
        ({"compile": "yes"}, "True, False"),
    ],
)
def test_a_wrong_value_is_named_before_any_evaluation(arguments, message):
    spy = Spy(sphere)
    with pytest.raises(ValueError, match=message):
        minimize(spy, **{"bounds": box(2)} | arguments)
    assert not spy.seen


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": "rastrigin"}, "must be callable"),
        ({"method": DE}, r"call it: DE\(\)"),
        ({"trials": "3"}, "whole number"),
        ({"trials": True}, "whole number"),
        ({"data": {"name": "x"}}, r"data\['name'\]"),
        ({"callback": 1}, "must be callable"),
        ({"constraints": [sphere, 1]}, "must be callable"),
        ({"checkpoint": True}, "path"),
        ({"executor": 4}, "Executor"),
        ({"executor": ThreadPoolExecutor}, "Executor"),
        ({"data": np.ma.masked_invalid([1, math.nan])}, "masked"),
        ({"polish": print}, "polish must be True or False"),
        ({"history": 100}, "history must be True or False"),
        ({"vectorized": "False"}, "vectorized must be True or False"),
        ({"progress": "no"}, "progress must be True or False"),
    ],
)
def test_a_wrong_type_is_named(arguments, message):
    with pytest.raises(TypeError, match=message):
        minimize(**{"objective": sphere, "bounds": box(2)} | arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DE("rand/1/bim"), "did you mean 'rand/1/bin'"),
        (lambda: DE(repair="clamp"), "clip"),
        (lambda: DE(CR=1.5), "CR is 1.5.*between 0 and 1"),
        (lambda: torchode.ODE(jump_rate=[0.1, -1]), "jump_rate is -1"),
        (lambda: torchode.Opposition("de", rule="centriod"), "did you mean 'centroid'"),
    ],
)
def test_a_wrong_setting_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "spelling",
    [
        {"bounds": np.array(box(2))},
        {"bounds": torch.tensor(box(2))},
        {"bounds": Bounds([-5, -5], [5, 5])},
        {"bounds": [box(2), box(2)]},
        {"bounds": zip([-5, -5], [5, 5], strict=True)},
        {"max_evals": 1e3, "trials": np.int32(2), "seed": np.int64(0)},
        {"method": "CODE"},
        {"method": torchode.CODE("DE/rand/1/bin", F=np.full(2, 0.5))},
        {"method": torchode.Opposition(DE("rand1bin"), "Centroid")},
        {"dtype": np.float64, "device": torch.device("cpu")},
    ],
)
def test_the_usual_spellings_mean_the_same(spelling):
    plain = {"bounds": box(2), "method": "code", "trials": 2, "max_evals": 1000, "seed": 0}
    result = minimize(sphere, **plain | spelling)
    assert_same(result, minimize(sphere, **plain))
    assert (result.x != result.x.round()).all()


def test_a_drawn_seed_is_reported_and_repeats_the_run():
    first, second = (minimize(sphere, box(2), max_evals=300) for _ in range(2))
    assert not torch.equal(first.x, second.x)
    assert_same(first, minimize(sphere, box(2), max_evals=300, seed=first.seed))


def test_the_float_type_follows_the_tensors_given():
    def dtype_with(**given):
        return minimize(
            lambda x, *_: sphere(x), **{"bounds": box(2)} | given, max_evals=200
        ).x.dtype

    assert dtype_with() == dtype_with(data=torch.arange(2)) == torch.float64
    assert dtype_with(data=torch.zeros(2)) == dtype_with(x0=torch.zeros(2)) == torch.float32
    assert dtype_with(data=torch.zeros(2), dtype=torch.float64) == torch.float64


def test_float64_on_apples_gpu_points_to_dtype():
    from torchode._backends.devices import resolve_dtype

    assert resolve_dtype(None, torch.device("mps"), []) == torch.float32
    with pytest.raises(ValueError, match="dtype="):
        resolve_dtype(torch.float64, torch.device("mps"), [])


@pytest.mark.parametrize(
    ("optimum", "margin", "told", "reached"),
    [
        (0, 1e-8, "nothing", True),
        (0, 0, "fmin", True),
        (-450, 1e-8, "nothing", True),
        (0.1, 1e-6, "fmin", True),
        (0.7, 1e-10, "nothing", True),  # float32 rounds 0.7 down, and 0.1 up.
        (0.1, 1e-10, "nothing", False),
        (0.1, 0, "fmin", False),
        (math.pi, 1e-8, "fmin", False),
        (0.1, 1e-10, "maximize", True),
        (0.7, 1e-10, "maximize", False),
    ],
)
def test_float32_warns_once_of_just_the_targets_that_it_misses(optimum, margin, told, reached):
    sign = -1 if told == "maximize" else 1

    def bowl(x):
        return optimum + sign * x.round(decimals=5).square().sum(-1)

    objective = torchode.Problem(bowl, box(1), fmin=optimum) if told == "fmin" else bowl
    settings = {"method": "de", "pop_size": 20, "trials": 2, "max_evals": 1500, "seed": 0}
    settings |= {"target": optimum + sign * margin, "maximize": sign < 0}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = minimize(objective, box(1), dtype=torch.float32, **settings)
    assert result.success.tolist() == [reached] * 2
    assert ["float32" in str(warning.message) for warning in caught] == [True] * (not reached)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("target", [0.1, 0.1 + 0.2])
def test_a_plain_target_is_not_taken_for_the_minimum(target):
    assert minimize(sphere, box(1), method="de", dtype=torch.float32, target=target, seed=0).success


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_sizes_beyond_a_cap_on_memory_are_refused_at_once():
    program = """
import resource, torch, torchode
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 2**31, held + 2**31))
f, box = lambda x: x.sum(-1), [(0, 1)] * 1000
for make in (
    lambda: torchode.minimize(f, box, pop_size=10**6),
    lambda: torchode.minimize(f, box, trials=10**9, target=0, x0=[0] * 1000),
    lambda: torchode.Optimizer(box, trials=10**5, method="de"),
):
    try:
        make()
    except MemoryError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.count("GB of memory") == 3, done.stderr


def test_data_may_be_a_data_frame_with_nullable_types():
    pandas = pytest.importorskip("pandas")
    frame, seen = pandas.DataFrame({"a": [1, None], "b": [2.5, 3]}).convert_dtypes(), []
    torchode.minimize(
        lambda x, rows: seen.append(rows) or sphere(x), box(2), data=frame, max_evals=4
    )
    assert torch.cat(seen).nan_to_num(-1).tolist() == [[1, 2.5], [-1, 3]]
    with pytest.raises(TypeError, match="numeric columns"):
        torchode.minimize(sphere, box(2), data=frame.assign(name=["x", "y"]))


def test_a_list_of_rows_gets_short_advice():
    with pytest.raises(ValueError, match=r"pad them .* or use fit") as caught:
        torchode.minimize(sphere, box(2), data=[torch.ones(n) for n in range(1, 300)])
    assert len(str(caught.value)) < 300
    with pytest.raises(TypeError) as caught:
        torchode.minimize(lambda x, rows: x - rows[:, None], box(2), data=[torch.ones(2)] * 5)
    assert "stack them" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    "written",
    [
        "ODE()",
        "QODE(F=0.7, schedule='falling')",
        "GNO2DE(mutation='rand/1')",
        "OPSODE(c1=2.0, CR=(0.1, 0.2))",
        "Opposition(base=JDE(), rule='centroid')",
        "Memetic(differences=True)",
        "JSO()",
    ],
)
def test_a_method_prints_as_it_was_written(written):
    assert (
        repr(eval(written, {name: getattr(torchode, name) for name in torchode.__all__})) == written
    )
