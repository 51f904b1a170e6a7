from pathlib import Path

import pytest

import torchode
from torchode import functions

QUICK = "--method de --trials 3 --seed 0 --max-evals 200 --pop-size 20"
BOWL = "def loss(x):\n    return (x - 1).square().sum(-1)\n"


def test_the_measures_are_those_of_the_same_calls_of_minimize(command):
    answer = command(
        "run sphere --dim 3 --shift --method ode DE --trials 8 --seed 5 --max-evals 1.2e3 "
        "--pop-size 20 --target-error 1e-7 --device cpu --json"
    ).json()
    problem = functions.get("sphere", 3, shift=True)
    nfc = {}
    for row in answer["results"]:
        result = torchode.minimize(
            problem,
            method=row["method"],
            trials=8,
            seed=5,
            max_evals=1200,
            pop_size=20,
            target=1e-7,
        )
        nfc[row["method"]] = result.nfev[result.success].double().mean().item()
        assert row["fun"] == result.fun.tolist()
        assert row["sr"] == result.success.sum().item() / 8
        assert row["nfc"] == pytest.approx(nfc[row["method"]])
        assert row["sp"] == pytest.approx(row["nfc"] / row["sr"])
        assert row["error_mean"] == pytest.approx(result.fun.mean().item())
        assert row["best"]["x"] == result.best.x.tolist()
    assert [row["ar"] for row in answer["results"]] == pytest.approx([nfc["de"] / nfc["ode"], 1])


def test_the_table_has_a_row_for_each_method(command):
    answer = command(f"run sphere --dim 2 {QUICK} --method ode,code")
    lines = answer.out.splitlines()
    assert (answer.status, answer.err) == (0, "")
    assert lines[2].split()[:7] == ["method", "NFC", "SR", "SP", "AR", "mean", "error"]
    assert [line.split()[:3] for line in lines[3:5]] == [["de", "-", "0.00"], ["ode", "-", "0.00"]]
    assert "No trial of de, ode, code succeeded" in answer.out


def test_a_drawn_seed_is_reported_and_repeats_the_run(command):
    line = "run noisy-quartic --dim 2 --method de --trials 2 --max-evals 200 --json"
    first = command(line).json()
    assert command(f"{line} --seed {first['seed']}").json() == first
    assert first["results"][0]["nfc"] is None


@pytest.mark.parametrize(
    "box", ["--dim 2 --bounds -5 -2", "--dim 2 --bounds=-5,-2", "--bounds -5e0 -2 -.5e1 -2e0"]
)
def test_negative_bounds_reach_a_function_in_a_file_called_functions(command, box):
    Path("functions.py").write_text("print('loading')\n" + BOWL)
    answer = command(f"run functions.py:loss {box} {QUICK} --max-evals 1000 --json").json()
    assert answer["results"][0]["best"]["x"] == pytest.approx([-2, -2], abs=1e-3)
    assert answer["fmin"] is answer["target"] is None


def test_without_a_known_minimum_the_table_shows_values(command):
    Path("mine.py").write_text(BOWL)
    out = command(f"run mine.py:loss --dim 2 --bounds -5 5 {QUICK}").out
    assert "mean value" in out
    assert "converged" in out


def test_a_file_may_hold_a_problem_or_a_function_of_one_point(command):
    Path("helper_of_mine.py").write_text("CENTRE = 2.0\n")
    Path("mine.py").write_text(
        "import torchode, helper_of_mine\n"
        "def point(x): return float((x[0] - helper_of_mine.CENTRE) ** 2)\n"
        "problem = torchode.Problem(lambda x: x.abs().sum(-1) + 7, [(-1, 1)] * 2, fmin=7)\n"
    )
    assert command(f"run mine.py:problem {QUICK} --json").json()["target"] == 7 + 1e-8
    answer = command(f"run mine.py:point --dim 1 --bounds 0 5 --no-vectorized {QUICK} --json")
    assert answer.json()["results"][0]["best"]["x"] == pytest.approx([2], abs=0.05)


def test_a_box_that_excludes_the_minimum_forgets_it(command):
    assert command(f"run sphere --dim 2 --bounds -1 2 {QUICK} --json").json()["fmin"] == 0
    assert command(f"run sphere --dim 2 --bounds 1 2 {QUICK} --json").json()["fmin"] is None


