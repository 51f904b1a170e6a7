"""Whole searches with the kernels and without, and the ways of building and reaching them."""

import os
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pytest
import torch
from objectives import ALL_METHODS, assert_same, box, bumpy

import torchode
from torchode import minimize
from torchode._backends.kernels import switch

pytestmark = pytest.mark.skipif(not switch.enabled, reason="the kernels are not in use")
ROOT = Path(__file__).resolve().parents[2]
run = partial(minimize, bumpy, box(9), trials=3, max_evals=2500, target=[20, 0, -99], seed=1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_search_is_the_same_without_the_kernels(method, dtype, monkeypatch):
    with_kernels = run(method=method, dtype=dtype)
    monkeypatch.setattr(switch, "enabled", False)
    assert_same(with_kernels, run(method=method, dtype=dtype))


def test_a_search_is_the_same_on_one_thread_and_on_three():
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(run(method="code", trials=70, target=None))
    finally:
        torch.set_num_threads(threads)
    assert_same(*results)


def test_the_capsules_of_older_torch_carry_the_same_tensors():
    expected = run(method="lshade")
    switch.connect(None)
    try:
        assert_same(run(method="lshade"), expected)
    finally:
        switch.connect(getattr(torch.Tensor, "__dlpack_c_exchange_api__", None))


@pytest.mark.parametrize("overridden", ["ask", "tell", "adopt"])
def test_a_users_subclass_is_never_bypassed(overridden):
    calls = []

    def counting(self, *arguments):
        calls.append(overridden)
        return getattr(torchode.DE, overridden)(self, *arguments)

    own = dataclass(frozen=True)(type("Own", (torchode.DE,), {overridden: counting}))
    assert_same(run(method=torchode.Opposition(own())), run(method="ode"))
    assert len(calls) > 15


def test_a_users_rule_is_never_bypassed():
    def centroid_opposite(x, lower, upper, random):  # Named like a kernel.
        return lower + upper - x

    assert_same(run(method=torchode.Opposition("de", centroid_opposite)), run(method="ode"))


@pytest.mark.parametrize(("setting", "said"), [("1", "(C kernels)"), ("0", "(tensor code")])
def test_the_version_says_which_code_runs(setting, said):
    environment = os.environ | {"TORCHODE_KERNELS": setting}
    line = [sys.executable, "-m", "torchode", "--version"]
    assert said in subprocess.check_output(line, env=environment, text=True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs GCC")
def test_the_sanitizers_find_nothing(tmp_path):
    ignored = shutil.ignore_patterns("*.so", "__pycache__")
    kernels = shutil.copytree(ROOT / "torchode", tmp_path / "torchode", ignore=ignored)
    kernels /= "_backends/kernels"
    flags = "-std=c11 -O1 -g -shared -fPIC -ffp-contract=off -fno-sanitize-recover=all"
    build = ["gcc", *flags.split(), "-fsanitize=address,undefined,float-cast-overflow"]
    build += [f"-I{sysconfig.get_path('include')}", *kernels.glob("c/*.c")]
    subprocess.run([*build, "-o", kernels / "_native.abi3.so"], check=True)
    runtimes = [
        subprocess.check_output(["gcc", f"-print-file-name={name}.so"], text=True).strip()
        for name in ("libasan", "libstdc++")
    ]
    environment = os.environ | {
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0",  # Python itself keeps memory to the end.
        "PYTHONMALLOC": "malloc",  # So that the scratch space is guarded too.
    }
    program = f"""
import sys, pytest
from torchode._backends.kernels.status import native
assert native.__file__.startswith({str(tmp_path)!r})
sys.exit(pytest.main(["-qs", {str(ROOT / "tests/kernels/test_same_bits.py")!r}]))
"""
    line = [sys.executable, "-c", program]
    done = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
