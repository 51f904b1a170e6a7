"""What a search of a slow function needs: its points, workers with a checkpoint, its population."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from objectives import box, squares
from torch.testing import assert_close

from torchode import Choice, Log, Optimizer, minimize


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lshade"},
        {"method": "memetic"},
        {"method": "ode", "polish": True},
        {"target": 1e-3},
    ],
    ids=str,
)
def test_every_point_is_kept_in_order(options):
    seen = {0: [], 1: [], 2: []}

    def bowl(x, trial):
        for number, points in zip(trial.tolist(), x.tolist(), strict=True):
            seen[number] += points
        return squares(x - 1)

    result = minimize(
        bowl, box(2), data=torch.arange(3), max_evals=900, seed=0, history="points", **options
    )
    for trial, count in enumerate(result.nfev.tolist()):
        assert result.points.x[trial, :count].tolist() == seen[trial]
        assert result.points.x[trial, count:].isnan().all()
    assert_close(result.points.fun, squares(result.points.x - 1), equal_nan=True)
    assert result.points.to_frame().groupby("trial").fun.min().tolist() == result.fun.tolist()
    assert result.history is not None


def test_points_that_cannot_fit_are_refused_at_the_start():
    with pytest.raises(MemoryError, match="history=True"):
        minimize(lambda x: 1 / 0, box(1000), trials=100, history="points")


def simulate(rate, kind):
    if kind == "broken":
        raise RuntimeError("no licence")
    return -abs(np.log10(rate) + 2)


SPACE = {"rate": Log(1e-5, 1), "kind": Choice("broken", "sound")}
OPTIONS = {
    "max_evals": 150,
    "seed": 0,
    "history": "points",
    "catch": RuntimeError,
    "maximize": True,
}


@pytest.mark.parametrize("workers", [1, 3])
def test_one_trial_on_workers_takes_a_checkpoint_and_a_callback(workers, tmp_path):
    whole, calls, threads = minimize(simulate, SPACE, **OPTIONS), [], set()

    def interrupted(**params):
        calls.append(1)
        threads.add(threading.get_ident())
        if len(calls) == 70:
            raise ConnectionError
        return simulate(**params)

    with ThreadPoolExecutor(workers) as pool:
        options = OPTIONS | {"executor": pool, "checkpoint": tmp_path / "run"}
        with pytest.raises(ConnectionError) as caught:
            minimize(interrupted, SPACE, **options)
        so_far = []
        resumed = minimize(interrupted, SPACE, callback=so_far.append, **options)
    partial, expected = caught.value.partial_result.points.to_frame(), whole.points.to_frame()
    assert 40 < len(partial) < 70
    assert partial.equals(expected[: len(partial)])
    assert resumed.points.to_frame().equals(expected)
    assert resumed.failed == whole.failed
    assert so_far[-1].best.params == whole.best.params
    assert threading.get_ident() not in threads


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"maximize": False}, "maximize"),
        ({"history": True}, "points"),
        ({"bounds": SPACE | {"rate": Log(1e-4, 1)}}, "parameters"),
        ({"bounds": SPACE | {"kind": Choice("broken", "other")}}, "parameters"),
    ],
)
def test_a_checkpoint_of_another_space_or_sign_is_refused(change, words, tmp_path):
    options = OPTIONS | {"bounds": SPACE, "max_evals": 20, "checkpoint": tmp_path / "run"}
    minimize(simulate, **options)
    with pytest.raises(ValueError, match=f"different settings.*{words}"):
        minimize(simulate, **options | change)


@pytest.mark.parametrize("method", ["de", "code", "pso", "lshade"])
def test_an_optimizer_shows_its_population(method):
    optimizer = Optimizer(
        [Log(0.1, 10), (-5, 5)], method=method, trials=2, maximize=True, max_evals=400, seed=0
    )
    assert optimizer.population is None
    while not optimizer.done:
        optimizer.tell(-squares(optimizer.ask() - 1))
        x, fun = optimizer.population
        assert_close(fun, -squares(x - 1))
        assert torch.equal(fun.amax(1), optimizer.result().fun)


def test_an_infeasible_individual_has_no_value_and_auto_no_population():
    optimizer = Optimizer(box(2), method="de", constraints=lambda x: x[0], seed=0)
    optimizer.tell(squares(optimizer.ask()))
    x, fun = optimizer.population
    assert torch.equal(fun, squares(x).masked_fill(x[..., 0] > 0, torch.inf))
    optimizer = Optimizer(box(2))
    optimizer.tell(squares(optimizer.ask()))
    assert optimizer.population is None