def test_plot_saves_an_image_with_every_method(command):
    assert command(f"run sphere --dim 2 {QUICK} --method code --plot curves.svg").status == 0
    image = Path("curves.svg").read_text()
    assert all(f">{text}<" in image for text in ("de", "code", "sphere (D = 2)"))


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("rnu sphere", "'run'"),
        ("run", "FUNCTION"),
        ("run rastrign", "'rastrigin'"),
        ("run ode2008", "is a suite"),
        ("run sphere --method cdoe", "'code'"),
        ("run sphere --trails 5", "'--trials'"),
        ("run sphere --trials 0", "trials must be a whole number from 1"),
        ("run sphere --trials 2.5", "whole number"),
        ("run sphere --trials 1e9", "100,000"),
        ("run sphere --dim 1e9", "10,000"),
        ("run sphere --dim 5000 --rotate", "2,000"),
        ("run sphere --dim 1e4 --trials 1e5", "trials x dim"),
        ("run sphere --seed -1", "seed"),
        ("run sphere --method de --max-evals 5", "100"),
        ("run sphere --method de --pop-size 2", "pop_size"),
        ("run sphere --target 1 --target-error 1", "not both"),
        ("run sphere --device abacus", "abacus"),
        ("run sphere --bounds 1", "pairs"),
        ("run sphere --bounds 5 -5", "lower end"),
        ("run sphere --bounds -inf 5", "finite"),
        ("run sphere --dim 3 --bounds 0 1 0 1", "3 coordinates"),
        ("run easom --dim 5", "dim=2"),
        ("run sphere --plot curves.docx", ".png"),
        ("run sphere --plot nowhere/curves.png", "no folder"),
        ("run mine.py", "file.py:name"),
        ("run yours.py:loss", "no file"),
        ("run mine.py:los --dim 2 --bounds 0 1", "'loss'"),
        ("run mine.py:loss --dim 2", "bounds"),
        ("run mine.py:loss --bounds 0 1", "give dim"),
        ("run mine.py:loss --dim 2 --bounds 0 1 --target-error 1", "give fmin"),
        ("run mine.py:loss --dim 2 --bounds 0 1 --shift", "built-in"),
        ("list method", "'methods'"),
    ],
)
def test_a_mistake_is_one_line_with_advice(command, line, advice):
    Path("mine.py").write_text(BOWL)
    answer = command(line)
    assert advice in answer.mistake()
    assert answer.out == ""


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        ("def loss(x:\n", "SyntaxError"),
        ("import no_such_module\n", "no_such_module"),
        ("raise SystemExit(0)\n", "SystemExit"),
        ("loss = 3\n", "not a function"),
        ("def loss(x):\n    raise OSError('two\\nlines')\n", "two lines (mine.py, line 2)"),
        ("def loss(x):\n    raise SystemExit\n", "mine.py, line 2"),
        ("def loss(x):\n    return x * x\n", "one value"),
        ("def loss(x):\n    return x.sum(-1) * float('nan')\n", "no finite value"),
    ],
)
def test_a_mistake_in_the_users_file_is_one_line(command, source, advice):
    Path("mine.py").write_text(source)
    assert advice in command(f"run mine.py:loss --dim 2 --bounds 0 1 {QUICK}").mistake()


def test_traceback_lets_the_error_through(command):
    with pytest.raises(ValueError, match="unknown function"):
        command("run nothing --traceback")


def test_ctrl_c_is_quiet(command):
    Path("mine.py").write_text("def loss(x):\n    raise KeyboardInterrupt\n")
    assert command(f"run mine.py:loss --dim 2 --bounds 0 1 {QUICK}") == (130, "", "")


def test_the_path_of_a_method_may_hold_spaces(command):
    Path("my methods.py").write_text("import torchode\ngentle = torchode.DE(F=0.3)")
    answer = command("run branin --method de,ode 'my methods.py:gentle' --max-evals 200 --json")
    assert [row["method"] for row in answer.json()["results"]] == ["de", "ode", "gentle"]


def test_a_constrained_run_shows_the_feasible_share_and_a_feasible_best(command):
    line = "run cec2006/g08 --method de --trials 40 --pop-size 10 --max-evals 20 --seed 0"
    [row] = command(f"{line} --json").json()["results"]
    feasible = [fun for fun, excess in zip(row["fun"], row["violation"], strict=True) if not excess]
    assert 0 < row["fr"] == len(feasible) / 40 < 1
    assert (row["best"]["fun"], row["best"]["violation"]) == (min(feasible), 0)
    assert "FR   share of the trials that found a feasible point" in command(line).out


def test_a_run_that_finds_no_feasible_point_says_so(command):
    answer = command("run cec2006/g20 --method de --trials 2 --max-evals 300 --plot curves.svg")
    assert answer.status == 0
    assert "That point is not feasible" in answer.out


def test_a_larger_budget_is_advised_only_where_it_ran_out(command):
    printed = command(
        "run rastrigin --dim 9 --method local de --trials 2 --max-evals 300 --seed 0"
    ).out
    assert "No trial of de succeeded; --max-evals" in printed
