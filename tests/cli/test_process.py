"""What only a process of its own can show."""

import os
import subprocess
import sys
import textwrap

import pytest


def python(code, *arguments, **options):
    line = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300, **options)


def test_help_imports_nothing_heavy():
    done = python("""
        import sys
        from torchode._cli import main
        for command in [], ["list"], ["run"], ["study"], ["report"]:
            assert main([*command, "--help"]) == 0
        assert main([]) == main(["--version"]) == 0
        assert not {"torch", "numpy", "pandas", "matplotlib"} & set(sys.modules)
    """)
    assert done.returncode == 0, done.stderr
    assert "usage: torchode run" in done.stdout


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}
    done = subprocess.run(
        [sys.executable, "-m", "torchode", "run", "--help"],
        stdout=writer,
        stderr=subprocess.PIPE,
        env=environment,
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_the_core_install_runs_and_names_the_extras_it_lacks(tmp_path):
    done = python(
        """
        import sys
        for name in "pandas", "scipy", "matplotlib", "jinja2", "distributed", "cloudpickle":
            sys.modules[name] = None
        from torchode._cli import main
        run = "run sphere --dim 2 --method de --trials 2 --max-evals 200".split()
        assert main(run) == main(["list"]) == 0
        assert main([*run, "--plot", "curves.png"]) == 1
        assert main(["study", "study.toml", "--out", "results"]) == 1
        assert main(["study", "study.toml", "--out", "results", "--scheduler", "127.0.0.1:0"]) == 1
        """,
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    commands = [line.rpartition("run: ")[2] for line in done.stderr.splitlines()]
    assert commands == [f'pip install ".[{extra}]"' for extra in ("plot", "study", "dask")]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's size from /proc")
def test_oversized_input_is_refused_under_a_cap_on_memory(tmp_path):
    start = 'methods = ["de"]\nfunctions = ["sphere"]\ntrials = 2\nmax_evals = 1e3\nseed = 0\n'
    hundred = [number / 100 for number in range(1, 101)]
    sweep = f'[{{name = "ode", F = {hundred}, CR = {hundred}, jump_rate = {hundred}}}]'
    cases = {
        "at most 1,000,000 bytes": start + "#" * 2_000_000,
        "too many dots": "a" + ".a" * 400_000 + " = 1",
        "nested too deeply": "a = " + "[" * 400_000,
        "more than 10,000 cells": start.replace('["de"]', sweep),
        "cells (methods x functions": start.replace("sphere", "ode2008")
        + f"dim = {[*range(2, 999)]}",
        "dim must be": start + "dim = 1e9",
        "with rotate": start + "dim = 1e4\nrotate = true",
        "trials must be": start.replace("trials = 2", "trials = 1e12"),
        "pop_size must be": start + "pop_size = 1e12",
    }
    for number, text in enumerate(cases.values()):
        (tmp_path / f"{number}.toml").write_text(text)
    done = python(
        """
        import resource, sys
        import pandas, scipy, torchode._study.runner
        from torchode._cli import main
        size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (size + 2**29, size + 2**29))
        for number in range(int(sys.argv[1])):
            assert main(["study", f"{number}.toml", "--out", "results", "--device", "cpu"]) == 1
        """,
        len(cases),
        cwd=tmp_path,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )
    assert done.returncode == 0, done.stderr
    for advice, line in zip(cases, done.stderr.splitlines(), strict=True):
        assert advice in line
    assert not (tmp_path / "results").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_methods_that_run_side_by_side_give_what_they_give_in_turn():
    done = python("""
        import multiprocessing, torch
        from torchode._cli import main
        forks, context = [], multiprocessing.get_context
        multiprocessing.get_context = lambda kind: forks.append(kind) or context(kind)
        line = "run sphere --dim 5 --method de ode code --trials 20 --max-evals 1e6 --seed 0 --json"
        for threads in (2, 1):
            torch.set_num_threads(threads)
            assert main(line.split()) == 0
            print("end")
        assert forks == ["fork"]
    """)
    assert done.returncode == 0, done.stderr
    side_by_side, in_turn, _ = done.stdout.split("end\n")
    assert side_by_side == in_turn
