import functools
import itertools
import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
from objectives import assert_same, box, sphere

from torchode import ODE, Status, minimize
from torchode._parallel.workers import Parcel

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


def test_results_outlive_workers_that_end_after_each_task():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, max_tasks_per_child=1) as executor:
        assert_same(run(seed=0), run(seed=0, executor=executor))


def test_every_thread_of_a_dask_cluster_gets_work():
    distributed = pytest.importorskip("distributed")
    sizes = set()

    class Counting(distributed.cfexecutor.ClientExecutor):
        def submit(self, function, parcel, *arguments):
            sizes.add(parcel.open().args[0].trials)
            return super().submit(function, parcel, *arguments)

    with distributed.Client(
        processes=False, n_workers=2, threads_per_worker=10, dashboard_address=None
    ) as client:
        settings = {"method": "de", "trials": 40, "max_evals": 200, "seed": 0}
        spread = minimize(sphere, box(2), executor=Counting(client), **settings)
    assert sizes == {2}
    assert_same(spread, minimize(sphere, box(2), **settings))


def test_a_worker_forked_after_cuda_was_used_names_the_fix(monkeypatch):
    monkeypatch.setattr(torch.cuda, "_is_in_bad_fork", lambda: True)
    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(RuntimeError, match="spawn"):
            run(executor=executor, device="cuda")
        assert run(executor=executor, device="cpu").nfev.all()


def test_tensors_that_an_objective_holds_move_to_the_workers_gpu(monkeypatch):
    weight, moved = torch.ones(3), []
    monkeypatch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:0")
    sent = pickle.dumps(Parcel(lambda x: x * weight))
    monkeypatch.setattr(torch.UntypedStorage, "cuda", lambda self, gpu: moved.append(gpu) or self)
    assert pickle.loads(sent).open(torch.device("cuda:1"))(2).tolist() == [2, 2, 2]
    assert moved == [torch.device("cuda:1")]


@pytest.mark.parametrize(("method", "vectorized"), [("auto", False), ("memetic", True)])
def test_workers_share_the_points_of_one_trial(method, vectorized):
    meeting = threading.Barrier(2, timeout=60)  # Only calls that overlap get past it.
    calls = itertools.count()

    def objective(x):
        if next(calls) < 2:
            meeting.wait()
        return sphere(x)

    settings = {"method": method, "vectorized": vectorized, "max_evals": 300, "seed": 0}
    with ThreadPoolExecutor(4) as executor:
        shared = minimize(objective, box(3), executor=executor, polish=True, **settings)
    assert_same(shared, minimize(sphere, box(3), polish=True, **settings))
