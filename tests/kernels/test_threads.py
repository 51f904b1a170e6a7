"""The choice of the number of threads, on a simulated machine."""

import types

import pytest

from torchode._backends import threads


class Machine:
    """Eight cores, of which another program may take some."""

    def __init__(self):
        self.now, self.preemptions, self.threads, self.free = 0.0, 0, 8, 8

    def work(self, governor, steps):
        """The mean seconds of a step."""
        began = self.now
        for _ in range(steps):
            crowded = self.threads > self.free
            self.now += 0.01 if crowded else 0.004 / self.threads
            self.preemptions += 3 * crowded
            governor.note(100)
        return (self.now - began) / steps


@pytest.fixture
def machine(monkeypatch):
    machine = Machine()
    torch = types.SimpleNamespace(
        get_num_threads=lambda: machine.threads,
        set_num_threads=lambda count: setattr(machine, "threads", count),
    )
    monkeypatch.setattr(threads, "torch", torch)
    monkeypatch.setattr(threads, "time", types.SimpleNamespace(monotonic=lambda: machine.now))
    monkeypatch.setattr(threads, "_preemptions", lambda: machine.preemptions)
    monkeypatch.setattr(threads.threading, "main_thread", threads.threading.current_thread)
    return machine


def test_an_idle_machine_keeps_all_its_threads(machine):
    assert machine.work(threads.ThreadGovernor(True), 5000) == pytest.approx(0.004 / 8)


@pytest.mark.parametrize("free", [1, 3, 7])
def test_threads_give_way_to_another_program_and_come_back(machine, free):
    governor, machine.free = threads.ThreadGovernor(True), free
    assert machine.work(governor, 10_000) < 1.3 * 0.004 / free
    machine.free = 8
    machine.work(governor, 10_000)
    assert machine.threads == 8


def test_light_steps_take_one_thread_and_the_count_is_restored(machine):
    governor = threads.ThreadGovernor(True)
    governor.expect(light=True)
    assert machine.threads == 1
    governor.close()
    assert machine.threads == 8
