"""Working through the curves in blocks that fit the memory, here or on an executor's workers."""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchode._backends import devices
from torchode._engine.progress_bar import QUIET_SECONDS, someone_is_watching
from torchode._engine.scheduler import engine_mode
from torchode._fit import starts
from torchode._fit.curves import load, region_of
from torchode._fit.data import Data
from torchode._fit.model import Model, adapt, find_linear
from torchode._fit.outcome import Outcome, Reason
from torchode._fit.parameters import Parameters
from torchode._fit.search import fit_block
from torchode._parallel.workers import Parcel, count_workers, submit
from torchode._tree import map_tensors

_CPU_ROOM, _GPU_ROOM = 2**17, 2**25  # Values at a time: to stay in the cache, or fill a card.
_CPU_STATE, _GPU_STATE = 2**21, 2**27  # Numbers in the walkers of a race.
_COPIES = 40  # Of the room or the state, that are alive at the worst moment; with a margin.
_SLOW_BLOCK = 32  # Curves, for a model that takes one set at a time: the bar must move.
_PROBES = 16  # Sets of parameters on which the model is tried.
_UNKNOWN_WORKERS = 16


@dataclass(frozen=True)
class Job:
    data: Data
    parameters: Parameters
    model: Model
    loss: str
    absolute: bool
    seed: int
    dtype: torch.dtype

    def take(self, rows: Any) -> "Job":
        data, parameters = self.data.take(rows), self.parameters.take(rows)
        return dataclasses.replace(self, data=data, parameters=parameters)

    def blank(self, device: torch.device) -> Outcome:
        return Outcome.blank(len(self.data), len(self.model.names), device, self.dtype)


def prepared(job: Job, device: torch.device) -> Job:
    """The job, with what trying the model on a few of its curves has shown."""
    few = job.take(np.linspace(0, len(job.data) - 1, 3).astype(int))
    x, n = few.data.x_on(device, job.dtype), job.data.y.shape[1]
    if job.model.own_x:
        # Rows that are sure to differ expose a model that reduces over all of them.
        filled = x.isnan().all(2, keepdim=True)
        x = torch.where(filled, torch.arange(1, n + 1).to(x), x)
        x = x * torch.tensor([[1.0], [1.01], [0.98]]).to(x)
    dim, box = len(job.model.names), job.parameters.box
    region = region_of(few.parameters.box, job.model, device, job.dtype)
    sets = max(2, min(_PROBES, 2**22 // n))
    samples = starts.draw(0, 0, 1, sets + (sets == n), dim, list(range(dim)))
    points = starts.place(samples, region)[:, 0].expand(3, -1, -1)
    points = torch.stack([one.roll(k, 0) for k, one in enumerate(points)])
    model = adapt(job.model, x, points, n)
    free = (box[..., 0] < box[..., 1]).any(0).nonzero()[:, 0].tolist()
    return dataclasses.replace(job, model=find_linear(model, x, points, n, free))


def run_here(job: Job, table: Outcome, advance: Callable[[int], Any]) -> None:
    """Fill in `table`, on its device. After running out of memory, go on with half as much."""
    device, (total, n), dim = table.cost.device, job.data.y.shape, len(job.model.names)
    on_cpu = devices.kind_of(device) == "cpu"
    room, state = (_CPU_ROOM, _CPU_STATE) if on_cpu else (_GPU_ROOM, _GPU_STATE)
    if not on_cpu:
        most = int(devices.memory_limit(device) / (_COPIES * job.dtype.itemsize))
        room, state = min(room, most), min(state, 4 * most)
    devices.keep_freed_memory()
    start = 0
    while start < total:
        walkers = max(1, state // (n + 4 * dim * dim))
        size = max(1, walkers // 2) if job.model.axes else min(walkers, _SLOW_BLOCK)
        size = math.ceil((total - start) / math.ceil((total - start) / size))
        try:
            # Small operations are faster so, but a model in torch may want to use autograd.
            with torch.inference_mode(job.model.in_numpy), torch.no_grad():
                _run_block(job, table, slice(start, start + size), room, walkers, advance)
            start += size
        except (RuntimeError, MemoryError) as error:
            if not devices.is_out_of_memory(error) or (walkers == 1 and room <= n):
                raise
            room, state = max(1, room // 2), min(state, 2 * size * (n + 4 * dim * dim)) // 2


def _run_block(
    job: Job, table: Outcome, rows: slice, room: int, walkers: int, advance: Callable[[int], Any]
) -> None:
    block, table = job.take(rows), map_tensors(lambda column: column[rows], table)
    curves, reason = load(
        block.data, block.parameters, job.model, job.loss, room, table.cost.device, job.dtype
    )
    waiting = table.reason == Reason.UNFINISHED  # All, unless memory ran out in this block before.
    table.reason.copy_(reason.where(waiting, table.reason))
    usable = (table.reason == Reason.UNFINISHED).nonzero()[:, 0]
    advance(int(waiting.sum()) - len(usable))
    if len(usable):
        for finished, outcome in fit_block(curves.take(usable), job.seed, job.absolute, walkers):
            table.write(usable[finished], outcome)
            advance(len(finished))


def run_spread(
    job: Job, table: Outcome, advance: Callable[[int], Any], executor: Executor, device: Any
) -> None:
    """Like `run_here`. Only a few parts are under way at a time, since each is a copy."""
    total, n = job.data.y.shape
    workers = count_workers(executor) or _UNKNOWN_WORKERS
    size = max(1, min(math.ceil(total / (2 * workers)), 2 * _CPU_STATE // n))
    sent: collections.deque[tuple[slice, Future[Parcel]]] = collections.deque()

    def collect() -> None:
        rows, future = sent[0]
        table.write(rows, future.result().open())
        advance(len(table.cost[rows]))
        sent.popleft()

    try:
        for start in range(0, total, size):
            rows = slice(start, start + size)
            # A slice that is not copied would be sent with all of its storage.
            part = job.take(rows)
            data, parameters = map_tensors(_own_copy, (part.data, part.parameters))
            part = dataclasses.replace(part, data=data, parameters=parameters)
            sent.append((rows, submit(executor, partial(_run_part, part), device)))
            if len(sent) > 2 * workers:
                collect()
        while sent:
            collect()
    finally:
        for rows, future in sent:
            if not future.cancel() and future.done() and future.exception() is None:
                table.write(rows, future.result().open())


def _own_copy(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", copy=True)


@engine_mode()
def _run_part(job: Job, device: Any) -> Parcel:
    device = devices.resolve_device(device, job.dtype == torch.float32)
    if devices.kind_of(device) != "cpu":  # The caller tried the model on its CPU only.
        job = prepared(job, device)
    table = job.blank(device)
    run_here(job, table, lambda count: None)
    return Parcel(map_tensors(Tensor.cpu, table))


@contextlib.contextmanager
def progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], Any]]:
    """Gives the function that counts finished curves."""
    if not (wanted or (wanted is None and someone_is_watching())):
        yield lambda count: None
        return
    from tqdm import tqdm

    delay = 0 if wanted else QUIET_SECONDS
    with tqdm(total=total, unit=" curves", delay=delay, leave=bool(wanted)) as bar:
        yield bar.update
