"""The compiled GPU path, without a GPU: Inductor writes CUDA kernels, and Triton runs them."""

from functools import partial

import pytest
import torch
from objectives import ALL_METHODS, beyond, box, distance

from torchode import QODE, minimize

pytestmark = pytest.mark.slow
pytest.importorskip("triton")
from rehearsal import searches  # noqa: E402

# Each of these generates a part of another's code, or the same with other numbers.
COVERED = {"ode", "rde", "qode", "ode-tvjr1", "ode-tvjr2", "gno2de-a", "gno2de-b", "gnode"}
COVERED |= {"pso", "opso", "psode", "shade"}
KINDS = {name: name for name in ALL_METHODS if name not in COVERED}
KINDS["qode"] = QODE("best/2/exp", repair="redraw", schedule="falling")
README = "run rastrigin --dim 10 --method de ode code --trials 50 --max-evals 500 --seed 0"


@pytest.fixture(scope="module")
def rehearse():
    with searches.own_process() as process:
        yield lambda *call, **settings: process.submit(*call, **settings).result()


def assert_builds_for_real_cards(folder):
    with searches.own_process(interpret=False) as process:
        for architecture in (80, 90):
            sizes = process.submit(searches.built, folder, architecture).result()
            assert len(sizes) >= 10
            assert min(sizes) > 1000


@pytest.mark.parametrize("kind", KINDS)
def test_a_compiled_step_in_float64_takes_few_launches_and_hardly_waits(kind, rehearse):
    settings = {"method": KINDS[kind], "trials": 6, "max_evals": 9000, "seed": 0}
    counts = rehearse(searches.counted, searches.rastrigin, box(10), compile=True, **settings)
    assert counts.kernels > 0
    # Between their stages, or as their walkers grow, these work eagerly.
    assert counts.launches <= (60 if kind in ("auto", "cmaes", "memetic") else 40)
    # A young stage or descent is looked at more often.
    assert counts.waits <= (1 / 8 if kind in ("auto", "cmaes", "local") else 1 / 16)


# The other kinds meet constraints and integers by the same code as one of these.
@pytest.mark.parametrize("kind", ["auto", "memetic", "cmaes", "de", "code", "lshade", "opsode"])
def test_code_is_generated_in_float32_with_constraints_integers_and_data(kind, rehearse):
    counts = rehearse(
        searches.counted,
        distance,
        box(3),
        method=KINDS[kind],
        data=torch.linspace(-2, 2, 15).view(5, 3),
        constraints=beyond,
        integrality=[True, False, False],
        max_evals=500,
        seed=0,
        compile=True,
    )
    assert counts.kernels > 0


def test_the_readmes_comparison_agrees_with_eager_and_builds(rehearse, tmp_path):
    line = partial(searches.command, f"{README} --compile")
    compiled = rehearse(searches.interpreted, line, tmp_path)["results"]
    eager = searches.command(f"{README} --no-compile")["results"]
    assert [row["method"] for row in compiled] == ["de", "ode", "code"]
    for ours, definition in zip(compiled, eager, strict=True):
        assert ours["nfev"] == definition["nfev"] == [500] * 50
        assert ours["fun"] == pytest.approx(definition["fun"], rel=1e-9)
    assert_builds_for_real_cards(tmp_path)


def test_the_default_method_agrees_with_eager_and_builds(rehearse, tmp_path):
    # Differences magnify rounding, so the last steps of a descent are not compared.
    x0 = torch.linspace(-3.3, 4.1, 12, dtype=torch.float64).view(4, 3)
    run = partial(minimize, searches.rastrigin, box(3), x0=x0, max_evals=36, seed=0)
    compiled, eager = rehearse(searches.interpreted, partial(run, compile=True), tmp_path), run()
    assert torch.equal(compiled.nfev, eager.nfev)
    assert torch.allclose(compiled.x, eager.x, atol=1e-4)
    assert (eager.fun < searches.rastrigin(x0) - 1).all()
    assert_builds_for_real_cards(tmp_path)
