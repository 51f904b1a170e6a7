import signal
import subprocess
import sys
from pathlib import Path

import pytest

STUDY = """
methods = ["de", "ode"]
functions = ["sphere", {name = "mine.py:loss", bounds = [-2, 2], fmin = 0}, "step"]
dim = 2
pop_size = 10
trials = 4
max_evals = 4e2
seed = 3
"""
LOSS = """
import os, signal
def loss(x):
    if os.environ.get("LOSS_DOES") == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if os.environ.get("LOSS_DOES") == "raise":
        raise RuntimeError("no licence")
    return (x - 1).square().sum(-1)
"""


@pytest.fixture
def study(command):
    Path("study.toml").write_text(STUDY)
    Path("mine.py").write_text(LOSS)
    return lambda out, flags="": command(f"study study.toml --out {out} --device cpu {flags}")


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_after_a_kill_the_same_command_gives_the_same_bytes(study, monkeypatch):
    assert study("whole").status == 0
    with monkeypatch.context() as patch:
        patch.setenv("LOSS_DOES", "kill")
        line = ["-m", "torchode", "study", "study.toml", "--out", "killed", "--device", "cpu"]
        killed = subprocess.run([sys.executable, *line], capture_output=True, timeout=300)
    assert killed.returncode == -signal.SIGKILL
    assert not Path("killed/summary.csv").exists()

    resumed = study("killed")
    assert resumed.status == 0
    assert "2/6 cells are already finished" in resumed.err
    assert resumed.err.count("left: finished") == 4
    for name in ("summary.csv", "trials.csv", "comparisons.csv", "ranks.csv"):
        assert Path("killed", name).read_bytes() == Path("whole", name).read_bytes()


def test_a_failing_cell_is_reported_spares_the_others_and_is_retried(study, monkeypatch):
    monkeypatch.setenv("LOSS_DOES", "raise")
    failed = study("out", "--no-progress")
    assert failed.status == 1
    assert "ode on loss (D = 2) failed: RuntimeError: no licence (mine.py, line 7)" in failed.err
    assert "2 of 6 cells failed" in failed.err
    assert "Traceback" not in failed.err
    assert len(Path("out/summary.csv").read_text().splitlines()) == 1 + 4

    monkeypatch.delenv("LOSS_DOES")
    retried = study("out")
    assert (retried.status, retried.err.count("left: finished")) == (0, 2)
    assert not list(Path("out/cells").glob("*.error.txt"))


def test_an_edited_function_is_refused_until_overwrite_is_given(study):
    study("out")
    Path("mine.py").write_text(LOSS.replace("x - 1", "x + 1"))
    assert "the function code has changed" in study("out").mistake()
    assert study("out", "--overwrite").err.count("left: finished") == 2


def test_report_runs_none_of_the_users_code(study, command):
    study("out")
    Path("mine.py").write_text("open('was-run', 'w')")
    assert command("report out") == (0, f"{Path('out/report.html')}\n", "")
    assert "loss (D = 2)" in Path("out/report.html").read_text()
    assert not Path("was-run").exists()


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("study study.toml", "--out"),
        ("study study.toml --out ''", "empty"),
        ("study study.toml --out mine.py", "is a file"),
        ("study other.toml --out out", "other.toml: cannot read"),
        ("study mine.py --out out", "not valid TOML"),
        ("study study.toml --out out --device abacus", "abacus"),
        ("report .", "no study.json"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing_behind(study, command, line, advice):
    assert advice in command(line).mistake()
    assert not Path("out").exists()
