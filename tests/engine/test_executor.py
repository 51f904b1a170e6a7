import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
from objectives import assert_same, box, sphere

from torchode import ODE, Status, minimize

TRIALS = 5
run = functools.partial(
    minimize,
    lambda x, centre: (x - centre[:, None]).square().sum(-1),
    box(2),
    method=ODE(F=torch.linspace(0.4, 0.8, TRIALS)),
    data=torch.arange(2.0 * TRIALS, dtype=torch.float64).view(TRIALS, 2) / 3,
    constraints=lambda x, centre: 0.5 - x,
    target=[9, 1e-2, 1e-4, -1, 1],
    first_trial=7,
    max_evals=3000,
    history=True,
)


def test_spread_trials_equal_a_local_run():
    with ThreadPoolExecutor(3) as executor:
        spread = run(executor=executor)
    local = run(seed=spread.seed)
    assert_same(local, spread)
    assert spread.first_trial == 7
    assert torch.equal(local.history.fun, spread.history.fun)
    assert torch.equal(local.history.nfev, spread.history.nfev)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_lambda_runs_in_processes_forked_after_torch_has_used_its_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        local = run(seed=0, pop_size=20_000, max_evals=60_000)
        with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
            assert_same(local, run(seed=0, pop_size=20_000, max_evals=60_000, executor=executor))
    finally:
        torch.set_num_threads(threads)


def test_an_error_on_a_worker_comes_through_with_a_row_for_every_trial():
    def objective(x, trial):
        if (trial == 3).any():
            raise ZeroDivisionError
        return sphere(x)

    with ThreadPoolExecutor(2) as executor, pytest.raises(ZeroDivisionError) as caught:
        minimize(objective, box(2), data=torch.arange(4), seed=0, executor=executor)
    partial = caught.value.partial_result
    assert_same(partial, minimize(sphere, box(2), trials=2, seed=0), slice(2))
    assert partial.nfev[2:].tolist() == [0, 0]
    assert partial.status[2:].tolist() == [Status.STOPPED] * 2


@pytest.mark.parametrize("local_only", [{"callback": print}, {"checkpoint": "run.ckpt"}])
def test_what_needs_all_trials_in_one_process_is_refused(local_only):
    with ThreadPoolExecutor(1) as executor, pytest.raises(ValueError, match="run_study"):
        run(executor=executor, **local_only)
