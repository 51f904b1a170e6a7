"""Ask and tell, checkpoints that change device, executors and studies."""

import argparse
import itertools
import json

import numpy as np
import pytest
import torch
from agreement import assert_close, assert_same_answer, assert_same_path
from benchmarks.speed import report
from objectives import Spy, box, bumpy, sphere

import torchode
from torchode import Optimizer, minimize
from torchode._cli import main

SHORT = {"trials": 4, "pop_size": 6, "max_evals": 60, "seed": 0}
BOX = [[-2.0, 2.0]] * 2


def test_ask_and_tell_take_the_cpus_path(on_both, device):
    def told(place):
        optimizer = Optimizer(place.argument(BOX), method="jso", **SHORT, **place.options)
        while not optimizer.done:
            x = optimizer.ask()
            assert x.device == optimizer.active.device == place.device
            optimizer.tell(bumpy(x).cpu().numpy(), constraints=x[..., :1] - 1)
        assert optimizer.population.x.device == place.device
        return optimizer.result()

    assert_same_path(*on_both(told), device)


@pytest.mark.parametrize("method", ["code", "lshade", "memetic", "auto"])
@pytest.mark.parametrize("direction", ["to the device", "to the CPU"])
def test_a_checkpoint_goes_on_elsewhere(method, direction, device, dtype, tmp_path):
    settings = {"method": method, "trials": 2, "max_evals": 60, "seed": 0, "dtype": dtype}
    settings |= {"history": "points", "pop_size": 6 if method in ("code", "lshade") else None}
    unbroken = minimize(sphere, box(2), **settings)
    first, second = ("cpu", device) if direction == "to the device" else (device, "cpu")
    settings["checkpoint"] = tmp_path / "saved"
    with device:
        with pytest.raises(KeyboardInterrupt):
            minimize(Spy(sphere, fail_at=4), box(2), device=first, **settings)
        resumed = minimize(spy := Spy(sphere), box(2), device=second, **settings)
    assert not torch.equal(spy.seen[0][0, 0].cpu(), unbroken.points.x[0, 0])  # Not from the start.
    agree = assert_same_answer if method in ("memetic", "auto") else assert_same_path
    agree(unbroken, resumed, torch.device(second))


def test_a_state_dict_goes_on_elsewhere(device, dtype):
    settings = SHORT | {"method": "sade", "dtype": dtype}
    optimizers = [Optimizer(box(2), device=one, **settings) for one in ("cpu", device, "cpu")]
    for giver, taker in itertools.pairwise(optimizers):
        for _ in range(3):
            giver.tell(sphere(giver.ask()))
        taker.load_state_dict(giver.state_dict())
    while not taker.done:
        taker.tell(sphere(taker.ask()))
    assert_same_path(minimize(sphere, box(2), **settings), taker.result(), torch.device("cpu"))


@pytest.mark.parametrize("pool", ["threads", "processes"])
def test_workers_search_on_the_device_and_hand_back_the_cpus_result(pool, on_both, request):
    def spread(place):
        centre = place.held([0.5, -1.0])
        return minimize(
            lambda x: (x - centre).square().sum(-1),
            place.argument(BOX),
            method="ode",
            history=True,
            executor=request.getfixturevalue(pool),
            **SHORT,
            **place.options,
        )

    on_cpu, on_device = on_both(spread)
    assert_same_path(on_cpu, on_device, torch.device("cpu"))
    assert_close(on_cpu.history.fun, on_device.history.fun, torch.device("cpu"))


@pytest.mark.parametrize("spread", [False, True])
def test_a_study_has_the_cpus_tables(spread, device, dtype, threads, tmp_path):
    study = SHORT | {"methods": ["de", "code"], "functions": ["sphere"], "dim": 2, "shift": True}
    study["dtype"] = str(dtype).removeprefix("torch.")
    on_cpu = torchode.run_study(study, tmp_path / "cpu")
    with device:
        executor = threads if spread else None
        on_device = torchode.run_study(study, tmp_path / "gpu", device=device, executor=executor)
    assert not on_device.failures
    np.testing.assert_allclose(on_device.trials.fun, on_cpu.trials.fun, rtol=1e-3)


def test_the_command_prints_the_cpus_values(device, dtype, capsys):
    line = "run ackley --dim 2 --method de --trials 2 --pop-size 6 --max-evals 60 --seed 0 --json"

    def values(device):
        main([*line.split(), "--device", str(device), "--dtype", str(dtype).split(".")[1]])
        return json.loads(capsys.readouterr().out)["results"][0]["fun"]

    assert values(device) == pytest.approx(values("cpu"), rel=1e-3)


def test_the_report_for_a_bug_has_a_row_for_each_job_and_keeps_errors(device, capsys, monkeypatch):
    def broken(**where):
        raise NotImplementedError("no such | operator\nand more")

    some = dict(itertools.islice(report.jobs(2, 200).items(), 2)) | {"broken": broken}
    monkeypatch.setattr(report, "jobs", lambda trials, evals: some)
    report.report(argparse.Namespace(device=device, trials=2, evals=200))
    rows = [line.split("|")[1:-1] for line in capsys.readouterr().out.split("\n") if "|" in line]
    assert {len(row) for row in rows} == {5}
    medians = [float(row[4]) for row in rows if row[0] == " de, D = 30 "]
    assert medians[1] == pytest.approx(medians[0], rel=1e-3)
    assert rows[-1][4] == " NotImplementedError: no such / operator "
