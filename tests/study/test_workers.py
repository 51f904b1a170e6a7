"""Studies on executors, among them a real two-worker Dask cluster on loopback."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torchode
from torchode._cli import main
from torchode._parallel.workers import claim_gpu

STUDY = """
methods = ["de", "ode", {name = "mine.py:Bold", F = 0.9}]
functions = ["noisy-quartic", {name = "mine.py:loss", bounds = [-2, 2]}]
dim = 2
pop_size = 10
trials = 4
max_evals = 200
seed = 1
"""
# The worker that removes the file `fuse` dies in the middle of a search.
MINE = """
import os, pathlib, torchode
class Bold(torchode.DE):
    def default_pop_size(self, dim, max_evals):
        return 12
calls = 0
def loss(x):
    global calls
    calls += 1
    if calls > 5:
        try:
            pathlib.Path(__file__).with_name("fuse").unlink()
            os._exit(1)
        except FileNotFoundError:
            pass
    return (x - 1).square().sum(-1)
"""


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def same_tables(one, other):
    names = ("summary.csv", "trials.csv")
    return all(Path(one, name).read_bytes() == Path(other, name).read_bytes() for name in names)


@pytest.mark.parametrize("kill", [False, True])
def test_a_dask_cluster_gives_the_local_results(client, kill):
    Path("study.toml").write_text(STUDY)
    Path("mine.py").write_text(MINE)
    torchode.run_study("study.toml", "local")
    if kill:
        Path("fuse").touch()
    line = ["study", "study.toml", "--out", "remote", "--device", "cpu", "--scheduler"]
    assert main([*line, client.scheduler.address]) == 0
    assert not Path("fuse").exists()
    assert same_tables("local", "remote")


@pytest.mark.parametrize("kill", [False, True])
def test_minimize_on_a_dask_cluster_gives_the_local_results(client, kill):
    fuse = str(Path("fuse").absolute())

    def loss(x):
        values = (x - 1).square().sum(-1)
        if values.min() < 0.01:
            try:
                os.unlink(fuse)  # noqa: PTH108
                os._exit(1)
            except FileNotFoundError:
                pass
        return values

    options = {"method": "code", "trials": 6, "pop_size": 10, "max_evals": 300, "seed": 2}
    local = torchode.minimize(loss, [(-5, 5)] * 2, **options)
    if kill:
        Path(fuse).touch()
    remote = torchode.minimize(loss, [(-5, 5)] * 2, executor=client.get_executor(), **options)
    assert not Path(fuse).exists()
    for field in ("x", "fun", "nfev", "status"):
        assert torch.equal(getattr(local, field), getattr(remote, field))


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_pools_run_lambdas_and_report_errors_of_the_users_own_class(small, kind):
    Path("mine.py").write_text("class Odd(Exception): pass\ndef broken(x): raise Odd('no')")
    small["functions"] = [
        {"name": lambda x: x.abs().sum(-1), "label": "cone", "bounds": [-1, 1]},
        {"name": "mine.py:broken", "bounds": [0, 1]},
    ]
    spawn = multiprocessing.get_context("spawn")
    pool = ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, spawn)
    with pool, pytest.warns(UserWarning, match="Odd: no"):
        remote = torchode.run_study(small, "remote", executor=pool)
    with pytest.warns(UserWarning, match="Odd: no"):
        local = torchode.run_study(small, "local")
    assert remote.failures == local.failures
    assert len(local.summary) == 2
    assert same_tables("local", "remote")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its pools")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_does_not_wait_for_its_parents_threads(small):
    small["functions"] = [
        {"name": lambda x: x[..., 0] * 0 + torch.get_num_threads(), "bounds": [0, 1]}
    ]
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            assert set(torchode.run_study(small, "out", executor=pool).trials.fun) == {1}
    finally:
        torch.set_num_threads(threads)


def test_workers_take_different_gpus_and_a_successor_takes_the_freed_one(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    new_worker = claim_gpu.__wrapped__  # without the cache, each call stands for a process
    claims = [new_worker(3) for _ in range(4)]
    assert [gpu for gpu, _ in claims] == [0, 1, 2, 0]
    claims[1][1].release()
    assert new_worker(3)[0] == 1
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,0,1")
    assert new_worker(3)[0] == 0
