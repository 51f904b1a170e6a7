"""The papers' figures, and the script that regenerates their experiments."""

import importlib
import math
import re
from pathlib import Path

import pytest

import torchode
from torchode import functions

# Rahnamayan et al. (2008), Table VI: the NFC of DE, ODE and RDE. Each has an SR of 1.
TABLE_VI = {
    "f1": (87_748, 47_716, 115_096),
    "f37": (5_284, 4_728, 5_448),
    "f44": (7_036, 6_172, 7_396),
    "f53": (7_888, 4_272, 9_148),
}


@pytest.mark.parametrize("function", TABLE_VI)
@pytest.mark.parametrize(("column", "method"), list(enumerate(["de", "ode", "rde"])))
def test_evaluations_to_reach_the_minimum_are_the_published_ones(function, column, method):
    problem = functions.get(f"ode2008/{function}")
    trials = 4 if function == "f1" else 50  # The sphere costs most, and varies least.
    result = torchode.minimize(
        problem,
        method=method,
        trials=trials,
        pop_size=100,
        max_evals=200_000,
        target=problem.fmin + 1e-8,
        seed=0,
        compile=False,
    )
    assert result.success.all()
    assert result.nfev.double().mean() == pytest.approx(TABLE_VI[function][column], rel=0.15)


# Rahnamayan et al. (2014), Table II, F1: the means are 2.64e4, 3.71e4 and 0.388. One trial should
# lie within four published deviations of those, or for CODE within the published range.
@pytest.mark.parametrize(
    ("method", "low", "high"), [("de", 1.7e4, 3.58e4), ("ode", 2.42e4, 5e4), ("code", 0, 4.25)]
)
def test_only_code_solves_the_shifted_sphere_in_100_dimensions(method, low, high):
    problem = functions.get("code2014/f1")
    result = torchode.minimize(
        problem, method=method, pop_size=1000, max_evals=500_000, tol=0, seed=0, compile=False
    )
    assert low < result.fun - problem.fmin < high


@pytest.fixture
def script(monkeypatch):
    """Imports a module of the scripts folder."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return importlib.import_module


@pytest.fixture
def reproduce(script, capsys):
    def run(command, status=0):
        assert script("reproduce").main(["--jobs", "1", *command.split()]) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


@pytest.fixture
def cells_run(script, monkeypatch):
    """Cuts every budget to three steps, and lists the cells that were asked for."""
    lab, asked = script("papers.lab"), []
    run_cell = lab.run_cell

    def run_briefly(cell, setup):
        asked.append(cell)
        return run_cell(lab.replace(cell, pop_size=8, max_evals=24), setup)

    monkeypatch.setattr(lab, "run_cell", run_briefly)
    return asked


def test_script_prints_our_figure_beside_the_published_one(reproduce):
    row = re.search(
        r"^f37 +2 +([\d,]+) \[5,284\]", reproduce("ode2008-table4 --functions 37"), re.M
    )
    assert int(row[1].replace(",", "")) == pytest.approx(5_284, rel=0.15)


def test_workers_print_what_one_process_prints(reproduce, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    command = "ode2008-table4 --functions F30,f48 --trials 3"
    assert reproduce(f"{command} --jobs 2") == reproduce(command)


def test_shift_and_seed_change_the_results(reproduce):
    command = "ode2008-table4 --functions f37 --trials 5"
    outputs = [reproduce(f"{command} {option}") for option in ("", "--shift", "--seed 1")]
    assert len({re.search(r"^f37.*", text, re.M)[0] for text in outputs}) == 3


def test_every_listed_experiment_runs(reproduce, cells_run):
    names = [line.split()[0] for line in reproduce("").splitlines()]
    assert len(names) >= 24
    later = {"code2014-table3": 14, "ode2008-rounded": 35}
    later |= {f"gno2de2012-table{number}": 16 for number in (6, 8, 10)}
    for name in names:
        output = reproduce(f"{name} --trials 2 --functions {later.get(name, 1)}")
        heading, *blocks = output.strip().split("\n\n")
        assert name in heading
        assert len(blocks) >= 2
        assert "nan" not in output


def test_experiments_share_their_cells(reproduce, cells_run):
    reproduce("ode2008-table4 ode2008-table6 --functions f9 --trials 2")
    assert sorted(cell.method for cell in cells_run) == ["de", "ode", "rde"]


def test_a_sweep_gives_each_jump_rate_its_own_figures(script):
    cells, speed = script("papers.cells"), script("papers.speed")
    row = cells.Row("f53", 2)
    sweep = speed.race("ode2008", row, "ode", jump_rates=(0.0, 0.3), max_evals=20_000)
    never, usual = cells.run_cell(sweep, cells.Setup(trials=30))
    assert never["nfc"] == pytest.approx(TABLE_VI["f53"][0], rel=0.15)
    assert usual["nfc"] == pytest.approx(TABLE_VI["f53"][1], rel=0.15)


def test_summaries_of_the_published_rows_are_those_that_the_papers_print(script):
    read, speed = script("papers.figures").read_published, script("papers.speed")
    table6, table5 = read("ode2008-table6"), read("ode-chapter-table5")
    assert (speed.wins(table6, "ode", "de"), speed.wins(table6, "de", "ode")) == (40, 15)
    # The row of TVJR1 in the chapter's Table 6.
    rivals = ["de", "ode", "ode-tvjr2"]
    assert [speed.wins(table5, "ode-tvjr1", rival, speed.sp) for rival in rivals] == [14, 13, 14]
    table_v = {"code": 8, "sade": 13, "ade": 6, "sde": 5, "jde": 8}
    assert script("papers.code2014")._totals(read("code2014-table4"), list(table_v), 0) == table_v


def test_disagreement_is_named(script):
    row = script("papers.figures").Row("f1", 30)
    ours = {row: {"de": {"nfc": 114, "sr": 1}, "ode": {"nfc": 116, "sr": 1}}}
    ours[row]["rde"] = {"nfc": math.nan, "sr": 0}
    published = {row: {method: {"nfc": 100, "sr": 1} for method in ours[row]}}
    text = script("papers.speed").nfc_agreement(ours, published)
    assert text.endswith("1 of 2.\nThe others: f1 (D=30) ODE.")


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("ode2008-tabel4", "ode2008-table4"),
        ("ode2008-table10 --functions f2", "no f2; choose from f1, f4"),
        ("ode2008-table4 --functions f9 --device abacus", "not available"),
    ],
)
def test_a_mistake_gets_one_line(reproduce, command, advice):
    (line,) = reproduce(command, status=2).splitlines()
    assert advice in line
